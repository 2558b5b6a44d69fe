"""Put the feeder's own controls in the kernel's form."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.feeder.model import GROUND
from distgrid_env.feeder.switchable import Capacitor, CapacitorControl, Regulator, RegulatorSetpoint
from distgrid_env.lanes import lane_arrays
from distgrid_env.powerflow.factorisation import Factorisation
from distgrid_env.powerflow.kernels import capacitor, regulator
from distgrid_env.powerflow.kernels.probes import CONTROL_FIELDS, ControlMemory, Controls
from distgrid_env.powerflow.kernels.settling import MOST_ROUNDS
from distgrid_env.powerflow.port_table import AnchoredPorts
from distgrid_env.powerflow.switching import Switching

Probe: TypeAlias = list[tuple[int, int, complex]]
"""The source, the weight and the value of each term."""

_RULES = ("mean", "max", "min")
_MODES = (None, "cogen", "reverse", "neutral")
_INVERTER_SLOPE = 10  # in kVA for each kVA of rating and pu of voltage, on a steep Volt/VAR curve


def sensed_nodes(unit: Regulator | Capacitor) -> IntArray:
    """These join the switched block, so that a round of the controls reads nothing else."""
    control = unit.control
    assert control is not None
    if not isinstance(control, CapacitorControl):
        return control.sensed_nodes.ravel()
    voltages = control.voltage_nodes.ravel() if control.reads_voltage else np.zeros(0, dtype=int)
    return np.append(voltages, control.monitored_nodes) if control.reads_current else voltages


def control_memory(controls: Controls, switched_slots: int) -> ControlMemory:
    sources, probes = switched_slots + int(np.count_nonzero(controls.port_sources)), len(controls.term_start)
    return ControlMemory(*lane_arrays(2 * sources, 2 * probes, CONTROL_FIELDS * len(controls.probes), MOST_ROUNDS))


class ControlTabulator:
    def __init__(self, ports: AnchoredPorts, factorisation: Factorisation, switching: Switching) -> None:
        self._ports, self._feeder, self._switching = ports, ports.feeder, switching
        self._source = factorisation.node_slots - factorisation.factors.switched
        self._slots = len(factorisation.switched_block)
        self._probes: list[Probe] = []
        self._watched: dict[int, int] = {}  # the source of each port
        feeder = self._feeder
        rated = np.hypot(feeder.load_kw, feeder.load_kvar).sum() + feeder.generators.rated_kva.sum()
        self._kva_per_pu = float(rated + _INVERTER_SLOPE * np.minimum(ports.inverters.kva, 1e6).sum())

    def table(self, automatic: Sequence[Regulator | Capacitor]) -> Controls:
        regulators = [self._regulator(unit) for unit in automatic if isinstance(unit, Regulator)]
        regulators = [(row, runs) for row, runs in regulators if row[regulator.MOST_POSITIONS]]
        capacitors = [self._capacitor(unit) for unit in automatic if isinstance(unit, Capacitor)]
        terms = [term for probe in self._probes for term in probe]
        ports = range(len(self._ports.nodes) if self._watched else 0)
        return Controls(
            regulators=np.array([row for row, _ in regulators]).reshape(-1, regulator.SHORT + regulator.TENS),
            capacitors=np.array([row for row, _ in capacitors]).reshape(-1, capacitor.KVA_PER_PU + 1),
            probes=np.array([runs for _, runs in regulators + capacitors], dtype=np.int64).reshape(-1, 8),
            port_sources=np.array([self._watched.get(port, 0) for port in ports], dtype=np.uint32),
            term_start=np.cumsum([0, *map(len, self._probes)]).astype(np.uint32),
            term_source=np.array([term[0] for term in terms], dtype=np.uint32),
            term_weight=np.array([term[1] for term in terms], dtype=np.uint32),
            term_value=np.array([term[2] for term in terms], dtype=complex),
        )

    def _regulator(self, unit: Regulator) -> tuple[FloatArray, list[int]]:
        control = unit.control
        assert control is not None
        reversal, currents = control.reversal, self._through(unit.element, unit.nodes, unit.current_terms)
        runs = self._runs(
            self._across(control.sensed_nodes, 1 / control.sensed_ratio),
            self._across(control.local_nodes, 1 / control.pt_ratio),
            [_times(currents[row], 1 / control.ct_rating_a) for row in control.current_rows],
            self._powers(control.terminal_nodes, currents, control.terminal_rows if reversal else ()),
        )
        backward = reversal.setpoint if reversal else control.setpoint
        positions_per_v = control.direction * control.pt_ratio / control.winding_base_v / unit.step
        row = [*_setpoint(control.setpoint), *_setpoint(backward), unit.step, *unit.ends, positions_per_v]
        row += [control.limit_v, control.max_tap_change, control.delay_s, control.tap_delay_s, control.inverse_time]
        row += [_MODES.index(reversal.mode), reversal.threshold_kw, reversal.delay_s] if reversal else [0, 0, 0]
        row += [max(control.setpoint.target_v, backward.target_v), self._kva_per_pu, *_short_tens(unit.step)]
        return np.array(row, dtype=float), [self._switch(unit), _RULES.index(control.phase_rule), 0, *runs]

    def _capacitor(self, unit: Capacitor) -> tuple[FloatArray, list[int]]:
        control = unit.control
        assert control is not None
        kind, currents = control.kind, self._monitored(control) if control.reads_current else []
        runs = self._runs(
            self._across(control.voltage_nodes, 1 / control.pt_ratio) if control.reads_voltage else [],
            [],
            [_times(currents[row], 1 / control.ct_ratio) for row in control.current_rows if kind == "current"],
            self._powers(control.terminal_nodes, currents, control.terminal_rows if kind in ("kvar", "pf") else ()),
        )
        on, off = (2 + value if kind == "pf" and value < 0 else value for value in (control.on, control.off))
        base_v = self._feeder.node_base_v
        row = [capacitor.KINDS.index(kind), on, off, len(unit.terms)]
        row += [
            control.override_v is not None,
            *(control.override_v or (0, 0)),
            control.min_kvar,
            control.step_kvar / 2,
        ]
        row += [control.on_delay_s, control.off_delay_s, control.dead_time_s]
        row += [np.sqrt(3) * base_v[control.voltage_nodes[0, 0]] / control.pt_ratio]
        amperes_per_kva = 1000 / base_v[control.monitored_nodes[control.current_rows[0]]] / control.ct_ratio
        row += [self._kva_per_pu * amperes_per_kva, self._kva_per_pu]
        rules = _RULES.index(control.voltage_rule), _RULES.index(control.current_rule)
        return np.array(row, dtype=float), [self._switch(unit), *rules, *runs]

    def _switch(self, unit: Regulator | Capacitor) -> int:
        return self._switching.units.index(unit)

    def _runs(self, *runs: list[Probe]) -> list[int]:
        """Add runs of probes. Returns where each starts, and where the last ends."""
        starts = [len(self._probes)]
        for run in runs:
            self._probes += run
            starts.append(len(self._probes))
        return starts

    def _sum(self, nodes: IntArray, values: Iterable[complex], weight: int = 0) -> Probe:
        terms = zip(self._source[nodes].tolist(), values, strict=True)
        return [(source, weight, value) for source, value in terms if value and source < self._slots]

    def _across(self, pairs: IntArray, scale: float) -> list[Probe]:
        return [self._sum(pair, (scale, -scale)) for pair in pairs]

    def _powers(self, nodes: IntArray, currents: list[Probe], rows: Iterable[int]) -> list[Probe]:
        each = [
            (self._sum(node[None], [1e-3]), currents[row])
            for node, row in zip(nodes, rows, strict=False)
            if node != GROUND
        ]
        return [probe for pair in each for probe in pair]

    def _through(self, element: str, nodes: IntArray, terms: ComplexArray) -> list[Probe]:
        """The current into each conductor of an element, from the terms of its primitive matrix."""
        weights = self._switching.weights.get(element, [0])
        return [
            [part for weight, term in zip(weights, terms, strict=True) for part in self._sum(nodes, term[row], weight)]
            for row in range(len(nodes))
        ]

    def _monitored(self, control: CapacitorControl) -> list[Probe]:
        name, nodes = control.monitored, control.monitored_nodes
        if control.monitored_admittance is None:
            ports = self._ports.of_element(name)
            sources = [self._watched.setdefault(port, self._slots + len(self._watched)) for port in ports.tolist()]
            signs = (self._ports.nodes[ports] == nodes[:, None, None]) @ [1.0, -1.0]
            return [[(source, 0, sign) for source, sign in zip(sources, row, strict=True) if sign] for row in signs]
        for unit in self._switching.units:
            if unit.element == name:
                return self._through(name, nodes, unit.current_terms if isinstance(unit, Regulator) else unit.terms)
        # One that stands still may stand elsewhere than in the file.
        now = {unit.element: unit.current_admittance for unit in self._feeder.regulators}
        now |= {unit.element: unit.admittance * unit.closed for unit in self._feeder.capacitors}
        return self._through(name, nodes, now.get(name, control.monitored_admittance)[None])


def _times(probe: Probe, scale: float) -> Probe:
    return [(source, weight, value * scale) for source, weight, value in probe]


def _setpoint(setpoint: RegulatorSetpoint) -> tuple[float, ...]:
    drop = setpoint.compensation_v
    return setpoint.target_v, setpoint.band_v / 2, drop.real, drop.imag, setpoint.compensation_z_v


def _short_tens(step: float) -> FloatArray:
    """OpenDSS truncates 70% of a multiple of ten steps in extended precision, and so sometimes loses one."""
    tens = np.arange(1.0, regulator.TENS + 1)
    return 7 * tens - np.trunc(np.longdouble(7) / 10 * (10 * tens * step).astype(np.longdouble) / np.longdouble(step))
