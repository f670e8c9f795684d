"""Look for what is wrong with a candidate: on the samples, by the attack, and last by the verifier."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.checking import Proof, prove
from jnbf.certificates.barrier.conditions import Requirement, fused, requirements_of, residuals
from jnbf.certificates.barrier.sampled_loop import sampled_loop
from jnbf.events import Progress, Stage
from jnbf.graph import Graph
from jnbf.methods.barrier.learn.attack import attack
from jnbf.methods.barrier.learn.samples import Points
from jnbf.methods.barrier.scope import Scope
from jnbf.methods.protocol import Context
from jnbf.result import OpenCondition
from jnbf.scheduler import Call, Steps
from jnbf.sets import Box, sample_box
from jnbf.verify.native import NativeVerifier
from jnbf.verify.protocol import Verdict

_ROUNDING = 1e-12
_FOLLOW_UPS = 17
_MOST_SUSPECTS = 256
_LEAST_NATIVE_SECONDS, _LEAST_OUTSIDE_SECONDS = 10, 120
"""A shorter share of the time would be of no use to a proof: an outside program takes long to start."""


@dataclass(frozen=True, eq=False)
class Findings:
    """What became of one candidate."""

    barrier: Barrier
    """As it was, or would have been, given to the verifier."""
    counterexamples: Points
    """The worst first."""
    violated_share: float
    """The largest share of a requirement's samples that fail."""
    proof: Proof = field(default_factory=Proof)

    @property
    def count(self) -> int:
        return sum(map(len, self.counterexamples.values()))

    @property
    def stalled(self) -> bool:
        """Whether it is neither proved nor known to be wrong."""
        return not self.proof.complete and not self.counterexamples

    def score(self) -> tuple[bool, float]:
        """Greater for a candidate that is nearer to a certificate."""
        if self.stalled and self.proof.verdicts:
            return True, min(v.proved_share for v in self.proof.verdicts.values() if v.status != "proved")
        return False, -self.violated_share - 1e-9 * self.count

    def open_condition(self, size: int) -> OpenCondition | None:
        if not self.counterexamples:
            return self.proof.open_condition(size)
        name, points = max(self.counterexamples.items(), key=lambda entry: len(entry[1]))
        states = points[:256, :size]
        return OpenCondition(name, "the best candidate violates it", 0.0, Box(states, states))


