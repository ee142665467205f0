"""Joins a model's answers to single requests into one answer for each document."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

from vps_jax import VPSConfig
from vps_models.engine import SweepablePlan
from vps_models.interface import Advance, Answer, Chunk, Plan


@dataclasses.dataclass
class DocumentPlan(Plan):
    """A plan whose items are documents, each of which makes one request or several.

    The model batches the requests as it likes. A document belongs to the chunk of the last batch that it needs.

    Attributes:
        requests: The model's plan for the requests of all the documents.
        spans: For each document, the indices of its requests. None is empty.
        join: Makes a document's answer from its index and the answers to its requests.
    """

    requests: Plan
    spans: Sequence[range]
    join: Callable[[int, list[Answer]], Any]

    def chunks(self, indices: Sequence[int]) -> list[Chunk]:
        """Returns the documents at `indices`, divided into those that are finished together."""
        return _Joining(self, indices, self.requests.chunks(self._request_indices(indices))).chunks()

    def side_by_side(
        self, configs: Sequence[VPSConfig], points: int | None, indices: Sequence[int]
    ) -> Iterator[tuple[list[int], list[Chunk]]]:
        """Does what `SweepablePlan.side_by_side` does, if the model's plan is one."""
        plan = cast(SweepablePlan, self.requests)
        for turn, batches in plan.side_by_side(configs, points, self._request_indices(indices)):
            yield turn, _Joining(self, indices, batches, len(turn)).chunks()

    def probe(self) -> None:
        """Probes the model's plan."""
        self.requests.probe()

    @property
    def scoring_plan(self) -> Plan | None:
        """That of the model's plan."""
        return self.requests.scoring_plan

    def with_scoring_plan(self, plan: Plan) -> "DocumentPlan":
        """Returns this plan with another in place of its `scoring_plan`."""
        return dataclasses.replace(self, requests=self.requests.with_scoring_plan(plan))

    def _request_indices(self, indices: Sequence[int]) -> list[int]:
        return [request for index in indices for request in self.spans[index]]


class _Joining:
    """Computes batches as documents need them, and keeps an answer only until its document is complete."""

    def __init__(
        self, plan: DocumentPlan, indices: Sequence[int], batches: list[Chunk], points: int = 1
    ) -> None:
        self._plan, self._batches, self._points = plan, batches, range(points)
        self._document_of = {request: index for index in indices for request in plan.spans[index]}
        self._batch_of = {
            request: number for number, batch in enumerate(batches) for request in batch.indices
        }
        self._indices = indices
        self._waiting: dict[tuple[int, int], dict[int, Answer]] = defaultdict(dict)  # by document and point

    def chunks(self) -> list[Chunk]:
        by_last_batch = defaultdict(list)
        for index in self._indices:
            by_last_batch[max(self._batch_of[request] for request in self._plan.spans[index])].append(index)
        return [Chunk(some, partial(self._compute, some)) for _, some in sorted(by_last_batch.items())]

    def _compute(self, indices: list[int], advance: Advance) -> Iterator[list[Answer]]:
        spans, unfinished = self._plan.spans, {(index, point) for index in indices for point in self._points}
        needed = {
            self._batch_of[request]
            for key in unfinished
            for request in spans[key[0]]
            if request not in self._waiting[key]
        }
        share_of_document = len(self._indices) / len(self._document_of)
        yield self._completed(sorted(unfinished), unfinished)
        for number in sorted(needed):
            for answers in self._batches[number].compute(lambda share: advance(share * share_of_document)):
                keys = [(self._document_of[answer.item], answer.point) for answer in answers]
                for key, answer in zip(keys, answers, strict=True):
                    self._waiting[key][answer.item] = answer
                yield self._completed(keys, unfinished)

    def _completed(self, keys: list[tuple[int, int]], unfinished: set[tuple[int, int]]) -> list[Answer]:
        """Returns the answers of those `keys` that are now complete, and takes them out of `unfinished`."""
        completed = []
        for index, point in keys:
            span = self._plan.spans[index]
            if (index, point) in unfinished and len(self._waiting[index, point]) == len(span):
                unfinished.remove((index, point))
                by_request = self._waiting.pop((index, point))
                answers = [by_request[i] for i in span]
                completed.append(
                    Answer(index, self._plan.join(index, answers), point, _missed_hooks(answers))
                )
        return completed


def _missed_hooks(answers: Sequence[Answer]) -> dict[str, list[str]]:
    """Returns a document's `Answer.measures`, with each `at` that misses all of its requests."""
    missed = set.intersection(*(set(answer.measures.get("missed_at", ())) for answer in answers))
    return {"missed_at": sorted(missed)} if missed else {}
