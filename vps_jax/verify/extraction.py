"""Finds where a reply gives its answer: at a marker such as \\boxed{}, or else in its conclusion."""

import itertools
import re

from vps_jax.verify.answer import Answer
from vps_jax.verify.markup import BOLD, without_latex
from vps_jax.verify.parser import TooLargeError
from vps_jax.verify.sentences import NoSingleAnswerError, concluded, stated
from vps_jax.verify.spans import scan
from vps_jax.verify.structured import Reading, Structured
from vps_jax.verify.words import UnclearWordsError, in_digits

# Work is bounded by counting, never by a clock, so a reading does not depend on load or on the thread.
MAX_PASSAGE = 800
MAX_TRIES = 6
UNREADABLE = (TooLargeError, NoSingleAnswerError, UnclearWordsError)

SENTENCE_END = re.compile(r"\n|(?<!\bsq)(?<!\bcu)(?<!approx)(?<!\bRs)[.?](?= |$)")
_GAP = rf"[\s:={BOLD}]{{0,40}}"
_IS = r"(?: (?:to|for) [^\n.:]{1,80}?)?(?: is\b| would be\b| will be\b| should be\b|[}\"]? ?[:=])"
# "#### 2. Add them up" and "#### Solution" are Markdown headings.
_HASHES = re.compile(
    rf"(?<!#)#### ?(?=[ {BOLD}]?(?:[-+(\[.]{{0,2}}\d|\(?-?\\|[a-z]\b))(?!\d+(?:st|nd|rd|th)\b|\d+: )"
)
_BOX = r"\\(?:boxed|fbox)\b ?"
_FINAL = re.compile(rf"(?P<box>{_BOX})|(?:final answer(?:{_IS}| ?\n)|<answer>){_GAP}", re.IGNORECASE)
_STATED = re.compile(
    rf"(?:(?<!this )(?<!that )\banswer{_IS}|答案?[是为為:]|答え[は:]|정답은|คำตอบ ?(?:คือ|:)"
    r"|\b(?:antwort(?: ist| lautet|:)|respuesta(?: es|:)|resposta(?: é|:)|réponse(?: est| ?:)|ответ:)(?!\w)"
    rf"|^[ #{BOLD}]{{0,8}}(?:(?-i:A):(?![^\n]{{0,80}}\nB:)|answer ?\n)){_GAP}",
    re.IGNORECASE | re.MULTILINE,
)
_PLAN = re.compile(
    r"\b(?:(?:to|let's|us) (?:find|get|calculate|compute|determine) the (?:final )?"
    r"|(?:check|verify|confirm|test)(?:ing)? (?:the |our |my )?(?:final )?)$",
    re.IGNORECASE,
)
_NO_ANSWER = re.compile(
    r"(?:$|(?:unknown|unclear|undefined|impossible|none|no|not|cannot)\b\D*$)", re.IGNORECASE
)
_BETWEEN_BOXES = re.compile(
    r"(?:\\q?quad|\\text|[\s{}]|\\ )*(?:,|\band\b|\bor\b)(?:\\q?quad|\\text|[\s{}]|\\ |and|or)*"
    r"(?P<name>[a-z](?:_\{?\w\}?)? ?= ?)?"
)


def marked(text: str) -> tuple[Reading | None, int] | None:
    """The answer at the marker that counts, or None if that is unreadable, and where the marker ends."""
    markers = itertools.chain(
        itertools.islice(_HASHES.finditer(text), 1),
        *(list(pattern.finditer(text))[: -MAX_TRIES - 1 : -1] for pattern in (_FINAL, _STATED)),
    )
    for marker in markers:
        try:
            if answer := _at(marker):
                return answer, marker.end()
        except UNREADABLE:
            return None, marker.end()
    return None


def answered_at(text: str) -> int | None:
    """The end of the first sentence in which an answer is marked."""
    markers = [m for p in (_HASHES, _FINAL, _STATED) for m in itertools.islice(p.finditer(text), MAX_TRIES)]
    for marker in sorted(markers, key=re.Match.start):
        try:
            if not _at(marker):
                continue
        except UNREADABLE:
            pass
        end = SENTENCE_END.search(text, marker.end())
        return end.end() if end else len(text)
    return None


