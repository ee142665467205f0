"""Chooses the shapes for which a run's batches are compiled: as few as hold its requests with little padding."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vps_models.decoder.placement import Placement
from vps_models.runtime.shapes import padded_length, padded_rows, power_of_two
from vps_models.scoring.requests import Request

_ROW = 128  # tokens: attention costs the square of a row's length, and shorter rows pack less well
_MOST_SHAPES, _MOST_SLOTS = 6, 8
_MOST_UNFILLED = 0.05  # of a run's tokens. Below this, VPS's work for more slots could outweigh the padding.
_TAIL_COST = 0.3  # what a token's own selection by VPS adds to its cost, roughly


class BatchShape(NamedTuple):
    """What a batch is compiled for.

    Attributes:
        rows: the rows of tokens.
        length: the places in a row.
        tail: a row's continuations lie in its last `tail` places, where VPS selects for each token alone.
        slots: the most requests in a row.
        width: the most continuations of a request.
    """

    rows: int
    length: int
    tail: int
    slots: int
    width: int

    def holds(self, request: Request) -> bool:
        """Returns whether an empty row has room for the request."""
        return request.size <= self.length and request.tail <= self.tail


def assign_rows(requests: Sequence[Request], shape: BatchShape) -> list[list[int]]:
    """Returns the indices of the requests in each row. Each takes the first row with room, or begins a new one."""
    rows: list[list[int]] = []
    room: list[tuple[int, int]] = []  # each row's free places: in all, and in its tail
    for i, request in enumerate(requests):
        size, tail = request.size, request.tail
        for row, (free, free_tail) in enumerate(room):
            if size <= free and tail <= free_tail and len(rows[row]) < shape.slots:
                break
        else:
            row, free, free_tail = len(rows), shape.length, shape.tail
            rows.append([])
            room.append((free, free_tail))
        rows[row].append(i)
        room[row] = free - size, free_tail - tail
    return rows


def width_for(requests: Iterable[Request]) -> int:
    """Returns a `BatchShape.width` that suits all the requests."""
    return power_of_two(max([4, *(len(request.continuations) for request in requests)]))


def shape_for(placement: Placement, requests: Sequence[Request], one_per_row: bool) -> BatchShape:
    """Returns the shape, out of few possible ones, of a single batch that holds all the requests."""
    length = power_of_two(max(16 if one_per_row else _ROW, *(request.size for request in requests)))
    tail = length if any(request.tail for request in requests) else 0
    shape = BatchShape(0, length, tail, 1 if one_per_row else _MOST_SLOTS, width_for(requests))
    return shape._replace(rows=padded_rows(placement, power_of_two(len(assign_rows(requests, shape)))))


def row_shapes(
    requests: Sequence[Request], share_rows: bool, compile_cost: float, more_slots: bool = False
) -> list[BatchShape]:
    """Chooses the shapes of a run's rows.

    Args:
        requests: all those of the run.
        share_rows: whether several requests may stand in one row.
        compile_cost: how many tokens of padding one more shape must save.
        more_slots: whether rows get the most slots where short requests would otherwise leave many part empty.

    Returns:
        Shapes whose `rows` is still 0, the most costly first. Each request fits in at least one.
    """
    total, total_tail = sum(r.size for r in requests), sum(r.tail for r in requests)
    width = width_for(requests)
    if share_rows and total <= _ROW:
        # A call of one row is far quicker than a compilation, so its shapes are coarse. With more requests than
        # slots, the length decides who shares a call, and so a fit's steps.
        length = max(32, power_of_two(total)) if len(requests) <= _MOST_SLOTS else padded_length(total)
        tail = min(size for size in (0, length // 2, length) if size >= total_tail)
        return [BatchShape(0, length, tail, 1 if len(requests) == 1 else _MOST_SLOTS, width)]
    slots = min(_MOST_SLOTS, power_of_two(_ROW * len(requests) // total + 2))
    if more_slots and sum(max(0, _ROW // slots - r.size) for r in requests) > _MOST_UNFILLED * total:
        slots = _MOST_SLOTS
    shared = BatchShape(0, _ROW, _padded_tail(_ROW, 1.1 * _ROW * total_tail / total), slots, width)
    long = [request for request in requests if not (share_rows and shared.holds(request))]
    shapes = [shared] if len(long) < len(requests) else []
    if long:
        # Where short requests are many, they fill the long rows, so padding is no reason for another shape.
        filled = bool(shapes) and sum(request.size for request in long) < total / 4
        pairs = _covering_pairs(long, 1 if filled else _MOST_SHAPES - len(shapes), compile_cost)
        shapes += [BatchShape(0, length, tail, slots if filled else 1, width) for length, tail in pairs]
    return sorted(shapes, key=lambda shape: (shape == shared, -shape.length - _TAIL_COST * shape.tail))


def _padded_tail(length: int, tail: float) -> int:
    step = max(8, length // 64 * 8) if length <= 2 * _ROW else max(64, power_of_two(int(tail)) // 2)
    return min(length, math.ceil(tail / step) * step)


def _covering_pairs(requests: Sequence[Request], most: int, compile_cost: float) -> list[tuple[int, int]]:
    """Returns up to `most` pairs of a length and a tail, the first of which holds any of the requests.

    Each further pair is the one that saves the most padding, as long as that outweighs `compile_cost`.
    """
    counts = Counter((length := padded_length(r.size), _padded_tail(length, r.tail)) for r in requests)
    needs, weights = np.array(list(counts)), np.array(list(counts.values()))
    pairs = np.array([(n, tail) for n in set(needs[:, 0]) for tail in set(needs[:, 1]) if tail <= n])
    holds = (needs <= pairs[:, None]).all(-1)
    costs = np.where(holds, (pairs @ (1, _TAIL_COST))[:, None], np.inf)  # [pair, need]
    chosen = [int((costs @ weights).argmin())]
    while len(chosen) < most:
        savings = np.maximum(costs[chosen].min(0) - costs, 0) @ weights
        if savings.max() < compile_cost:
            break
        chosen.append(int(savings.argmax()))
    return [(int(length), int(tail)) for length, tail in pairs[chosen]]
