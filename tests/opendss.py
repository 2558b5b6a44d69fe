"""OpenDSS as the reference, driven directly and with none of the reader's code."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from dss import DSS

from distgrid_env.errors import DistgridWarning

NETWORKS = Path(__file__).parent / "networks"
SHARED_MASTERS = (
    "ieee13/IEEE13Nodeckt.dss",
    "ieee34/ieee34Mod1.dss",
    "ieee34/ieee34Mod2.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Master.dss",
    "ieee342/Master.dss",
    "ieee8500/Master.dss",
    "ieee8500/Master-unbal.dss",
    "european_lv/Master.dss",
    "ieee_nev/NEVMASTER.DSS",
    "epri_ckt5/Master_ckt5.dss",
    "epri_j1/Master_noPV.dss",
    "epri_j1/Master_withPV.dss",
    "ieee4/4Bus-DY-Bal.DSS",
    "ieee4/4Bus-GrdYD-Bal.DSS",
    "ieee4/4Bus-OYOD-Bal.DSS",
    "ieee4/4Bus-YD-Bal.DSS",
    "ieee4/4Bus-YY-Bal.DSS",
    "ieee4/4bus-OYOD-UnBal.dss",
    "ieee4/YYD-Master-step1.DSS",
)
"""Below the folder `feeders` of the reference data."""


def published(names=SHARED_MASTERS):
    """As parameters of a test. Of two large models that differ little, the second waits for the slow suite."""
    twins = ("ieee8500/Master-unbal.dss", "epri_j1/Master_noPV.dss")
    return [pytest.param(name, marks=pytest.mark.slow) if name in twins else name for name in names]


def load_quietly(master):
    """`load_feeder` without its warning of frozen controls."""
    from distgrid_env.feeder.opendss.reader import load_feeder

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DistgridWarning)
        return load_feeder(master)


class OpenDSS:
    """A compiled master whose controls have settled and are then frozen."""

    def __init__(self, master):
        DSS.AllowChangeDir = False
        self.dss = DSS.NewContext()
        self.circuit = self.dss.ActiveCircuit
        self.run(f'redirect "{master}"', "set mode=snap maxiterations=200 maxcontroliter=200 tolerance=1e-10", "solve")
        self.run("set controlmode=off")

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command = command

    def scale_loads(self, factors):
        """Multiply the kW and kvar of each named load."""
        loads = self.circuit.Loads
        for name, factor in factors.items():
            loads.Name = name
            self.run(f"edit load.{name} kw={loads.kW * factor:.17g} kvar={loads.kvar * factor:.17g}")

    def set_loads(self, names, kw, kvar):
        """Make the named loads draw just this at 1 pu, whatever the file's multiplier."""
        self.run("set loadmult=1 year=0")
        for name, active, reactive in zip(names, kw, kvar, strict=True):
            self.run(f"edit load.{name} kw={active:.17g} kvar={reactive:.17g}")

    def voltages(self, node_names):
        """Solve, and give complex volts to ground."""
        self.run("solve")
        if not self.circuit.Solution.Converged:  # on a floating delta section, rounding alone can exceed 1e-10
            self.run("set tolerance=1e-8", "solve", "set tolerance=1e-10")
        assert self.circuit.Solution.Converged, "OpenDSS did not converge"
        by_name = dict(zip(self.circuit.AllNodeNames, self.circuit.AllBusVolts.view(complex), strict=True))
        return np.array([by_name[name] for name in node_names])

    def losses_kw(self):
        """The losses of the last solution. `Circuit.Losses` would leave out shunts, such as earthing resistors."""
        return sum(self.circuit.ActiveCktElement.Losses[0] for _ in self.circuit.PDElements) / 1000
