"""The native verifier: complete branch and bound on the input box."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from jnbf.errors import InputError
from jnbf.precision import float64
from jnbf.verify.bounds import without_subnormals
from jnbf.verify.branching import UNDEFINED, BranchAndBound, box_cost
from jnbf.verify.condition import Condition
from jnbf.verify.domains import domain_conditions
from jnbf.verify.protocol import Verdict

__all__ = ["UNDEFINED", "NativeVerifier", "box_cost", "provable_share"]

_EXTRA_BOXES = 512
"""The search goes on a little past the first counterexample, since several teach the learner more."""
_DOMAIN_BOXES = 20_000


@dataclass(frozen=True, kw_only=True)
class NativeVerifier:
    """Branch and bound in float64 with bounded rounding error, and exact rationals for ties.

    Args:
        max_boxes: Give up on a condition after examining this many boxes.
        max_open_boxes: Give up when this many are open at once, which stops a hopeless proof early and
            lets one that is closing finish.
        on_progress: Called now and then with the share of the domain that is proved.
        compile_after: After this many boxes of a condition, the search moves from NumPy to JAX's default
            device. By default it moves once that pays. A condition with a switch stays in NumPy.
        batch_size: How many boxes the device bounds at once. By default that grows with its memory.

    Raises:
        InputError: `batch_size` is less than 1.

    Examples:
        >>> import jnbf
        >>> graph = jnbf.trace(lambda x: x[:1] * x[1:] - 1.5, 2)
        >>> NativeVerifier()(jnbf.Condition("small", jnbf.Box([-1, -1], [1, 1]), graph)).status
        'proved'
    """

    max_boxes: int | None = None
    max_open_boxes: int | None = None
    on_progress: Callable[[float], None] | None = None
    compile_after: int | None = None
    batch_size: int | None = None
    name = "native"
    """What a result calls it."""
    rests_on = "in exact real arithmetic on the stored numbers"
    """What completes "The proof holds ..." in a verdict."""

    def __post_init__(self) -> None:
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(f"batch_size must be at least 1, not {self.batch_size}.")

    def __call__(self, condition: Condition, deadline: float = np.inf, /) -> Verdict:
        """Decide a condition.

        Args:
            condition: The claim.
            deadline: When to give up, on the clock of `time.monotonic`.

        Returns:
            `proved`; `violated`, with points that fail by more than their rounding error; or `unknown`.
        """
        coefficients = [(node.weights, node.bias) for node in condition.fused.nodes]
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((coefficients, condition.domain))):
            return Verdict("unknown", reason="a weight or a bound is NaN or infinite")
        with float64(), np.errstate(all="ignore"):
            in_domains = self._stays_in_domains(condition, deadline)
            return self._run(
                BranchAndBound(condition, deadline, in_domains, self.compile_after, self.batch_size)
            )

    def _stays_in_domains(self, condition: Condition, deadline: float) -> bool:
        """Whether no root's argument leaves its domain. If that is in doubt, each box must show it anew."""
        quiet = replace(self, on_progress=None, max_boxes=min(self.max_boxes or _DOMAIN_BOXES, _DOMAIN_BOXES))
        for inside in domain_conditions(condition.graph, without_subnormals(condition.domain)):
            search = BranchAndBound(inside, deadline, in_domains=True)
            if not time.monotonic() < deadline:
                return False
            if search.exact(search.domain)[0] != "proved" and quiet._run(search).status != "proved":
                return False
        return True

    def _run(self, search: BranchAndBound) -> Verdict:
        reported = time.monotonic()
        while search.open_count and not search.found and not search.obstacle:
            now = time.monotonic()
            if not now < search.deadline:
                return search.unknown("time ran out")
            if self.max_boxes is not None and search.examined >= self.max_boxes:
                return search.unknown(f"the proof needs more than {self.max_boxes:,} boxes")
            if self.max_open_boxes is not None and search.open_count >= self.max_open_boxes:
                return search.unknown(f"the proof stalled with {search.open_count:,} boxes open")
            if self.on_progress is not None and now - reported > 0.25:
                self.on_progress(search.proved_share())
                reported = now
            search.step()
        if search.found:
            _continue(search, search.examined + max(search.examined // 2, _EXTRA_BOXES))
        return search.verdict()


def provable_share(condition: Condition, max_boxes: int, deadline: float) -> float:
    """How much of a violated condition's domain can be proved all the same, within a budget."""
    with float64(), np.errstate(all="ignore"):
        search = BranchAndBound(condition, deadline, NativeVerifier()._stays_in_domains(condition, deadline))
        _continue(search, max_boxes)
        return search.proved_share()


def _continue(search: BranchAndBound, max_boxes: int) -> None:
    while search.open_count and search.examined < max_boxes and time.monotonic() < search.deadline:
        search.step()
