"""Play every day of a split once, straight through the simulator or through an agent's own wrappers."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.envs.outcome import Outcome
from distgrid_env.envs.simulator import Simulator
from distgrid_env.envs.single import FeederEnv
from distgrid_env.envs.timeline import Calendar, Timeline
from distgrid_env.errors import PolicyError
from distgrid_env.evaluation.actors import Actor
from distgrid_env.evaluation.trained import check_frozen
from distgrid_env.lanes import WIDTH
from distgrid_env.scenarios.settings import clock_of

_VALUES_PER_STEP = 1_100_000  # bounds the episodes run side by side on a large feeder
_CACHED_VALUES, _AMPLE_COPIES = 28_000, 256  # fixed settings cost little a call, so their steps may stay in the cache


def play(actor: Actor, split: str, seed: int, record: Callable[[Outcome], None], only: IntArray | None = None) -> None:
    """`record` is given each step's outcome. The noise depends on the seed and the episode's first day alone.

    With `only`, the episodes that hold none of those days are left out.
    """
    case, calendar = actor.case, Calendar(actor.case, split)
    nodes = len(case.feeder.node_names)
    most = max(8, _VALUES_PER_STEP // nodes) if actor.batched else 1
    if actor.sees == "clock":
        most = min(most, max(_AMPLE_COPIES, _CACHED_VALUES // nodes))
    simulator, wrapped = None, None
    for days, starts in calendar.covering().items():
        if only is not None:
            starts = starts[np.isin(calendar.days[starts[:, None] + np.arange(days)], only).any(axis=1)]
        for group in _groups(starts, most):
            if simulator is None or simulator.copies != len(group):
                observe = actor.sees == "observation"
                simulator = Simulator(
                    case, copies=len(group), control=actor.control, observe=observe, centred=actor.centred
                )
                actor.attach(simulator)
                wrapped = _Wrapped(actor, simulator, split, record) if actor.wrappers else None
            episode = calendar.timeline(group, days=days), seed * len(case.days) + calendar.days[group]
            if wrapped is not None:
                wrapped.play(*episode)
                continue
            observations = simulator.reset(*episode)
            actor.start_episode()
            with _located(actor, simulator):
                while not simulator.finished:
                    observations, outcome = simulator.step(actor.act(observations, simulator))
                    record(outcome)


def _groups(starts: IntArray, most: int) -> list[IntArray]:
    """Of about equal size, and at most about `most`. The power flow takes as long for one row as for `WIDTH`."""
    size = math.ceil(len(starts) / math.ceil(len(starts) / most)) if len(starts) and most > 1 else 1
    size += -size % WIDTH if most > 1 else 0
    return [starts[first : first + size] for first in range(0, len(starts), size)]


class _Wrapped(FeederEnv):
    """Stands under the wrappers, plays the episode that it is told to, and records every step that they take."""

    def __init__(self, actor: Actor, simulator: Simulator, split: str, record: Callable[[Outcome], None]) -> None:
        super().__init__(actor.case, split=split, control=actor.control)
        self._actor, self.simulator, self._record = actor, simulator, record
        self._episode: tuple[Timeline, IntArray] | None = None
        self._playing, self._outermost = False, self
        for wrap in actor.wrappers:
            self._outermost = wrap(self._outermost)
            if getattr(self._outermost, "unwrapped", None) is not self:
                raise PolicyError(f"{wrap!r:.60} should return a wrapper around the environment that it is given.")
        check_frozen(self._outermost, actor.name)

    def play(self, timeline: Timeline, seeds: IntArray) -> None:
        self._episode, self._playing = (timeline, seeds), True
        observation = self._outermost.reset(seed=int(seeds[0]))[0]
        self._actor.start_episode()
        with _located(self._actor, self.simulator):
            while not self.simulator.finished:
                observation, *_, terminated, truncated, _ = self._outermost.step(
                    self._actor.act([observation], self.simulator)[0]
                )
                if (terminated or truncated) and not self.simulator.finished:
                    raise PolicyError(
                        "a wrapper ended the episode early, so the rest of the day would go uncounted. Leave it out."
                    )

    def step(self, action: FloatArray) -> Any:
        result = super().step(action)
        assert self.simulator.outcome is not None
        self._record(self.simulator.outcome)
        return result

    def _start(self, generators: Sequence[np.random.Generator], options: Mapping[str, Any] | None) -> FloatArray:
        if not self._playing:  # a wrapper may look at an observation as it is made
            return super()._start(generators, options)
        if self._episode is None or options:
            raise PolicyError("A wrapper starts episodes of its own, so the days cannot be counted. Leave it out.")
        episode, self._episode = self._episode, None
        return self.simulator.reset(*episode)


@contextlib.contextmanager
def _located(actor: Actor, simulator: Simulator) -> Iterator[None]:
    """Say in any error which policy it came from, and when."""
    try:
        yield
    except Exception as error:
        days, step = simulator.case.days, simulator.timeline.step[simulator.step_index, 0]
        date = f" of {days.dates[simulator.day[0]]}" if simulator.copies == 1 else ""
        place = f"Policy '{actor.name}', at step {step} ({clock_of(days.minutes[step])}){date}"
        if isinstance(error, PolicyError):
            raise PolicyError(f"{place}: {error}") from None
        error.add_note(f"{place}.")
        raise
