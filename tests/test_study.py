"""The study's plan runs with the public commands, and the published tables follow from the kept summaries."""

import contextvars
import json
import re
from pathlib import Path

import numpy as np
import pytest
import typer

from benchmarks.timing import Timing
from benchmarks.workloads import cloze_items
from cli_cases import succeeded, summary, write_arc
from examples import flan_t5
from study import copies, cost, official, second_half, suite, tables, ties
from study.contrasts import PLANNED
from study.findings import file_stem
from study.plan import load_plan
from study.report import finished, kept, write_report
from vps_eval import evaluate
from vps_eval.arms.loaded import default_name
from vps_eval.cli import app
from vps_eval.data import load_questions
from vps_eval.settings.calibration_file import Calibration, Fit, calibration_text
from vps_eval.settings.grids import load_grid
from vps_eval.settings.values import load_settings
from vps_jax import VPSError
from vps_models import score
from vps_models.scoring.requests import make_request

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parent.parent / "docs" / "results.md"
FULL = PAGE.with_suffix("") / "tables.md"


def command_of(module):
    (program := typer.Typer()).command()(module.main)
    return typer.main.get_command(program)


MODULES = {module.__name__: command_of(module) for module in (cost, second_half, suite, ties)}
ARTICLES = "".join(
    f" = Title {n} = \n \n the best answer {n} \n \n = = Part = = \n \n water light heat \n \n"
    for n in range(5)
)


