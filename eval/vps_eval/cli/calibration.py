"""`vps calibrate`."""

import dataclasses
from typing import Annotated, Any, Literal

from typer import Argument, Option

import vps_eval
from vps_eval.cli.experiments import EVERY_RUN, show
from vps_eval.cli.flags import Json, takes


@dataclasses.dataclass
class FitFlags:
    validation_data: Annotated[
        str | None,
        Option(metavar="FILE|ID", help="The items that decide when to stop. By default a fifth of --data."),
    ] = None
    style: Annotated[Literal["cloze", "letter"], Option(help="Score each choice's text or letter.")] = "cloze"
    objective: Annotated[
        Literal["acc_norm", "acc"], Option(help="Whose cross-entropy over the choices is minimised.")
    ] = "acc_norm"
    epochs: Annotated[int, Option(min=1, max=1000, help="The most passes over the training items.")] = 2
    learning_rate: Annotated[float, Option(min=1e-9, max=10, help="Adam's step size.")] = 0.03
    bound: Annotated[float, Option(min=1e-3, max=1e3, help="No gain exceeds this in size.")] = 2.0
    batch_size: Annotated[int | None, Option(min=1, help="Items in one step.")] = None


@takes(*EVERY_RUN, FitFlags)
def calibrate(
    task: Annotated[Literal["arc"], Argument(help="Gains are fitted on multiple choice.")] = "arc",
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit one gain for each layer, weights frozen, and write OUT/calibration.toml for --config."""
    vps_eval.tune_process()
    show(vps_eval.calibrate(task, **flags), as_json)
