"""Computes the composite verification loss, L = Σ w_i ℓ_i (the paper's section 3.6)."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real

from vps_jax.errors import VPSError, suggestion
from vps_jax.verify.comparison.equality import is_correct, same_dimension, same_value, value_in_gold_unit
from vps_jax.verify.gold import gold_passage, read_gold
from vps_jax.verify.parsing.answers import AnyAnswer
from vps_jax.verify.passages.choices import opening_verdict, states_another_value
from vps_jax.verify.replies.reading import find_restatement, read_reply, readable_part

GRADER_VERSION = 4
"""Rises whenever some reply would get another verdict, so that stored verdicts can be told from new ones."""

# The paper's weight for each built-in loss.
WEIGHTS = {"numeric": 1.0, "units": 0.5, "self_consistency": 0.3, "algebraic": 0.2}
# Ceilings leave room above every readable answer for an unreadable one, and keep totals within float32.
_CEILINGS = {"numeric": 1e30, "units": 1.0, "algebraic": 1.0}
_OTHER_CEILING = 1e12
_UNREADABLE_LOSS = 1e31
_MAX_WEIGHT = 1e6
_EPSILON = Fraction(1, 10**8)


@dataclass(frozen=True)
class Verdict:
    """What the verifier made of a reply.

    Attributes:
        correct: whether the answer equals the gold. Weights, samples and added objectives do not affect it.
        answer: the answer in the standard form of `extract_answer`, or as it is written if it was compared as
            text. It is None if the reply has no readable answer.
        losses: each objective unweighted, and "total", their weighted sum. All are finite.
    """

    correct: bool
    answer: str | None
    losses: dict[str, float]


class Verifier:
    """Scores replies against gold answers. One instance can serve many threads.

    A verdict has these losses, and `total`, their weighted sum. A weight may be from 0 to 1e6.

    - `numeric` is the squared error in the gold's unit. It is at most 1e30, which an answer without a value also
      gets. If the gold is not a number, it is 0 or 1.
    - `units` is 1 if the gold has a unit and the answer has none that converts to it.
    - `self_consistency` says how much the `samples` disagree: their variance over their squared mean (+ 1e-8), plus
      the share that have no number and are outside the majority. It is at most 1e12.
    - `algebraic` is 1 unless answer and gold are equal.
    - An added objective is kept within ±1e12, and NaN is an error.

    A reply without a readable answer gets a `numeric` of 1e31, and ranks last whatever the weights. So summarise
    totals by their median.

    Args:
        weights: weights to use in place of numeric 1.0, units 0.5, self_consistency 0.3 and algebraic 0.2,
            and in place of 1.0 for an added objective.
        objectives: further losses by name, each a function of the whole prediction and gold texts.

    Raises:
        VPSError: if a weight is out of range or names no objective, or if an objective's name is taken.

    Examples:
        >>> from vps_jax.verify import Verifier
        >>> verdict = Verifier()("The answer is 1.5 km.", gold="1500 m")
        >>> verdict.correct, verdict.answer, verdict.losses["total"]
        (True, '1.5 km', 0.0)
    """

    def __init__(
        self,
        weights: Mapping[str, float] | None = None,
        objectives: Mapping[str, Callable[[str, str], float]] | None = None,
    ) -> None:
        self._objectives = dict(objectives or {})
        for name, objective in self._objectives.items():
            if name in WEIGHTS or name == "total":
                raise VPSError(f"verifier objective {name!r}: that name is built in; choose another")
            if not callable(objective):
                raise VPSError(f"verifier objective {name!r} is {objective!r}; give a function of two texts")
        self._weights = WEIGHTS | dict.fromkeys(self._objectives, 1.0)
        for name, weight in (weights or {}).items():
            if name not in self._weights:
                raise VPSError(
                    f"verifier weight {name!r} names no objective; {suggestion(name, self._weights)}"
                )
            if not isinstance(weight, Real) or not 0 <= float(weight) <= _MAX_WEIGHT:
                raise VPSError(f"verifier weight {name!r} is {weight!r}; give a number from 0 to 1e6")
            self._weights[name] = float(weight)

    def __call__(self, prediction: str, gold: str, samples: Sequence[str] = ()) -> Verdict:
        """Judges one reply.

        Args:
            prediction: the model's reply.
            gold: the correct answer, or a worked solution that marks it.
            samples: other replies to the same prompt, for the self-consistency loss.

        Returns:
            The verdict, with the reply's answer and its losses.

        Raises:
            VPSError: if the gold is blank, `samples` is one string, or an added objective returns no number.
        """
        target = read_gold(gold)
        answer = read_reply(prediction, target)
        correct = answer is not None and is_correct(answer, target)
        if correct and opening_verdict(gold):
            correct = not states_another_value(readable_part(prediction), readable_part(gold))
        if (
            not correct
            and (passage := gold_passage(gold))
            and (restated := find_restatement(prediction, passage))
        ):
            answer, correct = answer or restated, True
        losses = {
            "numeric": _UNREADABLE_LOSS
            if answer is None
            else 0.0
            if correct
            else _squared_error(answer, target),
            "units": float(answer is None or not (correct or same_dimension(answer, target))),
            "self_consistency": _inconsistency(_read_all(samples, target)),
            "algebraic": float(not correct),
        }
        losses |= {name: self._added_loss(name, prediction, gold) for name in self._objectives}
        total = sum(weight * losses[name] for name, weight in self._weights.items())
        if answer is None:
            # The sum is already above this unless the numeric weight is zero or next to it.
            worst = sum(w * _CEILINGS.get(name, _OTHER_CEILING) for name, w in self._weights.items())
            total = max(total, 2 * worst or 1.0)
        return Verdict(correct, answer.text if answer else None, losses | {"total": total})

    def _added_loss(self, name: str, prediction: str, gold: str) -> float:
        loss = self._objectives[name](prediction, gold)
        if not hasattr(loss, "__float__") or math.isnan(loss):
            raise VPSError(f"verifier objective {name!r} returned {loss!r}; make it return a number")
        return max(-_OTHER_CEILING, min(float(loss), _OTHER_CEILING))


def majority(samples: Sequence[str]) -> str | None:
    """Returns the most common answer among replies.

    Args:
        samples: replies to one prompt. Equal values count together, and a tie goes to the earliest.

    Returns:
        The answer as `extract_answer` gives it, or None if no reply has a readable one.

    Examples:
        >>> from vps_jax.verify import majority
        >>> majority(["It is 3.", "#### 1/2", "Answer: 0.5"])
        '1/2'
    """
    group = _largest_group([answer for answer in _read_all(samples) if answer])
    return group[0].text if group else None


def _read_all(samples: Sequence[str], gold: AnyAnswer | None = None) -> list[AnyAnswer | None]:
    if isinstance(samples, str):
        raise VPSError("samples is one string; give a list of replies")
    return [read_reply(sample, gold) for sample in samples]


def _largest_group(answers: list[AnyAnswer]) -> list[AnyAnswer]:
    """Returns the largest group of equal answers, or the earliest of several that are as large."""
    groups: list[list[AnyAnswer]] = []
    for answer in answers:
        for group in groups:
            # "5" agrees with "5 m" and with "5 kg", which must not make those two agree.
            model = next((member for member in group if member.unit), group[0])
            if same_value(answer, model) if answer.unit else same_value(model, answer):
                group.append(answer)
                break
        else:
            groups.append([answer])
    return max(groups, key=len, default=[])


def _squared_error(answer: AnyAnswer, gold: AnyAnswer) -> float:
    if gold.value is None:  # there is no distance to a formula
        return 1.0
    value, ceiling = value_in_gold_unit(answer, gold), Fraction(_CEILINGS["numeric"])
    return float(ceiling if value is None else min((value - gold.value) ** 2, ceiling))


def _inconsistency(samples: list[AnyAnswer | None]) -> float:
    """Returns the variance over the squared mean, plus the share that have no number and are not the majority."""
    if not samples:
        return 0.0
    answers = [answer for answer in samples if answer]
    numbers = [answer for answer in answers if answer.value is not None]
    spread = Fraction(0)
    if numbers:
        reference = next((answer for answer in numbers if answer.unit), numbers[0])
        values = [value for answer in numbers if (value := value_in_gold_unit(answer, reference)) is not None]
        spread = statistics.pvariance(values) / (statistics.mean(values) ** 2 + _EPSILON)
    agreeing = _largest_group(answers) if len(numbers) < len(answers) else []
    strays = len(samples) - len(numbers) - sum(answer.value is None for answer in agreeing)
    return float(min(spread + Fraction(strays, len(samples)), Fraction(_OTHER_CEILING)))
