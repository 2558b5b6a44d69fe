"""A port's admittance at its voltage: `VoltageLaw`, compiled."""

from collections.abc import Sequence

import numpy as np

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.feeder.laws import CURRENT, IMPEDANCE, POWER, VoltageLaw, jumps
from distgrid_env.lanes import (
    Lanes,
    absolute,
    any_of,
    load,
    maximum,
    minimum,
    spread,
    sqrt,
    store,
    where,
)

# Columns of the table of laws. Each region has six: z, i and p, for active and then for reactive power.
KIND, LOW, MIN, MAX, JUMPS, DROPOUT, ACTIVE_EXPONENT, REACTIVE_EXPONENT = range(8)
COLLAPSED, BELOW, BAND, ABOVE = range(8, 32, 6)
# Within a narrow band, an exponential law's two factors as series in the squared voltage less 1, highest power first.
HAS_SERIES, SERIES, SERIES_TERMS = 32, 33, 10
CONSTANT, POLYNOMIAL, POLYNOMIAL_WITH_CURRENT, EXPONENTIAL = range(4)
FROM, WEIGHT, FLOOR, ROOT = range(4)  # of a `shortcut`

CROSSINGS_BEFORE_HOLD = 6
HOLD_MARGIN_PU = 0.02


def tabulate_laws(laws: Sequence[VoltageLaw]) -> FloatArray:
    table = np.zeros((len(laws), SERIES + 2 * SERIES_TERMS))
    for row, law in zip(table, laws, strict=True):
        row[:COLLAPSED] = (
            _kind(law), law.low_pu, law.min_pu, law.max_pu, jumps(law), law.dropout_pu, *(law.exponents or (0, 0))
        )  # fmt: skip
        row[COLLAPSED:HAS_SERIES] = np.hstack([law.active, law.reactive]).ravel()
        if law.exponents and 0.8 <= law.min_pu < law.max_pu <= 1.2:
            row[HAS_SERIES:] = _series(law.exponents, law.min_pu - HOLD_MARGIN_PU, law.max_pu + HOLD_MARGIN_PU)
    return table


def _series(exponents: tuple[float, float], low_pu: float, high_pu: float) -> FloatArray:
    """The columns from HAS_SERIES on."""
    square = (low_pu**2 + high_pu**2 + (high_pu**2 - low_pu**2) * np.cos(np.linspace(0, np.pi, 40))) / 2
    factors, powers = square[:, None] ** (np.array(exponents) / 2 - 1), np.vander(square - 1, SERIES_TERMS)
    scale = np.abs(powers).max(axis=0)
    series = np.linalg.lstsq(powers / scale, factors)[0] / scale[:, None]
    return np.append(np.abs(powers @ series - factors).max() < 1e-10, series)


def shortcut(law: VoltageLaw, base_v: float) -> tuple[float, ...]:
    """Most loads draw a constant power, current or impedance in their band, and that of its upper edge above it.

    Above the squared volts FROM, the admittance is then max(WEIGHT / volts², FLOOR) of that at 1 pu, or else
    its ROOT, and needs none of the branches of `admittance_factors`. For other laws there are no such volts.
    """
    band, above = law.active[2:]
    simple = band == law.reactive[2] and band in (POWER, CURRENT, IMPEDANCE) and not law.exponents
    held = law.max_pu == np.inf or not any(above[1:] + law.reactive[3][1:])
    if not (simple and held) or law.dropout_pu or jumps(law):
        return np.inf, 0.0, 0.0, 0.0
    weight, floor = (0.0, 1.0) if band == IMPEDANCE else (base_v**2, law.max_pu**-2 if law.max_pu else 0.0)
    return (max(law.min_pu, law.low_pu) * base_v) ** 2, weight, floor, band == CURRENT


def _kind(law: VoltageLaw) -> int:
    if law.exponents:
        return EXPONENTIAL
    if law.active[2] == law.reactive[2] == POWER:
        return CONSTANT
    return POLYNOMIAL_WITH_CURRENT if law.active[2][1] or law.reactive[2][1] else POLYNOMIAL


