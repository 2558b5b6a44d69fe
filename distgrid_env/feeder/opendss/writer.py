"""A feeder as OpenDSS commands that need no other file."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distgrid_env.arrays import ComplexArray, FloatArray
from distgrid_env.errors import FeederError
from distgrid_env.feeder.laws import CONSTANT_POWER
from distgrid_env.feeder.model import Feeder
from distgrid_env.feeder.opendss.controls import CONTROLS
from distgrid_env.feeder.opendss.engine import Engine, as_complex, open_engine
from distgrid_env.feeder.opendss.network import PASSIVE
from distgrid_env.feeder.opendss.script import COPY_PREFIX, quoted
from distgrid_env.feeder.opendss.solving import (
    GENERATORS,
    TIE_PREFIX,
    each_element,
    loads_are_admittances,
    set_enabled,
    tapped_windings,
)
from distgrid_env.feeder.opendss.utility import control_commands, network_commands

_WATCHERS = ("energymeter", "monitor", "sensor")  # they may watch an element that is left out
_FILE = rf" \w+File={COPY_PREFIX}\d+"  # the engine knows a data file only by the name of our copy
_FROM_A_FILE = re.compile(rf'(?:New|Edit) "(\w+)\.(.*?)".*{_FILE}')
_ARRAYS = {
    "loadshape": "Hour Mult QMult",
    "tshape": "Hour Temp",
    "priceshape": "Hour Price",
    "growthshape": "Year Mult",
    "xycurve": "XArray YArray",
    "spectrum": "Harmonic %Mag Angle",
}
_UNHINDERED = "%CutIn=0 %CutOut=0 %PMinNoVars=0 %PMinkvarMax=0 VarFollowInverter=No PFPriority=No"


def feeder_commands(
    as_read: Feeder, feeder: Feeder, load_kw: FloatArray, load_kvar: FloatArray
) -> tuple[list[str], list[str], list[str]]:
    """The circuit as the file defines it, less its controls; the commands that make it `feeder` at this load; and
    those that give the user's own model the case's settings."""
    with open_engine(feeder.master) as engine:
        network, taps = list(network_commands(engine, as_read, feeder)), list(_taps(engine, feeder))
        moved = any(old.ratio != new.ratio for old, new in zip(as_read.regulators, feeder.regulators, strict=True))
        utility = [*network, *control_commands(engine, as_read, feeder), *taps * moved]
        state = [
            *network,
            "! Taps, capacitors and switches, held as the case has them",
            *taps,
            *_switches(engine),
            *_capacitors(engine, as_read, feeder),
            "\n! The feeder's own generators, held at their output in this step",
            *_generators(engine, feeder),
            "\n! The loads of this step",
            *_loads(engine, feeder, load_kw, load_kvar),
        ]
        return [*_saved_circuit(engine, as_read, feeder), *_buses(feeder)], state, utility


def solve_written(master: Path, feeder: Feeder) -> tuple[ComplexArray, bool]:
    """OpenDSS's voltages for a written copy of the feeder, and whether its controls settled.

    The copy is run as any user's feeder is, so that no name in it can have become a command.
    """
    remedy = "If a bus or an element has quotes, brackets or an equals sign in its name, rename it."
    try:
        with open_engine(master) as engine:
            theirs = dict(zip(engine.circuit.AllNodeNames, as_complex(engine.circuit.AllBusVolts), strict=True))
            settled = engine.controls_settled and engine.circuit.Solution.Converged
            unsafe = [what for what in engine.skipped if not what.startswith("set ")]
    except FeederError as error:
        cause = str(error).replace(f"{master.parent}", "export")
        raise FeederError(f"OpenDSS cannot read back its own copy of {feeder.master}: {cause} {remedy}") from None
    if unsafe:
        raise FeederError(f"OpenDSS's own copy of {feeder.master} would run '{unsafe[0]}'. {remedy}")
    return np.array([theirs.get(name, 0.0) for name in feeder.node_names]), settled


def _saved_circuit(engine: Engine, as_read: Feeder, feeder: Feeder) -> list[str]:
    from dss.enums import DSSSaveFlags as Flags

    left_out = [f"{kind}.{name}" for kind in (*CONTROLS, *_WATCHERS) for name in each_element(engine.dss, kind)]
    set_enabled(engine.dss, (*left_out, *set(as_read.generators.names) - set(feeder.generators.names)), False)
    flags = Flags.ToString | Flags.SingleFile | Flags.KeepOrder | Flags.IncludeOptions | Flags.ExcludeDefault
    text = engine.circuit.Save("", flags).replace("\r\n", "\n").partition("\nMakeBusList\n")[0]
    for name in engine.circuit.AllElementNames:
        if '"' in name:  # the engine puts every name in double quotes, whatever it holds
            text = text.replace(f'"{name}"', quoted(name))
    text = text.replace(TIE_PREFIX, "grounds_isolated_node_")  # the reader keeps the first name for itself
    return [_with_its_data(engine, line) for line in text.split("\n") if line and not re.match(r"!|Set \S+=$", line)]


def _with_its_data(engine: Engine, line: str) -> str:
    """A shape or a curve that came from a file, with its arrays in place of the file's name."""
    found = _FROM_A_FILE.match(line)
    if not found or (kind := found[1].lower()) not in _ARRAYS:
        return line
    engine.dss.SetActiveClass(kind)
    engine.dss.ActiveClass.Name = found[2]
    stated = engine.circuit.ActiveDSSElement.Properties
    arrays = " ".join(f"{key}={stated(key).Val}" for key in _ARRAYS[kind].split() if stated(key).Val)
    return re.sub(_FILE, f" {arrays}", line)


