"""The settings of one arm: a preset or file, then `--set`, then a grid's point."""

import dataclasses
import math
import os
import warnings
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

from vps_eval.settings.calibration_file import Calibration, Fit, read_calibration
from vps_eval.settings.checks import repeated
from vps_eval.settings.files import (
    FUNCTION_KEYS,
    presets,
    read_with_parents,
    refuse_import,
    split_assignment,
    table_in,
)
from vps_eval.settings.functions import UserFunction, typed_value
from vps_eval.settings.no_effect import ineffective_settings
from vps_jax import VPSConfig, VPSError
from vps_jax.errors import suggestion
from vps_jax.integration import WEIGHTS
from vps_jax.verify import Verifier

Changes = Mapping[str, Any] | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class RefinementSettings:
    """The settings of refinement, the paper's Algorithm 3.

    Attributes:
        iterations: How often each problem is answered.
        samples: The further replies that are sampled in each iteration, to see whether they agree.
        sample_temperature: The temperature of those samples.
        numeric_weight: The weight of the verifier's numeric loss. The three weights after it are alike.
        lean_sampling: Whether to skip the samples that steer nothing.
    """

    iterations: int = 3
    samples: int = 3
    sample_temperature: float = 0.7
    numeric_weight: float = WEIGHTS["numeric"]
    units_weight: float = WEIGHTS["units"]
    self_consistency_weight: float = WEIGHTS["self_consistency"]
    algebraic_weight: float = WEIGHTS["algebraic"]
    lean_sampling: bool = False

    def __post_init__(self) -> None:
        limits = {"iterations": (1, 100), "samples": (0, 100), "sample_temperature": (0.01, 100)}
        numbers = dataclasses.asdict(self)
        if not isinstance(numbers.pop("lean_sampling"), bool):
            raise VPSError(f"lean_sampling is {self.lean_sampling!r}; give true or false")
        for name, value in numbers.items():
            low, high = limits.get(name, (0, 1e6))
            types, noun = (
                ((int,), "whole number") if name in ("iterations", "samples") else ((int, float), "number")
            )
            if type(value) not in types or not low <= value <= high:
                raise VPSError(f"{name} is {value!r}; give a {noun} from {low} to {high:g}")

    def verifier(self) -> Verifier:
        """Returns the verifier with these weights."""
        return Verifier({name: getattr(self, f"{name}_weight") for name in WEIGHTS})


_REFINEMENT_KEYS = [field.name for field in dataclasses.fields(RefinementSettings)]
_VPS_KEYS = [field.name for field in dataclasses.fields(VPSConfig)]
# The `seen_hashes` of each config that `Settings.config` has returned. It goes by id, since an equal config that a user
# wrote has seen no item.
_SEEN_BY_CONFIG: dict[int, frozenset[str]] = {}


