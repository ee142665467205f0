"""What VPS reads from a frozen kernel: single rows, and norms that can be computed once.

A Flax kernel is Wᵀ, `[in, out]`. So `B_c = W U_c` is one of its rows, and SK's `A_c` one of its columns.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from vps_jax.builders import length
from vps_jax.kernels.fusion import small_product
from vps_jax.kernels.gathers import look_up, take, weighted_columns, widen


class Norms(NamedTuple):
    """The lengths of a kernel's rows and columns, and for SC either the columns' inner products or the columns."""

    rows: Float[Array, " in"]
    columns: Float[Array, " out"]
    gram: Float[Array, "out out"] | None = None
    transposed: Float[Array, "out in"] | None = None


@jax.jit
def measure(kernel: Float[Array, "*stack fan_in fan_out"]) -> Norms:
    """One pass over the kernel."""
    square = jnp.square(widen(kernel))
    return Norms(jnp.sqrt(square.sum(-1)), jnp.sqrt(square.sum(-2)))


@jax.jit
def gram(kernel: Float[Array, "*stack fan_in fan_out"]) -> Float[Array, "*stack fan_out fan_out"]:
    """W Wᵀ."""
    return jnp.matmul(widen(kernel).mT, widen(kernel), precision=lax.Precision.HIGHEST)


def b_lengths(kernel: Array, norms: Norms | None, inputs: Int[Array, "... r"]) -> Float[Array, "... r"]:
    """|B_c|."""
    if norms is None and inputs.size < len(kernel):
        return length(take(kernel, inputs))
    return look_up(length(widen(kernel)) if norms is None else norms.rows, inputs)


def a_lengths(kernel: Array, norms: Norms | None, outputs: Int[Array, "... r"]) -> Float[Array, "... r"]:
    """|A_c| for one-hot V."""
    if norms is None and outputs.size < kernel.shape[1]:
        return length(take(kernel, None, outputs), 0)
    return look_up(length(widen(kernel), 0) if norms is None else norms.columns, outputs)


def mixed_a_lengths(
    kernel: Array, norms: Norms | None, outputs: Int[Array, "... r"], mixture: Float[Array, "... c r"]
) -> Float[Array, "... c"]:
    """|A_c| where column c of Ṽ has the weights `mixture[c]` on the features `outputs`."""
    if norms is not None and norms.transposed is not None:
        return length(small_product(mixture, take(norms.transposed, outputs)))
    if norms is None or norms.gram is None:
        return length(weighted_columns(kernel, outputs, mixture))
    inner = take(norms.gram, outputs[..., :, None], outputs[..., None, :])
    square = (mixture[..., :, None] * inner[..., None, :, :] * mixture[..., None, :]).sum((-2, -1))
    return jnp.sqrt(jnp.maximum(square, 1e-30))


def with_tables(
    norms: Mapping[str, Norms | None], kernels: Mapping[str, Array], on_cpu: bool
) -> dict[str, Norms | None]:
    """Speeds up SC, which otherwise gathers strided columns, at the price of memory.

    It adds W Wᵀ wherever that is no larger than W. On a CPU, where each strided read is a cache miss, it also
    keeps up to 4 GiB of the other kernels transposed.
    """
    wide = [name for name in norms if kernels[name].shape[-1] > kernels[name].shape[-2]]
    transpose, found = on_cpu and sum(kernels[name].nbytes for name in wide) <= 2**32, dict(norms)
    for name, known in norms.items():
        if known is not None and name not in wide and known.gram is None:
            found[name] = known._replace(gram=gram(kernels[name]))
        elif known is not None and name in wide and transpose and known.transposed is None:
            found[name] = known._replace(transposed=jnp.asarray(kernels[name]).mT)
    return found
