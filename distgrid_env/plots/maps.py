"""The feeder from above."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from distgrid_env.arrays import BoolArray, FloatArray, IntArray
from distgrid_env.case.case import Case
from distgrid_env.feeder.drawing import bus_positions
from distgrid_env.feeder.model import Feeder
from distgrid_env.plots.runs import Run, Sheets
from distgrid_env.plots.style import GREY, INK, broken_line, legend_below, plain, titled

_BAND_COLOURS = ("#a9cce3", "#0072b2", "#f0a33c", "#d55e00", "#7a1f00")
WEAK_SPOT = "weak spot (worst phase)"
_MOST_WEAK_SPOTS = 3
_SPOTS_APART = 0.2  # of the map's longer side, as are the next two
_LABEL_REACH = np.array([0.17, 0.04])
_LABEL_OFFSETS = np.array(
    [(x, y) for y in (0.09, -0.09, 0.16, -0.16, 0.26, -0.26) for x in (0, 0.17, -0.17, 0.3, -0.3)]
)


def bus_of(feeder: Feeder, node_pairs: IntArray) -> IntArray:
    """The bus of each pair of nodes, of which one may be ground."""
    return feeder.node_bus[node_pairs.max(axis=1)]


def highest_by_bus(feeder: Feeder, values: FloatArray) -> FloatArray:
    """The highest of a value for each customer voltage. NaN at a bus that has none."""
    highest = np.full(len(feeder.bus_names), np.nan)
    np.fmax.at(highest, bus_of(feeder, feeder.customers.nodes), values)
    return highest


def draw_network(panel: Axes, feeder: Feeder) -> FloatArray:
    """The lines in grey, with the sources and regulators labelled for a legend. Returns where each bus is."""
    xy = bus_positions(feeder)
    panel.set_axis_off()
    panel.set_aspect("equal", adjustable="datalim")
    panel.plot(*broken_line(xy[feeder.bus_links]), color=GREY, linewidth=1 if len(xy) < 500 else 0.5, zorder=0)
    panel.plot(*xy[feeder.source_buses].T, "s", color="black", markersize=7, label="source", zorder=4)
    if feeder.regulators:
        buses = np.unique([feeder.node_bus[regulator.nodes.max()] for regulator in feeder.regulators])
        panel.plot(*xy[buses].T, "^", color="black", markerfacecolor="white", markersize=7, label="regulator", zorder=5)
    return xy


def violation_maps(sheets: Sheets) -> None:
    """A dot for the customers at a bus, coloured by their time out of limits. Lines show their worst phase's."""
    for sheet, run in sheets:
        feeder, panel = run.case.feeder, titled(sheet, run.name)
        xy = draw_network(panel, feeder)
        rates = np.nan_to_num(highest_by_bus(feeder, run.stats.nodes["violation"].to_numpy()))
        edges, labels = _bands(run.case)
        band = np.searchsorted(edges, rates)
        ports, customer_rates = feeder.loads.ports, np.full(len(xy), np.nan)
        np.fmax.at(
            customer_rates, bus_of(feeder, ports.nodes), run.stats.customers["violation"].to_numpy()[ports.owner]
        )
        loaded = np.isfinite(customer_rates)
        dot_band = np.where(loaded, np.searchsorted(edges, customer_rates), band)
        size_pt = float(np.clip(70 / np.sqrt(max(loaded.sum(), 1)), 2, 9))
        link_band = band[feeder.bus_links].min(axis=1)
        for index, colour in enumerate(_BAND_COLOURS):
            if index:
                links = xy[feeder.bus_links[link_band == index]]
                panel.plot(*broken_line(links), color=colour, linewidth=min(1.4, size_pt / 3), zorder=1)
            # A bus with no load is held to the limits too, so it must show when it breaks the budget.
            for chosen, size in ((loaded, size_pt), (~loaded & (index > 1), size_pt / 2)):
                places = xy[chosen & (dot_band == index)]
                panel.plot(*places.T, "o", color=colour, markersize=size, markeredgewidth=0, zorder=2 + index / 10)
        _mark_weak_spots(panel, run, xy, rates, loaded)
        dots = [
            Line2D([], [], marker="o", ls="", color=c, label=t) for c, t in zip(_BAND_COLOURS, labels, strict=False)
        ]
        marks = panel.get_legend_handles_labels()[0]
        legend_below(sheet, [*dots, *marks], title="Time out of the voltage limits", columns=4)


