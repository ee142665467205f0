"""The commands that make a run folder."""

import json
import os
import shlex
import textwrap
from pathlib import Path
from typing import Any, Literal

import vps_eval
from vps_eval.cli import flags
from vps_eval.cli.flags import DATA, METHOD, RUN, count, flag, source, switch, takes, task, under
from vps_eval.reporting.terminal import print_summary, printable

NEXT_STEPS = {
    "Try next:": (
        "generate --model demo --prompt 'A prime is' --max-new-tokens 40",
        "eval arc --model demo --subset ARC-Easy --limit 200 --out runs/try",
    ),
    "The paper's model is Qwen2.5, which is best run on a GPU or TPU:": (
        "eval arc --model Qwen/Qwen2.5-1.5B-Instruct --out runs/qwen",
    ),
}
_EVERY_RUN = flags.MODEL | flags.STORAGE | flags.SETTINGS | flags.ITEMS | flags.SUMMARY
_ASKING = _EVERY_RUN | flags.GENERATION | flags.PROMPTS | flags.CLUSTER
_GRID = flag(
    list[str],
    "Values to try for a setting, such as gamma=0.3,0.7, or a preset or TOML file of them. Repeatable.",
    metavar="KEY=V1,V2|FILE",
)
_OWN_CHANGE = under(
    METHOD,
    arm=flag(
        list[str],
        "Test your own change: a function from the model to a changed one. Repeatable. "
        "VPS then runs only with --config or --set.",
        metavar="NAME=FILE.py:FUNCTION",
    ),
    refine=flags.REFINE,
    controls=switch("Also run two controls: the change on random features, and with its sign reversed."),
)
_FIT = under(
    "The fit",
    kind=flag(
        Literal["vps", "scale", "both"],
        "What to fit for each layer: VPS's strength, a plain scale without VPS, or both.",
        "vps",
    ),
    controls=switch("Also fit a plain scale and random features, to see whether VPS matters."),
    validation_data=source(
        "The items that decide when to stop. By default the hub's validation split, or else a "
        "fifth of the items, up to 300."
    ),
    style=flag(flags.Style, "For arc: score each choice's text (cloze) or its letter.", "cloze"),
    objective=flag(
        Literal["acc_fitted", "acc_norm", "acc"],
        "For arc: fit how much a choice's length counts (default), divide by it, or ignore it.",
    ),
    epochs=flag(int, "The most passes over the training items. By default 4.", min=1, max=1000),
    learning_rate=flag(float, "Adam's first step size. By default 0.04.", min=1e-9, max=10),
    bound=flag(
        float,
        "The most by which VPS's strength is multiplied, with either sign. By default 4.",
        min=1e-3,
        max=1e3,
    ),
    kl_data=flag(str, "A plain text on which the model should not change.", metavar="FILE"),
    kl=flag(float, "How much a change on --kl-data costs. By default 1.", min=0),
    batch_size=count("The most items in one step."),
)


def _run(function: str, as_json: bool, verbose: bool, **given: Any) -> dict[str, Any]:
    """Calls the public function of that name, and prints and returns its summary."""
    vps_eval.tune_process()
    from vps_eval.experiments.hosts import leader

    summary: dict[str, Any] = getattr(vps_eval, function)(**given).summary
    if leader():
        print(json.dumps(summary)) if as_json else print_summary(summary, verbose=verbose)
    return summary


@takes(task(), _ASKING, flags.FILTER, _OWN_CHANGE)
def evaluate(**given: Any) -> None:
    """Run a model with VPS or your own change, and without, on the same items, and test the difference."""
    _run("evaluate", **given)


@takes(task("arc"), _ASKING, flags.FILTER, under(METHOD, grid=_GRID, refine=flags.REFINE))
def ablate(**given: Any) -> None:
    """Change one setting at a time, and test each change.

    Without --grid it tries the changes of the paper, which are in the preset ablation.
    """
    _run("ablate", **given)


@takes(
    task(),
    _ASKING,
    under(METHOD, grid=_GRID),
    under(DATA, report_data=source("The items to test the best combination on. By default half of --data.")),
    under(RUN, points=count("Combinations computed at once. By default what fits in memory.")),
)
def sweep(**given: Any) -> None:
    """Try every combination of some settings, pick the best, and test it on other items."""
    _run("sweep", **given)


@takes(task("arc"), _EVERY_RUN, _FIT)
def calibrate(**given: Any) -> None:
    """Fit a number for each layer, with the weights frozen.

    It writes OUT/calibration.toml, which the other commands take as --config.
    """
    _run("calibrate", **given)


@takes(
    flags.SETTINGS,
    model=flag(str, "A hub id, a model's folder or a GGUF file. By default openai-community/gpt2."),
    out=flag(Path, "Keep the run in this folder."),
    dtype=flags.DTYPE,
    **flags.SUMMARY,
)
def demo(**given: Any) -> None:
    """Try GPT-2 on 24 questions and one prompt, with VPS and without."""
    summary = _run("demo", **given)
    if not given["as_json"]:
        _print_replies(summary["generation"], given["verbose"])
        program = shlex.quote(os.environ.get("VPS_COMMAND", "vps"))  # scripts/vps gives its own path
        for heading, steps in NEXT_STEPS.items():
            print(heading, *(f"  {program} {arguments}" for arguments in steps), sep="\n")


def _print_replies(texts: dict[str, str], whole: bool) -> None:
    labels = {"prompt": "Prompt:", "baseline": "Without VPS:", "vps": "With VPS:", "scale": "Scaled:"}
    wrapper = textwrap.TextWrapper(80, subsequent_indent=" " * 13, max_lines=None if whole else 2)
    print()
    for key, text in texts.items():
        print(wrapper.fill(f"{labels[key]:12} {printable(' '.join(text.split()))}"))
