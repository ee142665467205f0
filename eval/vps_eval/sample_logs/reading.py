"""Finds and reads the harness's sample files, and the results file that it wrote beside them."""

import codecs
import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vps_eval.runs.run_format import Json
from vps_eval.runs.suite_folder import holds_results
from vps_jax import VPSError

_FILE_NAME = re.compile(r"samples_(?P<task>.+?)(?:_(?P<date>\d{4}-\d\d-\d\dT[\d.:-]+))?\.jsonl")
_FIELDS = {"doc_id": int, "doc_hash": str, "target_hash": str, "filter": str, "metrics": list}
_ADVICE = "give a samples_TASK_DATE.jsonl that a recent lm-eval wrote with --log_samples"


@dataclass(frozen=True)
class SampleLog:
    """One task's sample file.

    Attributes:
        path: The file.
        task: The task's name, or None if the file was renamed.
        rows: Each document's row, by its filter and then by its `doc_id`.
        results: The results file of the same run. It is empty if there is none.
    """

    path: Path
    task: str | None
    rows: dict[str, dict[int, Json]]
    results: Json

    @property
    def config(self) -> Json:
        """What the results file says of the task, if anything."""
        return self.results.get("configs", {}).get(self.task, {})


def is_sample_log(path: Path) -> bool:
    """Returns whether a path is a file, or a folder that has sample files and is no run's."""
    return path.is_file() or (path.is_dir() and not holds_results(path) and bool(_sample_files(path)))


def read_logs(path: Path) -> list[SampleLog]:
    """Reads a sample file, or all those of an `--output_path`, which must hold one model's and each task once."""
    files = [path] if path.is_file() else _sample_files(path)
    if len(folders := sorted({file.parent for file in files})) > 1:
        raise VPSError(
            f"{path}: it holds the logs of {len(folders)} models; give one folder, such as {folders[0]}"
        )
    by_task = defaultdict(list)
    for file in files:
        by_task[_task_and_date(file)[0]].append(file)
    for task, repeats in by_task.items():
        if len(repeats) > 1:
            raise VPSError(
                f"{path}: it holds {len(repeats)} logs of {task}; give one of them, such as {repeats[-1]}, "
                "or keep each run in a folder of its own"
            )
    dates = {file: _task_and_date(file)[1] for file in files}
    results = {date: _read_results(folders[0], date) for date in set(dates.values())}
    return [
        SampleLog(file, task, _read_rows(file), results[dates[file]]) for task, (file,) in by_task.items()
    ]


def _sample_files(folder: Path) -> list[Path]:
    """The harness puts them in a folder that it names after the model."""
    return sorted(folder.glob("samples_?*.jsonl")) or sorted(folder.glob("*/samples_?*.jsonl"))


def _task_and_date(file: Path) -> tuple[str | None, str | None]:
    match = _FILE_NAME.fullmatch(file.name)
    return (match["task"], match["date"]) if match else (None, None)


def _read_results(folder: Path, date: str | None) -> Json:
    for file in sorted(folder.glob(f"*_{date}.json")) if date else ():
        try:
            results = json.loads(_text(file))
        except ValueError:
            results = None
        if not (isinstance(results, dict) and isinstance(results.get("configs"), dict)):
            raise VPSError(f"{file}: damaged, or not the harness's results; restore it, or move it away")
        return results
    return {}


def _text(file: Path) -> str:
    try:
        raw = file.read_bytes()
        return raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except OSError as error:
        raise VPSError(f"{file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise VPSError(f"{file}: not UTF-8 text; {_ADVICE}") from None


def _read_rows(file: Path) -> dict[str, dict[int, Json]]:
    rows: dict[str, dict[int, Json]] = defaultdict(dict)
    # Not `splitlines`: the harness leaves such characters as U+2028 unescaped inside a row.
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _text(file)), 1):
        if line.strip():
            row = _parse(line, f"{file}, line {number}")
            # A run on several devices may log a document twice.
            if rows[row["filter"]].setdefault(row["doc_id"], row) != row:
                raise VPSError(
                    f"{file}, line {number}: document {row['doc_id']} is there twice, with different contents; "
                    "give the log of one run of one task"
                )
    if not rows:
        raise VPSError(f"{file}: it is empty; {_ADVICE}")
    return dict(rows)


def _parse(line: str, place: str) -> Json:
    try:
        row: Any = json.loads(line)
    except ValueError:
        raise VPSError(f"{place}: not a whole JSON object; {_ADVICE}") from None
    for field, kind in _FIELDS.items():
        if not isinstance(row, dict) or not isinstance(row.get(field), kind):
            raise VPSError(f"{place}: {field} is missing or is no {kind.__name__}; {_ADVICE}")
    if missing := [name for name in row["metrics"] if not isinstance(name, str) or name not in row]:
        raise VPSError(f"{place}: the metric {missing[0]} has no value; {_ADVICE}")
    return row
