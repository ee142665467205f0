"""Picks a sweep's winner from the summaries of its selection split."""

from collections.abc import Sequence

from vps_eval.statistics import Summary
from vps_eval.statistics.summary import sweep_merit

_TOLERATED_FAILURES = 0.02  # of a task's items


def best_point(deciding: Summary, tasks: Sequence[Summary]) -> str:
    """Returns the name of the best point. Of those that are equally good, the first wins.

    A point that fails on many items of any task ranks last, since its figures describe only the items that it
    survived. Then comes the primary metric, and then the gain in the gold's log-probability among the choices.

    Args:
        deciding: The summary whose primary metric decides: that of the one task, or of the tasks' mean.
        tasks: Each task's summary.
    """

    def rank(name: str) -> tuple[float, ...]:
        failures = gold_gain = 0.0
        for task in tasks:
            ran_as = task["arms"][name]["same_as"] or name
            errors = task["arms"][ran_as]["errors"]
            failures += errors if errors > _TOLERATED_FAILURES * task["items"] else 0
            gold_gain += sweep_merit(task, ran_as)[1]
        return -failures, sweep_merit(deciding, name)[0], gold_gain

    points = [
        name for name, arm in deciding["arms"].items() if arm["role"] == "treatment" and not arm["same_as"]
    ]
    return max(points, key=rank)
