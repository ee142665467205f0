"""`vps export`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import vps_eval
from vps_eval.cli.defaults import defaults_from
from vps_eval.cli.flags import takes
from vps_eval.reporting.terminal import printable


@takes()
def export(
    model: Annotated[
        str, Option(help="The model that was calibrated: a hub id, folder, GGUF file, or demo.")
    ],
    config: Annotated[
        str,
        Option(
            metavar="FILE",
            help="The calibration.toml that vps calibrate --kind scale wrote.",
            is_eager=True,
            callback=defaults_from,
        ),
    ],
    out: Annotated[Path, Option(help="A new or empty folder.")],
    dtype: Annotated[
        Literal["float32", "bfloat16"],
        Option(help="Of the saved weights. bfloat16 halves their size and changes the log-probabilities."),
    ] = "float32",
    revision: Annotated[str | None, Option(help="A branch, tag or commit on the hub.")] = None,
) -> None:
    """Save a model, with a fitted plain scale in its weights, as a Hugging Face folder."""
    print(printable(str(vps_eval.export(model, config=config, out=out, dtype=dtype, revision=revision))))
