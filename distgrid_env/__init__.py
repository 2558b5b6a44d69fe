"""Simulate a three-phase feeder through recorded days, and measure what a controller does to it."""

from gymnasium import register

from distgrid_env.errors import (
    CaseError,
    DataError,
    DistgridError,
    DistgridWarning,
    FeederError,
    InfeasibleError,
    InputError,
    PolicyError,
)
from distgrid_env.evaluation.bound import violation_bound
from distgrid_env.evaluation.evaluate import evaluate
from distgrid_env.evaluation.statistics import Statistics
from distgrid_env.evaluation.wrappers import RecordViolations
from distgrid_env.feeder.model import Feeder
from distgrid_env.feeder.reader import load_feeder
from distgrid_env.powerflow.result import PowerFlow
from distgrid_env.powerflow.solve import solve_power_flow
from distgrid_env.scenarios.case import Case
from distgrid_env.scenarios.loading import load_case

__all__ = [
    "Case",
    "CaseError",
    "DataError",
    "DistgridError",
    "DistgridWarning",
    "Feeder",
    "FeederError",
    "InfeasibleError",
    "InputError",
    "PolicyError",
    "PowerFlow",
    "RecordViolations",
    "Statistics",
    "evaluate",
    "load_case",
    "load_feeder",
    "solve_power_flow",
    "violation_bound",
]

register(
    id="distgrid_env/Feeder-v0",
    entry_point="distgrid_env.envs.single:FeederEnv",
    vector_entry_point="distgrid_env.envs.vector:FeederVectorEnv",
)
