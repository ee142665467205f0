"""Runs a generation task's arms, a few batches at a time."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from vps_eval.data import Question, describe_question, fingerprint
from vps_eval.experiments.arms import Arm
from vps_eval.experiments.batch_progress import counted_stream
from vps_eval.experiments.chunks import Chunk, Found
from vps_eval.experiments.records import NOT_FINITE, history_fields
from vps_eval.experiments.thinking import Thinking
from vps_eval.progress.bar import begin_batch
from vps_eval.settings.values import Refinement
from vps_eval.storage.run_format import Record
from vps_eval.tasks import GSM8K
from vps_jax import Attempt, Patched, VPSError, refine
from vps_jax.integration import Iteration, steering_iterations
from vps_jax.verify import check_gold, still_thinking
from vps_models import LanguageModel
from vps_models.integration import (
    Completion,
    Decoding,
    Job,
    Network,
    Request,
    Scorer,
    TextProblems,
    Tokenizer,
    assemble,
    check_fits,
    check_request,
    points_for_generation,
    text_batch_size,
)


def refine_text(
    model: LanguageModel,
    vps: Patched,
    loop: Refinement,
    jobs: list[Job],
    how: Decoding,
    chat: bool,
    golds: list[str] | None,
    opening: str,
    direct_prompts: list[list[int]],
) -> list[Iteration]:
    """Algorithm 3 on generated text, against `golds` or else label-free. The last two are `TextProblems`'."""
    lead = "" if chat else " "
    sampled = steering_iterations(loop.iterations) if loop.lean_sampling else range(loop.iterations)
    advance, replies = begin_batch(), loop.iterations + loop.samples * len(sampled)
    problems = TextProblems(
        model,
        jobs,
        how,
        loop.verifier(),
        loop.samples,
        loop.sample_temperature,
        lead,
        golds,
        sampled,
        opening,
        direct_prompts,
        partial(counted_stream, lambda share: advance(share / replies)),
    )
    return refine(vps, problems, loop.iterations)


def prompt_ids(tokenizer: Tokenizer, task: GSM8K, question: Question, think: bool | None) -> list[int]:
    if task.chat:
        return tokenizer.encode_chat(task.messages(question), think)
    return tokenizer.encode(task.prompt(question))


def solution_request(model: LanguageModel, task: GSM8K, question: Question, prompt: list[int]) -> Request:
    """The worked solution, to be scored after `prompt`."""
    text = ("" if task.chat else " ") + task.solution(question)
    request = Request(prompt, [model.tokenizer.encode_continuation("", text)[1]])
    check_request(model, f"item {question.id!r}", request)
    return request


def check_golds(questions: Sequence[Question]) -> None:
    for question in questions:
        try:
            check_gold(question.answer)
        except VPSError as error:
            raise VPSError(f"item {question.id!r}: {error}") from None


def _split(indices: Sequence[int], size: int) -> list[list[int]]:
    return [list(indices[start : start + size]) for start in range(0, len(indices), size)]


