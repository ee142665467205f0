"""All that an experiment knows of a model: the requests that it makes, and the `Model` that answers them.

`vps_models.engine` implements `TokenModel` for a loaded checkpoint. Nothing here imports JAX.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from vps_jax import VPSError

Prompt = str | Sequence[int] | Sequence[Mapping[str, str]]  # a text, token ids, or chat messages
Advance = Callable[[float], None]  # is called with each share of an item that has been computed
End = Literal["stop", "length", "non-finite"]  # why a reply ended


class Choice(NamedTuple):
    """A request to score some continuations of one prompt.

    Attributes:
        name: what an error calls this request.
        prompt: what comes before every continuation.
        continuations: the texts to score.
        gold: the index of the right continuation, at which guided refinement aims.
        pick: gives the predicted index from the log-probabilities. Label-free refinement aims at that.
    """

    name: str
    prompt: Prompt
    continuations: Sequence[str]
    gold: int
    pick: Callable[[Sequence[float]], int]


class Passage(NamedTuple):
    """A request to score a run of tokens.

    Attributes:
        name: what an error calls this request.
        text: what the tokens spell, by which a model with another tokenizer is noticed.
        before: the tokens that they follow.
        ids: the tokens to score.
        has_prompt: whether `before` is a prompt. If it is not, a hook takes all the tokens for an answer.
    """

    name: str
    text: str
    before: Sequence[int]
    ids: Sequence[int]
    has_prompt: bool = True


class Problem(NamedTuple):
    """A request to reply to a prompt.

    Attributes:
        name: what an error calls this request.
        prompt: what is replied to.
        seed: decides the reply if it is sampled.
        gold: the right answer, at which guided refinement aims.
        solution: a worked solution, which is scored beside the reply.
    """

    name: str
    prompt: Prompt
    seed: int
    gold: str | None = None
    solution: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampling:
    """How each token of a reply is chosen. The default is greedy, whatever the checkpoint's files say.

    Attributes:
        temperature: divides the logits. 0 is greedy.
        top_k: keeps only the k likeliest tokens. 0 keeps all.
        top_p: then keeps the fewest tokens whose probabilities add up to p.

    Examples:
        >>> from vps_models import Sampling
        >>> Sampling(temperature=0.7, top_p=0.9)
        Sampling(temperature=0.7, top_k=0, top_p=0.9)
    """

    temperature: float = 0.0
    top_k: int = 0
    top_p: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.temperature < math.inf:
            raise VPSError(
                f"temperature is {self.temperature}; give 0 for greedy decoding, or a positive number"
            )
        if self.top_k < 0:
            raise VPSError(f"top_k is {self.top_k}; give 0 to keep all tokens, or a positive whole number")
        if not 0 < self.top_p <= 1:
            raise VPSError(f"top_p is {self.top_p}; give a number above 0 and at most 1")


class Decoding(NamedTuple):
    """How replies are generated.

    Attributes:
        limit: the most tokens in a reply.
        sampling: how each token is chosen.
        stop: strings that end a reply.
        think: turns a reasoning model's thinking on or off. None is its chat template's default.
        on_progress: is called with an index and the reply so far, as in `vps_models.generate`.
    """

    limit: int
    sampling: Sampling = Sampling()
    stop: Sequence[str] = ()
    think: bool | None = None
    on_progress: Callable[[int, Any], None] | None = None


class Thinking(NamedTuple):
    """Whether and how a model's replies begin with thoughts.

    Attributes:
        switch: the `think` for the chat template. It is None wherever that gives the same prompt.
        active: whether replies begin with thoughts.
        opening: `<think>` if the prompt has opened the thoughts. Put it before a reply in order to read that.
    """

    switch: bool | None = None
    active: bool = False
    opening: str = ""


class Reply(NamedTuple):
    """A model's reply to a `Problem`.

    Attributes:
        text: the reply, without its stop token or stop string.
        token_ids: the new tokens, if the model tells them.
        end: why the reply ended.
        thinking: whether the text begins with thoughts.
    """

    text: str
    token_ids: Sequence[int]
    end: End | None
    thinking: Thinking = Thinking()


class Answer(NamedTuple):
    """What a model gave for one request.

    Attributes:
        item: the request's index.
        value: each continuation's log-probability, or a `Reply`.
        point: the index of the config, where several run side by side.
        measures: `gold_logprob` and `kl`, for a problem with a solution, and `missed_at`, which lists each `at` of
            the model's hooks that misses the request.
        iterations: under refinement, each iteration's value, with its losses, target, builder and state.
        greedy: for each continuation, whether greedy decoding would have given it. Empty if the model cannot tell.
    """

    item: int
    value: Any
    point: int = 0
    measures: Mapping[str, Any] = {}
    iterations: Sequence[tuple[Any, Mapping[str, Any]]] = ()
    greedy: Sequence[bool] = ()


class Chunk(NamedTuple):
    """Requests that are computed together. After an interruption they are again, so that rounding is the same.

    Attributes:
        indices: the requests' indices.
        compute: does the work, and yields the answers in lists as they become ready.
    """

    indices: Sequence[int]
    compute: Callable[[Advance], Iterator[list[Answer]]]


class Plan(ABC):
    """Requests that have been checked, and not yet computed."""

    @abstractmethod
    def chunks(self, indices: Sequence[int]) -> list[Chunk]:
        """Returns the requests at `indices`, divided into those that are computed together."""

    def first_answer(self, advance: Advance = lambda share: None) -> Answer:
        """Computes and returns the answer to the first request, and tells `advance` of its progress."""
        (chunk,) = self.chunks([0])
        ((answer,),) = chunk.compute(advance)
        return answer

    def probe(self) -> None:  # noqa: B027  most plans have checked all that they can
        """Raises now any error that would otherwise show only in the middle of a run."""

    @property
    def scoring_plan(self) -> "Plan | None":
        """The plan of a loaded model that computes all of this one's scores, if there is one. It can share work."""
        return None

    def with_scoring_plan(self, plan: "Plan") -> "Plan":
        """Returns this plan with another in place of its `scoring_plan`, for the same requests."""
        return plan


