"""Joins the runs of several tasks into one summary: their groups, their mean, and one correction over all."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from vps_eval.runs.run_format import Run
from vps_eval.statistics import Summary, paired
from vps_eval.statistics.caveats import DECIDES
from vps_eval.statistics.comparisons import correct_family
from vps_eval.statistics.metrics import metrics_of
from vps_eval.statistics.pooling import PooledTask, accuracy_of, pool
from vps_eval.statistics.suite_verdict import judge_part, judge_suite
from vps_eval.statistics.wording import listed


@dataclass(frozen=True)
class GroupInfo:
    """What the statistics must know about tasks that count as one. The attributes are those of `TaskGroup`."""

    name: str
    members: tuple[str, ...]
    weight_by_size: bool = True
    metric: str | None = None


def summarize_suite(
    runs: Mapping[str, Run], groups: Sequence[GroupInfo] = (), unpaired_tasks: Sequence[str] = ()
) -> Summary:
    """Computes a suite's summary, and leaves the summaries of its runs as they are.

    Args:
        runs: Each task's finished run, by the task's name. They may all be comparisons of two runs.
        groups: The tasks that count as one. No task is in two groups.
        unpaired_tasks: In a comparison, the tasks that only one side has.

    Returns:
        The summary, as docs/statistics.md describes it.
    """
    summaries = {name: copy.deepcopy(run.summary or {}) for name, run in runs.items()}
    warnings = _merged_warnings(summaries)
    counted = _groups_with_a_mean(summaries, groups)
    warnings += [
        f"{group.name}: only accuracies are averaged, so each of its tasks counts by itself"
        for group in groups
        if group not in counted
    ]
    group_of = {member: group for group in counted for member in group.members}

    tasks: dict[str, Summary] = {}
    for name in runs:
        if name not in group_of:
            tasks[name] = summaries[name]
        elif (group := group_of[name]).name not in tasks:
            tasks[group.name] = pool(_weighted_members(group, runs)) | {
                "members": {member: summaries[member] for member in group.members},
                "group": {"weight_by_size": group.weight_by_size, "metric": group.metric},
            }
    has_mean = sum(accuracy_of(task) is not None for task in tasks.values()) > 1
    mean = pool(_averaged(runs, counted)) if has_mean else None

    # A group's members decide nothing. They are corrected among all the runs, as are the other metrics.
    deciding = [*tasks.values(), *filter(None, [mean])]
    _correct(list(summaries.values()), every_metric=True)
    _correct(deciding, every_metric=False)
    for part in (*deciding, *(summaries[member] for member in group_of)):
        part |= judge_part(part).as_json()
    summary = {"tasks": tasks, "mean": mean, "warnings": warnings}
    if unpaired_tasks:
        summary["unpaired"] = list(unpaired_tasks)
    return summary | judge_suite(summary)


def summarize_mean(runs: Mapping[str, Run], groups: Sequence[GroupInfo] = ()) -> Summary:
    """Returns the summary of a suite's mean alone, corrected among its own arms. One task is enough."""
    summaries = {name: run.summary or {} for name, run in runs.items()}
    mean = pool(_averaged(runs, _groups_with_a_mean(summaries, groups)))
    _correct([mean], every_metric=False)
    return mean | {"warnings": _merged_warnings(summaries)}


def groups_of(summary: Summary) -> list[GroupInfo]:
    """Returns the groups of a suite's summary. A single run has none."""
    tasks = summary.get("tasks", {})
    return [
        GroupInfo(name, tuple(task["members"]), **task["group"])
        for name, task in tasks.items()
        if "group" in task
    ]


def _groups_with_a_mean(summaries: Mapping[str, Summary], groups: Sequence[GroupInfo]) -> list[GroupInfo]:
    return [g for g in groups if all(accuracy_of(summaries[member], g.metric) for member in g.members)]


def _averaged(runs: Mapping[str, Run], groups: Sequence[GroupInfo]) -> list[PooledTask]:
    """Returns the tasks that have an accuracy. One that is in no group weighs as much as a whole group."""
    members = {task.name: task for group in groups for task in _weighted_members(group, runs)}
    return [
        members.get(name) or PooledTask(name, run, metric, 1.0)
        for name, run in runs.items()
        if (metric := accuracy_of(run.summary or {}))
    ]


def _weighted_members(group: GroupInfo, runs: Mapping[str, Run]) -> list[PooledTask]:
    """Returns the group's tasks, with weights that add up to 1."""
    members = []
    for name in group.members:
        summary = runs[name].summary or {}
        metric = accuracy_of(summary, group.metric)
        assert metric is not None
        members.append(PooledTask(name, runs[name], metric, summary["items"] if group.weight_by_size else 1))
    total = sum(member.weight for member in members)
    return [replace(member, weight=member.weight / total) for member in members]


def _correct(parts: Sequence[Summary], every_metric: bool) -> None:
    """Corrects each family of comparisons over all the parts."""
    families = defaultdict(list)
    for part in parts:
        for family, comparison in _comparisons(part):
            families[family].append(comparison)
    metrics = {name: metric for part in parts for name, metric in metrics_of(part).items()}
    for comparisons in families.values():
        correct_family(comparisons, list(metrics.values()) if every_metric else [])
        for comparison in comparisons:
            if "detectable" in (test := comparison[comparison["primary_metric"]]):
                flips, alpha = test["up"] + test["down"], paired.ALPHA / len(comparisons)
                test["detectable"] = paired.detectable_difference(flips, comparison["n"], alpha)
    for part in parts:
        part["family_size"] = len(families["baseline"])


def _comparisons(part: Summary) -> Iterator[tuple[str, dict]]:
    """Yields each comparison after its family, which is the role of the arm that it is measured from."""
    for arm in part["arms"].values():
        for other, comparison in arm["versus"].items():
            yield part["arms"][other]["role"] if part["baseline"] else "baseline", comparison


def _merged_warnings(summaries: Mapping[str, Summary]) -> list[str]:
    concerned = defaultdict(list)
    for name, summary in summaries.items():
        for warning in summary["warnings"]:
            if not warning.endswith(DECIDES):  # the verdict says so, if it survives the suite's correction
                concerned[warning].append(name)
    return [f"on {listed(names, at_most=4)}, {warning}" for warning, names in concerned.items()]
