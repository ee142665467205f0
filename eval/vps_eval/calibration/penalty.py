"""The KL penalty, which keeps a fit from changing the model's predictions on other text."""

import jax
import jax.numpy as jnp
import numpy as np

from vps_eval.data import fingerprint
from vps_eval.experiments.passages import cut, window_for
from vps_jax import VPSError
from vps_models import LanguageModel
from vps_models.integration import Group, Tunable, assemble

_WINDOW, _MOST_PASSAGES, _MOST_HELD_OUT = 128, 4096, 12
Tuning = tuple[dict[str, jax.Array], dict[str, jax.Array]]  # gains and scales, by the layers' names


class Penalty:
    """KL(baseline ‖ fitted model) per token. Every fifth passage, up to a dozen, is held out for validation."""

    def __init__(self, model: LanguageModel, text: str) -> None:
        passages = cut(model, text, min(_WINDOW, window_for(model, None)), _MOST_PASSAGES)
        if len(passages) < 2:
            raise VPSError(f"--kl-data: the text has at most {_WINDOW} tokens; give a few pages")
        self.fingerprint, self._model, self._requests = fingerprint(passages), model, list(passages.values())
        self._held_out = range(0, len(passages), 5)[:_MOST_HELD_OUT]

    def batches(self, tunable: Tunable, seed: int) -> list[Group]:
        """The training passages, in a seeded order."""
        training = [i for i in range(len(self._requests)) if i not in self._held_out]
        groups = tunable.steps(self._requests, training, None)
        return [groups[i] for i in np.random.default_rng(seed).permutation(len(groups))]

    def on(self, tunable: Tunable, tuning: Tuning, groups: list[Group]) -> jax.Array:
        plain = assemble(self._model, None)
        total = sum(tunable.scores(*tuning, self._requests, group, plain).kl.sum() for group in groups)
        tokens = sum(len(self._requests[i].continuations[0]) for group in groups for i in group.indices)
        return jnp.asarray(total) / tokens

    def held_out(self, tunable: Tunable, tuning: Tuning) -> float:
        return float(self.on(tunable, tuning, tunable.steps(self._requests, self._held_out, None)))
