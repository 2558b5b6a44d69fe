import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run in parallel processes, so each keeps to one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure():
    from distgrid_env.feeder.opendss.library import load_library

    load_library()  # before a test module imports dss as its reference


def pytest_collection_finish():
    """The libraries' millions of objects live to the end, and looking through them again costs a minute."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def blank_pictures(monkeypatch):
    """For a test that writes reports and never looks at their pictures. Drawing them takes most of a report's time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of third-party feeders and recordings, which the project does not ship."""
    folder = os.environ.get("DISTGRID_REFERENCE_DATA")
    if not folder:
        pytest.skip("DISTGRID_REFERENCE_DATA is not set")
    return Path(folder)
