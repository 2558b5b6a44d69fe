"""The method `ccopf-quantile`: each margin is the distance from the nominal value to a sampled quantile."""

from dataclasses import replace

import numpy as np

from distgrid_env.arrays import FloatArray
from distgrid_env.progress import Progress, silent
from distgrid_env.scenarios.case import Case
from policies.base import Policy
from training.bisection import Verdict, bisect
from training.ccopf.fitting import ChanceOptions, fit_verified, inverter_budget
from training.ccopf.margins import quantile_margins, share_between_blocks
from training.ccopf.problem import Budgets, Candidate, ChanceProblem, Solution, allowed_count, network_budgets

TOLERANCE = 2e-3  # in units of the limits: 2e-5 pu
MAX_ITERATIONS = 40
_STALLS = 5


def fit(case: Case, options: ChanceOptions, *, seed: int, progress: Progress) -> Policy:
    return fit_verified(case, options, solve, seed=seed, progress=progress)


def solve(problem: ChanceProblem, budgets: Budgets, progress: Progress = silent) -> Solution:
    """The cheapest setpoints found that keep the budgets on the problem's sample."""
    kvar_limit = problem.kvar_limits(inverter_budget(problem.case, budgets))
    tried: list[Candidate] = []

    def attempt(cut: float) -> tuple[Verdict, Solution | None]:
        """Quantiles hold single limits, so a joint budget is kept by aiming each of them below it."""
        ceiling = (1 - cut) * budgets.get("joint", 1.0)
        targets = {kind: min(budget, ceiling) for kind, budget in network_budgets(budgets).items()}
        candidates, converged = _iterate(problem, targets, kvar_limit, progress)
        tried.extend(candidates)
        if kept := [candidate for candidate in candidates if candidate.overrun(budgets) <= 0]:
            return Verdict.ENOUGH, Solution(min(kept, key=lambda found: found.objective), {"converged": converged})
        return Verdict.TOO_LOW if candidates[-1].overrun(targets) <= 0 else Verdict.TOO_HIGH, None

    best = bisect(attempt, 0.0, 1.0 if "joint" in budgets else 0.0, tolerance=0.02).best
    if best is None or best.outcome is None:
        raise problem.refusal(tried, budgets)
    return replace(best.outcome, details=best.outcome.details | {"iterations": len(tried)})


def _iterate(
    problem: ChanceProblem, targets: Budgets, kvar_limit: FloatArray, progress: Progress
) -> tuple[list[Candidate], bool]:
    """Alternate OPFs and quantiles. Returns every candidate, and whether the last one is a fixed point.

    The paper's update can cycle, or close in on the budget from above for ever. Here the step is halved whenever the
    nominal values turn back without settling, and the margins carry a cushion that doubles whenever they stall.
    """
    unit, margins = problem.limits.unit, problem.no_margins()
    candidates: list[Candidate] = []
    step, stalls, last_move = 1.0, 0, np.zeros(margins[:, 0].shape)
    for iteration in range(MAX_ITERATIONS):
        candidate, values = problem.attempt(margins, kvar_limit)
        candidates.append(candidate)
        progress(1 - 0.8**iteration, f"iteration {iteration + 1}: voltage rate {candidate.rates['voltage']:.2%}")
        kept = candidate.overrun(targets) <= 0
        if iteration:
            move = (candidate.nominal - candidates[-2].nominal) / unit
            if np.abs(move).max() < TOLERANCE * step or iteration >= MAX_ITERATIONS - 2 * _STALLS:
                if kept:
                    return candidates, bool(np.abs(move).max() < TOLERANCE)
                stalls += 1
                if stalls > 2 * _STALLS:
                    break
            elif np.vdot(move, last_move) < -0.5 * np.vdot(last_move, last_move):
                step /= 2
            last_move = move
        wanted = _margins(problem, candidate, values, targets) + TOLERANCE * 2.0 ** (stalls - 1) * unit
        margins = margins + step * (wanted - margins)
    return candidates, False


def _margins(problem: ChanceProblem, candidate: Candidate, samples: list[FloatArray], targets: Budgets) -> FloatArray:
    limits, nominal = problem.limits, candidate.nominal
    for values in samples:
        values.sort(axis=1)
    failed = problem.size - sum(values.shape[1] for values in samples)
    allowed = np.maximum(allowed_count(problem.series_budgets(targets), problem.size) - failed, 0)

    # A block that could not reach its margins needs more of the budget, by as much as it fell short.
    below, above = candidate.margins.transpose(1, 0, 2)
    shortfall = np.maximum(limits.lower + below - nominal, nominal - limits.upper + above).clip(0) / limits.unit
    counts = allowed[None] if problem.each_side else share_between_blocks(samples, allowed, shortfall, limits)
    blocks = zip(samples, nominal, counts, strict=True)
    return np.array([quantile_margins(*block, limits, each_side=problem.each_side) for block in blocks])
