"""A suite's folder: an ordinary run folder for each task, a list of those, and the summary over all of them."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from vps_eval.runs.durable import write_atomically, writing
from vps_eval.runs.run_folder import foreign_files
from vps_eval.runs.run_format import FORMAT_VERSION, HEADER, SUMMARY, Json, Run, read_object, read_run
from vps_jax import VPSError

SUITE = "suite.json"
_FOLDER_NAME = r"[A-Za-z0-9_-]+"


def holds_results(path: Path) -> bool:
    """Returns whether a path is the folder of a run or of a suite."""
    return (path / HEADER).is_file() or (path / SUITE).is_file()


def task_folders(path: Path, tasks: Sequence[str]) -> dict[str, str]:
    """Returns the name of each task's folder. A task keeps any folder that it has had in the suite at `path`."""
    if path.exists() and not path.is_dir():
        raise VPSError(f"{path}: this is a file; give a folder as --out")
    listing = _read_listing(path)
    if listing is None and (others := foreign_files(path)):
        held = "the run of a single task" if HEADER in others else repr(others[0])
        raise VPSError(f"{path}: not a suite's folder, and it holds {held}; give a new or empty --out")
    folders = dict(listing["folders"]) if listing else {}
    for task in tasks:
        if task not in folders:
            name = stem = "-".join(re.findall(_FOLDER_NAME, task))[-80:] or "task"
            taken, number = {folder.lower() for folder in folders.values()}, 1
            while name.lower() in taken:  # some file systems ignore case
                number += 1
                name = f"{stem}-{number}"
            folders[task] = name
    return folders


def start_suite(path: Path, tasks: Sequence[str], folders: Mapping[str, str]) -> None:
    """Lists the suite's tasks in its folder, and removes any summary, which may be of other tasks."""
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        (path / SUMMARY).unlink(missing_ok=True)
    listing = {"format_version": FORMAT_VERSION, "tasks": list(tasks), "folders": dict(folders)}
    write_atomically(path / SUITE, json.dumps(listing, indent=2) + "\n")


def finish_suite(path: Path, summary: Json) -> None:
    """Stores the suite's summary."""
    write_atomically(path / SUMMARY, json.dumps(summary, allow_nan=False, indent=2) + "\n")


def read_suite(path: Path) -> tuple[dict[str, Run], Json | None] | None:
    """Reads a suite's folder, and changes nothing in it.

    Returns:
        The run of each task that has begun, and the summary if all have finished. None if it is no suite's folder.
    """
    if (listing := _read_listing(path)) is None:
        return None
    summary, folders = (
        read_object(path / SUMMARY),
        {t: path / listing["folders"][t] for t in listing["tasks"]},
    )
    runs = {task: read_run(folder) for task, folder in folders.items() if (folder / HEADER).exists()}
    is_finished = len(runs) == len(folders) and all(run.summary for run in runs.values())
    return runs, summary if is_finished else None


def _read_listing(path: Path) -> Json | None:
    listing = read_object(path / SUITE) if path.is_dir() else None
    match listing:
        case None:
            return None
        case {"format_version": version, "tasks": list(tasks), "folders": dict(folders)} if (
            version == FORMAT_VERSION
            and all(isinstance(task, str) and task in folders for task in tasks)
            and all(isinstance(name, str) and re.fullmatch(_FOLDER_NAME, name) for name in folders.values())
        ):
            return listing
    raise VPSError(f"{path / SUITE}: damaged, or from a newer release; restore it, or upgrade vps-jax")
