"""Errors that name the user's own line, and say what to write in its place."""

import linecache
import re
import traceback
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax

from jnbf.errors import InputError, UnsupportedOperation

RANDOM = "The function draws random numbers. Model noise as disturbances."

_ON_CONSTANTS = "It is supported on constants alone."
_CALLBACK = "A proof cannot see into Python or foreign code. Write that part in jax.numpy."
_BITS = "Write it with //, % and *."
_INSTEAD = {
    **dict.fromkeys(("pure_callback", "io_callback", "ffi_call"), _CALLBACK),
    **dict.fromkeys(("and", "or", "xor", "not", "shift_left"), _BITS),
    **dict.fromkeys(("shift_right_arithmetic", "shift_right_logical"), _BITS),
    **dict.fromkeys(("cholesky", "qr", "svd"), f"{_ON_CONSTANTS} For a small system, use jnp.linalg.solve."),
    **dict.fromkeys(("eig", "eigh"), f"{_ON_CONSTANTS} For a small matrix, write the formula."),
    **{f"reduce_window_{kind}": "Pool by a reshape and a reduction." for kind in ("max", "min", "sum")},
    "bitcast_convert_type": "A real number has no bits. Use comparisons, jnp.floor and powers of 2.",
    "lu": "It is supported in jnp.linalg.solve and inv, and on constants. Write a determinant's formula.",
    "reduce_precision": "Write a quantiser with jnp.round and jnp.clip.",
}
_FIT = f"{_ON_CONSTANTS} Fit it over the range that matters, with jnp.interp or jnp.polyval."

_FLOW = """The function calls an ODE solver, whose steps and error a proof cannot follow. Give jnbf the \
differential equation itself:

    plant = jnbf.Flow(lambda x, u: derivative(x, u), controller=policy, period=0.05)
    problem = jnbf.Problem(plant, ...)

The controller is read at each sample, and its output is held until the next."""

_SOLVER = re.compile(r"[/\\](diffrax[/\\]|experimental[/\\]ode\.py|scipy[/\\]integrate[/\\])")
_INSTALLED = re.compile(r"[/\\](site|dist)-packages[/\\]|[/\\]python3\.\d+[/\\]|^<frozen")
_FRAMEWORK = re.compile(
    r"[/\\](jax|jaxlib|flax|numpy|scipy|diffrax|jnbf[/\\](graph|problem)|jnbf_bridges)[/\\]"
)


class SourceLine(NamedTuple):
    file: str
    line: int
    function: str


def no_rule(name: str) -> UnsupportedOperation:
    return UnsupportedOperation(f"The operation '{name}' cannot be bounded. {_INSTEAD.get(name, _FIT)}")


def locate(error: InputError, equations: Sequence[Any]) -> InputError:
    """The error with the line that led to it. `equations` are those being run, the outermost first."""
    frames: list[SourceLine] = []
    is_solver = False
    is_stale = False
    for equation in equations:
        stack = getattr(equation.source_info.traceback, "frames", ())
        own = _inside_the_plant(
            SourceLine(each.file_name, each.line_num, each.function_name) for each in stack
        )
        is_solver |= any(_SOLVER.search(frame.file) for frame in own)
        frames = frames if is_stale else own + frames
        # JAX traces a library's function once, and keeps the frames of whoever called it first.
        is_stale |= equation.primitive.name == "jit" and bool(_FRAMEWORK.search(_callee(equation)))
    return (
        UnsupportedOperation(_FLOW + _place(frames)) if is_solver else type(error)(f"{error}{_place(frames)}")
    )


def explain_failure(error: Exception, input_size: int) -> InputError:
    """What it means that JAX could not trace a function."""
    stack = reversed(traceback.extract_tb(error.__traceback__))
    frames = _inside_the_plant(SourceLine(each.filename, each.lineno or 0, each.name) for each in stack)
    return _cause(error, input_size, any(_SOLVER.search(frame.file) for frame in frames), _place(frames))


def _cause(error: Exception, input_size: int, is_solver: bool, place: str) -> InputError:
    if is_solver:
        return UnsupportedOperation(_FLOW + place)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputError(
            "The function has Python control flow (if, while, and, or, min, max) that depends on its "
            f"argument. Use jnp.where or lax.cond, & and |, jnp.minimum and jnp.maximum.{place}"
        )
    if isinstance(error, jax.errors.TracerIntegerConversionError):
        return InputError(
            "The function uses a JAX value as a Python integer, to index a list or to count a range. "
            f"Index a jnp.array, and give loops a fixed length.{place}"
        )
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError):
        return InputError(
            "The function passes a JAX value to NumPy, math, float() or int(), which JAX cannot trace. Use "
            f"jax.numpy throughout, as in jnp.sin for np.sin, and jnp.asarray(table)[i] for table[i].{place}"
        )
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return InputError(f"The function fails on a vector of length {input_size}. {cause}{place}")


def _callee(equation: Any) -> str:
    body = equation.params["jaxpr"]
    return str(getattr(body, "jaxpr", body).debug_info.func_src_info)


def _inside_the_plant(frames: Iterable[SourceLine]) -> list[SourceLine]:
    """Of frames that start with the innermost, those below our own call of the user's function."""
    inside = []
    for frame in frames:
        if frame.function.endswith("call_plant"):
            break
        inside.append(frame)
    return inside


def _place(frames: Sequence[SourceLine]) -> str:
    candidates = [frame for frame in frames if not _FRAMEWORK.search(frame.file)]
    for file, line, _ in sorted(candidates, key=lambda frame: bool(_INSTALLED.search(frame.file))):
        return f"\n  at {file}:{line}: {linecache.getline(file, line).strip()}".removesuffix(": ")
    return ""
