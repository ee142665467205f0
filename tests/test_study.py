"""The study's plan runs with the public commands, and the published tables follow from the kept summaries."""

import contextvars
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from scipy.stats import binomtest

from benchmarks.timing import Timing
from benchmarks.workloads import cloze_items
from cli_cases import succeeded, summary, write_arc
from examples import flan_t5
from study import __main__ as command
from study import copies, cost, official, questions, second_half, suite, tables
from study.contrasts import PLANNED
from study.findings import Missing, change_text, file_stem, model_name
from study.plan import load_plan
from study.plots import effects, plots
from study.report import finished, kept, write_report
from vps_eval import evaluate
from vps_eval.arms.loaded import default_name
from vps_eval.cli import app
from vps_eval.data import load_questions
from vps_eval.settings.calibration_file import Calibration, Fit, calibration_text
from vps_eval.settings.values import load_settings
from vps_jax import VPSError

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parent.parent / "docs" / "results.md"
FULL = PAGE.with_suffix("") / "tables.md"


def plan_in(out):
    return load_plan("cpu", out, None, None, None)


PLAN = plan_in(Path("no runs"))


def command_of(module):
    (program := typer.Typer()).command()(module.main)
    return typer.main.get_command(program)


MODULES = {module.__name__: command_of(module) for module in (cost, second_half, suite)}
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
    assert tables.fill(page, kept(PAGE), PLAN) == page != tables.fill(page, {}, PLAN)
    assert all((path.parent / link).exists() for link in re.findall(r"\]\(([^):#]+)[)#]", page))


def test_the_page_is_short_and_every_other_table_is_on_the_full_one():
    short, full = (path.read_text(encoding="utf-8") for path in (PAGE, FULL))
    assert len(short.splitlines()) <= 120 and short.index("results/effects.png") < short.index("## ")
    assert sorted(re.findall(r"<!-- table: (\w+)", short + full)) == sorted(tables.tables({}, PLAN))


def test_the_kept_summaries_are_of_planned_runs_and_hold_no_absolute_path():
    assert kept(PAGE) and kept(PAGE).keys() <= PLAN.runs.keys()
    assert not re.findall(r'["=]/\w[^"]*', json.dumps(kept(PAGE)))


@pytest.mark.parametrize(("scale", "model"), [("cpu", None), ("paper", None), ("cpu", "me/mine")])
def test_every_command_parses_and_needs_only_earlier_runs(tmp_path, scale, model):
    plan, commands = load_plan(scale, tmp_path, None, None, None, model), typer.main.get_command(app)
    for run in plan.runs:
        name, *arguments = plan.arguments(run)
        if name == flan_t5.__name__:
            given = vars(flan_t5.parser().parse_args(arguments))
        else:
            with commands.make_context("vps", ["demo"]) as parent:
                given = (commands.commands | MODULES)[name].make_context(name, arguments, parent).params
        (folder := tmp_path / run).mkdir()
        assert Path(given["out"]) == folder
        assert model in (None, given.get("model"))
        if name == second_half.__name__:
            (folder / second_half.FILE).write_text("Some text.")
            result = {"text": second_half.FILE}
        elif run.endswith("-suite"):
            result = suite_with(mean=0.01)
        elif name == "calibrate":
            (folder / "calibration.toml").write_text("tau = 1")
            result = {"calibration": {"file": "calibration.toml"}}
        else:
            result = {}
        (folder / "summary.json").write_text(json.dumps(result))


def test_a_run_added_to_a_page_leaves_its_text_and_its_other_runs(tmp_path):
    runs, page = kept(PAGE), tmp_path / "results.md"
    page.write_text("My words.\n\n" + tables.blank_page(PLAN))
    (tmp_path / "results").mkdir()
    (further := tmp_path / "results" / "more.md").write_text(page.read_text())
    for name in ("large-easy", "gpt2-easy"):
        write_report({name: runs[name]}, page, PLAN)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("My words.") and further.read_text(encoding="utf-8") == text
    assert "| Qwen2.5-Coder-0.5B (copy) | ARC-Easy | 2376 |" in text and "| GPT-2 | ARC-Easy | 2376 |" in text


