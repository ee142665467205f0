"""Arms that begin alike share their first blocks, and each still gets the records of its own run."""

import gc
import operator
from collections import Counter
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import vps_eval
from cli_cases import WORDS, copied, mark, records, write_arc, write_lines
from model_cases import in_forms_of
from tiny_adapters import write_adapter
from tiny_checkpoints import VOCAB_SIZE, write_checkpoint
from vps_eval.api.result import Result, run_of
from vps_eval.data import load_questions
from vps_eval.experiments.runner import runner
from vps_eval.experiments.runner.store import RecordStore
from vps_eval.tasks.arc import ARC
from vps_jax import VPSConfig
from vps_models import load_model
from vps_models.changes import adapters
from vps_models.checkpoint import Tokenizer
from vps_models.engine import Engine, RequestCache, sharing
from vps_models.engine.sharing import SharedTurn
from vps_models.interface import Choice, Decoding, Problem
from vps_models.model import engine_of
from vps_models.runtime import passes
from vps_models.scoring import request_cache, stage_tree

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

BLOCKS, BATCHES = 4, 3
LIGHT = VPSConfig(targets="up_proj", tau=4.0)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("sharing")


@pytest.fixture(scope="module")
def deep(home):
    return load_model(write_checkpoint(home / "deep", num_hidden_layers=BLOCKS))


@pytest.fixture(scope="module")
def other(home):
    return load_model(write_checkpoint(home / "other", seed=1, num_hidden_layers=BLOCKS))


@pytest.fixture(scope="module")
def arc(home):
    return {"data": write_arc(home / "arc.jsonl", 4 * BATCHES), "batch_size": 4}


@pytest.fixture
def calls(monkeypatch):
    """Counts the calls of blocks, of the tokenizer and of `pack`."""
    counts = Counter()

    def count(name, owner, attribute):
        function = getattr(owner, attribute)
        monkeypatch.setattr(owner, attribute, lambda *args: counts.update([name]) or function(*args))

    count("blocks", passes, "_run_block")
    count("tokenised", Tokenizer, "encode_choices")
    count("packed", request_cache, "pack")
    return counts


def add(vector, x, y):
    return y + vector


def steer(model, site, strength=1.0, at="all"):
    site = f"layers_{site}" if isinstance(site, int) else site
    vector = np.random.default_rng(0).normal(size=VOCAB_SIZE if site == "logits" else 64)
    return model.hooked({site: Partial(add, jnp.float32(strength * vector))}, at=at)


def edit(model, path, factor):
    return model.edited({path: np.asarray(model._current.params[path]) * factor})


def adapt(model, home, block, seed):
    folder = home / f"adapter-{block}-{seed}"
    if not folder.exists():
        targets = [f"{i}.mlp.down_proj" for i in range(block, BLOCKS)]
        write_adapter(folder, home / "deep", seed=seed, size=0.5, targets=targets)
    return model.adapted(folder, check_base=False)


def by_key(result):
    return {(record["arm"], record["id"]): record for record in run_of(result).records}


