import pandas as pd
import pytest

import distgrid_env as dg
from distgrid_bench.advice import many
from distgrid_bench.advice.files import FILES
from tests.command_line import distgrid
from tests.planted import write_planted


@pytest.fixture(scope="module")
def advised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advise")
    more = 'new "load.+<b>x" bus1=s1.1 phases=1 kv=0.277 kw=1'
    case = write_planted(folder / "model", setpoint_v=128, more=more, tables={"advise": {"placements": 1}})
    return distgrid("advise", case, "--out", folder / "deep" / "advice"), folder / "deep" / "advice"


def test_the_answer_opens_with_what_to_change(advised):
    ran, out = advised
    assert ran.code == 0
    assert sorted(path.name for path in out.iterdir()) == sorted(FILES)
    text = " ".join(ran.out.split())
    assert text.startswith(
        "Change 1 of the utility's settings. That keeps the budgets with no upgrade. 1. Lower the set point"
    )
    assert "8 of 8 customers stay within the voltage limits for 95% of the time, against " in text
    assert "Certified" in text


def test_the_case_and_the_policy_reproduce_the_figures_and_the_certificate(advised, tmp_path):
    _, out = advised
    assert distgrid("evaluate", out / "policy.json", out / "case.toml", "--out", tmp_path).code == 0
    again = pd.read_csv(tmp_path / "results.csv").iloc[0]
    results = pd.read_csv(out / "results.csv")
    (row,) = results[results["best"]].to_dict("records")
    assert (row["method"], row["split"], row["verdict"], again["verdict"]) == (
        "advice",
        "test",
        "certified",
        "certified",
    )
    for column in ("voltage_violation", "customers_within", "lost_kwh", "switches", "voltage_max_pu"):
        assert again[column] == pytest.approx(row[column], rel=1e-9)


def test_the_export_has_the_new_set_point(advised, tmp_path):
    _, out = advised
    ran = distgrid("export", out / "policy.json", out / "case.toml", "--to", "opendss", "--out", tmp_path)
    assert (ran.code, ran.err) == (0, "")
    volts = dg.load_case(out / "case.toml").settings.feeder.regulators["reg"].setpoint_v
    assert f"VReg={volts:g} " in (tmp_path / "utility.dss").read_text(encoding="utf-8")


def test_each_customer_has_a_row_and_names_stay_text(advised):
    _, out = advised
    customers = pd.read_csv(out / "customers.csv").set_index("customer")
    assert len(customers) == 8
    assert customers["within_after"].all()
    assert customers["cause"].notna().equals(~customers["within_before"])
    assert not customers.loc["'+<b>x", "within_before"]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "+&lt;b&gt;x" in page
    assert "<b>x" not in page


def test_the_advice_never_replaces_the_case_that_it_was_given(tmp_path):
    case = write_planted(tmp_path)
    before = case.read_bytes()
    ran = distgrid("advise", case, "--out", tmp_path)
    assert (ran.code, case.read_bytes()) == (1, before)
    assert "it is this command's input" in ran.err


def test_an_unknown_name_under_advise_is_refused_even_if_no_change_is_needed(tmp_path):
    case = write_planted(tmp_path, setpoint_v=121, tables={"advise": {"regulators": ["rge"]}})
    ran = distgrid("advise", case, "--out", tmp_path / "out")
    assert ran.code == 1
    assert "advise: the feeder has no regulator 'rge'. Did you mean 'reg'?" in ran.err


@pytest.mark.usefixtures("blank_pictures")
def test_many_feeders_are_ranked_a_failure_is_a_row_and_finished_ones_are_kept(tmp_path, monkeypatch):
    executed = []

    def in_this_process(jobs, workers):
        for job in jobs:
            executed.append(job.name)
            yield job, job.execute()

    monkeypatch.setattr("distgrid_bench.study.runner.run_locally", in_this_process)
    cases = [
        write_planted(tmp_path / name, **fault)
        for name, fault in (("sound", {}), ("broken", {}), ("high", {"source_pu": 1.07}))
    ]
    (tmp_path / "broken" / "Master.dss").unlink()
    out = tmp_path / "out"
    assert distgrid("advise", *cases, "--out", out).code == 0
    table = pd.read_csv(out / "results.csv")
    assert list(table.columns) == list(many.COLUMNS)
    assert table[["case", "status"]].to_numpy().tolist() == [
        ["high-case", "ok"],
        ["sound-case", "ok"],
        ["broken-case", "failed"],
    ]
    assert "Master.dss" in table["message"].iloc[2]
    assert dg.load_case(out / "high-case" / "case.toml").settings.feeder.source_pu < 1.05

    executed.clear()
    write_planted(tmp_path / "high", source_pu=1.08)
    assert "1 of 3 came from the folder" in distgrid("advise", *cases, "--out", out).out
    assert executed == ["high-case"]
    assert pd.read_csv(out / "results.csv").iloc[1].equals(table.iloc[1])


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_workers_in_other_processes_give_the_same_advice(advised, tmp_path, on_dask):
    cases = [advised[1].parents[1] / "model" / "case.toml", write_planted(tmp_path / "sound")]
    if on_dask:
        distributed = pytest.importorskip("distributed")
        options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
        with distributed.LocalCluster(**options) as cluster:
            ran = distgrid("advise", *cases, "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address)
    else:
        ran = distgrid("advise", *cases, "--out", tmp_path / "out", "--workers", 1)
    assert ran.code == 0
    for name in ("policy.json", "customers.csv"):
        assert (tmp_path / "out" / "model-case" / name).read_bytes() == (advised[1] / name).read_bytes()
