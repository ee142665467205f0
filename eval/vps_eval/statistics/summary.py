"""From per-item records to the contents of summary.json; docs/statistics.md lists the keys."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from vps_eval.statistics import paired
from vps_eval.statistics.caveats import warnings_for
from vps_eval.statistics.comparisons import at_fitted_exponent, compare_arms, correct_family
from vps_eval.statistics.metrics import ACC_FITTED, Metric
from vps_eval.statistics.perplexity import text_figures
from vps_eval.statistics.verdict import Summary, judge
from vps_jax import VPSError
from vps_jax.errors import suggestion

if TYPE_CHECKING:
    from vps_eval.data import Question
    from vps_eval.storage.run_format import Record

ByArm = dict[str, dict[str, "Record"]]
_ONLY_IF_SET = ("control_of", "fitted", "fitted_baseline", "left_out")


@dataclass(frozen=True)
class ArmInfo:
    """What the statistics must know about an arm.

    Attributes:
        name: The `arm` of its records.
        role: Every arm is compared with the one baseline, and every treatment with its controls.
        oracle: It has seen the gold labels, so its accuracy is no evidence that it helps.
        same_as: The arm from which it cannot differ. It was not run, and is not counted in the correction.
        notes: Caveats, shown as warnings. The verdict does not credit a gain that has one.
        control_of: The one treatment that this is a control for. Without it, it is one for all.
        fitted: What a calibration fitted for it: `gains`, `scales` or both.
        uses_vps: VPS ran in it.
        changes: What else sets it apart from the baseline, such as "hook on layers_6".
        seen: Every item chose, fitted or prompted it, so there is no test.
        fitted_baseline: The arm that is the baseline at this arm's fitted length exponent. With one, `acc_fitted`
            is its primary metric.
        left_out: The ids of items that chose or fitted it. They count in none of its figures.
    """

    name: str
    role: Literal["baseline", "treatment", "control"] = "treatment"
    oracle: bool = False
    same_as: str | None = None
    notes: tuple[str, ...] = ()
    control_of: str | None = None
    fitted: tuple[str, ...] = ()
    uses_vps: bool = False
    changes: tuple[str, ...] = ()
    seen: bool = False
    fitted_baseline: str | None = None
    left_out: frozenset[str] = frozenset()


def summarize(
    questions: Sequence[Question],
    records: Iterable[Record],
    arms: Sequence[ArmInfo],
    metrics: Sequence[Metric],
    rivals: bool = False,
    left_out: Sequence[str] = (),
) -> Summary:
    """Each arm's figures, paired comparisons, warnings and a verdict, as strict JSON without benchmark text.

    `metrics` are the task's, the primary one first. Records of other items or other arms are ignored, so any
    subset of a run can be summarised. With `rivals`, each treatment is also tested against those after it.
    `left_out` has the ids of items that are not among the questions because every treatment has seen them.
    """
    baseline, (by_id, copies) = _baseline_of(arms), distinct(questions, metrics[0])
    recorded, scored = by_arm(by_id, records, arms)
    # A length control is its own fitted baseline.
    fitted = {
        name: a.fitted_baseline for a in arms if a.fitted_baseline for name in (a.name, a.fitted_baseline)
    }
    own = {arm.name: [ACC_FITTED] * (arm.name in fitted) + list(metrics) for arm in arms}
    if fitted and all(ACC_FITTED.key in record for record in scored[baseline].values()):
        unfitted = any(arm.role == "treatment" and arm.name not in fitted for arm in arms)
        own[baseline] = [*metrics, ACC_FITTED] if unfitted else [ACC_FITTED, *metrics]
    summary = describe(by_id, copies, recorded, scored, arms, own)
    summary["baseline"], entries = baseline, summary["arms"]
    treatments, controls = ([n for n in scored if entries[n]["role"] == r] for r in ("treatment", "control"))
    for family in (
        [(name, baseline) for name in treatments + controls],
        [(n, c) for n in treatments for c in controls if entries[c].get("control_of", n) == n],
        list(combinations(treatments, 2)) if rivals else [],
    ):
        sides = {(name, other): scored[other] for name, other in family}
        for name in fitted.keys() & {name for name, other in family if other == baseline}:
            sides[name, baseline] = at_fitted_exponent(scored[baseline], scored[fitted[name]])
        pairs = [(name, other) for name, other in family if scored[name].keys() & sides[name, other].keys()]
        for name, other in pairs:
            shared = [metric for metric in own[name] if other == baseline or metric in own[other]]
            comparison = compare_arms(scored[name], sides[name, other], by_id, shared, len(pairs))
            if other != baseline:
                del comparison["kl"]  # Generation records hold the KL from the baseline only.
            oracle = entries[name]["oracle"] or entries[other]["oracle"]
            entries[name]["versus"][other] = {"oracle": oracle, **comparison}
        correct_family([entries[name]["versus"][other] for name, other in pairs], summary["metrics"])

    if left_out:
        summary["left_out"] = list(left_out)
    summary["warnings"] = warnings_for(summary, by_id, recorded)
    return summary | judge(summary)


def distinct(questions: Sequence[Question], metric: Metric) -> tuple[dict[str, Question], list[str]]:
    """The questions that count, by id, and the ids of their copies. Neither depends on the order given.

    A perplexity is of the whole text, so there all count, and the test of a loss merges the copies.
    """
    kept: dict[str, Question] = {}
    for question in sorted(questions, key=lambda q: (q.text, q.choices, q.answer, len(q.id), q.id)):
        kept.setdefault(question.digest if metric.kind == "share" else question.id, question)
    by_id = {question.id: question for question in kept.values()}
    return by_id, sorted({question.id for question in questions} - by_id.keys())


def by_arm(
    questions: Mapping[str, Question], records: Iterable[Record], arms: Sequence[ArmInfo]
) -> tuple[ByArm, ByArm]:
    """The records of each arm that ran, and those of them without an error."""
    found = {(record["arm"], record["id"]): record for record in records}
    # In the questions' order, so that no sum depends on the order in which batches finished.
    recorded = {
        arm.name: {
            i: found[arm.name, i] for i in questions if (arm.name, i) in found and i not in arm.left_out
        }
        for arm in arms
        if arm.same_as is None
    }
    return recorded, {
        name: {i: r for i, r in own.items() if not r.get("error")} for name, own in recorded.items()
    }


def describe(
    questions: Mapping[str, Question],
    copies: list[str],
    recorded: ByArm,
    scored: ByArm,
    arms: Sequence[ArmInfo],
    metrics: Mapping[str, Sequence[Metric]],
) -> Summary:
    """A summary with no comparison yet. `metrics` has each arm's own."""
    oracles, entries = {arm.name for arm in arms if arm.oracle}, {}
    for arm in arms:
        entry = {
            key: list(value) if isinstance(value, tuple) else value for key, value in asdict(arm).items()
        }
        entry["left_out"] = left_out = sorted(arm.left_out & questions.keys())
        entry = {k: v for k, v in entry.items() if k != "name" and (v or k not in _ONLY_IF_SET)}
        entry |= {"oracle": arm.oracle or arm.same_as in oracles, "versus": {}}
        if arm.same_as is None:
            entry |= _figures(scored[arm.name], metrics[arm.name])
            entry["errors"] = len(recorded[arm.name]) - len(scored[arm.name])
            entry["missing"] = len(questions) - len(left_out) - len(recorded[arm.name])
        entries[arm.name] = entry
    # The run's primary metric is the first that all of its treatments have.
    leading = [metrics[a.name] for a in arms if a.role == "treatment"] or list(metrics.values())
    every = dict.fromkeys(metric for own in (min(leading, key=len), *metrics.values()) for metric in own)
    guesses = [1 / len(question.choices) for question in questions.values() if question.choices]
    return {
        "items": len(questions),
        **({"copies": copies} if copies else {}),
        "metrics": [metric.name for metric in every],
        "primary_metric": next(iter(every)).name,
        "declared": {m.name: {k: v for k, v in asdict(m).items() if k != "name"} for m in every},
        "chance": float(np.mean(guesses)) if guesses else None,
        "baseline": None,
        "arms": entries,
    }


