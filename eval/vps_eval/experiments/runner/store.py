"""The records of an open run: in memory on every host, and in the run's folder on the first."""

import json
from collections.abc import Iterable, Sequence

from vps_eval.data import Question
from vps_eval.runs.run_folder import RunFolder
from vps_eval.runs.run_format import Json, Record, Run, in_order

_VERSION_KEYS = ("code", "arithmetic")


class RecordStore:
    """Holds each record once, and keeps account of the versions that computed them.

    It writes nothing until it has something to add, so a run that is refused leaves its folder as it was.

    Args:
        folder: The open folder, or None if the run is not kept or this is not the first host.
        identity: All that the run's records depend on.
        info: How this process started the run.
        records: Those that the folder holds, graded by today's grader.
        stored_info: The folder's account of those records.

    Attributes:
        records: Every record, by its arm's name and its item's id.
    """

    def __init__(
        self, folder: RunFolder | None, identity: Json, info: Json, records: list[Record], stored_info: Json
    ) -> None:
        self.folder, self.identity, self.records = folder, identity, _by_key(records)
        self._info, self._is_written = info, False
        self._versions: dict[str, list[str]] = {key: [] for key in _VERSION_KEYS}
        if records:
            self._add_versions(stored_info)

    @property
    def arithmetic(self) -> str:
        """The `arithmetic_version` of the hosts that are running now."""
        return " ".join(self._info["arithmetic"])

    def add(self, records: Iterable[Record], source_info: Json | None = None) -> int:
        """Stores those of `records` that are new, and returns their number.

        Args:
            records: Records that this process computed, or else copied from another run.
            source_info: The info of that other run.
        """
        new = {key: record for key, record in _by_key(records).items() if key not in self.records}
        if new:
            self._add_versions(source_info or self._info)
            if self.folder:
                self._update_folder(self.folder)
                self.folder.append(new.values())
            self.records |= new
        return len(new)

    def amend(self, records: Iterable[Record]) -> None:
        """Stores new versions of records."""
        amended = self.records | _by_key(records)
        if self.folder and amended != self.records:
            self._update_folder(self.folder)
            self.folder.replace(amended.values())
        self.records = amended

    def finish(self, summary: Json, questions: Sequence[Question], arm_order: Sequence[str]) -> Run:
        """Adds the run's facts to `summary` and stores it. Returns the run as it would read back from its folder."""
        code = self._versions["code"] = list(dict.fromkeys([*self._versions["code"], *self._info["code"]]))
        info = {key: value for key, value in self._info.items() if key != "arithmetic"} | {"code": code}
        merged = {key: info[key] | self.identity[key] for key in ("model", "data")}
        summary = summary | {"run": self.identity | info | merged}
        if len(code) > 1:
            summary["warnings"] = [
                *summary["warnings"],
                f"every arm: {len(code)} versions of the project's source made this run ({', '.join(code)}); "
                "a sample of the stored records was computed again, and agreed",
            ]
        if self.folder:
            self._update_folder(self.folder)
            self.folder.finish(summary, arm_order)
        for record in self.records.values():  # in place, since the folder holds them too
            record.update(_as_read_back(record))
        records = in_order(self.records.values(), questions, arm_order)
        return Run(_as_read_back(self.identity), info, list(questions), records, _as_read_back(summary))

    def _add_versions(self, info: Json) -> None:
        for key, versions in self._versions.items():
            versions += [version for version in info[key] if version not in versions]

    def _update_folder(self, folder: RunFolder) -> None:
        """Brings the folder's verdicts and header up to date. After a kill between the two, it is done again."""
        if not self._is_written and _by_key(folder.records) != self.records:
            folder.replace(self.records.values())
        facts: Json = {key: list(versions) for key, versions in self._versions.items()}
        if "grader" in self._info:
            facts["grader"] = self._info["grader"]
        folder.note(**facts)
        self._is_written = True


def _as_read_back(value: Json) -> Json:
    """Returns a value as JSON gives it back."""
    return json.loads(json.dumps(value))


def _by_key(records: Iterable[Record]) -> dict[tuple[str, str], Record]:
    return {(record["arm"], record["id"]): record for record in records}
