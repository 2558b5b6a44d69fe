"""One step of model-predictive control: linearise along the last plan, optimise, and check the result in AC."""

import numpy as np

from distgrid_env.arrays import FloatArray
from distgrid_env.case.case import Case
from distgrid_env.devices.base import State
from distgrid_env.envs.rewards import VIOLATION_PENALTY
from distgrid_env.inverters.controls import Control
from distgrid_env.scenarios.days import Conditions
from policies.opf.horizon import MARGIN, HorizonProgram, families_of, rounded
from policies.opf.plans import LinearModel, PlanSpace

_PASSES = 4
_GAIN_WORTH_A_PASS = 0.2  # in units of reward, where a typical step costs 1
_ROWS, _FEWEST_FAMILIES = 80, 12  # of limits in the program, and in each of its steps
_WEAR_FACTOR, _LATER_MARGIN = 2.0, 0.7  # the second in scales of the limits
_EXCESS_PRICE = 3.0  # for each scale, in penalties for a violation
_LATER_WEIGHT = 0.8  # of an excess, for each step ahead, where batteries may run out


class Planner:
    """Minimises the cost that `Feeder-v1` would charge over `steps` steps, with the limits as soft constraints."""

    def __init__(self, case: Case, control: Control, steps: int, *, sure: bool) -> None:
        """Unless it is `sure` of the later steps, it allows for having to undo a move of a tap or a capacitor."""
        self.space = space = PlanSpace(case, control)
        wary = bool(not sure and steps > 1 and space.whole.size and space.prices.switch)
        self._later_margins = _LATER_MARGIN * wary * (np.arange(steps)[:, None] > 0)
        space.prices = space.prices._replace(switch=space.prices.switch * (_WEAR_FACTOR if wary else 1))
        self._violation = space.prices.violation or VIOLATION_PENALTY
        self._price = _EXCESS_PRICE * self._violation
        # A battery that cannot mend every step would otherwise spread the excess evenly, and break the limit in all.
        self._prices = self._price * (_LATER_WEIGHT if case.devices.batteries.names else 1.0) ** np.arange(steps)
        samples, state = case.conditions("train", samples=64), case.devices.initial_state(1)
        solved = case.solve(samples).converged
        typical = samples[np.argsort(np.where(solved, samples.available_kw.sum(axis=1), -np.inf))[-1:]]  # the sunniest
        slopes = space.linearised(typical, state, space.holding(state)[None])[0].slopes[0]
        families = families_of(slopes, max(_FEWEST_FAMILIES, _ROWS // steps))
        self._root = space.curvature_root(typical, state)
        self._program = HorizonProgram(space, steps, self._root, families, self._prices)

    def plan(self, ahead: Conditions, state: State, last_plan: FloatArray | None) -> tuple[FloatArray, bool]:
        """The best plan met, and whether its first step keeps the limits. `state` is that of one copy."""
        space, ranges, held = self.space, self.space.ranges(ahead), self.space.holding(state)
        earlier = held[None] if last_plan is None else last_plan
        plan = earlier[np.minimum(np.arange(1, len(ahead) + 1), len(earlier) - 1)].clip(*ranges)
        plan = space.within_charge(plan, state)[0]
        best: tuple[float, FloatArray, bool] | None = None
        missed = 0.0  # the margin added by passes whose linear model overlooked a violation
        for _ in range(_PASSES):
            model, cost = space.linearised(ahead, state, plan)
            if best is None and space.whole.size < space.size:  # or else the passes could swing between two bounds
                self._program.binding = np.zeros(model.excess.shape, dtype=bool)
            before = self._judged(plan, cost, model.excess, state)
            margins = missed + self._later_margins[: len(plan)]
            proposal = self._proposal(model._replace(excess=model.excess + margins), ranges, state)
            if proposal is None:
                return (best or before)[1:]
            cost, excess = space.measure(space.solve(ahead, state, proposal))
            after = self._judged(proposal, cost, excess, state)
            best = min(best or before, after, key=lambda judged: judged[0])
            foreseen = self._program.conceded > 0
            if space.whole.size == space.size:  # the rounding had the last word, and looks at every bound
                foreseen = (model.excess[0] + (proposal[0] - plan[0]) @ model.slopes[0]).max() > 0
            # A longer plan is improved again at the next step anyway.
            if (after[2] or foreseen) and (len(plan) > 1 or abs(before[0] - after[0]) < _GAIN_WORTH_A_PASS):
                break
            if not (after[2] or foreseen):
                # Rounding moves the other variables far, and the next pass is likely to err by as much again.
                missed += MARGIN + (np.nan_to_num(excess[0].max()) if 0 < space.whole.size < space.size else 0.0)
            plan = proposal
        assert best is not None
        return best[1:]

    def _proposal(self, model: LinearModel, ranges: FloatArray, state: State) -> FloatArray | None:
        space, held = self.space, self.space.holding(state)
        charge_share = state["stored_kwh"][0] / space.case.devices.batteries.kwh
        plan = self._program.solve(model, ranges, held, charge_share)
        if plan is not None and space.whole.size:
            plan = rounded(plan, model, self._root, space, ranges, held, self._price)
            if space.whole.size < space.size:  # the others make up for the rounding
                fixed = ranges.copy()
                fixed[:, :, space.whole] = plan[:, space.whole]
                plan = self._program.solve(model, fixed, held, charge_share)
        return None if plan is None else space.within_charge(plan, state)[0]

    def _judged(
        self, plan: FloatArray, cost: FloatArray, excess: FloatArray, state: State
    ) -> tuple[float, FloatArray, bool]:
        """The plan's whole cost by its AC power flows, the plan, and whether its first step keeps the limits."""
        space, prices = self.space, self.space.prices
        beyond = np.maximum((excess + self._later_margins[: len(plan)]).max(axis=1), 0.0)
        total = np.nan_to_num(cost + self._prices[: len(plan)] * beyond, nan=prices.failure + 100 * self._price).sum()
        total += prices.switch * np.abs(np.diff(plan, axis=0, prepend=space.holding(state)[None])[:, space.whole]).sum()
        gained_kwh = space.within_charge(plan, state)[1] - space.case.devices.batteries.initial["stored_kwh"].sum()
        kept = bool(beyond[0] == 0)
        return float(total - prices.worth(np.array(gained_kwh)) + self._violation * (not kept)), plan, kept
