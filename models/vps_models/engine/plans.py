"""The plans that score and generate without refinement, for one config or for many side by side."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from vps_jax import VPSConfig
from vps_models.changes.variant import Variant
from vps_models.changes.vps import VPSChange
from vps_models.checkpoint import Tokenizer
from vps_models.engine.missed_hooks import MissedHooks
from vps_models.engine.sweeps import points_for_generation, points_for_scoring, stacked_networks
from vps_models.generation.jobs import Job
from vps_models.generation.replies import Completion, StreamOptions, stream
from vps_models.interface import Advance, Answer, Chunk, Plan, Reply, Thinking
from vps_models.runtime.network import Network, assemble
from vps_models.runtime.programs import make_room_to_compile
from vps_models.scoring.packing import PackedBatch, pack
from vps_models.scoring.planning import RequestGroup
from vps_models.scoring.request_cache import RequestCache
from vps_models.scoring.requests import Request
from vps_models.scoring.scorer import Scorer

_BATCHES_PER_CHUNK, _USUAL_SLOTS = 4, 64


class SweepablePlan(Plan):
    """A plan that needs only one network, and so can take a sweep's in place of its model's."""

    model: Variant
    baseline: Variant | None

    def chunks(self, indices: Sequence[int]) -> list[Chunk]:
        """Loads the model's weights, and returns the chunks that answer the requests at `indices`."""
        make_room_to_compile()
        return self._chunks(self.network(), indices)

    def network(self) -> Network:
        """Loads the model's weights, in place of those of another arm's checkpoint, and returns its network."""
        if self.baseline:
            self.baseline.make_room_for(self.model)
        return assemble(self.model.placement, self.model.runnable())

    def side_by_side(
        self, configs: Sequence[VPSConfig], points: int | None, indices: Sequence[int]
    ) -> Iterator[tuple[list[int], list[Chunk]]]:
        """Answers the requests under several configs at once, each in place of the model's VPS.

        Args:
            configs: the settings to try.
            points: how many run at once. None is what fits in memory.
            indices: the requests to answer.

        Yields:
            The indices of the configs that run together, and their chunks. `Answer.point` counts among those.
        """
        for turn, network in stacked_networks(self.model, configs, points or self._points_that_fit(configs)):
            yield turn, self._chunks(network, indices)

    @abstractmethod
    def _points_that_fit(self, configs: Sequence[VPSConfig]) -> int: ...

    @abstractmethod
    def _chunks(self, network: Network, indices: Sequence[int]) -> list[Chunk]: ...


@dataclasses.dataclass
class ScoringPlan(SweepablePlan):
    """Scores checked requests. A chunk is one batch.

    Attributes:
        model: the model that scores.
        requests: all those of the run.
        batch_size: the most requests in a batch. None depends on their length.
        cache: holds the batches that other models have packed.
        baseline: the model that it is compared with, if there is one.
    """

    model: Variant
    requests: list[Request]
    batch_size: int | None
    cache: RequestCache | None = None
    baseline: Variant | None = None

    @property
    def scoring_plan(self) -> "ScoringPlan":
        """This plan."""
        return self

    @property
    def pack(self) -> Callable[..., PackedBatch]:
        """The function that packs its batches."""
        return self.cache.pack if self.cache else pack

    def worth_mapping(self, configs: Sequence[VPSConfig]) -> list[int]:
        """Returns the indices of the configs to run `side_by_side`. The others gain more by sharing blocks."""
        if not self.model.placement.accelerator:  # one config's batch keeps a CPU busy, and mapping slows VPS
            return []
        arch = self.model.architecture
        from_start = [i for i, config in enumerate(configs) if VPSChange(config).first_block(arch) == 0]
        return from_start if len(from_start) > 1 else []

    def _points_that_fit(self, configs: Sequence[VPSConfig]) -> int:
        return points_for_scoring(self.model.placement, configs, self.requests, self.batch_size)

    def _chunks(self, network: Network, indices: Sequence[int]) -> list[Chunk]:
        scorer = Scorer(network, self.requests, self.batch_size, pack=self.pack)
        return self.chunks_of(scorer, indices, network.points)

    def chunks_of(self, scorer: Scorer, indices: Sequence[int], points: int | None = None) -> list[Chunk]:
        """Returns the chunks in which a scorer of these requests answers those at `indices`, at so many points."""
        missed = MissedHooks(self.model)

        def compute(group: RequestGroup, advance: Advance) -> Iterator[list[Answer]]:
            scores, shape = scorer.score(group), (points or 1, len(group.indices), -1)
            logprobs, greedy = np.reshape(scores.logprobs, shape), np.reshape(scores.misses, shape) == 0
            answers = []
            for point in range(len(logprobs)):
                for row, i in enumerate(group.indices):
                    used = point, row, slice(len(self.requests[i].continuations))
                    measures = missed.measures(self.requests[i])
                    answers.append(
                        Answer(i, logprobs[used].tolist(), point, measures, greedy=greedy[used].tolist())
                    )
            yield answers

        return [Chunk(group.indices, partial(compute, group)) for group in scorer.groups(indices)]


