"""Fills rows of tokens from the requests that have no place yet."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

import numpy as np

from vps_models.scoring.batch_shapes import BatchShape


class WaitingRequests:
    """Requests that wait for a row.

    Those with the same size and tail stand in one queue, and only the head of each queue is ever looked at. So filling
    a row takes no longer when more requests wait.

    Args:
        order: the requests' indices, in the order in which they are offered a place.
        sizes: each one's `Request.size` and `Request.tail`.
    """

    def __init__(self, order: Sequence[int], sizes: Mapping[int, tuple[int, int]]) -> None:
        queues: dict[tuple[int, int], deque[int]] = defaultdict(deque)  # of places in `order`
        for place, i in enumerate(order):
            queues[sizes[i]].append(place)
        self._order, self._queues = order, list(queues.values())
        self._sizes = np.array([size for size, _ in queues], int)
        self._tails = np.array([tail for _, tail in queues], int)
        self._heads = np.array([queue[0] for queue in self._queues], float)  # infinite once a queue is empty

    def first(self) -> int | None:
        """Returns the index of the request whose turn it is, if any still waits."""
        place = self._heads.min(initial=np.inf)
        return self._order[int(place)] if place < np.inf else None

    def remaining(self) -> list[int]:
        """Returns the indices of those that still wait, in their order."""
        return [self._order[place] for place in sorted(place for queue in self._queues for place in queue)]

    def take_row(self, shape: BatchShape, most: int, tightly: bool) -> list[int]:
        """Removes the requests of one row, and returns their indices. Each is the first that still fits.

        Args:
            shape: says how much room the row has.
            most: how many requests it may take.
            tightly: whether two requests take the place of the last, if together they leave less padding.
        """
        row: list[int] = []
        free, free_tail = shape.length, shape.tail
        while len(row) < most and len(fitting := self._fitting(free, free_tail)):
            chosen = [int(fitting[self._heads[fitting].argmin()])]
            leaves_a_gap = 0 < free - self._sizes[chosen[0]] < self._sizes[fitting].min()
            pair_may_follow = 0 < len(row) <= most - 2  # a row's first request is never passed over
            if tightly and leaves_a_gap and pair_may_follow:
                pair = self._largest_pair(fitting, free, free_tail)
                chosen = max(chosen, pair, key=lambda queues: self._sizes[queues].sum())
            for queue in chosen:
                row.append(self._take_head(queue))
                free, free_tail = free - self._sizes[queue], free_tail - self._tails[queue]
        return row

    def _fitting(self, free: int, free_tail: int) -> np.ndarray:
        """Returns the queues whose head fits in that room."""
        return np.flatnonzero((self._sizes <= free) & (self._tails <= free_tail) & (self._heads < np.inf))

    def _largest_pair(self, fitting: np.ndarray, free: int, free_tail: int) -> list[int]:
        """Returns two `fitting` queues, or one twice, whose next requests best fill that room. If no two fit, none."""
        in_turn = fitting[self._heads[fitting].argsort()]
        queues = in_turn[np.unique(self._sizes[in_turn], return_index=True)[1]]  # the first of each size
        size, tail = (np.add.outer(values[queues], values[queues]) for values in (self._sizes, self._tails))
        fits = (size <= free) & (tail <= free_tail)
        fits[np.diag_indices_from(fits)] &= [len(self._queues[queue]) > 1 for queue in queues]
        best = np.unravel_index(np.where(fits, size, 0).argmax(), size.shape)
        return [int(queues[axis]) for axis in best] if fits.any() else []

    def _take_head(self, queue: int) -> int:
        places = self._queues[queue]
        place = places.popleft()
        self._heads[queue] = places[0] if places else np.inf
        return self._order[place]
