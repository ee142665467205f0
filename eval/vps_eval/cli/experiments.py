"""The commands that make a run folder."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

import vps_eval
from vps_eval.cli.flags import (
    ClusterFlags,
    DataFlags,
    FilterFlags,
    Json,
    MethodFlags,
    ModelFlags,
    PromptFlags,
    Refine,
    RunFlags,
    Task,
    takes,
)
from vps_eval.reporting.terminal import print_summary, printable

if TYPE_CHECKING:
    from vps_eval.result import Result

Grids = Annotated[
    list[str] | None,
    Option("--grid", metavar="KEY=V1,V2|FILE", help="Values to try, or a grid's name or file."),
]
EVERY_RUN = (ModelFlags, RunFlags, DataFlags, MethodFlags)


def show(result: "Result", as_json: bool) -> None:
    from vps_eval.experiments.hosts import leader

    if leader():
        print(json.dumps(result.summary)) if as_json else print_summary(result.summary)


@takes(*EVERY_RUN, PromptFlags, FilterFlags, ClusterFlags)
def evaluate(
    task: Task,
    refine: Refine = "none",
    controls: Annotated[
        bool, Option("--controls", help="Add random selectors and reversed sign as arms.")
    ] = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Run the baseline and VPS on the same items, and test the difference."""
    vps_eval.tune_process()
    show(vps_eval.evaluate(task, refine=refine, controls=controls, **flags), as_json)


@takes(*EVERY_RUN, PromptFlags, FilterFlags, ClusterFlags)
def ablate(
    task: Task = "arc", grid: Grids = None, refine: Refine = "none", as_json: Json = False, **flags: Any
) -> None:
    """Change one setting at a time. The default grid is the paper's section 6.4."""
    vps_eval.tune_process()
    show(vps_eval.ablate(task, grid=grid, refine=refine, **flags), as_json)


@takes(*EVERY_RUN, PromptFlags, ClusterFlags)
def sweep(
    task: Task,
    grid: Grids = None,
    report_data: Annotated[
        str | None,
        Option(metavar="FILE|ID", help="The items to report the best point on. By default half of --data."),
    ] = None,
    points: Annotated[
        int | None, Option(min=1, help="Points run at once. By default what fits in memory.")
    ] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Try every combination of a grid under vmap, pick the best, and report it on other items."""
    vps_eval.tune_process()
    show(vps_eval.sweep(task, grid=grid, report_data=report_data, points=points, **flags), as_json)


@takes(MethodFlags)
def demo(
    out: Annotated[Path | None, Option(help="Keep the run in this folder.")] = None,
    dtype: Annotated[Literal["float32", "bfloat16"] | None, Option(help="The weights' precision.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """A small real model on 24 model-written questions, and one reply, with VPS and without."""
    vps_eval.tune_process()
    result = vps_eval.demo(out=out, dtype=dtype, **flags)
    if not as_json:
        for label, text in result.summary["generation"].items():
            print(f"{label.replace('prompt', 'Prompt') + ':':9} {printable(text)}")
        print()
    show(result, as_json)
