"""The KL penalty, which keeps a fit from changing the model's predictions on other text."""

from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from vps_eval.data import fingerprint
from vps_eval.experiments.fit.descent import Point
from vps_eval.tasks import Setup
from vps_eval.tasks.prompting import Prompting
from vps_eval.tasks.sources import DataSource
from vps_eval.tasks.text import Text
from vps_jax import VPSError
from vps_models.engine import ScoringPlan, Tunable

_WINDOW, _MOST_PASSAGES, _MOST_HELD_OUT = 128, 4096, 12


class KLPenalty:
    """KL(baseline ‖ fitted model) per token of a text. Every fifth passage, up to a dozen, is kept for validation.

    Args:
        setup: That of the task which is fitted on.
        data: The text's file.

    Attributes:
        fingerprint: A hash of the passages, for the run's identity.
        item_hashes: The hashes by which a later run leaves out these passages, since the fit has seen them.
    """

    def __init__(self, setup: Setup, data: str | Path) -> None:
        source = DataSource(data=data, encoding=setup.source.encoding, limit=_MOST_PASSAGES)
        text = Text(Setup(setup.open_model, source, Prompting(window=_WINDOW)))
        if len(passages := text.load(source, "train")) < 2:
            raise VPSError(f"--kl-data: the text has at most {_WINDOW} tokens; give a few pages")
        self.fingerprint, self.item_hashes = fingerprint(passages), text.item_hashes(passages)
        self._requests = cast(ScoringPlan, text.take(passages).ask(setup.model)).requests
        self._held_out = range(0, len(passages), 5)[:_MOST_HELD_OUT]

    def training_batches(self, tunable: Tunable, seed: int) -> list[Any]:
        """Returns the batches of training passages, in a seeded order."""
        training = [i for i in range(len(self._requests)) if i not in self._held_out]
        batches = tunable.steps(self._requests, training, None)
        return [batches[i] for i in np.random.default_rng(seed).permutation(len(batches))]

    def on_batches(self, tunable: Tunable, point: Point, batches: list[Any], keep: bool = True) -> jax.Array:
        """Returns the penalty on some batches, with a gradient for `point`. `keep` says that they may come again."""
        total = sum(
            tunable.scores(point, self._requests, batch, kl=True, keep=keep).kl.sum() for batch in batches
        )
        tokens = sum(len(self._requests[i].continuations[0]) for batch in batches for i in batch.indices)
        return jnp.asarray(total) / tokens

    def on_held_out(self, tunable: Tunable, point: Point) -> float:
        """Returns the penalty on the passages that are kept for validation."""
        return float(self.on_batches(tunable, point, tunable.steps(self._requests, self._held_out, None)))