def each_alone(run):
    """The records of a run in which every arm tokenises, packs and runs everything for itself."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            runner, "shared_turns", lambda plans, most: [SharedTurn([i], [p]) for i, p in enumerate(plans)]
        )
        patch.setattr(Engine, "with_cache", lambda engine, cache: engine)
        return by_key(run())


blocks, two = st.integers(0, BLOCKS - 1), st.sampled_from([0.5, 1.5])
sites = blocks | st.sampled_from(["embed_tokens", "norm", "logits", "layers_2/mlp"])
weights = st.sampled_from(
    ["embed_tokens/embedding", "norm/scale", "layers_1/input_layernorm/scale", "layers_2/mlp/up_proj/kernel"]
)
changes = st.one_of(
    st.tuples(st.just("hook"), sites, two, st.sampled_from(["all", "answer", "prompt", -1])),
    st.tuples(st.just("edit"), weights, two),
    st.tuples(st.just("scale"), blocks, two),
    st.tuples(st.just("adapter"), blocks, st.integers(0, 1)),
)
vps = st.none() | st.tuples(blocks, two)


@st.composite
def mixed_arms(draw):
    """Each arm takes a few changes from a small pool, so that many begin alike."""
    pool = st.sampled_from(draw(st.lists(changes, min_size=3, max_size=5)))
    arm = st.tuples(st.sampled_from(["deep"] * 5 + ["other"]), st.lists(pool, max_size=3), vps)
    return draw(st.lists(arm, min_size=3, max_size=5))


# Each arm differs from another in one detail alone.
NEAR_TWINS = [
    *(
        ("deep", [("hook", 1, s, at)], None)
        for s, at in [(0.5, "prompt"), (0.5, -1), (1.5, -1), (0.5, "all")]
    ),
    *(
        ("deep", [("hook", site, 0.5, "all")], None)
        for site in (2, 3, "layers_2/mlp", "embed_tokens", "norm")
    ),
    *(("deep", [("edit", "embed_tokens/embedding", factor)], None) for factor in (0.5, 1.5)),
    *(("deep", [("adapter", 2, seed), ("hook", "logits", 0.5, "all")], None) for seed in (0, 1)),
    *(("deep", [("scale", 2, factor)], None) for factor in (0.5, 1.5)),
    *(("deep", [], config) for config in [(2, 0.5), (2, 1.5), (3, 0.5)]),
    ("other", [("hook", 1, 0.5, "all")], None),
]


@settings(
    max_examples=10,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(recipes=mixed_arms(), controls=st.booleans())
@example(recipes=NEAR_TWINS, controls=True)
def test_mixed_arms_get_the_records_of_their_own_runs(deep, other, home, arc, recipes, controls):
    makers = {
        "hook": steer,
        "edit": edit,
        "scale": lambda model, block, factor: model.scaled({f"layers_{block}/mlp/down_proj": factor}),
        "adapter": lambda model, *which: adapt(model, home, *which),
    }

    def arm(checkpoint, its_changes, config):
        model = {"deep": deep, "other": other}[checkpoint]
        for kind, *arguments in its_changes:
            model = makers[kind](model, *arguments)
        return model.patch(LIGHT.replace(layers=(config[0], BLOCKS), gain=config[1])) if config else model

    def run():
        arms = {f"arm{i}": arm(*recipe) for i, recipe in enumerate(recipes)}
        return vps_eval.evaluate("arc", deep, arms, controls=controls, **arc)

    assert by_key(run()) == each_alone(run)


def test_a_scan_runs_each_common_block_once_and_tokenises_and_packs_once(deep, arc, calls):
    arms = {f"{i} {s}": steer(deep, i, s) for i in range(BLOCKS) for s in (1, 2)}
    vps_eval.evaluate("arc", deep, arms | {"vps": deep.patch(LIGHT)}, **arc)
    baseline, after_hooks, with_vps = BLOCKS, 2 * (3 + 2 + 1 + 0), BLOCKS
    assert calls == {
        "blocks": BATCHES * (baseline + after_hooks + with_vps),
        "tokenised": 12,
        "packed": BATCHES,
    }


@pytest.mark.parametrize(
    ("make", "controls", "blocks"),
    [
        # The first change is made anew for each arm. It is followed by 3 blocks, and the second by 1.
        (lambda model, home: [steer(steer(model, 0), 2, s) for s in (1, 2)], False, 2 + 2 * 1),
        (
            lambda model, home: [steer(edit(model, "layers_1/mlp/up_proj/kernel", 2), 3, s) for s in (1, 2)],
            False,
            3,
        ),
        (lambda model, home: [steer(model, 2)], True, 3 * 1),
        (lambda model, home: [steer(model, "norm"), steer(model, "logits")], False, 0),
        (lambda model, home: [steer(steer(model, "embed_tokens"), 3, s) for s in (1, 2)], False, 4),
        (lambda model, home: [adapt(model, home, 3, seed) for seed in (0, 1)], True, 6 * 1),
        (lambda model, home: [model.patch(LIGHT.replace(layers=(2, 4)))], True, 3 * 2),
        (lambda model, home: [model.scaled({"layers_2/mlp/down_proj": 0.5})], True, 3 * 2),
    ],
)
def test_an_arm_runs_only_the_blocks_that_are_its_own(deep, home, arc, calls, make, controls, blocks):
    arms = {f"arm{i}": arm for i, arm in enumerate(make(deep, home))}
    vps_eval.evaluate("arc", deep, arms, controls=controls, **arc)
    assert calls["blocks"] == BATCHES * (BLOCKS + blocks)


@pytest.mark.parametrize(
    "varied",
    [
        {"change": steer, "grid": {"site": [2], "strength": [1, 2, 3]}},
        {"set": {"targets": ["up_proj"], "layers": [3, 4]}, "grid": {"gain": [1, 2, 3]}},
    ],
)
def test_the_points_of_a_sweep_share(deep, arc, home, calls, varied):
    def run():
        held_out = write_arc(home / "held-out.jsonl", 4 * BATCHES, seed=1)
        return vps_eval.sweep("arc", deep, report_data=held_out, **varied, **arc)

    shared = by_key(run())
    assert calls["blocks"] == BATCHES * (BLOCKS + 3) + BATCHES * (BLOCKS + 1)
    assert shared == each_alone(run)


def test_the_arms_of_an_ablation_share(deep, arc, calls):
    def run():
        settings = {"targets": ["up_proj"], "layers": [3, 4]}
        return vps_eval.ablate("arc", deep, {"gain": [2, 3]}, set=settings, **arc)

    shared = by_key(run())
    assert calls == {"blocks": BATCHES * (BLOCKS + 3), "tokenised": 12, "packed": BATCHES}
    assert shared == each_alone(run)


def test_arms_share_on_each_task_of_a_suite(deep, arc, home, calls):
    arms = {f"at {i}": steer(deep, i) for i in (1, 2)}
    data = {"first": arc["data"], "second": write_arc(home / "held-out.jsonl", 4 * BATCHES, seed=1)}
    tasks = [type(name, (ARC,), {"name": name}) for name in data]
    suite = vps_eval.evaluate(tasks, deep, arms, data=data, batch_size=4)
    assert calls["blocks"] == 2 * BATCHES * (BLOCKS + 2 + 1)
    for name, file in data.items():
        run = partial(vps_eval.evaluate, "arc", deep, arms, data=file, batch_size=4)
        assert by_key(Result(suite.runs[name])) == each_alone(run)


@pytest.mark.parametrize("points", [None, 100])
def test_many_arms_take_several_turns(deep, arc, calls, monkeypatch, points):
    def run():
        grid = {"site": [3], "strength": [1, 2, 3]}
        return vps_eval.sweep("arc", deep, grid, change=steer, points=points, report_data=held_out, **arc)

    held_out = write_arc(arc["data"].with_name("held-out.jsonl"), 4 * BATCHES, seed=1)
    monkeypatch.setattr(sharing, "_MOST_MEMBERS", 2)
    shared = by_key(run())
    assert calls["blocks"] == (2 + 1) * BATCHES * BLOCKS  # two turns choose, and one tests the best
    assert shared == each_alone(run)


def test_hooks_that_differ_only_in_what_they_captured_are_told_apart(deep, arc):
    vector, ramp, arms = np.zeros(64, np.float32), np.linspace(0, 4, 64, dtype=np.float32), {}
    for i, zero in enumerate([0.0, -0.0]):
        vector[i] = 3
        hooks = {
            "mutated": lambda x, y: y + vector,
            "literal": lambda x, y, zero=zero: y + jnp.copysign(ramp, zero),
            "bound": Partial(lambda zero, x, y: y + jnp.copysign(2 * ramp, zero), zero),
            "key": Partial(lambda key, x, y: y + jax.random.normal(key, y.shape), jax.random.key(i)),
        }
        arms |= {f"{name} {i}": deep.hooked({"layers_2": hook}) for name, hook in hooks.items()}
        arms[f"control {i}"] = steer(deep, 2).control("random", deep, seed=i)
    found = by_key(vps_eval.evaluate("arc", deep, arms, **arc))
    assert len({tuple(found[name, "s0q0"]["logprobs"]) for name in arms}) == len(arms)


def test_merged_weights_too_large_to_compare_keep_adapters_apart(deep, home, arc, calls, monkeypatch):
    def run():
        arms = {f"adapter {seed}": adapt(deep, home, 3, seed) for seed in range(3)}
        return vps_eval.evaluate("arc", deep, arms, **arc)

    monkeypatch.setattr(stage_tree, "_MOST_HASHED", 0)  # as for every kernel of a real model
    shared = by_key(run())
    assert calls["blocks"] == BATCHES * (BLOCKS + 3)
    assert shared == each_alone(run)


def test_without_room_for_a_state_each_arm_runs_every_block(deep, arc, calls, monkeypatch):
    def run():
        return by_key(vps_eval.evaluate("arc", deep, {"late": steer(deep, 2)}, **arc))

    shared = run()
    calls.clear()
    monkeypatch.setattr(sharing, "_window_and_room", lambda plans, prefix: (1, 0))
    assert run() == shared and calls["blocks"] == 2 * BATCHES * BLOCKS


def test_the_least_room_holds_the_state_of_a_full_batch(deep, calls, monkeypatch):
    """However short memory is, a turn has room for a block's input and output."""
    choices = [Choice(str(i), [1 + i] * 128, [[2], [3]], 0, np.argmax) for i in range(4)]
    monkeypatch.setattr(sharing, "free_bytes", lambda placement, sc: 0)
    plans = [engine_of(model).score(choices, 4) for model in (deep, steer(deep, 2))]
    (turn,) = sharing.shared_turns(plans)
    with turn.sharing() as (members, _):
        for plan in members:
            (chunk,) = plan.chunks(range(4))
            list(chunk.compute(lambda *_: None))
    assert calls["blocks"] == BLOCKS + 1


