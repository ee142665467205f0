"""Runs a platform's forms on the device that is present, and measures their error against NumPy in float64."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vps_jax import weights
from vps_jax.config import VPSConfig
from vps_jax.kernels.backend import Platform, forms_for, use_pallas
from vps_jax.kernels.ranking import largest
from vps_jax.perturbation import perturb
from vps_jax.policy import init_state
from vps_jax.selection import Site
from vps_jax.tokens import Tokens

_PROMPT, _LATER, _TAU = 24, 8, 0.8
# Given a maker of random arrays by shape, it returns pairs of what a form gave and what is right.
Case = Callable[[Callable[..., Any]], list[tuple[Any, np.ndarray]]]


class FormCheck(NamedTuple):
    """`error()` is a share of the size of the right result, and may be at most `limit`."""

    name: str
    error: Callable[[], float]
    limit: float


def form_checks(platform: Platform, dtype: str, pallas: bool, others: Mapping[str, Case]) -> list[FormCheck]:
    """One for each of the method's forms on a platform, and for the `others`. `pallas` adds the fused kernel."""
    rounding = 1e-4 if dtype == "float32" else 2e-2
    errors: list[tuple[str, Callable[[str], float], float]] = [
        ("ranking, with ties and NaN", _ranking, 0),
        ("layer, SK", partial(_layer, "sk", False), rounding),
        ("layer, SC", partial(_layer, "sc", False), rounding),
        *((name, partial(_worst, case), rounding) for name, case in others.items()),
    ]
    if pallas:
        errors.append(("layer, Pallas kernel", partial(_layer, "sk", True), rounding))

    def run(error: Callable[[str], float]) -> float:
        with forms_for(platform):
            return error(dtype)

    return [FormCheck(name, partial(run, error), limit) for name, error, limit in errors]


def _worst(case: Case, dtype: str) -> float:
    return max(_error(*pair) for pair in case(partial(_normal, dtype)))


def _normal(dtype: str, *shape: int, scale: float = 1) -> Any:
    return (scale * np.random.default_rng(shape).standard_normal(shape)).astype(jnp.dtype(dtype))


def _error(found: Any, expected: np.ndarray) -> float:
    return float(np.abs(np.asarray(found, np.float64) - expected).max() / np.abs(expected).max())


def _best(scores: np.ndarray, rank: int = 4) -> np.ndarray:
    return np.argsort(-np.nan_to_num(np.abs(scores), nan=np.inf), axis=-1, kind="stable")[..., :rank]


def _ranking(dtype: str) -> float:
    """The share of wrong indices."""
    scores = np.round(_normal("float32", 16, 2048, scale=2))
    scores[0], scores[1, [5, 2047]] = 0, np.nan
    found = [jax.jit(largest, static_argnums=1)(jnp.asarray(scores, d), 4)[0] for d in {dtype, "float32"}]
    return float(np.mean(np.array(found) != _best(scores)))


def _reference(kernel: np.ndarray, x: np.ndarray, h: np.ndarray, builder: str) -> np.ndarray:
    """γδ for one group of tokens, with the default settings and no L-BFGS, as docs/method.md states it."""
    sigma = 1 - np.exp(-np.mean(h**2))
    rank, gamma = 1 + int(3 * sigma), 0.3 + 0.5 * sigma
    u, v = (np.eye(a.shape[1])[:, _best(np.abs(a).mean(0), rank)] for a in (x, h))
    if builder == "sc":
        solution = np.linalg.lstsq(
            np.vstack([x @ u, np.sqrt(1e-3) * np.eye(rank)]), np.vstack([h @ v, np.zeros((rank, rank))])
        )[0]
        v = v @ solution.T / np.linalg.norm(solution, axis=1)
    a, b = kernel @ v, kernel.T @ u
    return gamma * (h @ v / np.maximum(1, np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0) / _TAU)) @ b.T


def _layer(builder: str, pallas: bool, dtype: str) -> float:
    """Two sequences of a prompt and later tokens. Both sides get the same H, so rounding cannot swap features."""
    kernel, x = _normal(dtype, 256, 640, scale=1 / 16), _normal(dtype, 2, _PROMPT + _LATER, 256)
    h = (x.astype(float) @ kernel.astype(float)).astype(x.dtype)
    site = Site(kernel, None, init_state(), norms=weights.measure(kernel))
    config = VPSConfig(builder="sc" if builder == "sc" else "sk", tau=_TAU, lbfgs_enabled=False)
    with use_pallas(pallas):
        (result,) = perturb(x, (h,), (site,), config, Tokens(tail=_LATER), explain=True)
    groups = [slice(_PROMPT), *(slice(t, t + 1) for t in range(_PROMPT, _PROMPT + _LATER))]
    kernel, x, h = (np.asarray(a, np.float64) for a in (kernel, x, h))
    expected = [
        np.vstack([_reference(kernel, x[i, at], h[i, at], builder) for at in groups]) for i in range(2)
    ]
    return _error(result.perturbation, np.array(expected))
