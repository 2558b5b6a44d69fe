"""The network's part of most iterations: from the change in the pairs' currents to that in their voltages.

The changes shrink with the residual, so single precision is enough for them. The switched block keeps double precision,
since the currents in a stiff regulator are small differences of its voltages.
"""

from typing import NamedTuple

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import run_of
from distgrid_env.powerflow.kernels.packed import (
    fetch,
    fetch_at,
    imag_part,
    keep,
    keep_at,
    pack,
    plus_turned,
    real_part,
)
from distgrid_env.powerflow.kernels.phasors import Phasor, get, put
from distgrid_env.powerflow.kernels.switched import Switches, solve_block

TERMS = 3


class Sums(NamedTuple):
    """The two triangular solves as one list of sums, each of a row and TERMS products, so that there is no branch.

    They work on rows of `Packed` changes: the pairs' currents, the pairs' voltages in pu, the switched slots' currents,
    those slots' voltages, a row of zeros, and then the sums' own.
    """

    places: IntArray  # (sums, 2 + TERMS): the row that each writes, and those that it reads, times WIDTH
    values: ComplexArray  # (sums, TERMS), in single precision
    before_block: int  # how many come before the switched block is solved
    rows: int
    refresh: int  # where rounding builds up along a long feeder: the iteration to take in double precision, else 0


@piece
def _add_up(sums: Sums, first: int, end: int, work: FloatArray) -> None:
    for line in range(first, end):
        at, value = run_of(sums.places, line, 2 + TERMS), run_of(sums.values, line, TERMS)
        a, b, c = fetch_at(work, at[2]), fetch_at(work, at[3]), fetch_at(work, at[4])
        total = fetch_at(work, at[1]) + a * value[0].real + b * value[1].real + c * value[2].real
        turned = a * value[0].imag + b * value[1].imag + c * value[2].imag
        keep_at(work, at[0], plus_turned(total, turned))


@piece
def follow_changes(sums: Sums, switches: Switches, pairs: int, work: FloatArray) -> None:
    split, count = sums.before_block, len(switches.block.diagonal)
    _add_up(sums, 0, split, work)
    for slot in range(count):
        before, change = get(switches.current, slot), fetch(work, 2 * pairs + slot)
        current = Phasor(before.real + real_part(change), before.imag + imag_part(change))
        put(switches.current, slot, current)
        put(switches.spare, slot, current)
    solve_block(switches, switches.spare, 0)
    for slot in range(count):
        before, after = get(switches.voltage, slot), get(switches.spare, slot)
        keep(work, 2 * pairs + count + slot, pack(after.real - before.real, after.imag - before.imag))
        put(switches.voltage, slot, after)
    _add_up(sums, split, len(sums.places), work)
