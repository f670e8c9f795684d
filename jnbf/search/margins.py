"""`margin`: how far some ranges may be stretched, bracketed by proofs and by unsafe trajectories."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jnbf.certificates.trajectory.witness import Trajectory, prove_unsafe
from jnbf.errors import InputError
from jnbf.events import OnEvent
from jnbf.methods.falsifier import falsify
from jnbf.problem import Problem
from jnbf.result import Margin, Result
from jnbf.search.checking import check
from jnbf.search.stretching import Stretch
from jnbf.search.trials import Trial, Trials
from jnbf.settings import Settings

_CLOSE = 1.05
"""The search ends when the unsafe factor is at most this many times the certified one."""
_FINE = 1.015
"""Two factors with a smaller ratio are not told apart."""
_LEAST, _GREATEST = 1e-3, 1e3
_FIRST_BUDGET, _GROWTH = 15.0, 3.0
"""The nominal seconds that a trial has at first, and their growth when the trials no longer gain."""
_BOLDNESS = 0.7
"""The share of the way to the unsafe factor, in logarithms, that a trial goes while none has failed."""


def margin(
    problem: Problem,
    key: jax.Array,
    settings: Settings | None = None,
    *,
    scale: str | Sequence[str],
    on_event: OnEvent | None = None,
    resume: Result | None = None,
    **options: Any,
) -> Result:
    """Find the largest factor by which some ranges are proved safe to stretch about their middles.

    It ends when the least factor that is shown unsafe is within 5% of that, or at the timeout.

    Args:
        problem: The loop, and what is asked of it.
        key: A JAX random key.
        settings: The default is `Settings.for_problem(problem)`. Its timeout is for the whole search.
        scale: `disturbances`, `parameters`, `initial`, or names: a list, or text with commas between them.
            A state's name stands for its initial range.
        on_event: Called with `Progress`, `Improved` and `Finished` values.
        resume: An earlier result to go on from. Its certificate and its witness are proved again.
        **options: As for `prove`: the `method`, a barrier's tools, and single settings such as `timeout=60`.

    Returns:
        A result with a `margin`. It is `certified` if any factor is, even one below 1, and its `problem`
        is then stretched by that factor. Otherwise it is `unsafe` if a factor of at most 1 is.

    Raises:
        InputError: An argument is not valid, or `scale` names no range that has a width.

    Examples:
        >>> import jax, jnbf
        >>> small, safe = jnbf.Box([-0.1], [0.1]), jnbf.Box([-1], [1])
        >>> loop = jnbf.Problem(lambda x, w: x / 2 + w, initial=small, safe=safe, disturbances=small)
        >>> found = jnbf.margin(loop, jax.random.key(0), scale="disturbances").margin
        >>> 4.7 < found.certified <= 5 < found.unsafe < 5.3
        True
    """
    trials = Trials(problem, key, settings, on_event, options)
    return trials.finish(_Bracket(Stretch.of(problem, scale), trials).search(resume))


class _Bracket:
    """The largest certified factor and the least unsafe one, and the trials that bring them together."""

    def __init__(self, stretch: Stretch, trials: Trials) -> None:
        self._stretch, self._trials = stretch, trials
        self._greatest = min(stretch.limit, _GREATEST)
        self._certified, self._unsafe = 0.0, math.inf
        self._proof: Result | None = None
        self._refutation: Result | None = None
        self._open: dict[float, Trial] = {}
        """The trials that ended `unknown`, by factor."""
        self._budget = _FIRST_BUDGET

    def search(self, resume: Result | None) -> Result:
        if resume is not None and resume.margin is not None:
            self._restore(resume, resume.margin)
        self._simulate()
        while self._trials.seconds_left > 0 and not self._is_closed():
            if (factor := self._next_factor()) is not None:
                self._try(factor)
            elif not self._search_harder():
                if not any(trial.result.time_may_help for trial in self._open.values()):
                    break
                self._budget *= _GROWTH
        return self._answer()

    def _restore(self, saved: Result, claims: Margin) -> None:
        with suppress(InputError):  # What does not fit this problem is only not used.
            if claims.certified is not None and saved.certificate and self._trials.seconds_left > 0:
                stretched, timeout = self._stretch.by(claims.certified), self._trials.seconds_left
                result = check(stretched, saved.certificate, timeout=timeout)
                if result.status == "certified" and result.region is None:  # That is about other starts.
                    self._certify(claims.certified, result)
            if claims.unsafe is not None and claims.witness is not None:
                self._refute(claims.unsafe, claims.witness)

    def _is_closed(self) -> bool:
        return self._unsafe <= max(_CLOSE * self._certified, _LEAST) or self._certified >= self._greatest

    def _next_factor(self) -> float | None:
        """None if every factor that is worth a trial has had one with this budget."""
        low, failed = self._certified, self._failed()
        high = min([self._unsafe, *failed])
        if not low:
            # The problem as it stands comes first: its time sets the budget of the others.
            factor = 1.0 if high > _CLOSE else high / (4 if failed else 1.5)
            return _rounded(factor) if factor >= _LEAST else None
        if high <= _FINE**2 * low:
            return None
        if high == math.inf:
            return min(_rounded(4 * low), self._greatest)
        if failed:
            return _rounded(math.sqrt(low * high))
        return _rounded(min(low * (high / low) ** _BOLDNESS, high / _CLOSE * 1.006))

    def _failed(self) -> list[float]:
        """The open factors within the bracket that are not due another trial."""
        trials = self._open.items()
        return [f for f, trial in trials if trial.work >= self._budget or not trial.result.time_may_help]

    def _try(self, factor: float) -> None:
        # A run that was cut short goes on, so that its work is not lost.
        due = [each for each in self._open.keys() - self._failed() if each <= factor * _FINE]
        factor = max(due, default=factor)
        stopped = self._open[factor].checkpoint if due else None
        trial = self._trials.prove(self._stretch.by(factor), self._budget, stopped, factor=factor)
        if trial.result.status == "certified":
            self._budget = max(self._budget, _GROWTH * trial.work)
            self._certify(factor, trial.result)
        elif trial.result.trajectory is not None and self._refute(factor, trial.result.trajectory):
            self._descend()
        else:
            self._open[factor] = trial._replace(work=self._budget)

    def _simulate(self) -> None:
        """Find where quick simulations begin to fail, so that no proof is tried beyond that."""
        factor = 1.0
        while self._unsafe == math.inf and not self._falsify(factor) and factor < self._greatest:
            factor = min(3 * factor, self._greatest)
        if self._unsafe <= 1:
            with suppress(InputError):  # An initial set need not hold its own middle.
                self._falsify(0.0)
        self._descend()

    def _search_harder(self) -> bool:
        """Where a proof fails, the loop may well be unsafe. Whether a thorough search lowered that factor."""
        before = self._unsafe
        if before < math.inf and self._falsify(_rounded(before / _FINE**2), effort=1):
            self._descend()
        return self._unsafe < before

    def _descend(self) -> None:
        """Lower the unsafe factor by bisection."""
        low = max(self._certified, _LEAST)
        while _FINE * low < self._unsafe < math.inf and self._trials.seconds_left > 0:
            factor = _rounded(math.sqrt(max(low, self._unsafe / 16) * self._unsafe))
            low = low if self._falsify(factor) else factor

    def _falsify(self, factor: float, effort: int = 0) -> bool:
        """Whether a factor is shown unsafe: by the last witness, drawn in, or else by a new one."""
        trials, found = self._trials, None
        if trials.seconds_left <= 0 or not trials.settings.falsify:
            return False
        trials.enter("falsify", factor=factor)
        if self._refutation is not None and self._refutation.trajectory is not None:
            found = self._stretch.moved(self._refutation.trajectory, self._unsafe, factor, trials.deadline)
        if found is None:
            limits: dict[str, Any] = {"deadline": trials.deadline, "seconds": self._budget / 4}
            found = falsify(self._stretch.by(factor), trials.new_key(), effort=effort, **limits).trajectory
        return found is not None and self._refute(factor, found)

    def _refute(self, factor: float, trajectory: Trajectory) -> bool:
        stretched = self._stretch.by(factor)
        if (finding := prove_unsafe(stretched, trajectory)) is None:
            return False
        self._unsafe = factor
        self._refutation = Result("unsafe", finding.message, stretched, **finding.details)
        self._narrowed()
        return True

    def _certify(self, factor: float, result: Result) -> None:
        self._certified, self._proof = factor, result
        self._narrowed()

    def _narrowed(self) -> None:
        self._open = {f: each for f, each in self._open.items() if self._certified < f < self._unsafe}
        self._trials.improve(self._answer())

    def _answer(self) -> Result:
        names, proof, refutation = self._stretch.names, self._proof, self._refutation
        witness = refutation.trajectory if refutation else None
        found = Margin(
            self._certified if proof else None, self._unsafe if refutation else None, names, witness
        )
        ranges = f"the range{'s' * (len(names) > 1)} of {', '.join(names)}"
        words = [f"With {ranges} scaled by {self._certified:g}, the loop is certified"]
        words = words if proof else [f"No factor on {ranges} was certified"]
        words.append(f"; at {self._unsafe:g} it is unsafe." if refutation else "; none was shown unsafe.")
        if proof and self._certified < 1:
            words.append(f" The problem as it stands is {'unsafe' if self._unsafe <= 1 else 'not proved'}.")
        if self._certified >= self._greatest:
            is_cut = self._greatest < _GREATEST
            words.append(" The workspace allows no more." if is_cut else " No larger factor is tried.")
        elif self._open and not self._is_closed():
            words.append(f" The proof at {min(self._open):g} was left open.")
        is_cut_short = self._trials.seconds_left <= 0 and not self._is_closed()
        if (shown := proof or (refutation if self._unsafe <= 1 else None)) is not None:
            words.append(f" At {self._certified if proof else self._unsafe:g}: {shown.message}")
        else:
            words += [f" {self._open[min(self._open)].result.message}"] if self._open else []
            shown = Result("unknown", "", self._stretch.problem)
        return replace(shown, message="".join(words), margin=found, time_may_help=is_cut_short)


def _rounded(factor: float) -> float:
    """To three digits, which is how it is reported."""
    return float(np.format_float_positional(factor, precision=3, fractional=False))
