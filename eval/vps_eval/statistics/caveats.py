"""Warns of reasons why a run's figures may not mean what they seem to."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from vps_eval.data import Question
from vps_eval.statistics import Summary
from vps_eval.statistics.evidence import is_overlooked
from vps_eval.statistics.metrics import has_answers, metrics_of, primary
from vps_eval.statistics.missed_hooks import warnings_of_misses
from vps_eval.statistics.wording import arm_label

DECIDES = "decides the outcome"  # how a warning ends if it rests on the run's corrected p-values
_ONE_OPTION_SHARE = 0.75
_ONE_OPTION_ITEMS = 10
_MANY = 0.1
_IDS_SHOWN = 20
_UNCOUNTED = {
    "left_out": "they chose, fitted or prompted an arm",
    "copies": "they are copies of others, and a question counts once",
}


def warnings_for(
    summary: Summary,
    questions: Mapping[str, Question],
    recorded: Mapping[str, Mapping[str, Mapping[str, Any]]],
) -> list[str]:
    """Collects a run's warnings.

    Args:
        summary: The run's figures and comparisons.
        questions: The items that count, by id.
        recorded: The records of each arm that ran, by its name and then by id.

    Returns:
        One line for each finding, led by the arms that it concerns, so that twenty arms do not repeat it.
    """
    concerned, metrics = defaultdict(list), metrics_of(summary).values()
    for name, arm in summary["arms"].items():
        findings = [*arm["notes"], *warnings_of_misses(arm)]
        if arm["oracle"]:
            findings.append("has seen the gold labels, so its accuracy is no evidence that it helps")
        if name in recorded:
            findings += _on_uncounted_items(arm, recorded[name])
            for metric in metrics:
                if undefined := [
                    i for i, r in recorded[name].items() if not (r.get("error") or metric.has_value(r))
                ]:
                    findings.append(
                        f"{metric.name} is not a finite number on {len(undefined)} of the items, which that metric "
                        f"alone leaves out: {_id_list(sorted(undefined))}"
                    )
            if arm["n"] and has_answers(arm):
                findings += _on_weak_answers(summary, arm, questions, recorded[name])
        if arm["role"] == "treatment" and (comparison := arm["versus"].get(summary["baseline"])):
            findings += [
                f"{metric.label} changed measurably ({metric.amount(comparison[metric.name])}), "
                f"but only {arm['primary_metric']} {DECIDES}"
                for metric in metrics
                if metric.name != arm["primary_metric"] and is_overlooked(summary, comparison, metric)
            ]
        for finding in findings:
            concerned[finding].append(name)
    warnings = []
    for key, reason in _UNCOUNTED.items():
        if ids := summary.get(key):
            warnings.append(
                f"{len(ids)} of the items are left out of all figures, since {reason}: {_id_list(ids)}"
            )
    for finding, names in concerned.items():
        everyone = len(names) > 3 and recorded.keys() <= set(names)
        subject = "every arm" if everyone else ", ".join(arm_label(summary, name) for name in names)
        warnings.append(f"{subject}: {finding}")
    return warnings


def _id_list(ids: list[str]) -> str:
    shown = ", ".join(ids[:_IDS_SHOWN])
    return f"{shown} and {len(ids) - _IDS_SHOWN} more" if len(ids) > _IDS_SHOWN else shown


def _on_uncounted_items(arm: Mapping[str, Any], records: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    failed = defaultdict(list)
    for item, record in sorted(records.items()):
        if record.get("error"):
            failed[record["error"]].append(str(item))
    for error, ids in failed.items():
        yield f"{error} on {len(ids)} of the items, left out: {_id_list(ids)}"
    if seen := arm.get("left_out"):
        yield f"{len(seen)} of the items chose or fitted it, and are left out of its figures: {_id_list(seen)}"
    if steered := sum("steered_by_grader" in record for record in records.values()):
        yield (
            f"another version of the grader steered the refinement of {steered} of the items; their replies "
            "are graded anew, but a new --out may give other replies"
        )
    if arm["missing"]:
        yield f"no record of {arm['missing']} of the items, left out"


def _on_weak_answers(
    summary: Summary,
    arm: Mapping[str, Any],
    questions: Mapping[str, Question],
    records: Mapping[str, Mapping[str, Any]],
) -> Iterator[str]:
    n, metric, chance = arm["n"], primary(summary, arm), summary["chance"]
    if chance is None:
        if metric.has_none_right(arm):
            unsolved = all(
                metric.has_none_right(other) for other in summary["arms"].values() if metric.name in other
            )
            yield "no answer is correct" + (
                ", so the task may be too hard to show an effect" if unsolved else ""
            )
    else:
        if metric.may_be_guessing(arm, chance):
            yield f"{metric.name} is not measurably above chance ({chance:.0%}), so flips may be mere guessing"
        picks = Counter(record["prediction"] for record in records.values() if record.get("prediction"))
        for option, count in picks.most_common(1):
            deserved = sum(questions[item].answer == option for item in records)
            if n >= _ONE_OPTION_ITEMS and count >= _ONE_OPTION_SHARE * n > deserved:
                yield f"nearly always picks option {option} ({count} of {n} items)"
    if cut_off := arm.get("cut_off_thinking"):
        yield (
            f"{cut_off} of {n} replies were cut off while thinking and count as wrong; "
            "raise --max-new-tokens, or give --no-think"
        )
    if arm["truncated"] >= _MANY * n:
        yield f"{arm['truncated']} of {n} replies were truncated; raise --max-new-tokens"
    if arm["unreadable"] >= _MANY * n:
        yield f"{arm['unreadable']} of {n} replies have no readable answer and count as wrong"