@dataclasses.dataclass(frozen=True)
class Settings:
    """All the settings of an arm with VPS or with plain scales.

    Attributes:
        vps: The method's settings. A builder or policy of the user's is a `UserFunction` here.
        refinement: Those of refinement, which only a run that refines reads.
        calibration: The record of any fitted gains or scales.
        chosen: The keys that the user set. Only those are warned of if they have no effect.
        scales: A plain factor on each named layer's output, as `LanguageModel.scaled` takes them.
        chosen_on: The hashes of the items on which a sweep chose these settings.
    """

    vps: VPSConfig = dataclasses.field(default_factory=VPSConfig)
    refinement: RefinementSettings = dataclasses.field(default_factory=RefinementSettings)
    calibration: Calibration | None = None
    chosen: frozenset[str] = frozenset()
    scales: Mapping[str, float] = dataclasses.field(default_factory=dict)
    chosen_on: frozenset[str] = frozenset()

    @property
    def seen_hashes(self) -> frozenset[str]:
        """The hashes of the items that chose or fitted these settings."""
        return self.chosen_on.union(self.calibration.fitted_on.split() if self.calibration else ())

    @property
    def uses_vps(self) -> bool:
        """Whether VPS is part of the arm. Scales with `gain = 0` are a plain model, which bypasses it."""
        return not (self.scales and self.vps.gain == 0)

    def values(self) -> dict[str, Any]:
        """Returns every setting's value by its key."""
        values = {key: getattr(self.vps, key) for key in _VPS_KEYS} | dataclasses.asdict(self.refinement)
        return values | ({"scales": dict(self.scales)} if self.scales else {})

    def with_fit(self, fit: Fit) -> "Settings":
        """Returns these calibrated settings with the numbers of another fit, such as a control's."""
        assert self.calibration is not None
        changes: dict[str, Any] = {"gains": fit.gains, "scales": fit.scales}
        settings = self.updated(changes if fit.gains else changes | {"gain": 0.0}, "calibration")
        record = dataclasses.replace(
            self.calibration, own_exponent=fit.own_exponent, own_temperature=fit.own_temperature
        )
        return dataclasses.replace(settings, calibration=record, chosen=self.chosen)

    def functions(self) -> dict[str, UserFunction]:
        """Returns the user's builder and policy by their keys, where there are any."""
        return {key: f for key in FUNCTION_KEYS if isinstance(f := getattr(self.vps, key), UserFunction)}

    def config(self) -> VPSConfig:
        """Returns the `VPSConfig`, with the user's functions as they were given.

        If `load_settings` is given that very object, it knows again which items chose or fitted it.
        """
        self.check_fitted_functions()
        config = self.vps.replace(**{key: wrapped.function for key, wrapped in self.functions().items()})
        _SEEN_BY_CONFIG[id(config)] = self.seen_hashes
        weakref.finalize(config, _SEEN_BY_CONFIG.pop, id(config))
        return config

    def check_fitted_functions(self) -> None:
        """Refuses gains that were fitted with a user's function unless it is named again, as a file imports nothing."""
        for key, fitted in self.calibration.functions.items() if self.calibration else ():
            if key not in self.chosen:
                raise VPSError(
                    f"--config: these gains were fitted with the {key} {fitted['function']}, which a file cannot "
                    f"import; name it again with --set {key}=MODULE:FUNCTION, or set={{{key!r}: FUNCTION}} in Python"
                )
            if (function := self.functions().get(key)) is None or function.digest != fitted["digest"]:
                warnings.warn(
                    f"the {key} differs from {fitted['function']} as it was when these gains were fitted; "
                    "calibrate again if they should suit it",
                    stacklevel=2,
                )

    def updated(self, changes: Mapping[str, Any], place: str) -> "Settings":
        """Returns these settings with some values changed, after checking them.

        Args:
            changes: The new values by key.
            place: Where they were given, such as a file, for the message of an error.
        """
        changes = {key: plain_value(value) for key, value in changes.items()}
        scales = _checked_scales(changes.pop("scales", self.scales), place)
        for key, value in changes.items():
            refuse_import(key, value, place)
            if key not in _VPS_KEYS + _REFINEMENT_KEYS:
                raise VPSError(
                    f"{place}: {key!r} is not a setting; {suggestion(key, _VPS_KEYS + _REFINEMENT_KEYS)}"
                )
        try:
            with warnings.catch_warnings(action="ignore"):  # `warn_of_ineffective` says it, once
                vps = self.vps.replace(**{k: v for k, v in changes.items() if k in _VPS_KEYS})
            refinement = dataclasses.replace(
                self.refinement, **{k: v for k, v in changes.items() if k not in _VPS_KEYS}
            )
        except VPSError as error:
            raise VPSError(f"{place}: {error}") from None
        return dataclasses.replace(
            self, vps=vps, refinement=refinement, chosen=self.chosen | changes.keys(), scales=scales
        )

    def overridden(self, changes: Mapping[str, Any], place: str) -> "Settings":
        """Returns what `updated` does, except that `gamma` or `rank` alone also turns its adaptation off."""
        fixed = {f"adaptive_{key}": False for key in ("gamma", "rank") if key in changes}
        changed = self.updated(fixed | dict(changes), place)
        return dataclasses.replace(changed, chosen=self.chosen | changes.keys())

    def effective(self, mode: str) -> dict[str, Any]:
        """Returns the values that can change a result in a `mode` of `ineffective_settings`.

        Two arms in which these are equal cannot differ.
        """
        values = self.values()
        ineffective = ineffective_settings(values, mode)
        if values["builder"] == "hybrid" and "builder" in ineffective:
            values["builder"] = "sk"
        return {key: value for key, value in values.items() if key not in ineffective or key == "builder"}

    def warn_of_ineffective(self, mode: str, spare: Sequence[str] = (), prefix: str = "") -> None:
        """Warns of each setting that the user has set and that can have no effect.

        Args:
            mode: As in `ineffective_settings`.
            spare: Keys not to warn of, since another arm reads them.
            prefix: What each warning begins with, such as the arm's name.
        """
        for key, reason in ineffective_settings(self.values(), mode).items():
            if key in self.chosen and key not in spare:
                warnings.warn(f"{prefix}{key} has no effect: {reason}", stacklevel=2)


