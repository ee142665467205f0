"""Where an experiment's model and items come from, and which hosts share it. The fields are public keywords."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax

from vps_eval.data import Question, is_hub_id, load_questions, read_prose
from vps_eval.experiments import hosts
from vps_eval.experiments.splits import draw
from vps_eval.settings.keywords import check_counts, repeated
from vps_eval.tasks import TASKS
from vps_jax import VPSError
from vps_models import LanguageModel, load_model

Model = LanguageModel | str | Path


def as_path(value: str | Path | None) -> Path | None:
    return None if value is None else Path(os.path.expanduser(value))


@dataclasses.dataclass(frozen=True)
class ModelSource:
    revision: str | None = None
    dtype: str | None = None
    mesh: str | None = None

    def open(self, model: Model) -> LanguageModel:
        if isinstance(model, str | os.PathLike):
            return load_model(model, revision=self.revision, dtype=self.dtype, mesh=self.mesh)
        if not isinstance(model, LanguageModel):
            raise VPSError(f"model is a {type(model).__name__}; give what load_model takes, or its result")
        if self.revision or self.mesh or self.dtype not in (None, model.dtype):
            raise VPSError("the model is already loaded; give revision, dtype and mesh to load_model instead")
        return model


@dataclasses.dataclass(frozen=True)
class Cluster:
    coordinator: str | None = None
    hosts: int | None = None
    host_id: int | None = None

    def join(self, mesh: str | None) -> None:
        if not jax.distributed.is_initialized():
            hosts.join(self.coordinator, self.hosts, self.host_id, mesh)


@dataclasses.dataclass(frozen=True)
class DataSource:
    data: str | Path | None = None
    subset: str | None = None
    split: str | None = None
    encoding: str | None = None
    limit: int | None = None
    answer_base: int | None = None
    field: Mapping[str, str] | Sequence[str] | None = None
    skip: int = 0

    def __post_init__(self) -> None:
        check_counts(limit=self.limit)
        check_counts(0, skip=self.skip)
        if not isinstance(self.data, str | os.PathLike | None):
            raise VPSError(f"data is a {type(self.data).__name__}; give a file's path or a hub dataset's id")

    @property
    def on_hub(self) -> bool:
        return self.data is None or is_hub_id(self.data)

    def load(self, task: str, split: str) -> list[Question]:
        """`split` is the one to take from the hub if the user has named none."""
        if not self.on_hub and (self.split or self.subset):
            raise VPSError("--split and --subset choose from the hub; leave them out when --data is a file")
        questions = load_questions(
            task,  # type: ignore[arg-type]
            None if self.data is None else os.path.expanduser(self.data),
            split=self.split or split,
            subset=self.subset,
            encoding=self.encoding,
            answer_base=self.answer_base,
            fields=self._fields(),
        )
        if self.skip >= len(questions):
            raise VPSError(f"--skip is {self.skip}, and there are {len(questions)} items; lower it")
        return questions[self.skip :][: self.limit]

    def prose(self) -> str:
        """The text of the task `text`."""
        if self.data is None:
            raise VPSError("the task text has no data of its own; give a plain text file as --data")
        if (
            self != DataSource(self.data, encoding=self.encoding, limit=self.limit, field=self.field)
            or self.field
        ):
            raise VPSError(
                "--subset, --split, --skip, --field and --answer-base are for questions; leave them out"
            )
        return read_prose(Path(os.path.expanduser(self.data)), self.encoding)

    def _fields(self) -> dict[str, str]:
        fields: dict[str, str] = {}
        for entry in repeated(self.field):
            if not isinstance(entry, Mapping):
                key, equals, name = (part.strip() for part in str(entry).partition("="))
                if not (key and equals):
                    raise VPSError(f"--field {entry}: write it as KEY=NAME, such as question=Problem")
                entry = {key: name}
            fields.update(entry)
        return fields

    def name(self, task: str, split: str) -> str:
        if task == "text" or not self.on_hub:
            return Path(str(self.data)).name
        dataset = [str(part) for part in (self.data, self.subset) if part] or [TASKS[task].dataset]
        return " ".join([*dataset, self.split or split])

    def beside(self, other: str | Path | None) -> "DataSource":
        """The source of further items, laid out as these are: `other`, or else another of the hub's splits."""
        if other is None or other == self.data:
            return dataclasses.replace(self, split=None, skip=0)
        return dataclasses.replace(self, data=other, subset=None, split=None, skip=0)

    def examples(self, task: str, other: str | Path | None) -> list[Question]:
        """Worked examples: `other`, or the train split of the hub's dataset."""
        source = (
            DataSource(encoding=self.encoding) if other is None and not self.on_hub else self.beside(other)
        )
        return dataclasses.replace(source, limit=None).load(task, "train")

    def two_splits(
        self, task: str, other: str | Path | None, splits: tuple[str, str], share: float, seed: int
    ) -> tuple[list[Question], list[Question]]:
        """`data` and `other`, or two of the hub's splits, or else a seeded `share` of a file and the rest."""
        first = self.load(task, splits[0])
        if other or self.on_hub:
            return first, self.beside(other).load(task, splits[1])
        if len(first) < 2:
            raise VPSError(f"{self.data}: one item cannot make two splits; give more")
        return draw(first, min(len(first) - 1, max(1, round(share * len(first)))), seed)


@dataclasses.dataclass(frozen=True)
class ItemFilter:
    pool: int | None = None
    hardest: int | None = None

    def draw(self, task: str, questions: list[Question], seed: int) -> list[Question]:
        check_counts(pool=self.pool, hardest=self.hardest)
        if self.hardest and task != "arc":
            raise VPSError("--hardest ranks items by the margin between choices; it needs the task arc")
        for flag, wanted in (("--pool", self.pool), ("--hardest", self.hardest)):
            if wanted and wanted > len(questions):
                raise VPSError(
                    f"{flag} is {wanted}, and there are {len(questions)} items to take from; lower it"
                )
            questions = draw(questions, wanted, seed)[0] if wanted and flag == "--pool" else questions
        return questions
