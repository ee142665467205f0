"""Runs the study with the `vps` command, and writes its tables and plots. Repeat the command to resume."""

import dataclasses
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from study.findings import slug
from study.plan import load_plan
from study.report import finished, kept, write_report
from vps_jax.errors import VPSError
from vps_models.checkpoint.sources import open_checkpoint


def main(
    model: Annotated[
        str | None, Option(help="Ask the study's three questions of this model, and run nothing else.")
    ] = None,
    scale: Annotated[
        Literal["cpu", "paper"],
        Option(help="paper: Qwen2.5 3B as large and 1.5B as small, on whole splits, for an accelerator."),
    ] = "cpu",
    large: Annotated[str | None, Option(help="Another model for the runs named large-*.")] = None,
    small: Annotated[str | None, Option(help="Another model for the runs named small-*.")] = None,
    data: Annotated[
        Path | None, Option(help="A folder with the plan's data files, instead of the hub.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="Where the runs go. By default runs/study-MODEL or runs/study-SCALE.")
    ] = None,
    only: Annotated[list[str] | None, Option(help="Do this run alone. Repeatable.")] = None,
    page: Annotated[
        Path | None, Option(help="The page whose tables are rewritten. By default OUT/results.md.")
    ] = None,
    report: Annotated[
        bool, Option("--report", help="Run nothing. Store the finished runs, and write the tables and plots.")
    ] = False,
) -> None:
    """Does the study's runs that have not finished, and writes its tables and plots."""
    if model and (large or small or scale != "cpu"):
        raise VPSError("--model replaces all of the study's models; leave out --large, --small and --scale")
    out = out or Path(f"runs/study-{slug(model) if model else scale}")
    page = page or out / "results.md"
    plan = dataclasses.replace(load_plan(scale, out, data, large, small, model), kept=kept(page))
    if any(name.startswith("model-") != plan.is_of_one_model for name in plan.kept):
        raise VPSError(f"{page}: a page is either of the whole study or of one --model; give another --page")
    names = [] if report else only or list(plan.runs)
    if model and names and not open_checkpoint(model).tokenizer.has_chat_template:
        plan.words["chat"] = []
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        if plan.is_skipped(name):
            print(f"{name} is not needed: its suite's own corrected p calls for no further controls")
            continue
        command = plan.command(name)
        print(shlex.join(["python", "-m", *command]), flush=True)
        if status := subprocess.call([sys.executable, "-m", *command]):
            raise SystemExit(status)
    write_report(finished(plan), page, plan)
    print(f"The tables are in {page}")


if __name__ == "__main__":
    try:
        typer.run(main)
    except (VPSError, OSError) as error:
        sys.exit(f"error: {error}")
