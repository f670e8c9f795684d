"""The search for cells, as the driver sees it."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from jnbf.certificates.cells.partition import Partition
from jnbf.certificates.cells.passage import Loop
from jnbf.certificates.findings import Finding
from jnbf.errors import InputError
from jnbf.events import Checkpoint
from jnbf.messages import time_in_words
from jnbf.methods.cells.certificate import Cells, failure
from jnbf.methods.cells.refinement import Refinement, Shortfall, first_partition
from jnbf.methods.cells.survey import sample_starts, survey
from jnbf.methods.protocol import Context, Pause, SearchSteps
from jnbf.sets import generator

_SURVEY_STREAM, _SHARE_STREAM = 2**30 + 21, 2**30 + 22
_TURN = 0.25
"""In nominal seconds."""
_HOPEFUL, _HOPEFUL_WORK, _FEW_SIDES = 64.0, 20.0, 2
"""Its priority for so much work, if the boxes have few sides beside modes. Cells are then usually quick."""
_STARTS, _SUSPECTS = 1000, 16


class CellSearch:
    """Refines a partition until a passage through it is a proof."""

    def __init__(self, context: Context) -> None:
        self._context, self._problem = context, context.problem
        self._restored: Partition | None = None
        self._refinement: Refinement | None = None
        self._furthest, self._share = 0, 0.0
        """The most samples at which one passage kept every requirement, and the largest share it settled."""

    def steps(self) -> SearchSteps:
        context, problem = self._context, self._problem
        context.enter("cells")
        found = survey(problem, generator(context.key, _SURVEY_STREAM))
        partition = self._restored or first_partition(problem, found)
        refinement = self._refinement = Refinement(Loop(problem, found.unit), partition, found.modes)
        turn, work, noted = 0.0, 0.0, None
        for seconds in refinement.work():
            context.check_time()
            context.work, turn = context.work + seconds, turn + seconds
            if turn < _TURN:
                continue
            turn, work, suspects = 0.0, work + turn, None
            if (shortfall := refinement.shortfall) is not None and shortfall is not noted:
                noted, suspects = shortfall, self._noted(shortfall)
            is_hopeful = work < _HOPEFUL_WORK and (noted is None or noted.sides <= _FEW_SIDES)
            yield Pause(_HOPEFUL if is_hopeful else 2.0, suspects)
            context.enter("cells", settled_share=self._share, pieces=len(refinement.partition.parents) + 1)
        if refinement.proof is not None:
            return Cells(refinement.partition, found.unit, refinement.last_step).attached_to(refinement.proof)
        advice = "The cells cannot be divided further: try a smaller initial set, or a shorter horizon."
        return self.standing(final=True)._replace(advice=advice, time_may_help=False)

    def _noted(self, shortfall: Shortfall) -> np.ndarray:
        """Record what it proves, and give some points through which a witness may pass."""
        problem, rng = self._problem, generator(self._context.key, _SHARE_STREAM)
        starts = sample_starts(problem, rng, _STARTS)
        lower, upper = shortfall.open_starts.swapaxes(0, 1)
        is_settled = [not ((lower <= start) & (start <= upper)).all(axis=1).any() for start in starts]
        self._share = max(self._share, sum(is_settled) / max(len(starts), 1))
        self._furthest = max(self._furthest, shortfall.step)
        middles = rng.permutation(shortfall.suspects)[:_SUSPECTS]
        return np.hstack([middles, np.tile(problem.disturbances.center, (len(middles), 1))])

    def standing(self, final: bool) -> Finding:
        problem, refinement = self._problem, self._refinement
        if refinement is None or refinement.shortfall is None:
            return Finding("unknown", "", time_may_help=True)
        if final:
            self._noted(refinement.shortfall)
        message = f"On cells, the claim is proved for about {self._share:.0%} of the starts"
        if problem.clauses and self._furthest:
            last = time_in_words(problem, self._furthest - 1)
            message += f", and no start breaks a requirement up to {last}"
        return Finding("unknown", f"{message}. {failure(problem, refinement.shortfall)}", time_may_help=True)

    def state(self) -> Mapping[str, np.ndarray]:
        if (refinement := self._refinement) is None:
            return {}
        return Cells(refinement.partition, refinement.loop.unit, 0).to_arrays()

    def restore(self, checkpoint: Checkpoint) -> None:
        with suppress(InputError):
            self._restored = Cells.from_arrays(checkpoint.state, self._problem).partition
