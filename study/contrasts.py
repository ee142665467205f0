"""The planned comparisons between arms that no single run tests against each other."""

import warnings
from pathlib import Path
from typing import Any

from vps_eval.runs.run_format import SUMMARY, Record, Run, read_run
from vps_eval.statistics.comparisons import compare_arms
from vps_eval.statistics.metrics import RAW_ACC, primary

GSM8K_ARMS = {"random_control=true": "random", "gain=-1": "reversed", "stats=prompt": "`stats=prompt`"}
# For a run: each arm of it, and the run and arm that it is measured from.
PLANNED = {
    "gpt2-vps-test": [("vps", "gpt2-sc-test", "fitted_scale")],
    "gpt2-both-test": [("vps", "gpt2-sc-test", "fitted_scale")],
    "large-both-0-test": [("vps", "large-scale-0-test", "scale")],
    "large-gsm8k-controls": [("vps", "large-gsm8k-controls", arm) for arm in GSM8K_ARMS],
}


def contrasts(out: Path, name: str) -> list[dict[str, Any]]:
    """Returns the planned contrasts of the run `name` whose other run has finished, as the tables need them."""
    found = []
    for arm, other, other_arm in PLANNED.get(name, ()):
        if (out / other / SUMMARY).exists():
            contrast = _contrast(read_run(out / name), arm, read_run(out / other), other_arm)
            found.append({"arm": arm, "other_run": other, "other_arm": other_arm} | contrast)
        else:
            warnings.warn(
                f"{name} is not set against {other}, whose records are not in {out}; add --only {other}",
                stacklevel=2,
            )
    return found


def _reported(run: Run, arm: str) -> dict[str, Record]:
    assert run.summary is not None
    left_out = run.summary.get("left_out", ())
    return {
        r["id"]: r for r in run.records if r["arm"] == arm and r["id"] not in left_out and not r.get("error")
    }


def _contrast(run: Run, arm: str, other_run: Run, other_arm: str) -> dict[str, Any]:
    assert run.summary is not None
    records, other_records, metric = (
        _reported(run, arm),
        _reported(other_run, other_arm),
        primary(run.summary),
    )
    shared = [i for i in records if i in other_records]
    metrics = [metric] if metric.name == "acc" else [metric, RAW_ACC]
    return {
        "before": metric.value(metric.figures([other_records[i] for i in shared])),
        "after": metric.value(metric.figures([records[i] for i in shared])),
        "comparison": compare_arms(records, other_records, {q.id: q for q in run.questions}, metrics, 1),
    }
