"""Builds what every output leads with: the verdict, what was tried, one table, its legend and the warnings."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from vps_eval.reporting.glossary import legend
from vps_eval.reporting.headings import empty_win, how_chosen, suite_tried_on, tried_on, what_was_tried
from vps_eval.reporting.headline import split_verdict
from vps_eval.reporting.run_facts import idle_devices_warning, run_facts
from vps_eval.reporting.suite_tables import is_suite, suite_runs, suite_table
from vps_eval.reporting.table_parts import (
    SECONDARY,
    TextTable,
    group_heading,
    paired_arms,
    reference_arms,
    row_label,
    skipped_arm_notes,
)
from vps_eval.statistics import Summary
from vps_eval.statistics.attribution import LENGTH_CONTROL, control_kind
from vps_eval.statistics.evidence import Comparison
from vps_eval.statistics.kinds import Metric
from vps_eval.statistics.metrics import primary

_FAMILIAR = ("baseline", "arm", "p", "control")


@dataclass(frozen=True)
class Brief:
    """The part of a result that is always shown.

    Attributes:
        headline: The outcome in one short sentence.
        verdict: The rest of the summary's verdict.
        remark: A sentence that qualifies a sweep's verdict, which is most often empty.
        tried: What the arms are.
        tried_on: The model, the items and the device.
        table: Each arm's primary metric and its change.
        warnings: One line each.
        terms: Its legend.
    """

    headline: str
    verdict: str
    remark: str
    tried: str
    tried_on: str
    table: TextTable
    warnings: list[str]
    terms: dict[str, str] = field(default_factory=dict)

    def text(self) -> str:
        """Returns all of its words that may be terms of the legend."""
        return "\n".join([self.headline, self.verdict, self.remark, self.table.text(), *self.warnings])


def brief_of(summary: Summary) -> tuple[Brief, dict[str, str]]:
    """Returns a summary's brief, and its legend."""
    brief = _suite_brief(summary) if is_suite(summary) else _run_brief(summary)
    terms = legend(summary, brief.text())
    if is_suite(summary) or sum(arm["role"] == "treatment" for arm in summary["arms"].values()) > 1:
        # Whoever tests several things at once needs only the table's own terms. The details explain the rest.
        in_table = legend(summary, brief.table.text())
        terms = {term: meaning for term, meaning in in_table.items() if term not in _FAMILIAR}
    return replace(brief, terms=terms), terms


def _suite_brief(summary: Summary) -> Brief:
    runs = list(suite_runs(summary).values())
    headline, _, verdict = summary["verdict"].partition("\n")
    warnings = [*summary["warnings"], *filter(None, [idle_devices_warning(run_facts(runs[0]))])]
    table, remark = suite_table(summary), ""
    if "sweep" in summary:
        warnings += _selection_warnings(summary)
        table, remark = replace(table, note=f"{table.note}\n{how_chosen(summary)}"), empty_win(summary) or ""
    return Brief(headline, verdict, remark, what_was_tried(runs[0]), suite_tried_on(runs), table, warnings)


def _selection_warnings(summary: Summary) -> list[str]:
    warnings = summary["sweep"]["selection"]["warnings"]
    return [f"selection split, {warning}" for warning in warnings if warning not in summary["warnings"]]


def _run_brief(summary: Summary) -> Brief:
    warnings, remark = list(summary["warnings"]), ""
    if "sweep" in summary:
        warnings += _selection_warnings(summary)
        remark = empty_win(summary) or ""
    if idle := idle_devices_warning(run_facts(summary)):
        warnings.append(idle)
    table = _two_run_table(summary) if summary.get("compared") else _one_run_table(summary)
    tried = what_was_tried(summary), tried_on(summary)
    return Brief(*split_verdict(summary["verdict"]), remark, *tried, table, warnings)


