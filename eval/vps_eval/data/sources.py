"""From what `--data` names, a file, a folder or a hub dataset, to its files."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from vps_jax import VPSError

DEMO = Path(__file__).with_name("demo.jsonl")

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_FILE_ENDING = re.compile(r"\.[a-z]\w{0,7}$", re.IGNORECASE)


class Dataset(NamedTuple):
    """A task's own dataset: its id on the hub, and the subset to read unless another is asked for."""

    id: str
    subset: str | None = None


def is_hub_id(path: str | Path | None) -> bool:
    """Whether `path` names a hub dataset: "owner/name", with no file ending and no local folder "owner"."""
    name = path.as_posix() if isinstance(path, Path) else path or ""
    return bool(_HUB_ID.fullmatch(name)) and not (
        _FILE_ENDING.search(name) or os.path.isdir(Path(name).parent)
    )


def has_splits(source: str | Path | None) -> bool:
    """Whether `source` is a hub dataset or a folder, and not one file. None stands for a task's own dataset."""
    return source is None or is_hub_id(source) or (os.fspath(source) != "demo" and os.path.isdir(source))


def source_files(
    source: str | Path | None, default: Dataset | None, split: str, subset: str | None
) -> Iterable[Path]:
    if source and not has_splits(source):
        return [DEMO if os.fspath(source) == "demo" and not os.path.isfile(source) else Path(source)]
    # The hub's client is slow to import.
    from vps_eval.data.hub import hub_files
    from vps_eval.data.hub_splits import CARD, names_in, split_files

    if default and (source is None or (is_hub_id(source) and Path(source) == Path(default.id))):
        return hub_files(default.id, split, subset or default.subset)
    if not source:
        raise VPSError("this task has no data of its own; give a file or a hub dataset's id as --data")
    if is_hub_id(source):
        return hub_files(Path(source).as_posix(), split, subset)
    folder = Path(source)
    return [
        folder / name for name in split_files(str(source), names_in(folder), folder / CARD, subset, split)
    ]
