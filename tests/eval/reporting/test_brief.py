"""What a run's output leads with: the verdict, what was tried, and one table."""

import io
import json
import re
from pathlib import Path

import pytest
from rich.console import Console
from rich.text import Text
from test_reporting import Page, saved, sweep_of

from test_summary import BASELINE, RANDOM, VPS, flipped_run, flipped_summary
from vps_eval import load_run, report
from vps_eval.data import Question
from vps_eval.reporting.changed_settings import changed_settings
from vps_eval.reporting.headings import empty_win, what_was_tried
from vps_eval.reporting.plots import forest_plot, sweep_plot
from vps_eval.reporting.terminal import print_summary
from vps_eval.runs.legacy.summaries import upgrade_summary
from vps_eval.settings.values import Settings
from vps_eval.statistics.metrics import ACC, ACC_FITTED, LOSS
from vps_eval.statistics.summary import ArmInfo, summarize

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
DEFAULTS = json.loads(json.dumps(Settings().values()))
GAINS = {f"layers_{i}/mlp/up_proj": 0.5 for i in range(200)}


def shown(summary, verbose=False):
    """As on a terminal of 80 columns."""
    stream = io.StringIO()
    print_summary(summary, Console(file=stream, width=80, force_terminal=True, _environ={}), verbose)
    return "\n".join(line.rstrip() for line in Text.from_ansi(stream.getvalue()).plain.splitlines())


def words(text):
    return " ".join(text.split())


def run_of(arms, command="eval", **facts):
    arms = {"baseline": {}} | {name: DEFAULTS | changes for name, changes in arms.items()}
    return {"run": {"command": command, "arms": arms, **facts}}


# The study's probe of time is no run, and has no verdict.
SUMMARIES = sorted(path for path in ROOT.glob("docs/results/*.json") if '"verdict"' in path.read_text())


@pytest.mark.parametrize("path", SUMMARIES, ids=lambda path: path.stem)
def test_real_summaries_lead_with_the_verdict_and_fit_80_columns(path):
    summary = upgrade_summary(json.loads(path.read_text()))
    brief, verbose = shown(summary), shown(summary, verbose=True)
    for text in (brief, verbose):
        assert (
            re.sub(r"[\s.:;]", "", text)
            .lower()
            .startswith(re.sub(r"[\s.:;]", "", summary["verdict"]).lower())
        )
        if "tasks" not in summary:  # a suite's first sentence names its tasks, and may wrap
            assert re.fullmatch(r"[A-Z].{5,78}\.", text.splitlines()[0])
        # A command to copy is left whole.
        assert max(len(line) for line in text.splitlines() if "runs/" not in line) <= 80
        assert "…" not in text and "cloze" not in text
    assert "[95%]" in verbose and "[95%]" not in brief


def test_a_small_run_is_brief_and_shows_no_p_but_the_verdicts():
    questions, records, arms = flipped_run({VPS: (1, 1)}, n=24)
    for i, record in enumerate(records[24:]):
        record["logprobs"] = [logprob - 1 - i / 100 for logprob in record["logprobs"]]
    summary = summarize(questions, records, arms, [ACC]) | run_of({"vps": {}}, "demo", argv=["vps", "demo"])
    brief, verbose = shown(summary), shown(summary, verbose=True)
    assert len(brief.splitlines()) <= 18 and "<0.001" not in brief
    assert re.findall(r"^(\w+): ", brief, re.MULTILINE) == ["acc", "gold", "baseline", "change", "p"]
    assert brief.endswith("--verbose prints every table; after --out DIR, `vps report DIR` writes a page")
    assert "does not decide the verdict" in words(verbose[verbose.index("<0.001") :])


def test_the_defaults_are_those_of_the_settings():
    assert changed_settings(DEFAULTS | {"refine": "self"}) == {"refine": "label-free refinement"}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "the default settings"),
        ({"gamma": 0.3, "adaptive_gamma": False}, "gamma=0.3"),
        ({"adaptive_rank": False, "max_rank": 8}, "rank=2"),
        ({"gamma": 0.65, "iterations": 5}, "the default settings"),
        ({"gain": 0.0, "qk_coupling": False, "layers": [0, 4]}, "qk_coupling=false, gain=0 and layers=[0,4]"),
        ({"refine": "gold", "samples": 0}, "refinement against the gold answers (oracle) and samples=0"),
        ({"builder": {"function": "mine:pick", "digest": "ab"}}, "your own builder mine:pick"),
        ({"gains": GAINS, "scales": GAINS}, "gains for 200 layers and scales for 200 layers"),
    ],
)
def test_the_heading_says_what_was_tried(changes, expected):
    assert what_was_tried(flipped_summary({VPS: (1, 1)}) | run_of({"vps": changes})) == f"VPS with {expected}"


def test_the_headings_of_several_arms_and_of_fits():
    arms = {"vps": {"tau": 2.0}, "order=2": {"tau": 2.0, "order": 2}}
    two = flipped_summary({ArmInfo(name, uses_vps=True): (1, 1) for name in arms})
    assert what_was_tried(two | run_of(arms)) == "vps: VPS with tau=2; order=2: VPS with tau=2 and order=2"
    assert (
        what_was_tried(two | run_of(arms, "ablate")) == "An ablation of order, starting from VPS with tau=2"
    )
    scale = (
        flipped_summary({ArmInfo("scale"): (1, 1)})
        | run_of({"scale": {}})
        | {"calibration": {"kind": "scale"}}
    )
    assert what_was_tried(scale) == "Fitted scales"
    both = flipped_summary({VPS: (1, 1)}) | run_of({"vps": {}}) | {"calibration": {"kind": "both"}}
    assert what_was_tried(both) == "VPS with fitted gains and scales"
    stored = load_run(ROOT / "tests" / "fixtures" / "run-v1").summary
    assert what_was_tried(stored) == "VPS with fitted gains for 4 layers and targets=[up_proj,down_proj]"


