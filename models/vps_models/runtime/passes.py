"""One pass through a network's blocks."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
from flax import struct
from jax.sharding import Mesh
from jaxtyping import Array, Float

from vps_jax import Patched, Tokens, use_pallas
from vps_jax.integration import PackedTokens, Platform, forms_for, run_part
from vps_models.decoder.attention import KV, PADDING, PROMPT, Layout, lay_out
from vps_models.decoder.sharding import by_rows
from vps_models.runtime.network import Ends, Network, Plain

Kept = Mapping[str, Any] | None


@struct.dataclass
class Inputs:
    """Rows of tokens. The arrays are `[B, T]` and as in `Layout`; `tail` is `Tokens.tail`.

    Attributes:
        slots: the most sequences in a row.
    """

    ids: Any
    positions: Any
    branches: Any
    sequences: Any = None
    tail: int = struct.field(pytree_node=False, default=0)
    slots: int = struct.field(pytree_node=False, default=1)


class Past(NamedTuple):
    """What a block needs of earlier tokens: their keys and values, and under `stats="prompt"` their selectors."""

    kv: KV
    kept: Kept


class Step(NamedTuple):
    """What a block is compiled for, besides its shapes. With `keep`, later calls will continue this one."""

    tail: int
    slots: int
    keep: bool
    platform: Platform
    mesh: Mesh | None


@jax.jit
def embed(ends: Ends, inputs: Inputs) -> tuple[Array, Layout]:
    layout = lay_out(ends.arch, inputs.positions, inputs.branches, inputs.sequences)
    return by_rows((ends.embed(inputs.ids, inputs.positions), layout), ends.mesh)


def _tokens(layout: Layout, step: Step, decoding: bool) -> Tokens:
    real, prompt = (
        layout.branches != PADDING,
        layout.branches == PROMPT if step.tail and not decoding else None,
    )
    if step.slots == 1:
        return Tokens(real, prompt, step.tail)
    return PackedTokens(real, prompt, step.tail, layout.sequences, step.slots)


def run_block(
    block: Plain | Patched,
    x: Array,
    layout: Layout,
    cache: KV | None,
    kept: Kept,
    prefix: KV | None,
    step: Step,
) -> tuple[Array, Past]:
    # The fused kernel cannot be partitioned.
    with forms_for(step.platform), use_pallas(False) if step.mesh else nullcontext():
        if isinstance(block, Patched):
            block = block.replace(tokens=_tokens(layout, step, cache is not None))
            (x, kv), fresh = run_part(block, kept, step.keep, x, layout, cache, prefix)
        else:
            (x, kv), fresh = block(x, layout, cache, prefix), None
    return by_rows(x, step.mesh), Past(by_rows(kv, step.mesh, heads=kv.keys.shape[1]), fresh)


_run_block = jax.jit(run_block, static_argnames="step")


@partial(jax.jit, static_argnames=("step", "keep_products"))
def run_block_to_differentiate(
    block: Plain | Patched, x: Array, layout: Layout, step: Step, keep_products: bool
) -> Array:
    """The backward pass recomputes the block, so only its input is kept, and on request its matrix products."""
    policy = jax.checkpoint_policies.dots_with_no_batch_dims_saveable if keep_products else None

    def run(block: Plain | Patched, x: Array) -> Array:
        return run_block(block, x, layout, None, None, None, step)[0]

    return jax.checkpoint(run, policy=policy)(block, x)


def step_of(network: Network, inputs: Inputs, keep: bool) -> Step:
    keep = keep and network.stats == "prompt"
    return Step(inputs.tail, inputs.slots, keep, network.ends.backend.platform, network.ends.mesh)


def forward(network: Network, inputs: Inputs, keep: bool = False) -> tuple[Float[Array, "B T D"], list[Past]]:
    """The last hidden states, and what each block leaves for the tokens that follow."""
    (x, layout), step, pasts = embed(network.ends, inputs), step_of(network, inputs, keep), []
    for block in network.blocks:
        x, past = _run_block(block, x, layout, None, None, None, step)
        pasts.append(past)
    return x, pasts


def hidden_states(
    network: Network, inputs: Inputs, prefix: Sequence[KV] | None = None
) -> Float[Array, "B T D"]:
    """The last hidden states alone. `prefix` has each block's keys and values of what comes before every row."""
    (x, layout), step = embed(network.ends, inputs), step_of(network, inputs, False)
    for i, block in enumerate(network.blocks):
        x, _ = _run_block(block, x, layout, None, None, None if prefix is None else prefix[i], step)
    return x


def hidden_states_to_differentiate(network: Network, inputs: Inputs) -> Float[Array, "B T D"]:
    """`hidden_states`, with every block rematerialised."""
    (x, layout), step = embed(network.ends, inputs), step_of(network, inputs, False)
    for block in network.blocks:
        x = run_block_to_differentiate(block, x, layout, step, False)
    return x
