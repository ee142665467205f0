"""Progress inside a batch, which can take an hour: by the token, and by the pass of refinement."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vps_jax import Attempt, Patched
from vps_jax.integration import Signal, steering_iterations
from vps_models import LanguageModel
from vps_models.integration import ChoiceProblems, Completion, Decoding, Job, Network, stream

Advance = Callable[[float], None]
_GRADIENT = 3  # what a gradient costs, in forward passes


def counted_stream(
    advance: Advance, model: LanguageModel, network: Network, jobs: Sequence[Job], how: Decoding
) -> Iterator[tuple[int, int, Completion]]:
    """The finished replies of `stream`. Each advances by 1 in all, and while it grows by its share of the limit."""
    shares: dict[tuple[int, int], float] = {}
    # An accelerator would wait while the host turned every growing reply into text.
    for row, point, reply in stream(model, network, jobs, how, partial=not model.accelerator):
        share = 1.0 if reply.end else len(reply.token_ids) / jobs[row].limit
        advance(share - shares.get((row, point), 0.0))
        shares[row, point] = share
        if reply.end:
            yield row, point, reply


class CountedChoices:
    """`problems`, whose passes advance by 1 for each problem over a whole refinement."""

    def __init__(self, advance: Advance, problems: ChoiceProblems, iterations: int, gradients: bool) -> None:
        steering = len(steering_iterations(iterations)) * gradients
        passes = iterations + _GRADIENT * (steering + bool(steering))  # the first gradient is taken twice
        self._advance, self._problems, self._share = advance, problems, len(problems) / passes

    def __len__(self) -> int:
        return len(self._problems)

    def entropies(self, model: Patched) -> np.ndarray:
        return self._problems.entropies(model)

    def attempt(self, model: Patched, iteration: int) -> list[Attempt]:
        attempts = self._problems.attempt(model, iteration)
        self._advance(self._share)
        return attempts

    def signals(self, model: Patched, targets: Sequence[Any]) -> Mapping[str, Signal]:
        signals = self._problems.signals(model, targets)
        self._advance(_GRADIENT * self._share)
        return signals
