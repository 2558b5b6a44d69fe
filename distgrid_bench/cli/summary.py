"""A comparison in the terminal."""

import pandas as pd

from distgrid_bench.cli.terminal import console, print_table, say, say_wrapped
from distgrid_bench.comparison import Comparison
from distgrid_bench.findings import Findings
from distgrid_bench.task_scores import BASELINE, standings_in_words
from distgrid_bench.trial import Trial
from distgrid_bench.wording import UNKNOWN, number, per_unit, percent, round_percent
from distgrid_env import Statistics

_MOST_ROWS = 30


def print_comparison(comparison: Comparison) -> None:
    findings, case = Findings(comparison), comparison.case
    say_wrapped(f"{case.name}: {len(case.days_of(comparison.split)):,} {findings.days}", style="bold")
    say()
    columns = _columns(findings)
    print_table([header for _, header in columns], zip(*columns.values(), strict=True), left=(0, 1))
    if findings.ran:
        say()
        say_wrapped(_legend(findings), style="dim")
    if findings.cautions:
        say()
    for name, caution in findings.cautions:
        if "pip install" in caution:
            say(f"{name}: {caution}", style="yellow")  # unbroken, so that the command can be copied
        else:
            say_wrapped(f"{name}: {caution}", style="yellow", indent=2)
    say()
    say_wrapped(findings.headline, style="bold")
    if findings.answer:
        say_wrapped(" ".join(findings.answer))
    if findings.small_print:
        say()
        say_wrapped(" ".join(findings.small_print))


def _columns(findings: Findings) -> dict[tuple[str, str], list[str]]:
    """By kind of limit, if any, and header. With many budgets only the rates and the cost fit in 80 columns."""
    rows = [_cells(findings, trial) for trial in findings.ranked]
    return {header: [row.get(header, UNKNOWN) for row in rows] for row in rows[:1] for header in row}


def _cells(findings: Findings, trial: Trial) -> dict[tuple[str, str], str]:
    cells = {("", "controller"): trial.name + "*" * trial.is_reference, ("", "verdict"): findings.verdict(trial)}
    if not trial.statistics:
        return cells
    stats, crowded = findings.stats(trial), len(findings.budgets) > 2
    if findings.schedules_differ and len(findings.budgets) == 1:
        cells["", "blocks"] = str(findings.blocks(trial) or UNKNOWN)
    for kind in findings.budgets:
        cells[kind, f"{kind}\nrate"] = percent(stats.rate(kind))
        if not crowded and any(findings.stats(other).unseen for other in findings.ran):
            cells[kind, "bound"] = percent(findings.bound(trial, kind))
    cells["", "cost"] = number(stats.objective)
    if findings.cost_name == "lost_kwh" and findings.curtails:
        cells["", "lost\nkWh"] = number(stats.lost_kwh)
    elif findings.baseline is not None and len(findings.ran) > 1 and not crowded:
        cells["", f"against\n{findings.baseline.name}"] = findings.change(trial) or UNKNOWN
    return cells


def _legend(findings: Findings) -> str:
    objective, stats = findings.case.objective, findings.stats(findings.ran[0])
    words = f"Rate: share of time out of limits, at the worst place (budget {findings.budget_words})."
    if ("voltage", "bound") in _cells(findings, findings.ran[0]):
        words += f" Bound: its {round_percent(stats.confidence)} upper confidence limit for new days."
    words += f" Cost: mean {objective.name} ({objective.unit})."
    if ("", "blocks") in _cells(findings, findings.ran[0]):
        words += " Blocks: its settings a day."
    if ("", "lost\nkWh") in _cells(findings, findings.ran[0]):
        words += " Lost: losses plus curtailment, a day."
    if any(trial.is_reference for trial in findings.ran):
        words += " *A reference with perfect knowledge, not a controller that can be built."
    return words


def print_standings(comparison: Comparison) -> None:
    """On a task: this run's controllers among the stored reference scores."""
    if comparison.split != "test" or not (rows := standings_in_words(comparison.case, comparison.trials)):
        return
    say()
    say_wrapped(f"Beside the reference scores of {comparison.case.name}", style="bold")
    print_table(
        ("controller", "from", "verdict", "voltage\nrate", "reward\na day", f"over\n{BASELINE}"), rows, left=(0, 1, 2)
    )
    say_wrapped("results.csv says what each one sees, and for how long it was trained.", style="dim")


def print_worst_nodes(stats: Statistics) -> None:
    nodes = stats.nodes[stats.nodes["violation"] > 0].nlargest(5, ["violation", "worst_depth_pu"])
    if len(nodes):
        say()
        rows = [
            (
                str(node.Index),
                percent(node.under),
                percent(node.over),
                per_unit(node.min_pu),
                per_unit(node.max_pu),
                f"{node.longest_minutes:,}",
            )
            for node in nodes.itertuples()
        ]
        print_table(("worst nodes", "under", "over", "lowest pu", "highest pu", "longest, minutes"), rows)


def print_frame(table: pd.DataFrame) -> None:
    """Any table, folded into blocks of columns that fit the terminal. A long one loses its middle rows."""
    numbered = table.set_axis(range(1, len(table) + 1))
    say(
        numbered.to_string(
            line_width=console().width, max_rows=_MOST_ROWS, min_rows=10, na_rep=UNKNOWN, float_format="{:.4g}".format
        )
    )