def _baseline_of(arms: Sequence[ArmInfo]) -> str:
    names = [arm.name for arm in arms]
    if len(set(names)) < len(names):
        raise VPSError(f"arms: a name occurs twice in {names}; give each arm its own")
    run = [arm.name for arm in arms if arm.same_as is None]
    for arm in arms:
        for field, other in (("same_as", arm.same_as), ("fitted_baseline", arm.fitted_baseline)):
            if other is not None and other not in run:
                raise VPSError(
                    f"arm {arm.name!r}: {field} names {other!r}, which was not run; {suggestion(other, run)}"
                )
    baselines = [arm.name for arm in arms if arm.role == "baseline"]
    if len(baselines) != 1 or baselines[0] not in run:
        raise VPSError(f"arms: found the baselines {baselines}; give that role to exactly one arm that ran")
    return baselines[0]


def _figures(scored: Mapping[str, Record], metrics: Sequence[Metric]) -> dict[str, Any]:
    n, records = len(scored), scored.values()
    figures: dict[str, Any] = {"n": n, "primary_metric": metrics[0].name}
    for metric in metrics:
        if metric.kind == "loss":
            figures |= text_figures(scored, metric)
            continue
        correct = sum(bool(record[metric.key]) for record in records)
        figures[metric.name] = {
            "correct": correct,
            "accuracy": correct / n if n else None,
            "interval": list(paired.wilson_interval(correct, n)) if n else None,
        }
    if metrics[0].kind == "share":
        figures["truncated"] = sum(bool(record.get("truncated")) for record in records)
        if any("cut_off_thinking" in record for record in records):
            figures["cut_off_thinking"] = sum(bool(record.get("cut_off_thinking")) for record in records)
        figures["unreadable"] = sum(record.get(metrics[0].answer, "") is None for record in records)
    return figures
