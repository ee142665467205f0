"""Says what a run tried, on what, and how a sweep chose among its points."""

from collections.abc import Mapping, Sequence
from typing import Any

from vps_eval.reporting.changed_settings import changed_settings
from vps_eval.reporting.run_facts import (
    arm_settings,
    device_text,
    item_count,
    run_facts,
    silences_vps,
)
from vps_eval.reporting.table_parts import setting_text
from vps_eval.statistics import Summary
from vps_eval.statistics.evidence import gain
from vps_eval.statistics.wording import arm_label, listed, plural

_FITTED = {"vps": ["gains"], "scale": ["scales"], "both": ["gains", "scales"]}
_NAMED = 4  # arms or differences, beyond which a heading only counts them


def changes_of(summary: Summary, name: str) -> dict[str, str]:
    """Returns a phrase for each of an arm's settings that is not the default, and for each of its other changes."""
    # A sweep's points that lost are only in the summary of its selection split.
    arms = summary.get("sweep", {}).get("selection", {}).get("arms", {}) | summary["arms"]
    arm, settings = arms.get(name, {}), arm_settings(summary, name)
    phrases = changed_settings(settings, fitted="fitted" in arm)
    if arm and not arm["uses_vps"]:
        phrases = {key: text for key, text in phrases.items() if key == "scales"}
    if others := arm.get("changes") or settings.get("changes"):
        phrases.pop("scales", None)  # they are among those
        phrases["changes"] = listed(others)
    return phrases


def what_was_tried(summary: Summary) -> str:
    """Returns a result's title, such as "VPS with gamma=0.3" or "A sweep of rank"."""
    if compared := summary.get("compared"):
        return f"Run B ({compared['b']}) against run A ({compared['a']})"
    run = run_facts(summary)
    treatments = [name for name, arm in summary["arms"].items() if arm["role"] == "treatment"]
    if sweep := summary.get("sweep"):
        swept = dict.fromkeys(key for point in sweep["points"].values() for key in point)
        shared = [text for key, text in changes_of(summary, sweep["best"]).items() if key not in swept]
        title = f"A sweep of {listed(list(swept))}"
        if "change" in sweep:
            return f"{title}, for the change {sweep['change']}"
        return f"{title}, for VPS with {listed(shared)}" if shared else title
    if not treatments:
        return "The baseline alone"
    if not run.get("arms"):
        return listed([arm_label(summary, name) for name in treatments])
    if run["command"] == "ablate" and len(treatments) > 1:
        varied = list(dict.fromkeys(name.partition("=")[0] for name in treatments[1:]))
        return f"An ablation of {listed(varied)}, starting from {_treatment(summary, treatments[0])}"
    if len(treatments) > _NAMED:
        return f"{len(treatments)} {'variants of VPS' if _only_vps(summary, treatments) else 'arms'}"
    if len(treatments) > 1:
        return "; ".join(f"{arm_label(summary, name)}: {_treatment(summary, name)}" for name in treatments)
    text = _treatment(summary, treatments[0])
    return text[0].upper() + text[1:]


def _only_vps(summary: Summary, names: Sequence[str]) -> bool:
    return all(
        summary["arms"][name]["uses_vps"] and "changes" not in changes_of(summary, name) for name in names
    )


def _treatment(summary: Summary, name: str) -> str:
    changes, with_vps = changes_of(summary, name), summary["arms"][name]["uses_vps"]
    if fitted_change := summary.get("calibration", {}).get("change"):
        return f"a fit of the change {fitted_change}"
    if "calibration" in summary:  # such a run stores the settings that the fit began with
        parts = _FITTED[summary["calibration"].get("kind", "vps")]
        changes = {"fitted": f"fitted {listed(parts)}"} | {k: v for k, v in changes.items() if k not in parts}
    if not with_vps:
        return listed(list(changes.values())) or "no change"
    others = f"{changes.pop('changes')}, and " if "changes" in changes else ""
    if "builder" not in arm_settings(summary, name):  # a model that the project can't load has its own
        return f"{others}VPS"
    return f"{others}VPS with {listed(list(changes.values())) or 'the default settings'}"


