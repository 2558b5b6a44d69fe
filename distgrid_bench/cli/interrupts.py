"""Make Ctrl-C stick. Compiled solvers and imports can swallow a KeyboardInterrupt, or turn it into another error."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_pressed = threading.Event()


def raise_if_interrupted() -> None:
    if _pressed.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def remembering_interrupts() -> Iterator[None]:
    """After a Ctrl-C in this block, `raise_if_interrupted` raises, and any error counts as the interrupt."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def remember(number: int, frame: Any) -> None:
        _pressed.set()
        raise KeyboardInterrupt

    complain = sys.unraisablehook
    sys.unraisablehook = lambda lost: None if _pressed.is_set() else complain(lost)
    signal.signal(signal.SIGINT, remember)
    try:
        yield
    except Exception:
        raise_if_interrupted()
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = complain
        _pressed.clear()
