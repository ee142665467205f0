"""A task of lm-evaluation-harness as a `Task`, and its groups as `TaskGroup`s."""

import dataclasses
import inspect
import json
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

from vps_eval.data import Question
from vps_eval.data.question import content_hash
from vps_eval.runs.run_format import Json, Record
from vps_eval.settings.values import Settings
from vps_eval.statistics.kinds import Metric
from vps_eval.tasks.group import TaskGroup
from vps_eval.tasks.harness.answering import (
    Asking,
    Planner,
    Scored,
    generate_replies,
    score_continuations,
    score_texts,
)
from vps_eval.tasks.harness.building import BuiltTask, HarnessDocument
from vps_eval.tasks.harness.catalog import GroupEntry, TaskEntry, find_entry
from vps_eval.tasks.harness.documents import as_question
from vps_eval.tasks.harness.grading import replies_record, scores_record
from vps_eval.tasks.harness.metrics import metrics_of_task
from vps_eval.tasks.harness.prompts import ROLLING_WINDOW, PromptEncoder
from vps_eval.tasks.harness.replies import read_options
from vps_eval.tasks.preview import literal, reply_preview, scoring_preview
from vps_eval.tasks.sources import DataSource
from vps_eval.tasks.task import Task, check_chat_template
from vps_eval.tasks.text import with_causal_statistics
from vps_jax import VPSError
from vps_models.engine import Engine
from vps_models.interface import Decoding, Model, Plan, Reply

_GRADING_KEYS = ("metric_list", "filter_list", "process_results", "doc_to_target", "doc_to_choice", "repeats")


