"""Gather what a controller does to a feeder, step by step, in memory that does not grow with the steps."""

from dataclasses import replace

import numpy as np

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.case.case import Case
from distgrid_env.compiled import kernel
from distgrid_env.envs.outcome import COST, FIRST_KIND, REWARD, Outcome
from distgrid_env.limits.counter import COUNT, LimitCounter
from distgrid_env.limits.table import LimitTable
from distgrid_env.powerflow.tables import CONVERGED

STEPS, SOLVED = REWARD + 1, REWARD + 2  # columns of the sums, after the scores and the reward


class DailyCounter:
    """Keeps each day's own violations beside the `total`. A day that is played again adds to its row."""

    def __init__(self, table: LimitTable, days: int) -> None:
        self.total = LimitCounter(table.lower, table.upper)
        self._runs, self._day_counts = table.runs, np.zeros((days, len(table)), dtype=np.int32)
        self._day: IntArray = np.zeros(0, dtype=np.int64)
        self._streams = self.total.new_streams(0)

    def add_step(self, outcome: Outcome) -> None:
        if outcome.day is not self._day:  # every reset makes a new array
            _add_rows(self._day_counts, self._day, self._streams[..., COUNT])
            self._day, self._streams = outcome.day, self.total.new_streams(len(outcome.day))
        self.total.add_columns(outcome.readings, self._runs, self._streams)

    def day_counts(self, days: IntArray) -> IntArray:
        """(days, series): the violations so far, with those of the episodes under way. `days` are all those played."""
        counts = self._day_counts[days]
        _add_rows(counts, np.searchsorted(days, self._day), self._streams[..., COUNT])
        return counts


def _add_rows(table: IntArray, places: IntArray, rows: IntArray) -> None:
    for place, row in zip(places.tolist(), rows, strict=True):  # np.add.at is ten times slower on whole rows
        table[place] += row


class Recorder:
    """Sums by series, by day and by time of day. Every node is counted, whether or not it is set aside."""

    def __init__(self, case: Case) -> None:
        self.case, rule, table = case, case.limits.counting, case.limited.stated
        self.counter = DailyCounter(table, len(case.days))
        self.under: DailyCounter | None = None
        """Of low voltage alone, where the case's rule counts the two sides apart."""
        if rule.sides_apart:
            voltages = table.only(["voltage"])
            self.under = DailyCounter(replace(voltages, upper=np.full(len(voltages), np.inf)), len(case.days))
        self.day_sums = np.zeros((len(case.days), SOLVED + 1))
        self.time_sums = np.zeros((case.days.steps, SOLVED + 1))
        self.given_kw = np.zeros(len(case.inverters))
        """Each inverter's active power, summed over the steps that `solved` counts by day and time."""
        self.solved = np.zeros((len(case.days), case.days.steps), dtype=np.int32)
        self.highest_scores = np.full(STEPS, -np.inf)

        self._period: IntArray | None = None  # of each step, where the rule takes means over several
        if rule.mean_minutes and rule.mean_minutes > case.days.step_minutes:
            self._period = np.append(case.days.minutes // rule.mean_minutes, -1)
        self._waiting: list[Outcome] = []

    def add(self, outcome: Outcome) -> None:
        if self._period is None:
            self._count(outcome)
            return
        if self._waiting and outcome.day is not self._waiting[0].day:
            self._count_means()
        self._waiting.append(replace(outcome, readings=outcome.readings.copy(), scores=outcome.scores.copy()))
        if self._period[outcome.step + 1] != self._period[outcome.step]:
            self._count_means()

    def _count(self, outcome: Outcome) -> None:
        self.counter.add_step(outcome)
        if self.under is not None:
            self.under.add_step(outcome)
        first_kw = self.case.grid.columns.inverter_kw.start
        _add_output(outcome.readings, first_kw, outcome.day, self.given_kw, self.solved[:, outcome.step])
        now = self.time_sums[outcome.step]
        _add_scores(outcome.scores, outcome.readings, outcome.day, self.day_sums, now, self.highest_scores)

    def _count_means(self) -> None:
        """Each waiting step is judged by its period's mean voltages and unbalance. A failed step stays one."""
        columns, limited = self.case.grid.columns, self.case.limited
        span = slice(columns.voltage_pu.start, columns.vuf_pct.stop)
        values = np.array([outcome.readings[:, span] for outcome in self._waiting])
        means = np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
        for outcome, own in zip(self._waiting, values, strict=True):
            outcome.readings[:, span] = np.where(np.isnan(own), np.nan, means)
            series = outcome.readings[:, limited.columns]
            outside = ~((series >= limited.lower) & (series <= limited.upper))
            outcome.scores[:, COST] = outside.any(axis=1)
            for column, kind in enumerate(limited.spans.values(), FIRST_KIND):
                outcome.scores[:, column] = outside[:, kind].any(axis=1)
            self._count(outcome)
        self._waiting = []


@kernel
def _add_scores(
    scores: FloatArray, readings: FloatArray, day: IntArray, day_sums: FloatArray, now: FloatArray, highest: FloatArray
) -> None:
    for row in range(len(scores)):
        sums = day_sums[day[row]]
        for column in range(len(highest)):
            value = scores[row, column]
            if not np.isnan(value):
                sums[column] += value
                now[column] += value
                highest[column] = max(highest[column], value)
        for totals in (sums, now):
            totals[len(highest)] += 1
            totals[len(highest) + 1] += readings[row, CONVERGED]


@kernel
def _add_output(readings: FloatArray, first_kw: int, day: IntArray, given_kw: FloatArray, solved: IntArray) -> None:
    for row in range(len(readings)):
        if readings[row, CONVERGED] > 0:
            solved[day[row]] += 1
            for unit in range(len(given_kw)):
                given_kw[unit] += readings[row, first_kw + unit]
