"""Derivatives of the load laws and of the inverter model. At a corner, each takes the side that can still move."""

from distgrid_env.arrays import FloatArray
from distgrid_env.compiled import piece
from distgrid_env.powerflow.kernels import inverter, loads
from distgrid_env.powerflow.kernels.lanes import Lanes, absolute, any_of, exp, maximum, minimum, spread, sqrt, where

_ROUNDING = 1e-12
_VOLT_WATT_SLOPE = (inverter.VOLT_WATT_FLOOR - 1.0) / (inverter.VOLT_WATT_END_PU - inverter.VOLT_WATT_START_PU)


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
        share = 1.0 / (1.0 + exp(minimum(1000.0 * (laws[law, loads.DROPOUT] - sqrt(square)), 100.0)))
        share = where(collapsed, 1.0, share)
        growth = 500.0 * (1.0 - share) * inverse
        by_active, by_reactive = by_active * share + active * growth, by_reactive * share + reactive * growth
    return by_active, by_reactive


@piece
def volt_var_slopes(
    voltage_pu: Lanes, reference: Lanes, deadband: Lanes, saturation: Lanes, height: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The derivatives of `volt_var` by its four parameters. That by the voltage is minus the first."""
    error = reference - voltage_pu
    sign, distance = where(error < 0.0, -1.0, 1.0), absolute(error)
    per_pu = 1.0 / (saturation - deadband)
    climbed = inverter.clip((distance - deadband) * per_pu, 0.0, 1.0)
    slope = where((distance >= deadband) & (distance <= saturation), height * per_pu, 0.0)
    return slope, sign * slope * (climbed - 1.0), -sign * slope * climbed, sign * climbed


@piece
def pull_back_output(
    ratings: FloatArray, unit: int, available_kw: Lanes, wanted_kvar: Lanes, voltage_pu: Lanes, by_kw: Lanes,
    by_kvar: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:  # fmt: skip
    """From a gradient with respect to the two results of `output`, that with respect to its three arguments."""
    kva, rated_kw, priority = ratings[unit, inverter.KVA], ratings[unit, inverter.KW], ratings[unit, inverter.PRIORITY]
    kw, kvar = inverter.output(ratings, unit, available_kw, wanted_kvar, voltage_pu)
    allowed_kw = available_kw
    if ratings[unit, inverter.VOLT_WATT]:
        allowed_kw = minimum(available_kw, rated_kw * inverter.volt_watt(voltage_pu))
    cut = kw < allowed_kw
    if priority == inverter.VAR_PRIORITY:  # where the circle is vertical, a slope would be infinite
        by_kvar -= where(cut & (kw > 0.0), by_kw * kvar / kw, 0.0)

    limit = inverter.reactive_limit(ratings, unit, available_kw)
    capped = (absolute(wanted_kvar) > absolute(kvar) + _ROUNDING * kva) | (limit <= 0.0)
    on_circle = capped & (absolute(kvar) < limit)
    if priority == inverter.WATT_PRIORITY:
        by_kw -= where(on_circle & (absolute(kvar) > 0.0), by_kvar * kw / kvar, 0.0)
        capped |= kw >= kva
    by_kw = where(cut, 0.0, by_kw)

    held = allowed_kw < available_kw
    by_available, by_voltage = where(held, 0.0, by_kw), spread(0.0)
    if not ratings[unit, inverter.NIGHT_VARS]:
        rising = capped & ~on_circle & (limit > 0.0) & (available_kw < inverter.FULL_VARS_FROM * rated_kw)
        by_available += where(rising, by_kvar * kvar / available_kw, 0.0)
    if ratings[unit, inverter.VOLT_WATT]:
        falling = held & (voltage_pu > inverter.VOLT_WATT_START_PU) & (voltage_pu < inverter.VOLT_WATT_END_PU)
        by_voltage = where(falling, by_kw * (rated_kw * _VOLT_WATT_SLOPE), 0.0)
    return by_available, where(capped, 0.0, by_kvar), by_voltage
