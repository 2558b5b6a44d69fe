"""Transpose a grid's factors, and run the adjoint kernel on them."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.sparse import diags_array, tril, triu

from distgrid_env.arrays import BoolArray, ComplexArray, FloatArray
from distgrid_env.inverters.curves import SYMMETRIC
from distgrid_env.lanes import lane_arrays
from distgrid_env.powerflow.adjoint.iteration import pull_back_rows
from distgrid_env.powerflow.adjoint.tables import (
    INVERTER_FIELDS,
    PORT_PHASORS,
    UNUSED,
    Gradients,
    Seeds,
    TransposedFactors,
    Workspace,
)
from distgrid_env.powerflow.factorisation import Factorisation, sparse_rows
from distgrid_env.powerflow.grid import Grid
from distgrid_env.powerflow.tables import Scenarios
from distgrid_env.threads import share_rows

TOLERANCE = 1e-7


class Adjoint:
    """Gradients on a grid whose source stays at its own voltage."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._factors = _transposed(grid.factorisation, first_port=int(grid.ports.slots.min()))
        self._idle: dict[tuple[int, ...], list[Workspace]] = {}  # by its arrays' lengths: new memory is slow to touch

    def pull_back(
        self,
        scenarios: Scenarios,
        voltage_v: ComplexArray,
        seeds: Mapping[str, FloatArray],
        wanted: Collection[str],
        *,
        tol: float = TOLERANCE,
    ) -> tuple[Gradients, BoolArray]:
        """From the gradient of a loss with respect to some readings, that with respect to the `wanted` inputs.

        `voltage_v` is the solution of `scenarios`, and `seeds` holds fields of `Seeds`. `tol` is relative. Also returns
        which rows have a gradient. The others, whose power flow or adjoint failed, get zeros.
        """
        if scenarios.volt_var_basis.any():
            raise NotImplementedError("The adjoint takes Volt/VAR curves in shares of the kVA alone.")
        grid, rows = self.grid, len(voltage_v)
        tables = {name: np.require(seed, float, ["C", "W"]) for name, seed in seeds.items() if seed.size}
        given = Seeds(*(tables[name].reshape(rows, -1) if name in tables else UNUSED for name in Seeds._fields))
        if "load_kw" in wanted or "load_kvar" in wanted:
            wanted = {*wanted, "load_kw", "load_kvar"}
        computed = {"volt_var" if name == "curves" else name for name in wanted}
        gradients = Gradients(
            *(
                np.zeros((rows, getattr(scenarios, name).shape[1] if name in computed else 0))
                for name in Gradients._fields
            )
        )
        slots = 2 * (len(self._factors.pivot_inverse) + 1)
        ports, inverters = 2 * PORT_PHASORS * len(grid.ports.slots), INVERTER_FIELDS * len(grid.inverters)
        curves = (3 * table.shape[1] // 2 for table in (scenarios.volt_var, scenarios.volt_watt))
        lengths, solved = (*[slots] * 4, ports, inverters, *curves), np.zeros((rows, 1))
        idle = self._idle.setdefault(lengths, [])

        def pull_back_share(first: int, end: int) -> None:
            try:
                work = idle.pop()
            except IndexError:
                work = Workspace(grid.switching.working_memory(), *lane_arrays(*lengths))
            pull_back_rows(
                self._factors, grid.ports, grid.meter_table, work, scenarios, voltage_v.view(float), given,
                float(tol), first, end, gradients, solved,
            )  # fmt: skip
            idle.append(work)

        share_rows(pull_back_share, rows, grid.least_share)
        if "curves" in wanted and scenarios.volt_var.size:
            by_settings = SYMMETRIC.pull_back(gradients.volt_var.reshape(-1, *SYMMETRIC.layout.shape[1:]))
            gradients = gradients._replace(
                curves=by_settings.reshape(rows, len(grid.inverters) * len(SYMMETRIC.ranges))
            )
        return gradients, solved[:, 0] > 0


def _transposed(factorisation: Factorisation, *, first_port: int) -> TransposedFactors:
    switched = factorisation.factors.switched
    core = min(first_port, switched)
    pivot_inverse = 1 / factorisation.upper.diagonal()
    lower = -(diags_array(pivot_inverse) @ triu(factorisation.upper, 1)).conj().T
    upper = -tril(factorisation.lower, -1).conj().T
    slot = np.arange(len(pivot_inverse))
    outer, inner = (diags_array(1.0 * flags) for flags in (slot < core, (slot >= core) & (slot < switched)))
    return TransposedFactors(
        core, switched, sparse_rows(lower @ outer), sparse_rows(lower @ inner), sparse_rows(upper), pivot_inverse.conj()
    )
