"""A short record of everything that a certificate rests on, in named parts.

What a user states, such as limits and a policy's parameters, is hashed. Keys at their defaults are left out, so a key
that a later release adds changes nothing. What is computed, such as the days and the feeder's voltages, differs in its
last digits between machines, which would change any hash, rounded or not. It is kept as a few weighted sums, and
compared with a tolerance. The feeder is known by its voltages, not by its files or its matrices.

Test days are no part of the claim, and are never read. Saved certificates rely on every formula here: add a part if
need be, but change none.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.case.case import Case
from distgrid_env.feeder.laws import power_factors
from distgrid_env.powerflow.fixed_digits import with_fixed_digits

Part: TypeAlias = str | tuple[float, ...]

_TOLERANCE = 1e-6  # of a table's root mean square; the power flow is solved to 1e-8
_SUMS = 3
_PROBE_ROWS = 8
_PROBE_VOLTAGES_PU = np.array([0.61, 0.83, 0.912, 0.943, 0.971, 1.029, 1.057, 1.088, 1.17])
_RECORDS = frozenset({"format_version", "method", "details", "certificate", "seen_days"})  # no bearing on actions
_REGULATOR_KEYS = (
    *("enabled", "setpoint.target_v", "setpoint.band_v", "setpoint.compensation_v", "setpoint.compensation_z_v"),
    *("phase_rule", "sensed_ratio", "pt_ratio", "ct_rating_a", "limit_v", "max_tap_change", "delay_s", "tap_delay_s"),
    *("inverse_time", "reversal.mode", "reversal.threshold_kw", "reversal.setpoint.target_v"),
)
_CAPACITOR_KEYS = (
    *("enabled", "kind", "on", "off", "pt_ratio", "ct_ratio", "monitored", "override_v"),
    *("on_delay_s", "off_delay_s", "dead_time_s"),
)
_PV_KEYS = (
    *("most_injected_kvar", "most_absorbed_kvar", "no_vars_below_kw", "full_vars_from_kw", "holds_power_factor"),
    *("base_v", "kvar", "kvar_per_kw", "volt_var", "volt_var_of_kvar", "volt_watt", "volt_watt_of_kw"),
)

_known_cases: WeakKeyDictionary[Case, dict[str, Part]] = WeakKeyDictionary()


def fingerprint(policy: Any, case: Case) -> dict[str, Part]:
    parts: dict[str, Part] = {"policy": parameters_digest(policy)}
    if policy.control == "as-is":  # whose parameters are in the feeder's files
        parts["policy"] = digest([parts["policy"], _own_pv(case)])
    return parts | case_fingerprint(case)


def parameters_digest(policy: Any) -> str:
    return digest([policy.control, _stated(policy, skip=_RECORDS)])


def case_fingerprint(case: Case) -> dict[str, Part]:
    if case not in _known_cases:
        _known_cases[case] = _case_parts(case)
    return dict(_known_cases[case])


def first_change(then: Mapping[str, Part], now: Mapping[str, Part]) -> str | None:
    """The name of the first part that differs. A cause comes before the parts that it changes too."""
    return next((name for name, part in now.items() if not _same(then.get(name), part)), None)


def digest(value: Any) -> str:
    """A hash of settings, arrays and plain values that depends on nothing but what they state."""
    return hashlib.sha256(json.dumps(_stated(value), sort_keys=True).encode()).hexdigest()[:24]


def _case_parts(case: Case) -> dict[str, Part]:
    settings, inverters, days = case.settings, case.inverters, case.days
    splits = {name: case.hidden_days_of(name) for name in ("train", "calibration")}
    seen = np.concatenate([splits["train"], splits["calibration"]])
    dates = [days.dates[splits[name]].astype(str) for name in ("train", "calibration")]
    sizes = _sums([[inverters.kva, inverters.kw, inverters.kvar_max]])
    habits = [inverters.names, inverters.priority, inverters.night_vars, inverters.volt_watt]
    if any(group.grid_code for group in settings.inverters):
        habits.append(np.round(inverters.code_units_per_pu, 4))
    if settings.format_version > 1 and any(inverters.own):
        habits.append(_own_pv(case))
    return {
        "limits": digest(settings.limits),
        "observation": digest([settings.observation, settings.sensors]),
        "devices": digest([settings.devices, _device_settings(case)]),
        "inverters": digest(habits),
        "ratings": sizes,
        "split": digest([dates, settings.split.block_days, days.minutes, days.step_minutes]),
        "days": _sums(_day_summaries(case, seen)),
        "feeder": _sums(_feeder_response(case, seen)),
    }


def _own_pv(case: Case) -> list[Any]:
    """What the feeder's files say of the PV systems that are inverters. These are typed numbers too."""

    def text(value: Any) -> str:
        return str(value) if value is None or isinstance(value, str) else " ".join(f"{x:.6g}" for x in np.ravel(value))

    return [[text(getattr(system, key)) for key in _PV_KEYS] for system in case.inverters.own if system]


