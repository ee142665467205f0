"""Which part of a model's text is its reply: not its thinking, and not a problem it goes on to invent."""

import itertools
import re
from collections.abc import Callable, Iterator

from vps_jax.verify.markup import BOLD
from vps_jax.verify.words import NUMBER_WORD

_MAX_HEADINGS = 12
_ROLE = "user|assistant|system|model"
_TURN = re.compile(
    r"(<\|(?:im_end|endoftext|eot_id|eom_id|end_of_text|end|user|assistant)\|>|</s>|<end_of_turn>|\[/?INST\]"
    r"|<｜(?:User|Assistant|end▁of▁sentence)｜>"
    rf"|(?:<\|im_start\|>|<start_of_turn>|<\|start_header_id\|>)(?:{_ROLE})?(?:<\|end_header_id\|>)?"
    r"|^(?i:user|assistant|system)\r?$)",
    re.MULTILINE,
)
_NOT_THE_MODEL = re.compile(r"user|system|\[INST", re.IGNORECASE)

_LABEL = (
    r"(?:(?:[Nn]ext|[Nn]ew|[Aa]nother|Practice) )?(?:(?i:question|problem|exercise)|Q|Task|Example|Instruction"
    r"|Frage|Aufgabe|Pregunta|Problema|Problème|Вопрос|Задача|问题|問題|题目|質問|问|問|문제|คำถาม|โจทย์)"
)
HEADING = re.compile(
    rf"(?:^[ #{BOLD}]{{0,8}}|(?<=[.\d] ))"
    rf"(?:\[{_LABEL}\]|{_LABEL}(?: ?:|(?P<number> ?#?\d{{1,3}})(?: ?:|[.)](?= )| ?$)| ?$))"
    rf"|(?P<speaker>(?:^[ #{BOLD}]{{0,8}}|(?<=[.\d]) ?)(?:Human|User|USER):)",
    re.MULTILINE,
)
_GIVENS = re.compile(r"\b(?:we know|given|facts?|we are told|known|suppose)\b", re.IGNORECASE)
_REFERS_BACK = re.compile(r"(?:How|What)\b[^.?]{0,200}\b(?:he|she|they|his|her|their|these)\b")
_QUANTITY = re.compile(rf"\d+|{NUMBER_WORD}", re.IGNORECASE)
_ASKS = re.compile(
    rf"\?|(?:^|\. )[ {BOLD}]?(?:Find|Calculate|Compute|Solve|Evaluate|Simplify|Determine|How (?:many|much))\b"
)
_DOUBT = re.compile(
    r"\b(?:wait|hmm+|actually|really|what about|did I|sorry|check (?:this|that|it|again))\b"
    r"|(?:^|[.?] |\n)\W*(?:but|why|is (?:this|that|it)|does (?:this|that)|are (?:we|you))\b",
    re.IGNORECASE,
)
_STORY_AFTER_CONCLUSION = re.compile(
    r"\b(?:So|Therefore|Thus|Hence)\b[^\n]{1,200}(\n\n)[^\n=?]{0,300}\. (?:How|What)\b[^\n?]{1,200}\?"
)


def still_thinking(text: str) -> bool:
    """Whether the reply opened `<think>` and did not close it.

    If the chat template opened it, put `<think>` in front of the text.
    """
    return "<think>" in _after_thinking(text)


def spoken(text: str) -> str:
    """What the model's first turn says after its thinking; nothing if the thinking is unfinished."""
    return "" if still_thinking(text) else _after_thinking(text)


def _after_thinking(text: str) -> str:
    parts = ["", *_TURN.split(text)]
    for opening, turn in zip(parts[::2], parts[1::2], strict=True):
        if turn.strip() and not _NOT_THE_MODEL.search(opening):
            return turn.rpartition("</think>")[2]
    return ""


def first_problem(text: str, answered_at: Callable[[str], int | None]) -> str:
    """`text` up to where it starts on another problem. `answered_at` finds the end of a marked answer."""
    answered = answered_at(text)
    for heading in itertools.islice(HEADING.finditer(text, 0, answered or len(text)), _MAX_HEADINGS):
        if _starts_another(text, heading):
            return text[: heading.start()]
    story = _STORY_AFTER_CONCLUSION.search(text, 0, answered or len(text))
    if story and _has_new_quantity(text[story.end(1) : story.end()], text[: story.start(1)]):
        return text[: story.start(1)]
    return text if answered is None else text[: min(_later_problems(text, answered), default=None)]


def _starts_another(text: str, heading: re.Match[str]) -> bool:
    """With no answer marked yet, a heading may also restate the problem, or label a row of figures."""
    before = text[: heading.start()].rstrip()
    if not re.search(r"\d", before) or before.endswith(":"):
        return False
    if heading["speaker"]:
        return True
    line, _, following = text[heading.end() :].lstrip().partition("\n")
    in_a_table = HEADING.match(following) or HEADING.match(before.rpartition("\n")[2])
    if heading["number"] and "?" not in line and (in_a_table or line[:1].isdigit()):
        return False
    if line[:1].islower() or _REFERS_BACK.match(line) or (_GIVENS.search(before) and "=" not in before):
        return False
    return _has_new_quantity(line, before) or bool(re.search(r"\d[^?]*\. .*\?", line[:400]))


def _has_new_quantity(passage: str, before: str) -> bool:
    return bool(set(_QUANTITY.findall(passage)) - set(_QUANTITY.findall(before)) - {"one"})


def _is_next_step(text: str, answered: int, line: re.Match[str]) -> bool:
    """A reply may work by asking itself one question a line."""
    opens_with_it = ". " not in line[0].partition("?")[0]
    return opens_with_it and "?" in text[:answered] and not text.endswith("\n\n", 0, line.start())


def _later_problems(text: str, answered: int) -> Iterator[int]:
    if heading := HEADING.search(text, answered):
        yield heading.start()
    for line in re.compile(".+").finditer(text, answered):
        if (asks := _ASKS.search(line[0])) and not _DOUBT.search(line[0], 0, asks.end()):
            if _is_next_step(text, answered, line):
                continue
            # The figures of a word problem may stand in the lines above its question.
            start = max(text.rfind("\n\n", answered, line.start()), answered)
            if _QUANTITY.search(text, start, line.end()) and not _DOUBT.search(text[start : line.start()]):
                yield start
            return
