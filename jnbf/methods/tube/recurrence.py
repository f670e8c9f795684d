"""Prove a recurrent set round each place where simulated trajectories end up."""

from dataclasses import replace

import numpy as np

from jnbf.certificates.tube.conclusion import Settled
from jnbf.certificates.tube.covers import Cover, landings
from jnbf.methods.tube.candidates import attractors, candidates, room
from jnbf.methods.tube.carving import Carving
from jnbf.methods.tube.rollouts import Rollouts, hull
from jnbf.methods.tube.subdivision import Subdivision
from jnbf.methods.tube.task import ReachTask
from jnbf.methods.tube.turns import Pausing, Turns
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

_FIRST_EFFORT = 10_000


class RecurrentSets:
    """Those that are proved so far."""

    def __init__(self, task: ReachTask, turns: Turns, rng: np.random.Generator) -> None:
        self._task, self._turns, self._rng = task, turns, rng
        self.covers: list[Cover] = []
        self.proofs: list[Settled] = []
        self.tried: Box | None = None
        """Round the attractor for which a set was last sought."""
        self.has_failed = False
        """Whether a piece of any candidate has failed."""
        self._larger: list[Cover] = []
        self._hopeless: list[Cover] = []
        self._carving: Carving | None = None

    def hold(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Whether they hold each of `[steps, trajectories, n]` states."""
        if not self.covers:
            return np.zeros(states.shape[:2], bool)
        points = np.concatenate(
            [states, np.broadcast_to(parameters, (len(states), *parameters.shape))], axis=-1
        )
        points = points.reshape(-1, points.shape[-1])
        with np.errstate(all="ignore"):
            inside, _ = landings(self.covers, Zonotope.of_box(points, points, 0), states.shape[-1])
        return np.reshape(inside.any(axis=-1), states.shape[:2])

    def add_for(self, rollouts: Rollouts, effort: float = np.inf, whole: bool = False) -> Pausing[bool]:
        """Whether every attractor of the rollouts has one now.

        `effort` bounds each race. With `whole`, only sets that recur in one piece are tried.
        """
        for tails, parameters in attractors(rollouts):
            if self.hold(tails, parameters).any(axis=0).all():
                continue
            self.tried = hull(tails)
            leaning, upright = candidates(
                rollouts, tails, parameters, self._rng, self._task.scheme.stepper.planes
            )
            if not leaning and not rollouts.is_steady:
                return False
            # Most loops have a set that recurs in one piece, and halving the others would only delay it.
            # The largest sets come last, since they make the envelope coarse.
            found = yield from self._race(leaning[1:], rollouts, 0, effort)
            found = found or (yield from self._race(upright, rollouts, 0, effort))
            if whole and not found:
                return False
            share = min(_FIRST_EFFORT, effort)
            while not (found := found or (yield from self._race(leaning + upright, rollouts, None, share))):
                if share < effort:
                    yield from self._carve(rollouts, share)
                if self.hold(tails, parameters).any(axis=0).all():
                    break
                is_hopeless = all(each in self._hopeless for each in leaning + upright)
                if share >= effort or (is_hopeless and self._carving and self._carving.is_exhausted):
                    return False
                share = min(3 * share, effort)
            self._larger += [each for each in leaning + upright if found and self._is_larger(each, found)]
        return True

    def enlarge(self, rollouts: Rollouts, effort: float) -> Pausing[None]:
        """Try for larger sets, in which pieces would land sooner."""
        if (found := (yield from self._race(self._larger, rollouts, None, effort / 3))) is not None:
            self._larger = [each for each in self._larger if self._is_larger(each, found)]
        elif self._task.problem.steps is None:
            yield from self._carve(rollouts, effort)

    def _carve(self, rollouts: Rollouts, effort: float) -> Pausing[None]:
        if self._carving is None:
            task = replace(self._task, most_steps=int(np.clip(rollouts.steps // 4, 4, 64)))
            self._carving = Carving(task, room(rollouts), self._turns)
        if (proof := (yield from self._carving.work(effort))) is not None:
            self._keep(proof, 0)

    def _keep(self, proof: Subdivision, index: int) -> Cover:
        self.proofs.append(proof.settled(index))
        self.covers += self.proofs[-1].covers
        return self.covers[-1]

    @staticmethod
    def _is_larger(cover: Cover, other: Cover) -> bool:
        first, second = (each.sets(Cover.whole(each.box).pieces).radius for each in (cover, other))
        return bool(np.log(first / second).mean() > 0.2)

    def _race(
        self, covers: list[Cover], rollouts: Rollouts, most_depth: int | None, effort: float
    ) -> Pausing[Cover | None]:
        """Keep the first set to be proved, or one before it in the list that follows soon."""
        if not (covers := [each for each in covers if each not in self._hopeless]):
            return None
        task = replace(self._task, covers=covers, is_recurrent=True, landing_sets=covers + self.covers)
        task.lands_in_own_cover, task.patience = True, int(np.clip(rollouts.steps // 4, 4, 500))
        race, best = Subdivision(task, most_depth), len(covers)
        while race.is_busy and race.effort < effort:
            yield from self._turns.advance(race)
            self.has_failed = self.has_failed or race.deepest is not None
            if (first := next((i for i, each in enumerate(race.tallies) if each.is_settled), best)) < best:
                for index in range(first + 1, best):
                    race.abandon(index)
                best, effort = first, min(effort, 1.5 * race.effort + 100)
        for cover, tally in zip(covers, race.tallies, strict=True):
            if tally.impasse is not None and (most_depth is None or tally.impasse.time[0] == 0):
                self._hopeless.append(cover)
        return None if best == len(covers) else self._keep(race, best)
