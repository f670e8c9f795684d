"""One primitive on traced values: by its symbolic rule, or by JAX itself where that is what decides."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError, UnsupportedOperation
from jnbf.graph.jaxprs.refusals import RANDOM, no_rule
from jnbf.graph.jaxprs.replay import Precision, Replay, bind
from jnbf.graph.symbolic import angles
from jnbf.graph.symbolic.balls import Ball
from jnbf.graph.symbolic.functions import power
from jnbf.graph.symbolic.integers import is_whole_type
from jnbf.graph.symbolic.primitives import (
    COMPARISONS,
    NoRule,
    Value,
    apply_primitive,
    is_short_float,
    moves_entries,
)
from jnbf.graph.symbolic.rewrites import REWRITES
from jnbf.graph.symbolic.tape import Tape, check_size
from jnbf.graph.symbolic.tensor import Tensor, by_case

_ROUNDINGS = {"ceil", "floor", "round", "sign"}
_PLACES = {"argmax", "argmin"}
_ORDERINGS = {"sort", "top_k"}
_NEVER_RUN = {"bitcast_convert_type", "ffi_call", "io_callback", "pure_callback"}
_NOT_BLURRED = {*COMPARISONS, *_ROUNDINGS, "clamp", "convert_element_type", "max", "min", "pow"}


class Traced(NamedTuple):
    """A value of the program."""

    value: Value
    replay: Replay
    """Its constant entries in the caller's precision. The others are NaN, or mean nothing in an integer."""

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.value, Tensor) or self.value.is_constant


