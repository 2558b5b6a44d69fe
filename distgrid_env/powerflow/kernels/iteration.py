"""The fixed point v = Y^-1 (source + i(v)), with the inverters' curves inside it."""

from distgrid_env.compiled import piece
from distgrid_env.powerflow.kernels import tables
from distgrid_env.powerflow.kernels.inverter import KVA, VOLT_WATT, clip, output, volt_var
from distgrid_env.powerflow.kernels.lanes import Lanes, Mask, any_of, load, maximum, minimum, spread, sqrt, store, where
from distgrid_env.powerflow.kernels.linear import Factors, solve_core
from distgrid_env.powerflow.kernels.loads import admittance_factors, band_edges
from distgrid_env.powerflow.kernels.phasors import Phasor, across, dot, draw, get, minus, plus, put, scaled, times
from distgrid_env.powerflow.kernels.tables import INVERTER_FIELDS, PortTable, Scratch

DAMPINGS = (1.0, 0.4, 0.1)  # a row that stalls starts again with the next
PATIENCE = 40  # undamped iterations in which the residual must halve
COLLAPSE_RATIO = 0.5  # of a port's voltage with no load: the nose of a power-voltage curve is never lower


@piece
def terminal_voltage(ports: PortTable, scratch: Scratch, unit: int) -> Lanes:
    """The mean magnitude over an inverter's ports, in pu."""
    total = spread(0.0)
    for port in range(ports.inverter_ports[unit], ports.inverter_ports[unit + 1]):
        voltage = across(scratch.voltage, ports.slots, port)
        total += sqrt(dot(voltage, voltage) * ports.inverse_base_square[port])
    return total * (1.0 / (ports.inverter_ports[unit + 1] - ports.inverter_ports[unit]))


@piece
def set_inverter(ports: PortTable, scratch: Scratch, unit: int, has_curves: bool) -> None:
    """Give an inverter's ports the power that it injects at the voltage that it has seen."""
    state, at = scratch.inverter, unit * INVERTER_FIELDS
    seen, wanted = load(state, at + tables.SEEN), load(state, at + tables.SETPOINT)
    if has_curves:
        wanted += ports.ratings[unit, KVA] * volt_var(
            seen,
            load(state, at + tables.REFERENCE),
            load(state, at + tables.DEADBAND),
            load(state, at + tables.SATURATION),
            load(state, at + tables.HEIGHT),
        )
    kw, kvar = output(ports.ratings, unit, load(state, at + tables.AVAILABLE), wanted, seen)
    store(state, at + tables.OUT_KW, kw)
    store(state, at + tables.OUT_KVAR, kvar)
    for port in range(ports.inverter_ports[unit], ports.inverter_ports[unit + 1]):
        put(scratch.port_admittance, port, scaled(Phasor(-kw, kvar), ports.siemens_per_kw[port]))


@piece
def _follow_curves(
    ports: PortTable, scratch: Scratch, has_curves: bool, step: Lanes, relaxation: Lanes, iteration: int
) -> tuple[Lanes, Lanes]:
    """Move the voltages that the inverters see towards the true ones. Returns the relaxation and squared residual.

    Steep curves overshoot, so Aitken's rule sets each row's relaxation. Its ceiling falls in a long solve, which
    ends any cycle around the corners of the curves.
    """
    state = scratch.inverter
    along, change_square, worst = spread(0.0), spread(1e-300), spread(0.0)
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        before = load(state, at + tables.RESIDUAL)
        residual = terminal_voltage(ports, scratch, unit) - load(state, at + tables.SEEN)
        store(state, at + tables.RESIDUAL, residual)
        along += before * (before - residual)
        change_square += (before - residual) * (before - residual)
        worst = maximum(worst, residual * residual)
    if iteration > 1:
        ceiling = max(0.1, min(1.0, 20.0 / iteration))
        relaxation = clip(relaxation * along / change_square, 0.2 * ceiling, ceiling)
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        move = where(step > 0.0, step * relaxation * load(state, at + tables.RESIDUAL), 0.0)
        store(state, at + tables.SEEN, load(state, at + tables.SEEN) + move)
        set_inverter(ports, scratch, unit, has_curves)
    return relaxation, worst


