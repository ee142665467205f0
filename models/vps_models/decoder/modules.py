"""The Qwen2, Qwen2.5, Qwen3 and Llama decoder. Its layers are plain `nn.Dense`; it knows nothing of VPS.

Axes: B batch, T tokens, D hidden, N query heads, K key heads, H head size, V vocabulary.
"""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vps_jax.integration import Backend, dot_for, exact_in_float32, unembed
from vps_models.checkpoint.architecture import Architecture
from vps_models.decoder.attention import (
    KV,
    PADDING,
    PROMPT,
    Layout,
    attend_cache,
    attend_tree,
    lay_out,
    rotate,
)

FACTOR = "factor"  # an optional parameter of a projection, beside its kernel


def _project(x: Array, backend: Backend, features: int, use_bias: bool, name: str) -> Array:
    """A Dense layer. A factor among its parameters multiplies all of its output but the bias."""
    layer = nn.Dense(features, use_bias, dot_general=dot_for(backend), name=name)
    y = layer(x)
    if not layer.has_variable("params", FACTOR):
        return y
    factor: Array = layer.get_variable("params", FACTOR)
    bias = layer.get_variable("params", "bias", 0.0)
    return (factor * y + (1 - factor) * bias).astype(y.dtype)


def rms_norm(x: Array, scale: Array, eps: float) -> Array:
    wide = x.astype(jnp.float32)
    return scale * (wide * lax.rsqrt(jnp.square(wide).mean(-1, keepdims=True) + eps)).astype(x.dtype)


class RMSNorm(nn.Module):
    eps: float

    @nn.compact
    def __call__(self, x: Array) -> Array:
        return rms_norm(x, self.param("scale", nn.initializers.ones, x.shape[-1:]), self.eps)


class Attention(nn.Module):
    arch: Architecture
    backend: Backend

    @nn.compact
    def __call__(
        self, x: Float[Array, "B T D"], layout: Layout, cache: KV | None, prefix: KV | None
    ) -> tuple[Array, KV]:
        arch = self.arch

        def heads(name: str, count: int) -> Float[Array, "B T count H"]:
            flat = _project(x, self.backend, count * arch.head_dim, arch.qkv_bias, name)
            return flat.reshape(*x.shape[:2], count, arch.head_dim)

        q = heads("q_proj", arch.num_heads)
        k = heads("k_proj", arch.num_kv_heads)
        v = heads("v_proj", arch.num_kv_heads)
        if arch.qk_norm:
            q, k = RMSNorm(arch.norm_eps, name="q_norm")(q), RMSNorm(arch.norm_eps, name="k_norm")(k)
        q, kv = rotate(q, layout), KV(rotate(k, layout).swapaxes(1, 2), v.swapaxes(1, 2))  # [B, K, T, H]
        with jax.named_scope("attention"):
            if cache is None:
                mixed = attend_tree(q, kv, prefix, layout, self.backend)
            else:
                mixed, kv = attend_cache(q, kv, cache, layout, self.backend)
        mixed = mixed.reshape(*x.shape[:2], -1)
        return _project(mixed, self.backend, arch.hidden_size, arch.o_bias, "o_proj"), kv


class MLP(nn.Module):
    arch: Architecture
    backend: Backend

    @nn.compact
    def __call__(self, x: Float[Array, "B T D"]) -> Float[Array, "B T D"]:
        arch = self.arch
        gate = _project(x, self.backend, arch.intermediate_size, arch.mlp_bias, "gate_proj")
        up = _project(x, self.backend, arch.intermediate_size, arch.mlp_bias, "up_proj")
        return _project(nn.silu(gate) * up, self.backend, arch.hidden_size, arch.mlp_bias, "down_proj")


class Block(nn.Module):
    """Returns the new hidden states, and the updated cache or else this call's own keys and values.

    `prefix` holds the keys and values of tokens that come before every sequence of the call.
    """

    arch: Architecture
    backend: Backend = Backend()

    @nn.compact
    def __call__(
        self, x: Float[Array, "B T D"], layout: Layout, cache: KV | None = None, prefix: KV | None = None
    ) -> tuple[Array, KV]:
        with exact_in_float32(x.dtype):
            normed = RMSNorm(self.arch.norm_eps, name="input_layernorm")(x)
            mixed, kv = Attention(self.arch, self.backend, name="self_attn")(normed, layout, cache, prefix)
            x = x + mixed
            normed = RMSNorm(self.arch.norm_eps, name="post_attention_layernorm")(x)
            return x + MLP(self.arch, self.backend, name="mlp")(normed), kv


class Decoder(nn.Module):
    """The whole model, from token ids to logits. `mask` is false at padding, on either side."""

    arch: Architecture
    backend: Backend = Backend()

    @nn.compact
    def __call__(
        self, ids: Int[Array, "B T"], mask: Bool[Array, "B T"] | None = None
    ) -> Float[Array, "B T V"]:
        arch = self.arch
        mask = jnp.ones(ids.shape, bool) if mask is None else jnp.asarray(mask, bool)
        layout = lay_out(arch, jnp.maximum(mask.cumsum(-1) - 1, 0), jnp.where(mask, PROMPT, PADDING))
        table = head = nn.Embed(arch.vocab_size, arch.hidden_size, name="embed_tokens")
        if not arch.tied_embeddings:
            head = nn.Embed(arch.vocab_size, arch.hidden_size, name="lm_head")
        x = table(ids)
        for i in range(arch.num_layers):
            x, _ = nn.remat(Block)(arch, self.backend, name=f"layers_{i}")(x, layout)
        x = RMSNorm(arch.norm_eps, name="norm")(x)
        return unembed(x.reshape(-1, arch.hidden_size), head.embedding, self.backend).reshape(*ids.shape, -1)
