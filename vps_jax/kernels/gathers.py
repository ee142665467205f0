"""Reading a few entries or rows by index. A TPU fetches one at a time, so there they are masks and products."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vps_jax.kernels.backend import by_platform

_SHORT_TABLE = 4096
_FEW_TOKENS = 8  # a TPU multiplies fewer rows than this without its matrix unit


class Shared(NamedTuple):
    """Indices that groups of tokens have in common."""

    indices: Int[Array, "*batch G r"]
    users: Bool[Array, "*batch G T"]


def widen(a: Array) -> Array:
    """`a` in float32 or better."""
    return a.astype(jnp.promote_types(a.dtype, jnp.float32))


def may_be_split(a: Array) -> bool:
    """Whether `a` lies on a mesh whose last axis, the one for features, has several devices."""
    return any(size > 1 for size in jax.typeof(a).sharding.mesh.axis_sizes[-1:])


@jax.jit  # indexing is slow to trace, and the same shapes come again and again
def take(a: Array, *indices: Array | None) -> Array:
    """`a[indices]` in float32 or better, for indices known to be in range. None takes all of an axis."""
    where = tuple(slice(None) if index is None else index for index in indices)
    return widen(jnp.asarray(a).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False))


def exact_product(a: Array, b: Array) -> Array:
    """`a @ b` with no rounding beyond the operands' own, accumulated in float32 or better."""
    precision = None if a.dtype.itemsize == b.dtype.itemsize == 2 else lax.Precision.HIGHEST
    kind = jnp.promote_types(a.dtype, jnp.float32)
    return jnp.matmul(a, b, precision=precision, preferred_element_type=kind)


def _gather(a: Array, indices: Array) -> Array:
    return jnp.take_along_axis(a, indices, axis=-1, mode="promise_in_bounds")


def _mask_and_sum(a: Array, indices: Array) -> Array:
    places = jnp.arange(a.shape[-1], dtype=indices.dtype)
    if indices.shape[-1] > _FEW_TOKENS:
        return jnp.where(places == indices[..., None], a[..., None, :], 0).sum(-1, dtype=a.dtype)
    columns = (indices[..., c, None] for c in range(indices.shape[-1]))  # these fuse into one pass over `a`
    return jnp.stack([jnp.where(places == column, a, 0).sum(-1, dtype=a.dtype) for column in columns], -1)


def pick(a: Array, indices: Array) -> Array:
    """`a[..., indices]` with matching leading axes."""
    return by_platform(a, indices, tpu=_mask_and_sum, default=_gather)


def pick_shared(a: Float[Array, "*batch T d"], shared: Shared, indices: Array) -> Float[Array, "*batch T r"]:
    """`pick` in float32 or better, where `indices` is `shared` spread over the tokens."""

    def by_product(a: Array, shared: Shared, indices: Array) -> Array:
        if a.shape[-2] < _FEW_TOKENS:
            return widen(_mask_and_sum(a, indices))
        *batch, groups, rank = shared.indices.shape
        selectors = jnp.arange(a.shape[-1])[:, None] == shared.indices.reshape(*batch, 1, groups * rank)
        every = exact_product(a, selectors.astype(a.dtype)).reshape(*a.shape[:-1], groups, rank)
        return jnp.where(shared.users.mT[..., None], every, 0).sum(-2)

    return by_platform(a, shared, indices, tpu=by_product, default=lambda a, _, i: widen(_gather(a, i)))


def look_up(table: Float[Array, " d"], indices: Array) -> Array:
    """`table[indices]`."""

    def by_product(table: Array, indices: Array) -> Array:
        """The product picks a short piece of the table, and a mask the entry. The tokens lie along the lanes."""
        bits = 4 if len(table) <= _SHORT_TABLE else 5  # a division would be a kernel of its own
        pieces = jnp.pad(table, (0, -len(table) % 2**bits)).reshape(-1, 2**bits)
        flat = indices.reshape(-1, indices.shape[-1])
        high, low = flat >> bits, flat & 2**bits - 1
        which, within = (jnp.arange(size)[:, None, None] for size in pieces.shape)
        piece = jnp.tensordot(
            pieces.T, (which == high).astype(table.dtype), 1, precision=lax.Precision.HIGHEST
        )
        return widen(jnp.where(within == low, piece, 0).sum(0)).reshape(indices.shape)

    return by_platform(table, indices, tpu=by_product, default=take)


