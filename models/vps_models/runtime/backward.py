"""The gradient with respect to a few arrays of each block, as one compiled call a block in each direction.

`jax.grad` over the blocks gives the same, but walks every array of every block in Python, which takes about a
second for each step.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

import jax
from flax import struct
from jaxtyping import Array, Float

from vps_models.decoder.attention import TokenLayout
from vps_models.runtime.network import DecoderEnds, Network
from vps_models.runtime.passes import (
    BlockOptions,
    PassState,
    TokenRows,
    block_options,
    embed,
    run_block_to_differentiate,
    run_stages,
)

Leaves = dict[int, Array]  # some of a pytree's leaves, by their places among all of them


@struct.dataclass
class _Tape:
    """A block's pullback without the block's arrays, which a compiled call would have to copy to return them.

    Attributes:
        residuals: the leaves of the pullback that are not the block's.
        sources: for each leaf of the pullback, its index among the block's leaves, or None if it is a residual.
        structure: the pullback's tree.
    """

    residuals: list[Array]
    sources: tuple[int | None, ...] = struct.field(pytree_node=False)
    structure: Any = struct.field(pytree_node=False)


def with_leaves(tree: Any, leaves: Leaves) -> Any:
    """Returns a pytree with some of its leaves replaced."""
    old, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [leaves.get(i, leaf) for i, leaf in enumerate(old)])


def tuned_hidden_states(
    network: Network,
    ends: DecoderEnds,
    leaves: Sequence[Leaves],
    inputs: TokenRows,
    start: PassState | None,
    keep_products: bool,
) -> Float[Array, "B T D"]:
    """Returns the last block's output, with a gradient for `leaves` and for what is traced in `ends`.

    Args:
        network: the model, before tuning.
        ends: its ends, after tuning.
        leaves: for each block, those that replace its own.
        inputs: the tokens.
        start: the state after the stages that are not tuned, or None if the embeddings are. Neither the forward nor
            the backward pass runs those stages.
        keep_products: whether the backward pass keeps the matmuls' results, which is faster and takes more memory.
    """
    if start is None:
        start = PassState(1, embed(ends, inputs)[0], embed(network.ends, inputs)[1])
    first, options, layout = start.stages // 2, block_options(network, inputs), start.layout
    blocks = network.blocks[first:]
    if start.block_input is not None:  # the hooks on the output of the block before are still to run
        hooked = with_leaves(network.blocks[first - 1], leaves[first - 1])
        network = dataclasses.replace(network, blocks=(*network.blocks[: first - 1], hooked, *blocks))
        _, start = islice(run_stages(network, inputs, start=start), 2)

    def forward(leaves: Sequence[Leaves], x: Array) -> tuple[Array, list[_Tape]]:
        tapes = []
        for block, block_leaves in zip(blocks, leaves, strict=True):
            x, tape = _forward(block, block_leaves, x, layout, options, keep_products)
            tapes.append(tape)
        return x, tapes

    def backward(tapes: list[_Tape], cotangent: Array) -> tuple[list[Leaves], Array]:
        gradients = []
        for block, tape in zip(blocks[::-1], tapes[::-1], strict=True):
            gradient, cotangent = _backward(block, tape, cotangent)
            gradients.append(gradient)
        return gradients[::-1], cotangent

    hidden = jax.custom_vjp(lambda leaves, x: forward(leaves, x)[0])
    hidden.defvjp(forward, backward)
    return hidden(leaves[first:], start.x)


@partial(jax.jit, static_argnames=("options", "keep_products"))
def _forward(
    block: Any, tuned: Leaves, x: Array, layout: TokenLayout, options: BlockOptions, keep_products: bool
) -> tuple[Array, _Tape]:
    def run(tuned: Leaves, x: Array) -> Array:
        return run_block_to_differentiate(with_leaves(block, tuned), x, layout, options, keep_products)

    y, pullback = jax.vjp(run, tuned, x)
    leaves, structure = jax.tree.flatten(pullback)
    index_in_block = {id(leaf): i for i, leaf in enumerate(jax.tree.leaves(block))}
    residuals = [leaf for leaf in leaves if id(leaf) not in index_in_block]
    return y, _Tape(residuals, tuple(index_in_block.get(id(leaf)) for leaf in leaves), structure)


@jax.jit
def _backward(block: Any, tape: _Tape, cotangent: Array) -> tuple[Any, Array]:
    block_leaves, residuals = jax.tree.leaves(block), iter(tape.residuals)
    leaves = [next(residuals) if source is None else block_leaves[source] for source in tape.sources]
    return jax.tree.unflatten(tape.structure, leaves)(cotangent)
