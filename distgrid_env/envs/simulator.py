"""The one simulator: several copies of a feeder, stepped together through their days."""

import copy
from collections import deque
from collections.abc import Sequence

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.case.case import Case
from distgrid_env.compiled import kernel
from distgrid_env.devices.base import State
from distgrid_env.devices.collection import switch_settings
from distgrid_env.envs.actions import ActionLayout
from distgrid_env.envs.outcome import REWARD, Outcome, Rules, score
from distgrid_env.envs.rewards import Prices, charge
from distgrid_env.envs.timeline import Timeline
from distgrid_env.errors import DistgridError, PolicyError
from distgrid_env.inverters.controls import INVERTER_CONTROLS, Control
from distgrid_env.powerflow.obedience import as_obeyed
from distgrid_env.powerflow.result import PowerFlow
from distgrid_env.powerflow.tables import CURTAILED_KW, Scenarios
from distgrid_env.scenarios.days import Conditions
from distgrid_env.sensing.layout import CLOCK, clock_values
from distgrid_env.sensing.observers import Moment, observer_of

_VALUES_HELD = 500_000  # of the days' loads at a time


class ResetNeededError(DistgridError, ResetNeeded):
    """An environment was stepped before its first reset, or after the end of its day."""


class Simulator:
    """Each step judges the actions on the present load and sun, and then shows the next under those same actions.

    Both power flows go through the kernel in one call. With `observe=False` the second is left out, and an
    observation holds the clock alone.
    """

    def __init__(
        self,
        case: Case,
        *,
        copies: int,
        control: Control = "setpoint",
        observe: bool = True,
        centred: bool | None = None,
    ) -> None:
        """`centred` is that of `ActionLayout`."""
        self.case, self.copies = case, copies
        self.actions = ActionLayout(case, control, centred)
        self.observer = observer_of(case)
        self.outcome: Outcome | None = None
        """Of the latest step; None straight after a reset."""
        self.step_index = self._steps = case.days.steps  # of the episode
        self._observe = observe
        self._rows = 2 * copies if observe else copies
        self._rules = tuple(Rules.of(case))
        self._prices = None if case.settings.environment is None else Prices.of(case)
        self._weights = None if case.objective.varies else case.objective.weights(None)
        self._inverter_inputs, self._automatic = INVERTER_CONTROLS[control].inputs, case.devices.automatic
        self._has_devices = bool(self.actions.devices) or self._automatic
        self._voltages = observe and self.observer.needs_voltages
        self._clock = np.repeat(clock_values(case.days.minutes)[:, None], copies, axis=1)
        self._default_tables = case.grid.defaults._asdict()
        self._no_switches = np.zeros(copies)
        self._centres = self.actions.neutral * self.actions.centred
        self._action_rows = np.empty((self._rows, len(self.actions)))

    def reset(self, days: IntArray | Timeline, noise_seeds: Sequence[int] | IntArray) -> FloatArray:
        """Start each copy on a day, or on a timeline, and return the observations under the neutral action."""
        self.timeline = days if isinstance(days, Timeline) else Timeline.of_days(days, self.case.days.steps)
        day, step = self.timeline
        self._steps, self._one_clock = len(day) - 1, bool((step[0] == step[0, 0]).all())
        self._day_steps = step[:, 0].tolist() if self._one_clock else step
        self._new_day = [True, *(day[1:] != day[:-1]).any(axis=1).tolist()]
        self._move_to(0)
        self.outcome = None
        self.devices = self.case.devices.initial_state(self.copies)
        self._generators = [np.random.default_rng(seed) for seed in noise_seeds] if self.observer.random else []
        self._recent: deque[FloatArray] = deque(maxlen=self.case.settings.observation.delay_steps + 1)
        self._held_from = self._held_to = 0
        flow = None
        if self._observe or self._automatic:
            self._action_rows[:] = self.actions.neutral
            flow = self._solve()
        self.first_flow = flow
        return self._observation(flow, 0)

    def step(self, actions: ArrayLike) -> tuple[FloatArray, Outcome]:
        """Apply actions (copies, entries). Returns the next observations and the outcome of this step."""
        flow, self.outcome = self._judge(actions)
        self._move_to(self.step_index + 1)
        return self._observation(flow, self.copies), self.outcome

    def try_out(self, actions: ArrayLike) -> Outcome:
        """The outcome that `step` would have. Nothing changes."""
        return copy.copy(self)._judge(actions)[1]

    def _judge(self, actions: ArrayLike) -> tuple[PowerFlow, Outcome]:
        if self.step_index >= self._steps:
            raise ResetNeededError(
                "The environment has not been reset, or its episode is over. Call reset() before step()."
            )
        self._take(actions)
        before = self.devices
        for key, device in self.actions.devices.items():
            own = self._action_rows[: self.copies, self.actions.spans[key]]
            self.devices = self.devices | device.act(self.devices, own, self.case.days.step_minutes / 60)
        flow, switches = self._solve(), self._no_switches
        if self._has_devices:
            switches = np.rint(np.abs(switch_settings(self.devices) - switch_settings(before)).sum(axis=1))
        weights = self.case.objective.weights((self.day, self.day_step)) if self._weights is None else self._weights
        scores = score(self._rules, flow.readings, weights, switches)
        if self._prices is not None:
            self._apply_prices(self._prices, flow, before, scores)
        return flow, Outcome(self.day, self.day_step, flow.readings[: self.copies], scores, self.devices)

    def _apply_prices(self, prices: Prices, flow: PowerFlow, before: State, scores: FloatArray) -> None:
        limited = self.case.limited
        charge(prices, limited.lower, limited.upper, limited.scale, limited.runs, flow.readings, scores)
        if "batteries" in self.actions.devices:
            initial_kwh = self.case.devices.batteries.initial["stored_kwh"].sum()
            now, then = (prices.worth(state["stored_kwh"].sum(1) - initial_kwh) for state in (self.devices, before))
            scores[:, REWARD] += now - then

    def _move_to(self, index: int) -> None:
        self.step_index, self.day_step = index, self._day_steps[index]
        if self._new_day[index]:  # a new array tells the recorder so
            self.day: IntArray = self.timeline.day[index]

    @property
    def finished(self) -> bool:
        return self.step_index >= self._steps

    def conditions(self) -> Conditions:
        """The true load and sun of the step that the next actions will meet."""
        return self.case.days.at(self.day, self.day_step)

    def _take(self, actions: ArrayLike) -> None:
        size, partial = self._action_rows.shape[1], self.actions.inverter_size
        try:
            given = np.asarray(actions, dtype=float, order="C")
        except (TypeError, ValueError) as error:
            raise PolicyError(f"An action must be an array of {size} numbers, not {actions!r:.60}.") from error
        if given.shape != (self.copies, size):
            if given.shape != (self.copies, partial):
                expected, found = ((self.copies, size), given.shape) if self.copies > 1 else ((size,), given.shape[1:])
                raise PolicyError(f"Expected an action of shape {expected}, but got {found}.")
            given = np.hstack([given, np.tile(self.actions.idle[partial:], (self.copies, 1))])
        bad = _clip_and_repeat(given, self._centres, self._action_rows)
        if bad >= 0:
            name = self.actions.names[bad % size]
            raise PolicyError(f"The action for {name} is {given.flat[bad]}. Every entry must be a finite number.")

    def _solve(self) -> PowerFlow:
        """The present step's rows and, if observing, the next step's, once the feeder's own controls have settled."""
        case, grid, actions = self.case, self.case.grid, self._action_rows
        self._now = self._load_and_sun()
        tables = self._default_tables | self._varying
        tables["load_kw"], tables["load_kvar"], tables["available_kw"] = self._now
        if self._has_devices:
            actions = actions[:, : self.actions.inverter_size]
            scenarios = Scenarios(**tables | {"switches": self._both(switch_settings(self.devices))})
            for device in self.actions.devices.values():
                scenarios = device.apply({name: self._both(self.devices[name]) for name in device.initial}, scenarios)
            scenarios = scenarios._replace(**self._inverter_inputs(case.inverters, actions, scenarios.available_kw))
        else:  # most steps, which `_replace` would slow by a tenth
            tables.update(self._inverter_inputs(case.inverters, actions, self._now[2]))
            scenarios = Scenarios._make(tables.values())
        scenarios = as_obeyed(scenarios, self._obeying)
        if self._automatic:
            flow = self._settle(scenarios)
        else:
            flow = grid.run(scenarios, self._rows, voltages=self._voltages, meters=True)
        if scenarios.available_kw is not self._now[2]:  # what a device held back is curtailed too
            flow.readings[:, CURTAILED_KW] += (self._now[2] - scenarios.available_kw).sum(axis=1)
        return flow

    def _settle(self, scenarios: Scenarios) -> PowerFlow:
        """The controls act on the present step's rows. The next step is then shown under what they chose."""
        case, now = self.case, scenarios.of_rows(slice(self.copies))
        self.devices, flow = case.devices.settle(
            case.grid,
            self.devices,
            now,
            case.days.minutes[self.day_step],
            case.days.step_minutes,
            voltages=self._voltages,
        )
        if not self._observe:
            return flow
        coming = scenarios.of_rows(slice(self.copies, None))._replace(switches=switch_settings(self.devices))
        shown = case.grid.run(coming, self.copies, voltages=self._voltages, meters=True)
        readings, voltage_v = np.vstack([flow.readings, shown.readings]), np.vstack([flow.voltage_v, shown.voltage_v])
        return PowerFlow(flow.feeder, flow.columns, readings, voltage_v)

    def _both(self, table: FloatArray) -> FloatArray:
        """The same rows for this step and the next. One row already stands for all."""
        return np.concatenate([table, table]) if self._rows > self.copies > 1 else table

    def _load_and_sun(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        step = self.step_index
        if step >= self._held_to:
            width = self.copies * max(len(self.case.feeder.load_names), len(self.case.inverters))
            self._held_from, self._held_to = step, min(step + max(1, _VALUES_HELD // width), self._steps)
            ahead = slice(step, self._held_to + self._observe)
            self._held = self.case.days.at(self.timeline.day[ahead], self.timeline.step[ahead])
            varying = (("generation", self._held.generation), ("source_scale", self._held.source_scale))
            self._held_varying = [(name, table) for name, table in varying if table is not None]
        first = (step - self._held_from) * self.copies
        rows, held = slice(first, first + self._rows), self._held
        self._varying = {name: table[rows] for name, table in self._held_varying} if self._held_varying else {}
        self._obeying = None if held.obeying is None else held.obeying[rows]
        return held.load_kw[rows], held.load_kvar[rows], held.available_kw[rows]

    def _observation(self, flow: PowerFlow | None, first_row: int) -> FloatArray:
        layout, step = self.observer.layout, self.day_step
        clock = self._clock[step] if self._one_clock else self._clock[step, 0]
        if flow is None or not self._observe:
            return layout.encode(clock)
        rows = slice(first_row, first_row + self.copies)
        load_kw, load_kvar, available_kw = self._now
        moment = Moment(
            self.day, step, load_kw[rows], load_kvar[rows], available_kw[rows], flow.readings[rows],
            flow.voltage_v[rows], self.devices, self._generators,
        )  # fmt: skip
        values = np.concatenate([clock, *self.observer.read(moment)], axis=1)
        if self._generators and layout.noise.any():
            values += layout.noise * [generator.standard_normal(len(layout)) for generator in self._generators]
        if self._recent.maxlen != 1:
            self._recent.append(values)
            values = np.hstack([values[:, : len(CLOCK)], self._recent[0][:, len(CLOCK) :]])
        return layout.encode(values)


@kernel
def _clip_and_repeat(actions: FloatArray, centres: FloatArray, rows: FloatArray) -> int:
    """Fill `rows` with repeats of the clipped, plain actions. Returns the first entry that is not finite, or -1."""
    for row in range(actions.shape[0]):
        for k in range(actions.shape[1]):
            if not np.isfinite(actions[row, k]):
                return row * actions.shape[1] + k
    for row in range(len(rows)):
        given = actions[row % len(actions)]
        for k in range(given.size):
            entry = min(max(given[k], -1.0), 1.0)
            rows[row, k] = entry + centres[k] * (1 - abs(entry))
    return -1
