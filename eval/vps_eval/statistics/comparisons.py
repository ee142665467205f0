"""One arm against another on the items that both answered, and the correction for a family of such tests."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vps_eval.statistics import paired
from vps_eval.statistics.perplexity import LOSS, loss_change

if TYPE_CHECKING:
    from vps_eval.data import Question
    from vps_eval.storage.run_format import Record

GOLD_MEASURES = ("gold_logprob", "gold_logprob_normalised")


def compare_arms(
    arm: Mapping[str, Record],
    other: Mapping[str, Record],
    questions: Mapping[str, Question],
    metrics: Mapping[str, str],
    family_size: int,
) -> dict[str, Any]:
    shared = [i for i in arm if i in other]
    n = len(shared)
    comparison: dict[str, Any] = {"n": n}
    for metric, key in metrics.items():
        if metric == LOSS:
            comparison[metric] = loss_change(arm, other, questions)
            continue
        up = sum(bool(arm[i][key]) and not other[i][key] for i in shared)
        down = sum(bool(other[i][key]) and not arm[i][key] for i in shared)
        comparison[metric] = {
            "up": up,
            "down": down,
            "difference": (up - down) / n,
            "interval": list(paired.tango_interval(up, down, n)),
            "p": paired.mcnemar_p(up, down),
            # A lone effect has to pass Holm's first and strictest threshold.
            "detectable": paired.detectable_difference(up + down, n, paired.ALPHA / family_size),
        }

    shifts = [_shifts(questions[i], arm[i], other[i]) for i in shared]
    for measure in (*GOLD_MEASURES, "kl"):
        values = [shift[measure] for shift in shifts if math.isfinite(shift.get(measure, math.nan))]
        if not values:
            comparison[measure] = None
        elif measure == "kl":
            comparison[measure] = float(np.mean(values))
        else:
            mean, interval, p = paired.mean_change(values)
            bounds = list(interval) if interval else None
            comparison[measure] = {"n": len(values), "difference": mean, "interval": bounds, "p": p}
    return comparison


def _shifts(question: Question, arm: Record, other: Record) -> dict[str, float]:
    """How far one item's probabilities moved from `other` to `arm`, in nats."""
    if arm.get("logprobs") and other.get("logprobs"):
        raw = np.array([other["logprobs"], arm["logprobs"]], dtype=float)
        with np.errstate(invalid="ignore"):  # The caller leaves out what is not finite.
            key = "scores_fitted" if "scores_fitted" in arm and "scores_fitted" in other else "scores"
            scores = np.array([record.get(key, record["logprobs"]) for record in (other, arm)], float)
            before, after = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
            gold = question.gold_index
            return {
                "gold_logprob": float(raw[1, gold] - raw[0, gold]),
                "gold_logprob_normalised": float(after[gold] - before[gold]),
                "kl": max(float(np.exp(before) @ (before - after)), 0.0),
            }
    shifts = {}
    if arm.get("gold_logprob") is not None and other.get("gold_logprob") is not None:
        shifts["gold_logprob"] = arm["gold_logprob"] - other["gold_logprob"]
    if arm.get("kl") is not None:
        shifts["kl"] = arm["kl"]
    return shifts


def correct_family(family: Sequence[dict[str, Any]], measures: Iterable[str]) -> None:
    for measure in measures:
        tests = [comparison[measure] for comparison in family if comparison[measure]]
        for test, p in zip(tests, paired.holm([test["p"] for test in tests]), strict=True):
            test["p_holm"] = p
