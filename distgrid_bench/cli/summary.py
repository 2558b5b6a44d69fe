"""A comparison in the terminal."""

from distgrid_bench.cli.terminal import print_table
from distgrid_bench.comparison import Comparison
from distgrid_bench.results import results_table


def print_comparison(comparison: Comparison) -> None:
    table = results_table(comparison.trials).query("split == @comparison.split")
    columns = ["method", "status", "verdict", "voltage_violation", "objective", "message"]
    print_table(columns, table[columns].round(4).map(str).to_numpy().tolist())
