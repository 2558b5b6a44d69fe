"""How a step is judged."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.case.case import Case
from distgrid_env.compiled import kernel
from distgrid_env.devices.base import State
from distgrid_env.limits.counter import worst_excess
from distgrid_env.limits.kinds import KINDS
from distgrid_env.powerflow.tables import CONVERGED, CURTAILED_KW, LOSSES_KW, Columns
from distgrid_env.threads import share_rows

FAILED_REWARD = -10.0
READINGS_FOR_A_THREAD = 250_000
"""Judging or counting fewer does not repay waking one."""

SCORES = (
    "cost", *(f"cost_{kind}" for kind in KINDS), "voltage_excess_pu",
    "objective", "losses_kw", "curtailed_kw", "switches"
)  # fmt: skip
COST, FIRST_KIND = 0, 1
VOLTAGE_EXCESS, OBJECTIVE, LOSSES, CURTAILED, SWITCHES, REWARD = range(1 + len(KINDS), len(SCORES) + 1)


@dataclass(slots=True)
class Outcome:
    """One step of every copy of the feeder, under the actions just taken."""

    day: IntArray
    step: int | IntArray  # of the day: an array where the copies' clocks differ
    readings: FloatArray  # as in `PowerFlow`
    scores: FloatArray  # a row for each copy: SCORES, then the reward
    devices: State

    def info(self, columns: Columns, row: int | None = None) -> dict[str, Any]:
        """Gymnasium's `info`: for one copy, or with an array over the copies under each key."""
        info: dict[str, Any]
        if row is None:
            readings, info = self.readings, dict(zip(SCORES, self.scores.T, strict=False))
            info["converged"] = readings[:, CONVERGED] > 0
        else:
            readings, info = self.readings[row], dict(zip(SCORES, self.scores[row].tolist(), strict=False))
            info["converged"] = readings.item(CONVERGED) > 0
        info["voltage_pu"] = readings[..., columns.voltage_pu]
        info["vuf_pct"] = readings[..., columns.vuf_pct]
        info["inverter_kw"] = readings[..., columns.inverter_kw]
        info["inverter_kvar"] = readings[..., columns.inverter_kvar]
        return info


class Rules(NamedTuple):
    lower: FloatArray
    upper: FloatArray
    runs: IntArray  # of `LimitTable`
    terms: IntArray  # (terms, 3): the objective's first and end columns in the readings, and their power
    reward_per_objective: float
    violation_penalty: float
    switching_penalty: float

    @classmethod
    def of(cls, case: Case) -> "Rules":
        limited, reward = case.limited, case.settings.reward
        spans = ((getattr(case.grid.columns, term.reading), term.power) for term in case.objective.terms)
        terms = np.array([(span.start, span.stop, power) for span, power in spans])
        penalties = reward.violation_penalty, reward.switching_penalty
        return cls(limited.lower, limited.upper, limited.runs, terms, -1 / case.objective_scale, *penalties)


def score(fields: tuple[Any, ...], readings: FloatArray, weights: FloatArray, switches: FloatArray) -> FloatArray:
    """`Outcome.scores`, for as many rows as `switches` has. `weights` has as many, or one."""
    scores = np.empty((len(switches), REWARD + 1))
    if readings.size < 2 * READINGS_FOR_A_THREAD:  # a single step would notice the cost of sharing
        _score(fields, readings, weights, switches, scores)
        return scores

    def score_share(first: int, end: int) -> None:
        rows = slice(first, end)
        _score(fields, readings[rows], weights[rows] if len(weights) > 1 else weights, switches[rows], scores[rows])

    share_rows(score_share, len(scores), -(-READINGS_FOR_A_THREAD // readings.shape[1]))
    return scores


@kernel
def _score(
    fields: tuple[Any, ...], readings: FloatArray, weights: FloatArray, switches: FloatArray, scores: FloatArray
) -> None:
    """Fill each row of `scores`. A failed solve, which is NaN, breaks every kind of limit.

    `fields` are those of `Rules`. numba tells the type of a plain tuple sooner.
    """
    rules = Rules(*fields)
    for row in range(len(scores)):
        values, result = readings[row], scores[row]
        result[COST] = excess = 0.0
        for kind in range(len(rules.runs)):
            worst = worst_excess(values, rules.runs[kind], rules.lower, rules.upper)
            result[FIRST_KIND + kind] = worst > 0
            result[COST] = max(result[COST], result[FIRST_KIND + kind])
            if kind == 0:  # the voltages come first
                excess = worst

        objective = 0.0
        for term in range(len(rules.terms)):
            total, squared = 0.0, rules.terms[term, 2] == 2
            for value in values[rules.terms[term, 0] : rules.terms[term, 1]]:
                total += value * value if squared else value
            objective += weights[row if len(weights) > 1 else 0, term] * total

        converged = values[CONVERGED] > 0
        result[VOLTAGE_EXCESS], result[OBJECTIVE] = (excess, objective) if converged else (np.nan, np.nan)
        result[LOSSES], result[CURTAILED], result[SWITCHES] = values[LOSSES_KW], values[CURTAILED_KW], switches[row]
        earned = rules.reward_per_objective * objective if converged else FAILED_REWARD
        result[REWARD] = earned - rules.violation_penalty * result[COST] - rules.switching_penalty * switches[row]
