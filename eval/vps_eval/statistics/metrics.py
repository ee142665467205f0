"""What a task measures. A summary records the declaration, so that reading one needs no task."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Metric:
    """One figure by which arms are compared.

    Attributes:
        name: Its key in a summary, and its heading in a table.
        key: The key of a record that it reads.
        kind: For a `share` of right items, the key holds whether the item is right. For a `loss` per token, it
            holds the log-probability of the record's `tokens`.
        meaning: A few words for the legend.
        answer: The key of the answer that was judged.
    """

    name: str
    key: str
    kind: Literal["share", "loss"] = "share"
    meaning: str = field(default="", compare=False)
    answer: str = "prediction"

    @property
    def better(self) -> int:
        """The sign of a good change."""
        return 1 if self.kind == "share" else -1

    @property
    def unit(self) -> str:
        """That of a change, as `signed` shows it."""
        return "points" if self.kind == "share" else "nats per token"

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        return "the loss" if self == LOSS else self.name

    def signed(self, difference: float) -> str:
        return f"{100 * difference:+z.1f}" if self.kind == "share" else f"{difference:+z.4f}"


_LIKELIEST = "percent of items whose right choice is the likeliest"
ACC = Metric("acc", "correct", meaning="percent of items answered correctly")
ACC_NORM = Metric("acc_norm", "correct", meaning=f"{_LIKELIEST} per character")
RAW_ACC = Metric("acc", "correct_acc", meaning=f"{_LIKELIEST}, length ignored")
ACC_FITTED = Metric(
    "acc_fitted",
    "correct_fitted",
    meaning=f"{_LIKELIEST}, once each log-probability is divided by the choice's length to a power fitted on "
    "training items",
    answer="prediction_fitted",
)
LOSS = Metric("nats_per_token", "logprob", "loss")


def metrics_of(summary: Mapping[str, Any]) -> dict[str, Metric]:
    """A summary's metrics by name. The first two releases stored only the names, and knew only those above."""
    if "declared" in summary:
        return {name: Metric(name, **summary["declared"][name]) for name in summary["metrics"]}
    known = (ACC_FITTED, ACC_NORM, RAW_ACC if ACC_NORM.name in summary["metrics"] else ACC, LOSS)
    return {metric.name: metric for metric in known if metric.name in summary["metrics"]}


def primary(summary: Mapping[str, Any], part: Mapping[str, Any] | None = None) -> Metric:
    """The metric that decides for one arm or comparison of a summary, or else for the run."""
    return metrics_of(summary)[(part or {}).get("primary_metric", summary["primary_metric"])]
