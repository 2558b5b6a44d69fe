"""Read load and PV recordings as users receive them. docs/meter-data.md describes the formats."""

from typing import TYPE_CHECKING

from distgrid_env.scenarios.meters.data import MeterData, MeterReport
from distgrid_env.scenarios.meters.options import AmbiguousDataError, MeterOptions

if TYPE_CHECKING:
    from distgrid_env.scenarios.meters.reader import read_meters

__all__ = ["AmbiguousDataError", "MeterData", "MeterOptions", "MeterReport", "read_meters"]


def __getattr__(name: str) -> object:
    # Case files need the options, and should not wait for pandas and pyarrow to load.
    if name == "read_meters":
        from distgrid_env.scenarios.meters.reader import read_meters

        return read_meters
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
