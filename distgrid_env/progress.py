"""How long work tells its caller where it is."""

from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[float, str], None]
"""Called with the fraction done and a few words on the present state."""


def silent(fraction: float, note: str) -> None:
    """Report nothing."""


def portion(progress: Progress, index: int, count: int) -> Progress:
    """The progress of part `index` of `count` equal parts."""
    return lambda fraction, note: progress((index + fraction) / count, note)
