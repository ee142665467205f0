"""A patched Linen model as a runtime takes it apart, to run it block by block and token by token."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from flax import linen as nn

from vps_jax import targets
from vps_jax.errors import VPSError
from vps_jax.patching import Patched, anonymous
from vps_jax.policy import PolicyState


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
