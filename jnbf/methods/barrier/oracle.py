"""Find counterexamples to a candidate: on the samples, by the attack, and last by the verifier."""

import time
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.checking import Proof, prove
from jnbf.certificates.barrier.conditions import (
    Requirement,
    exit_requirements,
    fused,
    requirements_of,
    residuals,
)
from jnbf.certificates.barrier.sampled_loop import sampled_loop
from jnbf.certificates.findings import OpenCondition
from jnbf.methods.barrier.learn.attack import attack
from jnbf.methods.barrier.learn.samples import Points
from jnbf.methods.barrier.scope import Scope
from jnbf.methods.protocol import Context
from jnbf.scheduler import Call, Steps
from jnbf.sets import Box, generator, sample_box
from jnbf.settings import Settings
from jnbf.verify.native import NativeVerifier
from jnbf.verify.protocol import Verdict

_ROUNDING = 1e-12
_FOLLOW_UPS = 17
_LEAST_NATIVE_SECONDS, _LEAST_OUTSIDE_SECONDS = 10, 120
"""No proof is cut shorter than this to leave time for others. An outside program takes long to start."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A barrier, with what the attack and the verifier found out about it."""

    barrier: Barrier
    """In float64, as it was or would have been given to the verifier."""
    counterexamples: Points
    """Rows of points by the name of the condition that they violate, the worst first."""
    violated_share: float
    """The largest share of a requirement's samples that fail."""
    points: Points = field(repr=False)
    """The samples on which it was tried, by the name of their requirement."""
    proof: Proof = field(default_factory=Proof, repr=False)
    """The verifier's `verdicts` by condition: none if the attack won."""

    @property
    def certified(self) -> bool:
        """Whether the verifier proved every condition."""
        return self.proof.finding is not None

    @property
    def count(self) -> int:
        """The number of counterexamples."""
        return sum(map(len, self.counterexamples.values()))


def score(candidate: Candidate) -> tuple[bool, float]:
    """Greater for a failed candidate that is nearer to a certificate."""
    if not candidate.counterexamples and (verdicts := candidate.proof.verdicts.values()):
        return True, min((each.proved_share for each in verdicts if each.status != "proved"), default=1.0)
    return False, -candidate.violated_share - 1e-9 * candidate.count


def open_condition(candidate: Candidate, size: int) -> OpenCondition | None:
    if not candidate.counterexamples:
        return candidate.proof.open_condition(size)
    name, points = max(candidate.counterexamples.items(), key=lambda entry: len(entry[1]))
    states = points[:256, :size]
    return OpenCondition(name, "the best candidate violates it", 0.0, Box(states, states))


