"""The commands that make a run folder. A command's docstring is its help."""

import json
import os
import shlex
import sys
from typing import Any

import vps_eval
from vps_eval.api.arguments import (
    AblateArguments,
    CalibrateArguments,
    DemoArguments,
    EvaluateArguments,
    SweepArguments,
)
from vps_eval.cli.flags import REQUIRED, AsJson, Verbose, flags_from
from vps_eval.cli.startup import prepare_process
from vps_eval.cli.task_names import DataOfTasks, TaskName, TaskNames, task_and_data
from vps_eval.reporting.demo import replies_text
from vps_eval.reporting.terminal import print_summary

NEXT_STEPS = (
    "demo --prompt 'Your own text'",
    "eval arc --model demo --subset ARC-Easy --limit 200 --out runs/try",
)


@flags_from(EvaluateArguments, out=REQUIRED)
def evaluate(
    task: TaskNames, data: DataOfTasks = None, as_json: AsJson = False, verbose: Verbose = False, **flags: Any
) -> None:
    """Run a model with VPS or your own change, and without, on the same items, and test the difference."""
    prepare_process()
    _print_result(vps_eval.evaluate(**task_and_data(task, data), **flags), as_json, verbose)


@flags_from(AblateArguments, out=REQUIRED)
def ablate(
    task: TaskNames = None,
    data: DataOfTasks = None,
    as_json: AsJson = False,
    verbose: Verbose = False,
    **flags: Any,
) -> None:
    """Change one setting at a time, and test each change.

    Without --grid it tries the changes of the paper, which are in the preset ablation.
    """
    prepare_process()
    _print_result(vps_eval.ablate(**task_and_data(task, data), **flags), as_json, verbose)


@flags_from(SweepArguments, out=REQUIRED)
def sweep(
    task: TaskNames, data: DataOfTasks = None, as_json: AsJson = False, verbose: Verbose = False, **flags: Any
) -> None:
    """Try every combination of some settings, pick the best, and test it on other items."""
    prepare_process()
    _print_result(vps_eval.sweep(**task_and_data(task, data), **flags), as_json, verbose)


@flags_from(CalibrateArguments, out=REQUIRED)
def calibrate(
    task: TaskName = "arc", as_json: AsJson = False, verbose: Verbose = False, **flags: Any
) -> None:
    """Fit a number for each layer, or your own change, with the weights frozen.

    It writes OUT/calibration.toml, which the other commands take as --config. To test a fit of your own change, give
    vps eval the folder OUT as --config, and --change again.
    """
    prepare_process()
    _print_result(vps_eval.calibrate(task, **flags), as_json, verbose)


@flags_from(DemoArguments)
def demo(as_json: AsJson = False, verbose: Verbose = False, **flags: Any) -> None:
    """See what VPS does to GPT-2, on one prompt and 24 questions.

    --verbose and --json also give the whole replies to the prompt, which take longer.
    """
    prepare_process()
    result = vps_eval.demo(**flags, replies=as_json or verbose)
    if as_json:
        print(json.dumps(result.summary))
        return
    text = repr(result)
    if verbose:
        print_summary(result.summary, verbose=True)
        text = f"\n{text}\n\n{replies_text(result.summary)}"
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    program = shlex.quote(os.environ.get("VPS_COMMAND", "vps"))  # scripts/vps gives its own path
    print("\nTry next:", *(f"  {program} {step}" for step in NEXT_STEPS), sep="\n")


def _print_result(result: "vps_eval.Result", as_json: bool, verbose: bool) -> None:
    """Prints a run's summary. Among several machines, only the first does."""
    from vps_eval.experiments.hosts import leader  # it imports JAX

    if not leader():
        return
    if as_json:
        print(json.dumps(result.summary))
    else:
        print_summary(result.summary, verbose=verbose)
