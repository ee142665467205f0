"""Sums over tokens and small products, in forms that steer what XLA fuses."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from vps_jax.kernels.arithmetic import exact_product, widen
from vps_jax.kernels.backend import by_platform

_SLABS = 8
_FEW_VALUES = 2**16
_FEW_TERMS = 8  # up to this many are added one by one, which needs no kernel of its own


def group_sums(
    a: Float[Array, "*batch T d"], members: Bool[Array, "*batch G T"], function: Callable[[Array], Array]
) -> Float[Array, "*batch G d"]:
    """Returns the sum of an elementwise `function` of `a` over each group's members, in float32 or better."""
    mask = members.any(-2)[..., None]
    if members.shape[-2] > 1:
        # A TPU could fuse masked sums into the product that made `a`, but at over three times this one's cycles.
        # Zero times NaN is NaN, so a value that is not finite would reach the other groups' sums.
        terms = function(a)
        return exact_product(members.astype(a.dtype), jnp.where(mask & jnp.isfinite(terms), terms, 0))

    def plain(a: Array, mask: Array) -> Array:
        return jnp.where(mask, function(widen(a)), 0).sum(-2, keepdims=True)

    def in_slabs(a: Array, mask: Array) -> Array:
        # A CPU's reduction takes no `where` into its loop, so all of `a` would be written again. Slabs of rows are
        # added in one loop instead. The last `where` keeps the reduction from taking over those additions.
        masks, slabs = jnp.split(mask, _SLABS, -2), jnp.split(widen(a), _SLABS, -2)
        terms = (jnp.where(m, function(slab), 0) for m, slab in zip(masks, slabs, strict=True))
        total = jnp.where(functools.reduce(jnp.logical_or, masks), functools.reduce(jnp.add, terms), 0)
        return total.sum(-2, keepdims=True)

    if a.size < _FEW_VALUES or a.shape[-2] % _SLABS:
        return plain(a, mask)
    return by_platform(a, mask, cpu=in_slabs, default=plain)


def mean_square(a: Float[Array, "... d"]) -> Float[Array, "..."]:
    """Returns the mean of the squares along the last axis, in float32 or better."""

    def plain(a: Array) -> Array:
        return jnp.square(widen(a)).mean(-1)

    if a.dtype.itemsize >= 4:
        return plain(a)
    # A CPU's reduction takes the widening into its loop only if nothing else shares it.
    return by_platform(a, cpu=lambda a: plain(barrier(a)), default=plain)


def small_product(a: Array, b: Array) -> Array:
    """Returns `a @ b` for r × r work, in a form that fuses and that no accelerator rounds to bfloat16."""
    if a.shape[-1] > _FEW_TERMS:
        return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)
    return functools.reduce(jnp.add, (a[..., :, c, None] * b[..., None, c, :] for c in range(a.shape[-1])))


def barrier(tree: Any) -> Any:
    """Returns `tree`, which XLA may not rewrite for its consumers. A `lax.top_k` in it would become a sort."""
    return lax.optimization_barrier(tree)


def _zeros(like: Any) -> Array:
    """Returns zeros of an abstract array's type, which under `shard_map` includes the axes that it varies over."""
    zeros = jnp.zeros(like.shape, like.dtype)
    varying = tuple(like.manual_axis_type.varying) if like.manual_axis_type else ()
    return lax.pcast(zeros, varying, to="varying") if varying else zeros


def fenced(function: Callable[..., Any], tokens: int, *args: Any) -> Any:
    """Returns `function(*args)`, whose inputs and outputs a CPU writes to memory once.

    The CPU backend drops optimisation barriers before it fuses. It then copies a cheap-looking producer into
    every consumer, where a row gather ends up inside a transpose and runs ten times slower. It cannot fuse
    across a conditional, and the barrier hides that the condition is always true.

    Args:
        function: the work to fence in.
        tokens: how many tokens it works on.
        *args: its arguments.
    """

    def on_cpu(*args: Any) -> Any:
        traced_once = jax.jit(function, inline=True)

        def never(*args: Any) -> Any:
            return jax.tree.map(_zeros, traced_once.eval_shape(*args))

        return lax.cond(lax.optimization_barrier(jnp.array(True)), traced_once, never, *args)

    # A single token's rows are cheaper to add twice than to fence.
    return function(*args) if tokens == 1 else by_platform(*args, cpu=on_cpu, default=function)