def test_files_are_named_for_the_model_and_a_run_replaces_the_earlier_one_of_its_name(tmp_path):
    runs, page, folder = kept(PAGE), tmp_path / "results.md", tmp_path / "results"

    def files():
        return {path.name for path in folder.iterdir() if path.suffix != ".png"}

    def as_first_released(name):
        return {key: value for key, value in runs[name].items() if key != "name_in_plan"}

    folder.mkdir()
    for name in ("large-easy", "small-easy"):
        (folder / f"{name}.json").write_text(json.dumps(as_first_released("large-easy")))
    page.write_text(
        earlier := "<!-- table: ablation -->\n| a row |\n<!-- end -->\n" + tables.blank_page(PLAN)
    )
    write_report({"large-easy": as_first_released("large-easy")}, page, PLAN)
    assert files() == {"qwen2.5-coder-0.5b-easy.json", "small-easy.json"}
    assert page.read_text(encoding="utf-8").splitlines()[:3] == earlier.splitlines()[:3]
    write_report({"small-easy": as_first_released("large-easy")}, page, PLAN)
    assert files() == {"qwen2.5-coder-0.5b-easy.json", "qwen2.5-coder-0.5b-easy-small.json"}
    assert kept(page).keys() == {"large-easy", "small-easy"}

    (run := tmp_path / "runs" / "large-scale-0").mkdir(parents=True)
    (run / "calibration.toml").write_text("tau = 1")
    write_report({run.name: runs[run.name]}, page, plan_in(run.parent))
    assert (folder / "qwen2.5-coder-0.5b-scale-0.toml").read_text() == "tau = 1"
    runs[run.name]["run"]["model"]["name"] = "me/My Model: v1.5"
    write_report({run.name: runs[run.name]}, page, plan_in(run.parent))
    assert {name for name in files() if "scale" in name} == {
        f"my-model-v1.5-scale-0.{ending}" for ending in ("json", "toml")
    }


def test_a_bound_just_below_zero_does_not_look_like_a_gain():
    assert change_text({"difference": 0.01, "interval": [-0.0004, 0.021]}) == "+1.0 [-0.0, +2.1]"


def test_only_the_quantised_copy_is_called_a_copy():
    runs = kept(PAGE)
    assert {model_name(run) for name, run in runs.items() if name.startswith("large-")} == {
        "Qwen2.5-Coder-0.5B (copy)"
    }
    runs["large-easy"]["run"]["model"]["fingerprint"] = "that of the official weights"
    assert model_name(runs["large-easy"]) == "Qwen2.5-Coder-0.5B"


def test_a_page_without_a_place_for_a_table_with_rows_gets_a_warning(tmp_path):
    (page := tmp_path / "results.md").write_text("<!-- table: official -->\n<!-- end -->\n")
    with pytest.warns(UserWarning, match="no place for the tables pending, official_controls;"):
        write_report({"gpt2-easy": kept(PAGE)["gpt2-easy"]}, page, PLAN)
    assert "| GPT-2 | ARC-Easy |" in page.read_text(encoding="utf-8")


def test_a_perplexity_names_the_text_that_it_was_measured_on():
    run = kept(PAGE)["gpt2-sc-text"]
    run["run"]["data"]["name"], run["arms"]["scale"] = "LICENSE", run["arms"]["fitted_scale"]
    assert "| plain scale | LICENSE |" in tables.tables({"large-scale-0-text": run}, PLAN)["other_text"]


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
    found = finished(plan_in(tmp_path))["gpt2-cost"]
    assert (found["items"], found["times"]) == (3, {"baseline": 1, "guided": 2.5})
    assert file_stem("gpt2-cost", found) == "tiny-qwen2-cost"


def test_the_kept_contrasts_are_the_planned_ones_and_gpt2s_are_against_the_plain_scale():
    for name, run in kept(PAGE).items():
        for made in run.get("contrasts", ()):
            assert (made["arm"], made["other_run"], made["other_arm"]) in PLANNED[name]
    assert PLANNED["gpt2-both-test"] == PLANNED["gpt2-vps-test"] == [("vps", "gpt2-sc-test", "fitted_scale")]


