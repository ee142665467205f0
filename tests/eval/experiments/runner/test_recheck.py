"""Stored records are computed again before they are continued or reused."""

import dataclasses
import json
import math
import os
import random
import shutil
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import pytest

import vps_eval
from cli_cases import copied, mark, records, succeeded, write_arc, write_gsm8k, write_lines
from vps_eval.experiments.runner import opening
from vps_eval.runs.run_folder import RunFolder
from vps_eval.settings import functions
from vps_jax import VPSConfig, VPSError
from vps_models import load_model

pytestmark = pytest.mark.slow

LIGHT = VPSConfig(targets="up_proj")


@dataclasses.dataclass
class Scorer:
    """An outside model whose fingerprint stays the same, whatever its `offset`."""

    fingerprint: str = "the same"
    offset: float = 0.0
    jitter: float = 0.0
    asked: list = dataclasses.field(default_factory=list)

    def score(self, items):
        self.asked += items
        noise = random.Random(repr(items))  # it depends on the batch, as rounding does
        return [
            [self.offset - len(text) - i + noise.uniform(0, self.jitter) for i, text in enumerate(texts)]
            for _, texts in items
        ]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def interrupt(folder, keep):
    """Leaves the records for which `keep(position, record)` holds, and marks them."""
    write_lines(folder / "items.jsonl", [r for i, r in enumerate(records(folder)) if keep(i, r)])
    (folder / "summary.json").unlink()
    mark(folder)


@pytest.fixture
def outside(tmp_path):
    data = write_arc(tmp_path / "arc.jsonl", 60)

    def run(arm, out, baseline=None, **more):
        model = baseline or Scorer("plain")
        return vps_eval.evaluate("arc", model, {"mine": arm}, data=data, out=tmp_path / out, **more)

    return run


def test_an_honest_run_is_asked_for_sixteen_records_from_all_over(outside, tmp_path):
    outside(first := Scorer(), "a")
    for out, more in (("a", {}), ("b", {"reuse": tmp_path / "a"})):
        outside(again := Scorer(), out, **more)
        positions = [first.asked[2:].index(item) for item in again.asked]
        assert len(positions) == 16 and positions[0] < 4 and positions[-1] > 55


def test_the_sixteen_are_shared_among_the_runs_that_are_reused(outside, tmp_path):
    for name, skip in (("a", 0), ("b", 30), ("c", 0)):
        mark(outside(Scorer(), f"runs/{name}", skip=skip, limit=30).path)
    assert copied(outside(arm := Scorer(), "new", reuse=tmp_path / "runs").path)["mine"] == 60
    assert len(arm.asked) == 16


def test_a_small_change_behind_a_fingerprint_is_refused_or_computed_afresh(outside, tmp_path):
    folder = outside(Scorer(), "a").path
    interrupt(folder, lambda i, record: record["arm"] == "mine" or i < 20)
    before = contents(folder)
    with pytest.raises(VPSError, match=r"arm 'mine' no longer gives.*16 of the 16.*--reuse"):
        outside(Scorer(offset=0.001), "a")
    assert contents(folder) == before
    with pytest.warns(UserWarning, match="nothing is copied for arm 'mine'"):
        assert copied(outside(Scorer(offset=0.001), "b", reuse=folder).path) == {"baseline": 10}
    assert copied(outside(Scorer(), "a").path) == {"baseline": 10, "mine": 60}


@pytest.mark.parametrize("rare", [math.nan, -math.inf, -70.0], ids=["failed", "ruled out", "changed"])
def test_the_sample_holds_each_kind_of_record_however_rare(outside, rare):
    outside(plain := Scorer(), "plain")
    first_item = plain.asked[0]

    class OddOnce(Scorer):
        name = "Scorer"

        def score(self, items):
            rows = zip(items, super().score(items), strict=True)
            return [[rare, *row[1:]] if item == first_item else row for item, row in rows]

    outside(OddOnce(), "a")
    outside(again := OddOnce(), "a")
    assert len(again.asked) == 16
    with pytest.raises(VPSError, match=r"arm 'mine' no longer gives.*1 of the 16"):
        outside(Scorer(), "a")


