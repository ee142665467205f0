"""Runs a multiple-choice task's arms, a batch at a time."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from vps_eval.data import Question, describe_question, fingerprint
from vps_eval.experiments.arms import Arm
from vps_eval.experiments.batch_progress import CountedChoices
from vps_eval.experiments.chunks import Chunk, Found
from vps_eval.experiments.records import NOT_FINITE, history_fields
from vps_eval.progress.bar import begin_batch
from vps_eval.storage.run_format import Record
from vps_eval.tasks import ARC
from vps_jax import Patched, refine
from vps_models import LanguageModel
from vps_models.integration import (
    ChoiceProblems,
    Group,
    Network,
    Request,
    Scorer,
    check_request,
    choice_groups,
    make_request,
    points_for_scoring,
)


class ChoiceWork:
    """A chunk is one batch. The requests are tokenised and checked here, before any weights load."""

    refined_mode = "choices"

    def __init__(
        self, model: LanguageModel, task: ARC, questions: Sequence[Question], batch_size: int | None
    ) -> None:
        self.model, self.task, self.questions, self.batch_size = model, task, questions, batch_size
        self._think = False if task.chat and model.tokenizer.thinks else None  # a choice is no thought
        self.requests = [self._request(question) for question in questions]

    def _request(self, question: Question) -> Request:
        options, tokenizer = self.task.options(question), self.model.tokenizer
        if self.task.chat:
            ids = tokenizer.encode_chat(self.task.messages(question), self._think)
            request = Request(ids, [tokenizer.encode_continuation("", text)[1] for text in options])
        else:
            request = make_request(self.model, self.task.prompt(question), [f" {text}" for text in options])
        check_request(self.model, f"item {question.id!r}", request)
        return request

    def describe(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"task": self.task.name, "style": self.task.style, "chat": self.task.chat}
        if shots := self.task.shots:
            facts["shots"] = {"items": len(shots), "fingerprint": fingerprint(shots)}
        return facts if self._think is None else facts | {"think": self._think}

    def introduction(self) -> str:
        return describe_question(self.questions[0])

    def points(self) -> int:
        return points_for_scoring(self.model, self.requests, self.batch_size)

    def chunks(self, network: Network, indices: Sequence[int]) -> list[Chunk]:
        scorer = Scorer(self.model, network, self.requests, self.batch_size)

        def compute(group: Group) -> Iterator[Found]:
            by_point = np.reshape(scorer.read(group).logprobs, (network.points or 1, len(group.indices), -1))
            yield [
                (i, point, self._grade(i, row))
                for point, rows in enumerate(by_point)
                for i, row in zip(group.indices, rows, strict=True)
            ]

        return [Chunk(group.indices, partial(compute, group)) for group in scorer.groups(indices)]

    def refined_groups(self, arm: Arm, indices: Sequence[int] | None = None) -> list[Group]:
        """The items that are refined together. Refuses what would not fit in memory, and needs no weights."""
        assert arm.settings is not None
        stats, iterations = arm.settings.vps.stats, arm.settings.refinement.iterations
        return choice_groups(self.model, self.requests, stats, iterations, self.batch_size, indices)

    def refined_chunks(self, arm: Arm, vps: Patched, indices: Sequence[int]) -> list[Chunk]:
        return [
            Chunk(g.indices, partial(self._refine, arm, vps, g)) for g in self.refined_groups(arm, indices)
        ]

    def _refine(self, arm: Arm, vps: Patched, group: Group) -> Iterator[Found]:
        assert arm.settings is not None
        chunk = group.indices
        questions = [self.questions[i] for i in chunk]
        problems = ChoiceProblems(
            self.model,
            [self.requests[i] for i in chunk],
            lambda row, logprobs: self.task.pick(questions[row], logprobs.tolist()),
            [question.gold_index for question in questions] if arm.refine == "gold" else None,
            group.shape,
        )
        iterations = arm.settings.refinement.iterations
        counted = CountedChoices(begin_batch(), problems, iterations, vps.config.lbfgs_enabled)
        history = refine(vps, counted, iterations)
        yield [
            (i, 0, history_fields(history, row, lambda attempt, i=i: self._grade(i, attempt.answer)))  # type: ignore[misc]
            for row, i in enumerate(chunk)
        ]

    def _grade(self, index: int, row: np.ndarray) -> Record:
        question = self.questions[index]
        logprobs = row[: len(question.choices)].tolist()
        if not all(map(math.isfinite, logprobs)):
            return NOT_FINITE | {"logprobs": None}
        return self.task.grade(question, logprobs)
