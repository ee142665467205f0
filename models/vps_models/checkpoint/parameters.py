"""The decoder's parameters: where each is in the model, how it splits over devices, and how a file holds it."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from vps_models.checkpoint.architecture import Architecture

Kind = Literal["kernel", "bias", "scale", "embedding"]
_GPT2_LAYERS = {
    "embed_tokens": "wte",
    "embed_positions": "wpe",
    "input_layernorm": "ln_1",
    "self_attn/q_proj": "attn.c_attn",
    "self_attn/k_proj": "attn.c_attn",
    "self_attn/v_proj": "attn.c_attn",
    "self_attn/o_proj": "attn.c_proj",
    "post_attention_layernorm": "ln_2",
    "mlp/up_proj": "mlp.c_fc",
    "mlp/down_proj": "mlp.c_proj",
    "norm": "ln_f",
}


class Projection(NamedTuple):
    """A Dense layer of a block. Devices share its kernel along `axis`, in whole `units`: heads or features."""

    inputs: int
    outputs: int
    biased: bool
    axis: int
    units: int


def projections(a: Architecture) -> dict[str, Projection]:
    """By their names within a block."""
    hidden, inner = a.hidden_size, a.intermediate_size
    queries = a.num_heads * a.head_dim
    key = Projection(hidden, a.num_kv_heads * a.head_dim, a.qkv_bias, 1, a.num_kv_heads)
    up = Projection(hidden, inner, a.mlp_bias, 1, inner)
    return {
        "self_attn/q_proj": Projection(hidden, queries, a.qkv_bias, 1, a.num_heads),
        "self_attn/k_proj": key,
        "self_attn/v_proj": key,
        "self_attn/o_proj": Projection(queries, hidden, a.o_bias, 0, a.num_heads),
        **({"mlp/gate_proj": up} if a.gated else {}),
        "mlp/up_proj": up,
        "mlp/down_proj": Projection(inner, hidden, a.mlp_bias, 0, inner),
    }


class Parameter(NamedTuple):
    """One array of `model.variables["params"]`. `axis` and `units` are as in `Projection`; None is never split."""

    layer: str
    kind: Kind
    shape: tuple[int, ...]
    axis: int | None = None
    units: int = 1

    @property
    def path(self) -> str:
        return f"{self.layer}/{self.kind}"

    @property
    def name(self) -> str:
        """What `Checkpoint.read` takes: transformers' name for it in a Llama."""
        layer = self.layer.replace("layers_", "layers.").replace("/", ".")
        return f"{'model.' * (layer != 'lm_head')}{layer}.{'bias' if self.kind == 'bias' else 'weight'}"


def parameters(a: Architecture) -> Iterator[Parameter]:
    """All of them. Fingerprints depend on this order."""

    def norm(layer: str, size: int) -> Iterator[Parameter]:
        yield Parameter(layer, "scale", (size,))
        if a.norm == "layer":
            yield Parameter(layer, "bias", (size,))

    norms = {"input_layernorm": a.hidden_size, "post_attention_layernorm": a.hidden_size}
    if a.output_norms:
        norms |= {"pre_feedforward_layernorm": a.hidden_size, "post_feedforward_layernorm": a.hidden_size}
    if a.qk_norm:
        norms |= {"self_attn/q_norm": a.head_dim, "self_attn/k_norm": a.head_dim}
    yield (table := Parameter("embed_tokens", "embedding", (a.vocab_size, a.hidden_size), 0, a.vocab_size))
    if a.learned_positions:
        yield Parameter("embed_positions", "embedding", (a.context_length, a.hidden_size))
    for i in range(a.num_layers):
        for name, size in norms.items():
            yield from norm(f"layers_{i}/{name}", size)
        for name, (inputs, outputs, biased, axis, units) in projections(a).items():
            yield Parameter(f"layers_{i}/{name}", "kernel", (inputs, outputs), axis, units)
            if biased:
                yield Parameter(f"layers_{i}/{name}", "bias", (outputs,), 0 if axis else None, units)
    yield from norm("norm", a.hidden_size)
    if not a.tied_embeddings:
        yield table._replace(layer="lm_head")


class Home(NamedTuple):
    """The tensor of a file that holds a parameter, as the `part`th of `parts` equal runs of outputs."""

    name: str
    shape: tuple[int, ...]
    outputs_last: bool = False
    part: int = 0
    parts: int = 1

    def cut(self, tensor: np.ndarray) -> np.ndarray:
        """A view of the parameter in that tensor, as (out, in)."""
        return np.split(tensor.T if self.outputs_last else tensor, self.parts)[self.part]


def home_of(parameter: Parameter, a: Architecture) -> Home:
    """Where transformers keeps a parameter."""
    is_kernel, shape = parameter.kind == "kernel", parameter.shape
    if not a.gpt2_tensors or parameter.layer == "lm_head":
        return Home(parameter.name, shape[::-1] if is_kernel else shape)
    block, layer = parameter.layer.split("/", 1) if "/" in parameter.layer else ("", parameter.layer)
    fused = [ours for ours, theirs in _GPT2_LAYERS.items() if theirs == _GPT2_LAYERS[layer]]
    steps = "transformer", block.replace("layers_", "h."), _GPT2_LAYERS[layer], parameter.name.split(".")[-1]
    shape = (*shape[:-1], shape[-1] * len(fused))
    return Home(".".join(filter(None, steps)), shape, is_kernel, fused.index(layer), len(fused))
