"""The decoder's matrix products, in the forms that each backend runs fastest. All accumulate in float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from vps_models.decoder.backend import Backend

_SLABS = 8  # from 16, XLA no longer fuses the conversion from bfloat16
_FEW_ROWS = 48


def exact_in_float32(dtype: Any) -> Any:
    """Returns a context in which float32 means float32: accelerators would otherwise round its matmuls."""
    return jax.default_matmul_precision("highest" if dtype == jnp.float32 else None)


def dot_for(backend: Backend) -> Callable[..., Array]:
    """Returns the `dot_general` for the decoder's Dense layers on this backend."""
    if backend.backward_only:
        return dot_with_frozen_kernel
    return dot_on_cpu if backend.platform == "cpu" and not backend.batched else dot


def dot(x: Array, kernel: Array, axes: Any, precision: Any = None) -> Array:
    """Returns `lax.dot_general`, accumulated in float32 and rounded to the dtype of `x`."""
    return lax.dot_general(x, kernel, axes, precision, preferred_element_type=jnp.float32).astype(x.dtype)


def dot_with_frozen_kernel(x: Array, kernel: Array, axes: Any, precision: Any = None) -> Array:
    """Returns `dot`, with a backward product in the weights' dtype. JAX's own would widen a bfloat16 kernel."""
    return _frozen(x, kernel) if kernel.dtype == jnp.bfloat16 else dot(x, kernel, axes, precision)


def _along(x: Array, kernel: Array, axis: int) -> Array:
    return dot(x, kernel, (((x.ndim - 1,), (axis,)), ((), ())))


@jax.custom_vjp
def _frozen(x: Array, kernel: Array) -> Array:
    return _along(x, kernel, 0)


_frozen.defvjp(
    lambda x, kernel: (_along(x, kernel, 0), kernel), lambda kernel, g: (_along(g, kernel, 1), None)
)


def dot_on_cpu(x: Array, kernel: Array, axes: Any, precision: Any = None) -> Array:
    """Returns `dot`, in forms for the few rows of a decoding step, where reading the weights is most of the work.

    For one row on a Zen 3, these products take about half of a step and the output layer a quarter. They read about
    15 GB/s, half of what NumPy's linear algebra library reaches. For 16 rows in bfloat16, products take nine tenths,
    and are slower than in float32.

    Several rows in bfloat16 have no form of their own. Splitting the product is slower. A transposed kernel saves a
    quarter on a Zen 3, and less with native bfloat16, but needs a copy, since VPS looks up rows. Widening the kernel
    first saves about a tenth on a Zen 3, and takes a float32 copy at every call.
    """
    rows = x.size // len(kernel)
    if rows == 1 and len(kernel) % _SLABS == 0:
        return _one_row(x.reshape(-1, 1), kernel).reshape(*x.shape[:-1], -1).astype(x.dtype)
    if 2 < rows <= _FEW_ROWS and kernel.dtype == jnp.float32:
        return _few_rows(x.reshape(rows, -1), kernel).reshape(*x.shape[:-1], -1)
    return dot(x, kernel, axes, precision)


def _one_row(column: Float[Array, "fan_in 1"], kernel: Array) -> Float[Array, " fan_out"]:
    """Streams the weights once, in their stored type. XLA's own converts a bfloat16 matrix to float32 first.

    Slabs of the matrix are added up in one fused loop, which leaves a small sum to finish. Fewer slabs, more slabs and
    interleaved ones are no faster. Weights in huge pages gain about 5% here, which is lost in a whole step's noise.
    """
    column, rows = column.astype(jnp.float32), len(kernel) // _SLABS
    sums = column[:rows] * kernel[:rows].astype(jnp.float32)
    for start in range(rows, len(kernel), rows):
        sums += column[start : start + rows] * kernel[start : start + rows].astype(jnp.float32)
    return jnp.ones(rows) @ sums


def _few_rows(x: Float[Array, "R fan_in"], kernel: Array) -> Float[Array, "R fan_out"]:
    """Multiplies with the left side transposed, so that Eigen runs it. That packs the kernel faster than YNNPACK.

    The barriers keep XLA from undoing the transpose or swapping the sides.
    """
    product = lax.dot_general(lax.optimization_barrier(x.T), kernel, (((0,), (0,)), ((), ())))
    return lax.optimization_barrier(product)


def unembed(x: Float[Array, "R D"], table: Float[Array, "V D"], backend: Backend) -> Float[Array, "R V"]:
    """Returns the logits in float32. With the table on the left, a CPU reads it in place instead of repacking it.

    For one row in bfloat16, a reduction is twice as fast as a padded product, and as fast as slabs of columns.
    """
    if backend.platform != "cpu":
        with exact_in_float32(x.dtype):
            return jnp.einsum("rd,vd->rv", x, table, preferred_element_type=jnp.float32)
    if not backend.batched and len(x) == 1 and table.dtype == jnp.bfloat16:
        return (table.astype(jnp.float32) * x.astype(jnp.float32)).sum(-1)[None]
    with exact_in_float32(x.dtype):
        # With x transposed beforehand, XLA would convert all of a bfloat16 table to float32 at every call.
        logits = lax.dot_general(table, x, (((1,), (1,)), ((), ())), preferred_element_type=jnp.float32)
    return lax.optimization_barrier(logits).T  # folded into the product, this transpose would swap the sides


def soft_cap(x: Array, cap: float | None) -> Array:
    """Keeps `x` within ±`cap`, if there is one. What is not finite stays so, to be noticed."""
    return x if cap is None else jnp.where(jnp.isinf(x), x, cap * jnp.tanh(x / cap))


def first_largest(logits: Float[Array, "R V"], backend: Backend) -> Array:
    """Returns `argmax(-1)`. On a CPU it is two reductions that vectorise, in the layout that `unembed` computes."""
    if backend.platform != "cpu":
        return logits.argmax(-1).astype(jnp.int32)
    logits, ids = logits.T, jnp.arange(logits.shape[-1], dtype=jnp.float32)[:, None]
    return jnp.where(logits == logits.max(0), ids, len(logits) - 1).min(0).astype(jnp.int32)
