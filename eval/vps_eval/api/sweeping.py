"""Runs a sweep on one task, or on a suite, whose mean chooses one point for all its tasks."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from vps_eval.api.arguments import SweepArguments
from vps_eval.api.result import Result, SuiteResult
from vps_eval.api.starting import start_experiment
from vps_eval.api.suite import Suite, naming
from vps_eval.api.tuned import Tuned
from vps_eval.arms.loaded import ModelArm
from vps_eval.experiments import hosts
from vps_eval.experiments.changes import UserChange
from vps_eval.experiments.sweep import SweepPoints, TaskSweep
from vps_eval.runs.run_format import Run
from vps_eval.statistics import Summary
from vps_eval.statistics.choosing import best_point
from vps_eval.statistics.kinds import Metric
from vps_eval.statistics.metrics import metrics_of
from vps_eval.statistics.suite import summarize_mean, summarize_suite
from vps_eval.tasks import Task
from vps_jax import VPSError


def sweep_tasks(suite: Suite[SweepArguments], points: SweepPoints, points_at_once: int | None) -> Result:
    """Runs every point on each task's selection split, and then the best point on the held-out items.

    Args:
        suite: The task or tasks.
        points: What is tried.
        points_at_once: The most points that run together. The default is what fits in memory.

    Returns:
        The result, whose verdict is on the held-out items.
    """
    if not suite.is_one_task:
        return _sweep_suite(suite, points, points_at_once)
    (arguments,) = suite.arguments.values()
    sweep = TaskSweep(start_experiment("sweep", arguments), points, arguments.report_data)
    sweep.check_held_out(seen := sweep.selection_hashes())
    with sweep.open() as runner:
        selection = sweep.run_selection(runner, points_at_once)
        best = sweep.winner(best_point(selection, [selection]), seen)
        return Result(sweep.run_held_out(runner, best, selection), suite.path, _tuned(points, best))


def _sweep_suite(suite: Suite[SweepArguments], points: SweepPoints, points_at_once: int | None) -> Result:
    sweeps, seen = _checked_sweeps(suite, points)
    suite.write_listing()
    runners, selections, runs = {}, {}, {}
    with ExitStack() as stack:  # every run stays open, since its records may be nowhere but in memory
        for name, sweep in sweeps.items():
            with suite.running(name, ", selection split"):
                runner = runners[name] = stack.enter_context(sweep.open())
                summary = sweep.run_selection(runner, points_at_once)
            questions = [runner.task.questions[i] for i in sweep.selection]
            selections[name] = Run({}, {}, questions, list(runner.store.records.values()), summary)
        summaries = {name: run.summary or {} for name, run in selections.items()}
        _check_metrics(suite, {name: list(metrics_of(each).values()) for name, each in summaries.items()})
        mean = summarize_mean(selections, suite.groups(selections))
        best, chosen_on = best_point(mean, list(summaries.values())), list(mean["weights"])
        for name, sweep in sweeps.items():
            with suite.running(name, ", held-out items"):
                winner = sweep.winner(best, seen)
                runs[name] = sweep.run_held_out(runners[name], winner, summaries[name], chosen_on=chosen_on)

    def sweep_entry(selection: Summary) -> Summary:
        return points.describe(best, selection, bool(suite.path)) | {"chosen_on": chosen_on}

    groups = suite.groups(runs)
    summary = summarize_suite(runs, groups) | {"sweep": sweep_entry(mean)}
    if summary["mean"]:
        summary["mean"]["sweep"] = summary["sweep"]
    for group in groups:
        if group.name in summary["tasks"] and set(group.members) <= set(chosen_on):
            members = {name: selections[name] for name in group.members}
            summary["tasks"][group.name]["sweep"] = sweep_entry(summarize_mean(members, [group]))
    # A task that scores whole texts adapts the settings, and has no accuracy. So the result's arm is another's.
    chooser = sweeps[chosen_on[0]]
    winner = chooser.winner(best, seen)
    if suite.path and hosts.leader():
        points.store(suite.path, chooser.experiment, winner)
    return SuiteResult(runs, suite.finish(summary), suite.path, _tuned(points, winner))


def _checked_sweeps(
    suite: Suite[SweepArguments], points: SweepPoints
) -> tuple[dict[str, TaskSweep], frozenset[str]]:
    """Checks every task's options, data, arms and folder. Returns the sweeps, and the hashes of all that chooses."""
    sweeps = {}
    for name, experiment in suite.start(partial(start_experiment, "sweep")).items():
        with naming(name):
            sweeps[name] = TaskSweep(experiment, points, suite.arguments[name].report_data)
    _check_metrics(suite, {name: _likely_metrics(sweep.experiment.task) for name, sweep in sweeps.items()})
    suite.baseline()  # here, since a fault in the model is none of a task's
    # One task may hold out a question on which another chooses.
    seen = frozenset().union(*(sweep.selection_hashes() for sweep in sweeps.values()))
    for name, sweep in sweeps.items():
        with naming(name):
            sweep.check_held_out(seen)
            sweep.check()
    return sweeps, seen


def _likely_metrics(task: Task) -> Sequence[Metric]:
    """Returns the task's metrics as far as a made-up answer shows them. Real ones may turn a share into a mean."""
    if not task.setup.metric:
        return task.metrics
    question = task.questions[0]
    record = task.made_up_record(question)
    answered = [(question, {"id": question.id, "arm": "baseline"} | record)] if record else []
    return task.setup.metric.measure(task.metrics, answered)[0]


def _check_metrics(suite: Suite[SweepArguments], metrics: Mapping[str, Sequence[Metric]]) -> None:
    """Refuses a suite that has no mean, and one whose mean would pass over a metric that the user chose."""
    problem = "a sweep of several tasks chooses by the mean of their accuracies"
    remedy = "sweep one task, and test its result on the others with evaluate"
    for name, (first, *_) in metrics.items():
        if suite.arguments[name].metric and not first.is_accuracy:
            raise VPSError(
                f"{problem}, and the metric {first.name} of {name} is none; give a metric that is true or false, "
                f"or {remedy}"
            )
    if not any(metric.is_accuracy for of_task in metrics.values() for metric in of_task):
        raise VPSError(f"{problem}, and none of these has one; {remedy}")


def _tuned(points: SweepPoints, best: ModelArm) -> Tuned:
    return Tuned(points.values[best.name], best, is_users_change=isinstance(points.change, UserChange))
