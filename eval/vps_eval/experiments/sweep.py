"""The experiment of `sweep`: choose the best point of a grid on some items, and test it on others."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vps_eval.arms.loaded import ModelArm, mark_duplicates
from vps_eval.experiments.changes import UserChange, arm_of, baseline_model
from vps_eval.experiments.experiment import Experiment
from vps_eval.experiments.fitted_arms import length_control_identity, summarize_arms
from vps_eval.experiments.runner import open_run
from vps_eval.experiments.splits import take_two_splits
from vps_eval.runs.run_format import Run
from vps_eval.runs.stored_params import PARAMS, write_params
from vps_eval.settings.grids import Grid
from vps_eval.settings.values import Settings
from vps_eval.statistics import Summary
from vps_eval.statistics.summary import sweep_merit
from vps_jax import VPSError

_SELECTION_SHARE = 0.5  # of a single file
_TOLERATED_FAILURES = 0.02  # of the items


def run_sweep(
    experiment: Experiment,
    change: UserChange | Settings,
    grid: Grid,
    report_data: str | Path | None,
    points_at_once: int | None,
) -> tuple[Run, ModelArm, dict[str, Any]]:
    """Runs every point on the selection split, and then the best of them on the held-out items.

    Args:
        experiment: Its task has a `tuning_split`, and has taken no questions yet.
        change: What a point is given to: a user's function, or the settings of VPS that it overrides.
        grid: The values to try, in every combination.
        report_data: The held-out items, if they have a source of their own.
        points_at_once: The most points that run together. The default is what fits in memory.

    Returns:
        The finished run, whose verdict is on the held-out items, the best point's arm, and that point. Of points
        that are equally good, the first wins.
    """
    task = experiment.task
    assert task.tuning_split is not None
    split = take_two_splits(task, report_data, (task.tuning_split, "test"), _SELECTION_SHARE, "selection")
    selection, held_out = range(split), range(split, len(task.questions))
    baseline, points = experiment.baseline, grid.product()
    arms = mark_duplicates([_arm_at(experiment, change, name, point) for name, point in points.items()], None)
    selection_hashes = frozenset(task.item_hashes([*task.questions[:split], *task.shots]))
    if task.find_seen(selection_hashes) >= {question.id for question in task.questions[split:]}:
        raise VPSError(
            "every item of the report split is in the selection split too; give other --report-data"
        )
    # All the points share any calibration, so the first stands for them where a length control is concerned.
    design = {"seed": task.setup.seed, "selection": split, **length_control_identity(task, arms[:1])}
    data_name = task.data_name(task.setup.source.beside(report_data), "test")
    with open_run(experiment, data_name, [], design, unplanned=arms) as runner:
        runner.run_side_by_side([baseline, *arms], selection, points_at_once)
        on_selection = summarize_arms(runner, [baseline, *arms], arms[:1], selection, add_controls=False)

        distinct = [arm for arm in arms if arm.same_as is None]
        best = max(distinct, key=lambda arm: _rank(on_selection, arm.name)).having_seen(selection_hashes)

        runner.run([baseline, best], held_out)
        summary = summarize_arms(runner, [baseline, best], [best], held_out)
        summary["sweep"] = {**grid.describe(), "best": best.name, "selection": on_selection}
        if isinstance(change, UserChange):
            folder = runner.store.folder
            summary["sweep"] |= {"change": change.name, "file": experiment.storage.folder and PARAMS}
            if folder:
                write_params(
                    folder.path, change.stored(points[best.name], True, baseline_model(experiment), best)
                )
        return runner.finish(summary, list(on_selection["arms"])), best, points[best.name]


def _arm_at(
    experiment: Experiment, change: UserChange | Settings, name: str, point: Mapping[str, Any]
) -> ModelArm:
    if isinstance(change, Settings):
        return experiment.arm(name, change.overridden(point, "--grid"))
    return arm_of(experiment, name, change.at_point(baseline_model(experiment), point, name))


def _rank(summary: Summary, name: str) -> tuple[float, ...]:
    """Ranks a point that fails on many items last, since its figures describe only the items that it survived."""
    failures = summary["arms"][name]["errors"]
    return -failures if failures > _TOLERATED_FAILURES * summary["items"] else 0, *sweep_merit(summary, name)
