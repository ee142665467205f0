"""`vps calibrate`."""

import dataclasses
from typing import Annotated, Any, ClassVar, Literal

from typer import Option

import vps_eval
from vps_eval.cli.experiments import EVERY_RUN, show
from vps_eval.cli.flags import Json, Task, Verbose, takes


@dataclasses.dataclass
class FitFlags:
    heading: ClassVar[str] = "The fit"
    kind: Annotated[
        Literal["vps", "scale", "both"],
        Option(help="What to fit for each layer: VPS's strength, a plain scale without VPS, or both."),
    ] = "vps"
    controls: Annotated[
        bool,
        Option("--controls", help="Also fit a plain scale and random features, to see whether VPS matters."),
    ] = False
    validation_data: Annotated[
        str | None,
        Option(
            metavar="FILE|ID",
            help="The items that decide when to stop. By default the hub's validation split, or else a "
            "fifth of the items, up to 300.",
        ),
    ] = None
    style: Annotated[
        Literal["cloze", "letter"], Option(help="For arc: score each choice's text (cloze) or its letter.")
    ] = "cloze"
    objective: Annotated[
        Literal["acc_fitted", "acc_norm", "acc"] | None,
        Option(help="For arc: fit how much a choice's length counts (default), divide by it, or ignore it."),
    ] = None
    epochs: Annotated[
        int | None, Option(min=1, max=1000, help="The most passes over the training items. By default 4.")
    ] = None
    learning_rate: Annotated[
        float | None, Option(min=1e-9, max=10, help="Adam's first step size. By default 0.04.")
    ] = None
    bound: Annotated[
        float | None,
        Option(
            min=1e-3,
            max=1e3,
            help="The most by which VPS's strength is multiplied, with either sign. By default 4.",
        ),
    ] = None
    kl_data: Annotated[
        str | None, Option(metavar="FILE", help="A plain text on which the model should not change.")
    ] = None
    kl: Annotated[float | None, Option(min=0, help="How much a change on --kl-data costs. By default 1.")] = (
        None
    )
    batch_size: Annotated[int | None, Option(min=1, help="The most items in one step.")] = None


@takes(*EVERY_RUN, FitFlags)
def calibrate(
    task: Task = "arc",
    as_json: Json = False,
    verbose: Verbose = False,
    **flags: Any,
) -> None:
    """Fit a number for each layer, with the weights frozen.

    It writes OUT/calibration.toml, which the other commands take as --config.
    """
    vps_eval.tune_process()
    show(vps_eval.calibrate(task, **flags), as_json, verbose)
