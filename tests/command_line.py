"""Run the `distgrid` command inside the test's process."""

import contextlib
import io
from dataclasses import dataclass

import pytest
import tomli_w

from distgrid_bench.cli import main
from tests.cases import tiny_case


@dataclass(frozen=True)
class Ran:
    code: int
    out: str
    err: str


def distgrid(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    return Ran(stop.value.code, out.getvalue(), err.getvalue())


def write_tiny_case(path, **tables):
    """The file of `tiny_case`, cut to the evening hours in which its voltages sag."""
    settings = tiny_case().settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    settings["days"] |= {"start": "18:00", "end": "22:00"}
    for name, changes in tables.items():
        settings[name] = settings.get(name, {}) | changes
    path.write_text(tomli_w.dumps(settings), encoding="utf-8")
    return path
