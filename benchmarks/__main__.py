"""Runs the benchmarks and prints a Markdown table. Use a quiet machine."""

import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from benchmarks import command, costs, harness_tasks, host, rivals, scan, workloads
from benchmarks.timing import Measurement
from vps_eval.data import load_questions
from vps_models import load_model
from vps_models.runtime.process import tune_process


def main(
    model: Annotated[
        Path, Option(exists=True, file_okay=False, help="A Hugging Face folder of Qwen2.5 0.5B.")
    ],
    arc: Annotated[Path, Option(exists=True, help="ARC questions.")],
    gsm8k: Annotated[Path, Option(exists=True, help="GSM8K questions.")],
    piqa: Annotated[Path | None, Option(exists=True, help="PIQA as JSON Lines, for the parts on it.")] = None,
    only: Annotated[list[str] | None, Option(help="Run this part alone. Repeatable.")] = None,
    large: Annotated[bool, Option("--large", help="Use random weights of the 1.5B shape instead.")] = False,
    rounds: Annotated[int, Option(min=1, help="Timed turns of each side.")] = 3,
    items: Annotated[
        int, Option(min=1, help="Questions to score against the harness; --large takes a quarter.")
    ] = 32,
) -> None:
    """Time this project against itself, transformers and lm-evaluation-harness."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        os.environ["VPS_CACHE"] = name  # an empty compilation cache, so that first calls compile
        tune_process()
        folder = workloads.write_random_1_5b(model, scratch / "large") if large else model
        loaded, questions = load_model(folder, dtype="float32"), load_questions("arc", arc)
        scored = questions[: max(1, items // 4) if large else items]
        parts: dict[str, Callable[[], Iterable[Measurement]]] = {
            "start": lambda: costs.start(folder, rounds),
            "command": lambda: command.phases(folder, arc, rounds, len(scored)),
            "overhead": lambda: costs.overhead(loaded, questions, rounds),
            "hook": lambda: costs.hook(loaded, questions, rounds),
            "adapter": lambda: costs.adapter(loaded, questions, rounds),
            "host": lambda: [*host.launching(rounds), *host.sweep_step(rounds)],
            "bandwidth": lambda: costs.bandwidth(loaded, rounds),
            "decode": lambda: rivals.decode(loaded, folder, rounds),
            "sweep": lambda: costs.sweep(loaded, 1),
            "scan": lambda: scan.scan(folder, arc, 1, len(scored)),
            "cloze": lambda: rivals.cloze(loaded, folder, scored, 1),
            "cloze-bfloat16": lambda: rivals.cloze(
                load_model(folder, dtype="bfloat16"), folder, scored, rounds
            ),
            "scaling": lambda: costs.scaling(folder, arc, scratch),
            "gsm8k": lambda: rivals.gsm8k(loaded, folder, load_questions("gsm8k", gsm8k)[:64]),
        }
        if piqa:
            parts["piqa"] = lambda: harness_tasks.speed(loaded, folder, piqa, len(scored))
            parts["piqa-bfloat16"] = lambda: harness_tasks.speed(
                load_model(folder, dtype="bfloat16"), folder, piqa, len(scored)
            )
            parts["piqa-scaling"] = lambda: harness_tasks.scaling(folder, piqa, scratch)
            parts["piqa-planning"] = lambda: harness_tasks.planning(loaded, piqa, rounds)
        for part in set(only or ()) - parts.keys():
            raise typer.BadParameter(f"{part!r} is no part; choose from {', '.join(parts)}")
        print("| measure | value | detail |\n|---|---|---|")
        for part in only or [name for name in parts if name != "piqa-bfloat16"]:  # `piqa` has both dtypes
            for row in parts[part]():
                print(f"| {row.measure} | {row.value:.2f} | {row.detail} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
