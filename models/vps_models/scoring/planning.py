"""Decides which requests share a call."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from vps_models.decoder.placement import Placement
from vps_models.runtime.limits import check_batch_size
from vps_models.runtime.memory import tokens_that_fit
from vps_models.runtime.network import Network
from vps_models.runtime.shapes import padded_length, padded_rows, power_of_two, token_budget
from vps_models.scoring.batch_shapes import BatchShape, assign_rows, row_shapes, shape_for, width_for
from vps_models.scoring.requests import Request
from vps_models.scoring.waiting import WaitingRequests

_FEW_ROWS = 8  # up to this many, a CPU compiles for any number of rows
_MOST_GROWTH = 1.25  # of a call's rows, where that saves padding
_CPU_COMPILE_COST = 3840  # compiling takes about as long as this many tokens
_ACCELERATOR_COMPILE_COST = 100  # or as this many calls
# The calls of `plan_by_length`: its tokens on an accelerator and on a CPU, and the requests in a CPU's one row.
_ACCELERATOR_TOKENS, _CPU_TOKENS, _CPU_SLOTS = 8192, 288, 18


class RequestGroup(NamedTuple):
    """The `indices` of the requests that share one call, and the `shape` of that call."""

    indices: list[int]
    shape: BatchShape


def plan_for_network(
    network: Network,
    requests: Sequence[Request],
    batch_size: int | None,
    indices: Iterable[int] | None = None,
) -> list[RequestGroup]:
    """Returns the calls in which a network scores the requests at `indices`, by the planner that its VPS needs."""
    one_per_row = network.problems > 0
    if network.stats == "batch":
        return plan_by_length(network.placement, requests, batch_size, indices, one_per_row)
    return plan_packed(network.placement, requests, batch_size, indices, one_per_row, sc=network.runs_sc)


def plan_packed(
    placement: Placement,
    requests: Sequence[Request],
    batch_size: int | None,
    indices: Iterable[int] | None = None,
    one_per_row: bool = False,
    tokens: int | None = None,
    sc: bool = False,
) -> list[RequestGroup]:
    """Packs requests into full rows.

    Args:
        placement: the model on its devices.
        requests: all those of the run. They decide the shapes, so that a resumed run has the same ones.
        batch_size: the most requests in a call. By default a call holds about `tokens` tokens.
        indices: the requests to plan for, by default all.
        one_per_row: gives each request a row to itself, as a policy state with a row for each needs.
        tokens: fixes the size of a call, as a fit's recipe needs. Without it or `batch_size`, a short run's calls
            share its rows evenly, so that the last is not mostly padding, and rows are filled more tightly.
        sc: whether the calls must leave room for the SC builder's tables.

    Returns:
        The calls, with the longest requests first, so that a lack of memory shows at once.
    """
    check_batch_size(batch_size)
    sizes = {
        i: (requests[i].size, requests[i].tail)
        for i in (range(len(requests)) if indices is None else indices)
    }
    if not sizes:
        return []
    is_free = batch_size is None and tokens is None  # nothing depends on who shares a call
    tokens = tokens or tokens_that_fit(placement, sc=sc)
    shapes = _call_shapes(placement, requests, batch_size, one_per_row, tokens, more_slots=is_free)
    # Each request's cheapest shape. It may still be taken to fill a row of a costlier one.
    cheapest = {i: max(n for n, shape in enumerate(shapes) if shape.holds(requests[i])) for i in sizes}

    def take_batches(order: list[int], number: int, shape: BatchShape) -> tuple[list[list[int]], list[int]]:
        """Returns the batches of that shape, and the requests that still wait."""
        batches, waiting = [], WaitingRequests(order, sizes)
        while (first := waiting.first()) is not None and cheapest[first] == number:
            batches.append(_take_batch(waiting, shape, batch_size, tightly=is_free))
        return batches, waiting.remaining()

    waiting, groups = sorted(sizes, key=lambda i: (cheapest[i], -sizes[i][0])), []
    for number, shape in enumerate(shapes):
        batches, left = take_batches(waiting, number, shape)
        if len(batches) == 1 or (batches and is_free):  # then fewer rows may do
            last_rows = len(assign_rows([requests[i] for i in batches[-1]], shape))
            total = (len(batches) - 1) * shape.rows + last_rows
            rows = math.ceil(total / len(batches))
            if not is_free or placement.accelerator or rows > _FEW_ROWS:
                rows = min(shape.rows, power_of_two(rows))  # fewer shapes to compile
            elif tokens == token_budget(placement):  # so memory is not short
                rows = _rows_with_least_padding(total, len(batches), shape.rows)
            if rows != shape.rows:
                shape = shape._replace(rows=rows)
                batches, left = take_batches(waiting, number, shape)
        waiting = left
        groups += [
            RequestGroup(batch, shape._replace(rows=padded_rows(placement, shape.rows))) for batch in batches
        ]
    return groups


def _rows_with_least_padding(total: int, calls: int, usual: int) -> int:
    """Returns a call's rows, if `total` are shared by so many calls, or by one fewer that grow a little."""
    rows, larger = math.ceil(total / calls), math.ceil(total / max(1, calls - 1))
    is_slight = larger <= min(_FEW_ROWS, _MOST_GROWTH * usual)
    return larger if calls > 1 and is_slight and larger * (calls - 1) < rows * calls else rows


