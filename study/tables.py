"""The study's Markdown tables, and the places in a page that they fill."""

import dataclasses
import re
from collections.abc import Iterable, Iterator

from study import copies, official, questions
from study.findings import (
    NOT_RUN,
    Finding,
    Missing,
    Row,
    Summaries,
    change_text,
    file_stem,
    model_name,
    with_failures,
)
from study.plan import StudyPlan
from study.suite import TASKS
from vps_eval.statistics.metrics import GOLD, GOLD_AMONG_CHOICES
from vps_eval.statistics.paired import ALPHA
from vps_eval.statistics.wording import p_text

_PLACE = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end -->", re.DOTALL)
_BRIEF = "model|comparison|n|accuracy|up / down|change [95%]|corrected p"
_COLUMNS = f"{_BRIEF}|p|detectable|change in acc|gold, raw|gold, among choices"
_QUESTIONS = (
    questions.means,
    questions.tasks,
    questions.suite_controls,
    questions.pipeline,
    questions.pipeline_hardest,
    questions.added,
    questions.added_fits,
)
_FAMILIES = (
    official.official,
    official.official_controls,
    official.hardest,
    official.neighbours,
    official.neighbours_cause,
    copies.headline,
    copies.controls,
    copies.gsm8k,
    copies.refinement,
    copies.calibration,
    copies.cause,
)
_ON_OTHER_TEXT = {
    **{(f"{method.run}-text", method.arm): method.label for method in official.METHODS},
    ("large-scale-0-text", "scale"): "plain scale",
}
_NO_ROWS = "No results yet."


