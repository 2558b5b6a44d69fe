"""Regulators and capacitors, copied out of the engine with the settings of their controls."""

from collections.abc import Sequence

import numpy as np

from distgrid_env.feeder.network import CircuitView, Element
from distgrid_env.feeder.switchable import Capacitor, Regulator

_CONTROLS = (
    *("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher"),
    *("espvlcontrol", "swtcontrol", "relay", "recloser", "fuse"),
)


def control_names(view: CircuitView) -> list[str]:
    return [f"{kind}.{name}" for kind in _CONTROLS for name in view.each(kind)]


def read_regulators(view: CircuitView, elements: Sequence[Element]) -> tuple[Regulator, ...]:
    """Every transformer under a RegControl. This moves the engine's taps."""
    transformers = {element.name: element for element in elements if element.kind == "transformer"}
    control, transformer = view.circuit.RegControls, view.circuit.Transformers
    windings = {}
    for name in view.each("regcontrol", disabled_too=True):
        control.Name = name
        if control.Transformer.lower() in transformers:
            windings[control.Transformer.lower()] = control.TapWinding

    def select(name: str) -> None:
        transformer.Name = name
        transformer.Wdg = windings[name]

    ranges = {}
    for name in windings:
        select(name)
        if transformer.MaxTap > transformer.MinTap > 0 and transformer.NumTaps > 0:
            ranges[name] = (
                transformer.Tap,
                np.linspace(transformer.MinTap, transformer.MaxTap, 3),
                transformer.NumTaps,
            )
    samples: dict[str, list] = {name: [] for name in ranges}
    for sample in range(3 if ranges else 0):
        for name, (_, ratios, _) in ranges.items():
            select(name)
            transformer.Tap = ratios[sample]
        view.dss.Text.Command = "buildy"
        for name in ranges:
            select(name)
            samples[name].append(view.primitive())

    regulators = []
    for name, (ratio, ratios, count) in ranges.items():
        terms = np.tensordot(np.linalg.inv(np.vander(1 / ratios, increasing=True)), samples[name], axes=1)
        step = float(ratios[2] - ratios[0]) / count
        lowest, highest = (round((end - 1) / step) for end in ratios[::2])
        regulators.append(Regulator(name, transformers[name].nodes.ravel(), terms, step, lowest, highest, ratio))
    return tuple(regulators)


def read_capacitors(view: CircuitView, elements: Sequence[Element]) -> tuple[Capacitor, ...]:
    """Every capacitor. This switches in those that the engine has out."""
    banks = [element for element in elements if element.kind == "capacitor"]
    bank = view.circuit.Capacitors
    # The engine leaves 1e-12 S on an open conductor.
    out = {element.name for element in banks if abs(element.admittance).max() < 1e-10}
    for name in out:
        bank.Name = name
        bank.Close()
    if out:
        view.dss.Text.Command = "buildy"
    capacitors = []
    for element in banks:
        bank.Name = element.name
        closed = element.name not in out
        admittance = element.admittance if closed else view.primitive()
        capacitors.append(Capacitor(element.name, element.nodes.ravel(), admittance, closed))
    return tuple(capacitors)