@dataclass(eq=False)
class Examiner:
    """Examines the candidates of one run that have one scope. Making one may raise `NoEnclosure`."""

    context: Context
    rng: np.random.Generator
    scope: Scope
    round: int = 0
    queries: int = 0
    """How many last layers fine-tuning has asked for."""
    points: Points = field(default_factory=dict)
    proof_effort: float = np.inf
    """The arithmetic that the native verifier may spend on a condition. Unlike time, it repeats exactly."""

    def __post_init__(self) -> None:
        self.problem, self.settings = self.context.problem, self.context.settings
        domain = self.scope.box(self.problem)
        loop = sampled_loop(self.problem, domain, self.context.deadline)
        named = requirements_of(self.problem, loop, self.scope.lookahead, domain)
        self.requirements = {name: fused(requirement) for name, requirement in named.items()}

    def enter(self, stage: Stage, loss: float | None = None, counterexamples: int | None = None) -> Progress:
        """Begin a stage and report it, if there is time left."""
        return self.context.enter(stage, self.round, loss=loss, counterexamples=counterexamples)

    def residuals(self, network: Graph, barrier: Barrier, name: str, points: np.ndarray) -> np.ndarray:
        """The largest residual of one requirement at each point; minus infinity where it is undefined."""
        requirement = self.requirements[name]
        with np.errstate(all="ignore"):
            worst = residuals(
                requirement.kind, network.evaluate(requirement.states(points)), barrier.comparison
            ).max(axis=1)
        return np.where(np.isfinite(worst), worst, -np.inf)

    def examine(self, candidate: Barrier) -> Steps[Findings]:
        """Attack a candidate, and verify it if it survives."""
        findings = yield from self._attack(candidate.finalized())
        if not findings.counterexamples:
            findings = yield from self._verify(findings)
        # The next candidate is likely to fail near the same places.
        found = findings.counterexamples
        self.points = {
            name: np.concatenate([old, found.get(name, old[:0])]) for name, old in self.points.items()
        }
        return findings

    def _verify(self, findings: Findings) -> Steps[Findings]:
        barrier = findings.barrier
        progress = self.enter("verify")
        # A hopeless proof must leave time for another candidate.
        least = _LEAST_NATIVE_SECONDS if self.context.verifier is None else _LEAST_OUTSIDE_SECONDS
        share = min(progress.seconds_left * 0.6 / self.context.active_searches(), self.context.longest_call())
        deadline = min(self.context.deadline, time.monotonic() + max(share, least))
        verifier, effort = self.context.verifier, np.inf
        if verifier is None:
            verifier, effort = NativeVerifier(), self.proof_effort
        proof = prove(self.problem, barrier, verifier, deadline, progress, self.context.on_event, effort)
        found = {}
        for name, verdict in proof.verdicts.items():
            # No barrier mends an initial set that reaches outside the domain.
            is_repairable = verdict.status != "proved" and name in self.requirements
            if is_repairable and len(points := (yield from self._follow_up(barrier, name, verdict))):
                found[name] = points
        return replace(findings, counterexamples=found, proof=proof)

    def _follow_up(self, barrier: Barrier, name: str, verdict: Verdict) -> Steps[np.ndarray]:
        """A verdict's counterexamples, with those that the attack reaches from them and from the open boxes.

        A verifier stops at the edge of one violation. Its peak teaches more, and others hide in open boxes.
        """
        restarts, region = self.settings.attack_restarts, self.requirements[name].region
        known = np.empty((0, region.box.size))
        batches = []
        if verdict.status == "violated" and verdict.points is not None:
            known = self.rng.permutation(verdict.points)[:restarts]
            batches.append(np.concatenate([known, self.near(name, known)]))
        if verdict.open_boxes is not None:
            centers = verdict.open_boxes.center
            batches += [centers[first : first + restarts] for first in range(0, len(centers), restarts)]
        peaks = [known[:0]]
        for starts in batches[:_FOLLOW_UPS]:
            peaks.append((yield from self._climb(barrier, name, starts)))
        return _interleaved(
            self.rng.permutation(_distinct(np.concatenate(peaks), self.requirements[name])), known
        )

    def _attack(self, barrier: Barrier) -> Steps[Findings]:
        self.enter("attack")
        network, restarts = barrier.graph(), self.settings.attack_restarts
        found, violated_share = {}, 0.0
        for name, requirement in self.requirements.items():
            points = self.points[name]
            if not len(points):
                continue
            scores = self.residuals(network, barrier, name, points)
            violated_share = max(violated_share, float(np.mean(_fails(requirement, scores))))
            # Half the restarts begin at the worst samples, and half anywhere.
            worst = np.argsort(-scores)[: (restarts + 1) // 2]
            starts = points[np.append(worst, self.rng.integers(len(points), size=restarts - len(worst)))]
            peaks = yield from self._climb(barrier, name, starts)
            # The samples that fail are spread out, while the attack's points crowd on the peaks.
            if len(counterexamples := _interleaved(peaks, points[_fails(requirement, scores)][:restarts])):
                found[name] = counterexamples
        return Findings(barrier, found, violated_share)

    def _climb(self, barrier: Barrier, name: str, starts: np.ndarray) -> Steps[np.ndarray]:
        """The distinct counterexamples that the attack reaches from these points, the worst first."""
        climbed = yield self._attack_call(barrier, name, starts)
        order = np.argsort(-climbed.residuals)
        # Rounding alone can lift a residual of 0, and an exact verifier can settle that.
        return _distinct(climbed.points[order][climbed.residuals[order] > _ROUNDING], self.requirements[name])

    def _attack_call(self, barrier: Barrier, name: str, starts: np.ndarray) -> Call:
        starts = starts[np.linspace(0, len(starts) - 1, self.settings.attack_restarts).astype(int)]
        arguments = (barrier, self.requirements[name], starts, np.int32(self.settings.attack_steps))
        return Call(attack, arguments, optimization=1)

    def prepare(self, candidate: Barrier) -> None:
        """Have the attack compiled for candidates like this one."""
        for name, points in self.points.items():
            if len(points):
                self._attack_call(candidate.finalized(), name, points).start()

    def suspects(self, findings: Findings) -> np.ndarray | None:
        """The counterexamples that only the verifier found, each as a state, parameters and a disturbance."""
        default = np.append(np.zeros(self.problem.size), self.problem.uncertainty.center)
        rows = []
        for points in findings.proof.points("violated").values():
            chosen, given = points[:: -(-len(points) // _MOST_SUSPECTS)], min(points.shape[1], len(default))
            rows.append(np.hstack([chosen[:, :given], np.tile(default[given:], (len(chosen), 1))]))
        return np.concatenate(rows[::-1]) if rows else None

    def near(self, name: str, points: np.ndarray) -> np.ndarray:
        """Points of a requirement's region, drawn round the given ones."""
        region, count = self.requirements[name].region, self.settings.augment_points
        reach = self.settings.augment_radius * region.box.radius
        offsets = sample_box(Box(-reach, reach), self.rng, count, face_share=0)
        moved = np.clip(points[self.rng.integers(len(points), size=count)] + offsets, *region.box)
        return moved[region.contains(moved)]


def _fails(requirement: Requirement, scores: np.ndarray) -> np.ndarray:
    return scores >= 0 if requirement.kind == "unsafe" else scores > 0


def _distinct(points: np.ndarray, requirement: Requirement) -> np.ndarray:
    """One point of each tight cluster, in the order given."""
    box = requirement.region.box
    cells = np.round((points - box.lower) / box.unit * 200)
    return points[np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def _interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    ranks = np.append(np.arange(len(first)), np.arange(len(second)))
    return np.concatenate([first, second])[np.argsort(ranks, kind="stable")]