def test_a_stale_run_does_not_hide_a_fresh_one(outside, tmp_path):
    outside(Scorer(offset=-1.0), "runs/a")
    mark(outside(Scorer(), "runs/b").path)
    with pytest.warns(UserWarning, match="nothing is copied for arm 'mine'"):
        assert copied(outside(Scorer(), "new", reuse=tmp_path / "runs").path) == {"mine": 60}


def test_a_model_that_rounds_coarsely_resumes_until_it_changes_by_more(outside):
    outside(Scorer(jitter=0.1), "a")
    outside(Scorer(jitter=0.1), "a", batch_size=7)
    with pytest.raises(VPSError, match="arm 'mine' no longer gives"):
        outside(Scorer(jitter=0.1, offset=-1.0), "a")


def test_an_outside_generator_is_checked_by_its_replies(tmp_path):
    @dataclasses.dataclass
    class Speaker:
        reply: str
        fingerprint: str = "the same"

        def generate(self, prompts, max_new_tokens):
            return [self.reply] * len(prompts)

    run = partial(
        vps_eval.evaluate, "gsm8k", arms={}, data=write_gsm8k(tmp_path / "g.jsonl"), out=tmp_path / "a"
    )
    run(Speaker("After some thought, the answer is 2."))
    run(Speaker("After some thought, the answer is 2."))
    with pytest.raises(VPSError, match="arm 'baseline' no longer gives"):
        run(Speaker("After some thought, the answer is 3."))


def test_another_version_of_the_source_goes_on_and_is_noted(outside, tmp_path, monkeypatch):
    first = outside(Scorer(), "a")
    (old,) = first.summary["run"]["code"]
    interrupt(first.path, lambda i, record: i < 40)
    monkeypatch.setattr(opening, "source_version", lambda: "edited")
    for result in (outside(Scorer(), "b", reuse=first.path), outside(Scorer(), "a")):
        assert copied(result.path) == {"baseline": 20, "mine": 20}
        assert result.summary["run"]["code"] == [old, "edited"]
        assert f"2 versions of the project's source made this run ({old}, edited)" in repr(result.summary)
    assert "versions of" not in repr(first.summary["warnings"])


def test_an_edited_copy_of_the_guidance_example_is_noticed_in_the_same_process(tiny, tmp_path):
    file = Path(shutil.copy(Path(__file__).parents[4] / "examples/guidance.py", tmp_path / "my_guidance.py"))
    data = write_arc(tmp_path / "arc.jsonl")
    run = partial(vps_eval.evaluate, "arc", tiny, arm=f"guided={file}:Guided", data=data, batch_size=4)
    mark(run(out=tmp_path / "a").path)
    file.write_text("# A remark.\n" + file.read_text())
    assert copied(run(out=tmp_path / "a").path) == {"baseline": 12, "guided": 12}
    file.write_text(file.read_text().replace("(1 - self.strength)", "(1.001 - self.strength)"))
    with pytest.raises(VPSError, match="arm 'guided' no longer gives"):
        run(out=tmp_path / "a")


class HiddenStrength:
    """A policy whose digest cannot see its strength, as if that came from an installed library."""

    def __init__(self, monkeypatch):
        self.strength = 0.5
        monkeypatch.setattr(functions, "function_digest", lambda function: "the same")

    def config(self, **settings):
        strength = self.strength
        return LIGHT.replace(
            policy=lambda s: (jnp.ones(s.shape, int), jnp.full(s.shape, strength)), **settings
        )


