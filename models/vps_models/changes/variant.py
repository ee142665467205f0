"""A checkpoint with a sequence of changes, as an immutable value."""

import dataclasses
from functools import cached_property
from typing import Any, cast
from weakref import WeakSet

import jax
import jax.numpy as jnp
from flax import traverse_util

from vps_jax import Patched, VPSConfig, patch
from vps_jax.integration import with_variables
from vps_models.changes.arrays import digest_of, is_traced
from vps_models.changes.change import Change, Params
from vps_models.changes.results import ChangeResult
from vps_models.changes.vps import VPSChange
from vps_models.checkpoint import Checkpoint, Tokenizer
from vps_models.checkpoint.architecture import Architecture
from vps_models.decoder.loading import load_params
from vps_models.decoder.modules import Decoder
from vps_models.decoder.placement import Placement


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Variant:
    """A checkpoint on its devices, as it is or with changes. Its weights are read when they are first needed.

    Variants form a tree, in which each shares with its parent every array that its own change leaves alone.
    A variant keeps its parameters, unless an adapter's merged kernels are among them. Of those, the whole tree keeps
    only the ones that were asked for last. Likewise, a baseline keeps loaded only the latest of the other
    checkpoints that were read to be compared with it.

    Attributes:
        checkpoint: where the weights and the tokenizer come from.
        placement: the devices, and the dtype.
        parent: the variant that this one was made from. None for the checkpoint as it is.
        change: what was done to the parent.
    """

    checkpoint: Checkpoint
    placement: Placement
    parent: "Variant | None" = None
    change: Change | None = None

    @property
    def architecture(self) -> Architecture:
        """The decoder's shapes and arithmetic."""
        return self.placement.architecture

    @property
    def dtype(self) -> str:
        """The dtype of the weights and activations."""
        return self.placement.dtype

    @property
    def tokenizer(self) -> Tokenizer:
        """The checkpoint's tokenizer."""
        return self.checkpoint.tokenizer

    @property
    def module(self) -> Decoder:
        """The Linen model, in a form that may run under any of JAX's transforms."""
        return Decoder(self.architecture, self.placement.backend._replace(batched=True))

    @property
    def lineage(self) -> list["Variant"]:
        """The unchanged checkpoint, then the variant after each change in turn, ending with this one."""
        variants = [self]
        while (parent := variants[-1].parent) is not None:
            variants.append(parent)
        return variants[::-1]

    @property
    def changes(self) -> tuple[Change, ...]:
        """What was done to the checkpoint, in order."""
        return tuple(variant.change for variant in self.lineage if variant.change is not None)

    @property
    def fingerprint(self) -> str | None:
        """A hash of the checkpoint and every change, or None if a change has no digest."""
        digests = [self.checkpoint.fingerprint, *(change.digest for change in self.changes)]
        if len(digests) == 1:
            return digests[0]
        return digest_of(str(digests)) if all(digests) else None

    @property
    def vps_config(self) -> VPSConfig | None:
        """The config of the variant's VPS, or None if it has none."""
        return self.change.config if isinstance(self.change, VPSChange) else None

    def changed(self, change: Change) -> "Variant":
        """Returns this variant with one more change. VPS reads the final weights, so it is kept as the last one."""
        variant = Variant(self.checkpoint, self.placement, self.with_vps(None), change)
        return variant if isinstance(change, VPSChange) else variant.with_vps(self.vps_config)

    def with_vps(self, config: VPSConfig | None) -> "Variant":
        """Returns this variant with VPS under `config` in place of any that it has, or for None without VPS."""
        if config is not None:
            return self.changed(VPSChange(config))
        return self.parent if self.parent and isinstance(self.change, VPSChange) else self

    def vps_layers(self, config: VPSConfig) -> list[str]:
        """Returns the layers that a config targets, and refuses a config that does not suit this model."""
        return VPSChange(config).layers(self.architecture)

    def changes_since(self, other: "Variant") -> tuple[Change, ...] | None:
        """Returns the changes that make this variant out of `other`, or None if it cannot be made from that."""
        changes, earlier = self.changes, other.changes
        if len(changes) < len(earlier):
            return None
        if (
            self.checkpoint is not other.checkpoint
            and self.checkpoint.fingerprint != other.checkpoint.fingerprint
        ):
            return None
        shared = all(
            a is b or (a.digest and a.digest == b.digest) for a, b in zip(changes, earlier, strict=False)
        )
        return changes[len(earlier) :] if shared else None

    @property
    def params(self) -> Params:
        """The parameters by their paths, on their devices and with every change made."""
        lineage, stages = self.lineage, list[Params]()
        latest_stages = lineage[0]._latest_stages
        with jax.ensure_compile_time_eval():  # what is kept must not belong to a caller's `jit`
            params = lineage[0]._params_from_parent
            # Oldest first, so that a long history needs no deep recursion.
            for variant, change in zip(lineage[1:], self.changes, strict=True):
                if stages or change.computes_weights:
                    params = variant._result.on(params, make_room=latest_stages.clear)
                    stages.append(params)
                else:
                    params = variant._params_from_parent
        if stages:
            latest_stages[:] = [stage for stage in stages if not is_traced(stage)]
        return params

    @cached_property
    def _result(self) -> ChangeResult:
        return ChangeResult(cast(Change, self.change))

    @cached_property
    def _latest_stages(self) -> list[Params]:
        """Where the root holds the computed weights that were last asked for, so that a next call finds them."""
        return []

    @cached_property
    def _params_from_parent(self) -> Params:
        if self.parent is None or self.change is None:
            return load_params(self.checkpoint, jnp.dtype(self.dtype), self.placement.mesh)
        return self.change.apply(self.parent._params_from_parent)

    def make_room_for(self, other: "Variant") -> None:
        """Before `other` runs beside this baseline, unloads any third checkpoint that was loaded to do so."""
        root, compared = other.lineage[0], self.lineage[0]._compared
        if root is self.lineage[0]:
            return
        if root not in compared:
            if "_params_from_parent" in vars(root):  # it takes no more room, and is not ours to unload
                return
            for variant in list(compared):
                variant._unload()
            compared.clear()
        compared.update(other.lineage)

    def keep_loaded(self) -> None:
        """Keeps the checkpoint's arrays for good, as is needed once a user holds them: they are known by identity."""
        vars(self.lineage[0])["_stays_loaded"] = True

    @cached_property
    def _compared(self) -> "WeakSet[Variant]":
        """Where the root notes the variants of the other checkpoint that was last loaded to be compared with it."""
        return WeakSet()

    def _unload(self) -> None:
        if "_stays_loaded" not in vars(self.lineage[0]):
            for name in ("_params_from_parent", "_result", "_latest_stages", "_kept_patch"):
                vars(self).pop(name, None)

    def variables(self) -> dict[str, Any]:
        """Returns the parameters as Linen takes them, in dicts that are the caller's to change."""
        return {"params": traverse_util.unflatten_dict(self.params, sep="/")}

    @property
    def default_patch(self) -> Patched:
        """The decoder with the default VPS. It is kept where the weights are, so that each is measured once."""
        if any(change.computes_weights for change in self.changes):
            with jax.ensure_compile_time_eval():
                return with_variables(self.lineage[0].default_patch, self.variables())
        return self._kept_patch

    @cached_property
    def _kept_patch(self) -> Patched:
        if self.parent and self.params is self.parent.params:
            return self.parent.default_patch
        with jax.ensure_compile_time_eval():
            if self.parent:
                return with_variables(self.lineage[0].default_patch, self.variables())
            return patch(self.module, self.variables(), head_dim=self.architecture.head_dim)

    def patch(self, config: VPSConfig) -> Patched:
        """Returns the decoder with VPS. It is not kept, so that the SC builder's tables are freed with it."""
        return self.default_patch.replace(config=config)

    def runnable(self) -> Patched | dict[str, Any]:
        """Returns what `assemble` takes: the patched decoder if the variant has VPS, and otherwise its variables."""
        config = self.vps_config
        return self.variables() if config is None else self.patch(config)


def with_given_params(placement: Placement, params: Params) -> Variant:
    """Returns a variant with these parameters, to time or compile. It has no checkpoint, and so no tokenizer."""
    variant = Variant(cast(Checkpoint, None), placement)
    vars(variant)["_params_from_parent"] = params
    return variant
