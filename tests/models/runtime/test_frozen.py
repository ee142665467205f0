"""A fit computes what lies below its parameters once, and gets the numbers of a pass through the whole model."""

import dataclasses
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vps_eval
from cli_cases import WORDS
from model_cases import network_of, requests_of
from vps_jax import VPSConfig
from vps_models import score
from vps_models.model import variant_of
from vps_models.runtime import backward, passes
from vps_models.runtime.frozen import room_to_keep
from vps_models.runtime.memory import weight_bytes
from vps_models.scoring import tunable as module
from vps_models.scoring.tunable import Tunable

pytestmark = pytest.mark.slow

ITEMS = [("the best answer", [" water light", " heat"]), ("many a morning step", [" there", " the system"])]
OTHERS = [("the best light", [" water light", " heat"]), ("many a morning step", [" there", " the water"])]
UP = "layers_1/mlp/up_proj"


def shifted(site):
    def change(model, step):
        return model.hooked({site: lambda x, y: y + step * (x[0] + jnp.cos(jnp.arange(len(y))))})

    return change


def scaled(model, step):
    return model.scaled({UP: 1 + step})


def above_a_fixed_change(model, step):
    return scaled(model.scaled({"layers_0/mlp/up_proj": 0.5}), step)


def tunable_of(model, change):
    def variant_at(step):
        if change == "gain":
            return variant_of(model).with_vps(VPSConfig(targets=(UP,), gains={UP: 10 * step}))
        return variant_of(change(model, step))

    return Tunable(variant_of(model), variant_at, jnp.zeros(()))


def without_saving(patch):
    """Makes a fit run every block in both directions, at every step."""
    patch.setattr(module, "_frozen_stages", lambda network: 0)
    patch.setattr(module, "_common_blocks", lambda *variants: 0)
    patch.setattr(module, "room_to_keep", lambda *_: 0)


@pytest.fixture
def calls(monkeypatch):
    """Counts the blocks that are run: without a gradient, forward for one, and backward."""
    counts = Counter()

    def count(owner, name, label):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: counts.update([label]) or function(*arguments))

    count(passes, "_run_block", "plain")
    count(backward, "_forward", "forward")
    count(backward, "_backward", "backward")
    return counts


def step_of(tunable, requests, point, **how):
    """Returns a batch's log-probability and KL divergence, and the gradient of their sum."""
    (group,) = tunable.steps(requests, range(len(requests)), None)

    def total(point):
        scores = tunable.scores(point, requests, group, **how)
        return scores.logprobs.sum() + scores.kl.sum(), (scores.logprobs.sum(), scores.kl.sum())

    gradient, parts = jax.grad(total, has_aux=True)(jnp.float32(point))
    return np.array([*parts, gradient])


@pytest.mark.parametrize(
    ("change", "tuned_blocks", "first_plain"),
    [
        (shifted("embed_tokens"), 2, 2),
        (shifted("layers_0"), 1, 3),
        (shifted("layers_1"), 0, 3),
        (shifted("norm"), 0, 2),
        (scaled, 1, 2),
        (above_a_fixed_change, 1, 3),
        ("gain", 1, 2),
    ],
)
def test_a_step_runs_only_the_tuned_blocks_again(tiny, calls, monkeypatch, change, tuned_blocks, first_plain):
    batches = [requests_of(tiny, items) for items in (ITEMS, OTHERS)]
    with monkeypatch.context() as patch:
        without_saving(patch)
        plain = tunable_of(tiny, change)
    expected = [step_of(plain, requests, 0.3, kl=True) for requests in batches]
    assert calls["plain"] == calls["forward"] == 4
    assert np.abs(expected).min() > 1e-4 and np.abs(expected[0] - expected[1]).min() > 1e-6

    tunable = tunable_of(tiny, change)
    calls.clear()
    for requests in batches:
        step_of(tunable, requests, 0.1, kl=True)
    assert calls["plain"] == 2 * first_plain  # the baseline, and the frozen blocks that it does not share
    calls.clear()
    again = [step_of(tunable, requests, 0.3, kl=True) for requests in batches[::-1]]
    np.testing.assert_allclose(again[::-1], expected, rtol=1e-4, atol=2e-5)
    assert calls == +Counter(forward=2 * tuned_blocks, backward=2 * tuned_blocks)


