import json
import subprocess
import sys

import jax.numpy as jnp
import pytest

from cli_cases import refused, succeeded, write_arc, write_lines
from vps_eval.cli.one_prompt import _Printer
from vps_models import generate
from vps_models.changes import variant
from vps_models.decoder import loading
from vps_models.engine import plans
from vps_models.generation.replies import Completion
from vps_models.runtime import passes

pytestmark = pytest.mark.slow


@pytest.fixture
def ask(vps, tiny_folder):
    return lambda *more: vps(
        "generate", "--model", tiny_folder, "--prompt", "Why?", "--max-new-tokens", 8, *more
    )


def test_generate_prints_the_librarys_reply(ask, tiny):
    found = []
    for flags, patched, chat in (
        ([], tiny.patch(), True),
        (["--no-vps"], None, True),
        (["--raw"], tiny.patch(), False),
    ):
        (reply,) = generate(tiny, ["Why?"], patched, max_new_tokens=8, chat=chat)
        assert json.loads(succeeded(ask("--json", *flags))) == reply._asdict()
        found.append(tuple(reply.token_ids))
    assert len(set(found)) == 3


def test_streaming_holds_back_what_may_change_and_escapes_the_rest(capsys):
    show = _Printer(["END"])
    for text, end in (("a\x1b[2Jb\ufffd", None), ("a\x1b[2Jbé EN", None), ("a\x1b[2Jbé ", "stop")):
        show(0, Completion(text, [], end))
    assert capsys.readouterr().out == "a\\x1b[2Jbé \n"


@pytest.fixture
def readable_replies(monkeypatch):
    """Gives each reply an answer that depends on its tokens, since a random model writes none."""
    stream = plans.stream

    def with_answers(*args, **keywords):
        for row, point, reply in stream(*args, **keywords):
            yield row, point, reply._replace(text=f"The answer is {sum(reply.token_ids)}.")

    monkeypatch.setattr(plans, "stream", with_answers)


def test_gold_refinement_lists_its_iterations_and_reads_each_setting(ask, readable_replies):
    def steps(*settings):
        flags = [flag for setting in ("targets=up_proj", *settings) for flag in ("--set", setting)]
        result = json.loads(succeeded(ask("--gold", "42", "--json", "--max-new-tokens", 24, *flags)))
        assert result["oracle"] and result["text"] == result["iterations"][-1]["text"]
        return result["iterations"]

    usual = steps()
    assert [step["builder"] for step in usual] == ["sk", "sk", "sc"]
    assert len(steps("iterations=2")) == 2
    spread = [step["losses"]["self_consistency"] for step in usual]
    assert any(spread) and not any(step["losses"]["self_consistency"] for step in steps("samples=0"))
    assert [step["losses"]["self_consistency"] for step in steps("sample_temperature=0.1")] != spread
    assert "Oracle" in succeeded(ask("--gold", "42", "--set", "targets=up_proj", "--max-new-tokens", 24))


@pytest.mark.parametrize("mode", [["--refine", "self"], ["--gold", "42"]])
def test_lean_sampling_gives_the_same_answers_from_half_the_replies(ask, readable_replies, monkeypatch, mode):
    counts, stream = [], plans.stream
    monkeypatch.setattr(
        plans, "stream", lambda *args, **more: counts.append(len(args[2])) or stream(*args, **more)
    )
    flags = [*mode, "--max-new-tokens", 24, "--set", "targets=up_proj"]

    def steps(lean):
        counts.clear()
        result = json.loads(succeeded(ask("--json", *flags, "--set", f"lean_sampling={lean}")))
        return result["iterations"], sum(counts)

    (usual, many), (lean, few) = steps("false"), steps("true")
    assert (many, few) == (12, 6) and lean[1] == usual[1] and lean[2]["builder"] == "sc"
    for key in ("token_ids", "state", "builder"):
        assert [step[key] for step in lean] == [step[key] for step in usual]
    label_free = "self" in mode
    assert [step["losses"]["total"] is None for step in lean] == [label_free, False, label_free]
    assert ask(*flags, "--set", "lean_sampling=true")[2].count("no loss") == 2 * label_free


