"""Intervals, tests and power for two arms that answered the same items.

SciPy is imported inside the functions, so that a command starts quickly. Those that every run calls use only
scipy.special, since scipy.stats takes a second to import.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

ALPHA = 0.05
POWER = 0.8
COARSE_ROUNDING = 2**-9  # the share of a log-probability by which rounding in bfloat16 may shift its mean
_GRID = 64  # steps in a term of the mean size
_Z = NormalDist().inv_cdf(1 - ALPHA / 2)


def wilson_interval(correct: float, n: float) -> tuple[float, float]:
    """Returns Wilson's 95% score interval for one accuracy. Weighted items give counts that are not whole."""
    middle = (correct + _Z**2 / 2) / (n + _Z**2)
    margin = _Z * math.sqrt(correct * (n - correct) / n + _Z**2 / 4) / (n + _Z**2)
    return middle - margin if correct else 0.0, middle + margin if correct < n else 1.0


def tango_interval(up: float, down: float, n: float) -> tuple[float, float]:
    """Returns Tango's 95% score interval for the paired difference (up - down) / n.

    Unlike the Wald interval it keeps its width when no item flips, and it stays within [-1, 1].
    """
    return -_tango_upper(down, up, n), _tango_upper(up, down, n)


def _tango_upper(up: float, down: float, n: float) -> float:
    def is_accepted(d: float) -> bool:
        # The likeliest rate of flips down, given that the difference is d, solves a quadratic.
        b = (2 * n - up + down) * d - up - down
        rate_down = (math.sqrt(max(0.0, b * b + 8 * n * down * d * (1 - d))) - b) / (4 * n)
        variance = n * (2 * rate_down + d * (1 - d))
        return (up - down - n * d) ** 2 <= _Z**2 * variance

    return _bisect(is_accepted, (up - down) / n, 1.0, tolerance=1e-12)


def _bisect(holds: Callable[[float], bool], low: float, high: float, tolerance: float) -> float:
    """Returns where `holds` stops being true between `low` and `high`.

    Unlike SciPy's solvers it never tries those two, at which Tango's score is 0/0.
    """
    while high - low > tolerance:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high


def mcnemar_p(up: float, down: float) -> float:
    """Returns the exact two-sided McNemar p, the chance that a fair coin splits the flips so unevenly."""
    from scipy.special import betainc

    # This is the binomial's tail, also for the counts of weighted items, which are not whole.
    return min(1.0, 2 * float(betainc(max(up, down), min(up, down) + 1, 0.5))) if abs(up - down) > 1 else 1.0


def sign_flip_p(terms: np.ndarray) -> float:
    """Returns the chance of a sum so far from zero if a fair coin gave each term its sign.

    With terms of one size, this is `mcnemar_p`. Other sizes are rounded to a fine grid, on which the test is exact.
    """
    from scipy.signal import fftconvolve
    from scipy.stats import binom

    terms = terms[np.abs(terms) > 1e-12]
    if not len(terms):
        return 1.0
    steps = np.rint(terms / np.abs(terms).mean() * _GRID).astype(int)
    sizes, counts = np.unique(np.abs(steps[steps != 0]), return_counts=True)
    chances = np.ones(1)  # of each total that the positive terms may have
    for size, count in zip(sizes, counts, strict=True):
        of_this_size = np.zeros(size * count + 1)
        of_this_size[::size] = binom.pmf(np.arange(count + 1), count, 0.5)
        chances = fftconvolve(chances, of_this_size)
    smaller_side = min(steps[steps > 0].sum(), -steps[steps < 0].sum())
    return min(1.0, max(2 * float(chances[: smaller_side + 1].sum()), 2.0 ** (1 - len(terms))))


def holm(p_values: Sequence[float]) -> list[float]:
    """Returns the p-values after Holm's step-down correction, in the order given."""
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(steps, 1.0)[np.argsort(order)].tolist()


