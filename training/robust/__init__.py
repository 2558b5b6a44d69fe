"""The distributionally robust OPF (Mieth and Dvorkin), on LinDistFlow and on the linearised three-phase feeder."""

from training.robust.lindistflow import Generator, LinDistFlowOpf
from training.robust.radial import radial_network

__all__ = ["Generator", "LinDistFlowOpf", "radial_network"]
