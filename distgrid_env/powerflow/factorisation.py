"""Factor a feeder's admittance once, in the form that the kernels use."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, tril, triu
from scipy.sparse.linalg import splu, spsolve_triangular

from distgrid_env.arrays import BoolArray, ComplexArray, IntArray
from distgrid_env.errors import FeederError
from distgrid_env.feeder.model import GROUND, Feeder
from distgrid_env.powerflow.kernels.linear import Factors, SparseRows
from distgrid_env.powerflow.ordering import elimination_order

_DENSE_ADVANTAGE = 1.5  # a dense entry needs no index, and waits for no other row


@dataclass(frozen=True, eq=False)
class Factorisation:
    node_slots: IntArray
    """(nodes + 1,): each node's slot. Dead nodes share the slot of ground, which GROUND indexes."""
    lower: csr_array  # L and U in the order of the slots
    upper: csr_array
    factors: Factors
    dense_block: ComplexArray
    """The admittance left between the dense slots when all others are eliminated."""

    def slots(self, nodes: IntArray) -> IntArray:
        return np.ascontiguousarray(self.node_slots[nodes], dtype=np.uint32)


def incidence(pairs: IntArray, nodes: int) -> csr_array:
    """The (pairs, nodes) matrix that turns node voltages into the voltages across pairs of nodes."""
    rows, ends = np.nonzero(pairs != GROUND)
    return csr_array((1.0 - 2.0 * ends, (rows, pairs[rows, ends])), shape=(len(pairs), nodes))


def sparse_rows(matrix: csr_array, column_slots: IntArray | None = None) -> SparseRows:
    rows = csr_array(matrix, dtype=complex, copy=True)
    rows.eliminate_zeros()
    rows.sort_indices()
    columns = rows.indices if column_slots is None else column_slots[rows.indices]
    return SparseRows(rows.indptr.astype(np.uint32), columns.astype(np.uint32), np.ascontiguousarray(rows.data))


def factorise(
    feeder: Feeder, admittance: csr_array, port_nodes: IntArray, switched_nodes: IntArray, *, dense: bool | None = None
) -> Factorisation:
    """Factor `admittance`. Switched nodes go in the dense block, where a change costs one small inverse.

    The nodes of the ports join them if `dense` is set; by default, if that makes an iteration cheaper.
    """
    has_port, switched = _flags(feeder, port_nodes), _flags(feeder, switched_nodes)
    if not dense:
        result = _factorise(feeder, admittance, has_port, switched)
        factors = result.factors
        entries = factors.lower.value.size + int(factors.upper.start[-1] - factors.upper.start[factors.core])
        work = entries + factors.dense - factors.core + result.dense_block.size
        if dense is not None or np.count_nonzero(has_port | switched) ** 2 > _DENSE_ADVANTAGE * work:
            return result
    return _factorise(feeder, admittance, has_port, has_port | switched)


def _flags(feeder: Feeder, nodes: IntArray) -> BoolArray:
    flags = np.zeros(len(feeder.node_names) + 1, dtype=bool)
    flags[nodes.ravel()] = True
    return flags[:-1] & feeder.live


def _factorise(feeder: Feeder, admittance: csr_array, has_port: BoolArray, last: BoolArray) -> Factorisation:
    order = elimination_order(admittance, feeder.node_bus, has_port, last)
    order = order[feeder.live[order]]
    lower, upper = _triangular_factors(feeder, admittance[order][:, order])

    # No outer node depends on a core node's elimination, so moving them all to the front keeps L and U triangular.
    in_core = _reached(abs(upper) + abs(lower.T), (has_port | last)[order])
    regrouped = np.argsort(in_core, kind="stable")
    order, lower, upper = order[regrouped], lower[regrouped][:, regrouped], upper[regrouped][:, regrouped]
    size = order.size
    core, dense = size - int(in_core.sum()), size - int(last.sum())

    slot = np.arange(size)
    sparse_slots, sparse_core = diags_array(1.0 * (slot < dense)), diags_array(1.0 * ((slot >= core) & (slot < dense)))
    below = tril(lower, -1, format="csr")
    forward = csr_array(below @ sparse_slots + diags_array(np.ones(size)))
    source = spsolve_triangular(forward, feeder.source_current[order].astype(complex), lower=True)
    pivot_inverse = 1 / upper.diagonal()
    source[:dense] *= pivot_inverse[:dense]
    above = sparse_slots @ diags_array(pivot_inverse) @ triu(upper, 1, format="csr")

    node_slots = np.full(len(feeder.node_names) + 1, size)
    node_slots[order] = slot
    factors = Factors(core, dense, sparse_rows(-below @ sparse_core), sparse_rows(-above), pivot_inverse, source)
    block = (lower[dense:][:, dense:] @ upper[dense:][:, dense:]).toarray()
    return Factorisation(node_slots, lower, upper, factors, block)


def _triangular_factors(feeder: Feeder, matrix: csr_array) -> tuple[csr_array, csr_array]:
    problem = (
        f"{feeder.master}: the network's admittance matrix is singular. "
        "Look for a section with no path to ground, or an element with no impedance."
    )
    try:
        lu = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise FeederError(problem) from error
    if (lu.perm_r != np.arange(matrix.shape[0])).any() or (lu.perm_c != lu.perm_r).any():
        raise FeederError(problem)
    return csr_array(lu.L), csr_array(lu.U)


def _reached(dependencies: csr_array, start: BoolArray) -> BoolArray:
    """The slots that those in `start` depend on, through an upper triangular pattern."""
    pattern = csr_array(dependencies)
    reached = start.copy()
    for slot in range(start.size):
        if reached[slot]:
            reached[pattern.indices[pattern.indptr[slot] : pattern.indptr[slot + 1]]] = True
    return reached
