"""Policies: turn an observation into an action."""

from policies.base import Policy
from policies.storage import load_policy

__all__ = ["Policy", "load_policy"]
