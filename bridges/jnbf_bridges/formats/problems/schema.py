"""The tables of a problem file, and what to say when one is wrong."""

import re
import sys
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from jnbf.errors import InputError, suggest
from jnbf.problem.signature import RESETS
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import located
from jnbf_bridges.formats.problems.expressions import (
    canonical,
    constant_value,
    parse_expression,
)
from jnbf_bridges.formats.problems.values import (
    End,
    FiniteRange,
    Formula,
    Matrix,
    Name,
    Names,
    Number,
    Observations,
    Output,
    Range,
    Texts,
    Uncertain,
    listed,
    shown,
)

RESERVED_NAMES = ("pi", "where", "where_file")
TIME_KEYS = ("period", "horizon")
TOP_KEYS = ("states", "inputs", "stay", *TIME_KEYS)
SET_KEYS = ("initial", "unsafe", "safe", "goal", "target")

_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "finite_number": "a finite number",
    "float_type": "a number",
    "list_type": "a list",
    "literal_error": '"real" or "float32"',
    "model_type": "a table",
    "string_type": "text in quotes",
}


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, defer_build=True)


class NetworkTable(_Table):
    file: str | None = None
    activation: str | None = None
    output: Output = None


class ControllerTable(NetworkTable):
    file: str
    observe: Observations | None = None
    limits: dict[Name, Range] = {}
    precision: Literal["real", "float32"] = "real"
    sampled: bool = True


class PlantTable(NetworkTable):
    continuous: bool = False
    discrete: Names = []
    update_file: str | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    E: Matrix | None = None
    c: list[Number] | None = None


class BarrierTable(_Table):
    """`jnbf.Settings` judges these values."""

    hidden: Any = None
    outputs: Any = None
    activation: Any = None


class SetTable(_Table):
    """Every other key is a state with its range, or `during` where no state has that name."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Range]

    where: Texts = []
    where_file: str | None = None

    @property
    def ranges(self) -> dict[str, list[float]]:
        return {canonical(name): ends for name, ends in self.__pydantic_extra__.items()}


Sets = Annotated[list[SetTable], BeforeValidator(listed), Field(min_length=1, max_length=limits.REGIONS)]


class ProblemTables(_Table):
    states: Annotated[Names, Field(min_length=1)]
    inputs: Names = []
    stay: bool = False
    period: Number | None = None
    horizon: End | None = None
    constants: dict[Name, Number] = {}
    parameters: Uncertain = {}
    disturbances: Uncertain = {}
    define: dict[Name, Formula] = {}
    next: dict[Name, Formula] | None = None
    flow: dict[Name, Formula] | None = None
    plant: PlantTable | None = None
    controller: ControllerTable | None = None
    workspace: dict[Name, FiniteRange] | None = None
    initial: Sets = []
    unsafe: Sets = []
    safe: Sets = []
    goal: Sets = []
    target: Sets = []
    barrier: BarrierTable | None = None
    settings: dict[str, Any] = {}


def validate(document: Mapping[str, Any]) -> ProblemTables:
    _check_spellings(document)
    constants = _constants(document.get("constants", {}))
    context = _with_times(constants, document)
    try:
        return ProblemTables.model_validate({**document, "constants": constants}, context=context)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        errors = sorted(
            failure.errors(include_url=False), key=lambda error: error["type"] != "extra_forbidden"
        )
        raise InputError(_message(errors[0], document)) from None


def misplaced(key: str) -> str:
    return f"'{key}' belongs at the top of the file, above the first table."


def _constants(table: Any) -> dict[str, float]:
    """Each constant's value, in terms of those above it."""
    if not isinstance(table, dict):
        raise InputError(f"constants: Expected a table, not {repr(table)[:80]}.")
    names = dict.fromkeys(map(canonical, table))
    values: dict[str, float] = {}
    for name, value in zip(names, table.values(), strict=True):
        with located(f"[constants] {name}"):
            if isinstance(value, str):
                for later in sorted(parse_expression(value, names, {}).names - values.keys()):
                    fault = "It uses itself" if later == name else f"'{later}' is defined below it"
                    raise InputError(f"{fault}. A constant may use only pi and the constants above it.")
                value = constant_value(value, values)
            if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
                raise InputError(
                    misplaced(name) if name in TOP_KEYS else f"Expected a finite number, not {shown(value)}."
                )
        values[name] = float(value)
    return values


