"""Linearise the loads and inverters at the equilibrium, and read their gradients off the adjoint's solution.

The losses are the substation's power less the watts that the ports draw, which is where `by_watts` comes from.
"""

from distgrid_env.compiled import piece
from distgrid_env.lanes import (
    Lanes,
    Mask,
    load,
    maximum,
    read_column,
    spread,
    sqrt,
    store,
    where,
    write_column,
)
from distgrid_env.powerflow.adjoint import tables
from distgrid_env.powerflow.adjoint.meters import TINY, seed_at
from distgrid_env.powerflow.adjoint.slopes import admittance_slopes, curve_slope, pull_back_curve, pull_back_output
from distgrid_env.powerflow.adjoint.tables import INVERTER_FIELDS, PORT_PHASORS, Gradients, Seeds, Workspace
from distgrid_env.powerflow.kernels.batch import drawn_by_generator
from distgrid_env.powerflow.kernels.inverter import KVA, allowed_power, count_points, curve_at, output, read_curves
from distgrid_env.powerflow.kernels.loads import MAX, MIN, admittance_factors
from distgrid_env.powerflow.kernels.phasors import Phasor, across, dot, draw, get, plus, put, scaled, times, zero
from distgrid_env.powerflow.kernels.tables import PortTable
from distgrid_env.powerflow.tables import Scenarios


@piece
def _linearise_port(ports: PortTable, work: Workspace, port: int, drawn: Phasor, by_watts: Lanes) -> None:
    """`drawn` is the kW and minus the kvar of the port's owner at 1 pu."""
    voltage, law, at = across(work.voltage, ports.slots, port), ports.law[port], port * PORT_PHASORS
    square = dot(voltage, voltage) * ports.inverse_base_square[port]
    low, high = spread(ports.laws[law, MIN] ** 2), spread(ports.laws[law, MAX] ** 2)
    active, reactive = admittance_factors(ports.laws, law, square, 1.0 / maximum(1e-12, square), low, high)
    active_slope, reactive_slope = admittance_slopes(ports.laws, law, square, active, reactive)

    nominal = scaled(drawn, ports.siemens_per_kw[port])
    admittance = Phasor(nominal.real * active, nominal.imag * reactive)
    slope = scaled(Phasor(nominal.real * active_slope, nominal.imag * reactive_slope), ports.inverse_base_square[port])
    swing = scaled(times(slope, voltage), 2.0)
    own = Phasor(admittance.real - ports.anchor[port].real, admittance.imag - ports.anchor[port].imag)
    put(work.port, at + tables.ON_REAL, plus(Phasor(own.real, -own.imag), scaled(voltage, swing.real)))
    put(work.port, at + tables.ON_IMAG, plus(Phasor(own.imag, own.real), scaled(voltage, swing.imag)))
    put(work.port, at + tables.PER_KW, scaled(Phasor(active, reactive), ports.siemens_per_kw[port]))
    put(work.port, at + tables.VOLTS, voltage)
    draw(work.direct, ports.slots, port, scaled(voltage, -by_watts * (2.0 * admittance.real + dot(swing, voltage))))


@piece
def _linearise_inverter(
    ports: PortTable, scenarios: Scenarios, seeds: Seeds, work: Workspace, row: int, unit: int, by_watts: Lanes
) -> None:
    first, end, kva = ports.inverter_ports[unit], ports.inverter_ports[unit + 1], ports.ratings[unit, KVA]
    seen = spread(0.0)
    for port in range(first, end):
        voltage = across(work.voltage, ports.slots, port)
        magnitude = sqrt(maximum(TINY, dot(voltage, voltage) * ports.inverse_base_square[port]))
        seen += magnitude * (1.0 / (end - first))
        direction = scaled(voltage, ports.inverse_base_square[port] / (end - first) / magnitude)
        put(work.port, port * PORT_PHASORS + tables.DIRECTION, direction)

    available, wanted = read_column(scenarios.available_kw, row, unit), read_column(scenarios.setpoint_kvar, row, unit)
    var_points = count_points(scenarios.volt_var, ports.ratings)
    watt_points = count_points(scenarios.volt_watt, ports.ratings)
    if var_points:
        wanted += kva * curve_at(work.volt_var, unit, var_points, seen)
    allowed = allowed_power(ports.ratings, unit, available, work.volt_watt, watt_points, seen)
    kw, kvar = output(ports.ratings, unit, available, allowed, wanted)
    slopes = zero()
    if var_points or watt_points:
        var_slope = kva * curve_slope(work.volt_var, unit, var_points, seen)
        watt_slope = curve_slope(work.volt_watt, unit, watt_points, seen)
        nothing, one = spread(0.0), spread(1.0)
        of_kw = pull_back_output(ports.ratings, unit, available, allowed, wanted, one, nothing)
        of_kvar = pull_back_output(ports.ratings, unit, available, allowed, wanted, nothing, one)
        slopes = Phasor(of_kw[1] * var_slope + of_kw[2] * watt_slope, of_kvar[1] * var_slope + of_kvar[2] * watt_slope)

    by_power = Phasor(seed_at(seeds.inverter_kw, row, unit), seed_at(seeds.inverter_kvar, row, unit))
    if seeds.inverter_loading.shape[1]:
        weight = read_column(seeds.inverter_loading, row, unit) / (kva * sqrt(maximum(TINY, kw * kw + kvar * kvar)))
        by_power = plus(by_power, scaled(Phasor(kw, kvar), weight))
    by_power = Phasor(by_power.real - 1e3 * by_watts, by_power.imag)
    by_seen = seed_at(seeds.inverter_voltage_pu, row, unit) + dot(by_power, slopes)
    for port in range(first, end):
        _linearise_port(ports, work, port, Phasor(-kw, kvar), spread(0.0))
        draw(work.direct, ports.slots, port, scaled(get(work.port, port * PORT_PHASORS + tables.DIRECTION), -by_seen))

    at = unit * INVERTER_FIELDS
    store(work.inverter, at + tables.VOLTAGE, seen)
    store(work.inverter, at + tables.WANTED, wanted)
    store(work.inverter, at + tables.KW_SLOPE, slopes.real)
    store(work.inverter, at + tables.KVAR_SLOPE, slopes.imag)
    store(work.inverter, at + tables.KW_SEED, by_power.real)
    store(work.inverter, at + tables.KVAR_SEED, by_power.imag)


