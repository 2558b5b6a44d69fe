"""The passive elements and the sources, copied out of the engine as primitive matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distgrid_env.arrays import ComplexArray, IntArray
from distgrid_env.errors import FeederError
from distgrid_env.feeder.branches import Branch, VoltageSource
from distgrid_env.feeder.matrices import scatter
from distgrid_env.feeder.model import GROUND, Lines, Transformers
from distgrid_env.feeder.opendss.engine import as_complex
from distgrid_env.feeder.opendss.script import quoted
from distgrid_env.feeder.opendss.solving import TIE_PREFIX, build_matrices, each_element

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
SOURCES = ("vsource", "isource")
UNSUPPORTED = ("vccs", "upfc", "indmach012", "gicsource", "gicline", "vsconverter")
_KM_PER_UNIT = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1,
    "m": 1e-3,
    "ft": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}


@dataclass(frozen=True, eq=False)
class Element:
    kind: str
    name: str
    phases: int
    nodes: IntArray  # (terminals, conductors), GROUND allowed
    admittance: ComplexArray  # (terminals * conductors,) * 2


class CircuitView:
    """The engine's circuit, with nodes numbered in the order of their names."""

    def __init__(self, dss: Any) -> None:
        self.dss = dss
        self.circuit = dss.ActiveCircuit
        self.element = self.circuit.ActiveCktElement
        self.node_names = tuple(name.lower() for name in self.circuit.AllNodeNames)
        self.node_index = {name: i for i, name in enumerate(self.node_names)}
        self._node_of_reference = np.array([GROUND, *(self.node_index[n.lower()] for n in self.circuit.YNodeOrder)])

    def each(self, kind: str, *, disabled_too: bool = False) -> Iterator[str]:
        return each_element(self.dss, kind, disabled_too=disabled_too)

    def nodes(self) -> IntArray:
        """The active element's nodes, terminal after terminal."""
        return self._node_of_reference[self.element.NodeRef]

    def primitive(self) -> ComplexArray:
        values = as_complex(self.element.Yprim)
        size = round(len(values) ** 0.5)
        return values.reshape(size, size).T

    def text(self, name: str) -> str:
        """A property of the active element, in lower case."""
        return self.element.Properties(name).Val.lower()

    def number(self, name: str) -> float:
        try:
            return float(self.text(name))
        except ValueError:
            raise FeederError(f"{self.element.Name.lower()} has no number for its {name}. Give it one.") from None

    def flag(self, name: str) -> bool:
        return self.text(name) in ("yes", "true")

    def words(self, name: str) -> list[str]:
        """The entries of a property that is an array."""
        return self.text(name).strip("[]").replace(",", " ").split()

    def edit(self, name: str, properties: str) -> None:
        """Change an element, named with its class, and make it the active one."""
        self.dss.Text.Command = f"edit {quoted(name)} {properties}"

    def rebuild(self) -> None:
        """Bring the primitive matrices up to date after an edit."""
        build_matrices(self.dss)

    def read_element(self, kind: str, name: str) -> Element:
        nodes = self.nodes().reshape(self.element.NumTerminals, -1)
        return Element(kind, name, self.element.NumPhases, nodes, self.primitive())


def read_passive(view: CircuitView) -> list[Element]:
    for kind in UNSUPPORTED:
        for name in view.each(kind):
            raise FeederError(f"{kind}.{name} cannot be modelled. Disable it, or replace it by a load or a generator.")
    elements = [
        view.read_element(kind, name) for kind in PASSIVE for name in view.each(kind) if not name.startswith(TIE_PREFIX)
    ]
    for element in (element for element in elements if not np.isfinite(element.admittance).all()):
        raise FeederError(f"{element.kind}.{element.name} has no finite admittance. Check its impedance and ratings.")
    return elements


