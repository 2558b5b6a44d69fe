import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats as scipy_stats

import distgrid_env as dg
import policies
import training
from distgrid_bench import bench
from distgrid_bench.results import COLUMNS
from distgrid_bench.trial import run_method
from distgrid_env.errors import import_extra
from distgrid_env.schema import Section
from policies import Policy
from tests.cases import tiny_case
from training.registry import METHODS, Method

INVERTERS = 15


def constant(value):
    def act(observations):
        return np.full((len(observations), INVERTERS), value)

    act.batched = True
    return act


def _infeasible(case, options: Section, *, seed, progress) -> Policy:
    raise dg.InfeasibleError("Node 611.3 stays low.")


def _needs_extra(case, options: Section, *, seed, progress) -> Policy:
    return import_extra("no_such_library", "rl")


@pytest.fixture
def doomed_methods(monkeypatch):
    for name, fit in (("hopeless", _infeasible), ("exotic", _needs_extra)):
        monkeypatch.setitem(METHODS, name, Method(f"{__name__}:{fit.__name__}", name))


@pytest.fixture(scope="module")
def table():
    return bench(tiny_case(), methods=["ieee1547", "none"], policies={"boost": constant(0.2)})


def test_there_is_a_row_for_each_controller_and_split(table):
    expected = [(name, split) for name in ("ieee1547", "none", "boost") for split in ("train", "calibration", "test")]
    assert list(zip(table["method"], table["split"], strict=True)) == expected


def test_a_row_holds_everything_that_evaluate_reports(table):
    summary = dg.evaluate(training.train("ieee1547", tiny_case()), tiny_case()).summary()
    row = table.set_index(["method", "split"]).loc["ieee1547", "test"]
    assert row[list(summary)].to_dict() == pytest.approx(summary)


def test_training_days_get_no_bound(table):
    assert (table["voltage_bound"].isna() == (table["split"] == "train")).all()


def test_the_verdict_follows_each_rows_own_rate():
    rows = bench(tiny_case(budgets={"voltage": 1.0}), methods=["none"])
    between = rows["voltage_violation"].sort_values().iloc[:2].mean()
    rows = bench(tiny_case(budgets={"voltage": between}), methods=["none"]).sort_values("voltage_violation")
    assert list(rows["verdict"]) == ["within", "over", "over"]


def test_the_cost_difference_is_scipys_paired_interval_against_none(table):
    boost, idle = (dg.evaluate(constant(value), tiny_case()).days["objective"] for value in (0.2, 0.0))
    row = table.set_index(["method", "split"]).loc["boost", "test"]
    assert row["compared_with"] == "none"
    assert row["objective_difference"] == pytest.approx((boost - idle).mean())
    interval = scipy_stats.ttest_rel(boost, idle).confidence_interval(0.95)
    assert (row["objective_difference_low"], row["objective_difference_high"]) == pytest.approx(tuple(interval))


