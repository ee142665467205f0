"""Hashes, compares, measures and copies the arrays that a change or a pass holds."""

import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def digest_of(text: str, arrays: Iterable[Any] = ()) -> str | None:
    """Returns the SHA-256 of a text and of every byte of some arrays, or None if one of them is traced."""
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        if isinstance(array, jax.core.Tracer):
            return None
        is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        values = np.asarray(jax.random.key_data(array) if is_key else array)
        digest.update(f"{values.dtype}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()


def same_arrays(one: Any, other: Any) -> bool:
    """Returns whether two pytrees have the same structure and identical leaves, by `is` and not by value."""
    return bool(jax.tree.flatten(jax.tree.map(id, one)) == jax.tree.flatten(jax.tree.map(id, other)))


def bytes_of(tree: Any) -> int:
    """Returns the size of a pytree's arrays. One that stands in several places counts once."""
    arrays = {id(leaf): leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | np.ndarray)}
    return sum(array.nbytes for array in arrays.values())


def is_traced(tree: Any) -> bool:
    """Returns whether any array of a pytree is traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def detached_copy(array: Any, dtype: Any = None) -> Array:
    """Returns a user's array as a JAX array that nothing can mutate, and that is tied to no single device."""
    if not is_traced(array) and getattr(array, "committed", False) and len(array.devices()) == 1:
        # An array that is committed to one device cannot be combined with weights on a mesh.
        array = jax.device_get(array)
    if not isinstance(array, jax.Array | float):
        array = np.array(array)  # a copy, since JAX may share the memory of a NumPy array
    with jax.ensure_compile_time_eval():  # under `jit`, a constant stays concrete and can be hashed
        return jnp.asarray(array, dtype)
