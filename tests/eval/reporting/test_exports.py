"""Results as LaTeX, Markdown and CSV, the default view of many arms, and a sweep's heat map."""

import csv
import html
import re
import shutil
import subprocess

import numpy as np
import pytest
from markdown_it import MarkdownIt
from test_brief import shown

from test_suite_statistics import run_of
from test_summary import flipped_run, flipped_summary
from vps_eval import Result, compare, report
from vps_eval.api.result import SuiteResult
from vps_eval.runs.run_format import Run
from vps_eval.statistics.metrics import ACC
from vps_eval.statistics.suite import summarize_suite
from vps_eval.statistics.summary import ArmInfo, summarize
from vps_jax import VPSError

NAMES = [
    "=1+1",
    " @SUM(A1)",
    "-2",
    "a|b *c* _d_ `e` <i>f</i> [g](h) $i$ &amp;",
    r"[1pt] \input{x} 5% #^~ a_b",
]


def suite():
    arms = {name: "1" * 15 + "0" * 5 for name in NAMES}
    runs = {task: run_of(task, baseline="0" * 20, **arms) for task in [*NAMES, "two\nlines"]}
    return SuiteResult(runs, summarize_suite(runs))


def single():
    questions, records, arms = flipped_run({ArmInfo(name): (3, 1) for name in NAMES})
    return Result(Run({"arms": {}}, {}, questions, records, summarize(questions, records, arms, [ACC])))


def comparison():
    return compare(single(), single())


def sweep():
    grid = {"layer": [3, 1, 2], "strength": [0.5, 1.0], "fixed": ["x"]}
    points = {
        f"layer={layer},strength={strength}": {"layer": layer, "strength": strength, "fixed": "x"}
        for layer in grid["layer"]
        for strength in grid["strength"]
    }
    flips = {
        ArmInfo(name): (int(4 * point["layer"] * point["strength"]), 4) for name, point in points.items()
    }
    chosen = {
        "grid": grid,
        "points": points,
        "best": "layer=3,strength=1.0",
        "selection": flipped_summary(flips, n=100),
    }
    return Result(Run({}, {}, [], [], flipped_summary({ArmInfo(chosen["best"]): (5, 2)}) | {"sweep": chosen}))


@pytest.fixture(scope="module", params=[single, comparison, suite])
def result(request):
    return request.param()


def test_markdown_shows_each_name_as_it_is(result, tmp_path):
    text = report(result, tmp_path / "table.md").read_text()
    page = MarkdownIt().enable(["table", "strikethrough"]).render(text)
    assert set(re.findall(r"<(\w+)", page)) <= {
        "p",
        "strong",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
        "ul",
        "li",
    }
    cells = [html.unescape(cell) for cell in re.findall(r"<t[hd] [^>]*>(.*)</t[hd]>", page)]
    assert {name.strip() for name in NAMES} <= set(cells)


def test_latex_has_no_command_or_column_that_a_name_made(result, tmp_path):
    lines = report(result, tmp_path / "table.tex").read_text().splitlines()
    rows = [line.strip() for line in lines if line.endswith(r" \\")]
    assert len({len(re.findall(r"(?<!\\)&", row)) for row in rows}) == 1
    body = "\n".join(line for line in lines if not line.startswith("%"))
    assert r"{}[1pt] \textbackslash{}input\{x\} 5\% \#\textasciicircum{}\textasciitilde{} a\_b" in body
    assert r"\toprule" in body and not re.search(r"\\input|(?<!\\)[%#_^]", body)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_whatever_the_names(tmp_path):
    greek = "αβγδεϵζηθικλμνξπρσςτυφϕχψω ΓΔΘΛΞΠΣΥΦΨΩ"
    names = [
        greek,
        "≤≥≠≈∈∇√ℓ∞×−±→ é ß ł “q” –—…",
        "} \\\\ \\end{table} $$ ^^M",
        "*",
        '(a) "b" !` --',
        "\x1b\x00",
    ]
    questions, records, arms = flipped_run({ArmInfo(name): (3, 1) for name in names})
    odd = Result(Run({"arms": {}}, {}, questions, records, summarize(questions, records, arms, [ACC])))
    tables = [report(each, tmp_path / "t.tex").read_text() for each in (odd, comparison(), suite(), sweep())]
    lines = [r"\documentclass{article}\usepackage{booktabs}\begin{document}", *tables, r"\end{document}"]
    (tmp_path / "paper.tex").write_text("\n".join(lines))
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Missing character" not in (tmp_path / "paper.log").read_text(errors="replace")


def test_csv_has_the_figures_of_the_table_and_no_formula(result, tmp_path):
    with report(result, tmp_path / "table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["accuracy"]) for row in rows] == result.table()["accuracy"].to_pylist()
    names = {row.get(key, "") for row in rows for key in ("task", "arm", "versus")}
    assert any(name.endswith("=1+1") for name in names) and not any(
        re.match(r"\s*[=+@-]", name) for name in names
    )


@pytest.mark.parametrize("ending", ["tex", "md", "csv"])
def test_a_sweep_is_written_with_the_points_that_lost(tmp_path, ending):
    assert "layer=1,strength=0.5" in report(sweep(), tmp_path / f"table.{ending}").read_text()


def test_another_ending_is_refused(tmp_path):
    with pytest.raises(VPSError, match=r"ends in \.html, \.tex, \.md or \.csv"):
        report(single(), tmp_path / "summary.json")


def test_a_sweep_of_two_settings_is_a_heat_map():
    axes = sweep().plot().axes[0]
    assert np.allclose(axes.images[0].get_array(), [[-2, 0, 2], [0, 4, 8]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("layer", "strength")
    assert axes.patches[0].get_center().tolist() == [2, 1]


def test_fifty_arms_take_a_row_each_and_a_short_legend():
    questions, records, arms = flipped_run({ArmInfo(f"arm{i}"): (i % 7, 2) for i in range(50)}, n=20)
    summary = summarize(questions, records, arms, [ACC], rivals=True)
    assert len(shown(summary).splitlines()) < 75 and "arm49" in summary["arms"]["arm0"]["versus"]


def test_a_suite_of_many_arms_fits_80_columns_with_every_figure_whole():
    text = shown(suite().summary)
    assert max(map(len, text.splitlines())) <= 80 and text.count("75.0 (+75.0*)") == 5 * 7


def test_the_table_has_the_interval_of_the_golds_log_probability():
    result = single()
    row, test = (
        result.table().to_pylist()[1],
        result.summary["arms"][NAMES[0]]["versus"]["baseline"]["gold_logprob"],
    )
    assert [row["gold_logprob_low"], row["gold_logprob_high"]] == test["interval"]
