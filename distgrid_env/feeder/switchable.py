"""The elements whose admittance a controller can change: regulators and capacitors."""

from dataclasses import dataclass

from distgrid_env.arrays import ComplexArray, IntArray


@dataclass(frozen=True, eq=False)
class Regulator:
    """A transformer with a tap changer. Position 0 is a ratio of 1."""

    name: str
    nodes: IntArray  # (conductors,), GROUND allowed
    terms: ComplexArray  # (3, conductors, conductors)
    step: float  # ratio per position
    lowest: int
    highest: int
    ratio: float  # as it stands in the feeder's admittance

    @property
    def position(self) -> int:
        return round((self.ratio - 1) / self.step)

    def admittance(self, ratio: float) -> ComplexArray:
        """The primitive matrix, which is exactly quadratic in the inverse of the ratio."""
        return self.terms[0] + self.terms[1] / ratio + self.terms[2] / ratio**2


@dataclass(frozen=True, eq=False)
class Capacitor:
    name: str
    nodes: IntArray  # (conductors,), GROUND allowed
    admittance: ComplexArray  # (conductors, conductors), when switched in
    closed: bool  # as it stands in the feeder's admittance
