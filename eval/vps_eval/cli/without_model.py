"""The commands that need no model."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import vps_eval
from vps_eval.cli.flags import Encoding, Json, MethodFlags, Verbose, takes
from vps_eval.reporting.terminal import print_summary, printable


@takes(MethodFlags)
def verify(
    prediction: Annotated[str | None, Option(help="A reply.")] = None,
    gold: Annotated[str | None, Option(help="The right answer.")] = None,
    sample: Annotated[
        list[str] | None, Option(help="Another reply, to measure how well they agree. Repeatable.")
    ] = None,
    data: Annotated[Path | None, Option(help="A file of pairs, with the keys prediction and gold.")] = None,
    encoding: Encoding = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Judge replies against the right answers, and show how far off each is."""
    for verdict in vps_eval.verify(prediction, gold, sample=sample, data=data, encoding=encoding, **flags):
        losses = ", ".join(f"{name} {loss:.4g}" for name, loss in verdict.losses.items())
        line = f"{'correct' if verdict.correct else 'wrong'}: read {verdict.answer or 'no answer'}; {losses}"
        print(json.dumps(vars(verdict)) if as_json else printable(line))


def report(
    run: Annotated[Path, Argument(help="A finished run's folder.")],
    out: Annotated[Path | None, Option(help="The page. By default RUN/report.html.")] = None,
    as_json: Json = False,
) -> None:
    """Write a run as one self-contained HTML page."""
    page = str(vps_eval.report(run, out))
    print(json.dumps({"report": page}) if as_json else printable(page))


def compare(
    a: Annotated[Path, Argument(help="A finished run's folder.")],
    b: Annotated[Path, Argument(help="Another, whose results are tested against the first's.")],
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Test one run against another on the items they share, and say what differs between them."""
    summary = vps_eval.compare(a, b).summary
    print(json.dumps(summary)) if as_json else print_summary(summary, verbose=verbose)


@takes(MethodFlags)
def settings(as_json: Json = False, **flags: Any) -> None:
    """List the settings that --set changes, with their meanings and values, and the presets of --config."""
    listing = vps_eval.list_settings(**flags)
    print(json.dumps(vars(listing)) if as_json else printable(repr(listing)))