def _buses(feeder: Feeder) -> Iterator[str]:
    base_kv = np.zeros(len(feeder.bus_names))
    base_kv[feeder.node_bus] = feeder.node_base_v / 1000
    yield "MakeBusList"
    for name, kv, (x, y) in zip(feeder.bus_names, base_kv, feeder.bus_xy, strict=True):
        yield f"SetkVBase Bus={quoted(name)} kVLN={kv:.12g}"
        if np.isfinite(x + y):
            yield f"SetBusXY Bus={quoted(name)} X={x:.12g} Y={y:.12g}"


def _taps(engine: Engine, feeder: Feeder) -> Iterator[str]:
    element = engine.circuit.ActiveCktElement
    tapped = tapped_windings(engine.dss)
    ratios = {regulator.name: regulator.ratio for regulator in feeder.regulators}
    for kind in ("Transformer", "AutoTrans"):
        for name in filter(tapped.__contains__, each_element(engine.dss, kind)):
            element.Properties("wdg").Val = str(tapped[name])
            ratio = ratios.get(name, float(element.Properties("tap").Val))
            yield _edit(kind, name, f"Wdg={tapped[name]} Tap={ratio:.15g}")


def _switches(engine: Engine) -> Iterator[str]:
    element = engine.circuit.ActiveCktElement
    for kind in PASSIVE:
        for _ in each_element(engine.dss, kind):
            for terminal in range(1, element.NumTerminals + 1):
                if element.IsOpen(terminal, 0):
                    opened = [k for k in range(1, element.NumConductors + 1) if element.IsOpen(terminal, k)]
                    yield from (f"Open {quoted(element.Name)} {terminal} {conductor}" for conductor in opened)


def _capacitors(engine: Engine, as_read: Feeder, feeder: Feeder) -> Iterator[str]:
    bank = engine.circuit.Capacitors
    for capacitor, in_file in zip(feeder.capacitors, as_read.capacitors, strict=True):
        bank.Name = capacitor.name
        states = bank.States if in_file.closed else np.ones(bank.NumSteps, dtype=int)
        if capacitor.closed:
            yield _edit("Capacitor", capacitor.name, f"States=({_numbers(states)})")
        if not (capacitor.closed and in_file.closed):
            yield f"{'Close' if capacitor.closed else 'Open'} {quoted(f'Capacitor.{capacitor.name}')} 1"


def _generators(engine: Engine, feeder: Feeder) -> Iterator[str]:
    own, element = feeder.generators, engine.circuit.ActiveCktElement
    index = {name: k for k, name in enumerate(own.names)}
    linear = loads_are_admittances(engine.dss)
    yield "Set GenMult=1"
    for kind in GENERATORS:
        for name in each_element(engine.dss, kind):
            if (k := index.get(f"{kind}.{name}")) is None:
                continue
            power = f"kW={own.kw[k]:.12g}"
            if kind == "pvsystem":
                share = own.kw[k] / (own.rated_kw[k] or 1.0)
                irradiance = max(float(element.Properties("irradiance").Val), 2 * share)  # ample, whatever the losses
                power = f"{_UNHINDERED} Irradiance={irradiance:.12g} %Pmpp={100 * share:.12g}"
            elif kind == "storage":
                power = f"{_UNHINDERED} DispMode=External %Reserve=0 %Stored=50 {power}"
            model = " Model=2" if linear else ""
            if kind == "generator" and element.Properties("model").Val == "3" and not linear:
                model = " Model=1 VMinpu=0.1 VMaxpu=3"
            yield _edit(kind, name, f"{power} kvar={own.kvar[k]:.12g}{model}")


def _loads(engine: Engine, feeder: Feeder, load_kw: FloatArray, load_kvar: FloatArray) -> Iterator[str]:
    otherwise = " Model=2" if loads_are_admittances(engine.dss) else ""
    loads = feeder.loads
    yield "Set LoadModel=PowerFlow LoadMult=1 Year=0"
    for name, law, kw, kvar in zip(loads.names, loads.laws, load_kw, load_kvar, strict=True):
        model = " Model=1 VLowpu=0 VMinpu=0 VMaxpu=10" if law == CONSTANT_POWER else otherwise
        yield _edit("Load", name, f"kW={kw:.12g} kvar={kvar:.12g}{model}")


def _edit(kind: str, name: str, properties: str) -> str:
    return f"Edit {quoted(f'{kind}.{name}')} {properties}"


def _numbers(values: Iterable[Any]) -> str:
    return " ".join(map(str, values))
