"""Where the time of a short command goes, from its start to its exit, with a warm cache."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from benchmarks import sampled_command
from benchmarks.timing import Measurement

_ROOT = Path(__file__).parents[1]
_START_AND_EXIT, _WHOLE = "Python's start and exit", "the whole command"
_ROWS = (*sampled_command.PHASES, sampled_command.OTHER, _START_AND_EXIT, _WHOLE)


def seconds_by_phase(checkout: Path, arguments: Sequence[object]) -> dict[str, float]:
    """Runs a checkout's `vps` in a new process and into a new folder, and returns the seconds of each phase."""
    packages = os.pathsep.join(str(checkout.resolve() / folder) for folder in ("", "models", "eval"))
    with tempfile.TemporaryDirectory() as scratch:
        report, out = Path(scratch, "phases.json"), Path(scratch, "run")
        command = [sys.executable, "-P", sampled_command.__file__, report, *arguments, "--out", out]
        start = time.perf_counter()
        child = subprocess.run(
            list(map(str, command)), env=os.environ | {"PYTHONPATH": packages}, capture_output=True, text=True
        )
        whole = time.perf_counter() - start
        if child.returncode:
            raise RuntimeError(child.stderr)
        seconds = json.loads(report.read_text())
    return seconds | {_START_AND_EXIT: whole - sum(seconds.values()), _WHOLE: whole}


def phases(
    model: str | Path,
    arc: Path,
    rounds: int,
    items: int = 64,
    against: Path | None = None,
    warm_up: bool = True,
) -> Iterator[Measurement]:
    """Yields the median seconds of each phase of `vps eval arc`.

    Args:
        model: a folder, or a name on the hub.
        arc: the questions.
        rounds: the timed runs.
        items: how many questions are scored.
        against: another checkout of this project, which takes turns with this one.
        warm_up: whether each checkout first runs once to fill the caches.
    """
    arguments = "eval", "arc", "--model", model, "--data", arc, "--limit", items
    checkouts = [_ROOT, against] if against else [_ROOT]
    turns = [
        [seconds_by_phase(checkout, arguments) for checkout in checkouts] for _ in range(warm_up + rounds)
    ]
    for row in _ROWS:
        ours, *theirs = ([run.get(row, 0.0) for run in runs] for runs in zip(*turns[warm_up:], strict=True))
        detail = _spread(ours) + "".join(
            f"; {statistics.median(t):.2f} s in the other, {_spread(t)}" for t in theirs
        )
        yield Measurement(f"seconds in {row}", statistics.median(ours), detail)


def _spread(seconds: Sequence[float]) -> str:
    return f"from {min(seconds):.2f} to {max(seconds):.2f}"


def main(
    arc: Annotated[Path, Option(exists=True, help="ARC questions.")],
    model: Annotated[str, Option(help="A folder, or a name on the hub.")] = "openai-community/gpt2",
    rounds: Annotated[int, Option(min=1, help="Timed runs of each checkout.")] = 3,
    items: Annotated[int, Option(min=1, help="Questions to score.")] = 64,
    against: Annotated[
        Path | None, Option(exists=True, file_okay=False, help="Another checkout to take turns with.")
    ] = None,
    warm_up: Annotated[bool, Option(help="Run once first, to fill the caches.")] = True,
) -> None:
    """Time each phase of vps eval arc."""
    if against and not (against / "eval" / "vps_eval").is_dir():
        raise typer.BadParameter(f"{against} has no eval/vps_eval; give a checkout of this project")
    print("| measure | value | detail |\n|---|---|---|")
    for row in phases(model, arc, rounds, items, against, warm_up):
        print(f"| {row.measure} | {row.value:.2f} | {row.detail} |")


if __name__ == "__main__":
    typer.run(main)
