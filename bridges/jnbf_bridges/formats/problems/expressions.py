"""Arithmetic in a problem file. It is parsed into a list of steps, and never executed as code."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError, suggest
from jnbf.graph import OPERATIONS, trace
from jnbf.precision import float64
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.problems import slips

DECIMAL_COMMA = "If that is a decimal comma, write a point: 0.5, not 0,5."


def _place(find: Callable[..., jax.Array], *values: Any) -> jax.Array:
    return find(jnp.stack(jnp.broadcast_arrays(*values)), axis=0).astype(float)


# Each function with its number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{each.expression: (partial(each.value, jnp), 1) for each in OPERATIONS.values() if each.expression},
    **{
        name: (getattr(jnp, name), 1) for name in ("sinh", "cosh", "asinh", "acosh", "atanh", "log2", "log10")
    },
    "atan2": (jnp.arctan2, 2),
    "hypot": (jnp.hypot, 2),
    "min": (lambda *values: reduce(jnp.minimum, values), None),
    "max": (lambda *values: reduce(jnp.maximum, values), None),
    "clip": (jnp.clip, 3),
    "ceil": (jnp.ceil, 1),
    "round": (jnp.round, 1),
    "mod": (jnp.mod, 2),
    "select": (jnp.where, 3),
    "argmax": (partial(_place, jnp.argmax), None),
    "argmin": (partial(_place, jnp.argmin), None),
}

_SUMS: dict[str, Callable[..., Any]] = {"+": jnp.add, "-": jnp.subtract}
_PRODUCTS: dict[str, Callable[..., Any]] = {"*": jnp.multiply, "/": jnp.divide}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<=": jnp.less_equal,
    "<": jnp.less,
    ">=": jnp.greater_equal,
    ">": jnp.greater,
}
_TYPESET = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "**": "^"}
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|[<>=]=|.", re.DOTALL)
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"


class _Apply(NamedTuple):
    function: Callable[..., Any]
    arguments: int


_Step = np.float64 | str | _Apply
"""Push a number, push a name's value, or replace the top of the stack by a function of it."""


@dataclass(frozen=True)
class Expression:
    """Steps in postfix order, so that evaluating a long sum needs no recursion."""

    steps: tuple[_Step, ...]

    @property
    def names(self) -> set[str]:
        """The variables that it reads."""
        return {step for step in self.steps if isinstance(step, str)}

    def __call__(self, values: Mapping[str, Any]) -> jax.Array:
        """Evaluate in JAX. Arithmetic on constants is JAX's too, so that tracing sees its rounding."""
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, _Apply):
                stack[-step.arguments :] = [step.function(*stack[-step.arguments :])]
            else:
                stack.append(values[step] if isinstance(step, str) else step)
        return stack.pop()


def parse_expression(text: str, names: Collection[str], constants: Mapping[str, float]) -> Expression:
    """An expression in the variables `names`, with `constants` filled in."""
    parser = _Parser(text, names, constants)
    steps = parser.side()
    parser.finish()
    return Expression(steps)


def constant_value(text: str, constants: Mapping[str, float]) -> float:
    """The float64 value of an expression in `pi` and `constants`. Nothing is compiled.

    Raises:
        InputError: it cannot be parsed, or its value is undefined or infinite.

    >>> constant_value("-pi/2 + 0*k", {"k": 3.0})
    -1.5707963267948966
    """
    expression = parse_expression(text, (), constants)
    if len(expression.steps) == 1:
        return float(expression({}))
    try:
        with float64():
            return float(trace(lambda _: expression({}), 1).evaluate(np.zeros(1))[0])
    except InputError as error:
        raise InputError(f"in {_quoted(text)}: {error}") from error


