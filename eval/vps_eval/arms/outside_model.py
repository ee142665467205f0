"""Adapts an object with `score`, `generate` or both to the `Model` interface, and checks what it returns.

A log-probability of −∞ is an answer, and NaN marks the item as failed. There is a warning if no score of a call is
negative, since those cannot be log-probabilities. If most texts begin with their prompts, those are removed, with a
warning. The object may also have these members:

- `fingerprint` is a string that lets its records be resumed and reused.
- `control(kind)` returns the object for its control "random" or "reversed".
- `dtype` says how far rounding may move its stored records. The default is the baseline's, or float32.
- `uses_vps` and `name` decide the credit. The verdict credits VPS only for an arm whose `uses_vps` is true, and
  whose baseline is an object of the same class and `name` without VPS.
"""

import dataclasses
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from vps_eval.runs.run_format import Json
from vps_jax import VPSError
from vps_models.interface import Advance, Answer, Choice, Chunk, Decoding, Model, Plan, Problem, Reply

_SCORED_PER_CALL, _GENERATED_PER_CALL = 256, 32  # the default batch sizes
_PROBED = 2  # the items of the call that checks an object before a run begins
_MARKER = r"(?:<[^<>\s]+>|\[[A-Z]+\])"  # a special token, such as <s> or [PAD]


def is_outside_model(value: Any) -> bool:
    """Returns whether a value has a method `score` or `generate`."""
    return any(callable(getattr(value, method, None)) for method in ("score", "generate"))


