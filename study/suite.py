"""The study's suite: the paper's settings on four tasks. It is a module because `vps eval` takes `arc` only once."""

import sys
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

import vps_eval
from vps_eval.data import Dataset
from vps_eval.runs import command_line
from vps_eval.statistics import Summary
from vps_eval.statistics.paired import ALPHA
from vps_eval.tasks.arc import ARC
from vps_jax import VPSError


class ARCEasy(ARC):
    """ARC-Easy. It keeps the name `arc`, so that it shares its records with runs of `vps eval arc`."""

    dataset = Dataset("allenai/ai2_arc", "ARC-Easy")


class ARCChallenge(ARC):
    """ARC-Challenge, under a name of its own."""

    name = "arc_challenge"


class SuiteTask(NamedTuple):
    """One task of the suite.

    Attributes:
        label: What a table calls it.
        task: What `evaluate` takes for it.
        metric: Its primary metric, if that is not the task's first.
    """

    label: str
    task: type[ARC] | str
    metric: str | None = None


TASKS = {
    ARCEasy.name: SuiteTask("ARC-Easy", ARCEasy),
    ARCChallenge.name: SuiteTask("ARC-Challenge", ARCChallenge),
    "harness:piqa": SuiteTask("PIQA", "harness:piqa", "acc_norm"),
    "harness:winogrande": SuiteTask("WinoGrande", "harness:winogrande"),
}


def tasks_to_control(suite: Summary) -> list[str]:
    """Returns the tasks that get controls beside ARC-Easy: those that VPS changed measurably, or all if the mean."""

    def is_measurable(part: Summary) -> bool:
        comparison = part["arms"]["vps"]["versus"]["baseline"]
        return comparison[comparison["primary_metric"]]["p_holm"] <= ALPHA

    others = [name for name in TASKS if name != ARCEasy.name]
    return [name for name in others if is_measurable(suite["mean"]) or is_measurable(suite["tasks"][name])]


def main(
    model: Annotated[str, typer.Option()],
    out: Annotated[Path, typer.Option()],
    data: Annotated[list[str] | None, typer.Option(metavar="TASK=FILE")] = None,
    task: Annotated[list[str] | None, typer.Option(help="Only this task. Repeatable.")] = None,
    controls: bool = False,
    reuse: Path | None = None,
    limit: int | None = None,
) -> None:
    """Runs or resumes the suite in float32, and prints its verdict."""
    chosen = {name: TASKS[name] for name in task or TASKS}
    files = dict(entry.split("=", 1) for entry in data or ())
    metrics: Any = {name: each.metric for name, each in chosen.items() if each.metric}
    command_line.set(["python", "-m", "study.suite", *sys.argv[1:]])
    vps_eval.tune_process()
    result = vps_eval.evaluate(
        [each.task for each in chosen.values()],
        model,
        config="paper",
        dtype="float32",
        data={name: file for name, file in files.items() if name in chosen} or None,
        metric=metrics or None,
        controls=controls,
        limit=limit,
        out=out,
        reuse=reuse,
    )
    print(result)


if __name__ == "__main__":
    try:
        typer.run(main)
    except VPSError as error:
        sys.exit(f"error: {error}")
