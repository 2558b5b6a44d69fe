import html
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distgrid_env as dg
import policies
from distgrid_bench.cli import build_app
from distgrid_bench.cli.arguments import parse_options
from tests.command_line import distgrid, write_tiny_case
from training.registry import METHODS

COMMANDS = [command.name for command in build_app().registered_commands]
IDLE = "def act(seen):\n    return [0.0] * 15\n"


def test_no_help_page_loads_a_numerical_library():
    script = f"""
import contextlib, sys
from distgrid_bench.cli import main
for words in [["--help"], ["--version"], *([name, "--help"] for name in {COMMANDS})]:
    with contextlib.suppress(SystemExit):
        main(words)
print(sorted(sys.modules.keys() & {{"distgrid_env", "numpy", "pandas", "torch", "matplotlib"}}))
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.count("Usage: distgrid") == len(COMMANDS) + 1
    assert printed.splitlines()[-1] == "[]"


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_an_example_and_its_flags_are_in_the_manual(command):
    page = distgrid(command, "--help").out
    assert f"  distgrid {command}" in page
    docs = Path(__file__).parents[3] / "docs"
    manual = "".join(file.read_text(encoding="utf-8") for file in docs.glob("*.md"))
    assert [flag for flag in re.findall(r"(?m)^  (--[a-z-]+)", page) if flag not in manual] == []


@pytest.mark.usefixtures("blank_pictures")
def test_bench_prints_a_table_that_fits_80_columns_and_the_reports_command_repeats_it(project):
    write_tiny_case(project / "my [red] case.toml", limits={"vuf_max_pct": 2.0})
    ran = distgrid("bench", "my [red] case.toml", "--methods", "None, ieee1547", "--option", "ieee1547.category=A")
    assert (ran.code, ran.err) == (0, "")
    assert ran.out.startswith("my [red] case: 54 test days")
    assert max(len(line) for line in ran.out.splitlines()[:-1]) <= 80
    out = project / "results" / "my [red] case"
    first = pd.read_csv(out / "results.csv").drop(columns="train_seconds")
    rate = first.query("method == 'none' and split == 'test'")["voltage_violation"].item()
    assert re.search(rf"(?m)^none +over +{rate:.2%}", ran.out)

    repeat = html.unescape(re.search(r"<pre>distgrid (.*)</pre>", (out / "report.html").read_text("utf-8"))[1])
    assert distgrid(*shlex.split(repeat), "--out", "again").code == 0
    pd.testing.assert_frame_equal(pd.read_csv("again/results.csv").drop(columns="train_seconds"), first)


def test_bench_succeeds_unless_every_controller_fails(project):
    Path("mine.py").write_text("def act(seen):\n    raise RuntimeError('[/bold] oops')\n")
    some = distgrid("bench", "case.toml", "--methods", "none", "--policy", "mine:act")
    assert some.code == 0
    assert "mine:act: Failed. RuntimeError: [/bold] oops (mine.py, line 2)" in some.out
    assert distgrid("bench", "case.toml", "--methods", "", "--policy", "mine:act").code == 1


def test_a_trained_policy_is_evaluated_and_exported(project):
    assert distgrid("train", "ieee1547", "case.toml", "--option", "category=A", "--out", "new/a.json").code == 0
    stats = dg.evaluate(policies.load_policy("new/a.json"), "case.toml", split="train")
    ran = distgrid("evaluate", "new/a.json", "case.toml", "--split", "train", "--out", "judged")
    assert f"{stats.voltage_violation:.2%}" in ran.out
    assert stats.nodes["violation"].idxmax() in ran.out
    (row,) = pd.read_csv("judged/results.csv").itertuples()
    assert (row.method, row.split, row.objective) == ("a.json", "train", pytest.approx(stats.objective))
    assert distgrid("export", "new/a.json", "case.toml", "--to", "opendss", "--out", "dss").code == 0
    assert Path("dss/master.dss").is_file()


def test_a_refused_certificate_exits_with_3_and_writes_nothing(project):
    refused = distgrid("train", "none", "case.toml", "--certify", "--out", "p.json")
    assert (refused.code, Path("p.json").exists()) == (3, False)
    assert refused.err.startswith("Not certified")
    write_tiny_case(project / "case.toml", budgets={"voltage": 0.9})
    assert "Certified on" in distgrid("train", "none", "case.toml", "--certify", "--out", "p.json").out
    assert re.search(r"p.json +certified", distgrid("evaluate", "p.json", "case.toml").out)

    write_tiny_case(project / "case.toml", budgets={"voltage": 0.8})
    void = distgrid("bench", "case.toml", "--methods", "", "--policy", "p.json")
    assert re.fullmatch(r"Warning: The certificate .* is void .*\n", void.err)


def test_powerflow_writes_every_nodes_voltage(project):
    assert distgrid("powerflow", "ieee37", "--out", "v.csv").code == 0
    table, feeder = pd.read_csv("v.csv", dtype={"node": str}), dg.load_feeder("ieee37")
    assert list(table.columns) == ["node", "volts", "angle_deg", "voltage_pu"]
    assert tuple(table["node"]) == feeder.node_names
    written = table["volts"] * np.exp(1j * np.deg2rad(table["angle_deg"]))
    np.testing.assert_allclose(written, dg.solve_power_flow(feeder).voltage_v[0])


def test_reproduce_passes_its_seed_and_moves_the_files_into_place(project, monkeypatch):
    def run(out, *, seed, progress):
        (out / "table.csv").write_text(str(seed))
        return pd.DataFrame({"cost": [1.25]})

    monkeypatch.setattr("distgrid_bench.reproduce.tuning.run", run)
    assert "1.25" in distgrid("reproduce", "tuning", "--seed", 4).out
    assert [path.read_text() for path in Path("results/reproduce-tuning").iterdir()] == ["4"]


def test_methods_lists_them_all_and_describes_options():
    assert all(name in distgrid("methods").out for name in METHODS)
    assert "category=B  (A | B)" in distgrid("methods", "ieee1547").out
    assert re.search(r"blocks=1 .*\n {6}\w", distgrid("methods", "ccopf-quantile").out)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("bench ieee31", "Did you mean"),
        ("bench case.toml --methods nnone", "Did you mean 'none'"),
        ("bench case.toml --option category=A", "like --option ieee1547.category=A"),
        ("bench case.toml --out case.toml", "it is a file"),
        ("train none case.toml --out case.toml", "this command's input"),
        ("train ieee1547 case.toml --option category=C --out p.json", "A, B"),
        ("evaluate case.toml case.toml", "not valid JSON"),
        ("evaluate voltvar case.toml", "For a built-in method"),
        ("export missing.json case.toml --to epri --out settings", "missing.json"),
        ("powerflow missing.dss", "missing.dss"),
        ("reproduce tunning", "Did you mean 'tuning'"),
        ("reproduce tuning --smartstar homes.csv", "voltvar alone"),
    ],
)
def test_bad_input_is_one_line_on_stderr_and_writes_nothing(project, line, words):
    ran = distgrid(*line.split())
    assert (ran.code, ran.out, ran.err.count("\n")) == (1, "", 1)
    assert words in ran.err
    assert [path.name for path in project.iterdir()] == ["case.toml"]


def test_option_values_are_read_as_toml_or_else_as_text():
    texts = ["m.steps=3", "m.rate=1e-3", "m.on=false", "m.hidden=[8, 8]", "m.name=a=b.c", "n.samples=null"]
    assert parse_options(texts, example="m.k=v") == {
        "m": {"steps": 3, "rate": 0.001, "on": False, "hidden": [8, 8], "name": "a=b.c"},
        "n": {"samples": None},
    }


@pytest.mark.parametrize("reaction", ["raise", "pass", "raise SystemError"])
def test_ctrl_c_stops_the_run_even_if_a_library_swallows_it(project, reaction):
    Path("out").mkdir()
    Path("out/results.csv").write_text("earlier")
    Path("mine.py").write_text(
        "import signal\ndef act(seen):\n    try:\n        signal.raise_signal(signal.SIGINT)\n"
        f"    except KeyboardInterrupt:\n        {reaction}\n    return [0.0] * 15\n"
    )
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        ran = distgrid("bench", "case.toml", "--methods", "none", "--policy", "mine:act", "--out", "out")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (ran.code, ran.err.strip()) == (130, "Interrupted.")
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


def test_a_real_process_copes_with_an_ascii_terminal_and_a_users_own_training_module(project):
    Path("training.py").write_text(IDLE)
    Path("policies").mkdir()
    Path("case.toml").rename("Zürich.toml")
    words = [sys.executable, "-m", "distgrid_bench", "evaluate", "training:act", "Zürich.toml"]
    ran = subprocess.run(words, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}, check=False)
    assert (ran.returncode, ran.stderr) == (0, b"")
    assert "training:act does not keep the risk budget" in ran.stdout.decode("ascii")
