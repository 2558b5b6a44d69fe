"""The fixed point v = Y^-1 (source + i(v)), with the inverters' curves inside it."""

from distgrid_env.compiled import piece
from distgrid_env.powerflow.kernels import tables
from distgrid_env.powerflow.kernels.inverter import KVA, VOLT_WATT, clip, output, volt_var
from distgrid_env.powerflow.kernels.lanes import Lanes, Mask, any_of, load, maximum, minimum, spread, sqrt, store, where
from distgrid_env.powerflow.kernels.linear import Factors, Pairs, pair_voltages, solve_core
from distgrid_env.powerflow.kernels.loads import admittance_factors, band_edges
from distgrid_env.powerflow.kernels.phasors import Phasor, dot, get, minus, plus, plus_product, put, scaled, zero
from distgrid_env.powerflow.kernels.tables import INVERTER_FIELDS, PortTable, Scratch

DAMPINGS = (1.0, 0.4, 0.1)  # a row that stalls starts again with the next
PATIENCE = 40  # undamped iterations in which the residual must halve
NOISE_PU = 1e-8  # a residual that stops falling below this is rounding, which floating sections magnify
COLLAPSE_RATIO = 0.5  # of a port's voltage with no load: the nose of a power-voltage curve is never lower


@piece
def terminal_voltage(ports: PortTable, scratch: Scratch, unit: int) -> Lanes:
    """The mean magnitude over an inverter's ports, in pu."""
    total = spread(0.0)
    for port in range(ports.inverter_ports[unit], ports.inverter_ports[unit + 1]):
        voltage = get(scratch.pair_voltage, ports.pair[port])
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
def _curve_residual(ports: PortTable, scratch: Scratch) -> tuple[Lanes, Lanes]:
    """How far the inverters' voltages are from those that they saw: the largest square, and Aitken's factor."""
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
    return worst, along / change_square


@piece
def _follow_curves(ports: PortTable, scratch: Scratch, has_curves: bool, step: Lanes) -> None:
    state = scratch.inverter
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        move = where(step > 0.0, step * load(state, at + tables.RESIDUAL), 0.0)
        store(state, at + tables.SEEN, load(state, at + tables.SEEN) + move)
        set_inverter(ports, scratch, unit, has_curves)


@piece
def _pair_residual(pairs: Pairs, scratch: Scratch) -> Lanes:
    """The largest squared change of a pair's voltage, in pu."""
    worst = spread(0.0)
    for pair in range(len(pairs.slots)):
        change = minus(get(scratch.pair_voltage, pair), get(scratch.pair_guess, pair))
        worst = maximum(worst, dot(change, change) * pairs.inverse_base_square[pair])
    return worst


@piece
def _draw_currents(ports: PortTable, pairs: Pairs, scratch: Scratch, step: Lanes) -> Lanes:
    """Move the guess by `step` of its residual, and take the currents that flow there. Returns the watts drawn.

    A row whose step is zero repeats itself exactly, however long its neighbours take.
    """
    for pair in range(len(pairs.slots)):
        guess = get(scratch.pair_guess, pair)
        put(scratch.pair_guess, pair, plus(guess, scaled(minus(get(scratch.pair_voltage, pair), guess), step)))
        put(scratch.pair_current, pair, zero())
    watts = spread(0.0)
    for port in range(len(ports.pair)):
        pair, law = ports.pair[port], ports.law[port]
        voltage = get(scratch.pair_guess, pair)
        volts_square = dot(voltage, voltage)
        square = volts_square * ports.inverse_base_square[port]
        low, high = band_edges(ports.laws, law, square, scratch.crossings, port)
        active, reactive = admittance_factors(ports.laws, law, square, low, high)
        nominal = get(scratch.port_admittance, port)
        admittance = Phasor(nominal.real * active, nominal.imag * reactive)
        watts += admittance.real * volts_square
        put(scratch.pair_current, pair, plus_product(get(scratch.pair_current, pair), admittance, voltage))
    for port in ports.anchored:
        pair = ports.pair[port]
        remainder = plus_product(get(scratch.pair_current, pair), -ports.anchor[port], get(scratch.pair_guess, pair))
        put(scratch.pair_current, pair, remainder)
    return watts


