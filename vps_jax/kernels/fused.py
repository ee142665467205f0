"""Selection, policy and coefficients of single tokens as one Pallas kernel, where it has been asked for."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from vps_jax import policy
from vps_jax.coefficients import Coefficients
from vps_jax.config import VPSConfig
from vps_jax.kernels.backend import by_platform, pallas_wanted
from vps_jax.selection import Site

if TYPE_CHECKING:
    from vps_jax.kernels.pallas import Found

_HIGHEST_RANK = 8
Stages = Callable[[Array, list[Array], tuple[Site, ...], VPSConfig], list[Coefficients]]


def fuses(x: Array, sites: tuple[Site, ...], config: VPSConfig) -> bool:
    """The kernel is wanted, and this is its case: SK under the paper's policy, with one state for all tokens."""
    sk = config.builder == "sk" or (
        config.builder == "hybrid" and all(s.state.has_gradient is None for s in sites)
    )
    plain = config.policy is None and config.order == 1 and not config.random_control
    ready = all(
        s.norms is not None and s.state.memory is None and policy.same_for_all(s.state) for s in sites
    )
    return (
        pallas_wanted()
        and sk
        and plain
        and ready
        and config.max_rank <= _HIGHEST_RANK
        and x.dtype.itemsize <= 4
    )


def fused(
    stages: Stages, x: Array, hs: list[Array], sites: tuple[Site, ...], config: VPSConfig, head_dim: int
) -> list[Coefficients]:
    """What `stages` gives. Under `vmap` or `grad`, and on a CPU, the kernel steps aside for them."""
    kernel = partial(_by_kernel, head_dim)
    unmapped = jax.custom_batching.custom_vmap(kernel)

    @unmapped.def_vmap
    def mapped(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        found = jax.vmap(
            stages, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)), axis_size=size
        )(*args)
        return found, jax.tree.map(lambda _: True, found)

    underived: Any = jax.custom_jvp(lambda *args: unmapped(*args))
    underived.defjvp(lambda primals, tangents: jax.jvp(stages, primals, tangents))
    return by_platform(x, hs, sites, config, cpu=stages, default=underived)


def _by_kernel(
    head_dim: int, x: Array, hs: list[Array], sites: tuple[Site, ...], config: VPSConfig
) -> list[Coefficients]:
    from vps_jax.kernels import pallas

    layers, rank = [], min(config.max_rank, x.shape[-1], *(h.shape[-1] for h in hs))
    for h, site in zip(hs, sites, strict=True):
        assert site.norms is not None
        layers.append(
            pallas.Layer(h.reshape(-1, h.shape[-1]), site.bias, site.norms.rows, site.norms.columns)
        )
    numbers = config, [(policy.adjustments(site.state), site.gain) for site in sites]
    found = pallas.rank_and_finish(x.reshape(-1, x.shape[-1]), layers, numbers, _finish, rank, head_dim)
    found = jax.tree.map(lambda a: a.reshape(*x.shape[:-1], -1), found)
    return [own._replace(active=own.active > 0, clipped=own.clipped > 0) for own in found]


def _finish(found: list["Found"], numbers: Any) -> tuple[Any, ...]:
    """`coefficients.coefficients` for this case, column by column."""
    config, own = numbers
    sigmas = [policy.adjusted(f.energy, *adjustments) for f, (adjustments, _) in zip(found, own, strict=True)]
    sigma = sum(sigmas[1:], sigmas[0]) / len(sigmas)
    rank, gamma = policy.decide(sigma, config)
    stretch, results = 1 + config.lbfgs_scale if config.lbfgs_enabled else 1, []
    for layer, (_, gain) in zip(found, own, strict=True):
        excess = [a * b / config.tau for a, b in zip(layer.a_length, layer.b_length, strict=True)]
        shrink = [jnp.where(c < rank, 1 / jnp.maximum(1, e), 0) for c, e in enumerate(excess)]
        columns: dict[str, Any] = {
            "inputs": list(layer.inputs),
            "of_rows": [readout * s * stretch for readout, s in zip(layer.readout, shrink, strict=True)],
            "gamma": [gamma * config.gain * gain],
            "sigma": [sigma],
            "outputs": layer.outputs,
            "active": [(c < rank).astype(jnp.int32) for c in range(len(excess))],
            "clipped": [((c < rank) & (e > 1)).astype(jnp.int32) for c, e in enumerate(excess)],
        }
        results.append(Coefficients(of_basis=None, **columns))
    return tuple(results)
