import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, stats

from distgrid_env.errors import InputError
from distgrid_env.evaluation.bound import block_rates, days_needed, paired_interval, violation_bound, worst_bound

STEPS = 96
TRIALS = 1000
LEAST_COVERAGE = 0.95 - 2 * np.sqrt(0.95 * 0.05 / TRIALS)

# Each kind of day: its true mean rate, and how to draw a day's chance that a step violates.
KINDS = {
    "skewed": (0.03, lambda rng, shape: rng.beta(0.15, 4.85, shape)),
    "all-or-nothing": (0.05, lambda rng, shape: 1.0 * (rng.random(shape) < 0.05)),
    "coin-toss": (0.5, lambda rng, shape: 1.0 * (rng.random(shape) < 0.5)),
    "rare-bad-days": (0.01 * 0.9 + 0.99 * 0.002, lambda rng, shape: np.where(rng.random(shape) < 0.01, 0.9, 0.002)),
}

fractions = st.floats(0, 1)
rate_lists = arrays(float, st.integers(1, 60), elements=fractions)


@pytest.mark.parametrize("days", [30, 100, 250, 1000])
@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_covers_the_true_mean_and_one_over_independent_steps_does_not(kind, days):
    truth, draw = KINDS[kind]
    rng = np.random.default_rng(days)
    violations = np.sort(rng.binomial(STEPS, draw(rng, (TRIALS, days))), axis=1)

    by_day = np.array([violation_bound(trial / STEPS) for trial in violations])
    total = violations.sum(axis=1)
    by_step = stats.beta.ppf(0.95, total + 1, days * STEPS - total)  # Clopper-Pearson

    print(f"\n{kind}, {days} days: by day {np.mean(by_day >= truth):.3f}, by step {np.mean(by_step >= truth):.3f}")
    assert np.mean(by_day >= truth) >= LEAST_COVERAGE
    assert np.mean(by_step >= truth) < 0.8


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("days", [1, 5, 30, 200])
def test_on_all_or_nothing_days_coverage_holds_for_every_true_mean(days, confidence):
    # Clopper-Pearson is the smallest bound with that coverage, so a valid one is never below it.
    for bad in range(days):
        exact = stats.beta.ppf(confidence, bad + 1, days - bad)
        assert violation_bound(np.arange(days) < bad, confidence=confidence) >= exact


def test_the_bound_is_where_the_mixed_wealth_reaches_its_goal():
    rates = np.random.default_rng(0).beta(0.3, 2, 80)

    def wealth(mean):
        bets = 0.999 / (1 - mean) / 2 ** np.arange(6)
        return np.prod(1 + np.outer(bets, mean - rates), axis=1) @ [0.8, 0.06, 0.05, 0.04, 0.03, 0.02]

    assert violation_bound(rates) == pytest.approx(optimize.brentq(lambda mean: wealth(mean) - 20, 0, 0.9), abs=1e-9)


def test_the_bound_is_tight_enough_to_certify_a_five_percent_budget():
    assert violation_bound(np.zeros(250)) <= 0.014
    assert violation_bound(np.zeros(60)) <= 0.056
    skewed = KINDS["skewed"][1](np.random.default_rng(0), (200, 250))
    assert np.mean([violation_bound(trial) for trial in skewed]) <= 0.045


@given(rate_lists, st.integers(0, 100))
def test_the_order_of_the_days_changes_nothing(rates, seed):
    assert violation_bound(np.random.default_rng(seed).permutation(rates)) == violation_bound(rates)


@given(rate_lists, fractions)
def test_the_bound_lies_above_the_mean_and_rises_with_the_rates_and_the_confidence(rates, floor):
    bound = violation_bound(rates)
    assert rates.mean() <= bound <= 1
    assert violation_bound(np.maximum(rates, floor)) >= bound - 1e-12
    assert violation_bound(rates, confidence=0.99) >= bound
    assert violation_bound(np.tile(rates, 2)) <= bound + 1e-12


@given(arrays(float, st.tuples(st.integers(1, 30), st.integers(1, 8)), elements=fractions))
def test_the_worst_bound_is_the_largest_of_the_columns(rates):
    assert worst_bound(rates) == pytest.approx(max(map(violation_bound, rates.T)), abs=1e-8)


def test_the_worst_bound_need_not_belong_to_the_worst_mean():
    rates = np.column_stack([np.full(100, 0.06), np.arange(100) < 5, np.zeros(100), np.arange(100) < 4])
    assert worst_bound(rates, confidence=0.9) == violation_bound(rates[:, 1], confidence=0.9)
    assert worst_bound(rates) > violation_bound(rates[:, 0])


