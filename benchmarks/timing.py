"""Races between distgrid and a peer, and the rows of speed.py's table."""

import math
import time

import numpy as np

HEADER = (
    "| work | peer | ours, µs | peer's, µs | ratio | at OpenDSS's own tolerance | largest difference, pu | floor |\n"
    "|---|---|--:|--:|--:|--:|--:|---|"
)


def race(*entrants, rounds=9, seconds=15, clock=time.process_time):
    """Each (function, units of work) runs in turn. Returns the best microseconds a unit of each.

    The turns go on for `rounds` and for `seconds`, whichever is longer, since a shared core is seldom left alone. A
    short turn finds a quiet moment more easily than a long one, so give a slow peer less work.
    """
    best, end = np.full(len(entrants), np.inf), time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < end:
        rounds -= 1
        for index, (work, units) in enumerate(entrants):
            start = clock()
            work()
            best[index] = min(best[index], (clock() - start) / units * 1e6)
    return best


def row(work, peer, ours_us, peer_us, loose_us=math.nan, *, floor=None, difference_pu=math.nan):
    """`loose_us` is the peer's time at its default tolerance. A row whose voltages differ has not met its floor."""
    ratio = peer_us / ours_us
    verdict = "" if floor is None else f"{floor}{', SHORT' * bool(ratio < floor)}"
    cells = [_number(value) for value in (ours_us, peer_us, ratio, loose_us / ours_us)]
    cells += [
        "" if math.isnan(difference_pu) else f"{difference_pu:.0e}",
        verdict + ", DIFFERS" * bool(difference_pu > 1e-6),
    ]
    print(f"| {' | '.join([work, peer, *cells])} |", flush=True)


def _number(value):
    return "" if math.isnan(value) else f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