def test_blocks_of_days_are_the_units_of_the_interval():
    case = tiny_case(split={"block_days": 7})
    row = bench(case, methods=["none"], policies={"boost": constant(0.2)}).iloc[-1]
    boost, idle = (dg.evaluate(constant(value), case).days["objective"] for value in (0.2, 0.0))
    weekly = (boost - idle).groupby((boost.index - case.days.dates.min()).days // 7).mean()
    interval = scipy_stats.ttest_1samp(weekly, 0).confidence_interval(0.95)
    assert (row["objective_difference_low"], row["objective_difference_high"]) == pytest.approx(tuple(interval))


def test_controllers_that_go_wrong_say_why_and_the_others_finish(doomed_methods):
    own = {"crash": lambda seen: {}["gain"], "nan": constant(np.nan), "short": lambda seen: [0.0], "fine": constant(0)}
    table = bench(tiny_case(), methods=["hopeless", "exotic", "none"], policies=own)
    assert tuple(table.columns) == COLUMNS
    rows = table[table["split"] == "test"].set_index("method")
    assert list(rows["status"]) == ["infeasible", "failed", "ok", "failed", "failed", "failed", "ok"]
    assert rows.loc[rows["status"] != "ok", "voltage_violation"].isna().all()
    assert rows.loc["hopeless", "message"] == "Node 611.3 stays low."
    assert 'pip install ".[rl]"' in rows.loc["exotic", "message"]
    crash = r"KeyError: 'gain' \(test_comparison.py, line \d+\)\. Policy '<lambda>', at step 0 \(00:00\) of [-\d]+\."
    assert re.fullmatch(crash, rows.loc["crash", "message"])
    assert "step 0" in rows.loc["nan", "message"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"methods": ["none", "voltvra"]}, "Did you mean 'voltvar'"),
        ({"methods": ["none", "ieee1547"], "options": {"ieee1547": {"catgory": "A"}}}, "Did you mean 'category'"),
        ({"methods": ["none"], "options": {"ieee1547": {"category": "A"}}}, "not in this run"),
        ({"methods": ["none"], "policies": {"none": constant(0)}}, "another name"),
        ({"methods": ["none"], "policies": [constant(0)]}, "by name"),
        ({"methods": ["none"], "policies": {"saved": "missing.json"}}, "missing.json"),
        ({"methods": ["none"], "seed": -1}, "whole number"),
        ({"methods": ["none"], "out": __file__}, "it is a file"),
        ({"methods": []}, "nothing to compare"),
    ],
)
def test_bad_input_is_refused_before_any_training(arguments, words, monkeypatch):
    monkeypatch.setattr("distgrid_bench.trial.train", lambda *given, **named: pytest.fail("training began"))
    with pytest.raises(dg.InputError, match=words):
        bench(tiny_case(), **arguments)


def test_a_methods_rows_are_plain_json():
    rows = run_method("none", tiny_case()).rows()
    assert json.loads(json.dumps(rows, allow_nan=False)) == rows
    assert {type(value) for row in rows for value in row.values()} <= {str, int, float}


def test_certifying_gives_a_verdict_or_the_reason_for_refusal():
    loose, strict = (bench(tiny_case(budgets={"voltage": b}), methods=["none"], certify=True) for b in (0.5, 0.001))
    assert set(loose["verdict"]) == {"certified"}
    assert set(strict["verdict"]) == {"over"}
    assert strict["message"].str.startswith("Not certified").all()


def test_a_void_certificate_is_no_verdict_and_the_row_says_so():
    policy = training.train("none", tiny_case(budgets={"voltage": 0.5}), certify=True)
    with pytest.warns(dg.DistgridWarning, match="void"):
        table = bench(tiny_case(budgets={"voltage": 0.6}), methods=[], policies={"old": policy})
    assert set(table["verdict"]) == {"within"}
    assert table["message"].str.contains("void: the budgets have changed").all()


@pytest.mark.usefixtures("blank_pictures")
def test_the_folder_holds_the_table_and_policies_that_load(tmp_path):
    options = {"ieee1547": {"category": "A"}}
    table = bench(tiny_case(), methods=["ieee1547"], policies={"=1+1": constant(0.1)}, options=options, out=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["policies", "report.html", "results.csv"]
    saved = pd.read_csv(tmp_path / "results.csv")
    assert list(saved["method"].unique()) == ["ieee1547", "'=1+1"]
    np.testing.assert_allclose(saved["objective"], table["objective"])
    policy = policies.load_policy(tmp_path / saved["policy_file"][0], tiny_case())
    assert policy.details["options"] == {"category": "A"}
    assert dg.evaluate(policy, tiny_case(), split="train").objective == pytest.approx(saved["objective"][0])


@pytest.mark.usefixtures("blank_pictures")
def test_a_new_run_sets_aside_its_forerunners_policies_and_touches_nothing_else(tmp_path):
    bench(tiny_case(), methods=["none", "ieee1547", "power-factor"], out=tmp_path)
    folder = tmp_path / "policies"
    (folder / "voltvar.json").write_text("the user's own")
    pd.read_csv(tmp_path / "results.csv").to_csv(tmp_path / "results.csv", sep=";", decimal=",", encoding="utf-16")
    bench(tiny_case(), methods=["none"], policies={"kept": folder / "power-factor.json"}, out=tmp_path)
    files = {path.relative_to(folder).as_posix() for path in folder.rglob("*.json")}
    assert files == {"none.json", "power-factor.json", "voltvar.json", "earlier/ieee1547.json"}


def test_the_manual_describes_every_column():
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
    assert [column for column in COLUMNS if f"`{column}`" not in manual] == []
