"""Blocks that are ready to be launched at every token, at little cost to the host.

An accelerator finishes a decoding block in less time than `jit` takes to walk a patched block's tree and pass
its dozens of small arrays. So the tree is flattened once, and the small arrays are joined into one. Several
blocks in one program would save launches, but take that many times as long to compile.

On a CPU, XLA's threads sleep between products, some 300 times a token, whereas PyTorch's keep spinning. A shared
virtual machine is slow to wake an idle core. XLA's options for scheduling, threads and dispatch don't help.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from vps_jax import Patched
from vps_jax.integration import variables_of
from vps_models.decoder.attention import KV, TokenLayout
from vps_models.runtime import passes
from vps_models.runtime.network import Network, PlainBlock, point_axes
from vps_models.runtime.passes import BlockOptions, PromptSelectors

Launch = Callable[[KV, Array, TokenLayout, PromptSelectors], tuple[Array, KV]]
JoinedShapes = tuple[tuple[int, ...] | None, ...]  # for each leaf of a block, its shape if it is joined


def launches(network: Network) -> list[Launch]:
    """Returns a function for each block, which decodes one token a row.

    Each takes the block's KV cache, its input, the layout and the prompt's selectors. It consumes that cache, and
    returns the output and the new cache. If the network has points, every argument has an axis for them.
    """
    options = BlockOptions(1, 1, False, network.ends.backend.platform, network.ends.mesh)
    return [_launch(block, options, network.points is not None) for block in network.blocks]


def _launch(block: PlainBlock | Patched, options: BlockOptions, has_points: bool) -> Launch:
    leaves, structure = jax.tree.flatten(block)
    weights = set(map(id, jax.tree.leaves(variables_of(block) if isinstance(block, Patched) else block)))
    most_axes = 0 if options.mesh else 1  # on a mesh, a vector may be split over the devices

    def is_small(leaf: Any) -> bool:
        return (
            id(leaf) not in weights and jnp.result_type(leaf) == jnp.float32 and jnp.ndim(leaf) <= most_axes
        )

    shapes = tuple(jnp.shape(leaf) if is_small(leaf) else None for leaf in leaves)
    small = [leaf for leaf, shape in zip(leaves, shapes, strict=True) if shape is not None]
    large = [leaf for leaf, shape in zip(leaves, shapes, strict=True) if shape is None]
    return partial(_program(structure, shapes, options, has_points), _join(small) if small else None, large)


@jax.jit
def _join(arrays: list[Array]) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


@lru_cache(maxsize=256)
def _program(
    structure: Any, shapes: JoinedShapes, options: BlockOptions, has_points: bool
) -> Callable[..., Any]:
    """Returns the jitted function that rebuilds a block of this structure and runs it. All such blocks share it."""

    def run(
        block: PlainBlock | Patched, cache: KV, x: Array, layout: TokenLayout, selectors: PromptSelectors
    ) -> tuple[Array, KV]:
        x, updated = passes.run_block(block, x, layout, cache, selectors, None, options)
        return x, updated.kv

    def decode_block(joined: Array, large: list[Array], cache: KV, *rest: Any) -> tuple[Array, KV]:
        stops = accumulate(0 if shape is None else math.prod(shape) for shape in shapes)
        large_leaves = iter(large)
        block = structure.unflatten(
            next(large_leaves) if shape is None else joined[stop - math.prod(shape) : stop].reshape(shape)
            for shape, stop in zip(shapes, stops, strict=True)
        )
        return (jax.vmap(run, (point_axes(block), 0, 0, 0, 0)) if has_points else run)(block, cache, *rest)

    return jax.jit(decode_block, donate_argnums=2)
