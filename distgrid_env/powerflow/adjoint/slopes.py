"""Derivatives of the load laws and of the inverter model. At a corner, each takes the side that can still move."""

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.lanes import (
    Lanes,
    absolute,
    any_of,
    load,
    maximum,
    spread,
    sqrt,
    where,
    write_column,
)
from distgrid_env.powerflow.kernels import inverter, loads

_ROUNDING = 1e-12


@piece
def _polynomial_slope(laws: FloatArray, law: int, column: int, inverse: Lanes, inverse_square: Lanes) -> Lanes:
    return -inverse_square * (0.5 * laws[law, column + 1] * inverse + laws[law, column + 2] * inverse_square)


@piece
def admittance_slopes(laws: FloatArray, law: int, square: Lanes, active: Lanes, reactive: Lanes) -> tuple[Lanes, Lanes]:
    """The derivatives of `admittance_factors`, which are `active` and `reactive`, by the squared voltage."""
    inverse_square = 1.0 / maximum(1e-12, square)
    below, above = square <= laws[law, loads.MIN] ** 2, square > laws[law, loads.MAX] ** 2
    if laws[law, loads.KIND] == loads.CONSTANT and laws[law, loads.DROPOUT] == 0.0 and not any_of(below | above):
        return -active * inverse_square, -reactive * inverse_square

    inverse = sqrt(inverse_square)
    if laws[law, loads.KIND] == loads.EXPONENTIAL:
        by_active = active * inverse_square * (0.5 * laws[law, loads.ACTIVE_EXPONENT] - 1.0)
        by_reactive = reactive * inverse_square * (0.5 * laws[law, loads.REACTIVE_EXPONENT] - 1.0)
    else:
        by_active = _polynomial_slope(laws, law, loads.BAND, inverse, inverse_square)
        by_reactive = _polynomial_slope(laws, law, loads.BAND + 3, inverse, inverse_square)
    collapsed = square <= laws[law, loads.LOW] ** 2
    for column, inside in ((loads.BELOW, below), (loads.ABOVE, above), (loads.COLLAPSED, collapsed)):
        if any_of(inside):
            by_active = where(inside, _polynomial_slope(laws, law, column, inverse, inverse_square), by_active)
            by_reactive = where(inside, _polynomial_slope(laws, law, column + 3, inverse, inverse_square), by_reactive)
    if laws[law, loads.DROPOUT] > 0.0:
        share = where(collapsed, 1.0, loads.connected_share(laws, law, sqrt(square)))
        growth = 500.0 * (1.0 - share) * inverse
        by_active, by_reactive = by_active * share + active * growth, by_reactive * share + reactive * growth
    return by_active, by_reactive


@piece
def curve_slope(segments: FloatArray, unit: int, points: int, voltage_pu: Lanes) -> Lanes:
    """The derivative of `curve_at` by the voltage."""
    slope = spread(0.0)
    for point in range(unit * points + 1, (unit + 1) * points):
        along = inverter.progress_along(segments, point, voltage_pu)
        slope += where(
            (along >= 0.0) & (along < 1.0), load(segments, 3 * point + 1) * load(segments, 3 * point + 2), 0.0
        )
    return slope


@piece
def pull_back_curve(
    segments: FloatArray, unit: int, points: int, voltage_pu: Lanes, by_share: Lanes, out: FloatArray, row: int
) -> None:
    """From a gradient with respect to `curve_at`, write that with respect to the points. Only the nearest two count."""
    slope, reached, end = curve_slope(segments, unit, points, voltage_pu), spread(1.0), (unit + 1) * points
    for point in range(unit * points, end):
        left = spread(0.0)
        if point + 1 < end:
            left = inverter.clip(inverter.progress_along(segments, point + 1, voltage_pu), 0.0, 1.0)
        weight = by_share * (reached - left)
        write_column(out, row, 2 * point, -slope * weight)
        write_column(out, row, 2 * point + 1, weight)
        reached = left


@piece
def pull_back_output(
    ratings: FloatArray, unit: int, available_kw: Lanes, allowed_kw: Lanes, wanted_kvar: Lanes, by_kw: Lanes,
    by_kvar: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:  # fmt: skip
    """From a gradient with respect to the two results of `output`: that by the available kW, the wanted kvar, and the
    Volt/Watt curve's share.
    """
    kva, rated_kw, priority = ratings[unit, inverter.KVA], ratings[unit, inverter.KW], ratings[unit, inverter.PRIORITY]
    kw, kvar = inverter.output(ratings, unit, available_kw, allowed_kw, wanted_kvar)
    cut = kw < allowed_kw
    if priority == inverter.VAR_PRIORITY:  # where the circle is vertical, a slope would be infinite
        by_kvar -= where(cut & (kw > 0.0), by_kw * kvar / kw, 0.0)

    limit = inverter.reactive_limit(ratings, unit, available_kw, wanted_kvar)
    capped = (absolute(wanted_kvar) > absolute(kvar) + _ROUNDING * kva) | (limit <= 0.0)
    on_circle = capped & (absolute(kvar) < limit)
    if priority == inverter.WATT_PRIORITY:
        by_kw -= where(on_circle & (absolute(kvar) > 0.0), by_kvar * kw / kvar, 0.0)
        capped |= kw >= kva
    by_kw = where(cut, 0.0, by_kw)

    held = allowed_kw < available_kw
    by_available = where(held, 0.0, by_kw)
    if not ratings[unit, inverter.NIGHT_VARS]:
        rising = (
            capped & ~on_circle & (limit > 0.0) & (available_kw < ratings[unit, inverter.FULL_VARS_FROM] * rated_kw)
        )
        by_available += where(rising, by_kvar * kvar / available_kw, 0.0)
    return by_available, where(capped, 0.0, by_kvar), where(held, by_kw * rated_kw, 0.0)
