"""What a benchmark asks, how an answer is graded and what is measured. Nothing here knows about JAX."""

from vps_eval.tasks import arc, gsm8k, text
from vps_eval.tasks.task import Setup, Task

TASKS: dict[str, type[Task]] = {task.name: task for task in (arc.ARC, gsm8k.GSM8K, text.Text)}

__all__ = ["TASKS", "Setup", "Task"]
