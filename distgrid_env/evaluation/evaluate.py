"""Run a policy through every day of a split."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from distgrid_env.case.loading import CaseLike, load_case
from distgrid_env.envs.outcome import READINGS_FOR_A_THREAD, Outcome
from distgrid_env.errors import InputError
from distgrid_env.evaluation.actors import Actor
from distgrid_env.evaluation.agents import as_agent
from distgrid_env.evaluation.playing import play
from distgrid_env.evaluation.recorder import Recorder
from distgrid_env.evaluation.replay import Replay
from distgrid_env.evaluation.statistics import Statistics
from distgrid_env.inverters.controls import Control
from distgrid_env.progress import Progress, silent
from distgrid_env.threads import Errands, threaded


@threaded
def evaluate(
    policy: Any,
    case: CaseLike,
    *,
    split: str = "test",
    control: Control | None = None,
    observation: Mapping[str, Any] | None = None,
    wrappers: Sequence[Callable[[Any], Any]] | None = None,
    batched: bool | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    progress: Progress = silent,
    threads: int | None = None,
) -> Statistics:
    """Count a policy's violations and costs on each day of a split, through the environment's own simulator.

    Args:
        policy: a function from an observation to an action, an object with `predict`, one of `policies`, a
            Stable-Baselines3 .zip (loading one runs its code), a team as a dictionary, or an `Agent`. If it has
            `reset()`, that is called before each episode.
        case: a bundled name, a task's id, the path of a case file, or a `Case`.
        split: "train", "calibration" or "test".
        control: what its actions mean. By default this and the next two are those of its training, if it can tell.
        observation: changes to the case's `[observation]` table.
        wrappers: Gymnasium wrappers, innermost first.
        batched: whether the policy takes many observations at once, one from each day, which is much quicker.
            By default the policy's own `batched`, else True for a Stable-Baselines3 model alone.
        confidence: of the bounds.
        seed: of the noise, if the case has any. Every policy meets the same noise on the same day.
        threads: the most that the power flows and the counting may use. By default every core. The results do not
            depend on it.
        progress: called with the fraction done and a note.
    """
    if not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence!r}. Give a fraction between 0 and 1, such as 0.95.")
    case = load_case(case)
    days = case.days_of(split)
    agent = as_agent(policy, control=control, observation=observation, wrappers=wrappers, batched=batched)
    actor = Actor(agent, case)
    recorder, errands, steps = Recorder(actor.case), Errands(), 0

    def record(outcome: Outcome) -> None:
        nonlocal steps
        exposed = bool(actor.wrappers) or actor.sees == "simulator"  # to a user's code, which may change it
        errands.run(partial(recorder.add, outcome), here=exposed or outcome.readings.size < READINGS_FOR_A_THREAD)
        steps += len(outcome.day)
        progress(steps / case.days.steps / len(days), f"{split} days")

    with errands:
        play(actor, split, seed, record)
    unseen = split != "train" and not np.isin(case.days.dates[days], actor.seen_days).any()
    infeasible_steps = getattr(agent.policy, "infeasible_steps", 0)
    replay = Replay(agent, actor.case, split, seed, recorder.day_sums)
    return Statistics(recorder, unseen=unseen, confidence=confidence, infeasible_steps=infeasible_steps, replay=replay)