def _markdown(columns: str, rows: Iterable[list[str]]) -> str:
    """Returns a table. A row with too few cells ends in empty ones."""
    heads = columns.split("|")
    padded = ([cell.replace("|", "\\|") for cell in row] + [""] * (len(heads) - len(row)) for row in rows)
    body = [f"| {' | '.join(row)} |" for row in padded]
    return "\n".join([f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", *body]) if body else _NO_ROWS


def _accuracies(finding: Finding) -> str:
    return f"{100 * finding.before:.1f} → {100 * finding.after:.1f}"


def _brief_row(finding: Row) -> list[str]:
    if isinstance(finding, Missing):
        return [finding.model, finding.label, "", NOT_RUN]
    test = finding.test
    if finding.on_text:
        figures = [
            f"perplexity {finding.before:.1f} → {finding.after:.1f}",
            "",
            f"{change_text(test, 3, 1)} nats",
        ]
    else:
        figures = [_accuracies(finding), f"{test['up']} / {test['down']}", change_text(test)]
    n = with_failures(str(finding.comparison["n"]), finding)
    return [finding.model, finding.label, n, *figures, p_text(finding.corrected_p)]


def _detectable(finding: Finding) -> str:
    if finding.detectable is None:
        return "none" if "detectable" in finding.test else ""
    return f"{100 * finding.detectable:.1f}"


def _row(finding: Row) -> list[str]:
    if isinstance(finding, Missing):
        return _brief_row(finding)
    comparison = finding.comparison
    golds = [comparison[key] for key in (GOLD.name, GOLD_AMONG_CHOICES.name)]
    return [
        *_brief_row(finding),
        p_text(finding.test["p"]),
        _detectable(finding),
        change_text(comparison["acc"]) if finding.metric != "acc" and comparison.get("acc") else "",
        *(change_text(gold, 2, 1) if gold else "" for gold in golds),
    ]


def _suites(summaries: Summaries, plan: StudyPlan) -> Iterator[list[str]]:
    def cell(single: Row) -> str:
        assert isinstance(single, Finding)  # a suite has all its tasks or none
        text = change_text(single.test, interval=False)
        return f"**{text}**" if single.corrected_p <= ALPHA else text

    for mean, singles in questions.by_model(summaries, plan):
        if isinstance(mean, Missing):
            yield [mean.model, NOT_RUN]
        else:
            figures = [_accuracies(mean), change_text(mean.test), p_text(mean.corrected_p)]
            yield [with_failures(mean.model, mean), *figures, *map(cell, singles)]


def _pending(summaries: Summaries, plan: StudyPlan) -> str:
    """Names the planned runs that have no result, and the controls that their suites did not call for."""
    plan = dataclasses.replace(plan, kept=summaries)
    absent = [name for name in plan.runs if name not in summaries and name != "penalty-text"]
    lists = {
        "Planned and not yet run": [name for name in absent if not plan.is_skipped(name)],
        "Not called for by their suite's own corrected p": list(filter(plan.is_skipped, absent)),
    }
    sentences = [f"{heading}: `{'`, `'.join(names)}`." for heading, names in lists.items() if names]
    return " ".join(sentences) or "Every planned run has a result."


def _fits(summaries: Summaries) -> Iterator[list[str]]:
    for name, summary in sorted(summaries.items()):
        if account := summary.get("calibration"):
            treatment = "scale" if account["kind"] == "scale" else "vps"
            for arm, fit in {treatment: account, **account.get("controls", {})}.items():
                before, after = (summary["arms"][a]["acc_fitted"]["accuracy"] for a in ("baseline", arm))
                yield [
                    f"`{file_stem(name, summary)}`, `{arm}`",
                    f"{account['training_items']} + {summary['items']}",
                    f"{fit['best_step']} of {fit['steps']}",
                    f"{fit['validation_loss_baseline']:.3f} → {fit['validation_loss']:.3f}",
                    f"{100 * before:.1f} → {100 * after:.1f}",
                    f"{account['length_exponent']:.2f} → {fit['own_exponent']:.2f}",
                ]


def _other_text(summaries: Summaries) -> Iterator[list[str]]:
    for (name, arm), label in _ON_OTHER_TEXT.items():
        if summary := summaries.get(name):
            baseline, fitted = summary["arms"]["baseline"], summary["arms"][arm]
            yield [
                model_name(summary),
                label,
                summary["run"]["data"]["name"],
                str(fitted["tokens"]),
                f"{baseline['perplexity']:.1f} → {fitted['perplexity']:.1f}",
                change_text(fitted["versus"]["baseline"]["nats_per_token"], 2, 1),
            ]


def _side_by_side(summaries: Summaries) -> Iterator[list[str]]:
    for method, row in zip(official.METHODS, official.neighbours(summaries), strict=True):
        if isinstance(row, Missing):
            yield [method.label, "", NOT_RUN]
            continue
        time, text = official.time_taken(summaries, method), official.on_text(summaries, method)
        missing = "" if method is official.GUIDANCE else "not measured"
        yield [
            method.label,
            str(official.fitted_values(summaries, method)),
            _accuracies(row),
            change_text(row.test),
            p_text(row.corrected_p),
            "not measured" if time is None else f"{time:.2f}",
            missing if text is None else f"{text.before:.1f} → {text.after:.1f}",
        ]


def tables(summaries: Summaries, plan: StudyPlan) -> dict[str, str]:
    """Returns every table as Markdown, by the name of its place in a page."""
    labels = "|".join(task.label for task in TASKS.values())
    made = {
        "pending": _pending(summaries, plan),
        "suites": _markdown(
            f"model|mean accuracy|change [95%]|corrected p|{labels}", _suites(summaries, plan)
        ),
        **{rows.__name__: _markdown(_COLUMNS, map(_row, rows(summaries, plan))) for rows in _QUESTIONS},
        "chance": questions.pipeline_baseline(summaries, plan) or _NO_ROWS,
        "fits": _markdown("run and arm|items|best step|loss|accuracy|length exponent", _fits(summaries)),
    }
    if plan.is_of_one_model:
        return made
    return made | {
        **{rows.__name__: _markdown(_COLUMNS, map(_row, rows(summaries))) for rows in _FAMILIES},
        "side_by_side": _markdown(
            "change to GPT-2|fitted values|accuracy|change [95%]|corrected p|time|WikiText perplexity",
            _side_by_side(summaries),
        ),
        "other_text": _markdown(
            "model|fit|text|tokens|perplexity|change in nats per token [95%]", _other_text(summaries)
        ),
    }


def blank_page(plan: StudyPlan) -> str:
    """Returns a page with a place for every table."""
    return "".join(f"## {name}\n\n<!-- table: {name} -->\n<!-- end -->\n\n" for name in tables({}, plan))


def unplaced(pages: str, summaries: Summaries, plan: StudyPlan) -> list[str]:
    """Returns the names of the tables that have results, but no place in these pages."""
    blank, placed = tables({}, plan), _PLACE.findall(pages)
    current = tables(summaries, plan)
    return [name for name, table in current.items() if table != blank[name] and name not in placed]


def fill(page: str, summaries: Summaries, plan: StudyPlan) -> str:
    """Returns the page with the current table between each `<!-- table: NAME -->` and `<!-- end -->`.

    A table that only an earlier release made stays as it is.
    """
    current = tables(summaries, plan)

    def filled(place: re.Match[str]) -> str:
        name = place[1]
        return f"<!-- table: {name} -->\n{current[name]}\n<!-- end -->" if name in current else place[0]

    return _PLACE.sub(filled, page)
