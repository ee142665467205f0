"""The file that `vps calibrate` writes: an ordinary config, with fitted numbers and a record of their fit."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vps_eval.settings.files import FORMAT_VERSION, FUNCTION_KEYS
from vps_jax import VPSError

FITTED_SCALE, FITTED_RANDOM = "fitted_scale", "fitted_random"


@dataclasses.dataclass(frozen=True)
class Fit:
    """What one fit found. Without gains it has no VPS, and a fit on text has no exponent or temperature."""

    gains: dict[str, float] = dataclasses.field(default_factory=dict)
    scales: dict[str, float] = dataclasses.field(default_factory=dict)
    own_exponent: float | None = None
    own_temperature: float | None = None


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The `[calibration]` table.

    Attributes:
        style: the prompts that the fit saw, or `text`.
        length_exponent: the baseline's. It scores a choice as `logprob / characters^exponent / temperature`.
        fitted_on: the marks of the items that fitted it or chose its settings, separated by white space.
        functions: the name and digest of the user's builder or policy in the fit. They are never imported.
        own_exponent: with `own_temperature`, the calibrated model's. Gains that were fitted without have none.
        controls: the fits of `--controls`, by the names of their arms.
    """

    model: str
    model_fingerprint: str
    style: str
    length_exponent: float
    temperature: float
    fitted_on: str
    functions: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    own_exponent: float | None = None
    own_temperature: float | None = None
    controls: dict[str, Fit] = dataclasses.field(default_factory=dict)

    @property
    def own_scoring(self) -> tuple[float, float] | None:
        if self.own_exponent is None or self.own_temperature is None:
            return None
        return self.own_exponent, self.own_temperature


def read_calibration(path: Path, table: Mapping[str, Any]) -> Calibration:
    values = _checked(path, "calibration", table, Calibration)
    values["controls"] = {
        name: Fit(**_checked(path, f"calibration.controls.{name}", fit, Fit))
        for name, fit in values["controls"].items()
    }
    return Calibration(**values)


def _checked(path: Path, place: str, table: Mapping[str, Any], kind: type) -> dict[str, Any]:
    values = {}
    for field in dataclasses.fields(kind):
        key, is_table = field.name, field.default_factory is dict
        value = values[key] = table.get(key, {} if is_table else None)
        if is_table:
            entry_is_good = {"functions": _is_function_entry, "controls": _is_control}.get(
                key, _is_number_entry
            )
            good = isinstance(value, dict) and all(map(entry_is_good, value.items()))
        elif field.type is str:
            good = isinstance(value, str)
        elif value is None:
            good = field.default is None and not {"own_exponent", "own_temperature"} & table.keys()
        else:
            low, high = (1e-6, math.inf) if key.endswith("temperature") else (-10, 10)
            good = isinstance(value, int | float) and low <= value < high
        if not good:
            raise VPSError(f"{path}: {place}.{key} is {value!r:.80}; run vps calibrate again")
    return values


def _is_control(entry: tuple[str, Any]) -> bool:
    return entry[0] in (FITTED_SCALE, FITTED_RANDOM) and isinstance(entry[1], dict)


def _is_number_entry(entry: tuple[str, Any]) -> bool:
    return type(entry[1]) in (int, float) and math.isfinite(entry[1])


def _is_function_entry(entry: tuple[str, Any]) -> bool:
    match entry:
        case key, {"function": str(), "digest": str()}:
            return key in FUNCTION_KEYS
    return False


def calibration_text(values: Mapping[str, Any], calibration: Calibration) -> str:
    import textwrap

    import tomlkit

    digests = "\n".join([*textwrap.wrap(calibration.fitted_on, 102), ""])
    record = dataclasses.asdict(calibration) | {"fitted_on": tomlkit.string(digests, multiline=True)}
    fits = dataclasses.asdict(calibration)["controls"]
    record["controls"] = {name: _filled(fit) for name, fit in fits.items()}
    left_out = ("gains", "scales", *calibration.functions)
    settings = {key: value for key, value in values.items() if value is not None and key not in left_out}
    tables = {"gains": values["gains"], "scales": values.get("scales"), "calibration": _filled(record)}
    contents = {"format_version": FORMAT_VERSION, **settings, **_filled(tables)}
    fitted = "Gains" if values["gains"] else "Scales"
    return f"# {fitted} fitted by vps calibrate. Use them with --config.\n" + tomlkit.dumps(contents)


def _filled(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None and value != {}}
