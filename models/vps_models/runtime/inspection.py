"""What VPS does in each layer on one prompt, reduced to a few numbers a layer, and what the model then predicts."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vps_jax import Patched, VPSError
from vps_models.decoder.attention import PROMPT, TokenLayout, lay_out
from vps_models.runtime.network import DecoderEnds, Network, PlainBlock

_MEANS = ("sigma", "gamma", "rank", "clip_rate", "relative_size")


def inspect_prompt(network: Network, ids: Sequence[int]) -> dict[str, dict[str, float]]:
    """Returns each patched layer's means over the prompt's tokens, and the features that it most often ranks first."""
    _, _, layers = _run_blocks(network, ids)
    return {name: _summarise(name, jax.device_get(diagnostics)) for name, diagnostics in layers.items()}


def next_token_probabilities(network: Network, ids: Sequence[int]) -> np.ndarray:
    """Returns the probability of each token of the vocabulary after the prompt."""
    hidden, layout, _ = _run_blocks(network, ids)
    probabilities = np.asarray(_last_probabilities(network.ends, hidden, layout))
    if not np.isfinite(probabilities).all():
        raise VPSError("non-finite logits after the prompt; lower gamma or tau, or check the weights")
    return probabilities


def _run_blocks(network: Network, ids: Sequence[int]) -> tuple[jax.Array, TokenLayout, dict[str, Any]]:
    """Returns the last block's output, the tokens' layout, and each patched layer's diagnostics in order."""
    positions, branches = np.arange(len(ids))[None], np.full((1, len(ids)), PROMPT)
    layout = lay_out(network.ends.arch, positions, branches)  # type: ignore[arg-type]
    x, layers = network.ends.embed(jnp.array([ids]), layout), {}
    for i, block in enumerate(network.blocks):
        x, by_layer = _diagnose(block, x, layout)
        layers.update({f"layers_{i}/{name}": diagnostics for name, diagnostics in by_layer.items()})
    return x, layout, layers


@jax.jit
def _last_probabilities(ends: DecoderEnds, hidden: jax.Array, layout: TokenLayout) -> jax.Array:
    last = jax.tree.map(lambda array: array[0, -1:], layout.token_positions())
    return jax.nn.softmax(ends.logits(hidden[0, -1:], last)[0].astype(jnp.float32))


@jax.jit
def _diagnose(
    block: PlainBlock | Patched, x: jax.Array, layout: TokenLayout
) -> tuple[jax.Array, dict[str, Any]]:
    if isinstance(block, Patched):
        (x, _), by_layer = block.diagnose(x, layout)
        return x, by_layer
    return block(x, layout)[0], {}


def _summarise(layer: str, diagnostics: Any) -> dict[str, float]:
    means = {field: float(np.mean(getattr(diagnostics, field))) for field in _MEANS}
    if not np.isfinite(list(means.values())).all():
        raise VPSError(f"{layer}: non-finite activations; lower gamma or tau, or check the weights")
    ranked = {"input_feature": diagnostics.input_features, "output_feature": diagnostics.output_features}
    return means | {key: int(np.bincount(features[0, :, 0]).argmax()) for key, features in ranked.items()}
