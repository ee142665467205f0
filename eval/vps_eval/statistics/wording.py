"""How arms and figures are named, in a verdict and in every table."""

from collections.abc import Mapping, Sequence
from typing import Any

from vps_eval.statistics.metrics import Metric
from vps_eval.statistics.paired import ALPHA


def arm_label(summary: Mapping[str, Any], name: str) -> str:
    """An arm's name as every output shows it, so that none can omit that it is an oracle."""
    return f"{name} (oracle)" if summary["arms"][name]["oracle"] else name


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def p_text(p: float) -> str:
    if p < 0.001:
        return "<0.001"
    # Rounding must not make a p look as if it lay on the threshold.
    return f"{p:.4f}" if round(p, 3) == ALPHA else f"{p:.3f}"


def p_clause(p: float) -> str:
    """Such as "p = 0.031" or "p < 0.001"."""
    return "p < 0.001" if p < 0.001 else f"p = {p_text(p)}"


def amount(metric: Metric, test: Mapping[str, Any]) -> str:
    """Such as "+2.5 points"."""
    return f"{metric.signed(test['difference'])} {metric.unit}"


def interval_text(metric: Metric, test: Mapping[str, Any]) -> str:
    return "95% interval {} to {}".format(*map(metric.signed, test["interval"]))
