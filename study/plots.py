"""The study's forest plots, from the kept summaries."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from study import copies, official, questions
from study.findings import NOT_RUN, Finding, Missing, Row, Summaries, change_text, with_failures
from study.plan import StudyPlan
from vps_eval.statistics.metrics import GOLD, GOLD_AMONG_CHOICES
from vps_eval.statistics.paired import ALPHA

Line = Row | str  # a text is the heading of the rows below it

_BLUE, _GREY = "#1f5fa8", "#6b7280"
_KEY = "Lines are 95% intervals. A filled point is measurable: its corrected p is 0.05 or less."


def plots(summaries: Summaries, plan: StudyPlan) -> dict[str, Figure]:
    """Returns each plot that has rows, by the name of its file."""
    drawn = {"effects": _forest(effects(summaries, plan))}
    if findings := _against_baseline(copies.gsm8k(summaries)):
        drawn["gsm8k"] = _forest({"change in GSM8K accuracy, points": findings})
    if findings := _against_baseline(list(copies.controls(summaries))):
        drawn["controls"] = _controls(findings)
    return drawn


def effects(summaries: Summaries, plan: StudyPlan) -> dict[str, list[Line]]:
    """Returns the study's planned changes in accuracy, by the axis that they are drawn on."""
    settings: list[Row] = []
    for mean, singles in questions.by_model(summaries, plan):
        settings += [mean] if isinstance(mean, Missing) else [mean, *singles]
    fits, owed = questions.added_fits(summaries, plan), questions.added(summaries, plan)
    on_gsm8k: list[Row] = []
    if not plan.is_of_one_model:
        in_suites = {(row.model, row.label) for row in settings}
        for row in (*official.official(summaries), *copies.headline(summaries)):
            if row.label.startswith("GSM8K"):
                on_gsm8k.append(row)
            elif (row.model, row.label) not in in_suites and row.label != official.TEXT:
                settings.append(row)
        fits = [*official.neighbours(summaries), *fits, *copies.calibration(summaries)]
        owed = [*official.neighbours_cause(summaries), *owed, *copies.cause(summaries)]
    on_choices: dict[str, list[Row]] = {
        "The paper's settings": settings,
        "The paper's settings against their controls": [
            row for row in questions.further_controls(summaries, plan) if row.versus != "baseline"
        ],
        "Its whole pipeline, on ARC-Challenge": questions.pipeline(summaries, plan),
        "Fits and guidance, on ARC-Easy": fits,
        "How much of a fit is owed to VPS": owed,
    }
    axes = {"change in multiple-choice accuracy, points": _under_headings(on_choices)}
    if on_gsm8k:
        axes["change in GSM8K accuracy, points"] = _under_headings({"The paper's settings": on_gsm8k})
    return axes


def _under_headings(groups: Mapping[str, list[Row]]) -> list[Line]:
    return [line for heading, rows in groups.items() if rows for line in (heading, *rows)]


def _against_baseline(rows: Sequence[Row]) -> list[Finding]:
    return [row for row in rows if isinstance(row, Finding) and row.versus == "baseline"]


def _forest(panels: Mapping[str, Sequence[Line]]) -> Figure:
    """Draws a panel for each axis label, one above the other, with each change in figures at its right."""
    sizes = [len(lines) for lines in panels.values()]
    figure = Figure(figsize=(10, 0.4 + 0.6 * len(sizes) + 0.2 * sum(sizes)), layout="constrained")
    all_axes = figure.subplots(len(sizes), height_ratios=sizes, squeeze=False)[:, 0]
    for axes, (unit, lines) in zip(all_axes, panels.items(), strict=True):
        _lay_out(axes, unit, lines)
        for y, line in enumerate(lines):
            if isinstance(line, Finding):
                _draw_change(axes, y, line.test, line.corrected_p, 100)
                _annotate(axes, y, with_failures(change_text(line.test), line), "black")
            elif isinstance(line, Missing):
                _annotate(axes, y, NOT_RUN, _GREY)
    figure.supxlabel(_KEY, fontsize="small")
    return figure


def _controls(rows: list[Finding]) -> Figure:
    figure = Figure(figsize=(10, 1.6 + 0.3 * len(rows)), layout="constrained")
    figure.suptitle("The right answer's log-probability")
    panels = figure.subplots(1, 2, sharey=True)
    measures = {"raw": GOLD.name, "among the choices": GOLD_AMONG_CHOICES.name}
    for axes, (title, measure) in zip(panels, measures.items(), strict=True):
        _lay_out(axes, "change from the baseline, nats", rows)
        axes.set_title(title)
        axes.locator_params(axis="x", nbins=5)
        for y, finding in enumerate(rows):
            _draw_change(axes, y, finding.comparison[measure], finding.comparison[measure]["p_holm"], 1)
    figure.supxlabel(_KEY, fontsize="small")
    return figure


def _lay_out(axes: Axes, unit: str, lines: Sequence[Line]) -> None:
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel=unit, ylim=(len(lines) - 0.4, -0.6), axisbelow=True)
    axes.grid(axis="x", color="#e6e8eb")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    labels = [
        line if isinstance(line, str) else f"{line.model}: {line.label}".replace("`", "") for line in lines
    ]
    axes.set_yticks(range(len(lines)), labels, parse_math=False)
    for y, (line, label) in enumerate(zip(lines, axes.get_yticklabels(), strict=False)):
        if isinstance(line, str):
            label.set_fontweight("bold")
            axes.axhspan(y - 0.5, y + 0.5, color="#f1f3f5", zorder=0)
        elif isinstance(line, Missing):
            label.set_color(_GREY)


def _annotate(axes: Axes, y: int, text: str, colour: str) -> None:
    axes.text(1.02, y, text, color=colour, va="center", transform=axes.get_yaxis_transform())


def _draw_change(axes: Axes, y: int, test: Mapping[str, Any], corrected_p: float, scale: float) -> None:
    if test["difference"] is None:
        return
    if test["interval"]:
        axes.hlines(y, *(scale * bound for bound in test["interval"]), color=_BLUE)
    fill = _BLUE if corrected_p <= ALPHA else "white"
    axes.plot(scale * test["difference"], y, "o", color=_BLUE, markerfacecolor=fill)
