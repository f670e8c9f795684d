"""A shield round a Gymnasium environment."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jnbf import Box, InputError, Shield
from jnbf_bridges.extras import require

gymnasium = require("gymnasium", "gymnasium")


class ShieldWrapper(gymnasium.Wrapper):  # type: ignore[name-defined]
    """Passes every action through a shield. The environment must be the plant that was proved.

    Each `info` has `shield_covers`: whether this episode has been in the region, and so has the guarantee.
    That of a step also has `shield_overridden`, and the `shield_action` that was applied.

    Args:
        env: An environment whose actions are a `Box` of the plant's inputs.
        shield: From a region of its problem.
        state: From the environment to its true state. The default takes the observation for that.

    Raises:
        InputError: The actions are not the plant's inputs, or no `state` is given and the observations are
            not its states.
    """

    def __init__(self, env: Any, shield: Shield, state: Callable[[Any], Any] | None = None) -> None:
        super().__init__(env)
        actions, inputs, size = env.action_space, shield.limits.size, shield.region.cells.box.size
        if not isinstance(actions, gymnasium.spaces.Box) or actions.shape != (inputs,):
            raise InputError(f"The actions must be a Box of the plant's {inputs} inputs, not {actions}.")
        shield.require_fallback_within(Box(actions.low, actions.high), "The action space")
        if state is None and env.observation_space.shape != (size,):
            raise InputError(f"The observation is not the {size} states. Give `state`, which reads them.")
        self._shield, self._read_state = shield, state
        self._state, self._is_covered = np.full(size, np.nan), False

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        self._is_covered = False
        return observation, info | self._observe(observation)

    def step(self, action: Any) -> tuple[Any, ...]:
        applied, overridden = self._shield(self._state, action)
        # An environment may clip to its own range, so what is beyond that is not what it would apply.
        if not ((applied >= self.action_space.low) & (applied <= self.action_space.high)).all():
            applied, overridden = self._shield(self._state, np.full_like(applied, np.nan))
        observation, *outcome, info = self.env.step(applied)
        info = info | {"shield_overridden": bool(overridden), "shield_action": applied}
        return observation, *outcome, info | self._observe(observation)

    def _observe(self, observation: Any) -> dict[str, bool]:
        state = observation if self._read_state is None else self._read_state(self.env)
        self._state = np.array(state, np.float64)
        self._is_covered = self._is_covered or bool(self._shield.covers(self._state))
        return {"shield_covers": self._is_covered}
