import pytest

CIRCUIT = """new circuit.tiny basekv=12.47 bus1=source
new line.main bus1=source bus2=a length=2 units=km
new load.house bus1=a kv=12.47 kw=500 kvar=100
"""


@pytest.fixture
def tiny(tmp_path):
    """Write a three-line feeder followed by more commands, which so begin on line 4."""

    def write(commands="", *, name="master.dss", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{CIRCUIT}{commands}\n", encoding=encoding)
        return path

    return write
