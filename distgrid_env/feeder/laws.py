"""How the power of a load or generator follows its voltage."""

import math
from dataclasses import dataclass
from typing import TypeAlias

Zip: TypeAlias = tuple[float, float, float]
"""(z, i, p): at v per unit, the power is its nominal value times z v^2 + i v + p."""

IMPEDANCE: Zip = (1.0, 0.0, 0.0)
CURRENT: Zip = (0.0, 1.0, 0.0)
POWER: Zip = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class VoltageLaw:
    """Every OpenDSS model in one form: a ZIP polynomial in each of four regions of voltage.

    The regions are v <= low_pu, low_pu < v <= min_pu, the band min_pu < v <= max_pu, and v > max_pu.
    """

    low_pu: float
    min_pu: float
    max_pu: float
    active: tuple[Zip, Zip, Zip, Zip]
    reactive: tuple[Zip, Zip, Zip, Zip]
    exponents: tuple[float, float] | None = None
    """Where set, active and reactive power in the band follow v to these powers, in place of the band's polynomials."""
    dropout_pu: float = 0.0
    """Where positive, power above low_pu is multiplied by (1 + tanh(500 (v - dropout_pu))) / 2."""


CONSTANT_POWER = VoltageLaw(0.0, 0.0, math.inf, (POWER,) * 4, (POWER,) * 4)
