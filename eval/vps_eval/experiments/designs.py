"""The designs of `vps eval`, `vps ablate` and `vps sweep`: which arms run on which items."""

from collections.abc import Sequence

from vps_eval.experiments.arms import BASELINE, Arm, baseline, default_name, mark_twins, warn_of_ineffective
from vps_eval.experiments.calibrated import (
    add_calibrated_records,
    fitted_controls,
    length_controls,
    plan_length_controls,
)
from vps_eval.experiments.opening import Storage, open_run
from vps_eval.experiments.passages import PassageWork
from vps_eval.experiments.runner import Runner, Work
from vps_eval.experiments.scored import ChoiceWork
from vps_eval.settings.grids import Grid
from vps_eval.settings.values import Settings
from vps_eval.statistics.verdict import Summary
from vps_eval.storage.run_format import Run
from vps_jax import VPSError


def mode_of(work: Work, refine: str | None) -> str:
    return work.refined_mode if refine and not isinstance(work, PassageWork) else "plain"


def side_by_side(
    work: Work,
    storage: Storage,
    command: str,
    data_name: str,
    arms: Sequence[Arm],
    hardest: int | None,
    seed: int,
) -> Run:
    """The baseline and `arms` on the same items, and also on the `hardest` of them for the baseline."""
    # The arms of an ablation are changes to the first, and share its controls.
    treatments = [arm for arm in arms if arm.role == "treatment"][: 1 if command == "ablate" else None]
    arms = [*arms, *fitted_controls(treatments)]
    names = [arm.name for arm in (*arms, *(control for control, _ in length_controls(treatments)))]
    if taken := [name for name in names if names.count(name) > 1]:
        raise VPSError(f"arms: {taken[0]!r} is also the name of a control; rename that arm")
    arms, everything = [baseline(), *arms], range(len(work.questions))
    plan = {"seed": seed, "hardest": hardest, **plan_length_controls(work, treatments)}
    with open_run(work, storage, command, data_name, arms, plan) as runner:
        runner.run(arms, everything)
        more = add_calibrated_records(runner, arms, treatments, everything)
        summary = runner.summarize(arms, everything, more)
        if hardest:
            chosen = _hardest(runner, hardest, summary.get("left_out", []))
            ids = [work.questions[i].id for i in chosen]
            filtered = runner.summarize(arms, chosen, more)
            summary["filtered"] = {
                "pool": summary["items"],
                "hardest": len(ids),
                "ids": ids,
                "summary": filtered,
            }
        return runner.finish(summary, list(summary["arms"]))


def _hardest(runner: Runner, count: int, left_out: list[str]) -> list[int]:
    """The items with the least margin between the baseline's two best scores. No label is read."""
    work, margins = runner.work, {}
    assert isinstance(work, ChoiceWork)
    for i, question in enumerate(work.questions):
        if question.id not in left_out and (logprobs := runner.records[BASELINE, question.id]["logprobs"]):
            *_, second, best = sorted(work.task.scores(question, logprobs))
            margins[i] = best - second
    return sorted(sorted(margins, key=margins.__getitem__)[:count])


def ablation_arms(work: Work, settings: Settings, grid: Grid, refine: str | None) -> list[Arm]:
    """The full settings, then each change to them alone."""
    changed = (Arm(n, settings.overridden(c, "--grid"), refine) for n, c in grid.one_at_a_time().items())
    return mark_twins([Arm(default_name(settings), settings, refine), *changed], mode_of(work, refine))


def sweep(
    work: Work,
    storage: Storage,
    data_name: str,
    settings: Settings,
    grid: Grid,
    split: int,
    seed: int,
    at_once: int | None,
) -> tuple[Run, Settings | None]:
    """Every point on the first `split` items; then the best of them on the rest, which chose nothing."""
    points = grid.product()
    arms = mark_twins([Arm(name, settings.overridden(c, "--grid")) for name, c in points.items()], "plain")
    warn_of_ineffective(arms, "plain")
    plain, selection, held_out = baseline(), range(split), range(split, len(work.questions))
    plan = {"seed": seed, "selection": split, **plan_length_controls(work, arms[:1])}
    with open_run(work, storage, "sweep", data_name, [plain, *arms], plan) as runner:
        runner.run([plain], selection)
        runner.run_together(arms, selection, at_once)
        if settings.calibration and settings.calibration.own_scoring:
            add_calibrated_records(runner, [plain, *arms], arms[:1], selection)
        chosen_on = runner.summarize([plain, *arms], selection)
        best = max((arm for arm in arms if arm.same_as is None), key=lambda arm: _merit(chosen_on, arm.name))
        runner.run([plain, best], held_out)
        axes = {key: [grid.stored(key, v) for v in values.values()] for key, values in grid.axes.items()}
        points = {name: {k: grid.stored(k, v) for k, v in point.items()} for name, point in points.items()}
        more = add_calibrated_records(runner, [plain, best], [best], held_out)
        summary = runner.summarize([plain, best], held_out, more)
        summary["sweep"] = {"grid": axes, "points": points, "best": best.name, "selection": chosen_on}
        return runner.finish(summary, list(chosen_on["arms"])), best.settings


def _merit(summary: Summary, name: str) -> tuple[int, float]:
    """Right answers, and among equals the gain in the gold answer's probability."""
    arm = summary["arms"][name]
    shift = arm["versus"].get(BASELINE, {}).get("gold_logprob_normalised")
    return arm[summary["primary_metric"]]["correct"], shift["difference"] if shift else 0.0
