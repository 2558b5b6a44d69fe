"""What the feeder's own controls sense: a few phasors, each a sum over switched slots and over ports."""

from typing import NamedTuple

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes, load, maximum, minimum, sqrt
from distgrid_env.powerflow.kernels.phasors import Phasor, dot, get, plus, plus_product, put, scaled, zero

MEAN, HIGHEST, LOWEST = range(3)

# A control's row of whole numbers: its switch, the rules for its phases, and where each run of its probes starts.
# The run POWERS holds a voltage and then a current for each conductor.
SWITCH, VOLTAGE_RULE, CURRENT_RULE, VOLTAGES, LOCAL_VOLTAGES, CURRENTS, POWERS, END = range(8)

# A control's rows of lanes. An action waits in OpenDSS's queue until it is the soonest DUE, and then adds its MOVE to
# the setting. TURN_DUE is that of a regulator's change of mode. A sample writes the NEXT ones, which may be dropped.
DUE, MOVE, NEXT_DUE, NEXT_MOVE, TURN_DUE, MEMORY = range(6)
CONTROL_FIELDS = 6
NEVER = 1e30


class Controls(NamedTuple):
    """The regulators' controls, then the capacitors'."""

    regulators: FloatArray  # a row of settings for each
    capacitors: FloatArray
    probes: IntArray  # (controls, 8)
    port_sources: IntArray  # where each port's current goes among the sources, or 0; empty if none is watched
    term_start: IntArray  # (probes + 1,)
    term_source: IntArray  # in `ControlMemory.sources`
    term_weight: IntArray  # in `Switches.weights`
    term_value: ComplexArray


class ControlMemory(NamedTuple):
    """Working memory, as arrays of lanes."""

    sources: FloatArray  # the voltages of the switched slots, then the currents of the watched ports
    probes: FloatArray
    state: FloatArray  # CONTROL_FIELDS rows each
    visited: FloatArray  # a number for the state in each round


@piece
def read_probes(controls: Controls, weights: FloatArray, memory: ControlMemory) -> None:
    for probe in range(len(controls.term_start) - 1):
        total = zero()
        for term in range(controls.term_start[probe], controls.term_start[probe + 1]):
            factor = scaled(controls.term_value[term], load(weights, controls.term_weight[term]))
            total = plus_product(total, factor, get(memory.sources, controls.term_source[term]))
        put(memory.probes, probe, total)


@piece
def magnitude(phasor: Phasor) -> Lanes:
    return sqrt(dot(phasor, phasor))


@piece
def combined(probes: FloatArray, first: int, end: int, rule: int) -> Lanes:
    """The mean, the highest or the lowest magnitude in a run of probes."""
    value = magnitude(get(probes, first))
    for probe in range(first + 1, end):
        other = magnitude(get(probes, probe))
        value = value + other if rule == MEAN else maximum(value, other) if rule == HIGHEST else minimum(value, other)
    return value * (1.0 / (end - first)) if rule == MEAN else value


@piece
def power_kva(probes: FloatArray, first: int, end: int) -> Phasor:
    total = zero()
    for probe in range(first, end, 2):
        voltage, current = get(probes, probe), get(probes, probe + 1)
        total = plus(total, Phasor(dot(voltage, current), voltage.imag * current.real - voltage.real * current.imag))
    return total
