"""Replace a folder's results together, so that a run that stops early leaves the earlier ones whole."""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from distgrid_env.errors import InputError


def check_writable(path: str | Path, *, folder: bool, unless: str | Path | None = None) -> None:
    """Refuse a place that cannot be written, or is the input file `unless`, before any work is spent on it."""
    target = Path(path)
    try:
        if unless is not None and target.is_file() and Path(unless).exists() and target.samefile(unless):
            raise InputError(f"Cannot write {target}: it is this command's input. Choose another name.")
        if target.exists() and target.is_dir() != folder:
            found, wanted = ("file", "a folder") if folder else ("folder", "a file")
            raise InputError(f"Cannot write {target}: it is a {found}. Give the name of {wanted}.")
        place = target.absolute() if folder else target.absolute().parent
        nearest = next(parent for parent in (place, *place.parents) if os.path.lexists(parent))
        if not nearest.is_dir():
            raise InputError(f"Cannot write {target}: {nearest} is not a folder. Choose another place.")
        Path(tempfile.mkdtemp(prefix=".distgrid-", dir=nearest)).rmdir()
    except OSError as error:
        raise _unwritable(target, error) from None


@contextlib.contextmanager
def staged(out: str | Path, *, tidy: Callable[[], None] | None = None) -> Iterator[Path]:
    """Yield an empty folder whose files move into `out` if the block finishes. Other files in `out` stay.

    `tidy` is called after they have moved, and like the move it is not cut short by Ctrl-C.
    """
    target = Path(out)
    check_writable(target, folder=True)
    is_new = not target.exists()
    try:
        target.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".distgrid-", dir=target))
    except OSError as error:
        raise _unwritable(target, error) from None
    try:
        yield scratch
        moves = {file: target / file.relative_to(scratch) for file in sorted(scratch.rglob("*")) if file.is_file()}
        for place in moves.values():
            check_writable(place, folder=False)
        with _uninterrupted():
            _move(moves, scratch)
            if tidy is not None:
                tidy()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if is_new:
            with contextlib.suppress(OSError):
                target.rmdir()  # only if it is still empty


def _move(moves: dict[Path, Path], scratch: Path) -> None:
    """All or none: on Windows, a results.csv that is open in a spreadsheet cannot be replaced."""
    kept = Path(tempfile.mkdtemp(dir=scratch))
    done: list[tuple[Path, Path]] = []
    for index, (file, place) in enumerate(moves.items()):
        earlier = kept / str(index)
        try:
            place.parent.mkdir(parents=True, exist_ok=True)
            if place.exists():
                shutil.copy2(place, earlier)
            file.replace(place)
        except OSError as error:
            for moved, backup in done:
                if backup.exists():
                    backup.replace(moved)
                else:
                    moved.unlink()
            raise _unwritable(place, error) from None
        done.append((place, earlier))


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold a Ctrl-C back until the block ends."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    held: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, frame: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        signal.raise_signal(signal.SIGINT)


def _unwritable(target: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {target}: {error.strerror or error}. Choose another place.")
