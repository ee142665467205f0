"""What the tables and plots of every task share."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from vps_eval.statistics.attribution import FITTED_SCALE, LENGTH_CONTROL, kind_of
from vps_eval.statistics.metrics import Metric
from vps_eval.statistics.verdict import Summary, is_text
from vps_eval.statistics.wording import arm_label

SECONDARY = "does not decide the verdict"


@dataclass(frozen=True)
class Table:
    """A row of one cell is a heading for the rows below it."""

    title: str
    columns: list[str]
    rows: list[list[str]]
    note: str = ""

    def text(self) -> str:
        return "\n".join([self.title, *self.columns, *(cell for row in self.rows for cell in row), self.note])


def run_facts(summary: Summary) -> Mapping[str, Any]:
    """What the summary says of its run. A comparison's says nothing."""
    return summary.get("run") or {}


def settings_of(summary: Summary, name: str) -> Mapping[str, Any]:
    return dict(run_facts(summary).get("arms", {}).get(name, {}))


def silences_vps(settings: Mapping[str, Any]) -> bool:
    gamma = settings.get("gamma_bounds") if settings.get("adaptive_gamma") else [settings.get("gamma")] * 2
    return settings.get("gain") == 0 or (gamma == [0, 0] and not settings.get("policy"))


def uses_vps(summary: Summary, name: str) -> bool:
    """Whether VPS ran in an arm. The first two releases did not store this."""
    arm = summary["arms"][name]
    without = arm["role"] == "baseline" or kind_of(name) in ("scale", FITTED_SCALE, LENGTH_CONTROL)
    return bool(arm.get("uses_vps", not (without or silences_vps(settings_of(summary, name)))))


def item_noun(summary: Summary) -> str:
    if not is_text(summary):
        return "item"
    return "worked solution" if run_facts(summary).get("task") == "gsm8k" else "passage"


def counted(summary: Summary, kind: str = "") -> str:
    """Such as "300 held-out items"."""
    if "sweep" in summary or "calibration" in summary:
        kind = "held-out " if "sweep" in summary else "validation "
    return f"{summary['items']:,} {kind}{item_noun(summary)}{'s' * (summary['items'] != 1)}"


def references(summary: Summary) -> list[str]:
    """The arms that others were tested against, the baseline first."""
    arms = summary["arms"]
    used = [other for other in arms if any(other in arm["versus"] for arm in arms.values())]
    return sorted(used, key=lambda name: name != summary["baseline"])


def change_title(summary: Summary, measure: str = "") -> str:
    """It names what the changes are measured from only if that is the same for every row."""
    origin = " from the baseline" * (references(summary) == [summary["baseline"]])
    return (
        "Change" + (" from A to B" if summary.get("compared") else origin) + f" in {measure}" * bool(measure)
    )


def against(summary: Summary, other: str) -> str:
    """The heading of the rows that are measured from the arm `other`."""
    if other == summary["baseline"]:
        return "Against the baseline:"
    return f"Against {'the control ' * (summary['arms'][other]['role'] == 'control')}{arm_label(summary, other)}:"


def pairs(summary: Summary) -> Iterator[tuple[str, str, str]]:
    """For a comparison of two runs: each pair's label, its arm in A and its arm in B."""
    for name, arm in summary["arms"].items():
        for other, comparison in arm["versus"].items():
            label = " / ".join(dict.fromkeys([other.removeprefix("A:"), name.removeprefix("B:")]))
            yield label + " (oracle)" * comparison["oracle"], other, name


def comparisons(summary: Summary) -> Iterator[tuple[str, Mapping[str, Any] | None]]:
    """Labelled comparisons. Unless all are with the baseline, each group follows a heading, without figures."""
    arms = summary["arms"]
    if summary.get("compared"):
        yield from ((label, arms[b]["versus"][a]) for label, a, b in pairs(summary))
        return
    others = references(summary)
    for other in others:
        if others != [summary["baseline"]]:
            yield against(summary, other), None
        for name, arm in arms.items():
            if other in arm["versus"]:
                yield row_label(summary, name), arm["versus"][other]


def change_text(metric: Metric, test: Mapping[str, Any]) -> str:
    """A change, with its interval if it has one."""
    interval = f" [{', '.join(map(metric.signed, test['interval']))}]" if test["interval"] else ""
    return metric.signed(test["difference"]) + interval


def row_label(summary: Summary, name: str) -> str:
    return arm_label(summary, name) + " (control)" * (summary["arms"][name]["role"] == "control")


def setting_text(value: Any) -> str:
    """One side of a difference between two runs."""
    if isinstance(value, dict) and "function" in value:
        return str(value["function"])
    text = "-" if value is None else str(value)
    return text[:16] if re.fullmatch("[0-9a-f]{40,}", text) else text


def twins(summary: Summary) -> list[str]:
    same = defaultdict(list)
    for name, arm in summary["arms"].items():
        if arm["same_as"] is not None:
            same[arm_label(summary, arm["same_as"])].append(arm_label(summary, name))
    return [f"The same as {first}, and so not run again: {'; '.join(rest)}." for first, rest in same.items()]
