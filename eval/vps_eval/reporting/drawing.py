"""What the figures share."""

import io
import textwrap
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vps_eval.reporting.table_parts import comparisons
from vps_eval.reporting.terminal import printable
from vps_eval.statistics.verdict import Summary, is_text

BLUE, ORANGE, GREY = "#1f5fa8", "#c8620a", "#8a8f98"
# The raw figure also moves when every choice grows more or less likely, so it is the last resort.
_GOLD_AXES = {
    "gold_logprob_normalised": "right answer's\nlog-probability among\nthe choices, nats",
    "gold_logprob": "right answer's\nlog-probability, nats",
}


class Picture(Figure):
    """A figure that shows itself in a notebook, which a plain one does only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def literal(text: str, width: int = 90) -> str:
    """Wrapped, and safe from Matplotlib, which reads what lies between dollar signs as mathematics."""
    return textwrap.fill(printable(text), width).replace("$", r"\$")


def measures(summary: Summary, metrics: list[str]) -> list[tuple[str, str, float]]:
    """Key, axis label and scale of each measure to draw."""
    if is_text(summary):
        return [(metric, "nats per token (lower is better)", 1.0) for metric in metrics]
    found = [comparison for _, comparison in comparisons(summary) if comparison]
    gold = [(key, label, 1.0) for key, label in _GOLD_AXES.items() if any(c[key] for c in found)]
    return [(metric, f"{metric}, points", 100.0) for metric in metrics] + gold[:1]


def tidy(axes: Axes, grid: Literal["x", "y"]) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis=grid, color="#e6e8eb")
    axes.set_axisbelow(True)
