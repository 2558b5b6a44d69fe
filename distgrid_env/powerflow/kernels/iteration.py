"""The fixed point v = Y^-1 (source + i(v)), with the inverters' curves and the feeder's own controls inside it.

The first attempt follows the changes in single precision. Once every row rests, one solve in double precision gives the
voltages and checks the residual, and a row that rounding has led astray goes on from there.
"""

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece, section
from distgrid_env.lanes import Lanes, Mask, any_of, load, maximum, minimum, spread, sqrt, store, where
from distgrid_env.powerflow.kernels.acceleration import advance, measure
from distgrid_env.powerflow.kernels.changes import follow_changes
from distgrid_env.powerflow.kernels.currents import draw_currents, set_inverters
from distgrid_env.powerflow.kernels.linear import Factors, Pairs, solve_core
from distgrid_env.powerflow.kernels.packed import fetch, keep, nothing, pack
from distgrid_env.powerflow.kernels.phasors import across, choose, dot, get, minus, plus, put, scaled
from distgrid_env.powerflow.kernels.probes import Controls
from distgrid_env.powerflow.kernels.settling import take_round
from distgrid_env.powerflow.kernels.switched import factor_block
from distgrid_env.powerflow.kernels.tables import HISTORY, RESIDUAL, STEP, PortTable, Scratch

# The damping, and whether to accelerate. A row that stalls starts again with the next, all in double precision.
ATTEMPTS = ((1.0, True), (0.3, True), (0.2, False), (0.04, False))
PATIENCE = 20  # undamped iterations in which the residual must halve
NOISE_PU = 1e-8  # a residual that stops falling below this is rounding, which floating sections magnify
CHECKED = 3.0  # tolerances: the most residual that the check accepts. The voltages' own error is a fraction of it
COLLAPSE_RATIO = 0.5  # of a port's voltage with no load: the nose of a power-voltage curve is never lower
SAMPLED_PU = 2e-3  # the controls take no sample at a larger residual
SLACK = 2.0  # the most error in what a control reads, as a multiple of the residual, while that keeps halving
DRIFT_PU = 1e-6  # and the most that single precision adds
FURTHEST = 2.0  # that a first guess goes from `Pairs.start`, in multiples of its slope
FORESEEN = 0.5  # tolerances: a row whose next residual should be less than this takes that step straight to the check


@piece
def _start(pairs: Pairs, scratch: Scratch, source_scale: Lanes, net_kw: Lanes, rows: Mask, exact: bool) -> None:
    """The first guess lies on the line from no load through `pairs.start`, as far along as the row's net load."""
    count, switches = len(pairs.slots), scratch.switches
    for row in range(len(scratch.history)):
        keep(scratch.history, row, nothing())
    if exact:
        for pair in range(count):
            put(scratch.pair_guess, pair, choose(rows, pairs.no_load_v[pair], get(scratch.pair_guess, pair)))
        return
    further = source_scale * minimum(maximum(net_kw * (1.0 / pairs.start_kw) - 1.0, -FURTHEST), FURTHEST)
    for at in range(pairs.start.shape[1]):
        voltage = plus(scaled(pairs.start[0, at], source_scale), scaled(pairs.start_slope[0, at], further))
        current = plus(scaled(pairs.start[1, at], source_scale), scaled(pairs.start_slope[1, at], further))
        if at < count:
            put(scratch.pair_guess, at, voltage)
            put(scratch.pair_current, at, current)
        else:
            put(switches.voltage, at - count, voltage)
            put(switches.current, at - count, current)


@piece
def _true_changes(pairs: Pairs, scratch: Scratch, afresh: bool) -> None:
    """Make `measure` find the residuals of the voltages in double precision."""
    history = scratch.history
    for pair in range(len(pairs.slots)):
        at, gap = HISTORY * pair, minus(across(scratch.voltage, pairs.slots, pair), get(scratch.pair_guess, pair))
        residual = pack(gap.real, gap.imag) * pairs.single_inverse_base[pair]
        if afresh:
            keep(history, at + RESIDUAL, residual)
            keep(history, at + STEP, nothing())
        keep(
            scratch.changes,
            len(pairs.slots) + pair,
            residual - fetch(history, at + RESIDUAL) + fetch(history, at + STEP),
        )


