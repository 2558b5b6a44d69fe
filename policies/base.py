"""What every saved policy has."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, PositiveInt

from distgrid_env.arrays import FloatArray
from distgrid_env.case.case import Case
from distgrid_env.case.loading import CaseLike, load_case
from distgrid_env.envs.actions import ActionLayout
from distgrid_env.errors import PolicyError
from distgrid_env.evaluation.actors import Sight
from distgrid_env.files import write_text
from distgrid_env.inverters.controls import Control
from policies.certificate import Certificate
from policies.display import before_and_after, policy_html
from policies.kinds import kind_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1

_FLAT_LIST = re.compile(r"\[\n[^\[\]{}]*?\n *\]")


def _finite_array(values: Any) -> FloatArray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("it should be numbers, in lists of equal length.") from None
    if not np.isfinite(array).all():
        raise ValueError("every number should be finite.")
    return array


Array = Annotated[FloatArray, PlainValidator(_finite_array), PlainSerializer(lambda array: array.tolist())]
"""A field that is a NumPy array in Python, and nested lists in JSON."""


def inverters_of(case: Case) -> dict[str, float]:
    """The value of `Policy.inverters` for a case."""
    return dict(zip(case.inverters.names, case.inverters.kva.tolist(), strict=True))


class Policy(BaseModel):
    """A controller that can be saved. Once prepared for a case, it is a function from observations to actions.

    The fields are the keys of its JSON file. A subclass adds its parameters as fields, defines `act` and perhaps
    `bind`, and is given to `register_policy`. The two may also be spelt `_act` and `_bind`.
    """

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    control: ClassVar[Control] = "setpoint"
    sees: ClassVar[Sight] = "observation"
    batched: ClassVar[bool] = True

    format_version: PositiveInt = FORMAT_VERSION
    method: str = "custom"
    inverters: dict[str, float]
    """Their names and kVA, in the order of the case."""
    details: dict[str, Any] = Field(default_factory=dict, repr=False)
    """What the method found on the way: margins, iterations, its history. It has no bearing on the actions."""
    certificate: Certificate | None = None
    seen_days: tuple[str, ...] = Field(default=(), repr=False)
    """The dates that it was fitted or chosen on. No bound is given for them."""

    _prepared: bool = False
    _binding: bool = False
    _centring: ActionLayout | None = None

    @classmethod
    def for_case(cls, case: CaseLike, /, **fields: Any) -> Self:
        """A policy with these fields, for the inverters of this case."""
        return cls(inverters=inverters_of(load_case(case)), **fields)

    def bind(self, case: Case) -> None:
        """Work out whatever `act` needs to know of the case. Attributes that are first set here are not saved."""
        self._bind(case)

    def act(self, observations: FloatArray) -> FloatArray:
        """From (rows, observation entries) to (rows, action entries), each from -1 to 1, as in `Feeder-v0`."""
        return self._act(observations)

    def prepare(self, case: CaseLike) -> Self:
        """Make the policy act in this case. It is refused if the case has other inverters."""
        case = load_case(case)
        self._check_inverters(case)
        self._binding = True
        try:
            self._hook("bind")(case)
        finally:
            self._binding = False
        self._centring = ActionLayout(case, self.control) if case.settings.environment else None
        self._prepared = True
        return self

    def reset(self) -> None:
        """Forget the day so far. Call it whenever the environment is reset."""

    def __call__(self, observation: ArrayLike) -> FloatArray:
        """The action for one observation, or the actions for a batch."""
        if not self._prepared:
            raise PolicyError(f"Policy '{self.method}' does not know its case yet. Call prepare(case) first.")
        observations = np.asarray(observation)
        act = self._hook("act")
        actions = act(observations) if observations.ndim == 2 else act(observations[None])[0]
        return actions if self._centring is None else self._centring.to_centred(np.asarray(actions))

    def save(self, path: str | Path) -> None:
        """Write the policy as JSON, whole or not at all."""
        write_text(path, policy_json(self))

    def plot(self, case: CaseLike, kind: str | None = None, *, split: str = "test") -> "Figure":
        """Evaluate the policy, and draw it beside no control.

        Args:
            case: a bundled name, the path of a case file, or a `Case`.
            kind: as for `Statistics.plot`.
            split: the days to show.
        """
        return before_and_after(self, load_case(case), kind, split)

    def _repr_html_(self) -> str:
        return policy_html(self)

    def describe_sight(self, case: Case) -> str:
        """What the controller can see as it runs, in a few words for the report."""
        seen = case.settings.observation
        words = ["each inverter's own measurements" if seen.scope == "local" else "all loads, sun and voltages"]
        if case.settings.sensors is not None:
            words = ["sensor readings and forecasts"]
        if seen.fields is not None:
            words = [", ".join(seen.fields) or "the time of day"]
        elif seen.forecast_steps:
            words.append(f"forecasts for {seen.forecast_steps * case.days.step_minutes / 60:g} hours")
        if seen.voltage_noise_pu or seen.power_noise_pu:
            words.append("with noise")
        if seen.delay_steps:
            words.append(f"{seen.delay_steps * case.days.step_minutes} minutes late")
        return ", ".join(words)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and isinstance(other, Policy) and self.model_dump() == other.model_dump()

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            """pydantic's own takes several microseconds to find a private attribute, and `act` reads a few a step."""
            try:
                return object.__getattribute__(self, "__pydantic_private__")[name]
            except (AttributeError, KeyError, TypeError):
                return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Only `bind` may add an attribute. Elsewhere a new one is most likely a parameter that would not be saved."""
        declared = name.startswith("_") or name in type(self).model_fields or hasattr(type(self), name)
        if not declared and (self._binding or name in vars(self)):
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    def _hook(self, name: str) -> Callable[..., Any]:
        """`name` or `_name`, whichever the nearest class defines."""
        spellings = (spelt for cls in type(self).__mro__ for spelt in (f"_{name}", name) if spelt in vars(cls))
        return getattr(self, next(spellings))

    def _bind(self, case: Case) -> None:
        pass

    def _act(self, observations: FloatArray) -> FloatArray:
        raise NotImplementedError(f"{type(self).__name__} should define act(self, observations).")

    def _check_inverters(self, case: Case) -> None:
        theirs = inverters_of(case)
        resized = [
            name for name, kva in self.inverters.items() if not np.isclose(kva, theirs.get(name, kva), rtol=1e-9)
        ]
        if missing := [name for name in self.inverters if name not in theirs]:
            difference = f"the case has no inverter '{missing[0]}'"
        elif extra := [name for name in theirs if name not in self.inverters]:
            difference = f"the policy has no inverter '{extra[0]}'"
        elif resized:
            name = resized[0]
            difference = f"'{name}' has {self.inverters[name]:g} kVA in the policy, and {theirs[name]:g} in the case"
        elif list(theirs) != list(self.inverters):
            difference = "they stand in another order"
        else:
            return
        raise PolicyError(
            f"Policy '{self.method}' was made for other inverters than those of case '{case.name}': {difference}. "
            "Train it again on this case."
        )


def policy_json(policy: Policy) -> str:
    """The text of its file."""
    data = {"format_version": FORMAT_VERSION, "kind": kind_of(type(policy))} | json.loads(policy.model_dump_json())
    # The long records go last, and a row of numbers takes one line, so that a person can read the file.
    data |= {key: data.pop(key) for key in ("certificate", "details", "seen_days")}
    text = json.dumps(data, indent=2, ensure_ascii=False)
    return _FLAT_LIST.sub(lambda found: re.sub(r"\n *", "", re.sub(r",\n *", ", ", found[0])), text) + "\n"
