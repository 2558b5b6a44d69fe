"""The uncertainty of an estimated variance, and the small cone that holds a variance exactly."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.stats import chi2

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.errors import DataError, InputError


def variance_interval(degrees_of_freedom: int, significance: float) -> tuple[float, float]:
    """Multiples of a Gaussian sample's variance that enclose the true one with probability 1 - `significance`."""
    if not 0 < significance < 1:
        raise InputError(f"The significance must lie between 0 and 1, not {significance}. Write 5% as 0.05.")
    high, low = chi2.ppf([1 - significance / 2, significance / 2], degrees_of_freedom)
    return float(degrees_of_freedom / high), float(degrees_of_freedom / low)


def covariance_root(covariance: FloatArray) -> FloatArray:
    """(totals, rank): the total errors are this matrix times uncorrelated factors of unit variance.

    Totals that move in step, as kW and kvar do at one power factor, share a factor.
    """
    values, vectors = np.linalg.eigh(covariance)
    if not values[-1] > 0:
        raise DataError(
            "The errors' covariance is singular: their total never varies, so there is nothing to respond to. "
            "Give samples that vary, or use a deterministic method."
        )
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


@dataclass(frozen=True, eq=False)
class Spread:
    """How some quantities vary before any control, split at what a response to the total errors can change.

    A control that adds `response` per unit of each factor leaves the variance |along + response|^2 + rest^2.
    So a cone has one row for each factor and one more, however many errors there are.
    """

    along: FloatArray  # (quantities, factors), the covariance with each factor of the totals
    rest: FloatArray  # (quantities,), the standard deviation of what the totals do not explain

    @classmethod
    def split(cls, variance: FloatArray, along: FloatArray) -> "Spread":
        return cls(along, np.sqrt(np.maximum(variance - (along**2).sum(axis=1), 0)))

    def deviation(self, response: cp.Expression | FloatArray, rows: IntArray | slice = slice(None)) -> cp.Expression:
        """The standard deviation of the quantities in `rows`, given their (rows, factors) response."""
        return cp.norm(cp.hstack([self.along[rows] + response, self.rest[rows, None]]), axis=1)
