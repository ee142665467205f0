"""Rotary positions and grouped-query attention, over a packed tree of tokens or over a KV cache."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from vps_models.checkpoint.architecture import Architecture
from vps_models.decoder.attention_forms import AttentionScoring, attend, over_cache, write_token
from vps_models.decoder.backend import Backend

STEM, PADDING, PROMPT = -2, -1, 0
_QUERY_CHUNK = 256


class Rotation(NamedTuple):
    """The cosines and sines by which RoPE turns each token's queries and keys."""

    cos: Float[Array, "B T 1 H/2"]
    sin: Float[Array, "B T 1 H/2"]


class TokenPositions(NamedTuple):
    """What decides whether a hook acts on each token. The arrays have the tokens' shape.

    Attributes:
        real: false at padding.
        from_start: 0 at the first token of a sequence.
        from_prompt_end: -1 at the last token of its prompt, and 0 at the first of its answer.
    """

    real: Any
    from_start: Any
    from_prompt_end: Any


class TokenLayout(NamedTuple):
    """Where each token stands.

    Attributes:
        positions: each token's position in its sequence.
        branches: `PADDING`, `PROMPT`, `STEM`, or the number from 1 of a continuation. A token sees the earlier
            tokens of the prompt, of the stem and of its own branch, so all choices can follow one copy of the prompt.
            The stem is what they all begin with. It is part of the answer, and not of the prompt.
        sequences: which of its row's sequences a token belongs to. It sees no other.
        rotation: RoPE's, if the model has it.
        local_rotation: that of the sliding blocks, if they have their own.
        prompt_lengths: the length of each token's prompt. None if a row's `PROMPT` tokens are one whole prompt.
    """

    positions: Int[Array, "B T"]
    branches: Int[Array, "B T"]
    sequences: Int[Array, "B T"]
    rotation: Rotation | None
    local_rotation: Rotation | None
    prompt_lengths: Int[Array, "B T"] | None = None

    def token_positions(self) -> TokenPositions:
        """Returns the tokens' positions as hooks count them.

        A row that is being decoded has no prompt tokens, so its answer is counted from too early a token. No hook can
        tell, since a position that counts from the prompt's end is always in the prompt.
        """
        lengths = self.prompt_lengths
        if lengths is None:
            lengths = (self.branches == PROMPT).sum(-1, keepdims=True)
        return TokenPositions(self.branches != PADDING, self.positions, self.positions - lengths)


class KV(NamedTuple):
    """One block's keys and values. In a cache, a token's place along S is its position."""

    keys: Float[Array, "B K S H"]
    values: Float[Array, "B K S H"]


def lay_out(
    arch: Architecture,
    positions: Int[Array, "B T"],
    branches: Int[Array, "B T"],
    sequences: Int[Array, "B T"] | None = None,
) -> TokenLayout:
    """Returns the layout of these tokens, with their rotations. By default each row holds one sequence."""

    def rotation(frequencies: tuple[float, ...], scale: float) -> Rotation | None:
        if not frequencies:
            return None
        # An elementwise float32 product: as a matmul, a TPU would round the positions to bfloat16.
        angles = positions[..., None, None].astype(jnp.float32) * jnp.asarray(frequencies, jnp.float32)
        return Rotation(jnp.cos(angles) * scale, jnp.sin(angles) * scale)

    return TokenLayout(
        positions,
        branches,
        jnp.zeros_like(branches) if sequences is None else sequences,
        rotation(arch.rope_frequencies, arch.rope_scale),
        rotation(arch.local_rope_frequencies, arch.local_rope_scale),
    )


def rotate(x: Float[Array, "B T N H"], rotation: Rotation) -> Float[Array, "B T N H"]:
    """Applies RoPE, in which coordinate `d` turns with `d + H / 2`."""
    low, high = jnp.split(x.astype(jnp.float32), 2, axis=-1)
    turned = [low * rotation.cos - high * rotation.sin, high * rotation.cos + low * rotation.sin]
    return jnp.concatenate(turned, -1).astype(x.dtype)