@dataclasses.dataclass
class GenerationPlan(SweepablePlan):
    """Generates a reply to each checked job. A chunk is a few batches.

    Attributes:
        model: the model that replies.
        jobs: all those of the run.
        options: how they are decoded.
        thinking: whether the replies begin with thoughts.
        solutions: a worked solution to score for each job, or none at all.
        baseline: the model from which the KL divergence on a solution is measured, if there is one.
        on_progress: is called with an index and the reply so far.
    """

    model: Variant
    jobs: list[Job]
    options: StreamOptions
    thinking: Thinking
    solutions: list[Request]
    baseline: Variant | None
    on_progress: Callable[[int, Any], None] | None

    def reply(self, completion: Completion) -> Reply:
        """Returns a completion in the form that experiments know."""
        return Reply(completion.text, completion.token_ids, completion.end, self.thinking)

    def measures(self, network: Network, indices: Sequence[int]) -> dict[tuple[int, int], dict[str, float]]:
        """Scores the solutions of the jobs at `indices`.

        Returns:
            By the place in `indices` and the point, `Answer.measures`: the solution's `gold_logprob`, and where it
            can be measured the `kl` per token. A solution on which the model failed has no entry.
        """
        if not self.solutions:
            return {}
        requests, reference, measures = [self.solutions[i] for i in indices], self._baseline_network(), {}
        for row, scores in enumerate(Scorer(network, requests, reference=reference).score_all()):
            by_point = zip(
                np.ravel(scores.logprobs[..., 0]).tolist(), np.ravel(scores.kl).tolist(), strict=True
            )
            for point, (logprob, kl) in enumerate(by_point):
                if logprob < np.inf:  # -inf is an answer, and NaN a failure
                    measures[row, point] = {"gold_logprob": logprob}
                    if reference and np.isfinite(kl):
                        measures[row, point]["kl"] = max(kl, 0) / len(requests[row].continuations[0])
        return measures

    def _baseline_network(self) -> Network | None:
        """Returns the baseline's network, if it can run on the same batches as the model."""
        baseline, model = self.baseline, self.model
        if (
            baseline
            and baseline.architecture == model.architecture
            and baseline.placement.mesh == model.placement.mesh
        ):
            return assemble(baseline.placement, baseline.runnable())
        return None

    def _points_that_fit(self, configs: Sequence[VPSConfig]) -> int:
        return points_for_generation(self.model.placement, configs, self.jobs, self.options.batch_size)

    def _chunks(self, network: Network, indices: Sequence[int]) -> list[Chunk]:
        size = _BATCHES_PER_CHUNK * (self.options.batch_size or _USUAL_SLOTS * self.model.placement.replicas)
        return [Chunk(chunk, partial(self._compute, network, chunk)) for chunk in in_parts(indices, size)]

    def _compute(self, network: Network, indices: Sequence[int], advance: Advance) -> Iterator[list[Answer]]:
        measures, jobs = self.measures(network, indices), [self.jobs[i] for i in indices]
        replies = counted_stream(advance, self.model.tokenizer, network, jobs, self.options, self.on_progress)
        missed = MissedHooks(self.model)
        for row, point, completion in replies:
            measured = {**measures.get((row, point), {}), **missed.measures(jobs[row])}
            yield [Answer(indices[row], self.reply(completion), point, measured)]


def in_parts(indices: Sequence[int], size: int) -> list[list[int]]:
    """Returns the indices in consecutive lists of at most `size`."""
    return [list(indices[start : start + size]) for start in range(0, len(indices), size)]


def counted_stream(
    advance: Advance,
    tokenizer: Tokenizer,
    network: Network,
    jobs: Sequence[Job],
    options: StreamOptions,
    on_progress: Callable[[int, Completion], None] | None = None,
) -> Iterator[tuple[int, int, Completion]]:
    """Yields the finished replies of `stream`, and tells `advance` of their growth, which adds up to 1 for each."""
    shares: dict[tuple[int, int], float] = {}
    # An accelerator would wait while the host turned every growing reply into text.
    as_they_grow = on_progress is not None or not network.placement.accelerator
    for row, point, reply in stream(tokenizer, network, jobs, options, partial=as_they_grow):
        share = 1.0 if reply.end else len(reply.token_ids) / jobs[row].limit
        advance(share - shares.get((row, point), 0.0))
        shares[row, point] = share
        if on_progress:
            on_progress(row, reply)
        if reply.end:
            yield row, point, reply
