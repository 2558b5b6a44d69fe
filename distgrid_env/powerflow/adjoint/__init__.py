"""The one adjoint: gradients of a power flow's readings, by the implicit function theorem."""

from distgrid_env.powerflow.adjoint.solver import Adjoint
from distgrid_env.powerflow.adjoint.tables import Gradients, Seeds

__all__ = ["Adjoint", "Gradients", "Seeds"]
