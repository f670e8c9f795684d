"""One network's training: fits and attacks in turn, with the examples that they hand to each other."""

from collections.abc import Mapping, Sequence

import numpy as np

from jnbf.certificates.barrier.conditions import Requirement
from jnbf.methods.invariant.attack import Attack, scaled
from jnbf.methods.invariant.fitting import NOTHING, Examples, Network, fit, shortfalls
from jnbf.scheduler import Call
from jnbf.sets import Box, sample_box

_EXAMPLES, _LABELS, _SWARM, _SMALL_SWARM = 16384, 3072, 2048, 192
_MOST_FITS, _PATIENCE = 60, 20
"""Training ends after this many fits, or this many in a row that could not meet their own examples."""
_CLEAN_FITS, _CLEAN, _CLOSER_LOOK = 3, 0.6, 3
"""A network is ready once the worst shortfall has been below `_CLEAN` after this many fits in a row. All but
the first of them are attacked by swarms that are `_CLOSER_LOOK` times larger."""
_FIRST_DECAY, _DECAYS, _FITTED = 0.1, (0.02, 3.0), 0.25
"""The penalty on the weights grows while a fit leaves no shortfall above `_FITTED`, and otherwise shrinks."""
_WEIGHT_WORK = 5e-4
"""Of a fit, in nominal seconds for each weight."""


def pace_of(decrease: Requirement, domain: Box, rng: np.random.Generator) -> float:
    """Ten typical steps as a share of the domain, so that no margin depends on the units or the period."""
    states = decrease.states(sample_box(decrease.region.box, rng, 1024))
    steps = np.nan_to_num(abs(states[:, 1] - states[:, 0]) / domain.unit, nan=np.inf)
    return float(np.clip(10 * np.median(steps), 1e-3, 0.5))


class Training:
    """`labels` are groups of states, each with what is asked of it. The first fit sees only those."""

    def __init__(
        self,
        network: Network,
        requirements: Mapping[str, Requirement],
        domain: Box,
        pace: float,
        labels: Sequence[tuple[np.ndarray, float]],
        rng: np.random.Generator,
    ) -> None:
        self.network, self._pace, self._rng, self._decay = network, pace, rng, _FIRST_DECAY
        widest = [name for name, each in requirements.items() if each.kind == "decrease"][-1:]
        self._attacks = {
            name: Attack(each, domain, _SWARM if name in widest else _SMALL_SWARM)
            for name, each in requirements.items()
        }
        groups = [(states, asks) for states, asks in labels if len(states)]
        count = _LABELS // max(len(groups), 1)
        states, asks = np.zeros((_EXAMPLES, domain.size), np.float32), np.full(_EXAMPLES, NOTHING, np.float32)
        for number, (group, asked) in enumerate(groups):
            rows = slice(number * count, (number + 1) * count)
            states[rows], asks[rows] = scaled(rng.choice(group, count), domain), asked
        self._examples = Examples(states, states, asks)
        self.worst = np.inf
        """The worst shortfall that the last attack found."""
        self._most_fits = _MOST_FITS
        self._fits = self._failed_fits = self._clean_fits = 0

    @property
    def is_spent(self) -> bool:
        return self._fits >= self._most_fits or self._failed_fits >= _PATIENCE

    @property
    def is_ready(self) -> bool:
        """Whether it is worth a proof: it has room to spare, or it is the last and has any."""
        return self._clean_fits >= _CLEAN_FITS or (self.is_spent and self.worst < 1)

    def next_fit(self) -> Call:
        return Call(fit, (self.network, self._examples, np.float32(self._pace), np.float32(self._decay)))

    def attack(self, fitted: Network) -> float:
        """Take up the outcome of `next_fit`, and find its faults. Gives the work of both."""
        self.network, self._fits = fitted, self._fits + 1
        left = shortfalls(np, fitted, self._examples, self._pace).max()
        self._decay = float(np.clip(self._decay * (1.5 if left < _FITTED else 0.7), *_DECAYS))
        active = [attack for attack in self._attacks.values() if not attack.is_idle]
        effort = _CLOSER_LOOK if self._clean_fits else 1
        self.worst = self._gather(active, effort)
        self._clean_fits = self._clean_fits + 1 if self.worst < _CLEAN else 0
        self._failed_fits = self._failed_fits + 1 if not left < 1 else 0
        return _WEIGHT_WORK * len(fitted.weights) + effort * sum(attack.work for attack in active)

    def learn_from(self, counterexamples: Mapping[str, np.ndarray]) -> bool:
        """Go on from a verifier's points, by condition. False if there are none that training can mend."""
        if not counterexamples or counterexamples.keys() - self._attacks.keys():
            return False
        for name, points in counterexamples.items():
            self._attacks[name].start_from(points)
        self._gather([self._attacks[name] for name in counterexamples], 1)
        self._clean_fits = 0
        # A network that reached the verifier is nearly right, and worth more than a new one.
        self._most_fits = min(max(self._most_fits, self._fits + _PATIENCE), 2 * _MOST_FITS)
        return True

    def _gather(self, attacks: list[Attack], effort: int) -> float:
        """Put some of each attack's examples in place of the slackest. Gives the worst shortfall."""
        parts, worst = [self._examples], -np.inf
        for attack in attacks:
            found, scores = attack(self.network, self._pace, self._rng, effort)
            ranks = np.arange(len(scores))
            parts.append(found.take((ranks < 10) | (ranks % (3 * effort) == 0)))
            worst = max(worst, float(scores.max(initial=-np.inf)))
        examples = Examples(*map(np.concatenate, zip(*parts, strict=True)))
        # The noise keeps some slack examples from all over, which stop a fit from undoing earlier lessons.
        merit = shortfalls(np, self.network, examples, self._pace)
        merit += self._rng.exponential(size=len(merit))
        self._examples = examples.take(np.argsort(-merit)[:_EXAMPLES])
        return worst
