"""The state of one proof by branch and bound, and its step."""

import time
from dataclasses import replace

import jax
import numpy as np

from jnbf.graph import Graph
from jnbf.sets import Box
from jnbf.verify.bounds import without_subnormals
from jnbf.verify.boxes import Boxes, Frontier, split, split_cases
from jnbf.verify.condition import Condition
from jnbf.verify.counterexamples import confirmed
from jnbf.verify.device import DeviceFrontier, batch_size_on
from jnbf.verify.exact import ExactVerifier
from jnbf.verify.examination import Claim, Examination, examine
from jnbf.verify.protocol import Verdict
from jnbf.verify.switches import Switches

UNDEFINED = "the function may be undefined or overflow there"
_TOO_CLOSE = "the condition is within rounding error of failing there"
_EXACT_FAILURES = 50
"""Once exact arithmetic has failed this much more often than it succeeded, only unsplittable boxes get it."""
_COMPILING_WORK = 4e8
"""The cost of compiling one node, in the units of `box_cost`."""
_CPU_PATIENCE = 5
"""On a CPU compiling gains little, so it waits until NumPy has done this many times the cost of compiling."""
_REPORTED_BOXES = 2048
_LEAST_SLOPE_GAIN, _SLOPE_TRIALS = 0.15, 8
"""If optimised slopes lower the bounds by less than this share, only every eighth batch tries them."""
_DEEP = 24
"""With more nodes than this, or with guards, optimised slopes usually pay from the start."""
_MOST_OPTIMIZED = 100_000
"""Outputs times ReLUs: optimising slopes keeps a coefficient for each pair."""


def box_cost(graph: Graph) -> int:
    """Roughly the work of bounding one box, in nanoseconds of one core."""
    return 8000 + sum(len(node.bias) * (400 + 4 * node.weights.shape[1]) for node in graph.nodes)


def _boxes_before_compiling(condition: Condition) -> float:
    cost = box_cost(condition.pruned)
    boxes = _COMPILING_WORK * max(len(condition.fused.nodes), 10) / cost
    if jax.default_backend() != "cpu":
        return boxes
    # NumPy skips idle units. The compiled bounds do not, so that they serve every candidate of a shape.
    return _CPU_PATIENCE * boxes if cost > 0.8 * box_cost(condition.fused) else np.inf


