"""Turns text into token ids and back. Only a chat template can produce a special token; a user's text never does."""

import hashlib
import re
import threading
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import tokenizers
from tokenizers import normalizers

from vps_jax import VPSError
from vps_models.checkpoint.chat import END_THINK, THINK, ChatTemplate, Messages, RenderedChat, is_conversation
from vps_models.interface import Prompt

# A wedge, a character that occurs nowhere else, breaks up each marker (a special token's text) in a message.
# Markers are looked for before normalising, so only the template's own are found; then wedges are removed.
_WEDGE = "\U0010ffff"


class Tokenizer:
    """A checkpoint's tokenizer. Thread-safe.

    Attributes:
        size: ids from here up are padding in the embedding, and must never be sampled.
        stop_ids: every id that any of the checkpoint's files names as an end of text or of a turn, then
            `implied_stops`, which are known only by their spelling.
        bos_id: the beginning-of-text token, if one is named, whether or not `encode` adds it.
        template: the chat template, if there is one.
        has_chat_template: whether there is one.
    """

    def __init__(
        self,
        backend: tokenizers.Tokenizer,
        template: ChatTemplate | None,
        *,
        size: int,
        stop_ids: Iterable[int],
        bos_id: int | None,
        implied_stops: Sequence[int] = (),
    ) -> None:
        self.size = size
        declared_stops = dict.fromkeys(token for token in stop_ids if token < size)
        self.stop_ids = tuple(declared_stops | dict.fromkeys(i for i in implied_stops if i < size))
        self.bos_id = bos_id
        self.template, self.has_chat_template = template, template is not None
        backend.no_truncation()
        backend.no_padding()
        self._backend, self._lock = backend, threading.Lock()
        special = [token for token in backend.get_added_tokens_decoder().values() if token.special]
        # Stored runs hold the fingerprint, so it covers what the files declare and nothing that is inferred.
        self._declared = sorted(token.content for token in special), sorted(declared_stops)
        implied = (backend.id_to_token(i) for i in implied_stops)
        backend.add_special_tokens([tokenizers.AddedToken(text, normalized=False) for text in implied])
        self._markers = {i: t.content for i, t in backend.get_added_tokens_decoder().items() if t.special}
        for token in special:
            if token.normalized:  # it would be found again once the normaliser has removed a wedge
                edges = {"lstrip": token.lstrip, "rstrip": token.rstrip, "single_word": token.single_word}
                backend.add_special_tokens([tokenizers.AddedToken(token.content, normalized=False, **edges)])
        # What the post-processor puts before a text. An end token after a prompt would end the reply.
        probe = backend.encode("a")
        added = probe.special_tokens_mask
        self._prefix = probe.ids[: added.index(0)] if 0 in added else []
        self._adds_space = any(token.startswith(("▁", "Ġ")) for token in probe.tokens)

    @property
    def thinks(self) -> bool:
        """Whether the chat template is that of a model that by default reasons in `<think>` first."""
        return self.template is not None and self.template.thinks

    def opens_thinking(self, think: bool | None = None) -> bool:
        """Returns whether `encode_chat` ends inside an open `<think>`, so that the reply has only `</think>`."""
        return self.template is not None and self.template.opens_thinking(think)

    def encode(self, text: str) -> list[int]:
        """Returns the ids of a plain text, after a BOS token if this tokenizer adds one by default."""
        _check_text(text)
        with self._lock:
            self._backend.encode_special_tokens = True
            return self._prefix + self._backend.encode(text, add_special_tokens=False).ids

    def encode_prompt(self, prompt: Prompt, think: bool | None = None) -> list[int]:
        """Returns the ids of a prompt in any of its forms.

        Args:
            prompt: a text, token ids, or chat messages. A text that `is_rendered` is encoded as its chat is.
            think: turns a reasoning model's thinking on or off for messages. None is the template's default.
        """
        if isinstance(prompt, str):
            return self.encode_rendered(prompt) if self.is_rendered(prompt) else self.encode(prompt)
        return self.encode_chat(prompt, think) if is_conversation(prompt) else _token_ids(prompt, "a prompt")

    def encode_choices(
        self, prompt: Prompt, continuations: Sequence[str | Sequence[int]]
    ) -> tuple[list[int], list[list[int]]]:
        """Returns the ids of a prompt in any of its forms, and those of each continuation to score after it.

        A text is split from its continuations by `encode_continuation`. After token ids, and where a chat hands
        over to the assistant, each continuation is encoded alone, as a reply would be.

        Args:
            prompt: as for `encode_prompt`.
            continuations: one or more texts, or lists of token ids.
        """
        if isinstance(prompt, str) and all(isinstance(text, str) for text in continuations):
            rendered = self.is_rendered(prompt)
            if not (rendered and prompt.endswith(self._required_template().reply_openings)):
                pairs = [self.encode_continuation(prompt, str(it), rendered=rendered) for it in continuations]
                return pairs[0][0], [ids for _, ids in pairs]
        return self.encode_prompt(prompt), [
            self.encode_continuation("", it)[1] if isinstance(it, str) else _token_ids(it, "a continuation")
            for it in continuations
        ]

    def is_rendered(self, text: str) -> bool:
        """Returns whether a text is the chat template's work.

        That is certain of what `render_chat` returns. A text that was added to or stored since is known by its
        form: it begins with a special token, and has the template's handover from the user to the assistant.
        """
        if self.template is None:
            return False
        if isinstance(text, RenderedChat):
            return True
        if not text.lstrip().startswith(tuple(self._markers.values())):
            return False
        return bool(self.template.handover) and self.template.handover in text

    def encode_continuation(
        self, context: str, continuation: str, *, rendered: bool = False
    ) -> tuple[list[int], list[int]]:
        """Returns the ids of a context and of the text to score after it, split as the harness does.

        Whitespace that ends the context belongs to the continuation, whose ids are what the joined text
        has beyond the context's. If that is nothing, as when "Hel" and "lo" merge, the continuation is
        encoded alone. An empty context becomes the BOS token, or else the first stop token.

        Args:
            context: the prompt.
            continuation: the text to score.
            rendered: whether the context comes from `render_chat`.
        """
        encode = self.encode_rendered if rendered else self.encode
        head = encode(stem := context.rstrip())
        joined = context + (self._wedged(continuation, _WEDGE) if rendered else continuation)
        tail = encode(joined)[len(head) :]
        if not tail:
            guard = "\n" if self._adds_space else ""  # takes the space that is put before a text
            tail = self.encode(guard + context[len(stem) :] + continuation)[len(self.encode(guard)) :]
        return head or list(self.stop_ids[:1] if self.bos_id is None else [self.bos_id]), tail

    def encode_chat(self, messages: Messages, think: bool | None = None) -> list[int]:
        """Returns the ids of a conversation in the model's template, ending where the assistant's reply begins.

        Args:
            messages: dicts with the texts `role` and `content`.
            think: turns a reasoning model's thinking on or off. None is the template's default.
        """
        template = self._required_template()
        _check_messages(messages)
        used = set(template.source).union(*(text for message in messages for text in message.values()))
        wedge = next(chr(code) for code in range(ord(_WEDGE), 0, -1) if chr(code) not in used)
        return self._encode_marked(template.render(self._wedged_messages(messages, wedge), think), wedge)

    def render_chat(self, messages: Messages, think: bool | None = None, *, unfinished: bool = False) -> str:
        """Returns a conversation as text in the model's template. As a prompt, it gets the ids of `encode_chat`.

        Args:
            messages: dicts with the texts `role` and `content`.
            think: turns a reasoning model's thinking on or off. None is the template's default.
            unfinished: whether to end inside the last message, and begin no reply.
        """
        template = self._required_template()
        _check_messages(messages)
        render = template.render_unfinished if unfinished else template.render
        return RenderedChat(render(self._wedged_messages(messages, _WEDGE), think))

    def encode_rendered(self, text: str) -> list[int]:
        """Returns the ids of a text from `render_chat`, in which the template's special tokens count."""
        return self._encode_marked(_check_text(text), _WEDGE)

    def decode(self, ids: Sequence[int], show: Collection[str] = ()) -> str:
        """Returns the text of `ids`, without padding or special tokens other than think tags and those in `show`."""
        shown = {None, THINK, END_THINK, *show}
        kept = [i for i in map(int, ids) if 0 <= i < self.size and self._markers.get(i) in shown]
        with self._lock:
            return self._backend.decode(kept, skip_special_tokens=False)

    def token_text(self, token: int, before: Sequence[int]) -> str:
        """Returns the text that a token adds to the ids `before` it, or for a special token its name."""
        return self._markers.get(token) or self.decode([*before, token]).removeprefix(self.decode(before))

    def hidden_in(self, text: str) -> list[str]:
        """Returns the special tokens that `text` spells out and `decode` leaves out."""
        return [
            marker for marker in self._markers.values() if marker in text and marker not in (THINK, END_THINK)
        ]

    def copy_backend(self) -> tokenizers.Tokenizer:
        """Returns a copy of the `tokenizers` object behind this one, to change or to save."""
        with self._lock:
            return tokenizers.Tokenizer.from_str(self._backend.to_str())

    def _required_template(self) -> ChatTemplate:
        if self.template is None:
            raise VPSError("this model has no chat template; use a raw prompt")
        return self.template

    def _encode_marked(self, text: str, wedge: str) -> list[int]:
        """Returns the ids of a text in which each whole marker is a special token, and wedges are dropped."""
        with self._lock:
            usual = self._backend.normalizer
            self._backend.encode_special_tokens = False
            try:
                if wedge in text:
                    steps = [normalizers.Replace(wedge, ""), *([] if usual is None else [usual])]
                    self._backend.normalizer = normalizers.Sequence(steps)
                return self._backend.encode(text, add_special_tokens=False).ids
            finally:
                self._backend.normalizer = usual

    def _wedged_messages(self, messages: Messages, wedge: str) -> Messages:
        return [{key: self._wedged(_check_text(text), wedge) for key, text in m.items()} for m in messages]

    def _wedged(self, text: str, wedge: str) -> str:
        """Returns a user's text with a wedge after the first character of each marker in it."""
        for marker in self._markers.values():
            if marker in text:
                text = re.sub(f"(?={re.escape(marker)}).", rf"\g<0>{wedge}", text, flags=re.DOTALL)
        return text

    def _fingerprint(self) -> str:
        """Returns a digest of the contents, and not of their serialisation, which changes between releases."""
        vocabulary = "\0".join(self._backend.id_to_token(i) or "" for i in range(self.size))
        probe = self.encode("It's 12345.6 km,\n\n  said  Zoe\u0308 (你好).")
        chat = self.template and (self.template.source, sorted(self.template.tokens.items()))
        rest = [probe, *self._declared, self.bos_id, chat]
        return hashlib.sha256(f"{vocabulary}{rest!a}".encode()).hexdigest()

    def _rules(self) -> str:
        """Returns a digest of how text is cut into that vocabulary: the merges, the added tokens and a wider probe."""
        merges = self._backend.model.__getstate__().partition(b'"merges":[')[2]  # parsing would be slow
        added = sorted(self._backend.get_added_tokens_decoder().items())
        flags = [(i, t.content, t.lstrip, t.rstrip, t.single_word, t.normalized) for i, t in added]
        probe = self.encode(" " + "".join(map(chr, range(0x180))) + " I'LL  1234567 camelCase.\r\n\t ")
        return hashlib.sha256(merges + ascii([flags, probe]).encode()).hexdigest()


