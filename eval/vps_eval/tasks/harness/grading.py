"""Has the harness grade a document's responses, and makes its values a record."""

from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

import numpy as np
from lm_eval.api.instance import Instance

from vps_eval.data import Question
from vps_eval.data.in_memory import plain_value
from vps_eval.runs.run_format import Json, Record
from vps_eval.statistics.harness_reducers import record_entries
from vps_eval.tasks.harness.answering import Scored
from vps_eval.tasks.harness.building import HarnessDocument, harness_errors
from vps_eval.tasks.harness.metrics import metric_name, reducer_name
from vps_eval.tasks.task import NOT_FINITE, has_failed
from vps_models.interface import Reply


def scores_record(document: HarnessDocument, question: Question, answer: Sequence[Scored]) -> Record:
    """Returns the record of a document whose requests were for log-probabilities."""
    logprobs = [float(response.logprob) for response in answer]
    if has_failed(logprobs):
        return NOT_FINITE | {"logprobs": None}
    if document.request_type == "loglikelihood_rolling":
        return {"logprob": logprobs[0], **_graded(document, [logprobs])[0]}

    def values_if_unknown_is(is_greedy: bool) -> Json:
        pairs = [(logprob, is_greedy if known is None else known) for logprob, known in answer]
        return _graded(document, [[pair] * document.repeats for pair in pairs])[0]

    values = values_if_unknown_is(False)
    if any(response.is_greedy is None for response in answer):
        otherwise = values_if_unknown_is(True)
        values = {name: value if value == otherwise.get(name) else None for name, value in values.items()}
    if question.choices:
        return _choice_fields(question, logprobs[: len(question.choices)], "acc_norm" in values) | values
    if len(logprobs) == 1:
        return {"logprob": logprobs[0], "gold_logprob": logprobs[0], **values}
    return {"scores": logprobs, **values}


def replies_record(document: HarnessDocument, answer: Sequence[Reply]) -> Record:
    """Returns the record of a document whose requests were for replies."""
    texts = [reply.text for reply in answer]
    if any(reply.end == "non-finite" for reply in answer):
        return NOT_FINITE | {"text": texts[0]}
    remaining = iter(texts)
    responses = [[next(remaining) for _ in range(document.repeats)] for _ in document.requests]
    values, filtered = _graded(document, responses)
    record = {"prediction": str(filtered), "text": texts[0], "truncated": answer[0].end == "length"}
    return record | ({"texts": texts} if len(texts) > 1 else {}) | values


def _choice_fields(question: Question, logprobs: list[float], per_character: bool) -> Record:
    """Returns the choices' log-probabilities and the likeliest choice, which tell what flipped."""
    fields = {"logprobs": logprobs, "prediction": ascii_uppercase[np.argmax(logprobs)]}
    if per_character:
        scores = np.divide(logprobs, [len(choice) for choice in question.choices])
        fields["prediction_norm"] = ascii_uppercase[np.argmax(scores)]
    return fields


def _graded(document: HarnessDocument, responses: Sequence[list[Any]]) -> tuple[Json, Any]:
    """Returns each metric's value under each filter, and what the first filter leaves of the first response."""
    built, doc_id, request_type, arguments, repeats, _ = document
    task, doc = built.task, document.row()
    requests = [
        Instance(request_type, doc, args, i, (task.task_name, doc_id, repeats), resps=its_responses)
        for i, (args, its_responses) in enumerate(zip(arguments, responses, strict=True))
    ]
    values: Json = {}
    with harness_errors(f"{built.name}: the harness could not grade document {doc_id}", "check its fields"):
        for ensemble in built.filters:
            ensemble.apply(requests)
            filtered = [request.filtered_resps[ensemble.name] for request in requests]
            for metric, value in task.process_results(doc, filtered).items():
                name = metric_name(task, metric, ensemble.name)
                values |= record_entries(name, reducer_name(task, metric), plain_value(value))
    return values, next(iter(requests[0].filtered_resps.values()))
