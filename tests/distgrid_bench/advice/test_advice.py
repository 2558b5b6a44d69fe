from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import distgrid_env as dg
import training
from distgrid_bench.advice import sentences
from distgrid_bench.advice.advice import advise
from distgrid_bench.advice.causes import drops_at
from distgrid_bench.advice.many import result_of, write_folder
from distgrid_bench.advice.screen import Screen
from distgrid_bench.advice.search import keys_of
from tests.own_files import sun, table
from tests.planted import planted

NO_TRAINING = {"advise": {"standard_settings": 0, "each_inverter": False}}
HELD = {"source_change_pu": 0, "off_load_steps": 0}


def changed(advice):
    return keys_of(advice.remedy.changes)


def test_a_sound_feeder_is_left_alone_and_certified(tmp_path):
    advice = advise(planted(tmp_path, setpoint_v=121))
    assert (advice.remedy.step, sentences.actions(advice)) == ("nothing", [])
    assert advice.remedy.policy.certificate.why_void(advice.remedy.policy, advice.case) is None
    assert sentences.headline(advice).startswith("No change is needed")


@pytest.mark.parametrize(("source_pu", "side"), [(1.07, "high"), (0.95, "low")])
def test_a_source_off_its_voltage_is_the_one_change(tmp_path, source_pu, side):
    advice = advise(planted(tmp_path, source_pu=source_pu))
    assert list(changed(advice)) == ["source_pu"]
    assert abs(changed(advice)["source_pu"] - 1) < abs(source_pu - 1)
    assert advice.remedy.policy.method == "none"
    assert advice.before["test"].customers_within < 0.5 < advice.after["test"].customers_within == 1
    assert advice.causes["south1"] == f"{side} voltage: it is already {side} at the supply"


@pytest.mark.parametrize("setpoint_v", [113, 128])
def test_a_wrong_set_point_is_the_one_change(tmp_path, setpoint_v):
    advice = advise(planted(tmp_path, setpoint_v=setpoint_v))
    assert list(changed(advice)) == ["regulators"]
    assert 116 <= changed(advice)["regulators"]["reg"]["setpoint_v"] <= 125
    assert advice.after["test"].within_budget
    assert advice.causes["mill"].endswith("at regulator reg")
    assert "north1" not in advice.causes


def test_a_wrong_off_load_tap_is_the_one_change(tmp_path):
    advice = advise(planted(tmp_path, south_tap=0.925))
    assert list(changed(advice)) == ["off_load_taps"]
    assert 0.95 <= changed(advice)["off_load_taps"]["south"] <= 1


def test_a_capacitor_that_is_too_large_is_switched_out(tmp_path):
    advice = advise(planted(tmp_path, more="new capacitor.big bus1=b kv=12.47 kvar=6000"))
    assert changed(advice) == {"capacitors": {"big": False}}


@pytest.mark.parametrize(
    ("fault", "element"), [({"north_kva": 8}, "transformer.north"), ({"north_km": 3}, "line.north")]
)
def test_a_weak_branch_is_named_and_made_no_stronger_than_it_must_be(tmp_path, fault, element):
    case = planted(tmp_path, tables=NO_TRAINING, **fault)
    advice = advise(case)
    assert (advice.remedy.step, list(changed(advice)), list(changed(advice)["upgrades"])) == (
        "upgrade",
        ["upgrades"],
        [element],
    )
    assert advice.after["test"].within_budget
    assert element.replace(".", " ") in advice.causes["north2"]
    halved = advice.advised.with_settings(
        feeder={"upgrades": {element: max(changed(advice)["upgrades"][element] / 2, 1)}}
    )
    assert not dg.evaluate(advice.remedy.policy, halved, split="train").within_budget


def test_an_overloaded_transformer_gets_the_rating_that_it_needs(tmp_path):
    limits = {"transformer_loading": 1.0, "voltage_min_pu": 0.85}
    advice = advise(planted(tmp_path, north_kva=20, tables=NO_TRAINING | {"limits": limits}))
    assert list(changed(advice)) == ["upgrades"]
    assert advice.remedy.policy.method == "none"
    assert advice.before["test"].rate("transformer") > 0.05 >= advice.after["test"].rate("transformer")


def test_an_overload_that_the_case_does_not_limit_is_still_mentioned(tmp_path):
    advice = advise(planted(tmp_path, north_kva=20, tables={"limits": {"voltage_min_pu": 0.85}}))
    assert (advice.remedy.step, list(advice.overloads)) == ("nothing", ["north"])
    assert "north reaches" in " ".join(sentences.cautions(advice))


def test_curves_are_advised_when_the_utilitys_settings_may_not_move(tmp_path):
    roofs = [{"loads": ["north1", "north2", "north3"], "kw": 60.0}]
    advice = advise(planted(tmp_path, source_pu=1.04, tables={"advise": HELD, "inverters": roofs}))
    assert (changed(advice), advice.remedy.enough) == ({}, True)
    assert advice.remedy.policy.method in ("grid-code", "voltvar-watt")
    assert advice.after["test"].customers_within > advice.before["test"].customers_within


