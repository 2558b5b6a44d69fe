"""Decode users' text, however their editor saved it."""

import codecs
import re
import warnings
from pathlib import Path
from typing import BinaryIO

from distgrid_env.errors import DistgridError, DistgridWarning, InputError

#: Assumed for text that is not Unicode. No file says which code page it is in, so the user is told.
CODE_PAGE = "cp1252"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def detect_encoding(data: bytes, *, encoding: str | None = None, whole: bool = True) -> str:
    """The encoding that a byte-order mark gives, else `encoding`, else the one that the bytes fit.

    Pass `whole=False` for the start of a file, which may end in the middle of a character.
    """
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    if encoding is not None:
        return encoding
    if b"\0" in data[:4096]:
        # Line ends, digits and punctuation are ASCII in every script, and only the right reading shows them.
        readings = {name: data[:4096].decode(name, "replace") for name in _MARKS.values()}
        scores = {name: sum(map(str.isascii, text)) for name, text in readings.items() if not _CONTROL.search(text)}
        best = max(scores, key=scores.__getitem__, default="utf-8")
        return best if scores.get(best, 0) > 0.2 * len(readings[best]) else "utf-8"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, whole)
    except UnicodeDecodeError:
        return CODE_PAGE
    return "utf-8"


def check_not_binary(text: str, source: str, error: type[DistgridError]) -> None:
    if _CONTROL.search(text[:4096]):
        raise error(f"{source} holds binary data, not text. Check that it is the file you meant.")


def decode(
    data: bytes,
    *,
    encoding: str | None = None,
    source: str = "The file",
    error: type[DistgridError] = InputError,
    whole: bool = True,
) -> str:
    """Text with no byte-order mark and with `\\n` line ends.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a mark. Anything else is read as Windows-1252 with a
    warning, unless `encoding` names its code page. `source` names the data in messages.
    """
    name = detect_encoding(data, encoding=encoding, whole=whole)
    try:
        check_not_binary(data[:4096].decode(name, "replace"), source, error)
        text = codecs.getincrementaldecoder(name)().decode(data, whole)
    except LookupError:
        raise error(f"'{name}' is not a text encoding. Try utf-8, utf-16, cp1250, cp1251 or cp1252.") from None
    except UnicodeError as cause:
        line = data[: getattr(cause, "start", 0)].decode(name, "replace").count("\n") + 1
        raise error(f"{source}, line {line}: the text is not valid {name}. Save the file as UTF-8.") from cause
    if name == CODE_PAGE and encoding is None:
        message = f"{source} is not Unicode, so it was read as Windows-1252. If names look wrong, save it as UTF-8."
        warnings.warn(message, DistgridWarning, stacklevel=2)
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def open_binary(path: str | Path, error: type[DistgridError] = InputError) -> BinaryIO:
    """Open a user's file, or raise `error` with the reason."""
    file = Path(path)
    try:
        if file.is_dir():
            raise error(f"{file} is a folder. Name a file in it.")
        return file.open("rb")
    except FileNotFoundError:
        raise error(f"{file} does not exist. Check the name and the folder.") from None
    except OSError as cause:
        raise error(f"Cannot read {file}: {cause.strerror or cause}.") from cause


def read_text(path: str | Path, error: type[DistgridError] = InputError, *, encoding: str | None = None) -> str:
    """The decoded text of a user's file. Every failure is raised as `error`."""
    with open_binary(path, error) as file:
        return decode(file.read(), encoding=encoding, source=str(path), error=error)