class HarnessTask(Task):
    """A task whose requests the harness builds and grades. Each document is one item.

    Args:
        entry: Its config. One that runs generated code, or needs images or sound, is refused.
    """

    tuning_split = "test"

    def __init__(self, entry: TaskEntry) -> None:
        self.name, self._entry = f"harness:{entry.name}", entry
        self._config = entry.config(import_functions=False)
        self._refuse_if_unsafe(self._config.get("unsafe_code"))
        if self._config.get("doc_to_image") or self._config.get("doc_to_audio"):
            raise VPSError(f"{self.name} needs a model that takes images or sound; leave it out")
        self._is_rolling = self._config.get("output_type") == "loglikelihood_rolling"
        self.default_shots = self._config.get("num_fewshot") or 0
        self.flags = ("window",) if self._is_rolling else ()

    def configure(self) -> None:
        """Refuses the options that the harness has no use for, and starts with no document read."""
        source = self.setup.source
        if source.field or source.answer_base is not None:
            raise VPSError(
                f"{self.name} reads the fields of its own dataset; leave out --field and --answer-base"
            )
        if self.prompting.shots and self._config.get("num_fewshot") == 0:
            warnings.warn(f"--shots has no effect: {self.name} sets num_fewshot to 0", stacklevel=2)
        self._chat = self.prompting.uses_chat(default=False)
        self._documents: dict[str, HarnessDocument] = {}  # by their questions' `solution`

    def load(self, source: DataSource, split: str) -> list[Question]:
        """Returns a question for each document of the split that the harness evaluates, or of the user's data."""
        built, questions = BuiltTask(self._entry, source, self.prompting, self.setup.seed), []
        self._refuse_if_unsafe(getattr(built.task, "UNSAFE_CODE", False))  # a task's class may say so itself
        for document in built.documents().values():
            questions.append(as_question(document))
            self._documents[questions[-1].solution] = document
        return questions

    def has_tuning_split(self, source: DataSource) -> bool:
        """Returns False, since a task's other splits may hold its shots or have no labels."""
        return False

    def data_name(self, source: DataSource, split: str) -> str:
        """Returns the name of the user's data, or of the dataset and split that the harness evaluates."""
        config = self._first.built.task.config
        if source.data is not None:
            return source.name(None, config.test_split or config.validation_split)
        named = (config.dataset_path, config.dataset_name, config.test_split or config.validation_split)
        return " ".join(str(part).rstrip("/").rpartition("/")[2] for part in named if part)

    def take(self, questions: Sequence[Question]) -> Self:
        """Takes the questions, and grades a made-up answer to learn the task's metrics."""
        self.questions = questions
        self._prepared: dict[object, tuple[Asking, Planner]] = {}  # by the tokenizer and the context length
        documents = list(map(self._document, questions))
        if len({document.request_type for document in documents}) > 1:
            raise VPSError(f"{self.name} mixes kinds of request; run it with python -m vps_eval.harness")
        self._generates = documents[0].request_type == "generate_until"
        self._decoding = self._decoding_of(documents) if self._generates else None
        self.seeded = bool(self._decoding and self._decoding.sampling.temperature)
        if self.prompting.sets_decoding and not self._generates:
            warnings.warn(f"the flags for decoding have no effect: {self.name} is scored", stacklevel=2)
        made_up = self.made_up_record(questions[0])
        self._need_greedy: set[str] = set()
        if not self._generates:
            unsure = self.grade(questions[0], _made_up_scores(documents[0], is_greedy=None))
            self._need_greedy = {name for name, value in made_up.items() if unsure.get(name) != value}
        self.metrics = metrics_of_task(self._first.built.task, [made_up], warn=False)
        return super().take(questions)

    def made_up_record(self, question: Question) -> Record:
        """Returns the record of a reply that is the gold, or of log-probabilities that fall from one to the next."""
        document = self._document(question)
        if self._generates:
            count = len(document.requests) * document.repeats
            return self.grade(question, [Reply(question.answer, [], "stop")] * count)
        return self.grade(question, _made_up_scores(document, is_greedy=False))

    def metrics_for(self, records: Sequence[Record]) -> Sequence[Metric]:
        """Returns the metrics that all these records have. A mean of values that are all 0 or 1 is a share."""
        has_outside_model = any(asking.encoder is None for asking, _ in self._prepared.values())
        need_greedy = self._need_greedy if has_outside_model else ()
        return metrics_of_task(self._first.built.task, records, need_greedy) if records else self.metrics

    def identity(self) -> Json:
        """Returns the task's name, and what shapes its prompts, replies and grades."""
        built = self._first.built
        grading = json.dumps([built.task.get_config(key) for key in _GRADING_KEYS], default=_code_of)
        identity = {"task": self.name, "chat": self._chat, "num_fewshot": built.shots}
        identity["grading"] = content_hash(grading)
        if self._decoding:
            identity |= {"max_new_tokens": self._decoding.limit, "sampling": vars(self._decoding.sampling)}
        if self._is_rolling:
            identity["window"] = self.prompting.window or ROLLING_WINDOW
        if self._chat and self.prompting.think_switch is not None:
            identity["think"] = self.prompting.think_switch
        return identity

    def adapt_settings(self, settings: Settings) -> Settings:
        """Returns the settings, with `stats=token` if whole texts are scored."""
        return with_causal_statistics(settings) if self._is_rolling else settings

    def preview(self) -> str:
        """Returns the first document's requests, as the baseline gets them."""
        asking, _ = self._prepare(self.setup.model)
        question, requests = self.questions[0], asking.documents[0].requests
        if self._generates:
            return reply_preview(question.id, requests[0][0], question.answer)
        if self._is_rolling:
            return f"Item {question.id!r} is scored as a whole text: {literal(requests[0][0])}"
        gold = question.gold_index if question.choices else None
        return scoring_preview(question.id, list(requests), gold)

    def ask(self, model: Model) -> Plan:
        """Returns the model's plan for answering all the requests of each document."""
        _, planner = self._prepare(model)
        return planner(model)

    def grade(self, question: Question, answer: Any) -> Record:
        """Returns the model's responses, and the harness's value of each metric."""
        document = self._document(question)
        return (
            replies_record(document, answer) if self._generates else scores_record(document, question, answer)
        )

    def record(self, question: Question, answer: Any) -> Record:
        """Returns the grade, which already holds any log-probabilities."""
        return self.grade(question, answer)

    def _refuse_if_unsafe(self, runs_generated_code: Any) -> None:
        if runs_generated_code:
            raise VPSError(
                f"{self.name} runs the code that a model writes, which is never done here; leave it out"
            )

    def _document(self, question: Question) -> HarnessDocument:
        return self._documents[question.solution]

    @property
    def _first(self) -> HarnessDocument:
        return self._document(self.questions[0])

    def _prepare(self, model: Model) -> tuple[Asking, Planner]:
        """Returns the documents as a model gets them, and their tokens. Both are made once for each tokenizer."""
        if self._chat:
            check_chat_template(model)
        loaded = model.model if isinstance(model, Engine) else None
        key = loaded and (id(loaded.tokenizer), loaded.architecture.context_length)
        if key not in self._prepared:
            documents, encoder = list(map(self._document, self.questions)), None
            if loaded:
                context, think = loaded.architecture.context_length, self.prompting.think_switch
                encoder = PromptEncoder(loaded.tokenizer, context, None, think)
                documents = _as_chats(documents, encoder) if self._chat else documents
            asking = Asking(encoder, documents, self.prompting.batch_size)
            self._prepared[key] = asking, self._planner(asking)
        return self._prepared[key]

    def _planner(self, asking: Asking) -> Planner:
        if self._decoding:
            return generate_replies(asking, self._decoding, self.setup.seed)
        if self._is_rolling:
            return score_texts(asking, self.prompting.window or ROLLING_WINDOW)
        return score_continuations(asking)

    def _decoding_of(self, documents: Sequence[HarnessDocument]) -> Decoding:
        """Returns the task's way of decoding, with what the user's flags change in it."""
        given, flags = documents[0].requests[0][1], self.prompting
        if any(request[1] != given for document in documents for request in document.requests):
            raise VPSError(
                f"{self.name} decodes each document in its own way; run it with python -m vps_eval.harness"
            )
        options = read_options(given)
        if options.total is not None:
            warnings.warn(f"{self.name}: its max_length has no effect; give --max-new-tokens", stacklevel=2)
        sampling = dataclasses.replace(
            options.sampling,
            temperature=flags.temperature or options.sampling.temperature,
            top_k=flags.top_k or options.sampling.top_k,
            top_p=flags.top_p if flags.top_p < 1 else options.sampling.top_p,
        )
        return Decoding(flags.max_new_tokens or options.limit, sampling, options.stop)


