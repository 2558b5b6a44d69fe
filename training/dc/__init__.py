"""Chance-constraint tuning on the DC optimal power flow (Hou and Roald)."""

from training.dc.matpower import load_system
from training.dc.opf import DcOpf
from training.dc.tuning import tune

__all__ = ["DcOpf", "load_system", "tune"]
