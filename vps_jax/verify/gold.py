"""Reads a gold answer, which is held to more than a reply is: no part of it may be lost."""

import dataclasses
import functools
import re

from vps_jax.errors import VPSError
from vps_jax.verify import worker
from vps_jax.verify.answer import Answer, Mention, Reading, Structured
from vps_jax.verify.comparison import matches
from vps_jax.verify.extraction import MAX_PASSAGE, SENTENCE_END, boxed_answers, marked
from vps_jax.verify.labels import is_text
from vps_jax.verify.literal import BRACKETS, OTHER_SCRIPT, WORD_LIST, as_literal
from vps_jax.verify.markup import BOLD
from vps_jax.verify.parser import UnreadableError
from vps_jax.verify.reading import read, relevant
from vps_jax.verify.spans import scan
from vps_jax.verify.whole import whole

_LITERAL = re.compile(f"{BRACKETS}|{WORD_LIST}(?<!\\.)|{OTHER_SCRIPT}")
_CONCLUDES = re.compile(r"\W*(?:(?:So|Therefore|Thus|Hence)\b|所以|因此|答)|.*=", re.IGNORECASE)


def check_gold(gold: str) -> None:
    """Raises VPSError if replies cannot be judged against `gold`.

    A plain number costs next to nothing. The first structured gold starts math-verify, so that a broken
    installation shows here too.
    """
    if re.fullmatch(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?", gold):
        return
    target = read_gold(gold)
    if isinstance(target, Structured) and target.kind not in ("word", "literal"):
        worker.start()


def final_answer(solution: str) -> str | None:
    """The answer that a worked solution boxes or states; None if it does neither, or is only an answer.

    A box is given as it is written, even if `check_gold` would refuse it.
    """
    if not marked(relevant(solution)):
        return None
    answer, box = read(solution), next(filter(None, reversed(boxed_answers(solution))), "")
    if not box:
        return answer.text if answer and _is_certain(solution, answer) else None
    if not re.search(r"\w", solution.replace(box, "").replace("boxed", "")):
        return None
    boxed = read(rf"\boxed{{{box}}}")
    # The box may be overruled or one of a list. A unit that follows it is no part of the gold.
    return answer.text if answer and boxed and not matches(answer, boxed) else box


@functools.lru_cache(maxsize=256)
def read_gold(gold: str) -> Reading:
    box = any(boxed_answers(gold)) and final_answer(gold)
    target = read(rf"\boxed{{{box}}}" if box else gold)
    # Read as a phrase, a list of words would end at its "because".
    unread = target is None or (
        is_text(target) and re.match("(?!yes|no|true|false).* (?:because|since)", gold)
    )
    if unread and _LITERAL.fullmatch(gold.strip()) and (literal := as_literal(gold)):
        return literal
    if target is None or not (box or _is_certain(gold, target)):
        raise VPSError(
            f"gold {gold[:60]!r} has no readable answer; give a number, quantity, formula, LaTeX or a few "
            "words, such as '18', '1.5 km', '2x + 2', '(1, 2)' or 'Yes'"
        )
    if isinstance(target, Answer) and re.search(r"(?<![\\a-z])[a-z]{2,} ", gold):
        return dataclasses.replace(target, subject="")  # a worked solution names its unknown as it likes
    return target


def _is_certain(gold: str, answer: Reading) -> bool:
    """Whether the answer was not picked from several values, as from "3 red, 4 blue" or from bare working."""
    text = relevant(gold).rstrip(".")
    *working, last = SENTENCE_END.split(text)
    try:
        if found := marked(text):
            passage, values = _after_working(SENTENCE_END.split(text[found[1] :])[0])
            return len(values) < 2 or is_text(answer) or not re.search("[a-z]{2}", passage[: values[0].start])
        if not working and BOLD not in text and len(text) <= MAX_PASSAGE:
            return bool(whole(text))
        values = _after_working(last.rpartition(BOLD)[2])[1][: 1 if BOLD in last else None]
    except UnreadableError:
        return False
    pointed_at = _CONCLUDES.match(last) or BOLD in last or len(re.findall(r"\d+", text)) == 1
    return bool(pointed_at) and [value.answer and value.answer.text for value in values] == [answer.text]


def _after_working(sentence: str) -> tuple[str, list[Mention]]:
    return scan(sentence.rpartition("=")[2][:MAX_PASSAGE])
