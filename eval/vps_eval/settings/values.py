"""The settings of one arm: a preset or file, then `--set`, then a grid's point."""

import dataclasses
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from vps_eval.settings.calibration_file import Calibration, Fit, read_calibration
from vps_eval.settings.checks import repeated
from vps_eval.settings.files import (
    FUNCTION_KEYS,
    presets,
    read_layers,
    refuse_import,
    split_assignment,
    table_in,
)
from vps_eval.settings.functions import OwnFunction, typed_value
from vps_eval.settings.no_effect import ineffective_settings
from vps_jax import VPSConfig, VPSError
from vps_jax.errors import suggestion
from vps_jax.integration import WEIGHTS
from vps_jax.verify import Verifier

Changes = Mapping[str, Any] | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Algorithm 3's settings: its iterations, the self-consistency samples and the verifier's weights."""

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
            (low, high), whole = limits.get(name, (0, 1e6)), name in ("iterations", "samples")
            if type(value) not in ((int,) if whole else (int, float)) or not low <= value <= high:
                raise VPSError(f"{name} is {value!r}; give a {'whole ' * whole}number from {low} to {high:g}")

    def verifier(self) -> Verifier:
        return Verifier({name: getattr(self, f"{name}_weight") for name in WEIGHTS})


_REFINEMENT_KEYS = [field.name for field in dataclasses.fields(Refinement)]
_VPS_KEYS = [field.name for field in dataclasses.fields(VPSConfig)]


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that one arm computes.

    Attributes:
        calibration: the record of any fitted gains or scales.
        chosen: the keys that the user set.
        scales: what `LanguageModel.scaled` takes.
        chosen_on: the marks of the items on which a sweep chose these settings.
    """

    vps: VPSConfig = dataclasses.field(default_factory=VPSConfig)
    refinement: Refinement = dataclasses.field(default_factory=Refinement)
    calibration: Calibration | None = None
    chosen: frozenset[str] = frozenset()
    scales: Mapping[str, float] = dataclasses.field(default_factory=dict)
    chosen_on: frozenset[str] = frozenset()

    @property
    def seen(self) -> frozenset[str]:
        """The marks of the items that chose or fitted them."""
        return self.chosen_on.union(self.calibration.fitted_on.split() if self.calibration else ())

    @property
    def uses_vps(self) -> bool:
        """Scales with `gain = 0` are a plain model, which bypasses VPS."""
        return not (self.scales and self.vps.gain == 0)

    def values(self) -> dict[str, Any]:
        values = {key: getattr(self.vps, key) for key in _VPS_KEYS} | dataclasses.asdict(self.refinement)
        return values | ({"scales": dict(self.scales)} if self.scales else {})

    def with_fit(self, fit: Fit) -> "Settings":
        """These calibrated settings with other fitted numbers."""
        assert self.calibration is not None
        changes: dict[str, Any] = {"gains": fit.gains, "scales": fit.scales}
        settings = self.updated(changes if fit.gains else changes | {"gain": 0.0}, "calibration")
        record = dataclasses.replace(
            self.calibration, own_exponent=fit.own_exponent, own_temperature=fit.own_temperature
        )
        return dataclasses.replace(settings, calibration=record, chosen=self.chosen)

    def functions(self) -> dict[str, OwnFunction]:
        """The user's own builder and policy, where there are any."""
        return {key: own for key in FUNCTION_KEYS if isinstance(own := getattr(self.vps, key), OwnFunction)}

    def config(self) -> VPSConfig:
        """With the user's functions as they were given."""
        self.check_fitted_functions()
        return self.vps.replace(**{key: own.function for key, own in self.functions().items()})

    def check_fitted_functions(self) -> None:
        """Gains that were fitted with a user's function need it named again, since a file imports nothing."""
        for key, fitted in self.calibration.functions.items() if self.calibration else ():
            if key not in self.chosen:
                raise VPSError(
                    f"--config: these gains were fitted with the {key} {fitted['function']}, which a file cannot "
                    f"import; name it again with --set {key}=MODULE:FUNCTION, or set={{{key!r}: FUNCTION}} in Python"
                )
            if (own := self.functions().get(key)) is None or own.digest != fitted["digest"]:
                warnings.warn(
                    f"the {key} differs from {fitted['function']} as it was when these gains were fitted; "
                    "calibrate again if they should suit it",
                    stacklevel=2,
                )

    def updated(self, changes: Mapping[str, Any], place: str) -> "Settings":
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
            loop = dataclasses.replace(
                self.refinement, **{k: v for k, v in changes.items() if k not in _VPS_KEYS}
            )
        except VPSError as error:
            raise VPSError(f"{place}: {error}") from None
        return dataclasses.replace(
            self, vps=vps, refinement=loop, chosen=self.chosen | changes.keys(), scales=scales
        )

    def overridden(self, changes: Mapping[str, Any], place: str) -> "Settings":
        """As `updated`, but `gamma` or `rank` alone turns its adaptation off."""
        fixed = {f"adaptive_{key}": False for key in ("gamma", "rank") if key in changes}
        changed = self.updated(fixed | dict(changes), place)
        return dataclasses.replace(changed, chosen=self.chosen | changes.keys())

    def effective(self, mode: str) -> dict[str, Any]:
        """The values that can change a result. Two arms with equal ones cannot differ."""
        values = self.values()
        ineffective = ineffective_settings(values, mode)
        if values["builder"] == "hybrid" and "builder" in ineffective:
            values["builder"] = "sk"
        return {key: value for key, value in values.items() if key not in ineffective or key == "builder"}

    def warn_of_ineffective(self, mode: str, spare: Sequence[str] = (), prefix: str = "") -> None:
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
    """A value from Python as a run can store it: an array as numbers, and a function with its digest."""
    if callable(value):
        return value if isinstance(value, OwnFunction) else OwnFunction(value)
    if isinstance(value, Mapping):
        return {key: plain_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_value(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def load_settings(config: Settings | VPSConfig | str | os.PathLike[str] | None, changes: Changes) -> Settings:
    """`config`, then `changes`: a mapping of values, or `KEY=VALUE` texts as typed after `--set`."""
    if isinstance(config, Settings):  # its functions may read other values by now
        settings = config.updated({k: own.function for k, own in config.functions().items()}, "config")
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
    return dataclasses.replace(settings, chosen=frozenset(changed - {"gamma", "rank", "max_rank"}))


def _from_file(name: str) -> Settings:
    settings = Settings()
    for path, contents in read_layers(name):
        changes = {key: value for key, value in contents.items() if key not in ("options", "calibration")}
        before, settings = settings, settings.updated(changes, str(path))
        if path in presets().values():  # a preset spells out the paper's values, used or not
            settings = dataclasses.replace(settings, chosen=before.chosen)
        if "calibration" in contents:
            calibration = read_calibration(path, table_in(path, contents, "calibration"))
            chosen = before.chosen - calibration.functions.keys()
            settings = dataclasses.replace(settings, calibration=calibration, chosen=chosen)
    return settings
