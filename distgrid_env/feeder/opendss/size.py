"""The limits on a feeder's size."""

import re
from collections.abc import Iterable

from distgrid_env.errors import FeederError

MAX_NODES = 200_000
MAX_CONDUCTORS = 1000

_CONNECTION = re.compile(r"\bbus[12]?\s*=\s*[\"']?([\w-]+)((?:\.\d+)*)")
_COUNT = re.compile(r"""\b(n?phases|nconds|windings)\s*=\s*["'(]?(\d+)""", re.IGNORECASE)
_THREE_PHASE = re.compile(r"new\W+line\.(?:.*\bphases\s*=\s*3|(?!.*(?:phases|linecode|geometry|spacing|like)))")


def check_node_count(count: int) -> None:
    if count > MAX_NODES:
        raise FeederError(
            f"The feeder has {count:,} nodes or more, and the limit is {MAX_NODES:,}. Study a part of it."
        )


def check_conductors(line: str) -> None:
    """The engine sizes its matrices with no check, and writes beyond them once the size overflows."""
    for name, count in _COUNT.findall(line.partition("!")[0].partition("//")[0]):
        if float(count) > MAX_CONDUCTORS:
            raise FeederError(f"{name}={count} is more than an element can have. Correct the number.")


def nodes_named(lines: Iterable[str]) -> set[tuple[str, str]]:
    """Some of the nodes of a script, as bus and number, seen at a glance.

    The engine's time to compile grows faster than the file, so a huge one is better refused before it starts.
    """
    nodes = set()
    for line in lines:
        code = line.partition("!")[0].lower()
        for bus, numbers in _CONNECTION.findall(code):
            for number in numbers.split(".")[1:] or ("123" if _THREE_PHASE.match(code) else "1"):
                if number != "0":
                    nodes.add((bus, number))
    return nodes
