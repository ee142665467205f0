"""`doctor`: whether the code is right and fast on the device that is present."""

import dataclasses
import platform
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import jax

from vps_eval.progress.activity import activity
from vps_eval.progress.bar import progress_bar
from vps_models import LanguageModel
from vps_models.decoder.checks import device_checks
from vps_models.timing import random_model, time_steps

PLATFORMS: tuple[Any, ...] = ("cpu", "gpu", "tpu")
_PACKAGES = ("vps-jax", "jax", "jaxlib", "flax", "libtpu", "jax-cuda12-plugin", "jax-cuda13-plugin")


@dataclasses.dataclass(frozen=True, repr=False)
class Checkup:
    """What `doctor` found. It prints as a block to paste into a bug report.

    Attributes:
        about: the device, the versions and the dtype.
        checks: each form's `name`, `passed`, and its `error` and `limit` or else the `fault` that it raised.
        timings: milliseconds by step and side, or the fault that ended the timing.
    """

    about: dict[str, str]
    checks: list[dict[str, Any]]
    timings: dict[str, dict[str, float] | str]

    @property
    def passed(self) -> bool:
        faults = [timing for timing in self.timings.values() if isinstance(timing, str)]
        return not faults and all(check["passed"] for check in self.checks)

    def __repr__(self) -> str:
        lines = [
            *(f"{key:9} {value}" for key, value in self.about.items()),
            "",
            "Error against NumPy, as a share:",
        ]
        for check in self.checks:
            found = check.get("fault") or f"{check['error']:.1e} (limit {check['limit']:g})"
            lines.append(f"  {'ok' if check['passed'] else 'FAILED':6} {check['name']:38} {found}")
        lines += ["", "Milliseconds with VPS off and on:"]
        for step, sides in self.timings.items():
            if not isinstance(sides, str):
                ratios = {
                    side: f" ({ms / sides['off']:.2f} times)" * (side != "off") for side, ms in sides.items()
                }
                sides = ", ".join(f"{side} {ms:.1f}{ratios[side]}" for side, ms in sides.items())
            lines.append(f"  {step:25} {sides}")
        verdict = (
            "Every check passed." if self.passed else "Something failed. Please report it with this block."
        )
        return "\n".join(["```", *lines, "", verdict, "```"])


def doctor(*, dtype: str | None = None) -> Checkup:
    """Checks each form of the code on this device against NumPy, and times VPS off and on. It downloads nothing.

    On a CPU it also checks the forms of a GPU and a TPU.
    """
    with activity("making random weights"):
        model = random_model(dtype)
    checks = _checks(model)
    pallas = model.accelerator and any(check["passed"] for check in checks if "Pallas" in check["name"])
    timings: dict[str, dict[str, float] | str] = {}
    try:
        with activity("timing"):
            for step, milliseconds in time_steps(model, pallas):
                timings[step] = milliseconds
    except Exception as error:  # noqa: BLE001  whatever a device raises belongs in the report
        timings["FAILED"] = _one_line(error)
    return Checkup(_about(model), checks, timings)


def _checks(model: LanguageModel) -> list[dict[str, Any]]:
    capability = str(getattr(jax.local_devices()[0], "compute_capability", "8.0"))
    triton = capability[0].isdigit() and float(capability) >= 8
    planned = {}
    for name in [model.backend.platform] if model.accelerator else PLATFORMS:
        pallas = name == "tpu" or (name == "gpu" and model.accelerator and triton)
        for check in device_checks(model.backend._replace(platform=name), model.dtype, pallas):
            planned[f"{name} {check.name}"] = check
    checks: list[dict[str, Any]] = []
    with progress_bar("checking", len(planned)) as show:
        for title, check in planned.items():
            found: dict[str, Any]
            try:
                error = check.error()
                found = {"passed": error <= check.limit, "error": error, "limit": check.limit}
            except Exception as fault:  # noqa: BLE001  as above
                found = {"passed": False, "fault": _one_line(fault)}
            checks.append({"name": title, **found})
            show(len(checks))
    return checks


def _one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _about(model: LanguageModel) -> dict[str, str]:
    device, versions = jax.local_devices()[0], [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    capability = getattr(device, "compute_capability", None)
    kind = device.device_kind + (f", compute capability {capability}" if capability else "")
    return {
        "device": f"{jax.local_device_count()} × {kind}, {model.device_bytes / 1e9:.1f} GB",
        "system": f"{platform.system()} {platform.machine()}",
        "versions": ", ".join(versions),
        "dtype": model.dtype,
        "model": f"{model.architecture.num_layers} blocks of Qwen2.5-0.5B's shape, with random weights",
    }
