"""Projected primal-dual training through the power flow, after Gupta, Wei and Kekatos.

The gradient comes from logistic surrogates. Everything else goes by hard counts: the multipliers by those of each
batch, and the choice of the result by `evaluate` on all of the training days.

A multiplier moves by its counted rate's error, relative to the budget. The logistic surrogates narrow from 0.15 to 0.06
of the spread of what they limit. Training stops early when a rate stays above 1.5 times its budget and no longer falls,
with its multiplier at the ceiling.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, Protocol

import numpy as np
import torch
from pydantic import Field, PositiveInt
from threadpoolctl import threadpool_limits
from torch import Tensor

from distgrid_env.arrays import FloatArray
from distgrid_env.case.case import Case
from distgrid_env.errors import InfeasibleError
from distgrid_env.evaluation.evaluate import evaluate
from distgrid_env.evaluation.statistics import Statistics
from distgrid_env.limits.kinds import JOINT
from distgrid_env.progress import Progress
from distgrid_env.schema import Section
from policies.base import Policy
from training.gradient.chance_constraints import SMALLEST_RATE, ChanceConstraints
from training.gradient.layer import FeederOutput
from training.last_count import offer_count

ROUNDS = 24  # of equal numbers of steps; a round's mean iterate is a candidate
EXTRA_ROUNDS = 12  # at tighter targets, while no candidate has kept the budgets
FIRST_WIDTH, LAST_WIDTH = 0.15, 0.06  # of the surrogates, as shares of the spread of what they limit
LAST_STEP = 0.1  # as a share of the first
HOPELESS = 1.5  # times a budget, if the rate has also stopped falling
_VALUES_PER_BATCH = 250_000  # node voltages
_VALUES_COUNTED = 12_000_000


class TrainingOptions(Section):
    steps: Annotated[int, Field(ge=ROUNDS)] = 480
    """Gradient steps. Up to half as many again follow while the budgets are not kept."""
    batch_size: PositiveInt | None = None
    """Power flows in each step. By default 256, or down to 32 on a large feeder."""


class PolicyFamily(Protocol):
    """A family of policies, with one flat vector of parameters."""

    start: FloatArray
    step_size: float
    remedy: str  # what to try when no member keeps the budgets

    def prepare_round(self, parameters: FloatArray, done: float, generator: np.random.Generator) -> None:
        """Called before each round, with the share of the training that is done."""

    def solve(self, parameters: Tensor, rows: int, generator: np.random.Generator) -> FeederOutput:
        """The power flow at some training steps, drawn at random."""

    def project(self, parameters: FloatArray, scales: FloatArray) -> FloatArray:
        """The nearest allowed parameters, where a squared move in each costs the inverse of its scale."""

    def policy(self, parameters: FloatArray) -> Policy: ...


class SideConstraint(Protocol):
    """A requirement besides the budgets, with multipliers of its own."""

    def penalty(self, parameters: Tensor, flow: FeederOutput, *, margin: float) -> Tensor:
        """Move the multipliers by a batch, and return a term of the loss, in typical objectives."""

    def breach(self, statistics: Statistics) -> tuple[float, str] | None:
        """If it is broken on the training days: the worst figure as a multiple of its limit, and a sentence."""


@dataclass(frozen=True, eq=False)
class Checkpoint:
    policy: Policy
    statistics: Statistics
    step: int
    breaches: Sequence[tuple[float, str]] = ()  # of side constraints

    @property
    def kept(self) -> bool:
        return self.statistics.within_budget and not self.breaches

    @property
    def rates(self) -> dict[str, float]:
        return {kind: self.statistics.rate(kind) for kind in self.statistics.case.active_budgets}

    @property
    def rank(self) -> tuple[float, float]:
        """The least is the cheapest that keeps the budgets, or else the closest."""
        overshoots = [_overshoot(self.statistics.case, self.rates), *(size for size, _ in self.breaches)]
        return 0.0 if self.kept else max(overshoots), self.statistics.objective


class _Adam:
    """In NumPy, since the projection needs its scales."""

    def __init__(self, size: int) -> None:
        self._mean, self._square, self._steps = np.zeros(size), np.zeros(size), 0

    def direction(self, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        self._steps += 1
        self._mean += max(0.2, 1 / self._steps) * (gradient - self._mean)
        self._square += max(0.03, 1 / self._steps) * (gradient**2 - self._square)
        size = np.sqrt(self._square)
        scales = 1 / (size + 1e-3 * size.mean() + 1e-30)
        return -scales * self._mean, scales


class _Descent:
    def __init__(self, case: Case, controller: PolicyFamily, options: TrainingOptions, seed: int) -> None:
        self._case, self._controller, self._generator = case, controller, np.random.default_rng(seed)
        self._rows = options.batch_size or int(np.clip(_VALUES_PER_BATCH // len(case.feeder.node_names), 32, 256))
        self._round_steps = options.steps // ROUNDS
        self._parameters, self._adam, self.steps = controller.start, _Adam(controller.start.size), 0
        controller.prepare_round(controller.start, 0.0, self._generator)
        first = controller.solve(torch.from_numpy(controller.start), 256, self._generator)
        self.constraints = ChanceConstraints(case, first)

    @property
    def _done(self) -> float:
        return min(self.steps / (ROUNDS * self._round_steps), 1.0)

    def run_round(self, margin: float, sides: Sequence[SideConstraint]) -> tuple[FloatArray, dict[str, float], float]:
        """Returns the mean iterate, and the batches' worst rates and mean objective."""
        case, controller = self._case, self._controller
        if self.steps:
            controller.prepare_round(self._parameters, self._done, self._generator)
        total, objective_total, solved = np.zeros(self._parameters.size), 0.0, 0
        for _ in range(self._round_steps):
            done = self._done
            parameters = torch.tensor(self._parameters, requires_grad=True)
            flow = controller.solve(parameters, self._rows, self._generator)
            objective = case.objective(flow)[flow.converged].sum()
            width = FIRST_WIDTH * (LAST_WIDTH / FIRST_WIDTH) ** done
            penalty = self.constraints.penalty(flow, width=width, margin=margin, pace=1 - 0.6 * done)
            penalty = sum((side.penalty(parameters, flow, margin=margin) for side in sides), penalty)
            (gradient,) = torch.autograd.grad(objective / (self._rows * case.objective_scale) + penalty, parameters)

            direction, scales = self._adam.direction(gradient.numpy())
            step = controller.step_size * (LAST_STEP + (1 - LAST_STEP) * (1 + math.cos(math.pi * done)) / 2)
            self._parameters = controller.project(self._parameters + step * direction, scales)
            total += self._parameters
            objective_total, solved = objective_total + objective.item(), solved + int(flow.converged.sum())
            self.steps += 1
        return total / self._round_steps, self.constraints.take_rates(), objective_total / max(solved, 1)


