"""Policies: turn an observation into an action."""
