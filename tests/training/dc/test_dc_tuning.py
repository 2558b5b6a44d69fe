import numpy as np
import pytest

from distgrid_bench.reproduce.tuning import ERROR_BUSES, PUBLISHED, draw_errors, paper_system
from distgrid_env.errors import DataError, InfeasibleError, InputError
from training.dc import DcOpf, load_system, tune
from training.dc.tuning import violation_rate
from training.safety_factors import cantelli_factor, gaussian_factor


def gaussian(count, seed=0):
    return draw_errors("gaussian", count, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def opf():
    errors = gaussian(20_000)
    return DcOpf(paper_system(), ERROR_BUSES, errors - errors.mean(axis=0))


def test_the_papers_safety_factors_give_its_costs(opf):
    for row in PUBLISHED[PUBLISHED["errors"] == "gaussian"].itertuples():
        assert opf.solve(row.paper_safety_factor).cost == pytest.approx(row.paper_cost, rel=1e-3)


def test_the_gaussian_factor_spends_exactly_the_budget_on_gaussian_errors(opf):
    counter = opf.violations(opf.solve(gaussian_factor(0.05)), gaussian(100_000, seed=1))
    assert violation_rate(counter, joint=False) == pytest.approx(0.05, abs=0.003)


def test_the_counted_flows_are_those_of_a_dense_dc_power_flow(opf):
    system, dispatch, errors = paper_system(), opf.solve(0.5), gaussian(500, seed=2)
    incidence = np.eye(24)[system.branch_buses[:, 0]] - np.eye(24)[system.branch_buses[:, 1]]
    weighted = system.mw_per_radian[:, None] * incidence
    generation = dispatch.generation_mw - np.outer(errors.sum(axis=1), system.max_mw / system.max_mw.sum())
    injection = generation @ np.eye(24)[system.generator_bus] + errors @ np.eye(24)[[7, 14]] - system.load_mw
    flows = injection @ np.linalg.pinv(incidence.T @ weighted) @ weighted.T
    expected = (np.abs(flows) > system.rating_mw).mean(axis=0)
    assert expected.max() > 0.2
    assert opf.violations(dispatch, errors).rates[33:] == pytest.approx(expected)


@pytest.mark.parametrize("joint", [False, True])
def test_tuning_spends_the_budget_and_no_more(opf, joint):
    tuned = tune(opf, 0.05, joint=joint)
    assert 0.0497 <= tuned.rate <= 0.05
    assert tuned.dispatch.safety_factor == pytest.approx(2.2054 if joint else 1.6676, abs=0.06)


def test_tuning_keeps_the_budget_on_skewed_biased_errors_where_the_gaussian_factor_does_not():
    errors, unseen = 5 + np.random.default_rng(0).exponential(10, (2, 20_000, 2))
    opf = DcOpf(paper_system(), ERROR_BUSES, errors)
    tuned, cantelli = tune(opf, 0.02).dispatch, opf.solve(cantelli_factor(0.02))

    def rate(dispatch):
        return violation_rate(opf.violations(dispatch, unseen), joint=False)

    assert rate(cantelli) < rate(tuned) < 0.024 < rate(opf.solve(gaussian_factor(0.02)))
    assert tuned.cost < cantelli.cost


def test_a_budget_out_of_reach_reports_the_lowest_rate():
    with pytest.raises(InfeasibleError, match=r"lowest rate reached is 0\.\d"):
        tune(DcOpf(load_system("rts24"), ERROR_BUSES, 30 * gaussian(1000)), 0.01)


def test_a_load_that_cannot_be_served_is_reported():
    with pytest.raises(InfeasibleError, match="even with no margins"):
        tune(DcOpf(load_system("rts24"), ERROR_BUSES, gaussian(100) - 1000), 0.1)


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        (np.ones((50, 2)), "singular"),
        (gaussian(1), "Too few samples"),
        (gaussian(19), "at least 20"),
        (gaussian(50).T, "shape"),
        ([[0, 1], [np.nan, 2]], "row 1, column 0"),
        ([["a", "b"]], "numbers"),
    ],
)
def test_unusable_errors_are_refused_with_the_cause(errors, cause):
    with pytest.raises(DataError, match=cause):
        tune(DcOpf(paper_system(), ERROR_BUSES, errors), 0.05)


def test_perfectly_correlated_errors_are_accepted():
    assert tune(DcOpf(paper_system(), ERROR_BUSES, gaussian(1000)[:, [0, 0]]), 0.05).rate == pytest.approx(0.05)


def test_an_unknown_bus_and_bad_participation_are_refused():
    with pytest.raises(InputError, match="no bus 99"):
        DcOpf(paper_system(), [8, 99], gaussian(10))
    with pytest.raises(InputError, match="33 finite weights"):
        DcOpf(paper_system(), ERROR_BUSES, gaussian(10), participation=[1, 2])
