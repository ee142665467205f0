"""Defines `patch`, the one call that puts VPS on an unedited Flax model, and `Patched`, which it returns."""

import contextlib
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn

from vps_jax import weights
from vps_jax.builders import random_features
from vps_jax.config import VPSConfig, with_rank_checked, without_layer_names
from vps_jax.errors import VPSError
from vps_jax.patching import linen, targets
from vps_jax.patching.axes import KernelAxes, LayerArrays
from vps_jax.patching.hook import LayerHook
from vps_jax.patching.pairs import QK_NAMES, QKPair, find_pairs
from vps_jax.patching.probes import Probe
from vps_jax.patching.survey import (
    Survey,
    UnexpectedAxesError,
    surviving_norms,
    take_survey,
    traced_if_possible,
)
from vps_jax.policy import Components, PolicyState, init_state
from vps_jax.stages.carry import LayerReport, blank_state, first_state, next_state
from vps_jax.stages.diagnostics import Diagnostics
from vps_jax.stages.selection import PatchedLayer
from vps_jax.tokens import Tokens
from vps_jax.weights import Norms

ModelState = PolicyState | Mapping[str, PolicyState]
ModelTokens = Tokens | Mapping[str, Tokens]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Patched:
    """A model with its variables and VPS, as `patch` returns it. Call it as you would call the model.

    It is a pytree, so pass it to a jitted function as an argument and the weights stay arguments.

    Attributes:
        config: the hyperparameters.
        state: one policy state for all layers, or one for each layer's name.
        tokens: which positions are padding and which are the prompt. Where layers read different sequences,
            as in cross-attention, a table from patterns like those of `targets`; the last that matches counts.

    Examples:
        >>> import jax
        >>> from flax import linen as nn
        >>> from vps_jax import VPSConfig, patch
        >>> model, x = nn.Sequential([nn.Dense(4)]), jax.random.normal(jax.random.key(0), (2, 5, 4))
        >>> patched = patch(model, model.init(jax.random.key(1), x), VPSConfig(targets="layers_0"))
        >>> jax.jit(lambda patched, x: patched(x))(patched, x).shape
        (2, 5, 4)
    """

    config: VPSConfig
    state: ModelState
    tokens: ModelTokens
    _variables: Any
    _norms: Mapping[str, Norms | None]  # its keys are the patched layers
    _random_features: Mapping[str, Any]
    _probes: Mapping[str, Probe]  # set by `capture` and `signals`
    _model: Any = dataclasses.field(metadata=_STATIC)  # a Linen module, or an NNX module's structure
    _head_dim: int | None = dataclasses.field(metadata=_STATIC)
    _qk_names: tuple[str, str] = dataclasses.field(metadata=_STATIC)
    _survey: tuple[tuple[str, KernelAxes | str], ...] = dataclasses.field(default=(), metadata=_STATIC)
    _on_survey: Callable[[Survey], None] | None = dataclasses.field(default=None, metadata=_STATIC)

    @property
    def names(self) -> list[str]:
        """The patched layers. A Linen layer that turns out, when called, to be of another kind is listed too."""
        return sorted(self._norms, key=lambda name: (targets.block_number(name) or 0, name))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Runs the model with VPS.

        Under the default `stats="sequence"` the tokens of a call share their statistics, so later tokens change
        earlier logits, and a perplexity computed from `model.patch()(ids)` is wrong. `stats="token"` is causal.

        Args:
            *args: the model's arguments. For Linen they are those of `model.apply` after the variables.
            **kwargs: the model's keywords.

        Returns:
            The model's output.
        """
        output, _ = run_model(_with_rank_checked(self), args, kwargs, report=False)
        return output

    def init_state(self, *args: Any, **kwargs: Any) -> dict[str, PolicyState]:
        """Returns a fresh state for each layer, with an entry for each sequence. The model is only traced.

        Args:
            *args: the model's input, and any other arguments of the model.
            **kwargs: the model's keywords.

        Returns:
            The states by layer name. `apply` keeps them in their structure, shapes and dtypes.
        """

        def as_prompt(tokens: Tokens) -> Tokens:
            return dataclasses.replace(tokens, prompt=None, tail=None)

        def from_one_call() -> dict[str, PolicyState]:
            tokens = jax.tree.map(as_prompt, self.tokens, is_leaf=lambda node: isinstance(node, Tokens))
            blank = dataclasses.replace(self, state=blank_state(self.config), tokens=tokens)
            # The copies have new NNX variables, so a cache among the arguments stays as it is.
            copied_args, copied_kwargs = jax.tree.map(lambda a: a, (args, kwargs))
            _, reports = run_model(blank, copied_args, copied_kwargs, report=True)
            return {name: first_state(self.config, report) for name, report in reports.items()}

        states = traced_if_possible(from_one_call)
        return {name: states[name] if name in states else init_state() for name in self.names}

    def apply(
        self,
        variables: Any,
        x: Any,
        policy_state: ModelState,
        *args: Any,
        tokens: ModelTokens | None = None,
        **kwargs: Any,
    ) -> tuple[Any, dict[str, PolicyState]]:
        """Runs the model as a pure function of its variables, its input and the policy state.

        Give `init_state` the same further arguments. An NNX model's `variables` may be a part of its state, and
        updates to them are discarded, so pass a cache as an argument. To change the state's `has_gradient` or
        `memory` inside a loop, give them arrays before it; `vps_jax.lbfgs.push(None, zeros, zeros)` is an empty
        memory.

        Under `stats="prompt"`, later tokens whose state has read no prompt are an error, or NaN under `jit`. A
        layer that is called twice in one pass keeps only its last call's choices.

        Args:
            variables: what a Linen model's `apply` takes, or `nnx.state(model)`. None stands for those that
                `patch` was given.
            x: the model's first argument.
            policy_state: the result of `init_state`, or of an earlier call.
            *args: the model's other arguments.
            tokens: which positions are padding and which are the prompt, in place of `self.tokens`.
            **kwargs: the model's keywords, which for Linen include `method`, `rngs` and `mutable`.

        Returns:
            The model's output, and each layer's new state by name.

        Examples:
            >>> import jax
            >>> from flax import linen as nn
            >>> from vps_jax import Tokens, VPSConfig, patch
            >>> model, prompt = nn.Sequential([nn.Dense(4)]), jax.random.normal(jax.random.key(0), (2, 5, 4))
            >>> variables = model.init(jax.random.key(1), prompt)
            >>> patched = patch(model, variables, VPSConfig(targets="layers_0", stats="prompt"))
            >>> y, state = patched.apply(variables, prompt, patched.init_state(prompt))
            >>> y, state = patched.apply(variables, y[:, -1:], state, tokens=Tokens(tail=1))
            >>> y.shape, state["layers_0"].sigma.shape
            ((2, 1, 4), (2,))
        """
        patched = self if variables is None else _on_variables(self, variables)
        patched = dataclasses.replace(patched.replace(tokens=tokens), state=policy_state)
        output, reports = run_model(_with_rank_checked(patched), (x, *args), kwargs, report=True)
        states = _states(patched)
        return output, states | {name: next_state(states[name], report) for name, report in reports.items()}

    def diagnose(self, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Diagnostics]]:
        """Runs the model, and reports what each layer did at each token.

        Args:
            *args: the model's arguments.
            **kwargs: the model's keywords.

        Returns:
            The model's output, and each layer's diagnostics by name.
        """
        output, reports = self._run_with_reports(args, kwargs)
        return output, {name: report.diagnostics for name, report in reports.items()}

    def read_prompt(self, *args: Any, **kwargs: Any) -> tuple[Any, "Patched"]:
        """Runs the model on a prompt, and under `stats="prompt"` keeps its selectors for the tokens that follow.

        Args:
            *args: the model's arguments.
            **kwargs: the model's keywords.

        Returns:
            The model's output, and a copy of the model to continue with. Give that copy `tokens=Tokens(tail=T)`,
            which marks all T new tokens as later ones.
        """
        if self.config.stats != "prompt":
            return self(*args, **kwargs), self
        output, reports = self._run_with_reports(args, kwargs)
        return output, with_kept(self, {name: report.kept for name, report in reports.items()})

    def replace(
        self,
        *,
        config: VPSConfig | None = None,
        state: ModelState | None = None,
        tokens: ModelTokens | None = None,
    ) -> "Patched":
        """Returns a changed copy. The norms of the weights are not measured again.

        Args:
            config: other hyperparameters, which may name other layers.
            state: another policy state, or one for each layer's name.
            tokens: other tokens, or a table of them by pattern.

        Returns:
            The copy, in which whatever was not given stays as it is.
        """
        if isinstance(tokens, Mapping):
            targets.check_patterns(tokens, _find_layers(self), "tokens")
            tokens = OrderedDict(tokens)  # JAX would sort a dict
        if tokens is not None:
            for entry in tokens.values() if isinstance(tokens, Mapping) else [tokens]:
                if not isinstance(entry, Tokens):
                    raise VPSError(f"tokens holds a {type(entry).__name__}; give Tokens(mask=...)")
        changed = dataclasses.replace(self, state=state or self.state, tokens=tokens or self.tokens)
        return changed if config is None else _with_config(changed, config)

    def _run_with_reports(self, args: Any, kwargs: Any) -> tuple[Any, dict[str, LayerReport]]:
        output, reports = run_model(_with_rank_checked(self), args, kwargs, report=True)
        if not reports:
            raise VPSError(
                "no patched layer reported: none was called, or they are inside a transform that lets no values out"
            )
        return output, reports


def patch(
    model: Any,
    variables: Mapping[str, Any] | None = None,
    config: VPSConfig | None = None,
    *,
    head_dim: int | None = None,
    qk_names: tuple[str, str] = QK_NAMES,
) -> Patched:
    """Puts VPS on the layers named by `config.targets` and `config.layers`. No argument is changed.

    A layer must be one linear map of its input's last axes, with the tokens just before them. Features on several
    axes are numbered as if flattened.

    Layers inside `nn.jit`, `nn.remat` and `nn.scan` (over axis 0), or their NNX forms, can be patched. A scanned
    layer's diagnostics have a first axis for the blocks, and `config.layers` cannot pick some of them. `diagnose`
    and `apply` cannot see into a scan whose steps share their weights, or into JAX's own transforms inside an NNX
    model. To find out whether a query and a key read the same input, part of their parent module may run twice.

    Args:
        model: a Linen module, whose `Dense`, `DenseGeneral` and `Einsum` layers can be patched, or an NNX one,
            whose `Linear`, `LinearGeneral` and `Einsum` layers can. Other targets are named in a warning.
        variables: what `model.apply` takes. An NNX model has none. NumPy arrays are copied.
        config: the hyperparameters, by default the paper's.
        head_dim: the size of an attention head, which coupling needs when Q is wider than K and their
            kernels have no head axes.
        qk_names: what the query and key projections are called. By default, Flax's own `query` and `key`
            count too. The two are coupled wherever they read the same input.

    Returns:
        The patched model, which you call as you would the model.

    Examples:
        >>> import jax
        >>> from flax import linen as nn
        >>> from vps_jax import VPSConfig, patch
        >>> model = nn.Sequential([nn.Dense(16), nn.gelu, nn.Dense(6)])
        >>> x = jax.random.normal(jax.random.key(0), (2, 5, 6))
        >>> patched = patch(model, model.init(jax.random.key(1), x), VPSConfig(targets="layers_*"))
        >>> patched.names, patched(x).shape
        (['layers_0', 'layers_2'], (2, 5, 6))
    """
    if isinstance(model, nn.Module):
        arrays = linen.read_variables(variables)
    elif variables is not None:
        raise VPSError("an NNX model holds its own variables: patch(model, config=config)")
    else:
        model, arrays = _library(model).split(model)
    # A NumPy kernel could be edited in place after its norms have been measured.
    arrays = jax.tree.map(lambda array: array.copy() if isinstance(array, np.ndarray) else array, arrays)
    config = config or VPSConfig()
    unconfigured = Patched(
        config,
        init_state(),
        Tokens(),
        _variables=arrays,
        _norms={},
        _random_features={},
        _probes={},
        _model=model,
        _head_dim=head_dim,
        _qk_names=(qk_names[0], qk_names[1]),
    )
    return _with_config(unconfigured, config)


# The model's layers


def _library(model: Any) -> ModuleType:
    """Returns `linen` or `nnx`. Both have `read_variables`, `find_layers`, `other_modules`, `survey` and `run`."""
    if isinstance(model, nn.Module):
        return linen
    from vps_jax.patching import nnx  # slow to import

    return nnx


def _find_layers(patched: Patched) -> dict[str, LayerArrays]:
    """Returns every layer that could be patched, corrected by what a survey has shown."""
    layers: dict[str, LayerArrays] = _library(patched._model).find_layers(patched._model, patched._variables)
    for name, axes in patched._survey:
        if isinstance(axes, str):
            layers.pop(name, None)
        elif name in layers:
            layers[name] = layers[name]._replace(axes=axes)
    return layers


def layer_weights(patched: Patched) -> dict[str, tuple[jax.Array, jax.Array | None]]:
    """Returns the kernel, as `[*stack, in, out]`, and the bias of every layer that could be patched."""
    return {name: layer.as_dense() for name, layer in _find_layers(patched).items()}


def _find_pairs(patched: Patched, layers: Mapping[str, LayerArrays]) -> dict[str, QKPair]:
    if not patched.config.qk_coupling:
        return {}
    axes = {name: layers[name].assumed_axes for name in patched._norms if not layers[name].needs_survey}
    return find_pairs(axes, patched._qk_names, patched._head_dim)


# Changed copies


def _with_config(patched: Patched, config: VPSConfig) -> Patched:
    """Chooses the layers that `config` names, and measures those that have no norms yet."""
    layers, config = _find_layers(patched), with_rank_checked(config)
    refused = _library(patched._model).other_modules(patched._model, patched._variables)
    norms = {
        name: patched._norms.get(name) or weights.measure(layers[name].as_dense()[0])
        for name in targets.select(layers, config, refused)
    }
    patched = _prepared(dataclasses.replace(patched, config=config, _norms=norms), layers)
    return ready_for_sc(patched) if config.builder == "sc" else patched


def _prepared(patched: Patched, layers: Mapping[str, LayerArrays]) -> Patched:
    """Draws the random features, and fails now, not at a call, on whatever is known to be wrong."""
    config, features = patched.config, {}
    for name in patched._norms:
        if config.layers is not None and layers[name].is_stacked:
            raise VPSError(f"{name} stacks its blocks in one kernel, so layers cannot pick some; unset it")
        if config.builder == "random" or config.random_control:
            widths = layers[name].assumed_axes.widths
            features[name] = random_features(config.seed, name, widths, config.max_rank)
    _find_pairs(patched, layers)  # raises if a Q and K don't fit together
    return dataclasses.replace(patched, _random_features=features)


def _with_rank_checked(patched: Patched) -> Patched:
    return dataclasses.replace(patched, config=with_rank_checked(patched.config))


def with_variables(patched: Patched, variables: Any) -> Patched:
    """Returns the same VPS on other variables. Only the kernels that differ are measured again."""
    return _with_config(_on_variables(patched, variables), patched.config)


def _on_variables(patched: Patched, variables: Any) -> Patched:
    """Returns a copy on other variables, in which each kernel that differs has no norms."""
    variables = _library(patched._model).read_variables(variables, patched._variables)
    moved = dataclasses.replace(patched, _variables=variables)
    old, new = _find_layers(patched), _find_layers(moved)
    for name in patched._norms:
        if name not in new or new[name].kernel.shape != old[name].kernel.shape:
            raise VPSError(
                f"variables has no kernel of shape {old[name].kernel.shape} for {name}; "
                "give variables like those that patch was given"
            )
    norms = {n: norms if new[n].kernel is old[n].kernel else None for n, norms in patched._norms.items()}
    return dataclasses.replace(moved, _norms=norms)


def with_kept(patched: Patched, kept: Mapping[str, Components | None]) -> Patched:
    """Returns a copy whose layers continue the prompts that `kept` came from."""
    states = {name: state._replace(kept=kept.get(name)) for name, state in _states(patched).items()}
    return patched.replace(state=states)


def ready_for_sc(patched: Patched, on_cpu: bool | None = None) -> Patched:
    """Returns a copy with the tables that speed up SC.

    Args:
        patched: the model.
        on_cpu: whether to make a CPU's tables. By default that follows the backend, and under `jit` no tables are
            made, since they would be made again in every call.
    """
    if on_cpu is None:
        if isinstance(jnp.zeros(()) + 0, jax.core.Tracer):
            return patched
        on_cpu = jax.default_backend() == "cpu"
    kernels = {name: kernel for name, (kernel, _) in layer_weights(patched).items()}
    return dataclasses.replace(patched, _norms=weights.with_tables(patched._norms, kernels, on_cpu))


# Calls


def run_model(patched: Patched, args: Any, kwargs: Any, report: bool) -> tuple[Any, dict[str, LayerReport]]:
    """Calls the model with VPS. Returns its output, and if `report` is set, the report of each layer that ran."""
    library, model, variables = _library(patched._model), patched._model, patched._variables

    def run(patched: Patched) -> Any:
        return library.run(model, variables, _make_hooks(patched, report), args, kwargs)

    def fill(survey: Survey) -> None:
        survey.update(library.survey(model, variables, args, kwargs))

    # Probes are made for the widths that were known, so no survey may change those.
    return run(patched) if patched._probes else _after_any_survey(patched, run, fill)


def with_known_axes(patched: Patched, use: Callable[[Patched], Any], work: Callable[[Patched], Any]) -> Any:
    """Returns `work(model)`, where `model` is `patched` with the axes that its layers have when `use` calls it."""

    def fill(survey: Survey) -> None:
        use(dataclasses.replace(patched, _on_survey=lambda taken: survey.update(taken)))

    return _after_any_survey(patched, work, fill)


def _after_any_survey(patched: Patched, work: Callable[[Patched], Any], fill: Callable[[Survey], Any]) -> Any:
    """Returns `work(patched)`. If the layers' axes are in doubt or prove wrong, `fill` surveys them first."""
    layers = _find_layers(patched)
    if not any(layers[name].needs_survey for name in patched._norms):
        with contextlib.suppress(UnexpectedAxesError):
            return work(patched)
    survey = take_survey(fill)
    if patched._on_survey:
        patched._on_survey(survey)
    norms, survey = surviving_norms(patched._norms, layers, survey), dict(patched._survey) | survey
    patched = dataclasses.replace(patched, _norms=norms, _survey=tuple(survey.items()))
    return work(_prepared(patched, _find_layers(patched)))


