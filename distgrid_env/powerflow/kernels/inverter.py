"""`Curve` and `Inverters.output`, compiled."""

from typing import get_args

import numpy as np

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.inverters.curves import NARROWEST_PU
from distgrid_env.inverters.ratings import OF_HEADROOM, OF_KVA, Inverters, Priority
from distgrid_env.lanes import (
    Lanes,
    any_of,
    load,
    maximum,
    minimum,
    read_column,
    spread,
    sqrt,
    store,
    where,
)

# Columns of the table of ratings.
KVA, KW, MOST_INJECTED, MOST_ABSORBED, PRIORITY, NIGHT_VARS, NO_VARS_BELOW, FULL_VARS_FROM = range(8)
VAR_PRIORITY, WATT_PRIORITY, OVERLOAD = range(3)


def tabulate_ratings(inverters: Inverters) -> FloatArray:
    priority = [get_args(Priority).index(name) for name in inverters.priority]
    columns = (inverters.kva, inverters.kw, *inverters.kvar_limits, priority, inverters.night_vars)
    every = np.broadcast_arrays(*columns, inverters.no_vars_below, inverters.full_vars_from)
    return np.ascontiguousarray(np.array(every, dtype=float).T)


@piece
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(high, maximum(low, x))


@piece
def count_points(curves: FloatArray, ratings: FloatArray) -> int:
    """Of each inverter's curve in a `Curve.table`."""
    return curves.shape[1] // (2 * max(len(ratings), 1))


@piece
def read_curves(curves: FloatArray, row: int, points: int, segments: FloatArray) -> None:
    """Fill three rows of `segments` for each point: where the line to it starts, 1 / its width, and its rise."""
    voltage = share = spread(0.0)
    for point in range(curves.shape[1] // 2):
        start, level = voltage, share
        voltage, share = read_column(curves, row, 2 * point), read_column(curves, row, 2 * point + 1)
        if point % points == 0:
            store(segments, 3 * point + 2, share)
        else:
            store(segments, 3 * point, start)
            store(segments, 3 * point + 1, 1.0 / maximum(NARROWEST_PU, voltage - start))
            store(segments, 3 * point + 2, share - level)


@piece
def progress_along(segments: FloatArray, point: int, voltage_pu: Lanes) -> Lanes:
    """From 0 at the point before to 1 at this one, and on beyond both."""
    return (voltage_pu - load(segments, 3 * point)) * load(segments, 3 * point + 1)


@piece
def curve_at(segments: FloatArray, unit: int, points: int, voltage_pu: Lanes) -> Lanes:
    share = load(segments, 3 * unit * points + 2)
    for point in range(unit * points + 1, (unit + 1) * points):
        share += load(segments, 3 * point + 2) * clip(progress_along(segments, point, voltage_pu), 0.0, 1.0)
    return share


@piece
def allowed_power(
    ratings: FloatArray, unit: int, available_kw: Lanes, volt_watt: FloatArray, points: int, voltage_pu: Lanes
) -> Lanes:
    """The available kW, within the Volt/Watt curve if there is one."""
    if points == 0:
        return available_kw
    return minimum(available_kw, ratings[unit, KW] * curve_at(volt_watt, unit, points, voltage_pu))


@piece
def volt_var_base(ratings: FloatArray, unit: int, basis: FloatArray, allowed_kw: Lanes) -> Lanes:
    """The kvar that a share of 1 on the Volt/VAR curve stands for, under `Scenarios.volt_var_basis`."""
    kva = ratings[unit, KVA]
    if basis.shape[1] == 0 or basis[0, unit] == OF_KVA:
        return spread(kva)
    if basis[0, unit] == OF_HEADROOM:
        return sqrt(maximum(0.0, (kva - allowed_kw) * (kva + allowed_kw)))
    return allowed_kw


@piece
def reactive_limit(ratings: FloatArray, unit: int, available_kw: Lanes, wanted_kvar: Lanes) -> Lanes:
    """On the side that is wanted."""
    most = where(wanted_kvar > 0.0, ratings[unit, MOST_INJECTED], ratings[unit, MOST_ABSORBED])
    if ratings[unit, NIGHT_VARS]:
        return most
    share = available_kw * (1.0 / ratings[unit, KW])
    rising = minimum(share * (1.0 / ratings[unit, FULL_VARS_FROM]), 1.0)
    return where(share < ratings[unit, NO_VARS_BELOW], 0.0, rising) * most


@piece
def output(ratings: FloatArray, unit: int, available_kw: Lanes, allowed_kw: Lanes, wanted_kvar: Lanes) -> Lanes:
    """The kW and kvar that an inverter injects."""
    kva, priority = ratings[unit, KVA], ratings[unit, PRIORITY]
    kw = allowed_kw
    limit = reactive_limit(ratings, unit, available_kw, wanted_kvar)
    if priority == WATT_PRIORITY:
        kw = minimum(kw, kva)
        limit = minimum(limit, sqrt((kva - kw) * (kva + kw)))
    kvar = clip(wanted_kvar, -limit, limit)
    if priority == VAR_PRIORITY:
        room_square = (kva - kvar) * (kva + kvar)
        beyond = kw * kw > room_square
        if any_of(beyond):  # square roots are slow
            kw = where(beyond, minimum(kw, sqrt(room_square)), kw)
    return kw, kvar
