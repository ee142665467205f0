"""Blocks that are ready to be launched at every token, at little cost to the host.

An accelerator finishes a decoding block in less time than `jit` takes to walk a patched block's tree and pass
its dozens of small arrays. So the tree is taken apart once, and the small arrays are joined into one.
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
from vps_models.decoder.attention import KV, Layout
from vps_models.runtime import passes
from vps_models.runtime.network import Network, Plain, point_axes
from vps_models.runtime.passes import Kept, Step

Launch = Callable[[KV, Array, Layout, Kept], tuple[Array, KV]]  # it consumes the cache
Shapes = tuple[tuple[int, ...] | None, ...]  # for each leaf of a block, its shape if it is joined


def launches(network: Network) -> list[Launch]:
    """For one token a row. If the network has points, every argument has an axis for them."""
    step = Step(1, 1, False, network.ends.backend.platform, network.ends.mesh)
    return [_launch(block, step, network.points is not None) for block in network.blocks]


def _launch(block: Plain | Patched, step: Step, points: bool) -> Launch:
    leaves, structure = jax.tree.flatten(block)
    weights = set(map(id, jax.tree.leaves(variables_of(block) if isinstance(block, Patched) else block)))

    def is_small(leaf: Any) -> bool:
        """On a mesh a vector may be split over the devices."""
        return (
            id(leaf) not in weights
            and jnp.result_type(leaf) == jnp.float32
            and jnp.ndim(leaf) <= (not step.mesh)
        )

    shapes = tuple(jnp.shape(leaf) if is_small(leaf) else None for leaf in leaves)
    small = [leaf for leaf, shape in zip(leaves, shapes, strict=True) if shape is not None]
    large = [leaf for leaf, shape in zip(leaves, shapes, strict=True) if shape is None]
    return partial(_program(structure, shapes, step, points), _join(small) if small else None, large)


@jax.jit
def _join(arrays: list[Array]) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


@lru_cache(maxsize=256)
def _program(structure: Any, shapes: Shapes, step: Step, points: bool) -> Callable[..., Any]:
    """One for all the blocks of a structure."""

    def run(block: Plain | Patched, cache: KV, x: Array, layout: Layout, kept: Kept) -> tuple[Array, KV]:
        x, past = passes.run_block(block, x, layout, cache, kept, None, step)
        return x, past.kv

    def decode_block(joined: Array, large: list[Array], cache: KV, *rest: Any) -> tuple[Array, KV]:
        ends = accumulate(0 if shape is None else math.prod(shape) for shape in shapes)
        apart = iter(large)
        block = structure.unflatten(
            next(apart) if shape is None else joined[end - math.prod(shape) : end].reshape(shape)
            for shape, end in zip(shapes, ends, strict=True)
        )
        return (jax.vmap(run, (point_axes(block), 0, 0, 0, 0)) if points else run)(block, cache, *rest)

    return jax.jit(decode_block, donate_argnums=2)
