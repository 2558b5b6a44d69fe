"""Gather everything that draws or injects power into one table of ports."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from distgrid_env.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from distgrid_env.errors import FeederError
from distgrid_env.feeder.laws import CONSTANT_POWER
from distgrid_env.feeder.matrices import incidence
from distgrid_env.feeder.model import Feeder, Ports
from distgrid_env.inverters.ratings import Inverters
from distgrid_env.powerflow.factorisation import Factorisation
from distgrid_env.powerflow.kernels.inverter import tabulate_ratings
from distgrid_env.powerflow.kernels.linear import Pairs
from distgrid_env.powerflow.kernels.loads import ROOT, shortcut, tabulate_laws
from distgrid_env.powerflow.kernels.tables import PortTable
from distgrid_env.powerflow.sums import network_sums

_WEAK_PU = 2.0  # a port that its own rated current moves this far is not held by the network


@dataclass(frozen=True, eq=False)
class AnchoredPorts:
    """The ports of a grid, and the admittance matrix that the iteration inverts.

    A floating neutral, or a load to ground in a delta section, has no voltage without the loads that touch it.
    Such loads stand in the matrix as their nominal admittance, an anchor, and the iteration injects the remainder.
    So do generators and inverters that nothing else holds, such as wye ones on a delta winding.
    """

    feeder: Feeder
    inverters: Inverters
    groups: tuple[Ports, ...]
    nodes: IntArray
    rated: ComplexArray  # the admittance of each load's port in the snapshot
    anchor: ComplexArray
    admittance: csr_array

    @classmethod
    def of(cls, feeder: Feeder, inverters: Inverters, batteries: Ports) -> "AnchoredPorts":
        groups = (feeder.loads.ports, batteries, feeder.generators.ports, inverters.ports)
        nodes = np.concatenate([group.nodes for group in groups])
        base_v = np.concatenate([group.base_v for group in groups])
        across = incidence(nodes, len(feeder.node_names))

        rated = np.zeros(len(nodes), dtype=complex)
        own = feeder.loads.ports
        kva = np.where(feeder.load_kw + 1j * feeder.load_kvar == 0, 1e-3, feeder.load_kw - 1j * feeder.load_kvar)
        rated[: len(own.owner)] = kva[own.owner] * _siemens_per_kw(own)

        def with_shunts(admittance: ComplexArray) -> csr_array:
            return csr_array(feeder.admittance + across.T @ diags_array(admittance) @ across)

        def weak(admittance: ComplexArray, held: ComplexArray) -> BoolArray:
            # Currents at scattered angles, so that those into a floating neutral cannot cancel.
            probe = np.abs(admittance) * base_v * np.exp(1j * np.arange(len(nodes)) ** 2)
            moved_v = across @ solve_live(feeder, with_shunts(held + admittance * (1e-6 + 0j)), across.T @ probe)
            return np.abs(moved_v) / base_v > _WEAK_PU

        anchor = np.where(weak(rated, np.zeros_like(rated)), rated, 0)
        sizes = (
            np.zeros(len(feeder.load_kw)),
            np.zeros(len(batteries.owner)),
            feeder.generators.rated_kva,
            inverters.kva,
        )
        sources = np.concatenate([kva[g.owner] * _siemens_per_kw(g) for kva, g in zip(sizes, groups, strict=True)]) + 0j
        if sources.any():
            loose = np.where(weak(sources, anchor), sources, 0)
            rated, anchor = rated + loose, anchor + loose
        return cls(feeder, inverters, groups, nodes, rated, anchor, with_shunts(anchor))

    def of_element(self, name: str) -> IntArray:
        """The ports of a load or a generator, named with its class, or of the inverter that took its place."""
        kind, _, short = name.partition(".")
        owners = [self.feeder.load_names if kind == "load" else (), (), self.feeder.generators.names]
        owners += [self.inverters.names if kind == "pvsystem" else ()]
        first = 0
        for group, names, wanted in zip(self.groups, owners, (short, "", name, short), strict=True):
            if wanted in names:
                return first + np.flatnonzero(group.owner == names.index(wanted))
            first += len(group.owner)
        return np.zeros(0, dtype=int)

    def pairs(self, factorisation: Factorisation) -> Pairs:
        nodes, first_port, pair = np.unique(self.nodes, axis=0, return_index=True, return_inverse=True)
        across = incidence(nodes, len(self.feeder.node_names))
        factors, count = factorisation.factors, len(nodes)
        base_v = np.concatenate([group.base_v for group in self.groups])[first_port]
        anchor, half = np.zeros((2, count), dtype=complex)
        np.add.at(anchor, pair.ravel(), self.anchor)
        np.add.at(half, pair.ravel(), (self.rated - self.anchor) / 2)

        def state(shunts: ComplexArray) -> ComplexArray:
            loaded = csr_array(self.admittance + across.T @ diags_array(shunts) @ across)
            node_v = solve_live(self.feeder, loaded, self.feeder.source_current)
            slot_v = np.zeros(factors.source.size + 1, dtype=complex)
            slot_v[factorisation.node_slots[:-1]] = node_v
            pair_v, block_v = across @ node_v, slot_v[factors.switched : -1]
            return np.block([[pair_v, block_v], [shunts * pair_v, factorisation.switched_block @ block_v]])

        start, no_load = state(half), state(0 * half)
        ports = np.argsort(pair.ravel(), kind="stable")
        return Pairs(
            slots=factorisation.slots(nodes),
            ports=ports.astype(np.uint32),
            first_port=np.searchsorted(pair.ravel()[ports], np.arange(count + 1)).astype(np.uint32),
            anchor=anchor,
            base_v=base_v,
            single_inverse_base=(1 / base_v).astype(np.float32),
            no_load_v=no_load[0, :count].copy(),
            start=start,
            start_slope=start - no_load,
            start_kw=max(float(half.real @ np.abs(start[0, :count]) ** 2) / 1e3, 1e-9),
            sums=network_sums(factors, factorisation.slots(nodes), base_v),
        )

    def table(self, factorisation: Factorisation) -> PortTable:
        feeder = self.feeder
        loads, batteries, generators, inverters = self.groups
        laws = [feeder.loads.laws[owner] for owner in loads.owner] + [CONSTANT_POWER] * len(batteries.owner)
        laws += [feeder.generators.laws[owner] for owner in generators.owner] + [CONSTANT_POWER] * len(inverters.owner)
        distinct = {law: index for index, law in enumerate(dict.fromkeys(laws))}
        ends = np.cumsum([len(group.owner) for group in self.groups]).tolist()
        base_v = np.concatenate([group.base_v for group in self.groups])
        return PortTable(
            slots=factorisation.slots(self.nodes),
            pair=np.unique(self.nodes, axis=0, return_inverse=True)[1].ravel().astype(np.uint32),
            owner=np.concatenate([group.owner for group in self.groups]).astype(np.uint32),
            share=np.concatenate([1 / np.bincount(group.owner)[group.owner] for group in self.groups]),
            law=np.array([distinct[law] for law in laws], dtype=np.uint32),
            inverse_base_square=base_v**-2.0,
            siemens_per_kw=np.concatenate([_siemens_per_kw(group) for group in self.groups]),
            anchor=self.anchor,
            shortcuts=np.array(list(map(cache(shortcut), laws, base_v.tolist())), dtype=float).reshape(-1, ROOT + 1),
            laws=tabulate_laws(list(distinct)),
            first_battery=ends[0],
            first_generator=ends[1],
            inverter_ports=ends[2] + np.searchsorted(inverters.owner, np.arange(len(self.inverters) + 1)),
            ratings=tabulate_ratings(self.inverters),
        )


def _siemens_per_kw(ports: Ports) -> FloatArray:
    return 1e3 / (np.bincount(ports.owner)[ports.owner] * ports.base_v**2)


def solve_live(feeder: Feeder, admittance: csr_array, current: ComplexArray) -> ComplexArray:
    """Voltages for one column of currents or several, with zero volts at the dead nodes."""
    live = np.flatnonzero(feeder.live)
    voltage = np.zeros(current.shape, dtype=complex)
    try:
        voltage[live] = splu(admittance[live][:, live].tocsc().astype(complex)).solve(current[live].astype(complex))
    except RuntimeError as error:
        raise FeederError(
            f"{feeder.master}: part of the network has no defined voltage. Give every section a path to ground."
        ) from error
    return voltage
