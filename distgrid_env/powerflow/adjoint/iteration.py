"""The adjoint kernel: the power flow's own fixed point, linearised at its equilibrium and transposed.

It contracts as fast as the power flow does there, and needs relaxing where that does: when the curves are steep.
"""

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import kernel, piece
from distgrid_env.lanes import (
    WIDTH,
    Lanes,
    Mask,
    any_of,
    load,
    read_column,
    spread,
    store,
    where,
    write_column,
)
from distgrid_env.powerflow.adjoint import tables
from distgrid_env.powerflow.adjoint.meters import pull_back_meters, seed_at
from distgrid_env.powerflow.adjoint.ports import by_injected_power, linearise_ports, write_gradients
from distgrid_env.powerflow.adjoint.tables import (
    INVERTER_FIELDS,
    PORT_PHASORS,
    Gradients,
    Seeds,
    TransposedFactors,
    Workspace,
)
from distgrid_env.powerflow.kernels.inverter import clip
from distgrid_env.powerflow.kernels.linear import plus_row
from distgrid_env.powerflow.kernels.phasors import Phasor, across, dot, draw, get, minus, plus, put, scaled, times, zero
from distgrid_env.powerflow.kernels.switched import factor_block, read_settings, solve_block_transposed
from distgrid_env.powerflow.kernels.tables import MeterTable, PortTable
from distgrid_env.powerflow.tables import Scenarios

DAMPINGS = (1.0, 0.4, 0.1)  # a row that stalls starts again with the next
PATIENCE = 40  # undamped iterations in which the residual must halve
ROUNDING = 1e-6  # a floating section can hold the residual above the tolerance, but not above this
STALL = 3  # iterations without progress that show it


@piece
def _solve_transposed(factors: TransposedFactors, work: Workspace) -> None:
    """Solve for the core's multipliers, and leave `total` ready for the next iteration."""
    size = len(factors.pivot_inverse)
    for slot in range(factors.core, size):
        put(work.total, slot, plus_row(get(work.total, slot), factors.lower, slot, work.total))
    for slot in range(factors.switched, size):
        put(work.multiplier, slot, get(work.total, slot))
        put(work.total, slot, get(work.direct, slot))
    solve_block_transposed(work.switches, work.multiplier, factors.switched)
    for slot in range(factors.switched - 1, factors.core - 1, -1):
        own = times(factors.pivot_inverse[slot], get(work.total, slot))
        put(work.multiplier, slot, plus_row(own, factors.upper, slot, work.multiplier))
        put(work.total, slot, get(work.direct, slot))


@piece
def _follow_ports(ports: PortTable, work: Workspace, step: Lanes) -> tuple[Lanes, Lanes]:
    """Move the gradients with respect to the currents by `step` of their residual, and pass them on to the voltages.

    Returns the summed squares of the residuals and of the gradients, each per volt-ampere.
    """
    residual_square, size_square = spread(0.0), spread(1e-300)
    for port in range(len(ports.slots)):
        at = port * PORT_PHASORS
        before = get(work.port, at + tables.CURRENT)
        excess = plus(across(work.multiplier, ports.slots, port), before)
        current = minus(before, scaled(excess, step))
        put(work.port, at + tables.CURRENT, current)
        residual_square += dot(excess, excess) * ports.inverse_base_square[port]
        size_square += dot(current, current) * ports.inverse_base_square[port]
        on_real, on_imag = get(work.port, at + tables.ON_REAL), get(work.port, at + tables.ON_IMAG)
        draw(work.total, ports.slots, port, minus(scaled(on_real, -current.real), scaled(on_imag, current.imag)))
    return residual_square, size_square


@piece
def _follow_curves(ports: PortTable, work: Workspace, step: Lanes, relaxation: Lanes, iteration: int) -> Lanes:
    """Pass the gradients on through the voltages that the inverters see, relaxed by Aitken's rule, which it returns."""
    state = work.inverter
    along, change_square = spread(1e-300), spread(1e-300)
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        slopes = Phasor(load(state, at + tables.KW_SLOPE), load(state, at + tables.KVAR_SLOPE))
        before = load(state, at + tables.RESIDUAL)
        residual = dot(by_injected_power(ports, work, unit), slopes) - load(state, at + tables.SEEN)
        store(state, at + tables.RESIDUAL, residual)
        along += before * (before - residual)
        change_square += (before - residual) * (before - residual)
    if iteration:
        ceiling = max(0.1, min(1.0, 20.0 / iteration))
        relaxation = clip(relaxation * along / change_square, 0.2 * ceiling, ceiling)
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        seen = load(state, at + tables.SEEN) + step * relaxation * load(state, at + tables.RESIDUAL)
        store(state, at + tables.SEEN, seen)
        for port in range(ports.inverter_ports[unit], ports.inverter_ports[unit + 1]):
            draw(work.total, ports.slots, port, scaled(get(work.port, port * PORT_PHASORS + tables.DIRECTION), -seen))
    return relaxation


