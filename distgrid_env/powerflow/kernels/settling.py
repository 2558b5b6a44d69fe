"""OpenDSS's static control mode: in each round every control takes a sample, and those with the shortest delay act.

A round does not wait for the power flow to converge, only until no error that is left could change its outcome.
"""

import math

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece, section
from distgrid_env.lanes import (
    Lanes,
    Mask,
    absolute,
    any_of,
    load,
    maximum,
    minimum,
    nearest,
    read_column,
    spread,
    store,
    where,
    write_column,
)
from distgrid_env.powerflow.kernels import capacitor, regulator
from distgrid_env.powerflow.kernels import probes as at
from distgrid_env.powerflow.kernels.phasors import get, put
from distgrid_env.powerflow.kernels.probes import CONTROL_FIELDS, NEVER, ControlMemory, Controls, read_probes
from distgrid_env.powerflow.kernels.switched import Switches

MOST_ROUNDS = 100


@piece
def begin_settling(controls: Controls, carried: FloatArray, row: int, memory: ControlMemory) -> None:
    for control in range(len(controls.probes)):
        first = control * CONTROL_FIELDS
        store(memory.state, first + at.DUE, NEVER)
        store(memory.state, first + at.MOVE, 0.0)
        store(memory.state, first + at.MEMORY, read_column(carried, row, controls.probes[control, at.SWITCH]))


@piece
def end_settling(
    controls: Controls, switches: Switches, memory: ControlMemory, settled: FloatArray, carried: FloatArray, row: int
) -> None:
    for switch in range(settled.shape[1]):
        write_column(settled, row, switch, load(switches.settings, switch))
    for control in range(len(controls.probes)):
        kept = load(memory.state, control * CONTROL_FIELDS + at.MEMORY)
        write_column(carried, row, controls.probes[control, at.SWITCH], kept)


@section
def _sample(
    controls: Controls, switches: Switches, memory: ControlMemory, slack: Lanes, hour: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The shortest delay of any action, the shortest of one in doubt, and a number that stands for the whole state."""
    for slot in range(len(switches.block.diagonal)):
        put(memory.sources, slot, get(switches.voltage, slot))
    read_probes(controls, switches.weights, memory)
    soonest, doubt, mark, state = spread(NEVER), spread(NEVER), spread(0.0), memory.state
    for control in range(len(controls.probes)):
        runs, first, bank = controls.probes[control], control * CONTROL_FIELDS, control - len(controls.regulators)
        setting = load(switches.settings, runs[at.SWITCH])
        if bank < 0:
            row = controls.regulators[control]
            own = regulator.sample_regulator(row, runs, memory.probes, state, first, setting, slack)
            setting += 0.318309886 * load(state, first + at.MEMORY)
        else:
            row = controls.capacitors[bank]
            own = capacitor.sample_capacitor(row, runs, memory.probes, state, first, setting, slack, hour)
        due = minimum(load(state, first + at.NEXT_DUE), load(state, first + at.TURN_DUE))
        soonest, doubt = minimum(soonest, due), minimum(doubt, own)
        # Weights with no simple ratios, so that different states do not add up to the same number.
        weight = math.sqrt(control + 1.37) * 79.19
        weight += 1.0 - math.floor(weight)
        mark += weight * setting + weight * weight * 1e-3 * nearest(10.0 * where(due < NEVER, due + 1.0, 0.0))
    return soonest, doubt, mark


@piece
def _act(controls: Controls, switches: Switches, memory: ControlMemory, acting: Mask, soonest: Lanes) -> None:
    state = memory.state
    for control in range(len(controls.probes)):
        switch, first = controls.probes[control, at.SWITCH], control * CONTROL_FIELDS
        due, move = load(state, first + at.NEXT_DUE), load(state, first + at.NEXT_MOVE)
        moves, kept = acting & (due <= soonest), load(state, first + at.MEMORY)
        store(state, first + at.DUE, where(moves, NEVER, where(acting, due, load(state, first + at.DUE))))
        store(state, first + at.MOVE, where(acting, move, load(state, first + at.MOVE)))
        before = load(switches.settings, switch)
        if control < len(controls.regulators):
            row = controls.regulators[control]
            after = minimum(row[regulator.HIGHEST], maximum(row[regulator.LOWEST], before + move))
            kept = where(acting & (load(state, first + at.TURN_DUE) <= soonest), 1.0 - kept, kept)
        else:
            steps = controls.capacitors[control - len(controls.regulators), capacitor.STEPS]
            after = minimum(steps, maximum(0.0, before + move))
            if steps == 1:  # OpenDSS gives no dead time to a bank of several steps
                kept = where(moves & (move < 0.0), 0.0, kept)
        store(switches.settings, switch, where(moves, after, before))
        store(state, first + at.MEMORY, kept)


@section
def take_round(
    controls: Controls, switches: Switches, memory: ControlMemory, rows: Mask, slack: Lanes, rounds: Lanes, most: int,
    hour: Lanes,
) -> tuple[Mask, Mask]:  # fmt: skip
    """Returns which of `rows` acted, and which are sure not to. No row has taken more than `most` rounds.

    Controls that hunt stop on returning to a state that they have left.
    """
    soonest, doubt, mark = _sample(controls, switches, memory, slack, hour)
    sure = rows & ((doubt > soonest) | (doubt >= NEVER))
    acting = sure & (soonest < NEVER) & (rounds < MOST_ROUNDS)
    if any_of(acting):
        for past in range(min(most + 1, MOST_ROUNDS)):
            before = load(memory.visited, past)
            acting &= ~((rounds > past) & (absolute(before - mark) < 1e-9))
            store(memory.visited, past, where(rounds > past, before, mark))
        _act(controls, switches, memory, acting, soonest)
    return acting, sure & ~acting
