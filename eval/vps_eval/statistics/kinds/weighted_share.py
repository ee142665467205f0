"""The weighted mean of several tasks' accuracies."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from vps_eval.runs.run_format import Json, Record
from vps_eval.statistics import paired
from vps_eval.statistics.kinds.metric import Figures, ItemPair
from vps_eval.statistics.kinds.share import Share


class ItemOrigin(NamedTuple):
    """Where an item of a mean comes from.

    Attributes:
        task: The name of its task.
        weight: That task's weight, which its scored items share equally.
        digest: A hash of its question. Items with the same one may flip together, so they are one piece of evidence.
    """

    task: str
    weight: float
    digest: str


@dataclass(frozen=True)
class WeightedShare(Share):
    """A share in which items have unequal weights. With equal ones, its tests and intervals are those of `Share`.

    The intervals are Wilson's and Tango's, for as many equally weighted items as would carry the same evidence. A
    change must pass McNemar's test on those, and the exact test in which each flip could have gone the other way.

    Attributes:
        origin_of: Gives the `ItemOrigin` of an item's id. A summary does not store it.
    """

    _: KW_ONLY
    answer: str | None = None
    origin_of: Callable[[str], ItemOrigin] | None = field(default=None, compare=False)

    kind = "weighted_share"
    test_note = "The test weighs each flip as the mean does."

    def figures(self, records: Sequence[Record]) -> Json:
        """Returns the number of right items, and the weighted mean with its interval."""
        right = [self._is_right(record) for record in records]
        figures: Json = {"correct": sum(right), "accuracy": None, "interval": None}
        if records:
            terms, n = self._weighted([record["id"] for record in records], right)
            accuracy = min(math.fsum(terms), 1.0)
            figures |= {"accuracy": accuracy, "interval": list(paired.wilson_interval(accuracy * n, n))}
        return {self.name: figures}

    def merit(self, arm: Figures) -> float:
        """Returns the weighted mean, less the share of items that failed. It is rounded, so that equal means tie."""
        return round(self.value(arm) * arm["n"] / (arm["n"] + arm["errors"]), 12) if arm["n"] else 0.0

    def paired_test(self, pairs: Sequence[ItemPair], alpha: float) -> Json:
        """Tests the change in the weighted mean. Its p is the larger of the two tests'."""
        steps = [self._is_right(pair.after) - self._is_right(pair.before) for pair in pairs]
        terms, n = self._weighted([pair.question.id for pair in pairs], steps)
        difference = max(-1.0, min(round(math.fsum(terms), 12), 1.0))
        # The flips among n equal items that would give the same difference and the same variance.
        net = difference * n
        flips = min(max(n**2 * float(terms @ terms), abs(net)), n)
        up, down = (flips + net) / 2, (flips - net) / 2
        return {
            "up": steps.count(1),
            "down": steps.count(-1),
            "difference": difference,
            "interval": list(paired.tango_interval(up, down, n)),
            # The first test alone would trust a small task in which, by luck, nothing flipped.
            "p": max(paired.sign_flip_p(terms), paired.mcnemar_p(up, down)),
        }

    def items_needed(self, test: Figures, n: int, alpha: float) -> None:
        """Returns no sentence, since the number would depend on which task got the new items."""
        return None

    def _weighted(self, ids: Sequence[str], values: Sequence[int]) -> tuple[np.ndarray, float]:
        """Returns each distinct question's term of the weighted mean, and Kish's effective number of items."""
        assert self.origin_of is not None
        origins = list(map(self.origin_of, ids))
        sizes = Counter(origin.task for origin in origins)
        weights: dict[str, float] = defaultdict(float)
        terms: dict[str, float] = defaultdict(float)
        for (task, weight, digest), value in zip(origins, values, strict=True):
            weights[digest] += weight / sizes[task]
            terms[digest] += value * weight / sizes[task]
        total = math.fsum(weights.values())
        effective = total**2 / math.fsum(weight**2 for weight in weights.values())
        return np.array(list(terms.values())) / total, effective
