"""The power flow kernel: take rows eight at a time, find their equilibrium, and read the meters."""

import cmath
import math

from distgrid_env.arrays import ComplexArray, FloatArray
from distgrid_env.compiled import kernel, piece
from distgrid_env.lanes import (
    WIDTH,
    Lanes,
    load,
    maximum,
    read_column,
    spread,
    sqrt,
    store,
    where,
    write_column,
    write_complex_column,
)
from distgrid_env.powerflow.kernels import tables
from distgrid_env.powerflow.kernels.currents import terminal_voltage, watts_drawn
from distgrid_env.powerflow.kernels.inverter import KVA, count_points, read_curves
from distgrid_env.powerflow.kernels.iteration import find_equilibrium
from distgrid_env.powerflow.kernels.linear import Factors, Pairs, plus_row, solve_outer
from distgrid_env.powerflow.kernels.phasors import Phasor, across, dot, get, plus_product, put, scaled, zero
from distgrid_env.powerflow.kernels.probes import Controls
from distgrid_env.powerflow.kernels.settling import begin_settling, end_settling
from distgrid_env.powerflow.kernels.switched import factor_block, read_settings
from distgrid_env.powerflow.kernels.tables import INVERTER_FIELDS, MeterTable, PortTable, Scratch
from distgrid_env.powerflow.tables import (
    CONVERGED,
    CURTAILED_KW,
    FIRST_INVERTER,
    ITERATIONS,
    LOSSES_KW,
    SUBSTATION_KVAR,
    SUBSTATION_KW,
    Scenarios,
    Settling,
)

_TURN = cmath.exp(2j * math.pi / 3)