@piece
def _draw_currents(ports: PortTable, scratch: Scratch, step: Lanes) -> tuple[Lanes, Lanes]:
    """Move the port voltages by `step` of their residual, and inject the currents that flow there.

    Returns the largest squared residual and the watts drawn. A row whose step is zero repeats itself exactly.
    """
    worst, watts = spread(0.0), spread(0.0)
    for port in range(len(ports.slots)):
        before = get(scratch.port_voltage, port)
        residual = minus(across(scratch.voltage, ports.slots, port), before)
        worst = maximum(worst, dot(residual, residual) * ports.inverse_base_square[port])
        voltage = plus(before, scaled(residual, step))
        put(scratch.port_voltage, port, voltage)

        volts_square = dot(voltage, voltage)
        square = volts_square * ports.inverse_base_square[port]
        low, high = band_edges(ports.laws, ports.law[port], square, scratch.crossings, port)
        active, reactive = admittance_factors(ports.laws, ports.law[port], square, low, high)
        nominal = get(scratch.port_admittance, port)
        admittance = Phasor(nominal.real * active, nominal.imag * reactive)
        watts += admittance.real * volts_square
        draw(scratch.injection, ports.slots, port, times(admittance, voltage))
    for port in ports.anchored:
        draw(scratch.injection, ports.slots, port, times(-ports.anchor[port], get(scratch.port_voltage, port)))
    return worst, watts


@piece
def _restart(ports: PortTable, scratch: Scratch, rows: Mask, has_curves: bool) -> None:
    """Put some rows at the voltages with no load."""
    for port in range(len(ports.slots)):
        start, now = ports.start_v[port], get(scratch.port_voltage, port)
        put(scratch.port_voltage, port, Phasor(where(rows, start.real, now.real), where(rows, start.imag, now.imag)))
        store(scratch.crossings, port, where(rows, 0.0, load(scratch.crossings, port)))
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        calm = load(scratch.inverter, at + tables.REFERENCE) if has_curves else spread(1.0)
        store(scratch.inverter, at + tables.SEEN, where(rows, calm, load(scratch.inverter, at + tables.SEEN)))
        set_inverter(ports, scratch, unit, has_curves)
    # Left over from the last block, these meet a step of zero; but zero times NaN is NaN.
    for port in range(len(ports.slots)):
        for end in range(2):
            put(scratch.voltage, ports.slots[port, end], Phasor(spread(0.0), spread(0.0)))


@piece
def _collapsed(ports: PortTable, scratch: Scratch) -> Mask:
    margin = spread(0.0)
    for port in range(len(ports.slots)):
        if ports.anchor[port] == 0:
            start, voltage = ports.start_v[port], get(scratch.port_voltage, port)
            margin = minimum(margin, dot(voltage, voltage) - COLLAPSE_RATIO**2 * (start.real**2 + start.imag**2))
    return margin < 0.0


@piece
def find_equilibrium(
    factors: Factors, ports: PortTable, scratch: Scratch, source_scale: Lanes, has_curves: bool, tolerance: float
) -> tuple[Mask, Lanes, Lanes]:
    """Iterate one block of rows. Returns which converged, their iterations, and the watts that the ports draw."""
    responsive = has_curves
    for unit in range(len(ports.ratings)):
        responsive |= ports.ratings[unit, VOLT_WATT] != 0
    iterations, watts = spread(0.0), spread(0.0)
    converged = iterations > 0.0
    for damping in DAMPINGS:
        running = ~converged
        _restart(ports, scratch, running, has_curves)
        step, relaxation, best, waited = spread(0.0), spread(1.0), spread(1e6), spread(0.0)
        iteration = 0
        while any_of(running):
            curve_residual = spread(0.0)
            if responsive and iteration:
                relaxation, curve_residual = _follow_curves(ports, scratch, has_curves, step, relaxation, iteration)
            residual, watts = _draw_currents(ports, scratch, step)
            solve_core(factors, scratch.inverse, source_scale, scratch.injection, scratch.voltage)
            iterations += where(running, 1.0, 0.0)
            if iteration:
                residual = maximum(curve_residual, residual) + 0.0 * watts  # a NaN anywhere reaches the watts
                converged |= running & (residual < tolerance * tolerance)
                improved = residual < 0.25 * best
                best, waited = where(improved, residual, best), where(improved, 0.0, waited + damping)
                running &= ~converged & (waited < PATIENCE) & (residual < 1e6)
            step = where(running, damping, 0.0)
            iteration += 1
        if not any_of(~converged):
            break
    return converged & ~_collapsed(ports, scratch), iterations, watts
