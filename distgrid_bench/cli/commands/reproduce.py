"""`distgrid reproduce`"""

import importlib
from pathlib import Path
from typing import Annotated

import typer

from distgrid_bench.cli.arguments import Seed
from distgrid_bench.cli.terminal import progress_bar, say

EXPERIMENTS = ("ccopf", "tuning", "robust", "estimation", "voltvar")


def command(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(EXPERIMENTS)}.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to write. By default results/reproduce-NAME.")
    ] = None,
    seed: Seed = 0,
    smartstar: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For voltvar: the Smart* load data that the paper used.")
    ] = None,
) -> None:
    """Repeat a paper's experiment.

    The folder gets table.csv and the figures.

    \b
    ccopf       chance-constrained AC OPF on the IEEE 13-node feeder
    tuning      tuning chance constraints on the 24-bus system
    robust      distributionally robust OPF on the 15-bus feeder
    estimation  OPF around a state estimate, on the IEEE 123-node feeder
    voltvar     trained Volt/VAR curves on the IEEE 37-node feeder

    \b
    Example:
      distgrid reproduce tuning --out results/tuning
    """
    with progress_bar() as progress:
        from distgrid_bench.cli.summary import print_frame
        from distgrid_bench.staging import staged
        from distgrid_env.errors import InputError, suggest

        if name not in EXPERIMENTS:
            raise InputError(f"There is no experiment '{name}'. {suggest(name, EXPERIMENTS)}")
        if smartstar is not None and name != "voltvar":
            raise InputError(f"--smartstar is for voltvar alone. Leave it out for {name}.")
        given = {} if smartstar is None else {"smartstar": smartstar.expanduser()}
        out = out.expanduser() if out else Path("results", f"reproduce-{name}")
        with staged(out) as scratch:
            run = importlib.import_module(f"distgrid_bench.reproduce.{name}").run
            table = run(scratch, seed=seed, progress=progress, **given)
            written = sorted(file.name for file in scratch.iterdir())
    print_frame(table)
    say(f"\nWrote {', '.join(written)} in {out}")
