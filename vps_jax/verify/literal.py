"""Answers that must be given sign for sign: a string of brackets, a list of words, a word in another script."""

import re

from vps_jax.verify.answer import Structured
from vps_jax.verify.extraction import MARKER, MAX_PASSAGE

BRACKETS = r"[][(){}<> ]+"
WORD_LIST = r"[a-z][a-z'&.-]*+(?: [a-z][a-z'&.-]*+)+"
# Chinese numerals are left out, since a reply may give them in digits.
OTHER_SCRIPT = r"(?![零〇一二两三四五六七八九十百千万亿分之点负]+$)(?:[^\x00-\u03ff\W]|[\u0e00-\u0eff]){1,12}"
_WRAPPING = re.compile(
    r"\\(?:text\w*|mathrm)\{(.*)\}|\\\((.*)\\\)|\\\[(.*)\\\]|(.*?) ?(?:です|입니다|</answer>)"
)
_PADDING = " \n.:*`$\"'“”「」"


def statements(text: str) -> list[str]:
    """The rest of each sentence in which an answer is marked."""
    found, at = [], 0
    while marker := MARKER.search(text, at):
        sentence = re.compile(rf"[{_PADDING}]*(.*?)(?:\. |$)", re.MULTILINE).search(text, marker.end())
        assert sentence
        passage, at = sentence[1], max(sentence.end(), marker.end())
        if box := re.fullmatch(r"(?:\\[(\[] ?)?(?:\\boxed)?\{(.*)\}(?:[ .$*]|\\[)\]])*", passage):
            passage = box[1] if marker["box"] or "boxed" in passage else passage
        found.append(passage)
    return found


def as_literal(passage: str) -> Structured | None:
    """The passage without markup, case or commas, if it is of one of the three kinds."""
    if len(passage) > MAX_PASSAGE:
        return None
    while wrapped := _WRAPPING.fullmatch(passage := passage.strip(_PADDING)):
        passage = "".join(wrapped.groups(""))
    passage = " ".join(re.sub(r"\\(?=[{}& ])", "", passage).lower().replace(",", " ").split())
    if re.fullmatch(BRACKETS, passage):
        return Structured(" ".join(passage.replace(" ", "")), "literal")
    return Structured(passage, "literal") if re.fullmatch(f"{WORD_LIST}|{OTHER_SCRIPT}", passage) else None