def _bands(case: Case) -> tuple[list[float], list[str]]:
    """Rates up to each edge, and then above the last. The second edge is the budget."""
    budget = case.budgets.voltage
    step = max(budget, 0.01)
    edges = [0.0, budget, 2 * step, 4 * step]
    percent = [f"{100 * edge:.3g}" for edge in edges]
    labels = ["never", f"within {percent[1]}%", f"{percent[1]} to {percent[2]}%", f"{percent[2]} to {percent[3]}%"]
    return edges, [*labels, f"over {percent[3]}%"]


def weak_spots(xy: FloatArray, rates: FloatArray, loaded: BoolArray, budget: float) -> list[int]:
    """The worst buses over the budget, no two of them close together. Of equals, one with a load comes first."""
    spots: list[int] = []
    apart = _SPOTS_APART * np.ptp(xy, axis=0).max()
    order = np.lexsort((~loaded, -rates))
    left = order[rates[order] > budget]
    while left.size and len(spots) < _MOST_WEAK_SPOTS:
        spots.append(int(left[0]))
        left = left[np.linalg.norm(xy[left] - xy[left[0]], axis=1) > apart]
    return spots


def _mark_weak_spots(panel: Axes, run: Run, xy: FloatArray, rates: FloatArray, loaded: BoolArray) -> None:
    spots = weak_spots(xy, rates, loaded, run.case.budgets.voltage)
    if spots:
        panel.plot(*xy[spots].T, "o", color=INK, markerfacecolor="none", markersize=14, label=WEAK_SPOT, zorder=6)
    side = np.ptp(xy, axis=0).max() or 1.0
    middle, (labels, leaders) = (xy.min(axis=0) + xy.max(axis=0)) / 2, np.empty((2, 0, 2))
    room = np.array([max(0.45 * side, 0.6 * np.ptp(xy[:, 1])), 0.53 * side])  # a panel is wider than it is tall

    def under_label(places: FloatArray, points: FloatArray, reach: FloatArray | float = 1.0) -> IntArray:
        """For each place, how many of the points a label there would cover."""
        return (np.abs(places[..., None, :] - points) < side * _LABEL_REACH * reach).all(axis=-1).sum(axis=-1)

    for bus in spots:
        # The label goes where it covers the fewest buses, clear of the others and their lines, and inside the map.
        choices = xy[bus] + side * _LABEL_OFFSETS
        paths = np.linspace(np.broadcast_to(xy[bus], choices.shape), choices, 12, axis=1)
        clashes = under_label(choices, np.vstack([labels, xy[spots]]), np.array([1.7, 1.2]))
        crossed = under_label(paths, labels).any(axis=1) | (under_label(choices, leaders) > 0)
        outside = (np.abs(choices - middle) > room).any(axis=1)
        best = np.argmin(under_label(choices, xy) + len(xy) * (clashes + crossed + 2 * outside))
        labels, leaders = np.vstack([labels, choices[best]]), np.vstack([leaders, paths[best]])
        panel.annotate(
            f"bus {plain(run.case.feeder.bus_names[bus])}: {rates[bus]:.1%}",
            xy[bus],
            xytext=choices[best],
            ha="center",
            va="center",
            size=8.5,
            bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85},
            arrowprops={"arrowstyle": "-", "color": INK, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 7},
            in_layout=False,
            zorder=7,
        )
    panel.margins(0.07)
