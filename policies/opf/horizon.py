"""The convex program over a horizon, and the rounding of its taps and capacitors."""

import warnings

import cvxpy as cp
import numpy as np

from distgrid_env.arrays import BoolArray, FloatArray, IntArray
from policies.opf.plans import LinearModel, PlanSpace

MARGIN = 0.03
"""How far inside its limits a plan aims, in their scales: 0.0003 pu of voltage."""
_STEADINESS = 1e-4  # a little curvature, so that a tie moves nothing
_REACH = np.array([0.0, -1.0, 1.0, -2.0, 2.0])  # the moves that rounding tries, nearest first
_SWEEPS = 3
_SOLVER = {
    "tol_gap_abs": 1e-3,
    "tol_gap_rel": 1e-5,
    "tol_feas": 1e-5,
    "direct_solve_method": "qdldl",
    "iterative_refinement_enable": False,
}


class HorizonProgram:
    """With x the plan, d = x - the plan that was linearised around, and t running over the steps:

        minimise    sum of  gradient[t] d[t] + |root' d[t]|^2 / 2 + wear |x[t] - x[t-1]| + price[t] slack[t]
                    less the worth of the charge that is left
        subject to  excess[t] + slopes[t] d[t] + MARGIN <= slack[t],   slack[t] >= 0
                    each variable within its range, and each battery's charge within its capacity

    It is compiled once. Of each family of bounds that move alike, only the one that is furthest out is in it.
    """

    def __init__(self, space: PlanSpace, steps: int, root: FloatArray, families: IntArray, price: FloatArray) -> None:
        self._members = [np.flatnonzero(families == label) for label in np.unique(families)]
        shape, rows, prices = (steps, space.size), len(self._members), space.prices
        self._is_whole = np.isin(np.arange(space.size), space.whole)
        self._x = x = cp.Variable(shape)
        self._slack = slack = cp.Variable(steps, nonneg=True)
        self._gradient, self._lowest, self._highest = (cp.Parameter(shape) for _ in range(3))
        self._slopes = [cp.Parameter((rows, space.size)) for _ in range(steps)]
        self._room, self._held = cp.Parameter((steps, rows)), cp.Parameter(space.size)
        self._curvature = root @ root.T + _STEADINESS * np.eye(space.size)
        cost = cp.sum(cp.multiply(self._gradient, x)) + price @ slack
        cost += sum(cp.quad_form(x[t], self._curvature / 2, assume_PSD=True) for t in range(steps))
        limits = [x >= self._lowest, x <= self._highest]
        limits += [self._slopes[t] @ x[t] <= self._room[t] + slack[t] for t in range(steps)]
        if space.whole.size:
            cost += prices.switch * cp.sum(cp.abs(cp.diff(cp.vstack([self._held[None], x])[:, space.whole], axis=0)))

        batteries = space.case.devices.batteries
        self._stored = cp.Parameter(len(batteries.names)) if batteries.names else None
        if self._stored is not None:
            given, taken = (cp.Variable((steps, len(batteries.names)), nonneg=True) for _ in range(2))
            stored, share = cp.Variable(given.shape), space.hours * batteries.kw / batteries.kwh  # of the capacity
            gained = taken @ np.diag(share * batteries.efficiency) - given @ np.diag(share / batteries.efficiency)
            limits += [x[:, space.spans["batteries"]] == given - taken, given + taken <= 1, stored >= 0, stored <= 1]
            limits += [cp.diff(cp.vstack([self._stored[None], stored]), axis=0) == gained]
            surplus_kwh = stored[-1] @ batteries.kwh - batteries.initial["stored_kwh"].sum()
            cost -= cp.minimum(prices.surplus_kwh * surplus_kwh, prices.shortfall_kwh * surplus_kwh)
        self._problem = cp.Problem(cp.Minimize(cost), limits)
        self.binding: BoolArray | None = None
        """(steps, bounds), if given: each solve marks those that bind, and keeps those that are marked."""

    @property
    def conceded(self) -> float:
        """How far beyond a limit the last plan's first step is, as far as the program can tell."""
        return float(self._slack.value[0]) - MARGIN

    def solve(
        self, model: LinearModel, ranges: FloatArray, held: FloatArray, charge_share: FloatArray
    ) -> FloatArray | None:
        """The best plan, or None if the solver fails. At an episode's end the model is the shorter."""
        steps, each = len(model.plan), np.arange(len(model.plan))[:, None]
        worst = np.column_stack([own[model.excess[:, own].argmax(axis=1)] for own in self._members])
        if self.binding is not None:  # they take the places of those with the most room
            rank = np.where(self.binding, 0.0, -np.inf)
            rank[each, worst] = np.maximum(rank[each, worst], model.excess[each, worst])
            worst = np.argsort(-rank, axis=1, kind="stable")[:, : worst.shape[1]]
        slopes = model.slopes[each, :, worst]
        room = (slopes @ model.plan[:, :, None])[:, :, 0] - model.excess[each, worst] - MARGIN

        def padded(table: FloatArray, value: FloatArray | float = 0.0) -> FloatArray:
            return np.concatenate([table, np.broadcast_to(value, (len(self._slopes) - steps, *table.shape[1:]))])

        # After the end, nothing is injected, and taps are free to stay wherever they are.
        self._lowest.value, self._highest.value = (padded(end, end[-1] * self._is_whole) for end in ranges)
        self._gradient.value = padded(model.gradient - model.plan @ self._curvature)
        self._room.value, self._held.value = padded(room, 1.0), held
        for parameter, table in zip(self._slopes, padded(slopes), strict=True):
            parameter.value = table
        if self._stored is not None:
            self._stored.value = charge_share
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # of inaccuracy, or of size: every plan is checked in AC
                self._problem.solve(cp.CLARABEL, **_SOLVER)
        except cp.SolverError:
            return None
        if self._x.value is None:
            return None
        plan = self._x.value[:steps]
        if self.binding is not None:
            self.binding[each, worst] |= (slopes @ plan[:, :, None])[:, :, 0] > room - MARGIN
        return plan.clip(*ranges)


