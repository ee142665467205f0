"""Finds the records in earlier runs that a new run would only compute again."""

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from vps_eval.data import Question
from vps_eval.storage.run_format import HEADER, Json, Record, code_digests, read_run
from vps_jax import VPSError


def reusable(
    source: Path,
    identity: Json,
    keys: Sequence[str],
    questions: Sequence[Question],
    code: str,
    regrade: Callable[[Path, Json, list[Record]], list[Record]] | None = None,
) -> list[Record]:
    """The records, renamed, of the same items and arms in the run `source`, or in the runs directly inside it.

    A run counts if its identity agrees with this one at `keys`. One whose method had another digest than `code`
    gives only its baseline, which bypasses the method. `regrade` gets each run's folder, info and records.
    """
    if not source.is_dir():
        raise VPSError(f"--reuse {source}: no such folder; give a run's folder, or one that holds runs")
    headers = [*source.glob(HEADER)] or sorted(source.glob(f"*/{HEADER}"))
    identity, asked = json.loads(json.dumps(identity)), set(questions)
    found: list[Record] = []
    outdated: list[str] = []
    for folder in (header.parent for header in headers):
        run = read_run(folder)
        if all(run.identity.get(key) == identity.get(key) for key in keys):
            same_items = {question.id for question in run.questions if question in asked}
            shared = list(_same_arms(identity, run.identity))
            if set(code_digests(run.info)) - {code}:
                outdated += [str(folder)] * any(identity["arms"][name] for name, _ in shared)
                shared = [(name, earlier) for name, earlier in shared if not identity["arms"][name]]
            copies = [
                {key: value for key, value in r.items() if not key.endswith("_fitted")} | {"arm": name}
                for name, earlier in shared
                for r in run.records
                if r["arm"] == earlier and r["id"] in same_items
            ]
            found += regrade(folder, run.info, copies) if regrade else copies
    if outdated:
        warnings.warn(
            f"--reuse: the code of vps_jax differs from the code that ran {', '.join(outdated)}, "
            "so only the baseline is copied from there",
            stacklevel=2,
        )
    elif not found:
        warnings.warn(f"--reuse {source}: no run there has this model, task and items", stacklevel=2)
    return found


def _same_arms(new: Json, old: Json) -> Iterator[tuple[str, str]]:
    for name, settings in _fixed_arms(new).items():
        yield from ((name, earlier) for earlier, other in _fixed_arms(old).items() if other == settings)


def _fixed_arms(identity: Json) -> dict[str, Any]:
    """The arms whose records follow from their settings and the item: no fitted gains, no batch neighbours."""
    return {
        name: settings
        for name, settings in identity.get("arms", {}).items()
        if not settings or (identity["command"] != "calibrate" and settings["stats"] != "batch")
    }
