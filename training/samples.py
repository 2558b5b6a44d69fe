"""Check samples of forecast errors before anything is estimated from them."""

import numpy as np
from numpy.typing import ArrayLike

from distgrid_env.arrays import FloatArray
from distgrid_env.errors import DataError


def error_samples(errors: ArrayLike, columns: int, *, at_least: int = 2) -> FloatArray:
    """The errors as a finite (samples, columns) array."""
    try:
        samples = np.asarray(errors, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"The errors must be a table of numbers: {error}.") from error
    if samples.ndim == 1 and columns == 1:
        samples = samples[:, None]
    if samples.ndim != 2 or samples.shape[1] != columns:
        raise DataError(
            f"The errors need one row a sample and {columns} columns, one a bus, but their shape is {samples.shape}."
        )
    if len(samples) < at_least:
        raise DataError(f"Too few samples: there are {len(samples)}, and at least {at_least} are needed.")
    if not np.isfinite(samples).all():
        row, column = np.argwhere(~np.isfinite(samples))[0]
        raise DataError(f"The error in row {row}, column {column} is {samples[row, column]}. Drop or fill that row.")
    return samples
