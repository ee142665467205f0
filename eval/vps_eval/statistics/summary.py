"""Turns per-item records into the contents of summary.json, whose keys docs/statistics.md lists."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from vps_eval.data import Question, without_copies
from vps_eval.runs.run_format import Json, Record
from vps_eval.statistics import Summary
from vps_eval.statistics.caveats import warnings_for
from vps_eval.statistics.comparisons import at_fitted_exponent, compare_arms, correct_family
from vps_eval.statistics.infinite import change_of
from vps_eval.statistics.kinds import Metric
from vps_eval.statistics.metrics import ACC_FITTED, GOLD_AMONG_CHOICES, primary
from vps_eval.statistics.missed_hooks import count_misses
from vps_eval.statistics.verdict import judge

_STORED_ONLY_IF_SET = ("control_of", "fitted", "fitted_baseline", "left_out", "rounds_coarsely")
RecordsByArm = Mapping[str, Mapping[str, Record]]  # by the arm's name, and then by the item's id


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
        rounds_coarsely: It ran in bfloat16 on a GPU or TPU, whose compiler may round it otherwise than the baseline
            even if its change does nothing.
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
    rounds_coarsely: bool = False


def summarize(
    questions: Sequence[Question],
    records: Iterable[Record],
    arms: Sequence[ArmInfo],
    metrics: Sequence[Metric],
    rivals: bool = False,
    left_out: Sequence[str] = (),
) -> Summary:
    """Computes each arm's figures, the paired comparisons, the warnings and the verdict.

    Args:
        questions: The items to summarise.
        records: The run's records. Those of other items or arms are ignored, so any subset can be summarised.
        arms: The arms, of which exactly one is the baseline.
        metrics: The task's metrics, the primary one first.
        rivals: Whether each treatment is also tested against those after it.
        left_out: The ids of items that are not among the questions because every treatment has seen them.

    Returns:
        The summary, which is strict JSON and holds no benchmark text.
    """
    (baseline,) = (arm.name for arm in arms if arm.role == "baseline")
    treatments = [arm for arm in arms if arm.role == "treatment" and not arm.same_as]
    controls = [arm for arm in arms if arm.role == "control" and not arm.same_as]
    records, fitted = list(records), _fitted_baselines(arms)

    metrics_by_arm = {arm.name: [ACC_FITTED, *metrics] if arm.name in fitted else [*metrics] for arm in arms}
    ids = {question.id for question in questions}
    baseline_records = [r for r in records if r["arm"] == baseline and r["id"] in ids and not r.get("error")]
    if fitted and all(ACC_FITTED.key in record for record in baseline_records):
        all_fitted = all(arm.name in fitted for arm in treatments)
        metrics_by_arm[baseline] = [ACC_FITTED, *metrics] if all_fitted else [*metrics, ACC_FITTED]

    families = [
        [(arm.name, baseline) for arm in treatments + controls],
        [(arm.name, c.name) for arm in treatments for c in controls if c.control_of in (None, arm.name)],
        [(a.name, b.name) for a, b in combinations(treatments, 2)] if rivals else [],
    ]
    summary = tabulate(questions, records, arms, metrics_by_arm, families, baseline, left_out)
    return summary | judge(summary)


def tabulate(
    questions: Sequence[Question],
    records: Iterable[Record],
    arms: Sequence[ArmInfo],
    metrics: Mapping[str, Sequence[Metric]],
    families: Sequence[Sequence[tuple[str, str]]],
    baseline: str | None = None,
    left_out: Sequence[str] = (),
) -> Summary:
    """Computes all of a summary but its verdict.

    Args:
        questions: As in `summarize`.
        records: As in `summarize`.
        arms: The arms.
        metrics: Each arm's metrics by its name, the primary one first.
        families: The comparisons that are corrected together. Each names the tested arm and then the other.
        baseline: The baseline's name. A comparison of two runs has none.
        left_out: As in `summarize`.

    Returns:
        The summary without `outcome`, `verdict` and `answers`.
    """
    # The run's primary metric is the first that all of its treatments have.
    common = min([metrics[arm.name] for arm in arms if arm.role == "treatment"] or metrics.values(), key=len)
    all_metrics = list(dict.fromkeys(metric for some in (common, *metrics.values()) for metric in some))
    counted = _counted_questions(questions, all_metrics[0])
    stored = {(record["arm"], record["id"]): record for record in records}
    oracles = {arm.name for arm in arms if arm.oracle}

    entries, recorded = {}, {}
    for arm in arms:
        entries[arm.name] = _description(arm, counted, is_oracle=bool({arm.name, arm.same_as} & oracles))
        if arm.same_as is None:
            asked = [i for i in counted if i not in arm.left_out]
            judged = metrics[arm.name][0].judged
            recorded[arm.name] = {i: judged(stored[arm.name, i]) for i in asked if (arm.name, i) in stored}
            entries[arm.name] |= _figures(recorded[arm.name], counted, metrics[arm.name])
            entries[arm.name]["missing"] = len(asked) - len(recorded[arm.name])

    for family in families:
        comparisons = _compare_family(family, recorded, counted, arms, metrics, baseline)
        correct_family(list(comparisons.values()), all_metrics)
        for (name, other), comparison in comparisons.items():
            entries[name]["versus"][other] = {"oracle": bool({name, other} & oracles), **comparison}

    guesses = [1 / len(question.choices) for question in counted.values() if question.choices]
    uncounted = {"left_out": list(left_out), "copies": sorted({q.id for q in questions} - counted.keys())}
    summary = {
        "items": len(counted),
        "metrics": [metric.name for metric in all_metrics],
        "primary_metric": all_metrics[0].name,
        "declared": {metric.name: metric.declaration() for metric in all_metrics},
        "chance": float(np.mean(guesses)) if guesses else None,
        "baseline": baseline,
        "arms": entries,
        **{key: ids for key, ids in uncounted.items() if ids},
    }
    return summary | {"warnings": warnings_for(summary, counted, recorded)}


def sweep_merit(summary: Summary, name: str) -> tuple[float, float]:
    """Returns what a sweep ranks an arm by: its primary metric, and then its gain in the gold among the choices."""
    arm = summary["arms"][name]
    merit = primary(summary, arm).merit(arm)
    gold = arm["versus"].get(summary["baseline"], {}).get(GOLD_AMONG_CHOICES.name)
    return -np.inf if merit is None else merit, (change_of(gold) or 0.0) if gold else 0.0


def _counted_questions(questions: Sequence[Question], metric: Metric) -> dict[str, Question]:
    """Returns the questions that count by id, in an order that depends on their content alone."""
    ordered = sorted(questions, key=lambda q: (q.text, q.choices, q.answer, len(q.id), q.id))
    return {q.id: q for q in (ordered if metric.counts_copies else without_copies(ordered))}


def _fitted_baselines(arms: Sequence[ArmInfo]) -> dict[str, str]:
    """Returns the `fitted_baseline` of each arm that has one. A length control is its own."""
    named = {arm.name: arm.fitted_baseline for arm in arms if arm.fitted_baseline}
    return named | {control: control for control in named.values()}


def _description(arm: ArmInfo, questions: Mapping[str, Question], is_oracle: bool) -> Json:
    facts = asdict(arm) | {"oracle": is_oracle, "left_out": sorted(arm.left_out & questions.keys())}
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in facts.items()
        if key != "name" and (value or key not in _STORED_ONLY_IF_SET)
    } | {"versus": {}}


def _figures(
    records: Mapping[str, Record], questions: Mapping[str, Question], metrics: Sequence[Metric]
) -> Json:
    scored = [record for record in records.values() if not record.get("error")]
    figures: Json = {"n": len(scored), "primary_metric": metrics[0].name}
    for metric in metrics:
        figures |= metric.figures(list(filter(metric.has_value, scored)))
    if answer := next((metric.answer for metric in metrics if metric.answer), None):
        figures["truncated"] = sum(bool(record.get("truncated")) for record in scored)
        if any("cut_off_thinking" in record for record in scored):
            figures["cut_off_thinking"] = sum(bool(record.get("cut_off_thinking")) for record in scored)
        figures["unreadable"] = sum(record.get(answer, "") is None for record in scored)
    if ties := sum(metrics[0].is_tied(questions[record["id"]], record) for record in scored):
        figures["ties"] = ties
    return figures | count_misses(scored) | {"errors": len(records) - len(scored)}


def _compare_family(
    family: Sequence[tuple[str, str]],
    recorded: RecordsByArm,
    questions: Mapping[str, Question],
    arms: Sequence[ArmInfo],
    metrics: Mapping[str, Sequence[Metric]],
    baseline: str | None,
) -> dict[tuple[str, str], Json]:
    """Compares each pair of arms that share a scored item."""
    fitted_baselines, coarse_arms = _fitted_baselines(arms), {arm.name for arm in arms if arm.rounds_coarsely}
    references = {}
    for name, other in family:
        reference = recorded[other]
        if other == baseline and name in fitted_baselines:
            reference = at_fitted_exponent(reference, recorded[fitted_baselines[name]])
        if _scored_ids(recorded[name]) & _scored_ids(reference):
            references[name, other] = reference
    comparisons = {}
    for (name, other), reference in references.items():
        shared = [metric for metric in metrics[name] if other == baseline or metric in metrics[other]]
        coarse = bool({name, other} & coarse_arms)
        comparison = compare_arms(recorded[name], reference, questions, shared, len(references), coarse)
        if other != baseline and (baseline or not comparison[GOLD_AMONG_CHOICES.name]):
            comparison["kl"] = None  # a reply's record holds the KL from its own run's baseline
        comparisons[name, other] = comparison
    return comparisons


def _scored_ids(records: Mapping[str, Record]) -> set[str]:
    return {i for i, record in records.items() if not record.get("error")}
