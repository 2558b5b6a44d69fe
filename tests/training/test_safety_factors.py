import numpy as np
import pytest

from distgrid_env.errors import InputError
from training.safety_factors import cantelli_factor, gaussian_factor


def test_the_gaussian_factors_are_those_of_the_normal_table():
    assert [gaussian_factor(budget) for budget in (0.1, 0.05, 0.01)] == pytest.approx(
        [1.2816, 1.6449, 2.3263], abs=1e-4
    )


@pytest.mark.parametrize("ones", [1, 5, 30])
def test_all_or_nothing_errors_reach_the_cantelli_factor(ones):
    errors = np.arange(100) < ones
    assert cantelli_factor(ones / 100) == pytest.approx((1 - errors.mean()) / errors.std())


@pytest.mark.parametrize("factor", [gaussian_factor, cantelli_factor])
@pytest.mark.parametrize("budget", [0, -0.1, 0.6, 5, float("nan")])
def test_a_budget_out_of_range_is_refused(factor, budget):
    with pytest.raises(InputError, match="budget"):
        factor(budget)
