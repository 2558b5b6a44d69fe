import numpy as np
import pytest

import training
from distgrid_bench.comparison import compare
from distgrid_bench.findings import Findings
from policies.certificate import Certificate
from tests.cases import tiny_case

METHODS = ["none", "power-factor", "ieee1547"]


def judged(case, **arguments):
    return Findings(compare(case, only_split="test", **arguments))


@pytest.fixture(scope="module")
def measured():
    findings = judged(tiny_case(), methods=METHODS)
    return {trial.name: findings.stats(trial) for trial in findings.trials}


def test_the_best_is_the_cheapest_within_budget_and_not_the_cheapest_of_all():
    case = tiny_case(budgets={"voltage": 1.0})
    own = {str(level): (lambda seen, level=level: np.full(15, level)) for level in (0.0, 0.15, 0.3)}
    loose = judged(case, methods=[], policies=own)
    rates, costs = (
        {t.name: getattr(loose.stats(t), key) for t in loose.ran} for key in ("voltage_violation", "objective")
    )
    cheapest = min(costs, key=costs.get)
    assert loose.best.name == cheapest
    budget = rates[cheapest] - 1e-6
    strict = judged(tiny_case(budgets={"voltage": budget}), methods=[], policies=own)
    assert strict.best.name == min((name for name in own if rates[name] <= budget), key=costs.get)
    assert strict.headline.startswith(strict.best.name)


def test_when_none_keeps_the_budget_the_nearest_is_named(measured):
    findings = judged(tiny_case(budgets={"voltage": 0.0}), methods=METHODS)
    assert findings.headline == "No controller keeps the risk budget on the test days."
    assert min(measured, key=lambda name: measured[name].voltage_violation) in findings.answer[0]


def test_the_oracle_is_never_the_winner(measured):
    cheaper, dearer = sorted(METHODS, key=lambda name: measured[name].objective)[:2]
    case = tiny_case(budgets={"voltage": 1.0})
    oracle = training.train(cheaper, case)
    oracle.method = "oracle"
    findings = judged(case, methods=[dearer], policies={"perfect": oracle})
    assert findings.best.name == dearer
    assert "perfect" not in findings.headline + " ".join(findings.answer)


@pytest.mark.parametrize("objective", ["losses", "import"])
def test_a_change_of_cost_is_a_percentage_unless_the_cost_can_be_negative(objective):
    findings = judged(tiny_case(objective=objective), methods=["none", "power-factor"])
    base, cost = (findings.stats(trial).objective for trial in findings.trials)
    text = findings.change(findings.trials[1])
    assert text.endswith("%") == (objective == "losses")
    expected = 100 * (cost / base - 1) if objective == "losses" else cost - base
    assert float(text.rstrip("%")) == pytest.approx(expected, abs=0.06)


def test_equal_controllers_are_called_a_tie():
    case = tiny_case(budgets={"voltage": 1.0})
    findings = judged(case, methods=["ieee1547"], policies={"twin": training.train("ieee1547", case)})
    assert "These days cannot tell its cost from that of twin." in findings.answer


def test_a_rate_within_budget_is_not_passed_off_as_proof(measured):
    findings = judged(tiny_case(budgets={"voltage": measured["none"].voltage_violation}), methods=["none"])
    assert f"as high as {measured['none'].voltage_bound:.2%}" in findings.answer[-1]


def test_a_certified_policy_over_its_budget_is_flagged_and_does_not_win():
    case = tiny_case(budgets={"voltage": 0.001})
    policy = training.train("none", case)
    policy.certificate = Certificate.of(policy, case, confidence=0.95)
    findings = judged(case, methods=[], policies={"unlucky": policy})
    assert findings.best is None
    assert findings.verdict(findings.trials[0]) == "certified"
    assert findings.cautions[0][1].startswith("Certified, but over its budget on the test days")


def test_failed_power_flows_are_counted_in_a_caution():
    findings = judged(tiny_case(load={"peak": 12.0}), methods=["none"])
    stats = findings.stats(findings.trials[0])
    assert 0 < stats.failed_steps < stats.steps
    assert f"failed at {stats.failed_steps:,} of {stats.steps:,} steps" in findings.cautions[0][1]


def test_baselines_that_are_plainly_over_share_one_line_of_refusal():
    comparison = compare(tiny_case(budgets={"voltage": 0.001}), methods=METHODS, certify=True)
    ((names, caution),) = Findings(comparison).cautions
    assert sorted(names.split(", ")) == sorted(METHODS)
    assert caution.startswith("Not certified")
