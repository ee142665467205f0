"""A figure that only a whole set of items has, such as F1, MCC or BLEU."""

import importlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from vps_eval.runs.run_format import Json, Record
from vps_eval.statistics.kinds.metric import ItemPair, Metric
from vps_eval.statistics.kinds.tallies import TALLIES
from vps_eval.statistics.paired import t_test
from vps_jax import VPSError

_SEED = 0
FigureOf = Callable[[np.ndarray], float]  # of the values at these positions, each as often as it is named
_HARNESS_METRICS = "lm_eval.api.metrics"
# The only functions that a stored run may name.
HARNESS_REDUCERS = ("f1_score", "matthews_corrcoef", "bleu", "chrf", "chrfpp", "ter", "median", "brier_score")


@dataclass(frozen=True)
class Corpus(Metric):
    """A metric whose reducer takes every item's value at once. Its errors come from a seeded bootstrap.

    The bootstrap gives the standard error of a t test. Counting its tails instead would put a floor of one over
    `resamples` under p, which a correction for many arms could never pass.

    Attributes:
        reducer: Gives the figure for a list of the records' values. A summary does not store it, so a metric that
            was read from one can show its figures but compute none, unless it has an `aggregation`.
        aggregation: The name of the reducer in `lm_eval.api.metrics`, if it is one of the harness's own. Given
            such a reducer, the metric fills it in.
        resamples: How many times the items are drawn again.

    Examples:
        >>> import statistics
        >>> from vps_eval.statistics.kinds import Corpus
        >>> median = Corpus("median", "length", reducer=statistics.median)
        >>> median.value(median.figures([{"length": 1}, {"length": 2}, {"length": 9}]))
        2.0
    """

    _: KW_ONLY
    reducer: Callable[[list[Any]], float] | None = field(default=None, compare=False)
    aggregation: str | None = field(default=None, compare=False)
    resamples: int = field(default=500, compare=False)

    kind = "corpus"
    level_title = "Figures over all items"
    test_note = "The test is a seeded paired bootstrap."

    def declaration(self) -> Json:
        """Returns what a summary stores, with the reducer's name if it is one of the harness's."""
        return super().declaration() | {"aggregation": self._harness_name or self.aggregation}

    @property
    def _harness_name(self) -> str | None:
        if self.reducer is None:
            return self.aggregation
        is_the_harnesss = getattr(self.reducer, "__module__", None) == _HARNESS_METRICS
        return getattr(self.reducer, "__name__", None) if is_the_harnesss else None

    @property
    def can_compute(self) -> bool:
        """Whether it has a reducer, or the name of one of the harness's."""
        return self.reducer is not None or self.aggregation in HARNESS_REDUCERS

    def figures(self, records: Sequence[Record]) -> Json:
        """Returns the reducer's figure, with a t interval from its bootstrap error."""
        values = [record[self.key] for record in records]
        if not values:
            return {self.name: {"value": None, "interval": None}}
        n, figure = len(values), self._reduce(values)
        figure_of = self._figure_of(values, figure)
        estimate = _test(figure, _spread([figure_of(draw) for draw in self._draws(n, n)]), n, changed=n)
        return {self.name: {"value": estimate["difference"], "interval": estimate["interval"]}}

    def paired_test(self, pairs: Sequence[ItemPair], alpha: float) -> Json:
        """Runs a t test on the change in the reducer's figure, with an error from resampling the items."""
        before, after = [pair.before[self.key] for pair in pairs], [pair.after[self.key] for pair in pairs]
        changed = sum(old != new for old, new in zip(before, after, strict=True))
        n, old, new = len(pairs), self._reduce(before), self._reduce(after)
        figure_of, items = self._figure_of(before + after, old, new), np.arange(n)
        bootstrap = [figure_of(n + draw) - figure_of(draw) for draw in self._draws(n, n)]
        # On few items the bootstrap alone is too sure of itself, so the error is at least that of mere chance, under
        # which a coin decides which of each item's two values is which arm's.
        swapped = [
            figure_of(items + n * (1 - coins)) - figure_of(items + n * coins) for coins in self._draws(2, n)
        ]
        return _test(new - old, max(_spread(bootstrap), _spread(swapped)), n, changed)

    def _draws(self, below: int, count: int) -> Iterator[np.ndarray]:
        generator = np.random.default_rng(_SEED)
        return (generator.integers(below, size=count) for _ in range(self.resamples))

    def _figure_of(self, values: list[Any], *figures: float) -> FigureOf:
        """Returns a way to reduce any choice of the values, which are equal parts that reduce to these `figures`.

        A tally reads each value once, where the reducer would read it again for each resample. It is used only if
        it gives the reducer's own figures.
        """
        if tally := TALLIES.get(str(self._harness_name)):
            counts, reduce = tally(values)

            def tallied(positions: np.ndarray) -> float:
                return reduce(np.bincount(positions, minlength=len(values)) @ counts)

            parts = np.split(np.arange(len(values)), len(figures))
            if np.allclose(list(map(tallied, parts)), figures, rtol=1e-9, atol=1e-12):
                return tallied
        return lambda positions: self._reduce([values[i] for i in positions.tolist()])

    def _reduce(self, values: list[Any]) -> float:
        if not self.can_compute:
            raise VPSError(
                f"metric {self.name}: a stored run does not hold its reducer; evaluate both as arms of one run"
            )
        # scikit-learn would warn of every resample that has only one label.
        with warnings.catch_warnings(action="ignore"):
            return float((self.reducer or _harness_reducer(str(self.aggregation)))(values))


def _harness_reducer(name: str) -> Callable[[list[Any]], float]:
    try:
        return getattr(importlib.import_module(_HARNESS_METRICS), name)
    except ImportError:
        raise VPSError(
            f"the metric {name} is computed by lm-evaluation-harness; install it with pip install 'vps-jax[harness]'"
        ) from None


def _spread(figures: Sequence[float] | np.ndarray) -> float:
    """Returns the standard deviation of those figures that are defined, which a correlation of equal items is not."""
    defined = [figure for figure in figures if math.isfinite(figure)]
    return float(np.std(defined, ddof=1)) if len(defined) > 1 else math.inf


def _test(estimate: float, error: float, n: int, changed: int) -> Json:
    if not math.isfinite(estimate):
        return {"difference": None, "interval": None, "p": 1.0}
    if n < 2 or error == math.inf:
        return {"difference": estimate, "interval": None, "p": 1.0}
    # A resampled variance is too small by the factor (n - 1) / n.
    return t_test(estimate, error * math.sqrt(n / (n - 1)), n - 1, changed, rounding=0.0)
