"""Read the unit of a column from its name."""

import functools
import re
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: Literal["active", "reactive", "multiplier", "irradiance"]
    scale: float
    is_energy: bool = False

    def factor(self, step_minutes: float) -> float:
        """From a reading to kW, kvar or per unit."""
        return self.scale * (60 / step_minutes if self.is_energy else 1)


def _known_units() -> dict[str, Unit]:
    units = [Unit("pu", "multiplier", 1.0)]
    for prefix, scale in (("", 1e-3), ("k", 1.0), ("M", 1e3)):
        for hours in ("", "h"):
            units.append(Unit(f"{prefix}W{hours}", "active", scale, bool(hours)))
            units.append(Unit(f"{prefix}var{hours}", "reactive", scale, bool(hours)))
            units.append(Unit(f"{prefix}W{hours}/m2", "irradiance", scale, bool(hours)))
    return {unit.name.lower(): unit for unit in units}


UNITS = _known_units()

_SPELLINGS = {
    r"([km]?wh?)[ _]?(?:/|per|)[ _]?m(?:\^?2|²|-2)": r"\1/m2",
    r"kw ?/ ?kwp|p\.u\.?|per[ _]unit|multiplier|mult": "pu",
    r"watts?": "w",
    r"kilowatts?": "kw",
    r"([km]?(?:w|var)h?)(?:/hh|/interval)?": r"\1",
    r"pu": "pu",
}
_ANY = "|".join(f"(?:{pattern})" for pattern in _SPELLINGS)
# A bare W or MW may be part of a name, so it counts only in brackets or at the end.
_PLACES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"[\[(]\s*(?:in )?(?P<unit>{_ANY})\s*[\])]",
        rf"(?:^|[\W_]+(?:in )?)(?P<unit>{_ANY})$",
        rf"(?<![^\W_])(?=k|[^\W_]*h|w[ _]?/|mult)(?P<unit>{_ANY})(?![^\W_])",
        r"(?-i:(?<=[a-z\d])(?P<unit>k(?:W|var|VAr|VAR)h?|K[Ww]h?))$",
    )
]
_IRRADIANCE = {"ghi", "poa", "gti", "irradiance", "irradiation"}
_OTHER_QUANTITY = re.compile(
    r"[\[(]\s*(k?v|a|k?vah?|hz|%|°.*|deg.*|c|m/s|hpa|mbar|kwp)\s*[\])]|_(kv|k?vah?|hz|degc|kwp)$"
    r"|(?<![^\W_])(volts?|voltage|current|amps|pf|power.factor|frequency|temp|temperature|humidity|price|cost"
    r"|wind.speed|latitude|longitude|postcode|capacity|duration)(?![^\W_])",
    re.IGNORECASE,
)


def words(text: str) -> set[str]:
    """The lower-case words of a name, in snake case or camel case, without its numbers."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).casefold()))


@functools.lru_cache(maxsize=4096)
def split_unit(label: str) -> tuple[str, Unit | None]:
    """The name without its unit, and the unit that it states."""
    for place in _PLACES:
        if found := place.search(label):
            spelt = found["unit"].lower()
            key = next(m.expand(to) for pattern, to in _SPELLINGS.items() if (m := re.fullmatch(pattern, spelt)))
            return (label[: found.start()].rstrip(" _") + label[found.end() :]).strip(" _"), UNITS[key]
    return label, UNITS["w/m2"] if words(label) & _IRRADIANCE else None


def is_unit(cell: str) -> bool:
    name, unit = split_unit(cell)
    return unit is not None and not name


def is_other_quantity(label: str) -> bool:
    """Whether a column holds something like a voltage or a temperature."""
    unit = split_unit(label)[1]
    return _OTHER_QUANTITY.search(label) is not None and (unit is None or unit.quantity == "multiplier")
