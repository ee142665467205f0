"""From the rows of one file to its multiple-choice or free-answer questions."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from string import ascii_uppercase as LETTERS
from typing import NamedTuple

from vps_eval.data.choices import Choices, among_distractors, read_choices, unlettered
from vps_eval.data.golds import boxed_answers, free_answer
from vps_eval.data.keys import Key, gold_letters
from vps_eval.data.layout import Layout, required
from vps_eval.data.passages import question_text
from vps_eval.data.question import Question
from vps_eval.data.row import Names, Row

_YES_OR_NO = {"false": "A", "no": "A", "true": "B", "yes": "B"}


class Item(NamedTuple):
    row: Row
    used: Names
    question: Question


def free_items(rows: Sequence[Row], layout: Layout) -> list[Item]:
    if "choices" not in layout.named:
        layout = replace(layout, choices=("choices", "options"))
    items, several = [], []
    for row in rows:
        text, used = question_text(row, layout)
        choices = read_choices(row, layout, columns=())
        if len(choices.texts) > 1:
            raise row.error(
                "this question has choices; use a multiple-choice task, or leave them out with --field choices="
            )
        name = required(row, "answer", layout.answer)
        if "answernumber" in layout.answer and not row.filled(name) and row.filled("answernumber"):
            name = "answernumber"
        answer, solution = free_answer(row, name)
        if len(set(boxes := boxed_answers(solution))) > 1 and answer == boxes[-1]:
            several.append(row)
        question = Question(row.text(layout.id), text, answer, tuple(choices.texts), solution)
        items.append(Item(row, (*used, name, *layout.id), question))
    _warn(several, "solutions box more than one answer, and the last is taken; check them")
    return items


def choice_items(rows: Sequence[Row], layout: Layout, answer_base: int | None) -> list[Item]:
    items, keys, several = [], [], []
    for row in rows:
        text, used = question_text(row, layout)
        preferred = "answerkey" in layout.answer and row.filled("answerkey")
        name = "answerkey" if preferred else required(row, "answer", layout.answer)
        if isinstance(listed := row.get((name,)), list):
            if len(listed) > 1:
                several.append(row)
                continue
            row = replace(row, fields=row.fields | {name: listed[0] if listed else None})
        key = _key(row, name, text, layout)
        keys.append(key)
        items.append(
            Item(row, (*used, name, *key.choices.fields, *layout.id), Question(row.text(layout.id), text, ""))
        )
    _warn(several, "questions are skipped, as they have several right choices")
    cleaned = unlettered([key.choices for key in keys])
    keys = [replace(key, choices=choices) for key, choices in zip(keys, cleaned, strict=True)]
    if all(_is_one_or_zero(key, layout) for key in keys):
        keys = [Key(key.row, LETTERS[int(key.written)], Choices(("no", "yes"))) for key in keys]
    return [
        item._replace(question=replace(item.question, answer=letter, choices=tuple(key.choices.texts)))
        for item, key, letter in zip(items, keys, gold_letters(keys, answer_base), strict=True)
    ]


def _key(row: Row, name: str, text: str, layout: Layout) -> Key:
    if name == "label" and not row.filled(name):
        raise row.error("the label is empty; fill it in, or use a split with answers, such as validation")
    written = row.required((name,), "answer")
    if (choices := read_choices(row, layout)).texts:
        if name in row.classes:
            choices = replace(choices, first=0)
        elif name == "label" and choices.in_columns and choices.first == 1:
            choices = replace(choices, first=None)  # PIQA's label 0 means sol1
        return Key(row, written, choices)
    if (choices := among_distractors(row, text, written)).texts:
        position = choices.texts.index(written)
        return Key(row, LETTERS[position : position + 1], choices)
    if letter := _YES_OR_NO.get(written.casefold()):
        return Key(row, letter, Choices(("no", "yes")))
    return Key(row, written, Choices())


def _is_one_or_zero(key: Key, layout: Layout) -> bool:
    """Yes or no about a passage, as SuperGLUE's copy of BoolQ writes it."""
    return not key.choices.texts and key.written in ("0", "1") and key.row.has(layout.context)


def _warn(rows: list[Row], what: str) -> None:
    if rows:
        warnings.warn(f"{rows[0].path}, from {rows[0].place}: {len(rows):,} of the {what}", stacklevel=2)