@piece
def _restart(ports: PortTable, pairs: Pairs, scratch: Scratch, rows: Mask, has_curves: bool) -> None:
    """Put some rows at the voltages with no load, and their inverters at rest."""
    for pair in range(len(pairs.slots)):
        start, now = pairs.no_load_v[pair], get(scratch.pair_guess, pair)
        guess = Phasor(where(rows, start.real, now.real), where(rows, start.imag, now.imag))
        put(scratch.pair_guess, pair, guess)
        put(scratch.pair_voltage, pair, guess)
    for port in range(len(ports.pair)):
        store(scratch.crossings, port, where(rows, 0.0, load(scratch.crossings, port)))
    for unit in range(len(ports.ratings)):
        at = unit * INVERTER_FIELDS
        calm = load(scratch.inverter, at + tables.REFERENCE) if has_curves else spread(1.0)
        store(scratch.inverter, at + tables.SEEN, where(rows, calm, load(scratch.inverter, at + tables.SEEN)))
        set_inverter(ports, scratch, unit, has_curves)


@piece
def _collapsed(ports: PortTable, pairs: Pairs, scratch: Scratch) -> Mask:
    margin = spread(0.0)
    for port in range(len(ports.pair)):
        if ports.anchor[port] == 0:
            start, voltage = pairs.no_load_v[ports.pair[port]], get(scratch.pair_voltage, ports.pair[port])
            margin = minimum(margin, dot(voltage, voltage) - COLLAPSE_RATIO**2 * (start.real**2 + start.imag**2))
    return margin < 0.0


@piece
def find_equilibrium(
    factors: Factors, ports: PortTable, pairs: Pairs, scratch: Scratch, source_scale: Lanes, has_curves: bool,
    tolerance: float,
) -> tuple[Mask, Lanes, Lanes]:  # fmt: skip
    """Iterate one block of rows. Returns which converged, their iterations, and the watts that the ports draw."""
    responsive = has_curves
    for unit in range(len(ports.ratings)):
        responsive |= ports.ratings[unit, VOLT_WATT] != 0
    iterations, watts = spread(0.0), spread(0.0)
    converged = iterations > 0.0
    for damping in DAMPINGS:
        running = ~converged
        _restart(ports, pairs, scratch, running, has_curves)
        relaxation, best, waited = spread(1.0), spread(1e6), spread(0.0)
        iteration = 0
        while any_of(running):
            step = where(running, damping, 0.0)
            if responsive and iteration:
                _follow_curves(ports, scratch, has_curves, step * relaxation)
            watts = _draw_currents(ports, pairs, scratch, step)
            pair_voltages(
                factors,
                pairs,
                scratch.inverse,
                source_scale,
                scratch.pair_current,
                scratch.voltage,
                scratch.pair_voltage,
            )
            iteration += 1
            iterations += where(running, 1.0, 0.0)

            residual = _pair_residual(pairs, scratch)
            if responsive:
                curve_residual, aitken = _curve_residual(ports, scratch)
                residual = maximum(residual, curve_residual)
                if iteration > 2:
                    # Steep curves overshoot. The ceiling falls in a long solve, to end any cycle around their corners.
                    ceiling = max(0.1, min(1.0, 20.0 / iteration))
                    relaxation = clip(relaxation * aitken, 0.2 * ceiling, ceiling)
            residual += 0.0 * watts  # a NaN anywhere reaches the watts
            improved = residual < 0.25 * best
            best, waited = where(improved, residual, best), where(improved, 0.0, waited + damping)
            rounding = (residual < NOISE_PU**2) & (waited > PATIENCE / 4)
            converged |= running & ((residual < tolerance * tolerance) | rounding)
            running &= ~converged & (waited < PATIENCE) & (residual < 1e6)
        if not any_of(~converged):
            break
    if pairs.impedance.size:
        solve_core(factors, pairs, scratch.inverse, source_scale, scratch.pair_current, scratch.voltage)
    return converged & ~_collapsed(ports, pairs, scratch), iterations, watts
