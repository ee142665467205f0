"""The quick forms of the harness's corpus metrics, against its own reducers."""

import random

import pytest

from vps_eval.statistics.kinds import Corpus, ItemPair
from vps_eval.statistics.kinds.tallies import TALLIES

reducers = pytest.importorskip("lm_eval.api.metrics")
pytestmark = pytest.mark.slow

WORDS = ["the", "sun,", "(is", "hot)", "a", ".", "été", "Sun"]


def value(name, rng, references):
    def text(least):
        return " ".join(rng.choices(WORDS, k=rng.randint(least, 9)))

    if name == "brier_score":
        return [rng.randrange(2), [share := rng.random(), 1 - share]]
    if name in ("f1_score", "matthews_corrcoef"):
        return [rng.randrange(2 if name == "f1_score" else 3) for _ in range(2)]
    return [text(1), text(0)] if references == 1 else [[text(1) for _ in range(references)], [text(0)]]


def paired_test(reducer, before, after):
    pairs = [ItemPair(None, {"m": old}, {"m": new}) for old, new in zip(before, after, strict=True)]
    metric = Corpus("m", "m", reducer=reducer, resamples=12)
    test = metric.paired_test(pairs, 0.05)
    return [test["p"], *test["interval"], *metric.figures([pair.after for pair in pairs])["m"]["interval"]]


@pytest.mark.parametrize("references", [1, 2])
@pytest.mark.parametrize("name", TALLIES)
def test_a_tally_gives_the_reducers_test_without_calling_it_for_each_resample(name, references):
    rng, calls = random.Random(0), []
    before, after = ([value(name, rng, references) for _ in range(8)] for _ in range(2))

    def counted(values):
        calls.append(1)
        return getattr(reducers, name)(values)

    slow = paired_test(counted, before, after)
    counted.__module__, counted.__name__, calls[:] = reducers.__name__, name, []
    assert paired_test(counted, before, after) == pytest.approx(slow) and len(calls) == 3


def test_the_reducer_is_kept_where_a_tally_would_differ():
    """The harness cuts every item's references to the fewest that any has."""
    rng = random.Random(0)
    before, after = ([value("chrf", rng, 2 + i % 2) for i in range(8)] for _ in range(2))
    assert paired_test(reducers.chrf, before, after) == paired_test(lambda v: reducers.chrf(v), before, after)