def _checked_scales(scales: Any, place: str) -> dict[str, float]:
    if not isinstance(scales, Mapping):
        raise VPSError(f"{place}: scales is {scales!r:.80}; give a table with a number for each layer's name")
    for name, scale in scales.items():
        if type(scale) not in (int, float) or not math.isfinite(scale):
            raise VPSError(f"{place}: the scale of {name} is {scale!r:.80}; give a number")
    return dict(scales)


def plain_value(value: Any) -> Any:
    """Returns a value from Python as a run can store it: an array as numbers, and a function with its digest."""
    if callable(value):
        return value if isinstance(value, UserFunction) else UserFunction(value)
    if isinstance(value, Mapping):
        return {key: plain_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_value(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def load_settings(config: Settings | VPSConfig | str | os.PathLike[str] | None, changes: Changes) -> Settings:
    """Returns the settings that a config and some changes to it give.

    Args:
        config: Settings, a `VPSConfig`, a preset's name or a file. None gives the defaults.
        changes: A mapping of values, or `KEY=VALUE` texts as typed after `--set`.
    """
    if isinstance(config, Settings):  # its functions may read other values by now
        settings = config.updated({key: f.function for key, f in config.functions().items()}, "config")
    elif isinstance(config, VPSConfig):
        settings = _from_config(config)
    elif isinstance(config, str | os.PathLike):
        settings = _from_file(os.fspath(config))
    elif config is None:
        settings = Settings()
    else:
        raise VPSError(f"a config is a {type(config).__name__}; give a VPSConfig, a preset's name or a file")
    values: dict[str, Any] = {}
    for entry in repeated(changes):
        if not isinstance(entry, Mapping):
            key, text = split_assignment(str(entry), "--set")
            entry = {key: typed_value(key, text, "--set")}
        values.update(entry)
    return settings.overridden(values, "--set")


def _from_config(config: VPSConfig) -> Settings:
    settings = Settings().updated({key: getattr(config, key) for key in _VPS_KEYS}, "config")
    defaults = Settings().values()
    changed = {key for key, value in settings.values().items() if value != defaults[key]}
    # A VPSConfig has itself warned of gamma and rank, and has grown its own max_rank.
    chosen = frozenset(changed - {"gamma", "rank", "max_rank"})
    return dataclasses.replace(
        settings, chosen=chosen, chosen_on=_SEEN_BY_CONFIG.get(id(config), frozenset())
    )


def _from_file(name: str) -> Settings:
    settings = Settings()
    for path, contents in read_with_parents(name):
        changes = {key: value for key, value in contents.items() if key not in ("options", "calibration")}
        before, settings = settings, settings.updated(changes, str(path))
        if path in presets().values():  # a preset spells out the paper's values, used or not
            settings = dataclasses.replace(settings, chosen=before.chosen)
        if "calibration" in contents:
            calibration = read_calibration(path, table_in(path, contents, "calibration"))
            chosen = before.chosen - calibration.functions.keys()
            settings = dataclasses.replace(settings, calibration=calibration, chosen=chosen)
    return settings
