"""Model-predictive control: at each step, plan the coming ones, and take the plan's first action.

1. It linearises the AC power flow at each step of its last plan.
2. It solves one quadratic program through CVXPY, with the batteries' charge and the price of wear.
3. It rounds taps and capacitors, and improves each one's path by dynamic programming.
4. It checks the plan in the AC power flow, and tries again if the first step breaks a limit that the program thought
  kept.
"""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import PositiveInt

from distgrid_env.arrays import FloatArray
from distgrid_env.case.case import Case
from distgrid_env.envs.simulator import Simulator
from distgrid_env.errors import PolicyError
from distgrid_env.evaluation.actors import Sight
from distgrid_env.inverters.controls import Control
from distgrid_env.scenarios.days import Conditions
from distgrid_env.scenarios.settings import season_of
from distgrid_env.sensing.forecast import forecast_of
from distgrid_env.sensing.outlook import outlook_of
from policies.base import Policy
from policies.opf.planner import Planner

_SUN_ALLOWED_FOR = 1.3  # times its forecast, since a battery that is full too soon costs more than one that never fills


class MpcPolicy(Policy):
    """It knows the feeder, the devices' state and the present load and sun exactly, whatever the case's observations.

    So it is called with the `Simulator`, and not with an observation. It reads no later step of the days unless its
    `forecast` is "perfect". The prices of its plan are those of the case that it is prepared for.
    """

    sees: ClassVar[Sight] = "simulator"

    horizon_steps: PositiveInt
    forecast: Literal["causal", "perfect"] = "causal"
    control_kind: Literal["setpoint", "as-is"] = "setpoint"

    _planner: Planner
    _plans: dict[int, FloatArray]
    _infeasible_steps: int = 0

    @property
    def control(self) -> Control:  # type: ignore[override]
        return self.control_kind

    @property
    def is_reference(self) -> bool:
        return self.forecast == "perfect"

    @property
    def infeasible_steps(self) -> int:
        """The steps since `prepare` at which it found no action within the limits, and took the best that it had."""
        return self._infeasible_steps

    def describe_sight(self, case: Case) -> str:
        hours = (self.horizon_steps - 1) * case.days.step_minutes / 60
        ahead = f"those of the next {hours:g} hours" if self.is_reference else f"forecasts for {hours:g} hours"
        return "the true load and sun" + f", and {ahead}" * (hours > 0)

    def reset(self) -> None:
        self._plans = {}

    def _bind(self, case: Case) -> None:
        self._planner = Planner(case, self.control, self.horizon_steps, sure=self.is_reference)
        self._infeasible_steps = 0
        self.reset()

    def __call__(self, observation: Any) -> FloatArray:
        """(copies, entries)"""
        if not self._prepared:
            return super().__call__(observation)  # which says so
        if not isinstance(simulator := observation, Simulator):
            raise PolicyError(
                "mpc is called with the simulator, not with an observation. Run it with distgrid_env.evaluate, or "
                "give it env.unwrapped.simulator."
            )
        if simulator.step_index == 0:
            self.reset()
        actions = []
        for copy in range(simulator.copies):
            ahead = self._ahead(simulator, copy)
            state = {name: table[copy : copy + 1] for name, table in simulator.devices.items()}
            self._plans[copy], kept = self._planner.plan(ahead, state, self._plans.get(copy))
            self._infeasible_steps += not kept
            actions.append(self._planner.space.action(self._plans[copy][0], ahead.available_kw[0]))
        return simulator.actions.to_centred(np.array(actions)) if simulator.actions.centred else np.array(actions)

    def _ahead(self, simulator: Simulator, copy: int) -> Conditions:
        """The present step and those after it, as far as the horizon or the episode's end."""
        case, rows = simulator.case, slice(simulator.step_index, simulator.step_index + self.horizon_steps)
        day, step = (table[:-1][rows, copy] for table in simulator.timeline)
        if self.is_reference or len(day) == 1:
            return case.days.at(day, step)
        now, season = case.days.at(day[0], step[0]), season_of(case.days.dates[day[0]])
        outlook = outlook_of(case, self.horizon_steps - 1)
        present_kw = np.array([now.load_kw.sum(axis=1), now.available_kw.sum(axis=1)])
        totals_kw = outlook.totals_kw(day[:1], step[:1], present_kw)[:, 0, : len(day) - 1]
        # Each load and inverter takes its usual share of the total that is forecast.
        means_kw = outlook.mean_kw[:, season, step[1:]]
        load, sun = np.divide(totals_kw, means_kw, out=np.ones_like(totals_kw), where=means_kw > 1e-9).clip(0, 4)[
            ..., None
        ]
        if case.devices.batteries.names:
            sun = sun * _SUN_ALLOWED_FOR
        load_kw, load_kvar = np.hsplit(load * forecast_of(case).mean[season, step[1:]], 2)
        available_kw = np.minimum(sun * outlook.available_kw[season, step[1:]], case.inverters.kw)
        later = {"load_kw": load_kw, "load_kvar": load_kvar, "available_kw": available_kw}
        tables = {name: np.vstack([getattr(now, name), table]) for name, table in later.items()}
        generation = None if now.generation is None else now.generation.repeat(len(day), axis=0)
        return Conditions(day, step, **tables, generation=generation)
