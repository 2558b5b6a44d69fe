"""Policies: turn an observation into an action."""

from distgrid_env.lazy import lazy_names
from policies.base import Policy
from policies.storage import load_policy

__all__ = ["Policy", "export_policy", "load_policy"]

__getattr__ = lazy_names(__name__, {"export_policy": "policies.export"})