def parse_inequalities(text: str, names: Collection[str], constants: Mapping[str, float]) -> list[Expression]:
    """A chain such as `0 <= p < 1`, as one expression a comparison, at most 0 where it holds.

    A strict comparison is read as the closed one.
    """
    parser = _Parser(text, names, constants)
    inequalities = []
    left = parser.side()
    while comparison := parser.accept(_COMPARISONS):
        right = parser.side()
        smaller, larger = (left, right) if "<" in comparison else (right, left)
        inequalities.append(Expression((*smaller, *larger, _Apply(jnp.subtract, 2))))
        left = right
    parser.finish()
    if not inequalities:
        raise InputError(f"{_quoted(text)} is not an inequality: it needs <=, >=, < or >.")
    return inequalities


def canonical(name: str) -> str:
    """One spelling for names that look alike but are encoded differently, such as the two forms of é."""
    return unicodedata.normalize("NFC", name).replace("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}")


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def _continues_name(character: str) -> bool:
    return character not in _TYPESET and (f"_{character}".isidentifier() or character in _SUBSCRIPTS)


def _tokens(text: str) -> Iterator[_Token]:
    start = 0
    while start < len(text):
        end = start + 1
        if number := _NUMBER.match(text, start):
            end = number.end()
            yield _Token("number", number[0], start)
        elif text[start].isidentifier():
            while end < len(text) and _continues_name(text[end]):
                end += 1
            yield _Token("name", text[start:end], start)
        elif not text[start].isspace() and (symbol := _SYMBOL.match(text, start)):
            end = symbol.end()
            yield _Token("symbol", _TYPESET.get(symbol[0], symbol[0]), start)
        start = end
    yield _Token("end", "", len(text))


