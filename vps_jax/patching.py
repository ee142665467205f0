"""One call that puts VPS on an unedited Flax model."""

import copy
import dataclasses
import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from flax import linen as nn

from vps_jax import lbfgs, linen, targets, weights
from vps_jax.builders import random_features
from vps_jax.config import VPSConfig
from vps_jax.errors import VPSError
from vps_jax.hook import Capture, Hook, Signal
from vps_jax.perturbation import Diagnostics, Site
from vps_jax.policy import PolicyState, init_state
from vps_jax.tokens import Tokens
from vps_jax.weights import Norms

State = PolicyState | Mapping[str, PolicyState]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Patched:
    """A model with its variables and VPS. Call it as you would call the model.

    It is a pytree, so pass it to a jitted function as an argument and the weights stay arguments.

    Attributes:
        config: the hyperparameters.
        state: one policy state for all layers, or one per layer name.
        tokens: which positions are padding and which are the prompt.
    """

    config: VPSConfig
    state: State
    tokens: Tokens
    _variables: Any
    _norms: Mapping[str, Norms]
    _random: Mapping[str, Any]
    _probes: Mapping[str, Capture | Signal]
    _model: Any = dataclasses.field(metadata={"static": True})
    _head_dim: int | None = dataclasses.field(metadata={"static": True})
    _qk_names: tuple[str, str] = dataclasses.field(metadata={"static": True})

    @property
    def names(self) -> list[str]:
        """The patched layers."""
        return sorted(self._norms, key=lambda name: (targets.block_number(name) or 0, name))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """The model's output. For Linen the arguments are those of `model.apply` after the variables."""
        return _library(self).run(self._model, self._variables, _hooks(self, False), args, kwargs)[0]

    def diagnose(self, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Diagnostics]]:
        """The model's output, and what each layer did, by name."""
        output, seen = _library(self).run(self._model, self._variables, _hooks(self, True), args, kwargs)
        if not seen:
            raise VPSError("no patched layer reported: none was called, or they are inside nn.scan")
        return output, seen

    def replace(
        self, *, config: VPSConfig | None = None, state: State | None = None, tokens: Tokens | None = None
    ) -> "Patched":
        """A copy with other settings, state or tokens. The norms of the weights are not measured again."""
        changed = dataclasses.replace(self, state=state or self.state, tokens=tokens or self.tokens)
        return changed if config is None else _configured(changed, config)


def patch(
    model: Any,
    variables: Mapping[str, Any] | None = None,
    config: VPSConfig | None = None,
    *,
    head_dim: int | None = None,
    qk_names: tuple[str, str] = ("q_proj", "k_proj"),
) -> Patched:
    """Puts VPS on the layers named by `config.targets` and `config.layers`. Neither argument is changed.

    Args:
        model: a Linen module, whose `Dense` layers can be patched, or an NNX one, whose `Linear` layers can.
        variables: what `model.apply` takes. An NNX model has none.
        config: the hyperparameters, by default the paper's.
        head_dim: the size of an attention head, which coupling needs when Q is wider than K.
        qk_names: what the query and key projections are called. The two must read the same input.
    """
    if isinstance(model, nn.Module):
        if not isinstance(variables, Mapping) or not variables:
            raise VPSError("a Linen model needs its variables: patch(model, variables, config)")
        arrays = nn.meta.unbox(variables if "params" in variables else {"params": variables})
    elif variables is not None:
        raise VPSError("an NNX model holds its own variables: patch(model, config=config)")
    else:
        model, arrays = importlib.import_module("vps_jax.nnx").split(model)
    config = config or VPSConfig()
    bare = Patched(config, init_state(), Tokens(), arrays, {}, {}, {}, model, head_dim, qk_names)
    return _configured(bare, config)


def _library(patched: Patched) -> ModuleType:
    return linen if isinstance(patched._model, nn.Module) else importlib.import_module("vps_jax.nnx")


def kernels(patched: Patched) -> dict[str, tuple[jax.Array, jax.Array | None]]:
    """The kernel and bias of every layer that could be patched."""
    return _library(patched).find(patched._model, patched._variables)


def _configured(patched: Patched, config: VPSConfig) -> Patched:
    layers = kernels(patched)
    shapes = {name: layers[name][0].shape for name in targets.select(layers, config)}
    if config.layers is not None and (stacked := [n for n, shape in shapes.items() if len(shape) > 2]):
        raise VPSError(f"{stacked[0]} stacks its blocks in one kernel, so layers cannot pick some; unset it")
    norms = {name: patched._norms.get(name) or weights.measure(layers[name][0]) for name in shapes}
    drawn = {}
    if config.builder == "random" or config.random_control:
        drawn = {
            n: random_features(config.seed, n, (s[-2], s[-1]), config.max_rank) for n, s in shapes.items()
        }
    patched = dataclasses.replace(patched, config=config, _norms=norms, _random=drawn)
    _pairs(patched, shapes)  # fail now, not at the first call
    return ready_for_sc(patched) if config.builder == "sc" else patched


