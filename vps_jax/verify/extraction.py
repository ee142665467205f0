"""Finds where a reply gives its answer: at a marker such as \\boxed{}, or else in its conclusion."""

import contextlib
import itertools
import re

from vps_jax.verify.answer import Reading
from vps_jax.verify.labels import is_text, may_be_remark
from vps_jax.verify.markup import BOLD, MATH
from vps_jax.verify.parser import UnreadableError
from vps_jax.verify.sentences import concluded, stated
from vps_jax.verify.spans import scan
from vps_jax.verify.whole import in_symbols, in_words, whole, with_products

# Work is bounded by counting, never by a clock, so a reading does not depend on load or on the thread.
MAX_PASSAGE = 800
MAX_TRIES = 6

SENTENCE_END = re.compile(
    r"\n|(?<!\bsq)(?<!\bcu)(?<!approx)(?<!\bRs)(?<!\b[MD]r)(?<!\bMs)(?<!\bMrs)[.?](?= |$)"
)
_GAP = rf"[\s:={BOLD}]{{0,40}}"
_IS = r"(?: (?:to|for) [^\n.:]{1,80}?)?(?: is\b| would be\b| will be\b| should be\b|[}\"]? ?[:=])"
# "#### 2. Add them up" and "#### Solution" are Markdown headings.
_HASHES = re.compile(
    rf"(?<!#)#### ?(?=[ {BOLD}]?(?:[-+(\[.]{{0,2}}\d|\(?-?\\|[a-z]\b|[\w()]+\.?\Z))(?!\d+(?:st|nd|rd|th)\b|\d+: )"
)
_BOX = r"\\(?:boxed|fbox)(?![a-zA-Z]) ?"
_FINAL = re.compile(rf"(?P<box>{_BOX})|(?:final answer(?:{_IS}| ?\n)|<answer>){_GAP}", re.IGNORECASE)
_STATED = re.compile(
    rf"(?:(?<!this )(?<!that )(?<!if the )(?<!whether the )(?<!t think the )\banswer{_IS}"
    r"|答案?[是为為:]|答え[は:]|정답은|คำตอบ ?(?:คือ|:)"
    r"|\b(?:antwort(?: ist| lautet|:)|respuesta(?: es|:)|resposta(?: é|:)|réponse(?: est| ?:)|ответ:)(?!\w)"
    rf"|^[ #{BOLD}]{{0,8}}(?:(?-i:A):(?![^\n]{{0,80}}\nB:)|answer ?\n)){_GAP}",
    re.IGNORECASE | re.MULTILINE,
)
MARKER = re.compile(rf"{_FINAL.pattern}|{_STATED.pattern}|^#### (?=.*\Z)", _STATED.flags)
_PLAN = re.compile(
    r"\b(?:(?:to|let's|us) (?:find|get|calculate|compute|determine) the (?:final )?"
    r"|(?:check|verify|confirm|test)(?:ing)? (?:the |our |my )?(?:final )?)$",
    re.IGNORECASE,
)
_NO_ANSWER = re.compile(
    r"(?:$|(?:unknown|unclear|undefined|impossible|none|no|not|cannot)\b\D*$)", re.IGNORECASE
)
_GOES_ON = re.compile(r"^[^,]*[\d\\=]|^, \W*(?:\d|[a-z]\b)|\b(?:or|and)\b")
_BETWEEN_BOXES = re.compile(
    r"(?:\\q?quad|\\text|[\s{}]|\\ )*(?:,|\band\b|\bor\b)(?:\\q?quad|\\text|[\s{}]|\\ |and|or)*"
    r"(?:[a-z](?:_\{?\w\}?)? ?= ?)?"
)


def marked(text: str) -> tuple[Reading | None, int] | None:
    """The answer at the marker that counts, or None if that is unreadable, and where the marker ends."""
    markers = itertools.chain(
        itertools.islice(_HASHES.finditer(text), 1),
        *(list(pattern.finditer(text))[: -MAX_TRIES - 1 : -1] for pattern in (_FINAL, _STATED)),
    )
    remark = None
    for marker in markers:
        try:
            answer = _at(marker)
        except UnreadableError:
            return remark or (None, marker.end())
        if answer and marker.re is _STATED and may_be_remark(answer):
            remark = remark or (answer, marker.end())
        elif answer:
            return remark if remark and is_text(answer) else (answer, marker.end())
    return remark


def answered_at(text: str) -> int | None:
    """The end of the first sentence in which an answer is marked."""
    markers = [m for p in (_HASHES, _FINAL, _STATED) for m in itertools.islice(p.finditer(text), MAX_TRIES)]
    for marker in sorted(markers, key=re.Match.start):
        with contextlib.suppress(UnreadableError):
            if not _at(marker):
                continue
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
    sentence, *later = SENTENCE_END.split(rest, maxsplit=1)
    if math := re.match(f"{MATH}(.+){MATH}(.*)", sentence):
        answer = whole(math[1])
        if answer.value is None and not is_text(answer) and not _GOES_ON.search(math[2]):
            return answer
        sentence = with_products(math[1]) + math[2]
    sentence = sentence.replace(MATH, "")
    # A reply may open with "Answer:" and go on to do all of its working.
    opens = marker.start() == 0 and ":" in marker[0] and " is" not in marker[0]
    if not rest.startswith("?", len(sentence)) and (words := in_words(sentence)):
        return None if opens and "=" in "".join(later) and may_be_remark(words) else words
    if _NO_ANSWER.match(rest):
        raise UnreadableError
    return stated(sentence, before, bare=opens and bool(re.search(r"\d", "".join(later))))


def _group(text: str) -> tuple[str, str] | None:
    """The content of the braces that `text` opens with, and what follows them."""
    depth = 0
    for brace in re.finditer(r"\\.|[{}]", text):
        if not (depth := depth + (brace[0] == "{") - (brace[0] == "}")):
            return text[1 : brace.start()].strip(), text[brace.end() :]
    return None


def boxed_answers(text: str) -> list[str]:
    """What each box holds, as it is written. A box that never closes holds nothing."""
    rests = (text[box.end() : box.end() + MAX_PASSAGE] for box in re.finditer(rf"{_BOX}\s*", text))
    groups = (_group(rest) if rest.startswith("{") else re.split(r"\.?(?:[$\s]|$)", rest) for rest in rests)
    return [group[0] if group else "" for group in groups]


def _boxed(before: str, rest: str) -> Reading | None:
    if not rest.startswith("{"):
        return stated(rest.partition("\n")[0], bare=True)
    if not (group := _group(rest)):
        raise UnreadableError
    content, following = group
    if not content.strip(". \n"):  # an echo of "put your answer in \boxed{}"
        return None
    answer = whole(" ".join(_with_earlier_boxes(before, content).split()))
    if answer.value is None or answer.unit:
        return answer
    found = scan(f"{answer.text} {SENTENCE_END.split(following, maxsplit=1)[0][:60]}")[1]
    measured = found[0].answer if found else None
    return measured if measured and measured.unit and measured.value == answer.value else answer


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


def unmarked(sentences: list[str]) -> Reading | None:
    """The answer in the last sentence that has one."""
    only = sentences[0].replace(BOLD, "") if len(sentences) == 1 else ""
    if 0 < len(only) <= MAX_PASSAGE:
        words = None if re.match(r"(?i)(?:yes|no)\b.*\d", only) else in_words(only)
        if answer := words or in_symbols(only):
            return answer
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
