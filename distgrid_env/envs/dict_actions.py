"""Actions by device, with taps and capacitors as the discrete choices that they are."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from distgrid_env.arrays import FloatArray
from distgrid_env.envs.actions import ActionLayout
from distgrid_env.errors import PolicyError, suggest


def with_dict_actions(env: Any) -> Any:
    """Wrap a single or vector environment so that its action is a dictionary.

    "taps" are whole positions and "capacitors" are 0 or 1. "inverters", "power_share", "batteries" and "source" lie
    in [-1, 1], as in the flat action. Only the keys that the case turns on exist; one left out keeps its default.
    """
    layout: ActionLayout = env.unwrapped.simulator.actions
    parts: dict[str, spaces.Space[Any]] = {}
    for key, span in layout.spans.items():
        count = span.stop - span.start
        if count and key == "taps":
            parts[key] = spaces.MultiDiscrete(layout.highest_tap - layout.lowest_tap + 1, start=layout.lowest_tap)
        elif count:
            parts[key] = spaces.MultiBinary(count) if key == "capacitors" else spaces.Box(-1.0, 1.0, (count,))
    space = spaces.Dict(parts)
    if not isinstance(env, VectorEnv):
        return wrappers.TransformAction(env, partial(_flatten, layout, ()), space)
    flatten = partial(_flatten, layout, (env.num_envs,))
    return wrappers.vector.TransformAction(env, flatten, batch_space(space, env.num_envs), space)


def _flatten(layout: ActionLayout, rows: tuple[int, ...], action: Mapping[str, Any]) -> FloatArray:
    flat = np.tile(layout.neutral, (*rows, 1))
    keys = [key for key, span in layout.spans.items() if span.stop > span.start]
    for key, values in action.items():
        if key not in keys:
            raise PolicyError(f"This case's action has no key {key!r}. {suggest(key, keys)}")
        part = flat[..., layout.spans[key]]
        if np.shape(values) != part.shape:
            raise PolicyError(f"Expected {key!r} of shape {part.shape}, but got {np.shape(values)}.")
        part[...] = layout.tap_actions(values) if key == "taps" else values
    return flat
