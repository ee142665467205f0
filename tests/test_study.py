"""The study's plan runs with the public commands, and the published tables follow from the kept summaries."""

import json
import re
from pathlib import Path

import pytest
import typer

from cli_cases import succeeded, summary, write_arc
from study import findings, tables, ties
from study.plan import load_plan
from study.report import finished, kept, write_report
from vps_eval.cli import app
from vps_eval.settings.grids import load_grid
from vps_jax import VPSError
from vps_models import score
from vps_models.scoring.requests import make_request

PAGE = Path(__file__).parent.parent / "docs" / "results.md"
FULL = PAGE.with_suffix("") / "tables.md"
(probe := typer.Typer()).command()(ties.main)
TIES = typer.main.get_command(probe)


@pytest.mark.parametrize("path", [PAGE, FULL], ids=lambda path: path.name)
def test_the_published_tables_are_those_of_the_kept_summaries(path):
    page = path.read_text(encoding="utf-8")
    assert tables.fill(page, kept(PAGE)) == page != tables.fill(page, {})
    assert all((path.parent / link).exists() for link in re.findall(r"\]\(([^):#]+)[)#]", page))


def test_the_page_is_short_and_every_other_table_is_on_the_full_one():
    short, full = (path.read_text(encoding="utf-8") for path in (PAGE, FULL))
    assert len(short.splitlines()) <= 120 and short.count("<!-- table:") == 1
    assert sorted(re.findall(r"<!-- table: (\w+)", short + full)) == sorted(tables.tables({}))


def test_the_kept_summaries_are_of_planned_runs_and_hold_no_absolute_path():
    runs = load_plan("cpu", Path(), None, None, None).runs
    assert kept(PAGE) and kept(PAGE).keys() <= runs.keys()
    assert not [
        word for found in kept(PAGE).values() for word in found["run"]["argv"] if Path(word).is_absolute()
    ]


@pytest.mark.parametrize("scale", ["cpu", "paper"])
def test_every_command_parses_and_needs_only_earlier_runs(tmp_path, scale):
    plan, commands, tried = load_plan(scale, tmp_path, None, None, None), typer.main.get_command(app), 0
    for run in plan.runs:
        name, *arguments = plan.arguments(run)
        with commands.make_context("vps", ["demo"]) as parent:
            given = (commands.commands | {"ties": TIES})[name].make_context(name, arguments, parent).params
        (folder := tmp_path / run).mkdir()
        if name == "sweep":
            points = load_grid(given["grid"]).product()
            result, tried = {"sweep": {"points": points, "best": next(iter(points))}}, tried + len(points)
        elif name == "calibrate":
            (folder / "calibration.toml").write_text("tau = 1")
            result = {"calibration": {"file": "calibration.toml"}}
        else:
            result = {}
        (folder / "summary.json").write_text(json.dumps(result))
    assert tried == findings.SETTINGS_TRIED


def test_a_sweeps_winner_goes_on_to_the_test_split_and_into_the_report(vps, tiny_folder, tmp_path):
    (data := tmp_path / "my data").mkdir()
    names = "ARC-Easy-Train ARC-Easy-Test ARC-Challenge-Test gsm8k-test"
    for seed, name in enumerate(names.split()):
        write_arc(data / f"{name}.jsonl", 8, seed)
    plan = load_plan("cpu", out := tmp_path / "runs", data, None, str(tiny_folder))
    out.mkdir()
    with pytest.raises(VPSError, match="small-gamma: this run has not finished"):
        plan.arguments("small-easy-gamma")
    for name in ("small-easy", "small-gamma", "small-easy-gamma"):
        succeeded(vps(*plan.arguments(name), "--set", "targets=up_proj"))
    best, tested = summary(out / "small-gamma")["sweep"]["best"], summary(out / "small-easy-gamma")["run"]
    assert (
        best == f"gamma={tested['arms']['vps']['gamma']}" and tested["data"]["name"] == "ARC-Easy-Test.jsonl"
    )

    write_report(finished(out, list(plan.runs)), page := out / "results.md")
    text = page.read_text(encoding="utf-8")
    assert "| tiny-qwen2 | ARC-Easy, best γ | 8 |" in text
    assert f"| `{best}` | 6 |" in text and "Not run." in text
    assert {path.name for path in (out / "results").glob("*.png")} == {"gamma.png"}