def _one_run_table(summary: Summary) -> TextTable:
    baseline, hard = summary["baseline"], summary.get("filtered")
    references = [
        name for name in reference_arms(summary, rivals=False) if not _repeats_baseline(summary, name)
    ]
    has_groups = references not in ([], [baseline]) or bool(hard)
    rows = [_baseline_row(summary)]
    of_one_arm = [name for name in references if "control_of" in summary["arms"][name]]
    for reference in references:
        if reference not in of_one_arm:
            rows += [[group_heading(summary, reference)]] if has_groups else []
            rows += _rows_against(summary, reference)
    if of_one_arm:
        rows.append(["Each arm against its own controls:"])
    for control in of_one_arm:
        rows += [
            [f"{arm} against {control_kind(control)}", *cells]
            for arm, *cells in _rows_against(summary, control)
        ]
    notes = skipped_arm_notes(summary)
    if summary.get("sweep"):
        notes.append(how_chosen(summary))
    if hard:
        rows += [[f"The hardest {hard['hardest']} only:"], _baseline_row(hard["summary"])]
        rows += _rows_against(hard["summary"], baseline)
        notes.append(f"The hardest items are set against the baseline, and their p {SECONDARY}.")
    level, change = primary(summary).headings
    columns = ["", level, change if has_groups else f"{change} from baseline", _p_heading(summary)]
    return TextTable("", columns, rows, "\n".join(notes))


def _baseline_row(summary: Summary) -> list[str]:
    name = summary["baseline"]
    arm = summary["arms"][name]
    metric = primary(summary, arm)
    return [_with_metric(summary, row_label(summary, name), metric), metric.level_text(arm), "", ""]


def _rows_against(summary: Summary, reference: str) -> Iterator[list[str]]:
    """Yields a row for each arm that was tested against `reference`. The baseline's group has every arm that ran."""
    is_baseline = reference == summary["baseline"]
    for name, arm in summary["arms"].items():
        comparison = arm["versus"].get(reference)
        if comparison:
            is_shown = not _repeats_baseline(summary, name)
        else:
            is_shown = is_baseline and name != reference and not arm["same_as"]
        if is_shown:
            metric = primary(summary, comparison or arm)
            label = _with_metric(summary, row_label(summary, name), metric)
            yield [label, metric.level_text(arm) if is_baseline else "", *_change_and_p(metric, comparison)]


def _repeats_baseline(summary: Summary, name: str) -> bool:
    """Returns whether an arm is a length control whose row would only repeat the baseline's."""
    arm, baseline = summary["arms"][name], summary["baseline"]
    if arm["role"] != "control" or control_kind(name) != LENGTH_CONTROL:
        return False
    metric = primary(summary, arm)
    test = arm["versus"].get(baseline, {}).get(metric.name, {})
    return test.get("up") == test.get("down") == 0 and metric == primary(summary, summary["arms"][baseline])


def _two_run_table(summary: Summary) -> TextTable:
    arms, rows = summary["arms"], []
    for label, a, b in paired_arms(summary):
        comparison = arms[b]["versus"][a]
        metric = primary(summary, comparison)
        levels = [metric.level_text(arms[name]) for name in (a, b)]
        rows.append([_with_metric(summary, label, metric), *levels, *_change_and_p(metric, comparison)])
    level, change = primary(summary).headings
    return TextTable("", ["", f"{level} in A", "in B", f"{change} from A to B", _p_heading(summary)], rows)


def _with_metric(summary: Summary, label: str, metric: Metric) -> str:
    """Adds the metric's name to the label of a row whose metric is not that of the table's heading."""
    return label if metric == primary(summary) else f"{label}, by {metric.name}"


def _p_heading(summary: Summary) -> str:
    return "corrected p" if sum(len(arm["versus"]) for arm in summary["arms"].values()) > 1 else "p"


def _change_and_p(metric: Metric, comparison: Comparison | None) -> list[str]:
    if not comparison:
        return ["-", "-"]
    test = comparison[metric.name]
    return [
        "none" if "equal" in comparison else metric.change_text(test),
        metric.test_cells(test)["corrected p"],
    ]