class _Parser:
    """Recursive descent, from the loosest operator to the tightest."""

    def __init__(self, text: str, names: Collection[str], constants: Mapping[str, float]) -> None:
        self._text = canonical(text)
        self._names = names
        self._constants = constants
        self._tokens = _tokens(self._text)
        self._next = next(self._tokens)
        self._steps: list[_Step] = []
        self._depth = 0
        self._taken = 0

    def side(self) -> tuple[_Step, ...]:
        """The steps of the expression that starts here."""
        self._steps = []
        self._sum()
        return tuple(self._steps)

    def accept(self, symbols: Collection[str]) -> str | None:
        return self._take().text if self._next.kind == "symbol" and self._next.text in symbols else None

    def finish(self) -> None:
        if self._next.kind != "end":
            self._unexpected("an operator")

    def _take(self) -> _Token:
        self._taken += 1
        if self._taken > 3 * limits.EXPRESSION_STEPS:
            self._fail(f"It is too long; the limit is {limits.EXPRESSION_STEPS:,} terms and operations.")
        token, self._next = self._next, next(self._tokens)
        return token

    def _sum(self) -> None:
        self._product()
        while symbol := self.accept(_SUMS):
            self._product()
            self._steps.append(_Apply(_SUMS[symbol], 2))

    def _product(self) -> None:
        self._signed()
        while symbol := self.accept(_PRODUCTS):
            self._signed()
            self._steps.append(_Apply(_PRODUCTS[symbol], 2))

    def _signed(self) -> None:
        self._depth += 1
        if self._depth > limits.EXPRESSION_DEPTH:
            self._fail(f"It is nested too deeply; the limit on depth is {limits.EXPRESSION_DEPTH}.")
        if sign := self.accept(_SUMS):
            self._signed()
            if sign == "-":
                self._negate()
        else:
            self._power()
        self._depth -= 1

    def _negate(self) -> None:
        last = self._steps[-1]
        if isinstance(last, np.float64):  # Exact, and it lets `p^-2` be seen as a whole power.
            self._steps[-1] = -last
        else:
            self._steps.append(_Apply(jnp.negative, 1))

    def _power(self) -> None:
        self._atom()
        if not self.accept(["^"]):
            return
        self._signed()
        exponent = self._steps[-1]
        if isinstance(exponent, np.float64) and exponent.is_integer():
            if abs(exponent) > limits.EXPONENT:
                self._fail(f"The exponent {exponent:g} is too large; the limit is {limits.EXPONENT}.")
            self._steps[-1] = _Apply(partial(jax.lax.integer_pow, y=int(exponent)), 1)
        else:
            self._steps.append(_Apply(jnp.power, 2))

    def _atom(self) -> None:
        if self._next.kind == "number":
            self._steps.append(self._number(self._take().text))
        elif self._next.kind == "name":
            name = self._take().text
            if self.accept(["("]):
                self._call(name)
            else:
                self._steps.append(self._value(name))
        elif self.accept(["("]):
            self._sum()
            self._close()
        else:
            self._unexpected("a number, a name or '('")

    def _number(self, text: str) -> np.float64:
        value = float(text)
        if math.isinf(value) or (value == 0 and text.lower().partition("e")[0].strip("0.")):
            self._fail(f"The number {_quoted(text)} is outside the range of float64.")
        return np.float64(value)

    def _value(self, name: str) -> _Step:
        if name in self._names:
            return name
        if name in self._constants:
            return np.float64(self._constants[name])
        if name in ("pi", "π"):
            return np.float64(math.pi)
        if name in FUNCTIONS:
            self._fail(f"'{name}' is a function: write {name}(...).")
        known = [*self._names, *self._constants, "pi"]
        advice = slips.of_name(name, self._rest(), self._names) or suggest(name, known)
        self._fail(f"Unknown name {_quoted(name)}. {advice}")

    def _call(self, name: str) -> None:
        if name not in FUNCTIONS:
            advice = slips.of_call(name, f"({self._rest()}", self._names)
            if name in self._names or name in self._constants:
                product = f"For a product, write {name}*(...)."
                self._fail(" ".join(filter(None, [f"'{name}' is not a function.", advice, product])))
            self._fail(f"Unknown function {_quoted(name)}. {advice or suggest(name, FUNCTIONS)}")
        function, expected = FUNCTIONS[name]
        count, doubtful = 1, False
        self._sum()
        if name == "select":
            self._condition()
        while self._next.text == ",":
            doubtful |= self._at_comma_between_digits()
            self._take()
            self._sum()
            count += 1
        self._close()
        if expected is None and count > 2 and doubtful:
            self._fail(f"A comma between digits in {name}(...) needs a space after it. {DECIMAL_COMMA}")
        if count != (expected or max(count, 2)):
            wanted = {None: "2 or more arguments", 1: "1 argument"}.get(expected, f"{expected} arguments")
            self._fail(f"{name} takes {wanted}, not {count}. {DECIMAL_COMMA if doubtful else ''}")
        self._steps.append(_Apply(function, count))

    def _condition(self) -> None:
        """The rest of a comparison whose left side has been read."""
        comparison = self.accept(_COMPARISONS)
        if comparison is None:
            self._fail("select starts with a comparison by <=, <, >= or >, as in select(a <= b, x, y).")
        self._sum()
        self._steps.append(_Apply(_COMPARISONS[comparison], 2))
        if self._next.text in _COMPARISONS:
            self._fail("select takes one comparison. For two, put one select inside another.")

    def _close(self) -> None:
        if not self.accept([")"]):
            self._unexpected("')'")

    def _rest(self) -> str:
        return self._text[self._next.start :]

    def _at_comma_between_digits(self) -> bool:
        start = self._next.start
        return re.fullmatch("[0-9],[0-9]", self._text[max(start - 1, 0) : start + 2]) is not None

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._next
        is_comma = self._at_comma_between_digits()
        advice = (
            DECIMAL_COMMA if is_comma else slips.of_operator(self._rest(), [*self._names, *self._constants])
        )
        if not advice and (token.kind in ("name", "number") or token.text == "("):
            advice = "A product needs its *."
        found = "the end" if token.kind == "end" else _quoted(token.text)
        self._fail(f"Expected {wanted} at character {token.start + 1}, but found {found}. {advice}")

    def _fail(self, cause: str) -> NoReturn:
        raise InputError(f"in {_quoted(self._text)}: {cause.strip()}")
