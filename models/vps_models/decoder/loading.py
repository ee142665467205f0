"""Reads a checkpoint's tensors onto the devices as the decoder's parameters, one tensor at a time."""

import math
from functools import partial
from typing import Any

import jax
from jax.sharding import Mesh

from vps_models.checkpoint import Checkpoint
from vps_models.checkpoint.architecture import Architecture
from vps_models.checkpoint.parameters import parameters
from vps_models.decoder.sharding import sharding_of


def abstract_params(arch: Architecture, dtype: Any, mesh: Mesh | None) -> dict[str, jax.ShapeDtypeStruct]:
    """Returns the shapes, dtype and shardings of what `load_params` gives, without reading any weights."""
    return {
        p.path: jax.ShapeDtypeStruct(p.shape, dtype, sharding=sharding_of(p, mesh)) for p in parameters(arch)
    }


@partial(jax.jit, static_argnames=("dtype", "transpose"))
def _convert(tensor: jax.Array, dtype: Any, transpose: bool) -> jax.Array:
    return (tensor.T if transpose else tensor).astype(dtype)


def load_params(checkpoint: Checkpoint, dtype: Any, mesh: Mesh | None) -> dict[str, Any]:
    """Returns the parameters by paths such as `layers_3/mlp/up_proj/kernel`, on their devices.

    The host holds two tensors at a time, and each device receives only its own shard. On a CPU, a tensor that
    needs no conversion stays in the memory into which it was read.
    """
    params, previous = {}, None
    # The largest go first, while there is room for their copies.
    for parameter in sorted(parameters(checkpoint.architecture), key=lambda p: -math.prod(p.shape)):
        tensor, transposed = checkpoint.read(parameter.name), parameter.kind == "kernel"
        if transposed and not tensor.flags.c_contiguous:  # the file has it as (in, out) already
            tensor, transposed = tensor.T, False
        placed = jax.device_put(tensor, sharding_of(parameter, mesh, transposed))
        jax.block_until_ready(previous)  # reading overlaps the last conversion, and runs no further ahead
        if transposed or placed.dtype != dtype:
            placed = _convert(placed, dtype, transposed)
        params[parameter.path] = previous = placed
    return params