def read_sources(
    view: CircuitView, voltage: ComplexArray
) -> tuple[list[Element], ComplexArray, tuple[VoltageSource, ...]]:
    """The sources, their Norton currents, and the voltage sources alone. `voltage` is the engine's present solution."""
    sources, settable = [], []
    grounded = np.append(voltage, 0)
    current = np.zeros_like(grounded)
    for kind in SOURCES:
        for name in view.each(kind):
            source = view.read_element(kind, name)
            nodes = source.nodes.ravel()
            own = source.admittance @ grounded[nodes] - as_complex(view.element.Currents)
            np.add.at(current, nodes, own)
            sources.append(source)
            if kind == "vsource":
                settable.append(VoltageSource(name, view.number("pu"), nodes, own))
    return sources, current[:-1], tuple(settable)


def read_branches(view: CircuitView, elements: Sequence[Element]) -> tuple[Branch, ...]:
    branches = []
    for element in (element for element in elements if element.kind in ("line", "transformer")):
        name, first_winding = f"{element.kind}.{element.name}", []
        if element.kind == "transformer":
            view.circuit.SetActiveElement(name)
            first_winding = [float(view.words(key)[0]) for key in ("taps", "kvas")]
        branches.append(Branch(name, element.nodes, element.admittance, element.phases, *first_winding))
    return tuple(branches)


def read_transformers(view: CircuitView, elements: Sequence[Element]) -> Transformers:
    units = [element for element in elements if element.kind in ("transformer", "autotrans")]
    rows: list[tuple[int, int, int, float]] = []
    blocks = []
    for owner, unit in enumerate(units):
        view.circuit.SetActiveElement(f"{unit.kind}.{unit.name}")
        kvas, kvs = (map(float, view.words(name)) for name in ("kvas", "kvs"))
        first, taken = len(rows), []
        for winding, (nodes, kva, kv) in enumerate(zip(unit.nodes, kvas, kvs, strict=False)):
            if not (kva > 0 and kv > 0):
                raise FeederError(f"{unit.kind}.{unit.name} needs a positive kV and kVA on winding {winding + 1}.")
            rating_a = kva / kv if unit.phases == 1 else kva * 3**0.5 / (unit.phases * kv)
            # One leg of a centre-tapped winding starts on ground, and is read at its other end.
            phases = [int(nodes[0] == GROUND)] if unit.phases == 1 else range(unit.phases)
            for conductor in (winding * len(nodes) + phase for phase in phases):
                rows.append((owner, winding, conductor, rating_a))
                taken.append(conductor)
        blocks.append((np.arange(first, len(rows)), unit.nodes.ravel(), unit.admittance[taken]))
    table = np.array(rows, dtype=float).reshape(-1, 4).T
    owners, windings, conductors = table[:3].astype(int)
    currents = scatter(blocks, (len(rows), len(view.node_names)))
    return Transformers(tuple(unit.name for unit in units), owners, windings, conductors, table[3], currents)


def read_lines(view: CircuitView, elements: Sequence[Element]) -> Lines:
    lines = [element for element in elements if element.kind == "line"]
    counts = np.array([line.nodes.shape[1] for line in lines], dtype=int)
    starts = np.cumsum(counts) - counts
    blocks = [
        (np.arange(start, start + count), line.nodes.ravel(), line.admittance[:count])
        for line, start, count in zip(lines, starts, counts, strict=True)
    ]
    return Lines(
        names=tuple(line.name for line in lines),
        rating_a=np.array([view.element.NormalAmps for _ in view.each("line")], dtype=float),
        owner=np.repeat(np.arange(len(lines)), counts),
        node=np.array([node for line in lines for node in line.nodes[0]], dtype=int),
        currents=scatter(blocks, (int(counts.sum()), len(view.node_names))),
        length_km=np.array(
            [view.number("length") * _KM_PER_UNIT.get(view.text("units"), np.nan) for _ in view.each("line")]
        ),
        end_nodes=np.array([line.nodes.max(axis=1) for line in lines], dtype=int).reshape(-1, 2),
    )
