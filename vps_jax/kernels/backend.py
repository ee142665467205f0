"""Which backend's forms a program is made of."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Literal

import jax
from jax import lax

Platform = Literal["cpu", "gpu", "tpu"]

_chosen = jax.make_user_context(default_value=None)  # part of the key of every `jit`
_pallas = jax.make_user_context(default_value=os.environ.get("VPS_PALLAS") == "1")


def forms_for(platform: Platform) -> AbstractContextManager[Any]:
    """A context in which programs take that platform's forms, on whatever device they run."""
    return _chosen(platform)


def use_pallas(enabled: bool = True) -> AbstractContextManager[Any]:
    """A context in which a GPU or TPU selects single tokens' features with a fused kernel, as `VPS_PALLAS=1` asks.

    The results are the same up to rounding. The kernel has been compiled for both, and run on neither.
    """
    return _pallas(enabled)


def pallas_wanted() -> bool:
    return bool(_pallas.value)


def by_platform(*args: Any, default: Callable[..., Any], **forms: Callable[..., Any]) -> Any:
    """Calls the form named `cpu` or `tpu`, or else `default`, for the platform that the program is compiled for."""
    if _chosen.value is not None:
        return forms.get(_chosen.value, default)(*args)
    # Within a named form the platform is known, which spares tracing the others of the forms that it calls.
    named = {platform: partial(_as_on, platform, form) for platform, form in forms.items()}
    return lax.platform_dependent(*args, default=default, **named)


def _as_on(platform: str, form: Callable[..., Any], *args: Any) -> Any:
    with _chosen(platform):
        return form(*args)
