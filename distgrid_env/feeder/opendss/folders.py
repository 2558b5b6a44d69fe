"""Find and decode the files that a script names, as the Windows machine that wrote it would."""

import codecs
import re
from pathlib import Path, PureWindowsPath

from distgrid_env.errors import FeederError, suggest
from distgrid_env.files import find_path, folder_entries

_MARKS = ((codecs.BOM_UTF8, "utf-8-sig"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_NO_NUMBER = re.compile(r'[\s,;"]*|sep=.', re.IGNORECASE)  # a spreadsheet's empty row, or its hint to itself
_STRAYS = str.maketrans({"\r": "\n", "\0": " ", "\x1a": " ", "\xa0": " "})  # left by old editors and word processors


def read_script(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or a Windows code page, with plain line ends."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise FeederError(f"{path} cannot be read: {error.strerror}.") from error
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text[:100].rstrip("\0"):
        raise FeederError(f"{path} is not a text file. Give the OpenDSS script itself.")
    return text.replace("\r\n", "\n").translate(_STRAYS)


def table_faults(path: Path, points: int) -> list[str]:
    """What OpenDSS reads without a word, though hardly meant. `points` is the number of rows that the script states."""
    rows = read_script(path).rstrip().splitlines()
    stray = [number for number, row in enumerate(rows[: points or None], 1) if _NO_NUMBER.fullmatch(row)]
    faults = [f"{path.name} (line {stray[0]} has no number and counts as 0)"] if stray else []
    return faults + [f"{path.name} (it ends after {len(rows):,} of {points:,} points)"] * (len(rows) < points)


def find_file(name: str, folder: Path) -> Path:
    for candidate in (name, f"{name}.dss"):
        found = find_path(candidate, folder)
        if found is not None and found.is_file():
            return found
    hint = suggest(PureWindowsPath(name).name, folder_entries(folder))
    raise FeederError(f"There is no file '{name}' in {folder}. {hint}")
