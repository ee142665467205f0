"""Adds up the kernel's rows to δ, and returns `Y + γ δ`."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from vps_jax.kernels.arithmetic import exact_product, length, ratio
from vps_jax.kernels.fusion import fenced
from vps_jax.kernels.row_sums import weighted_rows
from vps_jax.policy import Components
from vps_jax.stages.diagnostics import Diagnostics, describe
from vps_jax.stages.groups import Grouping
from vps_jax.stages.plan import LayerPlan, RowSum
from vps_jax.stages.selection import PatchedLayer


class LayerResult(NamedTuple):
    """What the forward pass returns for one layer.

    Attributes:
        output: `Y + γ δ`.
        perturbation: `γ δ`, if the caller asked for an explanation.
        diagnostics: what the layer did at each token, on the same condition.
        kept: under `stats="prompt"`, the components that later calls will use.
    """

    output: Float[Array, "*batch T out"]
    perturbation: Float[Array, "*batch T out"] | None = None
    diagnostics: Diagnostics | None = None
    kept: Components | None = None


def add_perturbation(
    h: Array, layer: PatchedLayer, plan: LayerPlan, grouping: Grouping, clamp: Array | None, explain: bool
) -> LayerResult:
    """Carries out a layer's plan. Padding is not perturbed.

    Args:
        h: `H = X Wᵀ`.
        layer: the layer.
        plan: what `plan_layers` gave for it.
        grouping: the groups that the plan was made for.
        clamp: the limit on each entry of δ, if there is one.
        explain: whether the result also holds γδ and the diagnostics.

    Returns:
        The layer's result.
    """
    compute, real = partial(_result, tail=grouping.tail, explain=explain), grouping.real
    result = fenced(compute, real.size, h, layer, plan.delta, plan.control, clamp, real)
    return result._replace(kept=plan.kept)


def _result(
    h: Array,
    layer: PatchedLayer,
    rows: RowSum,
    control: RowSum | None,
    clamp: Array | None,
    real: Array,
    tail: int,
    explain: bool,
) -> LayerResult:
    def times_gamma(a: Array) -> Array:
        return jnp.where(real[..., None], rows.coefficients.gamma * a, 0)

    if control is not None:  # the control's direction, at the length that VPS has at each token
        size = length(_delta(rows, layer, clamp, tail))
        rows, delta = control, _delta(control, layer, clamp, tail)
        perturbation = times_gamma(delta * ratio(size, length(delta))[..., None])
    elif clamp is not None:
        perturbation = times_gamma(_delta(rows, layer, clamp, tail))
    else:  # δ is linear in its few weights, which are cheaper to scale than its many entries
        perturbation = _delta(rows.map_weights(times_gamma), layer, None, tail)
    y = layer.with_bias(h)
    output = (y + perturbation).astype(y.dtype)
    if explain:
        return LayerResult(output, perturbation, describe(rows.coefficients, y, perturbation))
    return LayerResult(output)


def _delta(rows: RowSum, layer: PatchedLayer, clamp: Array | None, tail: int) -> Float[Array, "*batch T out"]:
    coefficients, memory = rows.coefficients, layer.state.memory
    delta = weighted_rows(layer.kernel, coefficients.inputs, coefficients.row_weights, rows.shared, tail)
    if coefficients.basis_weights is not None and memory is not None:
        delta += exact_product(coefficients.basis_weights, memory.basis)
    return delta if clamp is None else jnp.clip(delta, -clamp, clamp)
