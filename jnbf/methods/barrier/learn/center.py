"""The analytic center of a polytope: the point that the cutting-plane method asks about next."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnbf.compilation import compiled
from jnbf.errors import InputError
from jnbf.methods.barrier.learn.blocks import BLOCK_ROWS, find_layout
from jnbf.methods.barrier.learn.newton import ILL_CONDITIONED, CenterStatus, solve
from jnbf.precision import float64, is_traced

__all__ = ["Center", "CenterStatus", "Learner", "analytic_center"]


class Center(NamedTuple):
    """A point of {w : G w <= h}, or the reason why there is none. `analytic_center` returns it."""

    point: Any
    """The center when converged; otherwise the last iterate."""
    status: Any
    """A `CenterStatus`; out of `jit` or `vmap`, an integer array that compares equal to one."""
    dual: Any
    """One y >= 0 a row, 0 where masked. At the center, 1 / (h - G w). When the set is empty, G'y = 0 and
    h'y < 0; when it has no interior, G'y = 0 and h'y <= 0: the equalities hold to rounding."""
    iterations: Any
    """How many Newton steps it took."""

    @property
    def message(self) -> str:
        """The status in words; for a batch, one line each."""
        return "\n".join(CenterStatus(int(code)).message for code in np.ravel(self.status))


class Learner(Protocol):
    """Proposes the next last layer: a point of {w : G w <= h on the rows where `mask`}.

    The box |W| <= R is among the rows. `start` is the previous query and `reference` the trained last
    layer. A learner reports EMPTY only with a certificate in `dual`; a solver's failure is FAILED.
    """

    def __call__(
        self, G: np.ndarray, h: np.ndarray, mask: np.ndarray, start: np.ndarray, reference: np.ndarray, /
    ) -> Center: ...


def analytic_center(
    G: ArrayLike, h: ArrayLike, mask: ArrayLike | None = None, start: ArrayLike | None = None
) -> Center:
    """The w that maximises Σ log(h - G w), by a primal-dual Newton method.

    A plain call computes in float64 and returns NumPy arrays. It compiles once for each size, and skips
    the blocks of zeros that a large barrier's cuts have. Under `jit` or `vmap` it computes in the precision
    of G and h. On a busy CPU, set OPENBLAS_NUM_THREADS=1.

    Args:
        G: `[rows, size]`. A repeated row counts each time. A row that holds for every w (zeros with h >= 0,
            or h = inf) is ignored; any other row that is not finite gives FAILED.
        h: `[rows]`.
        mask: Which rows count. The others may hold anything.
        start: Where to begin. It need not be feasible, and one near the center saves iterations.

    Returns:
        The center, or a status that says why there is none.

    Raises:
        InputError: An argument is not an array of numbers, or has the wrong shape.

    Examples:
        >>> center = analytic_center([[-1, 0], [0, -1], [1, 1]], [0, 0, 3])
        >>> center.status.name, center.point.round(6).tolist()
        ('CONVERGED', [1.0, 1.0])
    """
    if is_traced(G, h, mask, start):
        dtype = jnp.result_type(jnp.asarray(G), jnp.asarray(h), jnp.float32)
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return Center(*solve(*_arguments(jnp, dtype, G, h, mask, start)))

    G, h, mask, start = _arguments(np, np.float64, G, h, mask, start)
    rows, size = G.shape
    if extra := _padding(rows - 2 * size):
        G, h, mask = np.pad(G, ((0, extra), (0, 0))), np.pad(h, (0, extra)), np.pad(mask, (0, extra))
    status: Any = ILL_CONDITIONED
    # Constants may reach here from inside a caller's `jit`; they are solved at once all the same.
    with float64(), jax.core.eval_context():
        solver = compiled(solve)
        if (found := find_layout(G, mask)) is not None:
            order, layout = found
            point, status, dual, steps = map(np.array, solver(G[order], h[order], mask[order], start, layout))
            dual = dual[np.argsort(order)]
        if status == ILL_CONDITIONED:
            point, status, dual, steps = map(np.array, solver(G, h, mask, start))
    return Center(point, CenterStatus(int(status)), dual[:rows], int(steps))


def _padding(cuts: int) -> int:
    """Rows to add. With four sizes to each doubling, a caller who adds cuts seldom has to compile."""
    step = max(BLOCK_ROWS, 2 ** (cuts.bit_length() - 3))
    return -cuts % step


def _arguments(xp: Any, dtype: Any, G: Any, h: Any, mask: Any, start: Any) -> tuple[Any, Any, Any, Any]:
    def array(name: str, value: Any, kind: Any, shape: tuple[int, ...] | None = None) -> Any:
        try:
            result = xp.asarray(value, dtype=kind)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
        if shape is not None and result.shape != shape:
            raise InputError(f"{name} must have shape {shape} to match G, not {result.shape}.")
        return result

    G = array("G", G, dtype)
    if G.ndim != 2 or 0 in G.shape:
        raise InputError(f"G must be a matrix with at least one row and one column, not of shape {G.shape}.")
    rows, size = G.shape
    return (
        G,
        array("h", h, dtype, (rows,)),
        xp.ones(rows, bool) if mask is None else array("mask", mask, bool, (rows,)),
        xp.zeros(size, dtype) if start is None else array("start", start, dtype, (size,)),
    )
