"""Name the points of a scatter plot without covering one another."""

import math
import warnings
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from distgrid_bench.report.html import plain

_SIZE_PT = 9
_DISTANCES_PT = (7, 18, 32, 48, 66, 86)
_DIRECTIONS = (0, 180, 35, -35, 145, -145, 90, -90, 62, -62, 118, -118)


def label_points(panel: Axes, points: Sequence[tuple[str, float, float, float]]) -> None:
    """Each point is a name, x, y, and the top of its whisker. Call this last, when the layout is settled."""
    figure = panel.get_figure(root=True)
    assert figure is not None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.draw_without_rendering()
        pixel = figure.dpi / 72
        taken = [Bbox(panel.transData.transform([(x, y), (x, top)])).padded(5 * pixel) for _, x, y, top in points]
        for name, x, y, _ in points:
            text = panel.text(x, y, plain(name), size=_SIZE_PT, ha="center", va="center", in_layout=False, zorder=5)
            size, centre = text.get_window_extent().padded(pixel).size, panel.transData.transform((x, y))
            places = [
                (distance, _box(centre, size, distance * pixel, math.radians(angle)))
                for distance in _DISTANCES_PT
                for angle in _DIRECTIONS
            ]
            distance, box = min(places, key=lambda place: _clashes(place[1], taken, panel.bbox))
            taken.append(box)
            to_data = panel.transData.inverted().transform
            text.set_position(tuple(to_data(box.get_points().mean(axis=0))))
            if distance > _DISTANCES_PT[0]:
                edge = to_data(centre.clip(box.min, box.max))
                panel.plot([x, edge[0]], [y, edge[1]], color="#999999", linewidth=0.6, scalex=False, scaley=False)


def _box(centre: Sequence[float], size: Sequence[float], distance: float, angle: float) -> Bbox:
    """A label whose nearest edge or corner lies that far from the centre, in that direction."""
    steps = (math.cos(angle), math.sin(angle))
    left, bottom = (
        middle + distance * step + extent / 2 * (max(-1, min(1, 2 * step)) - 1)
        for middle, step, extent in zip(centre, steps, size, strict=True)
    )
    return Bbox.from_bounds(left, bottom, *size)


def _clashes(box: Bbox, taken: Sequence[Bbox], frame: Bbox) -> int:
    outside = not (frame.contains(*box.min) and frame.contains(*box.max))
    return sum(box.overlaps(other) for other in taken) + 3 * outside
