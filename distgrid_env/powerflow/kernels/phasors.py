"""Complex arithmetic on lanes. An array of n phasors has shape (2 n, WIDTH): real part, then imaginary."""

from typing import NamedTuple

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import Lanes, Mask, load, spread, store, where


class Phasor(NamedTuple):
    real: Lanes
    imag: Lanes


@piece
def zero() -> Phasor:
    return Phasor(spread(0.0), spread(0.0))


@piece
def get(array: FloatArray, index: int) -> Phasor:
    return Phasor(load(array, 2 * index), load(array, 2 * index + 1))


@piece
def put(array: FloatArray, index: int, value: Phasor) -> None:
    store(array, 2 * index, value.real)
    store(array, 2 * index + 1, value.imag)


@piece
def plus(a: Phasor, b: Phasor) -> Phasor:
    return Phasor(a.real + b.real, a.imag + b.imag)


@piece
def minus(a: Phasor, b: Phasor) -> Phasor:
    return Phasor(a.real - b.real, a.imag - b.imag)


@piece
def scaled(a: Phasor | complex, factor: Lanes) -> Phasor:
    return Phasor(a.real * factor, a.imag * factor)


@piece
def times(a: Phasor | complex, b: Phasor) -> Phasor:
    return Phasor(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@piece
def plus_product(total: Phasor, a: Phasor | complex, b: Phasor) -> Phasor:
    """total + a b, in four fused multiply-adds."""
    return Phasor(total.real + a.real * b.real - a.imag * b.imag, total.imag + a.real * b.imag + a.imag * b.real)


@piece
def minus_product(total: Phasor, a: Phasor, b: Phasor) -> Phasor:
    return Phasor(total.real - a.real * b.real + a.imag * b.imag, total.imag - a.real * b.imag - a.imag * b.real)


@piece
def choose(mask: Mask, a: Phasor | complex, b: Phasor) -> Phasor:
    return Phasor(where(mask, a.real, b.real), where(mask, a.imag, b.imag))


@piece
def dot(a: Phasor, b: Phasor) -> Lanes:
    """The real part of a conj(b)."""
    return a.real * b.real + a.imag * b.imag


@piece
def plus_dot(total: Lanes, a: Phasor, b: Phasor) -> Lanes:
    return total + a.real * b.real + a.imag * b.imag


@piece
def across(voltage: FloatArray, slots: IntArray, index: int) -> Phasor:
    """The voltage across pair `index` of `slots` (pairs, 2)."""
    return minus(get(voltage, slots[index, 0]), get(voltage, slots[index, 1]))


@piece
def draw(injection: FloatArray, slots: IntArray, index: int, current: Phasor) -> None:
    """Take a current out of the first node of a pair, and return it to the second."""
    first, second = slots[index, 0], slots[index, 1]
    put(injection, first, minus(get(injection, first), current))
    if 2 * second + 2 < len(injection):  # the last slot is ground, which needs no sum
        put(injection, second, plus(get(injection, second), current))