def weighted_rows(
    kernel: Float[Array, "fan_in out"],
    indices: Int[Array, "*batch #T r"],
    weights: Float[Array, "*batch T r"],
    shared: Shared | None,
    tail: int,
) -> Float[Array, "*batch T out"]:
    """`Σ_c weights[c] × kernel[indices[c]]`. The tokens that are no users of `shared` lie in the last `tail`."""

    def by_products(kernel: Array, indices: Array, weights: Array, shared: Shared | None) -> Array:
        length = weights.shape[-2]
        # With a long tail and a wide output, one product for all costs less than joining two in memory.
        if shared is None or length < _FEW_TOKENS or (4 * tail > length and len(kernel) < kernel.shape[1]):
            return _sparse_product(kernel, indices, weights)
        delta = _shared_product(kernel, shared, weights)
        if not tail:
            return delta
        own = jnp.where(shared.users.any(-2)[..., None], 0, weights)[..., length - tail :, :]
        last = _sparse_product(kernel, indices[..., length - tail :, :], own)
        return delta + jnp.pad(last, [*[(0, 0)] * (last.ndim - 2), (length - tail, 0), (0, 0)])

    return by_platform(
        kernel, indices, weights, shared, tpu=by_products, default=lambda k, i, w, _: _one_by_one(k, i, w)
    )


def _one_by_one(kernel: Array, indices: Array, weights: Array) -> Array:
    """Rows added one by one fuse into a single pass; an einsum over the gathered block does not."""
    rank = indices.shape[-1]
    return reduce(jnp.add, (weights[..., c, None] * take(kernel, indices[..., c]) for c in range(rank)))


def _sparse_rows(indices: Array, weights: Array, width: int) -> Array:
    """Rows of zeros, with `weights` at `indices`."""
    places, rank = jnp.arange(width, dtype=indices.dtype), indices.shape[-1]
    terms = (jnp.where(places == indices[..., c, None], weights[..., c, None], 0) for c in range(rank))
    return reduce(jnp.add, terms)


def weighted_columns(
    kernel: Float[Array, "fan_in out"], indices: Int[Array, "... r"], weights: Float[Array, "... c r"]
) -> Float[Array, "... c fan_in"]:
    """`weights @ kernel.T[indices]`. To gather columns, a TPU would transpose the whole kernel."""

    def by_product(kernel: Array, indices: Array, weights: Array) -> Array:
        rows = _sparse_rows(indices[..., None, :], weights, kernel.shape[1])
        return exact_product(rows.astype(kernel.dtype), kernel.T).astype(weights.dtype)

    def gathered(kernel: Array, indices: Array, weights: Array) -> Array:
        columns = jnp.moveaxis(take(kernel, None, indices), 0, -1)
        return reduce(
            jnp.add, (weights[..., j, None] * columns[..., j, None, :] for j in range(weights.shape[-1]))
        )

    return by_platform(kernel, indices, weights, tpu=by_product, default=gathered)


def _sparse_product(kernel: Array, indices: Array, weights: Array) -> Array:
    """A second product with the kernel, of rows that hold r numbers each.

    The few rows of a decoding step are gathered, which spares reading the kernel from memory again. Not so
    on a mesh that may split the kernel: a gather would copy each piece, or send its rows to the others.
    """
    if weights.size * 4 <= len(kernel) and not may_be_split(kernel):
        tokens, rank = weights[..., 0].size, weights.shape[-1]
        if tokens < _FEW_TOKENS:
            return _one_by_one(kernel, indices, weights)
        rows = take(kernel, jnp.broadcast_to(indices, weights.shape).reshape(-1)).astype(kernel.dtype)
        own = np.arange(tokens * rank) // rank == np.arange(tokens)[:, None]
        blocks = jnp.where(own, weights.reshape(-1), 0).astype(kernel.dtype)
        return exact_product(blocks, rows).reshape(*weights.shape[:-1], -1).astype(weights.dtype)
    rows = _sparse_rows(indices, weights, len(kernel)).astype(kernel.dtype)
    # This product is written to memory, so it is rounded to the kernel's type, as the layer's own is.
    precision = None if kernel.dtype.itemsize == 2 else lax.Precision.HIGHEST
    return jnp.matmul(rows, kernel, precision=precision).astype(weights.dtype)


def _shared_product(kernel: Array, shared: Shared, weights: Array) -> Array:
    """`[T, G r] @ [G r, out]` for each sequence."""
    *batch, groups, rank = shared.indices.shape
    rows = take(kernel, shared.indices.reshape(*batch, groups * rank)).astype(kernel.dtype)
    spread = jnp.where(shared.users.mT[..., None], weights[..., None, :], 0)
    spread = spread.reshape(*weights.shape[:-1], groups * rank).astype(kernel.dtype)
    return exact_product(spread, rows).astype(weights.dtype)
