"""Finds the largest magnitudes along an axis. `lax.top_k` is the definition, but an accelerator would sort for it.

A CPU first narrows the search to a few blocks. An accelerator packs each score's magnitude and index into an integer
*key*, and finds the largest keys in one reduction, whose running value is a short sorted list.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vps_jax.kernels.arithmetic import widen
from vps_jax.kernels.backend import by_platform
from vps_jax.kernels.gathers import pick
from vps_jax.kernels.sharding import may_be_split

_FEW_SCORES = 4096  # below this, launching a CPU's extra steps costs more than they save
_LONGEST_LIST = 8  # beyond this rank a merging network is too large to compile, and the compiler sorts
_NARROW = 512  # up to this width a TPU can merge magnitudes and indices as pairs
_MANY_SCORES = 2**19  # with fewer, stretches save a TPU less than the kernel that masks the last one
_LANES = 128  # of a TPU's registers
_LAST_INDEX = 2**15 - 1  # the highest index that fits in a key

# An entry of a sorted list is `(key,)`, or `(magnitude, index)` where the two don't fit in one key.
Entry = tuple[Any, ...]
Order = Callable[[Entry, Entry], tuple[Entry, Entry]]  # returns the better of two entries first


def largest(scores: Float[Array, "... d"], rank: int) -> tuple[Int[Array, "... r"], Float[Array, "... r"]]:
    """Returns `lax.top_k(abs(scores), rank)[1]`, and the scores there, with their signs, in float32 or better.

    The order is descending, with NaN first and ties to the lower index.
    """
    forms = {"cpu": partial(_with_scores, _by_blocks, rank), "tpu": partial(_on_tpu, rank)}
    indices, values = by_platform(
        lax.stop_gradient(scores), default=partial(_with_scores, _on_gpu, rank), **forms
    )
    return indices, _as_picked(values, scores, indices)


@jax.custom_jvp
def _as_picked(values: Array, scores: Array, indices: Array) -> Array:
    """Returns `values`, with the derivative of `pick(scores, indices)`."""
    return values


_as_picked.defjvp(lambda primals, tangents: (_as_picked(*primals), pick(widen(tangents[1]), primals[2])))


def _with_scores(form: Callable[[Array, int], Array], rank: int, scores: Array) -> tuple[Array, Array]:
    indices = form(scores, rank)
    return indices, pick(widen(scores), indices)


def top_k(scores: Array, count: int) -> tuple[Array, Array]:
    """Returns `lax.top_k(scores, count)`. Without the barrier, slicing that makes a CPU fall back to a full sort."""
    values, indices = lax.top_k(scores, count)
    # Swapped, since XLA's partitioner aborts on a barrier that takes the pair as it comes.
    indices, values = lax.optimization_barrier((indices, values))
    return values, indices


def _magnitudes(scores: Array) -> Array:
    return jnp.abs(widen(scores))


def _by_blocks(scores: Array, rank: int) -> Array:
    """Ranks only the `rank` blocks with the highest maxima, in which the winners must lie.

    On a CPU `lax.top_k` reads one score at a time, whereas a maximum is vectorised.
    """
    *lead, size = scores.shape
    width = 32 if size >= 2048 else 16
    if size % width or size <= 2 * rank * width or scores.size <= _FEW_SCORES or scores.dtype.itemsize > 4:
        return _by_definition(scores, rank)
    blocks = scores.reshape(*lead, size // width, width)
    # As integers, since the vectorised maximum of floats drops NaN.
    best = top_k(lax.bitcast_convert_type(_bits(widen(blocks)).max(-1), jnp.float32), rank)[1]
    place = (best[..., :, None] > best[..., None, :]).sum(-1)  # back into index order, for the ties
    best = jnp.where(place[..., None, :] == jnp.arange(rank)[:, None], best[..., None, :], 0).sum(-1)
    candidates = jnp.take_along_axis(blocks, best[..., None], axis=-2, mode="promise_in_bounds")
    winners = top_k(_magnitudes(candidates).reshape(*lead, rank * width), rank)[1]
    indices = pick(best, lax.div(winners, np.int32(width))) * width + lax.rem(winners, np.int32(width))
    return indices.astype(winners.dtype)


def _by_definition(scores: Array, rank: int) -> Array:
    return top_k(_magnitudes(scores), rank)[1]


def _fits_in_key(scores: Array) -> bool:
    """Returns whether a score's magnitude, inverted index and sign fit in one int32, which then orders as required."""
    return scores.dtype.itemsize == 2 and scores.shape[-1] <= _LAST_INDEX + 1


