"""The one inverter model: IEEE 1547's Volt/VAR and Volt/Watt functions, and the rating circle."""

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.powerflow.kernels.lanes import Lanes, any_of, maximum, minimum, spread, sqrt, where

# Columns of the table of ratings.
KVA, KW, KVAR_MAX, PRIORITY, NIGHT_VARS, VOLT_WATT = range(6)
VAR_PRIORITY, WATT_PRIORITY, OVERLOAD = range(3)

VOLT_WATT_START_PU, VOLT_WATT_END_PU, VOLT_WATT_FLOOR = 1.06, 1.10, 0.2
NO_VARS_BELOW, FULL_VARS_FROM = 0.05, 0.2  # shares of rated power, for an inverter without vars at night


@piece
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(high, maximum(low, x))


@piece
def volt_var(voltage_pu: Lanes, reference: Lanes, deadband: Lanes, saturation: Lanes, height: Lanes) -> Lanes:
    """Reactive power on a curve that is odd about `reference`, in the unit of `height`."""
    error = reference - voltage_pu
    beyond = error - clip(error, -deadband, deadband)
    return height * clip(beyond / (saturation - deadband), -1.0, 1.0)


@piece
def volt_watt(voltage_pu: Lanes) -> Lanes:
    """The limit on active power, as a share of the rating."""
    slope = (1.0 - VOLT_WATT_FLOOR) / (VOLT_WATT_END_PU - VOLT_WATT_START_PU)
    return clip(1.0 - slope * (voltage_pu - VOLT_WATT_START_PU), VOLT_WATT_FLOOR, 1.0)


@piece
def reactive_limit(ratings: FloatArray, unit: int, available_kw: Lanes) -> Lanes:
    if ratings[unit, NIGHT_VARS]:
        return spread(ratings[unit, KVAR_MAX])
    share = available_kw * (1.0 / ratings[unit, KW])
    needed = where(share < NO_VARS_BELOW, 0.0, minimum(share * (1.0 / FULL_VARS_FROM), 1.0))
    return needed * ratings[unit, KVAR_MAX]


@piece
def output(ratings: FloatArray, unit: int, available_kw: Lanes, wanted_kvar: Lanes, voltage_pu: Lanes) -> Lanes:
    """The kW and kvar that an inverter injects."""
    kva, priority = ratings[unit, KVA], ratings[unit, PRIORITY]
    kw = available_kw
    if ratings[unit, VOLT_WATT]:
        kw = minimum(kw, ratings[unit, KW] * volt_watt(voltage_pu))
    limit = reactive_limit(ratings, unit, available_kw)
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
