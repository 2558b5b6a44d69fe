"""Loads, generators, PV systems and storage, copied out of the engine as ports with voltage laws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.errors import FeederError
from distgrid_env.feeder import laws
from distgrid_env.feeder.model import Generators, Loads, Ports
from distgrid_env.feeder.opendss.engine import as_complex
from distgrid_env.feeder.opendss.network import CircuitView
from distgrid_env.feeder.opendss.solving import loads_are_admittances

_VARIABLE = 0
_DEFAULT_KV, _DEFAULT_BASE_V = 12.47, 7200.0
_RATED_KW = {"generator": "kw", "pvsystem": "pmpp", "storage": "kwrated"}


@dataclass(frozen=True, eq=False)
class _Device:
    name: str
    pairs: list[tuple[int, int]]
    base_v: float
    law: laws.VoltageLaw
    power_kva: complex


def read_loads(view: CircuitView) -> Loads:
    load, solution = view.circuit.Loads, view.circuit.Solution
    multiplier, grown, linear = solution.LoadMult, solution.Year != 0, loads_are_admittances(view.dss)
    if grown:  # the engine shows its growth factors only in the primitive matrices
        view.rebuild()
    devices = []
    for name in view.each("load"):
        load.Name = name
        nodes, delta, model = view.nodes(), load.IsDelta, int(load.Model)
        pairs, base_v = _connect(nodes, view.element.NumPhases, delta, load.kV)
        power = complex(load.kW, load.kvar)
        if grown or linear:
            scaled = -np.conj(view.primitive()[0, 1 if delta else -1]) * base_v**2 * len(pairs) / 1000
        else:
            scaled = power * (multiplier if load.Status == _VARIABLE else 1.0)
            if load.kV == _DEFAULT_KV and len(pairs) == 3 and not delta:
                base_v = _default_base_v(view, scaled, base_v)
        if model in (6, 7) and not linear:
            scaled = complex(scaled.real, power.imag)
        law = laws.CONSTANT_IMPEDANCE if linear else _load_law(view, name, model)
        devices.append(_Device(name, pairs, base_v, law, scaled))
    power_kva = np.array([device.power_kva for device in devices], dtype=complex)
    names, load_laws = tuple(d.name for d in devices), tuple(d.law for d in devices)
    return Loads(names, power_kva.real.copy(), power_kva.imag.copy(), load_laws, _ports(devices))


def read_generators(view: CircuitView, voltage: ComplexArray) -> tuple[Generators, list[str]]:
    """The generators at their settled output, and the names of those that were holding a voltage."""
    linear = loads_are_admittances(view.dss)
    grounded = np.append(voltage, 0)
    devices, ratings, regulating = [], [], []
    for kind, rated_kw in _RATED_KW.items():
        for short_name in view.each(kind):
            name = f"{kind}.{short_name}"
            delta = view.text("conn") in ("delta", "ll")
            pairs, base_v = _connect(view.nodes(), view.element.NumPhases, delta, view.number("kv"))
            law = laws.CONSTANT_IMPEDANCE if linear else _generator_law(view, name, delta)
            devices.append(_at_settled_output(view, _Device(name, pairs, base_v, law, 0j), grounded))
            ratings.append((view.number(rated_kw), view.number("kva")))
            if kind == "generator" and view.number("model") == 3:
                regulating.append(name)
    power_kva = np.array([device.power_kva for device in devices], dtype=complex)
    kw, kva = np.array(ratings, dtype=float).reshape(-1, 2).T.copy()
    names, unit_laws = tuple(d.name for d in devices), tuple(d.law for d in devices)
    return Generators(
        names, power_kva.real.copy(), power_kva.imag.copy(), kw, kva, unit_laws, _ports(devices)
    ), regulating


def port_currents(devices: Loads | Generators, voltage: ComplexArray) -> ComplexArray:
    """The current at each port that carries its share of the devices' power, at these node voltages."""
    ports = devices.ports
    across = np.subtract(*np.append(voltage, 0)[ports.nodes.T])
    numbers: dict[laws.VoltageLaw, int] = {}
    law_of_port = np.array([numbers.setdefault(law, len(numbers)) for law in devices.laws], dtype=int)[ports.owner]
    active, reactive = np.zeros((2, len(across)))
    order = np.argsort(law_of_port, kind="stable")
    for law, chosen in zip(numbers, np.split(order, np.cumsum(np.bincount(law_of_port))), strict=False):
        active[chosen], reactive[chosen] = laws.power_factors(law, abs(across[chosen]) / ports.base_v[chosen])
    share = 1000 / np.bincount(ports.owner)[ports.owner]
    power = share * (devices.kw[ports.owner] * active + 1j * devices.kvar[ports.owner] * reactive)
    return np.conj(np.divide(power, across, out=np.zeros_like(power), where=across != 0))


