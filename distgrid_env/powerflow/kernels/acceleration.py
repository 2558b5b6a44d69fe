"""Anderson's acceleration with two past changes, for each row on its own.

It halves the iterations of a heavily loaded feeder, and tames the overshoot of steep Volt/VAR curves.
"""

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes, Mask, where
from distgrid_env.powerflow.kernels.packed import (
    Packed,
    dots,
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
    history: FloatArray, voltage_change: FloatArray, learns: Mask, damping: float, products: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes, Lanes, tuple[Lanes, Lanes]]:
    """Bring the residuals up to date. Returns the largest square, and the weights of the changes that make them least.

    Only a row that `learns` owes the change to its own last step. The others go on with their latest change alone.
    `products`, of the latest change with itself and with the residual, go from each call to the next.
    """
    worst = aa_ab = ar = nothing()
    # LLVM would turn `either` into masked stores, which are many times slower on some processors.
    share = where(learns, 1.0, 0.0)
    new, old = pack(share, share), pack(1.0 - share, 1.0 - share)
    for pair in range(len(history) // HISTORY):
        at = HISTORY * pair
        step, before = fetch(history, at + STEP), fetch(history, at + RESIDUAL_CHANGE)
        change = fetch(voltage_change, pair) - step
        residual, target = fetch(history, at + RESIDUAL) + change, fetch(history, at + TARGET_CHANGE)
        a = change * new + before * old
        keep(history, at + RESIDUAL, residual)
        keep(history, at + RESIDUAL_CHANGE, a)
        keep(history, at + TARGET_CHANGE, (step + change * damping) * new + target * old)
        keep(history, at + EARLIER_TARGET_CHANGE, target)
        worst = widest(worst, residual)
        aa_ab, ar = aa_ab + dots(a, a, a, before), ar + a * residual
    square, both, along_a = real_part(aa_ab), where(learns, imag_part(aa_ab), 0.0), _total(ar)
    first, second = square * _RIDGE + 1e-100, where(learns, products[0], 0.0) * _RIDGE + 1e-100
    along_b, inverse = where(learns, products[1] + both, 0.0), 1.0 / (first * second - both * both)
    largest = real_part(worst) + 0.0 * along_a  # a NaN anywhere reaches the sums
    latest, earlier = (second * along_a - both * along_b) * inverse, (first * along_b - both * along_a) * inverse
    return largest, latest, earlier, (square, along_a)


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
