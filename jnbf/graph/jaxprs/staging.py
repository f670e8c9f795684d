"""From a Python function to a jaxpr, with its NumPy constants in the precision that is asked for."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import api, dtypes

from jnbf.errors import InputError
from jnbf.graph.jaxprs.refusals import explain_failure

_LOCK = threading.RLock()
_CONVERTER = "canonicalize_value"


@contextmanager
def fresh_constants() -> Iterator[None]:
    """Keep JAX's memory of NumPy constants from crossing between float32 and float64.

    JAX remembers the converted copy of a NumPy array, whatever the precision, for as long as any program
    holds it. So a float64 trace could get a constant that the caller's `jit` had rounded, and the caller's
    next float32 `jit` could get ours. The memory goes by identity, and JAX has no public way round it.
    So its converter is handed a new view each time, which changes no value.
    """
    _check_fresh_constants()
    with _new_views():
        yield


@cache
def _check_fresh_constants() -> None:
    """The converter is private, so test that the remedy works in the JAX that is installed."""
    constant = np.full(2, 1 - 2.0**-40)

    def staged(dtype: Any) -> Any:
        with jax.enable_x64(dtype == np.float64):
            return jax.make_jaxpr(lambda x: x * constant)(jax.ShapeDtypeStruct((2,), dtype))

    programs = [staged(np.float32)]  # JAX remembers its rounded copy while this program lives.
    with _new_views():
        programs.append(staged(np.float64))
    if [np.asarray(each).tolist() for each in programs[1].consts] != [constant.tolist()]:
        raise InputError(
            f"jnbf cannot keep JAX {jax.__version__} from rounding a function's constants to float32, so a "
            "proof could be of another function. Install a newer jnbf, or an older JAX."
        )


@contextmanager
def _new_views() -> Iterator[None]:
    with _LOCK:
        converters = {
            module: getattr(module, _CONVERTER) for module in (dtypes, api) if hasattr(module, _CONVERTER)
        }
        for module, convert in converters.items():
            setattr(module, _CONVERTER, partial(_convert_afresh, convert))
        try:
            yield
        finally:
            for module, convert in converters.items():
                setattr(module, _CONVERTER, convert)


def _convert_afresh(convert: Callable[[Any], Any], value: Any) -> Any:
    # JAX's own subclass, which has an `aval`, is already converted.
    return convert(value.view() if isinstance(value, np.ndarray) and not hasattr(value, "aval") else value)


def flattened(function: Callable[[jax.Array], Any]) -> Callable[[jax.Array], jax.Array]:
    """The function with its output as one vector, of its argument's type."""

    def call_plant(point: jax.Array) -> jax.Array:
        output = function(point)
        if output is None:
            raise InputError("The function returns None, where an array is needed.")
        array = jnp.asarray(output)
        if jnp.iscomplexobj(array) or array.size == 0:
            raise InputError(f"The function must return real numbers, not {array.dtype}{list(array.shape)}.")
        return array.astype(point.dtype).reshape(-1)

    return call_plant


def stage(function: Callable[[jax.Array], Any], input_size: int) -> Any:
    """The closed jaxpr of a function of one float64 vector."""
    try:
        with fresh_constants():
            return jax.make_jaxpr(flattened(function))(jax.ShapeDtypeStruct((input_size,), jnp.float64))
    except InputError:
        raise
    except Exception as error:
        raise explain_failure(error, input_size) from error


def restage(function: Callable[..., Any], equation: Any) -> Any:
    """The closed jaxpr of a function of an equation's operands."""
    avals = [atom.aval for atom in equation.invars]
    with fresh_constants():
        return jax.make_jaxpr(function)(
            *(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
        )
