"""What a calibration adds to a run: its controls, and the accuracy at its fitted length exponent."""

import dataclasses
import warnings
from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

from vps_eval.experiments.arms import BASELINE, Arm, control_for
from vps_eval.experiments.runner import Runner, Work
from vps_eval.experiments.scored import ChoiceWork
from vps_eval.settings.calibration_file import Calibration
from vps_eval.statistics.attribution import FITTED_RANDOM, LENGTH_CONTROL
from vps_eval.statistics.summary import ArmInfo
from vps_eval.storage.run_format import Record
from vps_eval.tasks import ARC

Scoring = tuple[float, float]  # a length exponent and a temperature


def length_controls(treatments: Sequence[Arm]) -> list[tuple[Arm, Calibration]]:
    """For each calibrated treatment: the baseline at a fitted length exponent, which labels buy without VPS."""
    return [
        (control_for(arm, LENGTH_CONTROL, treatments), arm.calibration)
        for arm in treatments
        if arm.calibration
    ]


def fitted_controls(treatments: Sequence[Arm]) -> list[Arm]:
    """The controls that `calibrate --controls` fitted beside each treatment."""
    arms = []
    for arm in treatments:
        for kind, fit in arm.calibration.controls.items() if arm.calibration else ():
            assert arm.settings is not None
            settings = arm.settings.with_fit(fit)
            if kind == FITTED_RANDOM:
                settings = settings.updated({"random_control": True}, kind)
            control = control_for(arm, kind, treatments)
            arms.append(dataclasses.replace(control, settings=settings, refine=arm.refine))
    return arms


def _applies(work: Work, calibration: Calibration) -> bool:
    """A length exponent is fitted on raw prompts of one style, without examples."""
    return isinstance(work, ChoiceWork) and work.task == ARC(calibration.style)


def plan_length_controls(work: Work, treatments: Sequence[Arm]) -> dict[str, Any]:
    """What the length controls add to a run's identity."""
    plan = {}
    for control, calibration in length_controls(treatments):
        if calibration.style == "text":
            continue
        if not _applies(work, calibration):
            warnings.warn(
                f"the calibration was fitted on {calibration.style} questions without --shots or --chat, so "
                "its length control does not apply here"
                + "; only --controls gives a control"
                * (not calibration.controls),
                stacklevel=2,
            )
        plan[control.name] = {"exponent": calibration.length_exponent, "temperature": calibration.temperature}
    return plan


def add_calibrated_records(
    runner: Runner, arms: Sequence[Arm], treatments: Sequence[Arm], indices: Sequence[int]
) -> list[ArmInfo]:
    """Stores the treatments' length controls, which it returns, and gives every record its fitted score.

    An arm that has no fitted exponent of its own is scored as the baseline is, at the first calibration's.
    """
    work = runner.work
    controls = [pair for pair in length_controls(treatments) if _applies(work, pair[1])]
    scorings = {arm.name: (own.length_exponent, own.temperature) for arm, own in controls}
    for name, scoring in scorings.items():
        runner.store([_as_control(runner, name, i, scoring) for i in indices])
    joint = [own for _, own in controls if own.own_scoring and own.style == "cloze"]
    if joint:
        shared = joint[0].length_exponent, joint[0].temperature
        for arm in arms:
            own = arm.calibration.own_scoring if arm.calibration and _applies(work, arm.calibration) else None
            scorings |= {} if arm.same_as else {arm.name: own or shared}
        runner.amend(
            [_rescored(runner, name, i, scoring) for name, scoring in scorings.items() for i in indices]
        )
    return [arm.info(()) for arm, _ in controls]


def _decide(
    runner: Runner, index: int, logprobs: list[float], scoring: Scoring
) -> tuple[str, bool, list[float]]:
    """The letter that wins, whether it is right, and every choice's score."""
    assert isinstance(runner.work, ChoiceWork)
    question, (exponent, temperature) = runner.work.questions[index], scoring
    scores = runner.work.task.scores(question, logprobs, exponent)
    letter = ascii_uppercase[scores.index(max(scores))]
    return letter, letter == question.answer, [score / temperature for score in scores]


def _as_control(runner: Runner, name: str, index: int, scoring: Scoring) -> Record:
    record: Record = runner.records[BASELINE, runner.work.questions[index].id] | {"arm": name}
    if not record["logprobs"]:
        return record
    letter, right, scores = _decide(runner, index, record["logprobs"], scoring)
    record |= {key: right for key in ("correct", "correct_acc") if key in record}
    return record | {"prediction": letter, "scores": scores}


def _rescored(runner: Runner, name: str, index: int, scoring: Scoring) -> Record:
    record = runner.records[name, runner.work.questions[index].id]
    if not record["logprobs"]:
        return record
    letter, right, scores = _decide(runner, index, record["logprobs"], scoring)
    return record | {"prediction_fitted": letter, "correct_fitted": right, "scores_fitted": scores}