@piece
def _collapsed(pairs: Pairs, voltage: FloatArray) -> Mask:
    margin = spread(0.0)
    for pair in range(len(pairs.slots)):
        if pairs.anchor[pair] == 0:
            start, found = pairs.no_load_v[pair], across(voltage, pairs.slots, pair)
            margin = minimum(margin, dot(found, found) - COLLAPSE_RATIO**2 * (start.real**2 + start.imag**2))
    return margin < 0.0


@section
def find_equilibrium(
    factors: Factors, ports: PortTable, pairs: Pairs, controls: Controls, scratch: Scratch, source_scale: Lanes,
    net_kw: Lanes, var_points: int, watt_points: int, basis: FloatArray, tolerance: float, settling: bool, hour: Lanes,
) -> tuple[Mask, Lanes]:  # fmt: skip
    """Iterate one block of rows. Returns which converged, and their iterations."""
    iterations, rounds, most_rounds = spread(0.0), spread(0.0), 0
    converged = none = iterations > 0.0
    switches, history, count = scratch.switches, scratch.history, len(pairs.slots)
    for damping, accelerated in ATTEMPTS:
        running = fresh = restless = ~converged
        resting, closing, exact, passes, refresh = none, none, damping < 1, 0, pairs.sums.refresh
        best, checked, waited, previous = spread(1e6), spread(1e6), spread(0.0), spread(0.0)
        products = spread(0.0), spread(0.0)
        _start(pairs, scratch, source_scale, net_kw, running, exact)
        while True:
            checking, passes = not any_of(running), passes + 1
            if checking:  # from here on, the passes that a row has seen depend on its neighbours
                refresh = 0
            if any_of(fresh):
                for port in range(ports.inverter_ports[0]):
                    store(scratch.crossings, port, load(scratch.crossings, port) * where(fresh, 0.0, 1.0))
                if settling:
                    factor_block(switches)
            if not checking or any_of(closing):
                if var_points or watt_points or passes == 1:
                    set_inverters(ports, scratch, var_points, watt_points, basis)
                draw_currents(ports, pairs, controls, scratch)
            if exact or checking or passes == refresh:
                solve_core(factors, pairs, switches, source_scale, scratch.pair_current, scratch.voltage)
                _true_changes(pairs, scratch, checking)
            else:
                follow_changes(pairs.sums, switches, count, scratch.changes)
            learns = running & ~fresh
            residual, first, second, products = measure(history, scratch.changes[count:], learns, damping, products)
            iterations += where(running | closing, 1.0, 0.0)

            if checking:
                stuck = ~(residual < 0.25 * checked)
                arrived = resting & ((residual < (CHECKED * tolerance) ** 2) | (stuck & (residual < NOISE_PU**2)))
                running, checked = resting & ~arrived & ~stuck, where(resting, residual, checked)
                final, resting, best, waited = arrived, none, residual, spread(0.0)
            else:
                improved = fresh | (residual < 0.25 * best)
                best, waited = where(improved, residual, best), where(improved, 0.0, waited + damping)
                rounding = (residual < NOISE_PU**2) & (waited > PATIENCE / 2)
                arrived = running & ((residual < tolerance * tolerance) | rounding)
                running &= ~arrived & (waited < PATIENCE) & (residual < 1e6)
                final, resting = (arrived, none) if exact else (none, resting | arrived)
            fresh, sampled = none, final | (running & restless & (residual < SAMPLED_PU**2))
            if settling and any_of(sampled):
                slack = where(final, 0.0, SLACK * (1.0 + 2.0 * waited) / damping * sqrt(residual) + DRIFT_PU)
                fresh, still = take_round(
                    controls, switches, scratch.controls, sampled, slack, rounds, most_rounds, hour
                )
                running, restless, checked = running | fresh, fresh | (restless & ~still), where(fresh, 1e6, checked)
                rounds, most_rounds = rounds + where(fresh, 1.0, 0.0), most_rounds + any_of(fresh)
            converged |= final & ~fresh
            closing = running & learns & ~fresh & (residual * residual < (FORESEEN * tolerance) ** 2 * previous)
            previous = spread(0.0) if exact else where(running & ~fresh, residual, 0.0)
            if any_of(running):
                if not accelerated:
                    first = second = spread(0.0)
                advance(history, scratch.pair_guess, pairs.base_v, running, damping, first, second)
                running, resting = running & ~closing, resting | closing
            elif exact or checking:
                break
        converged &= ~_collapsed(pairs, scratch.voltage)
        if not any_of(~converged):
            break
    return converged, iterations
