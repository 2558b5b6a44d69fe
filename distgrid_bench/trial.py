"""Run one controller on one case. Whatever goes wrong with it becomes part of its result."""

import time
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from distgrid_env import Agent, Case, DistgridError, InfeasibleError, Statistics, evaluate
from distgrid_env.progress import Progress, portion, silent
from policies.base import Policy
from policies.certificate import verdict
from training.certification import standing
from training.fit import options_for, train
from training.last_count import LastCount

REFERENCE_METHOD = "oracle"
"""It knows what no real controller can, so it is never certified or named the best."""


@dataclass(frozen=True, eq=False)
class Trial:
    """`statistics` and `verdicts` are by split, and empty if there is no policy that ran.

    An "infeasible" method's policy is the one that came closest.
    """

    name: str
    splits: tuple[str, ...]
    status: Literal["ok", "infeasible", "failed"] = "ok"
    message: str = ""
    policy: Any = None
    sees: str = ""
    train_seconds: float | None = None  # None for a policy that came ready made
    statistics: Mapping[str, Statistics] = field(default_factory=dict)
    verdicts: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_reference(self) -> bool:
        knows_future = getattr(self.policy, "is_reference", False)
        return isinstance(self.policy, Policy) and (self.policy.method == REFERENCE_METHOD or knows_future)

    def rows(self) -> list[dict[str, Any]]:
        """A row of results.csv for each split, as plain strings and numbers. A figure that is unknown is left out."""
        rows = []
        for split in self.splits:
            row: dict[str, Any] = {"method": self.name, "split": split, "status": self.status}
            if split in self.statistics:
                row |= {"verdict": self.verdicts[split], **self.statistics[split].summary()}
            row |= {"train_seconds": self.train_seconds, "sees": self.sees, "message": self.message}
            rows.append({key: value for key, value in row.items() if value is not None and value == value})
        return rows


def splits_of(case: Case) -> tuple[str, ...]:
    return tuple(split for split, days in case.splits.items() if len(days))


def run_method(
    method: str,
    case: Case,
    *,
    certify: bool = False,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    splits: Sequence[str] | None = None,
    progress: Progress = silent,
) -> Trial:
    """Train a method, and evaluate it on `splits`: by default, all that have days."""
    trial = Trial(method, tuple(splits or splits_of(case)))
    certify = certify and method != REFERENCE_METHOD
    start, counted = time.perf_counter(), LastCount()
    try:
        certify = certify and not getattr(options_for(method, case, options), "is_reference", False)
        with counted.listening():
            policy = train(method, case, certify=certify, options=options, seed=seed, progress=portion(progress, 0, 2))
    except Exception as error:
        trial = _stopped(replace(trial, train_seconds=time.perf_counter() - start), error)
        if not isinstance(error, InfeasibleError) or error.policy is None:
            return trial
        closest = _evaluated(replace(trial, policy=error.policy), case, seed, portion(progress, 1, 2), counted)
        return replace(closest, message=trial.message) if closest.statistics else trial
    trial = replace(trial, policy=policy, train_seconds=time.perf_counter() - start)
    return _evaluated(trial, case, seed, portion(progress, 1, 2), counted)


def run_policy(
    name: str,
    policy: Any,
    case: Case,
    *,
    certify: bool = False,
    seed: int = 0,
    splits: Sequence[str] | None = None,
    progress: Progress = silent,
) -> Trial:
    """Evaluate anything that `distgrid_env.evaluate` takes. `certify` first tests it on the calibration days."""
    trial = Trial(name, tuple(splits or splits_of(case)), policy=policy)
    if certify and not trial.is_reference:
        try:
            trial = replace(trial, policy=standing.certify(policy, case, seed=seed, progress=portion(progress, 0, 4)))
        except (Exception, SystemExit) as error:
            return _stopped(trial, error)
        trial = replace(trial, message=trial.policy.details.get("refusal", ""))
    return _evaluated(trial, case, seed, progress)


def _evaluated(trial: Trial, case: Case, seed: int, progress: Progress, counted: LastCount | None = None) -> Trial:
    policy, statistics = trial.policy, {}
    try:
        for index, split in enumerate(trial.splits):
            part = portion(progress, index, len(trial.splits))
            known = counted and counted.of(policy, case, split, seed)
            statistics[split] = known or evaluate(policy, case, split=split, seed=seed, progress=part)
        case = statistics[split].case  # under the observation settings that an agent brought
        trial = replace(trial, sees=_sight_of(policy, case))
        verdicts = {split: verdict(policy, stats) for split, stats in statistics.items()}
    except (Exception, SystemExit) as error:  # a user's controller may raise anything
        return _stopped(trial, error)
    message = "" if "certified" in verdicts.values() else trial.message or _why_uncertified(trial, case)
    return replace(trial, statistics=statistics, verdicts=verdicts, message=message)


def _why_uncertified(trial: Trial, case: Case) -> str:
    """Nothing, if it neither holds a certificate nor asked for one in this run."""
    policy = trial.policy
    if not isinstance(policy, Policy | Agent):
        return ""
    if policy.certificate is not None:
        return f"Its certificate is void: {policy.certificate.why_void(policy, case)} since it was issued."
    return "" if trial.train_seconds is None else policy.details.get("refusal", "")


def _sight_of(policy: Any, case: Case) -> str:
    policy = policy.policy if isinstance(policy, Agent) else policy
    if isinstance(policy, Mapping):
        shown = case.settings.observation.model_copy(update={"scope": "local", "forecast_steps": 0, "fields": None})
        local = replace(case, settings=case.settings.model_copy(update={"observation": shown, "sensors": None}))
        return Policy(inverters={}).describe_sight(local)
    if hasattr(policy, "describe_sight"):
        return str(policy.describe_sight(case))
    limited = {"clock": "the time of day", "truth": "the true load and sun", "simulator": "everything"}
    return limited.get(getattr(policy, "sees", "")) or Policy(inverters={}).describe_sight(case)


def _stopped(trial: Trial, error: BaseException) -> Trial:
    status: Literal["infeasible", "failed"] = "infeasible" if isinstance(error, InfeasibleError) else "failed"
    return replace(trial, status=status, message=explain(error))


def explain(error: BaseException) -> str:
    """One line that stands in for a traceback: the error and, unless it is one of ours, where it was raised."""
    text = " ".join(str(error).split())
    if isinstance(error, DistgridError):
        return text
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith("<")]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    notes = " ".join(getattr(error, "__notes__", ()))
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}{': ' if text else ''}{text}{place}{'. ' * bool(notes)}{notes}"
