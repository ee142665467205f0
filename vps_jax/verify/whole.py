"""Reads a passage that is nothing but an answer, such as a box. No part of it may stand for the whole."""

import re
from dataclasses import replace

from vps_jax.verify.answer import Reading, Structured, single
from vps_jax.verify.labels import as_text
from vps_jax.verify.parser import UnreadableError
from vps_jax.verify.sentences import stated
from vps_jax.verify.spans import ENGLISH, scan, without_latex
from vps_jax.verify.structured import FUNCTION_NAMES, as_latex
from vps_jax.verify.words import in_digits

_PROSE = re.compile(
    rf"\\(?:text|mbox|mathrm)|(?<![\\\w])(?!(?:{FUNCTION_NAMES})\b)(?=[a-z]*[aeiouy])[a-z]{{3}}|[^\x00-\u03ff\W]"
    rf"|\d(?:st|nd|rd|th)$|\b(?:{ENGLISH}|Rs\.?) |\d \(",
    re.IGNORECASE,
)
# Short symbols set upright are a unit, even one that units.py lacks.
_SYMBOL = rf"(?!(?:{ENGLISH}|[a-fi-knq-rt-z])\b)[A-Za-zμ]{{1,3}}\b"
_UPRIGHT = re.compile(
    rf"(.*?[\d}}])((?:\\[,; ]|\\mu|\\(?:text|mathrm)\{{(?:[ ~/*()]|{_SYMBOL})++\}}(?:\^\{{?-?\d\}}?)?|[ /])++)"
)
_NOUNS = (
    r"(?!.*\bor\b)(?:[ ,:/.']|[A-Z]?-(?! )|[^\W\d_]{2,}(?:\^\(?[23]\)?)?|\ba\b|'s|[^\x00-\u03ff\W]|[✓✔])*+"
)
_REMARK = re.compile(r" \((?=[^()]*(?:[a-z]{3}|[A-Z]s\)))(?!or )(?:[^()\\]|\\text)*\)")


def whole(passage: str) -> Reading:
    """The answer that all of a passage of LaTeX is. Only words may stand around it, and working before it."""
    # The m of 5m is a variable here, unless the gold has a unit.
    passage = re.sub(
        r"^([-\d.]+|-?\d* ?\\(?:\S*\}|pi\b)) ?([A-Za-z](?:\^\S+)?)$", r"\1*\2", passage.rstrip(" .")
    )
    if answer := in_words(passage, boxed=True) or in_symbols(passage):
        return answer
    text, found = scan(_REMARK.sub("", passage), alone=True)
    start = max(text.rfind("="), text.find("≈", 0, 4)) + 1
    found = [mention for mention in found if mention.end > start]
    if len(found) == 2 and text[found[0].end : found[1].start] == " or ":  # stated() refuses two values
        found = [found[0]._replace(end=found[1].end)]
    if len(found) == 1 and not re.search(r"\d[^=]*(?:[,;] .*| (?:at|when|if|for|where) \w ?)=", text):
        around = f"{text[start : found[0].start]} {text[found[0].end :]}"
        if re.fullmatch(_NOUNS, around) and found[0].answer and stated(passage):
            return found[0].answer
    raise UnreadableError


def in_words(passage: str, boxed: bool = False) -> Reading | None:
    """The text or the number that a passage of words is."""
    words, boxed = without_latex(passage), boxed or passage.startswith(r"\text")
    if (digits := in_digits(words)) != words:
        return single(digits) or (stated(digits) if boxed else None)
    return None if words[:1].islower() and single(words) else as_text(words, boxed)


def in_symbols(passage: str) -> Reading | None:
    """The answer in a passage that is one piece of mathematics, perhaps with a name before it."""
    passage = re.sub(r"^[a-zA-Z]\([a-z]\) ?=(?=[^=]*$)|^\+", "", passage)
    text, found = scan(passage, alone=True)
    has_value = found and found[0].answer and found[0].answer.value is not None
    parts = None if has_value else _UPRIGHT.fullmatch(passage)
    if parts and (number := single(without_latex(parts[1]))) and number.value is not None:
        symbol = without_latex(parts[2]).replace(" ", "")
        return replace(number, unit=((symbol, 1),), text=f"{number.text} {parts[2].strip()}")
    if len(found) == 1 and not (text[: found[0].start].rpartition("=")[2] + text[found[0].end :]).strip():
        answer = found[0].answer
    elif not found or _PROSE.search(passage) or re.search("[=:≈,]", text):
        return None
    else:
        answer = Structured(latex, "expression") if (latex := as_latex(passage)) else None
    if answer is None:
        raise UnreadableError
    return answer