def test_a_run_added_to_a_page_leaves_its_text_and_its_other_runs(tmp_path):
    runs, page = kept(PAGE), tmp_path / "results.md"
    page.write_text("My words.\n\n" + tables.blank_page())
    (tmp_path / "results").mkdir()
    (further := tmp_path / "results" / "more.md").write_text(page.read_text())
    for name in ("large-easy", "small-easy"):
        write_report({name: runs[name]}, page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("My words.") and further.read_text(encoding="utf-8") == text
    assert "| Qwen2.5-Coder-0.5B | ARC-Easy |" in text and "| SmolLM2-135M | ARC-Easy |" in text


def test_corrections_count_the_whole_plan_even_when_runs_are_missing():
    run = kept(PAGE)["large-easy"]
    run["arms"]["vps"]["versus"]["baseline"]["acc_norm"] |= {"p": 0.001, "p_holm": 0.001}
    ((first,), (second,)) = findings.headline({"large-easy": run}), findings.search({"small-easy-gamma": run})
    assert (first.corrected_p, second.corrected_p) == pytest.approx((0.005, 0.030))
    assert (
        run["arms"]["vps"]["versus"]["baseline"]["acc_norm"]["detectable"]
        < first.detectable
        < second.detectable
    )


def test_a_missing_data_file_or_run_name_is_refused(tmp_path):
    with pytest.raises(VPSError, match=r"ARC-Easy-Train\.jsonl: no such file"):
        load_plan("cpu", tmp_path, tmp_path, None, None)
    with pytest.raises(VPSError, match="large-easy"):
        load_plan("cpu", tmp_path, None, None, None).arguments("large-eas")


def test_a_contrast_pairs_two_runs_and_a_repacked_run_copies_nothing(vps, tiny_folder, tmp_path):
    for name in ("ARC-Easy-Train", "ARC-Easy-Test", "ARC-Challenge-Test", "gsm8k-test"):
        write_arc(tmp_path / f"{name}.jsonl", 12)
    plan = load_plan("cpu", out := tmp_path / "runs", tmp_path, None, str(tiny_folder))
    out.mkdir()
    names = ["small-float32", "small-float32-repacked"]
    assert ["--reuse" in plan.arguments(name) for name in names] == [True, False]
    for name, gain in zip(names, (1, -9), strict=True):
        succeeded(vps(*plan.arguments(name), "--set", "targets=up_proj", "--set", f"gain={gain}"))
    found = finished(out, names)
    same, other = found[names[1]]["contrasts"]
    assert same["largest_shift"] < 1e-4 < other["median_shift"] and "contrasts" not in found[names[0]]
    before, after = (found[name]["arms"]["vps"]["acc_norm"]["accuracy"] for name in names)
    assert (other["before"], other["after"]) == pytest.approx((before, after))
    assert other["comparison"]["acc_norm"]["difference"] == pytest.approx(after - before)
    assert "| the batches, in float32 | vps | 12 |" in tables.tables(found)["rounding"]


def test_the_probe_of_ties_scores_as_the_product_does_and_sees_a_changed_selection(tiny):
    items = [("the best answer", [" water light heat"]), ("many a morning step there", [" user"])]
    requests = [make_request(tiny, *item) for item in items]
    (scores, features), (_, others) = (ties._run(tiny, requests, gain, 32) for gain in (1.0, -9.0))
    assert scores == pytest.approx([row[0] for row in score(tiny, items, tiny.patch())], abs=1e-3)
    assert (features != others).any()
