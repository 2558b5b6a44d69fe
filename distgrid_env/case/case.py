"""A case: a feeder, its inverters, recorded days, limits and a risk budget."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.case.environment import objective_of, prices_of
from distgrid_env.case.hopeless import hopeless_customers
from distgrid_env.case.omissions import not_followed
from distgrid_env.case.placement import place_inverters
from distgrid_env.case.sensors import place_sensors
from distgrid_env.case.settings import CaseSettings
from distgrid_env.devices.collection import Devices
from distgrid_env.errors import CaseError, DistgridWarning, FeederError, InputError, suggest
from distgrid_env.feeder.edit import (
    with_generation,
    with_nominal_voltage,
    without_generators,
)
from distgrid_env.feeder.model import Feeder, Generators
from distgrid_env.feeder.opendss.reader import bundled_feeders, read_feeder
from distgrid_env.inverters.ratings import Inverters
from distgrid_env.limits.customers import SetAside
from distgrid_env.limits.settings import Budgets, Limits
from distgrid_env.limits.table import LimitTable
from distgrid_env.objective import Objective
from distgrid_env.powerflow.grid import Grid
from distgrid_env.powerflow.result import PowerFlow
from distgrid_env.scenarios.assignment import Plants
from distgrid_env.scenarios.compose import compose_days, days_from
from distgrid_env.scenarios.days import Conditions, Days
from distgrid_env.scenarios.disturbances import disturbed
from distgrid_env.scenarios.given import are_tables, days_of_arrays, read_tables
from distgrid_env.scenarios.settings import ScenarioSettings, split_days
from distgrid_env.schema import validate

_VALUES_PER_BATCH = 2_000_000
_SHAPE_THE_DAYS = {"format_version", "inverters", *ScenarioSettings.model_fields}


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A feeder with its inverters, days, limits and budgets, as `load_case` returns it.

    A case never changes; `with_settings` and `with_days` return new ones.

    Attributes:
        name: the bundled name, or the stem of its file.
        settings: the keys of its file, with their defaults.
        feeder: the network, with the case's taps and capacitors.
        inverters: their `names`, and arrays of `kva`, `kw` and `kvar_max`.
        objective: called with a `PowerFlow`, it gives each row's cost, in `objective.unit`.
        days: their `dates`, their `step_minutes`, and `notes` on what was assumed.
        splits: the indices of the days under "train", "calibration" and "test".
    """

    name: str
    folder: Path  # what the paths in `settings` are relative to
    settings: CaseSettings
    file_feeder: Feeder  # as read, before the case's taps and inverters
    feeder: Feeder
    inverters: Inverters
    plants: Plants
    devices: Devices
    objective: Objective
    line_limits_a: FloatArray  # inf where a line has none
    days: Days
    splits: Mapping[str, IntArray]
    given_days: bool = False  # by `with_days`, and so not to be composed again from the settings
    kept_aside: SetAside | None = None  # from the case that this one is a part of, or aims lower than

    @property
    def limits(self) -> Limits:
        return self.settings.limits

    @property
    def budgets(self) -> Budgets:
        return self.settings.budgets

    def with_settings(self, **tables: Any) -> "Case":
        """A case with some keys of its file changed, as in `with_settings(budgets={"voltage": 0.02})`."""
        source = f"Case '{self.name}'"
        data = merged_settings(self.settings.model_dump(exclude_unset=True), tables)
        settings = validate(CaseSettings, data, source=source, error=CaseError)
        return build_case(settings, name=self.name, folder=self.folder, source=source, like=self)

    def with_days(self, *, load_kw: Any, pv_pu: Any, load_kvar: Any = None, dates: ArrayLike | None = None) -> "Case":
        """A case on the user's own days, split as its settings say.

        Args:
            load_kw: an array (days, steps, loads), at the case's step and in the order of `feeder.load_names`. Or a
                DataFrame of whole days, indexed by time, which is read and matched to the loads as a file is.
            pv_pu: available power as a share of each inverter's kW: (days, steps) or (days, steps, inverters), or
                a Series or DataFrame indexed by time.
            load_kvar: like `load_kw`. By default each load keeps the feeder's power factor.
            dates: of the arrays' days; by default consecutive.
        """
        feeder = replace(self.feeder, generators=self._settled_generators())
        try:
            if are_tables(load_kw, load_kvar, pv_pu, dates):
                load, sun = read_tables(load_kw, load_kvar, pv_pu, self.days.step_minutes)
                days = days_from(load, sun, self.settings, feeder, self.inverters.kw, self.plants)
            else:
                days = days_of_arrays(self.days, feeder, self.plants, load_kw, load_kvar, pv_pu, dates)
            days = disturbed(days, self.settings, self.folder, self.file_feeder)
            objective = objective_of(self.objective.name, prices_of(self.settings.tariff, self.settings.days, days))
        except CaseError as error:
            raise CaseError(f"Case '{self.name}': {error}") from None
        splits = split_days(days.dates, self.settings.split)
        feeder, shown = _at_mean_generation(feeder, days, splits["train"]), {name: splits[name] for name in self.splits}
        return replace(
            self, feeder=feeder, days=days, splits=shown, objective=objective, given_days=True, kept_aside=None
        )

    def _settled_generators(self) -> Generators:
        taken = [system.name for system in self.inverters.own if system]
        return without_generators(self.file_feeder, taken).generators

    def only(self, *splits: str) -> "Case":
        """The same case with its other splits hidden. Methods are fitted to `only("train")`."""
        part = replace(self, splits={name: self.days_of(name) for name in splits}, kept_aside=self.set_aside)
        if "grid" in vars(self):  # which takes a second to build on a large feeder
            vars(part)["grid"] = self.grid
        return part

    def aiming_at(self, targets: Mapping[str, float]) -> "Case":
        """With other budgets for a method to aim at, and the same customers set aside."""
        return replace(self.with_settings(budgets=targets), splits=self.splits, kept_aside=self.set_aside)

    def hidden_days_of(self, split: str) -> IntArray:
        """The indices of a split's days, even if `only` has hidden it. No method may read their data."""
        return self.splits[split] if split in self.splits else split_days(self.days.dates, self.settings.split)[split]

    def days_of(self, split: str) -> IntArray:
        """The indices of a split's days."""
        if split not in self.splits:
            raise InputError(f"Case '{self.name}' has no split {split!r}. {suggest(str(split), self.splits)}")
        if not len(self.splits[split]):
            raise CaseError(f"Case '{self.name}' has no {split} days among its {len(self.days)}. Give it more days.")
        return self.splits[split]

    def conditions(self, split: str = "train", *, samples: int | None = None, seed: int = 0) -> Conditions:
        """Every step of a split, day by day, or at most `samples` of them drawn without replacement."""
        days, steps = self.days_of(split), self.days.steps
        rows = np.arange(len(days) * steps)
        if samples is not None and samples < len(rows):
            rows = np.sort(np.random.default_rng(seed).choice(len(rows), samples, replace=False))
        return self.days.at(days[rows // steps], rows % steps)

    def batches(self, split: str = "train") -> Iterator[Conditions]:
        """Every step of a split, in batches of whole days that are small enough for any feeder."""
        days, steps = self.days_of(split), np.arange(self.days.steps)
        count = max(1, _VALUES_PER_BATCH // (len(steps) * len(self.feeder.node_names)))
        for first in range(0, len(days), count):
            yield self.days.at(days[first : first + count, None], steps)

    def solve(self, conditions: Conditions, *, voltages: bool = False, **tables: Any) -> PowerFlow:
        """The power flow under some conditions, with `setpoint_kvar`, `curves` or any option of `Grid.solve`."""
        flow = self.grid.solve(voltages=voltages, meters=True, **(conditions.tables | tables))
        flow.when = conditions.day, conditions.step
        return flow

    @cached_property
    def grid(self) -> Grid:
        transformers = self.limits.transformer_loading is not None
        return self.devices.grid(
            self.feeder, self.inverters, line_limits_a=self.line_limits_a, transformers=transformers
        )

    @cached_property
    def prices(self) -> FloatArray | None:
        """Of a kWh, by day and step, with one row if every day has the same. None if the case has no tariff."""
        return prices_of(self.settings.tariff, self.settings.days, self.days)

    @cached_property
    def limited(self) -> LimitTable:
        return LimitTable.of(self.limits, self.grid).without(self.set_aside.nodes)

    @cached_property
    def set_aside(self) -> SetAside:
        """The hopeless customers that `budgets.customers` leaves out, as the training days show them."""
        if self.kept_aside is not None or self.budgets.customers is None:
            return self.kept_aside or SetAside()
        return hopeless_customers(self.settings, self.grid, self.devices, self.days, self.hidden_days_of("train"))

    @property
    def bundled_load(self) -> bool:
        return not (self.given_days or self.settings.load.file or self.settings.load.own_shapes)

    @cached_property
    def active_budgets(self) -> dict[str, float]:
        """The budget of each kind of limit that this case can break, and the joint one if it is set."""
        return self.limited.budgets(self.budgets, self.inverters)

    @cached_property
    def objective_scale(self) -> float:
        """The objective's typical size on training days with no control. It makes rewards comparable across cases."""
        sizes = np.abs(self.objective(self.solve(self.conditions("train", samples=256))))
        known = sizes[np.isfinite(sizes)]
        return float(known.mean()) if known.any() else 1.0

    def __deepcopy__(self, memo: object) -> "Case":
        return self  # Gymnasium copies an environment's arguments

    def __repr__(self) -> str:
        return f"Case({self.name!r}, {len(self.inverters)} inverters, {len(self.days)} days of {self.days.steps} steps)"


def merged_settings(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. A table given for a list of tables, such as the inverters, changes each of them.

    None puts a key back to its default.
    """
    merged = dict(data)
    for key, change in changes.items():
        old = merged.get(key)
        if change is None:
            merged.pop(key, None)
        elif isinstance(change, Mapping) and isinstance(old, Mapping):
            merged[key] = merged_settings(old, change)
        elif isinstance(change, Mapping) and isinstance(old, list) and all(isinstance(item, Mapping) for item in old):
            merged[key] = [merged_settings(item, change) for item in old]
        else:
            merged[key] = change
    return merged


def build_case(settings: CaseSettings, *, name: str, folder: Path, source: object, like: Case | None = None) -> Case:
    """`source` names the settings in messages. What they share with `like` is not read or composed again."""
    try:
        same_master = like is not None and like.settings.feeder.master == settings.feeder.master
        as_read = like and same_master and like.settings.devices.own_controls == settings.devices.own_controls
        file_feeder = like.file_feeder if like and as_read else _open_feeder(settings, folder)
        feeder = settings.feeder.applied_to(file_feeder)
        feeder = _on_nominal_voltage(feeder, settings.limits)
        feeder, inverters, plants = place_inverters(
            feeder, settings.inverters, settings.pv.scale, own_limits=settings.format_version > 1
        )
        devices = Devices.of(feeder, inverters, settings.devices)
        place_sensors(feeder, settings.sensors)  # so that a wrong place shows now
        line_limits_a = settings.limits.line_limits_a(feeder)
        changed = {
            key for key in _SHAPE_THE_DAYS if like is None or getattr(like.settings, key) != getattr(settings, key)
        }
        if like is not None and like.given_days:
            if changed & {"days", "load"} or not same_master or inverters.names != like.inverters.names:
                raise CaseError("its days were given for other settings. Change those first, then call with_days.")
            days = replace(like.days, available_kw=replace(like.days.available_kw, scale=inverters.kw))
        elif like is not None and same_master and not changed:
            days = like.days
        else:
            days = compose_days(settings, folder, feeder, inverters.kw, plants)
        if changed:
            days = disturbed(days, settings, folder, file_feeder)  # so that feeder.source_pu scales a recording
        objective = objective_of(settings.objective, prices_of(settings.tariff, settings.days, days))
    except FeederError as error:
        raise FeederError(f"{source}: feeder: {error}") from None
    except CaseError as error:
        raise CaseError(f"{source}: {error}") from None
    omitted = not_followed(settings, feeder, inverters)
    if omitted and (like is None or omitted != not_followed(like.settings, like.feeder, like.inverters)):
        message = f"{feeder.master.name}: Not followed as in OpenDSS. {' '.join(omitted)}"
        warnings.warn(message, DistgridWarning, stacklevel=2)
    if (settings.feeder.regulators or settings.feeder.capacitor_controls) and not settings.devices.own_controls:
        message = f"{source}: the controls' settings under [feeder] change nothing without devices.own_controls = true."
        warnings.warn(message, DistgridWarning, stacklevel=2)
    splits = split_days(days.dates, settings.split)
    feeder = _at_mean_generation(feeder, days, splits["train"])
    if like is not None:
        splits = {split: splits[split] for split in like.splits}
    given = like is not None and like.given_days
    return Case(
        name, folder, settings, file_feeder, feeder, inverters, plants, devices, objective,
        line_limits_a, days, splits, given,
    )  # fmt: skip


def _at_mean_generation(feeder: Feeder, days: Days, train: IntArray) -> Feeder:
    """Whatever models the feeder without a step's conditions then meets its generators at their typical output."""
    return feeder if days.generation is None else with_generation(feeder, days.generation.mean(train))


def _open_feeder(settings: CaseSettings, folder: Path) -> Feeder:
    master = settings.feeder.master
    place = master if master.lower() in bundled_feeders() else folder / Path(master.replace("\\", "/")).expanduser()
    return read_feeder(place, own_controls=settings.devices.own_controls, for_a_case=True)


def _on_nominal_voltage(feeder: Feeder, limits: Limits) -> Feeder:
    if limits.nominal_v is None:
        return feeder
    rebased = with_nominal_voltage(feeder, limits.nominal_v)
    if rebased is feeder and limits.nominal_v != limits.counting.limits.get("nominal_v"):
        bases = ", ".join(f"{volts:g}" for volts in np.unique(feeder.customers.base_v.round())[:4])
        warnings.warn(
            f"limits.nominal_v changes nothing: no customer is supplied at about {limits.nominal_v:g} V. The feeder's "
            f"lowest bases are {bases} V.",
            DistgridWarning,
            stacklevel=2,
        )
    return rebased
