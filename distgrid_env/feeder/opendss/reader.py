"""Open an OpenDSS model and copy it into a `Feeder`."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.data import DATA_DIR
from distgrid_env.errors import DistgridWarning, FeederError, suggest
from distgrid_env.feeder.matrices import assemble, live_nodes
from distgrid_env.feeder.model import GROUND, Feeder, listed
from distgrid_env.feeder.opendss.capacitors import read_capacitors
from distgrid_env.feeder.opendss.controls import control_names
from distgrid_env.feeder.opendss.customers import Wiring, nominal_voltages, read_windings
from distgrid_env.feeder.opendss.engine import Engine, open_engine
from distgrid_env.feeder.opendss.injections import port_currents, read_generators, read_loads
from distgrid_env.feeder.opendss.network import (
    CircuitView,
    Element,
    read_branches,
    read_lines,
    read_passive,
    read_sources,
    read_transformers,
)
from distgrid_env.feeder.opendss.properties import read_omissions
from distgrid_env.feeder.opendss.pv_systems import read_idle_storage, read_pv_systems
from distgrid_env.feeder.opendss.regulators import read_regulators
from distgrid_env.files import find_path

BUNDLED = DATA_DIR / "feeders"
_SAME_BASE = 0.01


def bundled_feeders() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in BUNDLED.glob("*.dss")))


def load_feeder(name_or_path: str | os.PathLike[str]) -> Feeder:
    """Read a bundled feeder by its name, or an OpenDSS model by the path of its master file.

    The file's controls act until they settle and are then frozen, with a `DistgridWarning`. Loading runs no program
    and writes nothing beside the file. A missing or broken file, or an element that cannot be modelled, is a
    `FeederError`. `Feeder.notes` lists what was assumed.

    `load_kw` and `load_kvar` are the file's snapshot, with `loadmult` and growth applied as OpenDSS applies them: the
    multiplier leaves `fixed` and `exempt` loads alone, and the kvar of models 6 and 7. Load shapes play no part in a
    snapshot.

    Nodes that no source reaches are kept, at zero volts, even where they would make OpenDSS's matrix singular. Disabled
    and opened loads are left out, as are generators on dead nodes.

    One `DistgridWarning` covers frozen controls (unless the file sets `controlmode=off`), elements defined twice, a
    data file with an empty row or too few, a snapshot that OpenDSS cannot solve, and a load's `rneut`. OpenDSS's
    converged solution does not depend on a positive `rneut`, so neither does this one: ground the star point with a
    `Reactor`.

    Args:
        name_or_path: a bundled name such as "ieee13", or the path of an OpenDSS master file.
    """
    return read_feeder(name_or_path, own_controls=False)


def read_feeder(name_or_path: str | os.PathLike[str], *, own_controls: bool, for_a_case: bool = False) -> Feeder:
    """With `own_controls`, regulators and capacitors will follow their controls, so those are not called frozen.

    Nor are the controls of inverters and storage `for_a_case`, which says itself what becomes of them.
    """
    moving = ("regcontrol.", "capcontrol.") * own_controls + ("invcontrol.", "storagecontroller.") * for_a_case
    master = _find_master(name_or_path)
    with open_engine(master) as engine:
        try:
            feeder, cautions = _read(engine, master, moving)
        except FeederError as error:
            raise FeederError(f"{master}: {error}") from None
    if cautions:
        warnings.warn(f"{master.name}: {' '.join(cautions)}", DistgridWarning, stacklevel=3)
    return feeder


def _find_master(name_or_path: str | os.PathLike[str]) -> Path:
    if not isinstance(name_or_path, str | os.PathLike):
        raise FeederError(f"A feeder is a bundled name or a path, not {type(name_or_path).__name__}.")
    if isinstance(name_or_path, str) and name_or_path.lower() in bundled_feeders():
        return BUNDLED / f"{name_or_path.lower()}.dss"
    path = Path(name_or_path).expanduser().absolute()
    found = find_path(str(path.relative_to(path.anchor)), Path(path.anchor))
    if found is not None and found.is_file():
        return found
    folder = found or path.parent
    scripts = sorted(p.name for p in folder.glob("*") if p.suffix.lower() == ".dss")
    if found is not None:
        raise FeederError(f"{path} is a folder. Give the master file in it. {suggest('master.dss', scripts)}")
    choices = scripts if path.suffix and scripts else bundled_feeders()
    raise FeederError(f"'{name_or_path}' is neither a file nor a bundled feeder. {suggest(path.name, choices)}")


def _read(engine: Engine, master: Path, moving: tuple[str, ...]) -> tuple[Feeder, list[str]]:
    """The feeder, and those of its notes that deserve a warning. `moving` are the classes not to call frozen."""
    view = CircuitView(engine.dss)
    node_names, size = view.node_names, len(view.node_names)
    bus_names = tuple(name.lower() for name in view.circuit.AllBusNames)
    bus_index = {name: i for i, name in enumerate(bus_names)}
    node_bus = np.array([bus_index[name.rpartition(".")[0]] for name in node_names], dtype=int)
    given_base_v, bus_xy = _read_buses(view)
    voltage, converged = engine.voltages(node_names), view.circuit.Solution.Converged

    elements = read_passive(view)
    sources, source_current, voltage_sources = read_sources(view, voltage)
    if not source_current.any() or not np.isfinite(source_current).all():
        raise FeederError("OpenDSS finds no voltages. Check that a source is enabled and no impedance is zero.")
    generators, regulating = read_generators(view, voltage)
    loads = read_loads(view)
    lines, transformers = read_lines(view, elements), read_transformers(view, elements)
    branches = read_branches(view, elements)
    elements += sources
    windings = read_windings(view, elements)
    frozen = regulating + (control_names(view) if engine.controls_active else [])
    frozen = [name for name in frozen if not name.startswith(moving)]
    omissions = tuple(read_omissions(engine, view))
    # These two come last, because they change the engine's circuit.
    named, unfollowed = {f"{element.kind}.{element.name}": element for element in elements}, list[str]()
    regulators = read_regulators(view, named, np.append(voltage, 0), unfollowed)
    capacitors = read_capacitors(view, named, unfollowed)

    admittance = assemble(((element.nodes, element.admittance) for element in elements), size)
    port_nodes = np.vstack([loads.ports.nodes, generators.ports.nodes])
    shunts = [c for c in capacitors if c.closed and len(set(node_bus[c.nodes[c.nodes != GROUND]])) == 1]
    to_nominal: list[tuple[IntArray, ComplexArray]]
    to_nominal = [(r.nodes, r.admittance(1.0) - r.admittance(r.ratio)) for r in regulators]
    to_nominal += [(c.nodes, -c.admittance) for c in shunts]
    nominal = nominal_voltages(admittance + assemble(to_nominal, size), source_current)
    wiring = Wiring(node_names, node_bus, elements, windings, port_nodes, nominal)
    terminals = np.array([node for source in sources if source.kind == "vsource" for node in source.nodes[0]], int)
    source_buses = np.unique(node_bus[terminals[terminals != GROUND]])
    if not engine.script.lists_bases:  # OpenDSS has taken the nearest of a list of its own, such as 480 V for 400 V
        suits = np.isclose(given_base_v, wiring.infer_bases(0 * given_base_v), rtol=_SAME_BASE)
        given_base_v *= suits | np.isin(bus_names, list(engine.script.based_buses))
    bus_base_v = wiring.infer_bases(given_base_v)
    customers, misfits = wiring.customers(bus_base_v, source_buses)
    live = live_nodes(admittance, source_current, port_nodes)

    cautions = listed("Frozen at their settled state", frozen)
    if not engine.controls_settled:
        cautions = listed("Still moving after 200 control iterations, and frozen there", frozen)
    if "regcontrol." in moving:
        cautions += listed("Frozen at their settled state, while the other controls act", unfollowed, shown=20)
    cautions += listed("As in OpenDSS, rneut grounds nothing (use a Reactor) on", engine.floating_loads)
    cautions += listed("Defined twice, so the second definition edits the first", engine.redefined)
    cautions += listed(
        "Data files that are read as OpenDSS reads them, but look wrong", list(engine.script.table_faults)
    )
    if not converged:
        cautions.append("OpenDSS finds no solution at the file's own load, so the model was not checked against it.")
    late = f"Read at {view.circuit.Solution.Frequency:g} Hz throughout, though the file sets that after New Circuit."
    notes = [
        *cautions,
        *[late] * engine.script.late_frequency,
        *listed("Voltage bases inferred for buses", [bus_names[i] for i in np.flatnonzero(given_base_v <= 0)]),
        *listed("Limits use the transformer's rating, as the base does not suit", [bus_names[i] for i in misfits]),
        *listed("Nodes that no source reaches", [node_names[i] for i in np.flatnonzero(~live)]),
        *listed("Skipped", engine.skipped, shown=20),
    ]
    feeder = Feeder(
        name=master.stem if master.parent == BUNDLED else view.circuit.Name.lower(),
        master=master,
        frequency_hz=view.circuit.Solution.Frequency,
        bus_names=bus_names,
        bus_xy=bus_xy,
        bus_links=_bus_links(elements, node_bus),
        source_buses=source_buses,
        node_names=node_names,
        node_bus=node_bus,
        node_base_v=bus_base_v[node_bus],
        admittance=admittance,
        source_admittance=assemble(((source.nodes, source.admittance) for source in sources), size),
        source_current=source_current,
        live=live,
        loads=loads,
        generators=generators,
        lines=lines,
        transformers=transformers,
        branches=branches,
        sources=voltage_sources,
        customers=customers,
        three_phase_nodes=wiring.three_phase_nodes(source_buses),
        regulators=regulators,
        capacitors=capacitors,
        notes=tuple(notes),
        omissions=omissions,
        # A bundled feeder turns its controls off only to start from its published taps.
        controls_off=not engine.controls_active and master.parent != BUNDLED,
    )
    if converged:
        _check_current_balance(feeder, voltage, view)
    pv_systems = read_pv_systems(view, controls_active=engine.controls_active)
    return replace(feeder, pv_systems=pv_systems, idle_storage=read_idle_storage(view)), cautions


def _read_buses(view: CircuitView) -> tuple[FloatArray, FloatArray]:
    """Each bus's base in volts, zero where there is none, and its coordinates."""
    circuit, rows = view.circuit, []
    bus = circuit.ActiveBus
    for index in range(circuit.NumBuses):
        circuit.SetActiveBusi(index)
        rows.append((1000 * bus.kVBase, *((bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan))))
    table = np.array(rows, dtype=float).reshape(-1, 3)
    return table[:, 0].copy(), table[:, 1:].copy()


