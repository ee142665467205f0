"""Experiments that choose settings on some items and measure them on others: `sweep` and `calibrate`."""

import dataclasses
import warnings
from typing import Any

import optax

from vps_eval.api.arguments import CalibrateArguments, SweepArguments
from vps_eval.api.result import Result, settings_of
from vps_eval.api.signatures import takes
from vps_eval.api.starting import start_experiment
from vps_eval.api.suite import Suite
from vps_eval.api.sweeping import sweep_tasks
from vps_eval.api.tuned import Tuned, calibration_params
from vps_eval.experiments.changes import UserChange, baseline_model
from vps_eval.experiments.experiment import Experiment
from vps_eval.experiments.fit import Recipe, UserFit, run_fit, run_user_fit
from vps_eval.experiments.fit.recipe import USERS_CHANGE
from vps_eval.experiments.sweep import SweepPoints
from vps_eval.settings.grids import load_grid
from vps_eval.settings.importing import import_function
from vps_eval.settings.values import Settings
from vps_eval.tasks import ChoiceTask
from vps_jax import VPSError


@takes(SweepArguments)
def sweep(arguments: SweepArguments) -> Result:
    """Tries every combination of a grid, picks the best, and tests it on other items.

    Args:
        task: A task's name or a `Task`, as in `evaluate`. For a list of them, or a group, the mean of their
            accuracies picks one point for all, and `data` and `report_data` are dicts by task.
        model: A `LanguageModel`, or anything that `load_model` takes.
        grid: Each setting's values, such as `{"gamma": [0.3, 0.7]}`, or a preset or TOML file of them.
        change: A function `change(model, **point)` that returns a changed model or its `patch`. It gets the
            grid's values as they are, so they may be arrays or slices. Without it the keys are VPS's settings.
        config: The settings that each point starts from, as in `evaluate`.
        set: Settings to change in `config`, such as `{"tau": 0.4}`.

    Returns:
        A run whose verdict is on the best point, whose `params` is that point, and whose `model` is the
        changed model. Pass it to `evaluate` as an arm to test it further.

    Examples:
        >>> import vps_eval
        >>> swept = vps_eval.sweep("arc", "openai-community/gpt2", {"tau": [0.4, 0.8]}, data="demo")
        >>> swept.config.tau in (0.4, 0.8)
        True
        >>> def skip(model, layer):
        ...     return model.hooked({f"layers_{layer}": lambda x, y: x})
        >>> swept = vps_eval.sweep("arc", "openai-community/gpt2", {"layer": [0, 1]}, change=skip, data="demo")
        >>> list(swept.params)
        ['layer']
    """
    change, suite = _user_change(arguments), Suite(arguments)
    if not arguments.grid:
        raise VPSError("there is nothing to sweep; add --grid gamma=0.3,0.7")
    grid = load_grid(arguments.grid, as_given=change is not None)
    return sweep_tasks(
        suite, SweepPoints(change or settings_of(arguments.config, arguments.set), grid), arguments.points
    )


@takes(CalibrateArguments)
def calibrate(arguments: CalibrateArguments) -> Result:
    """Fits the parameters of your change, or a number or two for each layer, with the weights frozen.

    Args:
        task: What to fit on: the choices of `arc` or of a `ChoiceTask`, the worked solutions of `gsm8k`, or a
            plain `text`.
        model: A `LanguageModel`, or anything that `load_model` takes.
        change: A function `change(model, params)` that returns a changed model or its `patch`. It is traced.
        params: With `change`, the first value of what is fitted, which is any pytree of floats.
        optimizer: With `change`, any Optax optimizer. The default is Adam, from `learning_rate`.
        config: The settings whose gains are fitted, as in `evaluate`.
        set: Settings to change in `config`, such as `{"gamma": 0.7}`.
        out: The folder that keeps the run and resumes it. The fit is written to `calibration.toml` there,
            or with `change` to `params.json`.

    Returns:
        The fit, with its figures on the validation items. Pass it to `evaluate` as an arm to test it.

    Examples:
        >>> import vps_eval
        >>> fitted = vps_eval.calibrate("arc", "openai-community/gpt2", kind="scale", epochs=1, data="demo")
        >>> "layers_0/mlp/up_proj" in fitted.scales
        True
    """
    change = _user_change(arguments)
    arguments = _checked_for_change(arguments) if change else _checked_for_vps(arguments)
    if arguments.style == "cloze":  # the default, which a task without styles would refuse
        arguments = dataclasses.replace(arguments, style=None)  # type: ignore[arg-type]
    experiment = start_experiment("calibrate", arguments, controls=arguments.controls, fitting=True)
    task, recipe = experiment.task, _recipe(arguments)
    if arguments.objective and not isinstance(task, ChoiceTask):
        raise VPSError("--objective is for arc; leave it out")
    if change:
        return _fit_change(experiment, change, recipe, arguments)
    settings = _starting_settings(settings_of(arguments.config, arguments.set), arguments.kind)
    chosen = _chosen_steps(arguments).keys()
    run, fitted = run_fit(experiment, settings, recipe, chosen, arguments.validation_data, arguments.kl_data)
    return Result(run, experiment.storage.folder, Tuned(calibration_params(fitted.settings), fitted))


