"""A small case that is quick to run."""

from functools import cache

import distgrid_env as dg


@cache
def _base():
    return dg.load_case("ieee13").with_settings(days={"step_minutes": 60}, split={"shares": (0.04, 0.9, 0.06)})


def tiny_case(**tables):
    """IEEE 13 in hourly steps, with 36 training and 54 test days, and with any tables of its file changed."""
    return _base().with_settings(**tables) if tables else _base()