class OutsideModel(Model):
    """A model that the project can't load.

    Attributes:
        source: The user's object.
        name: The object's `name`, or else its class's.
        uses_vps: Whether the object says that it runs VPS.
    """

    def __init__(self, source: Any) -> None:
        if isinstance(source, type):
            raise VPSError(f"{source.__name__} is a class; give an object of it")
        self.source, name = source, getattr(source, "name", None)
        self.name = name if isinstance(name, str) else type(source).__name__
        self.uses_vps = getattr(source, "uses_vps", False) is True
        self._warnings: set[str] = set()

    def identity(self) -> Json:
        """Returns the object's `fingerprint`, which is None if it has none."""
        fingerprint = getattr(self.source, "fingerprint", None)
        if not isinstance(fingerprint, str | None):
            raise VPSError(f"{self.name}.fingerprint is a {type(fingerprint).__name__}; make it a string")
        return {"fingerprint": fingerprint or None}

    def score(self, choices: Sequence[Choice], batch_size: int | None) -> Plan:
        """Returns a plan that calls the object's `score` once for each batch."""
        score = self._method("score", "items")

        def call(indices: Sequence[int]) -> list[list[float]]:
            batch = [choices[i] for i in indices]
            returned = score([(choice.prompt, list(choice.continuations)) for choice in batch])
            rows = list(map(self._as_logprobs, batch, self._as_list("score", returned, len(batch))))
            self._warn_unless_logarithms([value for row in rows for value in row if not math.isnan(value)])
            return rows

        return _CallPlan(call, partial(call, range(len(choices))[:_PROBED]), batch_size or _SCORED_PER_CALL)

    def generate(self, problems: Sequence[Problem], how: Decoding, batch_size: int | None) -> Plan:
        """Returns a plan that calls the object's `generate` once for each batch, and cuts at the stop strings."""
        generate = self._method("generate", "prompts, max_new_tokens")
        if how.sampling.temperature:
            raise VPSError(
                f"{self.name} decodes in its own way, which --temperature can't reach; leave it out"
            )

        def call(indices: Sequence[int], limit: int = how.limit) -> list[Reply]:
            prompts = [problems[i].prompt for i in indices]
            texts = self._as_list("generate", generate(prompts, limit), len(prompts))
            for text in texts:
                if not isinstance(text, str):
                    raise VPSError(
                        f"{self.name}.generate gave a {type(text).__name__}; return each reply's text"
                    )
            texts = self._without_prompts(texts, list(map(str, prompts)))
            for stop in how.stop:
                texts = [text.partition(stop)[0] for text in texts]
            return [Reply(text, [], "stop") for text in texts]

        trial = partial(call, range(len(problems))[:_PROBED], limit=1)
        return _CallPlan(call, trial, batch_size or _GENERATED_PER_CALL)

    def _method(self, name: str, parameters: str) -> Callable[..., Any]:
        if not callable(method := getattr(self.source, name, None)):
            raise VPSError(f"{self.name} has no {name}({parameters}), which this task needs; add that method")
        return method

    def _as_list(self, method: str, returned: Any, count: int) -> list[Any]:
        """Returns a method's result as a list, and refuses one without an entry for each item."""
        is_single = isinstance(returned, str | Mapping) or getattr(returned, "ndim", None) == 0
        results = list(returned) if isinstance(returned, Iterable) and not is_single else None
        if results is None or len(results) != count:
            given = f"a {type(returned).__name__}" if results is None else f"{len(results)} results"
            raise VPSError(
                f"{self.name}.{method} gave {given} for {count} items; return a list, one for each"
            )
        return results

    def _as_logprobs(self, choice: Choice, row: Any) -> list[float]:
        try:
            logprobs = [float(value) for value in row]
        except (TypeError, ValueError):
            logprobs = None
        if logprobs is None or len(logprobs) != len(choice.continuations):
            raise VPSError(
                f"{self.name}.score gave {row!r:.80} for {choice.name}; return a log-probability for each of "
                f"its {len(choice.continuations)} continuations"
            )
        return logprobs

    def _warn_unless_logarithms(self, scores: Sequence[float]) -> None:
        """Warns if no score is negative. Some may rightly be positive, as under guidance."""
        if scores and min(scores) >= 0 and max(scores) > 0:
            kind = "probabilities" if max(scores) <= 1 else "losses or logits"
            self._warn_once(
                f"{self.name}.score gave no negative number, so its scores look like {kind}, and the figures "
                "will be wrong; return the natural logarithm of each continuation's probability"
            )

    def _without_prompts(self, texts: list[str], prompts: list[str]) -> list[str]:
        """Returns the replies alone, if most texts begin with their prompts, as transformers' output does."""
        replies = list(map(_after_prompt, texts, prompts))
        if 2 * replies.count(None) >= len(replies):
            return texts
        self._warn_once(
            f"{self.name}.generate returns each prompt with its reply, so the prompt is removed before "
            "grading; return only the new text"
        )
        return [text if reply is None else reply for text, reply in zip(texts, replies, strict=True)]

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warnings.warn(message, stacklevel=2)


def _after_prompt(text: str, prompt: str) -> str | None:
    """Returns what follows the prompt at the start of a text, or None if it starts otherwise.

    A tokenizer may have put padding and markers such as `<s>` before the prompt, and changed its white space.
    """
    words = r"\s*".join(map(re.escape, prompt.split()))
    echo = re.match(rf"(?: ?{_MARKER})* ?{words}", text)
    return text[echo.end() :] if echo else None


@dataclasses.dataclass
class _CallPlan(Plan):
    """A plan in which each chunk is one call of the user's method.

    Attributes:
        call: Returns the answers to the requests at some indices.
        trial: A cheap call, which shows whether the method returns what it should.
        batch_size: The most requests in one call.
    """

    call: Callable[[Sequence[int]], list[Any]]
    trial: Callable[[], Any]
    batch_size: int

    def chunks(self, indices: Sequence[int]) -> list[Chunk]:
        batches = [
            indices[start : start + self.batch_size] for start in range(0, len(indices), self.batch_size)
        ]
        return [Chunk(batch, partial(self._compute, batch)) for batch in batches]

    def _compute(self, batch: Sequence[int], advance: Advance) -> Iterator[list[Answer]]:
        yield [Answer(i, value) for i, value in zip(batch, self.call(batch), strict=True)]

    def probe(self) -> None:
        self.trial()
