"""Describes one of the harness's documents as a `Question`, which is how runs and statistics know an item."""

from string import ascii_uppercase
from typing import Any

from vps_eval.data import Question
from vps_eval.data.question import content_hash
from vps_eval.tasks.harness.building import HarnessDocument, harness_errors


def as_question(document: HarnessDocument) -> Question:
    """Returns a document's question, whose id is its `doc_id`.

    The text has no shots, so that copies are recognised. There are choices only if exactly one of at most 26 is
    right. In place of a solution stands a hash of the document and its requests, so that a stored record is used
    again only if neither has changed.
    """
    built, doc_id, request_type, requests, *_ = document
    task, doc = built.task, document.row()
    with harness_errors(f"{built.name}: the harness could not read document {doc_id}", "check its fields"):
        prompt, target = requests[0][0], task.doc_to_target(doc)
        if built.shots and request_type != "loglikelihood_rolling":
            prompt = task.fewshot_context(doc, num_fewshot=0, gen_prefix=task.doc_to_prefix(doc))
        choices = list(map(str, task.doc_to_choice(doc))) if task.OUTPUT_TYPE == "multiple_choice" else []
        if choices and task.multiple_input:
            # The choices are prompts that share one continuation. The harness then gives that continuation as the
            # target, and the index of the right choice as the text.
            prompt, target = target, task.doc_to_text(doc)
    digest = content_hash(repr([doc, list(requests)]))
    gold = _gold_index(task.config, choices, target)
    scores_every_choice = len(requests) >= len(choices)
    if gold is not None and scores_every_choice:
        return Question(str(doc_id), str(prompt), ascii_uppercase[gold], tuple(choices), solution=digest)
    if request_type == "loglikelihood":
        # Such documents may differ only in their continuations, without which they would look like copies.
        prompt = str(prompt) + " |".join(choices or [continuation for _, continuation in requests])
    answer = "" if request_type == "loglikelihood_rolling" else str(target)
    return Question(str(doc_id), str(prompt), answer, solution=digest)


def _gold_index(config: Any, choices: list[str], target: Any) -> int | None:
    # A task that grades in its own way, such as truthfulqa_mc2, may give a constant target that means nothing.
    is_placeholder = config.process_results is not None and isinstance(config.doc_to_target, int)
    if is_placeholder or not 2 <= len(choices) <= len(ascii_uppercase) or not all(choices):
        return None
    if isinstance(target, str):
        return choices.index(target) if target in choices else None
    return int(target) if isinstance(target, int) and 0 <= target < len(choices) else None
