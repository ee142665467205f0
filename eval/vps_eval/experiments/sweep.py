"""The experiment of `sweep`: choose the best point of a grid on some items, and test it on others."""

import dataclasses
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path

from vps_eval.arms.loaded import ModelArm, mark_duplicates
from vps_eval.experiments.changes import ChangedModel, UserChange, arm_of, baseline_model
from vps_eval.experiments.experiment import Experiment
from vps_eval.experiments.fitted_arms import length_control_identity, summarize_arms
from vps_eval.experiments.runner import Runner, open_run
from vps_eval.experiments.runner.opening import check_run
from vps_eval.experiments.splits import take_two_splits
from vps_eval.runs.run_format import Json, Run
from vps_eval.runs.stored_params import PARAMS, write_params
from vps_eval.settings.grids import Grid
from vps_eval.settings.values import Settings
from vps_eval.statistics import Summary
from vps_jax import VPSError

_SELECTION_SHARE = 0.5  # of a single file


class SweepPoints:
    """The points of a grid, and what each makes of the model. The tasks of a suite share them.

    Args:
        change: What a point is given to: a user's function, or the settings of VPS that it overrides.
        grid: The values to try, in every combination.

    Attributes:
        change: As given.
        values: Each point, by its name.
    """

    def __init__(self, change: UserChange | Settings, grid: Grid) -> None:
        self.change, self.values, self._grid = change, grid.product(), grid
        self._models: dict[str, ChangedModel] = {}

    def arm(self, experiment: Experiment, name: str) -> ModelArm:
        """Returns the arm at a point. A user's function is called only once for it."""
        if isinstance(self.change, Settings):
            return experiment.arm(name, self.change.overridden(self.values[name], "--grid"))
        if name not in self._models:
            self._models[name] = self.change.at_point(baseline_model(experiment), self.values[name], name)
        return arm_of(experiment, name, self._models[name])

    def describe(self, best: str, selection: Summary, is_kept: bool) -> Json:
        """Returns the entry `sweep` of a summary, given the winner's name and the summary that chose it."""
        entry = {**self._grid.describe(), "best": best, "selection": selection}
        if isinstance(self.change, UserChange):
            entry |= {"change": self.change.name, "file": PARAMS if is_kept else None}
        return entry

    def store(self, folder: Path, experiment: Experiment, best: ModelArm) -> None:
        """Writes the winner of a user's change into a folder. A summary holds all there is to any other."""
        if isinstance(self.change, UserChange):
            write_params(
                folder, self.change.stored(self.values[best.name], True, baseline_model(experiment), best)
            )


class TaskSweep:
    """One task's part in a sweep. Making it gives the task its two splits, and opens no model.

    Args:
        experiment: Its task has taken no questions yet.
        points: What is tried.
        report_data: The held-out items, if they have a source of their own.

    Attributes:
        experiment: As given.
        selection: The indices of the items that choose. The held-out ones follow them.
    """

    def __init__(self, experiment: Experiment, points: SweepPoints, report_data: str | Path | None) -> None:
        self.experiment, self._points, task = experiment, points, experiment.task
        if task.tuning_split is None:
            remedy = f"use ablate {task.name} with the same grid"
            if isinstance(points.change, UserChange):
                remedy = "give each point to evaluate as an arm"
            raise VPSError(f"sweep chooses by accuracy, which {task.name} does not have; {remedy}")
        split = take_two_splits(task, report_data, (task.tuning_split, "test"), _SELECTION_SHARE, "selection")
        self.selection, self._held_out = range(split), range(split, len(task.questions))
        self._data_name = task.data_name(task.setup.source.beside(report_data), "test")

    @cached_property
    def arms(self) -> list[ModelArm]:
        """The arm at each point."""
        return mark_duplicates(
            [self._points.arm(self.experiment, name) for name in self._points.values], None
        )

    def selection_hashes(self) -> frozenset[str]:
        """Returns the hashes of the items that choose, and of their shots."""
        task = self.experiment.task
        return frozenset(task.item_hashes([*task.questions[: len(self.selection)], *task.shots]))

    def check_held_out(self, seen: frozenset[str]) -> None:
        """Refuses held-out items that are all among those that choose, whose hashes are `seen`."""
        task = self.experiment.task
        if task.find_seen(seen) >= {task.questions[i].id for i in self._held_out}:
            raise VPSError(
                "every item of the report split is in the selection split too; give other --report-data"
            )

    def check(self) -> None:
        """Refuses what `open` would, and writes nothing."""
        check_run(self.experiment, self._data_name, [], self._design, unplanned=self.arms)

    def open(self) -> AbstractContextManager[Runner]:
        """Creates or resumes the task's run."""
        return open_run(self.experiment, self._data_name, [], self._design, unplanned=self.arms)

    def run_selection(self, runner: Runner, points_at_once: int | None) -> Summary:
        """Runs every point on the selection split, at most `points_at_once` together, and returns its summary."""
        arms = [self.experiment.baseline, *self.arms]
        runner.run_side_by_side(arms, self.selection, points_at_once)
        return summarize_arms(runner, arms, self.arms[:1], self.selection, add_controls=False)

    def winner(self, name: str, seen: frozenset[str]) -> ModelArm:
        """Returns a point's arm, after the items with the hashes `seen` have chosen it."""
        arm = next(arm for arm in self.arms if arm.name == name)
        # A point may repeat another on this task, and not on the tasks that chose it.
        return dataclasses.replace(arm, same_as=None).having_seen(seen)

    def run_held_out(self, runner: Runner, best: ModelArm, selection: Summary, **facts: object) -> Run:
        """Tests the winner on the held-out items, and finishes the run. `facts` join the summary's `sweep`."""
        arms = [self.experiment.baseline, best]
        runner.run(arms, self._held_out)
        summary = summarize_arms(runner, arms, [best], self._held_out)
        summary["sweep"] = (
            self._points.describe(best.name, selection, bool(self.experiment.storage.folder)) | facts
        )
        if runner.store.folder:
            self._points.store(runner.store.folder.path, self.experiment, best)
        return runner.finish(summary, list(selection["arms"]))

    @cached_property
    def _design(self) -> Json:
        task = self.experiment.task
        # All the points share any calibration, so the first stands for them where a length control is concerned.
        controls = length_control_identity(task, self.arms[:1])
        return {"seed": task.setup.seed, "selection": len(self.selection), **controls}
