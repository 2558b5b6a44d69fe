"""The one violation counter."""

import numpy as np
from numpy.typing import ArrayLike

from distgrid_env.arrays import BoolArray, FloatArray, IntArray
from distgrid_env.compiled import kernel, piece
from distgrid_env.errors import InputError
from distgrid_env.lanes import (
    WIDTH,
    Lanes,
    Mask,
    any_of,
    largest,
    load_part,
    maximum,
    minimum,
    spread,
    store_part,
    where,
)

COUNT, _RUN, _LAST_CALL = range(3)  # the last axis of the streams, which in memory comes before that of the series
_ROWS_AT_ONCE = 16  # more would be more than the processor reads ahead in a wide table


class LimitCounter:
    """Counts how often, how far and for how long each of several series leaves its limits.

    A value on a limit is within it. A NaN, which marks a failed solve, is a violation on neither side.
    Memory does not grow with the number of rows.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        """One limit per series; one of the two may be a scalar."""
        low, high = np.broadcast_arrays(np.atleast_1d(lower), np.atleast_1d(upper))
        self.lower, self.upper = np.array(low, dtype=float), np.array(high, dtype=float)
        self.rows = self._calls = 0
        self.joint_count = 0
        self._counts = np.zeros((3, self.lower.size), dtype=np.int64)  # under, over, unknown
        self.longest_run = np.zeros(self.lower.size, dtype=np.int64)
        self.minimum = np.full(self.lower.size, np.inf)
        self.maximum = np.full(self.lower.size, -np.inf)
        self.total = np.zeros(self.lower.size)
        self.total_depth = np.zeros(self.lower.size)

    def add(self, values: ArrayLike, *, streams: IntArray | None = None) -> BoolArray:
        """Count rows of shape (rows, series), and return which rows hold a violation.

        Where each row continues its own time series, pass the same `new_streams` at every call. That measures
        `longest_run`, and keeps each row's own violations in `streams[..., COUNT]`.
        """
        rows = np.atleast_2d(np.asarray(values, dtype=float))
        if rows.ndim != 2 or rows.shape[1] != self.lower.size:
            raise InputError(f"Expected values of shape (rows, {self.lower.size}), but got {rows.shape}.")
        return self.add_columns(np.ascontiguousarray(rows), np.array([(0, 0, self.lower.size)]), streams)

    def add_columns(self, table: FloatArray, runs: IntArray, streams: IntArray | None = None) -> BoolArray:
        """As `add`, for series that stand in a contiguous table as `LimitTable.runs` says. Nothing is checked."""
        violated = np.zeros(len(table), dtype=np.bool_)
        streams = _NO_STREAMS if streams is None else streams.transpose(0, 2, 1)
        _count(
            table, runs, self.lower, self.upper, self._counts, self.minimum, self.maximum, self.total,
            self.total_depth, streams, self._calls, self.longest_run, violated,
        )  # fmt: skip
        self.joint_count += int(np.count_nonzero(violated))
        self.rows += len(table)
        self._calls += 1
        return violated

    def new_streams(self, rows: int) -> IntArray:
        return np.zeros((rows, 3, self.lower.size), dtype=np.int32).transpose(0, 2, 1)

    @property
    def under_rates(self) -> FloatArray:
        return self._counts[0] / max(self.rows, 1)

    @property
    def over_rates(self) -> FloatArray:
        return self._counts[1] / max(self.rows, 1)

    @property
    def rates(self) -> FloatArray:
        return self._counts.sum(axis=0) / max(self.rows, 1)

    @property
    def worst_rate(self) -> float:
        return float(self.rates.max(initial=0.0))

    @property
    def joint_rate(self) -> float:
        """The share of rows in which any series is out of its limits."""
        return self.joint_count / max(self.rows, 1)

    @property
    def means(self) -> FloatArray:
        """Over the rows that are not NaN."""
        known = self.rows - self._counts[2]
        return np.where(known > 0, self.total / np.maximum(known, 1), np.nan)

    @property
    def worst_depths(self) -> FloatArray:
        with np.errstate(invalid="ignore"):
            return np.fmax(np.fmax(self.lower - self.minimum, self.maximum - self.upper), 0.0)

    @property
    def mean_depths(self) -> FloatArray:
        """How far beyond its limit a series is, on average, while it is beyond it."""
        return self.total_depth / np.maximum(self._counts[:2].sum(axis=0), 1)


_NO_STREAMS = np.zeros((0, 3, 0), dtype=np.int32)


@kernel
def _count(
    table: FloatArray,
    runs: IntArray,
    lower: FloatArray,
    upper: FloatArray,
    counts: IntArray,
    lowest: FloatArray,
    highest: FloatArray,
    total: FloatArray,
    total_depth: FloatArray,
    streams: IntArray,
    call: int,
    longest_run: IntArray,
    violated: BoolArray,
) -> None:
    """Eight series at a time, whose sums stay in registers for several rows."""
    for first_row in range(0, len(table), _ROWS_AT_ONCE):
        for run in range(len(runs)):
            end = runs[run, 2]
            for k in range(runs[run, 1], end, WIDTH):
                low, high = load_part(lower, k, end), load_part(upper, k, end)
                least, most, summed = load_part(lowest, k, end), load_part(highest, k, end), load_part(total, k, end)
                depth, violations = load_part(total_depth, k, end), False
                under = over = unknown = longest = spread(0.0)
                for row in range(first_row, min(first_row + _ROWS_AT_ONCE, len(table))):
                    shift = row * table.shape[1] + runs[run, 0] - runs[run, 1]
                    value = load_part(table, shift + k, shift + end)
                    known, outside = value >= value, ~((value >= low) & (value <= high))
                    least, most, summed = minimum(value, least), maximum(value, most), summed + where(known, value, 0.0)
                    if any_of(outside):
                        violated[row] = violations = True
                        under, over = under + where(value < low, 1.0, 0.0), over + where(value > high, 1.0, 0.0)
                        unknown += where(known, 0.0, 1.0)
                        depth += maximum(maximum(low - value, value - high), 0.0)
                        if len(streams):
                            longest = maximum(longest, _continue_stream(streams[row], k, end, outside, call))
                store_part(lowest, k, end, least)
                store_part(highest, k, end, most)
                store_part(total, k, end, summed)
                if violations:
                    _add_part(counts[0], k, end, under)
                    _add_part(counts[1], k, end, over)
                    _add_part(counts[2], k, end, unknown)
                    store_part(total_depth, k, end, depth)
                    store_part(longest_run, k, end, maximum(longest, load_part(longest_run, k, end)))


@piece
def _continue_stream(stream: IntArray, first: int, end: int, outside: Mask, call: int) -> Lanes:
    """Returns the length of each series' latest run of violations."""
    last, before = load_part(stream[_LAST_CALL], first, end), load_part(stream[_RUN], first, end)
    length = where(outside, where(last >= call - 1, before, 0.0) + 1.0, before)
    _add_part(stream[COUNT], first, end, where(outside, 1.0, 0.0))
    store_part(stream[_RUN], first, end, length)
    store_part(stream[_LAST_CALL], first, end, where(outside, call, last))
    return length


@piece
def _add_part(totals: FloatArray, first: int, end: int, values: Lanes) -> None:
    store_part(totals, first, end, load_part(totals, first, end) + values)


@piece
def worst_excess(readings: FloatArray, run: IntArray, lower: FloatArray, upper: FloatArray) -> float:
    """How far beyond its limit the worst series of a run is, in one row of readings: 0 if none, and inf for a NaN."""
    shift, end, worst = run[0] - run[1], run[2], spread(0.0)
    for k in range(run[1], end, WIDTH):
        value = load_part(readings, shift + k, shift + end)
        beyond = maximum(load_part(lower, k, end) - value, value - load_part(upper, k, end))
        worst = maximum(worst, where(value >= value, beyond, np.inf))
    return largest(worst)