@piece
def _restart(factors: TransposedFactors, ports: PortTable, work: Workspace, kept: Mask) -> None:
    for slot in range(factors.core, len(factors.pivot_inverse)):
        put(work.total, slot, get(work.direct, slot))
    for port in range(len(ports.slots)):
        at = port * PORT_PHASORS + tables.CURRENT
        now = get(work.port, at)
        put(work.port, at, Phasor(where(kept, now.real, 0.0), where(kept, now.imag, 0.0)))
    for unit in range(len(ports.ratings)):
        store(work.inverter, unit * INVERTER_FIELDS + tables.SEEN, 0.0)


@piece
def _settle(
    factors: TransposedFactors, ports: PortTable, work: Workspace, usable: Mask, responsive: bool, tolerance: float
) -> Mask:
    """Iterate one block of rows, and return which converged."""
    solved = usable & ~usable
    for damping in DAMPINGS:
        running = usable & ~solved
        _restart(factors, ports, work, solved)
        relaxation, best, waited = spread(1.0), spread(1e300), spread(0.0)
        iteration = 0
        while any_of(running):
            _solve_transposed(factors, work)
            step = where(running, damping, 0.0)
            residual, size = _follow_ports(ports, work, step)
            improved = residual < 0.25 * best
            best, waited = where(improved, residual, best), where(improved, 0.0, waited + damping)
            # A relaxed step understates the distance left.
            reach = where(waited < STALL, tolerance, max(tolerance, ROUNDING)) * relaxation
            solved |= running & (residual <= reach * reach * size) & (size < 1e300)
            running &= ~solved & (waited < PATIENCE) & (residual < 1e12 * best)
            if responsive:
                relaxation = _follow_curves(ports, work, step, relaxation, iteration)
            iteration += 1
        if not any_of(usable & ~solved):
            break
    return solved


@kernel
def pull_back_rows(
    factors: TransposedFactors,
    ports: PortTable,
    meters: MeterTable,
    work: Workspace,
    scenarios: Scenarios,
    voltage_parts: FloatArray,
    seeds: Seeds,
    tolerance: float,
    first_row: int,
    end_row: int,
    gradients: Gradients,
    solved_rows: FloatArray,
) -> None:
    """Fill `gradients`, which start at zero and stay there in a row that has no solution."""
    ground = len(factors.pivot_inverse)
    responsive = scenarios.volt_var.shape[1] + scenarios.volt_watt.shape[1] > 0
    for row in range(first_row, end_row, WIDTH):
        for node in range(len(meters.node_slots)):
            real, imag = read_column(voltage_parts, row, 2 * node), read_column(voltage_parts, row, 2 * node + 1)
            put(work.voltage, meters.node_slots[node], Phasor(real, imag))
        put(work.voltage, ground, zero())
        if row == first_row or len(scenarios.switches) > 1:
            read_settings(scenarios.switches, row, work.switches)
            factor_block(work.switches)
        by_watts = -1e-3 * seed_at(seeds.losses_kw, row, 0)
        pull_back_meters(meters, seeds, work, row, read_column(scenarios.source_scale, row, 0))
        linearise_ports(ports, scenarios, seeds, work, row, by_watts)
        for slot in range(ground):
            put(work.direct, slot, plus_row(get(work.direct, slot), factors.outer, slot, work.direct))

        usable = read_column(voltage_parts, row, 0) < 1e300  # a failed power flow is NaN
        solved = _settle(factors, ports, work, usable, responsive, tolerance)
        write_gradients(ports, scenarios, work, row, by_watts, solved, gradients)
        write_column(solved_rows, row, 0, where(solved, 1.0, 0.0))
