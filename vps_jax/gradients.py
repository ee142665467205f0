"""The paper's hook system as pure functions: each patched layer's activations and output gradients."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from vps_jax import targets
from vps_jax.hook import Capture, Signal
from vps_jax.patching import Patched, kernels, probing

Loss = Callable[[Patched], Array]
Shape = tuple[int, ...]


def _differentiate(
    loss: Loss, patched: Patched, shape: Shape | Mapping[str, Shape], probe: Callable[..., Any]
) -> tuple[Array, Any]:
    def work(known: Patched) -> tuple[Array, Any]:
        layers = kernels(known)
        probes = {}
        for name in known.names:
            *stack, width_in, width_out = layers[name][0].shape
            probes[name] = probe((*stack, *targets.for_layer(name, shape, "shape")), width_in, width_out)
        return jax.value_and_grad(lambda probes: loss(dataclasses.replace(known, _probes=probes)))(probes)

    if isinstance(shape, Mapping):
        targets.check_patterns(shape, kernels(patched), "shape")
    return probing(patched, loss, work)


def capture(
    loss: Loss, patched: Patched, shape: Shape | Mapping[str, Shape]
) -> tuple[Array, dict[str, Capture]]:
    """The loss, and for each layer its input, output, perturbation and ∂loss/∂output at every token.

    A layer that the loss does not depend on reports zeros, and one that is called twice reports sums.

    Args:
        loss: calls the model it is given and returns a scalar.
        patched: the model.
        shape: the leading axes of the layers' inputs, such as `(batch, tokens)`, or a table of them by pattern.
    """

    def probe(axes: Shape, width_in: int, width_out: int) -> Capture:
        return Capture(jnp.zeros((*axes, width_in)), *[jnp.zeros((*axes, width_out))] * 3)

    return _differentiate(loss, patched, shape, probe)


def signals(
    loss: Loss, patched: Patched, shape: Shape | Mapping[str, Shape]
) -> tuple[Array, dict[str, Signal]]:
    """As `capture`, but pooled over each sequence's tokens, so no layer's activations are kept.

    `loss` should add up one loss per sequence. Wrap the model's blocks in `remat` to bound the memory.
    """

    def probe(axes: Shape, width_in: int, width_out: int) -> Signal:
        return Signal(*[jnp.zeros((*axes[:-1], width_out))] * 2)

    return _differentiate(loss, patched, shape, probe)
