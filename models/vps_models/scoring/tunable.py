"""Scores as a function of the parameters of a change, which a fit differentiates."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from vps_jax import VPSError
from vps_models.changes.arrays import is_traced
from vps_models.changes.variant import Variant
from vps_models.decoder.attention import KV
from vps_models.runtime.backward import Leaves, tuned_hidden_states, with_leaves
from vps_models.runtime.frozen import FrozenStages, room_to_keep
from vps_models.runtime.memory import products_fit
from vps_models.runtime.network import Network, assemble
from vps_models.runtime.passes import PassState, TokenRows, run_stages, stages_of
from vps_models.scoring.packing import pack
from vps_models.scoring.planning import RequestGroup, plan_by_length, plan_packed
from vps_models.scoring.reading import Scores, read_scores
from vps_models.scoring.requests import Request
from vps_models.scoring.scorer import Scorer

_STEP_TOKENS = 384  # the same on every device, so that a recipe means the same everywhere
_MOST_READS = 192


class Tunable:
    """A changed model whose parameters are an argument.

    The change is traced once, to find which of the network's arrays depend on the parameters. From then on one
    small program computes those arrays, and all the others are shared with the model. What lies below the first
    of them is computed once for each batch, as `FrozenStages` describes.

    Args:
        baseline: the model from which the KL divergence is measured.
        change: returns the changed model, given a pytree of parameters.
        start: a value of that pytree.
    """

    def __init__(self, baseline: Variant, change: Callable[[Any], Variant], start: Any) -> None:
        self._placement = baseline.placement
        self._untuned = assemble(self._placement, baseline.runnable())
        traced: list[tuple[Variant, Network]] = []

        def dependent_leaves(params: Any) -> list[Leaves]:
            with jax.ensure_compile_time_eval():  # so that only what depends on `params` is traced
                variant = change(params)
                network = assemble(self._placement, variant.runnable(), transformed=True, backward_only=True)
            traced.append((variant, network))
            return [_traced_leaves(part) for part in (network.ends, *network.blocks)]

        program, shapes = jax.make_jaxpr(dependent_leaves, return_shape=True)(start)
        if not any(shapes):
            raise VPSError(
                "the changed model does not depend on params, so there is nothing to fit; use them"
            )
        # The weights that the change reads are arguments, since a compiled program would copy its constants.
        self._constants, self._structure = program.consts, jax.tree.structure(shapes)
        self._program = jax.jit(partial(jax.core.eval_jaxpr, program.jaxpr))
        self._start_leaves = self._leaves_at(start)
        variant, network = traced.pop()
        self._network = _with_all_leaves(network, self._start_leaves)
        self._frozen = FrozenStages(
            self._network,
            _frozen_stages(network),
            self._untuned,
            _common_blocks(variant, baseline),
            room_to_keep(self._network, self._start_leaves),
        )

    @property
    def uses_vps(self) -> bool:
        """Whether the changed model has VPS."""
        return bool(self._network.patched_blocks)

    def steps(
        self,
        requests: Sequence[Request],
        indices: Sequence[int],
        batch_size: int | None,
        by_length: bool = False,
    ) -> list[RequestGroup]:
        """Returns the batches of one pass over the requests at `indices`.

        Each batch mixes long and short requests, unless `by_length` is set or the config has `stats=batch`.
        """
        if by_length or self._network.stats == "batch":
            return plan_by_length(self._placement, requests, batch_size, indices)
        return plan_packed(self._placement, requests, batch_size, indices, tokens=_STEP_TOKENS)

    def scores(
        self,
        params: Any,
        requests: Sequence[Request],
        group: RequestGroup,
        kl: bool = False,
        keep: bool = True,
    ) -> Scores:
        """Scores one batch, with a gradient for the parameters.

        Args:
            params: the change's parameters.
            requests: all those of the fit.
            group: one of the batches from `steps`.
            kl: whether to measure the KL divergence from the baseline.
            keep: whether the batch may come again, so that what the parameters do not affect is worth keeping.

        Returns:
            A row for each of the group's requests, and then rows of zeros.
        """
        shape = group.shape
        tokens = shape.rows * shape.length // self._placement.replicas
        has_room = products_fit(self._placement, tokens, self._network.runs_sc)
        reads = min(shape.rows * (shape.tail + shape.slots), _MOST_READS) if has_room else None
        batch = pack(self._placement, [requests[i] for i in group.indices], shape, reads_at_once=reads)
        if kl:
            start, baseline_hidden = self._frozen.state_and_baseline(batch.inputs, keep)
            reference = self._untuned.ends, baseline_hidden
        else:
            start, reference = self._frozen.state(batch.inputs, keep), None
        of_ends, *of_blocks = self._leaves_at(params)
        ends = with_leaves(self._network.ends, of_ends)
        hidden = tuned_hidden_states(self._network, ends, of_blocks, batch.inputs, start, has_room)
        keep_logits = has_room and len(batch.reads) == 1
        return read_scores(ends, hidden, reference, batch, keep_logits)

    def read(
        self, params: Any, requests: Sequence[Request], indices: Sequence[int], batch_size: int | None
    ) -> list[list[float]]:
        """Returns the log-probabilities of the requests at `indices` under these parameters, without a gradient."""
        network = _with_all_leaves(self._network, self._leaves_at(params))
        scorer = _TunedScorer(network, requests, batch_size, self._frozen)
        logprobs: dict[int, list[float]] = {}
        for group in scorer.groups(indices):
            logprobs |= zip(group.indices, scorer.score(group).logprobs.tolist(), strict=True)
        return [logprobs[i][: len(requests[i].continuations)] for i in indices]

    def displacement(self, params: Any) -> float:
        """Returns the Euclidean distance of the model's arrays under these parameters from those at the start."""
        return float(_distance(self._leaves_at(params), self._start_leaves))

    def _leaves_at(self, params: Any) -> list[Leaves]:
        """Returns the arrays that depend on the parameters: those of the ends, and then those of each block."""
        return jax.tree.unflatten(self._structure, self._program(self._constants, *jax.tree.leaves(params)))


