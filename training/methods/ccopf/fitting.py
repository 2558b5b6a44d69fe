"""What both chance-constrained methods do around their iteration: draw a sample, and verify on every training day."""

from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import PositiveInt, model_validator

from distgrid_env.case.case import Case
from distgrid_env.errors import InfeasibleError, InputError
from distgrid_env.evaluation.evaluate import evaluate
from distgrid_env.limits.kinds import Targets
from distgrid_env.progress import Progress
from distgrid_env.scenarios.days import Conditions
from distgrid_env.schema import Section
from policies.setpoints import SetpointPolicy
from training.last_count import offer_count
from training.methods.ccopf.problem import ChanceProblem, ChanceSolution

_SAMPLED_VALUES = 4_000_000  # steps times nodes, by default
_FEWEST_SAMPLES = 2880
_VERIFICATIONS = 8

Iteration = Callable[[ChanceProblem, Targets, Progress], ChanceSolution]


class ChanceOptions(Section):
    blocks: PositiveInt = 1
    """Equal parts of the day, each with setpoints of its own."""
    samples: PositiveInt | None = None
    """Random training steps to iterate on. By default all of them, or fewer on a large feeder."""
    days: PositiveInt | None = None
    """Whole training days to iterate on, in place of random steps."""
    verify: bool = True
    """Count on all the training days, and aim lower on the sample until the budgets hold there."""

    @model_validator(mode="after")
    def _one_way_to_sample(self) -> Self:
        if self.samples and self.days:
            raise ValueError("give samples or days, not both.")
        return self


def draw_sample(case: Case, *, samples: int | None = None, days: int | None = None, seed: int = 0) -> Conditions:
    if days is None:
        affordable = max(_FEWEST_SAMPLES, _SAMPLED_VALUES // len(case.feeder.node_names))
        return case.conditions("train", samples=samples or affordable, seed=seed)
    pool = case.days_of("train")
    if days > len(pool):
        raise InputError(f"days is {days}, but case '{case.name}' has only {len(pool)} training days.")
    chosen = np.sort(np.random.default_rng(seed).choice(pool, days, replace=False))
    return case.days.at(chosen[:, None], np.arange(case.days.steps))


def inverter_budget(case: Case, budgets: Targets) -> float:
    """The share of steps in which a setpoint may lie beyond the rating circle.

    Where that is an overload, it counts towards a joint budget, and may take half of it.
    """
    if "inverter" not in budgets:
        return case.budgets.inverter
    return min(budgets["inverter"], budgets.get("joint", 2.0) / 2)


def fit_verified(
    case: Case, options: ChanceOptions, iterate: Iteration, *, seed: int, progress: Progress
) -> SetpointPolicy:
    sample = draw_sample(case, samples=options.samples, days=options.days, seed=seed)
    try:
        return _fit(ChanceProblem(case, sample, blocks=options.blocks), iterate, options.verify, progress)
    except InfeasibleError:
        # An unlucky sample can put out of reach a budget that the training days as a whole allow.
        larger = draw_sample(case, seed=seed)
        if not options.verify or len(larger) <= len(sample):
            raise
    return _fit(ChanceProblem(case, larger, blocks=options.blocks), iterate, True, progress)


def _fit(problem: ChanceProblem, iterate: Iteration, verify: bool, progress: Progress) -> SetpointPolicy:
    case = problem.case
    budgets, targets = case.active_budgets, dict(case.active_budgets)
    missed, policy = "", None
    for attempt in range(_VERIFICATIONS):

        def report(fraction: float, note: str, left: float = 0.2**attempt) -> None:
            progress(1 - left + 0.8 * left * fraction, note)

        try:
            solution = iterate(problem, targets, report)
        except InfeasibleError as error:
            if not missed:
                raise
            refusal = f"{missed} A lower rate on the sample was out of reach. {error}"
            raise InfeasibleError(refusal, policy=policy) from None
        policy = problem.policy(solution)
        if not verify:
            return policy
        statistics = evaluate(policy, case, split="train")
        offer_count(statistics)
        rates = {kind: statistics.rate(kind) for kind in budgets}
        if statistics.within_budget:
            policy.details |= {"training_rates": rates, "verifications": attempt + 1}
            progress(1.0, "verified on the training days")
            return policy
        over = [kind for kind in budgets if rates[kind] > budgets[kind]]
        for kind in over:
            reached = min(targets[kind], solution.candidate.rates[kind] or targets[kind])
            targets[kind] = reached * budgets[kind] / rates[kind] * (1 - 0.02 * (attempt + 1))
        lowest = ", and ".join(f"{rates[kind]:.2%} for the {kind} budget of {budgets[kind]:.2%}" for kind in over)
        missed = f"Over all the training days, the lowest rate reached is {lowest}."
    raise InfeasibleError(
        f"Case '{case.name}': the setpoints keep the budgets on the {problem.size} sampled steps alone. {missed} "
        f"{problem.binding(solution.candidate)} Use more samples.",
        policy=policy,
    )
