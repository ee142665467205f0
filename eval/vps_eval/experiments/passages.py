"""Cuts a text into passages, and scores each of their tokens from the earlier ones."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from vps_eval.data import Question
from vps_eval.experiments.chunks import Chunk, Found
from vps_eval.experiments.records import NOT_FINITE
from vps_eval.settings.method_digest import short_hash
from vps_eval.settings.values import Settings
from vps_eval.storage.run_format import Record
from vps_jax import VPSError
from vps_models import LanguageModel
from vps_models.integration import (
    Group,
    Network,
    Request,
    Scorer,
    check_request,
    fits_in_memory,
    points_for_scoring,
)

_WINDOW = 512
_MAX_CHARACTERS = 20_000_000  # the tokenizer takes over a hundred bytes for each
_LONG_TOKEN = 128  # characters


def causal(settings: Settings) -> Settings:
    """With `stats=token`. Another value that the user asked for is refused."""
    stats = settings.vps.stats
    if stats != "token" and (stats != "sequence" or "stats" in settings.chosen):
        raise VPSError(
            f"stats is {stats}, but a perplexity needs each token's statistics to come from itself alone; "
            "leave stats out, or add --set stats=token"
        )
    return dataclasses.replace(settings.updated({"stats": "token"}, "text"), chosen=settings.chosen)


def window_for(model: LanguageModel, wanted: int | None) -> int:
    """The tokens in a passage. Refuses more than fit in the context or in memory."""
    most = model.architecture.context_length - len(model.tokenizer.encode(""))
    if wanted is None:
        return min(_WINDOW, most)
    if wanted > most:
        raise VPSError(f"--window is {wanted}, and the model's context holds {most} tokens of text; lower it")
    if wanted > _WINDOW and not fits_in_memory(model, wanted):
        raise VPSError(f"out of memory: a passage of {wanted} tokens would not fit; lower --window")
    return wanted


def cut(model: LanguageModel, text: str, window: int, limit: int | None) -> dict[Question, Request]:
    """The first `limit` passages. Each follows the token before it, and the BOS token of a model that uses one.

    A passage's `answer` is a hash of its tokens, so it equals another only if the same thing is predicted.
    """
    text = text[: limit and (limit + 1) * window * _LONG_TOKEN]
    if len(text) > _MAX_CHARACTERS:
        raise VPSError(
            f"--data: {len(text):,} characters, over the limit of {_MAX_CHARACTERS:,}; "
            "give a part of the file, or a small --limit"
        )
    tokenizer, passages = model.tokenizer, {}
    bos, (first, ids) = tokenizer.encode(""), tokenizer.encode_continuation("", text)
    for number, start in enumerate(range(0, len(ids), window)[:limit], 1):
        prompt, own = [*bos, ids[start - 1]] if start else first, ids[start : start + window]
        passage = Question(f"passage-{number}", tokenizer.decode(own), short_hash([prompt, own]))
        passages[passage] = Request(prompt, [own])
        check_request(model, passage.id, passages[passage])
    if not passages:
        raise VPSError("--data: the text has no tokens; add some words")
    return passages


class PassageWork:
    """A chunk is one batch of passages."""

    def __init__(
        self, model: LanguageModel, passages: dict[Question, Request], window: int, batch_size: int | None
    ) -> None:
        self.model, self.batch_size, self._window = model, batch_size, window
        self.questions, self.requests = list(passages), list(passages.values())

    def describe(self) -> dict[str, Any]:
        return {"task": "text", "window": self._window}

    def introduction(self) -> str:
        tokens = sum(len(request.continuations[0]) for request in self.requests)
        return (
            f"{tokens:,} tokens in passages of up to {self._window}, beginning {self.questions[0].text[:60]!r}\n"
            "VPS runs with stats=token, so that no token sees a later one"
        )

    def points(self) -> int:
        return points_for_scoring(self.model, self.requests, self.batch_size)

    def chunks(self, network: Network, indices: Sequence[int]) -> list[Chunk]:
        scorer = Scorer(self.model, network, self.requests, self.batch_size)

        def compute(group: Group) -> Iterator[Found]:
            logprobs = np.asarray(scorer.read(group).logprobs)[:, 0].tolist()
            yield [(i, 0, self._record(i, p)) for i, p in zip(group.indices, logprobs, strict=True)]

        return [Chunk(group.indices, partial(compute, group)) for group in scorer.groups(indices)]

    def _record(self, index: int, logprob: float) -> Record:
        record = {"tokens": len(self.requests[index].continuations[0])}
        if not math.isfinite(logprob):
            return record | {"logprob": None, "error": NOT_FINITE["error"]}
        return record | {"logprob": logprob}
