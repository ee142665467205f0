"""Which layers a configuration patches, and which of those are a Q/K pair."""

import re
import warnings
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any, NamedTuple

from vps_jax.config import VPSConfig
from vps_jax.errors import VPSError

if TYPE_CHECKING:
    from vps_jax.layout import Layout

QK_NAMES = ("q_proj", "k_proj")
_FLAX_QK_NAMES = ("query", "key")
_GATE = "gate_proj"  # one of the paper's targets, but not every MLP has a gate


class Pair(NamedTuple):
    """A coupled Q and K. With equal widths they pair index by index, and `head_dim` is 1."""

    names: tuple[str, str]
    head_dim: int


def block_number(name: str) -> int | None:
    """The first number that ends a part of the name: 3 in `layers_3/mlp/up_proj` and in `h/3/fc1`."""
    found = re.search(r"(?:^|[/_.])(\d+)(?:/|$)", name)
    return int(found[1]) if found else None


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"*/{pattern}")


def for_layer(name: str, given: Any, what: str) -> Any:
    """`given`, or if it is a table of patterns, the entry of the last that matches the layer's name."""
    if not isinstance(given, Mapping):
        return given
    for pattern in reversed(list(given)):
        if _matches(name, pattern):
            return given[pattern]
    raise VPSError(f"no pattern in {what} matches {name}; add one, or begin with '*' for all other layers")


def check_patterns(patterns: Collection[str], names: Collection[str], what: str) -> None:
    """Fails on a pattern that matches no layer."""
    for pattern in patterns:
        if not any(_matches(name, str(pattern)) for name in names):
            raise VPSError(f"the pattern {pattern!r} in {what} matches no layer; {_choices(names, {})}")


def select(names: Collection[str], config: VPSConfig, refused: Mapping[str, str] | None = None) -> list[str]:
    """The names that match `config.targets` and lie within `config.layers`.

    `refused` says why other modules cannot be patched. Those that a target asks for are named in a warning.
    """
    refused = _with_holders(names, refused or {})
    chosen: set[str] = set()
    for pattern in config.targets:
        matches = {name for name in names if _matches(name, pattern)}
        if not matches:
            if asked := {name: why for name, why in refused.items() if _matches(name, pattern)}:
                raise VPSError(
                    f"the target {pattern!r} matches nothing that can be patched: {reasons(asked)}"
                )
            if pattern != _GATE or set(config.targets) == {_GATE}:
                raise VPSError(f"the target {pattern!r} matches no layer; {_choices(names, refused)}")
        chosen |= matches
    if config.layers is not None:
        chosen = {name for name in chosen if block_number(name) in range(*config.layers)}
        if not chosen:
            numbers = sorted({n for name in names if (n := block_number(name)) is not None})
            known = f"numbered {numbers[0]} to {numbers[-1]}" if numbers else "not numbered"
            raise VPSError(f"layers {list(config.layers)} holds no target; the blocks are {known}")
    for name in config.gains.keys() - set(names):
        raise VPSError(f"gains names {name!r}, which is no layer; {_choices(names, refused)}")
    covered = {holder for name in chosen for holder in _holders(name)}
    warn_unpatched(
        {
            name: why
            for name, why in refused.items()
            if name not in covered
            and any(_matches(name, pattern) for pattern in config.targets)
            and (config.layers is None or block_number(name) in range(*config.layers))
        }
    )
    return [name for name in names if name in chosen]


def _holders(name: str) -> list[str]:
    return [name[:end] for end, character in enumerate(name) if character == "/"]


def _with_holders(names: Collection[str], refused: Mapping[str, str]) -> dict[str, str]:
    """`refused`, and the modules around any layer: a projection may be a wrapper of the user's own."""
    holders = {
        h: "is no linear layer itself; name those inside it" for n in (*names, *refused) for h in _holders(n)
    }
    return {name: why for name, why in {**holders, **refused}.items() if name and name not in names}


def reasons(refused: Mapping[str, str]) -> str:
    """The layers' names, each with why it cannot be patched."""
    by_reason = {why: [name for name in refused if refused[name] == why] for why in refused.values()}
    return "; ".join(
        f"{'each of ' if len(names) > 1 else ''}{_listing(names)} {why}" for why, names in by_reason.items()
    )


def warn_unpatched(refused: Mapping[str, str]) -> None:
    """Names the targets that stay as they are, if there are any."""
    if refused:
        warnings.warn(f"these targets are not patched: {reasons(refused)}", stacklevel=2)


def _choices(names: Collection[str], refused: Mapping[str, str]) -> str:
    if names:
        return f"the layers are {_listing(names)}"
    if refused:
        return f"nothing in the model can be patched: {reasons(refused)}"
    return "the model has no linear layer inside it; if it is one itself, wrap it in a Sequential"


def _listing(names: Collection[str]) -> str:
    if len(names) > 20:
        names = dict.fromkeys(re.sub(r"\d+(?=/)", "*", name) for name in names)
    return ", ".join(names)


def _head_size(q: tuple[int, ...], k: tuple[int, ...]) -> int | None:
    """The head size that these output axes show: Q's are `[heads, size]` or `[K's heads, group, size]`."""
    if len(q) < 2 or (len(k) > 1 and (q[-1] != k[-1] or (len(q) > 2 and q[: len(k) - 1] != k[:-1]))):
        return None
    return q[-1]


def pair(layouts: Mapping[str, "Layout"], qk_names: tuple[str, str], head_dim: int | None) -> dict[str, Pair]:
    """For each Q or K whose sibling is patched too, the pair. Flax's own names count if they have head axes."""
    pairs = {}
    for q, of_q in layouts.items():
        parent, slash, own = q.rpartition("/")
        has_heads = len(of_q.outputs) > 1
        wanted = _FLAX_QK_NAMES if qk_names == QK_NAMES and has_heads and own != qk_names[0] else qk_names
        k = parent + slash + wanted[1]
        if own != wanted[0] or k not in layouts:
            continue
        (q_in, q_out), (k_in, k_out) = of_q.widths, layouts[k].widths
        if q_in != k_in:
            if has_heads or q_out == k_out:
                continue  # cross-attention
            raise VPSError(f"{q} and {k} read inputs of widths {q_in} and {k_in}; set qk_coupling=False")
        size = _head_size(of_q.outputs, layouts[k].outputs) if head_dim is None else head_dim
        if q_out == k_out:
            size = 1
        if size is None or size < 1 or q_out % k_out or k_out % size:
            raise VPSError(
                f"{q} and {k} have widths {q_out} and {k_out}, and head_dim is {head_dim}; "
                "pass the size of one attention head as head_dim, or set qk_coupling=False"
            )
        pairs[q] = pairs[k] = Pair((q, k), size)
    return pairs
