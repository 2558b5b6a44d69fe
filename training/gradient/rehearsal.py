"""Batches of training steps, as a controller would really meet them."""

import numpy as np
from torch import Tensor

from distgrid_env.arrays import IntArray
from distgrid_env.case.case import Case
from distgrid_env.devices.collection import switch_settings
from distgrid_env.envs.simulator import Simulator
from distgrid_env.lanes import WIDTH
from distgrid_env.powerflow.adjoint import Adjoint
from policies.base import Policy
from training.gradient.layer import FeederOutput, equilibrium

TOLERANCE_PU = 1e-6  # ample for a gradient; the counts that choose the result use the simulator's own
_VALUES_PLAYED = 2_500_000
_DAYS_WITH_CONTROLS = 32  # which take many power flows to settle at each step
_DAYS_TO_SHARE = 2 * WIDTH  # an odd number of the kernel's blocks would leave threads waiting


class Rehearsal:
    """Draws on all of the training days or, after `play`, on those that were played.

    What a policy observes, and where the feeder's own controls put their taps, depend on the day so far. Only
    playing whole days reveals them.
    """

    def __init__(self, case: Case) -> None:
        self._case, self._adjoint = case, Adjoint(case.grid)
        self.days = case.days_of("train")

    def play(self, policy: Policy, generator: np.random.Generator, *, columns: IntArray | None = None) -> None:
        """Play as many days as is quick, and keep `columns` of the observations as `seen` (steps, days, columns)."""
        case, kept = self._case, np.zeros(0, dtype=int) if columns is None else columns
        count = max(8, _VALUES_PLAYED // (case.days.steps * max(len(kept), len(case.feeder.node_names))))
        if case.devices.automatic:
            count = min(count - count % _DAYS_TO_SHARE or count, _DAYS_WITH_CONTROLS)
        self.days = generator.permutation(case.days_of("train"))[:count]
        simulator = Simulator(case, copies=len(self.days), control=policy.control, observe=columns is not None)
        observations = simulator.reset(self.days, generator.integers(2**62, size=len(self.days)))
        policy.prepare(case)
        seen, states = [], []
        while not simulator.finished:
            seen.append(observations[:, kept])
            observations, outcome = simulator.step(policy(observations))
            states.append(outcome.devices)
        self.seen = np.array(seen)
        self._states = {name: np.array([state[name] for state in states]) for name in states[0]}

    def draw(self, rows: int, generator: np.random.Generator) -> tuple[IntArray, IntArray]:
        """Steps, and indices into `days`. An even spread over the day gives steadier rates than independent draws."""
        steps = self._case.days.steps
        step = (np.arange(rows) * steps // rows + generator.integers(steps)) % steps
        return step, generator.integers(len(self.days), size=rows)

    def solve(self, step: IntArray, day: IntArray, **tables: Tensor) -> FeederOutput:
        """Under the inverters' `setpoint_kvar` or curves, as `equilibrium` takes them."""
        case, switches = self._case, None
        if case.devices.automatic:
            state = {name: table[step, day] for name, table in self._states.items()}
            switches = switch_settings(state)
        conditions = case.days.at(self.days[day], step)
        return equilibrium(self._adjoint, conditions, tol=TOLERANCE_PU, switches=switches, **tables)
