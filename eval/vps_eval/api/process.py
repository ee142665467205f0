"""The one process-wide step that the `vps` command takes and the functions leave to their caller."""

from vps_models.runtime.process import tune_process as tune


def tune_process() -> None:
    """Keeps compiled programs on disk, and freed scratch memory mapped, for all JAX work in this process."""
    tune()
