"""Regulators, copied out of the engine with the settings of their controls."""

import math
from collections.abc import Mapping

import numpy as np

from distgrid_env.arrays import ComplexArray
from distgrid_env.errors import FeederError
from distgrid_env.feeder.model import GROUND
from distgrid_env.feeder.opendss.controls import (
    control_names,
    controls_by_target,
    give_up,
    modelled_share,
    power_nodes,
    read_phases,
)
from distgrid_env.feeder.opendss.engine import as_complex
from distgrid_env.feeder.opendss.network import CircuitView, Element
from distgrid_env.feeder.opendss.solving import set_enabled
from distgrid_env.feeder.switchable import (
    Regulator,
    RegulatorControl,
    RegulatorSetpoint,
    Reversal,
    as_metered,
)

_TURN = "1"  # the engine's code for the action that changes a regulator's mode


def read_regulators(
    view: CircuitView, named: Mapping[str, Element], voltage: ComplexArray, unfollowed: list[str]
) -> tuple[Regulator, ...]:
    """Every transformer under a RegControl. `voltage` ends with a zero for ground. This moves the engine's taps."""
    found = []
    for name, controls in controls_by_target(view, "regcontrol", "transformer").items():
        if (element := named.get(f"transformer.{name}") or named.get(f"autotrans.{name}")) is None:
            continue
        view.circuit.SetActiveElement(controls[0])
        winding = int(view.number("tapwinding"))
        control: RegulatorControl | None = _regulator_control(view, controls[0], element, voltage)
        _select_winding(view, element, winding)
        ratio, least, most, count = map(view.number, ("tap", "mintap", "maxtap", "numtaps"))
        if any(view.element.IsOpen(end + 1, 0) for end in range(len(element.nodes))):
            give_up(view, controls, "its transformer has an open conductor", unfollowed)
        elif most > least > 0 and count > 0:
            if len(controls) > 1:
                control = None
                give_up(view, controls, "its transformer has several controls", unfollowed)
            found.append((element, winding, ratio, np.linspace(least, most, 3), count, control))
    samples: dict[Element, list[ComplexArray]] = {element: [] for element, *_ in found}
    for sample in range(3 if found else 0):
        for element, winding, _, ratios, *_ in found:
            _select_winding(view, element, winding)
            view.element.Properties("tap").Val = f"{ratios[sample]:.17g}"
        view.rebuild()
        for element, primitives in samples.items():
            view.circuit.SetActiveElement(f"{element.kind}.{element.name}")
            primitives.append(view.primitive())

    regulators = []
    for element, _, ratio, ratios, count, control in found:
        terms = np.tensordot(np.linalg.inv(np.vander(1 / ratios, increasing=True)), samples[element], axes=1)
        step = float(ratios[2] - ratios[0]) / count
        low, high = (round(float(end - 1) / step, 9) for end in ratios[::2])
        regulators.append(
            Regulator(
                element.name, element.nodes.ravel(), terms, step, round(low), round(high), ratio, (low, high),
                element.kind, len(element.nodes), control,
            )
        )  # fmt: skip
    return tuple(regulators)


def _select_winding(view: CircuitView, element: Element, winding: int) -> None:
    view.circuit.SetActiveElement(f"{element.kind}.{element.name}")
    view.element.Properties("wdg").Val = str(winding)


