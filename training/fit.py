"""Fit any method to a case."""

from collections.abc import Mapping
from typing import Any

from distgrid_env.errors import CaseError, InputError, suggest
from distgrid_env.progress import Progress, silent
from distgrid_env.scenarios.case import Case
from distgrid_env.scenarios.loading import CaseLike, load_case
from distgrid_env.schema import Section, validate
from policies.base import Policy
from training.registry import METHODS, method_named


def options_for(method: str, case: Case, options: Mapping[str, Any] | None = None) -> Section:
    """The method's defaults, under the case's `[methods.NAME]` table, under `options`."""
    for name in case.settings.methods.keys() - METHODS.keys():
        raise CaseError(f"Case '{case.name}': methods.{name}: there is no such method. {suggest(name, METHODS)}")
    given = case.settings.methods.get(method, {}) | dict(options or {})
    return validate(method_named(method).options, given, source=f"The options of '{method}'", error=InputError)


def train(
    method: str, case: CaseLike, *, options: Mapping[str, Any] | None = None, seed: int = 0, progress: Progress = silent
) -> Policy:
    """Fit a method to the training days of a case, and return its policy, ready to act.

    Raises `InfeasibleError` if the method cannot keep the case's budgets.
    """
    entry = method_named(method)
    case = load_case(case)
    chosen = options_for(method, case, options)
    policy = entry.fit(case.only("train"), chosen, seed=seed, progress=progress)
    policy.method = method
    policy.details = {"options": chosen.model_dump(mode="json"), "seed": seed} | policy.details
    if entry.fitted:
        policy.seen_days = tuple(case.days.dates[case.days_of("train")].astype(str).tolist())
    return policy.prepare(case)
