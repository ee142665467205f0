"""A loaded language model."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from flax import traverse_util
from jax.sharding import Mesh

from vps_jax import Patched, VPSConfig, VPSError, patch
from vps_jax.errors import suggestion
from vps_jax.integration import Platform
from vps_models.checkpoint import Checkpoint, Tokenizer, open_checkpoint
from vps_models.checkpoint.architecture import Architecture
from vps_models.checkpoint.parameters import parameters
from vps_models.decoder.attention_forms import cudnn_applies, cudnn_works
from vps_models.decoder.backend import Backend
from vps_models.decoder.loading import load_params
from vps_models.decoder.modules import FACTOR, Decoder
from vps_models.decoder.sharding import make_mesh
from vps_models.runtime.capacity import device_bytes

_DTYPES = ("float32", "bfloat16")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LanguageModel:
    """A checked checkpoint. Its weights are read when they are first needed, so mistakes show up early."""

    checkpoint: Checkpoint
    dtype: str
    mesh: Mesh | None
    backend: Backend
    device_bytes: int
    _scaled: tuple["LanguageModel", Mapping[str, float]] | None = None  # the model under it, and the scales

    @property
    def accelerator(self) -> bool:
        return self.backend.platform != "cpu"

    @property
    def architecture(self) -> Architecture:
        return self.checkpoint.architecture

    @property
    def tokenizer(self) -> Tokenizer:
        return self.checkpoint.tokenizer

    @property
    def module(self) -> Decoder:
        """The Linen model: `module.apply(variables, ids)` gives logits."""
        return Decoder(self.architecture, self.backend._replace(batched=True))

    @cached_property
    def variables(self) -> dict[str, Any]:
        """The weights, on their devices."""
        with jax.ensure_compile_time_eval():
            if self._scaled is None:
                return {"params": load_params(self.checkpoint, jnp.dtype(self.dtype), self.mesh)}
            plain, scales = self._scaled
            # Every layer has a factor, so that all the blocks share one compilation.
            factors = {f"{name}/{FACTOR}": jnp.float32(scales.get(name, 1)) for name in layer_names(self)}
            params = traverse_util.flatten_dict(plain.variables["params"], sep="/") | factors
            return {"params": traverse_util.unflatten_dict(params, sep="/")}

    @property
    def scales(self) -> dict[str, float]:
        """What `scaled` was given, if anything."""
        return dict(self._scaled[1]) if self._scaled else {}

    def scaled(self, scales: Mapping[str, float]) -> "LanguageModel":
        """This model with the output of some layers, bias aside, multiplied by a number. The weights are shared.

        `scales` has those numbers by the layers' full names, such as `{"layers_0/mlp/up_proj": 1.1}`.
        """
        known = layer_names(self)
        for name, scale in scales.items():
            if name not in known:
                raise VPSError(f"scales: {name!r} is no layer of this model; {suggestion(str(name), known)}")
            if isinstance(scale, bool) or not isinstance(scale, numbers.Real) or not math.isfinite(scale):
                raise VPSError(f"scales: {name} is {scale!r}; give a number")
        if not scales:
            return self
        plain, earlier = self._scaled or (self, {})
        both = {name: earlier.get(name, 1.0) * float(scales.get(name, 1)) for name in {**earlier, **scales}}
        return dataclasses.replace(self, _scaled=(plain, both))

    @cached_property
    def _patched(self) -> Patched:
        with jax.ensure_compile_time_eval():
            return patch(self.module, self.variables, head_dim=self.architecture.head_dim)

    def patch(self, config: VPSConfig | None = None) -> Patched:
        """The decoder with VPS, to call on token ids or to pass as `vps` to `score` and `generate`.

        Called directly, it lets later tokens change earlier logits unless `stats` is `token`.
        """
        return self._patched.replace(config=config or VPSConfig())


def layer_names(model: LanguageModel) -> list[str]:
    """The layers that can be patched, without reading any weights."""
    return [it.layer for it in parameters(model.architecture) if it.kind == "kernel"]


def load_model(
    source: str | Path, *, revision: str | None = None, dtype: str | None = None, mesh: str | None = None
) -> LanguageModel:
    """Opens a hub id, a Hugging Face folder, a GGUF file or `"demo"`.

    Args:
        revision: a branch, tag or commit on the hub.
        dtype: `float32` or `bfloat16`. The default is bfloat16 on accelerators and float32 on a CPU.
        mesh: how to use this host's devices, such as `data=2,model=4`. The default is the first alone.
    """
    return place_model(lambda: open_checkpoint(source, revision), dtype, mesh)


def place_model(opened: Callable[[], Checkpoint], dtype: str | None, mesh: str | None) -> LanguageModel:
    """A model on this host's devices. The checkpoint is opened last, since that may mean a download."""
    device = jax.local_devices()[0]
    platform: Platform = device.platform if device.platform in ("cpu", "tpu") else "gpu"
    dtype = dtype or ("float32" if platform == "cpu" else "bfloat16")
    if dtype not in _DTYPES:
        raise VPSError(f"the dtype is {dtype!r}; {suggestion(str(dtype), _DTYPES)}")
    devices, checkpoint = make_mesh(mesh) if mesh else None, opened()
    arch = checkpoint.architecture
    cudnn = devices is None and cudnn_applies(device, dtype, arch.head_dim)
    cudnn = cudnn and cudnn_works(arch.num_heads, arch.num_kv_heads, arch.head_dim)
    return LanguageModel(
        checkpoint, dtype, devices, Backend(platform, bool(mesh), cudnn), device_bytes(device)
    )
