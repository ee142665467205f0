"""The keywords of the public functions: shared groups of them, their defaults from a config, and their checks."""

import dataclasses
import functools
import inspect
import numbers
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from vps_eval.settings.files import file_options
from vps_jax import VPSError
from vps_jax.errors import suggestion

T = TypeVar("T")
_OPPOSITES = {"raw": "chat", "chat": "raw", "think": "no_think", "no_think": "think"}


def with_keywords(function: Callable[..., T]) -> Callable[..., T]:
    """Offers each field of a dataclass parameter as a keyword, and takes defaults from `config`'s `[options]`."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for name, parameter in (written := inspect.signature(function)).parameters.items():
        if isinstance(kind := parameter.annotation, type) and dataclasses.is_dataclass(kind):
            groups[name] = kind
            parameters += (
                p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(kind).parameters.values()
            )
        else:
            parameters.append(parameter)
    signature = written.replace(parameters=parameters)

    @functools.wraps(function)
    def flat(*arguments: Any, **keywords: Any) -> T:
        for name in sorted(keywords.keys() - signature.parameters):
            raise TypeError(
                f"{function.__name__}() has no keyword {name!r}; {suggestion(name, signature.parameters)}"
            )
        given = signature.bind_partial(*arguments, **keywords).arguments
        values = _from_config(given, signature.parameters) | given
        # A NumPy number would not go into a run's JSON.
        values = {
            k: v.item() if isinstance(v, numbers.Real) and hasattr(v, "item") else v
            for k, v in values.items()
        }
        for name, kind in groups.items():
            fields = [field.name for field in dataclasses.fields(kind) if field.name in values]
            values[name] = kind(**{field: values.pop(field) for field in fields})
        with _unwrapped_errors():
            return function(**values)

    flat.__signature__ = signature  # type: ignore[attr-defined]
    return flat


@contextmanager
def _unwrapped_errors() -> Iterator[None]:
    """A `VPSError` from inside a running program, as when a builder's index is out of range, comes out as one."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if isinstance(error, VPSError) or not (found := re.search(r"VPSError: (.+)", str(error))):
            raise
        raise VPSError(found[1]) from None


def _from_config(given: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    config = given.get("config")
    defaults: dict[str, Any] = {}
    for path, key, value in file_options(os.fspath(config)) if isinstance(config, str | os.PathLike) else []:
        if (name := key.replace("-", "_")) not in (*known, "json", "verbose"):
            flag = key.replace("_", "-")
            warnings.warn(f"{path}: options.{key} has no effect: this command has no --{flag}", stacklevel=3)
        elif name not in ("json", "verbose") and _OPPOSITES.get(name) not in given:
            defaults.pop(_OPPOSITES.get(name, name), None)
            defaults[name] = value
    return defaults


def check_counts(least: int = 1, **values: Any) -> None:
    """Each is None or a whole number."""
    for name, value in values.items():
        if value is not None and (type(value) is not int or value < least):
            raise VPSError(f"{name} is {value!r}; give a whole number, {least} or more")


def check_range(name: str, value: Any, low: float, high: float) -> None:
    if type(value) not in (int, float) or not low <= value <= high:
        raise VPSError(f"{name} is {value!r}; give a number from {low:g} to {high:g}")


def check_choice(name: str, value: Any, known: Iterable[str]) -> None:
    if value not in (names := list(known)):
        raise VPSError(f"{name} is {value!r}; {suggestion(str(value), names)}")


def repeated(value: Any) -> list[Any]:
    """What a repeatable flag takes: nothing, one value, or several."""
    if value is None:
        return []
    return [value] if isinstance(value, str | Mapping) or not isinstance(value, Iterable) else list(value)
