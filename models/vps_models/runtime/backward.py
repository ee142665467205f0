"""The gradient with respect to a few numbers in each block, as one compiled call a block in each direction.

`jax.grad` over the blocks gives the same, but walks every array of every block in Python, which takes about a
second for each step.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from flax import struct
from jaxtyping import Array

from vps_models.runtime.network import Network
from vps_models.runtime.passes import Inputs, embed, run_block_to_differentiate, step_of

Tune = Callable[[Any, Any], Any]  # from a block and its numbers to the block that runs


@struct.dataclass
class _Tape:
    """A block's pullback without the block's own arrays, which a compiled call would copy to return them.

    Attributes:
        sources: for each leaf of the pullback, its place among the block's leaves, or None if it is in `kept`.
    """

    kept: list[Array]
    sources: tuple[int | None, ...] = struct.field(pytree_node=False)
    structure: Any = struct.field(pytree_node=False)


@partial(jax.jit, static_argnames=("tune", "step", "keep_products"))
def _forward(
    block: Any, numbers: Any, x: Array, layout: Any, tune: Tune, step: Any, keep_products: bool
) -> tuple[Array, _Tape]:
    def run(numbers: Any, x: Array) -> Array:
        return run_block_to_differentiate(tune(block, numbers), x, layout, step, keep_products)

    y, pullback = jax.vjp(run, numbers, x)
    leaves, structure = jax.tree.flatten(pullback)
    places = {id(leaf): i for i, leaf in enumerate(jax.tree.leaves(block))}
    kept = [leaf for leaf in leaves if id(leaf) not in places]
    return y, _Tape(kept, tuple(places.get(id(leaf)) for leaf in leaves), structure)


@jax.jit
def _backward(block: Any, tape: _Tape, gradient: Array) -> tuple[Any, Array]:
    own, kept = jax.tree.leaves(block), iter(tape.kept)
    leaves = [next(kept) if source is None else own[source] for source in tape.sources]
    return jax.tree.unflatten(tape.structure, leaves)(gradient)


def tuned_hidden_states(
    network: Network, tune: Tune, numbers: Sequence[Any], inputs: Inputs, keep_products: bool
) -> Array:
    """The last hidden states when each block runs as `tune(block, its numbers)`. Only those have a gradient."""
    (start, layout), step = embed(network.ends, inputs), step_of(network, inputs, False)

    def forward(numbers: Sequence[Any]) -> tuple[Array, list[_Tape]]:
        x, tapes = start, []
        for block, own in zip(network.blocks, numbers, strict=True):
            x, tape = _forward(block, own, x, layout, tune, step, keep_products)
            tapes.append(tape)
        return x, tapes

    def backward(tapes: list[_Tape], gradient: Array) -> tuple[list[Any]]:
        found = []
        for block, tape in zip(network.blocks[::-1], tapes[::-1], strict=True):
            own, gradient = _backward(block, tape, gradient)
            found.append(own)
        return (found[::-1],)

    hidden = jax.custom_vjp(lambda numbers: forward(numbers)[0])
    hidden.defvjp(forward, backward)
    return hidden(list(numbers))
