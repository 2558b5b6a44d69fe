"""The PettingZoo environment. `parallel_env` makes it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.envs.simulator import ResetNeededError
from distgrid_env.envs.single import FeederEnv
from distgrid_env.errors import PolicyError, suggest
from distgrid_env.sensing.layout import BOUND, CLOCK

_LOCAL_FIELDS = ("available_kw", "inverter_kw", "inverter_kvar", "inverter_voltage_pu")


class FeederParallelEnv(ParallelEnv):
    """Agents that each see and drive their own inverters, and share the feeder's reward and `info`.

    An agent's observation is the clock, then each of its inverters' available kW, kW, kvar and voltage, as far as the
    case's observations hold them. Its action is its inverters' entries, with their share of power if the case allows
    curtailment. `observation_names` and `action_names` label both, by agent. Other devices stay as the case has them.
    `state()` is the whole observation of the single environment, for a central critic.
    """

    metadata = {"name": "distgrid_feeder_v0", "is_parallelizable": True, **FeederEnv.metadata}  # noqa: RUF012

    def __init__(self, env: FeederEnv, teams: Mapping[str, Sequence[str]]) -> None:
        self._env, self.case, self.render_mode = env, env.case, env.render_mode
        self.possible_agents = list(teams)
        self.agents: list[str] = []
        layout, actions = env.simulator.observer.layout, env.simulator.actions
        index = {name: unit for unit, name in enumerate(env.case.inverters.names)}
        seen = np.column_stack([_range(layout.spans[field]) for field in _LOCAL_FIELDS if field in layout.spans])
        driven = np.hstack([_range(actions.spans[key]).reshape(len(index), -1) for key in ("inverters", "power_share")])
        units = {agent: [index[name] for name in team] for agent, team in teams.items()}
        self._seen = {agent: np.append(np.arange(len(CLOCK)), seen[own]) for agent, own in units.items()}
        self._driven = {agent: driven[own].ravel() for agent, own in units.items()}

        self.observation_names = {a: tuple(layout.names[k] for k in own) for a, own in self._seen.items()}
        self.action_names = {a: tuple(actions.names[k] for k in own) for a, own in self._driven.items()}
        self.observation_spaces = {a: Box(-BOUND, BOUND, own.shape, np.float32) for a, own in self._seen.items()}
        self.action_spaces = {a: Box(-1.0, 1.0, own.shape, np.float32) for a, own in self._driven.items()}
        self.state_space = env.observation_space
        self._state: FloatArray | None = None

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Any], ...]:
        self._state, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(), {agent: dict(info) for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise ResetNeededError("The environment has not been reset, or its day is over. Call reset() first.")
        self._state, reward, terminated, truncated, info = self._env.step(self._joint(actions))
        agents, self.agents = self.agents, [] if truncated else self.agents
        shared = (dict.fromkeys(agents, value) for value in (reward, terminated, truncated))
        return self._observations(), *shared, {agent: dict(info) for agent in agents}

    def state(self) -> FloatArray:
        if self._state is None:
            raise ResetNeededError("The environment has no state yet. Call reset() first.")
        return self._state.copy()

    def render(self) -> Any:
        return self._env.render()

    def _observations(self) -> dict[str, FloatArray]:
        state = self.state()
        return {agent: state[own] for agent, own in self._seen.items()}

    def _joint(self, actions: Mapping[str, Any]) -> FloatArray:
        if not isinstance(actions, Mapping):
            raise PolicyError(f"Give a dictionary from each agent to its action, not {type(actions).__name__}.")
        for agent in actions.keys() - self._driven.keys():
            raise PolicyError(f"There is no agent {agent!r}. {suggest(str(agent), map(str, self._driven))}")
        joint = self._env.simulator.actions.neutral.copy()
        for agent, own in self._driven.items():
            try:
                action = np.atleast_1d(np.asarray(actions[agent], dtype=float))
            except (KeyError, TypeError, ValueError):
                action = np.zeros(0)
            if action.shape != own.shape or not np.isfinite(action).all():
                raise PolicyError(
                    f"Agent '{agent}', at step {self._env.simulator.step_index}: expected finite numbers of shape "
                    f"{own.shape}, but got {actions.get(agent)!r:.80}."
                )
            joint[own] = action
        return joint


def _range(span: slice) -> IntArray:
    return np.arange(span.start, span.stop)
