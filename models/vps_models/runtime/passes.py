"""One forward pass through a network's blocks."""

import dataclasses
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, cast

import jax
from flax import struct
from jax.sharding import Mesh
from jaxtyping import Array, Float

from vps_jax import Patched, Tokens, use_pallas
from vps_jax.integration import PackedTokens, Platform, forms_for, run_part
from vps_models.changes.arrays import digest_of
from vps_models.changes.steps import StepChain
from vps_models.decoder.attention import KV, PADDING, PROMPT, TokenLayout, lay_out
from vps_models.decoder.matmul import exact_in_float32
from vps_models.decoder.modules import OUTPUT_STEPS
from vps_models.decoder.sharding import shard_rows
from vps_models.runtime.network import DecoderEnds, Network, PlainBlock

PromptSelectors = Mapping[str, Any] | None  # under `stats="prompt"`, what each layer chose on the prompt
Stage = DecoderEnds | PlainBlock | Patched | StepChain | None


@struct.dataclass
class TokenRows:
    """The input of a pass. Its arrays are `[B, T]`.

    Attributes:
        ids: the tokens.
        positions: each token's position in its sequence.
        branches: whether a token is padding, prompt or a continuation, as in `TokenLayout`.
        sequences: which of its row's sequences a token belongs to. None if each row has one.
        tail: a row's continuations lie in its last `tail` places.
        slots: the most sequences in a row.
        prompt_lengths: as in `TokenLayout`.
    """

    ids: Any
    positions: Any
    branches: Any
    sequences: Any = None
    tail: int = struct.field(pytree_node=False, default=0)
    slots: int = struct.field(pytree_node=False, default=1)
    prompt_lengths: Any = None

    def key(self) -> Hashable:
        """Returns a value that is the same for equal inputs, under which what they give can be kept."""
        arrays, structure = jax.tree.flatten(self)
        return structure, digest_of("", arrays)


class BlockCache(NamedTuple):
    """What a block needs of earlier tokens: their keys and values, and any selectors that VPS keeps from them."""

    kv: KV
    selectors: PromptSelectors


class PassState(NamedTuple):
    """A pass that has come some way.

    Attributes:
        stages: how many of `stages_of` have run.
        x: the hidden states after them.
        layout: where each token stands.
        block_input: if the last stage was a block, its input, which the hooks on its output read.
        kvs: the keys and values of each block so far, if they are collected.
    """

    stages: int
    x: Float[Array, "B T D"]
    layout: TokenLayout
    block_input: Float[Array, "B T D"] | None = None
    kvs: tuple[KV, ...] = ()


class BlockOptions(NamedTuple):
    """What a block is compiled for, besides its shapes.

    Attributes:
        tail: as in `TokenRows`.
        slots: as in `TokenRows`.
        keep_selectors: whether later calls will continue this one with its prompt's selectors.
        platform: whose faster forms VPS takes.
        mesh: the devices, if there are several.
    """

    tail: int
    slots: int
    keep_selectors: bool
    platform: Platform
    mesh: Mesh | None


def block_options(network: Network, inputs: TokenRows, continued: bool = False) -> BlockOptions:
    """Returns the options of a pass over `inputs`. `continued` says that decoding will go on from it."""
    keep_selectors = continued and network.stats == "prompt"
    return BlockOptions(
        inputs.tail, inputs.slots, keep_selectors, network.ends.backend.platform, network.ends.mesh
    )


def embed(ends: DecoderEnds, inputs: TokenRows) -> tuple[Float[Array, "B T D"], TokenLayout]:
    """Returns the first block's input, and the layout that all the blocks share."""
    x, layout = _embed(ends, inputs)
    # These go round the compiled call, so that they reach a device only for a program that reads them.
    return x, layout._replace(prompt_lengths=inputs.prompt_lengths)


@jax.jit
def _embed(ends: DecoderEnds, inputs: TokenRows) -> tuple[Float[Array, "B T D"], TokenLayout]:
    layout = lay_out(ends.arch, inputs.positions, inputs.branches, inputs.sequences)
    x = ends.embed(inputs.ids, layout._replace(prompt_lengths=inputs.prompt_lengths))
    return shard_rows((x, layout), ends.mesh)


def run_block(
    block: PlainBlock | Patched,
    x: Float[Array, "B T D"],
    layout: TokenLayout,
    cache: KV | None,
    selectors: PromptSelectors,
    prefix: KV | None,
    options: BlockOptions,
) -> tuple[Float[Array, "B T D"], BlockCache]:
    """Runs one block.

    Args:
        block: its arrays, with VPS or without.
        x: its input.
        layout: where each token stands.
        cache: when decoding, the keys and values of each row's earlier tokens.
        selectors: when decoding, those that VPS kept from the prompt.
        prefix: the keys and values of tokens that come before every row.
        options: what the block is compiled for.

    Returns:
        The block's output, and what it leaves for the tokens that follow.
    """
    # The fused kernel cannot be partitioned.
    with forms_for(options.platform), use_pallas(False) if options.mesh else nullcontext():
        if isinstance(block, Patched):
            block = block.replace(tokens=_tokens_for_vps(layout, options, decoding=cache is not None))
            (x, kv), selectors = run_part(block, selectors, options.keep_selectors, x, layout, cache, prefix)
        else:
            (x, kv), selectors = block(x, layout, cache, prefix), None
    return shard_rows(x, options.mesh), BlockCache(shard_rows(kv, options.mesh, kv.keys.shape[1]), selectors)