def _contain_non_finite(kv: KV) -> KV:
    """Moves a NaN or inf from a token's value to its key, so that only the queries that see the token get it.

    A masked key is replaced, but a masked value is only multiplied by zero.
    """
    finite = jnp.isfinite(kv.values)
    return KV(jnp.where(finite, kv.keys, jnp.nan), jnp.where(finite, kv.values, 0))


def attend_tree(
    q: Float[Array, "B T N H"],
    kv: KV,
    prefix: KV | None,
    layout: TokenLayout,
    window: int | None,
    scoring: AttentionScoring,
    backend: Backend,
) -> Float[Array, "B T N H"]:
    """Computes attention among the tokens of one call. Long inputs go in chunks, so that memory is linear in T.

    Args:
        q: the queries.
        kv: the same tokens' keys and values.
        prefix: the keys and values of tokens that they all follow, given once for each replica.
        layout: says which tokens each one sees.
        window: how many positions back a token sees, its own included. None is all.
        scoring: how q·k becomes a logit.
        backend: the platform, and its faster forms.

    Returns:
        Each query head's result.
    """
    (batch, length), branches, sequences = q.shape[:2], layout.branches, layout.sequences
    kv = _contain_non_finite(kv)
    if prefix is not None:
        kv = jax.tree.map(lambda a, b: jnp.concatenate([a.repeat(batch // len(a), 0), b], 2), prefix, kv)

    def chunk(q: Array, branch: Array, sequence: Array, places: Array) -> Array:
        common = (branches == PROMPT) | (branches == STEM)
        related = common[:, None] | (branches[:, None] == branch[..., None])
        visible = (
            related & (sequences[:, None] == sequence[..., None]) & (jnp.arange(length) <= places[:, None])
        )
        before = kv.keys.shape[2] - length
        visible = jnp.pad(visible, ((0, 0), (0, 0), (before, 0)), constant_values=True)
        if window:  # by position, since a choice need not stand next to its prompt
            earlier = jnp.broadcast_to(jnp.arange(before), (batch, before))
            key_positions = jnp.concatenate([earlier, layout.positions], 1)
            query_positions = jnp.take(layout.positions, places, axis=1, mode="clip")
            visible &= query_positions[..., None] - key_positions[:, None] < window
        return attend(q, kv.keys, kv.values, visible, backend, scoring)

    if length <= _QUERY_CHUNK:
        return chunk(q, branches, sequences, jnp.arange(length))
    count = -(-length // _QUERY_CHUNK)
    size = -(-length // (8 * count)) * 8

    def in_chunks(a: Array) -> Array:
        padded = jnp.pad(a, ((0, 0), (0, count * size - length), *[(0, 0)] * (a.ndim - 2)), mode="edge")
        return padded.reshape(batch, count, size, *a.shape[2:]).swapaxes(0, 1)

    chunks = *map(in_chunks, (q, branches, sequences)), jnp.arange(count * size).reshape(count, size)
    mixed = lax.map(jax.checkpoint(lambda arrays: chunk(*arrays)), chunks)
    return mixed.swapaxes(0, 1).reshape(batch, count * size, *q.shape[2:])[:, :length]


def attend_cache(
    q: Float[Array, "B 1 N H"],
    new: KV,
    cache: KV,
    layout: TokenLayout,
    window: int | None,
    scoring: AttentionScoring,
    backend: Backend,
) -> tuple[Float[Array, "B 1 N H"], KV]:
    """Writes each row's `new` token into the cache, and returns that token's attention and the new cache."""
    cache = jax.tree.map(
        lambda old, token: write_token(old, token, layout.positions[:, 0], backend), cache, new
    )

    def over(length: int) -> Array:
        visible = jnp.arange(length) <= layout.positions[..., None]
        if window:
            visible &= layout.positions[..., None] - jnp.arange(length) < window
        return attend(q, cache.keys[:, :, :length], cache.values[:, :, :length], visible, backend, scoring)

    reached = jnp.where(layout.branches == PADDING, 0, layout.positions).max()
    return over_cache(over, cache.keys.shape[2], reached, backend), cache
