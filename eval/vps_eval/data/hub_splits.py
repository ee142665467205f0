"""Which of a hub dataset's files make up a subset and split."""

import re
import warnings
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from vps_eval.data.row import one_of
from vps_jax import VPSError

# Where a split is published in several formats, the first of these is read.
_ENDINGS = (".parquet", ".jsonl", ".json", ".csv", ".tsv", ".xlsx")
_NOT_DATA = re.compile(r"(^|/)(\.|(dataset_infos?|dataset_dict|state|config)\.json$)")
_SPLITS = {"train": "train|training", "validation": "validation|valid|val|dev", "test": "test|testing|eval"}
_SHARD = re.compile(r"-\d{5}-of-(\d{5})")

# Files by subset and split.
Contents = dict[str, dict[str, list[str]]]


def data_files(names: Iterable[str]) -> list[str]:
    return sorted(name for name in names if name.endswith(_ENDINGS) and not _NOT_DATA.search(name))


def split_files(
    repository: str, names: list[str], configs: Any, subset: str | None, split: str, partial: bool = False
) -> list[str]:
    """The files to read, by the `configs` of the dataset's card, or else by their names and folders.

    `partial` says that `names` are only those in the cache, where the one split found may not be the only one.
    """
    configs = [c for c in configs if isinstance(c, dict)] if isinstance(configs, list) else []
    contents = {_name(config): _declared(config, names) for config in configs} or _inferred(names)
    if subset is None:
        defaults = [_name(config) for config in configs if config.get("default")] + ["default", "main", "all"]
        subset = (
            next(iter(contents)) if len(contents) == 1 else next((d for d in defaults if d in contents), None)
        )
    if subset is None:
        listed = ", ".join(list(contents)[:12]) + ", ..." * (len(contents) > 12)
        raise VPSError(f"{repository} has {len(contents)} subsets ({listed}); choose one with --subset")
    splits = contents[one_of(contents, subset, f"{repository} has no subset")]
    unsplit = not any(map(_split_in, names))
    if split == "test" and len(splits) == 1 and split not in splits and (configs or unsplit or not partial):
        split = next(iter(splits))
        warnings.warn(
            f"{repository} has no split 'test', so its only split, {split!r}, is read", stacklevel=2
        )
    files = splits[one_of(splits, split, f"{repository} has no split")]
    return next((same for ending in _ENDINGS if (same := [f for f in files if f.endswith(ending)])), [])


def folder_files(folder: Path, split: str, subset: str | None, partial: bool = False) -> list[Path]:
    """`split_files` for a dataset on disk."""
    names = data_files(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    configs = card_configs(folder / "README.md")
    if not (files := names and split_files(str(folder), names, configs, subset, split, partial)):
        raise VPSError(
            f"{folder}: no Parquet, JSON, CSV or TSV file holds that split; give the path of a file"
        )
    return [folder / name for name in files]


def card_configs(card: Path) -> Any:
    import yaml
    from huggingface_hub import metadata_load

    try:
        return (metadata_load(card) or {}).get("configs") if card.is_file() else None
    except (ValueError, yaml.YAMLError) as error:
        raise VPSError(
            f"{card}: the card's header is not valid YAML; give a local file with --data"
        ) from error


def is_whole(files: list[str]) -> bool:
    """Whether there are files, and as many as their names promise ("test-00001-of-00003")."""
    return bool(files) and all(int(shard[1]) <= len(files) for shard in map(_SHARD.search, files) if shard)


def _name(config: dict[str, Any]) -> str:
    return str(config.get("config_name", "default"))


def _declared(config: dict[str, Any], names: list[str]) -> dict[str, list[str]]:
    folder = PurePosixPath(str(config.get("data_dir") or ""))
    splits: dict[str, list[str]] = {}
    if not (entries := config.get("data_files")):
        for name in names:
            if PurePosixPath(name).is_relative_to(folder):
                splits.setdefault(_split_in(name) or "train", []).append(name)
        return splits
    if isinstance(entries, dict):
        entries = [{"split": split, "path": path} for split, path in entries.items()]
    for entry in _listed(entries):
        split, paths = (
            (entry.get("split"), entry.get("path")) if isinstance(entry, dict) else ("train", entry)
        )
        patterns = [str(folder / str(path)) for path in _listed(paths)]
        splits.setdefault(str(split), []).extend(n for n in names if any(_matches(n, p) for p in patterns))
    return splits


def _matches(name: str, pattern: str) -> bool:
    if "**" in pattern:
        return fnmatchcase(name, pattern.replace("**/", "*"))
    return name.count("/") == pattern.count("/") and fnmatchcase(name, pattern)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _inferred(names: list[str]) -> Contents:
    contents: Contents = {}
    has_splits = any(map(_split_in, names))
    for name in names:
        if has_splits and not _split_in(name):
            continue
        path = PurePosixPath(name)
        parts = [part for part in path.parent.parts if part != "data" and not _split_in(part)]
        if not has_splits and not _SHARD.search(name) and not path.stem.isdecimal():
            parts.append(path.stem)  # mgsm_de.tsv and mgsm_en.tsv are not one set
        subset = contents.setdefault("/".join(parts) or "default", {})
        subset.setdefault(_split_in(name) or "train", []).append(name)
    return contents


def _split_in(name: str) -> str | None:
    """The split that the file's own name mentions, or else the nearest of its folders."""
    for part in reversed(name.lower().split("/")):
        for split, words in _SPLITS.items():
            if re.search(rf"(?<![a-z])({words})(?![a-z])", part):
                return split
    return None
