"""The last block of the factors, which taps and capacitors change. Each row factors its own, sparsely."""

from typing import NamedTuple

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import load, maximum, minimum, read_column, store
from distgrid_env.powerflow.kernels.phasors import Phasor, dot, get, minus_product, plus, put, scaled, times

# Columns of `Block.weights`. A weight is (OFFSET + SLOPE * setting) ** POWER, with the base held from LEAST to MOST.
SETTING, OFFSET, SLOPE, LEAST, MOST, POWER = range(6)


class Block(NamedTuple):
    """A sparse matrix with room for its factors. Each entry is a sum of terms, and each term has a weight."""

    weights: FloatArray  # (weights - 1, 6); weight 0 is always 1
    term_start: IntArray  # (entries + 1,)
    term_weight: IntArray
    term_value: ComplexArray
    start: IntArray  # (rows + 1,), where each row's entries start
    diagonal: IntArray  # (rows,), the entry of each pivot
    column: IntArray
    target: IntArray  # the entry that each step of the elimination changes, in the order of `factor_block`


class Switches(NamedTuple):
    """A block with one thread's working memory, as arrays of lanes."""

    block: Block
    settings: FloatArray
    weights: FloatArray
    entries: FloatArray  # L below the diagonal, U above it, and the inverse of each pivot on it
    current: FloatArray  # into each switched slot, with the others eliminated
    voltage: FloatArray
    spare: FloatArray


@piece
def read_settings(table: FloatArray, row: int, switches: Switches) -> None:
    for switch in range(table.shape[1]):
        store(switches.settings, switch, read_column(table, row, switch))


@piece
def factor_block(switches: Switches) -> None:
    block, weights, entries = switches.block, switches.weights, switches.entries
    store(weights, 0, 1.0)
    for weight in range(len(block.weights)):
        rule = block.weights[weight]
        base = rule[OFFSET] + rule[SLOPE] * load(switches.settings, int(rule[SETTING]))
        base = minimum(rule[MOST], maximum(rule[LEAST], base))
        store(weights, weight + 1, base if rule[POWER] == 1 else 1.0 / (base if rule[POWER] == -1 else base * base))
    for entry in range(len(block.column)):
        total = scaled(block.term_value[block.term_start[entry]], load(weights, 0))
        for term in range(block.term_start[entry] + 1, block.term_start[entry + 1]):
            total = plus(total, scaled(block.term_value[term], load(weights, block.term_weight[term])))
        put(entries, entry, total)

    step = np.uint64(0)
    for row in range(len(block.diagonal)):
        for entry in range(block.start[row], block.diagonal[row]):
            earlier = block.column[entry]
            share = times(get(entries, entry), get(entries, block.diagonal[earlier]))
            put(entries, entry, share)
            for other in range(block.diagonal[earlier] + 1, block.start[earlier + 1]):
                target = block.target[step]
                put(entries, target, minus_product(get(entries, target), share, get(entries, other)))
                step += np.uint64(1)
        pivot = get(entries, block.diagonal[row])
        put(entries, block.diagonal[row], scaled(Phasor(pivot.real, -pivot.imag), 1.0 / dot(pivot, pivot)))


@piece
def solve_block(switches: Switches, vector: FloatArray, first: int) -> None:
    """Turn the currents that stand in `vector` from `first` on into voltages."""
    block, entries = switches.block, switches.entries
    for row in range(len(block.diagonal)):
        total = get(vector, first + row)
        for entry in range(block.start[row], block.diagonal[row]):
            total = minus_product(total, get(entries, entry), get(vector, first + block.column[entry]))
        put(vector, first + row, total)
    for row in range(len(block.diagonal) - 1, -1, -1):
        total = get(vector, first + row)
        for entry in range(block.diagonal[row] + 1, block.start[row + 1]):
            total = minus_product(total, get(entries, entry), get(vector, first + block.column[entry]))
        put(vector, first + row, times(total, get(entries, block.diagonal[row])))


@piece
def _conjugate(entries: FloatArray, entry: int) -> Phasor:
    value = get(entries, entry)
    return Phasor(value.real, -value.imag)


@piece
def solve_block_transposed(switches: Switches, vector: FloatArray, first: int) -> None:
    """As `solve_block`, with the conjugate transpose."""
    block, entries = switches.block, switches.entries
    for row in range(len(block.diagonal)):
        known = times(get(vector, first + row), _conjugate(entries, block.diagonal[row]))
        put(vector, first + row, known)
        for entry in range(block.diagonal[row] + 1, block.start[row + 1]):
            at = first + block.column[entry]
            put(vector, at, minus_product(get(vector, at), _conjugate(entries, entry), known))
    for row in range(len(block.diagonal) - 1, -1, -1):
        known = get(vector, first + row)
        for entry in range(block.start[row], block.diagonal[row]):
            at = first + block.column[entry]
            put(vector, at, minus_product(get(vector, at), _conjugate(entries, entry), known))
