"""A calibration's second question: is its gain thanks to VPS, or would any fitted numbers have done as well?"""

import re
from collections.abc import Mapping
from typing import Any

from vps_eval.statistics.paired import ALPHA

LENGTH_CONTROL, FITTED_SCALE, FITTED_RANDOM = "length_temperature", "fitted_scale", "fitted_random"
FITTED_ON = "were fitted on"  # in the note of an arm whose fit has seen the items


def kind_of(name: str) -> str:
    """`random` for the control `mine/random`, and for `B:random` in a comparison."""
    return re.split("[/:]", name)[-1]


def own_controls(summary: Mapping[str, Any], name: str) -> dict[str, Mapping[str, Any] | None]:
    """A treatment's test against each control of its own that can differ from the baseline, if they share items."""
    arms, tests = summary["arms"], {}
    for control, entry in arms.items():
        run = entry["same_as"] or control
        if (
            entry["role"] == "control"
            and entry.get("control_of", name) == name
            and run != summary["baseline"]
        ):
            tests[control] = arms[name]["versus"].get(run, {}).get(summary["primary_metric"])
    return tests


def lead(test: Mapping[str, Any] | None, better: int) -> int:
    """1 for a measurable lead, -1 for a measurable lag, otherwise 0. `better` is the sign of a good change."""
    if test is None or test["p_holm"] > ALPHA:
        return 0
    return 1 if better * test["difference"] > 0 else -1


def thanks_to_vps(summary: Mapping[str, Any], name: str, better: int) -> tuple[str, str | None]:
    """`yes`, `no`, `not_shown` or `not_tested`, and the control that stands most in the way, if any."""
    if "gains" not in summary["arms"][name]["fitted"]:
        return "no", None
    tests = {c: test for c, test in own_controls(summary, name).items() if kind_of(c) != LENGTH_CONTROL}
    if not {FITTED_SCALE, FITTED_RANDOM} <= set(map(kind_of, tests)):
        return "not_tested", None

    def standing(control: str) -> tuple[int, float]:
        test = tests[control]
        return lead(test, better), better * test["difference"] if test else 0.0

    closest = min(tests, key=standing)
    return {1: "yes", 0: "not_shown", -1: "no"}[standing(closest)[0]], closest