def _device_settings(case: Case) -> list[str]:
    """What the feeder's files say of the devices that move. These are typed numbers, so they are safe to round."""

    def values(device: Any, keys: Iterable[str]) -> str:
        found = (reduce(lambda item, name: getattr(item, name, None), key.split("."), device) for key in keys)
        return " ".join(f"{value:.6g}" if isinstance(value, float | complex) else str(value) for value in found)

    devices = case.devices
    return [
        *(values(regulator, ("name", "step", "lowest", "highest")) for regulator in devices.regulators.all),
        *(values(regulator.control, _REGULATOR_KEYS) for regulator in devices.regulators.automatic),
        *(f"{capacitor.name} {np.abs(capacitor.admittance).max():.5g}" for capacitor in devices.capacitors.all),
        *(values(capacitor.control, _CAPACITOR_KEYS) for capacitor in devices.capacitors.automatic),
    ]


def _day_summaries(case: Case, days: IntArray) -> list[FloatArray]:
    """For each table of the conditions, a row of sums for each day, since all days may not fit."""
    steps = np.arange(case.days.steps)
    each = (case.days.at(day, steps) for day in days)
    sums = [[_weigh(table) for table in day.tables.values() if table is not None] for day in each]
    return list(np.moveaxis(np.array(sums), 1, 0))


def _feeder_response(case: Case, days: IntArray) -> list[ArrayLike]:
    """The limited quantities at a few steps, with uneven reactive power, and each load's law beyond those voltages."""
    spread = (np.arange(_PROBE_ROWS) + 0.5) / _PROBE_ROWS
    conditions = case.days.at(days[(spread * len(days)).astype(int)], (spread * case.days.steps).astype(int))
    kvar = 0.2 * case.inverters.kvar_max * _weights(_PROBE_ROWS * len(case.inverters))[0].reshape(_PROBE_ROWS, -1)
    flow = case.solve(conditions, setpoint_kvar=kvar, voltages=True)
    flow = with_fixed_digits(case.grid, case.grid.scenarios(**conditions.tables)[0], flow)
    laws = (*case.feeder.loads.laws, *case.feeder.generators.laws)
    factors = {law: np.ravel(power_factors(law, _PROBE_VOLTAGES_PU)) for law in set(laws)}
    # The offsets put each table near 1, so that the tolerance stays well above the solver's own.
    return [flow.voltage_pu, 1 + flow.vuf_pct / 100, 1 + flow.line_loading / 100, [factors[law] for law in laws]]


def _sums(tables: Iterable[ArrayLike]) -> tuple[float, ...]:
    return tuple(float(f"{value:.10g}") for table in tables for value in _weigh(table))


def _weigh(table: ArrayLike) -> FloatArray:
    """The root mean square of a table, then sums of it with weights that follow no pattern."""
    values = np.nan_to_num(np.array(table, dtype=float, ndmin=2))
    sums = ((_weights(values.shape[0]) @ values) * _weights(values.shape[1])).sum(axis=1)
    return np.array([np.linalg.norm(values), *sums]) / math.sqrt(max(values.size, 1))


def _weights(count: int) -> FloatArray:
    """(sums, count). Unlike a random generator's, these numbers are the same in every release of NumPy."""
    index = np.arange(1.0, count + 1)
    return np.cos(index * (index + np.arange(_SUMS)[:, None]))


def _same(then: Part | None, now: Part) -> bool:
    if isinstance(now, str) or not isinstance(then, tuple) or len(then) != len(now):
        return then == now
    before, after = np.reshape([then, now], (2, -1, 1 + _SUMS))
    return bool(np.all(np.abs(before - after) <= _TOLERANCE * after[:, :1]))


def _stated(value: Any, skip: frozenset[str] = frozenset()) -> Any:
    """Plain JSON values, without the fields of a model that are at their defaults."""
    if isinstance(value, BaseModel):
        fields = {name: field for name, field in type(value).model_fields.items() if name not in skip}
        stated = {name: _stated(getattr(value, name)) for name in fields}
        defaults = {name: _stated(field.get_default(call_default_factory=True)) for name, field in fields.items()}
        return {name: item for name, item in stated.items() if item != defaults[name]}
    if isinstance(value, np.ndarray | np.generic):
        return _stated(value.tolist())
    if isinstance(value, Mapping):
        return {key: _stated(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_stated(item) for item in value]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value + 0.0  # 1 and 1.0 are one number, and so are -0.0 and 0.0
    return value
