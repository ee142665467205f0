"""Compares two finished runs, suites or sample logs, arm by arm, on the items that they share."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from vps_eval.api.result import Result, SuiteResult, as_result, run_of, runs_of
from vps_eval.data import Question
from vps_eval.reporting.run_facts import device_text, run_facts
from vps_eval.runs.run_format import UNSET, Json, Record, Run, differences, reported_questions
from vps_eval.sample_logs.pairing import compare_logs
from vps_eval.sample_logs.reading import is_sample_log
from vps_eval.settings.hashing import short_hash
from vps_eval.statistics import Summary
from vps_eval.statistics.between_runs import summarize_pairs
from vps_eval.statistics.kinds import Mean, Metric
from vps_eval.statistics.metrics import ACC, ACC_FITTED, metrics_of, primary
from vps_eval.statistics.suite import GroupInfo, groups_of, summarize_suite
from vps_eval.statistics.summary import ArmInfo
from vps_eval.statistics.wording import listed
from vps_jax import VPSError

_ItemKey = tuple[Any, int]  # an item's content, and which repetition of that content it is


@dataclasses.dataclass(frozen=True)
class _ComparedRun:
    """One side of a comparison. `letter` is A or B, and `name` is its folder, or else its letter."""

    letter: str
    name: str
    run: Run
    summary: Summary
    items: dict[_ItemKey, Question]

    def label(self, arm: str) -> str:
        return f"{self.letter}:{arm}"

    def ran_as(self, arm: str) -> str:
        """Returns the arm whose records stand for `arm`, which was not run if it cannot differ from that one."""
        return self.summary["arms"][arm]["same_as"] or arm

    def figures(self, arm: str) -> Json:
        return self.summary["arms"][self.ran_as(arm)]


def compare(a: Result | str | Path, b: Result | str | Path) -> Result:
    """Tests each arm of run `b` against the arm of the same name in run `a`, and lists what differs between them.

    Items are matched by their text, choices and answer, whatever their ids. If each run has just one treatment that
    the other lacks, those two are paired as well. The verdict names any arm that is left without a partner.
    Two suites are compared task by task, and so are two sets of lm-evaluation-harness's sample logs.

    Between two styles of prompt, only which answers are right is compared. A metric function's values are tested
    only if the same function judged both runs, and a corpus metric only if its reducer is one of the harness's. The
    verdict names any other as not compared. Such a reducer needs the extra `harness`, and is called 3,000 times,
    which takes many minutes for a large translation task.

    Args:
        a: A result, the folder of a run or a suite, or a file or folder that the harness wrote with `--log_samples`.
        b: Another, whose changes from `a` are measured.

    Returns:
        A result whose arms are called `A:NAME` and `B:NAME`.

    Raises:
        VPSError: If a run is unfinished, or the two have no item or no metric in common.

    Examples:
        >>> import vps_eval
        >>> class Terse:
        ...     def score(self, items):
        ...         return [[-len(choice) ** 2 for choice in choices] for _, choices in items]
        >>> first = vps_eval.evaluate("arc", Terse(), {}, data="questions.jsonl")
        >>> second = vps_eval.evaluate("arc", Terse(), {}, data="questions.jsonl")
        >>> vps_eval.compare(first, second).summary["outcome"]
        'no_difference'
    """
    paths = [None if isinstance(side, Result) else Path(os.path.expanduser(side)) for side in (a, b)]
    logs = [path for path in paths if path and is_sample_log(path)]
    if len(logs) == 2:
        runs, groups, unpaired = compare_logs(*logs)
        if len(runs) == 1 and not unpaired:
            return Result(next(iter(runs.values())))
    else:
        if logs:
            other = b if paths[0] in logs else a
            raise VPSError(
                f"{logs[0]} is a file or holds sample logs, and {'the other' if isinstance(other, Result) else other} "
                "is no sample log; give two logs of lm-eval's --log_samples, or the --out folders of two runs"
            )
        first, second = as_result(a), as_result(b)
        if not (isinstance(first, SuiteResult) or isinstance(second, SuiteResult)):
            return Result(_compare_runs(_side("A", first, run_of(first)), _side("B", second, run_of(second))))
        runs, groups, unpaired = _compare_suites(first, second)
    summary = summarize_suite(runs, groups, unpaired)
    return SuiteResult(runs, summary | {"compared": {"a": str(paths[0] or "A"), "b": str(paths[1] or "B")}})


def _compare_suites(a: Result, b: Result) -> tuple[dict[str, Run], list[GroupInfo], list[str]]:
    """Returns the comparison of each task that both have, the groups of those, and the tasks that only one has."""
    first, second = (
        {task or run.identity.get("task", ""): run for task, run in runs_of(result).items()}
        for result in (a, b)
    )
    runs = {}
    for task in (task for task in first if task in second):
        try:
            runs[task] = _compare_runs(_side("A", a, first[task]), _side("B", b, second[task]))
        except VPSError as error:
            raise VPSError(f"task {task}: {error}") from None
    if not runs:
        raise VPSError(
            f"A is of {listed(list(first))}, and B of {listed(list(second))}; compare runs of the same task"
        )
    groups = [group for group in groups_of(a.summary) if runs.keys() >= set(group.members)]
    return runs, groups, sorted(first.keys() ^ second.keys())


def _compare_runs(first: _ComparedRun, second: _ComparedRun) -> Run:
    sides, shared = (first, second), _shared_metrics(first, second)
    metrics = [metric for metric in shared if metric.can_compute]
    if not metrics:
        raise VPSError(
            f"a stored run does not hold the reducer of {shared[0].name}, which is the task's own; "
            "evaluate both as arms of one run"
        )
    questions = {key: question for key, question in first.items.items() if key in second.items}
    if not questions:
        raise VPSError(
            f"{first.name} and {second.name} have no item in common; compare runs on the same "
            f"{metrics[0].same_items}"
        )
    same_style = first.run.identity.get("style") == second.run.identity.get("style")
    pairs = _paired_arms(first, second)

    metrics_by_pair, records = {}, []
    for pair in pairs:
        arms = list(zip(sides, pair, strict=True))
        left_out = frozenset(i for side, arm in arms for i in _left_out(side, arm, questions))
        is_fitted = same_style and all(
            primary(side.summary, side.figures(arm)) == ACC_FITTED for side, arm in arms
        )
        infos = _info(first, pair[0], left_out), _info(second, pair[1], left_out)
        metrics_by_pair[infos] = [ACC_FITTED, *metrics] if is_fitted else metrics
        records += [record for side, arm in arms for record in _records(side, arm, questions, same_style)]
    unpaired = [
        side.label(arm)
        for i, side in enumerate(sides)
        for arm in side.summary["arms"]
        if arm not in [pair[i] for pair in pairs]
    ]
    facts = {
        "uncompared": _uncompared(sides, shared, same_style),
        "graders_differ": _grader(first) != _grader(second),
    }
    facts = {key: value for key, value in facts.items() if value}
    summary = summarize_pairs(list(questions.values()), records, metrics_by_pair, unpaired, facts)

    summary["warnings"] += _warnings(first, second, len(questions), same_style)
    summary["compared"] = {
        "a": first.name,
        "b": second.name,
        "devices": [device_text(run_facts(side.summary)) for side in sides],
        "differences": _differences(sides, pairs),
    }
    return Run({"command": "compare"}, {}, list(questions.values()), records, summary)


def _side(letter: str, result: Result, run: Run) -> _ComparedRun:
    repetitions: Counter[Any] = Counter()
    items = {}
    for question in reported_questions(run):
        content = question.text, question.choices, question.answer
        repetitions[content] += 1
        items[content, repetitions[content]] = question
    return _ComparedRun(letter, str(result.path or letter), run, run.summary or {}, items)


def _task_metrics(side: _ComparedRun) -> list[Metric]:
    return [metric for metric in metrics_of(side.summary).values() if metric != ACC_FITTED]


def _shared_metrics(first: _ComparedRun, second: _ComparedRun) -> list[Metric]:
    """Returns the metrics that both runs have. Between two styles of prompt, that is whether an answer is right."""
    in_first, in_second = _task_metrics(first), _task_metrics(second)
    in_both = (_common_metric(a, b) for a in in_first for b in in_second if a.name == b.name)
    if shared := [m for m in in_both if m and _function_of(first, m) == _function_of(second, m)]:
        return shared
    if in_first[0].key == in_second[0].key == ACC.key:
        return [ACC]
    raise VPSError(
        f"{first.name} measures {in_first[0].name} and {second.name} measures {in_second[0].name}; compare runs "
        "that measure the same, such as two of vps eval on one task, with a calibration as its --config"
    )


def _common_metric(a: Metric, b: Metric) -> Metric | None:
    """Returns the metric that two of one name both are, if any. A mean is a share where all its values are 0 or 1."""
    if a == b:
        return a
    if (a.key, a.better) == (b.key, b.better) and {a.kind, b.kind} == {"share", "mean"}:
        return a if isinstance(a, Mean) else b
    return None


def _function_of(side: _ComparedRun, metric: Metric) -> str | None:
    """Returns the digest of the user's function that gave the metric's values, if one did."""
    return side.summary.get("metric_functions", {}).get(metric.name)


def _uncompared(sides: Sequence[_ComparedRun], shared: Sequence[Metric], same_style: bool) -> list[str]:
    """Returns the names of the shared metrics that lack a reducer, and of any that decided only one of the runs."""
    deciding = [_task_metrics(side)[0] for side in sides]
    names = {metric.name for metric in shared}
    # Between two styles, `acc` stands for the first of the task's own metrics.
    lone = [m.name for m in deciding if m.name not in names and (same_style or m.key != ACC.key)]
    return list(dict.fromkeys([*lone, *(metric.name for metric in shared if not metric.can_compute)]))


def _grader(side: _ComparedRun) -> tuple[Any, Any]:
    """Returns the version of our grader, and the hash of how a task of the harness grades."""
    return side.run.info.get("grader"), side.run.identity.get("grading")


def _paired_arms(first: _ComparedRun, second: _ComparedRun) -> list[tuple[str, str]]:
    """Pairs the arms of the same name, and the treatments that remain if each run has just one."""
    in_first, in_second = first.summary["arms"], second.summary["arms"]
    only_first, only_second = (
        [name for name, arm in arms.items() if name not in others and arm["role"] == "treatment"]
        for arms, others in ((in_first, in_second), (in_second, in_first))
    )
    remaining = [(only_first[0], only_second[0])] if len(only_first) == len(only_second) == 1 else []
    return [(name, name) for name in in_first if name in in_second] + remaining


def _left_out(side: _ComparedRun, arm: str, questions: dict[_ItemKey, Question]) -> list[str]:
    """Returns the ids, as the comparison has them, of the items that chose or fitted an arm."""
    ids = set(side.figures(arm).get("left_out", ()))
    return [question.id for key, question in questions.items() if side.items[key].id in ids]


def _info(side: _ComparedRun, name: str, left_out: frozenset[str]) -> ArmInfo:
    arm = side.summary["arms"][name]
    return ArmInfo(
        side.label(name),
        arm["role"],
        arm["oracle"],
        notes=tuple(arm["notes"]),
        uses_vps=arm["uses_vps"],
        changes=tuple(arm["changes"]),
        left_out=left_out,
        rounds_coarsely=arm.get("rounds_coarsely", False),
    )


def _records(
    side: _ComparedRun, arm: str, questions: dict[_ItemKey, Question], same_style: bool
) -> Iterator[Record]:
    """Yields an arm's records of the shared items, under its name and their ids in the comparison."""
    by_id = {side.items[key].id: question for key, question in questions.items()}
    ran_as, metric = side.ran_as(arm), _task_metrics(side)[0]
    for record in side.run.records:
        if record["arm"] == ran_as and (question := by_id.get(record["id"])):
            renamed = record | {"arm": side.label(arm), "id": question.id}
            if not same_style:  # the runs scored different continuations, so their scores can't be compared
                style = side.run.identity.get("style")
                renamed |= {"logprobs": None, "style": style, "tied": metric.is_tied(question, record)}
            yield renamed


