"""Compare controllers: the command line, studies, the report and the papers' experiments."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distgrid_bench.comparison import bench

__all__ = ["bench"]


def __getattr__(name: str) -> Any:
    # Not distgrid_env's lazy_names: importing that package would make `distgrid --help` slow.
    if name != "bench":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from distgrid_bench.comparison import bench

    return bench
