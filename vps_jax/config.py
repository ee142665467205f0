"""The hyperparameters of VPS, as a pytree whose numbers are traced and whose switches are static."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any, Literal, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from vps_jax import custom_functions
from vps_jax.errors import VPSError, suggestion
from vps_jax.traced_checks import max_over_vmap, stop_if
from vps_jax.validation import TRACED, validated

Number = Any  # a Python number, an array or a tracer
Builder = Callable[[jax.Array, jax.Array, int], tuple[Any, Any]]
Policy = Callable[[jax.Array], tuple[Any, Any]]

_RANK_SETTINGS = {"rank", "rank_bounds", "topk", "topk_bounds", "adaptive_rank", "policy", "max_rank"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class VPSConfig:
    """The paper's Table 2, with its defaults, and the settings that the paper leaves open.

    The numbers are pytree leaves: a new value never recompiles, and `vmap` or `grad` can run over them.
    `order`, `max_rank`, `seed`, `targets`, `layers`, the names and the switches are static.

    Attributes:
        rank: the number of components. Unused while `adaptive_rank` is on.
        topk: only the first `rank` of the top k features are used, so this merely caps the rank.
        gamma: the strength, of either sign. Unused while `adaptive_gamma` is on.
        tau: each component's spectral norm is clipped to this.
        builder: how the selectors are made. `hybrid` is `sc` once a state holds a gradient, else `sk`.
            Your own is a function `(input_scores, output_scores, rank) -> (input_indices, output_indices)`.
        policy: your own function `sigma -> (rank, gamma)`, in place of Algorithm 5 and its settings.
        order: how many times the perturbed output is fed back to the read-out.
        qk_coupling: Q and K read the same coordinates of the same attention product.
        lbfgs_enabled: tilt each component by the L-BFGS inverse Hessian, by `lbfgs_scale`.
        adaptive_rank: the policy sets the rank within `rank_bounds`, capped within `topk_bounds`.
        adaptive_gamma: the policy sets γ within `gamma_bounds`.
        alpha: the ridge term of the SC builder.
        clamp: limits each entry of δ to ±clamp, before γ.
        gain: multiplies γ in every layer.
        gains: a further factor for each layer, by its full name. A layer left out has 1.
        stats: whose activations a token's statistics come from.
        random_control: replace δ by the `random` builder's, rescaled to the same length at every token.
        seed: fixes the `random` builder's indices.
        targets: shell-style patterns for the ends of the names of the layers to patch.
        layers: `(start, stop)`: patch only the blocks numbered from `start` to `stop - 1`.
        max_rank: the static rank. It grows to fit the rank, except one that `jit` or `scan` traces:
            a higher one then stops the program with an error. If it bypasses the constructor and `replace`, as
            through `jax.tree.map`, the output is NaN instead.

    Examples:
        >>> from vps_jax import VPSConfig
        >>> config = VPSConfig(rank=8, adaptive_rank=False).replace(tau=0.4)
        >>> config.tau, config.max_rank
        (0.4, 8)
    """

    rank: Number = 2
    topk: Number = 32
    gamma: Number = 0.5
    tau: Number = 0.8
    builder: Literal["sk", "sc", "hybrid", "random"] | Builder = "hybrid"
    policy: Policy | None = None
    order: int = 1
    qk_coupling: bool = True
    lbfgs_enabled: bool = True
    adaptive_rank: bool = True
    adaptive_gamma: bool = True
    alpha: Number = 1e-3
    rank_bounds: tuple[Number, Number] = (1, 4)
    gamma_bounds: tuple[Number, Number] = (0.3, 0.8)
    topk_bounds: tuple[Number, Number] = (16, 64)
    lbfgs_scale: Number = 1e-3
    clamp: Number | None = None
    gain: Number = 1.0
    gains: Mapping[str, Number] = dataclasses.field(default_factory=dict, hash=False)
    stats: Literal["sequence", "token", "prompt", "batch"] = "sequence"
    random_control: bool = False
    seed: int = 0
    targets: tuple[str, ...] = ("*_proj",)
    layers: tuple[int, int] | None = None
    max_rank: int = 4

    def __post_init__(self) -> None:
        vars(self).update(validated(vars(self)))
        self._fit_max_rank()
        values = {name: getattr(self, name) for name in ("gamma", "rank")}
        changed = [
            n for n, value in values.items() if not np.isscalar(value) or value != getattr(VPSConfig, n)
        ]
        self._warn_of_overridden(changed, stacklevel=4)

    def replace(self, **changes: Any) -> Self:
        """Returns a changed copy, and warns of a `gamma` or `rank` that the policy would override.

        Args:
            **changes: new values of any fields.

        Returns:
            The copy, checked as a new config is.
        """
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in changes:
            if name not in settings:
                raise VPSError(f"{name!r} is not a setting; {suggestion(name, settings)}")
        changed = object.__new__(type(self))
        vars(changed).update(validated(settings | changes))
        if changes.keys() & _RANK_SETTINGS:
            changed._fit_max_rank()
        changed._warn_of_overridden(changes, stacklevel=3)
        return changed

    def _warn_of_overridden(self, given: Collection[str], stacklevel: int) -> None:
        for name in ("gamma", "rank"):
            if name in given and self.policy is not None:
                warnings.warn(f"{name} has no effect: your policy sets it", stacklevel=stacklevel)
            elif name in given and getattr(self, f"adaptive_{name}"):
                warnings.warn(f"{name} has no effect until adaptive_{name}=False", stacklevel=stacklevel)

    def _fit_max_rank(self) -> None:
        """Raises `max_rank` to the rank, or if the rank is not known yet, has the program check it."""
        rank, caps = _rank_and_caps(self)
        if isinstance(rank, jax.core.Tracer):
            rank = _highest(rank, caps)  # a number again, if only `vmap` or `grad` traced it
        if isinstance(rank, jax.core.Tracer):
            # Every layer reads `topk`, so the check runs if `topk` is its result.
            topk = jax.lax.stop_gradient(jnp.asarray(self.topk)).astype(jnp.int32)
            _, topk = stop_if(rank > self.max_rank, partial(_refuse_rank, self.max_rank), rank, topk)
            vars(self)["topk"] = topk.astype(jnp.float32)
        elif (highest := int(np.max(rank))) > self.max_rank:
            vars(self).update(validated(vars(self) | {"max_rank": highest}))


def without_layer_names(config: VPSConfig, gains: Mapping[str, Any]) -> VPSConfig:
    """Returns `config` with other `gains` and without `targets` and `layers`, so that equal layers share one trace."""
    return _unchecked_copy(config, gains=gains, targets=("*",), layers=None)


def with_rank_checked(config: VPSConfig) -> VPSConfig:
    """Returns `config`, having made sure that a rank above `max_rank` cannot go unnoticed.

    JAX's tree functions can put such a rank into a config without its constructor. If the rank's value is known,
    this raises a `VPSError`. If it is traced, the gain becomes NaN wherever the rank is too high.
    """
    if config.policy is not None:  # it is static, so the constructor has seen it
        return config
    rank, caps = _rank_and_caps(config)
    if not isinstance(rank, jax.core.Tracer) and np.max(rank) <= config.max_rank:
        return config
    highest = _highest(rank, caps)
    if isinstance(highest, jax.core.Tracer):
        return _unchecked_copy(config, gain=jnp.where(highest > config.max_rank, jnp.nan, config.gain))
    if highest > config.max_rank:
        _refuse_rank(config.max_rank, highest)
    return config


def _unchecked_copy(config: VPSConfig, **changes: Any) -> VPSConfig:
    config = copy.copy(config)
    vars(config).update(changes)
    return config


def _rank_and_caps(config: VPSConfig) -> tuple[Number, list[Number]]:
    """Returns the most that the policy asks for, and the settings that cap it."""
    if config.policy is not None:
        return custom_functions.largest_rank(config.policy), [config.topk]
    if config.adaptive_rank:
        return config.rank_bounds[1], [config.topk_bounds[1], config.topk]
    return config.rank, [config.topk]


def _highest(rank: Number, caps: list[Number]) -> Number:
    """Returns the highest capped rank at any point of any `vmap`."""
    return max_over_vmap(
        jax.lax.stop_gradient(jnp.asarray(reduce(jnp.minimum, caps, rank))).astype(jnp.int32)
    )


def _refuse_rank(max_rank: int, rank: Any, *_: Any) -> NoReturn:
    rank = int(np.max(rank))
    raise VPSError(
        f"the rank reaches {rank}, but max_rank is {max_rank} and cannot grow to fit a traced rank; "
        f"set max_rank={rank} or more"
    )


_STATIC = tuple(field.name for field in dataclasses.fields(VPSConfig) if field.name not in TRACED)


def _flatten(config: VPSConfig) -> tuple[list[Any], tuple[Any, ...]]:
    leaves = [getattr(config, name) for name in TRACED]
    # `grad` refuses integers, so the ranks leave as floats. In a rebuilt config an integer may be an axis of `vmap`.
    if "_rebuilt" not in vars(config):
        leaves = [_as_floats(leaf) for leaf in leaves]
    return leaves, tuple(getattr(config, name) for name in _STATIC)


def _as_floats(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_floats, value))
    return float(value) if isinstance(value, int) else value


def _unflatten(static: tuple[Any, ...], traced: Any) -> VPSConfig:
    # JAX rebuilds pytrees around placeholders and cotangents, which must not be validated.
    config = object.__new__(VPSConfig)
    vars(config).update(zip(_STATIC + TRACED, (*static, *traced), strict=True), _rebuilt=True)
    return config


jax.tree_util.register_pytree_node(VPSConfig, _flatten, _unflatten)
