"""What a fit computes alike at every step: the stages below its parameters, and the baseline for a KL divergence.

A fit's batches are fixed, and only their order changes. So these results are kept for each batch, as long as there is
room. One that is not kept is computed again by the same programs, and so memory and resuming change no number.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from jaxtyping import Array, Float

from vps_models.changes.arrays import bytes_of, is_traced
from vps_models.decoder.attention import KV
from vps_models.runtime.memory import free_bytes, pass_bytes, replica_bytes, tokens_that_fit
from vps_models.runtime.network import Network
from vps_models.runtime.passes import PassState, TokenRows, run_stages
from vps_models.runtime.shapes import logit_rows

_Result = TypeVar("_Result")
_COPIES_OF_TUNED = 6  # the first, latest and best values, the gradient, and Adam's two moments


def room_to_keep(network: Network, tuned: Any) -> int:
    """Returns the bytes that a fit may keep: a quarter of what a step leaves free, if it tunes the arrays `tuned`."""
    placement, sc = network.placement, network.runs_sc
    tokens = tokens_that_fit(placement, gradient=True, sc=sc) // placement.replicas
    step = pass_bytes(placement, tokens, logit_rows(placement), gradient=True)
    free = free_bytes(placement, sc) - step - _COPIES_OF_TUNED * bytes_of(tuned)
    copies = replica_bytes(placement) // placement.device_bytes  # each device of a replica has all its rows
    return max(0, free // 4 * placement.replicas // copies)


class FrozenStages:
    """The first of a network's `stages_of`, which depend on none of a fit's parameters.

    Args:
        network: the model at any value of the parameters.
        count: how many stages are frozen. It is 0 if even the embeddings are tuned.
        baseline: the model from which the KL divergence is measured.
        common_blocks: how many of the first blocks give the same output in both models.
        room: the most bytes to keep.
    """

    def __init__(
        self, network: Network, count: int, baseline: Network, common_blocks: int, room: int
    ) -> None:
        self._network, self._count, self._baseline, self._room = network, count, baseline, room
        self._common_stages = min(count, 2 * common_blocks + 1) if common_blocks else 0
        self._kept: dict[Hashable, Any] = {}

    def state(
        self,
        inputs: TokenRows,
        keep: bool,
        prefix_ids: Sequence[int] = (),
        prefix: Sequence[KV] | None = None,
        keep_kv: bool = False,
    ) -> PassState | None:
        """Returns the state of a pass after the frozen stages, or None if there are none.

        Args:
            inputs: the tokens.
            keep: whether these inputs may come again.
            prefix_ids: the tokens that come before every row.
            prefix: their keys and values.
            keep_kv: whether the state collects each block's keys and values.
        """
        key = "state", inputs.key(), tuple(prefix_ids), keep_kv
        keep = keep and self._count > 1  # the embeddings alone are not worth their memory
        return self._once(key, keep, lambda: self._run(self._count, inputs, prefix, keep_kv=keep_kv))

    def state_and_baseline(
        self, inputs: TokenRows, keep: bool
    ) -> tuple[PassState | None, Float[Array, "B T D"]]:
        """Returns `state`, and the output of the baseline's last block. The blocks that they share run once."""

        def compute() -> tuple[PassState | None, Array]:
            common = self._run(self._common_stages, inputs)
            (last,) = deque(run_stages(self._baseline, inputs, start=common), maxlen=1)
            return self._run(self._count, inputs, start=common), last.x

        return self._once(("state and baseline", inputs.key()), keep, compute)

    def _run(
        self,
        stages: int,
        inputs: TokenRows,
        prefix: Sequence[KV] | None = None,
        start: PassState | None = None,
        keep_kv: bool = False,
    ) -> PassState | None:
        """Returns the state after so many of the network's stages, and runs no further."""
        states = run_stages(self._network, inputs, prefix, start, keep_kv)
        return next(state for state in states if state.stages == stages) if stages else None

    def _once(self, key: Hashable, keep: bool, compute: Callable[[], _Result]) -> _Result:
        """Returns what is kept under `key`, or else computes it.

        Nothing is dropped to make room, since each batch comes again only after all the others.
        """
        if key in self._kept:
            return self._kept[key]
        result = compute()
        # A line search traces the loss, and then even these stages give tracers.
        if keep and not is_traced(result) and (size := bytes_of(result)) <= self._room:
            self._kept[key], self._room = result, self._room - size
        return result
