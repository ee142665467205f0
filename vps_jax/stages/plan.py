"""Runs selection and coefficients for each kind of group in a call, and joins them into one plan a layer."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from vps_jax.config import VPSConfig
from vps_jax.kernels.gathers import SharedIndices
from vps_jax.policy import Components
from vps_jax.stages import fused
from vps_jax.stages.coefficients import Coefficients, coefficients
from vps_jax.stages.groups import Grouping, Groups, SingleTokens
from vps_jax.stages.selection import PatchedLayer, random_components, select_or_keep


class RowSum(NamedTuple):
    """A δ for every token of a call, as a sum of the kernel's rows that is still to be taken.

    Attributes:
        coefficients: each token's rows and their weights.
        shared: the rows that pooled tokens have in common, which a TPU then fetches only once.
    """

    coefficients: Coefficients
    shared: SharedIndices | None

    def map_weights(self, function: Callable[[Array], Array]) -> "RowSum":
        """Returns the same sum with `function` applied to its weights, those of L-BFGS included."""
        rows, basis = self.coefficients.row_weights, self.coefficients.basis_weights
        changed = self.coefficients._replace(
            row_weights=function(rows), basis_weights=None if basis is None else function(basis)
        )
        return self._replace(coefficients=changed)


class LayerPlan(NamedTuple):
    """All that is decided for one layer before its δ is computed.

    Attributes:
        delta: the δ of the builder's features.
        control: under `random_control`, the δ of the layer's random features at the same σ.
        kept: under `stats="prompt"`, the components that later calls will use.
    """

    delta: RowSum
    control: RowSum | None
    kept: Components | None


class _KindPlan(NamedTuple):
    """One layer's work for one kind of group. The fused kernel gives out no components."""

    components: Components | None
    coefficients: Coefficients


def plan_layers(
    x: Array,
    hs: Sequence[Array],
    layers: Sequence[PatchedLayer],
    grouping: Grouping,
    config: VPSConfig,
    head_dim: int,
) -> list[LayerPlan]:
    """Returns the plan of each of `layers`. The other arguments are as in `perturb`."""
    by_kind = [_plan_kind(x, hs, layers, groups, config, head_dim) for groups in grouping.kinds]
    plans = []
    for h, layer, *kinds in zip(hs, layers, *by_kind, strict=True):
        control = _control(h, layer, kinds, grouping, config) if config.random_control else None
        kept = kinds[0].components if config.stats == "prompt" else None
        plans.append(LayerPlan(_join(kinds, grouping), control, kept))
    return plans


def _plan_kind(
    x: Array,
    hs: Sequence[Array],
    layers: Sequence[PatchedLayer],
    groups: Groups,
    config: VPSConfig,
    head_dim: int,
) -> list[_KindPlan]:
    """Plans each layer for one kind of group, with the fused kernel where that applies."""
    if not (isinstance(groups, SingleTokens) and fused.applies(x, layers, config)):
        return _in_stages(x, hs, layers, groups, config, head_dim)

    def fallback(
        x: Array, hs: list[Array], layers: Sequence[PatchedLayer], config: VPSConfig
    ) -> list[Coefficients]:
        singles = SingleTokens(jnp.ones(x.shape[:-1], bool))
        return [plan.coefficients for plan in _in_stages(x, hs, layers, singles, config, head_dim)]

    x, hs = groups.scores(x), [groups.scores(h) for h in hs]
    by_layer = fused.fused_coefficients(x, hs, layers, config, head_dim, fallback)
    return [_KindPlan(None, layer_coefficients) for layer_coefficients in by_layer]


def _in_stages(
    x: Array,
    hs: Sequence[Array],
    layers: Sequence[PatchedLayer],
    groups: Groups,
    config: VPSConfig,
    head_dim: int,
) -> list[_KindPlan]:
    selected = select_or_keep(x, hs, layers, groups, config, head_dim)
    return [
        _KindPlan(components, coefficients(h, layer, components, groups, config))
        for h, layer, components in zip(hs, layers, selected, strict=True)
    ]


def _control(
    h: Array, layer: PatchedLayer, kinds: list[_KindPlan], grouping: Grouping, config: VPSConfig
) -> RowSum:
    random_kinds = []
    for (selected, _), groups in zip(kinds, grouping.kinds, strict=True):
        assert selected is not None
        components = random_components(layer, selected.sigma, selected.inputs.shape[-1])
        random_kinds.append(_KindPlan(components, coefficients(h, layer, components, groups, config)))
    return _join(random_kinds, grouping)


def _join(kinds: list[_KindPlan], grouping: Grouping) -> RowSum:
    shared = None
    if grouping.pooled is not None and kinds[0].components is not None:
        shared = SharedIndices(kinds[0].components.inputs, grouping.pooled.users)
    return RowSum(grouping.merge([kind.coefficients for kind in kinds]), shared)
