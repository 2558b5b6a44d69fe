"""Phasors that are linear in the node voltages."""

import numpy as np
from scipy.sparse import csr_array

from distgrid_env.arrays import ComplexArray, IntArray
from distgrid_env.compiled import kernel
from distgrid_env.powerflow.factorisation import sparse_rows


class PhasorMap:
    """A sparse matrix (phasors, nodes) that acts on the last axis, without the copies that SciPy would make."""

    def __init__(self, matrix: csr_array) -> None:
        self._rows = sparse_rows(matrix)
        self.size = matrix.shape[0]

    def __call__(self, voltage_v: ComplexArray) -> ComplexArray:
        table = np.ascontiguousarray(voltage_v, dtype=complex).reshape(-1, voltage_v.shape[-1])
        phasors = np.empty((len(table), self.size), dtype=complex)
        _multiply(*self._rows, table, phasors)
        return phasors.reshape(*voltage_v.shape[:-1], self.size)


@kernel
def _multiply(start: IntArray, column: IntArray, value: ComplexArray, table: ComplexArray, out: ComplexArray) -> None:
    for row in range(len(table)):
        for k in range(out.shape[1]):
            total = 0j
            for entry in range(start[k], start[k + 1]):
                total += value[entry] * table[row, column[entry]]
            out[row, k] = total
