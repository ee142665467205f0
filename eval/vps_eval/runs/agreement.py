"""Decides whether records that were computed again differ from the stored ones by more than rounding.

The difference between two versions of a record is one number, its *shift*: the largest change in any of its
log-probabilities, as a share of that log-probability. The limits below are several times the shifts that other batches
cause on SmolLM2 and DistilGPT2.

    the model computes in                                     a quarter within       all within
    float32                                                   0.002%                 0.01%, or 0.1% with VPS
    16 bits, with the same source, machine and batch size     0.002%                 25%
    16 bits otherwise, in a sweep, or under four records      5%, or 10% with VPS    25%

With VPS one record may move further, because rounding can swap two features that are almost tied. A reply that
differs counts as 2%, and one such reply is allowed. If it differs within its first 16 characters, it counts as 20%.

The records come from all over the run. They include one that failed, one with a log-probability of −∞, and one that
differs from the baseline's, if there are such. Under `stats=batch`, whole batches are computed again, and at least
one. A fit in progress is checked on eight items' scores, which it saved when it began. Records that differ are
computed once more, each alone. A model that thereby differs from itself, as one behind a server may, is allowed
four times that difference.
"""

import dataclasses
import math
import statistics
from collections.abc import Iterator, Sequence
from itertools import combinations

from vps_eval.runs.run_format import Record

MOST_RECOMPUTED = 16  # records of one arm

_SCORE_KEYS = ("logprobs", "logprob", "scores", "gold_logprob", "kl")
_SMALLEST_SCALE = 10.0  # nats. Rounding comes from the logits, so it does not shrink as a score nears zero.
_TYPICAL, _LARGEST = 2e-5, 1e-4  # in float32
_TYPICAL_IN_16_BITS, _LARGEST_IN_16_BITS = 0.05, 0.25
_FROM_REFINEMENT = 2e-4  # is not counted: gradients and SC's solve magnify rounding about tenfold
_NOISE_MARGIN = 4
_FEWEST_TO_TELL = 4  # in 16 bits, fewer records than this may all be moved by chance

# A reply has no scores. Rounding can tip any of its tokens, but seldom one of the first few.
_OPENING_CHARACTERS = 16
_OTHER_ENDING, _OTHER_OPENING = 0.02, 0.2


@dataclasses.dataclass(frozen=True)
class Rounding:
    """What is known about how far rounding alone can move an arm's records.

    Attributes:
        in_16_bits: The model computes in bfloat16 or the like.
        same_arithmetic: The stored records come from the same source, libraries, machine and batch size.
        uses_vps: VPS runs in the arm, so rounding can swap two features that are almost tied.
    """

    in_16_bits: bool = False
    same_arithmetic: bool = False
    uses_vps: bool = False

    def could_cause(self, shifts: Sequence[float], noise: Sequence[float] = (0.0,)) -> bool:
        """Returns whether rounding alone could cause these shifts.

        A real change moves either nearly all records, however slightly, or some of them far. So there is one limit
        that a quarter of the records must keep, and a wider one for all of them.

        Args:
            shifts: For each record, the shift from its stored version to the one computed now.
            noise: For each record, the shift between two versions that were both computed now, in different batches.
        """
        typical, largest = _TYPICAL, _LARGEST * (10 if self.uses_vps else 1)
        if self.in_16_bits:
            largest = _LARGEST_IN_16_BITS
            if not self.same_arithmetic or len(shifts) < _FEWEST_TO_TELL:
                typical = _TYPICAL_IN_16_BITS * (2 if self.uses_vps else 1)
        noise = [shift for shift in noise if math.isfinite(shift)] or [0.0]
        typical = max(typical, _NOISE_MARGIN * statistics.fmean(noise))
        largest = max(largest, _NOISE_MARGIN * max(noise))
        *others, worst = ordered = sorted(shifts)
        near_tie = math.isfinite(worst) and (self.uses_vps or worst == _OTHER_ENDING)
        bounded = others if near_tie else ordered
        return ordered[(len(ordered) - 1) // 4] <= typical and all(shift <= largest for shift in bounded)


def shift_between(stored: Record, fresh: Record) -> float:
    """Returns the shift between two versions of a record. It is infinite if no rounding could cause the difference."""
    if "steered_by_grader" in stored:  # only the first reply is free of that other grader
        return _text_shift(stored["iterations"][0].get("text"), fresh["iterations"][0].get("text"))
    if stored.get("error") or fresh.get("error"):
        return 0.0 if _is_not_finite(stored) and _is_not_finite(fresh) and stored.get("error") else math.inf
    shift = max([_text_shift(stored.get("text"), fresh.get("text")), *_score_shifts(stored, fresh)])
    if shift > _TYPICAL or _graded_alike(stored, fresh) or (shift and _has_near_tie(stored)):
        return (
            max(0.0, shift - _FROM_REFINEMENT) if "iterations" in stored and "text" not in stored else shift
        )
    # The same answer has another grade, unless the task does not store its answers.
    return math.inf if stored.keys() & {"text", *_SCORE_KEYS} else _OTHER_ENDING


def _graded_alike(stored: Record, fresh: Record) -> bool:
    for key in stored.keys() & fresh.keys() - {"iterations", *_SCORE_KEYS}:
        old, new = stored[key], fresh[key]
        if isinstance(old, float) and isinstance(new, float):
            if not math.isclose(old, new, rel_tol=0.01, abs_tol=0.01):
                return False
        elif isinstance(old, str | int | None) and old != new:
            return False
    return True


def _has_near_tie(record: Record) -> bool:
    """Returns whether two choices are so close that rounding alone can change which of them is the answer."""
    return any(
        abs(a - b) <= 2 * _TYPICAL * max(_SMALLEST_SCALE, min(abs(a), abs(b)))
        for a, b in combinations(_scores(record, "logprobs"), 2)
    )


def _is_not_finite(record: Record) -> bool:
    return bool(record.get("error")) or any(-math.inf in _scores(record, key) for key in _SCORE_KEYS)


def _text_shift(stored: str | None, fresh: str | None) -> float:
    if stored == fresh:
        return 0.0
    same_opening = str(stored)[:_OPENING_CHARACTERS] == str(fresh)[:_OPENING_CHARACTERS]
    return _OTHER_ENDING if same_opening else _OTHER_OPENING


def _score_shifts(stored: Record, fresh: Record) -> Iterator[float]:
    for key in (key for key in _SCORE_KEYS if key in stored and key in fresh):
        before, now = _scores(stored, key), _scores(fresh, key)
        if len(before) != len(now):
            yield math.inf
        for old, new in zip(before, now, strict=False):
            if old != new:
                change = abs(old - new)
                yield change / max(_SMALLEST_SCALE, abs(old)) if math.isfinite(change) else math.inf


def _scores(record: Record, key: str) -> list[float]:
    value = record.get(key)
    return [] if value is None else value if isinstance(value, list) else [value]
