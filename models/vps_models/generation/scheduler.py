"""Keeps the slots of a generation busy: a finished row's slot goes to the next prompt."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vps_models.decoder.attention import PADDING, PROMPT
from vps_models.generation import steps
from vps_models.generation.steps import LIVE, STOPPED, Arrivals, Rules, Slots, Stepper
from vps_models.model import LanguageModel
from vps_models.runtime.memory import check_cache_fits
from vps_models.runtime.network import Network, for_decoding, for_rows, over_points, take_rows
from vps_models.runtime.shapes import bucket, power_of_two, rows_for, slots_for

_BURST = 8  # steps that are queued on an accelerator between looks from the host
_ADMITTED = 512  # prompt tokens in one call on an accelerator
_SHORTEST_CACHE = 64  # a shorter one saves nothing that would repay its compilation


class Job(NamedTuple):
    """One prompt. `row` is its row in a policy state that has one a problem."""

    prompt: Sequence[int]
    limit: int
    seed: int
    row: int


class Progress(NamedTuple):
    """A job's tokens so far at one point of a sweep, and its `decoding` status."""

    job: int
    point: int
    tokens: list[int]
    status: int


class Scheduler:
    """Iterating yields each live row's `Progress` after every step, or burst of steps.

    The points of a network from `assemble_points` all decode side by side.
    """

    def __init__(
        self,
        model: LanguageModel,
        network: Network,
        jobs: Sequence[Job],
        rules: Rules,
        size: int,
    ) -> None:
        self._model, self._jobs, self._rules, self._points = model, jobs, rules, network.points
        self._network = for_decoding(network)
        self._size = min(size, slots_for(len(jobs)))
        self._waiting = deque(sorted(range(len(jobs)), key=lambda i: -len(jobs[i].prompt)))
        self._seated = np.full(rows_for(model, self._size), -1)
        self._live = np.zeros((network.points or 1, len(self._seated)), bool)
        self._dropped = False

    def drop(self, progress: Progress) -> None:
        """Ends a row for a reason that the device cannot see."""
        self._live[progress.point, self._seated == progress.job] = False
        self._dropped = True

    def __iter__(self) -> Iterator[Progress]:
        longest = max(max(self._padded(job), len(job.prompt) + job.limit) for job in self._jobs)
        length = bucket(max(longest, _SHORTEST_CACHE))
        check_cache_fits(self._model, self._live.size, length)
        slots = steps.empty_slots(self._network.ends, len(self._seated), length)
        if self._points:
            slots = jax.tree.map(lambda a: jnp.stack([a] * len(self._live)), slots)
        stepper, seated, limit = None, None, max(job.limit for job in self._jobs)
        while self._waiting or self._live.any():
            slots = self._refill(slots)
            if stepper is None or (seated != self._seated.tolist() and self._network.problems):
                stepper = None  # frees the slots' copy of the state before the next is made
                stepper = Stepper(self._for_jobs(self._seated))
            seated, slots = self._seated.tolist(), stepper.emit(slots, self._rules)
            for _ in range(min(_BURST, limit) - 1 if self._model.accelerator else 0):
                slots = stepper.emit(stepper.advance(slots), self._rules)
            yield from self._report(slots)
            if self._dropped:
                status = jnp.where(self._live.reshape(slots.rows.status.shape), slots.rows.status, STOPPED)
                slots, self._dropped = slots._replace(rows=slots.rows._replace(status=status)), False
            if self._live.any():
                slots = self._shrink(stepper.advance(slots))

    def _padded(self, job: Job) -> int:
        """The length at which its prompt is run. An accelerator has fewer, since each is slow to compile."""
        if self._model.accelerator and len(job.prompt) <= 2 * _ADMITTED:
            return power_of_two(max(len(job.prompt), 128))
        return bucket(max(len(job.prompt), 16 if self._size == 1 else 64))

    def _report(self, slots: Slots) -> Iterator[Progress]:
        found = jax.device_get((slots.rows.tokens, slots.rows.count, slots.rows.status))
        tokens, count, status = found if self._points else (a[None] for a in found)
        for point, slot in np.argwhere(self._live).tolist():
            self._live[point, slot] = status[point, slot] == LIVE
            chosen = tokens[point, slot, : count[point, slot]].tolist()
            yield Progress(int(self._seated[slot]), point, chosen, int(status[point, slot]))

    def _for_jobs(self, jobs: np.ndarray) -> Network:
        """The network with each per-problem state rearranged to match these jobs."""
        return for_rows(self._network, np.array([self._jobs[job].row for job in jobs]))

    def _refill(self, slots: Slots) -> Slots:
        free = np.flatnonzero(~self._live[:, : self._size].any(0)).tolist()
        while free and self._waiting:
            length = self._padded(self._jobs[self._waiting[0]])
            if self._network.stats == "batch":
                count = min(len(free), len(self._waiting))
                rows = rows_for(self._model, power_of_two(count))
            else:
                # A CPU is kept busy by a single prompt. A fixed number of rows means fewer shapes to compile.
                most = min(self._size, _ADMITTED // length) if self._model.accelerator else 1
                rows = rows_for(self._model, max(1, most))
                count = min(len(free), len(self._waiting), rows)
            places, free = free[:count], free[count:]
            jobs = np.full(rows, -1)
            jobs[:count] = self._seated[places] = [self._waiting.popleft() for _ in range(count)]
            self._live[:, places] = True
            new = self._arrivals(jobs, places, length)
            if self._points:
                new = jax.tree.map(lambda a: np.broadcast_to(a, (len(self._live), *a.shape)), new)
            slots = over_points(steps.admit, self._for_jobs(jobs), slots, new)
        return slots

    def _arrivals(self, jobs: np.ndarray, places: list[int], length: int) -> Arrivals:
        ids, branches = (
            np.zeros((len(jobs), length), np.int32),
            np.full((len(jobs), length), PADDING, np.int32),
        )
        slots, limits = np.full(len(jobs), len(self._seated), np.int32), np.zeros(len(jobs), np.int32)
        seeds = np.zeros((len(jobs), 2), np.uint32)
        for row, place in enumerate(places):
            job = self._jobs[jobs[row]]
            ids[row, : len(job.prompt)], branches[row, : len(job.prompt)] = job.prompt, PROMPT
            slots[row], limits[row], seeds[row] = place, job.limit, divmod(job.seed % 2**64, 2**32)
        positions = np.broadcast_to(np.arange(length, dtype=np.int32), ids.shape)
        return Arrivals(ids, positions, branches, slots, limits, seeds)

    def _shrink(self, slots: Slots) -> Slots:
        """A CPU pays for idle rows, so the last few move to fewer slots."""
        busy = self._live.any(0)
        size = rows_for(self._model, slots_for(int(busy.sum())))
        if self._waiting or self._model.accelerator or size >= len(self._seated):
            return slots
        keep = np.argsort(~busy, kind="stable")[:size]
        self._seated, self._live = self._seated[keep], self._live[:, keep]
        take = jax.vmap(take_rows, (0, None)) if self._points else take_rows
        return Slots(take(slots.rows, keep), [take(past, keep) for past in slots.past])
