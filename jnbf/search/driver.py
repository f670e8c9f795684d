"""One run, from a problem to a result. The driver owns the clock, the events and the falsifier."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jnbf.certificates.findings import Finding, Status, Unproved
from jnbf.certificates.trajectory.witness import Trajectory, prove_unsafe
from jnbf.events import Checkpoint
from jnbf.messages import certified_message
from jnbf.methods.protocol import Context, Pause, Search, SearchSteps, TimeUp
from jnbf.result import Result
from jnbf.scheduler import Steps
from jnbf.search.falsifier import FalsifierTurns
from jnbf.search.methods import METHODS

_SAVING_SHARE = 0.1
"""Checkpoints wait while they have taken more than this share of the time, and a second."""
_LEAST_TURN, _SHORT_CALL = 0.01, 4.0
"""In nominal seconds: the least that a turn counts for, and what one call may always take."""


@dataclass(eq=False)
class _Contender:
    """A method in a run, with the work that it has done."""

    name: str
    search: Search
    work: float
    priority: float = 1.0
    steps: SearchSteps = field(init=False)
    impasse: Finding | None = None

    def __post_init__(self) -> None:
        self.steps = self.search.steps()


class Run:
    """Gives the next turn to the method that has done the least work for its priority."""

    def __init__(self, context: Context, methods: Sequence[str], active_runs: Callable[[], int]) -> None:
        self.context, self._problem, self._verifier = context, context.problem, context.verifier
        self._contenders = [
            _Contender(name, METHODS[name].search(context), METHODS[name].start_up_work) for name in methods
        ]
        context.active_searches = lambda: active_runs() * len(self._active())
        context.longest_call = self._longest_call
        self._falsifier = FalsifierTurns(context)
        self._began, self._saving_seconds = time.monotonic(), 0.0

    def steps(self) -> Steps[Result]:
        try:
            self._checkpoint()
            while active := self._active():
                contender = min(active, key=lambda each: each.work / each.priority)
                if (result := (yield from self._turn(contender))) is not None:
                    return result
            return self._unsafe(self._falsifier.last_search()) or self._give_up("")
        except TimeUp:
            return self._give_up(self._out_of_time())

    def _out_of_time(self) -> str:
        seconds = self.context.watch.totals()
        spent = ", most of which the falsifier took" * (seconds.get("falsify", 0) > seconds["total"] / 2)
        return f"No certificate was found in {self.context.settings.timeout:g} s{spent}."

    def _active(self) -> list[_Contender]:
        return [each for each in self._contenders if each.impasse is None]

    def _longest_call(self) -> float:
        return max(_SHORT_CALL, self.context.work) if self._active()[1:] else math.inf

    def _turn(self, contender: _Contender) -> Steps[Result | None]:
        """Run a search to the end of its turn, passing its calls on to the scheduler."""
        start, reply = self.context.work, None
        while True:
            try:
                request = contender.steps.send(reply)
            except StopIteration as stop:
                return self._judged(contender, stop.value)
            except Unproved as fault:
                return self._judged(contender, _refused(contender.name, fault))
            if not isinstance(request, Pause):
                reply = yield request
                continue
            reply = None
            self._checkpoint()
            contender.work += max(self.context.work - start, _LEAST_TURN * request.ends_turn)
            contender.priority = request.priority if request.ends_turn else contender.priority
            if result := self._unsafe(self._falsifier.answer(request)):
                return result
            if request.ends_turn:
                return None
            start = self.context.work

    def _judged(self, contender: _Contender, finding: Finding) -> Result | None:
        """The result, if a search ends with the kernel's verdict. Otherwise that search is over."""
        try:
            finding = finding.accepted(self._problem, self._verifier)
        except Unproved as fault:
            finding = _refused(contender.name, fault)
        if finding.status == "certified":
            message = certified_message(self._problem, finding.message, self._falsifier.look_for_exit())
            return self._result("certified", message, dict(finding.details))
        contender.impasse = finding
        return self._unsafe(finding.details["trajectory"]) if finding.status == "unsafe" else None

    def _unsafe(self, trajectory: Trajectory | None) -> Result | None:
        """The result, if the kernel proves that this is a witness."""
        if trajectory is None or not (
            finding := prove_unsafe(self._problem, trajectory, self.context.deadline)
        ):
            return None
        details = self._details(self._standings(final=False)) | {"open_condition": None}
        return self._result("unsafe", finding.message, details | dict(finding.details))

    def _give_up(self, cause: str) -> Result:
        standings = self._standings(final=True)
        sentences = [cause, *(part for each in standings for part in (each.message, each.advice))]
        if time_may_help := any(each.time_may_help for each in standings):
            sentences.append("Try a longer timeout.")
        names = [each.name for each in self._contenders]
        if any(name not in names and each.takes(self._problem) for name, each in METHODS.items()):
            kind = {"invariant": "small barrier", "cells": "proof on cells"}.get(names[0], names[0])
            sentences.append(f"`jnbf prove` (jnbf.prove) is not limited to a {kind}, and may settle it.")
        details = self._details(standings) | {"time_may_help": time_may_help}
        return self._result("unknown", " ".join(filter(None, sentences)), details)

    def unknown(self, cause: str) -> Result:
        """The best that each method has so far, with what is open."""
        standings = self._standings(final=False)
        message = " ".join(filter(None, [cause, *(each.message for each in standings)]))
        return self._result("unknown", message, self._details(standings) | {"time_may_help": True})

    def _standings(self, final: bool) -> list[Finding]:
        return [each.impasse or each.search.standing(final) for each in self._contenders]

    @staticmethod
    def _details(standings: list[Finding]) -> dict[str, Any]:
        return {key: value for each in standings for key, value in each.details.items()}

    def _result(self, status: Status, message: str, details: dict[str, Any]) -> Result:
        context = self.context
        return Result(
            status,
            message,
            self._problem,
            exit_step=self._falsifier.exit_step,
            seed=int.from_bytes(context.key.astype(">u4").tobytes()),
            settings=context.settings,
            seconds=context.watch.totals(),
            **details,
        )

    def _checkpoint(self) -> None:
        context, start = self.context, time.monotonic()
        if context.on_event is None or self._saving_seconds > 1 + _SAVING_SHARE * (start - self._began):
            return
        state = {
            f"{each.name}.{key}": array
            for each in self._contenders
            for key, array in each.search.state().items()
        }
        context.on_event(Checkpoint(context.run, self.unknown("The run was stopped before it ended."), state))
        self._saving_seconds += time.monotonic() - start

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint. A method that has no part in it starts afresh."""
        for each in self._contenders:
            prefix = f"{each.name}."
            state = {k.removeprefix(prefix): v for k, v in checkpoint.state.items() if k.startswith(prefix)}
            if state:
                each.search.restore(replace(checkpoint, state=state))
        self.context.watch.seconds.update(
            {k: v for k, v in checkpoint.result.seconds.items() if k != "total"}
        )


def _refused(method: str, fault: Unproved) -> Finding:
    return Finding("unknown", f"The {method}'s proof was refused: {fault}. That is a fault in jnbf.")
