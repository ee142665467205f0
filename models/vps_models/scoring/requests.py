"""What is to be scored, as token ids."""

from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

from vps_jax import VPSError
from vps_models.checkpoint import Tokenizer
from vps_models.checkpoint.architecture import Architecture
from vps_models.decoder.attention import PROMPT, STEM
from vps_models.interface import Passage, Prompt
from vps_models.runtime.limits import check_ids, check_prompt

Continuations = Sequence[str | Sequence[int]]
Items = Sequence[tuple[Prompt, Continuations]]


class Branch(NamedTuple):
    """Tokens that are fed to the model one after another, somewhere after a prompt.

    Attributes:
        number: what `TokenLayout.branches` holds for them.
        start: the place of the first within its continuation.
        ids: the tokens.
        readers: the continuations whose next tokens are scored at them.
    """

    number: int
    start: int
    ids: Sequence[int]
    readers: Sequence[int]


class Request(NamedTuple):
    """A prompt and the continuations to score after it, as token ids."""

    prompt: Sequence[int]
    continuations: Sequence[Sequence[int]]

    @property
    def tail(self) -> int:
        """The tokens fed to the model after the prompt. A continuation's last one predicts nothing, so it is not."""
        return sum(len(ids) - 1 for ids in self.continuations)

    @property
    def size(self) -> int:
        """All the tokens fed to the model."""
        return len(self.prompt) + self.tail

    def prompt_length(self, start: int = 0) -> int:
        """Returns the position at which a hook takes the answer to begin, if `start` shared tokens come first."""
        return start + len(self.prompt)

    def branches(self) -> list[Branch]:
        """Returns the `tail` tokens, with a branch for each continuation.

        Equal continuations are all read at the first, so that rounding cannot tell them apart.
        """
        equal = _equal_continuations(self)
        return [
            Branch(PROMPT + 1 + c, 0, ids[:-1], equal.pop(tuple(ids), []))
            for c, ids in enumerate(self.continuations)
        ]

    def with_stem(self) -> "Request":
        """Returns a request with the same scores, whose continuations share the tokens that they all begin with."""
        return StemRequest(*self) if len(self.continuations) > 1 else self


class StemRequest(Request):
    """A request that feeds the model its continuations' common beginning once, and equal continuations once."""

    @property
    def tail(self) -> int:
        """The tokens fed to the model after the prompt."""
        return sum(len(branch.ids) for branch in self.branches())

    def branches(self) -> list[Branch]:
        """Returns the stem, and then the rest of each different continuation."""
        equal = _equal_continuations(self)
        stem = common_start(ids[:-1] for ids in equal)
        rests = [Branch(PROMPT + 1 + cs[0], len(stem), ids[len(stem) : -1], cs) for ids, cs in equal.items()]
        return [Branch(STEM, 0, stem, range(len(self.continuations))), *rests]


class PassageRequest(Request):
    """A request for a part of a running text. To a hook, all its tokens are answer."""

    def prompt_length(self, start: int = 0) -> int:
        """Returns 0."""
        return 0


def common_start(sequences: Iterable[Sequence[int]]) -> list[int]:
    """Returns the tokens that all the sequences begin with."""
    columns = zip(*sequences, strict=False)
    return [column[0] for column in takewhile(lambda column: len(set(column)) == 1, columns)]


def _equal_continuations(request: Request) -> dict[tuple[int, ...], list[int]]:
    """Returns the indices at which each different continuation stands."""
    equal: dict[tuple[int, ...], list[int]] = {}
    for c, ids in enumerate(request.continuations):
        equal.setdefault(tuple(ids), []).append(c)
    return equal


def passage_request(passage: Passage) -> Request:
    """Returns the request that scores a passage."""
    return (Request if passage.has_prompt else PassageRequest)(passage.before, [passage.ids])


def make_request(tokenizer: Tokenizer, prompt: Prompt, continuations: Continuations) -> Request:
    """Returns a prompt and its continuations as token ids, split as `Tokenizer.encode_choices` splits them."""
    if isinstance(continuations, str) or not len(continuations):
        raise VPSError(f"the continuations are {continuations!r}; give a list of one or more strings")
    return Request(*tokenizer.encode_choices(prompt, continuations))


def make_requests(tokenizer: Tokenizer, arch: Architecture, items: Items) -> list[Request]:
    """Returns a checked request for each pair of a prompt and its continuations."""
    requests = [make_request(tokenizer, prompt, continuations) for prompt, continuations in items]
    for i, request in enumerate(requests):
        check_request(arch, f"prompt {i}", request)
    return requests


def check_request(arch: Architecture, name: str, request: Request) -> None:
    """Refuses a request that the model cannot score. `name` is what the error calls it."""
    if not all(len(ids) for ids in request.continuations):
        raise VPSError(f"{name}: a continuation has no tokens; give some text")
    check_prompt(arch, name, request.prompt, max(map(len, request.continuations), default=1) - 1)
    check_ids(arch, name, [token for ids in request.continuations for token in ids])
