"""Keeps long work from falling silent: a thread says on stderr what is going on, and how long it has left."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

from vps_eval.reporting.terminal import printable

INTERVAL = 20.0  # seconds of silence before a line
_LOOK = 1.0  # seconds between the thread's looks at the clock


class Activity:
    """Work of unknown length.

    Attributes:
        silent: whether it needs no lines, as when a bar shows it.
    """

    def __init__(self, name: str) -> None:
        self.name, self.silent, self._began = printable(name), False, monotonic()

    def seconds(self) -> float:
        return monotonic() - self._began

    def status(self) -> str:
        return f"{duration(self.seconds())} so far, no estimate of the time left yet"


class _Narrator:
    """Speaks for the innermost of the activities that are open."""

    def __init__(self) -> None:
        self.open: list[Activity] = []
        self.spoke, self.finished = monotonic(), threading.Event()

    def watch(self) -> None:
        while not self.finished.wait(_LOOK):
            self.look()

    def look(self) -> None:
        for innermost in self.open[-1:]:
            if innermost.silent:
                self.spoke = monotonic()
            elif monotonic() - self.spoke >= INTERVAL:
                self.spoke = monotonic()
                say(f"{innermost.name}: {innermost.status()}")


_narrator: ContextVar[_Narrator | None] = ContextVar("narrator", default=None)


@contextmanager
def activity(work: str | Activity) -> Iterator[None]:
    """Reports on the work inside it after each `INTERVAL` of silence. Quick work prints nothing."""
    narrator = _narrator.get() or _Narrator()
    token, outermost = _narrator.set(narrator), not narrator.open
    narrator.open.append(Activity(work) if isinstance(work, str) else work)
    if outermost:
        (thread := threading.Thread(target=narrator.watch, name="vps progress", daemon=True)).start()
    try:
        yield
    finally:
        narrator.open.pop()
        _narrator.reset(token)
        if outermost:
            narrator.finished.set()
            thread.join()


def innermost() -> Activity | None:
    narrator = _narrator.get()
    return narrator.open[-1] if narrator else None


def postpone() -> None:
    """For work that has just shown its progress in its own way."""
    if narrator := _narrator.get():
        narrator.spoke = monotonic()


def say(line: str) -> None:
    # One write, so that another thread's output cannot split the line.
    print(f"{line}\n", end="", file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    if round(seconds) < 100:
        return f"{round(seconds)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
