"""The commands that make a run folder."""

import json
import os
import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import vps_eval
from vps_eval.cli.flags import (
    DATA,
    METHOD,
    RUN,
    ClusterFlags,
    DataFlags,
    Dtype,
    FilterFlags,
    Json,
    MethodFlags,
    ModelFlags,
    PromptFlags,
    Refine,
    RunFlags,
    Task,
    Verbose,
    takes,
)
from vps_eval.reporting.terminal import print_summary, printable

if TYPE_CHECKING:
    from vps_eval.api.result import Result

Grids = Annotated[
    list[str] | None,
    Option(
        "--grid",
        metavar="KEY=V1,V2|FILE",
        help="Values to try for a setting, such as gamma=0.3,0.7, or a preset or TOML file of them. Repeatable.",
        rich_help_panel=METHOD,
    ),
]
NEXT_STEPS = {
    "Try next:": (
        "generate --model openai-community/gpt2 --prompt 'A prime number is' --max-new-tokens 40 --set gamma=1",
        "eval arc --model openai-community/gpt2 --subset ARC-Easy --limit 200 --out runs/try",
    ),
    "The paper's model is Qwen2.5, which is best run on a GPU or TPU:": (
        "eval arc --model Qwen/Qwen2.5-1.5B-Instruct --controls --out runs/qwen",
    ),
}
EVERY_RUN = (ModelFlags, RunFlags, MethodFlags, DataFlags)


def show(result: "Result", as_json: bool, verbose: bool = False) -> None:
    from vps_eval.experiments.hosts import leader

    if leader():
        print(json.dumps(result.summary)) if as_json else print_summary(result.summary, verbose=verbose)


@takes(*EVERY_RUN, PromptFlags, FilterFlags, ClusterFlags)
def evaluate(
    task: Task,
    arm: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FILE.py:FUNCTION",
            help="Test your own change: a function from the model to a changed one. Repeatable. "
            "VPS then runs only with --config or --set.",
            rich_help_panel=METHOD,
        ),
    ] = None,
    refine: Refine = "none",
    controls: Annotated[
        bool,
        Option(
            "--controls",
            help="Also run two controls: the change on random features, and with its sign reversed.",
            rich_help_panel=METHOD,
        ),
    ] = False,
    as_json: Json = False,
    verbose: Verbose = False,
    **flags: Any,
) -> None:
    """Run a model with VPS or your own change, and without, on the same items, and test the difference."""
    vps_eval.tune_process()
    show(vps_eval.evaluate(task, arm=arm, refine=refine, controls=controls, **flags), as_json, verbose)


@takes(*EVERY_RUN, PromptFlags, FilterFlags, ClusterFlags)
def ablate(
    task: Task = "arc",
    grid: Grids = None,
    refine: Refine = "none",
    as_json: Json = False,
    verbose: Verbose = False,
    **flags: Any,
) -> None:
    """Change one setting at a time, and test each change.

    Without --grid it tries the changes of the paper, which are in the preset ablation.
    """
    vps_eval.tune_process()
    show(vps_eval.ablate(task, grid=grid, refine=refine, **flags), as_json, verbose)


@takes(*EVERY_RUN, PromptFlags, ClusterFlags)
def sweep(
    task: Task,
    grid: Grids = None,
    report_data: Annotated[
        str | None,
        Option(
            metavar="FILE|ID",
            help="The items to test the best combination on. By default half of --data.",
            rich_help_panel=DATA,
        ),
    ] = None,
    points: Annotated[
        int | None,
        Option(
            min=1, help="Combinations computed at once. By default what fits in memory.", rich_help_panel=RUN
        ),
    ] = None,
    as_json: Json = False,
    verbose: Verbose = False,
    **flags: Any,
) -> None:
    """Try every combination of some settings, pick the best, and test it on other items."""
    vps_eval.tune_process()
    show(vps_eval.sweep(task, grid=grid, report_data=report_data, points=points, **flags), as_json, verbose)


@takes(MethodFlags)
def demo(
    model: Annotated[
        str | None,
        Option(help="A hub id, a model's folder or a GGUF file. By default openai-community/gpt2."),
    ] = None,
    out: Annotated[Path | None, Option(help="Keep the run in this folder.")] = None,
    dtype: Dtype = None,
    as_json: Json = False,
    verbose: Verbose = False,
    **flags: Any,
) -> None:
    """Try GPT-2 on 24 questions and one prompt, with VPS and without."""
    vps_eval.tune_process()
    result = vps_eval.demo(model=model, out=out, dtype=dtype, **flags)
    show(result, as_json, verbose)
    if not as_json:
        _print_replies(result.summary["generation"], verbose)
        program = shlex.quote(os.environ.get("VPS_COMMAND", "vps"))  # scripts/vps gives its own path
        for heading, steps in NEXT_STEPS.items():
            print(heading, *(f"  {program} {arguments}" for arguments in steps), sep="\n")


def _print_replies(texts: dict[str, str], whole: bool) -> None:
    labels = {"prompt": "Prompt:", "baseline": "Without VPS:", "vps": "With VPS:", "scale": "Scaled:"}
    wrapper = textwrap.TextWrapper(80, subsequent_indent=" " * 13, max_lines=None if whole else 2)
    print()
    for key, text in texts.items():
        print(wrapper.fill(f"{labels[key]:12} {printable(' '.join(text.split()))}"))
