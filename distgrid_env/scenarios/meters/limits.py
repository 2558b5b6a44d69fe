"""The largest meter data that is read. A year of minutes for 1,000 meters is 526 million readings."""

from distgrid_env.errors import DataError

MAX_READINGS = 2_500_000_000
MAX_SERIES = 1_000_000
MAX_WORKBOOK_BYTES = 500_000_000
MAX_LINE_CHARACTERS = 32_000_000


def check_limit(source: str, count: float, limit: int, what: str) -> None:
    if count > limit:
        raise DataError(
            f"{source} has about {count:,.0f} {what}, and the limit is {limit:,}. "
            "Export fewer meters, fewer days or a longer step, as CSV or Parquet."
        )
