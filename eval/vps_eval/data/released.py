"""`load_questions`, which earlier releases called with a task's name. A new task adds nothing here."""

from pathlib import Path
from typing import Any

from vps_eval.data.layout import Kind
from vps_eval.data.loading import read_questions
from vps_eval.data.question import Question
from vps_eval.data.sources import DEMO, Dataset
from vps_jax import VPSError
from vps_jax.errors import suggestion

_TASKS: dict[str, tuple[Kind, Dataset]] = {
    "arc": ("choices", Dataset("allenai/ai2_arc", "ARC-Challenge")),
    "gsm8k": ("short answer", Dataset("openai/gsm8k", "main")),
}


def load_questions(task: str, path: str | Path | None = None, **options: Any) -> list[Question]:
    """`read_questions` as the task "arc" or "gsm8k" calls it."""
    if task not in _TASKS:
        raise VPSError(f"unknown task {task!r}; {suggestion(task, _TASKS)}")
    kind, default = _TASKS[task]
    return read_questions(kind, path, default=default, id_prefix=task, **options)


def demo_questions() -> list[Question]:
    """24 model-written four-choice questions on elementary science and general knowledge."""
    return load_questions("arc", DEMO)
