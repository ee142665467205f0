"""Compares one arm with another on the items that both answered, and corrects a family of such comparisons."""

from collections.abc import Mapping, Sequence

from vps_eval.data import Question, without_copies
from vps_eval.runs.run_format import Json, Record
from vps_eval.statistics import paired
from vps_eval.statistics.equality import equality_of
from vps_eval.statistics.gold import gold_tests
from vps_eval.statistics.kinds import ItemPair, Metric
from vps_eval.statistics.metrics import ACC_FITTED, GOLD_MEASURES

_RETESTS = ("worst_case", "best_case", "without_ties", "finite")  # a test again, on other evidence


def compare_arms(
    arm: Mapping[str, Record],
    other: Mapping[str, Record],
    questions: Mapping[str, Question],
    metrics: Sequence[Metric],
    family_size: int,
    coarse: bool = False,
) -> Json:
    """Tests the change from `other` to `arm`, and how far the test rests on failed or tied items.

    Args:
        arm: The tested arm's records by id, failed ones included.
        other: The same of the arm that it is measured from. At least one item must be scored in both.
        questions: The items by id.
        metrics: What to test. The first decides.
        family_size: The number of comparisons that will be corrected together.
        coarse: Whether either arm `rounds_coarsely`, as in `ArmInfo`.

    Returns:
        A comparison as docs/statistics.md describes it, but for `oracle` and the corrected p-values.
    """
    shared = [ItemPair(questions[i], other[i], arm[i]) for i in arm if i in other]
    scored = [pair for pair in shared if not (pair.before.get("error") or pair.after.get("error"))]
    alpha = paired.ALPHA / family_size  # a lone effect has to pass Holm's first and strictest threshold
    if coarse:
        metrics = [metric.with_coarse_rounding([pair.before for pair in scored]) for metric in metrics]
    deciding = metrics[0]
    # If the deciding metric has kept the copies of an item, they are still one piece of evidence for the others.
    distinct = _without_copies(scored) if deciding.counts_copies else scored
    tests: Json = {}
    for metric in metrics:
        pairs = _with_values(metric, scored if metric.counts_copies else distinct)
        tests[metric.name] = metric.paired_test(pairs, alpha) if pairs else None
    gold, kl = gold_tests(distinct, alpha, fitted=ACC_FITTED in metrics, coarse=coarse)
    comparison: Json = {"n": len(scored), "primary_metric": deciding.name, **tests, **gold, "kl": kl}

    # A flip is never rounding.
    derived = [key for metric in metrics if not metric.is_accuracy for key in (metric.key, metric.name)]
    if equality := equality_of(scored, coarse, derived):
        comparison["equal"] = equality
        for test in filter(None, [*tests.values(), *gold.values()]):
            test |= {"interval": None, "p": 1.0}  # nothing was tried, so there is nothing to bound
    if len(scored) < len(shared):
        comparison["failed"] = len(shared) - len(scored)
        tests[deciding.name] |= _extreme_tests(deciding, shared, alpha)
    for metric in metrics:
        pairs = _with_values(metric, distinct)
        untied = [pair for pair in pairs if not _has_tie(metric, pair)]
        if len(untied) < len(pairs):
            tests[metric.name]["without_ties"] = metric.paired_test(untied, alpha) if untied else None
            if metric is deciding:
                comparison["tied"] = len(pairs) - len(untied)
    return comparison


def _with_values(metric: Metric, pairs: Sequence[ItemPair]) -> list[ItemPair]:
    return [pair for pair in pairs if metric.has_value(pair.before) and metric.has_value(pair.after)]


def _without_copies(pairs: Sequence[ItemPair]) -> list[ItemPair]:
    kept = {question.id for question in without_copies([pair.question for pair in pairs])}
    return [pair for pair in pairs if pair.question.id in kept]


def _has_tie(metric: Metric, pair: ItemPair) -> bool:
    return metric.is_tied(pair.question, pair.before) or metric.is_tied(pair.question, pair.after)


def _extreme_tests(metric: Metric, pairs: Sequence[ItemPair], alpha: float) -> Json:
    """Repeats the test with every failure going against the tested arm, and then with every one going its way."""
    if (extremes := metric.extreme_records()) is None:
        return {}
    worst, best = extremes

    def test_with(before: Record, after: Record) -> Json:
        filled = [
            ItemPair(question, before if old.get("error") else old, after if new.get("error") else new)
            for question, old, new in pairs
        ]
        return metric.paired_test(filled, alpha)

    return {
        "worst_case": test_with(before=best, after=worst),
        "best_case": test_with(before=worst, after=best),
    }


def at_fitted_exponent(baseline: Mapping[str, Record], control: Mapping[str, Record]) -> dict[str, Record]:
    """Returns the baseline's records, with the fitted answers and scores of one calibration's length control."""
    return {
        i: record | {key: value for key, value in control[i].items() if key.endswith("_fitted")}
        for i, record in baseline.items()
        if i in control
    }


def correct_family(family: Sequence[Json], metrics: Sequence[Metric]) -> None:
    """Adds `p_holm` to every test of a family of comparisons.

    Each measure is corrected on its own, and then the tests that decide are corrected together, whichever metrics
    those are of. A repeat of a test on other evidence is corrected in that test's place.
    """
    groups = [[c[m.name] for c in family if c.get(m.name)] for m in (*metrics, *GOLD_MEASURES)]
    groups.append([comparison[comparison["primary_metric"]] for comparison in family])
    for tests in groups:
        p_values = [test["p"] for test in tests]
        for i, (test, corrected) in enumerate(zip(tests, paired.holm(p_values), strict=True)):
            test["p_holm"] = corrected
            for retest in filter(None, map(test.get, _RETESTS)):
                retest["p_holm"] = paired.holm([*p_values[:i], retest["p"], *p_values[i + 1 :]])[i]
