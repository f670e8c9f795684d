"""Derivatives of bounds that are quick to compile. No value changes, so no proof rests on this."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jnbf.graph.jaxprs.interpreter import CALLS

_ROUNDING = 1e-10
"""A product with a smaller constant is an allowance for rounding, whose derivative is negligible."""


def in_forward_mode(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For a function from `[batch, few]` to `[batch, ...]`: the reverse mode then only sums its Jacobian."""

    def with_tangent(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        (rows,), (tangent,) = primals, tangents
        value, jacobian = jax.vmap(
            lambda axis: jax.jvp(function, (rows,), (jnp.broadcast_to(axis, rows.shape),)), out_axes=(None, 0)
        )(jnp.eye(rows.shape[-1], dtype=rows.dtype))
        return value, (jacobian * tangent.T.reshape(*jacobian.shape[:2], *[1] * (value.ndim - 1))).sum(axis=0)

    wrapped = jax.custom_jvp(lambda rows: function(rows))
    wrapped.defjvp(with_tangent)
    return wrapped


def rowwise(function: Callable[[Any], Any], rows: Any) -> Any:
    """Call such a function so that `lighter` puts it `in_forward_mode`. The compiler then copies it less."""

    def few_columns(rows: Any) -> Any:
        return function(rows)

    return jax.jit(few_columns)(rows)


def lighter(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, with simple derivatives for max, min and abs, and none for allowances for rounding."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, *jax.tree.leaves(arguments)))


def _run(program: Any, *arguments: Any) -> list[Any]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name in CALLS:
        called = partial(_run, parameters[CALLS[primitive.name]])
        if parameters.get("name") == "few_columns" and len(operands) == 1:
            return [in_forward_mode(lambda rows: called(rows)[0])(*operands)]
        return called(*operands)
    if primitive.name in _RULES and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return [_RULES[primitive.name](*operands)]
    factors = [atom.val for atom in equation.invars if isinstance(atom, Literal) and not jnp.ndim(atom.val)]
    if primitive.name == "mul" and any(abs(factor) < _ROUNDING for factor in factors):
        operands = jax.lax.stop_gradient(operands)
    results = primitive.bind(*operands, **parameters)
    return list(results) if primitive.multiple_results else [results]


def _with_slope(function: Callable[..., Any], slope: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (function(*primals), slope(*primals, *tangents)))
    return wrapped


_RULES = {
    "max": _with_slope(jax.lax.max, lambda a, b, da, db: jnp.where(a >= b, da, db)),
    "min": _with_slope(jax.lax.min, lambda a, b, da, db: jnp.where(a <= b, da, db)),
    "abs": _with_slope(jax.lax.abs, lambda a, da: jnp.sign(a) * da),
}
