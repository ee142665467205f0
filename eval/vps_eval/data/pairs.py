"""Predictions beside their gold answers, for `vps verify --data`."""

from dataclasses import dataclass
from pathlib import Path

from vps_eval.data.formats import read_content, rows_in
from vps_eval.data.golds import plain_gold, plain_number
from vps_eval.data.left_out import without_totals
from vps_eval.data.row import quoted
from vps_eval.data.table import Wanted

_PREDICTION = ("prediction",)
_GOLD = ("gold",)


@dataclass(frozen=True)
class Pair:
    """`place` says where in its file the pair stands, such as "line 3"."""

    prediction: str
    gold: str
    place: str


def read_pairs(path: Path, encoding: str | None = None) -> list[Pair]:
    """Every pair in the file. A prediction may be empty, as a model's reply may be; a gold may not."""
    pairs = []
    wanted = Wanted({"prediction": _PREDICTION, "gold": _GOLD}, renamable=False)
    for row in without_totals(rows_in(read_content(path, encoding), path, wanted), _PREDICTION, _GOLD):
        for part in wanted.needed:
            if part not in row.fields:
                raise row.error(f"no {part!r} among the fields {quoted(list(row.fields))}; add it")
        prediction = plain_number(row, row.text(_PREDICTION))
        pairs.append(Pair(prediction, plain_gold(row, row.required(_GOLD, "gold")), row.place))
    return pairs
