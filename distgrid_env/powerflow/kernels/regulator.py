"""One sample of a RegControl: `RegulatorControl`, compiled."""

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import (
    Lanes,
    absolute,
    any_of,
    load,
    maximum,
    minimum,
    nearest,
    spread,
    store,
    truncate,
    where,
)
from distgrid_env.powerflow.kernels import probes as at
from distgrid_env.powerflow.kernels.phasors import Phasor, choose, get, plus_product
from distgrid_env.powerflow.kernels.probes import NEVER, magnitude, power_kva

# Columns of a regulator's settings. A setpoint has five: its target, half its band, and the compensation's R, X and Z.
FORWARD, BACKWARD = 0, 5
STEP, LOWEST, HIGHEST, POSITIONS_PER_V, LIMIT_V, MOST_POSITIONS, DELAY, TAP_DELAY, INVERSE_TIME = range(10, 19)
MODE, THRESHOLD_KW, TURN_DELAY, VOLTS_PER_PU, KW_PER_PU, SHORT = range(19, 25)
TENS = 6  # the columns from SHORT on: whether 10, 20, ... positions wanted move one fewer than 70%
ONE_WAY, COGEN, REVERSE, NEUTRAL = range(4)


@piece
def _move(row: FloatArray, wanted: Lanes) -> Lanes:
    """70% of the positions wanted and at least one, so that regulators in series do not overshoot."""
    whole = nearest(absolute(wanted))
    size = truncate(0.7 * whole + 1e-9)
    for ten in range(TENS):
        size -= where(absolute(whole - 10.0 * (ten + 1)) < 0.5, row[SHORT + ten], 0.0)
    size = minimum(maximum(size, minimum(whole, 1.0)), row[MOST_POSITIONS])
    return where(wanted < 0.0, -size, size)


@piece
def sample_regulator(
    row: FloatArray, runs: IntArray, probes: FloatArray, state: FloatArray, first: int, position: Lanes, slack: Lanes
) -> Lanes:
    """Write the control's next state, whose rows start at `first`.

    The voltages may still be wrong by `slack`, in pu. Returns the shortest delay of an action that this puts in doubt.
    """
    due, move = load(state, first + at.DUE), load(state, first + at.MOVE)
    turned, slack_v = load(state, first + at.MEMORY) > 0.5, slack * row[VOLTS_PER_PU]
    doubt, turn_due = spread(NEVER), spread(NEVER)
    if row[MODE] != ONE_WAY:
        backward_kw = power_kva(probes, runs[at.POWERS], runs[at.END]).real
        excess_kw = where(turned, -backward_kw, backward_kw) - row[THRESHOLD_KW]
        turn_due = where(excess_kw > 0.0, row[TURN_DELAY], NEVER)
        doubt = where(absolute(excess_kw) < slack * row[KW_PER_PU], 0.0, NEVER)
    store(state, first + at.TURN_DUE, turn_due)

    voltage, current = get(probes, runs[at.VOLTAGES]), get(probes, runs[at.CURRENTS])
    local, unsure = get(probes, runs[at.LOCAL_VOLTAGES]), slack < 0.0
    for phase in range(1, runs[at.LOCAL_VOLTAGES] - runs[at.VOLTAGES]):
        other = get(probes, runs[at.VOLTAGES] + phase)
        lead = (magnitude(other) - magnitude(voltage)) * (1.0 if runs[at.VOLTAGE_RULE] == at.HIGHEST else -1.0)
        unsure |= absolute(lead) < 2.0 * slack_v
        voltage, local = choose(lead > 0.0, other, voltage), choose(lead > 0.0, other, local)
        current = choose(lead > 0.0, get(probes, runs[at.CURRENTS] + phase), current)

    drop = Phasor(
        where(turned, row[BACKWARD + 2], row[FORWARD + 2]), where(turned, row[BACKWARD + 3], row[FORWARD + 3])
    )
    measured = magnitude(plus_product(voltage, drop, current))
    if row[FORWARD + 4]:
        measured = absolute(measured - where(turned, row[BACKWARD + 4], row[FORWARD + 4]) * magnitude(current))
    per_volt = spread(row[POSITIONS_PER_V])
    if row[MODE] == REVERSE:
        measured = where(turned, measured / (1.0 + position * row[STEP]), measured)
        per_volt = where(turned, -abs(row[POSITIONS_PER_V]), per_volt)
    error = where(turned, row[BACKWARD], row[FORWARD]) - measured
    beyond = absolute(error) - where(turned, row[BACKWARD + 1], row[FORWARD + 1])
    needed = beyond > 0.0
    unsure |= absolute(beyond) < slack_v
    if row[LIMIT_V] > 0.0:
        room = row[LIMIT_V] - magnitude(local)
        error, needed = where(room < 0.0, room, error), needed | (room < 0.0)
        unsure |= absolute(room) < slack_v

    next_due, next_move = spread(NEVER), spread(0.0)
    if any_of(needed):
        next_move = _move(row, error * per_volt)
        spans = absolute(_move(row, (error + slack_v) * per_volt) - _move(row, (error - slack_v) * per_volt)) > 0.0
        free = ((next_move > 0.0) & (position < row[HIGHEST])) | ((next_move < 0.0) & (position > row[LOWEST]))
        delay = spread(row[DELAY])
        if row[INVERSE_TIME]:
            delay = delay / minimum(10.0, maximum(absolute(row[FORWARD] - measured) / row[FORWARD + 1], 1e-9))
            spans = slack > 0.0
        unsure |= needed & spans
        next_due = where(needed, where(due < NEVER, due, where(free, delay, NEVER)), NEVER)
    if row[MODE] == NEUTRAL:  # an action that already waits is still carried out
        home = _move(row, -position)
        next_due = where(turned, where((due < NEVER) | (absolute(home) < 0.5), due, row[TAP_DELAY]), next_due)
        next_move = where(turned, where(due < NEVER, move, home), next_move)
    store(state, first + at.NEXT_DUE, next_due)
    store(state, first + at.NEXT_MOVE, next_move)
    # Most controls forget a sample that they do not act on. These two kinds keep a part of it.
    return minimum(doubt, where(unsure, 0.0 if row[INVERSE_TIME] or row[MODE] == NEUTRAL else row[DELAY], NEVER))
