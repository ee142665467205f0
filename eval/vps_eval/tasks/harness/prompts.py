"""Turns the harness's texts into token ids, with the first token and the truncation of its transformers backend."""

import warnings
from collections.abc import Mapping, Sequence

from lm_eval import utils

from vps_jax import VPSError
from vps_models.engine import Tokenizer
from vps_models.interface import Passage

CONTINUATIONS_PER_ROW = 8  # the most that share a context's forward pass
ROLLING_WINDOW = 2048  # the default


class PromptEncoder:
    """Encodes the texts of requests. A special token is one token only in a text from the chat template.

    Args:
        tokenizer: The model's tokenizer.
        max_length: The most tokens that the model is given at once.
        add_bos: Whether a text starts with the beginning-of-text token. None leaves that to the tokenizer.
        think: Turns thinking on or off in the chat template. None leaves that to the template.
    """

    def __init__(
        self, tokenizer: Tokenizer, max_length: int, add_bos: bool | None, think: bool | None
    ) -> None:
        self._tokenizer, self.max_length, self._think = tokenizer, max_length, think
        self._usual_start = self._start = tokenizer.encode("")
        if add_bos is not None:
            self._start = [tokenizer.bos_id] if add_bos and tokenizer.bos_id is not None else []
        self._rendered: set[str] = set()
        self._ids: dict[int, int] = {}

    def apply_chat_template(
        self, messages: Sequence[Mapping[str, str]], add_generation_prompt: bool = True
    ) -> str:
        """Returns a chat in the template. Without a generation prompt, the model continues its last message."""
        unfinished = not add_generation_prompt
        try:
            text = self._tokenizer.render_chat(messages, self._think, unfinished=unfinished)
        except VPSError:
            others = [message for message in messages if message["role"] != "system"]
            if len(others) in (0, len(messages)):
                raise
            text = self._tokenizer.render_chat(others, self._think, unfinished=unfinished)
            warnings.warn("the chat template refuses a system message, so it is left out", stacklevel=2)
        self._rendered.add(text)
        return text

    def encode(self, text: str) -> list[int]:
        """Returns the token ids of a prompt."""
        rendered = self._is_rendered(text)
        encode = self._tokenizer.encode_rendered if rendered else self._tokenizer.encode
        return self._interned(self._with_start(encode(text), rendered))

    def encode_pair(self, context: str, continuation: str) -> tuple[list[int], list[int]]:
        """Returns the token ids of a context, and those of its continuation."""
        rendered = self._is_rendered(context)
        head, tail = self._tokenizer.encode_continuation(context, continuation, rendered=rendered)
        head = self._with_start(head, rendered) if context.strip() else head
        return self._interned(head), self._interned(tail)

    def windows(self, name: str, text: str, length: int) -> list[Passage]:
        """Returns the harness's windows over a text, which between them predict each token once."""
        (start,), _ = self.encode_pair("", "")
        windows = utils.get_rolling_token_windows(self.encode(text), start, min(length, self.max_length), 1)
        return [
            Passage(name, self._tokenizer.decode(ids), context, ids, has_prompt=False)
            for context, ids in map(utils.make_disjoint_window, windows)
        ]

    def truncated(self, contexts: Sequence[list[int]], following: Sequence[int]) -> list[list[int]]:
        """Returns the end of each context, which leaves room for its `following` tokens."""
        if (most := max(following, default=0)) >= self.max_length:
            raise VPSError(
                f"a continuation or token limit leaves no room for a prompt in max_length {self.max_length} "
                f"({most} tokens follow it); raise max_length, or ask for fewer tokens"
            )
        kept = [ids[count - self.max_length :] for ids, count in zip(contexts, following, strict=True)]
        lost = [len(ids) - len(end) for ids, end in zip(contexts, kept, strict=True) if ids != end]
        if lost:
            warnings.warn(
                f"{len(lost)} of {len(kept)} prompts do not fit max_length {self.max_length}; "
                f"up to {max(lost)} tokens are truncated from the left",
                stacklevel=2,
            )
        return kept

    def _interned(self, ids: list[int]) -> list[int]:
        """Returns the ids with one object for each value, so that a token takes 8 bytes and not 40."""
        return list(map(self._ids.setdefault, ids, ids))

    def _is_rendered(self, text: str) -> bool:
        """Returns whether a text came from the chat template.

        With `--cache_requests` an earlier process did the rendering, so the text itself has to tell.
        """
        if text in self._rendered or self._tokenizer.is_rendered(text):
            return True
        template = self._tokenizer.template
        if template is None or not self._tokenizer.hidden_in(text):
            return False
        return bool(template.handover) and template.handover in text

    def _with_start(self, ids: list[int], rendered: bool) -> list[int]:
        """Returns the ids with the first tokens that `add_bos` asks for. A template may have put them there."""
        if not rendered:
            return self._start + ids[len(self._usual_start) :]
        return ids if ids[:1] == [self._tokenizer.bos_id] else self._start + ids