def usable_size(backend: tokenizers.Tokenizer, vocab_size: int, place: str) -> int:
    """Returns how many of an embedding's `vocab_size` rows belong to real tokens. Errors name the file `place`."""
    added = backend.get_added_tokens_decoder()
    # A special token past the embedding, usually for padding, is harmless: no text encodes to it.
    reachable = max([backend.get_vocab_size(False), *(i + 1 for i, t in added.items() if not t.special)])
    if reachable > vocab_size:
        raise VPSError(
            f"{place}: the tokenizer has {reachable:,} tokens and the embedding only {vocab_size:,}; "
            "use the tokenizer of this model"
        )
    size = vocab_size
    # llama.cpp fills the spare rows with [PAD151665], ..., and folders converted from GGUF keep them.
    while size and re.fullmatch(r"(\[PAD\d+\])?", backend.id_to_token(size - 1) or ""):
        size -= 1
    return size


def _token_ids(given: Any, subject: str) -> list[int]:
    try:
        ids = np.asarray(given)
    except ValueError:  # lists of unequal lengths
        ids = np.asarray(None)
    if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu"):
        forms = "a text, token ids or chat messages" if subject == "a prompt" else "a text or token ids"
        raise VPSError(f"{subject} is {given!r:.80}; give {forms}")
    return ids.tolist()


def _check_messages(messages: Messages) -> None:
    for message in messages:
        is_complete = isinstance(message, Mapping) and {"role", "content"} <= message.keys()
        if not (is_complete and all(isinstance(text, str) for text in message.values())):
            raise VPSError(f"a chat message is {message!r:.80}; give a dict with the texts role and content")


def _check_text(text: str) -> str:
    """Refuses lone surrogates, on which tokenizers crashes. Undecodable bytes on a command line arrive as such."""
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise VPSError(
            f"the text has an invalid character, {text[error.start]!a}, at position {error.start}; "
            "give it as UTF-8"
        ) from None
    return text
