"""Reads a gold answer, which is held to more than a reply is: no part of it may be lost."""

import dataclasses
import functools
import re

from vps_jax.errors import VPSError
from vps_jax.verify import worker
from vps_jax.verify.answer import Answer, Reading, Structured
from vps_jax.verify.comparison import matches
from vps_jax.verify.extraction import MAX_PASSAGE, SENTENCE_END, boxed_answers, marked
from vps_jax.verify.labels import is_text
from vps_jax.verify.markup import BOLD
from vps_jax.verify.parser import UnreadableError
from vps_jax.verify.reading import read, relevant
from vps_jax.verify.whole import whole


def check_gold(gold: str) -> None:
    """Raises VPSError if replies cannot be judged against `gold`.

    A plain number costs next to nothing. The first structured gold starts math-verify, so that a broken
    installation shows here too.
    """
    if re.fullmatch(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?", gold):
        return
    target = read_gold(gold)
    if isinstance(target, Structured) and not is_text(target):
        worker.start()


def final_answer(solution: str) -> str | None:
    """The answer that a worked solution boxes or states; None if it does neither, or is only an answer.

    A box is given as it is written, even if `check_gold` would refuse it.
    """
    if not marked(relevant(solution)):
        return None
    answer, box = read(solution), next(filter(None, reversed(boxed_answers(solution))), "")
    if not box:
        return answer.text if answer else None
    if not re.search(r"\w", solution.replace(box, "").replace("boxed", "")):
        return None
    boxed = read(rf"\boxed{{{box}}}")
    # The box may be overruled or one of a list. A unit that follows it is no part of the gold.
    return answer.text if answer and boxed and not matches(answer, boxed) else box


@functools.lru_cache(maxsize=256)
def read_gold(gold: str) -> Reading:
    box = any(boxed_answers(gold)) and final_answer(gold)
    target = read(rf"\boxed{{{box}}}" if box else gold)
    if target is None or _loses_a_part(relevant(gold).rstrip(".")):
        raise VPSError(
            f"gold {gold[:60]!r} has no readable answer; give a number, quantity, formula, LaTeX or a few "
            "words, such as '18', '1.5 km', '2x + 2', '(1, 2)' or 'Yes'"
        )
    if isinstance(target, Answer) and re.search(r"(?<![\\a-z])[a-z]{2,} ", gold):
        return dataclasses.replace(target, subject="")  # a worked solution names its unknown as it likes
    return target


def _loses_a_part(text: str) -> bool:
    """Whether one unmarked phrase holds more than its answer, as "3 red, 4 blue" does."""
    if len(text) > MAX_PASSAGE or SENTENCE_END.search(text) or BOLD in text or marked(text):
        return False
    try:
        return not whole(text)
    except UnreadableError:
        return True
