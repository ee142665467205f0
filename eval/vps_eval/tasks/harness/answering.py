"""Puts the harness's three kinds of request to a model. A loaded one gets the tokens that the harness's `hf` would."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from vps_eval.tasks.harness.building import HarnessDocument
from vps_eval.tasks.harness.document_plan import DocumentPlan
from vps_eval.tasks.harness.prompts import CONTINUATIONS_PER_ROW, PromptEncoder
from vps_models.interface import Answer, Choice, Decoding, Model, Plan, Problem, Reply, require_tokenizer

_FILLER = "."  # is scored and ignored, to give a document with nothing to score a place in a batch
Planner = Callable[[Model], Plan]  # holds the tokens once, for all the arms that have one tokenizer


class Scored(NamedTuple):
    """The response to a request for a log-probability.

    Attributes:
        logprob: That of the continuation, or of the whole text.
        is_greedy: Whether greedy decoding would have given the continuation. An outside model cannot tell.
    """

    logprob: float
    is_greedy: bool | None


class Asking(NamedTuple):
    """The documents to put to the models that have one tokenizer.

    Attributes:
        encoder: Makes their tokens. It is None for outside models, which get texts.
        documents: The documents, in the order of the questions.
        batch_size: The most requests that are computed at once.
    """

    encoder: PromptEncoder | None
    documents: Sequence[HarnessDocument]
    batch_size: int | None


def score_continuations(asking: Asking) -> Planner:
    """Prepares plans whose answers hold a `Scored` for each `loglikelihood` request of a document."""
    pairs: list[Any] = [request for document in asking.documents for request in document.requests]
    if encoder := asking.encoder:
        encoded = [encoder.encode_pair(*pair) for pair in pairs]
        # A continuation's last token is only predicted, so it takes no room.
        contexts = encoder.truncated([ids for ids, _ in encoded], [len(ids) - 1 for _, ids in encoded])
        pairs = [(tuple(context), ids) for context, (_, ids) in zip(contexts, encoded, strict=True)]
    spans = _spans([document.requests for document in asking.documents])
    by_document = [pairs[span.start : span.stop] for span in spans]
    rows = list(map(_sharing_a_context, by_document))

    def join(index: int, answers: list[Answer]) -> list[Scored]:
        # An empty continuation is certain.
        responses = [Scored(0.0, True)] * len(asking.documents[index].requests)
        for row, answer in zip(rows[index], answers, strict=False):
            for place, position in enumerate(row):
                responses[position] = Scored(
                    answer.value[place], answer.greedy[place] if answer.greedy else None
                )
        return responses

    scored = [
        [(document[row[0]][0], [document[position][1] for position in row]) for row in its_rows]
        for document, its_rows in zip(by_document, rows, strict=True)
    ]
    return _scoring(asking, scored, join)


def score_texts(asking: Asking, window: int) -> Planner:
    """Prepares plans whose answers hold a `Scored` for the `loglikelihood_rolling` request of a document."""
    texts = [document.requests[0][0] for document in asking.documents]

    def join(index: int, answers: list[Answer]) -> list[Scored]:
        return [Scored(sum(answer.value[0] for answer in answers) if texts[index] else 0.0, None)]

    if asking.encoder is None:
        return _scoring(asking, [[("", [text or _FILLER])] for text in texts], join)
    windows = [
        asking.encoder.windows(f"document {document.doc_id}", text or _FILLER, window)
        for document, text in zip(asking.documents, texts, strict=True)
    ]
    passages, spans = [passage for of_text in windows for passage in of_text], _spans(windows)
    return lambda model: DocumentPlan(
        require_tokenizer(model).score_tokens(passages, asking.batch_size), spans, join
    )


def generate_replies(asking: Asking, decoding: Decoding, seed: int) -> Planner:
    """Prepares plans whose answers hold a `Reply` for each repeat of each `generate_until` request of a document."""
    repeated = [
        [(document.doc_id, request[0]) for request in document.requests for _ in range(document.repeats)]
        for document in asking.documents
    ]
    numbered = [(number, *request) for requests in repeated for number, request in enumerate(requests)]
    prompts: list[Any] = [prompt for *_, prompt in numbered]
    if encoder := asking.encoder:
        prompts = encoder.truncated(list(map(encoder.encode, prompts)), [decoding.limit] * len(prompts))
    problems = [
        Problem(f"document {doc_id}", prompt, _seed_of(f"{seed} {doc_id} {number}"))
        for (number, doc_id, _), prompt in zip(numbered, prompts, strict=True)
    ]

    def join(index: int, answers: list[Answer]) -> list[Reply]:
        return [answer.value for answer in answers]

    spans = _spans(repeated)
    return lambda model: DocumentPlan(model.generate(problems, decoding, asking.batch_size), spans, join)


def _scoring(asking: Asking, scored: Sequence[Sequence[Any]], join: Any) -> Planner:
    """Prepares the plans for each document's pairs of a prompt and its continuations."""
    scored = [pairs or [(_FILLER, [_FILLER])] for pairs in scored]
    choices = [
        Choice(f"document {document.doc_id}", prompt, continuations, gold=0, pick=_first)
        for document, pairs in zip(asking.documents, scored, strict=True)
        for prompt, continuations in pairs
    ]
    spans = _spans(scored)
    return lambda model: DocumentPlan(model.score(choices, asking.batch_size), spans, join)


def _first(logprobs: Sequence[float]) -> int:
    """Stands for `Choice.pick`, which only refinement reads."""
    return 0


def _sharing_a_context(pairs: Sequence[tuple[Any, Any]]) -> list[list[int]]:
    """Returns the positions of the pairs that have a continuation, in rows that share one forward pass."""
    by_context = defaultdict(list)
    for position, (context, continuation) in enumerate(pairs):
        if continuation:
            by_context[context].append(position)
    return [
        positions[start : start + CONTINUATIONS_PER_ROW]
        for positions in by_context.values()
        for start in range(0, len(positions), CONTINUATIONS_PER_ROW)
    ]


def _spans(parts: Sequence[Sequence[Any]]) -> list[range]:
    """Returns where each of the parts lies once they are put end to end."""
    return [range(start, stop) for start, stop in pairwise(accumulate(map(len, parts), initial=0))]


def _seed_of(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
