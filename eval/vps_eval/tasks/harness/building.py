"""Has the harness build a task and its requests, on the user's data where that stands in for a split."""

import ast
import contextlib
import io
import pickle
import random
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from lm_eval import utils
from lm_eval.api.filter import FilterEnsemble
from lm_eval.api.task import ConfigurableTask
from lm_eval.defaults import DEFAULT_OTHER_SEED, DEFAULT_RANDOM_SEED
from lm_eval.filters import build_filter_ensemble

from vps_eval.runs.run_format import Json
from vps_eval.tasks.harness.catalog import TaskEntry
from vps_eval.tasks.harness.rows import as_dataset
from vps_eval.tasks.prompting import Prompting
from vps_eval.tasks.sources import DataSource
from vps_jax import VPSError

_SHOTS_SPLIT = "shots_data"


class HarnessDocument(NamedTuple):
    """One item of a harness task, with its requests before they are tokenised.

    A run holds all its documents to the end, and the harness's own objects would take several times the memory.

    Attributes:
        built: The task and split that it comes from.
        doc_id: Its position in that split.
        request_type: What the harness asks of a model, such as `loglikelihood`.
        requests: The arguments of each request.
        repeats: How many responses each request needs.
        pickled: Its row of the dataset. These bytes never leave the process.
    """

    built: "BuiltTask"
    doc_id: int
    request_type: str
    requests: tuple[tuple[Any, ...], ...]
    repeats: int
    pickled: bytes

    def row(self) -> Any:
        """Returns a new copy of its row, so that what a task changes while it grades one arm reaches no other."""
        return pickle.loads(self.pickled)


class BuiltTask:
    """One of the harness's task objects, with its data.

    Args:
        entry: The task's config.
        source: The user's options for data.
        prompting: Their options for prompts.
        seed: The run's seed. With 0, the shots are those that the harness draws by default.

    Attributes:
        name: What messages call the task.
        task: The harness's object.
        shots: The number of examples before each document.
        filters: Its ways of turning responses into answers.
    """

    def __init__(self, entry: TaskEntry, source: DataSource, prompting: Prompting, seed: int) -> None:
        self.name, self._source, self._prompting, self._seed = (
            f"harness:{entry.name}",
            source,
            prompting,
            seed,
        )
        config = _pointed_at(entry.config(import_functions=True), source)
        base = config.pop("class", _CompiledChoices)
        # As in the harness, a task that asks for no shots never gets any.
        asked, declared = prompting.shots, config.get("num_fewshot")
        self.shots: int = (declared or 0) if asked is None or declared == 0 else asked

        def download(task: Any, *arguments: Any, **keywords: Any) -> None:
            self._give_data(task, lambda: base.download(task, *arguments, **keywords))

        with self._calling("read its data"), _seeded_as_in_the_harness():
            self.task = type(base.__name__, (base,), {"download": download})(config=config)
            self.filters = _filters_of(self.task.config)
        self.task.set_config("task", entry.name)  # a task with a class of its own may have ignored the config
        self.task.set_config("num_fewshot", self.shots)
        if not self.shots and base is _CompiledChoices and hasattr(self.task, "sampler"):
            self.task.sampler.replace_df([])  # it holds a whole split as dicts, and nothing will be drawn

    def documents(self, render_chat: Callable[..., str] | None = None) -> dict[int, HarnessDocument]:
        """Returns each document that `skip` and `limit` leave, by its `doc_id`.

        Args:
            render_chat: Puts messages into a chat template. Without it the prompts are plain texts.
        """
        skip, limit = self._source.skip, self._source.limit
        self.task.set_fewshot_seed(DEFAULT_OTHER_SEED + self._seed)
        without_progress_bar = contextlib.redirect_stderr(io.StringIO())
        with self._calling("build its prompts"), _seeded_as_in_the_harness(), without_progress_bar:
            self.task.build_all_requests(
                limit=limit and skip + limit,
                apply_chat_template=render_chat is not None,
                fewshot_as_multiturn=True,
                chat_template=render_chat,
            )
        by_document = defaultdict(list)
        for request in self.task.instances:
            by_document[request.doc_id].append(request)
        self.task.instances.clear()
        if skip >= len(by_document):
            raise VPSError(f"--skip is {skip}, and there are {len(by_document)} documents; lower it")
        with self._calling("build its prompts"):
            return {i: self._document(by_document.pop(i)) for i in list(by_document) if i >= skip}

    def _document(self, requests: list[Any]) -> HarnessDocument:
        first, arguments = requests[0], tuple(request.args for request in requests)
        if any((each.request_type, each.repeats) != (first.request_type, first.repeats) for each in requests):
            raise VPSError(f"{self.name} mixes kinds of request; run it with python -m vps_eval.harness")
        row = pickle.dumps(first.doc)
        return HarnessDocument(self, first.doc_id, first.request_type, arguments, first.repeats, row)

    def _give_data(self, task: Any, download: Callable[[], None]) -> None:
        """Sets `task.dataset`, and downloads it only if the user's data leaves a needed split open."""
        source, config = self._source, task.config
        evaluated = config.test_split or config.validation_split or "validation"
        shots_split = _shots_split(config)
        splits = {} if source.has_splits else {evaluated: as_dataset(source.place or "", source.encoding)}
        if self._prompting.shots_data is not None:
            if shots_split in (None, evaluated):
                shots_split = config.fewshot_config.split = _SHOTS_SPLIT
            place = source.beside(self._prompting.shots_data).place
            splits[str(shots_split)] = as_dataset(place or "", source.encoding)
        if self.shots and shots_split == evaluated and config.fewshot_config.split != config.test_split:
            warnings.warn(
                f"{self.name}: the harness draws the shots from the evaluated documents, so one may be shown its own "
                "answer; give --shots-data",
                stacklevel=2,
            )
        if evaluated in splits and (not self.shots or shots_split in (None, *splits)):
            # The harness opens the split of the shots even if it takes none.
            task.dataset = defaultdict(lambda: splits[evaluated], splits)
            return
        try:
            download()
        except Exception as error:  # `datasets` and a task's own loader raise many kinds
            remedy = (
                "give a file of examples as shots_data= (--shots-data), or shots=0"
                if evaluated in splits
                else f"give a file of its {evaluated} split as data= (--data)"
            )
            raise VPSError(
                f"{self.name}: cannot load the dataset {config.dataset_path} ({_in_brief(error)}); {remedy}"
            ) from error
        if evaluated not in {*task.dataset, *splits}:
            raise VPSError(
                f"{self.name}: its dataset has no split {evaluated!r}; give one of {list(task.dataset)}"
            )
        task.dataset = {**task.dataset, **splits}

    def _calling(self, action: str) -> contextlib.AbstractContextManager[None]:
        remedy = "check the task's config"
        if not self._source.has_splits:
            remedy = f"check that {self._source.place} has the fields and types of the task's own dataset"
        return harness_errors(f"{self.name}: the harness could not {action}", remedy)


