"""A comparison's report."""

from distgrid_bench.comparison import Comparison
from distgrid_bench.results import results_table


def render_report(comparison: Comparison, *, command: str) -> str:
    return results_table(comparison.trials).to_html(index=False)
