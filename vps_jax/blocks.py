"""A patched Linen model as a runtime takes it apart, to run it block by block and token by token."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from flax import linen as nn

from vps_jax import lbfgs, targets
from vps_jax.errors import VPSError
from vps_jax.patching import Patched, anonymous, kernels, states_of
from vps_jax.policy import Components, PolicyState


def part(patched: Patched, module: nn.Module, path: str) -> Patched:
    """The Linen submodule `module`, whose variables are at `path`, such as `encoder/layers_3`, patched as in the whole.

    Names become relative, so that the blocks of a deep model have one structure and share one compilation.
    """

    def inside(by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {n.removeprefix(f"{path}/"): v for n, v in by_name.items() if n.startswith(f"{path}/")}

    variables = patched._variables if isinstance(patched._model, nn.Module) else {}
    for key in path.split("/"):
        variables = {
            kind: own[key] for kind, own in variables.items() if isinstance(own, Mapping) and key in own
        }
    if "params" not in variables:
        raise VPSError(f"the model has no Linen submodule with parameters at {path!r}")
    tokens = patched.tokens
    if isinstance(tokens, Mapping):  # a short name is also a pattern for longer ones, so those come later
        names = sorted(inside(patched._norms), key=len)
        tokens = OrderedDict((n, targets.for_layer(f"{path}/{n}", tokens, "tokens")) for n in names)
    norms, gains = inside(patched._norms), inside(patched.config.gains)
    config = anonymous(patched.config, {name: gains.get(name, 1.0) for name in norms})
    return dataclasses.replace(
        patched,
        config=config,
        state=patched.state if isinstance(patched.state, PolicyState) else inside(patched.state),
        tokens=tokens,
        _variables=variables,
        _norms=norms,
        _random=inside(patched._random),
        _probes=inside(patched._probes),
        _model=module,
        _findings=tuple(inside(dict(patched._findings)).items()),
    )


def variables_of(patched: Patched) -> Any:
    """The model's own arrays."""
    return patched._variables


def kept_by(patched: Patched) -> dict[str, Components | None]:
    """What `keeping` takes."""
    return {name: own.kept for name, own in states_of(patched).items()}


def ready_to_decode(patched: Patched) -> Patched:
    """Speeds up the many calls that will share this state's L-BFGS memory. The result cannot be pushed to."""
    if not patched.config.lbfgs_enabled or isinstance(patched.state, PolicyState):
        return patched
    layers, state = kernels(patched), dict(patched.state)
    for name, own in state.items():
        if name in patched._norms and isinstance(own.memory, lbfgs.Memory):
            state[name] = own._replace(memory=lbfgs.project(own.memory, layers[name][0]))
    return patched.replace(state=state)