def test_a_cache_gives_each_tokenizer_and_template_its_own_tokens(tiny, tmp_path):
    def tokens(model, think=None, cache=None):
        engine, chat = engine_of(model).with_cache(cache), [{"role": "user", "content": "the best"}]
        (request,) = engine.score([Choice("a", chat, [" heat"], 0, np.argmax)], None).requests
        (job,) = engine.generate([Problem("a", chat, 0)], Decoding(4, think=think), None).jobs
        return request.prompt, job.prompt

    folder = write_checkpoint(tmp_path / "other")
    (folder / "chat_template.jinja").write_text("{{ messages[0].content }}{{ ' step' if enable_thinking }}")
    other, cache = load_model(folder), RequestCache()
    cases = [(tiny, None), (other, None), (other, True)]
    cached = [tokens(*case, cache) for case in cases]
    assert cached == [tokens(*case) for case in cases] and len({str(each) for each in cached}) == 3
    # The plans of all of a sweep's points are held at once, so they must not each have a copy of the prompts.
    assert all(map(operator.is_, tokens(steer(tiny, 1), None, cache), cached[0]))


@pytest.mark.parametrize(("platform", "runs"), [("cpu", 1 + 3 + 2), ("tpu", 1 + 1 + 2)])
def test_points_with_no_block_in_common_are_mapped_only_on_an_accelerator(tiny, arc, calls, platform, runs):
    def run(model):
        options = {"set": {"targets": ["up_proj"]}, "data": arc["data"], "limit": 4}
        return by_key(vps_eval.sweep("arc", model, {"gain": [1, 2, 3]}, **options))

    found = run(in_forms_of(tiny, platform))
    assert calls["blocks"] == 2 * runs  # the baseline and the points, and then the baseline and the best
    for key, record in run(tiny).items():
        np.testing.assert_allclose(found[key]["logprobs"], record["logprobs"], atol=1e-3)


