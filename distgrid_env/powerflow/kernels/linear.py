"""Solve Y v = i with the stored factors."""

from typing import NamedTuple

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.powerflow.kernels.lanes import Lanes
from distgrid_env.powerflow.kernels.phasors import Phasor, get, plus, plus_product, put, scaled, zero


class SparseRows(NamedTuple):
    start: IntArray  # (rows + 1,); these and the columns are unsigned, which spares numba a test for negative indices
    column: IntArray
    value: ComplexArray


class Factors(NamedTuple):
    """Y = L U, with the nodes in three runs of slots, and ground in the slot after the last.

    Outer nodes, before `core`, have no bearing on the ports, and are found once, at the end. Core nodes are
    solved at every iteration: with the sparse factors up to `dense`, and with a dense inverse from there on.
    """

    core: int
    dense: int
    lower: SparseRows  # -L, between the core's rows and its sparse columns
    upper: SparseRows  # -U, each row divided by its pivot
    pivot_inverse: ComplexArray
    source: ComplexArray  # the sources' currents after forward substitution; before `dense`, over the pivot too


@piece
def plus_row(total: Phasor, rows: SparseRows, row: int, vector: FloatArray) -> Phasor:
    for entry in range(rows.start[row], rows.start[row + 1]):
        total = plus_product(total, rows.value[entry], get(vector, rows.column[entry]))
    return total


@piece
def solve_core(
    factors: Factors, inverse: FloatArray, source_scale: Lanes, injection: FloatArray, voltage: FloatArray
) -> None:
    """Find the core's voltages from its injections, and clear those for the next iteration."""
    size = factors.source.size
    for slot in range(factors.core, size):
        put(injection, slot, plus_row(get(injection, slot), factors.lower, slot, injection))
    for slot in range(factors.dense, size):
        put(injection, slot, plus(get(injection, slot), scaled(factors.source[slot], source_scale)))
    entry = 0
    for slot in range(factors.dense, size):
        total = zero()
        for column in range(factors.dense, size):
            total = plus_product(total, get(inverse, entry), get(injection, column))
            entry += 1
        put(voltage, slot, total)
    for slot in range(factors.dense, size):
        put(injection, slot, zero())
    for slot in range(factors.dense - 1, factors.core - 1, -1):
        own = plus_product(
            scaled(factors.source[slot], source_scale), factors.pivot_inverse[slot], get(injection, slot)
        )
        put(voltage, slot, plus_row(own, factors.upper, slot, voltage))
        put(injection, slot, zero())


@piece
def solve_outer(factors: Factors, source_scale: Lanes, voltage: FloatArray) -> None:
    for slot in range(factors.core - 1, -1, -1):
        put(voltage, slot, plus_row(scaled(factors.source[slot], source_scale), factors.upper, slot, voltage))
