"""Weighted sums of a few rows or columns of a kernel. They are gathered, but a TPU multiplies by sparse matrices."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vps_jax.kernels.arithmetic import exact_product
from vps_jax.kernels.backend import by_platform
from vps_jax.kernels.gathers import FEW_TOKENS, SharedIndices, take
from vps_jax.kernels.sharding import may_be_split


def weighted_rows(
    kernel: Float[Array, "fan_in out"],
    indices: Int[Array, "*batch #T r"],
    weights: Float[Array, "*batch T r"],
    shared: SharedIndices | None,
    tail: int,
) -> Float[Array, "*batch T out"]:
    """Returns `Σ_c weights[c] × kernel[indices[c]]` for each token.

    Args:
        kernel: the matrix whose rows are added.
        indices: each token's rows, or one set for all tokens.
        weights: each token's weights.
        shared: the indices that groups of tokens have in common, if any.
        tail: how many of the last tokens may belong to no such group.
    """

    def by_products(kernel: Array, indices: Array, weights: Array, shared: SharedIndices | None) -> Array:
        length = weights.shape[-2]
        # With a long tail and a wide output, one product for all costs less than joining two in memory. For a
        # gated MLP of 3B's shape with half its tokens in the tail, a v5e's compiler estimates 5.9 million cycles,
        # against 7.0 for concatenated halves and 6.6 for halves updated in place. Fusing gate and up costs more too.
        if shared is None or length < FEW_TOKENS or (4 * tail > length and len(kernel) < kernel.shape[1]):
            return _sparse_product(kernel, indices, weights)
        delta = _shared_product(kernel, shared, weights)
        if not tail:
            return delta
        unshared = jnp.where(shared.users.any(-2)[..., None], 0, weights)[..., length - tail :, :]
        last = _sparse_product(kernel, indices[..., length - tail :, :], unshared)
        return delta + jnp.pad(last, [*[(0, 0)] * (last.ndim - 2), (length - tail, 0), (0, 0)])

    return by_platform(
        kernel, indices, weights, shared, tpu=by_products, default=lambda k, i, w, _: _one_by_one(k, i, w)
    )


def _one_by_one(kernel: Array, indices: Array, weights: Array) -> Array:
    """Adds the rows one by one, which fuses into a single pass. An einsum over the gathered block does not."""
    rank = indices.shape[-1]
    return reduce(jnp.add, (weights[..., c, None] * take(kernel, indices[..., c]) for c in range(rank)))


def _sparse_rows(indices: Array, weights: Array, width: int) -> Array:
    """Returns rows of zeros, with `weights` at `indices`."""
    places, rank = jnp.arange(width, dtype=indices.dtype), indices.shape[-1]
    terms = (jnp.where(places == indices[..., c, None], weights[..., c, None], 0) for c in range(rank))
    return reduce(jnp.add, terms)


def weighted_columns(
    kernel: Float[Array, "fan_in out"], indices: Int[Array, "... r"], weights: Float[Array, "... c r"]
) -> Float[Array, "... c fan_in"]:
    """Returns `weights @ kernel.T[indices]`. To gather columns, a TPU would transpose the whole kernel."""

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
    """Multiplies the kernel by rows that hold r numbers each.

    The few rows of a decoding step are gathered, which spares reading the kernel from memory again. Not so
    on a mesh that may split the kernel: a gather would copy each piece, or send its rows to the others.
    """
    if weights.size * 4 <= len(kernel) and not may_be_split(kernel):
        tokens, rank = weights[..., 0].size, weights.shape[-1]
        if tokens < FEW_TOKENS:
            return _one_by_one(kernel, indices, weights)
        rows = take(kernel, jnp.broadcast_to(indices, weights.shape).reshape(-1)).astype(kernel.dtype)
        of_token = np.arange(tokens * rank) // rank == np.arange(tokens)[:, None]
        blocks = jnp.where(of_token, weights.reshape(-1), 0).astype(kernel.dtype)
        return exact_product(blocks, rows).reshape(*weights.shape[:-1], -1).astype(weights.dtype)
    rows = _sparse_rows(indices, weights, len(kernel)).astype(kernel.dtype)
    # This product is written to memory, so it is rounded to the kernel's type, as the layer's own is.
    precision = None if kernel.dtype.itemsize == 2 else lax.Precision.HIGHEST
    return jnp.matmul(rows, kernel, precision=precision).astype(weights.dtype)


def _shared_product(kernel: Array, shared: SharedIndices, weights: Array) -> Array:
    """Fetches each group's rows once, and computes `[T, G r] @ [G r, out]` for each row of tokens."""
    *batch, groups, rank = shared.indices.shape
    rows = take(kernel, shared.indices.reshape(*batch, groups * rank)).astype(kernel.dtype)
    spread = jnp.where(shared.users.mT[..., None], weights[..., None, :], 0)
    spread = spread.reshape(*weights.shape[:-1], groups * rank).astype(kernel.dtype)
    return exact_product(spread, rows).astype(weights.dtype)