def write_data(folder, items):
    names = "ARC-Easy-Train ARC-Easy-Test ARC-Challenge-Test ARC-Challenge-Test-all gsm8k-test"
    for seed, name in enumerate(names.split()):
        write_arc(folder / f"{name}.jsonl", items, seed)
    (folder / "wikitext-2-test.txt").write_text(ARTICLES)
    piqa = [
        {"goal": f"step {n}", "sol1": "water", "sol2": "light heat", "label": n % 2} for n in range(items)
    ]
    winogrande = [
        {"sentence": f"the {n} _ is best", "option1": "water", "option2": "light", "answer": str(1 + n % 2)}
        for n in range(items)
    ]
    for name, rows in (("piqa", piqa), ("winogrande", winogrande)):
        (folder / f"{name}-validation.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def suite_with(**p_values):
    def part(name):
        comparison = {"primary_metric": "acc", "acc": {"p_holm": p_values.get(name.rpartition(":")[2], 1)}}
        return {"arms": {"vps": {"versus": {"baseline": comparison}}}}

    return {"tasks": {name: part(name) for name in suite.TASKS}, "mean": part("mean")}


@pytest.mark.parametrize(
    ("p_values", "tasks"),
    [
        ({"arc": 0.001, "piqa": 0.06}, []),
        ({"piqa": 0.05}, ["harness:piqa"]),
        ({"mean": 0.01}, ["arc_challenge", "harness:piqa", "harness:winogrande"]),
    ],
)
def test_further_controls_follow_from_the_kept_summary_of_the_suite(tmp_path, p_values, tasks):
    plan = load_plan("cpu", tmp_path, None, None, None)
    assert not plan.is_skipped("gpt2-other-controls")
    plan.kept["gpt2-suite"] = suite_with(**p_values)
    arguments = plan.arguments("gpt2-other-controls")
    assert [arguments[i + 1] for i, word in enumerate(arguments) if word == "--task"] == tasks
    assert plan.is_skipped("gpt2-other-controls") == (not tasks)


@pytest.mark.parametrize("path", [PAGE, FULL], ids=lambda path: path.name)
def test_the_published_tables_are_those_of_the_kept_summaries(path):
    page = path.read_text(encoding="utf-8")
    assert tables.fill(page, kept(PAGE)) == page != tables.fill(page, {})
    assert all((path.parent / link).exists() for link in re.findall(r"\]\(([^):#]+)[)#]", page))


def test_the_page_is_short_and_every_other_table_is_on_the_full_one():
    short, full = (path.read_text(encoding="utf-8") for path in (PAGE, FULL))
    assert len(short.splitlines()) <= 120 and short.index("Flan-T5") < short.index("Qwen")
    assert sorted(re.findall(r"<!-- table: (\w+)", short + full)) == sorted(tables.tables({}))


def test_the_kept_summaries_are_of_planned_runs_and_hold_no_absolute_path():
    runs = load_plan("cpu", Path(), None, None, None).runs
    assert kept(PAGE) and kept(PAGE).keys() <= runs.keys()
    assert not [
        word
        for found in kept(PAGE).values()
        for word in found["run"]["argv"] or ()
        if Path(word).is_absolute()
    ]


@pytest.mark.parametrize("scale", ["cpu", "paper"])
def test_every_command_parses_and_needs_only_earlier_runs(tmp_path, scale):
    plan, commands, tried = load_plan(scale, tmp_path, None, None, None), typer.main.get_command(app), 0
    for run in plan.runs:
        name, *arguments = plan.arguments(run)
        if name == flan_t5.__name__:
            given = vars(flan_t5.parser().parse_args(arguments))
        else:
            with commands.make_context("vps", ["demo"]) as parent:
                given = (commands.commands | MODULES)[name].make_context(name, arguments, parent).params
        (folder := tmp_path / run).mkdir()
        assert Path(given["out"]) == folder
        if name == second_half.__name__:
            (folder / second_half.FILE).write_text("Some text.")
            result = {"text": second_half.FILE}
        elif run.endswith("-suite"):
            result = suite_with(mean=0.01)
        elif name == "sweep":
            points = load_grid(given["grid"]).product()
            result, tried = {"sweep": {"points": points, "best": next(iter(points))}}, tried + len(points)
        elif name == "calibrate":
            (folder / "calibration.toml").write_text("tau = 1")
            result = {"calibration": {"file": "calibration.toml"}}
        else:
            result = {}
        (folder / "summary.json").write_text(json.dumps(result))
    assert tried == copies.SETTINGS_TRIED


def test_a_sweeps_winner_goes_on_to_the_test_split_and_into_the_report(vps, tiny_folder, tmp_path):
    (data := tmp_path / "my data").mkdir()
    write_data(data, 8)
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


def test_files_are_named_for_the_model_and_a_run_replaces_the_earlier_one_of_its_name(tmp_path):
    runs, page, folder = kept(PAGE), tmp_path / "results.md", tmp_path / "results"

    def files():
        return {path.name for path in folder.iterdir()}

    def as_first_released(name):
        return {key: value for key, value in runs[name].items() if key != "name_in_plan"}

    folder.mkdir()
    for name in ("large-easy", "small-easy"):
        (folder / f"{name}.json").write_text(json.dumps(as_first_released(name)))
    write_report({"large-easy": as_first_released("large-easy")}, page)
    assert files() == {"qwen2.5-coder-0.5b-easy.json", "small-easy.json"}
    write_report({"small-easy": as_first_released("large-easy")}, page)
    assert files() == {"qwen2.5-coder-0.5b-easy.json", "qwen2.5-coder-0.5b-easy-small.json"}
    assert kept(page).keys() == {"large-easy", "small-easy"}

    (run := tmp_path / "runs" / "small-scale-1").mkdir(parents=True)
    (run / "calibration.toml").write_text("tau = 1")
    write_report({run.name: runs[run.name]}, page, run.parent)
    assert (folder / "smollm2-135m-scale-1.toml").read_text() == "tau = 1"
    runs[run.name]["run"]["model"]["name"] = "me/My Model: v1.5"
    write_report({run.name: runs[run.name]}, page, run.parent)
    assert {name for name in files() if "scale" in name} == {
        f"my-model-v1.5-scale-1.{ending}" for ending in ("json", "toml")
    }


def test_a_page_without_a_place_for_a_table_with_rows_gets_a_warning(tmp_path):
    (page := tmp_path / "results.md").write_text("<!-- table: official -->\n<!-- end -->\n")
    with pytest.warns(UserWarning, match="no place for the tables official_controls;"):
        write_report({"gpt2-easy": kept(PAGE)["gpt2-easy"]}, page)
    assert "| GPT-2 | ARC-Easy |" in page.read_text(encoding="utf-8")


def test_a_perplexity_names_the_text_that_it_was_measured_on():
    run = kept(PAGE)["gpt2-sc-text"]
    run["run"]["data"]["name"] = "LICENSE"
    assert "| plain scale | LICENSE |" in tables.tables({"small-vps-0-text": run})["other_text"]


def test_each_change_gets_its_own_time():
    times = {"baseline": 1, "guided": 2, "gpt2-sc/vps": 3, "gpt2-sc/fitted_scale": 4, "gpt2-vps/vps": 5}
    found = {way.label: official.time_taken({"gpt2-cost": {"times": times}}, way) for way in official.METHODS}
    wanted = {"classifier-free guidance": 2, "SC gains": 3, "plain scale": 4, "VPS gains": 5}
    assert {label: time for label, time in found.items() if time} == wanted


def test_the_cost_is_a_time_over_the_baselines(tiny_folder, tmp_path, monkeypatch):
    seconds = {"baseline": Timing(2, 9), "guided": Timing(5, 1)}
    monkeypatch.setattr(cost, "interleave", lambda calls, rounds: {name: seconds[name] for name in calls})
    monkeypatch.setattr(cost, "tune_process", lambda: None)
    cost.main(str(tiny_folder), tmp_path / "gpt2-cost", [], str(write_arc(tmp_path / "q.jsonl", 4)), limit=3)
    found = finished(tmp_path, ["gpt2-cost"])["gpt2-cost"]
    assert (found["items"], found["times"]) == (3, {"baseline": 1, "guided": 2.5})
    assert file_stem("gpt2-cost", found) == "tiny-qwen2-cost"


def test_the_kept_contrasts_are_the_planned_ones_and_gpt2s_are_against_the_plain_scale():
    for name, run in kept(PAGE).items():
        for made in run.get("contrasts", ()):
            assert (made["arm"], made["other_run"], made["other_arm"]) in PLANNED[name]
    assert PLANNED["gpt2-both-test"] == PLANNED["gpt2-vps-test"] == [("vps", "gpt2-sc-test", "fitted_scale")]


def test_no_fit_or_search_reads_a_split_that_is_tested():
    for name, command in load_plan("cpu", Path(), None, None, None).runs.items():
        if command.startswith(("calibrate", "sweep")):
            assert "{easy_train}" in command and not re.search("_test|_all|wikitext", command), name


def test_each_tested_fit_is_kept_with_the_numbers_that_were_tested():
    runs = kept(PAGE)
    tested = [name for name, run in runs.items() if "calibration" in run and f"{name}-test" in runs]
    assert tested
    for name in tested:
        settings = load_settings(FULL.parent / f"{file_stem(name, runs[name])}.toml", None)
        arms, own = runs[f"{name}-test"]["run"]["arms"], default_name(settings)
        fits = {own: (dict(settings.vps.gains), dict(settings.scales))}
        fits |= {arm: (fit.gains, fit.scales) for arm, fit in settings.calibration.controls.items()}
        assert fits == {arm: (it["gains"], it.get("scales", {})) for arm, it in arms.items() if "gains" in it}


def test_the_penalty_gets_whole_articles_from_the_second_half(tmp_path):
    write_data(tmp_path, 2)
    plan = load_plan("cpu", tmp_path / "runs", tmp_path, None, None)
    module, *arguments = plan.command("penalty-text")
    MODULES[module].main(arguments, standalone_mode=False)
    arguments = plan.arguments("gpt2-kl")
    text = Path(arguments[arguments.index("--kl-data") + 1]).read_text()
    assert text == ARTICLES[ARTICLES.index(" = Title 3") :].rstrip()
    assert finished(plan.out, list(plan.runs)) == {}
    with pytest.raises(VPSError, match="no article starts"):
        second_half.second_half(ARTICLES + "no title " * 99)


def test_the_timed_scorers_are_the_arms_that_are_evaluated(tiny, tmp_path):
    data = write_arc(tmp_path / "questions.jsonl", 4)
    fit = load_settings(None, {"targets": "up_proj"}).values() | {"gains": {"layers_0/mlp/up_proj": 4.0}}
    controls = {
        "fitted_scale": Fit(scales={"layers_0/mlp/up_proj": 1.5}),
        "fitted_random": Fit({"layers_1/mlp/up_proj": -4.0}),
    }
    record = Calibration("tiny", tiny.fingerprint, "cloze", 1.0, 1.0, "", controls=controls)
    (file := tmp_path / "calibration.toml").write_text(calibration_text(fit, record))
    records = evaluate("arc", tiny, config=file, data=data).items().to_pylist()
    items, timed = cloze_items(tiny, load_questions("arc", data)), dict(cost.scorers(tiny, [file]))
    assert list(timed) == ["baseline", "guided", *(f"{tmp_path.name}/{arm}" for arm in ("vps", *controls))]
    for name in timed.keys() - {"guided"}:
        wanted = [record["logprobs"] for record in records if record["arm"] == name.rpartition("/")[2]]
        assert np.concatenate(timed[name](items)) == pytest.approx(np.concatenate(wanted), abs=1e-4)


def test_the_official_families_count_their_whole_plan():
    run = kept(PAGE)["small-vps-0-test"]
    for arm, other in [("vps", "baseline"), ("vps", "fitted_scale"), ("vps", "fitted_random")]:
        run["arms"][arm]["versus"][other]["acc_fitted"]["p"] = 0.001 if other != "fitted_random" else 0.01
    for arm in ("fitted_scale", "fitted_random"):
        run["arms"][arm]["versus"]["baseline"]["acc_fitted"]["p"] = 0.5
    runs = {"gpt2-sc-test": run, "gpt2-easy": run}
    assert [f.corrected_p for f in official.official(runs)] == pytest.approx([0.003])
    assert [f.corrected_p for f in official.neighbours(runs)] == pytest.approx([1, 0.007, 1])
    assert [f.corrected_p for f in official.neighbours_cause(runs)] == pytest.approx([0.004, 0.03])


def test_corrections_count_the_whole_plan_even_when_runs_are_missing():
    run = kept(PAGE)["large-easy"]
    run["arms"]["vps"]["versus"]["baseline"]["acc_norm"] |= {"p": 0.001, "p_holm": 0.001}
    ((first,), (second,)) = copies.headline({"large-easy": run}), copies.search({"small-easy-gamma": run})
    assert (first.corrected_p, second.corrected_p) == pytest.approx((0.005, 0.030))
    assert (
        run["arms"]["vps"]["versus"]["baseline"]["acc_norm"]["detectable"]
        < first.detectable
        < second.detectable
    )


def test_a_folder_without_data_or_an_unknown_run_is_refused_and_one_missing_file_comes_from_the_hub(tmp_path):
    with pytest.raises(VPSError, match=r"has none of ARC-Easy-Train\.jsonl"):
        load_plan("cpu", tmp_path, tmp_path, None, None)
    write_data(tmp_path, 2)
    (tmp_path / "wikitext-2-test.txt").unlink()
    with pytest.warns(UserWarning, match=r"lacks wikitext-2-test\.txt, so"):
        plan = load_plan("cpu", tmp_path, tmp_path, None, None)
    assert "Salesforce/wikitext" in plan.arguments("gpt2-text")
    assert str(tmp_path / "ARC-Easy-Test.jsonl") in plan.arguments("gpt2-easy")
    with pytest.raises(VPSError, match="large-easy"):
        load_plan("cpu", tmp_path, None, None, None).arguments("large-eas")


def test_a_contrast_pairs_two_runs_and_a_repacked_run_copies_nothing(vps, tiny_folder, tmp_path):
    write_data(tmp_path, 12)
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
    requests = [make_request(tiny.tokenizer, *item) for item in items]
    (scores, features), (_, others) = (ties._run(tiny, requests, gain, 32) for gain in (1.0, -9.0))
    assert scores == pytest.approx([row[0] for row in score(tiny, items, tiny.patch())], abs=1e-3)
    assert (features != others).any()


def test_the_three_questions_run_and_compute_no_arm_twice(vps, tiny_folder, tmp_path, capsys, monkeypatch):
    pytest.importorskip("lm_eval")
    monkeypatch.setattr(suite.vps_eval, "tune_process", lambda: None)
    write_data(tmp_path, 8)
    plan = load_plan("cpu", out := tmp_path / "runs", tmp_path, None, str(tiny_folder))
    plan.words["medium"] = plan.words["small"]
    out.mkdir()

    def run(name, *more):
        module, *arguments = plan.arguments(name)
        if module not in MODULES:
            succeeded(result := vps(module, *arguments, *more))
            return result[2]
        contextvars.copy_context().run(MODULES[module].main, arguments, standalone_mode=False)
        return capsys.readouterr().err

    run("small-suite")
    found = summary(out / "small-suite")
    assert list(found["mean"]["averaged"].values()) == ["acc_norm", "acc_norm", "acc_norm", "acc"]
    assert "reused 16 records" in run("small-easy-controls")
    found["mean"] = suite_with(mean=0.01)["mean"]
    (out / "small-suite" / "summary.json").write_text(json.dumps(found))
    assert run("small-other-controls").count("reused 16 records") == 3
    run("small-both", "--epochs", "1", "--set", "targets=up_proj")
    assert "reused 8 records" in run("small-both-test")
    few = ["--pool", "8", "--hardest", "3", "--set", "targets=up_proj"]
    run("medium-self", *few)
    assert "reused 8 records" in run("medium-gold", *few)
    write_report(finished(out, list(plan.runs)), out / "results.md", out)
