"""What every change to a model has in common, and the changes that live among its parameters."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array

from vps_models.changes.arrays import digest_of
from vps_models.changes.names import block_of
from vps_models.changes.positions import spans_in
from vps_models.changes.steps import OutputStep, Scale, StepChain
from vps_models.checkpoint.architecture import Architecture
from vps_models.decoder.modules import OUTPUT_STEPS

Params = dict[str, Any]  # by path, such as `layers_0/mlp/up_proj/kernel`


class Change(ABC):
    """One change to a frozen model. `str` describes it in a few words."""

    @property
    def computes_weights(self) -> bool:
        """Whether `apply` makes whole weights out of much less, so that they are better made again than kept."""
        return False

    @property
    def can_be_saved(self) -> bool:
        """Whether a checkpoint can hold the change: all that it does is `fold_into`, and to scale layers."""
        return False

    def fold_into(self, path: str, weight: np.ndarray) -> np.ndarray:
        """Returns a weight on the host as it is after the change. If that leaves it alone, it is the same array."""
        return weight

    @property
    @abstractmethod
    def digest(self) -> str | None:
        """A hash of what the change computes, or None if that cannot be told, as when it is traced."""

    @abstractmethod
    def first_block(self, arch: Architecture) -> int:
        """Returns the number of the first block whose output the change can alter.

        Earlier blocks compute what they would without it. For a change after the last block, this is their count.
        """

    @abstractmethod
    def apply(self, params: Params) -> Params:
        """Returns the parameters with the change made. Those that it leaves alone are the same arrays."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParameterChange(Change):
    """New weights, steps that follow some modules, or both. Edits, hooks, scales and controls are of this class.

    Attributes:
        kind: how the description begins, such as `hook on`.
        weights: the new weights, by their paths.
        steps: what is done to each module's output, by the module's name.
    """

    kind: str
    weights: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    steps: Mapping[str, OutputStep] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        # Stored runs hold this text, and the digest below.
        names = [*self.weights, *self.steps]
        if len(names) > 2:
            names = [names[0], f"{len(names) - 1} more"]
        spans = " and ".join(dict.fromkeys(map(str, spans_in(dict(self.steps)))))
        description = f"{self.kind} {' and '.join(names)}"
        return f"{description} at {spans}" if spans else description

    @cached_property
    def digest(self) -> str | None:
        """A hash of the steps' digests and of every byte of the weights."""
        steps, paths = {name: self.steps[name].digest for name in sorted(self.steps)}, sorted(self.weights)
        return digest_of(f"{steps}{paths}", map(self.weights.get, paths)) if all(steps.values()) else None

    def first_block(self, arch: Architecture) -> int:
        """Returns the number of the first block that holds or follows a changed weight or module."""
        return min((block_of(name, arch) for name in (*self.weights, *self.steps)), default=arch.num_layers)

    def apply(self, params: Params) -> Params:
        """Returns the parameters with the new weights, and with each step after those that its module has."""
        params = dict(params)
        for path, weight in self.weights.items():
            sharding = getattr(params[path], "sharding", None)
            params[path] = jax.device_put(weight, sharding) if isinstance(sharding, NamedSharding) else weight
        # A block with a scale gets one on every layer, so that all such blocks share one compilation. The others
        # stay as they are, so that they share their work with the baseline's.
        scaled_blocks = {name.split("/")[0] for name, step in self.steps.items() if isinstance(step, Scale)}
        layers = [path.removesuffix("/kernel") for path in params if path.endswith("/kernel")]
        ones = {layer: Scale(1.0) for layer in layers if layer.split("/")[0] in scaled_blocks}
        for name, step in {**ones, **self.steps}.items():
            path = f"{name}/{OUTPUT_STEPS}"
            params[path] = params.get(path, StepChain()).then(step)
        return params

    @property
    def can_be_saved(self) -> bool:
        """Whether every step is a scale."""
        return all(isinstance(step, Scale) for step in self.steps.values())

    def fold_into(self, path: str, weight: np.ndarray) -> np.ndarray:
        """Returns the new weight at `path`, or `weight` if there is none."""
        return np.asarray(self.weights[path]) if path in self.weights else weight

    def then(self, later: "ParameterChange") -> "ParameterChange":
        """Returns one change that does what this one and then `later` do."""
        steps = {**self.steps, **later.steps}
        for name in self.steps.keys() & later.steps.keys():
            first, second = self.steps[name], later.steps[name]
            if isinstance(first, Scale) and isinstance(second, Scale):
                steps[name] = Scale(first.factor * second.factor)
            else:
                steps[name] = StepChain((first, second))
        kind = self.kind if self.kind == later.kind else "change to"
        return ParameterChange(kind, {**self.weights, **later.weights}, steps)
