"""Who earned a gain: a treatment against its controls, and whether a calibration's gain is thanks to VPS."""

import re
from collections.abc import Mapping
from typing import Any

from vps_eval.settings.calibration_file import FITTED_RANDOM, FITTED_SCALE
from vps_eval.statistics.metrics import primary
from vps_eval.statistics.paired import ALPHA

LENGTH_CONTROL = "length_temperature"


def kind_of(name: str) -> str:
    """`random` for the control `mine/random`, and for `B:random` in a comparison."""
    return re.split("[/:]", name)[-1]


def direction(test: Mapping[str, Any]) -> int:
    """1 for a rise that survives the correction, -1 for such a fall, otherwise 0."""
    if test["p_holm"] > ALPHA:
        return 0
    return 1 if test["difference"] > 0 else -1


def standing(summary: Mapping[str, Any], comparison: Mapping[str, Any] | None) -> tuple[int, float]:
    """1 for a measurable lead, -1 for a measurable lag, otherwise 0; and the size of the lead."""
    if comparison is None:
        return 0, 0.0
    metric = primary(summary, comparison)
    test = comparison[metric.name]
    return metric.better * direction(test), metric.better * test["difference"]


def own_controls(summary: Mapping[str, Any], name: str) -> dict[str, Mapping[str, Any] | None]:
    """A treatment's comparison with each control of its own that can differ from the baseline, if it has one."""
    arms = summary["arms"]
    return {
        control: arms[name]["versus"].get(entry["same_as"] or control)
        for control, entry in arms.items()
        if entry["role"] == "control"
        and entry.get("control_of", name) == name
        and entry["same_as"] != summary["baseline"]
    }


def thanks_to_vps(summary: Mapping[str, Any], name: str) -> tuple[str, str | None]:
    """`yes`, `no`, `not_shown` or `not_tested`, and the control that stands most in the way, if any."""
    arm = summary["arms"][name]
    if not arm["uses_vps"]:
        return "no", None
    controls = {c: found for c, found in own_controls(summary, name).items() if kind_of(c) != LENGTH_CONTROL}
    # Only a control that has the arm's other changes too can show that they are not the cause.
    alike = any(set(arm["changes"]) <= set(summary["arms"][control]["changes"]) for control in controls)
    if not alike or not {FITTED_SCALE, FITTED_RANDOM} <= set(map(kind_of, controls)):
        return "not_tested", None
    closest = min(controls, key=lambda control: standing(summary, controls[control]))
    return {1: "yes", 0: "not_shown", -1: "no"}[standing(summary, controls[closest])[0]], closest
