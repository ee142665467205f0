"""From per-item records to the contents of summary.json; docs/statistics.md lists the keys."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from vps_eval.statistics import paired
from vps_eval.statistics.caveats import warnings_for
from vps_eval.statistics.comparisons import GOLD_MEASURES, compare_arms, correct_family
from vps_eval.statistics.perplexity import LOSS, text_figures
from vps_eval.statistics.verdict import Summary, answers_for, verdict_for
from vps_jax import VPSError
from vps_jax.errors import suggestion

if TYPE_CHECKING:
    from vps_eval.data import Question
    from vps_eval.storage.run_format import Record

ByArm = dict[str, dict[str, "Record"]]


@dataclass(frozen=True)
class ArmInfo:
    """What the statistics must know about an arm.

    Attributes:
        name: The `arm` of its records.
        role: Every arm is compared with the one baseline, and every treatment with its controls.
        oracle: It has seen the gold labels, so its accuracy is no evidence that VPS helps.
        same_as: The arm from which it cannot differ. It was not run, and is not counted in the correction.
        notes: Caveats, shown as warnings. The verdict does not credit a gain that has one.
        control_of: The one treatment that this is a control for. Without it, it is one for all.
        fitted: What a calibration fitted for it: `gains`, `scales` or both.
    """

    name: str
    role: Literal["baseline", "treatment", "control"] = "treatment"
    oracle: bool = False
    same_as: str | None = None
    notes: tuple[str, ...] = ()
    control_of: str | None = None
    fitted: tuple[str, ...] = ()


def describe_arms(
    questions: Sequence[Question], records: Iterable[Record], arms: Sequence[ArmInfo]
) -> tuple[Summary, ByArm, ByArm, dict[str, str]]:
    """A summary with no comparison yet, each arm's records, those without an error, and each metric's key."""
    by_id = {question.id: question for question in questions}
    recorded: dict[str, dict[str, Record]] = {arm.name: {} for arm in arms if arm.same_as is None}
    for record in records:
        if record["id"] in by_id and record["arm"] in recorded:
            recorded[record["arm"]][record["id"]] = record
    # In the questions' order, so that no sum depends on the order in which batches finished.
    scored = {
        name: {i: found[i] for i in by_id if i in found and not found[i].get("error")}
        for name, found in recorded.items()
    }
    cloze = any("correct_acc" in record for found in scored.values() for record in found.values())
    metrics = {"acc_norm": "correct", "acc": "correct_acc"} if cloze else {"acc": "correct"}
    if cloze and all("correct_fitted" in record for found in scored.values() for record in found.values()):
        metrics = {"acc_fitted": "correct_fitted", **metrics}
    if any("tokens" in record for found in recorded.values() for record in found.values()):
        metrics = {LOSS: "logprob"}

    oracles = {arm.name for arm in arms if arm.oracle}
    entries: dict[str, dict[str, Any]] = {}
    for arm in arms:
        entries[arm.name] = {
            "role": arm.role,
            "oracle": arm.oracle or arm.same_as in oracles,
            "same_as": arm.same_as,
            "notes": list(arm.notes),
            "versus": {},
        }
        if arm.control_of is not None:
            entries[arm.name]["control_of"] = arm.control_of
        if arm.fitted:
            entries[arm.name]["fitted"] = list(arm.fitted)
        if arm.same_as is None:
            entries[arm.name] |= _arm_figures(scored[arm.name], metrics) | {
                "errors": len(recorded[arm.name]) - len(scored[arm.name]),
                "missing": len(by_id) - len(recorded[arm.name]),
            }

    guesses = [1 / len(question.choices) for question in questions if question.choices]
    summary: Summary = {
        "items": len(by_id),
        "metrics": list(metrics),
        "primary_metric": next(iter(metrics)),
        "chance": float(np.mean(guesses)) if guesses else None,
        "baseline": None,
        "arms": entries,
    }
    return summary, recorded, scored, metrics


def summarize(
    questions: Sequence[Question],
    records: Iterable[Record],
    arms: Sequence[ArmInfo],
    rivals: bool = False,
    left_out: Sequence[str] = (),
) -> Summary:
    """Accuracies, paired comparisons, warnings and a verdict, as strict JSON without benchmark text.

    Records of other items or other arms are ignored, so any subset of a run can be summarised.
    With `rivals`, each treatment is also tested against those after it. `left_out` has the ids of items that are
    not among the questions because a calibration has seen them.
    """
    baseline = _baseline_of(arms)
    summary, recorded, scored, metrics = describe_arms(questions, records, arms)
    summary["baseline"], entries = baseline, summary["arms"]
    by_id, oracles = {question.id: question for question in questions}, {a.name for a in arms if a.oracle}
    treatments, controls = (
        [name for name in scored if entries[name]["role"] == role] for role in ("treatment", "control")
    )
    for family in (
        [(name, baseline) for name in treatments + controls],
        [
            (name, control)
            for name in treatments
            for control in controls
            if entries[control].get("control_of", name) == name
        ],
        list(combinations(treatments, 2)) if rivals else [],
    ):
        pairs = [(name, other) for name, other in family if scored[name].keys() & scored[other].keys()]
        for name, other in pairs:
            comparison = compare_arms(scored[name], scored[other], by_id, metrics, len(pairs))
            if other != baseline:
                del comparison["kl"]  # Generation records hold the KL from the baseline only.
            entries[name]["versus"][other] = {"oracle": bool({name, other} & oracles), **comparison}
        correct_family([entries[name]["versus"][other] for name, other in pairs], [*metrics, *GOLD_MEASURES])

    if left_out:
        summary["left_out"] = list(left_out)
    summary["warnings"] = warnings_for(summary, by_id, recorded)
    summary["outcome"], summary["verdict"] = verdict_for(summary)
    if answers := answers_for(summary):
        summary["answers"] = answers
    return summary


def _baseline_of(arms: Sequence[ArmInfo]) -> str:
    names = [arm.name for arm in arms]
    if len(set(names)) < len(names):
        raise VPSError(f"arms: a name occurs twice in {names}; give each arm its own")
    run = [arm.name for arm in arms if arm.same_as is None]
    for arm in arms:
        if arm.same_as is not None and arm.same_as not in run:
            raise VPSError(
                f"arm {arm.name!r}: same_as names {arm.same_as!r}, which was not run; "
                + suggestion(arm.same_as, run)
            )
    baselines = [arm.name for arm in arms if arm.role == "baseline"]
    if len(baselines) != 1 or baselines[0] not in run:
        raise VPSError(f"arms: found the baselines {baselines}; give that role to exactly one arm that ran")
    return baselines[0]


def _arm_figures(scored: Mapping[str, Record], metrics: Mapping[str, str]) -> dict[str, Any]:
    if LOSS in metrics:
        return text_figures(scored)
    n = len(scored)
    figures: dict[str, Any] = {"n": n}
    for metric, key in metrics.items():
        correct = sum(bool(record[key]) for record in scored.values())
        figures[metric] = {
            "correct": correct,
            "accuracy": correct / n if n else None,
            "interval": list(paired.wilson_interval(correct, n)) if n else None,
        }
    figures["truncated"] = sum(bool(record.get("truncated")) for record in scored.values())
    if any("cut_off_thinking" in record for record in scored.values()):
        figures["cut_off_thinking"] = sum(bool(record.get("cut_off_thinking")) for record in scored.values())
    figures["unreadable"] = sum(record["prediction"] is None for record in scored.values())
    return figures
