"""Defines the decoration that may stand before and after a value. Whatever does not fit it is left over.

The patterns are a small grammar. They match a text as `_spell_out` gives it: in lower case, with "#" for each
number, and with one space after each word or sign.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Literal

from vps_jax.verify.notation.markup import PLACE
from vps_jax.verify.parsing import word_classes as words

Span = Literal["box", "statement", "sentence", "prose"]
"""Where a value stands: in a box, after a marker such as "the answer is", in a whole sentence that follows such
a marker, or in prose that marks nothing."""

ORDERED_NOUNS = "day|week|month|year|round|page|floor|level|grade|term|turn|number"
"""The nouns that may stand before the number which they count: "day 12" is an answer of 12."""

AMOUNT_NOUNS = (
    "total|sum|amount|value|result|answer|cost|price|profit|gain|increase|average|age|area|volume|length|distance"
    "|speed|rate|time|weight|probability"
)
"""The nouns that may say what a value measures, as in "a profit of 18" and "Profit $18"."""

_TOKEN = re.compile(
    rf"\d+(?:[.,:/]\d+)*|{PLACE}|n't|'s\b|[^\W\d_]+?(?=n't)|[^\W\d_]+(?:-[^\W\d_]+)*|[-+*/=≈:,;()]"
)


def _one_of(alternatives: str) -> str:
    return f"(?:(?:{alternatives}) )"


_CONTENT_WORD = rf"(?:(?!{_one_of(words.CLOSED_CLASSES)}|[a-z] )[^\W\d_]\S*+ )"
_DETERMINER = _one_of(words.DETERMINERS)
_PRONOUN = _one_of(words.PRONOUNS)
_AUXILIARY = _one_of(words.AUXILIARIES)
_PREPOSITION = _one_of(words.SETTING_PREPOSITIONS)

# Before a value.
_LEAD_IN = _one_of(
    "about|around|approx|approximately|roughly|exactly|precisely|equals?(?: to)?|rounded to|given by|as follows"
    "|so|thus|hence|therefore|then|now|still|again|indeed|just|only|simply|actually|clearly|obviously|definitely"
    "|finally|probably|in fact|of course|in all|in total|altogether|(?:it|that|this) (?:is|'s)|is|(?:going to )?be"
    "|an?|the|another|every|extra|additional|remaining|positive|final|net|option|choice|at|on|in"
    f"|rs|usd|aud|cad|eur|gbp|inr|[-,:;=≈(]|{ORDERED_NOUNS}"
    f"|(?:{AMOUNT_NOUNS})(?: of)?|grand"
    "|integer|fraction|decimal|ratio|point|(?:ordered )?pair|vector|matrix|set|interval|line|equation|expression"
    "|function|complex"
)
_LABEL = rf"(?:(?:{_CONTENT_WORD}|{_DETERMINER}|{_PREPOSITION}|[()#] )++: )"
_CLAUSE_WORD = (
    rf"(?>{_CONTENT_WORD}|{_DETERMINER}|{_PRONOUN}|{_AUXILIARY}|{_PREPOSITION}"
    rf"|(?:and|then|so|that|who|which|after|#|[a-z]|{words.NUMBER_WORD}) "
    rf"|{_one_of(words.OPERATIONS)}{_CONTENT_WORD})"
)
# A content word is a verb if its form says so ("takes", "sold"), or what precedes it ("they eat", "will eat").
_MAIN_VERB = (
    rf"(?:{_CONTENT_WORD}(?=\w+(?:s|ed) |{_one_of(words.IRREGULAR_PAST)})"
    rf"|{_PRONOUN}(?:each |all |both )?|{_AUXILIARY}|that |this |which |(?<= )to "
    rf"|(?=\w+s ){_CONTENT_WORD}|{_CONTENT_WORD}and {_CONTENT_WORD}){_CONTENT_WORD}"
)
# The value is the verb's object, which it is not in "x is a divisor of 12".
_CLAUSE = rf"(?:(?={_CLAUSE_WORD}*?(?:{_AUXILIARY}|{_MAIN_VERB})){_CLAUSE_WORD}+(?<!\bof )(?:(?<=needs )at least )?)"
_OPENING = rf"(?:(?:{_CLAUSE_WORD}|since |because )*+, )"
_BEFORE_IN_BOX = rf"{_LABEL}?{_LEAD_IN}*+"
_BEFORE_IN_STATEMENT = (
    rf"(?:{_LABEL}|{_OPENING}*+{_CLAUSE}|(?={_PREPOSITION}){_OPENING}|not # (?:, )?but )?{_LEAD_IN}*+"
)

# After a value. "More", "square" and "fifth" are harmless before a noun, as in "3 fifth graders".
_MODIFIER = (
    rf"(?:(?!{_one_of(words.SIGNS)}){_one_of(f'{words.OPERATIONS}|short|wrong|incorrect|[a-z] -')}|[-/] )"
)
_NOUN_WORD = (
    r"(?:(?:more|fewer|less(?! the)|'s|left over) "
    rf"|{_MODIFIER}?(?!{_one_of(words.LIMITS)}){_CONTENT_WORD})"
)
_NOUN = rf"(?:{_NOUN_WORD}{{1,5}}+)"
_NOUN_PHRASE = (
    rf"(?:# of )?(?:{_DETERMINER}*+(?:(?:#|{words.NUMBER_WORD}) (?:[a-z] )?)?{_NOUN}(?:and {_NOUN})?"
    rf"|{_PRONOUN}{_NOUN}?|all )"
)
# What gives the setting: "per day", "every week", "by selling 9 eggs", "than Al has", "were sold", "she bought".
_SETTING = (
    rf"(?:(?:(?:after|by|for|from) \w+ing |to {_CONTENT_WORD}){_DETERMINER}*+# {_NOUN}?"
    rf"|(?!by #)(?:{_PREPOSITION}|(?:after|over|than) ){_NOUN_PHRASE}|(?={_DETERMINER}){_NOUN_PHRASE}|each "
    rf"|(?:that )?(?:{_PRONOUN}|{_AUXILIARY})++{_NOUN}?)"
)
# A further number needs a noun on one side: "7 boxes of 12" and "5 in 6 days" have one, and "1 in 6" has none.
_PHRASE = rf"(?:{_NOUN}(?:{_SETTING}|(?:of|out of|in|on|for|at|with) {_DETERMINER}?# )*+|{_SETTING}*+)"
_CALCULATION = rf"(?:(?:≈ |{_LABEL})?# (?:[-+*/=x#()] |{_CONTENT_WORD})*)"
_REASON = r"(?:(?:[,;(] )?(?:because|since) .*|[,(] (?:as(?! well)|which|where|not #|i e) .*)"
# The same value in another form. Two values that differ are refused before this, as alternatives.
_RESTATEMENT = rf"(?:(?:, )?(?:or|=|≈) {_LEAD_IN}*+# (?:[a-z] )?{_NOUN}?)"
_AFTER = rf"{_PHRASE}(?:\( (?:{_PHRASE}|{_CALCULATION})\) {_PHRASE}|[,;] {_PHRASE}|{_RESTATEMENT})*+(?:\) )?{_REASON}?"

# A whole sentence after a marker. Only the clause of the value is parsed, and the others must raise no doubt.
# A lone letter raises one, since "if x is odd" is one case of several.
_SURE_WORD = rf"(?:(?!{_one_of(f'{words.DOUBTS}|{words.REJECTIONS}|unless|either|or|[b-hj-z]')})\S++ )"
_EARLIER_CLAUSES = rf"(?:{_SURE_WORD}*(?:, |so |then ))"
_LONG_SUBJECT = (  # "the time that it took is"
    rf"(?:the {_CONTENT_WORD}++(?:of|between|that|who|{words.PRONOUNS}) "
    rf"{_SURE_WORD}+{_one_of(words.COPULAS)})"
)
# After its verb, a clause may have a particle ("picked up 5") or a noun for the value ("gets a refund of 5").
_VERB_ENDING = rf"(?<!\bis )(?<!\bwas )(?<!\bbe )(?<!\bare )(?:up (?:with )?|an? {_CONTENT_WORD}{{1,2}}of )"
_BEFORE_IN_SENTENCE = (
    rf"(?!{_LEAD_IN}*+$){_EARLIER_CLAUSES}?(?:{_LONG_SUBJECT}|{_CLAUSE}(?:{_VERB_ENDING})?)"
    rf"{_LEAD_IN}*+(?<!, )"
)
# Words that may change, bound or take back the value earlier in their sentence.
_QUALIFIER = _one_of(
    f"{words.DOUBTS}|{words.NEGATIONS}|{words.OPERATIONS}|{words.BOUNDING_PREPOSITIONS}|{words.LIMITS}"
    f"|{words.CONTRASTS}|{words.NUMBER_WORD}|less|least|most|too|short|tops|onwards?"
    "|and (?:up|over|more|some|an?|another)|as well"
)
# A negation or a number is harmless where it picks things out: "who do not swim", "the first two weeks".
_PICKS_OUT = (
    rf"(?:(?:who|that) {_PRONOUN}?\w+ (?:not|n't) "
    rf"|the {_CONTENT_WORD}?(?:#|{words.NUMBER_WORD}) {_CONTENT_WORD})"
)
_AFTER_IN_SENTENCE = rf"(?:{_PICKS_OUT}|(?!{_QUALIFIER})(?:[^\W\d_]\S*+|'s) )*+{_REASON}?"

# Prose is not parsed. In it, only a closed-class word that touches the value can change that value.
_BOUND = rf"(?:at (?:least|most)|{words.BOUNDING_PREPOSITIONS}|before|(?:more|less|fewer) than)"
_CHANGED_BEFORE = rf"(?:^| )(?:(?:{words.COPULAS}) {_BOUND}|above|below|negative|minus|twice) $"
_CHANGED_AFTER = (
    rf"{_CONTENT_WORD}?(?:, )?(?:below zero "
    rf"|(?:at (?:least|most)|(?:and|or) (?:{words.RELATING_PREPOSITIONS}|up|more)|(?:more|less) than [b-z]"
    rf"|{words.SIGNS}|doubled|tripled|halved) $)"
)
_SIGN_OF_SENTENCE = (
    rf"(?:^| )(?:{_AUXILIARY}|{_PRONOUN}|(?:that |this |{_CONTENT_WORD}){_CONTENT_WORD}|# )|[^\x00-\u04ff]"
)


def is_decoration_before(text: str, span: Span) -> bool:
    """Returns whether all of the text that leads up to a value, or to its name, is decoration."""
    if span == "prose":
        return not _compiled(_CHANGED_BEFORE).search(_spell_out(text))
    if span == "sentence" and ends_in_clause(text):
        return True
    if span != "box" and re.search(r"[^\x00-\u04ff\W]", text):  # this grammar is of no use for Chinese
        return True
    return bool(
        _compiled(_BEFORE_IN_BOX if span == "box" else _BEFORE_IN_STATEMENT).fullmatch(_spell_out(text))
    )


def is_decoration_after(text: str, span: Span, is_in_gold: Callable[[str], bool]) -> bool:
    """Returns whether all of the text that follows a value is decoration.

    Args:
        text: the rest of the value's box or sentence.
        span: where the value stands.
        is_in_gold: whether the gold has a word too. Such a word is accounted for, whatever its class.
    """
    spelled = "".join("noun " if is_in_gold(word) else f"{word} " for word in _spell_out(text).split())
    if span == "prose":
        return not _compiled(_CHANGED_AFTER).match(spelled)
    patterns = (_AFTER, _AFTER_IN_SENTENCE) if span == "sentence" else (_AFTER,)
    return any(_compiled(pattern).fullmatch(spelled) for pattern in patterns)


def ends_in_clause(text: str) -> bool:
    """Returns whether the text before a value ends in a subject and a verb that assert it, as "so Jo makes" does."""
    return bool(_compiled(_BEFORE_IN_SENTENCE).fullmatch(_spell_out(text)))


def opens_sentence(text: str) -> bool:
    """Returns whether the text before a value starts a sentence, as "maria bought" does and "kat" does not."""
    return bool(_compiled(_SIGN_OF_SENTENCE).search(_spell_out(text)))


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """Compiles a pattern when it is first used. Together they take most of a second, and few commands need them."""
    return re.compile(pattern)


def _spell_out(text: str) -> str:
    tokens = _TOKEN.findall(re.sub(r"\^\(?[23]\)?|\(s\)|(?<=\d)(?:st|nd|rd|th)\b", "", text.casefold()))
    return "".join("# " if token[0].isdigit() or token == PLACE else f"{token} " for token in tokens)