def _states(patched: Patched) -> dict[str, PolicyState]:
    if isinstance(patched.state, PolicyState):
        return dict.fromkeys(patched._norms, patched.state)
    if not isinstance(patched.state, Mapping):
        raise VPSError(f"the policy state is a {type(patched.state).__name__}; give the result of init_state")
    for name in patched._norms:
        if name not in patched.state:
            raise VPSError(f"the state has no entry for {name}; give one for each of patched.names")
    return dict(patched.state)


def _make_hooks(patched: Patched, report: bool) -> dict[str, LayerHook]:
    arrays, states = _find_layers(patched), _states(patched)
    layers = {name: _make_layer(patched, name, arrays[name], states[name]) for name in patched._norms}
    config, pairs, hooks = without_layer_names(patched.config, {}), _find_pairs(patched, arrays), {}
    for name, layer in layers.items():
        names, head_dim = pairs.get(name, ((name,), 1))
        hooks[name] = LayerHook(
            config=_for_each_slice(config, layer.kernel),
            tokens=_for_each_slice(targets.for_layer(name, patched.tokens, "tokens"), layer.kernel),
            layers=tuple(layers[member] for member in names),
            probe=patched._probes.get(name),
            names=names,
            position=names.index(name),
            head_dim=head_dim,
            axes=arrays[name].assumed_axes,
            stacked=layer.kernel.ndim > 2,
            reports=report,
        )
    return hooks


def _make_layer(patched: Patched, name: str, arrays: LayerArrays, state: PolicyState) -> PatchedLayer:
    kernel, bias = arrays.as_dense()
    # What a stacked layer keeps of a prompt is already stacked, since each block keeps its own.
    state = _for_each_slice(state._replace(kept=None), kernel)._replace(kept=state.kept)
    gain = _for_each_slice(patched.config.gains.get(name, 1.0), kernel)
    features = _for_each_slice(patched._random_features.get(name), kernel)
    return PatchedLayer(kernel, bias, state, gain, patched._norms[name], features)


def _for_each_slice(tree: Any, kernel: jax.Array) -> Any:
    """Repeats `tree` along the axes of a stacked kernel, so that `scan` or `vmap` takes both apart."""
    stack = kernel.shape[:-2]
    return jax.tree.map(lambda a: jnp.broadcast_to(a, stack + jnp.shape(a)), tree) if stack else tree