@piece
def _logarithm(x: Lanes) -> Lanes:
    """To 1e-12 from 0.5 to 2. The library's version would take the lanes one at a time."""
    z = (x - 1.0) / (x + 1.0)
    series = spread(0.0)
    for odd in range(23, 0, -2):
        series = series * (z * z) + 2.0 / odd
    return z * series


@piece
def _exponential(x: Lanes) -> Lanes:
    """To 1e-12 from -4 to 4."""
    series = spread(1.0)
    for order in range(10, 0, -1):
        series = series * (x * (0.0625 / order)) + 1.0
    for _ in range(4):
        series = series * series
    return series


@piece
def connected_share(laws: FloatArray, law: int, voltage_pu: Lanes) -> Lanes:
    """Of a load that drops out. A call of the library's exponential would empty the registers for every load."""
    odds = _exponential(minimum(maximum(125.0 * (laws[law, DROPOUT] - voltage_pu), -4.0), 4.0))
    for _ in range(3):
        odds = odds * odds
    return 1.0 / (1.0 + odds)


@piece
def _polynomial(laws: FloatArray, law: int, column: int, inverse: Lanes, inverse_square: Lanes) -> Lanes:
    return laws[law, column] + laws[law, column + 1] * inverse + laws[law, column + 2] * inverse_square


@piece
def band_edges(laws: FloatArray, law: int, square: Lanes, crossings: FloatArray, port: int) -> tuple[Lanes, Lanes]:
    """The squared edges of the band, moved outwards for a load that keeps jumping across one.

    `crossings` counts the jumps, and is negative while the load is outside.
    """
    low, high = spread(laws[law, MIN]), spread(laws[law, MAX])
    if laws[law, JUMPS]:
        before = load(crossings, port)
        side = where((square <= low * low) | (square > high * high), -1.0, 1.0)
        count = absolute(before) + where(before * side <= 0.0, 1.0, 0.0)
        store(crossings, port, side * count)
        margin = where(count > CROSSINGS_BEFORE_HOLD, HOLD_MARGIN_PU, 0.0)
        low, high = maximum(low - margin, 0.0), high + margin
    return low * low, high * high


@piece
def admittance_factors(
    laws: FloatArray, law: int, square: Lanes, inverse_square: Lanes, low: Lanes, high: Lanes
) -> tuple[Lanes, Lanes]:
    """Conductance and susceptance, as multiples of those at 1 pu, from the squared voltage and band edges."""
    kind = laws[law, KIND]
    if kind == CONSTANT:
        active = reactive = inverse_square
    elif laws[law, HAS_SERIES]:
        active, reactive = spread(laws[law, SERIES]), spread(laws[law, SERIES + 1])
        for column in range(SERIES + 2, SERIES + 2 * SERIES_TERMS, 2):
            active = active * (square - 1.0) + laws[law, column]
            reactive = reactive * (square - 1.0) + laws[law, column + 1]
    elif kind == EXPONENTIAL:
        log_voltage = _logarithm(sqrt(square))
        active = _exponential(log_voltage * (laws[law, ACTIVE_EXPONENT] - 2.0))
        reactive = _exponential(log_voltage * (laws[law, REACTIVE_EXPONENT] - 2.0))
    else:
        inverse = sqrt(inverse_square) if kind == POLYNOMIAL_WITH_CURRENT else spread(0.0)
        active = _polynomial(laws, law, BAND, inverse, inverse_square)
        reactive = _polynomial(laws, law, BAND + 3, inverse, inverse_square)

    if any_of((square <= low) | (square > high)):
        inverse = sqrt(inverse_square)
        for column, inside in (
            (BELOW, square <= low),
            (ABOVE, square > high),
            (COLLAPSED, square <= laws[law, LOW] ** 2),
        ):
            if any_of(inside):
                active = where(inside, _polynomial(laws, law, column, inverse, inverse_square), active)
                reactive = where(inside, _polynomial(laws, law, column + 3, inverse, inverse_square), reactive)
    if laws[law, DROPOUT] > 0.0:
        share = connected_share(laws, law, sqrt(square))
        share = where(square > laws[law, LOW] ** 2, share, 1.0)
        active, reactive = active * share, reactive * share
    return active, reactive
