"""Runs the same arms on one task or on a suite of them."""

import dataclasses
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from vps_eval.api.arguments import AblateArguments, EvaluateArguments, SweepArguments
from vps_eval.api.result import Result, SuiteResult
from vps_eval.api.starting import take_test_items
from vps_eval.arms.arm import Arm
from vps_eval.experiments import hosts
from vps_eval.experiments.evaluate import check_evaluation, run_evaluation
from vps_eval.experiments.experiment import Experiment
from vps_eval.experiments.sources import Cluster, ModelSource, as_path
from vps_eval.reporting.terminal import printable
from vps_eval.runs import command_line
from vps_eval.runs.run_format import Run
from vps_eval.runs.suite_folder import finish_suite, start_suite, task_folders
from vps_eval.statistics import Summary
from vps_eval.statistics.suite import GroupInfo, summarize_suite
from vps_eval.tasks.group import TaskGroup
from vps_eval.tasks.registry import find_tasks
from vps_jax import VPSError

Arguments = TypeVar("Arguments", bound=EvaluateArguments | AblateArguments | SweepArguments)
Start = Callable[..., Experiment]  # `start_experiment`, lacking only the arguments and the `baseline`
ChooseArms = Callable[[Experiment], tuple[Sequence[Arm], Sequence[Arm]]]  # all the arms, and the treatments
_NEVER_SHARED = ("data", "report_data", "shots_data", "subset")
_BY_TASK = (*_NEVER_SHARED, "split", "metric")  # options that may have a value for each task
_FLAGS_OF_SOME_TASKS = ("style", "window")


class Suite(Generic[Arguments]):
    """The tasks that a call names, and the folder that keeps their runs.

    Args:
        arguments: Those of the call.

    Attributes:
        arguments: The arguments of each task's own run, by the task's name.
        is_one_task: Whether the call names a single task, which is no suite. A list is one, however short it is.
        path: The suite's folder, or None if nothing is kept.
        baseline: Opens the baseline, once for all the tasks.
    """

    def __init__(self, arguments: Arguments) -> None:
        is_list = isinstance(arguments.task, list | tuple)
        given: Any = arguments.task if is_list else [arguments.task]
        expanded = [(entry, _expanded(entry)) for entry in given]
        self._given = arguments
        self._groups = [task for _, tasks in expanded for task in tasks if isinstance(task, TaskGroup)]
        self.arguments: dict[str, Arguments] = _arguments_by_task(arguments, expanded, self._groups)
        self.is_one_task = not (is_list or self._groups or len(self.arguments) > 1)
        self.path: Path | None = as_path(arguments.out)
        self.baseline = cache(partial(ModelSource.from_arguments(arguments).baseline, arguments.model))
        self._folders: dict[str, str] = {}

    def start(self, start: Start) -> dict[str, Experiment]:
        """Checks the folder and every task's options, and returns the tasks' experiments. It writes nothing."""
        Cluster.from_arguments(self._given).join(self._given.mesh)
        with hosts.failing_together():
            if self.path and hosts.leader():
                self._folders = task_folders(self.path, list(self.arguments))
        self._folders, experiments = hosts.gather(self._folders)[0], {}
        for name, arguments in self.arguments.items():
            with naming(name):
                out = self.path / self._folders[name] if self.path else None
                experiments[name] = start(dataclasses.replace(arguments, out=out), baseline=self.baseline)
        return experiments

    def write_listing(self) -> None:
        """Lists the tasks in the folder, which comes before any of their runs is opened."""
        with hosts.failing_together():
            if self.path and hosts.leader():
                start_suite(self.path, list(self.arguments), self._folders)

    @contextmanager
    def running(self, task: str, remark: str = "") -> Iterator[None]:
        """Says on stderr which task's turn it is, and adds its name to any `VPSError`."""
        if hosts.leader():
            number = list(self.arguments).index(task) + 1
            print(printable(f"Task {number} of {len(self.arguments)}: {task}{remark}"), file=sys.stderr)
        with naming(task):
            yield

    def groups(self, runs: Mapping[str, Run]) -> list[GroupInfo]:
        """Returns the groups for the statistics. A metric that the user chose replaces the one that each declares."""
        infos = []
        for group in self._groups:
            members = tuple(member.name for member in group.members)
            chosen = [
                (runs[name].summary or {})["primary_metric"]
                for name in members
                if self.arguments[name].metric
            ]
            infos.append(
                GroupInfo(group.name, members, group.weight_by_size, chosen[0] if chosen else group.metric)
            )
        return infos

    def finish(self, summary: Summary) -> Summary:
        """Adds the command line to the suite's summary, stores it and returns it."""
        summary = summary | {"run": {"argv": list(command_line.get() or ())}}
        if self.path and hosts.leader():
            finish_suite(self.path, summary)
        return summary


