"""Progress on stderr, for work that can be counted."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from time import monotonic

import jax
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from vps_eval.progress.activity import INTERVAL, Activity, activity, duration, innermost, postpone, say

_BASIS = 5.0  # seconds of measured work before there is an estimate


class _Count(Activity):
    """Its speed is measured from its first movement on, which leaves out compiling and an earlier run's work."""

    def __init__(self, name: str, total: int, done: int) -> None:
        super().__init__(name)
        self.total, self.done = total, done
        self.ahead = 0.0  # work on the items that are not yet done
        self._counted = False
        self._first: float | None = None
        self._seconds = self._work = 0.0

    @property
    def position(self) -> float:
        return min(self.total, self.done + self.ahead)

    def show(self, done: int) -> None:
        before = self.position
        self.done, self.ahead = done, max(0.0, self.ahead - (done - self.done))
        # The first count may include what an earlier run did.
        self._moved(self.position - before if self._counted else 0.0)
        self._counted = True

    def advance(self, amount: float) -> None:
        self.ahead += amount
        self._moved(amount)

    def _moved(self, amount: float) -> None:
        if self._first is None:
            self._first = monotonic()
        elif amount > 0:
            self._seconds, self._work = monotonic() - self._first, self._work + amount

    def status(self) -> str:
        parts = [f"{int(100 * self.position / max(1, self.total))}%"]
        parts += [f"{self.done} of {self.total} done"] * (self.total > 1)
        if self._first is None or self._seconds < _BASIS:
            return ", ".join([*parts, super().status()])
        left = max(1, (self.total - self.position) * self._seconds / self._work)
        if monotonic() - self._first - self._seconds > max(
            left, INTERVAL
        ):  # it is overdue, as when compiling
            return ", ".join([*parts, super().status()])
        return ", ".join([*parts, f"{duration(self.seconds())} so far, about {duration(left)} left"])


@contextmanager
def progress_bar(name: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number done, of which an earlier run may have left `done`.

    A terminal gets a bar, and a log or a notebook a line now and then. Quick work leaves nothing behind.
    """
    count, leader = _Count(name, total, done), jax.process_index() == 0
    terminal = False if Console().is_jupyter else None  # a kernel claims to be one, and cannot redraw a bar
    console = Console(stderr=True, force_jupyter=False, force_terminal=terminal)
    drawn = leader and console.is_interactive and console.file.isatty()
    count.silent = drawn or not leader
    with activity(count):
        with _drawing(count, console) if drawn else nullcontext():
            yield count.show
        if leader and count.seconds() >= INTERVAL / 2:
            say(f"{count.name}: done in {duration(count.seconds())}")
            postpone()


def _drawing(count: _Count, console: Console) -> AbstractContextManager[object]:
    def row() -> Table:
        grid = Table.grid(padding=(0, 1))
        grid.add_row(ProgressBar(count.total, count.position, 10), Text(f"{count.name}: {count.status()}"))
        return grid

    return Live(
        console=console, get_renderable=row, refresh_per_second=2, transient=True, redirect_stdout=False
    )


def begin_batch() -> Callable[[float], None]:
    """Gives a function that moves the open bar, if there is one, by an item's share as soon as that is computed."""
    count = innermost()
    if not isinstance(count, _Count):
        return lambda amount: None
    count.ahead, peers = 0.0, jax.process_count()  # each host has a batch like this one
    return lambda amount: count.advance(peers * amount)