def _regulator_control(view: CircuitView, name: str, element: Element, voltage: ComplexArray) -> RegulatorControl:
    winding = int(view.number("winding"))
    count, nodes = element.phases, element.nodes[winding - 1]
    _select_winding(view, element, 2)
    common_kv = view.number("kv")
    _select_winding(view, element, winding)
    delta, series = view.text("conn") in ("delta", "ll"), view.text("conn") == "series"
    kv = (view.number("kv") - common_kv or 1e-4 * common_kv) if series else view.number("kv")
    base_v = 1000 * kv / (math.sqrt(3) if count > 1 and not delta else 1)
    returns = element.nodes[1, :count] if series else nodes[1 : count + 1] if delta else np.full(count, nodes[count])
    local = np.column_stack([nodes[:count], returns])
    if delta and count == 3:  # which way the delta turns depends on the other windings
        turn = 1
        if element.kind == "transformer":
            view.circuit.Transformers.Name = element.name
            across = as_complex(view.circuit.Transformers.WdgVoltages)[0]
            turn = min((1, 2), key=lambda k: abs(voltage[nodes[0]] - voltage[nodes[k]] - across))
        local[:, 1] = np.roll(nodes[:3], -turn)
    terminal_rows = (winding - 1) * len(nodes) + np.arange(len(nodes))
    currents = as_metered(element.kind, element.admittance, len(element.nodes)) @ voltage[element.nodes.ravel()]
    backward_kw, share = (
        (voltage[power_nodes(element, winding - 1)] @ currents[terminal_rows].conj()).real / 1000,
        modelled_share(view),
    )

    view.circuit.SetActiveElement(name)
    remote = view.text("bus")
    phases, rule = read_phases(view.text("ptphase"), 1 if remote else count)
    sensed = local[phases]
    if remote:
        first, second = _bus_nodes(view, remote, defaults=(1, 0))
        sensed = np.array([[first, second if delta else GROUND]])

    # The forward settings alone decide whether there is compensation, and of which kind, in either direction.
    compensated = not remote and (view.number("r") or view.number("x") or view.number("ldc_z") > 0)

    def setpoint(target: str, band: str, r: str, x: str, z: str) -> RegulatorSetpoint:
        drop = (0j, view.number(z)) if view.number("ldc_z") else (complex(view.number(r), view.number(x)), 0.0)
        return RegulatorSetpoint(view.number(target), view.number(band), *(drop if compensated else (0j, 0.0)))

    reversal = None
    if not remote and (view.flag("reversible") or view.flag("cogen")):
        mode = "neutral" if view.flag("revneutral") else "cogen" if view.flag("cogen") else "reverse"
        backwards, threshold_kw = (
            setpoint("revvreg", "revband", "revr", "revx", "rev_z"),
            share * view.number("revthreshold"),
        )
        active = bool(backward_kw > threshold_kw)
        if view.element.Enabled and 0 < abs(backward_kw) <= threshold_kw:  # it keeps whichever mode it last took
            active = _would_turn_with_no_threshold(view, name) != bool(backward_kw > 0)
        reversal = Reversal(mode, backwards, threshold_kw, view.number("revdelay"), active)
    return RegulatorControl(
        enabled=view.element.Enabled,
        setpoint=setpoint("vreg", "band", "r", "x", "ldc_z"),
        phase_rule="min" if rule == "min" else "max",
        sensed_nodes=sensed,
        sensed_ratio=view.number("remoteptratio" if remote else "ptratio"),
        local_nodes=local[phases],
        current_rows=terminal_rows[phases],
        terminal_rows=terminal_rows,
        terminal_nodes=power_nodes(element, winding - 1),
        pt_ratio=view.number("ptratio"),
        ct_rating_a=view.number("ctprim"),
        winding_base_v=base_v,
        direction=1 if view.number("tapwinding") == winding else -1,
        limit_v=view.number("vlimit"),
        max_tap_change=int(view.number("maxtapchange")),
        delay_s=view.number("delay"),
        tap_delay_s=view.number("tapdelay"),
        inverse_time=view.flag("inversetime"),
        reversal=reversal,
    )


def _would_turn_with_no_threshold(view: CircuitView, name: str) -> bool:
    """Whether a control's mode is against the flow. The engine shows that only by the actions that it queues."""
    threshold, queue = view.element.Properties("revthreshold").Val, view.circuit.CtrlQueue
    others = [other for other in control_names(view) if other != name]  # some act as they sample
    set_enabled(view.dss, others, False)
    view.circuit.SetActiveElement(name)
    view.element.Properties("revthreshold").Val = "0"
    queue.ClearQueue()
    view.circuit.Solution.SampleControlDevices()
    codes = [line.split(",")[3].strip() for line in queue.Queue[1:]]
    queue.ClearQueue()
    set_enabled(view.dss, others, True)
    view.circuit.SetActiveElement(name)
    view.element.Properties("revthreshold").Val = threshold
    return _TURN in codes


def _bus_nodes(view: CircuitView, connection: str, defaults: tuple[int, ...]) -> list[int]:
    bus, *numbers = connection.split(".")
    names = [f"{bus}.{number}" for number in [*numbers, *defaults[len(numbers) :]][: len(defaults)]]
    for name in names:
        if name not in view.node_index and not name.endswith(".0"):
            raise FeederError(f"{view.element.Name.lower()} senses node {name}, which does not exist. Correct its bus.")
    return [view.node_index.get(name, GROUND) for name in names]
