"""What a sweep or a calibration found, in memory or in its folder. Reading the numbers needs no JAX."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vps_eval.runs.run_format import CALIBRATION
from vps_eval.runs.stored_params import read_params
from vps_eval.statistics import Summary
from vps_jax import VPSError

if TYPE_CHECKING:
    from vps_eval.arms.loaded import ModelArm
    from vps_eval.settings.values import Settings
    from vps_jax import Patched
    from vps_models import LanguageModel


@dataclasses.dataclass(frozen=True)
class Tuned:
    """What a sweep or a calibration in this process ended with.

    Attributes:
        params: The best point, or the fitted pytree.
        arm: The arm that those make, which knows the items that chose or fitted it.
        is_users_change: Whether a user's function made that arm. If not, its settings are all there is to it.
    """

    params: Any
    arm: "ModelArm"
    is_users_change: bool = False

    @property
    def settings(self) -> "Settings | None":
        """The settings of VPS that were chosen or fitted, or None for a user's change."""
        return None if self.is_users_change else self.arm.settings  # type: ignore[attr-defined]

    def model(self) -> "LanguageModel | Patched":
        """Returns the changed model, which is known again if it comes back as an arm."""
        from vps_eval.arms.chosen_models import remembered_model

        return remembered_model(self.arm)


def users_change_in(summary: Summary) -> str | None:
    """Returns the name of the function that a run swept or fitted, if it had one."""
    return (summary.get("sweep") or summary.get("calibration") or {}).get("change")


def calibration_params(settings: "Settings") -> dict[str, dict[str, float]]:
    """Returns the gains and the scales of calibrated settings, each by the layer's name."""
    return {"gains": dict(settings.vps.gains) if settings.uses_vps else {}, "scales": dict(settings.scales)}


def stored_params(folder: Path | None, summary: Summary) -> Any:
    """Returns the best point of a stored sweep, or the numbers of a stored calibration."""
    if folder and users_change_in(summary):
        return read_params(folder).params
    if sweep := summary.get("sweep"):
        return dict(sweep["points"][sweep["best"]])
    if folder and "calibration" in summary:
        from vps_eval.settings.values import load_settings

        return calibration_params(load_settings(folder / CALIBRATION, None))
    raise VPSError("only the result of sweep or calibrate holds params")