class _CompiledChoices(ConfigurableTask):
    """Compiles the template of the choices once. The harness does so at each use, which is most of its work."""

    def doc_to_choice(self, doc: Any, doc_to_choice: Any = None) -> list[str]:
        source = self.config.doc_to_choice if doc_to_choice is None else doc_to_choice
        if isinstance(source, str) and source not in self.features:
            doc_to_choice = _choice_reader(source)
        return super().doc_to_choice(doc, doc_to_choice)


@cache
def _choice_reader(source: str) -> Callable[[Any], list[str]]:
    template = utils.env.from_string(source)
    return lambda doc: ast.literal_eval(template.render(**doc))


def _filters_of(config: Any) -> list[FilterEnsemble]:
    """Returns a task's filters. Its own `apply_filters` would take every request of the task at once."""
    filters = []
    for declared in config.filter_list or [{"name": "none", "filter": [{"function": "take_first"}]}]:
        steps = [(options.pop("function"), options) for options in map(dict, declared["filter"])]
        filters.append(build_filter_ensemble(declared["name"], steps))
    return filters


@contextlib.contextmanager
def harness_errors(problem: str, remedy: str) -> Iterator[None]:
    """Raises as a `VPSError` whatever the harness, or a task's own code, raises inside it."""
    try:
        yield
    except VPSError:
        raise
    except Exception as error:
        raise VPSError(f"{problem} ({_in_brief(error)}); {remedy}") from error


def _pointed_at(config: Json, source: DataSource) -> Json:
    """Returns the config with the dataset, subset and split that the user has named."""
    changes: Json = {"dataset_name": source.subset} if source.subset else {}
    if source.split:
        changes["test_split"] = source.split
    if source.has_splits and source.place:
        changes |= {"dataset_path": source.place, "dataset_kwargs": None, "custom_dataset": None}
    return config | changes


def _shots_split(config: Any) -> str | None:
    """Returns the split from which the harness draws shots, or None if the config lists them."""
    if config.fewshot_config.split or config.fewshot_config.samples is not None:
        return config.fewshot_config.split
    return config.training_split or config.validation_split or config.test_split or "train"


@contextlib.contextmanager
def _seeded_as_in_the_harness() -> Iterator[None]:
    """Seeds the global generators, with which some tasks shuffle their choices, and then restores them."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(DEFAULT_RANDOM_SEED)
    np.random.seed(DEFAULT_OTHER_SEED)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _in_brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