@pytest.mark.parametrize("objective", ["numeric", "units", "self_consistency", "algebraic"])
def test_each_verifier_weight_weighs_its_loss(vps, objective):
    pair = [
        "verify",
        "--prediction",
        "7 kg",
        "--gold",
        "x + 1" if objective == "numeric" else "5 m",
        "--json",
    ]
    pair += ["--sample", "1", "--sample", "3"]
    if objective != "numeric":
        pair += ["--set", "numeric_weight=0"]
    one, three = (
        json.loads(succeeded(vps(*pair, "--set", f"{objective}_weight={w}")))["losses"] for w in (1, 3)
    )
    assert three["total"] - one["total"] == pytest.approx(2 * one[objective]) and one[objective] > 0


def test_verify_reads_a_file_of_pairs(vps, tmp_path):
    pairs = [{"prediction": "It is 1.5 km", "gold": "1500 m"}, {"prediction": "", "gold": 3}]
    lines = succeeded(
        vps("verify", "--data", write_lines(tmp_path / "p.jsonl", pairs), "--json")
    ).splitlines()
    assert [json.loads(line)["correct"] for line in lines] == [True, False]
    bad = write_lines(tmp_path / "p.jsonl", [*pairs, {"prediction": "1", "gold": " "}])
    assert "p.jsonl, line 3" in refused(vps("verify", "--data", bad))


def test_inspect_draws_and_reports_each_patched_layer(vps, tiny_folder, tmp_path):
    flags = ["--out", tmp_path / "a.png", "--json", "--set", "gamma=0.25", "--set", "layers=1,2"]
    layers = json.loads(succeeded(vps("inspect", "--model", tiny_folder, *flags)))["layers"]
    assert len(layers) == 7 and all(name.startswith("layers_1/") for name in layers)
    assert all(layer["gamma"] == 0.25 and layer["relative_size"] > 0 for layer in layers.values())
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--prompt", " "], "empty"),
        (["--prompt", "word " * 2000], "context of 1024"),
        (["--set", "gama=1"], "did you mean 'gamma'"),
        (["--set", "tau=-1"], "tau is -1"),
        (["--set", "tau"], "KEY=VALUE"),
        (["--set", "targets=qproj"], "q_proj"),
        (["--set", "layers=5,9"], "numbered 0 to 1"),
        (["--config", "papr"], "did you mean 'paper'"),
        (["--gold", " "], "is blank"),
        (["--gold", "1", "--no-vps"], "exclude each other"),
        (["--config", ""], "no such file"),
        (["--config", "~nobody-at-all/x.toml"], "no such file"),
        (["--config", "paper-3b-gsm8k"], "needs --gold"),
        (["--stop", "\udcff"], "not UTF-8"),
        (["--top-p", "2"], "top_p is 2"),
        (["--mesh", "model=64"], "needs 64 devices"),
    ],
)
def test_mistakes_are_refused_before_the_weights_load(ask, monkeypatch, flags, message):
    assert variant.load_params is loading.load_params
    monkeypatch.setattr(variant, "load_params", lambda *_: pytest.fail("the weights were read"))
    assert message in refused(ask(*flags))


def test_running_out_of_memory_names_the_setting_and_the_run_goes_on(vps, tiny_folder, tmp_path, monkeypatch):
    command = [
        "eval",
        "arc",
        "--model",
        tiny_folder,
        "--data",
        write_arc(tmp_path / "q.jsonl"),
        "--out",
        tmp_path / "r",
    ]
    with monkeypatch.context() as patch:
        patch.setattr(passes, "embed", lambda *_: jnp.ones(2**47, bool).block_until_ready())
        status, _, err = vps(*command)
        assert status == 1 and err.splitlines()[-1].startswith("error: out of memory; lower --batch-size")
    succeeded(vps(*command, "--batch-size", 12))


def test_help_does_not_import_the_heavy_libraries():
    script = "import sys; from vps_eval.cli import run; run(['eval', '--help']); print(sorted(sys.modules))"
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--batch-size" in out
    heavy = ("jax", "flax", "scipy", "sympy", "transformers", "matplotlib", "vps_jax.verify.gold")
    assert not [name for name in heavy if f"'{name}'" in out]


def test_a_reply_and_an_inspection_name_their_device(ask, vps, tiny_folder, tmp_path):
    for status, _, err in (ask("--json"), vps("inspect", "--model", tiny_folder, "--out", tmp_path)):
        assert status == 0 and "ran on cpu\n" in err
