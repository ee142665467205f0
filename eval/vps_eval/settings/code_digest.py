"""The digest of the code that computes a run's records, which the run keeps."""

import ast
import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import vps_jax
import vps_models

# Raise it with each release: a run that another release began resumes, and one whose code was edited does not.
RELEASE = "5"
METHOD, MODELS = (Path(str(package.__file__)).parent for package in (vps_jax, vps_models))
TASKS = Path(__file__).parents[1] / "tasks"
UNKNOWN = "unknown"


class Code(NamedTuple):
    """`method` covers VPS, and `model` what every arm depends on: the decoder, its runtime and the prompts."""

    release: str
    method: str
    model: str

    def __str__(self) -> str:
        return ":".join(self)

    @classmethod
    def read(cls, text: str) -> "Code":
        """The first two releases kept nothing, or a digest of the method alone."""
        parts = text.split(":")
        return cls(*parts) if len(parts) == len(cls._fields) else cls(UNKNOWN, text, UNKNOWN)


def code_on_disk() -> Code:
    """Without the verifier, which has a version of its own."""
    method = (path for path in _files(METHOD) if path.relative_to(METHOD).parts[0] != "verify")
    return Code(RELEASE, _digest(method), _digest([*_files(MODELS), *_files(TASKS)]))


@cache
def code_in_use() -> Code:
    """That on disk when experiments were first imported. A later edit changes nothing that this process computes."""
    return code_on_disk()


def _files(folder: Path) -> list[Path]:
    return sorted(folder.rglob("[!.]*.py"))


def _digest(paths: Iterable[Path]) -> str:
    return short_hash([_bare(path.read_bytes()) for path in paths])


@cache
def _bare(source: bytes) -> str:
    """Without comments, docstrings and layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return ast.unparse(tree)


def short_hash(content: Any) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
