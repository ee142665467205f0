"""A finished run as HTML that needs no script, network or other file."""

import base64
import io
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import jinja2
from matplotlib.figure import Figure

from vps_eval.data import Question
from vps_eval.reporting.brief import brief_of
from vps_eval.reporting.plots import forest_plot, has_curves, sweep_plot
from vps_eval.reporting.provenance import provenance
from vps_eval.reporting.tables import details_of
from vps_eval.reporting.terminal import printable
from vps_eval.statistics.verdict import Summary, arm_label, is_text
from vps_eval.storage.durable import write_atomically, writing
from vps_eval.storage.run_format import Record, Run, reported_questions
from vps_jax import VPSError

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
    """The verdict and one table, with the rest folded away, as a fragment in the notebook's own style."""
    return _template("notebook.html").render(_contents(summary))


def write_page(run: Run, run_dir: Path, out: Path) -> Path:
    """Write the page of a finished run to `out`, and return that path."""
    if out.suffix.lower() not in (".html", ".htm"):
        # This also keeps a slip of the hand from overwriting the run's own records.
        raise VPSError(f"{out}: the report is an HTML page; give a file name that ends in .html")
    summary = run.summary
    assert summary is not None
    try:
        page = _template("page.html").render(
            _contents(summary),
            metric=summary["primary_metric"],
            figures=dict(_figures(summary)),
            flips=[] if is_text(summary) else list(_flips(run, summary)),
            cap=_FLIPS_SHOWN,
            run=provenance(summary),
        )
    except KeyError as error:
        raise VPSError(
            f"{run_dir / 'summary.json'}: {error} is missing; repeat the run's command to write it again"
        ) from error
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, page)
    return out


def _figures(summary: Summary) -> Iterator[tuple[str, str]]:
    if any(arm["versus"] for arm in summary["arms"].values()):
        yield "Each change, with its 95% interval", _data_uri(forest_plot(summary))
    if has_curves(summary):
        yield "The sweep's curves on the selection split", _data_uri(sweep_plot(summary))


def _data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _flips(run: Run, summary: Summary) -> Iterator[dict[str, Any]]:
    """For each arm, the items on which it and the baseline disagree, gains and losses in turn."""
    baseline = summary["baseline"]
    scored = {
        (record["arm"], record["id"]): _judged_by(summary["primary_metric"], record)
        for record in run.records
        if not record.get("error")
    }
    questions = reported_questions(run)
    for name, arm in summary["arms"].items():
        if baseline not in arm["versus"]:
            continue
        up: list[dict[str, Any]] = []
        down: list[dict[str, Any]] = []
        for question in questions:
            before, after = scored.get((baseline, question.id)), scored.get((name, question.id))
            if before and after and before["correct"] != after["correct"]:
                sides = [_side(question, record) for record in (before, after)]
                (up if after["correct"] else down).append({"question": question, "sides": sides})
        in_turn = zip_longest(up[:_FLIPS_SHOWN], down[:_FLIPS_SHOWN])
        yield {
            "labels": [arm_label(summary, baseline), arm_label(summary, name)],
            "oracle": arm["oracle"],
            "up": len(up),
            "down": len(down),
            "shown": [item for pair in in_turn for item in pair if item],
        }


def _judged_by(metric: str, record: Record) -> Record:
    """With the metric's own `correct` and `prediction`, where it has them: `correct_fitted` for acc_fitted."""
    suffix = metric.removeprefix("acc")
    return record | {key: record.get(key + suffix, record[key]) for key in ("correct", "prediction")}


def _side(question: Question, record: Mapping[str, Any]) -> dict[str, Any]:
    answer = "no readable answer" if record["prediction"] is None else record["prediction"]
    return {
        "correct": record["correct"],
        "answer": answer,
        "text": record.get("text")
        or dict(zip(ascii_uppercase, question.choices, strict=False)).get(answer, ""),
        "truncated": record.get("truncated", False),
    }
