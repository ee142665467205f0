"""The selectors U and V, as indices: SK (Algorithm 1), SC (Algorithm 2), Q/K coupling and the control."""

import zlib

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

_FEW_SCORES = 4096  # below this, launching the extra steps costs more than they save


def top_k(scores: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`. Without the barrier, slicing its result makes XLA's CPU backend fall back to a full sort."""
    values, indices = lax.top_k(scores, count)
    # Swapped, since XLA's partitioner aborts on a barrier that takes the pair as it comes.
    indices, values = lax.optimization_barrier((indices, values))
    return values, indices


def _largest(scores: Array, rank: int) -> Array:
    return top_k(jnp.abs(scores), rank)[1]


def top_features(scores: Float[Array, "... d"], rank: int) -> Int[Array, "... r"]:
    """SK: the indices of the `rank` largest magnitudes, descending, ties to the lower index.

    `lax.top_k` reads one score at a time, whereas a maximum is vectorised. The winners must lie in the
    `rank` blocks with the highest maxima, so only those blocks are ranked.
    """
    scores = lax.stop_gradient(scores)
    *lead, size = scores.shape
    width = 32 if size >= 2048 else 16
    if size % width or size <= 2 * rank * width or scores.size <= _FEW_SCORES:
        return _largest(scores, rank)
    blocks = scores.reshape(*lead, size // width, width)
    best = _largest(jnp.abs(blocks).max(-1), rank)
    place = (best[..., :, None] > best[..., None, :]).sum(-1)  # back into index order, for the ties
    best = jnp.where(place[..., None, :] == jnp.arange(rank)[:, None], best[..., None, :], 0).sum(-1)
    candidates = jnp.take_along_axis(blocks, best[..., None], axis=-2, mode="promise_in_bounds")
    winners = _largest(candidates.reshape(*lead, rank * width), rank)
    return pick(best, lax.div(winners, np.int32(width))) * width + lax.rem(winners, np.int32(width))


def pick(a: Array, indices: Array) -> Array:
    """`a[..., indices]` with matching leading axes."""
    return jnp.take_along_axis(a, indices, axis=-1, mode="promise_in_bounds")


def coupled_features(
    q_scores: Float[Array, "... q"], k_scores: Float[Array, "... k"], rank: int, head_dim: int
) -> tuple[Int[Array, "... r"], Int[Array, "... r"]]:
    """Q's and K's output features, ranked by `joint[g, d] = K[g, d] × max over g's query heads of Q[h, d]`."""
    q_scores, k_scores = jnp.abs(q_scores), jnp.abs(k_scores)
    *lead, k_width = k_scores.shape
    per_group = q_scores.shape[-1] // k_width
    by_group = q_scores.reshape(*lead, k_width // head_dim, per_group, head_dim)
    k_features = top_features(k_scores * by_group.max(-2).reshape(k_scores.shape), rank)
    first_head = k_features // head_dim * per_group * head_dim + k_features % head_dim
    rivals = first_head[..., None] + jnp.arange(per_group) * head_dim
    best_head = pick(q_scores, rivals.reshape(*lead, -1)).reshape(rivals.shape).argmax(-1)
    return (first_head + best_head * head_dim).astype(k_features.dtype), k_features


def random_features(seed: int, name: str, shape: tuple[int, int], rank: int) -> np.ndarray:
    """The control's `[2, r]` input and output features: distinct, and fixed by the seed and layer name."""
    generator = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return np.stack([generator.permutation(size)[: min(rank, *shape)] for size in shape]).astype(np.int32)


def length(a: Array, axis: int = -1) -> Array:
    """The Euclidean norm, with a zero gradient at zero."""
    square = jnp.square(a).sum(axis)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def ratio(a: Array, b: Array) -> Array:
    """`a / b`, and zero where `b` is."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def unit(a: Array) -> Array:
    """Normalises the last axis. Zero stays zero, and no magnitude overflows or underflows."""
    a = ratio(a, lax.stop_gradient(jnp.abs(a).max(-1, keepdims=True)))
    return ratio(a, length(a)[..., None])


def ridge(x: Float[Array, "... N r"], y: Float[Array, "... N r"], alpha: Array) -> Float[Array, "... r r"]:
    """`T = (XᵀX + αI)⁻¹ XᵀY`, by a QR factorisation of the stacked system `[X Y; √α I 0]`.

    XᵀX + αI is singular in float32 for real activations. Gram-Schmidt keeps a zero column exactly zero
    wherever the padding rows are, and projecting twice keeps the rounding in X's rows below √α.
    """
    rank = x.shape[-1]
    penalty = jnp.sqrt(alpha) * jnp.eye(rank, 2 * rank, dtype=x.dtype)
    penalty = jnp.broadcast_to(penalty, (*x.shape[:-2], *penalty.shape))
    columns = jnp.concatenate([jnp.concatenate([x, y], -1), penalty], -2).mT

    def eliminate(carry: tuple[Array, ...], c: Array) -> tuple[tuple[Array, ...], None]:
        columns, q, upper = carry
        q = q.at[..., c, :].set(unit(jnp.take(columns, c, axis=-2)))
        for _ in range(2):
            shares = jnp.matmul(q, columns.mT, precision=lax.Precision.HIGHEST)
            columns = columns - jnp.matmul(shares.mT, q, precision=lax.Precision.HIGHEST)
            upper = upper + shares
        return (columns, q, upper), None

    start: tuple[Array, ...] = columns, jnp.zeros_like(columns[..., :rank, :]), jnp.zeros_like(penalty)
    (_, _, upper), _ = lax.scan(eliminate, start, jnp.arange(rank))
    return solve_triangular(upper[..., :rank], upper[..., rank:])


def sc_mixture(
    x: Float[Array, "... N r"], y: Float[Array, "... N r"], alpha: Array
) -> Float[Array, "... r r"]:
    """SC: row c holds the weights of Ṽ's column c on SK's output features, `Ṽ = normalise(V Tᵀ)`."""
    if x.shape[-2] == 1:  # T = x yᵀ / (|x|² + α), so normalising leaves only the sign of x
        return jnp.sign(x).mT * unit(y)
    return unit(ridge(x, y, alpha))
