"""The kinds of value in a problem file: names, numbers, ranges and formulas."""

import math
import re
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from jnbf_bridges.formats import limits
from jnbf_bridges.formats.problems.expressions import (
    DECIMAL_COMMA,
    canonical,
    constant_value,
)

OBSERVE_ALL = "all"
"""As `observe`: the states, then the disturbances, then the parameters."""


def shown(value: object) -> str:
    return repr(value)[:80] if not isinstance(value, int) or abs(value) < 1e80 else "so large a number"


def _name(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError(f"{name[:80]!r} cannot be a name.")
    return canonical(name)


def _range(ends: list[float]) -> list[float]:
    if len(ends) != 2:
        advice = DECIMAL_COMMA if len(ends) in (3, 4) else ""
        count = f"{len(ends)} number{'s' * (len(ends) != 1)}"
        raise ValueError(f"A range is [lower, upper], but this has {count}. {advice}".strip())
    if any(map(math.isnan, ends)):
        raise ValueError("A bound is NaN.")
    if ends[0] > ends[1]:
        raise ValueError(f"The bounds are reversed: the lower, {ends[0]}, is above the upper, {ends[1]}.")
    if ends[0] == math.inf or ends[1] == -math.inf:
        raise ValueError(f"The range {ends} holds no number.")
    return ends


def _not_lone(value: Any) -> object:
    if type(value) in (int, float, str):
        end = shown(value).replace("'", '"')
        if isinstance(value, str) and re.search("[<>≤≥]", value):
            raise ValueError(f"Expected a range, [lower, upper], not {end}. An inequality goes in `where`.")
        opposite = f'"-({value})"' if isinstance(value, str) else shown(-abs(value))
        raise ValueError(
            f"Expected a list, not {end}. For a limit, write [-inf, {end}], [{end}, inf] or "
            f"[{opposite}, {end.lstrip('-')}]. For that one value, write [{end}, {end}]."
        )
    return value


def _finite(ends: list[float]) -> list[float]:
    if not all(map(math.isfinite, ends)):
        raise ValueError(f"Both bounds must be finite, not {ends}.")
    return ends


def listed(value: object) -> object:
    return [value] if isinstance(value, dict | str) else value


def _as_text(value: object) -> object:
    return repr(value) if type(value) in (int, float) else value


def _evaluated(value: object, info: ValidationInfo) -> object:
    if not isinstance(value, str):
        return value
    constants = info.context or {}
    # Beside an end in quotes, people quote the other too.
    is_infinite = value.strip() in ("inf", "+inf", "-inf") and "inf" not in constants
    return float(value) if is_infinite else constant_value(value, constants)


def _or_all(value: object, validate_list: ValidatorFunctionWrapHandler) -> object:
    return value if value == OBSERVE_ALL else validate_list(value)


def _output(value: object) -> object:
    several = value if isinstance(value, list) else [value]
    if not several or any(type(each) not in (str, int) for each in several):
        raise ValueError("Give the name of one of the model's outputs, or its position from 0, or a list.")
    return value


Name = Annotated[str, AfterValidator(_name)]
Names = Annotated[list[Name], Field(max_length=limits.VARIABLES)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_evaluated)]
Formula = Annotated[str, BeforeValidator(_as_text)]
End = Annotated[float, BeforeValidator(_evaluated)]
Range = Annotated[list[End], BeforeValidator(_not_lone), AfterValidator(_range)]
FiniteRange = Annotated[Range, AfterValidator(_finite)]
Uncertain = Annotated[dict[Name, FiniteRange], Field(max_length=limits.VARIABLES)]
Matrix = list[list[Number]]
Observations = Annotated[
    list[Formula], Field(min_length=1, max_length=limits.VARIABLES), WrapValidator(_or_all)
]
Output = Annotated[Any, AfterValidator(_output)]
Texts = Annotated[list[str], BeforeValidator(listed)]
