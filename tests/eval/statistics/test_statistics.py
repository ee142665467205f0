import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, stats

from vps_eval.statistics import paired

Z = stats.norm.ppf(0.975)


def outcomes(n):
    """Every (up, down, unchanged) that n items can give."""
    return np.array([(up, down, n - up - down) for up in range(n + 1) for down in range(n + 1 - up)])


def probabilities(table, rate_up, rate_down):
    return stats.multinomial.pmf(table, table[0].sum(), [rate_up, rate_down, 1 - rate_up - rate_down])


@pytest.mark.parametrize(("correct", "n"), [(0, 1), (3, 10), (24, 24), (583, 1200)])
def test_wilson_bounds_solve_the_score_equation(correct, n):
    low, high = paired.wilson_interval(correct, n)
    assert low <= correct / n <= high and low < high
    for bound in (low, high):
        assert (correct / n - bound) ** 2 == pytest.approx(Z**2 * bound * (1 - bound) / n, abs=1e-12)


@pytest.mark.parametrize("n", [1, 2, 24, 100_000])
def test_the_paired_interval_keeps_its_width_without_flips(n):
    reach = Z**2 / (n + Z**2)
    assert paired.tango_interval(0, 0, n) == pytest.approx((-reach, reach), abs=1e-9)


def test_the_paired_interval_stays_in_range_when_everything_flips():
    low, high = paired.tango_interval(10, 0, 10)
    assert high == 1 and low == pytest.approx(2 * 10 / (10 + Z**2) - 1)
    assert paired.tango_interval(0, 10, 10) == (-high, -low)


@pytest.mark.parametrize(("up", "down", "n"), [(6, 4, 80), (1, 9, 12), (150, 86, 1600)])
def test_paired_bounds_match_a_numerically_maximised_likelihood(up, down, n):
    for bound, sign in zip(paired.tango_interval(up, down, n), (1, -1), strict=True):
        rate = optimize.minimize_scalar(
            lambda r, d=bound: -np.log([r + d, r, 1 - 2 * r - d]) @ [up, down, n - up - down],
            bounds=(max(0, -bound), (1 - bound) / 2),
            options={"xatol": 1e-10},
        ).x
        score = (up - down - n * bound) / math.sqrt(n * (2 * rate + bound * (1 - bound)))
        assert score == pytest.approx(sign * Z, abs=1e-5)


@pytest.mark.parametrize("n", [5, 24, 80])
def test_the_paired_interval_covers_by_exact_enumeration(n):
    table = outcomes(n)
    low, high = np.array([paired.tango_interval(int(up), int(down), n) for up, down, _ in table]).T
    rates = [0.002, 0.01, 0.03, 0.05, 0.1, 0.2, 0.3, 0.45]
    coverage = [
        probabilities(table, up, down) @ ((low <= up - down) & (up - down <= high))
        for up in rates
        for down in rates
    ]
    assert min(coverage) > 0.92
    assert 0.95 < np.mean(coverage) < 0.99


def test_mcnemar_is_the_exact_binomial_tail():
    assert paired.mcnemar_p(6, 4) == pytest.approx(2 * sum(math.comb(10, k) for k in range(5)) / 2**10)
    assert paired.mcnemar_p(0, 6) == pytest.approx(2 / 2**6)
    assert paired.mcnemar_p(0, 0) == paired.mcnemar_p(7, 7) == 1


def test_holm_steps_down_and_keeps_the_order():
    assert paired.holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])
    assert paired.holm([0.6, 0.7]) == [1, 1]
    assert paired.holm([]) == []


@pytest.mark.parametrize(("flips", "alpha"), [(0, 0.05), (20, 0.05), (20, 0.005)])
def test_the_detectable_difference_has_80_percent_power(flips, alpha):
    n = 40
    difference = paired.detectable_difference(flips, n, alpha)
    rate = max(flips / n, difference)
    table = outcomes(n)
    found = 2 * stats.binom.cdf(table[:, 1], table[:, 0] + table[:, 1], 0.5) <= alpha
    power = probabilities(table, (rate + difference) / 2, (rate - difference) / 2) @ found
    assert power == pytest.approx(0.8, abs=1e-4)


@pytest.mark.parametrize("alpha", [0.05, 0.05 / 24, 1e-7])
@pytest.mark.parametrize(("flips", "n"), [(0, 64), (64, 64), (150, 2376), (3, 14042)])
def test_the_detectable_difference_has_that_power_by_scipys_binomial(flips, n, alpha):
    difference, counts = paired.detectable_difference(flips, n, alpha), np.arange(n + 1)
    rate, critical = max(flips / n, difference), stats.binom.ppf(alpha / 2, counts, 0.5)
    critical -= stats.binom.cdf(critical, counts, 0.5) > alpha / 2
    found = stats.binom.cdf(critical, counts, (1 - difference / rate) / 2)
    assert stats.binom.pmf(counts, n, rate) @ found == pytest.approx(0.8, abs=1e-5)


def test_the_usual_tests_do_not_import_scipy_stats():
    calls = "p.detectable_difference(9, 64), p.mcnemar_p(9, 2), p.mean_change([1, 2, 4])"
    code = f"import sys, vps_eval.statistics.paired as p; {calls}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "scipy.special" in loaded and not {"scipy.stats", "scipy.optimize"} & set(loaded)


def test_five_items_can_detect_nothing():
    assert paired.detectable_difference(2, 5) is None
    assert paired.detectable_difference(2, 6) == pytest.approx(0.8 ** (1 / 6), abs=1e-5)


def test_mean_change_is_the_t_test():
    changes = np.random.default_rng(0).normal(0.3, 1, 15)
    reference = stats.ttest_1samp(changes, 0)
    found = paired.mean_change(changes)
    assert (found["difference"], *found["interval"], found["p"]) == pytest.approx(
        (changes.mean(), *reference.confidence_interval(), reference.pvalue)
    )


def test_mean_change_without_spread():
    assert paired.mean_change([0.5]) == {"n": 1, "difference": 0.5, "interval": None, "p": 1}
    assert paired.mean_change([0.0] * 9) == {"n": 9, "difference": 0, "interval": [0, 0], "p": 1}
    assert paired.mean_change([0.5] * 3) == {"n": 3, "difference": 0.5, "interval": [0.5, 0.5], "p": 0.25}


@pytest.mark.parametrize("alpha", [0.05, 0.005])
@pytest.mark.parametrize("rate", [0.0, 0.02, 0.03, 0.1, 0.4])
def test_the_items_needed_find_two_points_four_times_in_five(rate, alpha):
    n, rate = round(paired.items_needed(0.02, rate, alpha)), max(rate, 0.02)
    shares = [(rate + 0.02) / 2, (rate - 0.02) / 2, 1 - rate]
    up, down, _ = np.random.default_rng(0).multinomial(n, shares, 4000).T
    found = 2 * stats.binom.cdf(down, up + down, 0.5) <= alpha
    assert 0.77 < found.mean() < 0.92