class BranchAndBound:
    """One proof. A box leaves the frontiers only when it is proved, or into `stuck`. Use it in float64."""

    def __init__(
        self,
        condition: Condition,
        deadline: float,
        in_domains: bool,
        compile_after: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.condition, self.deadline = condition, deadline
        self.domain = without_subnormals(condition.domain)
        strictness = condition.strict, condition.strict_guards
        self.claim = Claim(condition.pruned, self.domain, condition.rows, *strictness, in_domains)
        switches = Switches(condition.pruned)
        self.switches = switches if switches.count else None
        self.exact = ExactVerifier(condition, in_domains)
        self.compile_after = _boxes_before_compiling(condition) if compile_after is None else compile_after
        self.batch, self.device_batch = batch_size_on(None, box_cost(condition.fused)), batch_size
        self.root = Boxes.of(self.domain, condition.rows, switches.count)
        self.frontier = Frontier()
        # Guards confine the work to a thin part of the domain, and each needless cut would double it. So
        # such a condition is never cut further than its bounds ask, just to fill a batch.
        sides = (self.domain.radius > 0)[None] * 1.0
        self.frontier.push(self.root if condition.guards else split(self.root, sides, self.batch))
        self.device: DeviceFrontier | None = None
        self.found: list[np.ndarray] = []
        self.stuck: list[Boxes] = []
        self.obstacle = ""
        self.is_depth_first = self.has_tried_whole = False
        self.examined = self.exact_failures = self.batches = 0
        relus = sum(node.size for node in condition.pruned.nodes if node.operation == "relu")
        self.may_optimize = 0 < relus * condition.graph.output_size <= _MOST_OPTIMIZED
        self.optimizing_pays = self.may_optimize and (
            condition.guards > 0 or len(condition.pruned.nodes) > _DEEP
        )

    @property
    def open_count(self) -> int:
        """How many boxes wait to be examined."""
        return len(self.frontier) + len(self.device or ())

    def step(self) -> None:
        """Bound one batch of boxes, and put back the halves of those that stay open."""
        if self.examined < self.compile_after or self.switches or (self.is_depth_first and self.frontier):
            boxes = self.frontier.pop(self.batch * (1 if self.is_depth_first else 4))
            self.examined += len(boxes.lower)
            self._absorb(self._examine(boxes))
            return
        if self.device is None:
            graph = self.condition.fused
            device = jax.device_put(np.zeros(0)).device
            batch = self.device_batch or batch_size_on(device, box_cost(graph))
            self.device = DeviceFrontier(
                replace(self.claim, graph=graph, optimizes_slopes=self.optimizing_pays), self.root, batch
            )
        if self.frontier:
            self.device.push(self.frontier.pop(len(self.frontier)))
        count, examination = self.device.step()
        self.examined += count
        if examination is not None:
            self._absorb(examination)

    def _examine(self, boxes: Boxes) -> Examination:
        self.batches += 1
        optimizes_slopes = self.optimizing_pays or (self.may_optimize and self.batches % _SLOPE_TRIALS == 0)
        examination = examine(
            np, replace(self.claim, optimizes_slopes=optimizes_slopes), boxes, self.switches
        )
        if optimizes_slopes and len(examination.slope_gain):
            self.optimizing_pays = bool(examination.slope_gain.mean() > _LEAST_SLOPE_GAIN)
        return examination

    def _absorb(self, examination: Examination) -> None:
        boxes, _, is_defined, is_tie, scores, probes, is_violated, _ = examination
        self.is_depth_first = not is_defined.all()
        if is_violated.any() and len(violations := confirmed(self.condition, probes[is_violated])):
            self.found.append(violations)
        remains = self._settle_exactly(boxes, is_tie, ~(scores > 0).any(axis=1), is_defined)
        size = self.domain.size
        if self.switches is not None and (by_case := remains & (scores.argmax(axis=1) >= size)).any():
            halves = split_cases(boxes.take(by_case), scores[by_case].argmax(axis=1) - size)
            self.frontier.push(self.switches.consistent(halves))
            remains &= ~by_case
        for defined in (True, False):
            part = remains & (is_defined == defined)
            if part.any():
                room = 0 if self.condition.guards else self.batch - self.open_count
                # Going deep first where the function may be undefined reaches a pole quickly.
                self.frontier.push(split(boxes.take(part), scores[part, :size], room), urgent=not defined)

    def _settle_exactly(
        self, boxes: Boxes, is_tie: np.ndarray, is_last: np.ndarray, holds: np.ndarray
    ) -> np.ndarray:
        """Decide ties and unsplittable boxes with rationals, and say which boxes are left to split."""
        remains = np.ones(len(is_tie), bool)
        if is_tie.any() and not self.found and not self.has_tried_whole:
            # A tie is often owed to the graph's form, and then one argument serves for every box.
            self.has_tried_whole = True
            if self.exact.proves_shallowly(self.domain):
                self.frontier, self.device, self.stuck, self.obstacle = Frontier(), None, [], ""
                return ~remains
        for i in np.flatnonzero(is_tie | is_last):
            busy = self.found or self.obstacle or time.monotonic() > self.deadline
            status, point = "unknown", None
            if not busy and (is_last[i] or self.exact_failures < _EXACT_FAILURES):
                rows = np.flatnonzero(boxes.open_rows[i]).tolist()
                status, point = self.exact(Box(boxes.lower[i], boxes.upper[i]), rows)
            if status == "proved":
                remains[i] = False
                self.exact_failures -= 1
            elif status == "violated" and point is not None and self.condition.domain.contains(point):
                self.found.append(np.asarray(point)[None])
            elif is_last[i]:
                remains[i] = False
                self.stuck.append(boxes.take([i]))
                self.obstacle = self.obstacle or (_TOO_CLOSE if holds[i] else UNDEFINED)
            elif self.exact_failures < _EXACT_FAILURES:
                self.exact_failures += 1
        return remains

    def _on_host(self) -> Boxes:
        return Boxes.join([self.root.take([]), *self.stuck, *self.frontier.chunks()])

    def proved_share(self) -> float:
        """The share of the domain's volume that no open box covers."""
        on_device = self.device.share() if self.device else 0.0
        return float(max(0.0, 1 - self._on_host().volumes(self.domain).sum() - on_device))

    def _worst_open(self) -> Box:
        boxes, stuck = self._on_host(), len(self.stuck)
        if self.device:
            boxes = Boxes.join([boxes, self.device.fetch()])
        order = np.concatenate([np.arange(stuck), stuck + np.argsort(-boxes.bound[stuck:], kind="stable")])
        # Evenly through the order, since the very worst crowd together.
        worst = boxes.take(order[:: -(-len(order) // _REPORTED_BOXES) or 1])
        return Box(worst.lower, worst.upper)

    def unknown(self, reason: str) -> Verdict:
        where = self._worst_open()
        return Verdict("unknown", where.center, reason, self.proved_share(), where, self.examined)

    def verdict(self) -> Verdict:
        if self.found:
            points = np.unique(np.concatenate(self.found), axis=0)
            return Verdict("violated", points, "", self.proved_share(), self._worst_open(), self.examined)
        if self.stuck or self.open_count:
            return self.unknown(self.obstacle)
        return Verdict("proved", proved_share=1.0, boxes=self.examined)