@lru_cache(maxsize=1024)
def detectable_difference(flips: int, n: int, alpha: float = ALPHA) -> float | None:
    """Returns the smallest true difference that the exact McNemar test finds 80% of the time, or None if none is.

    Items are taken to flip at the observed rate, or at the rate of the difference where that is larger.
    """
    from scipy.special import betainc, gammaln, xlog1py, xlogy

    most_against = _most_against(n, alpha)
    counts = np.flatnonzero(most_against >= 0)  # the numbers of flips that can be significant
    against = most_against[counts]
    log_ways = gammaln(n + 1) - gammaln(counts + 1) - gammaln(n - counts + 1)

    def lacks_power(difference: float) -> bool:
        rate = max(flips / n, difference)
        chances = np.exp(log_ways + xlogy(counts, rate) + xlog1py(n - counts, -rate))
        likely, share_with_trend = chances > 1e-18, (1 + difference / rate) / 2
        significant = betainc((counts - against)[likely], against[likely] + 1, share_with_trend)
        return float(chances[likely] @ significant) <= POWER

    return None if lacks_power(1.0) else _bisect(lacks_power, 0.0, 1.0, tolerance=1e-9)


def _most_against(n: int, alpha: float) -> np.ndarray:
    """Returns for 0 to `n` flips the most that may go against the trend in a significant result, or -1 if none is."""
    from scipy.special import betainc

    # The normal approximation is within a few flips. From there, each count steps to its exact value.
    counts = np.arange(n + 1)
    guesses = (counts - 1 + NormalDist().inv_cdf(alpha / 2) * np.sqrt(counts)) / 2
    against = np.maximum(np.floor(guesses), -1)

    def is_significant(against: np.ndarray) -> np.ndarray:
        return (against < 0) | (betainc(counts - against, against + 1, 0.5) <= alpha / 2)

    while (steps := is_significant(against + 1).astype(int) - ~is_significant(against)).any():
        against += steps
    return against


def items_needed(difference: float, flip_rate: float, alpha: float = ALPHA) -> float:
    """Returns about how many items the exact McNemar test needs to find a true difference 80% of the time.

    It is Connor's (1987) formula with a correction for continuity. A difference needs at least its own rate of flips.
    """
    rate, quantile = max(flip_rate, difference), NormalDist().inv_cdf
    spread = quantile(1 - alpha / 2) * math.sqrt(rate) + quantile(POWER) * math.sqrt(rate - difference**2)
    return (spread / difference) ** 2 + (1 - difference / rate) * 2 / difference


def mean_change(changes: Sequence[float] | np.ndarray, rounding: float = 0.0) -> dict[str, Any]:
    """Returns the number `n` of per-item changes and the `t_test` of their mean. One item has no interval."""
    n, mean = len(changes), float(np.mean(changes))
    if n < 2:
        return {"n": n, "difference": mean, "interval": None, "p": 1.0}
    error = float(np.std(changes, ddof=1)) / math.sqrt(n)
    return {"n": n} | t_test(mean, error, n - 1, int(np.count_nonzero(changes)), rounding)


def t_test(difference: float, error: float, freedom: int, changed: int, rounding: float) -> dict[str, Any]:
    """Runs a two-sided t test, with a floor on p.

    Args:
        difference: The estimate.
        error: Its standard error.
        freedom: The degrees of freedom.
        changed: How many items changed at all. No test can be surer than that they all moved one way by chance.
        rounding: A difference of at most this size is taken to be none.

    Returns:
        The `difference`, its 95% `interval` and `p`.
    """
    from scipy.special import stdtr, stdtrit

    margin = float(stdtrit(freedom, 1 - ALPHA / 2)) * error
    p = float(2 * stdtr(freedom, -abs(difference) / error)) if error else 0.0
    if abs(difference) <= rounding:
        margin, p = max(margin, abs(difference)), 1.0
    p = min(1.0, max(p, 2.0 ** (1 - changed)))
    return {"difference": difference, "interval": [difference - margin, difference + margin], "p": p}
