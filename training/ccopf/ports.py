"""The currents of loads, generators and inverters, as formulas with derivatives."""

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.feeder.laws import CONSTANT_POWER
from distgrid_env.powerflow.factorisation import incidence
from distgrid_env.powerflow.kernels.inverter import VOLT_WATT_END_PU, VOLT_WATT_FLOOR, VOLT_WATT_START_PU
from distgrid_env.scenarios.case import Case
from distgrid_env.scenarios.days import Conditions
from training.ccopf.jets import Jet

_DEAD_PU = 1e-6
_DROPOUT_STEEPNESS = 500.0
_VOLT_WATT_SLOPE = (1 - VOLT_WATT_FLOOR) / (VOLT_WATT_END_PU - VOLT_WATT_START_PU)


class PortModel:
    """The live ports in one scenario.

    Load laws and Volt/Watt have corners, on which Newton's method would cycle. So each port follows one smooth
    piece at a time, its region, which `regions_at` finds and `follow` sets.
    """

    def __init__(self, case: Case, scenario: Conditions, voltage_v: ComplexArray) -> None:
        feeder, inverters = case.feeder, case.inverters
        groups = (feeder.loads.ports, feeder.generators.ports, inverters.ports)
        base_v = np.concatenate([group.base_v for group in groups])
        across = incidence(np.concatenate([group.nodes for group in groups]), len(voltage_v))
        live = np.flatnonzero(np.abs(across @ voltage_v) > _DEAD_PU * base_v)
        self.across, self.base_v = across[live], base_v[live]

        # Loads, generators and inverters are numbered through as owners.
        first_inverter = len(feeder.loads.names) + len(feeder.generators.names)
        starts = (0, len(feeder.loads.names), first_inverter)
        owners = np.concatenate([group.owner + start for group, start in zip(groups, starts, strict=True)]).astype(int)
        owner = owners[live]
        self.share = 1 / np.bincount(owners)[owner]
        self.inverter = np.maximum(owner - first_inverter, -1)  # -1 for any other port

        self.inverter_kw = inverters.output(scenario.available_kw, np.zeros(len(inverters)))[0][0]
        self._rated_kw = inverters.kw
        kw = np.concatenate([scenario.load_kw[0], -feeder.generators.kw, -self.inverter_kw])
        kvar = np.concatenate([scenario.load_kvar[0], -feeder.generators.kvar, np.zeros(len(inverters))])
        self.drawn_kw, self.drawn_kvar = kw[owner] * self.share, kvar[owner] * self.share
        self.volt_watt = np.append(inverters.volt_watt, False)[self.inverter]

        every_law = (*feeder.loads.laws, *feeder.generators.laws, *[CONSTANT_POWER] * len(inverters))
        laws = [every_law[index] for index in owner]
        self._edges = np.array([(law.low_pu, law.min_pu, law.max_pu) for law in laws])
        self._polynomials = np.array([(law.active, law.reactive) for law in laws])
        self._band_exponents = np.array([law.exponents or (np.nan, np.nan) for law in laws])
        self._dropout_pu = np.array([law.dropout_pu for law in laws])
        self.follow(self.regions_at(voltage_v))

    def regions_at(self, voltage_v: ComplexArray) -> IntArray:
        """Those of `VoltageLaw`; for an inverter with Volt/Watt, 0 at full power, 1 on the slope and 2 on the floor."""
        voltage_pu = np.abs(self.across @ voltage_v) / self.base_v
        regions = (voltage_pu[:, None] > self._edges).sum(axis=1)
        unit = self.inverter[self.volt_watt]
        seen_pu = np.bincount(unit, (voltage_pu * self.share)[self.volt_watt])[unit]
        allowed = np.maximum(1 - _VOLT_WATT_SLOPE * (seen_pu - VOLT_WATT_START_PU), VOLT_WATT_FLOOR)
        cut = allowed * self._rated_kw[unit] < self.inverter_kw[unit]
        regions[self.volt_watt] = cut * (1 + (seen_pu > VOLT_WATT_END_PU))
        return regions

    def follow(self, regions: IntArray) -> None:
        self.regions = regions
        # Admittance is power over squared voltage: a sum of three powers of that square. (2, 3, ports)
        self._weights = self._polynomials[np.arange(len(regions)), :, regions].transpose(1, 2, 0).copy()
        self._exponents = np.zeros(self._weights.shape) + np.array([0.0, -0.5, -1.0])[:, None]
        exponential = (regions == 2) & np.isfinite(self._band_exponents[:, 0])
        self._weights[:, :, exponential] = np.array([1.0, 0.0, 0.0])[:, None]
        self._exponents[:, 0, exponential] = self._band_exponents[exponential].T / 2 - 1
        self._drops = 0.5 * ((self._dropout_pu > 0) & (regions > 0))

        rated_kw, full_kw = self._rated_kw[self.inverter], self.inverter_kw[self.inverter]
        on_slope = rated_kw * (1 + _VOLT_WATT_SLOPE * VOLT_WATT_START_PU)
        allowed_kw = np.select([regions == 1, regions == 2], [on_slope, rated_kw * VOLT_WATT_FLOOR], full_kw)
        self._cut_kw: FloatArray = (full_kw - allowed_kw) * self.share
        self._cut_kw_per_pu: FloatArray = (regions == 1) * rated_kw * _VOLT_WATT_SLOPE * self.share

    def formula(self, real: Jet, imag: Jet, kw: Jet, kvar: Jet) -> list[Jet]:
        """From a port's voltage in pu and its nominal power: the current and kW drawn, and its part of a Volt/Watt cut.

        The current is in kVA per pu of voltage.
        """
        square = real * real + imag * imag
        conductance = kw * square.power_sum(self._weights[0], self._exponents[0])
        susceptance = kvar * square.power_sum(self._weights[1], self._exponents[1])
        magnitude = square**0.5
        if self._drops.any():
            running = ((magnitude + -self._dropout_pu) * _DROPOUT_STEEPNESS).tanh() * self._drops + (1 - self._drops)
            conductance, susceptance = conductance * running, susceptance * running
        return [
            conductance * real + susceptance * imag,
            conductance * imag - susceptance * real,
            conductance * square,
            magnitude * self._cut_kw_per_pu + self._cut_kw,
        ]