def test_no_fit_reads_a_split_that_is_tested():
    for name, line in PLAN.runs.items():
        if line.startswith("calibrate"):
            assert "{easy_train}" in line and not re.search("_test|_all|wikitext", line), name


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
    assert finished(plan) == {}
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
    run = kept(PAGE)["gpt2-sc-test"]
    for arm, other in [("vps", "baseline"), ("vps", "fitted_scale"), ("vps", "fitted_random")]:
        run["arms"][arm]["versus"][other]["acc_fitted"]["p"] = 0.001 if other != "fitted_random" else 0.01
    for arm in ("fitted_scale", "fitted_random"):
        run["arms"][arm]["versus"]["baseline"]["acc_fitted"]["p"] = 0.5
    runs = {"gpt2-sc-test": run, "gpt2-easy": run}
    assert corrected(official.official(runs)) == pytest.approx([0.003])
    assert corrected(official.neighbours(runs)) == pytest.approx([1, 0.007, 1])
    assert corrected(official.neighbours_cause(runs)) == pytest.approx([0.004, 0.03])
    assert corrected(questions.added({"small-both-test": run}, PLAN)) == pytest.approx([0.002, 0.01])


def corrected(rows):
    return [row.corrected_p for row in rows if not isinstance(row, Missing)]


def test_corrections_count_the_whole_plan_even_when_runs_are_missing():
    run = kept(PAGE)["large-easy"]
    test = run["arms"]["vps"]["versus"]["baseline"]["acc_norm"]
    test |= {"p": 0.001, "p_holm": 0.001}
    (finding,) = copies.headline({"large-easy": run})
    assert finding.corrected_p == pytest.approx(0.005) and test["detectable"] < finding.detectable
    runs = {"small-suite": {"tasks": dict.fromkeys(suite.TASKS, run), "mean": run}, "medium-gold": run}
    assert corrected(questions.means(runs, PLAN)) == pytest.approx([0.003])
    assert corrected(questions.tasks(runs, PLAN)) == pytest.approx([0.012] * 4)
    assert corrected(questions.pipeline(runs, PLAN)) == pytest.approx([0.002])
    assert "| 0.003 | **+0.0** |" in tables.tables({"small-suite": runs["small-suite"]}, PLAN)["suites"]


def test_a_planned_run_without_a_result_is_named_in_the_tables_and_the_plot():
    run = kept(PAGE)["gpt2-easy"]
    runs = {"gpt2-easy": run, "gpt2-suite": {"tasks": dict.fromkeys(suite.TASKS, run), "mean": run}}
    made = tables.tables(runs, PLAN)
    to_come, not_needed = (set(re.findall("`(.+?)`", part)) for part in made["pending"].split("Not called"))
    assert not_needed == {"gpt2-other-controls"}
    assert to_come == PLAN.runs.keys() - runs.keys() - not_needed - {"penalty-text"}
    assert "| SmolLM2-360M | not yet run |" in made["suites"]
    (lines,) = effects(runs, PLAN).values()
    assert Missing("SmolLM2-360M", "label-free refinement") in lines
    assert sum(line[:2] == ("GPT-2", "ARC-Easy") for line in lines) == 1


@pytest.mark.parametrize(("chance", "words"), [(0.25, "is measurably"), (0.39, "is not measurably")])
def test_the_pipelines_baseline_is_set_against_chance(chance, words):
    run = kept(PAGE)["t5-challenge"] | {"chance": chance}
    assert f"41.1% [38.3, 44.0] {words} above" in questions.pipeline_baseline({"medium-gold": run}, PLAN)


def test_the_pipelines_tables_are_of_all_its_items_and_of_the_hardest():
    made = tables.tables({"medium-gold": kept(PAGE)["t5-challenge"]}, PLAN)
    assert "| label-free refinement |  | not yet run |" in made["pipeline"]
    assert "oracle | 1172 | 41.1 → 40.1 | 26 / 38 | -1.0 [-2.4, +0.3] | 0.337 | 0.169 |" in made["pipeline"]
    assert "oracle | 390 | 32.3 → 30.0 | 24 / 33 | -2.3 [-6.2, +1.5] |" in made["pipeline_hardest"]


