"""What a command does first if it is going to run a model."""

import gc
import importlib
import sys

import vps_eval


def prepare_process() -> None:
    """Calls `tune_process`, and imports JAX and the models' code.

    The imports make some 150,000 objects that last until the process ends. Python's garbage collector would walk
    them again and again, while they are made, while programs are traced and at exit. So it is told to leave them alone.
    """
    if "jax" in sys.modules:  # this is a caller's process, whose own objects must still be collected
        vps_eval.tune_process()
        return
    gc.disable()
    try:
        vps_eval.tune_process()
        importlib.import_module("vps_eval.api.evaluation")
        gc.freeze()
    finally:
        gc.enable()
