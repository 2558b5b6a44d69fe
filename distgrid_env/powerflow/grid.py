"""The power flow: a feeder with its inverters, factored and ready to solve."""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numba import typeof
from numpy.typing import ArrayLike

from distgrid_env.arrays import FloatArray
from distgrid_env.errors import InputError
from distgrid_env.feeder.edit import with_capacitors
from distgrid_env.feeder.model import GROUND, NO_PORTS, Feeder, Ports
from distgrid_env.feeder.switchable import Capacitor, Regulator
from distgrid_env.inverters.curves import MOST_POINTS, SYMMETRIC
from distgrid_env.inverters.ratings import NO_INVERTERS, Inverters
from distgrid_env.lanes import WIDTH, lane_arrays
from distgrid_env.powerflow.control_table import ControlTabulator, control_memory, sensed_nodes
from distgrid_env.powerflow.factorisation import factorise, sparse_rows
from distgrid_env.powerflow.kernels.batch import solve_rows
from distgrid_env.powerflow.kernels.tables import HISTORY, INVERTER_FIELDS, MeterTable, Scratch
from distgrid_env.powerflow.meters import METERED, Meter, line_meter, no_meter, stacked, unbalance_meter, voltage_meter
from distgrid_env.powerflow.obedience import as_obeyed
from distgrid_env.powerflow.port_table import AnchoredPorts
from distgrid_env.powerflow.result import PowerFlow
from distgrid_env.powerflow.switching import Switching
from distgrid_env.powerflow.tables import Columns, Scenarios, Settling
from distgrid_env.powerflow.transformers import transformer_meter
from distgrid_env.threads import checked_threads, share_rows

TOLERANCE = 1e-8
_NODE_ROWS_PER_SHARE = 12_000  # about 0.2 ms of work, which repays waking a thread
_NO_VOLTAGES = np.zeros((1, 0), dtype=complex)
_FROZEN = Settling(np.zeros((1, 0)), np.zeros((1, 0)), np.zeros((1, 1)))


