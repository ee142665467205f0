"""What the public functions share: defaults from a config, and groups of their keywords."""

import dataclasses
import functools
import inspect
import numbers
import os
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar

from vps_eval.settings.files import file_options
from vps_jax import VPSError
from vps_jax.errors import suggestion

P = ParamSpec("P")
T = TypeVar("T")
_OPPOSITES = {"raw": "chat", "chat": "raw", "think": "no_think", "no_think": "think"}


def with_options(function: Callable[P, T]) -> Callable[P, T]:
    """Takes defaults from `config`'s `[options]`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in sorted(keywords.keys() - signature.parameters):
            raise TypeError(
                f"{function.__name__}() has no keyword {name!r}; {suggestion(name, signature.parameters)}"
            )
        given = signature.bind_partial(*arguments, **keywords).arguments
        # A NumPy number would not go into a run's JSON.
        values = {
            k: v.item() if isinstance(v, numbers.Real) and hasattr(v, "item") else v
            for k, v in (_from_config(given, signature.parameters) | given).items()
        }
        try:
            return function(**values)  # type: ignore[call-arg, arg-type]
        except (RuntimeError, ValueError) as error:
            # A running program wraps a `VPSError`, as when a builder's index is out of range.
            if isinstance(error, VPSError) or not (found := re.search(r"VPSError: (.+)", str(error))):
                raise
            raise VPSError(found[1]) from None

    return call


def group(kind: Callable[..., T], given: Mapping[str, Any]) -> T:
    """The dataclass `kind`, from those of a function's keywords that are its fields."""
    fields = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: given[name] for name in fields if name in given})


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