@dataclass(frozen=True, eq=False)
class Oracle:
    """The counterexample oracle for barriers of one lookahead and domain, with one round's settings."""

    context: Context
    scope: Scope
    requirements: dict[str, Requirement]
    settings: Settings
    rng: np.random.Generator
    round: int = 0
    proof_effort: float = np.inf
    """The work that the native verifier may spend on a condition. Unlike time, it repeats exactly."""

    @classmethod
    def of(cls, context: Context, scope: Scope) -> "Oracle":
        """It raises `NoEnclosure` if a flow cannot be bounded on the scope's domain."""
        problem, domain = context.problem, scope.box(context.problem)
        loop = sampled_loop(problem, domain, context.deadline)
        named = requirements_of(problem, loop, scope.lookahead, domain) | exit_requirements(
            problem, loop, domain
        )
        named = {name: fused(requirement) for name, requirement in named.items()}
        return cls(context, scope, named, context.settings, generator(context.key))

    def examine(self, barrier: Barrier, points: Points) -> Steps[Candidate]:
        """Attack a barrier, and verify it if it survives. Its float64 weights may be on the device."""
        candidate = yield from self._attack(barrier, points)
        return candidate if candidate.counterexamples else (yield from self._verify(candidate))

    def residuals(self, barrier: Barrier, name: str, points: np.ndarray) -> np.ndarray:
        """The largest residual of one requirement at each point; minus infinity where it is undefined."""
        requirement = self.requirements[name]
        with np.errstate(all="ignore"):
            values = barrier.graph().evaluate(requirement.states(points))
            worst = residuals(requirement.kind, values, barrier.comparison).max(axis=1)
        return np.where(np.isfinite(worst), worst, -np.inf)

    def near(self, name: str, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The given points, and then others of their requirement's region that are drawn round them."""
        region, count = self.requirements[name].region, self.settings.augment_points
        reach = self.settings.augment_radius * region.box.radius
        offsets = sample_box(Box(-reach, reach), rng, count, face_share=0)
        moved = np.clip(points[rng.integers(len(points), size=count)] + offsets, *region.box)
        return np.concatenate([points, moved[region.contains(moved)]])

    def _attack(self, on_device: Barrier, samples: Points) -> Steps[Candidate]:
        self.context.enter("attack", self.round)
        barrier, restarts = jax.device_get(on_device).finalized(), self.settings.attack_restarts
        found, violated_share = {}, 0.0
        for name, points in ((name, points) for name, points in samples.items() if len(points)):
            requirement, scores = self.requirements[name], self.residuals(barrier, name, points)
            self.context.work += 0.01 * requirement.steps
            fails = scores >= 0 if requirement.kind == "unsafe" else scores > 0
            # A step out of the workspace has no samples of its own, only earlier counterexamples.
            violated_share = max(violated_share, 0.0 if requirement.is_exit else float(fails.mean()))
            # Half the restarts begin at the worst samples, and half anywhere.
            worst = np.argsort(-scores)[: (restarts + 1) // 2]
            starts = points[np.append(worst, self.rng.integers(len(points), size=restarts - len(worst)))]
            peaks = yield from self._climb(on_device, name, starts)
            # The samples that fail are spread out, while the attack's points crowd on the peaks.
            if len(counterexamples := _interleaved(peaks, points[fails][:restarts])):
                found[name] = counterexamples
        return Candidate(barrier, found, violated_share, samples)

    def _verify(self, candidate: Candidate) -> Steps[Candidate]:
        context, barrier, start = self.context, candidate.barrier, time.monotonic()
        progress = context.enter("verify", self.round)
        # A hopeless proof must leave time for another candidate. Only the native verifier counts its work.
        share = min(0.6 * self.settings.timeout / context.active_searches(), context.longest_call())
        verifier, deadline = context.verifier, context.deadline
        if verifier is None:
            verifier, efforts = NativeVerifier(), (self.proof_effort, max(share, _LEAST_NATIVE_SECONDS))
        else:
            deadline, efforts = min(deadline, start + max(share, _LEAST_OUTSIDE_SECONDS)), (np.inf, np.inf)
        proof = prove(context.problem, barrier, verifier, deadline, progress, context.on_event, *efforts)
        context.work += proof.work or time.monotonic() - start
        found = {}
        for name, verdict in proof.verdicts.items():
            # No barrier mends an initial set that reaches outside the domain.
            is_repairable = verdict.status != "proved" and name in self.requirements
            if is_repairable and len(points := (yield from self._follow_up(barrier, name, verdict))):
                found[name] = points
        return replace(candidate, counterexamples=found, proof=proof)

    def _follow_up(self, barrier: Barrier, name: str, verdict: Verdict) -> Steps[np.ndarray]:
        """A verdict's counterexamples, with those that the attack reaches from them and from the open boxes.

        A verifier stops at the edge of one violation. Its peak teaches more, and others hide in open boxes.
        """
        restarts, requirement = self.settings.attack_restarts, self.requirements[name]
        known, batches = np.empty((0, requirement.region.box.size)), []
        if verdict.status == "violated" and verdict.points is not None:
            known = self.rng.permutation(verdict.points)[:restarts]
            batches.append(self.near(name, known, self.rng))
        if verdict.open_boxes is not None:
            centers = verdict.open_boxes.center
            batches += [centers[first : first + restarts] for first in range(0, len(centers), restarts)]
        peaks = [known[:0]]
        for starts in batches[:_FOLLOW_UPS]:
            peaks.append((yield from self._climb(barrier, name, starts)))
        return _interleaved(self.rng.permutation(_distinct(np.concatenate(peaks), requirement)), known)

    def _climb(self, barrier: Barrier, name: str, starts: np.ndarray) -> Steps[np.ndarray]:
        """The distinct counterexamples that the attack reaches from these points, the worst first."""
        points, found = jax.device_get((yield self._attack_call(barrier, name, starts)))
        order = np.argsort(-found)
        # Rounding alone can lift a residual of 0, and an exact verifier can settle that.
        return _distinct(points[order][found[order] > _ROUNDING], self.requirements[name])

    def _attack_call(self, barrier: Barrier, name: str, starts: np.ndarray) -> Call:
        starts = starts[np.linspace(0, len(starts) - 1, self.settings.attack_restarts).astype(int)]
        arguments = (barrier, self.requirements[name], starts, np.int32(self.settings.attack_steps))
        return Call(attack, arguments, optimization=1)

    def compile_attack(self, barrier: Barrier, samples: Points) -> None:
        """Have the attack compiled for barriers like this one."""
        for name in (name for name in samples if len(samples[name])):
            self._attack_call(barrier, name, samples[name]).start()


def _distinct(points: np.ndarray, requirement: Requirement) -> np.ndarray:
    """One point of each tight cluster, in the order given."""
    box = requirement.region.box
    cells = np.round((points - box.lower) / box.unit * 200)
    return points[np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def _interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    ranks = np.append(np.arange(len(first)), np.arange(len(second)))
    return np.concatenate([first, second])[np.argsort(ranks, kind="stable")]
