"""The arms of a run: what each one computes, and what must be said beside its figures."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from vps_eval.data import Question
from vps_eval.settings.calibration_file import Calibration
from vps_eval.settings.keywords import check_choice
from vps_eval.settings.values import Settings
from vps_eval.statistics.attribution import FITTED_ON
from vps_eval.statistics.summary import ArmInfo
from vps_jax import Patched, VPSError
from vps_jax.integration import targets
from vps_models import LanguageModel
from vps_models.integration import layer_names

BASELINE = "baseline"


@dataclasses.dataclass(frozen=True)
class Arm:
    """With no settings, VPS is bypassed. `refine` is `gold`, `self` or None."""

    name: str
    settings: Settings | None = None
    refine: str | None = None
    role: Literal["baseline", "treatment", "control"] = "treatment"
    same_as: str | None = None
    control_of: str | None = None

    @property
    def calibration(self) -> Calibration | None:
        return self.settings.calibration if self.settings else None

    def describe(self) -> dict[str, Any]:
        """Everything that its records depend on."""
        if self.settings is None:
            return {}
        values = self.settings.values() | {k: own.describe() for k, own in self.settings.functions().items()}
        if not values["lean_sampling"]:
            del values["lean_sampling"]  # stored runs that lack the key must still match
        if values["policy"] is None:
            del values["policy"]
        return values | {"refine": self.refine}

    def info(self, questions: Sequence[Question]) -> ArmInfo:
        notes = []
        if self.settings and self.settings.vps.stats == "batch":
            notes.append(
                "stats=batch lets an answer depend on its batch neighbours and on the text being scored"
            )
        fitted = []
        if self.settings and self.calibration:
            fitted = ["gains"] * self.settings.uses_vps + ["scales"] * bool(self.settings.scales)
            if seen := len(fitted_on([self], questions)):
                notes.append(
                    f"its {fitted[0]} {FITTED_ON} {seen} of these {len(questions)} items, labels included"
                )
        oracle = self.refine == "gold"
        return ArmInfo(
            self.name, self.role, oracle, self.same_as, tuple(notes), self.control_of, tuple(fitted)
        )


def fitted_on(arms: Sequence[Arm], questions: Sequence[Question]) -> list[str]:
    """The ids of the questions that some arm's calibration has seen."""
    seen = {digest for arm in arms if arm.calibration for digest in arm.calibration.fitted_on.split()}
    return [question.id for question in questions if seen and question.digest in seen]


def default_name(settings: Settings) -> str:
    return "vps" if settings.uses_vps else "scale"


def applied(model: LanguageModel, settings: Settings | None) -> tuple[LanguageModel, Patched | None]:
    """The model with the settings' scales, and their VPS on it, if they use any."""
    if settings is None:
        return model, None
    model = model.scaled(settings.scales)
    return model, model.patch(settings.vps) if settings.uses_vps else None


def baseline() -> Arm:
    return Arm(BASELINE, role="baseline")


def guide_of(refine: str | None) -> str | None:
    """The `refine` of an arm, from the keyword of that name."""
    check_choice("refine", refine or "none", ("gold", "self", "none"))
    return None if refine == "none" else refine


def check_names(arms: Mapping[str, Any]) -> None:
    if not isinstance(arms, Mapping):
        raise VPSError(f"arms is a {type(arms).__name__}; give configs by name, like {{'mine': VPSConfig()}}")
    for name in arms:
        if not (isinstance(name, str) and name.strip()):
            raise VPSError(f"arms: {name!r} is no name; give each arm a text as its name")
        if name == BASELINE:
            raise VPSError(f"arms: {BASELINE!r} is always run, without VPS; leave it out or rename it")


def control_for(arm: Arm, kind: str, treatments: Sequence[Arm]) -> Arm:
    """An arm's control, as yet without settings. Among several treatments it is `ARM/KIND`, and that arm's own."""
    if len(treatments) == 1 and arm.name != kind:
        return Arm(kind, role="control")
    return Arm(f"{arm.name}/{kind}", role="control", control_of=arm.name)


def with_controls(treatments: Sequence[Arm]) -> list[Arm]:
    """Each arm, then its random selectors scaled to the same perturbation size, then its perturbation reversed."""
    arms = []
    for arm in treatments:
        assert arm.settings is not None
        arms.append(arm)
        if not arm.settings.uses_vps:
            warnings.warn(f"--controls has no effect on {arm.name}, which has no VPS", stacklevel=2)
            continue
        changes = {"random": {"random_control": True}, "reversed": {"gain": -arm.settings.vps.gain}}
        for kind, change in changes.items():
            control, settings = control_for(arm, kind, treatments), arm.settings.updated(change, kind)
            arms.append(dataclasses.replace(control, settings=settings, refine=arm.refine))
    return arms


def warn_of_ineffective(arms: Sequence[Arm], mode: str) -> None:
    """Warns of each setting given by the user or the grid that no arm can feel."""
    variants = [arm.settings for arm in arms if arm.settings]
    felt = [key for variant in variants for key in variant.effective(mode)]
    chosen = frozenset().union(*(variant.chosen for variant in variants))
    dataclasses.replace(variants[0], chosen=chosen).warn_of_ineffective(mode, spare=felt)


def mark_twins(arms: Sequence[Arm], mode: str) -> list[Arm]:
    """Points each arm that cannot differ from an earlier one at that one, so that it is not run."""
    first: dict[str, str] = {}
    marked = []
    for arm in arms:
        twin = first.setdefault(repr(arm.settings and arm.settings.effective(mode)), arm.name)
        marked.append(arm if twin == arm.name else dataclasses.replace(arm, same_as=twin))
    return marked


def check_settings(model: LanguageModel, settings: Settings, sampled: bool = False) -> None:
    """Refuses settings that do not suit this model, before its weights load. `sampled`: a target is a majority."""
    if sampled and not settings.refinement.samples:
        raise VPSError("samples is 0, but label-free refinement takes its target from them; set samples=3")
    calibration, checkpoint = settings.calibration, model.checkpoint
    if calibration and calibration.model_fingerprint != checkpoint.fingerprint:
        raise VPSError(
            f"--config: these gains were fitted for {calibration.model} ({calibration.model_fingerprint[:12]}), "
            f"not {checkpoint.name} ({checkpoint.fingerprint[:12]}); run vps calibrate on this model"
        )
    settings.check_fitted_functions()
    model.scaled(settings.scales)
    targets.select(layer_names(model), settings.vps)
