"""Recognises copies of a question, within one file or by the hashes that a calibration stores.

Symbols keep their case and form, so `5 mW` is not `5 MW`, `2³` is not `23`, and `1 1/2` is not `11/2`. Up to four
letters after a number count as a symbol, so `5 cal` is not `5 Cal`. A question that has been put wholly into
capitals or small letters is still recognised. Words such as `Polish` and `polish` are not told apart.
"""

import dataclasses
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from vps_eval.data.normal_form import CASINGS, casing, tokens
from vps_eval.data.question import Question, content_hash


def without_copies(questions: Sequence[Question]) -> list[Question]:
    """Returns the questions that are no copy of an earlier one.

    Args:
        questions: The questions, in order of preference.

    Returns:
        The first of each set of copies, in the order given.

    Examples:
        >>> from vps_eval.data import Question, without_copies
        >>> texts = ["Is 5 mW much?", "is 5 mW  MUCH ?", "Is 5 MW much?"]
        >>> [q.text for q in without_copies([Question(str(i), t, "no") for i, t in enumerate(texts)])]
        ['Is 5 mW much?', 'Is 5 MW much?']
    """
    distinct: list[Question] = []
    hashes: set[str] = set()
    coarse = [coarse_digest(question) for question in questions]
    counts = Counter(coarse)
    for question, digest in zip(questions, coarse, strict=True):
        if counts[digest] == 1:  # the usual case, and much quicker to see
            distinct.append(question)
        elif hashes.isdisjoint(_hashes_of_copies(question)):
            distinct.append(question)
            hashes.update(_hashes(question))
    return distinct


def question_hashes(questions: Iterable[Question]) -> set[str]:
    """Returns the hashes by which `is_among` recognises these questions, in any file.

    Args:
        questions: The questions to remember.

    Returns:
        A few hashes of 16 hexadecimal digits for each question.
    """
    return {each for question in questions for form in _forms(question) for each in _hashes(form)}


def is_among(question: Question, hashes: Collection[str], *, same_choices: bool = False) -> bool:
    """Returns whether a question is a copy of one that has been hashed.

    Args:
        question: The question to look for.
        hashes: The result of `question_hashes`, from this release or an earlier one.
        same_choices: Whether the wrong choices must agree too. By default the right one is enough, since it
            gives the answer away.

    Returns:
        True if one of the hashed questions is a copy of it.
    """
    forms = [question] if same_choices else _forms(question)
    return any(each in hashes for form in forms for each in [*_hashes_of_copies(form), coarse_digest(form)])


def coarse_digest(question: Question) -> str:
    """Returns a hash that ignores all case and spacing. It is the one that the first three releases stored."""

    def fold(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).casefold().split())

    return content_hash([fold(question.text), sorted(map(fold, question.choices))])


def _forms(question: Question) -> list[Question]:
    """Returns the question, and also the question with only its right choice."""
    if not question.choices:
        return [question]
    return [question, dataclasses.replace(question, choices=(question.choices[question.gold_index],))]


# A copy that is all in capitals or all in small letters has lost the case of its symbols too. So two
# questions in different casings are compared without case, and two in the same casing by their digests.
def _hashes(question: Question) -> list[str]:
    """Returns the hashes under which a question is remembered."""
    written_in = casing(question.text)
    return [question.digest, *(_caseless_hashes(question, [written_in]) if written_in else [])]


def _hashes_of_copies(question: Question) -> list[str]:
    """Returns the hashes under which a copy of this question would have been remembered."""
    written_in = casing(question.text)
    others = [other for other in CASINGS if other != written_in]
    return [question.digest, *(_caseless_hashes(question, others) if written_in else [])]


def _caseless_hashes(question: Question, casings: list[str]) -> list[str]:
    content = [tokens(question.text.casefold()), sorted(tokens(c.casefold()) for c in question.choices)]
    return [content_hash([name, content]) for name in casings]
