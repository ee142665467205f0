"""Continuations share the tokens that they all begin with, and no score shows it."""

import numpy as np
import pytest

from model_cases import STRONG, in_forms_of, network_of
from tiny_checkpoints import write_checkpoint
from vps_models import load_model
from vps_models.decoder.attention import PADDING, PROMPT, STEM
from vps_models.scoring.batch_shapes import BatchShape
from vps_models.scoring.packing import pack
from vps_models.scoring.planning import RequestGroup, plan_by_length
from vps_models.scoring.reading import reference_of, score_batch
from vps_models.scoring.requests import Request
from vps_models.scoring.scorer import Scorer

pytestmark = pytest.mark.slow

REQUESTS = [
    Request([5, 9, 14, 3], [[20, 21, 22, 23, 30, 31], [20, 21, 22, 23, 40, 41, 42]]),
    Request([8, 2], [[50, 51, 52], [50, 51, 52, 53, 54], [50, 51, 52], [50, 51, 60, 61]]),
    Request([7, 7, 1], [[70, 71, 72], [70, 71, 72]]),
    Request([4, 6, 11], [[80], [80, 81, 82], [80, 81, 83]]),
    Request([12], [[90, 91, 92]]),
]
SHAPE = BatchShape(2, 48, 32, 4, 4)
GROUP = RequestGroup(list(range(len(REQUESTS))), SHAPE)


def assert_as_if_unshared(model, vps=None, requests=REQUESTS, reference=None):
    """Compares all that a scorer measures with a batch in which each continuation has its own tokens."""
    network, batch = network_of(model, vps), pack(model.placement, requests, SHAPE)
    assert STEM not in batch.inputs.branches
    expected = score_batch(network, batch, reference_of(reference, batch))
    found = Scorer(network, requests, reference=reference).score(GROUP)
    for name, values in found._asdict().items():
        wanted = getattr(expected, name)[: len(requests)]
        np.testing.assert_allclose(values, wanted, rtol=0, atol=5e-4, equal_nan=False, err_msg=name)
    return found


def test_a_stem_and_equal_continuations_are_fed_and_read_once(tiny):
    requests = [request.with_stem() for request in REQUESTS]
    assert [request.tail for request in requests] == [7, 5, 2, 4, 2]
    inputs, (reads,) = pack(tiny.placement, requests, SHAPE)
    assert inputs.ids[inputs.branches == STEM].tolist() == [20, 21, 22, 23, 50, 51, 70, 71]
    assert (inputs.branches == PROMPT).sum() == 13 and (inputs.branches != PADDING).sum() == 13 + 20
    assert (reads.places >= 0).sum() == 5 + 20
    assert (reads.targets >= 0).sum() == sum(len(ids) for r in REQUESTS for ids in r.continuations)


def test_a_scorer_plans_for_the_shared_tokens_only(tiny):
    requests = [Request([1] * 4, [[2] * 28 + [3], [2] * 28 + [4]])] * 24
    (group,) = Scorer(network_of(tiny), requests).groups()
    assert group.shape.rows * group.shape.length == 24 * 32


def test_greedy_flags_count_the_stem_for_each_continuation(tiny):
    assert assert_as_if_unshared(tiny).misses[0, :2].min() >= 4


@pytest.mark.parametrize(
    ("platform", "stats"),
    [("cpu", "sequence"), ("cpu", "token"), ("cpu", "prompt"), ("cpu", "batch"), ("tpu", "sequence")],
)
def test_vps_takes_the_stem_for_answer(tiny, platform, stats):
    model = in_forms_of(tiny, platform)
    found = assert_as_if_unshared(model, model.patch(STRONG.replace(stats=stats)))
    assert np.abs(found.logprobs - assert_as_if_unshared(tiny).logprobs).max() > 0.05


@pytest.mark.parametrize("site", ["layers_0", "logits"])
@pytest.mark.parametrize("at", ["prompt", "answer", slice(-1, 6)], ids=str)
def test_hooks_take_the_stem_for_answer(tiny, site, at):
    found = assert_as_if_unshared(tiny.hooked({site: halved}, at=at))
    assert np.abs(found.logprobs - assert_as_if_unshared(tiny).logprobs).max() > 0.01


def halved(x, y):
    return y / 2


def test_a_sliding_window_counts_the_stem_by_position(tmp_path):
    assert_as_if_unshared(load_model(write_checkpoint(tmp_path, "mistral", sliding_window=3)))


def test_a_stem_follows_a_shared_opening(tiny):
    requests = [Request([*range(72), *prompt], continuations) for prompt, continuations in REQUESTS]
    model = tiny.hooked({"layers_0": halved}, at="answer")
    scorer = Scorer(network_of(model), requests)
    assert len(scorer._prefix) == 72
    expected = score_batch(network_of(model), pack(tiny.placement, requests, BatchShape(2, 288, 64, 4, 4)))
    np.testing.assert_allclose(scorer.score(GROUP).logprobs, expected.logprobs[:5], rtol=0, atol=5e-4)


def test_the_kl_divergence_still_sums_over_each_continuation(tiny):
    found = assert_as_if_unshared(tiny.hooked({"layers_0": halved}), reference=network_of(tiny))
    assert found.kl.min() > 0.01


def test_batch_statistics_keep_the_groups_of_the_unshared_tokens(tiny):
    requests, network = REQUESTS * 20, network_of(tiny, tiny.patch(STRONG.replace(stats="batch")))
    expected = plan_by_length(tiny.placement, requests, None)
    assert expected != plan_by_length(tiny.placement, [request.with_stem() for request in requests], None)
    assert Scorer(network, requests).groups() == expected
