"""The record that a policy passed its test on calibration days."""

from distgrid_env.schema import Section


class Certificate(Section):
    budgets: dict[str, float]
    confidence: float
    days: int
    fingerprint: str