def _at(marker: re.Match[str]) -> Reading | None:
    text = marker.string
    before = text[max(0, marker.start() - MAX_PASSAGE) : marker.start()]
    rest = text[marker.end() : marker.end() + MAX_PASSAGE]
    if marker.lastgroup == "box":
        return _boxed(before, rest)
    if _PLAN.search(before[-40:]) and " is" not in marker[0]:
        return None
    if _NO_ANSWER.match(rest):
        raise NoSingleAnswerError
    sentence, *later = SENTENCE_END.split(rest, maxsplit=1)
    if re.search(_BOX, sentence):  # the box is a marker of its own
        return None
    if re.fullmatch(r"\\text\w*\{[^{}]*\}", sentence.strip()) and (word := _in_words(sentence)):
        return word
    # A reply may open with "Answer:" and go on to do all of its working.
    opens = marker.start() == 0 and ":" in marker[0] and " is" not in marker[0]
    return stated(sentence, before, bare=opens and bool(re.search(r"\d", "".join(later))))


def _group(text: str) -> tuple[str, str] | None:
    """The content of the braces that `text` opens with, and what follows them."""
    depths = itertools.accumulate((char == "{") - (char == "}") for char in text)
    end = next((at for at, depth in enumerate(depths) if depth == 0), 0)
    return (" ".join(text[1:end].split()), text[end + 1 :]) if end else None


def last_box(text: str) -> str:
    """What the last box that is not empty holds, as it is written."""
    groups = (_group(text[box.end() :][:MAX_PASSAGE]) for box in re.finditer(_BOX, text))
    return next((group[0] for group in reversed(list(groups)) if group and group[0]), "")


def _boxed(before: str, rest: str) -> Reading | None:
    if not rest.startswith("{"):
        return stated(rest.partition("\n")[0], bare=True)
    if not (group := _group(rest)):
        raise NoSingleAnswerError
    content, following = group[0].rstrip(" ."), group[1]
    if not content:  # an echo of "put your answer in \boxed{}"
        return None
    content = _with_earlier_boxes(before, content)
    answer = alone(content) or _in_words(content) or _one_value(content)
    if answer.value is None or answer.unit:
        return answer
    found = scan(f"{answer.text} {SENTENCE_END.split(following, maxsplit=1)[0][:60]}")[1]
    measured = found[0].answer if found else None
    return measured if measured and measured.unit and measured.value == answer.value else answer


def _one_value(content: str) -> Answer:
    """The value in a box that also holds words or working."""
    answer = stated(content)
    if not isinstance(answer, Answer) or re.search(r"\d[^,]*[,;] \D*\d", without_latex(content)):
        raise NoSingleAnswerError
    return answer


def _with_earlier_boxes(before: str, content: str) -> str:
    """Boxes that only a comma, "and" or "or" separates are one list."""
    items, joint = [content], ", "
    for box in reversed(list(re.finditer(rf"{_BOX}(?=\{{)", before))):
        group = _group(before[box.end() :])
        if not group or not (between := _BETWEEN_BOXES.fullmatch(group[1])):
            break
        before, joint = before[: box.start()], " or " if "or" in between[0] else joint
        items.insert(0, group[0])
    return joint.join(items) if len(set(items)) > 1 else content


def _in_words(content: str) -> Structured | None:
    words = without_latex(content)
    if re.fullmatch(r"[A-Za-z][A-Za-z ]{1,60}", words) and in_digits(words) == words:
        return Structured(rf"\text{{{words}}}", "word")
    return None


def alone(passage: str) -> Reading | None:
    """The answer in a passage that is one piece of mathematics, perhaps with a name before it."""
    text, found = scan(re.sub(r"^[a-zA-Z]\([a-z]\) ?=(?=[^=]*$)", "", passage), alone=True)
    if len(found) != 1 or text[: found[0].start].rpartition("=")[2].strip():
        return None
    answer, after = found[0].answer, text[found[0].end :]
    if answer is None:
        raise NoSingleAnswerError
    return None if after and isinstance(answer, Answer) else answer


def unmarked(sentences: list[str]) -> Reading | None:
    """The answer in the last sentence that has one."""
    if len(sentences) == 1 and len(only := sentences[0]) <= MAX_PASSAGE:
        if answer := alone(only) or (only.startswith(r"\text") and _in_words(only)):
            return answer
        if re.fullmatch(r"[-\d ./]+(?: \w+llion| dozen)?", digits := in_digits(only.replace(BOLD, ""))):
            return stated(digits)
    numbered = [at for at, sentence in enumerate(sentences) if re.search(r"\d", sentence)]
    for at in numbered[: -MAX_TRIES - 1 : -1]:
        sentence = sentences[at]
        sentence = sentence if len(sentence) <= MAX_PASSAGE else whole_words(sentence[-MAX_PASSAGE:])
        if answer := concluded(sentence, "\n".join(sentences[:at])[-MAX_PASSAGE:]):
            return answer
    return None


def whole_words(tail: str) -> str:
    """Drops what precedes the first space, since a number that was cut in two is another number."""
    return re.sub(r"^\S+", "", tail)
