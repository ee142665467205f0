"""The items that a calibration trains and validates on, for each task."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

from vps_eval.data import Question, describe_question
from vps_eval.experiments.generated import prompt_ids, solution_request
from vps_eval.experiments.passages import PassageWork, cut, window_for
from vps_eval.experiments.scored import ChoiceWork
from vps_eval.experiments.sources import DataSource, Model, ModelSource
from vps_eval.experiments.splits import draw, split_apart
from vps_eval.tasks import ARC, GSM8K
from vps_eval.tasks.gsm8k import is_number
from vps_jax import VPSError
from vps_models import LanguageModel

_MOST_VALIDATION = 300  # enough to see the loss fall; the rest is worth more as training data


class SolutionWork(PassageWork):
    """Scores each problem's worked solution after the prompt that `vps eval gsm8k` gives it."""

    def __init__(self, model: LanguageModel, questions: list[Question], batch_size: int | None) -> None:
        tokenizer, requests = model.tokenizer, {}
        self._task = GSM8K(
            tokenizer.has_chat_template, formulas=not all(is_number(q.answer) for q in questions)
        )
        for question in questions:
            if not question.solution:
                raise VPSError(
                    f"item {question.id!r} has no worked solution to fit on; give answers that end in '#### ANSWER'"
                )
            prompt = prompt_ids(tokenizer, self._task, question, False if tokenizer.thinks else None)
            requests[question] = solution_request(model, self._task, question, prompt)
        super().__init__(model, requests, 0, batch_size)

    def describe(self) -> dict[str, Any]:
        return {"task": self._task.name, "chat": self._task.chat, "scored": "solutions"}

    def introduction(self) -> str:
        return describe_question(self.questions[0])


@dataclasses.dataclass(frozen=True)
class Items:
    """Where the items come from. `other` holds the validation items, if they have a source of their own."""

    source: DataSource
    other: str | Path | None
    seed: int

    def work(
        self, task: str, model: Model, loading: ModelSource, style: str, batch_size: int | None
    ) -> tuple[ChoiceWork | PassageWork, int]:
        """The training items and then the validation items, and how many the first are."""
        if task == "text":
            return self._passages(model, loading, batch_size)
        training, validation = self.source.load(task, "train"), None
        if self.other or (self.source.on_hub and task == "arc"):  # GSM8K has no validation split
            validation = self.source.beside(self.other).load(task, "validation")
        questions, split = self._split(training, validation)
        if task == "arc":
            return ChoiceWork(loading.open(model), ARC(style), questions, batch_size), split
        return SolutionWork(loading.open(model), questions, batch_size), split

    def _passages(
        self, model: Model, loading: ModelSource, batch_size: int | None
    ) -> tuple[PassageWork, int]:
        text, other = self.source.prose(), self.other and self.source.beside(self.other).prose()
        loaded, limit = loading.open(model), self.source.limit
        first = cut(loaded, text, window := window_for(loaded, None), limit)
        second = cut(loaded, other, window, limit) if other else {}
        questions, split = self._split(list(first), list(second) or None)
        by_tokens = {passage.answer: request for passage, request in (first | second).items()}
        return PassageWork(loaded, {q: by_tokens[q.answer] for q in questions}, window, batch_size), split

    def _split(
        self, training: list[Question], validation: list[Question] | None
    ) -> tuple[list[Question], int]:
        if validation is None:
            held_out = min(max(1, round(len(training) / 5)), _MOST_VALIDATION)
            training, validation = draw(training, len(training) - held_out, self.seed)
        known = {question.digest for question in validation}
        apart = [question for question in training if question.digest not in known]
        if not apart:
            raise VPSError(
                f"{self.source.data or 'the train split'}: no item is left to train on beside those that validate; "
                "give more items, or other --validation-data"
            )
        if repeated := len(training) - len(apart):
            warnings.warn(
                f"{repeated} of the training items also validate, and are not trained on", stacklevel=2
            )
        return split_apart(apart, validation, ("training", "validation")), len(apart)
