"""Expression trees, their spelling, their values and their equality, all at a bounded cost."""

import math
import operator
import random
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

MAX_BITS = 4096
_POINTS = 8

FUNCTIONS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    "exp": math.exp,
    "ln": math.log,
    "log": math.log,
    "abs": abs,
}
CONSTANTS = {"pi": math.pi, "e": math.e}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4}


class Node(NamedTuple):
    """An operator or function with its arguments; without arguments, a numeral, constant or variable."""

    head: str
    args: tuple["Node", ...] = ()


def apply(head: str, *args: Node) -> Node:
    return Node(head, args)


def heads(node: Node) -> set[str]:
    return {node.head}.union(*map(heads, node.args))


def variables(node: Node) -> set[str]:
    return {head for head in heads(node) if len(head) == 1 and head.isalpha() and head not in CONSTANTS}


def spell(node: Node, at_least: int = 0) -> str:
    """The tree as text, in brackets if it binds more loosely than `at_least`."""
    if node.head not in _PRECEDENCE:
        return f"{node.head}({spell(node.args[0])})" if node.args else node.head
    level = _PRECEDENCE[node.head]
    if node.head == "neg":
        text = "-" + spell(node.args[0], level + 1)
    elif node.head == "^":
        text = f"{spell(node.args[0], level + 1)}^{spell(node.args[1], level)}"
    else:
        sign = f" {node.head} " if level == 1 else node.head
        text = spell(node.args[0], level) + sign + spell(node.args[1], level + 1)
    return f"({text})" if level < at_least else text


def evaluate(node: Node, point: Mapping[str, Fraction]) -> Fraction | float | None:
    """A Fraction where exact, a float where irrational, None where undefined or past MAX_BITS."""
    try:
        return _value(node, point)
    except (ArithmeticError, ValueError):
        return None


def equivalent(one: Node, other: Node) -> bool:
    """The paper's simplify(a - b) = 0, tested at points, since `simplify` has no bound on its time.

    The formulas themselves seed the points, so none can be built to agree at just those.
    """
    rng = random.Random(repr(sorted([one, other])))
    names = sorted(variables(one) | variables(other))
    compared = 0
    for index in range(_POINTS):
        point = {name: _coordinate(rng, index) for name in names}
        a, b = evaluate(one, point), evaluate(other, point)
        if a is None or b is None:
            continue
        slack = Fraction(1 if isinstance(a, float) or isinstance(b, float) else 0, 10**10)
        if abs(Fraction(a) - Fraction(b)) > slack * (abs(Fraction(b)) if a and b else 1):
            return False
        compared += 1
    return compared > 1


def _coordinate(rng: random.Random, index: int) -> Fraction:
    """Positive at even points, where roots and logarithms exist; whole at some, where factorials do."""
    value = Fraction(rng.randrange(5, 40)) if index % 4 == 0 else Fraction(rng.randrange(200, 4000), 1009)
    return -value if index == 1 or (index % 2 and rng.random() < 0.5) else value


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _value(node: Node, point: Mapping[str, Fraction]) -> Fraction | float:
    args = [_value(arg, point) for arg in node.args]
    value: Fraction | float
    if node.head in point:
        value = point[node.head]
    elif node.head in CONSTANTS:
        value = CONSTANTS[node.head]
    elif not args:
        digits, _, exponent = node.head.partition("e")
        value = Fraction(digits) * _power(Fraction(10), Fraction(exponent or 0))
    elif node.head in _ARITHMETIC:
        value = _ARITHMETIC[node.head](*args)
    elif node.head == "neg":
        value = -args[0]
    elif node.head == "^":
        value = _power(*args)
    elif node.head == "factorial":
        if args[0] % 1 or args[0] > MAX_BITS:
            raise OverflowError
        value = Fraction(math.factorial(int(args[0])))
    else:
        value = FUNCTIONS[node.head](float(args[0]))
    if _bits(Fraction(value)) > MAX_BITS:  # Fraction refuses inf and nan
        raise OverflowError
    return value


def _power(base: Fraction | float, exponent: Fraction | float) -> Fraction | float:
    if isinstance(base, float) or exponent % 1:
        return math.pow(base, exponent)
    # Judged before computing: nothing can interrupt a big-integer power once it has begun.
    steps = abs(int(exponent))
    if (_bits(base) - 1) * steps > MAX_BITS or steps > 2**64:
        raise OverflowError
    return base ** int(exponent)