class Grid:
    """The one power flow. Any number of threads may solve on one grid at once."""

    def __init__(
        self,
        feeder: Feeder,
        inverters: Inverters = NO_INVERTERS,
        *,
        batteries: Ports = NO_PORTS,
        regulators: Sequence[Regulator] = (),
        capacitors: Sequence[Capacitor] = (),
        automatic: Sequence[Regulator | Capacitor] = (),
        line_limits_a: FloatArray | None = None,
        transformers: bool = False,
    ) -> None:
        """`regulators` and `capacitors` are those that may be switched. `line_limits_a` is inf for a line with none.

        Of those, the `automatic` ones can follow their own controls. With `transformers`, their loadings are among
        the readings.
        """
        self.feeder, self.inverters = feeder, inverters
        self.regulators, self.capacitors = tuple(regulators), tuple(capacitors)
        movable: list[Regulator | Capacitor] = [*regulators, *capacitors]
        switched = [unit.nodes for unit in movable] + [sensed_nodes(unit) for unit in automatic]
        self.anchored = anchored = AnchoredPorts.of(_with_star_points(feeder, capacitors), inverters, batteries)
        self.factorisation = factorise(
            anchored.feeder, anchored.admittance, anchored.nodes, np.concatenate([[GROUND], *switched])
        )
        self.switching = Switching(self.factorisation, anchored.feeder, regulators, capacitors)
        self.controls = ControlTabulator(anchored, self.factorisation, self.switching).table(automatic)
        self.ports = anchored.table(self.factorisation)
        self.pairs = anchored.pairs(self.factorisation)

        limits = np.full(len(feeder.lines.names), np.inf) if line_limits_a is None else line_limits_a
        loadings = (
            transformer_meter(feeder, regulators, capacitors, (inverters.ports, batteries))
            if transformers
            else no_meter(feeder)
        )
        meters = voltage_meter(feeder), unbalance_meter(feeder), line_meter(feeder, limits), loadings
        self.meters = dict(zip(METERED, meters, strict=True))
        self.meter_table = self._meter_table(stacked(*meters[2:]))
        customers, buses, lines, units = (len(meter.places) for meter in meters)
        self.columns = Columns.of(
            inverters=len(inverters), customers=customers, buses=buses, lines=lines, transformers=units
        )
        self.defaults = Scenarios(
            load_kw=np.array(feeder.load_kw, dtype=float, ndmin=2),
            load_kvar=np.array(feeder.load_kvar, dtype=float, ndmin=2),
            available_kw=np.zeros((1, len(inverters))),
            setpoint_kvar=np.zeros((1, len(inverters))),
            volt_var=np.zeros((1, 0)),
            volt_watt=inverters.volt_watt_curve.table if inverters.volt_watt.any() else np.zeros((1, 0)),
            battery_kw=np.zeros((1, len(np.unique(batteries.owner)))),
            source_scale=np.ones((1, 1)),
            switches=self.switching.settings,
            generation=np.concatenate([feeder.generators.kw, feeder.generators.kvar])[None],
            volt_var_basis=np.zeros((1, 0)),
        )
        self.least_share = WIDTH * max(1, _NODE_ROWS_PER_SHARE // (WIDTH * len(feeder.node_names)))
        """The fewest rows that a thread takes."""
        self._per_thread = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_per_thread"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _per_thread=threading.local())

    def places(self, reading: str) -> tuple[str, ...]:
        """The name of each column of a reading that is taken at several places."""
        return self.meters[reading].places if reading in self.meters else self.inverters.names

    def solve(
        self,
        *,
        voltages: bool = True,
        meters: bool = False,
        tol: float = TOLERANCE,
        threads: int | None = None,
        **tables: ArrayLike | None,
    ) -> PowerFlow:
        """Solve the rows of the tables named in `Scenarios`; those left out keep the feeder's snapshot.

        `voltages` returns every node's complex voltage. `meters` has the kernel compute the quantities that have
        limits, which is quicker where those are all that is needed. `threads` is by default that of `using_threads`.
        """
        if not tol > 0:
            raise InputError(f"tol must be positive, but is {tol}.")
        threads = None if threads is None else checked_threads(threads)
        scenarios, rows = self.scenarios(**tables)
        return self.run(scenarios, rows, voltages=voltages, meters=meters, tol=tol, threads=threads)

    def scenarios(self, **tables: ArrayLike | None) -> tuple[Scenarios, int]:
        """Check tables, and put them in the kernel's form. Also returns the number of rows.

        In place of `volt_var`, `curves` may hold each inverter's four settings of a `SYMMETRIC` curve. `obeying` is
        0 for an inverter that ignores its setpoint and curves, and 1 for the others.
        """
        given, count = {}, len(self.inverters)
        for name, values in tables.items():
            if values is None:
                continue
            if name == "curves":
                settings = _as_table(name, values, count * len(SYMMETRIC.ranges))
                given["volt_var"] = SYMMETRIC.curve(settings.reshape(-1, count, len(SYMMETRIC.ranges))).table
            elif name in ("volt_var", "volt_watt"):
                points = np.clip(np.shape(values)[-1] // (2 * count), 2, MOST_POINTS)
                given[name] = _as_table(name, values, 2 * count * points)
            elif name in ("volt_var_basis", "obeying"):
                given[name] = _as_table(name, values, count)
            else:
                given[name] = _as_table(name, values, getattr(self.defaults, name).shape[1])
        heights = {name: len(table) for name, table in given.items() if len(table) != 1}
        if len(set(heights.values())) > 1:
            found = ", ".join(f"{name} has {height}" for name, height in heights.items())
            raise InputError(f"The tables must have the same number of rows, or one: {found}.")
        obeying = given.pop("obeying", None)
        return as_obeyed(self.defaults._replace(**given), obeying), next(iter(heights.values()), 1)

    def run(
        self,
        scenarios: Scenarios,
        rows: int,
        *,
        voltages: bool,
        meters: bool,
        tol: float = TOLERANCE,
        threads: int | None = None,
        settling: Settling = _FROZEN,
    ) -> PowerFlow:
        """As `solve`, for contiguous tables of floats of the right shapes. Nothing is checked."""
        readings = np.empty((rows, self.columns.transformer_loading.stop if meters else self.columns.voltage_pu.start))
        voltage_v = np.empty((rows, len(self.feeder.node_names)), dtype=complex) if voltages else _NO_VOLTAGES
        if rows < 2 * self.least_share:  # a single step would notice the cost of sharing
            self._bound_kernel()(scenarios, settling, float(tol), 0, rows, readings, voltage_v)
        else:

            def solve_share(first: int, end: int) -> None:
                self._bound_kernel()(scenarios, settling, float(tol), first, end, readings, voltage_v)

            share_rows(solve_share, rows, self.least_share, threads)
        return PowerFlow(self.feeder, self.columns, readings, voltage_v)

    def _bound_kernel(self) -> Callable[..., None]:
        """The kernel with this grid's tables and the calling thread's own working memory."""
        try:
            return self._per_thread.kernel
        except AttributeError:
            slots, ports = self.factorisation.factors.source.size + 1, len(self.ports.slots)
            switched, pairs = len(self.factorisation.switched_block), len(self.pairs.slots)
            phasors, packed = (slots, pairs, pairs, ports), (self.pairs.sums.rows, HISTORY * pairs)
            by_inverter = [len(self.inverters) * fields for fields in (INVERTER_FIELDS, *[3 * MOST_POINTS] * 2)]
            arrays = lane_arrays(*(2 * count for count in phasors), *packed, ports, *by_inverter)
            scratch = Scratch(self.switching.working_memory(), control_memory(self.controls, switched), *arrays)
            fixed = (self.factorisation.factors, self.ports, self.pairs, self.meter_table, self.controls, scratch)
            example = (self.defaults, _FROZEN, TOLERANCE, 0, 0, np.empty((1, 1)), _NO_VOLTAGES)
            # Working out the types of so many arrays takes numba longer than a small solve, so it is done once.
            compiled = solve_rows.compile(tuple(map(typeof, fixed + example)))  # type: ignore[attr-defined]
            self._per_thread.kernel = partial(compiled, *fixed)
            return self._per_thread.kernel

    def _meter_table(self, lines: Meter) -> MeterTable:
        feeder, slots = self.feeder, self.factorisation.slots
        sources = np.flatnonzero((feeder.source_current != 0) | (np.diff(feeder.source_admittance.indptr) > 0))
        return MeterTable(
            node_slots=slots(np.arange(len(feeder.node_names))),
            source_slots=slots(sources),
            source_current=feeder.source_current[sources].astype(complex),
            source_admittance=sparse_rows(-feeder.source_admittance[sources], self.factorisation.node_slots),
            customer_slots=slots(feeder.customers.nodes),
            customer_inverse_base=1 / feeder.customers.base_v,
            three_phase_slots=slots(feeder.three_phase_nodes),
            line_loading=sparse_rows(lines.matrix, self.factorisation.node_slots),
            line_conductors=np.searchsorted(lines.owner, np.arange(len(lines.places) + 1)),
        )


def _with_star_points(feeder: Feeder, capacitors: Sequence[Capacitor]) -> Feeder:
    """The floating star point of an open bank is dead, and needs a slot for when the bank closes."""
    afloat = [unit.name for unit in capacitors if not feeder.live[unit.nodes[unit.nodes != GROUND]].all()]
    return with_capacitors(feeder, dict.fromkeys(afloat, True)) if afloat else feeder


def _as_table(name: str, values: ArrayLike, width: int) -> FloatArray:
    try:
        table = np.atleast_2d(np.asarray(values).astype(float, order="C", casting="same_kind", copy=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers.") from error
    if table.ndim != 2 or table.shape[1] != width:
        raise InputError(f"{name} must have shape (rows, {width}) or ({width},), but has {np.shape(values)}.")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(f"{name} is {table[row, column]} in row {row}, column {column}. Give finite numbers.")
    # A read-only array is another type to numba, and would compile the kernel again.
    return table if table.flags.writeable else table.copy()


def solve_power_flow(
    feeder: Feeder,
    *,
    load_kw: ArrayLike | None = None,
    load_kvar: ArrayLike | None = None,
    tol: float = TOLERANCE,
    threads: int = 1,
) -> PowerFlow:
    """Solve one AC power flow for each row of loads.

    The admittance matrix Y of the passive elements and the sources is factored once. The solver then iterates

        v = Y⁻¹ (i_source + i(v))

    with Anderson's acceleration. It follows the changes in single precision, until the last is under `tol` or, at their
    present rate, the next will be under half of it. A solve in double precision then gives the voltages, and the
    iteration goes on if that moves one by more than 3 `tol`.

    A row that stalls starts again with damped steps, up to three times. A load that crosses a jump in its
    law more than five times is held on its in-band formula, for up to 0.02 pu beyond the edge. A floating delta section
    magnifies rounding, so with `tol` under 1e-8 a row whose change stops falling below 1e-8 is accepted.

    Args:
        feeder: from `load_feeder`.
        load_kw: (rows, loads) or (loads,), in the order of `feeder.load_names`: the power drawn at 1 pu, taken as
            given. The feeder's own if omitted.
        load_kvar: likewise.
        tol: the iteration stops when no load's voltage moves by more than this, in pu.
        threads: how many threads share the rows. The results do not depend on it.

    A row beyond voltage collapse is marked in `converged` and holds NaN; the others are unaffected.
    """
    if not isinstance(feeder, Feeder):
        raise InputError(f"Expected a feeder, but got {feeder!r}. Open it with load_feeder first.")
    return _grid(feeder).solve(load_kw=load_kw, load_kvar=load_kvar, tol=tol, threads=threads)


@lru_cache(maxsize=8)
def _grid(feeder: Feeder) -> Grid:
    return Grid(feeder)
