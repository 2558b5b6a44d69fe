"""Anderson's acceleration with two past changes, for each row on its own.

It halves the iterations of a heavily loaded feeder, and tames the overshoot of steep Volt/VAR curves.
"""

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes, Mask
from distgrid_env.powerflow.kernels.packed import (
    Packed,
    either,
    fetch,
    imag_part,
    keep,
    nothing,
    pack,
    real_part,
    widest,
)
from distgrid_env.powerflow.kernels.phasors import Phasor, get, put
from distgrid_env.powerflow.kernels.tables import (
    EARLIER_TARGET_CHANGE,
    HISTORY,
    RESIDUAL,
    RESIDUAL_CHANGE,
    STEP,
    TARGET_CHANGE,
)

_RIDGE = 1 + 1e-5  # two changes are often nearly in line


@piece
def _total(x: Packed) -> Lanes:
    return real_part(x) + imag_part(x)


@piece
def measure(
    history: FloatArray, voltage_change: FloatArray, learns: Mask, damping: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Bring the residuals up to date. Returns the largest square, and the weights of the changes that make them least.

    Only a row that `learns` owes the change to its own last step. The others go on with their latest change alone.
    """
    worst = aa = ab = bb = ar = br = nothing()
    for pair in range(len(history) // HISTORY):
        at = HISTORY * pair
        step, before = fetch(history, at + STEP), fetch(history, at + RESIDUAL_CHANGE)
        change = fetch(voltage_change, pair) - step
        residual, target = fetch(history, at + RESIDUAL) + change, fetch(history, at + TARGET_CHANGE)
        a, b = either(learns, change, before), either(learns, before, nothing())
        keep(history, at + RESIDUAL, residual)
        keep(history, at + RESIDUAL_CHANGE, a)
        keep(history, at + TARGET_CHANGE, either(learns, step + change * damping, target))
        keep(history, at + EARLIER_TARGET_CHANGE, target)
        worst = widest(worst, residual)
        aa, ab, bb, ar, br = aa + a * a, ab + a * b, bb + b * b, ar + a * residual, br + b * residual
    first, both, second = _total(aa) * _RIDGE + 1e-100, _total(ab), _total(bb) * _RIDGE + 1e-100
    along_a, along_b, inverse = _total(ar), _total(br), 1.0 / (first * second - both * both)
    largest = real_part(worst) + 0.0 * along_a  # a NaN anywhere reaches the sums
    return largest, (second * along_a - both * along_b) * inverse, (first * along_b - both * along_a) * inverse


@piece
def advance(
    history: FloatArray, guess: FloatArray, base_v: FloatArray, running: Mask, damping: float, first: Lanes,
    second: Lanes,
) -> None:  # fmt: skip
    """Take the next guess. A row that is not running keeps its own, and so repeats itself exactly."""
    latest, earlier = pack(first, first), pack(second, second)
    for pair in range(len(base_v)):
        at, before = HISTORY * pair, get(guess, pair)
        step = fetch(history, at + RESIDUAL) * damping - fetch(history, at + TARGET_CHANGE) * latest
        step = either(running, step - fetch(history, at + EARLIER_TARGET_CHANGE) * earlier, nothing())
        keep(history, at + STEP, step)
        base = base_v[pair]
        put(guess, pair, Phasor(before.real + real_part(step) * base, before.imag + imag_part(step) * base))
