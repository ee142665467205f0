"""The files of a run folder, format version 1, and reading them without changing anything."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vps_eval.data import Question
from vps_eval.runs.infinity import decode_infinity
from vps_eval.runs.legacy.headers import upgrade_header
from vps_eval.runs.legacy.summaries import upgrade_summary
from vps_jax import VPSError

FORMAT_VERSION = 1
HEADER, QUESTIONS, ITEMS, SUMMARY = "run.json", "questions.jsonl", "items.jsonl", "summary.json"
CALIBRATION = "calibration.toml"
UNSET = object()  # stands for a key that one of two JSON objects lacks

Json = dict[str, Any]
Record = dict[str, Any]  # a line of items.jsonl


@dataclass(frozen=True)
class Run:
    """What a run folder holds.

    Attributes:
        identity: The settings and fingerprints that decide the results.
        info: How the run was first started.
        questions: Those it evaluates.
        records: One per arm and question done so far.
        summary: None until the run has finished.
    """

    identity: Json
    info: Json
    questions: list[Question]
    records: list[Record]
    summary: Json | None


def reported_questions(run: Run) -> list[Question]:
    """Returns the items of the run's verdict: not those that a sweep chose on, or that a fit has seen."""
    first = run.identity.get("selection", run.identity.get("training", 0))
    left_out = set((run.summary or {}).get("left_out", ()))
    return [question for question in run.questions[first:] if question.id not in left_out]


def read_run(path: Path) -> Run:
    """Returns what a run's folder holds, in today's form, finished or not. It takes no lock and writes nothing."""
    header = read_header(path)
    if header is None:
        raise VPSError(f"{path}: not a run folder, as it has no {HEADER}; give the --out folder of a run")
    # The summary is written last, so reading it first never pairs it with an earlier state of the records.
    summary = read_object(path / SUMMARY)
    records, intact, size = read_records(path / ITEMS)
    questions = read_stored_questions(path / QUESTIONS)
    if records and not questions:
        raise VPSError(f"{path / QUESTIONS}: missing or empty; repeat the run's command to restore it")
    summary = upgrade_summary(summary) if summary and intact == size else None
    return Run(header["identity"], header["info"], questions, records, summary)


def read_header(folder: Path) -> Json | None:
    """Returns a folder's `run.json` in today's form, or None if it has none."""
    path = folder / HEADER
    header = read_object(path)
    if header is None:
        return None
    version = header.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise VPSError(
            f"{path}: format version {version} is newer than this release reads ({FORMAT_VERSION}); "
            "upgrade vps-jax"
        )
    if version != FORMAT_VERSION or not all(isinstance(header.get(k), dict) for k in ("identity", "info")):
        raise VPSError(f"{path}: not written by vps, or damaged; use another folder")
    return upgrade_header(header)


def read_object(path: Path) -> Json | None:
    """Returns the JSON object in a file, or None if there is no such file."""
    raw = _read(path)
    if raw is None:
        return None
    if (content := _parse(raw)) is None:
        raise VPSError(f"{path}: damaged, not a JSON object; restore it, or start again in another folder")
    return content


def read_stored_questions(path: Path) -> list[Question]:
    """Returns the questions in a `questions.jsonl`, or none if there is no such file."""
    questions = []
    for number, line in enumerate((_read(path) or b"").splitlines(), 1):
        match _parse(line):
            case {"id": str(id_), "text": str(text), "answer": str(answer), "choices": list(choices), **rest}:
                questions.append(Question(id_, text, answer, tuple(choices), str(rest.get("solution", ""))))
            case _ if line.strip():
                raise VPSError(
                    f"{path}, line {number}: damaged; delete the file and repeat the run's command"
                )
    return questions


def read_records(path: Path) -> tuple[list[Record], int, int]:
    """Reads an `items.jsonl`, whose last line a kill may have torn.

    Returns:
        The records, the number of bytes before any torn line, and the number of bytes in the file.
    """
    raw = _read(path) or b""
    content_end = len(raw.rstrip(b"\0\r\n "))
    records, intact = [], 0
    line_numbers: dict[tuple[str, str], int] = {}
    for number, line in enumerate(raw.splitlines(keepends=True), 1):
        match record := _parse(line) or {}:
            case {"arm": str(arm), "id": str(id_)}:
                if (first := line_numbers.setdefault((arm, id_), number)) != number:
                    raise VPSError(
                        f"{path}, line {number}: repeats the item of line {first}; delete one of them"
                    )
                records.append(decode_infinity(record))
            case _ if not line.strip():
                pass
            case _ if not record and intact + len(line) >= content_end:
                break
            case _:
                raise VPSError(
                    f"{path}, line {number}: damaged; delete that line, and the run's command redoes the item"
                )
        intact += len(line)
    return records, intact, len(raw)


def metric_functions(*accounts: Json | None) -> Json:
    """Returns the digest of each user's metric that a run's info or summary names, by its column's name."""
    named = (account.get("metric_functions", {}) for account in accounts if account)
    return {name: digest for functions in named for name, digest in functions.items()}


def without_columns(records: Iterable[Record], columns: Collection[str]) -> list[Record]:
    """Returns the records without some of their keys."""
    return [{key: value for key, value in record.items() if key not in columns} for record in records]


def has_fingerprint(identity: Json, arm: str) -> bool:
    """Returns whether an arm's model has a fingerprint. An arm without a model of its own has the baseline's."""
    return identity["arms"][arm].get("model", identity["model"]).get("fingerprint") is not None


def in_order(records: Iterable[Record], questions: Sequence[Question], arms: Sequence[str]) -> list[Record]:
    """Returns the records sorted by question and then by arm, as a finished run keeps them."""
    by_id = {question.id: i for i, question in enumerate(questions)}
    by_arm = {arm: i for i, arm in enumerate(arms)}
    return sorted(
        records,
        key=lambda r: (by_id.get(r["id"], len(by_id)), r["id"], by_arm.get(r["arm"], len(arms)), r["arm"]),
    )


def differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Yields the name, such as `arms[1].gamma`, and both values of each leaf at which two JSON values differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in new | old:
            yield from differences(old.get(name, UNSET), new.get(name, UNSET), f"{key}.{name}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(pair[0], pair[1], f"{key}[{index}]")
    elif old != new:
        yield key, old, new


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise VPSError(f"{path}: cannot read ({error.strerror}); make it a readable file") from error


def _parse(raw: bytes) -> Json | None:
    try:
        content = json.loads(raw.decode("utf-8-sig"))
    except ValueError:
        return None
    return content if isinstance(content, dict) else None