def _at_settled_output(view: CircuitView, device: _Device, grounded: ComplexArray) -> _Device:
    """Work back from the terminals, which covers dispatch, efficiency, kVA limits and inverter controls at once."""
    injected = -as_complex(view.element.Powers).sum()
    voltage_pu: FloatArray = abs(np.subtract(*grounded[np.array(device.pairs).T])) / device.base_v
    if voltage_pu.max() < 1e-6:
        return device
    active, reactive = (factor.mean() for factor in laws.power_factors(device.law, voltage_pu))
    return replace(device, power_kva=complex(injected.real / active, injected.imag / reactive))


def _default_base_v(view: CircuitView, power_kva: complex, stated_v: float) -> float:
    """A load that states no kV reports 12.47, but rests on a round 7200 V. Only its admittance tells which."""
    rounded = 1000 * abs(power_kva) / 3 / _DEFAULT_BASE_V**2
    return _DEFAULT_BASE_V if math.isclose(abs(view.primitive()[0, 0]), rounded, rel_tol=1e-9) else stated_v


def _load_law(view: CircuitView, name: str, model: int) -> laws.VoltageLaw:
    load = view.circuit.Loads
    try:
        return laws.load_law(
            model,
            low_pu=view.number("vlowpu"),
            min_pu=load.Vminpu,
            max_pu=load.Vmaxpu,
            cvr=(load.CVRwatts, load.CVRvars) if model == 4 else (1.0, 2.0),
            zipv=tuple(load.ZIPV.tolist()) if model == 8 else (),
        )
    except ValueError as error:
        raise FeederError(f"load.{name} cannot be modelled: {error}.") from None


def _generator_law(view: CircuitView, name: str, delta: bool) -> laws.VoltageLaw:
    model, phases = int(view.number("model")), view.element.NumPhases
    min_pu, max_pu = view.number("vminpu"), view.number("vmaxpu")
    inverter = not name.startswith("generator.")
    if phases == 3 and (inverter or model == 7) and view.flag("balanced"):
        raise FeederError(f"{name} cannot be modelled with balanced=yes. Set balanced=no.")
    if inverter and view.text("controlmode") == "gfm":
        raise FeederError(f"{name} cannot be modelled as grid-forming. Set controlmode=gfl, or use a Vsource.")
    if model == (3 if inverter else 6):
        raise FeederError(f"{name} cannot be modelled: model {model} is a user-written model. Use model 1.")
    if model not in ((1, 2) if inverter else range(1, 8)):
        raise FeederError(f"{name} has model {model}, which OpenDSS does not define for it. Use model 1.")
    if inverter and model == 1 and view.flag("limitcurrent"):
        # OpenDSS limits a single-phase delta inverter as if it were one leg of three.
        return laws.current_limited_law(min_pu * (math.sqrt(3) if delta and phases == 1 else 1))
    return laws.generator_law(
        model, min_pu=min_pu, max_pu=max_pu, impedance_share=1 / 3 if delta and phases == 1 else 1
    )


def _connect(nodes: IntArray, phases: int, delta: bool, kv: float) -> tuple[list[tuple[int, int]], float]:
    """The ports of a device, and their voltage at 1 pu."""
    if kv <= 0:
        return [], math.nan
    pairs = [(nodes[i], nodes[(i + 1) % len(nodes)] if delta else nodes[-1]) for i in range(phases)]
    return pairs, 1000 * kv / (math.sqrt(3) if phases in (2, 3) and not delta else 1.0)


def _ports(devices: Sequence[_Device]) -> Ports:
    for device in devices:
        if not device.pairs:
            raise FeederError(f"'{device.name}' has no rated voltage. Give it a positive kV.")
    owner = np.repeat(np.arange(len(devices)), np.array([len(device.pairs) for device in devices], dtype=int))
    nodes = np.array([pair for device in devices for pair in device.pairs], dtype=int).reshape(-1, 2)
    return Ports(owner, nodes, np.array([device.base_v for device in devices], dtype=float)[owner])
