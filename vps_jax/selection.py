"""From a group's statistics to its components: the builder's features, σ, and SC's mixture."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from vps_jax import builders, own_functions, policy, weights
from vps_jax.config import VPSConfig
from vps_jax.groups import Groups, Singles
from vps_jax.kernels.fusion import mean_square
from vps_jax.kernels.ranking import largest
from vps_jax.policy import Components, PolicyState
from vps_jax.weights import Norms


class Site(NamedTuple):
    """One layer's share of the arguments. Without `norms`, the selected rows and columns are measured."""

    kernel: Float[Array, "in out"]
    bias: Float[Array, " out"] | None
    state: PolicyState
    gain: Array | float = 1.0
    norms: Norms | None = None
    random_features: Int[Array, "2 r"] | None = None


def select(
    x: Array, hs: list[Array], sites: tuple[Site, ...], groups: Groups, config: VPSConfig, head_dim: int
) -> list[Components]:
    """The components of one layer, or of a coupled Q and K, for each of `groups`."""
    rank = min(config.max_rank, x.shape[-1], *(h.shape[-1] for h in hs))
    sigmas = [policy.scale(_energy(h, site, groups), site.state) for h, site in zip(hs, sites, strict=True)]
    sigma = sigmas[0] if len(sites) == 1 else (sigmas[0] + sigmas[1]) / 2
    if config.builder == "random":
        return [at_random(site, sigma, rank) for site in sites]
    if callable(config.builder):
        means = groups.mean(x, jnp.abs)
        features = (
            own_functions.call_builder(config.builder, means, groups.mean(h, jnp.abs), rank) for h in hs
        )
        found = [_one_hot(site, *pair, sigma) for site, pair in zip(sites, features, strict=True)]
    else:
        inputs, scores = builders.top_features(groups.scores(x), rank), [groups.scores(h) for h in hs]
        if len(sites) == 1:
            ranked = [largest(scores[0], rank)]
        else:
            ranked = builders.largest_pairs(scores[0], scores[1], rank, head_dim)
        found = [
            _one_hot(site, inputs, outputs, sigma)._replace(
                readout=values if isinstance(groups, Singles) else None
            )
            for site, (outputs, values) in zip(sites, ranked, strict=True)
        ]
    return [_mixed(x, *layer, groups, config) for layer in zip(hs, sites, found, strict=True)]


def read_out(h: Array, chosen: Components, groups: Groups) -> Float[Array, "*batch T r"]:
    """`X A = H V` for one-hot V: r columns of the product that already exists."""
    return groups.columns(h, chosen.outputs) if chosen.readout is None else chosen.readout


def _energy(h: Array, site: Site, groups: Groups) -> Float[Array, "*batch G"]:
    """E = mean(Y²)."""
    y = h if site.bias is None else h + site.bias.astype(h.dtype)
    return groups.mean(mean_square(y)[..., None])[..., 0]


def _one_hot(site: Site, inputs: Array, outputs: Array, sigma: Array) -> Components:
    a_length = weights.a_lengths(site.kernel, site.norms, outputs)
    return Components(inputs, outputs, sigma, a_length, weights.b_lengths(site.kernel, site.norms, inputs))


def at_random(site: Site, sigma: Array, rank: int) -> Components:
    """The control: the layer's drawn features, at the same σ."""
    assert site.random_features is not None
    inputs, outputs = (jnp.broadcast_to(drawn[:rank], (*sigma.shape, rank)) for drawn in site.random_features)
    return _one_hot(site, inputs, outputs, sigma)


def _mixed(x: Array, h: Array, site: Site, sk: Components, groups: Groups, config: VPSConfig) -> Components:
    """Algorithm 2 on SK's active columns, for the sequences where the builder is SC."""
    use_sc = (
        True if config.builder == "sc" else site.state.has_gradient if config.builder == "hybrid" else None
    )
    if use_sc is None:
        return sk
    rank = sk.inputs.shape[-1]
    counted = jnp.arange(rank) < policy.decide(sk.sigma, config)[0][..., None, None]
    xs = jnp.where(counted, groups.samples(groups.columns(x, sk.inputs)), 0)
    ys = jnp.where(counted, groups.samples(read_out(h, sk, groups)), 0)
    mixture = builders.sc_mixture(xs, ys, config.alpha)
    # For one token the columns of Ṽ differ only in sign, and the first is zero only if all are.
    distinct = mixture[..., :1, :] if isinstance(groups, Singles) else mixture
    a_length = weights.mixed_a_lengths(site.kernel, site.norms, sk.outputs, distinct)
    chosen = jnp.asarray(use_sc)[..., None, None]
    return sk._replace(
        a_length=jnp.where(chosen, a_length, sk.a_length),
        mixture=jnp.where(chosen[..., None], mixture, jnp.eye(rank)),
    )
