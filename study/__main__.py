"""Runs the study with the `vps` command, and writes its tables and plots. Repeat the command to resume."""

import dataclasses
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from study.plan import load_plan
from study.report import finished, kept, write_report
from vps_jax.errors import VPSError


def main(
    scale: Annotated[
        Literal["cpu", "paper"],
        Option(help="paper: Qwen2.5 3B and 1.5B on whole splits, for an accelerator."),
    ] = "cpu",
    large: Annotated[str | None, Option(help="Another model for the runs named large-*.")] = None,
    small: Annotated[str | None, Option(help="Another model for the runs named small-*.")] = None,
    data: Annotated[
        Path | None, Option(help="A folder with the plan's data files, instead of the hub.")
    ] = None,
    out: Annotated[Path | None, Option(help="Where the runs go. By default runs/study-SCALE.")] = None,
    only: Annotated[list[str] | None, Option(help="Do this run alone. Repeatable.")] = None,
    page: Annotated[
        Path | None, Option(help="The page whose tables are rewritten. By default OUT/results.md.")
    ] = None,
    report: Annotated[
        bool, Option("--report", help="Run nothing. Store the finished runs, and write the tables and plots.")
    ] = False,
) -> None:
    """Does the study's runs that have not finished, and writes its tables and plots."""
    plan = load_plan(scale, out or Path(f"runs/study-{scale}"), data, large, small)
    plan.out.mkdir(parents=True, exist_ok=True)
    page = page or plan.out / "results.md"
    plan = dataclasses.replace(plan, kept=kept(page))
    for name in () if report else only or plan.runs:
        if plan.is_skipped(name):
            print(f"{name} is not needed: VPS's change is measurable on none of its tasks")
            continue
        command = plan.command(name)
        print(shlex.join(["python", "-m", *command]), flush=True)
        if status := subprocess.call([sys.executable, "-m", *command]):
            raise SystemExit(status)
    write_report(finished(plan.out, list(plan.runs)), page, plan.out)
    print(f"The tables are in {page}")


if __name__ == "__main__":
    try:
        typer.run(main)
    except (VPSError, OSError) as error:
        sys.exit(f"error: {error}")