def _warnings(first: _ComparedRun, second: _ComparedRun, shared: int, same_style: bool) -> Iterator[str]:
    if not same_style:
        yield "the styles differ, so acc stands for each run's primary metric"
    for side in (first, second):
        if extra := len(side.items) - shared:
            yield f"{side.letter}: {extra} of its {len(side.items)} items are not in the other run"
    graders = first.run.info.get("grader"), second.run.info.get("grader")
    if graders[0] != graders[1]:
        yield (
            f"A was graded by version {graders[0]} of the grader and B by version {graders[1]}; repeat the "
            "older run's command, which regrades its stored replies, and compare again"
        )


def _differences(sides: Sequence[_ComparedRun], pairs: list[tuple[str, str]]) -> list[Json]:
    """Returns each fact of the runs, and each setting of their paired arms, in which the two differ."""
    described = []
    for i, side in enumerate(sides):
        facts = run_facts(side.summary) or side.run.identity
        settings = {
            " / ".join(dict.fromkeys(pair)): _with_gains_condensed(side.run.identity["arms"].get(pair[i], {}))
            for pair in pairs
        }
        described.append(
            {key: facts[key] for key in facts if key not in ("argv", "arms")} | {"arms": settings}
        )
    entries = [
        {"key": key, "a": None if old is UNSET else old, "b": None if new is UNSET else new}
        for key, old, new in differences(described[0], described[1])
    ]
    return [entry for entry in entries if entry["a"] != entry["b"]]


def _with_gains_condensed(settings: Json) -> Json:
    """Puts one line in place of the gains, of which there may be hundreds."""
    if not (gains := settings.get("gains")):
        return settings | {"gains": None}
    digest = short_hash(sorted(gains.items()))[:8]
    return settings | {"gains": f"{len(gains)} layers ({digest})"}
