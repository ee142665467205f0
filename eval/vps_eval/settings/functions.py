"""A user's own builder or policy: how it is named, imported and recognised again."""

import functools
import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from vps_eval.settings.files import names_a_function, parse_value
from vps_eval.settings.function_digest import function_digest
from vps_jax import VPSError
from vps_jax.errors import suggestion


class OwnFunction:
    """A function, with the digest that it had when an experiment took it.

    JAX finds compiled programs by a static argument's equality. With the digest in that, a function whose
    helper or global value has changed is traced again, and one that has not is not.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function: Callable[..., Any] = (
            function.function if isinstance(function, OwnFunction) else function
        )
        self.digest = function_digest(self.function)
        named: Any = self.function.func if isinstance(self.function, functools.partial) else self.function
        self.__name__: str = getattr(named, "__name__", type(named).__name__)
        self.name = f"{getattr(named, '__module__', None) or '__main__'}:{self.__name__}"

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, OwnFunction) and self.function is other.function and self.digest == other.digest
        )

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"{self.name} ({self.digest})"

    def describe(self) -> dict[str, str]:
        """What a run folder or a calibration file keeps of it."""
        return {"function": self.name, "digest": self.digest}


def typed_value(key: str, text: str, flag: str) -> Any:
    """The value after `KEY=`. It may import code, so it must never be given text from a file."""
    value = parse_value(text)
    return OwnFunction(imported(value, f"{flag} {key}={value}")) if names_a_function(key, value) else value


def imported(reference: str, place: str) -> Callable[..., Any]:
    """`module:function`, looked for in the current folder first, or `path/to/file.py:function`, as it was typed."""
    where, _, name = reference.rpartition(":")
    file = Path(os.path.expanduser(where)) if where.endswith(".py") else None
    if file and not file.is_file():
        raise VPSError(f"{place}: there is no file {file}; check the path")
    module, folder = (file.stem, str(file.parent.absolute())) if file else (where, os.getcwd())
    if not (name.isidentifier() and module and not module.startswith(".")):
        raise VPSError(f"{place}: not the name of a function; write it as module:function")
    sys.path.insert(0, folder)
    try:
        found = _module(module, place)
        if file and not file.samefile(getattr(found, "__file__", None) or folder):
            raise VPSError(f"{place}: another module is already called {module}; rename the file")
        if not callable(function := getattr(found, name, None)):
            known = [key for key, value in vars(found).items() if callable(value) and key[0] != "_"]
            remedy = suggestion(name, known) if known else "define it there"
            raise VPSError(f"{place}: {module} has no function {name!r}; {remedy}")
        return function
    finally:
        sys.path.remove(folder)


def _module(name: str, place: str) -> Any:
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except Exception as error:  # the user's module may raise anything
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise VPSError(
                f"{place}: there is no module {name}; run from its folder, or give path/to/file.py:function"
            ) from None
        raise VPSError(f"{place}: importing {name} raised {type(error).__name__}: {error}; fix it") from error
