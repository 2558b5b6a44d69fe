"""Public names whose modules are slow to import, or need an extra."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any


def lazy_names(package: str, targets: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's `__getattr__`, which imports each name from its module on first use."""

    def attribute(name: str) -> Any:
        if name not in targets:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return pkgutil.resolve_name(f"{targets[name]}:{name}")

    return attribute
