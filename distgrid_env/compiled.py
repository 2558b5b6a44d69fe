"""The decorators behind every compiled kernel."""

import gc
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

# Kernels allocate nothing, so numba's reference counting, which costs more than a small solve, is off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}

# Besides the power flow's kernels: files whose constants or pieces are compiled into others.
_ALSO_COMPILED = (
    "lanes.py",
    "inverters/ratings.py",
    "inverters/curves.py",
    "powerflow/tables.py",
    "limits/counter.py",
    "limits/kinds.py",
)


def _shared_source_digest() -> str:
    digest, package = hashlib.sha256(), Path(__file__).parent
    for source in (*sorted(package.glob("powerflow/*/*.py")), *(package / name for name in _ALSO_COMPILED)):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:8]


_DIGEST = _shared_source_digest()


class _FirstRun(event.Listener):
    """Says why the first run waits. Compiling makes little garbage, and a fifth of its time would go on looking."""

    _SLOW = {"solve_rows": "the power flow", "pull_back_rows": "the power flow's gradients"}  # noqa: RUF012
    _collecting = False

    def _subject(self, happening: Any) -> str | None:
        function = happening.data["dispatcher"].py_func
        return self._SLOW.get(function.__name__) if function.__qualname__.endswith(_DIGEST) else None

    def on_start(self, happening: Any) -> None:
        if subject := self._subject(happening):
            logging.getLogger("distgrid").warning(f"Compiling {subject} for this machine. Later runs will not wait.")
            self._collecting = gc.isenabled()
            gc.disable()

    def on_end(self, happening: Any) -> None:
        if self._subject(happening) and self._collecting:
            gc.enable()


event.register("numba:compile", _FirstRun())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # numba's cache watches the function's own file alone. The digest makes it watch the shared pieces too.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder for the cache
        return njit(**_OPTIONS)(function)


def piece(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def section(function: Callable[..., Any]) -> Callable[..., Any]:
    """A large piece with one caller, and compiled only as part of it: on its own, all of it would be compiled twice."""
    return njit(inline="always", **_OPTIONS)(function)
