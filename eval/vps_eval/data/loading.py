"""From a file or a hub dataset to checked questions."""

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from vps_eval.data.formats import MAX_ROWS, read_rows
from vps_eval.data.golds import refuse_sheet_errors
from vps_eval.data.headerless import column_names
from vps_eval.data.items import Item, choice_items, free_items
from vps_eval.data.layout import Kind, Layout, layout_for
from vps_eval.data.passages import single_questions, warn_of_missing, warn_of_unused
from vps_eval.data.question import Question
from vps_eval.data.row import Row, quoted
from vps_eval.data.sources import Dataset, source_files
from vps_eval.data.table import Wanted
from vps_jax import VPSError

MAX_QUESTION_CHARS = 1_000_000

_HALF_CHARACTER = re.compile("[\ud800-\udfff]")
_TOTAL = re.compile("(grand )?total:?", re.IGNORECASE)


def read_questions(
    kind: Kind,
    source: str | Path | None = None,
    *,
    default: Dataset | None = None,
    id_prefix: str = "item",
    split: str = "test",
    subset: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    answer_base: int | None = None,
    fields: Mapping[str, str] | None = None,
    limit: int | None = None,
) -> list[Question]:
    """The questions of a file, a folder or a hub dataset.

    Args:
        kind: "choices" or "short answer".
        source: A file, a folder, "demo", or a hub dataset's id such as "cais/mmlu".
        default: The dataset to read if there is no `source`.
        id_prefix: A question without an id gets this and its position, as in "item-1".
        split: Which split of a folder or hub dataset to read.
        subset: Which subset of a folder or hub dataset to read.
        encoding: The code page of a file that is not Unicode.
        sheet: Which sheet of a workbook to read.
        answer_base: Whether answers that are positions count from 0 or from 1. By default the file decides.
        fields: The file's own name for "question", "answer", "context", "choices" or "id".
        limit: How many questions to return, from the first on.
    """
    if answer_base not in (None, 0, 1):
        raise VPSError(f"--answer-base is {answer_base!r}; give 0 or 1, the number of the first choice")
    layout = layout_for(kind, fields or {})
    rows = _rows(source_files(source, default, split, subset), encoding, sheet, kind, layout)
    fitted = layout.fitted(rows)
    asked = [row for row in rows if not _is_total(row, fitted)]
    items = choice_items(asked, fitted, answer_base) if kind == "choices" else free_items(asked, fitted)
    for row in rows:
        if _is_total(row, fitted):
            warnings.warn(f"{row.path}, {row.place}: skipped, as it is a row of totals", stacklevel=2)
    if not items:
        raise VPSError(f"{rows[0].path}: the file has no questions; add at least one")
    for item in items:
        _check_text(item)
    questions = _with_ids(items, id_prefix)
    warn_of_missing(asked, fitted)
    warn_of_unused(items)
    return questions[:limit]


def _rows(
    files: Iterable[Path], encoding: str | None, sheet: str | None, kind: Kind, layout: Layout
) -> list[Row]:
    wanted = Wanted(
        (layout.question, layout.answer),
        other_remedy="or give your own with --field question=NAME --field answer=NAME",
        headerless=None if layout.named else partial(column_names, kind),
        shared=layout.context,
        sheet=sheet,
    )
    rows: list[Row] = []
    for file in files:
        rows += [one for row in read_rows(file, encoding, wanted) for one in single_questions(row, layout)]
        if len(rows) > MAX_ROWS:
            raise VPSError(f"{file}: more than the limit of {MAX_ROWS:,} questions; read a smaller part")
    return rows


def _is_total(row: Row, layout: Layout) -> bool:
    return bool(row.delimiter and _TOTAL.fullmatch(str(row.get(layout.question))))


def _with_ids(items: list[Item], prefix: str) -> list[Question]:
    places: dict[str, str] = {}
    for row, _, question in items:
        if question.id in places:
            raise row.error(
                f"id {quoted(question.id)} is also at {places[question.id]}; "
                "make the ids unique, or leave them out with --field id="
            )
        if question.id:
            places[question.id] = row.place
    questions = []
    for number, (_, _, question) in enumerate(items, 1):
        # By position among the questions, not by line, so titles and empty rows change nothing.
        derived = f"{prefix}-{number}"
        while derived in places:
            derived += "+"
        questions.append(question if question.id else replace(question, id=derived))
    return questions


def _check_text(item: Item) -> None:
    row, used, question = item
    whole = "".join([question.id, question.text, question.answer, question.solution, *question.choices])
    if len(whole) > MAX_QUESTION_CHARS:
        raise row.error(f"{len(whole):,} characters, over the limit of {MAX_QUESTION_CHARS:,}; shorten it")
    if half := _HALF_CHARACTER.search(whole):
        raise row.error(f"{half[0]!r} is half of a character, which no tokenizer reads; repair or remove it")
    refuse_sheet_errors(row, [str(row.fields.get(name, "")) for name in used])
