import json
import shlex

import pytest
import typer

import vps_eval
from cli_cases import records, refused, succeeded, write_arc
from vps_eval.cli import app
from vps_eval.cli.experiments import NEXT_STEPS
from vps_eval.experiments.runner import Runner
from vps_eval.settings.files import presets
from vps_eval.settings.values import Settings

pytestmark = pytest.mark.slow

GROUP = typer.main.get_command(app)


@pytest.fixture
def arc(tiny_folder, tmp_path):
    data = write_arc(tmp_path / "arc.jsonl")
    return [
        "eval",
        "arc",
        "--model",
        tiny_folder,
        "--data",
        data,
        "--batch-size",
        4,
        "--set",
        "targets=up_proj",
    ]


@pytest.mark.parametrize("command", [[], *([name] for name in GROUP.commands)], ids=str)
def test_help_and_version_work_everywhere(vps, command):
    assert succeeded(vps(*command, "-h")) == succeeded(vps(*command, "--help")) != ""
    assert succeeded(vps(*command, "--version")).startswith("vps 0.")


def test_summaries_are_whole_and_flags_are_grouped(vps):
    listed = " ".join(succeeded(vps()).split())
    for command in GROUP.commands.values():
        assert " ".join(command.help.partition("\n\n")[0].split()) in listed
    sections = {part.partition(":")[0]: part for part in succeeded(vps("eval", "-h")).split("\n\n")}
    homes = {"Model": "--dtype", "The change": "--refine", "Data": "--pool", "Generated replies": "--top-k"}
    assert all(f"\n  {flag} " in sections[heading] for heading, flag in homes.items())
    assert sections["Other"].count("\n  -") == 4


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("eval arc --gamma 0.3", "write --set gamma=0.3 "),
        ("demo --gamma=-0.3", "write --set gamma=-0.3 "),
        ("generate --lbfgs_scale 0 --raw", "--set lbfgs_scale=0 "),
        ("eval arc --rank --json", "--set rank=VALUE "),
        ("eval arc --no-qk-coupling", "--set qk_coupling=false "),
        ("eval arc --gama 1", "did you mean --set gamma=1?"),
        ("sweep arc --gamma 0.3,0.7", "--grid gamma=0.3,0.7 "),
        ("sweep arc --targets q_proj,k_proj", "--set targets=q_proj,k_proj "),
        ("eval arc --batch_size 2", "did you mean --batch-size?"),
        ("report run --gamma 1", "no option --gamma (see vps report --help)"),
        ("eval arc --out run", "--model"),
        ("eval arc --limit", "see vps eval --help"),
        ("evl", "see vps --help"),
    ],
)
def test_a_usage_error_is_one_line_with_advice(vps, typed, advice):
    status, out, err = vps(*typed.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and err.startswith("error: ") and advice in err


def test_settings_lists_every_key_and_preset(vps):
    listing, text = vps_eval.list_settings(), succeeded(vps("settings"))
    assert listing.values == Settings().values() and listing.presets.keys() == presets().keys()
    assert all(listing.meanings.values()) and all(listing.presets.values())
    assert all(f"\n  {key}=" in text for key in listing.values) and "\n  paper-3b " in text
    values = json.loads(succeeded(vps("settings", "--config", "paper", "--set", "rank=3", "--json")))[
        "values"
    ]
    assert (values["gamma"], values["rank"], values["adaptive_rank"]) == (0.65, 3, False)


def test_what_the_demo_suggests_parses():
    with GROUP.make_context("vps", ["demo"]) as parent:
        for name, *arguments in map(shlex.split, NEXT_STEPS):
            assert GROUP.commands[name].make_context(name, arguments, parent).args == []


def test_the_demo_fits_a_screen_and_ends_with_what_to_try(vps, tiny, monkeypatch):
    monkeypatch.setattr("vps_eval.experiments.sources.load_model", lambda *_, **__: tiny)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("VPS_COMMAND", "scripts/vps")
    lines = succeeded(vps("demo", "--set", "targets=up_proj")).splitlines()
    assert sum(-(-len(line) // 80) or 1 for line in lines) <= 30
    assert lines[-len(NEXT_STEPS) :] == [f"  scripts/vps {step}" for step in NEXT_STEPS]
    assert lines[2] == "The likeliest tokens after 'The sky is blue because':"
    assert "The reply with VPS:" in succeeded(vps("demo", "--set", "targets=up_proj", "--verbose"))


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_ctrl_c_says_that_the_same_command_resumes(vps, arc, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "summarize", interrupt)
        status, out, err = vps(*arc, "--out", tmp_path / "run")
    assert (status, out) == (130, "") and err.endswith(f"{tmp_path / 'run'}, and the same command resumes\n")
    succeeded(vps(*arc, "--out", tmp_path / "run"))
    monkeypatch.setattr(vps_eval, "report", interrupt)
    assert vps("report", tmp_path / "run") == (130, "", "interrupted: vps report did not finish\n")


def test_the_advice_on_a_larger_limit_extends_the_run(vps, arc, tmp_path):
    old, new = tmp_path / "my run", tmp_path / "new"
    succeeded(vps(*arc, "--limit", 10, "--out", old))
    line = refused(vps(*arc, "--limit", 12, "--out", old))
    assert "on 10 items, and this command has 12; to extend it, give a new --out" in line
    advice = shlex.split(line.partition(" and add ")[2].partition(", which")[0])
    status, _, err = vps(*arc, "--limit", 12, "--out", new, *advice)
    assert status == 0 and "reused 20 records" in err and len(records(new)) == 24


def test_verbose_may_come_from_a_config(vps, arc, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr("vps_eval.cli.experiments.print_summary", lambda _, verbose: seen.append(verbose))
    (config := tmp_path / "loud.toml").write_text("[options]\nverbose = true")
    for more in ([], ["--verbose"], ["--config", config]):
        status, _, err = vps(*arc, "--out", tmp_path / "run", *more)
        assert status == 0 and "warning" not in err
    assert seen == [False, True, True]
