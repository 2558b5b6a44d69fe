"""Commands, flags, methods, options, the keys of a case file, and the columns of results."""

import re
import runpy
import sys

import pandas as pd
import pytest

import distgrid_env as dg
from policies import load_policy
from tests.release.record import POLICIES, SMALL_CASE, assert_as_released


@pytest.fixture
def distgrid(monkeypatch, capsys):
    def printed(*words):
        monkeypatch.setattr(sys, "argv", ["distgrid", *map(str, words)])
        monkeypatch.setattr(sys, "path", list(sys.path))
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("distgrid_bench", run_name="__main__")
        assert not stop.value.code
        return capsys.readouterr().out

    return printed


def flags(text):
    """Each flag of a help text: whether it takes a value, whether it is required, and any default."""
    found = {}
    for entry in re.split(r"\n  (?=-)", text.partition("\nOptions:")[2])[1:]:
        flag, value = re.search(r"(--[\w-]+)( \S)?", entry).groups()
        default = re.search(r"\[default:\s+([^\];]+)", entry)
        words = [value and "value", "[required]" in entry and "required", default and f"default {default[1]}"]
        found[flag] = ", ".join(filter(None, words))
    return found


def test_every_command_keeps_its_arguments_and_flags(distgrid):
    overview = distgrid("--help")
    found = {"distgrid": flags(overview)}
    for command in re.findall(r"(?m)^  (\w+)", overview.partition("\nCommands:")[2]):
        text = distgrid(command, "--help")
        usage = text.splitlines()[0].partition("[OPTIONS]")[2]
        found[command] = flags(text) | {"arguments": re.findall(r"[A-Z]+", usage)}
        found[command]["required flags"] = sum("required" in flag for flag in flags(text).values())
    assert_as_released("commands", found)


def test_every_method_keeps_its_options_and_their_defaults(distgrid):
    methods = re.findall(r"(?m)^([a-z][\w-]*)  ", distgrid("methods"))[1:]
    found = {method: dict(re.findall(r"(?m)^  (\w+)=(\S*)", distgrid("methods", method))) for method in methods}
    assert_as_released("methods", found)


def test_a_case_file_of_version_1_keeps_its_keys_and_their_defaults(tmp_path):
    least = 'format_version = 1\n[feeder]\nmaster = "ieee13"\n[[inverters]]\nloads = "all"\n'
    files = {
        "least": least,
        "without a version": least.partition("\n")[2],
        "optional tables": f'{least}[sensors]\n[[devices.batteries]]\nbus = "675"\nkw = 1\nkwh = 2\n',
    }
    cases = {}
    for name, text in files.items():
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        cases[name] = dg.load_case(tmp_path / "case.toml")
    keys = {name: case.settings.model_dump(mode="json") for name, case in cases.items()}
    assert keys["without a version"] == keys["least"]
    optional, inverters = keys["optional tables"], cases["least"].inverters
    found = keys["least"] | {
        "[sensors]": optional["sensors"],
        "[[devices.batteries]]": optional["devices"]["batteries"],
        "sizes by default": {"kw": inverters.kw, "kva": inverters.kva},
    }
    assert_as_released("case-keys", found)


def choices(schema, definitions):
    """The words that a key takes, or those of each key of a table."""
    schema = definitions.get(schema.get("$ref", "").rpartition("/")[2], schema)
    found = dict.fromkeys(schema.get("enum", [schema["const"]] if "const" in schema else []), "a choice")
    for inner in schema.get("anyOf", [schema["items"]] if "items" in schema else []):
        found |= choices(inner, definitions)
    keys = {key: choices(inner, definitions) for key, inner in schema.get("properties", {}).items()}
    return found | {key: words for key, words in keys.items() if words}


def test_the_keys_of_a_case_file_keep_their_choices():
    schema = dg.load_case(SMALL_CASE).settings.model_json_schema()
    assert_as_released("case-choices", choices(schema, schema["$defs"]))


@pytest.mark.usefixtures("blank_pictures")
def test_results_keep_their_columns(distgrid, tmp_path):
    distgrid("bench", SMALL_CASE, "--methods", "none,ieee1547", "--out", tmp_path)
    distgrid("powerflow", "ieee13", "--out", tmp_path / "voltages.csv")
    assert (tmp_path / "report.html").is_file()
    assert (tmp_path / "policies" / "ieee1547.json").is_file()
    results = pd.read_csv(tmp_path / "results.csv").query("method == 'ieee1547' and split == 'test'")
    found = {
        "results.csv": results.iloc[0].to_dict() | dict.fromkeys(["train_seconds", "sees", "message"]),
        "voltages.csv": pd.read_csv(tmp_path / "voltages.csv").iloc[-1].to_dict(),
    }
    assert {"train_seconds", "sees", "message"} <= set(results)
    assert_as_released("columns", found)


def test_the_tables_of_statistics_keep_their_columns():
    case = dg.load_case(SMALL_CASE).with_settings(limits={"vuf_max_pct": 1.0, "line_loading": 0.5})
    stats = dg.evaluate(load_policy(POLICIES / "curves.json"), case, split="train")
    found = {}
    for name in ("nodes", "buses", "inverters", "lines", "days", "times"):
        table = getattr(stats, name)
        found[name] = {"index": table.index.name, "rows": len(table), "means": table.mean().to_dict()}
    assert_as_released("statistics", found)
