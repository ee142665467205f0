"""Rows that cannot be read are left out and named. Only a file that is mostly such rows is refused."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from vps_eval.data.row import Names, Row, RowError, quoted
from vps_jax import VPSError

_NAMED = 30
_TOTAL = re.compile("((grand |sub)?totals?|summe|gesamt|合计|итого):?", re.IGNORECASE)
_FIGURE = re.compile(r"[-+−]?[$€£]?[\d.,\s]*(%|[eE][-+]\d+)?")

T = TypeVar("T")
U = TypeVar("U")


class LeftOut:
    """The faults found so far among `total` questions."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.faults: list[RowError] = []

    def readable(self, read: Callable[[T], U], things: Iterable[T]) -> Iterator[U]:
        """What `read` gives for each thing that it can read, computed when it is asked for."""
        for thing in things:
            try:
                yield read(thing)
            except RowError as fault:
                self.faults.append(fault)
                if 2 * len(self.faults) > self.total:
                    most = f" (most of the {self.total:,} questions cannot be read)" * (self.total > 1)
                    raise VPSError(f"{self.faults[0]}{most}") from None

    def warn(self, kept: int) -> None:
        if self.faults:
            names = [f"{quoted(fault.row.id)} ({fault.row.place})" for fault in self.faults[:_NAMED]]
            warnings.warn(
                f"left out {len(self.faults):,} of the {len(self.faults) + kept:,} questions checked, as they "
                f"cannot be read: {', '.join(names)}{', ...' * (len(self.faults) > _NAMED)}. {self.faults[0]}",
                stacklevel=2,
            )


def without_totals(rows: Sequence[Row], main: Names, answer: Names) -> list[Row]:
    """Without a table's rows that hold only "Total" and figures, or whose `main` cell alone reads so."""
    kept = []
    for row in rows:
        cells = list(map(str, row.fields.values()))
        words = [cell for cell in cells if not _FIGURE.fullmatch(cell)]
        label = words[0] if len(words) == 1 else str(row.fields.get(row.name(main)))
        sums = row is rows[-1] and len(words) == 1 and label.casefold() in ("sum", "average", "mean")
        is_answer = label == cells[-1] == row.fields.get(row.name(answer)) and any(cells[:-1])
        if row.delimiter and (sums or _TOTAL.fullmatch(label)) and words.count(label) == 1 and not is_answer:
            row.warn("skipped, as it is a row of totals")
        else:
            kept.append(row)
    return kept


def warn_of(rows: Sequence[Row], what: str) -> None:
    if rows:
        warnings.warn(f"{rows[0].path}, from {rows[0].place}: {what.format(len(rows))}", stacklevel=2)
