"""`distgrid powerflow`"""

from pathlib import Path
from typing import Annotated

import typer

from distgrid_bench.cli.arguments import FeederArgument
from distgrid_bench.cli.terminal import progress_bar, say


def command(
    feeder: FeederArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV file for every node's voltage.")] = None,
) -> None:
    """Solve a feeder as its file stands.

    The CSV file has every node's voltage to ground: node, volts, angle_deg and voltage_pu. The summary gives the
    voltages that customers see: phase to neutral, or line to line where a section has no ground.

    \b
    Examples:
      distgrid powerflow ieee123 --out voltages.csv
      distgrid powerflow path/to/Master.dss
    """
    with progress_bar() as progress:
        from distgrid_bench.staging import check_writable
        from distgrid_bench.wording import counted, number
        from distgrid_env import FeederError, load_feeder, solve_power_flow
        from distgrid_env.files import write_csv
        from distgrid_env.powerflow.result import voltage_table

        if out is not None:
            check_writable(out := out.expanduser(), folder=False, unless=feeder)
        progress(0.0, "reading the feeder")
        model = load_feeder(feeder)
        progress(0.5, "solving")
        flow = solve_power_flow(model)
    if not flow.converged[0]:
        raise FeederError(f"{feeder}: the power flow did not converge. Its loads may be beyond voltage collapse.")
    say(f"{model.name}: {counted(len(model.node_names), 'node')}, {counted(len(model.load_names), 'load')}")
    voltages, names, vuf = flow.voltage_pu[0], model.customers.names, flow.vuf_pct[0]
    if len(names):
        say(f"Lowest voltage:    {voltages.min():.4f} pu at {names[voltages.argmin()]}")
        say(f"Highest voltage:   {voltages.max():.4f} pu at {names[voltages.argmax()]}")
    if len(vuf):
        say(f"Highest unbalance: {vuf.max():.2f}% at {model.three_phase_bus_names[vuf.argmax()]}")
    say(f"Import:            {number(flow.substation_kw[0])} kW, {number(flow.substation_kvar[0])} kvar")
    say(f"Losses:            {number(flow.losses_kw[0])} kW")
    if out is not None:
        write_csv(out, voltage_table(model, flow.voltage_v[0]))
        say(f"Wrote {out}")
