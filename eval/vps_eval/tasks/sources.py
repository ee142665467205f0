"""Where a task's items come from. The fields are public keywords."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from vps_eval.data import Dataset, Kind, Question, has_splits, is_hub_id, read_prose, read_questions
from vps_eval.settings.checks import check_counts, repeated
from vps_jax import VPSError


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
        if not self.has_splits and (self.split or self.subset):
            raise VPSError("--split and --subset choose from the hub; leave them out when --data is a file")

    @property
    def has_splits(self) -> bool:
        return has_splits(self._place)

    @property
    def _place(self) -> str | None:
        return None if self.data is None else os.path.expanduser(self.data)

    def questions(self, kind: Kind, default: Dataset | None, id_prefix: str, split: str) -> list[Question]:
        questions = read_questions(
            kind,
            self._place,
            default=default,
            id_prefix=id_prefix,
            split=self.split or split,
            subset=self.subset,
            encoding=self.encoding,
            answer_base=self.answer_base,
            fields=self._fields(),
            limit=self.limit and self.skip + self.limit,
        )
        if self.skip >= len(questions):
            raise VPSError(f"--skip is {self.skip}, and there are {len(questions)} items; lower it")
        return questions[self.skip :]

    def prose(self, split: str) -> str:
        if self.skip or self.answer_base is not None:
            raise VPSError("--skip and --answer-base are for questions; leave them out")
        return read_prose(
            self._place, self.encoding, split=self.split or split, subset=self.subset, fields=self._fields()
        )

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

    def name(self, default: Dataset | None, split: str) -> str:
        """For a report, with no path of this machine."""
        if self.data is None:
            named = [self.subset] if self.subset or not default else [default.id, default.subset]
        else:
            named = [str(self.data) if is_hub_id(self.data) else Path(self.data).name, self.subset]
        return " ".join(filter(None, [*named, (self.split or split) * self.has_splits]))

    def beside(self, other: str | Path | None) -> "DataSource":
        """The source of further items, laid out as these are: `other`, or else another of the hub's splits."""
        if other is None or other == self.data:
            return dataclasses.replace(self, split=None, skip=0)
        return dataclasses.replace(self, data=other, subset=None, split=None, skip=0)

    def for_examples(self, other: str | Path | None) -> "DataSource":
        """`other`, or else this dataset, or for a single file the task's own."""
        return self.beside(other) if other or self.has_splits else DataSource(encoding=self.encoding)
