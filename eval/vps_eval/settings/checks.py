"""Checks of the values that keywords and flags take."""

from collections.abc import Iterable, Mapping
from typing import Any

from vps_jax import VPSError
from vps_jax.errors import suggestion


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