@piece
def linearise_ports(
    ports: PortTable, scenarios: Scenarios, seeds: Seeds, work: Workspace, row: int, by_watts: Lanes
) -> None:
    for port in range(ports.inverter_ports[0]):
        owner = ports.owner[port]
        if port < ports.first_battery:
            drawn = Phasor(read_column(scenarios.load_kw, row, owner), -read_column(scenarios.load_kvar, row, owner))
        elif port < ports.first_generator:
            drawn = Phasor(-read_column(scenarios.battery_kw, row, owner), spread(0.0))
        else:
            drawn = drawn_by_generator(scenarios, row, owner)
        _linearise_port(ports, work, port, drawn, by_watts)
    read_curves(scenarios.volt_var, row, count_points(scenarios.volt_var, ports.ratings), work.volt_var)
    read_curves(scenarios.volt_watt, row, count_points(scenarios.volt_watt, ports.ratings), work.volt_watt)
    for unit in range(len(ports.ratings)):
        _linearise_inverter(ports, scenarios, seeds, work, row, unit, by_watts)


@piece
def _by_drawn_power(work: Workspace, port: int, by_watts: Lanes) -> Phasor:
    """The gradient with respect to the kW and kvar that a port's owner draws, through this port."""
    at = port * PORT_PHASORS
    voltage, per_kw = get(work.port, at + tables.VOLTS), get(work.port, at + tables.PER_KW)
    current = get(work.port, at + tables.CURRENT)
    active = dot(current, voltage) + by_watts * dot(voltage, voltage)
    return Phasor(per_kw.real * active, per_kw.imag * (current.real * voltage.imag - current.imag * voltage.real))


@piece
def by_injected_power(ports: PortTable, work: Workspace, unit: int) -> Phasor:
    """The gradient with respect to an inverter's kW and kvar, through its currents."""
    total = zero()
    for port in range(ports.inverter_ports[unit], ports.inverter_ports[unit + 1]):
        total = plus(total, _by_drawn_power(work, port, spread(0.0)))
    return Phasor(-total.real, -total.imag)


@piece
def write_gradients(
    ports: PortTable, scenarios: Scenarios, work: Workspace, row: int, by_watts: Lanes, solved: Mask, out: Gradients
) -> None:
    if out.load_kw.shape[1]:
        for port in range(ports.first_battery):
            by_power, owner = _by_drawn_power(work, port, by_watts), ports.owner[port]
            by_kw, by_kvar = where(solved, by_power.real, 0.0), where(solved, by_power.imag, 0.0)
            write_column(out.load_kw, row, owner, read_column(out.load_kw, row, owner) + by_kw)
            write_column(out.load_kvar, row, owner, read_column(out.load_kvar, row, owner) + by_kvar)
    var_points = count_points(scenarios.volt_var, ports.ratings)
    watt_points = count_points(scenarios.volt_watt, ports.ratings)
    for unit in range(len(ports.ratings)):
        at, by_power = unit * INVERTER_FIELDS, by_injected_power(ports, work, unit)
        seen = where(solved, load(work.inverter, at + tables.VOLTAGE), 1.0)
        available = read_column(scenarios.available_kw, row, unit)
        by_available, by_wanted, by_allowed = pull_back_output(
            ports.ratings,
            unit,
            available,
            allowed_power(ports.ratings, unit, available, work.volt_watt, watt_points, seen),
            load(work.inverter, at + tables.WANTED),
            by_power.real + load(work.inverter, at + tables.KW_SEED),
            by_power.imag + load(work.inverter, at + tables.KVAR_SEED),
        )
        if out.available_kw.shape[1]:
            write_column(out.available_kw, row, unit, where(solved, by_available, 0.0))
        if out.setpoint_kvar.shape[1]:
            write_column(out.setpoint_kvar, row, unit, where(solved, by_wanted, 0.0))
        if out.volt_var.shape[1]:
            by_share = where(solved, by_wanted * ports.ratings[unit, KVA], 0.0)
            pull_back_curve(work.volt_var, unit, var_points, seen, by_share, out.volt_var, row)
        if out.volt_watt.shape[1]:
            pull_back_curve(work.volt_watt, unit, watt_points, seen, where(solved, by_allowed, 0.0), out.volt_watt, row)