def _bits(scores: Array) -> Array:
    """Returns the magnitudes as integers in the same order."""
    if scores.dtype.itemsize == 2:
        return lax.bitcast_convert_type(scores, jnp.uint16).astype(jnp.int32) & 0x7FFF
    return lax.bitcast_convert_type(scores, jnp.int32) & 0x7FFFFFFF


def _on_gpu(scores: Array, rank: int) -> Array:
    """Ranks in one kernel. The keys leave out the sign: with it, XLA would write them to memory first."""
    if rank > _LONGEST_LIST or scores.dtype.itemsize not in (2, 4):
        return _by_definition(scores, rank)
    if not _fits_in_key(scores):
        return jnp.stack(
            [index for _, index in _merged([(_bits(scores), _indices_like(scores))], rank, _order_pairs)], -1
        )
    keys = _bits(scores) << 16 | _LAST_INDEX - _indices_like(scores)
    return jnp.stack(
        [_LAST_INDEX - (key & _LAST_INDEX) for (key,) in _merged([(keys,)], rank, _order_keys)], -1
    )


def _on_tpu(rank: int, scores: Array) -> tuple[Array, Array]:
    """Returns the indices and the scores there. Where the scores fit in the keys, one pass gives both."""
    if rank > _LONGEST_LIST or scores.dtype.itemsize not in (2, 4):
        return _with_scores(_by_definition, rank, scores)
    if not _fits_in_key(scores):
        return _with_scores(_on_gpu if scores.shape[-1] <= _NARROW else _in_two_passes, rank, scores)

    def key(scores: Array, places: Array) -> Array:
        signs = lax.bitcast_convert_type(scores, jnp.uint16).astype(jnp.int32) >> 15
        return ((_bits(scores) << 15 | _LAST_INDEX) - places) << 1 | signs

    columns = enumerate(_best_keys(key, scores, rank))
    # Unlike a `stack`, this fuses into what reads it.
    best = reduce(jnp.add, (keys[..., None] * np.eye(rank, dtype=np.int32)[c] for c, keys in columns))
    values = lax.bitcast_convert_type((best >> 16 | (best & 1) << 15).astype(jnp.uint16), scores.dtype)
    return _LAST_INDEX - (best >> 1 & _LAST_INDEX), widen(values)


def _in_two_passes(scores: Array, rank: int) -> Array:
    """Finds the largest magnitudes first, and then their indices. Merging pairs can overflow a TPU's scratch memory.

    In the second pass, a score's key holds how many of those magnitudes it reaches, which leaves room for its index.
    """
    rows = scores.reshape(-1, scores.shape[-1])  # an axis of 1 is ten times as slow to compile
    magnitudes = _best_keys(lambda scores, _: _bits(scores), rows, rank)
    last = (1 << (scores.shape[-1] - 1).bit_length()) - 1

    def key(scores: Array, places: Array) -> Array:
        reached = sum((_bits(scores) >= best[:, None]).astype(jnp.int32) for best in magnitudes)
        return reached * (last + 1) + last - places

    indices = [last - (keys & last) for keys in _best_keys(key, rows, rank)]
    return jnp.stack(indices, -1).reshape(*scores.shape[:-1], rank)


