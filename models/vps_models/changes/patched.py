"""A `Patched` that knows which language model it was made from."""

import dataclasses
from typing import Any, cast

import jax
from flax import traverse_util

from vps_jax import Patched


def same_arrays(one: Any, other: Any) -> bool:
    """Whether two pytrees hold the very same objects in the same places."""
    return bool(jax.tree.flatten(jax.tree.map(id, one)) == jax.tree.flatten(jax.tree.map(id, other)))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PatchedModel(Patched):
    """`source` is no part of the pytree, so it causes no compilation, and is None inside `jit`."""

    source: Any = None

    def on(self, variables: Any) -> "PatchedModel":
        """The same VPS on other variables. Only the kernels that differ are measured again."""
        old, new = (traverse_util.flatten_dict(v["params"], sep="/") for v in (self._variables, variables))
        norms = {n: known for n, known in self._norms.items() if old[f"{n}/kernel"] is new[f"{n}/kernel"]}
        moved = dataclasses.replace(self, _variables=variables, _norms=norms)
        return cast(PatchedModel, moved.replace(config=self.config))

    def without_vps(self) -> "PatchedModel":
        return dataclasses.replace(self, _norms={})


_STATIC = [field.name for field in dataclasses.fields(Patched) if field.metadata.get("static")]
_TRACED = [field.name for field in dataclasses.fields(Patched) if field.name not in _STATIC]
jax.tree_util.register_dataclass(PatchedModel, _TRACED, _STATIC, drop_fields=["source"])
