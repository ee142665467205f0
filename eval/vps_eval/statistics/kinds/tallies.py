"""Writes the harness's corpus metrics as functions of counts that add up over the items, which are quick to resample.

Each function takes the values that the harness's reducer of the same name takes, and returns a `Tally`.
"""

import math
import string
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

_CHARACTER_ORDERS, _BETA = 6, 2  # chrF's defaults


class Tally(NamedTuple):
    """A corpus metric on some items.

    Attributes:
        counts: A row of floats for each item.
        reduce: Gives the metric of any items from the sum of their rows.
    """

    counts: np.ndarray
    reduce: Callable[[np.ndarray], float]


def _f1_score(values: Sequence[Any]) -> Tally:
    """F1 = 2 TP / (the gold positives + the predicted ones)."""
    counts = [(gold == predicted == 1, (gold == 1) + (predicted == 1)) for gold, predicted in values]
    return Tally(np.array(counts, float), lambda total: 2 * total[0] / total[1] if total[1] else 0.0)


def _matthews_corrcoef(values: Sequence[Any]) -> Tally:
    """The correlation between the gold classes and the predicted ones, each taken as a one-hot vector."""
    classes = list(dict.fromkeys(label for value in values for label in value))
    counts = [
        [gold == predicted, *(label == each for label in (gold, predicted) for each in classes)]
        for gold, predicted in values
    ]

    def reduce(total: np.ndarray) -> float:
        right, (golds, predictions) = total[0], total[1:].reshape(2, -1)
        n = golds.sum()
        variances = (n**2 - golds @ golds) * (n**2 - predictions @ predictions)
        return (right * n - golds @ predictions) / math.sqrt(variances) if variances else 0.0

    return Tally(np.array(counts, float), reduce)


def _brier_score(values: Sequence[Any]) -> Tally:
    errors = [np.sum((shares - np.eye(len(shares))[gold]) ** 2) for gold, shares in values]
    return Tally(np.array([(error, 1) for error in errors], float), lambda total: total[0] / total[1])


def _bleu(values: Sequence[Any]) -> Tally:
    from sacrebleu import BLEU

    def reduce(total: np.ndarray) -> float:
        length, reference_length, *ngrams = total.astype(int).tolist()
        return BLEU.compute_bleu(ngrams[:4], ngrams[4:], length, reference_length, smooth_method="exp").score

    scores = _each_score(BLEU(), values)
    return Tally(np.array([(s.sys_len, s.ref_len, *s.counts, *s.totals) for s in scores], float), reduce)


def _ter(values: Sequence[Any]) -> Tally:
    from sacrebleu import TER

    counts = np.array([(score.num_edits, score.ref_length) for score in _each_score(TER(), values)], float)
    return Tally(counts, lambda total: 100 * (total[0] / total[1] if total[1] else float(total[0] > 0)))


def _each_score(metric: Any, values: Sequence[Any]) -> Iterator[Any]:
    for references, reply in map(_texts, values):
        yield metric.corpus_score([reply], [[reference] for reference in references])


def _chrf(values: Sequence[Any], word_orders: int = 0) -> Tally:
    """An item counts with the reference that suits it best. sacrebleu has no public way to get these counts."""
    counts = []
    for references, reply in map(_texts, values):
        ngrams = _ngrams(reply, word_orders)
        overlaps = [_overlap(ngrams, _ngrams(reference, word_orders)) for reference in references]
        counts.append(max(overlaps, key=_f_score))
    return Tally(np.array(counts), _f_score)


def _ngrams(text: str, word_orders: int) -> list[Counter[Any]]:
    """Returns the n-grams of each order, of characters without white space and then of words."""
    characters, words = "".join(text.split()), tuple(part for word in text.split() for part in _parts(word))
    return [
        Counter(units[start : start + n] for start in range(len(units) - n + 1))
        for units, orders in ((characters, _CHARACTER_ORDERS), (words, word_orders))
        for n in range(1, orders + 1)
    ]


def _parts(word: str) -> list[str]:
    """Splits one punctuation mark off a word's end, or else off its start."""
    cut = -1 if word[-1] in string.punctuation else 1 if word[0] in string.punctuation else 0
    return [part for part in (word[:cut], word[cut:]) if part]


def _overlap(reply: Sequence[Counter[Any]], reference: Sequence[Counter[Any]]) -> np.ndarray:
    """Returns for each order the n-grams in the reply, in the reference and in both, if the reference has any."""
    counts = [
        (given.total() if wanted else 0, wanted.total(), (given & wanted).total())
        for given, wanted in zip(reply, reference, strict=True)
    ]
    return np.array(counts, float).ravel()


def _f_score(overlap: np.ndarray) -> float:
    """Returns the F-score, in percent, of the mean precision and recall over the orders that both sides have."""
    by_order = overlap.reshape(-1, 3)
    given, wanted, matched = by_order[by_order[:, :2].all(axis=1)].T
    if not matched.any():
        return 0.0
    precision, recall = np.mean(matched / given), np.mean(matched / wanted)
    return float(100 * (1 + _BETA**2) * precision * recall / (_BETA**2 * precision + recall))


def _texts(value: Any) -> tuple[list[str], str]:
    """Returns an item's references and its reply, each of which the harness takes alone or in a list."""
    references, (reply, *_) = ([each] if isinstance(each, str) else each for each in value)
    return [reference for reference in references if reference is not None], reply


TALLIES: dict[str, Callable[[Sequence[Any]], Tally]] = {
    "f1_score": _f1_score,
    "matthews_corrcoef": _matthews_corrcoef,
    "brier_score": _brier_score,
    "bleu": _bleu,
    "ter": _ter,
    "chrf": _chrf,
    "chrfpp": partial(_chrf, word_orders=2),
}
