"""Turns what a user gives as arms into the arms of a run."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from vps_eval.api.arguments import EvaluateArguments
from vps_eval.api.result import Result, settings_of
from vps_eval.api.tuned_arms import TunedChange, as_tuned_change
from vps_eval.arms.adapters import RequestedAdapter
from vps_eval.arms.arm import BASELINE, Arm
from vps_eval.arms.chosen_models import seen_by
from vps_eval.arms.loaded import ModelArm, default_name
from vps_eval.arms.outside import OutsideArm
from vps_eval.arms.outside_model import is_outside_model
from vps_eval.experiments.experiment import Experiment
from vps_eval.settings.checks import repeated
from vps_eval.settings.importing import import_function
from vps_eval.settings.values import Settings
from vps_jax import Patched, VPSConfig, VPSError
from vps_models import LanguageModel
from vps_models.model import is_adapter_folder, snapshot, source_of

ArmFunction = Callable[[Any], Any]  # from the baseline's model to an arm
_KINDS = "a VPSConfig, a preset's name or a file, a changed model or its patch, or an object with score or generate"
_MODEL_HINT = (
    " (give another checkpoint as load_model's result, and an adapter on the hub as model.adapted's)"
)


def refinement_target(refine: str | None) -> str | None:
    """Returns `gold`, `self` or None, from the keyword `refine`, which may also be `none`."""
    return None if refine == "none" else refine


class RequestedArms:
    """The arms that a call of `evaluate` asks for.

    Configs are read and functions are imported as this is made, so that a fault in them waits for no download.
    """

    def __init__(self, arguments: EvaluateArguments) -> None:
        arms, config = arguments.arms, arguments.config
        if arms is not None and config is not None:
            raise VPSError("arms and config exclude each other; give the config as one of the arms")
        if not isinstance(arms, Mapping | None):
            raise VPSError(
                f"arms is a {type(arms).__name__}; give them by name, like {{'mine': VPSConfig()}}"
            )
        self._changes, self._refine = arguments.set, refinement_target(arguments.refine)
        self._change = arguments.change
        self._values = {name: self._read(name, value) for name, value in (arms or {}).items()}
        if tuned := as_tuned_change(config, None, self._change):
            self._values = {tuned.default_name: tuned}
        elif arms is None and (not arguments.arm or config is not None or arguments.set):
            settings = settings_of(config, arguments.set)
            self._values = {default_name(settings): settings}
        self._functions = [pair for entry in repeated(arguments.arm) for pair in _named_functions(entry)]
        if self._change is not None and not any(isinstance(v, TunedChange) for v in self._values.values()):
            raise VPSError(
                "--change names the function of a stored sweep or fit, and no arm is one; give its folder as "
                "--config, or test a function of the model alone with --arm"
            )
        _check_names([*self._values, *(name for name, _ in self._functions)])

    def make(self, experiment: Experiment) -> list[Arm]:
        """Returns the arms, which opens the baseline and calls the user's functions on it."""
        values = self._values
        for name, function in self._functions:
            if name in values:  # made for an earlier task of a suite, which has the same baseline
                continue
            # Each gets a copy, in case it assigns into the variables.
            value = function(snapshot(experiment.loaded) if experiment.loaded else experiment.baseline.source)
            if value is None:
                raise VPSError(f"arm {name!r}: its function returned nothing; return {_KINDS}")
            values[name] = self._read(name, value)
        if self._changes and not any(isinstance(value, Settings | Patched) for value in values.values()):
            warnings.warn("set has no effect: no arm has settings", stacklevel=2)
        return [self._arm(experiment, name, value) for name, value in values.items()]

    def _read(self, name: str, value: Any) -> Any:
        """Returns a model as it is, and a config as its settings."""
        if isinstance(value, LanguageModel | Patched) or is_outside_model(value):
            return value
        if is_adapter_folder(value):
            return RequestedAdapter(name, value)
        if tuned := as_tuned_change(value, name, self._change):
            return tuned
        if value is None:
            warnings.warn(
                f"arm {name!r} is None, which runs VPS with its default settings; give VPSConfig() if you mean "
                "that, or leave the arm out, since the baseline always runs without VPS",
                stacklevel=2,
            )
        elif not isinstance(value, VPSConfig | Result | Settings | str | os.PathLike):
            raise VPSError(f"arm {name!r} is a {type(value).__name__}; give {_KINDS}")
        try:
            return settings_of(value, self._changes)  # type: ignore[arg-type]
        except VPSError as error:
            hint = _MODEL_HINT if "no such file" in str(error) else ""
            raise VPSError(f"arm {name!r}: {error}{hint}") from None

    def _arm(self, experiment: Experiment, name: str, value: Any) -> Arm:
        if isinstance(value, RequestedAdapter):
            value = value(experiment.baseline.source)
        if isinstance(value, TunedChange):
            changed, seen_hashes = value.restore(experiment)
            return cast(ModelArm, self._arm(experiment, name, changed)).having_seen(seen_hashes)
        if isinstance(value, Settings):
            return experiment.arm(name, value, self._refine)
        if isinstance(value, Patched):
            source = source_of(value)
            patched = experiment.arm(name, settings_of(value.config, self._changes), self._refine, source)
            return patched.having_seen(seen_by(value, experiment.loaded))
        if self._refine:
            raise VPSError(f"arm {name!r} has no VPS, which is what --refine adjusts; leave one of them out")
        if not isinstance(value, LanguageModel):
            return OutsideArm(name=name, source=value, base=experiment.baseline.source)
        arm = ModelArm(
            name=name, source=value, base=experiment.loaded, chosen_on=seen_by(value, experiment.loaded)
        )
        if not arm.identity():
            warnings.warn(
                f"arm {name!r} is the baseline's model, unchanged; hooked, edited and scaled return a new one",
                stacklevel=2,
            )
        return arm


def _named_functions(entry: Any) -> list[tuple[str, ArmFunction]]:
    """Reads one value of the keyword `arm`: functions by name, or a text `NAME=file.py:function` or `NAME=ADAPTER`."""
    if isinstance(entry, Mapping):
        for name, function in entry.items():
            if not callable(function):
                raise VPSError(f"arm {name!r} is no function of the model; give it under arms")
        return list(entry.items())
    name, equals, reference = (part.strip() for part in str(entry).partition("="))
    if not (equals and reference) or reference.endswith(".py"):
        raise VPSError(f"--arm {entry}: write it as NAME=file.py:function, or as NAME=FOLDER for an adapter")
    if ":" not in reference or os.path.isdir(os.path.expanduser(reference)):
        return [(name, RequestedAdapter(name, reference))]
    function = import_function(reference, f"--arm {entry}")

    def call(model: Any) -> Any:
        try:
            return function(model)
        except Exception as error:  # the user's function may raise anything
            kind = "" if isinstance(error, VPSError) else f"it raised {type(error).__name__}: "
            raise VPSError(f"--arm {entry}: {kind}{error}") from error

    return [(name, call)]


def _check_names(names: Sequence[Any]) -> None:
    for name in names:
        if not (isinstance(name, str) and name.strip()):
            raise VPSError(f"arms: {name!r} is no name; give each arm a text as its name")
        if name == BASELINE:
            raise VPSError(
                f"arms: {BASELINE!r} is always run, as the model is given; leave it out or rename it"
            )
        if names.count(name) > 1:
            raise VPSError(f"arms: {name!r} names two arms; rename one")