@pytest.mark.parametrize("shots", ["", " ".join(WORDS * 6)], ids=["alone", "after a shared prefix"])
def test_validation_runs_only_the_tuned_blocks_again(tiny, calls, shots):
    items = [(f"{shots} {prompt}", choices) for prompt, choices in ITEMS]
    tunable, requests = tunable_of(tiny, scaled), requests_of(tiny, items)
    tunable.read(jnp.float32(0.1), requests, [0, 1], None)
    passes_in_all = 2 if shots else 1
    assert calls.pop("plain") == 2 * passes_in_all
    again = tunable.read(jnp.float32(0.3), requests, [0, 1], None)
    assert calls == {"plain": passes_in_all}
    np.testing.assert_allclose(again, score(scaled(tiny, 0.3), items), atol=1e-4)


def test_what_is_not_kept_is_computed_again_to_the_bit(tiny, calls, monkeypatch):
    batches = [requests_of(tiny, items) for items in (ITEMS, OTHERS)]

    def second_pass(**how):
        tunable = tunable_of(tiny, shifted("layers_0"))
        for point in 0.1, 0.3:
            calls.clear()
            numbers = [step_of(tunable, requests, point, **how).tolist() for requests in batches]
        return numbers, calls["plain"]

    numbers, frozen_blocks = second_pass()
    assert frozen_blocks == 0 and second_pass(keep=False) == (numbers, 2)
    one_state = (
        2 * 32 * tiny.architecture.hidden_size * 4
    )  # a block's input and output, for a row of 32 tokens
    monkeypatch.setattr(module, "room_to_keep", lambda *_: 1.8 * one_state)
    assert second_pass() == (numbers, 1)


def test_the_room_is_a_share_of_what_a_step_leaves(tiny):
    def room(device_bytes, tuned=()):
        network = network_of(tiny)
        placement = dataclasses.replace(network.placement, device_bytes=device_bytes)
        return room_to_keep(dataclasses.replace(network, placement=placement), tuned)

    assert room(2 * weight_bytes(tiny.placement)) == 0
    assert 0.2e9 < room(10**9, np.zeros(10**6, np.float32)) < room(10**9) < 0.25e9


def test_a_traced_loss_leaves_no_tracer_behind(tiny):
    tunable, requests = tunable_of(tiny, scaled), requests_of(tiny, ITEMS)
    (group,) = tunable.steps(requests, range(2), None)
    jax.make_jaxpr(lambda point: tunable.scores(point, requests, group).logprobs)(0.1)
    assert step_of(tunable, requests, 0.3)[0] == pytest.approx(
        np.sum(score(scaled(tiny, 0.3), ITEMS)), abs=1e-3
    )


def test_a_whole_fit_ends_where_the_plain_one_does(tiny, calls, monkeypatch, tmp_path):
    generator, text, choices = np.random.default_rng(0), tmp_path / "text.txt", [" water", " heat", " light"]
    text.write_text(" ".join(generator.choice(WORDS, 300)))
    prompts = sorted({" ".join(generator.choice(WORDS, 4)) for _ in range(24)})
    answers = np.argmax(
        score(tiny, [(prompt, choices) for prompt in prompts]), 1
    )  # those of the unscaled model
    data = [
        {"question": p, "choices": choices, "answer": choices[a]}
        for p, a in zip(prompts, answers, strict=True)
    ]

    def fit():
        calls.clear()
        how = {"optimizer": optax.sgd(0.01), "epochs": 3, "batch_size": 4, "kl_data": text, "kl": 0.1}
        result = vps_eval.calibrate("arc", tiny, data=data, style="raw", change=scaled, params=-0.9, **how)
        return result.params, result.summary["calibration"], calls.copy()

    params, account, saved = fit()
    without_saving(monkeypatch)
    plain_params, plain_account, plain = fit()
    assert account["best_step"] == plain_account["best_step"] > 0
    np.testing.assert_allclose(params, plain_params, rtol=1e-5)
    np.testing.assert_allclose(account["checks"], plain_account["checks"], rtol=1e-5)
    assert 2 * saved["backward"] == plain["backward"] and saved.total() < 0.6 * plain.total()
