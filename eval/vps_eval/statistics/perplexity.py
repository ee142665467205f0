"""The figures of a text: each arm's perplexity, and the paired change in nats per token."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vps_eval.statistics.metrics import Metric
from vps_eval.statistics.paired import ALPHA

if TYPE_CHECKING:
    from vps_eval.data import Question
    from vps_eval.storage.run_format import Record

FEWEST_PASSAGES = 8


def text_figures(scored: Mapping[str, Record], metric: Metric) -> dict[str, Any]:
    tokens = sum(record["tokens"] for record in scored.values())
    loss = -math.fsum(record[metric.key] for record in scored.values()) / tokens if tokens else None
    perplexity = None if loss is None or loss > 700 else math.exp(loss)  # beyond that, a float overflows
    return {"tokens": tokens, metric.name: loss, "perplexity": perplexity}


def loss_change(
    arm: Mapping[str, Record], other: Mapping[str, Record], passages: Mapping[str, Question], metric: Metric
) -> dict[str, Any]:
    """The change over all shared tokens, with a jackknife t interval and test over passages.

    Copies of a passage count as one. With fewer than `FEWEST_PASSAGES` there is no interval, and p is 1.
    """
    from scipy.stats import t

    totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(2))
    for i in filter(other.__contains__, arm):
        totals[passages[i].text, passages[i].answer] += (
            other[i][metric.key] - arm[i][metric.key],
            arm[i]["tokens"],
        )
    nats, tokens = np.array(list(totals.values())).T
    n, change = len(nats), float(nats.sum() / tokens.sum())
    # Kish's count: as many equally long passages would carry as much evidence.
    effective = float(tokens.sum() ** 2 / (tokens**2).sum())
    test = {"difference": change, "interval": None, "p": 1.0, "effective_passages": effective}
    if round(effective) < FEWEST_PASSAGES:
        return test
    without_each = (nats.sum() - nats) / (tokens.sum() - tokens)
    error = math.sqrt((n - 1) * without_each.var())
    reach = float(t.ppf(1 - ALPHA / 2, effective - 1)) * error
    p = float(2 * t.sf(abs(change) / error, effective - 1)) if error else float(change == 0)
    # No test of n passages can be surer than that all n moved the same way by chance.
    return test | {"interval": [change - reach, change + reach], "p": max(p, 2.0 ** (1 - n))}
