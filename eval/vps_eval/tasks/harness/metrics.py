"""Lists the metrics of a harness task, each with its kind."""

import dataclasses
import statistics
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from lm_eval.api import metrics as reducers

from vps_eval.runs.run_format import Record
from vps_eval.statistics.harness_reducers import KNOWN_REDUCERS, metric_for_reducer
from vps_eval.statistics.kinds import Corpus, Metric, Share
from vps_jax import VPSError

_REDUCER_NAMES = [
    *((getattr(reducers, name), name) for name in KNOWN_REDUCERS),
    (np.mean, "mean"),
    (statistics.mean, "mean"),
]
_RANKINGS: dict[str, Literal["raw", "per_character"]] = {"acc": "raw", "acc_norm": "per_character"}


def metric_name(task: Any, metric: str, filter_name: str) -> str:
    """Returns a metric's name, which is `metric,filter` as in the harness's results if the task has several filters."""
    return f"{metric},{filter_name}" if len(task.config.filter_list or ()) > 1 else metric


def reducer_name(task: Any, metric: str) -> str | None:
    """Returns the name of a metric's reducer, or None if that is the task's own."""
    reducer = task.aggregation().get(metric)
    return next((name for known, name in _REDUCER_NAMES if known is reducer), None)


def metrics_of_task(
    task: Any, records: Sequence[Record], need_greedy: Collection[str] = (), warn: bool = True
) -> list[Metric]:
    """Returns the metrics that every record has, in the task's order.

    A NaN takes no metric away, or a broken arm could change which one decides.

    Args:
        task: The harness's object, which has graded the records.
        records: Scored records, of all the arms. There is at least one.
        need_greedy: The metrics that an outside model leaves without a value.
        warn: Whether to name the metrics that the records have, but that cannot be tested.
    """
    metrics, untested = [], []
    for name, metric in _names(task):
        values = [record.get(name) for record in records]
        is_unknown = name in need_greedy and None in values
        is_everywhere = all(name in record for record in records) and not is_unknown
        if is_everywhere and (testable := _as_metric(task, name, metric, values)):
            metrics.append(testable)
        elif any(name in record for record in records):
            untested.append(name)
    reason = (
        "some documents have no value, its aggregation gives no figure, or an outside model cannot tell whether a "
        "continuation is greedy"
    )
    if not metrics:
        raise VPSError(f"harness:{task.task_name}: none of its metrics can be tested, since {reason}")
    if untested and warn:
        warnings.warn(
            f"harness:{task.task_name}: {', '.join(untested)} is not tested, since {reason}", stacklevel=2
        )
    return metrics


def _names(task: Any) -> Iterator[tuple[str, str]]:
    """Yields each metric's name in a record, and its name in the task."""
    for filter_config in task.config.filter_list or [{"name": "none"}]:
        for metric in task.aggregation():
            yield metric_name(task, metric, filter_config["name"]), metric


def _as_metric(task: Any, name: str, metric: str, values: Sequence[Any]) -> Metric | None:
    better = -1 if task.higher_is_better().get(metric) is False else 1
    if (reducer := reducer_name(task, metric)) is None:
        meaning = f"the harness's {metric}"
        return Corpus(name, name, better=better, meaning=meaning, reducer=task.aggregation()[metric])
    known = metric_for_reducer(name, reducer, better, values)
    if isinstance(known, Share) and metric in _RANKINGS and task.config.process_results is None:
        answer = "prediction_norm" if metric == "acc_norm" else "prediction"
        return dataclasses.replace(known, answer=answer, ranking=_RANKINGS[metric])
    return known