def _bus_links(elements: Sequence[Element], node_bus: IntArray) -> IntArray:
    links = set()
    for element in elements:
        nodes = element.nodes.max(axis=1).tolist()
        conductors = element.nodes.shape[1]
        for terminal, node in enumerate(nodes[1:], start=1):
            coupling = element.admittance[:conductors, terminal * conductors : (terminal + 1) * conductors]
            if GROUND not in (nodes[0], node) and node_bus[nodes[0]] != node_bus[node] and coupling.any():
                links.add(tuple(sorted((node_bus[nodes[0]], node_bus[node]))))
    return np.array(sorted(links), dtype=int).reshape(-1, 2)


def _check_current_balance(feeder: Feeder, voltage: ComplexArray, view: CircuitView) -> None:
    """At the engine's voltages our currents must balance at every node, or something has not been modelled."""
    mismatch = np.append(feeder.admittance @ voltage - feeder.source_current, 0)
    # Rounding grows with the admittances, which are huge in switches and stiff sources.
    allowed = np.append(1e-11 * (abs(feeder.admittance) @ abs(voltage)) + 1e-6, np.inf)
    for devices, sign in ((feeder.loads, 1), (feeder.generators, -1)):
        current = sign * port_currents(devices, voltage)
        np.add.at(mismatch, devices.ports.nodes, np.outer(current, [1, -1]))
        np.add.at(allowed, devices.ports.nodes, 1e-5 * abs(current)[:, None])
    excess = (abs(mismatch) / allowed)[:-1] * feeder.live
    node = int(excess.argmax())
    if not excess[node] <= 1:
        view.circuit.SetActiveBusi(int(feeder.node_bus[node]))
        bus = view.circuit.ActiveBus
        suspects = [name.lower() for name in (*bus.AllPCEatBus, *bus.AllPDEatBus) if "." in name]
        raise FeederError(
            f"The currents at node {feeder.node_names[node]} differ from OpenDSS's by {abs(mismatch[node]):.3g} A, so "
            f"a setting of one of these cannot be modelled: {', '.join(suspects)}. Simplify or disable that element."
        )
