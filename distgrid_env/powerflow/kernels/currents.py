"""The currents that the ports draw at the guessed voltages."""

import numpy as np

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes, any_of, load, maximum, rarely, spread, sqrt, store, where
from distgrid_env.powerflow.kernels import tables
from distgrid_env.powerflow.kernels.inverter import allowed_power, curve_at, output, volt_var_base
from distgrid_env.powerflow.kernels.linear import Pairs
from distgrid_env.powerflow.kernels.loads import FLOOR, FROM, ROOT, WEIGHT, admittance_factors, band_edges
from distgrid_env.powerflow.kernels.packed import keep, pack
from distgrid_env.powerflow.kernels.phasors import (
    Phasor,
    dot,
    get,
    minus,
    minus_product,
    plus_dot,
    plus_product,
    put,
    scaled,
    times,
    zero,
)
from distgrid_env.powerflow.kernels.probes import Controls
from distgrid_env.powerflow.kernels.tables import INVERTER_FIELDS, PortTable, Scratch


@piece
def terminal_voltage(ports: PortTable, voltages: FloatArray, unit: int) -> Lanes:
    """The mean magnitude over an inverter's ports, in pu."""
    first, end = ports.inverter_ports[unit], ports.inverter_ports[unit + 1]
    total = spread(0.0)
    for port in range(first, end):
        voltage = get(voltages, ports.pair[port])
        total += sqrt(dot(voltage, voltage) * ports.inverse_base_square[port])
    return total if end - first == 1 else total * (1.0 / (end - first))


@piece
def set_inverters(ports: PortTable, scratch: Scratch, var_points: int, watt_points: int, basis: FloatArray) -> None:
    """Give the inverters' ports the power that they inject at the guessed voltages."""
    for unit in range(len(ports.ratings)):
        state, at = scratch.inverter, unit * INVERTER_FIELDS
        seen = terminal_voltage(ports, scratch.pair_guess, unit) if var_points or watt_points else spread(1.0)
        wanted = load(state, at + tables.SETPOINT)
        available = load(state, at + tables.AVAILABLE)
        allowed = allowed_power(ports.ratings, unit, available, scratch.volt_watt, watt_points, seen)
        if var_points:
            base = volt_var_base(ports.ratings, unit, basis, allowed)
            wanted += base * curve_at(scratch.volt_var, unit, var_points, seen)
        kw, kvar = output(ports.ratings, unit, available, allowed, wanted)
        store(state, at + tables.OUT_KW, kw)
        store(state, at + tables.OUT_KVAR, kvar)
        for port in range(ports.inverter_ports[unit], ports.inverter_ports[unit + 1]):
            put(scratch.port_admittance, port, scaled(Phasor(-kw, kvar), ports.siemens_per_kw[port]))


@piece
def draw_currents(ports: PortTable, pairs: Pairs, controls: Controls, scratch: Scratch) -> None:
    """Take the currents, and their changes."""
    laws, place = ports.laws, np.uint64(0)
    for pair in range(len(pairs.slots)):
        voltage = get(scratch.pair_guess, pair)
        volts_square = plus_dot(spread(1e-12), voltage, voltage)  # a dead node has none
        inverse = 1.0 / volts_square
        given = Phasor(spread(pairs.anchor[pair].real), spread(pairs.anchor[pair].imag))  # the admittance, negated
        while True:  # every pair has a port
            port = pairs.ports[place]
            short = ports.shortcuts[port]
            active = maximum(short[FLOOR], inverse * short[WEIGHT])
            if rarely(short[ROOT] > 0):
                active = sqrt(active)
            reactive = active
            if rarely(any_of(volts_square <= short[FROM])):
                law, per_unit = ports.law[port], ports.inverse_base_square[port]
                square = volts_square * per_unit
                low, high = band_edges(laws, law, square, scratch.crossings, port)
                general = admittance_factors(laws, law, square, inverse * (1.0 / per_unit), low, high)
                # The two differ by rounding, and a row's result must not depend on its neighbours.
                taken = volts_square > short[FROM]
                active, reactive = where(taken, active, general[0]), where(taken, active, general[1])
            nominal = get(scratch.port_admittance, port)
            others, given = given, Phasor(given.real - nominal.real * active, given.imag - nominal.imag * reactive)
            if rarely(controls.port_sources.size > 0) and controls.port_sources[port]:
                put(scratch.controls.sources, controls.port_sources[port], times(minus(others, given), voltage))
            place += np.uint64(1)
            if not rarely(place != pairs.first_port[pair + 1]):
                break
        before, current = get(scratch.pair_current, pair), minus_product(zero(), given, voltage)
        put(scratch.pair_current, pair, current)
        keep(scratch.changes, pair, pack(current.real - before.real, current.imag - before.imag))


@piece
def watts_drawn(pairs: Pairs, scratch: Scratch) -> Lanes:
    watts = spread(0.0)
    for pair in range(len(pairs.slots)):
        voltage = get(scratch.pair_guess, pair)
        watts += dot(voltage, plus_product(get(scratch.pair_current, pair), pairs.anchor[pair], voltage))
    return watts