def _best_keys(key: Callable[[Array, Array], Array], scores: Array, rank: int) -> list[Array]:
    """Returns the `rank` largest of `key(scores, their indices)`, which may not be negative.

    A merge costs as much for a list of one as for a full one. So many scores are cut into up to `rank` stretches,
    which are first sorted against each other. The last overlaps its neighbour, to keep to whole registers.
    """
    width = step = scores.shape[-1]
    if scores.size >= _MANY_SCORES and not may_be_split(scores):
        step = min(width, -(-width // (rank * _LANES)) * _LANES)
    lists: list[Entry] = []
    for start in range(0, width, step):
        first = min(start, width - step)
        stretch = scores[..., first : first + step]
        places = _indices_like(stretch) + first
        keys = key(stretch, places)
        entry: Entry = (keys if first == start else jnp.where(places >= start, keys, -1),)
        for i, other in enumerate(lists):
            lists[i], entry = _order_keys(other, entry)
        lists.append(entry)
    return [keys for (keys,) in _merged(lists, rank, _order_keys)]


def strongest_heads(scores: Float[Array, "... d"], groups: int, head_dim: int) -> tuple[Array, Array]:
    """Finds the head with the largest magnitude at each coordinate of each group of heads. Ties go to the first.

    Args:
        scores: the scores of all heads, flattened as `[groups, heads in a group, head_dim]`.
        groups: the number of groups.
        head_dim: the size of a head.

    Returns:
        That head's number within its group, and its score, each `[..., groups × head_dim]`.
    """
    *lead, width = scores.shape

    def by_axis(scores: Array) -> tuple[Array, ...]:
        heads = scores.reshape(*lead, groups, width // (groups * head_dim), head_dim)
        first = jnp.abs(heads).argmax(-2, keepdims=True).astype(jnp.int32)
        best = jnp.take_along_axis(heads, first, -2, mode="promise_in_bounds")
        return tuple(a.reshape(*lead, groups * head_dim) for a in (first, best))

    def by_slices(scores: Array) -> tuple[Array, ...]:
        # To give the heads an axis, a TPU would lay all the scores out anew.
        by_group = []
        for group in jnp.split(scores, groups, -1):
            best, *others = jnp.split(group, group.shape[-1] // head_dim, -1)
            first = jnp.zeros_like(best, jnp.int32)  # under `shard_map`, it varies as the scores do
            for number, head in enumerate(others, 1):
                ahead = ~(jnp.abs(head) <= jnp.abs(best)) & ~jnp.isnan(best)
                first, best = jnp.where(ahead, number, first), jnp.where(ahead, head, best)
            by_group.append((first, best))
        return tuple(jnp.concatenate(parts, -1) for parts in zip(*by_group, strict=True))

    return by_platform(scores, tpu=by_slices, default=by_axis)


def _indices_like(a: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, a.shape, a.ndim - 1)


def _order_keys(a: Entry, b: Entry) -> tuple[Entry, Entry]:
    return (lax.max(a[0], b[0]),), (lax.min(a[0], b[0]),)


def _order_pairs(a: Entry, b: Entry) -> tuple[Entry, Entry]:
    ahead = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
    (high,), (low,) = _order_keys(a, b)
    return (high, lax.select(ahead, a[1], b[1])), (low, lax.select(ahead, b[1], a[1]))


def _merged(lists: list[Entry], rank: int, order: Order) -> list[Entry]:
    """Returns the best `rank` entries along the last axis, by a reduction whose running value is a sorted list.

    Each place of that axis holds a list already, which `lists` gives in descending order. -1 is below every entry.
    """
    size = 1 << (rank - 1).bit_length()

    def merge(a: list[Entry], b: list[Entry]) -> list[Entry]:
        best = [order(x, y)[0] for x, y in zip(a, reversed(b), strict=True)]  # falls, then rises: bitonic
        for gap in (size >> n for n in range(1, size.bit_length())):
            for i in (i for i in range(size) if not i & gap):
                best[i], best[i + gap] = order(best[i], best[i + gap])
        return best

    blank = tuple(jnp.full_like(word, -1) for word in lists[0])
    start = [(np.int32(-1),) * len(blank)] * size
    return lax.reduce([*lists, *[blank] * (size - len(lists))], start, merge, (blank[0].ndim - 1,))[:rank]
