"""Move taps and capacitors without factoring the network again."""

from collections.abc import Sequence

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.feeder.switchable import Capacitor, Regulator
from distgrid_env.powerflow.factorisation import Factorisation


class Switching:
    """The last block of the factors, which is linear in each 1 / ratio, its square, and each capacitor's state."""

    def __init__(self, factorisation: Factorisation, regulators: Sequence[Regulator], capacitors: Sequence[Capacitor]):
        self._block, size = factorisation.switched_block, len(factorisation.switched_block)

        def placed(nodes: IntArray, admittance: ComplexArray) -> ComplexArray:
            at = factorisation.node_slots[nodes] - factorisation.factors.switched
            block = np.zeros((size + 1, size + 1), dtype=complex)  # ground comes last
            np.add.at(block, np.ix_(at, at), admittance)
            return block[:size, :size].ravel()

        terms = [placed(regulator.nodes, regulator.terms[power]) for power in (1, 2) for regulator in regulators]
        terms += [placed(capacitor.nodes, capacitor.admittance) for capacitor in capacitors]
        self._terms = np.array(terms, dtype=complex).reshape(len(terms), size * size)
        self.ratios = np.array([[regulator.ratio for regulator in regulators]])
        self.closed = np.array([[float(capacitor.closed) for capacitor in capacitors]])
        self._as_factored = _weights(self.ratios, self.closed)

    def inverse(self, ratios: FloatArray, closed: FloatArray) -> FloatArray:
        """`Scenarios.inverse` for rows of the regulators' ratios and the capacitors' states."""
        rows = len(ratios)
        # A product for each row, since one product for all would round differently as their number changes.
        change = (_weights(ratios, closed) - self._as_factored)[:, None] @ self._terms
        return np.linalg.inv(self._block + change.reshape(rows, *self._block.shape)).reshape(rows, -1).view(float)


def _weights(ratios: FloatArray, closed: FloatArray) -> FloatArray:
    return np.concatenate([1 / ratios, 1 / ratios**2, closed], axis=1)
