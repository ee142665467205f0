"""Reads TOML files, given by path or by a preset's name, and the values typed after KEY=."""

import os
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from vps_eval.data import read_text
from vps_jax import VPSError
from vps_jax.errors import suggestion

FORMAT_VERSION = 1
FUNCTION_KEYS = ("builder", "policy")


def presets() -> dict[str, Path]:
    """Returns the path of each preset by its name. They are the files of `configs/`, installed as a package."""
    folder = Path(str(resources.files("vps_eval.presets")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _locate(name: str, beside: Path = Path()) -> Path:
    """Returns the file at `name`, relative to the folder `beside`, or else the preset of that name."""
    path = beside / os.path.expanduser(name)
    if path.is_file():
        return path
    known = presets()
    if name.removesuffix(".toml") not in known:
        raise VPSError(f"{name}: no such file or preset; {suggestion(Path(name).stem, known)}")
    return known[name.removesuffix(".toml")]


def read_with_parents(
    name: str, beside: Path = Path(), children: tuple[Path, ...] = ()
) -> list[tuple[Path, dict[str, Any]]]:
    """Reads a file and those that it `extends`.

    Args:
        name: A path, or a preset's name.
        beside: The folder from which a relative path starts.
        children: The files that extend this one, by which a cycle is noticed.

    Returns:
        Each file's path and contents, with a parent before its child.
    """
    path = _locate(name, beside)
    if path.resolve() in children:
        raise VPSError(f"{path}: extends itself; break the cycle")
    try:
        table = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise VPSError(f"{path}: not valid TOML: {error}; correct it") from None
    except VPSError as error:  # --encoding is for data files
        raise VPSError(re.sub(r",? or name its .*--encoding.*", "", str(error))) from None
    if not table:
        raise VPSError(f"{path}: the file holds no settings; write some, or leave it out")
    version, parent = table.pop("format_version", FORMAT_VERSION), table.pop("extends", None)
    if version != FORMAT_VERSION:
        newer = isinstance(version, int) and version > FORMAT_VERSION
        advice = "upgrade vps-jax" if newer else f"write format_version = {FORMAT_VERSION}"
        raise VPSError(f"{path}: format_version is {version!r}, and this release reads 1; {advice}")
    earlier = (
        [] if parent is None else read_with_parents(str(parent), path.parent, (*children, path.resolve()))
    )
    return [*earlier, (path, table)]


def table_in(path: Path, contents: dict[str, Any], key: str) -> dict[str, Any]:
    """Returns the table under `key` in a file's contents, which is empty if there is none."""
    table = contents.get(key, {})
    if not isinstance(table, dict):
        raise VPSError(f"{path}: {key} is {table!r}; write it as a table, under [{key}]")
    return table


def file_options(name: str) -> list[tuple[Path, str, Any]]:
    """Returns the file, key and value of each entry of a config's `[options]`. None can lead to an import."""
    if any(Path(os.path.expanduser(name), file).is_file() for file in ("run.json", "suite.json")):
        # The folder of a run or a suite has no options.
        return []
    options = [
        (path, key, value)
        for path, contents in read_with_parents(name)
        for key, value in table_in(path, contents, "options").items()
    ]
    for path, key, value in options:
        if key in ("config", "set"):
            raise VPSError(f"{path}: options.{key} is not an option; use extends, or the file's own keys")
        if key in ("arm", "change", "params", "optimizer"):
            raise VPSError(
                f"{path}: options.{key} would import code, which only a typed name does; give --{key}"
            )
        if key in ("metric", "task") and ":" in str(value):
            raise VPSError(f"{path}: options.{key} could import code, which only a typed name does; type it")
        if key == "grid":
            for entry in value if isinstance(value, list) else [value]:
                _refuse_imports_in_axis(str(entry), f"{path}: options.grid")
    return options


def _refuse_imports_in_axis(entry: str, place: str) -> None:
    if "=" in entry:
        key, text = split_assignment(entry, place)
        for piece in split_values(text):
            refuse_import(key, parse_value(piece), place)


def names_a_function(key: str, value: Any) -> bool:
    """Returns whether a setting's value is the name of a builder or policy, as in `module:function`."""
    return key in FUNCTION_KEYS and isinstance(value, str) and ":" in value


def refuse_import(key: str, value: Any, place: str) -> None:
    """Refuses a setting that names a function, for a `place` such as a file, which must never run code."""
    if names_a_function(key, value):
        raise VPSError(
            f"{place}: {key} is {value!r}, but code is imported only when you type its name; "
            f"give it with --set or --grid, or in Python give the function itself"
        )


def split_values(text: str) -> list[str]:
    """Returns the pieces of `text` between those commas that are outside brackets."""
    return [piece.strip() for piece in re.split(r",(?![^\[\]()]*[\])])", text)]


def parse_value(text: str) -> Any:
    """Returns the number, true, false, none or word in `text`, or a list of those with or without brackets."""
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "()"):
        return [parse_value(piece) for piece in text[1:-1].split(",") if piece.strip()]
    if "," in text:
        return parse_value(f"[{text}]")
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": None}.get(text.lower(), text.strip("\"'"))


def format_value(value: Any) -> str:
    """Returns the text that `parse_value` reads back as `value`."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(format_value, value))}]"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def split_assignment(text: str, option: str) -> tuple[str, str]:
    """Returns the key and the value's text in `KEY=VALUE`. An error names the `option` that it came with."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise VPSError(f"{option} {text}: write it as KEY=VALUE, such as gamma=0.7")
    return key.strip().replace("-", "_"), value