def _call_shapes(
    placement: Placement,
    requests: Sequence[Request],
    batch_size: int | None,
    one_per_row: bool,
    tokens: int,
    more_slots: bool,
) -> list[BatchShape]:
    """Returns the run's `row_shapes`, each with the rows of a full call."""
    mean_size = sum(request.size for request in requests) / len(requests)

    def rows(shape: BatchShape) -> int:
        if batch_size is None:
            return max(1, round(tokens / shape.length))
        if shape.slots == 1:
            return batch_size
        return min(batch_size, math.ceil(batch_size * mean_size / shape.length))

    compile_cost = _ACCELERATOR_COMPILE_COST * tokens if placement.accelerator else _CPU_COMPILE_COST
    share_rows = not one_per_row and batch_size != 1
    shapes = row_shapes(requests, share_rows, compile_cost, more_slots)
    return [shape._replace(rows=rows(shape)) for shape in shapes]


def _take_batch(
    waiting: WaitingRequests, shape: BatchShape, batch_size: int | None, tightly: bool
) -> list[int]:
    """Removes one batch from `waiting`, row after row.

    In this order `assign_rows` needs no more rows, since it can only move a request to an earlier one.
    """
    batch: list[int] = []
    for _ in range(shape.rows):
        most = shape.slots if batch_size is None else min(shape.slots, batch_size - len(batch))
        batch += waiting.take_row(shape, most, tightly)
    return batch


def plan_by_length(
    placement: Placement,
    requests: Sequence[Request],
    batch_size: int | None,
    indices: Iterable[int] | None = None,
    one_per_row: bool = False,
) -> list[RequestGroup]:
    """Groups requests of like length, whatever the memory, for results that depend on who shares a call.

    Stored runs with `stats=batch` resume only as long as these groups stay as they are. The arguments are those of
    `plan_packed`.
    """
    check_batch_size(batch_size)

    def length_and_tail(i: int) -> tuple[int, int]:
        length, needed = padded_length(requests[i].size), requests[i].tail
        tails = [length // 2, length] if length <= 128 else [max(64, power_of_two(needed)), length]
        return length, min(tail for tail in [0, *tails] if tail >= needed)

    waiting = sorted(range(len(requests)) if indices is None else indices, key=length_and_tail, reverse=True)
    tokens = (_ACCELERATOR_TOKENS if placement.accelerator else _CPU_TOKENS) * placement.replicas
    has_tails, width, groups = any(request.tail for request in requests), width_for(requests), []
    while waiting:
        count = batch_size or max(1, tokens // length_and_tail(waiting[0])[0])
        batch, waiting = waiting[:count], waiting[count:]
        if (
            not one_per_row
            and len(batch) <= _CPU_SLOTS
            and sum(requests[i].size for i in batch) <= _CPU_TOKENS
        ):
            shape = BatchShape(placement.replicas, _CPU_TOKENS, 0, _CPU_SLOTS, 0)  # one for all such groups
        else:
            shape = shape_for(placement, [requests[i] for i in batch], one_per_row)
        groups.append(RequestGroup(batch, shape._replace(tail=shape.length if has_tails else 0, width=width)))
    return groups
