"""What every output leads with: the verdict, what was tried, one table, its legend and the warnings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from vps_eval.reporting.glossary import legend
from vps_eval.reporting.headings import empty_win, how_chosen, tried_on, what_was_tried
from vps_eval.reporting.table_parts import (
    SECONDARY,
    Table,
    against,
    change_text,
    pairs,
    references,
    row_label,
    twins,
)
from vps_eval.statistics.attribution import LENGTH_CONTROL, kind_of
from vps_eval.statistics.metrics import Metric, primary
from vps_eval.statistics.verdict import Summary, is_text
from vps_eval.statistics.wording import p_text


@dataclass(frozen=True)
class Brief:
    """`remark` qualifies the verdict, and is most often empty."""

    verdict: str
    remark: str
    tried: str
    tried_on: str
    table: Table
    warnings: list[str]

    def text(self) -> str:
        """All that may use a term of the legend."""
        return "\n".join([self.verdict, self.remark, self.table.text(), *self.warnings])


def brief_of(summary: Summary) -> tuple[Brief, dict[str, str]]:
    """The brief, and the meaning of each term that it uses."""
    warnings, remark = summary["warnings"], None
    if sweep := summary.get("sweep"):
        only_there = [warning for warning in sweep["selection"]["warnings"] if warning not in warnings]
        warnings = warnings + [f"selection split, {warning}" for warning in only_there]
        remark = empty_win(summary)
    table = _two_runs(summary) if summary.get("compared") else _one_run(summary)
    brief = Brief(
        summary["verdict"], remark or "", what_was_tried(summary), tried_on(summary), table, warnings
    )
    return brief, legend(summary, brief.text())


def _one_run(summary: Summary) -> Table:
    baseline = summary["baseline"]
    others = [other for other in references(summary) if not _idle(summary, other)]
    hard = summary.get("filtered")
    headed = others not in ([], [baseline]) or bool(hard)
    rows = [_baseline_row(summary)]
    for other in others:
        rows += [[against(summary, other)]] * headed + list(_rows_against(summary, other))
    if hard:
        rows += [[f"The hardest {hard['hardest']} only:"], _baseline_row(hard["summary"])]
        rows += _rows_against(hard["summary"], baseline)
    notes = twins(summary)
    if summary.get("sweep"):
        notes.append(how_chosen(summary))
    if hard:
        notes.append(f"The hardest items are set against the baseline, and their p {SECONDARY}.")
    change = _change(summary) + " from baseline" * (not headed)
    return Table("", ["", _measure(summary), change, _p_column(summary)], rows, "\n".join(notes))


def _baseline_row(summary: Summary) -> list[str]:
    name = summary["baseline"]
    metric = primary(summary, summary["arms"][name])
    return [row_label(summary, name) + _by(summary, metric), _level(summary, name, metric), "", ""]


def _rows_against(summary: Summary, other: str) -> Iterator[list[str]]:
    first = other == summary["baseline"]
    for name, arm in summary["arms"].items():
        comparison = arm["versus"].get(other)
        shown = not _idle(summary, name) if comparison else first and name != other and not arm["same_as"]
        if shown:
            metric = primary(summary, comparison or arm)
            label, level = row_label(summary, name) + _by(summary, metric), _level(summary, name, metric)
            yield [label, level * first, *(_test(metric, comparison) if comparison else ["-", "-"])]


def _idle(summary: Summary, name: str) -> bool:
    """Whether it is a length control that only repeats the baseline's row."""
    arm, baseline = summary["arms"][name], summary["baseline"]
    metric = primary(summary, arm)
    test = arm["versus"].get(baseline, {}).get(metric.name, {})
    repeats = test.get("up") == test.get("down") == 0 and metric == primary(
        summary, summary["arms"][baseline]
    )
    return arm["role"] == "control" and kind_of(name) == LENGTH_CONTROL and repeats


def _two_runs(summary: Summary) -> Table:
    rows = []
    for label, a, b in pairs(summary):
        comparison = summary["arms"][b]["versus"][a]
        metric = primary(summary, comparison)
        levels = [_level(summary, name, metric) for name in (a, b)]
        rows.append([label + _by(summary, metric), *levels, *_test(metric, comparison)])
    columns = ["", f"{_measure(summary)} in A", "in B", f"{_change(summary)} from A to B", _p_column(summary)]
    return Table("", columns, rows)


def _by(summary: Summary, metric: Metric) -> str:
    """For a row whose metric is not that of the table's heading."""
    return f", by {metric.name}" * (metric != primary(summary))


def _measure(summary: Summary) -> str:
    return "perplexity" if is_text(summary) else str(summary["primary_metric"])


def _change(summary: Summary) -> str:
    return "loss change" if is_text(summary) else "change"


def _p_column(summary: Summary) -> str:
    return "corrected p" if sum(len(arm["versus"]) for arm in summary["arms"].values()) > 1 else "p"


def _level(summary: Summary, name: str, metric: Metric) -> str:
    arm = summary["arms"][name]
    if not arm["n"]:
        return "-"
    if metric.kind == "share":
        return f"{100 * arm[metric.name]['accuracy']:.1f}"
    return "-" if arm["perplexity"] is None else f"{arm['perplexity']:.5g}"


def _test(metric: Metric, comparison: Mapping[str, Any]) -> list[str]:
    test = comparison[metric.name]
    return [change_text(metric, test), p_text(test["p_holm"]) if test["interval"] else "-"]
