"""Runs `vps`, and writes to a file how long each phase took. `benchmarks.command` starts this as a script.

A timer interrupts the main thread every few milliseconds, and the time since the last interruption goes to the phase
that the stack is in. Only the standard library is imported before that begins.
"""

import json
import signal
import sys
import time
import traceback
from collections import defaultdict
from pathlib import Path
from types import FrameType

# A stack belongs to the first phase that has a part of the path of any of its files.
PHASES = {
    "imports": ("<frozen importlib",),
    "reading the weights": ("vps_models/decoder/loading.py",),
    "loading or compiling programs": ("jax/_src/compiler.py",),
    "lowering": ("jax/_src/interpreters/mlir.py",),
    "tracing": ("jax/_src/interpreters/partial_eval.py",),
    "the tokenizer": ("tokenizer.py",),
    "hashing the weights": ("vps_models/checkpoint/fingerprint.py",),
    "asking the hub": ("/huggingface_hub/",),
    "reading the data": ("vps_eval/data/",),
    "statistics and printing": ("vps_eval/statistics/", "vps_eval/reporting/"),
    "the model's arithmetic": ("vps_models/scoring/scorer.py",),
}
OTHER = "everything else"
_INTERVAL = 0.005  # seconds


def phase_of(frame: FrameType | None) -> str:
    """Returns the phase to which a frame's stack belongs."""
    files = " ".join({caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame)})
    return next((phase for phase, parts in PHASES.items() if any(part in files for part in parts)), OTHER)


def main() -> None:
    """Takes the file to write, and then the arguments of `vps`."""
    report, seconds, last = Path(sys.argv.pop(1)), defaultdict[str, float](float), time.perf_counter()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        before, last = last, time.perf_counter()
        seconds[phase_of(frame)] += last - before
        signal.setitimer(signal.ITIMER_REAL, _INTERVAL)

    signal.signal(signal.SIGALRM, sample)
    signal.siginterrupt(signal.SIGALRM, False)
    signal.setitimer(signal.ITIMER_REAL, _INTERVAL)
    try:
        from vps_eval import cli

        cli.main()
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        signal.setitimer(signal.ITIMER_REAL, 0)
        report.write_text(json.dumps(seconds))


if __name__ == "__main__":
    main()
