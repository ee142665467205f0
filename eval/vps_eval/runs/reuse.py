"""Finds the records in earlier runs that a new run would only compute again."""

import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from vps_eval.data import Question
from vps_eval.runs.run_format import (
    HEADER,
    Json,
    Record,
    has_fingerprint,
    metric_functions,
    read_run,
    without_columns,
)
from vps_jax import VPSError


class StoredRecords(NamedTuple):
    """Records from one run's folder, which have not yet been checked.

    Attributes:
        folder: The path of that folder, for messages.
        info: That run's account of how it was started.
        records: The records, under the names that their arms have in the present run.
    """

    folder: str
    info: Json
    records: list[Record]


def find_reusable(
    source: Path, identity: Json, keys: Sequence[str], questions: Sequence[Question]
) -> list[StoredRecords]:
    """Returns the records of the same items and arms in earlier runs, and warns if there are none.

    Args:
        source: A run's folder, or a folder that holds runs directly inside it.
        identity: The new run's.
        keys: The entries of `identity` in which an earlier run must agree with it.
        questions: The new run's.

    Returns:
        An entry for each earlier run that has any such records.
    """
    if not source.is_dir():
        raise VPSError(f"--reuse {source}: no such folder; give a run's folder, or one that holds runs")
    headers = [*source.glob(HEADER)] or sorted(source.glob(f"*/{HEADER}"))
    identity, asked = json.loads(json.dumps(identity)), set(questions)
    reusable = []
    for folder in (header.parent for header in headers):
        run = read_run(folder)
        if any(run.identity.get(key) != identity.get(key) for key in keys):
            continue
        same_items = {question.id for question in run.questions if question in asked}
        records = without_columns(run.records, metric_functions(run.info, run.summary))
        copies = [
            {key: value for key, value in record.items() if not key.endswith("_fitted")} | {"arm": name}
            for name, earlier_name in _matching_arms(identity, run.identity)
            for record in records
            if record["arm"] == earlier_name and record["id"] in same_items
        ]
        if copies:
            reusable.append(StoredRecords(str(folder), run.info, copies))
    if unknown := [name for name in identity["arms"] if not has_fingerprint(identity, name)]:
        warnings.warn(
            f"--reuse: nothing is copied for {', '.join(unknown)}, for lack of a fingerprint", stacklevel=2
        )
    elif not reusable:
        warnings.warn(f"--reuse {source}: no run there has this model, task and items", stacklevel=2)
    return reusable


def _matching_arms(new: Json, old: Json) -> Iterator[tuple[str, str]]:
    """Yields the names, in the new run and in the old one, of each pair of arms with the same identity."""
    old_arms = _reusable_arms(old)
    for name, arm in _reusable_arms(new).items():
        yield from ((name, old_name) for old_name, old_arm in old_arms.items() if old_arm == arm)


def _reusable_arms(identity: Json) -> dict[str, Any]:
    """Returns the arms whose records depend only on their identity and the item, not on a fit or on neighbours."""
    return {
        name: arm
        for name, arm in identity.get("arms", {}).items()
        if has_fingerprint(identity, name)
        and not (arm and (identity["command"] == "calibrate" or arm.get("stats") == "batch"))
    }
