"""From the rows of one file to its multiple-choice or free-answer questions."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from string import ascii_uppercase as LETTERS

from vps_eval.data.cells import parse_cell
from vps_eval.data.choices import Choices, among_distractors, read_choices, unlettered
from vps_eval.data.golds import free_answer
from vps_eval.data.keys import Key, checked, gold_letters, settled
from vps_eval.data.layout import Layout
from vps_eval.data.left_out import LeftOut
from vps_eval.data.passages import question_text
from vps_eval.data.question import Question
from vps_eval.data.row import Row, RowError

_YES_OR_NO = {"false": "A", "no": "A", "true": "B", "yes": "B"}
_SEVERAL = re.compile(r"[A-Z]{2,}|(\(?([A-Za-z]|\d\d?)\)?(\s*(,? and |[,;/&+|、， ])\s*|$|(?=\())){2,}")

Item = tuple[Row, Question]


def free_item(layout: Layout, doubtful: list[Row], row: Row) -> Item:
    """The row joins `doubtful` if its gold is not the one marked answer of its solution."""
    text = question_text(row, layout)
    if len((choices := read_choices(row, layout, columns=())).texts) > 1:
        raise row.error(
            "this question has choices; use a multiple-choice task, or leave them out with --field choices="
        )
    name = row.needed("answer", layout.answer)
    if "answernumber" in layout.answer and not row.filled(name) and row.filled("answernumber"):
        name = "answernumber"
    answer, solution, certain = free_answer(row, name)
    doubtful += [] if certain else [row]
    return row, Question(row.id, text, answer, tuple(choices.texts), solution)


def choice_items(rows: Sequence[Row], layout: Layout, base: int | None, left_out: LeftOut) -> Iterator[Item]:
    keys = list(left_out.readable(partial(_key, layout), rows))
    cleaned = unlettered([key.choices for key in keys])
    keys = [replace(key, choices=choices) for key, choices in zip(keys, cleaned, strict=True)]
    if all(_is_one_or_zero(key, layout) for key in keys):
        keys = [
            replace(key, written=LETTERS[int(key.written)], choices=Choices(("no", "yes"))) for key in keys
        ]
    keys = list(left_out.readable(checked, settled(keys, layout.answer)))
    lost = {fault.row.id for fault in left_out.faults}
    has_zero = any(str(row.fields.get(row.name(layout.answer))) == "0" for row in rows if row.id in lost)
    for key, letter in zip(keys, gold_letters(keys, base, has_zero), strict=True):
        yield key.row, Question(key.row.id, key.question, letter, tuple(key.choices.texts))


def has_several_right(row: Row, layout: Layout) -> bool:
    """Whether the answer is a list of labels, or labels run together ("AD", "A, D") that no choice reads."""
    try:
        if len(answers := _answers(row, layout)[1]) != 1:
            return len(answers) > 1
        if not _SEVERAL.fullmatch(written := str(answers[0]).strip()):
            return False
        key = Key(row, "", written, unlettered([read_choices(row, layout)])[0])
    except RowError:
        return False  # left out later, with the reason
    parts = re.findall(r"[A-Z]|\d+", written.replace(" and ", " ").upper())
    labels = {*key.labels, *map(str, range(len(key.labels) + 1))}
    return not key.by_text() and 1 < len(parts) == len(labels.intersection(parts))


def _answers(row: Row, layout: Layout) -> tuple[str, list[object]]:
    """The field that holds the right choices, and each of them."""
    preferred = "answerkey" in layout.answer and row.filled("answerkey")
    value = row.get((name := "answerkey" if preferred else row.needed("answer", layout.answer),))
    if isinstance(value, str) and re.fullmatch(r"""\[\s*(['"][A-Z]['"][,\s]*)+\]""", value):
        value = parse_cell(value)
    return name, value if isinstance(value, list) else [value]


def _key(layout: Layout, row: Row) -> Key:
    text, (name, answers) = question_text(row, layout), _answers(row, layout)
    if not (written := row.as_text(answers[0] if answers else None, "answer")):
        raise row.error(f"the {name} is empty; fill it in, or use a split with answers, such as validation")
    if (choices := read_choices(row, layout)).texts:
        if name in row.classes:
            choices = replace(choices, first=0)
        elif name == "label" and choices.in_columns and choices.first == 1:
            choices = replace(choices, first=None)  # PIQA's label 0 means sol1
    elif (choices := among_distractors(row, text, written)).texts:
        return Key(row, text, written, choices, is_text=True)
    elif letter := _YES_OR_NO.get(written.casefold()):
        written, choices = letter, Choices(("no", "yes"))
    return Key(row, text, written, choices)


def _is_one_or_zero(key: Key, layout: Layout) -> bool:
    """Yes or no about a passage, as SuperGLUE's copy of BoolQ writes it."""
    return not key.choices.texts and key.written in ("0", "1") and bool(key.row.name(layout.context))
