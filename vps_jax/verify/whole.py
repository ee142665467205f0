"""Reads a passage that is nothing but an answer, such as a box. No part of it may stand for the whole."""

import re
from dataclasses import replace

from vps_jax.verify.answer import Answer, Reading, Structured, single
from vps_jax.verify.labels import as_text
from vps_jax.verify.parser import UnreadableError
from vps_jax.verify.sentences import stated
from vps_jax.verify.spans import scan, without_latex
from vps_jax.verify.structured import FUNCTION_NAMES, as_latex
from vps_jax.verify.units import read_unit
from vps_jax.verify.words import ENGLISH, WORD, in_digits

_PROSE = re.compile(
    rf"\\(?:text|mbox|mathrm)|(?<![\\\w])(?!(?:{FUNCTION_NAMES})\b)(?=\w{{3}}){WORD}|[^\x00-\u03ff\W]"
    rf"|\d(?:st|nd|rd|th)$|\b(?i:{ENGLISH}|Rs\.?) |\d \("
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
_POWER = r"(?:\^(?:\d|\{-?\d\}))?"
_LETTERS_AFTER = re.compile(
    r"(?P<name>(?:.*(?:=|≈|\\approx)| ?\\text\{[^{}]*\})?+)"
    r"(?P<value>.*?(?:[\d})]|\\pi\b))(?P<gap>(?: |\\[,;:! ]|~)*+)(?P<open>\{|(?<! )\()?"
    rf"(?!pi|{FUNCTION_NAMES})(?P<letters>[A-Za-z]+{_POWER}(?:[ /][A-Za-z]{{1,3}}{_POWER})*)(?(open)[)}}])"
    r"(?P<remark>(?:[ ,]|\\[, ]|\\text\{[^{}]*\})*+)"
)
_STYLE = re.compile(r"\\(?:mathit|mathbf|mathnormal|boldsymbol|bm)\{([^{}]*)\}|\\left|\\right")
_ORDINAL = re.compile(r"(?:1st|2nd|3rd|[04-9]th|1\dth)\b")
# In mathematics even letters that can be pronounced are a product, unless they are many or a common word.
_SURELY_A_WORD = re.compile(
    rf"(?=\w{{4}}){WORD}|(?:[ap]m|men|yen|egg|box|car|cat|dog|pen|boy|toy|bag|way|a day|per"
    r"|rpm|ppm|bpm|mpg|pcs|USD|EUR|GBP|[A-Z]{2,3}s|kid|key|leg|job|bus|red|off)\b"
)
_SURELY_A_UNIT = re.compile(r"[ckm]m|kg|m[lL]|ft|lb|oz|hr|[a-zA-Z]{3}")


def with_products(passage: str) -> str:
    """Writes the letters after a value as factors: 2mg is 2*m*g, a quantity only if the gold is one."""
    parts = _LETTERS_AFTER.fullmatch(_STYLE.sub(r"\1", passage))
    if not parts or _ORDINAL.search(passage) or not _are_factors(parts["gap"], parts["letters"]):
        return passage
    factors = re.sub(r"(?<!/) ?([A-Za-z])", r"*\1", parts["letters"])
    return parts["name"] + parts["value"] + factors + parts["remark"] if _number(parts["value"]) else passage


def _are_factors(gap: str, letters: str) -> bool:
    if read_unit(letters, 0)[1] < len(letters):
        return not (gap and _SURELY_A_WORD.match(letters))
    if not gap:
        return not _SURELY_A_UNIT.match(letters)
    return letters in ("mg", "Mg") or (gap == " " and bool(re.fullmatch(f".{_POWER}", letters)))


def _number(latex: str) -> Answer | None:
    answer = single(without_latex(latex))
    return answer if answer and answer.value is not None else None


def whole(passage: str) -> Reading:
    """The answer that all of a passage of LaTeX is. Only words may stand around it, and working before it."""
    passage = with_products(passage.rstrip(" ."))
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
    is_measured = has_value and not re.match("[/*][A-Z]", text[found[0].end :])
    parts = None if is_measured else _UPRIGHT.fullmatch(passage)
    if parts and (number := _number(parts[1])):
        symbol = without_latex(parts[2]).replace(" ", "")
        return replace(number, unit=((symbol, 1),), text=f"{number.text} {parts[2].strip()}")
    labelled = has_value and re.fullmatch(r"\S+ [A-Za-z/]+", passage)  # "45 dB"
    if len(found) == 1 and not (text[: found[0].start].rpartition("=")[2] + text[found[0].end :]).strip():
        answer = found[0].answer
    elif not found or labelled or _PROSE.search(passage) or re.search("[=:≈,]", text):
        return None
    else:
        answer = Structured(latex, "expression") if (latex := as_latex(passage)) else None
    if answer is None:
        raise UnreadableError
    return answer