def test_no_series_means_no_risk():
    assert worst_bound(np.zeros((5, 0))) == 0


def test_the_worst_bound_covers_the_worst_of_many_series_without_a_correction():
    rng = np.random.default_rng(1)
    means = np.r_[0.1, np.full(49, 0.02)]
    assert np.mean([worst_bound(rng.random((60, 50)) < means) >= 0.1 for _ in range(TRIALS)]) >= LEAST_COVERAGE


def test_a_block_has_the_mean_of_its_days():
    rates = np.array([[0.1, 1.0], [0.5, 0.0], [0.3, 0.0]])
    np.testing.assert_allclose(block_rates(rates, [7, 2, 7]), [[0.5, 0.0], [0.2, 0.5]])
    np.testing.assert_allclose(block_rates(rates[:, 0], ["b", "a", "b"]), [0.5, 0.2])


def test_unequal_blocks_restore_the_coverage_that_shared_weather_takes_from_days():
    rng = np.random.default_rng(2)
    by_day, by_block = [], []
    for _ in range(TRIALS):
        block = np.repeat(np.arange(30), rng.integers(1, 15, 30))
        rates = (rng.random(30) < 0.1)[block]
        by_day.append(violation_bound(rates) >= 0.1)
        by_block.append(violation_bound(block_rates(rates, block)) >= 0.1)
    print(f"\nshared weather: by block {np.mean(by_block):.3f}, by day {np.mean(by_day):.3f}")
    assert np.mean(by_block) >= LEAST_COVERAGE
    assert np.mean(by_day) < 0.9


@pytest.mark.parametrize("pattern", [[0.0], [0.03], [0.0, 0.08], [1.0] + [0.0] * 24])
def test_the_days_needed_are_just_enough(pattern):
    repeats = -(-days_needed(pattern, 0.05, confidence=0.9) // len(pattern))
    assert violation_bound(np.tile(pattern, repeats), confidence=0.9) <= 0.05
    assert violation_bound(np.tile(pattern, repeats - 1), confidence=0.9) > 0.05


def test_several_series_need_as_many_days_as_the_neediest():
    rates = np.column_stack([np.full(25, 0.045), np.arange(25) < 1, np.zeros(25)])
    assert days_needed(rates, 0.05) == days_needed(rates[:, 1], 0.05) > days_needed(rates[:, 0], 0.05)


@pytest.mark.parametrize(("rates", "budget"), [([0.05], 0.05), ([0.0, 0.2], 0.05), ([0.0], 0), ([0.0, 1.0], 0.5001)])
def test_no_number_of_days_helps_without_room_below_the_budget(rates, budget):
    assert days_needed(rates, budget) is None


def test_the_paired_interval_is_that_of_the_paired_t_test():
    rng = np.random.default_rng(3)
    a = rng.gamma(2, 50, 40)
    b = a + rng.normal(1, 0.5, 40)
    expected = stats.ttest_rel(a, b).confidence_interval(0.9)
    assert paired_interval(a, b, confidence=0.9) == pytest.approx((np.mean(a - b), *expected))


def test_one_day_says_nothing_of_a_difference_and_equal_controllers_have_none():
    assert paired_interval([3], [1]) == (2, -np.inf, np.inf)
    assert paired_interval([1, 5], [1, 5]) == (0, 0, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: violation_bound([]), "empty"),
        (lambda: violation_bound([0, np.nan]), r"daily_rates\[1\] is nan"),
        (lambda: violation_bound([0, 5]), "not percentages"),
        (lambda: violation_bound([-0.1]), "from 0 to 1"),
        (lambda: violation_bound(0.1), r"\(days,\)"),
        (lambda: violation_bound([[0.1, 0.2]]), r"\(days,\)"),
        (lambda: violation_bound(["low"]), "numbers"),
        (lambda: violation_bound([0], confidence=95), "confidence is 95"),
        (lambda: violation_bound([0], confidence=np.nan), "confidence is nan"),
        (lambda: worst_bound([0.1]), r"\(days, series\)"),
        (lambda: worst_bound([[0, 0], [np.inf, 0]]), r"\[1, 0\] is inf"),
        (lambda: block_rates([0, 0], [1]), "each of the 2 days"),
        (lambda: block_rates([0, 0], [1, np.nan]), "missing label"),
        (lambda: days_needed([0], 5), "budget is 5"),
        (lambda: paired_interval([1, 2], [1]), "same days"),
        (lambda: paired_interval([1, 2], [1, np.nan]), r"daily_b\[1\]"),
        (lambda: paired_interval([1, 2], [1, 2], confidence=1), "confidence is 1"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
