"""Writes a finished run as HTML that needs no script, network or other file."""

import base64
import io
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

import jinja2
from matplotlib.figure import Figure

from vps_eval.reporting.brief import brief_of
from vps_eval.reporting.flips import changed_answers
from vps_eval.reporting.plots import forest_plot, has_curves, sweep_plot
from vps_eval.reporting.provenance import provenance
from vps_eval.reporting.suite_plot import suite_plot
from vps_eval.reporting.suite_tables import is_suite, suite_rows
from vps_eval.reporting.sweep_map import has_map, sweep_map
from vps_eval.reporting.tables import details_of
from vps_eval.reporting.terminal import printable
from vps_eval.runs.run_format import Run
from vps_eval.statistics import Summary
from vps_eval.statistics.wording import arm_label

_FLIPS_SHOWN = 25  # per arm and direction


def _template(name: str) -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("vps_eval.reporting", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        # A macro gives Markup, whose values have been through here already.
        finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)


def _contents(summary: Summary) -> dict[str, Any]:
    brief, terms = brief_of(summary)
    tables, more_terms = details_of(summary, brief)
    return {"brief": brief, "terms": terms, "tables": tables, "more_terms": more_terms}


def notebook_html(summary: Summary) -> str:
    """Returns the verdict and one table, with the rest folded away, as a fragment in the notebook's own style."""
    return _template("notebook.html").render(_contents(summary))


def page_html(summary: Summary, runs: Mapping[str, Run]) -> str:
    """Returns the page of a finished run or suite.

    Args:
        summary: Its summary.
        runs: A suite's runs by task, or a single run under the empty name.
    """
    return _template("page.html").render(
        _contents(summary),
        figures={description: _data_uri(figure) for description, figure in _figures(summary)},
        flips=[{"task": task, **flips} for task, run in runs.items() for flips in _flips(run)],
        cap=_FLIPS_SHOWN,
        runs={task: provenance(run.summary or {}) for task, run in runs.items()},
    )


def main_figure(summary: Summary) -> Figure:
    """Returns the figure that shows a result best: a sweep's heat map or curves, or else the changes."""
    if has_map(summary):
        return sweep_map(summary)
    if has_curves(summary):
        return sweep_plot(summary)
    return suite_plot(summary) if is_suite(summary) else forest_plot(summary)


def _figures(summary: Summary) -> Iterator[tuple[str, Figure]]:
    parts = suite_rows(summary).values() if is_suite(summary) else [summary]
    if any(arm["versus"] for part in parts for arm in part["arms"].values()):
        yield (
            "Each change, with its 95% interval",
            (suite_plot if is_suite(summary) else forest_plot)(summary),
        )
    if has_map(summary):
        yield "The sweep's points on the selection split", sweep_map(summary)
    if has_curves(summary):
        yield "The sweep's curves on the selection split", sweep_plot(summary)


def _data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _flips(run: Run) -> Iterator[dict[str, Any]]:
    """Yields for each arm the items that turned right or wrong, gains and losses in turn."""
    summary = run.summary or {}
    for name, other, metric, changes in changed_answers(run):
        up, down = ([change for change in changes if change.step == step] for step in (1, -1))
        in_turn = zip_longest(up[:_FLIPS_SHOWN], down[:_FLIPS_SHOWN])
        yield {
            "labels": [arm_label(summary, other), arm_label(summary, name)],
            "metric": metric.name,
            "oracle": summary["arms"][name]["oracle"],
            "up": len(up),
            "down": len(down),
            "shown": [change for pair in in_turn for change in pair if change],
        }