def harness_tasks(reference: str) -> list[Task | TaskGroup]:
    """Returns what `harness:REFERENCE` stands for: a task, a group with a mean, or the members of any other group."""
    return _expanded(find_entry(reference))


def _expanded(entry: TaskEntry | GroupEntry) -> list[Task | TaskGroup]:
    if isinstance(entry, TaskEntry):
        return [HarnessTask(entry)]
    if entry.aggregate is None:
        return [task for member in entry.members for task in _expanded(member)]
    members = {task.name: task for task in entry.tasks()}
    metric, filters = entry.aggregate.get("metric"), entry.aggregate.get("filter_list")
    its_filters = [each["name"] for each in next(entry.tasks()).config(False).get("filter_list") or ()]
    if len(its_filters) > 1:
        metric = f"{metric},{filters if isinstance(filters, str) else (filters or its_filters)[0]}"
    weighted = entry.aggregate.get("weight_by_size", True)
    return [TaskGroup(f"harness:{entry.name}", tuple(map(HarnessTask, members.values())), weighted, metric)]


def _made_up_scores(document: HarnessDocument, is_greedy: bool | None) -> list[Scored]:
    return [Scored(-2.0 - i, is_greedy) for i in range(len(document.requests))]


def _as_chats(documents: Sequence[HarnessDocument], encoder: PromptEncoder) -> list[HarnessDocument]:
    """Returns the documents as the harness builds them in the encoder's chat template."""
    splits = dict.fromkeys(document.built for document in documents)
    chats = {built: built.documents(encoder.apply_chat_template) for built in splits}
    return [chats[document.built][document.doc_id] for document in documents]


def _code_of(function: Any) -> Any:
    """Returns a function's name and its whole file, since the helpers and constants beside it also decide a grade."""
    if isinstance(function, partial):
        return [function.func, function.args, function.keywords]
    try:
        source = Path(inspect.getfile(inspect.unwrap(function))).read_text("utf-8", errors="replace")
    except (OSError, TypeError):  # it is not written in Python
        source = None
    return [getattr(function, "__qualname__", type(function).__name__), source]
