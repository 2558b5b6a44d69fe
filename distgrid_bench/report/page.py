"""A comparison's report."""

import tomli_w

from distgrid_bench import service
from distgrid_bench.comparison import Comparison
from distgrid_bench.findings import Findings
from distgrid_bench.report import charts, details
from distgrid_bench.report.html import inline, render, versions
from distgrid_bench.report.pictures import pictures_of
from distgrid_bench.task_scores import standings_in_words
from distgrid_bench.wording import SPLIT_WORDS
from distgrid_env.plots.runs import VoltageScale
from distgrid_env.scenarios.settings import clock_of


def render_report(comparison: Comparison, *, command: str) -> str:
    """One page that needs no other file. `command` is what repeats the run."""
    findings, case = Findings(comparison), comparison.case
    drawn = {"risk": charts.risk_against_cost, "voltages": charts.voltage_ranges, "times": charts.violations_by_time}
    after = findings.best or next((trial for trial in findings.contenders if trial is not findings.baseline), None)
    pictured = {trial.name: findings.stats(trial) for trial in (findings.baseline, after) if trial is not None}
    return render(
        "comparison.html",
        found=findings,
        case=case,
        window=(clock_of(case.days.minutes[0]), clock_of(case.days.minutes[-1] + case.days.step_minutes)),
        split_words=SPLIT_WORDS,
        figures={name: inline(draw(findings)) for name, draw in drawn.items() if findings.ran},
        pictures=pictures_of(pictured) if pictured else {},
        scale=VoltageScale.of(case),
        nodes_named=len(case.feeder.customers.names) <= charts.MOST_NAMED_NODES,
        switching=any(findings.stats(trial).switches for trial in findings.ran),
        standings=standings_in_words(case, comparison.trials) if comparison.split == "test" else [],
        details=details,
        service=service,
        command=command,
        seed=comparison.seed,
        settings=tomli_w.dumps(case.settings.model_dump(mode="json", exclude_none=True)),
        versions=versions(),
    )
