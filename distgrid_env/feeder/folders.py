"""Find and decode the files that a script names, as the Windows machine that wrote it would."""

import codecs
from pathlib import Path, PureWindowsPath

from distgrid_env.errors import FeederError, suggest

_MARKS = ((codecs.BOM_UTF8, "utf-8-sig"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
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


def find_path(name: str, folder: Path) -> Path | None:
    """What `name` means from `folder`, with either slash and in any letter case.

    An absolute path from another machine is matched by its longest tail that exists under `folder`.
    """
    written = PureWindowsPath(name)
    if not written.anchor:
        return _descend(folder, written.parts)
    parts = written.parts[1:]
    starts = [(Path(written.anchor.replace("\\", "/")), parts)] if Path(written.as_posix()).is_absolute() else []
    starts += [(folder, parts[skipped:]) for skipped in range(len(parts))]
    return next(filter(None, (_descend(start, tail) for start, tail in starts)), None)


def find_file(name: str, folder: Path) -> Path:
    for candidate in (name, f"{name}.dss"):
        found = find_path(candidate, folder)
        if found is not None and found.is_file():
            return found
    hint = suggest(PureWindowsPath(name).name, _entries(folder))
    raise FeederError(f"There is no file '{name}' in {folder}. {hint}")


def _descend(path: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        try:
            exists = (path / part).exists()
        except OSError:
            return None
        entry = part if exists else _entries(path).get(part.lower())
        if entry is None:
            return None
        path = path / entry
    return path


def _entries(folder: Path) -> dict[str, str]:
    try:
        return {entry.name.lower(): entry.name for entry in sorted(folder.iterdir())}
    except OSError:
        return {}