def train_controller(
    case: Case,
    controller: PolicyFamily,
    options: TrainingOptions,
    *,
    seed: int,
    progress: Progress,
    sides: Sequence[SideConstraint] = (),
) -> Policy:
    """The cheapest candidate that keeps the case's budgets on its training days, with its history in `details`."""
    size = len(case.days_of("train")) * case.days.steps * len(case.feeder.node_names)
    counted_rounds = int(np.clip(_VALUES_COUNTED // size, 1, ROUNDS // 4))
    margin = 0.02 if counted_rounds > 2 else 0.06  # where a count is dear, the first should pass
    history: list[dict[str, float]] = []
    overshoots: list[float] = []
    best: Checkpoint | None = None
    with _one_thread(), torch.enable_grad():
        descent = _Descent(case, controller, options, seed)
        for number in range(1, ROUNDS + EXTRA_ROUNDS + 1):
            parameters, rates, objective = descent.run_round(margin, sides)
            history.append({"step": descent.steps, "objective": objective} | _columns(rates))
            overshoots.append(_overshoot(case, rates))
            note = ", ".join(f"{kind} {rate:.1%}" for kind, rate in rates.items())
            progress(min(number / ROUNDS, 0.99), f"{note}, objective {objective:.4g}")

            last = number == ROUNDS + EXTRA_ROUNDS or (descent.constraints.exhausted and _hopeless(overshoots))
            promising = overshoots[-1] < HOPELESS
            due = number > ROUNDS - counted_rounds and (counted_rounds > 2 or number % 4 == 0)
            if last or (due and promising):
                policy = controller.policy(parameters)
                counted = evaluate(policy, case, split="train")
                breaches = [breach for side in sides if (breach := side.breach(counted))]
                candidate = Checkpoint(policy, counted, descent.steps, breaches)
                best = candidate if best is None or candidate.rank < best.rank else best
                if not best.kept and number >= ROUNDS - counted_rounds // 2:
                    margin = min(margin + max(0.02, candidate.rank[0] - 1), 0.5)
                    descent.constraints.tighten(candidate.statistics)
            if last or (number >= ROUNDS and best is not None and best.kept):
                break
    assert best is not None
    best.policy.details |= _details(best, history)
    offer_count(best.statistics)
    if not best.kept:
        raise InfeasibleError(f"{_shortfall(case, best)} {controller.remedy}", policy=best.policy)
    progress(1.0, "the budgets are kept")
    return best.policy


def _columns(rates: Mapping[str, float]) -> dict[str, float]:
    return {f"{kind}_violation": rate for kind, rate in rates.items()}


def _details(best: Checkpoint, history: list[dict[str, float]]) -> dict[str, Any]:
    objective = best.statistics.objective
    return {
        "chosen_step": best.step,
        "train": {"objective": objective if math.isfinite(objective) else None} | _columns(best.rates),
        "history": {key: [float(f"{entry[key]:.6g}") for entry in history] for key in history[0]},
    }


def _overshoot(case: Case, rates: Mapping[str, float]) -> float:
    """The worst rate as a multiple of its budget, which is over 1 exactly when that budget is broken."""
    budgets = case.active_budgets
    return max(1 + (rate - budgets[kind]) / max(budgets[kind], SMALLEST_RATE) for kind, rate in rates.items())


def _hopeless(overshoots: list[float]) -> bool:
    recent, earlier = overshoots[-4:], overshoots[-8:-4]
    return len(overshoots) >= 10 and min(recent) > HOPELESS and np.mean(recent) > 0.95 * np.mean(earlier)


def _shortfall(case: Case, closest: Checkpoint) -> str:
    broken = []
    for kind, rate in closest.rates.items():
        if rate > case.active_budgets[kind]:
            worst = closest.statistics.daily_rates(kind).mean(axis=0).argmax()
            place = "" if kind == JOINT else f" at {case.limited.places[case.limited.spans[kind]][worst]}"
            broken.append(f"{kind} {rate:.2%}{place}, for a budget of {case.active_budgets[kind]:.2%}")
    failed = closest.statistics.failed_steps
    unsolved = f" The power flow has no solution at {failed} steps." if failed else ""
    sentences = [f"No policy was found that keeps the budgets on the training days of '{case.name}'."]
    if broken:
        sentences.append(f"The lowest rates reached: {'; '.join(broken)}.{unsolved}")
    return " ".join([*sentences, *(words for _, words in closest.breaches)])


@contextmanager
def _one_thread() -> Iterator[None]:
    """The tensors are small, so threads would only cost time, and make the result depend on their number.

    Those of BLAS also go on spinning after each product, on the cores that the power flow needs.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)