@piece
def drawn_by_generator(scenarios: Scenarios, row: int, owner: int) -> Phasor:
    """Its kW, negated, and its kvar."""
    table = scenarios.generation
    return Phasor(-read_column(table, row, owner), read_column(table, row, table.shape[1] // 2 + owner))


@piece
def read_scenarios(ports: PortTable, scenarios: Scenarios, scratch: Scratch, row: int) -> Lanes:
    """Returns the kW that the loads ask for, less all that is available."""
    net_kw = spread(0.0)
    for port in range(ports.inverter_ports[0]):
        owner = ports.owner[port]
        if port < ports.first_battery:
            drawn = Phasor(read_column(scenarios.load_kw, row, owner), -read_column(scenarios.load_kvar, row, owner))
        elif port < ports.first_generator:
            drawn = Phasor(-read_column(scenarios.battery_kw, row, owner), spread(0.0))
        else:
            drawn = drawn_by_generator(scenarios, row, owner)
        put(scratch.port_admittance, port, scaled(drawn, ports.siemens_per_kw[port]))
        net_kw += drawn.real * ports.share[port]
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        store(scratch.inverter, at + tables.AVAILABLE, read_column(scenarios.available_kw, row, unit))
        store(scratch.inverter, at + tables.SETPOINT, read_column(scenarios.setpoint_kvar, row, unit))
        net_kw -= load(scratch.inverter, at + tables.AVAILABLE)
    return net_kw


@piece
def _write_powers(
    ports: PortTable, meters: MeterTable, scratch: Scratch, source_scale: Lanes, watts: Lanes, blank: Lanes,
    readings: FloatArray, row: int,
) -> None:  # fmt: skip
    active, reactive = blank, blank
    for source in range(len(meters.source_slots)):
        norton = scaled(meters.source_current[source], source_scale)
        current = plus_row(norton, meters.source_admittance, source, scratch.voltage)
        voltage = get(scratch.voltage, meters.source_slots[source])
        active += dot(voltage, current)
        reactive += voltage.imag * current.real - voltage.real * current.imag
    write_column(readings, row, LOSSES_KW, 1e-3 * (active - watts))
    write_column(readings, row, SUBSTATION_KW, 1e-3 * active)
    write_column(readings, row, SUBSTATION_KVAR, 1e-3 * reactive)
    count, curtailed = len(ports.ratings), blank
    for unit in range(count):
        at, column = unit * INVERTER_FIELDS, FIRST_INVERTER + unit
        write_column(readings, row, column, load(scratch.inverter, at + tables.OUT_KW) + blank)
        write_column(readings, row, column + count, load(scratch.inverter, at + tables.OUT_KVAR) + blank)
        write_column(readings, row, column + 2 * count, terminal_voltage(ports, scratch.pair_guess, unit) + blank)
        curtailed += load(scratch.inverter, at + tables.AVAILABLE) - load(scratch.inverter, at + tables.OUT_KW)
    write_column(readings, row, CURTAILED_KW, curtailed)


@piece
def _write_limited(
    ports: PortTable, meters: MeterTable, scratch: Scratch, blank: Lanes, readings: FloatArray, row: int
) -> None:
    """The quantities that have limits."""
    column = FIRST_INVERTER + 3 * len(ports.ratings)
    for customer in range(len(meters.customer_slots)):
        voltage = across(scratch.voltage, meters.customer_slots, customer)
        magnitude = sqrt(dot(voltage, voltage)) * meters.customer_inverse_base[customer]
        write_column(readings, row, column, magnitude + blank)
        column += 1
    for bus in range(len(meters.three_phase_slots)):
        a = get(scratch.voltage, meters.three_phase_slots[bus, 0])
        b = get(scratch.voltage, meters.three_phase_slots[bus, 1])
        c = get(scratch.voltage, meters.three_phase_slots[bus, 2])
        positive = plus_product(plus_product(a, _TURN, b), _TURN.conjugate(), c)
        negative = plus_product(plus_product(a, _TURN.conjugate(), b), _TURN, c)
        write_column(readings, row, column, 100.0 * sqrt(dot(negative, negative) / dot(positive, positive)) + blank)
        column += 1
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        power = Phasor(load(scratch.inverter, at + tables.OUT_KW), load(scratch.inverter, at + tables.OUT_KVAR))
        write_column(readings, row, column, sqrt(dot(power, power)) * (1.0 / ports.ratings[unit, KVA]) + blank)
        column += 1
    for line in range(len(meters.line_conductors) - 1):
        worst = spread(0.0)
        for conductor in range(meters.line_conductors[line], meters.line_conductors[line + 1]):
            current = plus_row(zero(), meters.line_loading, conductor, scratch.voltage)
            worst = maximum(worst, dot(current, current))
        write_column(readings, row, column, sqrt(worst) + blank)
        column += 1


@kernel
def solve_rows(
    factors: Factors,
    ports: PortTable,
    pairs: Pairs,
    meters: MeterTable,
    controls: Controls,
    scratch: Scratch,
    scenarios: Scenarios,
    settling: Settling,
    tolerance: float,
    first_row: int,
    end_row: int,
    readings: FloatArray,
    voltage_v: ComplexArray,
) -> None:
    """Fill rows of `readings` and `voltage_v`, as far as each has columns. A row that fails is NaN."""
    var_points = count_points(scenarios.volt_var, ports.ratings)
    watt_points = count_points(scenarios.volt_watt, ports.ratings)
    settles = settling.switches.size > 0
    for row in range(first_row, end_row, WIDTH):
        net_kw = read_scenarios(ports, scenarios, scratch, row)
        if row == first_row or len(scenarios.volt_var) > 1:
            read_curves(scenarios.volt_var, row, var_points, scratch.volt_var)
        if row == first_row or len(scenarios.volt_watt) > 1:
            read_curves(scenarios.volt_watt, row, watt_points, scratch.volt_watt)
        if settles:
            read_settings(scenarios.switches, row, scratch.switches)
            begin_settling(controls, settling.memory, row, scratch.controls)
        elif row == first_row or len(scenarios.switches) > 1:
            read_settings(scenarios.switches, row, scratch.switches)
            factor_block(scratch.switches)
        source_scale = read_column(scenarios.source_scale, row, 0)
        converged, iterations = find_equilibrium(
            factors, ports, pairs, controls, scratch, source_scale, net_kw, var_points, watt_points,
            scenarios.volt_var_basis, tolerance, settles, read_column(settling.hour, row, 0),
        )  # fmt: skip
        if settles:
            end_settling(controls, scratch.switches, scratch.controls, settling.switches, settling.memory, row)
        solve_outer(factors, source_scale, scratch.voltage)

        blank = where(converged, 0.0, math.nan)
        write_column(readings, row, CONVERGED, where(converged, 1.0, 0.0))
        write_column(readings, row, ITERATIONS, iterations)
        _write_powers(ports, meters, scratch, source_scale, watts_drawn(pairs, scratch), blank, readings, row)
        if readings.shape[1] > FIRST_INVERTER + 3 * len(ports.ratings):
            _write_limited(ports, meters, scratch, blank, readings, row)
        for node in range(voltage_v.shape[1]):
            voltage = get(scratch.voltage, meters.node_slots[node])
            write_complex_column(voltage_v, row, node, voltage.real + blank, voltage.imag + blank)
