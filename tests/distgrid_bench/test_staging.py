import signal
from pathlib import Path

import pytest

from distgrid_bench.staging import check_writable, staged
from distgrid_env import InputError


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.is_dir() or path.read_text() for path in folder.rglob("*")}


def fill(folder, text, names="abc"):
    for name in names:
        (folder / name).write_text(text)


def test_new_files_replace_the_old_and_other_files_stay(tmp_path):
    fill(tmp_path, "old", "ax")
    with staged(tmp_path) as scratch:
        fill(scratch, "new", "ab")
    assert contents(tmp_path) == {"a": "new", "b": "new", "x": "old"}


@pytest.mark.parametrize("out", [".", "fresh"])
def test_an_interrupted_run_leaves_no_trace(tmp_path, out):
    fill(tmp_path, "old")
    with pytest.raises(KeyboardInterrupt), staged(tmp_path / out) as scratch:
        fill(scratch, "new")
        raise KeyboardInterrupt
    assert contents(tmp_path) == dict.fromkeys("abc", "old")


def test_a_file_that_cannot_be_replaced_brings_the_others_back(tmp_path, monkeypatch):
    fill(tmp_path, "old", "ac")
    replace = Path.replace

    def locked(self, target):
        if target.name == "c":
            raise PermissionError(13, "It is open in another program")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(InputError, match="open in another program"), staged(tmp_path) as scratch:
        fill(scratch, "new")
    assert contents(tmp_path) == dict.fromkeys("ac", "old")


def test_ctrl_c_during_the_swap_waits_for_its_end(tmp_path, monkeypatch):
    fill(tmp_path, "old")
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda self, to: (signal.raise_signal(signal.SIGINT), replace(self, to)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt), staged(tmp_path) as scratch:
            fill(scratch, "new")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert contents(tmp_path) == dict.fromkeys("abc", "new")


@pytest.mark.parametrize(
    ("path", "folder", "words"),
    [("a", True, "it is a file"), (".", False, "it is a folder"), ("a/b/c", True, "is not a folder")],
)
def test_a_place_that_cannot_be_written_is_named(tmp_path, path, folder, words):
    fill(tmp_path, "old")
    with pytest.raises(InputError, match=words):
        check_writable(tmp_path / path, folder=folder)


def test_checking_a_place_creates_nothing(tmp_path):
    check_writable(tmp_path / "new" / "deeper", folder=True)
    assert contents(tmp_path) == {}