def test_a_model_without_a_chat_template_gets_the_pipeline_on_plain_prompts(tmp_path, monkeypatch):
    started, checkpoint = [], SimpleNamespace(tokenizer=SimpleNamespace(has_chat_template=False))
    monkeypatch.setattr(command, "open_checkpoint", lambda model: checkpoint)
    monkeypatch.setattr(command, "subprocess", SimpleNamespace(call=started.append))
    command.main("me/mine", out=tmp_path, only=["model-self"])
    (words,) = started
    assert "--refine" in words and "--chat" not in words and "--chat" in PLAN.arguments("medium-self")


def test_a_page_of_the_whole_study_is_refused_for_one_model(tmp_path):
    with pytest.raises(VPSError, match="give another --page"):
        command.main("me/mine", out=tmp_path, page=PAGE, report=True)
    with pytest.raises(VPSError, match="leave out --large"):
        command.main("me/mine", large="me/other", out=tmp_path)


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


def test_a_contrast_pairs_the_arms_of_two_runs(tiny, tmp_path):
    data, plan = write_arc(tmp_path / "questions.jsonl", 12), plan_in(tmp_path)
    for name, arm, scale in (("large-scale-0-test", "scale", -9.0), ("large-both-0-test", "vps", 9.0)):
        scaled = tiny.scaled({"layers_0/mlp/up_proj": scale})
        evaluate("arc", tiny, arms={arm: scaled}, data=data, out=tmp_path / name)
    found = finished(plan)
    (row,) = copies.cause(found)
    before = found["large-scale-0-test"]["arms"]["scale"]["acc_norm"]["accuracy"]
    after = found["large-both-0-test"]["arms"]["vps"]["acc_norm"]["accuracy"]
    assert before != after
    assert (row.before, row.after, row.test["difference"]) == pytest.approx((before, after, after - before))
    (tmp_path / "large-scale-0-test" / "summary.json").unlink()
    with pytest.warns(UserWarning, match="add --only large-scale-0-test"):
        assert copies.cause(finished(plan)) == []


class Knows:
    """A made-up model that prefers the answer `right` on the questions of these numbers, and fails on others."""

    def __init__(self, numbers, failing=()):
        self.numbers, self.failing = numbers, failing

    def score(self, items):
        scores = []
        for prompt, _ in items:
            n = int(re.search(r"\d+", prompt)[0])
            scores.append([np.nan if n in self.failing else -1 if n in self.numbers else -3, -2])
        return scores


def made_up_suite(model, out, arms, tasks=suite.TASKS):
    """Stores a suite whose tasks have 40, 60, 80 and 100 items, of which the baseline gets the first 20 right."""
    made = [type("Task", (suite.ARC,), {"name": name})() for name in tasks]
    data = {
        name: [{"question": f"{name} {n}", "choices": ["right", "wrong"], "answer": "A"} for n in range(size)]
        for name, size in zip(tasks, (40, 60, 80, 100), strict=False)
    }
    found = evaluate(made, Knows(range(20)), arms=arms, data=data, out=out).summary
    for task in found["tasks"].values():
        task["run"]["model"]["name"] = model
    (out / "summary.json").write_text(json.dumps(found))


