"""Reads a whole reply, which may correct its answer or go on to check it."""

import contextlib
import re

from vps_jax.verify.answer import Reading, Structured
from vps_jax.verify.extraction import MAX_TRIES, SENTENCE_END, answered_at, marked, unmarked, whole_words
from vps_jax.verify.labels import describes, is_text
from vps_jax.verify.literal import as_literal, statements
from vps_jax.verify.markup import BOLD, plain
from vps_jax.verify.parser import UnreadableError
from vps_jax.verify.scripts import westernised
from vps_jax.verify.turns import HEADING, first_problem, spoken

MAX_REPLY = 32_000

_RETRACTION = (
    r"\b(?:(?:that|this|it|which)(?:'s| is| was) (?:wrong|incorrect|not (?:right|correct)|an? (?:slip|mistake|error))"
    r"|I (?:made an? (?:\w+ )?(?:mistake|error|slip)|forgot|missed|mis[a-z]+ed|misread|meant?|was wrong|overlooked)"
    r"|my (?:mistake|bad|error)|scratch that|oops|correction:|on second thoughts?)|不对|算错|更正|訂正"
)
_RETRACTS = re.compile(_RETRACTION, re.IGNORECASE)
_SECOND_THOUGHT = re.compile(
    rf"{_RETRACTION}|(?:^|[.,;?] |\(|\bbut |\bno )[ {BOLD}]?(?:wait\b(?! \w* ?\d| for)|hold on|actually"
    r"|sorry|no[,.]|hmm)"
    r"|\blet me (?:re-?(?:do|calculate|compute|consider|count|think)|correct|fix)|\bshould (?:actually|have been)|等等"
    r"|\bon reflection|\b(?:correct(?:ed)?|actual|revised) (?:final )?answer|\b(?:however,|but) (?:that|this|I) "
    r"(?:\w+ )?(?:ignor|forg|miss|omit|leave|overlook|count|assum|is wrong|can't|cannot|do\w*(?: not|n't))",
    re.IGNORECASE | re.MULTILINE,
)
_REPLACES = re.compile(
    r"(?:=|\b(?:is|it's|that's|be|get|gives|giving|makes|meant?|actually|correction|no|wait|sorry)[,:]?|[是为])"
    rf" ?{BOLD}?(?:[-(]?\d|\\)[^=]*$|\b(?:so|therefore|thus)\b\D*\d",
    re.IGNORECASE,
)
_CHECK = re.compile(
    rf"[ #({BOLD}]*(?:(?:now|wait|but wait|hmm),? )?"
    r"(?:(?:to|let's|let us|let me|we can|we|I can|I'll|as a|a) )?(?:quick(?:ly)? |sanity |just )?"
    r"(?:(?:double[- ]?|re)?check(?:ing)?|verif(?:y|ying|ication)|confirm(?:ing)?|proof|probe|indeed|note(?=:)"
    r"|(?:plug|substitut)\w*(?: \S+){0,4} back(?!.*\b(?:get|gives|find) [a-z] ?=))"
    r"\b(?! (?:how|what|the (?:number|total|cost)))"
    r"|\W*(?:验算|检验|验证|検算)",
    re.IGNORECASE,
)
_CONFIRMS = re.compile(
    r"\b(?:as (?:required|expected|given|stated)|(?:which|this|that|it) "
    r"(?:is (?:correct|true|consistent)|matches|agrees"
    r"|confirms|checks|works)"
    r"|checks out|matching the)\b|[✓✔]|\\checkmark",
    re.IGNORECASE,
)
_RESUMES = re.compile(
    rf"[ {BOLD}]*(?:(?:So|Therefore|Thus|Hence)\b(?:[^=]*| ?,? [a-z] ?=[^=]*)$|Now|Next|Finally)"
)


def extract_answer(text: str) -> str | None:
    """The answer in a reply, normalised ("1080", "3/4", "1.5 km", "(1, 2)"), or None if none is readable.

    The result reads back as itself, so it can serve as a gold answer.
    """
    answer = read(text)
    return answer.text if answer else None


def read(reply: str, gold: Reading | None = None) -> Reading | None:
    """`gold` says only what kind of answer is wanted."""
    if isinstance(gold, Structured) and gold.kind == "literal":
        return _literal(reply)
    answer = _read(reply)
    if gold and gold.value is not None and is_text(answer):
        with contextlib.suppress(UnreadableError):
            if describes(answer, number := _concluded(relevant(reply))):
                return number
    if isinstance(answer, Structured) and answer.text != reply:
        again = _read(answer.text)
        return answer if again and again.text == answer.text else None
    return answer


def relevant(reply: str) -> str:
    """The part of a reply that is read, in plain notation."""
    reply = spoken(reply)
    if len(reply) > MAX_REPLY:
        half = MAX_REPLY // 2
        reply = f"{whole_words(reply[half::-1])[::-1]}\n{whole_words(reply[-half:])}"
    return first_problem(plain(reply).strip(), answered_at).strip()


def _read(reply: str) -> Reading | None:
    try:
        text = relevant(reply)
        found = marked(text)
        return _corrected(text, *found) if found else _concluded(text)
    except UnreadableError:
        return None


def _literal(reply: str) -> Reading | None:
    """What every statement since the last second thought gives, or else all of the reply."""
    text = westernised(spoken(reply)).strip()
    if len(text) > MAX_REPLY:
        return None
    text = text[: heading.start()] if (heading := HEADING.search(text, 1)) else text
    answers = [as_literal(passage) for passage in statements(_SECOND_THOUGHT.split(text)[-1]) or [text]]
    return answers[-1] if len({*answers} - {None}) == 1 else None


def _corrected(text: str, answer: Reading | None, at: int) -> Reading | None:
    """The marked answer, unless what follows takes it back."""
    for _ in range(MAX_TRIES):
        if not (doubt := _SECOND_THOUGHT.search(text, at + 1)):
            return answer
        text = text[doubt.start() :].lstrip(".,;? ")
        if found := marked(text):
            answer, at = found
            continue
        if is_text(answer):
            return None
        retracted = _RETRACTS.search(text)
        working = _without_checks(_sentences(text), answered=True)
        numbered = [sentence for sentence in working if re.search(r"\d", sentence)]
        if not numbered:
            return None if retracted else answer
        revised = _concluded(text)
        repeats = revised and answer and revised.text == answer.text
        return revised if (repeats and not retracted) or _REPLACES.search(numbered[-1]) else None
    return None


def _concluded(text: str) -> Reading | None:
    sentences = _without_checks(_sentences(text), answered=False)
    for sentence in reversed(sentences):
        if re.search(r"\d", sentence):
            break
        if _RETRACTS.search(sentence):
            return None
    return unmarked(sentences)


def _sentences(text: str) -> list[str]:
    """Questions are left out, since a question gives no answer."""
    pairs = zip(SENTENCE_END.split(text), [*SENTENCE_END.findall(text), ""], strict=True)
    return [sentence.strip() for sentence, end in pairs if sentence.strip() and end != "?"]


def _without_checks(sentences: list[str], answered: bool) -> list[str]:
    """Leaves out what only checks a value that is already given."""
    kept, checking = [], False
    for sentence in sentences:
        if _RETRACTS.search(sentence) or _RESUMES.match(sentence):
            checking = False
        elif answered and _CHECK.match(sentence):
            checking = True
        confirms = answered and re.search(r"[-+*/][^=]*=", sentence) and _CONFIRMS.search(sentence)
        if not (checking or confirms):
            kept.append(sentence)
            answered = answered or bool(re.search(r"\d", sentence))
    return kept
