"""How near the power flow is to this machine's limits on arithmetic and on writing memory.

DISTGRID_REFERENCE_DATA=... python benchmarks/machine_limits.py

Only the multiply-adds of the network solves count as useful work. The loads' divisions and square roots, the
acceleration and the transposes do not, so the share understates how busy the processor is.
"""

import warnings

import numpy as np
from numba import njit
from speed import FEEDERS, open_feeder, random_loads
from timing import race

from distgrid_env import DistgridWarning
from distgrid_env.lanes import WIDTH, load, store
from distgrid_env.powerflow.grid import Grid

CHAINS, REPEATS = 8, 2_000_000


@njit
def multiply_add(state):
    """Independent chains of fused multiply-adds that never leave the registers."""
    a, b, c, d = load(state, 0), load(state, 1), load(state, 2), load(state, 3)
    e, f, g, h = load(state, 4), load(state, 5), load(state, 6), load(state, 7)
    for _ in range(REPEATS):
        a, b, c, d = a * 0.5 + 1.0, b * 0.5 + 1.0, c * 0.5 + 1.0, d * 0.5 + 1.0
        e, f, g, h = e * 0.5 + 1.0, f * 0.5 + 1.0, g * 0.5 + 1.0, h * 0.5 + 1.0
    store(state, 0, a + b + c + d + e + f + g + h)


def network_flops(grid, iterations):
    """For one row: eight for each complex multiply-add, and half of that in single precision."""
    factors = grid.factorisation.factors
    exact = factors.lower.value.size + factors.upper.value.size + factors.source.size - factors.core
    return 8 * exact + 4 * iterations * np.count_nonzero(grid.pairs.sums.values)


def report(name):
    feeder = open_feeder(name)
    if feeder is None:
        return
    rows = int(np.clip(2_000_000 // len(feeder.node_names), 256, 10_000)) // WIDTH * WIDTH
    grid, (_, loads), state = Grid(feeder), random_loads(feeder, rows), np.ones((CHAINS, WIDTH))
    iterations = grid.solve(**loads).iterations.reshape(-1, WIDTH).max(axis=1).mean()  # a block waits for its slowest
    solve_us, flop_us, write_us = race(
        (lambda: grid.solve(**loads), rows),
        (lambda: multiply_add(state), 2 * WIDTH * CHAINS * REPEATS),
        (lambda: np.ones((rows, len(feeder.node_names)), dtype=complex), rows),
    )
    arithmetic = network_flops(grid, iterations) * flop_us / solve_us
    memory = write_us / solve_us
    print(f"| {name} | {iterations:.1f} | {1e-3 / flop_us:.0f} | {arithmetic:.0%} | {memory:.0%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DistgridWarning)
    print("| feeder | iterations | peak, GFLOP/s | share of that peak | share of time to write the result |")
    print("|---|---|---|---|---|")
    for feeder_name in FEEDERS:
        report(feeder_name)
