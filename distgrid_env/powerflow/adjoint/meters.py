"""From the gradient with respect to the meters' readings, that with respect to the node voltages."""

import cmath
import math

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes, maximum, read_column, spread, sqrt, where
from distgrid_env.powerflow.adjoint.tables import Seeds, Workspace
from distgrid_env.powerflow.kernels.linear import SparseRows, plus_row
from distgrid_env.powerflow.kernels.phasors import (
    Phasor,
    across,
    dot,
    draw,
    get,
    minus,
    plus,
    plus_product,
    put,
    scaled,
    times,
    zero,
)
from distgrid_env.powerflow.kernels.tables import MeterTable

_TURN = cmath.exp(2j * math.pi / 3)
TINY = 1e-100  # a magnitude has no gradient at zero, and gets none


@piece
def seed_at(table: FloatArray, row: int, column: int) -> Lanes:
    return read_column(table, row, column) if table.shape[1] else spread(0.0)


@piece
def _add(gradient: FloatArray, slot: int, value: Phasor) -> None:
    put(gradient, slot, plus(get(gradient, slot), value))


@piece
def _pull_back_row(gradient: FloatArray, rows: SparseRows, row: int, by_result: Phasor) -> None:
    for entry in range(rows.start[row], rows.start[row + 1]):
        _add(gradient, rows.column[entry], times(rows.value[entry].conjugate(), by_result))


@piece
def _pull_back_substation(meters: MeterTable, seeds: Seeds, work: Workspace, row: int, source_scale: Lanes) -> None:
    by_kw = seed_at(seeds.substation_kw, row, 0) + seed_at(seeds.losses_kw, row, 0)
    by_power = Phasor(1e-3 * by_kw, 1e-3 * seed_at(seeds.substation_kvar, row, 0))
    for source in range(len(meters.source_slots)):
        slot, norton = meters.source_slots[source], scaled(meters.source_current[source], source_scale)
        _add(work.direct, slot, times(by_power, plus_row(norton, meters.source_admittance, source, work.voltage)))
        by_current = times(Phasor(by_power.real, -by_power.imag), get(work.voltage, slot))
        _pull_back_row(work.direct, meters.source_admittance, source, by_current)


@piece
def _pull_back_unbalance(meters: MeterTable, seeds: Seeds, work: Workspace, row: int) -> None:
    slots = meters.three_phase_slots
    for bus in range(seeds.vuf_pct.shape[1]):
        a, b, c = get(work.voltage, slots[bus, 0]), get(work.voltage, slots[bus, 1]), get(work.voltage, slots[bus, 2])
        positive = plus_product(plus_product(a, _TURN, b), _TURN.conjugate(), c)
        negative = plus_product(plus_product(a, _TURN.conjugate(), b), _TURN, c)
        top, bottom = dot(negative, negative), maximum(TINY, dot(positive, positive))
        weight = 100.0 * read_column(seeds.vuf_pct, row, bus) / sqrt(maximum(TINY, top) * bottom)
        by_negative, by_positive = scaled(negative, weight), scaled(positive, -weight * top / bottom)
        both, apart = plus(by_negative, by_positive), minus(by_negative, by_positive)
        _add(work.direct, slots[bus, 0], both)
        _add(work.direct, slots[bus, 1], plus_product(scaled(both, _TURN.real), 1j * _TURN.imag, apart))
        _add(work.direct, slots[bus, 2], plus_product(scaled(both, _TURN.real), -1j * _TURN.imag, apart))


@piece
def _pull_back_loadings(meters: MeterTable, seeds: FloatArray, first_line: int, work: Workspace, row: int) -> None:
    for line in range(seeds.shape[1]):
        first, end = meters.line_conductors[first_line + line], meters.line_conductors[first_line + line + 1]
        worst, fullest = spread(TINY), spread(-1.0)
        for conductor in range(first, end):
            current = plus_row(zero(), meters.line_loading, conductor, work.voltage)
            fuller = dot(current, current) > worst
            worst, fullest = where(fuller, dot(current, current), worst), where(fuller, conductor, fullest)
        weight = read_column(seeds, row, line) / sqrt(worst)
        for conductor in range(first, end):
            current = plus_row(zero(), meters.line_loading, conductor, work.voltage)
            own = where((fullest >= conductor) & (fullest <= conductor), weight, 0.0)
            _pull_back_row(work.direct, meters.line_loading, conductor, scaled(current, own))


@piece
def pull_back_meters(meters: MeterTable, seeds: Seeds, work: Workspace, row: int, source_scale: Lanes) -> None:
    for slot in range(len(work.direct) // 2):
        put(work.direct, slot, zero())
    _pull_back_substation(meters, seeds, work, row, source_scale)
    for customer in range(seeds.voltage_pu.shape[1]):
        voltage = across(work.voltage, meters.customer_slots, customer)
        weight = read_column(seeds.voltage_pu, row, customer) * meters.customer_inverse_base[customer]
        weight = weight / sqrt(maximum(TINY, dot(voltage, voltage)))
        draw(work.direct, meters.customer_slots, customer, scaled(voltage, -weight))
    _pull_back_unbalance(meters, seeds, work, row)
    _pull_back_loadings(meters, seeds.line_loading, 0, work, row)
    first_transformer = len(meters.line_conductors) - 1 - seeds.transformer_loading.shape[1]
    _pull_back_loadings(meters, seeds.transformer_loading, first_transformer, work, row)