@pytest.mark.parametrize("kind", ["shots", "text", "harness", "bfloat16", "mesh"])
def test_each_way_of_scoring_shares_and_keeps_its_records(deep, arc, home, calls, kind):
    task, options, model = "arc", arc, deep
    if kind == "shots":
        options = arc | {"shots": 4, "shots_data": write_arc(home / "shots.jsonl", seed=2)}
    elif kind == "text":
        (file := home / "prose.txt").write_text(" ".join(np.random.default_rng(0).choice(WORDS, 90)))
        task, options = "text", {"data": file, "window": 32, "batch_size": 2}
    elif kind == "harness":
        pytest.importorskip("lm_eval")
        from harness_cases import ROWS, write_task

        task, options = write_task(home, "choices"), {"data": ROWS, "batch_size": 4}
    else:
        model = load_model(home / "deep", **{"dtype": kind} if kind == "bfloat16" else {"mesh": "data=2"})
    arms = {f"{i} {s}": steer(model, i, s, at=slice(-1, None)) for i in (1, 2) for s in (1, 2)}
    if kind == "shots":  # these change the shots' keys and values
        arms = {f"{i} {s}": steer(model, i, s) for i in (1, 2) for s in (1, 2)}

    def run():
        return vps_eval.evaluate(task, model, arms, **options)

    shared, with_sharing = by_key(run()), calls["blocks"]
    assert shared == each_alone(run)
    assert with_sharing / (calls["blocks"] - with_sharing) == (BLOCKS + 2 * (2 + 1)) / (5 * BLOCKS)


