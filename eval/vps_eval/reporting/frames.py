"""Gives a run as pyarrow Tables, for a researcher's own analysis."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from vps_eval.reporting.flips import changed_answers
from vps_eval.reporting.suite_tables import suite_rows
from vps_eval.runs.run_format import Json, Run
from vps_eval.statistics import Summary
from vps_eval.statistics.infinite import change_of
from vps_eval.statistics.metrics import GOLD, has_answers, metrics_of, primary
from vps_jax import VPSError

_HELD_OUT = ("accuracy", "value", "difference", "difference_low", "difference_high", "p_holm")
_FLIP_COLUMNS = pa.schema(
    [(key, pa.string()) for key in ("arm", "versus", "metric", "id", "question", "gold", "flip")]
    + [
        (f"{key}_{side}", kind)
        for key, kind in (("answer", pa.string()), ("correct", pa.bool_()), ("text", pa.string()))
        for side in ("before", "after")
    ]
)


def arm_table(summary: Summary) -> pa.Table:
    """Returns a row for each arm. A sweep has its points on the selection split, beside the held-out figures."""
    return _table(_arm_rows(summary))


def _arm_rows(summary: Summary) -> list[Json]:
    rows = {name: _arm_row(summary, name) for name in summary["arms"]}
    if not (sweep := summary.get("sweep")):
        return list(rows.values())
    selection, keys = sweep["selection"], [key for key in _HELD_OUT if key in rows[summary["baseline"]]]
    return [
        _arm_row(selection, name)
        | {"best": name == sweep["best"]}
        | {f"held_out_{key}": rows.get(name, {}).get(key) for key in keys}
        for name in selection["arms"]
    ]


def suite_arm_table(summary: Summary) -> pa.Table:
    """Returns a row for each task and arm. A group's members follow it, and have its name under `group`."""
    rows = []
    for task, part in suite_rows(summary).items():
        for name, run in {task: part, **part.get("members", {})}.items():
            group = None if run is part else task
            rows += [{"task": name, "group": group, **row} for row in _arm_rows(run)]
    table = _table(rows)
    return table if any(row["group"] for row in rows) else table.drop_columns("group")


def suite_flip_table(runs: Mapping[str, Run]) -> pa.Table:
    """Returns the `flip_table` of each finished run that has answers, after the column `task`."""
    tables = {
        name: flip_table(run) for name, run in runs.items() if run.summary and primary(run.summary).answer
    }
    return joined_by_task(tables or {"": _FLIP_COLUMNS.empty_table()})


def joined_by_task(tables: Mapping[str, pa.Table]) -> pa.Table:
    """Returns the rows of all the tables, after the column `task`. A column that a task lacks is null for it."""
    rows = [
        {"task": task} | row | {"task": task} for task, table in tables.items() for row in table.to_pylist()
    ]
    if rows:
        return _table(rows)
    empty = next(iter(tables.values()), pa.table({}))
    return empty.add_column(0, "task", pa.array([], pa.string()))


def _arm_row(summary: Summary, name: str) -> Json:
    described = summary["arms"][name]
    arm = summary["arms"][described["same_as"] or name]
    metric = primary(summary, arm)
    reference = summary["baseline"] or next(iter(arm["versus"]), None)
    comparison = arm["versus"].get(reference, {})
    row = {
        "arm": name,
        **{key: described[key] for key in ("role", "oracle", "same_as")},
        "n": arm["n"],
        **metric.level_columns(arm),
        **{key: each.value(arm) if key in arm else None for key, each in metrics_of(summary).items()},
        "versus": reference if comparison else None,
        **metric.test_columns(comparison.get(metric.name, {})),
    }
    gold = comparison.get(GOLD.name)
    if gold or has_answers(arm):
        low, high = (gold or {}).get("interval") or (None, None)
        row |= {
            GOLD.name: change_of(gold) if gold else None,
            f"{GOLD.name}_low": low,
            f"{GOLD.name}_high": high,
        }
        row["kl"] = comparison.get("kl")
    return row | {key: arm[key] for key in ["cut_off_thinking"] if key in arm}


def item_table(run: Run) -> pa.Table:
    """Returns a row for each record, with its question and gold answer, or with its passage."""
    asked = {question.id: {"question": question.text, "gold": question.answer} for question in run.questions}
    if any("tokens" in record for record in run.records):
        asked = {passage.id: {"passage": passage.text} for passage in run.questions}
    return _table([record | asked.get(record["id"], {}) for record in run.records])


def flip_table(run: Run) -> pa.Table:
    """Returns a row for each item and arm whose answer changed. `flip` is `up`, `down`, or null if no score did."""
    if run.summary is None or not primary(run.summary).answer:
        raise VPSError("only a finished run of questions has answers that flip; see .items() for its records")
    rows = []
    for name, other, metric, changes in changed_answers(run):
        for change in changes:
            question, before, after = change
            row: Json = {"arm": name, "versus": other, "metric": metric.name, "id": question.id}
            row |= {"question": question.text, "gold": question.answer}
            row["flip"] = {1: "up", 0: None, -1: "down"}[change.step]
            for side, answer in (("before", before), ("after", after)):
                row |= {f"{key}_{side}": value for key, value in vars(answer).items()}
            rows.append(row)
    return pa.Table.from_pylist(_encodable(rows), _FLIP_COLUMNS)


def _table(rows: Sequence[Json]) -> pa.Table:
    """Makes a column for every key of any row, where Arrow would take only those of the first."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return pa.table({key: _column([_encodable(row.get(key)) for row in rows]) for key in keys})


def _column(values: list[Any]) -> pa.Array:
    """Values of unlike types, as two tasks may have under one name, are each given as JSON."""
    try:
        return pa.array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.array([value if isinstance(value, str | None) else json.dumps(value) for value in values])


def _encodable(value: Any) -> Any:
    """Escapes lone surrogates, which JSON can hold and Arrow refuses."""
    if isinstance(value, dict):
        return {key: _encodable(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_encodable(entry) for entry in value]
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