KINDS = {
    "scored": ("evaluate", "arc", {}, {}),
    "bfloat16": ("evaluate", "arc", {"dtype": "bfloat16"}, {}),
    "batch": ("evaluate", "arc", {}, {"stats": "batch"}),
    "refined": ("evaluate", "arc", {"refine": "gold", "set": {"iterations": 2}}, {}),
    "sampled": ("evaluate", "gsm8k", {"temperature": 1.0, "max_new_tokens": 24}, {"gain": 8.0}),
    "ablate": ("ablate", "arc", {"grid": {"tau": [2.0]}}, {}),
    "sweep": ("sweep", "arc", {"grid": {"tau": [0.8, 2.0]}}, {}),
    "batch sweep": ("sweep", "arc", {"grid": {"tau": [0.8, 2.0]}}, {"stats": "batch"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_run_resumes_until_an_arm_changes_unseen(tiny_folder, tmp_path, monkeypatch, kind):
    command, task, options, settings = KINDS[kind]
    options, policy, out = dict(options), HiddenStrength(monkeypatch), tmp_path / "run"
    model = load_model(tiny_folder, dtype=options.pop("dtype", None))
    data = write_arc(tmp_path / "q.jsonl", 24) if task == "arc" else write_gsm8k(tmp_path / "q.jsonl", 8)
    run = partial(getattr(vps_eval, command), task, model, data=data, out=out, batch_size=4, **options)
    run(config=(config := policy.config(**settings)))
    whole = records(out)
    interrupt(out, lambda i, record: i < len(whole) * 3 // 4)
    before = contents(out)
    policy.strength = 0.55 if task == "arc" else 2.0
    with pytest.raises(VPSError, match=r"arm '(vps|tau=0.8)' no longer gives"):
        run(config=policy.config(**settings))
    assert contents(out) == before
    run(config=config, **({} if "stats" in settings else {"batch_size": 2}))
    assert len(records(out)) == len(whole) and sum(copied(out).values()) == len(whole) * 3 // 4


@pytest.mark.parametrize(("moved", "refused"), [(1, False), (2, True)])
def test_a_near_tie_may_move_one_record_of_vps(tiny, tmp_path, moved, refused):
    data = write_arc(tmp_path / "arc.jsonl")
    run = partial(vps_eval.evaluate, "arc", tiny, config=LIGHT, data=data, batch_size=4, out=tmp_path / "a")
    stored = records(folder := run().path)
    for record in [record for record in stored if record["arm"] == "vps"][:moved]:
        record["logprobs"][0] -= 0.2
    write_lines(folder / "items.jsonl", stored)
    if refused:
        with pytest.raises(VPSError, match="arm 'vps' no longer gives"):
            run()
    else:
        assert records(run().path) == stored


def test_a_fit_goes_on_only_with_the_model_that_it_began_with(tiny, tmp_path, monkeypatch):
    policy, out, save = HiddenStrength(monkeypatch), tmp_path / "fit", RunFolder.save_state
    data = write_arc(tmp_path / "arc.jsonl", 20)
    fit = partial(
        vps_eval.calibrate, "arc", tiny, data=data, out=out, batch_size=4, epochs=2, seed=3, bound=30
    )
    config = policy.config()
    policy.strength = 0.51

    def save_two_steps(self, name, state):
        save(self, name, state)
        if state.get("step") == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "save_state", save_two_steps)
        fit(config=config)
    with pytest.raises(VPSError, match="arm 'vps' no longer gives the scores"):
        fit(config=policy.config())
    assert json.loads((out / "vps.state.json").read_text())["step"] == 2
    assert fit(config=config).summary["calibration"]["steps"] == 8

    stored = records(out)
    for record in (record for record in stored if record["arm"] == "vps"):
        record["logprobs"][0] -= 0.01
    write_lines(out / "items.jsonl", stored)
    with pytest.raises(VPSError, match="arm 'vps' no longer gives the records"):
        fit(config=config)


def test_two_hosts_resume_together_and_refuse_together(vps, tiny_folder, tmp_path):
    out, data = tmp_path / "run", write_arc(tmp_path / "arc.jsonl")
    command = ["eval", "arc", "--model", tiny_folder, "--data", data, "--set", "targets=up_proj"]
    command += ["--set", "layers=[1,2]", "--batch-size", 4, "--out", out]  # the arms share the first block

    def on_two_hosts():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--hosts", 2]
        words = [sys.executable, "-m", "vps_eval.cli", *map(str, command + cluster), "--host-id"]
        direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        hosts = [subprocess.Popen([*words, n], stderr=subprocess.PIPE, text=True, env=direct) for n in "01"]
        try:
            return [(host.communicate(timeout=300)[1], host.returncode) for host in hosts]
        finally:
            for host in hosts:
                host.kill()

    succeeded(vps(*command))
    interrupt(out, lambda i, record: i < 12)
    assert [status for _, status in on_two_hosts()] == [0, 0]
    stored = records(out)
    assert copied(out) == {"baseline": 6, "vps": 6} and len(stored) == 24
    stored[0]["logprobs"][0] -= 0.1
    write_lines(out / "items.jsonl", stored)
    for messages, status in on_two_hosts():
        assert status == 1 and "arm 'baseline' no longer gives" in messages