def _with_times(constants: Mapping[str, float], document: Mapping[str, Any]) -> dict[str, float]:
    """The constants, with the period and the horizon where they are numbers."""
    known = dict(constants)
    for key in TIME_KEYS:
        with located(key):
            time = constant_value(text, known) if isinstance(text := document.get(key), str) else text
        if isinstance(time, int | float) and abs(time) <= sys.float_info.max:
            known.setdefault(key, float(time))
    return known


def _check_spellings(document: Mapping[str, Any]) -> None:
    """Two keys that become one name would silently lose a value."""
    values = [each for value in document.values() for each in (value if isinstance(value, list) else [value])]
    tables = [value for value in values if isinstance(value, dict)]
    tables += [value for table in tables for value in table.values() if isinstance(value, dict)]
    for table in tables:
        if len(set(map(canonical, table))) < len(table):
            raise InputError(f"Two of the keys {list(table)[:20]} are one name, in different encodings.")


def place_of(document: Mapping[str, Any], key: str, index: int) -> str:
    """How messages name one of the tables of a set."""
    return f"[[{key}]] number {index + 1}" if isinstance(document[key], list) else f"[{key}]"


def _place(location: tuple[Any, ...], document: Mapping[str, Any]) -> str:
    first, *rest = location
    if first in SET_KEYS and rest:
        first = place_of(document, first, rest.pop(0))
    elif isinstance(document.get(first), dict):
        first = f"[{first}]"
    keys = ".".join(part for part in rest if isinstance(part, str) and part != "[key]")
    return f"{first} {keys}".strip()


def _keys_of(table: str | None) -> list[str]:
    if table is None:
        return list(ProblemTables.model_fields)
    return list(get_args(ProblemTables.model_fields[table].annotation)[0].model_fields)


def _message(error: Any, document: Mapping[str, Any]) -> str:
    kind, location, value = error["type"], error["loc"], error["input"]
    place = _place(location, document)
    states = document["states"] if isinstance(document.get("states"), list) else []
    is_range = isinstance(value, list) and location[-1] in TIME_KEYS
    if len(location) > 1 and location[-1] in TOP_KEYS and location[-1] not in states and not is_range:
        return f"{place}: {misplaced(location[-1])}"
    if location == ("during",):
        return f"{place}: It belongs within the [safe] or [unsafe] table to which it applies."
    if kind == "extra_forbidden" and re.fullmatch("(reset|jump|impact|event|guard)s?", location[-1]):
        return f"{place}: Unknown key '{location[-1]}'. {RESETS}"
    if kind == "extra_forbidden":
        advice = suggest(location[-1], _keys_of(location[0] if len(location) > 1 else None))
        return f"{place}: Unknown key '{location[-1]}'. {advice}"
    if kind == "missing":
        return f"{place}: This key is required, but it is missing."
    if kind == "too_long":
        return f"{place}: It has {len(value):,} entries; the limit is {error['ctx']['max_length']:,}."
    if kind == "too_short":
        return f"{place}: It must not be empty."
    if location[-1] != "where" and len(location) > 2 and location[0] in SET_KEYS:
        known = ["where", "where_file", "during", *map(str, states)]
        if location[2] not in known:
            return f"{place}: Unknown key '{location[2]}'. {suggest(location[2], known)}"
    if kind == "value_error":
        return f"{place}: {error['ctx']['error']}"
    return f"{place}: Expected {_EXPECTED.get(kind, 'another kind of value')}, not {shown(value)}."
