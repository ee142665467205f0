"""The commands that neither run an experiment nor take a prompt."""

import json
from pathlib import Path
from typing import Any

from typer import Exit

import vps_eval
from vps_eval.cli import flags
from vps_eval.cli.flags import JSON, REQUIRED, SETTINGS, flag, takes
from vps_eval.reporting.terminal import print_summary, printable

_FINISHED = flag(Path, "A finished run's folder.", REQUIRED, positional=True)


@takes(
    SETTINGS,
    prediction=flag(str, "A reply."),
    gold=flag(str, "The right answer."),
    sample=flag(list[str], "Another reply, to measure how well they agree. Repeatable."),
    data=flag(Path, "A file of pairs, with the keys prediction and gold."),
    encoding=flags.ENCODING,
    **JSON,
)
def verify(as_json: bool, **given: Any) -> None:
    """Judge replies against the right answers, and show how far off each is."""
    for verdict in vps_eval.verify(**given):
        losses = ", ".join(f"{name} {loss:.4g}" for name, loss in verdict.losses.items())
        line = f"{'correct' if verdict.correct else 'wrong'}: read {verdict.answer or 'no answer'}; {losses}"
        print(json.dumps(vars(verdict)) if as_json else printable(line))


@takes(run=_FINISHED, out=flag(Path, "The page. By default RUN/report.html."), **JSON)
def report(run: Path, out: Path | None, as_json: bool) -> None:
    """Write a run as one self-contained HTML page."""
    page = str(vps_eval.report(run, out))
    print(json.dumps({"report": page}) if as_json else printable(page))


@takes(
    flags.SUMMARY,
    a=_FINISHED,
    b=flag(Path, "Another, whose results are tested against the first's.", REQUIRED, positional=True),
)
def compare(a: Path, b: Path, as_json: bool, verbose: bool) -> None:
    """Test one run against another on the items they share, and say what differs between them."""
    summary = vps_eval.compare(a, b).summary
    print(json.dumps(summary)) if as_json else print_summary(summary, verbose=verbose)


@takes(SETTINGS, JSON)
def settings(as_json: bool, **given: Any) -> None:
    """List the settings that --set changes, with their meanings and values, and the presets of --config."""
    listing = vps_eval.list_settings(**given)
    print(json.dumps(vars(listing)) if as_json else printable(repr(listing)))


@takes(
    model=flag(str, "The model that was calibrated: a hub id, folder, GGUF file, or demo.", REQUIRED),
    config=flags.config("The calibration.toml that vps calibrate --kind scale wrote.", REQUIRED, "FILE"),
    out=flag(Path, "A new or empty folder.", REQUIRED),
    dtype=flag(
        flags.Dtype,
        "Of the saved weights. bfloat16 halves their size and changes the log-probabilities.",
        "float32",
    ),
    revision=flags.REVISION,
)
def export(**given: Any) -> None:
    """Save a model, with a fitted plain scale in its weights, as a Hugging Face folder."""
    print(printable(str(vps_eval.export(**given))))


@takes(dtype=flags.DTYPE, **JSON)
def doctor(dtype: str | None, as_json: bool) -> None:
    """Check and time the code on this device, with no download."""
    found = vps_eval.doctor(dtype=dtype)
    print(json.dumps(vars(found) | {"passed": found.passed}) if as_json else printable(repr(found)))
    if not found.passed:
        raise Exit(1)