def _user_change(arguments: SweepArguments | CalibrateArguments) -> UserChange | None:
    if arguments.change is None:
        return None
    if arguments.config is not None or arguments.set:
        raise VPSError(
            "--config and --set are VPS's settings, and --change takes its place; for both, return "
            "model.patch(config) from the change"
        )
    return UserChange.of(arguments.change)


def _checked_for_change(arguments: CalibrateArguments) -> CalibrateArguments:
    """Returns the arguments, and refuses those that a fit of a user's change would ignore."""
    if arguments.params is None:
        raise VPSError(
            "--change needs --params, the floats from which the fit starts, such as jnp.zeros(768)"
        )
    if arguments.kind != "vps" or arguments.bound is not None or arguments.objective == "acc_fitted":
        raise VPSError("--kind, --bound and --objective acc_fitted are for gains and scales; leave them out")
    if arguments.optimizer is not None and arguments.learning_rate is not None:
        raise VPSError("--optimizer has its own learning rate; leave out --learning-rate")
    return arguments


def _checked_for_vps(arguments: CalibrateArguments) -> CalibrateArguments:
    """Returns the arguments without `chat` and `raw`, which a config's options may hold for other commands."""
    if arguments.params is not None or arguments.optimizer is not None or arguments.style == "raw":
        raise VPSError("--params, --optimizer and --style raw are for a fit of your own change; add --change")
    if arguments.chat is not None or arguments.raw:
        warnings.warn("--chat and --raw have no effect on a calibration without --change", stacklevel=2)
    return dataclasses.replace(arguments, chat=None, raw=False)


def _fit_change(
    experiment: Experiment, change: UserChange, recipe: Recipe, arguments: CalibrateArguments
) -> Result:
    params, optimizer = arguments.params, arguments.optimizer
    if isinstance(optimizer, str):
        optimizer = _call_named(optimizer, "--optimizer")
    if isinstance(optimizer, optax.MultiSteps):  # the one optimizer that is no GradientTransformation
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise VPSError(
            f"optimizer is a {type(optimizer).__name__}; give one of Optax's, such as optax.adam(1e-2)"
        )
    if isinstance(params, str):
        params = _call_named(params, "--params", baseline_model(experiment))
    objective = arguments.objective or ("acc" if experiment.task.style == "raw" else "acc_norm")
    recipe = dataclasses.replace(recipe, kind=USERS_CHANGE, objective=objective)
    run, fitted, params = run_user_fit(
        experiment, UserFit(change, params, optimizer), recipe, arguments.validation_data, arguments.kl_data
    )
    return Result(run, experiment.storage.folder, Tuned(params, fitted, is_users_change=True))


def _call_named(reference: str, flag: str, *arguments: Any) -> Any:
    """Returns what the function that the user has named as `file.py:function` returns."""
    function = import_function(reference, f"{flag} {reference}")
    try:
        return function(*arguments)
    except Exception as error:  # the user's function may raise anything
        raise VPSError(f"{flag} {reference}: it raised {type(error).__name__}: {error}") from error


def _chosen_steps(arguments: CalibrateArguments) -> dict[str, Any]:
    """Returns those parts of a recipe that the user has chosen. The recipe has the defaults of the rest."""
    names = ("objective", "epochs", "learning_rate", "bound")
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _recipe(arguments: CalibrateArguments) -> Recipe:
    default_kl = 1.0 if arguments.kl_data else 0.0
    kl = default_kl if arguments.kl is None else arguments.kl
    recipe = Recipe(arguments.kind, kl=kl, seed=arguments.seed, **_chosen_steps(arguments))
    if recipe.kl and not arguments.kl_data:
        raise VPSError("--kl weighs the change on other text, and --kl-data FILE gives that text; add it")
    if arguments.controls and arguments.kind == "scale":
        raise VPSError("--controls tests whether VPS matters, and --kind scale has no VPS; leave one out")
    return recipe


def _starting_settings(settings: Settings, kind: str) -> Settings:
    """Returns the settings without their scales, since a fit starts from the plain model."""
    if kind != "scale" and settings.vps.gain == 0:
        raise VPSError("gain is 0, which turns VPS off, so its gains cannot be fitted; add --set gain=1")
    if settings.scales:
        warnings.warn("the config's scales are not used: a fit starts from the plain model", stacklevel=2)
    settings = dataclasses.replace(settings, scales={})
    settings.warn_of_ineffective("plain")
    return settings