def test_a_suites_gain_and_loss_reach_the_page_and_the_plot(tmp_path):
    made_up_suite("better", tmp_path / "gpt2-suite", {"vps": Knows(range(30))})
    made_up_suite("worse", tmp_path / "small-suite", {"vps": Knows(range(13), failing=[39])})
    controls = {"vps": Knows(range(30)), "random": Knows(range(24)), "reversed": Knows(range(8))}
    made_up_suite("better", tmp_path / "gpt2-other-controls", controls, ["harness:piqa"])
    made_up_suite("unfinished", tmp_path / "medium-suite", {"vps": Knows(range(30))})
    (tmp_path / "medium-suite" / "summary.json").unlink()
    plan, page = plan_in(tmp_path), tmp_path / "results.md"
    write_report(finished(plan), page, plan)

    text, gain = page.read_text(encoding="utf-8"), 10 * np.mean([100 / size for size in (40, 60, 80, 100)])
    assert re.search(
        rf"\| better \| 32.1 → 48.1 \| \+{gain:.1f} .*\| \*\*\+25.0\*\* \| \*\*\+16.7\*\* \|", text
    )
    assert re.search(r"\| worse \(4 items failed\) .*\| -17.9 \| -11.9 \| -8.9 \| -7.1 \|", text)
    assert "| SmolLM2-360M | not yet run |" in text and "unfinished" not in text
    assert "| better | PIQA: VPS against random | 40 | 60.0 → 75.0 | 6 / 0 | +15.0 [" in text
    runs = kept(page)
    wanted = [12 * binomtest(10, 10).pvalue] * 4 + [8 * binomtest(7, 7).pvalue] * 4
    assert corrected(questions.tasks(runs, plan)) == pytest.approx(wanted)
    better, worse, _ = questions.means(runs, plan)
    assert [better.corrected_p, worse.corrected_p] == pytest.approx(
        [3 * better.test["p"], 2 * worse.test["p"]], abs=0
    )

    (axes,) = plots(runs, plan)["effects"].axes
    labels = [label.get_text() for label in axes.get_yticklabels()]
    points = {labels[line.get_ydata()[0]]: line for line in axes.lines if line.get_marker() == "o"}
    lines = {
        labels[int(ends[0, 1])]: ends[:, 0] for drawn in axes.collections for ends in drawn.get_segments()
    }
    mean, loss = points["better: mean of four tasks"], points["worse: ARC-Easy"]
    assert [*mean.get_xdata(), *loss.get_xdata()] == pytest.approx([gain, -700 / 39])
    assert mean.get_markerfacecolor() != "white" == loss.get_markerfacecolor()
    assert lines["worse: mean of four tasks"] == pytest.approx(100 * np.array(worse.test["interval"]))
    assert points["better: PIQA: VPS against random"].get_xdata() == pytest.approx([15])
    assert "better: PIQA: random" not in points
    assert sum("items failed" in note.get_text() for note in axes.texts) == 5


def test_one_command_asks_any_model_the_three_questions_and_computes_no_arm_twice(
    vps, tiny_folder, tmp_path, capsys, monkeypatch
):
    pytest.importorskip("lm_eval")
    monkeypatch.setattr(suite.vps_eval, "tune_process", lambda: None)
    write_data(tmp_path, 8)
    out, reused, cheaper = tmp_path / "my runs", {}, ["--set", "targets=up_proj"]
    few = ["--pool", "8", "--hardest", "3", *cheaper]
    more = {"model-self": few, "model-gold": few, "model-both": ["--epochs", "1", *cheaper]}

    def call_in_this_process(words):
        _, _, module, *arguments = words
        name = Path(arguments[arguments.index("--out") + 1]).name
        if module in MODULES:
            monkeypatch.setattr("sys.argv", [module, *arguments])
            contextvars.copy_context().run(MODULES[module].main, arguments, standalone_mode=False)
            progress = capsys.readouterr().err
        else:
            succeeded(result := vps(*arguments, *more.get(name, ())))
            progress = result[2]
        reused[name] = sum(map(int, re.findall(r"reused (\d+) records", progress)))
        if name == "model-suite":  # as if VPS had changed the mean, which calls for every control
            found = summary(out / name)
            found["mean"]["arms"]["vps"]["versus"]["baseline"]["acc"]["p_holm"] = 0.01
            (out / name / "summary.json").write_text(json.dumps(found))
        return 0

    monkeypatch.setattr(command, "subprocess", SimpleNamespace(call=call_in_this_process))
    command.main(str(tiny_folder), data=tmp_path, out=out)
    assert list(reused.values()) == [0, 16, 48, 0, 8, 0, 8]
    runs, page = kept(out / "results.md"), (out / "results.md").read_text(encoding="utf-8")
    assert list(runs["model-suite"]["mean"]["averaged"].values()) == ["acc_norm"] * 3 + ["acc"]
    assert "Every planned run has a result." in page and "No results" not in page and "GPT-2" not in page
    assert "| tiny-qwen2 | mean of four tasks | 32 |" in page and "In the chat template, the base" in page
    assert (out / "results" / "effects.png").exists()
    assert "arc=data/ARC-Easy-Test.jsonl" in runs["model-suite"]["run"]["argv"]
    assert str(tmp_path.parent) not in json.dumps(runs)
