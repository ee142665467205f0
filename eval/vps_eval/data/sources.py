"""From what `--data` names, a file, a folder or a hub dataset, to its files."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from vps_eval.data.hub import hub_files, is_hub_id
from vps_eval.data.hub_splits import CARD, names_in, split_files
from vps_jax import VPSError

DEMO = Path(__file__).with_name("demo.jsonl")


class Dataset(NamedTuple):
    """A task's own dataset: its id on the hub, and the subset to read unless another is asked for."""

    id: str
    subset: str | None = None


def has_splits(source: str | Path | None) -> bool:
    """Whether `source` is a hub dataset or a folder, and not one file. None stands for a task's own dataset."""
    return source is None or is_hub_id(source) or (os.fspath(source) != "demo" and os.path.isdir(source))


def source_files(
    source: str | Path | None, default: Dataset | None, split: str, subset: str | None
) -> Iterable[Path]:
    if default and (source is None or (is_hub_id(source) and Path(source) == Path(default.id))):
        return hub_files(default.id, split, subset or default.subset)
    if source is None:
        raise VPSError("this task has no data of its own; give a file or a hub dataset's id as --data")
    if is_hub_id(source):
        return hub_files(Path(source).as_posix(), split, subset)
    if has_splits(source):
        folder = Path(source)
        return [
            folder / name for name in split_files(str(source), names_in(folder), folder / CARD, subset, split)
        ]
    return [DEMO if os.fspath(source) == "demo" and not os.path.isfile(source) else Path(source)]
