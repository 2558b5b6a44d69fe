"""Chance-constraint tuning on the DC optimal power flow (Hou and Roald)."""

from training.dc.matpower import load_system
from training.dc.opf import DcOpf
from training.dc.tuning import tune
from training.safety_factors import cantelli_factor, gaussian_factor

__all__ = ["DcOpf", "cantelli_factor", "gaussian_factor", "load_system", "tune"]
