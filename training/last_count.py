"""Keep a method's own count of the training days, for a caller who would otherwise play them all again."""

import contextlib
import copy
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import fields, replace
from typing import Any

from distgrid_env.case.case import Case
from distgrid_env.evaluation.statistics import Statistics
from policies.fingerprint import parameters_digest

_LISTENER: ContextVar["LastCount | None"] = ContextVar("last_count", default=None)


class LastCount:
    """The last that a method offered while this was listening."""

    offered: tuple[Statistics, str] | None = None  # with the digest of the policy as it was counted

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        token = _LISTENER.set(self)
        try:
            yield
        finally:
            _LISTENER.reset(token)

    def of(self, policy: Any, case: Case, split: str, seed: int) -> Statistics | None:
        """What `evaluate` would return, or None unless this very policy was counted on these days and this noise."""
        if self.offered is None:
            return None
        statistics, parameters = self.offered
        replay = statistics.replay
        if replay is None or replay.policy is not policy or (replay.split, replay.seed) != (split, seed):
            return None
        if parameters != parameters_digest(policy) or not _same_on(split, statistics.case, case):
            return None
        statistics = copy.copy(statistics)
        statistics.case, statistics.replay = case, replace(replay, case=case)
        return statistics


def offer_count(statistics: Statistics) -> None:
    """Those of the policy that a method is about to return, which must not have changed since it was counted."""
    if (listener := _LISTENER.get()) is not None and statistics.replay is not None:
        listener.offered = statistics, parameters_digest(statistics.replay.policy)


def _same_on(split: str, one: Case, other: Case) -> bool:
    """Whether they differ at most in the splits that they show, as after `Case.only`."""
    parts = (field.name for field in fields(Case) if field.name not in ("splits", "kept_aside"))
    shared = all(getattr(one, part) is getattr(other, part) for part in parts)
    return shared and one.days_of(split) is other.days_of(split) and one.set_aside == other.set_aside