class AnswerWork:
    """The prompts are tokenised and checked here, before any weights load.

    With `likelihoods`, each record also gets the gold solution's log-probability and the KL from the baseline.
    """

    refined_mode = "text"

    def __init__(
        self,
        model: LanguageModel,
        task: GSM8K,
        questions: Sequence[Question],
        how: Decoding,
        seed: int,
        likelihoods: bool,
        thinking: Thinking,
    ) -> None:
        self.model, self.task, self.questions, self.batch_size = model, task, questions, how.batch_size
        self._how, self._seed, self.thinking = how, seed, thinking
        self._jobs = [self._job(question) for question in questions]
        self._solutions = [self._solution(i) for i in range(len(questions))] if likelihoods else None

    def _job(self, question: Question) -> Job:
        task = self.task
        ids = prompt_ids(self.model.tokenizer, task, question, self.thinking.switch)
        check_fits(self.model, f"item {question.id!r}", ids, task.max_new_tokens)
        seed = hashlib.sha256(f"{self._seed} {question.id!a}".encode()).digest()[:8]
        return Job(ids, task.max_new_tokens, int.from_bytes(seed), 0)

    def _direct_prompt(self, index: int) -> list[int]:
        """The prompt after which the model expects an answer, and not thoughts."""
        if self.thinking.active:
            return prompt_ids(self.model.tokenizer, self.task, self.questions[index], False)
        return list(self._jobs[index].prompt)

    def _solution(self, index: int) -> Request:
        return solution_request(self.model, self.task, self.questions[index], self._direct_prompt(index))

    def describe(self) -> dict[str, Any]:
        return {
            "task": self.task.name,
            "chat": self.task.chat,
            "shots": {"items": len(self.task.shots), "fingerprint": fingerprint(self.task.shots)},
            "max_new_tokens": self.task.max_new_tokens,
            "sampling": vars(self._how.sampling),
            "likelihoods": self._solutions is not None,
            # Only where they differ from the default, so that stored runs that lack them still match.
            **({} if self.thinking.switch is None else {"think": self.thinking.switch}),
            **({"formulas": True} if self.task.formulas else {}),
        }

    def introduction(self) -> str:
        thinks = f"\nThe model thinks first, and a reply may have {self.task.max_new_tokens} tokens"
        return describe_question(self.questions[0]) + thinks * self.thinking.active

    def points(self) -> int:
        return points_for_generation(self.model, self._jobs, self.batch_size)

    def chunks(self, network: Network, indices: Sequence[int]) -> list[Chunk]:
        size = 4 * (self.batch_size or 64 * (self.model.mesh.shape["data"] if self.model.mesh else 1))
        return [Chunk(chunk, partial(self._generate, network, chunk)) for chunk in _split(indices, size)]

    def _generate(self, network: Network, chunk: list[int]) -> Iterator[Found]:
        extras = self._likelihoods(network, chunk)
        jobs = [self._jobs[i] for i in chunk]
        for row, point, reply in counted_stream(begin_batch(), self.model, network, jobs, self._how):
            yield [(chunk[row], point, self._grade(chunk[row], reply) | extras.get((row, point), {}))]

    def _likelihoods(self, network: Network, chunk: list[int]) -> dict[tuple[int, int], Record]:
        requests, found = [self._solutions[i] for i in chunk] if self._solutions else [], {}
        for row, scores in enumerate(Scorer(self.model, network, requests, kl=True).read_all()):
            both = np.stack([scores.logprobs[..., 0], scores.kl], -1).reshape(-1, 2)
            for point, (logprob, kl) in enumerate(both.tolist()):
                if np.isfinite(both[point]).all():
                    count = len(requests[row].continuations[0])
                    found[row, point] = {"gold_logprob": logprob, "kl": max(kl, 0) / count}
        return found

    def refined_groups(self, arm: Arm, indices: Sequence[int] | None = None) -> list[list[int]]:
        """The items that are refined together. Refuses what would not fit in memory, and needs no weights."""
        assert arm.settings is not None
        size = text_batch_size(self.model, self._jobs, arm.settings.refinement.iterations, self.batch_size)
        return _split(range(len(self._jobs)) if indices is None else indices, size)

    def refined_chunks(self, arm: Arm, vps: Patched, indices: Sequence[int]) -> list[Chunk]:
        return [
            Chunk(chunk, partial(self._refine, arm, vps, chunk))
            for chunk in self.refined_groups(arm, indices)
        ]

    def _refine(self, arm: Arm, vps: Patched, chunk: list[int]) -> Iterator[Found]:
        assert arm.settings is not None
        golds = [self.questions[i].answer for i in chunk] if arm.refine == "gold" else None
        jobs, direct = [self._jobs[i] for i in chunk], [self._direct_prompt(i) for i in chunk]
        loop, opening = arm.settings.refinement, self.thinking.opening
        history = refine_text(self.model, vps, loop, jobs, self._how, self.task.chat, golds, opening, direct)
        last = vps.replace(state=history[-1].state)
        extras = self._likelihoods(assemble(self.model, last), chunk)
        yield [
            (i, 0, history_fields(history, row, partial(self._grade_attempt, i)) | extras.get((row, 0), {}))
            for row, i in enumerate(chunk)
        ]

    def _grade_attempt(self, index: int, attempt: Attempt) -> Record:
        return self._grade(index, attempt.answer.completion)

    def _grade(self, index: int, reply: Completion) -> Record:
        if reply.end == "non-finite":
            return NOT_FINITE | {"text": reply.text}
        return self.grade(index, reply.text, reply.end == "length")

    def grade(self, index: int, text: str, truncated: bool) -> Record:
        opening = self.thinking.opening
        record = self.task.grade(self.questions[index], text, opening) | {"truncated": truncated}
        if (cut_off := truncated and still_thinking(opening + text)) or self.thinking.active:
            record["cut_off_thinking"] = cut_off
        return record
