"""Move taps and capacitors without factoring the network again."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from distgrid_env.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from distgrid_env.feeder.model import Feeder
from distgrid_env.feeder.switchable import Capacitor, Regulator
from distgrid_env.lanes import lane_arrays
from distgrid_env.powerflow.factorisation import Factorisation
from distgrid_env.powerflow.kernels.switched import Block, Switches

_LEAK = 1e-10  # of an open bank's admittance, which gives a floating star point a voltage


class Switching:
    """The admittance between the switched slots. It is linear in some weights: 1 / each ratio, the square of that,
    and whether each step of each bank is in.

    A switch is a regulator, whose setting is its position, or a capacitor, whose setting is its number of steps in.
    """

    def __init__(
        self,
        factorisation: Factorisation,
        factored: Feeder,
        regulators: Sequence[Regulator],
        capacitors: Sequence[Capacitor],
    ) -> None:
        self.units: tuple[Regulator | Capacitor, ...] = (*regulators, *capacitors)
        self.settings = np.array([[unit.setting for unit in self.units]], dtype=float)
        """As the feeder has them."""
        self.weights: dict[str, list[int]] = {}
        """By the name of an element, with its class: the weight of each of its `terms`."""
        rules: list[tuple[float, ...]] = []
        for switch, unit in enumerate(self.units):
            if isinstance(unit, Regulator):
                self.weights[unit.element] = [0, len(rules) + 1, len(rules) + 2]
                rules += [(switch, 1, unit.step, -np.inf, np.inf, power) for power in (-1, -2)]
            else:  # the ends run on, since settings are also differentiated
                steps = range(len(unit.terms))
                self.weights[unit.element] = [len(rules) + 1 + step for step in steps]
                rules += [(switch, -k, 1, 0 if k else -np.inf, np.inf if k == steps[-1] else 1, 1) for k in steps]
        self.block = self._block(factorisation, factored, np.array(rules, dtype=float).reshape(-1, 6))

    def working_memory(self) -> Switches:
        block = self.block
        lengths = len(self.units), len(block.weights) + 1, 2 * len(block.column), *[2 * len(block.diagonal)] * 3
        return Switches(block, *lane_arrays(*lengths))

    def _block(self, factorisation: Factorisation, factored: Feeder, rules: FloatArray) -> Block:
        size = len(factorisation.switched_block)

        def placed(nodes: IntArray, admittance: ComplexArray) -> csr_array:
            at = factorisation.node_slots[nodes] - factorisation.factors.switched
            places = np.repeat(at, len(at)), np.tile(at, len(at))
            return coo_array((admittance.ravel(), places), shape=(size + 1, size + 1)).tocsr()[:size, :size]

        fixed, varying = factorisation.switched_block.copy(), []
        closed = {unit.name: unit.closed for unit in factored.capacitors}
        for unit in self.units:
            if isinstance(unit, Regulator):
                terms, now = unit.terms[1:], unit.admittance(unit.ratio) - unit.terms[0]
            else:
                terms, now = unit.terms, unit.admittance * (closed[unit.name] - _LEAK)
            fixed -= placed(unit.nodes, now).toarray()
            varying += [placed(unit.nodes, term) for term in terms]
        pattern = _with_fill(sum((abs(term) for term in varying), np.abs(fixed) + np.eye(size)) != 0)
        rows, columns = np.nonzero(pattern)
        entry = np.cumsum(pattern).reshape(pattern.shape) - 1
        # Every entry starts with its fixed term, even where that is zero.
        parts = [(entry[rows, columns], np.zeros(len(rows), dtype=int), fixed[rows, columns])]
        for weight, term in enumerate(map(coo_array, varying), 1):
            kept = term.data != 0
            parts.append((entry[term.row, term.col][kept], np.full(kept.sum(), weight), term.data[kept]))
        entries, weights, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.argsort(entries, kind="stable")
        targets = [
            entry[row, column + 1 :][pattern[column, column + 1 :]]
            for row, column in zip(rows, columns, strict=True)
            if column < row
        ]
        return Block(
            weights=rules,
            term_start=np.searchsorted(entries[order], np.arange(len(rows) + 1)).astype(np.uint32),
            term_weight=weights[order].astype(np.uint32),
            term_value=values[order].astype(complex),
            start=np.searchsorted(rows, np.arange(size + 1)).astype(np.uint32),
            diagonal=entry.diagonal().astype(np.uint32),
            column=columns.astype(np.uint32),
            target=np.concatenate([[], *targets]).astype(np.uint32),
        )


def _with_fill(pattern: BoolArray) -> BoolArray:
    """The entries of a matrix's factors."""
    filled = np.array(pattern)
    for pivot in range(len(filled)):
        below = pivot + 1 + np.flatnonzero(filled[pivot + 1 :, pivot])
        filled[below, pivot + 1 :] |= filled[pivot, pivot + 1 :]
    return filled
