import gzip

import pytest

from distgrid_env.errors import CaseError, DistgridWarning, InputError
from distgrid_env.text import decode, read_text

TEXT = 'name = "Süd €"\nstep = 15\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", [TEXT, "# 配电网\nstep = 15\n", "# Подстанция\nstep = 15\n"])
def test_unicode_is_recognised_with_or_without_a_mark(text, encoding, mark):
    assert decode((mark + text).encode(encoding)) == text


@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_line_ends_become_newlines(end):
    assert decode(TEXT.replace("\n", end).encode()) == TEXT


def test_a_code_page_is_assumed_aloud_or_taken_as_given():
    with pytest.warns(DistgridWarning, match="Windows-1252"):
        assert decode(TEXT.encode("cp1252")) == TEXT
    assert decode("Łódź".encode("cp1250"), encoding="cp1250") == "Łódź"


def test_the_start_of_a_file_may_end_inside_a_character():
    assert decode("aü€".encode()[:-1], whole=False) == "aü"


def test_bad_bytes_and_unknown_encodings_are_named():
    with pytest.raises(InputError, match="line 2"):
        decode(b"\xef\xbb\xbfa\n\xff")
    with pytest.raises(InputError, match="'latin-99' is not a text encoding"):
        decode(b"a", encoding="latin-99")


def test_missing_files_folders_and_binary_files_raise_the_callers_error(tmp_path):
    (tmp_path / "packed").write_bytes(gzip.compress(TEXT.encode(), mtime=0))
    (tmp_path / "zeros").write_bytes(bytes(64))
    for name, cause in [("gone", "does not exist"), ("", "is a folder"), ("packed", "binary"), ("zeros", "binary")]:
        with pytest.raises(CaseError, match=cause):
            read_text(tmp_path / name, CaseError)
