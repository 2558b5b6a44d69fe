"""One sample of a CapControl: `CapacitorControl`, compiled."""

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes, absolute, load, maximum, spread, store, where
from distgrid_env.powerflow.kernels import probes as at
from distgrid_env.powerflow.kernels.probes import NEVER, combined, magnitude, power_kva

# Columns of a capacitor's settings. The last three say how far a reading may move as the voltages move by 1 pu.
KIND, ON, OFF, STEPS, OVERRIDE, LEAST_V, MOST_V, FIRST_KVAR, FURTHER_KVAR = range(9)
ON_DELAY, OFF_DELAY, DEAD_TIME, VOLTS_PER_PU, AMPERES_PER_PU, KVA_PER_PU = range(9, 15)
KINDS = ("voltage", "current", "kvar", "pf", "time")
VOLTAGE, CURRENT, KVAR, POWER_FACTOR, TIME = range(5)


@piece
def sample_capacitor(
    row: FloatArray, runs: IntArray, probes: FloatArray, state: FloatArray, first: int, steps_in: Lanes, slack: Lanes,
    hour: Lanes,
) -> Lanes:  # fmt: skip
    """As `sample_regulator`, at this hour of the day."""
    closed, spare = steps_in > 0.5, steps_in < row[STEPS] - 0.5
    kind, unsure, volts = row[KIND], slack < 0.0, spread(0.0)
    if kind == VOLTAGE or row[OVERRIDE]:
        volts = combined(probes, runs[at.VOLTAGES], runs[at.LOCAL_VOLTAGES], runs[at.VOLTAGE_RULE])
    if kind == TIME:
        closes, opens = (hour >= row[ON]) & (hour < row[OFF]), (hour < row[ON]) | (hour >= row[OFF])
        if row[OFF] <= row[ON]:
            closes, opens = hour >= row[ON], (hour < row[ON]) & (hour >= row[OFF])
    else:
        reading, error, sign, enough = volts, slack * row[VOLTS_PER_PU], -1.0, ~unsure
        if kind == CURRENT:
            reading = combined(probes, runs[at.CURRENTS], runs[at.POWERS], runs[at.CURRENT_RULE])
            error, sign = slack * row[AMPERES_PER_PU], 1.0
        elif kind != VOLTAGE:
            power, error = power_kva(probes, runs[at.POWERS], runs[at.END]), slack * row[KVA_PER_PU]
            if kind == KVAR:
                reading, sign = power.imag, 1.0
            else:
                surplus, kva = power.imag - where(closed, row[FURTHER_KVAR], row[FIRST_KVAR]), magnitude(power)
                enough, unsure = surplus > 0.0, (absolute(surplus) < error) | (absolute(power.imag) < error)
                factor = where(kva > 0.0, absolute(power.real) / kva, 1.0)
                reading, error = where(power.imag < 0.0, 2.0 - factor, factor), error / maximum(kva, 1e-9)
        closes, opens = (sign * (reading - row[ON]) > 0.0) & enough, sign * (reading - row[OFF]) < 0.0
        unsure |= (spare & (absolute(reading - row[ON]) < error)) | (closed & (absolute(reading - row[OFF]) < error))
    wanted = where(closed & opens, -1.0, where(spare & closes, 1.0, 0.0))
    if row[OVERRIDE]:
        beyond = where(closed, volts - row[MOST_V], row[LEAST_V] - volts)
        wanted = where(beyond > 0.0, where(closed, -1.0, 1.0), wanted)
        unsure |= absolute(beyond) < slack * row[VOLTS_PER_PU]

    since = load(state, first + at.MEMORY)
    delay = where(wanted < 0.0, row[OFF_DELAY], row[ON_DELAY] + maximum(row[DEAD_TIME] - since, 0.0))
    due, acts = load(state, first + at.DUE), absolute(wanted) > 0.5
    # Between its first step and its last, OpenDSS does not take back an action that waits, but for a voltage control.
    kept = closed & spare & (spread(kind) > VOLTAGE + 0.5)
    store(state, first + at.NEXT_DUE, where(acts, where(due < NEVER, due, delay), where(kept, due, NEVER)))
    store(state, first + at.NEXT_MOVE, where(acts, wanted, load(state, first + at.MOVE)))
    store(state, first + at.TURN_DUE, NEVER)
    return where(unsure, 0.0 if row[STEPS] > 1 else min(row[ON_DELAY], row[OFF_DELAY]), NEVER)