class Evaluator:
    """Applies the primitives of one trace.

    Args:
        blur: A relative error for each operand of arithmetic. The graph's errors then show how far rounding
            can move the program itself.
        smooth: Write `atan2` with no jump.
        as_written: Use none of the `REWRITES`, and write a fractional power as exp(p log x).
    """

    def __init__(
        self,
        tape: Tape,
        precision: Precision,
        *,
        blur: float = 0.0,
        smooth: bool = False,
        as_written: bool = False,
    ) -> None:
        self.tape, self.precision = tape, precision
        self._blur = blur
        self._spellings: dict[str, Callable[..., Tensor]] = {"pow": partial(power, logarithms=as_written)}
        self._rewrites = {} if as_written or blur else REWRITES
        self.has_rewritten = False
        if smooth:
            self._spellings["atan2"] = angles.angle_off_the_cut

    def constant(self, value: Any, aval: Any) -> Traced:
        if isinstance(value, jax.core.Tracer):
            raise InputError(
                "The function closes over a value that an outer jit, vmap or grad is tracing. "
                "Its weights must be concrete arrays: build the problem outside the transformation."
            )
        _check_type(aval)
        return self.traced(np.array(value, aval.dtype), aval.dtype)

    def traced(
        self, value: Any, dtype: Any, replay: Replay | None = None, *, is_mixed: bool = False
    ) -> Traced:
        """A result in its usual form. With no `replay`, its constant entries are taken as they stand.

        `is_mixed` says that it was computed from values that depend on the input.
        """
        if isinstance(value, Tensor):
            if is_whole_type(dtype) and _is_known_exactly(value):
                value = value.value.middle.astype(np.int64)
            elif is_short_float(dtype) and not value.is_constant:
                raise UnsupportedOperation(
                    f"The function computes in {np.dtype(dtype).name}, which rounds too coarsely to be read "
                    "as real arithmetic. Use float32, or write a quantiser with jnp.round and jnp.clip."
                )
        elif jnp.issubdtype(dtype, jnp.floating):
            value = Tensor.constant(self.tape, value)
        if not isinstance(value, Tensor):
            value = self.precision.cast(value, dtype) if is_whole_type(dtype) else np.asarray(value)
        if replay is None or is_whole_type(dtype) or (isinstance(value, Tensor) and value.varies.all()):
            replay = Replay(partial(self._completed, _entries(value), dtype))
        elif is_mixed and isinstance(value, Tensor):
            replay = Replay(partial(self._completed, _entries(value), dtype), replay)
        return Traced(value, replay)

    def _completed(self, entries: np.ndarray, dtype: Any, replayed: np.ndarray | None = None) -> np.ndarray:
        """An entry can be constant though it reads the input, as floor(clip(x, 2.2, 2.8)) is."""
        if replayed is not None:
            entries = np.where(np.isnan(entries) | np.isnan(replayed), entries, replayed)
        return self.precision.cast(np.nan_to_num(entries) if is_whole_type(dtype) else entries, dtype)

    def apply(self, equation: Any, operands: Sequence[Traced], *, as_jax: bool = False) -> list[Traced]:
        """The results of a primitive. `as_jax` says that its symbolic rule may not stand for it."""
        for variable in equation.outvars:
            _check_type(variable.aval)
        name, types = equation.primitive.name, [variable.aval.dtype for variable in equation.outvars]
        _check_algorithm(equation.params.get("precision"))
        run = Replay(partial(self.precision.run, equation), *(operand.replay for operand in operands))
        is_constant = all(operand.is_constant for operand in operands)
        if is_constant and (_decides(equation) or (is_short_float(types[0]) and not moves_entries(name))):
            results: list[Any] = run()
        else:
            try:
                if as_jax or _is_complex(equation):
                    raise NoRule(name)
                results = self._by_rule(equation, operands, run)
            except NoRule:
                self._check_foldable(equation, is_constant)
                results = self._by_jax(equation, operands, run)
        # An integer has no NaN to mark what depends on it.
        reads_integers = any(
            isinstance(operand.value, Tensor) and is_whole_type(atom.aval.dtype)
            for operand, atom in zip(operands, equation.invars, strict=True)
        )
        return [
            self.traced(
                result,
                dtype,
                None if reads_integers else Replay(itemgetter(place), run),
                is_mixed=not is_constant,
            )
            for place, (result, dtype) in enumerate(zip(results, types, strict=True))
        ]

    def _by_rule(self, equation: Any, operands: Sequence[Traced], run: Replay) -> list[Any]:
        name, parameters, values = equation.primitive.name, equation.params, [each.value for each in operands]
        dtype = equation.outvars[0].aval.dtype
        source = equation.invars[0].aval.dtype if values else None
        if self._blur and not (name in _NOT_BLURRED or moves_entries(name) or is_whole_type(dtype)):
            factor = Ball(np.array(1.0), np.array(self._blur))
            values = [value * factor if isinstance(value, Tensor) else value for value in values]
        if name == "atan2" and all(operand.is_constant for operand in operands):
            raise NoRule(name)
        if name in self._spellings and isinstance(values[0], Tensor):
            return [self._spellings[name](*map(values[0].lift, values))]
        rewrite = None if is_whole_type(dtype) else self._rewrites.get(name)
        if rewrite and (rewritten := rewrite(*values, **parameters)) is not None:
            self.has_rewritten = True
            return [rewritten]
        if is_whole_type(dtype):
            dtype = self.precision.type_of(dtype)
            if parameters.get("fill_value") is not None:
                parameters = {
                    **parameters,
                    "fill_value": self.precision.cast(parameters["fill_value"], dtype),
                }
        result = apply_primitive(self.tape, name, values, parameters, source, dtype)
        if equation.primitive.multiple_results:
            return list(result)
        if isinstance(result, Tensor) and name not in _PLACES and (_decides(equation) or name == "rem"):
            result = self._with_decisions(name, result, operands, run)
        return [result]

    def _with_decisions(self, name: str, result: Tensor, operands: Sequence[Traced], run: Replay) -> Tensor:
        """An elementwise result, with JAX's own decision in each entry that reads only constants."""
        tensors = [result.lift(operand.value).broadcast(result.shape) for operand in operands]
        varies = np.any([tensor.varies for tensor in tensors], axis=0)
        if varies.all():
            return result
        decided = result.lift(run()[0])
        if name == "rem":  # What is decided is the quotient.
            dividend, divisor = (operand.replay().astype(np.float64) for operand in operands)
            quotient = np.round((dividend - decided.value.middle) / divisor)
            decided = tensors[0] - tensors[1] * np.where(varies.reshape(result.shape), 0.0, quotient)
        return by_case(varies, lambda own, _: own, lambda _, theirs: theirs, result, decided)

    def _check_foldable(self, equation: Any, is_constant: bool) -> None:
        name = equation.primitive.name
        if name.startswith(("random_", "threefry", "rng_")):
            raise UnsupportedOperation(RANDOM)
        if not is_constant and _is_complex(equation):
            raise UnsupportedOperation(
                "The function uses complex numbers that depend on its argument, which cannot be bounded. "
                "Keep the real and the imaginary part as two real arrays."
            )
        if not is_constant or name in _NEVER_RUN or equation.effects:
            raise no_rule(name)

    def _by_jax(self, equation: Any, operands: Sequence[Traced], run: Replay) -> list[Any]:
        """A constant with no rule is the number that JAX computes for it, as if the user had stored it."""
        name = equation.primitive.name
        if all(is_whole_type(variable.aval.dtype) for variable in equation.outvars):
            return list(run())
        results: list[Any] = bind(equation, [_entries(operand.value) for operand in operands])
        for place, variable in enumerate(equation.outvars):
            if name in _ORDERINGS and is_whole_type(variable.aval.dtype):
                results[place] = run()[place]
            elif self._blur and jnp.issubdtype(variable.aval.dtype, jnp.floating):
                middle = results[place].astype(np.float64)
                # A vector that has changed its sign differs by more than rounding.
                size = abs(middle).max(initial=0, where=np.isfinite(middle))
                radius = np.minimum(abs(middle - run()[place]), 0.01 * size) + self._blur * size
                results[place] = Tensor.constant(self.tape, Ball(middle, np.asarray(4 * radius)))
        return results


