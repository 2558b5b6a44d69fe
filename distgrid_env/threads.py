"""Share work between the machine's cores."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import lru_cache, wraps
from numbers import Integral
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

from distgrid_env.errors import InputError

_LIMIT: ContextVar[int | None] = ContextVar("threads", default=None)
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_MOST_HELPERS = 256

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    """Those that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, _CPU_QUOTA.read_text(encoding="ascii").split())
        cores = min(cores, -(-quota // period))
    return cores


def checked_threads(threads: int) -> int:
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads must be a whole number from 1 up, but is {threads!r}.")
    return int(threads)


@contextlib.contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Let the power flows in this block use so many threads. Outside any such block they use one.

    None keeps the limit of an enclosing block. Failing that it is OMP_NUM_THREADS, by which schedulers and process
    pools share out a machine, or else every core.
    """
    if threads is None:
        given = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        threads = _LIMIT.get() or min(usable_cores(), (given.isdecimal() and int(given)) or _MOST_HELPERS)
    token = _LIMIT.set(checked_threads(threads))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def threaded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a function under `using_threads` of its own keyword `threads`."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> _Result:
        with using_threads(keywords.get("threads")):
            return function(*arguments, **keywords)

    return run


def share_rows(work: Callable[[int, int], None], rows: int, least: int, threads: int | None = None) -> None:
    """Call `work(first, end)` over all rows, in shares that are multiples of `least`, which must repay a thread.

    `threads` is by default the limit of `using_threads`. The calling thread is one of them.
    """
    limit = threads or _LIMIT.get() or 1
    threads = min(limit, rows // least)
    if threads < 2:
        work(0, rows)
        return
    size = least * max(1, rows // (8 * threads * least))  # many shares, so that a slow thread holds up no others
    waiting = deque(range(0, rows, size))

    def take_shares() -> None:
        while True:
            try:
                first = waiting.popleft()
            except IndexError:
                return
            work(first, min(first + size, rows))

    helpers = [_helpers(limit).submit(take_shares) for _ in range(threads - 1)]
    try:
        take_shares()
    finally:
        waiting.clear()
        started = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in started:
        helper.result()


class Errands:
    """Calls that a helper makes one after another, while the caller goes on. The block ends when they are done.

    The helper is one of those that take shares of rows, so the two together keep the limit of `using_threads`.
    """

    _latest: Future[None] | None = None

    def run(self, errand: Callable[[], None], *, here: bool = False) -> None:
        """`here` is for an errand that would not repay a thread. An error may be that of the errand before."""
        self._finish()
        if here or (limit := _LIMIT.get() or 1) < 2:
            errand()
        else:
            self._latest = _helpers(limit).submit(errand)

    def _finish(self) -> None:
        latest, self._latest = self._latest, None
        if latest is not None:
            latest.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._finish()


def _helpers(threads: int) -> ThreadPoolExecutor:
    return _pool(os.getpid(), threading.get_ident(), min(threads - 1, _MOST_HELPERS))


@lru_cache(maxsize=64)
def _pool(process: int, caller: int, size: int) -> ThreadPoolExecutor:
    """Its threads last, and so keep their working memory. Each caller has its own, and so has a forked process."""
    return ThreadPoolExecutor(size, thread_name_prefix="distgrid")