def families_of(slopes: FloatArray, count: int) -> IntArray:
    """A label for each bound, from their slopes (variables, bounds): the nearest of `count` that differ the most."""
    directions = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-12)
    moves = np.linalg.norm(slopes, axis=0) > 1e-9
    likeness = [directions.T @ directions[:, np.abs(slopes).sum(axis=0).argmax()]]
    while len(likeness) < count and (nearest := np.where(moves, np.max(likeness, axis=0), 1.0)).min() < 0.9999:
        likeness.append(directions.T @ directions[:, nearest.argmin()])
    return np.argmax(likeness, axis=0)


def rounded(
    plan: FloatArray,
    model: LinearModel,
    root: FloatArray,
    space: PlanSpace,
    ranges: FloatArray,
    held: FloatArray,
    price: float,
) -> FloatArray:
    """Whole positions: the nearest ones, and then for each device in turn its best path, by dynamic programming."""
    plan = plan.copy()
    plan[:, space.whole] = np.rint(plan[:, space.whole])
    excess = model.excess + ((plan - model.plan)[:, None] @ model.slopes)[:, 0] + MARGIN
    for _ in range(_SWEEPS):
        before = plan.copy()
        for device in space.whole:
            options = (plan[:, [device]] + _REACH).clip(*ranges[:, :, [device]])
            moves, slopes = options - plan[:, [device]], model.slopes[:, device]
            near = (excess + _REACH.max() * np.abs(slopes) > 0).any(axis=0)
            beyond = np.maximum(excess[:, None, near] + moves[:, :, None] * slopes[:, None, near], 0.0)
            # The sum rewards mending one phase while another is still out.
            gradient = model.gradient[:, device] + (plan - model.plan) @ root @ root[device]
            costs = moves * (gradient[:, None] + moves * (root[device] @ root[device]) / 2)
            costs += price * (beyond.max(2, initial=0.0) + 0.01 * beyond.sum(2))
            path = _cheapest_path(options, costs, held[device], space.prices.switch)
            excess += (path - plan[:, device])[:, None] * slopes
            plan[:, device] = path
        if (plan == before).all():
            break
    return plan


def _cheapest_path(options: FloatArray, costs: FloatArray, start: float, wear: float) -> FloatArray:
    """One of each step's options (steps, options), for their costs plus the wear of moving between them."""
    to_come, choices = costs[-1], []
    for step in range(len(options) - 2, -1, -1):
        totals = wear * np.abs(options[step, :, None] - options[step + 1]) + to_come
        choices.append(totals.argmin(axis=1))
        to_come = costs[step] + totals.min(axis=1)
    path = [int((wear * np.abs(options[0] - start) + to_come).argmin())]
    for choice in reversed(choices):
        path.append(choice[path[-1]])
    return options[np.arange(len(options)), path]
