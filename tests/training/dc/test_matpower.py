import numpy as np
import pytest

from distgrid_env.errors import CaseError
from training.dc import DcOpf, load_system

# A triangle of equal lines. Bus numbers are neither sorted nor consecutive.
TRIANGLE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
30 1 90 0 0 0 1 1 0 230 1 1.1 0.9;
10 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
20 2 0 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
10 0 0 0 0 1 100 1 200 0;
20 0 0 0 0 1 100 1 100 0;
];
mpc.branch = [
10 20 0 0.1 0 0 0 0 0 0 1;
10 30 0 0.1 0 50 0 0 0 0 1;
20 30 0 0.1 0 0 0 0 0 0 1;
];
mpc.gencost = [
2 0 0 2 10 0;
2 0 0 2 20 0;
];
"""


@pytest.fixture
def dispatch(tmp_path):
    def solve(text, encoding="utf-8"):
        path = tmp_path / "case.m"
        path.write_bytes(text.encode(encoding))
        return DcOpf(load_system(path), [30], [-1, 1]).solve(0)

    return solve


def test_the_bundled_system_has_the_published_totals():
    system = load_system("rts24")
    assert (len(system.bus_numbers), len(system.max_mw), len(system.rating_mw)) == (24, 33, 38)
    assert (system.load_mw.sum(), system.max_mw.sum()) == (2850, 3405)


def test_a_congested_triangle_has_the_dispatch_worked_by_hand(dispatch):
    result = dispatch(TRIANGLE)  # the limited line carries 2/3 of the cheap unit and 1/3 of the dear one
    assert result.generation_mw == pytest.approx([60, 30], abs=1e-4)
    assert result.flow_mw == pytest.approx([10, 50, 40], abs=1e-4)
    assert result.cost == pytest.approx(1200)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TRIANGLE.replace("\n", "\r\n"), "utf-8-sig"),
        (TRIANGLE, "utf-16"),
        (TRIANGLE.replace(" 0", ", 0"), "utf-8"),
        (TRIANGLE.replace(";\n2", "; 2"), "utf-8"),
        (TRIANGLE.replace("];", "]"), "utf-8"),
        (TRIANGLE.replace("1 100 1 200", "1 100 ... wrapped\n 1 200"), "utf-8"),
        ("% mpc.bus = [1 2 3]; Zürich\n%{\nmpc.gen = [\n1];\n%}\n" + TRIANGLE, "utf-8"),
        (TRIANGLE.replace("2 0 0 2 20 0;", "2 0 0 2 20 0;\n2 0 0 2 99 0;\n2 0 0 2 99 0;"), "utf-8"),
        (TRIANGLE.replace("30 1 90 0 0", "30 1 80 0 10"), "utf-8"),
        (TRIANGLE.replace("10 30 0 0.1 0 50 0 0 0", "10 30 0 0.05 0 50 0 0 2"), "utf-8"),
        (TRIANGLE.replace("mpc.branch = [", "mpc.branch = [\n10 30 0 0.1 0 0 0 0 0 0 0;"), "utf-8"),
        (TRIANGLE.replace("mpc.bus = [", "mpc.bus = [\n40 4 7 0 0 0 1 1 0 230 1 1.1 0.9;"), "utf-8"),
    ],
)
def test_other_ways_of_writing_the_same_case_give_the_same_cost(dispatch, text, encoding):
    assert dispatch(text, encoding).cost == pytest.approx(1200)


def test_a_piecewise_cost_stops_the_cheap_unit_at_its_knee(dispatch):
    result = dispatch(TRIANGLE.replace("2 0 0 2 10 0;", "1 0 0 3 0 0 40 400 200 5200;"))
    assert result.generation_mw == pytest.approx([40, 50], abs=1e-4)
    assert result.cost == pytest.approx(1400)


def test_a_phase_shifter_drives_a_loop_flow(dispatch):
    result = dispatch(TRIANGLE.replace("10 30 0 0.1 0 50 0 0 0 0", "10 30 0 0.1 0 0 0 0 0 3"))
    assert result.flow_mw[1] == pytest.approx(60 - 100 * np.radians(3) / 0.3, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no mpc.bus"),
        (TRIANGLE.partition("mpc.gencost")[0], "no mpc.gencost"),
        (TRIANGLE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", "MATLAB code"),
        (TRIANGLE + "mpc.dcline = [10 20 1 0 0];", "HVDC"),
        (TRIANGLE.replace("30 1 90", "30 1 9*10"), "row 1 of mpc.bus"),
        (TRIANGLE.replace("30 1 90", "30 1 NaN"), "row 1 of mpc.bus"),
        (TRIANGLE.replace("30 1 90", "30 90"), "row 1 of mpc.bus"),
        (TRIANGLE.replace("30 1 90", "20 1 90"), "same bus number"),
        (TRIANGLE.replace("20 30 0 0.1", "20 31 0 0.1"), "bus 31"),
        (TRIANGLE.replace("20 30 0 0.1", "20 30 0 0"), "20-30 has no reactance"),
        (TRIANGLE.replace("mpc.bus = [", "mpc.bus = [\n40 1 7 0 0 0 1 1 0 230 1 1.1 0.9;"), "island"),
        (TRIANGLE.replace("100 1 ", "100 0 "), "no generator"),
        (TRIANGLE.replace("2 0 0 2 20 0;", ""), "1 rows for 2"),
        (TRIANGLE.replace("2 0 0 2 20 0", "2 0 0 4 1 0 20 0"), "row 2 of mpc.gencost"),
        (TRIANGLE.replace("2 0 0 2 20 0", "1 0 0 3 0 0 40 400 200 500"), "row 2 of mpc.gencost"),
    ],
)
def test_a_case_that_cannot_be_modelled_is_refused_with_its_name_and_the_cause(dispatch, text, cause):
    with pytest.raises(CaseError, match=rf"case\.m.*{cause}"):
        dispatch(text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(CaseError, match=r"absent\.m"):
        load_system(tmp_path / "absent.m")
