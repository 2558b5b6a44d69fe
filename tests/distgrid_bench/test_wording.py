import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from distgrid_bench.wording import number, percent, with_margin


@given(st.floats(-1e12, 1e12, allow_subnormal=False))
def test_a_number_reads_back_close_to_its_value(value):
    tolerance = 5.1e-4 if abs(value) >= 1e-4 else 5.1e-2
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=tolerance, abs=0)


@pytest.mark.parametrize(("rate", "text"), [(0, "0%"), (1e-7, "<0.01%"), (0.0504, "5.04%"), (math.nan, "-")])
def test_a_rate_is_not_rounded_to_zero_or_onto_its_budget(rate, text):
    assert percent(rate) == text


@pytest.mark.parametrize(
    ("interval", "texts"),
    [
        ((0.674, 0.354, 0.994), ("+0.67", "0.32")),
        ((-1500, -1750, -1250), ("-1,500", "250")),
        ((2, -math.inf, math.inf), ("+2.00", "")),
    ],
)
def test_a_difference_has_the_decimals_of_its_margin(interval, texts):
    assert with_margin(interval) == texts
