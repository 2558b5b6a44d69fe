"""Run a grid of cases, methods, budgets, amounts of PV and seeds, in local processes or on a Dask cluster."""

from distgrid_bench.study.runner import run_study

__all__ = ["run_study"]