def tried_on(summary: Summary) -> str:
    """Returns the model, the items, the kind of prompt and the device, or what differs between two runs."""
    if compared := summary.get("compared"):
        devices = " and ".join(dict.fromkeys(compared.get("devices", ())))
        where = f", run on {devices}" if devices else ""
        return f"{item_count(summary)} in common{where}. {_differences(compared['differences'])}"
    run = run_facts(summary)
    model, data = run.get("model") or {}, run.get("data") or {}
    parts = [f"{item_count(summary)} of {data['name']}" if data.get("name") else item_count(summary)]
    if name := model.get("name"):
        changes = f" with {model['changes']}" if model.get("changes") else ""
        parts[0] = f"{name}{changes} on {parts[0]}"
    if run.get("style") == "letter":
        parts.append("answered by letter")
    if shots := (run.get("shots") or {}).get("items"):
        parts.append(f"{shots}-shot")
    if model or "device" in run:
        parts.append(f"run on {device_text(run)}")
    return ", ".join(parts)


def suite_tried_on(runs: Sequence[Summary]) -> str:
    """Returns what `tried_on` does, for all the runs of a suite."""
    noun = "held-out items" if "sweep" in runs[0] else "items"
    items = f"{sum(run['items'] for run in runs):,} {noun} of {plural(len(runs), 'task')}"
    if "compared" in runs[0]:
        known = [run["compared"]["differences"] for run in runs if run["compared"]["differences"] is not None]
        by_key = {entry["key"]: entry for differences in known for entry in differences}
        return f"{items} in common. {_differences(list(by_key.values()) if known else None)}"
    facts = run_facts(runs[0])
    if not (model := facts.get("model", {})).get("name"):
        return items
    changes = f" with {model['changes']}" if model.get("changes") else ""
    return f"{model['name']}{changes} on {items}, run on {device_text(facts)}"


def _differences(differences: Sequence[Mapping[str, Any]] | None) -> str:
    if differences is None:
        return "Their settings are not known."
    # An arm's settings come first, as they are what two runs are most often made to compare.
    ordered = sorted(differences, key=lambda entry: not entry["key"].startswith("arms."))
    named = [
        f"{entry['key'].removeprefix('arms.')} ({setting_text(entry['a'])} to {setting_text(entry['b'])})"
        for entry in ordered
    ]
    return f"The runs differ in {listed(named, _NAMED)}." if named else "The runs have the same settings."


def how_chosen(summary: Summary) -> str:
    """Returns a sentence on how a sweep chose the point that it tested."""
    sweep = summary["sweep"]
    selection, count = sweep["selection"], len(sweep["points"])
    place = f"{item_count(selection, 'other')} (the selection split)"
    if tasks := sweep.get("chosen_on"):
        place = f"other items (the selection split), by the mean accuracy over {listed(tasks, _NAMED)}"
    return (
        f"Of {plural(count, 'setting')}, {arm_label(selection, sweep['best'])} did best on {place}, so it alone was "
        "run on the held-out items."
    )


def empty_win(summary: Summary) -> str | None:
    """Returns a sentence if a sweep's best point is the baseline under another name, or did no better than it."""
    sweep = summary["sweep"]
    selection, best = sweep["selection"], sweep["best"]
    arms, baseline, label = selection["arms"], selection["baseline"], arm_label(selection, best)
    settings = arm_settings(summary, best) or sweep["points"][best]
    changed = settings.get("scales") or arms[best]["changes"] or "change" in sweep
    if arms[best]["same_as"] == baseline or (silences_vps(settings) and not changed):
        return f"The winner, {label}, turns VPS off: it is the baseline itself."
    if not any(gain(selection, arm["versus"].get(baseline)) > 0 for arm in arms.values()):
        return f"No setting beat the baseline on the selection split, not even the winner, {label}."
    return None
