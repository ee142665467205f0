"""The `vps` command. JAX is imported only once a command runs, so `--help` is quick."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import typer

from vps_eval.cli import calibration, doctor, experiments, one_prompt, without_model
from vps_eval.reporting.terminal import printable
from vps_eval.storage import command_line
from vps_jax import VPSError

app = typer.Typer(
    help="Virtual Parameter Sharpening: run a language model with it and without, and see what it changed.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": experiments.demo,
    "generate": one_prompt.generate,
    "eval": experiments.evaluate,
    "ablate": experiments.ablate,
    "sweep": experiments.sweep,
    "calibrate": calibration.calibrate,
    "verify": without_model.verify,
    "inspect": one_prompt.inspect,
    "report": without_model.report,
    "compare": without_model.compare,
    "doctor": doctor.doctor,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_command)

_OUT_OF_MEMORY = (
    "out of memory; lower --batch-size or --points (calibrate and stats=batch then need a new --out)"
)


def _say(kind: str, message: Any) -> None:
    print(f"{kind}: {' '.join(printable(str(message)).splitlines())}", file=sys.stderr)


def run(arguments: Sequence[str]) -> int:
    """Runs one command and returns its exit status. A fault in the input is one line on stderr."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            app(list(arguments), prog_name="vps")
        except SystemExit as done:
            return int(done.code or 0)
        except VPSError as error:
            _say("error", error)
        except OSError as error:
            _say(
                "error",
                f"{error.filename or 'output'}: {error.strerror or error}; check the path and the disk",
            )
        except (MemoryError, RuntimeError, ValueError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            _say("error", _OUT_OF_MEMORY)
    return 1


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    command_line.set(["vps", *sys.argv[1:]])
    sys.exit(run(sys.argv[1:]))
