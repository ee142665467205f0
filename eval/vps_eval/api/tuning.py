"""Experiments that choose settings on some items and measure them on others: `sweep` and `calibrate`."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

from vps_eval.api.result import Config, Result, settings_of
from vps_eval.calibration import design, first_recipe
from vps_eval.calibration.items import Items
from vps_eval.calibration.penalty import Penalty
from vps_eval.calibration.recipe import Recipe
from vps_eval.data import read_prose
from vps_eval.experiments import designs
from vps_eval.experiments.opening import Storage
from vps_eval.experiments.passages import causal
from vps_eval.experiments.prompting import Prompting
from vps_eval.experiments.scored import ChoiceWork
from vps_eval.experiments.sources import Cluster, DataSource, Model, ModelSource
from vps_eval.experiments.splits import split_apart
from vps_eval.settings.grids import GridSource, load_grid
from vps_eval.settings.keywords import check_choice, check_counts, with_keywords
from vps_eval.settings.values import Changes, Settings
from vps_eval.tasks import TASKS
from vps_jax import VPSError


@with_keywords
def sweep(
    task: str,
    model: Model,
    grid: GridSource = None,
    *,
    config: Config = None,
    set: Changes = None,
    report_data: str | Path | None = None,
    points: int | None = None,
    seed: int = 0,
    source: DataSource,
    prompting: Prompting,
    storage: Storage,
    loading: ModelSource,
    cluster: Cluster,
) -> Result:
    """Tries every combination of a grid under `vmap`, picks the best, and reports it on other items.

    Args:
        grid: each setting's values, such as `{"gamma": [0.3, 0.7]}`, or what `--grid` takes.
        report_data: the items for the verdict. The default is half of a `data` file, or the hub's test split.
        points: how many run at once. The default is what fits in memory.

    The other keywords are as in `evaluate`. The result's `config` is the best point.
    """
    if task == "text":
        raise VPSError(
            "sweep chooses by accuracy, which a text does not have; use ablate text with the same grid"
        )
    check_choice("task", task, TASKS)
    check_counts(points=points)
    check_counts(0, seed=seed)
    if not grid:
        raise VPSError("there is nothing to sweep; add --grid gamma=0.3,0.7")
    cluster.join(loading.mesh)
    settings, changes = settings_of(config, set), load_grid(grid)
    selection, held_out = source.two_splits(task, report_data, (TASKS[task].tuning_split, "test"), 0.5, seed)
    questions = split_apart(selection, held_out, ("selection", "report"))
    work = prompting.work(task, loading.open(model), questions, source, seed, storage)
    name = source.beside(report_data).name(task, "test")
    run, best = designs.sweep(work, storage, name, settings, changes, len(selection), seed, points)
    return Result(run, storage.folder, best)


@with_keywords
def calibrate(
    task: str,
    model: Model,
    *,
    config: Config = None,
    set: Changes = None,
    kind: str = "vps",
    controls: bool = False,
    validation_data: str | Path | None = None,
    style: str = "cloze",
    objective: str | None = None,
    epochs: int | None = None,
    learning_rate: float | None = None,
    bound: float | None = None,
    kl_data: str | Path | None = None,
    kl: float | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    source: DataSource,
    storage: Storage,
    loading: ModelSource,
) -> Result:
    """Fits a number or two for each layer, with the weights frozen. Pass the result as a config to test them.

    Args:
        task: fit on the choices of `arc`, the worked solutions of `gsm8k`, or a plain `text`.
        kind: `vps` fits VPS's gain in each layer, `scale` a plain scale of its output without VPS, or `both`.
        controls: also fit the plain scale alone, and VPS with random selectors, by the same recipe.
        validation_data: the items that decide when to stop. The default is the hub's validation split, or else a
            fifth of the items and at most 300.
        objective: for `arc`. `acc_fitted`, the default, fits the length exponent; `acc_norm` fixes it at 1 and
            `acc` at 0.
        epochs: the most passes over the training items, by default 4.
        learning_rate: Adam's first step size, by default 0.04.
        bound: no gain exceeds this in size, by default 4, and no scale differs from 1 by more than an eighth of it.
        kl_data: a plain text on which the model's predictions should not change.
        kl: the weight of that penalty, by default 1.

    The other keywords are as in `evaluate`. With `out`, the fit is also written to `calibration.toml` there.
    """
    check_choice("task", task, [*TASKS, "text"])
    chosen = {
        "objective": objective,
        "epochs": epochs,
        "learning_rate": learning_rate,
        "bound": bound,
        "seed": seed,
    }
    given: dict[str, Any] = {key: value for key, value in chosen.items() if value is not None}
    recipe = Recipe(kind, kl=(1.0 if kl_data else 0.0) if kl is None else kl, **given)
    prompting = Prompting(style=style, batch_size=batch_size)
    if task != "arc" and (objective or style != "cloze"):
        raise VPSError("--objective and --style are for arc; leave them out")
    if recipe.kl and not kl_data:
        raise VPSError("--kl weighs the change on other text, and --kl-data FILE gives that text; add it")
    if controls and kind == "scale":
        raise VPSError("--controls tests whether VPS matters, and --kind scale has no VPS; leave one out")
    settings = _to_calibrate(settings_of(config, set), task, kind)
    name = source.name(task, "train")

    if first_recipe.began(storage.begun()):
        if task != "arc" or kind != "vps" or controls or kl_data:
            raise VPSError(
                f"{storage.folder}: holds a calibration of gains alone on arc; repeat its command to resume it, "
                "or choose another --out"
            )
        training, validation = source.two_splits(task, validation_data, ("train", "validation"), 0.8, seed)
        questions = split_apart(training, validation, ("training", "validation"))
        choices = prompting.work(task, loading.open(model), questions, source, seed, storage)
        assert isinstance(choices, ChoiceWork)
        earlier = first_recipe.FirstRecipe(**given)
        run, fitted = first_recipe.resume(choices, storage, name, settings, len(training), earlier)
        return Result(run, storage.folder, fitted)

    protected = read_prose(Path(os.path.expanduser(kl_data)), source.encoding) if kl_data else None
    work, split = Items(source, validation_data, seed).work(task, model, loading, style, batch_size)
    penalty = None if protected is None else Penalty(work.model, protected)
    run, fitted = design.fit(work, storage, name, settings, split, recipe, controls, penalty)
    return Result(run, storage.folder, fitted)


def _to_calibrate(settings: Settings, task: str, kind: str) -> Settings:
    """A fit starts from the plain model, whatever was fitted before."""
    if kind != "scale" and settings.vps.gain == 0:
        raise VPSError("gain is 0, which turns VPS off, so its gains cannot be fitted; add --set gain=1")
    if settings.scales:
        warnings.warn("the config's scales are not used: a fit starts from the plain model", stacklevel=2)
    settings = dataclasses.replace(settings, scales={})
    settings.warn_of_ineffective("plain")
    return causal(settings) if task == "text" else settings
