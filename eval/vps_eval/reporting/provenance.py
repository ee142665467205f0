"""How a run was made: the few facts that a reader wants, and the rest, which a page folds away."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from vps_eval.reporting.changed_settings import as_typed
from vps_eval.reporting.headings import changes_of
from vps_eval.reporting.table_parts import run_facts
from vps_eval.statistics.verdict import Summary

_SHOWN = {
    "argv": "command",
    "task": "task",
    "model.name": "model",
    "model.dtype": "precision",
    "data.name": "data",
    "device": "device",
}


@dataclass(frozen=True)
class Provenance:
    """`changed` has the settings that differ from the defaults, but for those that an arm's name spells out."""

    facts: dict[str, str]
    changed: dict[str, str]
    rest: dict[str, str]


def provenance(summary: Summary) -> Provenance:
    run = run_facts(summary)
    arms = {name: settings for name, settings in run.get("arms", {}).items() if settings}
    rest = dict(_flattened({key: value for key, value in run.items() if key != "arms"}))
    facts = {label: rest.pop(key) for key, label in _SHOWN.items() if key in rest}
    shared, own = _split(arms)
    rest |= {f"settings.{key}": as_typed(value) for key, value in shared.items() if value != {}}
    rest |= {f"settings of {name}": as_typed(settings) for name, settings in own.items() if settings}

    shared, own = _split({name: changes_of(summary, name) for name in arms})
    changed = {"in common" if len(arms) > 1 else name: shared for name in arms if shared}
    for name, phrases in own.items():
        if any(phrase not in name for phrase in phrases.values()):
            changed[name] = phrases
    return Provenance(facts, {name: ", ".join(phrases.values()) for name, phrases in changed.items()}, rest)


def _split(arms: Mapping[str, Mapping[str, Any]]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The entries that all arms share, and each arm's others."""
    first = next(iter(arms.values()), {})
    shared = {k: v for k, v in first.items() if all(k in own and own[k] == v for own in arms.values())}
    return shared, {name: {k: v for k, v in own.items() if k not in shared} for name, own in arms.items()}


def _flattened(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in facts.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, shlex.join(value) if key == "argv" else as_typed(value)
