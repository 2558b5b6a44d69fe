import subprocess
import sys

import pytest

STUCK = """
import ctypes, shutil
from distgrid_env.feeder.opendss.crashes import crashes_reported, watching
shutil.rmtree = lambda *_, **__: ctypes.CDLL(None).sleep(60)  # as it waits for a lock that the crash holds
with crashes_reported(7), watching(lambda: "master.dss, line 3: ", "scratch"):
    ctypes.CDLL(None).abort()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="a program cannot replace itself there")
def test_a_crash_ends_the_program_and_tidies_up_with_no_use_of_its_heap(tmp_path):
    (tmp_path / "scratch").mkdir()
    done = subprocess.run(
        [sys.executable, "-c", STUCK], cwd=tmp_path, capture_output=True, text=True, check=False, timeout=40
    )
    assert done.returncode == 7
    assert not (tmp_path / "scratch").exists()
    assert "Error: master.dss, line 3: OpenDSS crashed here." in done.stderr
