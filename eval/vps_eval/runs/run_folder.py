"""A run's folder: created or resumed by one writer at a time, and safe to kill at any moment."""

import json
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from vps_eval.data import Question
from vps_eval.runs import run_format
from vps_eval.runs.durable import UNFINISHED_WRITES, write_atomically, write_from, writing
from vps_eval.runs.infinity import encode_infinity
from vps_eval.runs.legacy.resuming import complete_identity, warn_of_sampled_weights
from vps_eval.runs.mismatch import explain_mismatch
from vps_eval.runs.run_format import FORMAT_VERSION, HEADER, ITEMS, QUESTIONS, SUMMARY, Json
from vps_jax import VPSError

_LOCK = ".lock"
# What a kill during creation, a file browser or a fresh volume leaves in a folder that is otherwise empty.
_HARMLESS = (_LOCK, ".filelock-*", UNFINISHED_WRITES, ".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")


class RunFolder:
    """A context manager that creates the run at `path`, or resumes it if its identity is the same.

    Args:
        path: The folder.
        identity: All that the run's records depend on.
        info: How this process started the run.
        questions: The run's items.
        sampled_fingerprint: The model's, as in `legacy.resuming`.

    Attributes:
        path: The folder.
        records: Those stored so far, less the values of any earlier run's metric function.
        info: How the run was first started, with what `note` has added.
    """

    def __init__(
        self,
        path: Path,
        identity: Json,
        info: Json,
        questions: Sequence[Question],
        sampled_fingerprint: str | None = None,
    ) -> None:
        self.path, self._sampled_fingerprint = path, sampled_fingerprint
        self.records: list[Json] = []
        header = {"format_version": FORMAT_VERSION, "identity": identity, "info": info}
        self._header: Json = json.loads(_to_json(header, path / HEADER))
        self.info: Json = self._header["info"]
        self._stored_header: Json | None = None
        self._questions = list(questions)
        self._metric_functions: Json = {}
        self._keys: set[tuple[str, str]] = set()
        self._size = 0
        self._lock: ExitStack | None = None

    def __enter__(self) -> Self:
        import filelock

        with writing(self.path), ExitStack() as stack:
            # Before the lock, to leave no lock file in a stranger's folder; after it, in case of a race.
            self.check()
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(self.path / _LOCK, timeout=0, thread_local=False))
            except filelock.Timeout:
                raise VPSError(
                    f"{self.path}: another process is writing this run; wait for it, or choose another --out"
                ) from None
            self._prepare(self.check())
            self._lock = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None

    def append(self, records: Iterable[Json]) -> None:
        """Stores those records whose "arm" and "id" are new. They are on disk when this returns."""
        path = self._file(ITEMS)
        new: dict[tuple[str, str], Json] = {}
        for record in records:
            if (key := (record["arm"], record["id"])) not in self._keys:
                new.setdefault(key, record)
        if not new:
            return
        content = "".join(
            _to_json(encode_infinity(record), f"{path}, item {id_!r} of arm {arm!r}")
            for (arm, id_), record in new.items()
        ).encode()
        with writing(path):
            self._file(SUMMARY).unlink(missing_ok=True)  # it would describe fewer records than there are
            write_from(path, self._size, [content])
        self._size += len(content)
        self._keys.update(new)
        self.records.extend(new.values())

    def replace(self, records: Iterable[Json]) -> None:
        """Stores new versions of all the records, in one step."""
        with writing(self.path):
            self._file(SUMMARY).unlink(missing_ok=True)
        self._write_all(records)

    def _write_all(self, records: Iterable[Json]) -> None:
        path, self.records = self._file(ITEMS), list(records)
        write_atomically(path, (_to_json(encode_infinity(record), path) for record in self.records))
        self._size = path.stat().st_size

    def note(self, **facts: Any) -> None:
        """Adds to `info`, and writes the header unless that changes nothing."""
        if self._metric_functions:  # before any of their values is stored
            facts["metric_functions"] = self._metric_functions
        path, header = self.path / HEADER, self._header | {"info": self.info | facts}
        if header != self._stored_header:
            write_atomically(path, _to_json(header, path, indent=2))
        self.info, self._stored_header = header["info"], header

    def save_state(self, name: str, state: Json) -> None:
        """Stores the state of the fit with that name, in place of any earlier one."""
        path = self._state_file(name)
        write_atomically(path, _to_json(state, path))

    def load_state(self, name: str) -> Json | None:
        """Returns the last state saved under that name, or None."""
        return run_format.read_object(self._state_file(name))

    def finish(self, summary: Json, arms: Sequence[str]) -> None:
        """Adds the summary, and puts the records in order, so that interruptions leave no trace."""
        text = _to_json(summary, self._file(SUMMARY), indent=2)
        self._write_all(run_format.in_order(self.records, self._questions, arms))
        write_atomically(self._file(SUMMARY), text)

    def check(self) -> Json | None:
        """Returns the stored header, if any. Refuses anything but an unused folder or this very run."""
        if self.path.exists() and not self.path.is_dir():
            raise VPSError(f"{self.path}: this is a file; give a folder as --out")
        # Listed before the header is read: a rival that is creating the run writes the header first.
        others = foreign_files(self.path)
        stored = run_format.read_header(self.path)
        if stored is None and others:
            raise VPSError(
                f"{self.path}: not a run folder, and it holds {others[0]!r}; give a new or empty --out"
            )
        if stored is None:
            return None
        identity = complete_identity(stored["identity"], self._header["identity"], self._sampled_fingerprint)
        questions = run_format.read_stored_questions(self.path / QUESTIONS)
        completed = stored | {"identity": identity}
        if reason := explain_mismatch(self.path, completed, self._header, questions, self._questions):
            raise VPSError(reason)
        return stored

    def _prepare(self, stored: Json | None) -> None:
        """Reads the records, writes whichever files are missing, and mends what a kill has left."""
        self.records, self._size, size = run_format.read_records(self.path / ITEMS)
        self._keys = {(record["arm"], record["id"]) for record in self.records}
        self._drop_metric_functions(stored)
        for leftover in self.path.glob(UNFINISHED_WRITES):
            leftover.unlink(missing_ok=True)
        self.info, self._stored_header = stored["info"] if stored else self.info, stored
        # The header goes first: from then on the folder is known to be ours, whatever else is missing.
        if stored is None:
            self.note()
        else:
            warn_of_sampled_weights(self.path, stored["identity"], self._sampled_fingerprint)
        if not run_format.read_stored_questions(path := self.path / QUESTIONS):
            write_atomically(path, (_to_json(asdict(q), path) for q in self._questions))
        self._mend_last_line(size)

    def _drop_metric_functions(self, stored: Json | None) -> None:
        """Forgets the values of users' metrics. Each run computes those of its own, which may have another name."""
        summary = None
        with suppress(
            VPSError
        ):  # a damaged one is written again. Only earlier releases name a function there alone.
            summary = run_format.read_object(self.path / SUMMARY)
        if earlier := run_format.metric_functions(stored and stored["info"], summary):
            self.records = run_format.without_columns(self.records, earlier)
        self._metric_functions = earlier | run_format.metric_functions(self._header["info"])

    def _mend_last_line(self, file_size: int) -> None:
        """Cuts off a torn last record, and ends a whole one that lacks its newline."""
        is_torn = self._size < file_size
        if is_torn:
            (self.path / SUMMARY).unlink(missing_ok=True)
        with open(self.path / ITEMS, "a+b") as file:
            file.seek(max(0, self._size - 1))
            ending = b"\n" if self._size > 0 and file.read(1) != b"\n" else b""
        if ending or is_torn:
            write_from(self.path / ITEMS, self._size, [ending])
            self._size += len(ending)

    def _state_file(self, name: str) -> Path:
        return self._file(f"{quote(name, safe='')}.state.json")

    def _file(self, name: str) -> Path:
        if self._lock is None:
            raise RuntimeError("a RunFolder works only inside its `with` block, where it holds the lock")
        return self.path / name


def foreign_files(folder: Path) -> list[str]:
    """Returns the names in a folder, but for those that an unused one may hold."""
    return sorted(path.name for path in folder.glob("*") if not any(map(path.match, _HARMLESS)))


def _to_json(content: Json, place: Path | str, indent: int | None = None) -> str:
    """Returns strict JSON in ASCII, so that no reader trips on a lone surrogate or splits a line at U+2028."""
    try:
        return json.dumps(content, allow_nan=False, indent=indent) + "\n"
    except ValueError:
        # NaN differs from itself and an infinity from its replacement.
        finite = json.loads(json.dumps(content), parse_constant=lambda _: None)
        key, value, _ = next(run_format.differences(json.loads(json.dumps(content)), finite, ""))
        raise VPSError(
            f"{place}: {key} is {json.dumps(value)}, and only finite numbers can be stored; check the settings"
        ) from None
