"""What a controller did to a feeder: its rates of violation, their bounds, and its costs."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.envs.outcome import COST, CURTAILED, FIRST_KIND, LOSSES, OBJECTIVE, REWARD, SWITCHES
from distgrid_env.evaluation.bound import block_rates, worst_bound
from distgrid_env.evaluation.recorder import SOLVED, STEPS, Recorder
from distgrid_env.limits.customers import worst_of_loads
from distgrid_env.limits.kinds import JOINT, KINDS, RATE_KINDS, check_kind
from distgrid_env.scenarios.settings import block_of, clock_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from distgrid_env.evaluation.replay import Replay


BOUNDED = ("voltage", "unbalance", JOINT)
"""The rates whose bounds are attributes, and columns of results.csv."""


class Statistics:
    """Violation rates, their confidence bounds, and costs. `evaluate` and the recording wrappers return this.

    A rate is a fraction of all steps, at the worst place that is not set aside. A step whose power flow failed breaks
    every limit, and costs as much as the dearest step of the controller or of no control. The bounds are NaN on days
    that the policy was fitted or chosen on, and on days that mostly repeat one another.

    The figures of `summary()` are attributes too, and mean what the columns of results.csv do. `rate(kind)` and
    `bound(kind)` give any kind of limit. The tables are DataFrames:

    | table | a row for each | columns |
    |---|---|---|
    | `nodes` | customer voltage | `violation`, `under`, `over`, `min_pu`, `mean_pu`, `max_pu`, and the depths below |
    | `buses` | three-phase bus | the same without the sides, for the unbalance factor, ending in `_pct` |
    | `inverters`, `lines`, `transformers` | one with a limit | the same, for loading per unit of that limit |
    | `customers` | load | `violation` of its worst voltage, and `set_aside` |
    | `days`, `months` | date, month of the year | each kind's worst rate; a day's costs, and a month's `days` |
    | `times` | time of day | the share of days with a violation of each kind, and the mean objective and losses |

    `worst_depth_pu` and `mean_depth_pu` are distances beyond the limit. `longest_minutes` ends with the day.
    `inverters` also has each one's `curtailed_share` of its available energy.
    """

    voltage_violation: float  # there is one such rate for every kind of limit
    outer_violation: float
    joint_violation: float

    def __init__(
        self,
        recorder: Recorder,
        *,
        unseen: bool,
        confidence: float = 0.95,
        infeasible_steps: int = 0,
        replay: Replay | None = None,
    ) -> None:
        self.replay = replay
        self.case, self.unseen, self.confidence = recorder.case, unseen, confidence
        self._counter = copy.deepcopy(recorder.counter.total)
        self._played = np.flatnonzero(recorder.day_sums[:, STEPS])
        self._day_sums, self._time_sums = recorder.day_sums[self._played], recorder.time_sums.copy()
        self._day_counts = recorder.counter.day_counts(self._played)
        self._under_counts = None if recorder.under is None else recorder.under.day_counts(self._played)
        self._given_kw, self._solved = recorder.given_kw.copy(), recorder.solved[self._played]
        self._spans, self._held = self.case.limited.spans, self.case.limited.held
        if (self._day_sums[:, SOLVED] < self._day_sums[:, STEPS]).any():
            self._charge_failed_steps(recorder.highest_scores)
        totals = self._day_sums.sum(axis=0)

        self.steps = int(totals[STEPS])
        self.failed_steps = self.steps - int(totals[SOLVED])
        self.infeasible_steps = infeasible_steps
        """Where a policy that optimises at each step found no action within its limits."""
        self._rates: dict[str, float] = {}
        for kind in RATE_KINDS:
            setattr(self, f"{kind}_violation", self.rate(kind))
        costs = {name: float(value) for name, value in self._costs(totals).items()}
        self.objective, self.losses_kw = costs["objective"], costs["losses_kw"]
        self.curtailed_kwh, self.switches = costs["curtailed_kwh"], costs["switches"]
        self.reward = costs["reward"]
        """The environment's own, summed over a day."""
        self.lost_kwh = costs["lost_kwh"]
        """Losses plus curtailment, a day."""
        lowest, highest = (ends[self._spans["voltage"]] for ends in (self._counter.minimum, self._counter.maximum))
        solved = self.failed_steps < self.steps and lowest.size
        self.voltage_min_pu = float(lowest.min()) if solved else math.nan
        self.voltage_max_pu = float(highest.max()) if solved else math.nan
        vuf_pct = self._counter.means[self._spans["unbalance"]]
        self.vuf_pct = float(vuf_pct.mean()) if vuf_pct.size else math.nan

    def rate(self, kind: str) -> float:
        """The rate of the worst place for a kind of limit, such as "voltage" or "thermal", or the "joint" rate."""
        if kind not in self._rates:  # a report asks hundreds of times, and a large feeder has millions of counts
            self._rates[kind] = float(self._budgeted_counts(kind).sum(axis=0).max(initial=0)) / max(self.steps, 1)
        return self._rates[kind]

    def daily_rates(self, kind: str) -> FloatArray:
        """(days, series) of one kind, or (days, 1) for "joint". A node that is set aside has zeros.

        Where the case's rule counts low and high voltage apart, a node's rates are those of its worse side.
        """
        counts = self._budgeted_counts(kind)
        if kind == "voltage" and self._under_counts is not None:
            under, over = np.hsplit(counts, 2)
            counts = np.where(under.sum(axis=0) > over.sum(axis=0), under, over)
        return counts / self._day_sums[:, [STEPS]]

    def unit_rates(self, kind: str) -> FloatArray:
        """The rates of all that a budget applies to, over the independent units: days, or the split's blocks."""
        blocks = block_of(self.case.days.dates, self.case.settings.split.block_days)
        return block_rates(self._budgeted_counts(kind) / self._day_sums[:, [STEPS]], blocks[self._played])

    def bound(self, kind: str) -> float:
        """An upper confidence bound on `rate(kind)` for new days like these."""
        if not (self.unseen and self.steps):
            return math.nan
        if check_kind(kind) not in (*self.case.limited.bounded, JOINT) and not self.failed_steps:
            return 0.0  # there is no limit to break
        distinct = self.case.days.distinct(self._played)
        if not distinct.enough:
            return math.nan
        return worst_bound(self.unit_rates(kind), confidence=distinct.discounted(self.confidence))

    @cached_property
    def worst_month_violation(self) -> float:
        """The highest voltage rate of any node in any month of the year."""
        return float(worst_rates([self], "voltage", self._month).max()) if self.steps else math.nan

    @cached_property
    def customers_within(self) -> float:
        """The share of all loads, set aside or not, whose every voltage keeps the voltage budget."""
        rates = worst_of_loads(self.case.feeder, self._node_rates())
        return float(np.mean(rates <= self.case.budgets.voltage)) if rates.size and self.steps else math.nan

    @cached_property
    def voltage_bound(self) -> float:
        return self.bound("voltage")

    @cached_property
    def unbalance_bound(self) -> float:
        return self.bound("unbalance")

    @cached_property
    def joint_bound(self) -> float:
        return self.bound("joint")

    @property
    def within_budget(self) -> bool:
        """Whether the measured rates keep all of the case's budgets."""
        return all(self.rate(kind) <= budget for kind, budget in self.case.active_budgets.items())

    def summary(self) -> dict[str, Any]:
        """The headline figures, named as the columns of results.csv."""
        rates = [f"{kind}_violation" for kind in RATE_KINDS]
        bounds = [f"{kind}_bound" for kind in BOUNDED]
        costs = ["objective", "vuf_pct", "losses_kw", "curtailed_kwh", "lost_kwh", "switches", "reward"]
        ranges = ["voltage_min_pu", "voltage_max_pu", "worst_month_violation", "customers_within"]
        counts = ["steps", "failed_steps", "infeasible_steps"]
        names = (*rates, *bounds, *costs, *ranges, *counts)
        return {name: getattr(self, name) for name in names} | {"days": len(self._played)}

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Each customer voltage: its rates, its range in pu, and the depth and longest duration of its violations."""
        span = self._spans["voltage"]
        sides = {"under": self._counter.under_rates[span], "over": self._counter.over_rates[span]}
        nodes = self._series_table("voltage", sides).assign(violation=self._node_rates())
        return nodes if self.case.budgets.customers is None else nodes.assign(set_aside=~self._held[span])

    @cached_property
    def customers(self) -> pd.DataFrame:
        """Each load: the rate of its worst voltage, and whether it is set aside."""
        names, rates = self.case.feeder.load_names, worst_of_loads(self.case.feeder, self._node_rates())
        return _frame({"violation": rates, "set_aside": np.isin(names, self.case.set_aside.loads)}, "load", names)

    @cached_property
    def buses(self) -> pd.DataFrame:
        """Each three-phase bus's unbalance factor, in percent."""
        return self._series_table("unbalance", {})

    @cached_property
    def inverters(self) -> pd.DataFrame:
        """Each inverter's apparent power, per unit of its rating, and the share of its available energy lost."""
        days, steps = self.case.days, np.arange(self.case.days.steps)
        each = zip(self._played.tolist(), self._solved, strict=True)
        available_kw = sum((solved @ days.at(day, steps).available_kw for day, solved in each), 0 * self._given_kw)
        lost = (available_kw - self._given_kw).clip(min=0) / np.maximum(available_kw, 1e-12)
        return self._series_table("inverter", {}).assign(curtailed_share=lost.round(12))

    @cached_property
    def lines(self) -> pd.DataFrame:
        """Each limited line's current, per unit of its limit."""
        return self._series_table("thermal", {})

    @cached_property
    def transformers(self) -> pd.DataFrame:
        """Each transformer's current, per unit of that at its nameplate kVA, if the case limits them."""
        return self._series_table("transformer", {})

    @cached_property
    def months(self) -> pd.DataFrame:
        """Each month of the year, from 1, over all the years: its days, and the worst place's rate of each kind."""
        months, days = np.unique(self._month, return_counts=True)
        rates = {f"{kind}_violation": worst_rates([self], kind, self._month) for kind in RATE_KINDS}
        return _frame({"days": days} | rates, "month", months)

    @cached_property
    def days(self) -> pd.DataFrame:
        """Each day: the worst series' rate of each kind, the joint rate, and the costs."""
        rates = {f"{kind}_violation": self.daily_rates(kind).max(axis=1, initial=0.0) for kind in RATE_KINDS}
        return _frame(rates | self._costs(self._day_sums.T), "date", self.case.days.dates[self._played])

    @cached_property
    def times(self) -> pd.DataFrame:
        """Each time of day: the share of days with any violation of each kind."""
        sums = self._time_sums.T
        columns = {kind: FIRST_KIND + index for index, kind in enumerate(KINDS)} | {JOINT: COST}
        rates = {f"{kind}_violation": _ratio(sums[column], sums[STEPS]) for kind, column in columns.items()}
        means = {name: value for name, value in self._costs(sums).items() if name in ("objective", "losses_kw")}
        return _frame(rates | means, "time", [clock_of(minute) for minute in self.case.days.minutes])

    def plot(self, kind: str | None = None) -> Figure:
        """Draw what the controller did to the feeder. A notebook shows the figure, and `savefig` writes it.

        Args:
            kind: "map", "distance", "day", "calendar", "curves" or "curtailment"; by default all that apply.
                "distance", "day" and "curves" run the controller again on a few days, so they need statistics
                straight from `evaluate`, not pickled or recorded ones.
        """
        from distgrid_env.plots.gallery import one_figure
        from distgrid_env.plots.runs import Run

        return one_figure(kind, [Run(self.case.name, self)])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"replay": None}  # a controller need not be picklable

    def _repr_html_(self) -> str:
        shown = {
            name: f"{value:,}" if isinstance(value, int) else f"{value:.4g}" for name, value in self.summary().items()
        }
        return _frame({self.case.name: list(shown.values())}, "", list(shown)).to_html(index_names=False)

    @property
    def _month(self) -> IntArray:
        return self.case.days.dates[self._played].astype("datetime64[M]").astype(int) % 12 + 1

    def _span(self, kind: str) -> slice:
        return self._spans[check_kind(kind)]

    def _counts(self, kind: str) -> FloatArray:
        """(days, series) of violations. Where voltage is counted by side, the low sides come before the high ones."""
        if kind == JOINT:
            return self._day_sums[:, [COST]]
        counts = self._day_counts[:, self._span(kind)]
        if kind != "voltage" or self._under_counts is None:
            return counts.astype(float)
        failed = self._day_sums[:, [STEPS]] - self._day_sums[:, [SOLVED]]  # these count on both sides
        return np.hstack([self._under_counts, counts - self._under_counts + failed])

    def _budgeted_counts(self, kind: str) -> FloatArray:
        counts = self._counts(kind)
        if kind == JOINT or self._held.all():
            return counts
        return counts * np.resize(self._held[self._spans[kind]], counts.shape[1])

    def _node_rates(self) -> FloatArray:
        sides = 1 if self._under_counts is None else 2
        return self._counts("voltage").sum(axis=0).reshape(sides, -1).max(axis=0) / max(self.steps, 1)

    def _charge_failed_steps(self, highest_scores: FloatArray) -> None:
        """Left out of the means, a collapse at the dearest steps would make a controller look cheap."""
        columns, case = [OBJECTIVE, LOSSES, CURTAILED], self.case
        charges = highest_scores[columns]
        if np.isfinite(charges).all():
            for day in self._played.tolist():
                flow = case.solve(case.days.at(day, np.arange(case.days.steps)))
                costs = [case.objective(flow), flow.losses_kw, flow.curtailed_kw]
                charges = np.fmax(charges, np.fmax.reduce(costs, axis=1))
        else:  # no step was solved, so there is no cost to speak of
            charges[:] = np.nan
        for sums in (self._day_sums, self._time_sums):
            sums[:, columns] += (sums[:, [STEPS]] - sums[:, [SOLVED]]) * charges

    def _costs(self, sums: FloatArray) -> dict[str, FloatArray]:
        """Means over the steps; energy and switching are per day."""
        days = self.case.days
        hours = days.steps * days.step_minutes / 60
        return {
            "objective": _ratio(sums[OBJECTIVE], sums[STEPS]),
            "losses_kw": _ratio(sums[LOSSES], sums[STEPS]),
            "curtailed_kwh": _ratio(sums[CURTAILED], sums[STEPS]) * hours,
            "lost_kwh": _ratio(sums[LOSSES] + sums[CURTAILED], sums[STEPS]) * hours,
            "switches": _ratio(sums[SWITCHES], sums[STEPS]) * days.steps,
            "reward": _ratio(sums[REWARD], sums[STEPS]) * days.steps,
        }

    def _series_table(self, kind: str, extra: dict[str, FloatArray]) -> pd.DataFrame:
        counter, span, unit = self._counter, self._spans[kind], KINDS[kind].unit
        columns = {
            f"min_{unit}": np.where(np.isfinite(counter.minimum), counter.minimum, np.nan),
            f"mean_{unit}": counter.means,
            f"max_{unit}": np.where(np.isfinite(counter.maximum), counter.maximum, np.nan),
            f"worst_depth_{unit}": counter.worst_depths,
            f"mean_depth_{unit}": counter.mean_depths,
            "longest_minutes": counter.longest_run * self.case.days.step_minutes,
        }
        table = {"violation": counter.rates[span]} | extra | {name: values[span] for name, values in columns.items()}
        return _frame(table, KINDS[kind].place, self.case.limited.places[span])

    def __repr__(self) -> str:
        return "Statistics(" + ", ".join(f"{name}={value:.4g}" for name, value in self.summary().items()) + ")"


def worst_rates(splits: Sequence[Statistics], kind: str, periods: IntArray) -> FloatArray:
    """The worst place's rate in each period, in sorted order. `periods` labels the days of each split in turn."""
    labels, period = np.unique(periods, return_inverse=True)
    counts = np.vstack([stats._budgeted_counts(kind) for stats in splits])
    totals = np.array([counts[period == index].sum(axis=0) for index in range(len(labels))], ndmin=2)
    steps = np.bincount(period, np.concatenate([stats._day_sums[:, STEPS] for stats in splits]))
    return totals.max(axis=1, initial=0.0) / steps


def _ratio(total: FloatArray, count: FloatArray) -> FloatArray:
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _frame(columns: dict[str, Any], name: str, index: Any) -> pd.DataFrame:
    import pandas as pd  # only now, so that stepping an environment never waits for it

    return pd.DataFrame(columns, index=pd.Index(index, name=name))