_run_block = jax.jit(run_block, static_argnames="options")


def _tokens_for_vps(layout: TokenLayout, options: BlockOptions, decoding: bool) -> Tokens:
    real = layout.branches != PADDING
    prompt = layout.branches == PROMPT if options.tail and not decoding else None
    if options.slots == 1:
        return Tokens(real, prompt, options.tail)
    return PackedTokens(real, prompt, options.tail, layout.sequences, options.slots)


@partial(jax.jit, static_argnames=("options", "keep_products"))
def run_block_to_differentiate(
    block: PlainBlock | Patched, x: Array, layout: TokenLayout, options: BlockOptions, keep_products: bool
) -> Array:
    """Returns a block's output. A backward pass recomputes the block, or with `keep_products` all but its matmuls."""
    policy = jax.checkpoint_policies.dots_with_no_batch_dims_saveable if keep_products else None

    def run(block: PlainBlock | Patched, x: Array) -> Array:
        return run_block(block, x, layout, None, None, None, options)[0]

    return jax.checkpoint(run, policy=policy)(block, x)


def forward(
    network: Network, inputs: TokenRows, continued: bool = False
) -> tuple[Float[Array, "B T D"], list[BlockCache]]:
    """Returns the last block's output and every block's cache. `continued` says that decoding will go on from it."""
    x, layout = embed(network.ends, inputs)
    options, caches = block_options(network, inputs, continued), []
    for block in network.blocks:
        x, cache = _run_block(block, x, layout, None, None, None, options)
        caches.append(cache)
    return x, caches


def stages_of(network: Network) -> list[Stage]:
    """Returns what a pass runs in turn: the embeddings, and then each block and the hooks on its output, or None.

    So block `i` is stage `2 * i + 1`. A stage holds all the arrays that it reads. With its hooks apart, a block runs
    the program of an unhooked one, and its output can serve other hooks. A block with VPS keeps its hooks.
    """
    embeddings = {name: node for name, node in network.ends.params.items() if name.startswith("embed_")}
    stages: list[Stage] = [dataclasses.replace(network.ends, params=embeddings)]
    for block in network.blocks:
        if isinstance(block, PlainBlock) and OUTPUT_STEPS in block.params:
            params = dict(block.params)
            hooks = params.pop(OUTPUT_STEPS)
            stages += [PlainBlock(params, block.module), hooks]
        else:
            stages += [block, None]
    return stages


def run_stages(
    network: Network,
    inputs: TokenRows,
    prefix: Sequence[KV] | None = None,
    start: PassState | None = None,
    keep_kv: bool = False,
) -> Iterator[PassState]:
    """Runs `stages_of(network)`, and yields the state before the first that it runs, and after each.

    Args:
        network: the model's arrays.
        inputs: the tokens.
        prefix: each block's keys and values of what comes before every row.
        start: a state of a pass over the same inputs, through stages that equal this network's, to go on from.
            Without one, the first state is that after the embeddings.
        keep_kv: whether the states collect each block's keys and values.
    """
    stages, options = stages_of(network), block_options(network, inputs)
    state = start or PassState(1, *embed(cast(DecoderEnds, stages[0]), inputs))
    yield state
    for number, stage in enumerate(stages[state.stages :], state.stages):
        _, x, layout, block_input, kvs = state
        if isinstance(stage, PlainBlock | Patched):
            y, cache = _run_block(
                stage, x, layout, None, None, prefix[number // 2] if prefix else None, options
            )
            state = PassState(number + 1, y, layout, x, (*kvs, cache.kv) if keep_kv else ())
        else:
            y = x if stage is None else _run_hooks(stage, block_input, x, layout, options.mesh)
            state = PassState(number + 1, y, layout, None, kvs)
        yield state


@partial(jax.jit, static_argnames="mesh")
def _run_hooks(hooks: StepChain, x: Array, y: Array, layout: TokenLayout, mesh: Mesh | None) -> Array:
    with exact_in_float32(x.dtype):
        return shard_rows(hooks.on_real_tokens(x, y, 0.0, layout.token_positions()), mesh)


def final_state(
    network: Network, inputs: TokenRows, prefix: Sequence[KV] | None = None, keep_kv: bool = False
) -> PassState:
    """Returns the state after all the stages. The arguments are those of `run_stages`."""
    return deque(run_stages(network, inputs, prefix, keep_kv=keep_kv), maxlen=1).pop()


def hidden_states(
    network: Network, inputs: TokenRows, prefix: Sequence[KV] | None = None
) -> Float[Array, "B T D"]:
    """Returns the last block's output. `prefix` has each block's keys and values of what comes before every row."""
    return final_state(network, inputs, prefix).x


def hidden_states_to_differentiate(network: Network, inputs: TokenRows) -> Float[Array, "B T D"]:
    """Returns the last block's output, such that a backward pass keeps only each block's input."""
    x, layout = embed(network.ends, inputs)
    options = block_options(network, inputs)
    for block in network.blocks:
        x = run_block_to_differentiate(block, x, layout, options, False)
    return x
