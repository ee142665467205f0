"""How a sweep chose its best point, and whether that choice means anything."""

from vps_eval.reporting.table_parts import counted, settings_of, silences_vps
from vps_eval.statistics.verdict import Summary
from vps_eval.statistics.wording import arm_label


def how_chosen(summary: Summary) -> str:
    sweep = summary["sweep"]
    selection, count = sweep["selection"], len(sweep["points"])
    return (
        f"Of {count} setting{'s' * (count != 1)}, {arm_label(selection, sweep['best'])} did best on "
        f"{counted(selection, 'other ')} (the selection split), so it alone was run on the held-out items."
    )


def empty_win(summary: Summary) -> str | None:
    """A sentence if the best point is the baseline under another name, or did no better than it."""
    sweep = summary["sweep"]
    selection, best = sweep["selection"], sweep["best"]
    arms, baseline, label = selection["arms"], selection["baseline"], arm_label(selection, best)
    settings = settings_of(summary, best) or sweep["points"][best]
    changed = settings.get("scales") or arms[best].get("changes")
    if arms[best]["same_as"] == baseline or (silences_vps(settings) and not changed):
        return f"The winner, {label}, turns VPS off: it is the baseline itself."
    tests = [arm["versus"][baseline] for arm in arms.values() if baseline in arm["versus"]]
    if not any(test[selection["primary_metric"]]["difference"] > 0 for test in tests):
        return f"No setting beat the baseline on the selection split, not even the winner, {label}."
    return None
