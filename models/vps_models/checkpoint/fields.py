"""Typed access to a config's fields, so that a bad value is named instead of crashing something later."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from vps_jax import VPSError


@dataclass(frozen=True)
class Fields:
    """The values of a JSON object or GGUF header, and the place to name in errors. Null means absent."""

    values: Mapping[str, Any]
    place: str

    def get(self, key: str, default: Any = None) -> Any:
        value = self.values.get(key)
        return default if value is None else value

    def count(self, key: str, default: int | None = None) -> int:
        value = self.number(key, default)
        if value != int(value):
            raise self.wrong(key, "a whole number")
        return int(value)

    def number(self, key: str, default: float | None = None) -> float:
        value = self.get(key, default)
        if type(value) not in (int, float) or not 0 < value < math.inf:
            raise self.wrong(key, "a positive number")
        return value

    def optional_number(self, key: str) -> float | None:
        return None if self.get(key) is None else self.number(key)

    def sequence(self, key: str) -> list[Any]:
        if not isinstance(value := self.get(key, []), list):
            raise self.wrong(key, "a list")
        return value

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.get(key, default)
        if value not in (True, False):
            raise self.wrong(key, "true or false")
        return bool(value)

    def section(self, key: str) -> "Fields":
        value = self.get(key, {})
        if not isinstance(value, dict):
            raise self.wrong(key, "an object")
        return Fields(value, f"{self.place}, in {key}")

    def token_ids(self, key: str) -> list[int]:
        """One id or a list of them. Some configs write -1 for none."""
        value = self.get(key, [])
        ids = value if isinstance(value, list) else [value]
        if any(type(token) is not int for token in ids):
            raise self.wrong(key, "a token id or a list of them")
        return [token for token in ids if token >= 0]

    def wrong(self, key: str, wanted: str) -> VPSError:
        found = "missing" if self.get(key) is None else f"{self.get(key)!r:.60}"
        return VPSError(f"{self.place}: {key} is {found}; it must be {wanted}")