def ready_for_sc(patched: Patched) -> Patched:
    """Speeds up SC, which otherwise gathers strided columns, at the price of memory.

    It keeps W Wᵀ wherever that is no larger than W. On a CPU, where each strided read is a cache miss, it also
    keeps up to 4 GiB of the other kernels transposed. Under `jit` that work would be part of every call, so
    nothing is added there.
    """
    if isinstance(jnp.zeros(()) + 0, jax.core.Tracer):
        return patched
    layers, norms = kernels(patched), dict(patched._norms)
    wide = [name for name in norms if layers[name][0].shape[-1] > layers[name][0].shape[-2]]
    transpose = jax.default_backend() == "cpu" and sum(layers[name][0].nbytes for name in wide) <= 2**32
    for name, known in norms.items():
        if name not in wide and known.gram is None:
            norms[name] = known._replace(gram=weights.gram(layers[name][0]))
        elif name in wide and transpose and known.transposed is None:
            norms[name] = known._replace(transposed=jnp.asarray(layers[name][0]).mT)
    return dataclasses.replace(patched, _norms=norms)


def ready_to_decode(patched: Patched) -> Patched:
    """Speeds up the many calls that will share this state's L-BFGS memory. The result cannot be pushed to."""
    if not patched.config.lbfgs_enabled or isinstance(patched.state, PolicyState):
        return patched
    layers, state = kernels(patched), dict(patched.state)
    for name, own in state.items():
        if name in patched._norms and isinstance(own.memory, lbfgs.Memory):
            state[name] = own._replace(memory=lbfgs.project(own.memory, layers[name][0]))
    return patched.replace(state=state)


def _pairs(patched: Patched, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, tuple[str, str]]:
    return targets.pair(shapes, patched._qk_names, patched._head_dim) if patched.config.qk_coupling else {}


def _anonymous(config: VPSConfig, gains: Mapping[str, Any]) -> VPSConfig:
    """`config` without what only names layers, so that equal layers share one trace."""
    config = copy.copy(config)
    vars(config).update(gains=gains, targets=("*",), layers=None)
    return config


def _hooks(patched: Patched, explain: bool) -> dict[str, Hook]:
    layers, state = kernels(patched), patched.state
    config = _anonymous(patched.config, {})

    def shared(tree: Any, name: str) -> Any:
        """A copy for each slice of a kernel that `scan` or `vmap` will take apart."""
        stack = layers[name][0].shape[:-2]
        return jax.tree.map(lambda a: jnp.broadcast_to(a, stack + jnp.shape(a)), tree) if stack else tree

    def site(name: str) -> Site:
        if not isinstance(state, PolicyState) and name not in state:
            raise VPSError(f"the state has no entry for {name}; give one for each of patched.names")
        own = state if isinstance(state, PolicyState) else state[name]
        own, gain, drawn = shared((own, patched.config.gains.get(name, 1.0), patched._random.get(name)), name)
        return Site(*layers[name], own, gain, patched._norms[name], drawn)

    sites = {name: site(name) for name in patched._norms}
    pairs = _pairs(patched, {name: site.kernel.shape for name, site in sites.items()})
    hooks = {}
    for name in sites:
        names = pairs.get(name, (name,))
        grouped = len({sites[n].kernel.shape for n in names}) > 1
        hooks[name] = Hook(
            config=shared(config, name),
            tokens=shared(patched.tokens, name),
            sites=tuple(sites[n] for n in names),
            probe=patched._probes.get(name),
            names=names,
            position=names.index(name),
            head_dim=patched._head_dim if grouped and patched._head_dim else 1,
            explain=explain or bool(patched._probes),
        )
    return hooks


def part(patched: Patched, module: nn.Module, path: str) -> Patched:
    """The Linen submodule `module`, found at the top-level name `path`, patched just as it is in the whole.

    Names become relative, so that the blocks of a deep model have one structure and share one compilation.
    """

    def inside(by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {n.removeprefix(f"{path}/"): v for n, v in by_name.items() if n.startswith(f"{path}/")}

    norms, gains = inside(patched._norms), inside(patched.config.gains)
    config = _anonymous(patched.config, {name: gains.get(name, 1.0) for name in norms})
    return dataclasses.replace(
        patched,
        config=config,
        state=patched.state if isinstance(patched.state, PolicyState) else inside(patched.state),
        _variables={"params": patched._variables["params"][path]},
        _norms=norms,
        _random=inside(patched._random),
        _probes=inside(patched._probes),
        _model=module,
    )