def test_rows_against_a_control_are_never_said_to_be_from_the_baseline():
    alone, controlled = flipped_summary({VPS: (9, 1)}), flipped_summary({VPS: (9, 1), RANDOM: (3, 0)})
    assert "from the baseline" in forest_plot(alone).get_suptitle()
    figure = forest_plot(controlled)
    assert "baseline" not in figure.get_suptitle()
    ticks = [tick.get_text() for tick in figure.axes[0].get_yticklabels()]
    assert ticks == ["Against the baseline:", "vps", "random (control)", "Against the control random:", "vps"]
    text = words(shown(controlled, verbose=True))
    assert "Against the control random: vps +2.5" in text
    assert not re.search(r"from (the )?baseline\b(?!')", text)


@pytest.mark.parametrize("flips", [(0, 0), (1, 1)])
def test_a_length_control_is_in_the_brief_table_only_if_it_flips_an_item(flips):
    summary = flipped_summary({VPS: (1, 2), ArmInfo("length_temperature", "control"): flips})
    assert ("length_temperature" in shown(summary)) == any(flips)
    assert "length_temperature (control)" in words(shown(summary, verbose=True))


@pytest.mark.parametrize("out", [["--out", "my run/"], ["--out=my run"]])
def test_a_fit_on_worked_solutions_names_its_file(out):
    questions = [Question(str(i), "?", str(i)) for i in range(10)]
    records = [
        {"id": str(i), "arm": arm, "tokens": 10, "logprob": logprob - i * (arm == "vps") / 10}
        for arm, logprob in (("baseline", -20.0), ("vps", -10.0))
        for i in range(10)
    ]
    run = run_of({"vps": {}}, "calibrate", task="mine", scored="solutions", argv=["vps", "calibrate", *out])
    summary = (
        summarize(questions, records, [BASELINE, VPS], [LOSS])
        | run
        | {"calibration": {"file": "fit.toml", "kind": "vps"}}
    )
    text = words(shown(summary))
    assert "VPS with fitted gains. 10 validation worked solutions" in text and "baseline 7.3891" in text
    assert "--config 'my run/fit.toml'" in text and "`vps report 'my run'`" in text


def test_a_sweep_says_when_its_winner_is_no_win():
    def swept(flips, **point):
        selection = flipped_summary({ArmInfo("best"): flips, ArmInfo("other"): (0, 5)})
        sweep = {"grid": {}, "points": {"best": point}, "best": "best", "selection": selection}
        return flipped_summary({ArmInfo("best"): (0, 0)}) | {"sweep": sweep}

    assert empty_win(swept((2, 1), gamma=0.3)) is None
    assert "No setting beat the baseline" in words(shown(swept((1, 1), gamma=0.3)))
    assert "it is the baseline itself" in words(shown(swept((0, 0), gamma=0.0)))
    assert "it is the baseline itself" in empty_win(swept((0, 0), gain=0))
    assert empty_win(swept((2, 1), gamma=0) | run_of({"best": {"gamma": 0}})) is None  # adaptation sets it


def test_plots_show_the_gold_among_the_choices():
    sweep = sweep_of({"gamma": [0.0, 0.3]})
    test = sweep["selection"]["arms"]["gamma=0.3"]["versus"]["baseline"]
    test["gold_logprob"]["difference"] = 99.0
    expected = pytest.approx(test["gold_logprob_normalised"]["difference"])
    ties, forest = sweep_plot({"sweep": sweep}).axes[1], forest_plot(sweep["selection"]).axes[1]
    assert ties.get_title() == "breaks ties" and ties.lines[-1].get_ydata()[0] == expected
    assert "among the choices" in words(forest.get_xlabel()) and forest.lines[-1].get_xdata()[0] == expected


def test_the_page_shows_changed_settings_and_folds_the_rest_away(tmp_path):
    run = run_of({"vps": {"tau": 2.0, "gains": GAINS}, "random": {"tau": 2.0, "random_control": True}})
    path = report(saved(tmp_path, *flipped_run({VPS: (1, 0), RANDOM: (0, 0)}, n=8), **run))
    visible, folded = path.read_text().rsplit("<details>", 1)
    assert "<h1>VPS with gains for 200 layers and tau=2</h1>" in visible and "random_control=true" in visible
    assert all(key in folded and key not in visible for key in ("topk_bounds", "layers_199"))


def test_the_pages_flips_follow_the_primary_metric_and_skip_what_was_left_out(tmp_path):
    questions, records, arms = flipped_run({VPS: (2, 0)}, n=8)
    for record in records:
        right = record["arm"] == "baseline" or record["id"] not in ("q0", "q1")
        record |= {"correct_fitted": right, "prediction_fitted": "A" if right else "D"}
    summary = summarize(questions, records, arms, [ACC_FITTED])
    folder = saved(tmp_path, questions, records, arms, **summary, left_out=["q1"])
    page = Page(report(folder))
    assert "0 turned right, 1 turned wrong" in page.text and len(page.all("article")) == 1
    assert "vps: D" in page.text and "to a power fitted on training items" in page.text
