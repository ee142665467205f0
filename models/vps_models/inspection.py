"""What VPS does in each layer on one prompt, reduced to a few numbers a layer."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from vps_jax import Patched, VPSConfig, VPSError
from vps_models.decoder.attention import PROMPT, Layout, lay_out
from vps_models.model import LanguageModel
from vps_models.runtime.network import assemble
from vps_models.runtime.shapes import check_fits

_MEANS = ("sigma", "gamma", "rank", "clip_rate", "relative_size")


@jax.jit
def _diagnose(block: Any, x: jax.Array, layout: Layout) -> tuple[jax.Array, dict[str, Any]]:
    if isinstance(block, Patched):
        (x, _), seen = block.diagnose(x, layout)
        return x, seen
    return block(x, layout)[0], {}


def inspect_prompt(
    model: LanguageModel, config: VPSConfig, ids: Sequence[int]
) -> dict[str, dict[str, float]]:
    """Each layer's means over the prompt's tokens, and the features that it most often ranks first."""
    check_fits(model, "--prompt", ids, 0)
    vps = model.patch(config)
    network, layers = assemble(model, vps), {}
    layout = lay_out(model.architecture, np.arange(len(ids))[None], np.full((1, len(ids)), PROMPT))  # type: ignore[arg-type]
    x = network.ends.embed(jax.numpy.array([ids]), layout.positions)
    for i, block in enumerate(network.blocks):
        x, seen = _diagnose(block, x, layout)
        for name, found in jax.device_get(seen).items():
            means = {key: float(np.mean(getattr(found, key))) for key in _MEANS}
            if not np.isfinite(list(means.values())).all():
                raise VPSError(
                    f"layers_{i}/{name}: non-finite activations; lower gamma or tau, or check the weights"
                )
            firsts = {"input_feature": found.input_features, "output_feature": found.output_features}
            commonest = {
                key: int(np.bincount(features[0, :, 0]).argmax()) for key, features in firsts.items()
            }
            layers[f"layers_{i}/{name}"] = means | commonest
    return layers
