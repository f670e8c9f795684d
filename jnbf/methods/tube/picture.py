"""A tube's shapes, for plots."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jnbf.certificates.tube.covers import Cover, Pieces
from jnbf.methods.tube.certificate import Tube, proved_traps
from jnbf.methods.tube.rollouts import hull
from jnbf.methods.tube.subdivision import Subdivision
from jnbf.problem import Problem
from jnbf.reachability.batches import take
from jnbf.reachability.stepping import FlowStepper, Move
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

Plane = tuple[int, int]

_MOST_PIECES, _MOST_POLYGONS, _MOST_SECONDS, _BANDS = 256, 6000, 30.0, 240
_DIRECTIONS = np.stack([np.cos(angles := np.linspace(0, 2 * np.pi, 48, endpoint=False)), np.sin(angles)])


@dataclass(frozen=True, eq=False)
class Picture:
    """What to draw of a tube. Of one with hundreds of pieces, the polygons show an even share."""

    times: np.ndarray
    """`[k, 2]`: the start and the end of each box, in periods. For a map the two are equal."""
    boxes: Box
    """`[k, n]`: round all pieces, and for a flow through the time between the samples."""
    polygons: dict[Plane, list[np.ndarray]]
    """The vertices of each piece at each step."""
    polygon_times: dict[Plane, np.ndarray]
    recurrent: dict[Plane, list[np.ndarray]]
    """A polygon for each recurrent set, or for each piece of one that has holes."""
    recurrent_box: Box | None


def picture(problem: Problem, tube: Tube, planes: Sequence[Plane]) -> Picture:
    """Follow a tube's pieces again, and project them on to planes, each a pair of states."""
    planes, last = [(int(i), int(j)) for i, j in planes], len(tube.envelope.lower) - 1
    level = (
        int(np.clip(np.log2(_BANDS / max(last, 1)), 0, 5)) if problem.is_flow and not tube.modelling else 0
    )
    recorder = _Recorder(
        problem, tube.unit, planes, 2**level, np.full((last << level, 2 * problem.size), np.inf)
    )
    task = replace(tube, initial=tuple(map(_thinned, tube.initial))).tasks(problem)[0]
    task.claim, task.lands_from, task.watch = None, max(last, 1), recorder.watch
    if tube.traps:  # Local models are slow, so each piece is followed only until it lands.
        task.traps, task.lands_from = proved_traps(task.scheme, tube.traps, np.inf) or [], tube.lands_from
    if isinstance(stepper := task.scheme.stepper, FlowStepper):
        stepper.coarsest_level = level
    for cover in task.covers:
        recorder.add(cover.sets(cover.pieces), np.zeros(len(cover.pieces.cover)))
    subdivision, deadline = Subdivision(task, most_depth=2), time.monotonic() + _MOST_SECONDS
    while subdivision.is_busy and time.monotonic() < deadline:
        subdivision.advance()

    samples = np.arange(last + 1.0)
    times, boxes = np.stack([samples, samples], axis=1), tube.envelope
    if problem.is_flow and last:
        is_whole = all(len(each.pieces.cover) <= _MOST_PIECES for each in tube.initial) and not (
            subdivision.is_busy or tube.traps
        )
        times, boxes = recorder.bands(tube.envelope, is_whole)
        if tube.last_step is not None:  # No trajectory goes beyond the last band that a piece reached.
            reached = np.flatnonzero(np.isfinite(recorder.ends).any(axis=1)).max(initial=0) + 1
            times, boxes = take((times, boxes), slice(reached if is_whole else (tube.last_step + 1) << level))
    # A carved set is drawn as its pieces.
    parts = [Cover.whole(each.box) if each.holes is None else each for each in tube.recurrent]
    shapes = [cover.sets(part.pieces) for cover, part in zip(tube.recurrent, parts, strict=True)]
    shapes += [trap.region.coordinates(0, problem.size).within(*trap[-2:]) for trap in tube.traps]
    recurrent = {
        plane: [polygon for each in shapes for polygon in _polygons(each, plane, tube.unit)[:_MOST_POLYGONS]]
        for plane in planes
    }
    ends = [end[:, : problem.size] for each in shapes for end in (each.lower, each.upper)]
    box = hull(np.vstack(ends)) if shapes else None
    stride = -(-len(recorder.times) // _MOST_POLYGONS) or 1
    polygons = {plane: shapes[::stride] for plane, shapes in recorder.polygons.items()}
    return Picture(
        times, boxes, polygons, dict.fromkeys(planes, np.array(recorder.times[::stride])), recurrent, box
    )


@dataclass(eq=False)
class _Recorder:
    problem: Problem
    unit: np.ndarray
    planes: list[Plane]
    bands_a_period: int
    ends: np.ndarray
    """For each band of time, the least states and minus the greatest."""
    times: list[float] = field(default_factory=list)
    polygons: dict[Plane, list[np.ndarray]] = field(default_factory=dict)

    def watch(self, move: Move, accepted: np.ndarray) -> None:
        start = move.front.step + move.front.phase
        if not (rows := accepted & (start * self.bands_a_period < len(self.ends))).any():
            return
        substep, start = take(move.substep, rows), start[rows]
        end = substep.end.coordinates(0, self.problem.size)
        if not self.problem.is_flow:
            return self.add(end, start + 1)
        bands = (start * self.bands_a_period).astype(int)
        np.minimum.at(self.ends, bands, np.hstack([substep.lower, -substep.upper]))
        if move.work is not None:  # Between its samples a local model gives only a box.
            return self.add(end, start + 1)
        chords = take(move.front.sets, rows).coordinates(0, self.problem.size).toward(end)
        self.add(
            chords._replace(slack=chords.slack + substep.bulge, lower=substep.lower, upper=substep.upper),
            start,
        )

    def add(self, sets: Zonotope, times: np.ndarray) -> None:
        if len(self.times) < 20 * _MOST_POLYGONS:
            self.times += times.tolist()
            for plane in self.planes:
                self.polygons.setdefault(plane, []).extend(_polygons(sets, plane, self.unit))

    def bands(self, envelope: Box, is_whole: bool) -> tuple[np.ndarray, Box]:
        """Where some pieces were not followed, the bands also hold the envelope, joined by lines."""
        edges, size = np.arange(len(self.ends) + 1) / self.bands_a_period, self.problem.size
        rows = np.hstack([envelope.lower, -envelope.upper])
        lines = np.stack([np.interp(edges, np.arange(len(rows)), column) for column in rows.T], axis=1)
        needed = np.isinf(self.ends) | (not is_whole)
        ends = np.where(needed, np.minimum(self.ends, np.minimum(lines[:-1], lines[1:])), self.ends)
        return np.stack([edges[:-1], edges[1:]], axis=1), Box(ends[:, :size], -ends[:, size:])


def _thinned(cover: Cover) -> Cover:
    pieces: Pieces = cover.pieces
    return replace(cover, pieces=take(pieces, slice(None, None, -(-len(pieces.cover) // _MOST_PIECES) or 1)))


def _polygons(sets: Zonotope, plane: Plane, unit: np.ndarray) -> np.ndarray:
    """`[sets, vertices, 2]`: the farthest point in each of some directions, cut to the set's box."""
    axes = list(plane)
    generators = np.concatenate([sets.generators[..., axes], sets.slack[:, None, axes] * np.eye(2)], axis=1)
    signs = np.sign(generators / unit[axes] @ (_DIRECTIONS + 1e-9))
    vertices = sets.center[:, None, axes] + signs.mT @ generators
    return np.clip(vertices, sets.lower[:, None, axes], sets.upper[:, None, axes])
