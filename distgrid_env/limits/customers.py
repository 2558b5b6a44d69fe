"""Customers, which are the feeder's loads: the voltages that each one sees, and who is set aside."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from distgrid_env.arrays import BoolArray, FloatArray
from distgrid_env.feeder.model import GROUND, Feeder

_NO_ROOM = 0.5  # of its budget: above this share, a certificate has no room left


@dataclass(frozen=True)
class SetAside:
    """The customers for whom the voltage budgets need not hold, and the voltages that are left out with them."""

    loads: tuple[str, ...] = ()
    nodes: tuple[str, ...] = ()


@lru_cache(maxsize=2)
def voltages_of_loads(feeder: Feeder) -> csr_array:
    """(loads, limited voltages): 1 where a load is connected to a voltage's phase, or to both if it is line to line."""
    ports, (phase, other) = feeder.loads.ports, feeder.customers.nodes.T
    size = len(feeder.node_names)
    owners, nodes = np.repeat(ports.owner, 2), ports.nodes.ravel() % (size + 1)  # ground comes last
    touches = csr_array((np.ones(len(nodes), dtype=bool), (owners, nodes)), shape=(len(feeder.load_names), size + 1))
    line_to_line = np.array([name.count(".") for name in feeder.customers.names]) > np.array(
        [feeder.node_names[node].count(".") for node in phase]
    )
    first, second = touches[:, phase], touches[:, np.where(line_to_line & (other != GROUND), other, phase)]
    both = first.multiply(second)
    # A load from one phase to ground, in a section that is limited line to line, takes the voltages of its phase.
    astray = both.sum(axis=1) == 0
    return csr_array((both + (first + second).multiply(astray[:, None])).astype(bool).astype(float))


def worst_of_loads(feeder: Feeder, rates: FloatArray) -> FloatArray:
    """For each load, the highest of the rates of its voltages. It is 0 for one at the source, which has no limits."""
    worst, (loads, voltages) = np.zeros(len(feeder.load_names)), voltages_of_loads(feeder).nonzero()
    np.maximum.at(worst, loads, rates[voltages])
    return worst


def choose_set_aside(feeder: Feeder, shares_of_budget: FloatArray, customers: float) -> SetAside:
    """Set aside the worst voltages first, for as long as a share `customers` of the loads keeps all of its own.

    `shares_of_budget` is each voltage's lowest attainable rate over its budget. Nobody is set aside unless one is
    above 1. Then those with too little room for a certificate may go too. A voltage that serves no load costs nothing.
    """
    if not (shares_of_budget > 1).any():
        return SetAside()
    served = voltages_of_loads(feeder).tocsc()
    allowed = math.floor(len(feeder.load_names) * (1 - customers) + 1e-9)
    loads: BoolArray = np.zeros(len(feeder.load_names), dtype=bool)
    nodes = []
    for node in np.argsort(-shares_of_budget, kind="stable")[: np.count_nonzero(shares_of_budget > _NO_ROOM)]:
        own = served.indices[served.indptr[node] : served.indptr[node + 1]]
        if np.count_nonzero(loads) + np.count_nonzero(~loads[own]) <= allowed:
            loads[own] = True
            nodes.append(node)
    if len(nodes) == len(shares_of_budget):  # a budget on no voltage at all would certify anything
        return SetAside()
    names = tuple(feeder.customers.names[node] for node in sorted(nodes))
    return SetAside(tuple(feeder.load_names[load] for load in np.flatnonzero(loads)), names)
