"""Turn a crash of the engine into an error message. The engine is native code, so a crash ends the process."""

import ctypes
import faulthandler
import os
import shutil
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

_FATAL = [
    getattr(signal, name) for name in ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL") if hasattr(signal, name)
]
_TIDY = "import shutil, sys; shutil.rmtree(sys.argv[1], ignore_errors=True); sys.exit(int(sys.argv[2]))"
_exit_codes: list[int] = []


@contextmanager
def crashes_reported(exit_code: int) -> Iterator[None]:
    """For a program that owns its process: in this block a crash of the engine prints its place, and exits so."""
    _exit_codes.append(exit_code)
    try:
        yield
    finally:
        _exit_codes.pop()


@contextmanager
def watching(place: Callable[[], str], scratch: Path) -> Iterator[None]:
    """Around calls of the engine. `place` begins the message, and `scratch` is removed before the exit."""
    if not _exit_codes:
        yield
        return

    tidying = [sys.executable, "-I", "-c", _TIDY, str(scratch), str(_exit_codes[-1])]

    # Python's own handlers run only once the native call has returned, which it never does.
    @ctypes.CFUNCTYPE(None, ctypes.c_int)
    def report(number: int) -> None:
        try:
            cause = (
                "OpenDSS crashed here. Look for a value that is missing or out of range, or run the file in OpenDSS."
            )
            os.write(2, f"\nError: {place()}{cause}\n".encode(errors="backslashreplace"))
            if sys.platform != "win32":  # the heap may be corrupt, or locked for good, so a new program tidies up
                os.execv(sys.executable, tidying)
            shutil.rmtree(scratch, ignore_errors=True)
        finally:
            os._exit(_exit_codes[-1])

    install = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).signal
    install.argtypes, install.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    with ExitStack() as stack:
        for number in _FATAL:
            stack.callback(install, number, install(number, ctypes.cast(report, ctypes.c_void_p)))
        if not faulthandler.is_enabled():  # it passes the signal on from a stack of its own, as an overflow needs
            faulthandler.enable(stack.enter_context(Path(os.devnull).open("w")), all_threads=False)
            stack.callback(faulthandler.disable)
        yield
