"""The ways to drive inverters: what each one's entries of an action mean."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from distgrid_env.arrays import FloatArray
from distgrid_env.inverters.as_is import as_is_tables
from distgrid_env.inverters.curves import SYMMETRIC
from distgrid_env.inverters.grid_codes import SETTINGS
from distgrid_env.inverters.ratings import Inverters

Control: TypeAlias = Literal["setpoint", "volt_var", "volt_var_watt", "power_factor", "as-is"]


class InverterControl(NamedTuple):
    entries: tuple[str, ...]  # of one inverter, each in [-1, 1]
    neutral: tuple[float, ...]  # the entries that give no reactive power, or else the grid code's defaults
    inputs: Callable[[Inverters, FloatArray, FloatArray], dict[str, FloatArray]]
    """From rows of actions and of available kW, the tables of the power flow that they set."""


def _setpoint(inverters: Inverters, actions: FloatArray, available_kw: FloatArray) -> dict[str, FloatArray]:
    return {"setpoint_kvar": actions * inverters.kvar_max}


def _by_inverter(inverters: Inverters, actions: FloatArray) -> FloatArray:
    """(rows, inverters, settings), with one row where all are alike, so that fixed settings are converted once."""
    rows = actions[:1] if (actions == actions[0]).all() else actions
    return rows.reshape(len(rows), len(inverters), -1)


def _volt_var(inverters: Inverters, actions: FloatArray, available_kw: FloatArray) -> dict[str, FloatArray]:
    settings = SYMMETRIC.from_actions(_by_inverter(inverters, actions), inverters.kvar_max_pu)
    return {"volt_var": SYMMETRIC.curve(settings).table}


def _volt_var_watt(inverters: Inverters, actions: FloatArray, available_kw: FloatArray) -> dict[str, FloatArray]:
    allowed = inverters.allowed
    volt_var, volt_watt = allowed.curves(allowed.from_actions(_by_inverter(inverters, actions)))
    return {"volt_var": volt_var.table, "volt_watt": volt_watt.table}


def _power_factor(inverters: Inverters, actions: FloatArray, available_kw: FloatArray) -> dict[str, FloatArray]:
    return {"setpoint_kvar": actions * np.minimum(available_kw, inverters.kva / np.hypot(1, actions))}


def _as_is(inverters: Inverters, actions: FloatArray, available_kw: FloatArray) -> dict[str, FloatArray]:
    return as_is_tables(inverters, available_kw)


INVERTER_CONTROLS: dict[Control, InverterControl] = {
    "setpoint": InverterControl(("kvar",), (0.0,), _setpoint),
    "volt_var": InverterControl(SYMMETRIC.names, (0.0, 0.0, 0.0, -1.0), _volt_var),
    "volt_var_watt": InverterControl(SETTINGS, (0.0,) * len(SETTINGS), _volt_var_watt),
    "power_factor": InverterControl(("kvar_per_kw",), (0.0,), _power_factor),
    "as-is": InverterControl((), (), _as_is),
}