def run_on_tasks(
    arguments: EvaluateArguments | AblateArguments, start: Start, choose_arms: ChooseArms
) -> Result:
    """Evaluates arms on the task or the suite that the arguments name.

    Args:
        arguments: Those of `evaluate` or `ablate`.
        start: Starts one task's experiment.
        choose_arms: Returns the `arms` and `treatments` of `run_evaluation`, for an experiment that has its items.

    Returns:
        The run's result. A list of tasks gives a suite's, however short it is.
    """
    suite = Suite(arguments)
    if not suite.is_one_task:
        return _run_suite(suite, start, choose_arms)
    (arguments,) = suite.arguments.values()
    experiment = start(arguments)
    data_name = take_test_items(experiment, arguments)
    run = run_evaluation(experiment, data_name, *choose_arms(experiment), arguments.hardest)
    return Result(run, experiment.storage.folder)


def _expanded(entry: Any) -> Sequence[Any]:
    """Returns the tasks and groups that one given task stands for."""
    return [entry] if isinstance(entry, TaskGroup) else find_tasks(entry)


def _run_suite(
    suite: Suite[EvaluateArguments | AblateArguments], start: Start, choose_arms: ChooseArms
) -> Result:
    """Checks every task's options, then its data, then its arms and folder, and only then runs any."""
    experiments, data_names, plans, runs = suite.start(start), {}, {}, {}
    for name, experiment in experiments.items():
        with naming(name):
            data_names[name] = take_test_items(experiment, suite.arguments[name])
    suite.baseline()  # here, since a fault in the model is none of a task's
    for name, experiment in experiments.items():
        with naming(name):
            plans[name] = (
                experiment,
                data_names[name],
                *choose_arms(experiment),
                suite.arguments[name].hardest,
            )
            check_evaluation(*plans[name])

    suite.write_listing()
    for name, plan in plans.items():
        with suite.running(name):
            runs[name] = run_evaluation(*plan)
    return SuiteResult(runs, suite.finish(summarize_suite(runs, suite.groups(runs))), suite.path)


@contextmanager
def naming(task: str) -> Iterator[None]:
    """Adds the task's name to any `VPSError`."""
    try:
        yield
    except VPSError as error:
        raise VPSError(f"task {task}: {error}") from error.__cause__


def _arguments_by_task(
    arguments: Arguments, expanded: Sequence[tuple[Any, Sequence[Any]]], groups: Sequence[TaskGroup]
) -> dict[str, Arguments]:
    """Returns the arguments of each task's own run, by its name. `expanded` has the tasks of each given entry."""
    named: list[tuple[str, Any]] = []
    aliases = {}  # a task may go by another name than the one given, as a YAML file's does
    for entry, its_tasks in expanded:
        members = [
            task for each in its_tasks for task in (each.members if isinstance(each, TaskGroup) else [each])
        ]
        named += [(getattr(task, "name", repr(task)), task) for task in members]
        if len(members) == 1 and isinstance(entry, str):
            aliases[entry] = named[-1][0]
    _check_names([name for name, _ in named] + [group.name for group in groups])
    tasks = dict(named)
    changes: dict[str, dict[str, Any]] = {name: {"task": task} for name, task in tasks.items()}
    for option in _BY_TASK:
        value = getattr(arguments, option, None)
        if isinstance(value, Mapping) and (len(tasks) > 1 or len(value) == 1):
            values = _by_task(option, value, list(tasks), aliases)
            for name in tasks:
                changes[name][option] = values.get(name)
        elif value is not None and option in _NEVER_SHARED and len(tasks) > 1:
            first = next(iter(tasks))
            flag = f", or --data {first}=FILE" if option == "data" else ""
            raise VPSError(
                f"{option} must say which task it is for; write it as {option}={{{first!r}: ...}}{flag}"
            )
    for flag in _FLAGS_OF_SOME_TASKS:
        if any(flag in task.flags for task in tasks.values()):
            for name in (name for name, task in tasks.items() if flag not in task.flags):
                changes[name][flag] = None
    return {name: dataclasses.replace(arguments, **changes[name]) for name in tasks}


def _by_task(
    option: str, values: Mapping[Any, Any], names: Sequence[str], aliases: Mapping[str, str]
) -> dict[str, Any]:
    by_name = {}
    for key, value in values.items():
        name = aliases.get(key) or getattr(key, "name", key)
        if name not in names:
            raise VPSError(
                f"{option}: {key!r} is not among the tasks; give its value for any of {', '.join(names)}"
            )
        by_name[name] = value
    return by_name


def _check_names(names: Sequence[str]) -> None:
    if not names:
        raise VPSError("the list of tasks is empty; give at least one")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise VPSError(
            f"the task {repeated[0]} would count twice; give it once, or give each a name of its own"
        )
    if "mean" in names and len(names) > 1:
        raise VPSError("a suite calls the mean of its tasks 'mean'; give that task another name")
