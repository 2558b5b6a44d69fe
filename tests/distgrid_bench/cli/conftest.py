import sys
from pathlib import Path

import pytest

from tests.command_line import write_tiny_case


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's working directory that holds case.toml. The modules imported from it are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("COLUMNS", "80")
    write_tiny_case(tmp_path / "case.toml")
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if Path(getattr(module, "__dict__", {}).get("__file__") or "").is_relative_to(tmp_path):
            del sys.modules[name]