def test_an_arm_that_fails_spoils_no_other(deep, arc):
    prompts = [f"Question: {question.text}\nAnswer:" for question in load_questions("arc", arc["data"])]
    lengths = [len(deep.tokenizer.encode(prompt)) for prompt in prompts]
    broken = steer(deep, 1, np.nan, at=max(lengths) - 1)  # only some items reach this position
    arms = {"broken": broken, "later": steer(broken, 2), "sound": steer(deep, 1), "late": steer(deep, 3)}

    def run():
        return vps_eval.evaluate("arc", deep, arms, **arc)

    shared = by_key(run())
    failures = Counter(arm for (arm, _), record in shared.items() if record.get("error"))
    assert failures.keys() == {"broken", "later"} and max(failures.values()) < len(prompts)
    assert shared == each_alone(run)


def test_a_killed_run_keeps_each_finished_batch_and_resumes_to_the_same_records(
    deep, arc, tmp_path, monkeypatch
):
    arms, add_records = {f"at {i}": steer(deep, i) for i in range(3)}, RecordStore.add

    def run(out, some=arms, **options):
        return vps_eval.evaluate("arc", deep, some, out=tmp_path / out, **arc, **options).path

    def killed_after_six(store, *arguments):
        if len(store.records) == 6 * 4:
            raise KeyboardInterrupt
        return add_records(store, *arguments)

    def unmarked(folder):
        return [{key: value for key, value in r.items() if key != "marked"} for r in records(folder)]

    whole = records(run("whole"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RecordStore, "add", killed_after_six)
        run("killed")
    mark(tmp_path / "killed")
    assert unmarked(run("killed")) == whole and sum(copied(tmp_path / "killed").values()) == 6 * 4

    mark(earlier := run("earlier", {"at 1": arms["at 1"]}))
    write_lines(earlier / "items.jsonl", records(earlier)[3:])
    assert unmarked(run("reusing", reuse=earlier)) == whole
    assert copied(tmp_path / "reusing") == {"baseline": 10, "at 1": 11}


def test_memory_does_not_grow_with_the_arms(deep, home, arc, monkeypatch):
    def peak_bytes(count):
        arms = {f"adapter {i}": adapt(deep, home, 2, i) for i in range(count)}
        arms |= {f"hook {i}": steer(deep, i % BLOCKS, i + 1) for i in range(count)}
        gc.collect()
        counts.clear()
        vps_eval.evaluate("arc", deep, arms, **arc)
        return max(counts) - before

    def live_bytes():
        return sum(array.nbytes for array in jax.live_arrays())

    def counted(function):
        return lambda *arguments: counts.append(live_bytes()) or function(*arguments)

    counts = []
    monkeypatch.setattr(passes, "_run_block", counted(passes._run_block))
    monkeypatch.setattr(adapters, "_merge", counted(adapters._merge))
    adapt(deep, home, 2, 0).variables  # noqa: B018  loads the weights, and the one merged copy that is kept
    gc.collect()
    before = live_bytes()
    assert peak_bytes(12) <= 1.05 * peak_bytes(4)


def test_of_other_checkpoints_one_at_a_time_is_loaded_unless_the_user_holds_its_weights(tiny, arc, tmp_path):
    def live_copies():
        gc.collect()
        return sum(array.shape == (VOCAB_SIZE, 64) for array in jax.live_arrays())

    def run():
        return by_key(vps_eval.evaluate("arc", tiny, arms, **arc))

    others = [load_model(write_checkpoint(tmp_path / str(seed), seed=seed)) for seed in (1, 2, 3)]
    arms = {f"{i} {s}": steer(model, 1, s) for i, model in enumerate(others) for s in (1, 2)}
    tiny.variables  # noqa: B018  loads the weights
    before, first = live_copies(), run()
    assert live_copies() == before + 1
    fingerprint, _ = others[-1].fingerprint, others[-1].variables
    assert run() == first and live_copies() == before + 2
    assert others[-1].fingerprint == fingerprint and not others[-1].changes