def test_when_nothing_is_enough_the_advice_says_so(tmp_path):
    tables = {"advise": NO_TRAINING["advise"] | HELD}
    advice = advise(planted(tmp_path, source_pu=1.09, tables=tables))
    assert not advice.remedy.enough
    assert advice.remedy.policy.certificate is None
    assert "upgrades" not in changed(advice)
    assert sentences.headline(advice).startswith("No remedy that was tried is enough")


def test_customers_who_are_set_aside_are_named_with_their_upgrade(tmp_path):
    advice = advise(planted(tmp_path, north_kva=6, tables={"budgets": {"customers": 0.5}}))
    assert advice.remedy.step == "nothing"
    assert sentences.headline(advice).endswith("but for 3 customers. However, transformer north is overloaded.")
    upgrades, served, left_out = advice.for_the_rest
    assert (list(keys_of(upgrades)["upgrades"]), served, left_out) == (["transformer.north"], 3, 3)


def test_changing_the_test_days_changes_no_advice(tmp_path):
    roofs = [{"loads": ["north1", "north2", "north3"], "kw": 60.0}]
    tables = {"budgets": {"customers": 0.8}, "advise": {"placements": 2}, "inverters": roofs}
    case = planted(tmp_path, source_pu=1.06, setpoint_v=127, tables=tables)
    load_kw, shares = table(case, "load_kw"), table(case, "available_kw") / case.inverters.kw
    is_test = np.isin(np.arange(len(case.days)), case.days_of("test"))[:, None, None]
    first, second = (
        advise(
            case.with_days(load_kw=load_kw * np.where(is_test, factor, 1), pv_pu=shares / np.where(is_test, factor, 1))
        )
        for factor in (1, 6)
    )
    assert len(first.remedy.changes) == 2
    assert first.after["test"].within_budget
    assert not second.after["test"].within_budget
    assert (changed(first), first.remedy.policy) == (changed(second), second.remedy.policy)
    assert first.capacities == second.capacities
    assert "but not on the test days" in " ".join(sentences.cautions(second))


def test_the_hosting_capacity_is_where_a_full_count_breaks_the_budget(tmp_path):
    case = planted(tmp_path, source_pu=1.04, tables={"advise": {"placements": 2}})
    own, other = advise(case).capacities[0]
    assert own.limit.startswith("high voltage at ")
    assert other.kw != own.kw

    def keeps(kw):
        sized = case.with_settings(pv={"scale": kw / case.inverters.kw.sum()})
        return dg.evaluate(training.train("none", sized), sized, split="train").within_budget

    assert keeps(0.95 * own.kw)
    assert not keeps(1.15 * own.kw)


def test_each_branchs_drop_is_what_strengthening_it_a_little_gives_back(tmp_path):
    """With loads of constant current, which the shares assume."""
    case = planted(tmp_path, north_kva=30, more="batchedit load..* model=5 vminpu=0.5", tables={"pv": {"scale": 1e-6}})
    screen = Screen(case, case.active_budgets)
    estimate = screen.estimate(screen.case, training.train("none", case))
    series = np.array([screen.table.places.index("n1.2")])
    drops = drops_at(screen, screen.case, replace(estimate, high=np.zeros_like(estimate.high)), series)
    step = screen.case.days.at(*screen.when(estimate.row[series]))
    for element in ("transformer.north", "line.north", "line.trunk"):
        stronger = screen.under({"upgrades": {element: 1.001}})
        rise_pu = (stronger.solve(step).voltage_pu - screen.case.solve(step).voltage_pu)[0, series[0]]
        assert drops.towards_limit_pu[0, drops.elements.index(element)] == pytest.approx(rise_pu / 0.001, rel=0.08)


@pytest.mark.usefixtures("blank_pictures")
def test_advice_on_a_recorded_source_is_the_same_when_its_case_is_read_again(tmp_path):
    hours = pd.date_range("2024-05-20", periods=24 * 20, freq="h", name="time")
    pd.DataFrame({"volts": 1.06 + 0.005 * np.sin(np.arange(len(hours)))}, hours).to_csv(tmp_path / "source.csv")
    sun().add_suffix("_kw").to_csv(tmp_path / "sun.csv")
    tables = {"source": {"file": "source.csv"}, "pv": {"file": "sun.csv"}, "advise": {"placements": 2}}
    tables |= {"days": {"step_minutes": 30, "ignoring_share": 0.2}, "split": {"shares": [0.5, 0.25, 0.25]}}
    advice = advise(planted(tmp_path, tables=tables))
    assert changed(advice)["source_pu"] < 1
    assert advice.refusal.startswith("Not certified, because the data falls short")
    write_folder(result_of(advice, "advise"), advice.case, tmp_path / "out")
    again = dg.evaluate(advice.remedy.policy, tmp_path / "out" / "case.toml")
    assert again.voltage_max_pu == pytest.approx(advice.after["test"].voltage_max_pu, abs=1e-9)
    assert again.voltage_max_pu < 1.05 < advice.before["test"].voltage_max_pu
