"""From a JAX function to a graph. This is the one module that reads a jaxpr."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jnbf.errors import InputError, UnsupportedOperation
from jnbf.graph import constant_cache
from jnbf.graph.nodes import Graph
from jnbf.graph.symbolic.assembly import assemble
from jnbf.graph.symbolic.primitives import Value, apply_primitive, is_real, known
from jnbf.graph.symbolic.tape import Forms, Tape, check_size
from jnbf.graph.symbolic.tensor import Tensor, move
from jnbf.precision import float64

MAX_STEPS = 100_000
"""The most primitives that a function may run, with its loops unrolled."""
_ENTRIES_A_STEP = 2_000
"""A primitive counts once more for each this many entries that it computes."""

_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def trace(function: Callable[[jax.Array], Any], input_size: int) -> Graph:
    """The graph of a JAX function of one vector, read as real arithmetic. Its output is flattened.

    No coefficient is rounded without a bound on that rounding in the nodes' errors.

    Raises:
        UnsupportedOperation: the function uses an operation that cannot be bounded.
        InputError: it cannot be traced, holds a number that is not finite, or is too large.
    """
    check_size(input_size)
    tape = Tape(input_size)
    point = Tensor(tape, (input_size,), Forms.of_units(np.arange(input_size)))
    with float64():
        jaxpr = _stage(function, input_size)
        if constant_cache.forget_rounded(_converted_constants(jaxpr)):
            del jaxpr
            jaxpr = _stage(function, input_size)
        held = constant_cache.watch(_converted_constants(jaxpr))
        with np.errstate(all="ignore"):
            (output,) = _Interpreter(tape).call(jaxpr, [point])
            graph = assemble(tape, output.forms)
    del jaxpr
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        constant_cache.release(held)
    return graph


def _converted_constants(jaxpr: Any) -> Iterator[np.ndarray]:
    """The NumPy arrays that JAX has wrapped in a type of its own, at any depth."""
    equations = getattr(jaxpr, "eqns", ())
    literals = [atom.val for equation in equations for atom in equation.invars if isinstance(atom, Literal)]
    for constant in (*getattr(jaxpr, "consts", ()), *literals):
        if isinstance(constant, np.ndarray) and type(constant) is not np.ndarray:
            yield constant
    for equation in equations:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from _converted_constants(inner)


def _stage(function: Callable[[jax.Array], Any], input_size: int) -> ClosedJaxpr:
    def flattened(point: jax.Array) -> jax.Array:
        output = function(point)
        if output is None:
            raise InputError("The function returns None, where an array is needed.")
        array = jnp.asarray(output)
        if jnp.iscomplexobj(array) or array.size == 0:
            raise InputError(f"The function must return real numbers, not {array.dtype}{list(array.shape)}.")
        return array.astype(jnp.float64).reshape(-1)

    try:
        return jax.make_jaxpr(flattened)(jax.ShapeDtypeStruct((input_size,), jnp.float64))
    except InputError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            "The function has Python control flow (if, while, and, or, min, max) that depends on its "
            "argument. Use jnp.maximum, jnp.minimum or jnp.clip."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise InputError(
            "The function passes a JAX value to NumPy, math, float() or int(), which JAX cannot trace. "
            "Use jax.numpy throughout, as in jnp.sin for np.sin or math.sin."
        ) from error
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise InputError(f"The function fails on a vector of length {input_size}. {cause}") from error


class _Interpreter:
    """Runs a jaxpr on symbolic values, with calls inlined and loops unrolled."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._steps = 0

    def call(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Any]:
        constants = jaxpr.consts if isinstance(jaxpr, ClosedJaxpr) else ()
        jaxpr = jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            values[variable] = self._constant(constant, variable.aval)

        def read(atom: Any) -> Value:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        self._count(1)
        for equation in _needed(jaxpr):
            results = self._run(equation, [read(atom) for atom in equation.invars])
            self._count(1 + sum(map(_entries, results)) // _ENTRIES_A_STEP)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _count(self, steps: int, ahead: int = 0) -> None:
        self._steps += steps
        if self._steps + ahead > MAX_STEPS:
            raise InputError(
                f"The function is too large: with its loops unrolled it runs over {MAX_STEPS:,} operations."
            )

    def _constant(self, value: Any, aval: Any) -> Value:
        if isinstance(value, jax.core.Tracer):
            raise InputError(
                "The function closes over a value that an outer jit, vmap or grad is tracing. "
                "Its weights must be concrete arrays: build the problem outside the transformation."
            )
        _check_type(aval)
        array = np.array(value, aval.dtype)
        return Tensor.constant(self._tape, array) if is_real(aval.dtype) else array

    def _run(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.call(parameters[_CALLS[name]], operands)
        if name == "custom_linear_solve":
            lengths = parameters["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            constants = operands[start : start + lengths.solve]
            return self.call(parameters["jaxprs"].solve, [*constants, *operands[sum(lengths) :]])
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            return self._while(operands, **parameters)
        if name == "cond":
            index = known(operands[0], "lax.cond or lax.switch")
            return self.call(parameters["branches"][int(index)], operands[1:])
        for variable in equation.outvars:
            _check_type(variable.aval)
        dtype: Any = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        results = apply_primitive(self._tape, name, operands, parameters, dtype)
        return results if equation.primitive.multiple_results else [results]

    def _scan(self, equation: JaxprEqn, operands: list[Any]) -> list[Value]:
        parameters = equation.params
        body, length = parameters["jaxpr"], parameters["length"]
        if "num_consts" in parameters:
            fixed, carried = parameters["num_consts"], parameters["num_carry"]
        else:  # Later releases of JAX give the three groups of operands as trees.
            fixed, carried, _ = map(len, parameters["ft_in"].unpack())
        self._count(0, ahead=length * (len(body.eqns) + 1))
        constants, carry = operands[:fixed], operands[fixed : fixed + carried]
        direction = -1 if parameters["reverse"] else 1
        steps = []
        for index in range(length)[::direction]:
            rows = [stacked[index, ...] for stacked in operands[fixed + carried :]]
            results = self.call(body, [*constants, *carry, *rows])
            carry = results[:carried]
            steps.append(results[carried:])
        if length == 0:
            avals: list[Any] = [variable.aval for variable in equation.outvars[carried:]]
            return [*carry, *(self._constant(np.zeros(aval.shape), aval) for aval in avals)]
        columns = zip(*steps[::direction], strict=True)
        return [*carry, *(move(lambda *rows: np.stack(rows), column) for column in columns)]

    def _while(
        self, operands: list[Value], *, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
    ) -> list[Value]:
        fixed = cond_nconsts + body_nconsts
        carry = operands[fixed:]
        while known(self.call(cond_jaxpr, [*operands[:cond_nconsts], *carry])[0], "lax.while_loop"):
            carry = self.call(body_jaxpr, [*operands[cond_nconsts:fixed], *carry])
        return carry


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that the outputs depend on. What is only printed or thrown away may be anything."""
    live = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    exposed = set(live)
    equations = []
    for equation in reversed(jaxpr.eqns):
        if live.isdisjoint(equation.outvars):
            continue
        # Our pivots may differ from JAX's: that changes the factors, though not what they solve.
        if equation.primitive.name == "lu" and not exposed.isdisjoint(equation.outvars):
            raise UnsupportedOperation("The operation 'lu' is supported only in jnp.linalg.solve and inv.")
        read = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        live.update(read)
        if equation.primitive.name != "custom_linear_solve":
            exposed.update(read)
        equations.append(equation)
    return equations[::-1]


def _entries(value: Value) -> int:
    return value.size + value.forms.units.size if isinstance(value, Tensor) else getattr(value, "size", 0)


def _check_type(aval: Any) -> None:
    if not hasattr(aval, "dtype") or hasattr(aval, "inner_aval"):
        raise UnsupportedOperation(f"The function uses a value of type {aval}. It must be a pure function.")
    if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        raise UnsupportedOperation("The function draws random numbers. Model noise as disturbances.")
    if jnp.issubdtype(aval.dtype, jnp.complexfloating):
        raise UnsupportedOperation("The function uses complex numbers, which cannot be bounded.")
    check_size(math.prod(aval.shape))
