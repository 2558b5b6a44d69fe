"""Write the network's solve as a short list of sums.

Forward and back substitution form a graph of linear rows, from the pairs' currents to their voltages. A row is
substituted into those that use it wherever that makes little more work. Most service transformers and laterals vanish.
"""

import math
from collections import defaultdict
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.lanes import WIDTH
from distgrid_env.powerflow.kernels.changes import TERMS, Sums
from distgrid_env.powerflow.kernels.linear import Factors, SparseRows

Rows: TypeAlias = dict[int, dict[int, complex]]
"""For each row, the value by which it multiplies each row that it reads. Each reads only those before it."""

_ROW_COSTS = (0, 2, 4, 8)  # in terms. Which gives the fewest sums depends on the feeder
_DEEP = 200  # beyond so many sums in a row, rounding passes the usual tolerance
_REFRESH = 4  # by this iteration the large changes, and so most of the rounding, are past
_FURTHEST_SCALE = 1e6  # of a row, from 1: far within the range of single precision
_NEGLIGIBLE = 1e-13  # of a coupling of currents or of voltages, which is mostly near 1: what rounding leaves of a zero


def network_sums(factors: Factors, pair_slots: IntArray, base_v: FloatArray) -> Sums:
    pairs, size, switched = len(pair_slots), factors.source.size, factors.switched
    fixed = 2 * pairs + 2 * (size - switched)

    def current(slot: int) -> int:
        return 2 * pairs + slot - switched if slot >= switched else fixed + slot

    def voltage(slot: int) -> int:
        return current(slot) + (size - switched if slot >= switched else size)

    lower, upper = _entries(factors.lower), _entries(factors.upper)
    rows: Rows = {current(slot): {current(k): value for k, value in lower[slot]} for slot in range(factors.core, size)}
    for slot in range(switched - 1, factors.core - 1, -1):
        rows[voltage(slot)] = {voltage(k): value for k, value in upper[slot]}
        rows[voltage(slot)][current(slot)] = complex(factors.pivot_inverse[slot])
    for pair, ((first, second), base) in enumerate(zip(pair_slots.tolist(), base_v.tolist(), strict=True)):
        ends = [(slot, sign) for slot, sign in ((first, 1.0), (second, -1.0)) if slot != size and first != second]
        rows[pairs + pair] = {voltage(slot): sign / base for slot, sign in ends}
        for slot, sign in ends:
            rows[current(slot)][pair] = -sign
    candidates = [name(slot) for name in (current, voltage) for slot in range(factors.core, switched)]
    fewest = min((_substituted(rows, candidates, cost) for cost in _ROW_COSTS), key=partial(_count_sums, fixed=fixed))
    return _scheduled(fewest, range(2 * pairs, 2 * pairs + size - switched), fixed)


def _entries(rows: SparseRows) -> list[list[tuple[int, complex]]]:
    entries, starts = list(zip(rows.column.tolist(), rows.value.tolist(), strict=True)), rows.start.tolist()
    return [[(k, value) for k, value in entries[a:b] if abs(value) > _NEGLIGIBLE] for a, b in pairwise(starts)]


def _count_sums(rows: Rows, fixed: int) -> int:
    return sum(max(math.ceil((len(row) - (name >= fixed)) / TERMS), 1) for name, row in rows.items())


def _substituted(rows: Rows, candidates: list[int], row_cost: int) -> Rows:
    rows, users = {name: dict(row) for name, row in rows.items()}, defaultdict(set)
    for name, row in rows.items():
        for source in row:
            users[source].add(name)
    for name in candidates:
        row = rows[name]
        if sum(len(row.keys() - rows[user].keys()) - 1 for user in users[name]) > len(row) + row_cost:
            continue
        for user in users[name]:
            other = rows[user]
            factor = other.pop(name)
            for source, value in row.items():
                other[source] = other.get(source, 0) + factor * value
        for source in rows.pop(name):
            users[source].discard(name)
            users[source] |= users[name]
    return rows


def _factor_from_one(value: complex) -> float:
    return max(abs(value), 1 / abs(value)) if value else math.inf


def _scheduled(rows: Rows, block_currents: range, fixed: int) -> Sums:
    """Cut rows into sums, in an order in which neighbours do not wait for each other.

    A row that only other sums read is kept divided by one of its values, so that this term needs no product.
    """
    zeros, own = -1, [name for name in rows if name >= fixed]
    place = {name: k for k, name in enumerate([*range(fixed), zeros, *own])}
    depth: dict[int, int] = defaultdict(int)
    scale: dict[int, complex] = defaultdict(lambda: 1)
    depths, places, values, split = [], [], [], 0
    for name, row in rows.items():
        terms = [(source, row[source] * scale[source]) for source in sorted(row, key=depth.__getitem__)]
        first = zeros
        if name >= fixed and terms:
            nearest = min(terms[: 1 + TERMS], key=lambda term: _factor_from_one(term[1]))
            if _factor_from_one(nearest[1]) < _FURTHEST_SCALE:
                first, scale[name] = nearest
                terms.remove(nearest)
        for start in range(0, len(terms) or 1, TERMS):
            taken = [*terms[start : start + TERMS], *[(zeros, 0j)] * TERMS][:TERMS]
            sources = [name if start else first, *(source for source, _ in taken)]
            depth[name] = 1 + max(depth[source] for source in sources)
            depths.append(depth[name])
            places.append([place[each] for each in (name, *sources)])
            values.append([value / scale[name] for _, value in taken])
        if name + 1 == block_currents.stop and block_currents:
            split = max(depths)
            depth.update({current + len(block_currents): split for current in block_currents})
    order = np.argsort(depths, kind="stable")
    return Sums(
        places=np.array(places, dtype=np.uint32).reshape(-1, 2 + TERMS)[order] * np.uint32(WIDTH),
        values=np.array(values, dtype=np.complex64).reshape(-1, TERMS)[order],
        before_block=int(np.count_nonzero(np.array(depths) <= split)),
        rows=len(place),
        refresh=_REFRESH if max(depths, default=0) > _DEEP else 0,
    )
