"""The method `oracle`. Nothing is fitted: the policy solves an OPF at every step."""

from distgrid_env.progress import Progress
from distgrid_env.scenarios.case import Case
from distgrid_env.schema import Section
from policies.base import Policy, inverters_of
from policies.oracle import OraclePolicy


def fit(case: Case, options: Section, *, seed: int, progress: Progress) -> Policy:
    return OraclePolicy(inverters=inverters_of(case))
