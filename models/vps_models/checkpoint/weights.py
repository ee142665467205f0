"""The tensors that a decoder needs, checked against those that a checkpoint holds."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from vps_jax import VPSError
from vps_models.checkpoint import fingerprint
from vps_models.checkpoint.architecture import Architecture
from vps_models.checkpoint.files import AGAIN
from vps_models.checkpoint.stored import StoredTensor
from vps_models.checkpoint.tokenizer import Tokenizer

EMBEDDING, HEAD = "model.embed_tokens.weight", "lm_head.weight"


class Checkpoint:
    """A validated checkpoint whose weights are still on disk. `open_checkpoint` makes one.

    Attributes:
        name: a short name for display, with no machine path.
        path: its folder or GGUF file.
        revision: the commit, for a checkpoint from the hub.
        shapes: exactly the tensors that the decoder needs, by Hugging Face name, as (out, in).
    """

    def __init__(
        self,
        name: str,
        path: Path,
        architecture: Architecture,
        tokenizer: Tokenizer,
        tensors: Mapping[str, StoredTensor],
    ) -> None:
        self.name, self.path = name, path
        self.revision: str | None = None
        self.architecture = architecture
        self.tokenizer = tokenizer
        self.shapes = {key: tensor.shape for key, tensor in tensors.items()}
        self._tensors = tensors

    def read(self, name: str) -> np.ndarray:
        """One tensor: in its stored dtype from safetensors, in float32 from GGUF. Thread-safe."""
        return self._tensors[name].read()

    @cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the architecture, the tokenizer and every byte of the weights."""
        return fingerprint.whole(self.sampled_fingerprint, self.architecture, self._tensors)

    @cached_property
    def sampled_fingerprint(self) -> str:
        """What older run folders and calibrations hold. It covers only a sample of each tensor."""
        return fingerprint.sampled(self.architecture, self.tokenizer._fingerprint(), self._tensors)


def needed_tensors(
    architecture: Architecture, stored: Mapping[str, StoredTensor], place: str
) -> dict[str, StoredTensor]:
    """The decoder's tensors out of `stored`, each present, readable and of the right shape."""
    needed = {}
    for name, shape in tensor_shapes(architecture):
        if name not in stored:
            raise VPSError(
                f"{place}: tensor {name} is missing; check that the config is this model's, or {AGAIN}"
            )
        tensor = needed[name] = stored[name]
        tensor.check_kind()
        if tensor.shape != shape:
            raise VPSError(
                f"{tensor.path}: tensor {tensor.name} has shape {tensor.shape} where the config implies "
                f"{shape}; check that config and weights are of the same model"
            )
    for name, tensor in stored.items():
        # Old checkpoints store RoPE's frequencies. Any other spare tensor means different arithmetic.
        if name.startswith(("model.layers.", "lm_head.bias")) and name not in needed and "rotary" not in name:
            raise VPSError(
                f"{tensor.path}: tensor {tensor.name!r:.80} has no place in the model that the config "
                "describes; check that config and weights are of the same model"
            )
    return needed


def tensor_shapes(a: Architecture) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each tensor of the decoder by its Hugging Face name, as (out, in)."""
    queries, keys = a.num_heads * a.head_dim, a.num_kv_heads * a.head_dim
    projections = {
        "self_attn.q_proj": (queries, a.hidden_size, a.qkv_bias),
        "self_attn.k_proj": (keys, a.hidden_size, a.qkv_bias),
        "self_attn.v_proj": (keys, a.hidden_size, a.qkv_bias),
        "self_attn.o_proj": (a.hidden_size, queries, a.o_bias),
        "mlp.gate_proj": (a.intermediate_size, a.hidden_size, a.mlp_bias),
        "mlp.up_proj": (a.intermediate_size, a.hidden_size, a.mlp_bias),
        "mlp.down_proj": (a.hidden_size, a.intermediate_size, a.mlp_bias),
    }
    norms = {"input_layernorm": a.hidden_size, "post_attention_layernorm": a.hidden_size}
    if a.qk_norm:
        norms |= {"self_attn.q_norm": a.head_dim, "self_attn.k_norm": a.head_dim}
    yield EMBEDDING, (a.vocab_size, a.hidden_size)
    for layer in range(a.num_layers):
        for name, size in norms.items():
            yield f"model.layers.{layer}.{name}.weight", (size,)
        for name, (outputs, inputs, biased) in projections.items():
            yield f"model.layers.{layer}.{name}.weight", (outputs, inputs)
            if biased:
                yield f"model.layers.{layer}.{name}.bias", (outputs,)
    yield "model.norm.weight", (a.hidden_size,)
    if not a.tied_embeddings:
        yield HEAD, (a.vocab_size, a.hidden_size)
