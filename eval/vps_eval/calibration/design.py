"""The run of `vps calibrate`: fit on one split, stop on another, and write the config."""

import dataclasses
from collections.abc import Sequence

from vps_eval.calibration.fitting import Fitting
from vps_eval.calibration.losses import ChoiceLoss, TextLoss
from vps_eval.calibration.penalty import Penalty
from vps_eval.calibration.recipe import EXPONENTS, Recipe
from vps_eval.experiments.arms import BASELINE, Arm, baseline, default_name
from vps_eval.experiments.calibrated import add_calibrated_records, fitted_controls
from vps_eval.experiments.opening import Storage, open_run
from vps_eval.experiments.passages import PassageWork
from vps_eval.experiments.runner import Runner
from vps_eval.experiments.scored import ChoiceWork
from vps_eval.settings.calibration_file import Calibration, calibration_text
from vps_eval.settings.values import Settings
from vps_eval.statistics.attribution import FITTED_RANDOM, FITTED_SCALE
from vps_eval.statistics.verdict import Summary
from vps_eval.storage.run_folder import write_atomically
from vps_eval.storage.run_format import CALIBRATION, Json, Run
from vps_jax import VPSError

_NO_TEST = "These items decided when to stop; test it on others with vps eval."


def fit(
    work: ChoiceWork | PassageWork,
    storage: Storage,
    data_name: str,
    settings: Settings,
    split: int,
    recipe: Recipe,
    controls: bool,
    penalty: Penalty | None,
) -> tuple[Run, Settings]:
    """The first `split` items train and the rest validate. The summary, on those, is no test result."""
    name, config = "scale" if recipe.kind == "scale" else "vps", settings.vps
    wanted = {name: (recipe.kind, config)}
    plan = {"training": split, "recipe": dataclasses.asdict(recipe), "batch_size": work.batch_size}
    plan |= {"controls": controls, "kl_data": penalty and penalty.fingerprint}
    if controls:
        wanted[FITTED_SCALE] = "scale", config
        wanted[FITTED_RANDOM] = recipe.kind, settings.updated({"random_control": True}, "--controls").vps
    with open_run(work, storage, "calibrate", data_name, [baseline(), Arm(name, settings)], plan) as runner:
        loss: ChoiceLoss | TextLoss
        if isinstance(work, ChoiceWork):
            loss = ChoiceLoss(work, baseline_logprobs(runner, range(split)), EXPONENTS[recipe.objective])
            record = record_of(work, settings, work.task.style, *loss.baseline)
        else:
            loss, record = TextLoss(work, split), record_of(work, settings, "text", 1.0, 1.0)
        start = baseline_logprobs(runner, range(split, len(work.questions)))
        fitting = Fitting(work, split, start, loss, penalty, recipe, runner.folder)
        results = {arm: fitting.fit(arm, *how) for arm, how in wanted.items()}
        own, account = results.pop(name)
        record = dataclasses.replace(record, controls={arm: found for arm, (found, _) in results.items()})
        settings = dataclasses.replace(settings, calibration=record).with_fit(own)
        account = {"kind": recipe.kind, **account}
        if isinstance(work, ChoiceWork):
            account["objective"] = recipe.objective
        if controls:
            account["controls"] = {arm: figures for arm, (_, figures) in results.items()}
        summary, settings = conclude(runner, settings, split, account)
        summary["verdict"] += f" {_NO_TEST}"
        for arm, figures in {name: account, **account.get("controls", {})}.items():
            if figures["best_step"] == 0:
                summary["warnings"].append(
                    f"{arm}: no step lowered the validation loss, so the fit changes nothing"
                )
            elif figures["stopped_by"] == "epochs":
                summary["warnings"].append(f"{arm}: the loss was still falling; more --epochs may gain more")
        return runner.finish(summary, list(summary["arms"])), settings


def baseline_logprobs(runner: Runner, indices: Sequence[int]) -> list[list[float]]:
    runner.run([baseline()], indices)
    records = [runner.records[BASELINE, runner.work.questions[i].id] for i in indices]
    for record in records:
        if record.get("error"):
            raise VPSError(f"item {record['id']!r}: {record['error']}; check the model's weights")
    return [record["logprobs"] if "logprobs" in record else [record["logprob"]] for record in records]


def record_of(
    work: ChoiceWork | PassageWork, settings: Settings, style: str, exponent: float, temperature: float
) -> Calibration:
    checkpoint, digests = work.model.checkpoint, " ".join(question.digest for question in work.questions)
    functions = {key: own.describe() for key, own in settings.functions().items()}
    return Calibration(
        checkpoint.name, checkpoint.fingerprint, style, exponent, temperature, digests, functions
    )


def conclude(runner: Runner, settings: Settings, split: int, account: Json) -> tuple[Summary, Settings]:
    """Writes the fitted settings, and scores them and their controls on the validation items."""
    record, validation = settings.calibration, range(split, len(runner.work.questions))
    assert record is not None
    settings = dataclasses.replace(settings, chosen=frozenset(record.functions))
    if runner.folder:
        write_atomically(runner.folder.path / CALIBRATION, calibration_text(settings.values(), record))
    fitted = Arm(default_name(settings), settings)
    arms = [baseline(), fitted, *fitted_controls([fitted])]
    runner.run(arms, validation)
    summary = runner.summarize(arms, validation, add_calibrated_records(runner, arms, [fitted], validation))
    summary["calibration"] = {"file": runner.folder and CALIBRATION, "training_items": split, **account}
    if isinstance(runner.work, ChoiceWork):
        summary["calibration"] |= {
            "length_exponent": record.length_exponent,
            "temperature": record.temperature,
        }
    return summary, settings