class _TunedScorer(Scorer):
    """A `Scorer` whose passes go on from the `frozen` stages of its network."""

    def __init__(
        self, network: Network, requests: Sequence[Request], batch_size: int | None, frozen: FrozenStages
    ) -> None:
        super().__init__(network, requests, batch_size)
        self._frozen = frozen

    def _run_pass(
        self, network: Network, inputs: TokenRows, prefix: Sequence[KV] | None = None, keep_kv: bool = False
    ) -> PassState:
        start = self._frozen.state(inputs, True, self._prefix, prefix, keep_kv)
        return deque(run_stages(network, inputs, prefix, start, keep_kv), maxlen=1).pop()


def _frozen_stages(network: Network) -> int:
    """Returns how many of a network's stages come before the first that holds a traced array."""
    stages = stages_of(network)
    return next((number for number, stage in enumerate(stages) if is_traced(stage)), len(stages))


def _common_blocks(variant: Variant, baseline: Variant) -> int:
    """Returns how many of the first blocks are known to give the same output in both models."""
    changes = variant.changes_since(baseline)
    if changes is None or variant.dtype != baseline.dtype:
        return 0
    return min((change.first_block(baseline.architecture) for change in changes), default=0)


@jax.jit
def _distance(one: list[Leaves], other: list[Leaves]) -> jax.Array:
    squares = jax.tree.map(lambda a, b: jnp.square(jnp.float32(a) - jnp.float32(b)).sum(), one, other)
    return jnp.sqrt(sum(jax.tree.leaves(squares)))


def _traced_leaves(tree: Any) -> Leaves:
    return {i: leaf for i, leaf in enumerate(jax.tree.leaves(tree)) if isinstance(leaf, jax.core.Tracer)}


def _with_all_leaves(network: Network, leaves: Sequence[Leaves]) -> Network:
    ends, *blocks = map(with_leaves, (network.ends, *network.blocks), leaves)
    return dataclasses.replace(network, ends=ends, blocks=tuple(blocks))