class Model(ABC):
    """Anything that can score and generate. Making a plan reads no weights, so that mistakes show up early.

    Attributes:
        name: a short name for display.
    """

    name: str

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Returns what the model's answers depend on. Its `fingerprint` is None if that cannot be told."""

    @abstractmethod
    def score(self, choices: Sequence[Choice], batch_size: int | None) -> Plan:
        """Returns a plan whose answers are the log-probabilities of each request's continuations."""

    @abstractmethod
    def generate(self, problems: Sequence[Problem], how: Decoding, batch_size: int | None) -> Plan:
        """Returns a plan whose answers are a `Reply` to each problem."""

    def describe(self) -> dict[str, Any]:
        """Returns what a run notes beside the identity, so that it can be repeated."""
        return {"model": {"name": self.name, "revision": None}}

    def with_cache(self, cache: Any) -> "Model":
        """Returns the model with a run's `RequestCache`, if it has a use for one."""
        return self


class TokenModel(Model):
    """A model whose tokenizer is known, as perplexity, chat templates and thinking need.

    Attributes:
        has_chat_template: whether a prompt may be chat messages.
    """

    has_chat_template: bool

    @abstractmethod
    def score_tokens(self, passages: Sequence[Passage], batch_size: int | None) -> Plan:
        """Returns a plan whose answers are each passage's log-probability, in a list of one."""

    @abstractmethod
    def split_text(
        self, text: str, window: int | None, limit: int | None
    ) -> tuple[list[Passage], list[int], int]:
        """Splits a text into passages.

        Args:
            text: the whole text.
            window: the tokens in a passage, or None for the default.
            limit: the most passages, or None for all.

        Returns:
            The passages, the text's tokens at least as far as the last passage, and the window that was used.
        """

    @abstractmethod
    def solution_passage(self, problem: Problem) -> Passage:
        """Returns a problem's solution as a passage, placed where the model expects an answer and not thoughts."""

    @abstractmethod
    def thinking(self, chat: bool, think: bool | None) -> Thinking:
        """Returns how the model thinks, given whether the prompts are chats and what the user asked for."""

    @abstractmethod
    def thinking_limit(self, prompts: Sequence[Prompt], think: bool | None, batch_size: int | None) -> int:
        """Returns the default limit on the tokens of a reply with thoughts to any of these prompts."""


def require_tokenizer(model: Model) -> TokenModel:
    """Returns the model if it is a `TokenModel`, and otherwise tells the user that the task needs one."""
    if not isinstance(model, TokenModel):
        raise VPSError(f"{model.name} has no tokenizer, which this task needs; give a model from load_model")
    return model


def has_chat_template(model: Model) -> bool:
    """Returns whether a model can be given chat messages."""
    return isinstance(model, TokenModel) and model.has_chat_template


def thinking_of(model: Model, chat: bool, think: bool | None) -> Thinking:
    """Returns `TokenModel.thinking`. A model without a tokenizer is taken not to think."""
    return model.thinking(chat, think) if isinstance(model, TokenModel) else Thinking()
