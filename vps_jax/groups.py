"""Whose activations a token's statistics come from: the setting `stats`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from vps_jax.kernels.fusion import group_sums
from vps_jax.kernels.gathers import Shared, pick, pick_shared, widen
from vps_jax.tokens import Tokens


class Pooled(NamedTuple):
    """G groups in each row, whose tokens share statistics.

    Attributes:
        members: the tokens that count. None where the prompt was read by an earlier call.
        users: the tokens that the result applies to.
        across_batch: all the rows form one group.
    """

    members: Bool[Array, "*batch G T"] | None
    users: Bool[Array, "*batch G T"]
    across_batch: bool = False

    def mean(
        self, a: Float[Array, "*batch T d"], function: Callable[[Array], Array] = jnp.positive
    ) -> Float[Array, "*batch G d"]:
        """The mean of an elementwise `function` of `a` over each group's members, in float32 or better."""
        assert self.members is not None
        total, count = group_sums(a, self.members, function), self.members.sum(-1, keepdims=True)
        shape = total.shape
        if self.across_batch:
            total, count = (b.sum(tuple(range(b.ndim - 1))) for b in (total, count))
        return jnp.broadcast_to(total / jnp.maximum(count, 1), shape)

    def scores(self, a: Float[Array, "*batch T d"]) -> Float[Array, "*batch G d"]:
        """Numbers whose magnitudes are the mean |a|."""
        return self.mean(a, jnp.abs)

    def spread(self, a: Array) -> Array:
        """From `[*batch, G, ...]` to each user's value, `[*batch, T or 1, ...]`."""
        if self.users.shape[-2] == 1:
            return a
        axis = self.users.ndim - 2
        users = self.users.reshape(self.users.shape + (1,) * (a.ndim - axis - 1))
        return jnp.where(users, jnp.expand_dims(a, axis + 1), 0).sum(axis).astype(a.dtype)

    def columns(
        self, a: Float[Array, "*batch T d"], of: Int[Array, "*batch G r"]
    ) -> Float[Array, "*batch T r"]:
        """Each token's activations at its group's features."""
        return pick_shared(a, Shared(of, self.users), self.spread(of))

    def samples(self, a: Float[Array, "*batch T r"]) -> Float[Array, "*batch G N r"]:
        """The rows of each group's regression, with zeros for the tokens that don't count."""
        assert self.members is not None
        a = jnp.where(self.members[..., None], a[..., None, :, :], 0)
        if not self.across_batch:
            return a
        rows = a.reshape(-1, a.shape[-1])
        return jnp.broadcast_to(rows, (*a.shape[:-2], *rows.shape))


class Singles(NamedTuple):
    """The last G positions, each a group of its own. The methods are `Pooled`'s."""

    real: Bool[Array, "*batch G"]

    def scores(self, a: Array) -> Array:
        return a[..., a.shape[-2] - self.real.shape[-1] :, :]

    def mean(self, a: Array, function: Callable[[Array], Array] = jnp.positive) -> Array:
        return function(widen(self.scores(a)))

    def spread(self, a: Array) -> Array:
        return a

    def columns(self, a: Array, of: Array) -> Array:
        return pick(widen(self.scores(a)), of)

    def samples(self, a: Array) -> Array:
        return jnp.where(self.real[..., None], a, 0)[..., None, :]


Groups = Pooled | Singles


class Grouping(NamedTuple):
    """A call's tokens in groups. One of the two kinds may be absent."""

    pooled: Pooled | None
    singles: Singles | None

    @property
    def present(self) -> list[Groups]:
        return [groups for groups in (self.pooled, self.singles) if groups is not None]

    @property
    def tail(self) -> int:
        """How many of the last positions may be on their own."""
        return 0 if self.singles is None else self.singles.real.shape[-1]

    def merge(self, parts: list[Any]) -> Any:
        """Joins one pytree of per-token arrays for each kind that is present into `[*batch, T or 1, k]`."""
        if len(parts) == 1:
            return parts[0]
        assert self.pooled is not None
        pooled = self.pooled.users.any(-2)[..., None]
        widths = [*[(0, 0)] * (pooled.ndim - 2), (pooled.shape[-2] - self.tail, 0), (0, 0)]
        return jax.tree.map(lambda shared, own: jnp.where(pooled, shared, jnp.pad(own, widths)), *parts)


def group(tokens: Tokens, stats: str, shape: tuple[int, ...]) -> Grouping:
    """Sorts the `shape = (*batch, T)` tokens of a call into the groups that `stats` asks for."""
    real, length = tokens.real(shape), shape[-1]
    if stats == "token" or (stats == "sequence" and length == 1):
        return Grouping(None, Singles(real))
    if stats == "batch":
        return Grouping(Pooled(real[..., None, :], real[..., None, :], across_batch=True), None)
    tail = min(length, tokens.tail if tokens.tail is not None else 0 if tokens.prompt is None else length)
    prompts: Array | None = tokens.by_sequence(tokens.in_prompt(shape) if tail else real)
    if tokens.prompt is None and 0 < tail == length:
        prompts = None
    if stats == "prompt":
        return Grouping(Pooled(prompts, tokens.by_sequence(real)), None)
    singles = Singles(real[..., length - tail :]) if tail else None
    return Grouping(None if prompts is None else Pooled(prompts, prompts), singles)