def _decides(equation: Any) -> bool:
    """Whether a primitive turns reals into something discrete."""
    name = equation.primitive.name
    if name == "convert_element_type":
        return is_whole_type(equation.outvars[0].aval.dtype) and not is_whole_type(
            equation.invars[0].aval.dtype
        )
    if name in _ROUNDINGS:
        return bool(jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating))
    return name in COMPARISONS or name in _PLACES or name == "is_finite"


def _is_complex(equation: Any) -> bool:
    return any(atom.aval.dtype.kind == "c" for atom in (*equation.invars, *equation.outvars))


def _is_known_exactly(tensor: Tensor) -> bool:
    bias = tensor.forms.bias
    return tensor.is_constant and not bias.radius.any() and bool((abs(bias.middle) < 2.0**63).all())


def _entries(value: Value) -> np.ndarray:
    if not isinstance(value, Tensor):
        return value
    return np.where(value.varies, np.nan, value.forms.bias.middle).reshape(value.shape)


def _check_algorithm(precision: Any) -> None:
    """A matrix product can be told to round its operands first."""
    if isinstance(precision, jax.lax.DotAlgorithm | jax.lax.DotAlgorithmPreset) and getattr(
        precision, "name", None
    ) not in ("DEFAULT", "F32_F32_F32", "F64_F64_F64"):
        raise UnsupportedOperation(
            f"A matrix product with the algorithm {precision} may round its operands to a short float. "
            "Leave out its `precision`."
        )


def _check_type(aval: Any) -> None:
    if not hasattr(aval, "dtype") or hasattr(aval, "inner_aval"):
        raise UnsupportedOperation(f"The function uses a value of type {aval}. It must be a pure function.")
    if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        raise UnsupportedOperation(RANDOM)
    check_size(math.prod(aval.shape))
