"""The network in double precision: from the currents drawn between pairs of nodes to every voltage."""

from typing import NamedTuple

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes
from distgrid_env.powerflow.kernels.changes import Sums
from distgrid_env.powerflow.kernels.phasors import (
    Phasor,
    draw,
    get,
    plus,
    put,
    scaled,
    times,
    zero,
)
from distgrid_env.powerflow.kernels.switched import Switches, solve_block


class SparseRows(NamedTuple):
    start: IntArray  # (rows + 1,); these and the columns are unsigned, which spares numba a test for negative indices
    column: IntArray
    value: ComplexArray


class Factors(NamedTuple):
    """Y = L U, with the nodes in three runs of slots, and ground in the slot after the last.

    Outer nodes, before `core`, have no bearing on the ports, and are found once, at the end. From `switched` on
    stand the nodes of movable taps and capacitors, which each row factors for itself, and those that controls sense.
    """

    core: int
    leaves: int  # the core's rows before this have nothing in `lower`
    fed: int  # the core's rows before this have nothing in `source`
    switched: int
    lower: SparseRows  # -L, between the core's rows and its columns before `switched`
    upper: SparseRows  # -U, each row divided by its pivot
    pivot_inverse: ComplexArray
    source: ComplexArray  # the sources' currents after forward substitution; before `switched`, over the pivot too


class Pairs(NamedTuple):
    """The distinct pairs of nodes that ports connect."""

    slots: IntArray  # (pairs, 2)
    ports: IntArray  # those of each pair in turn
    first_port: IntArray  # (pairs + 1,), where each pair's start in `ports`
    anchor: ComplexArray  # the sum of its ports'
    base_v: FloatArray
    single_inverse_base: FloatArray
    no_load_v: ComplexArray
    start: ComplexArray
    """(2, pairs + switched slots): the voltages and the currents with the loads as impedances at half of their size."""
    start_slope: ComplexArray  # `start` less the same with no load
    start_kw: float  # what those loads draw
    sums: Sums


@piece
def plus_row(total: Phasor, rows: SparseRows, row: int, vector: FloatArray) -> Phasor:
    turned = zero()  # the imaginary parts' sum apart, so that each addition waits for fewer others
    entry, end = rows.start[np.uint64(row)], rows.start[np.uint64(row + 1)]
    while entry != end:
        value, other = rows.value[entry], get(vector, rows.column[entry])
        total, turned = plus(total, scaled(other, value.real)), plus(turned, scaled(other, value.imag))
        entry = np.uint32(entry + 1)
    return Phasor(total.real - turned.imag, total.imag + turned.real)


@piece
def solve_core(
    factors: Factors, pairs: Pairs, switches: Switches, source_scale: Lanes, current: FloatArray, voltage: FloatArray
) -> None:
    """The core's voltages, worked out in place from the pairs' currents."""
    size = factors.source.size
    for slot in range(factors.core, size):
        put(voltage, slot, zero())
    for pair in range(len(pairs.slots)):
        draw(voltage, pairs.slots, pair, get(current, pair))
    put(voltage, size, zero())
    for slot in range(factors.leaves, size):
        put(voltage, slot, plus_row(get(voltage, slot), factors.lower, slot, voltage))

    for slot in range(factors.switched, size):
        total = plus(get(voltage, slot), scaled(factors.source[slot], source_scale))
        put(voltage, slot, total)
        put(switches.current, slot - factors.switched, total)
    solve_block(switches, voltage, factors.switched)
    for slot in range(factors.switched, size):
        put(switches.voltage, slot - factors.switched, get(voltage, slot))

    for slot in range(factors.switched - 1, factors.core - 1, -1):
        at = np.uint64(slot)
        own = times(factors.pivot_inverse[at], get(voltage, slot))
        if slot >= factors.fed:
            own = plus(own, scaled(factors.source[at], source_scale))
        put(voltage, slot, plus_row(own, factors.upper, slot, voltage))


@piece
def solve_outer(factors: Factors, source_scale: Lanes, voltage: FloatArray) -> None:
    for slot in range(factors.core - 1, -1, -1):
        own = scaled(factors.source[np.uint64(slot)], source_scale)
        put(voltage, slot, plus_row(own, factors.upper, slot, voltage))
