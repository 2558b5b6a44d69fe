"""A private OpenDSS engine that holds a safely compiled, settled circuit."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from distgrid_env.arrays import ComplexArray
from distgrid_env.errors import FeederError
from distgrid_env.feeder.model import Feeder
from distgrid_env.feeder.opendss.crashes import watching
from distgrid_env.feeder.opendss.library import load_library
from distgrid_env.feeder.opendss.script import Script, engine_message
from distgrid_env.feeder.opendss.solving import (
    build_matrices,
    check_circuit,
    settle_load_neutrals,
    solvable,
    solve_snapshot,
)

# The permissions below belong to the whole process, and the engine's parser is not re-entrant.
_LOCK = threading.RLock()
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_CONTROLS_OFF = -1
_IDLE_CONTEXTS: list[Any] = []  # dss-python never frees a context, so they are used again


@dataclass(frozen=True)
class Engine:
    dss: Any
    """The dss-python context, in snapshot mode and with its controls off."""
    script: Script
    control_mode: int  # as the file left it
    controls_settled: bool
    floating_loads: tuple[str, ...]
    """The loads whose `rneut` has no effect in OpenDSS."""

    @property
    def controls_active(self) -> bool:
        """Whether the file left its controls on, so that they acted before they were frozen."""
        return self.control_mode != _CONTROLS_OFF

    @property
    def skipped(self) -> tuple[str, ...]:
        """The commands, options and properties that were left out."""
        return tuple(self.script.skipped)

    @property
    def redefined(self) -> tuple[str, ...]:
        return tuple(self.script.redefined)

    @property
    def circuit(self) -> Any:
        return self.dss.ActiveCircuit

    def voltages(self, node_names: tuple[str, ...]) -> ComplexArray:
        """The present solution, in volts to ground."""
        index = {name.lower(): i for i, name in enumerate(self.circuit.YNodeOrder)}
        return as_complex(self.circuit.YNodeVarray)[[index[name] for name in node_names]]


@contextmanager
def open_engine(master: Path) -> Iterator[Engine]:
    """Compile a master file, let its controls settle, freeze them, and solve to 1e-10 (or 1e-8, if that stalls)."""
    with compiled(master) as (context, script), ExitStack() as stack:
        from dss import DSSException

        try:
            check_circuit(context)
            # The mode is a snapshot already. Setting it would reset the controls, and close what the file has opened.
            context.Text.Command = "set maxiterations=200 maxcontroliter=200 tolerance=1e-10"
            floating = settle_load_neutrals(context)
            control_mode = int(context.ActiveCircuit.Solution.ControlMode)
            with solvable(context):
                settled = solve_snapshot(context)
            context.Text.Command = "set controlmode=off"
            stack.enter_context(solvable(context))  # anew, as a control may have opened or closed a switch
            solve_snapshot(context)
        except DSSException as error:
            raise FeederError(f"{master}: OpenDSS cannot solve this circuit: {engine_message(error)}") from None
        except FeederError as error:
            raise FeederError(f"{master}: {error}") from None
        yield Engine(context, script, control_mode, settled, tuple(floating))


@contextmanager
def compiled(master: Path, *, untouched: bool = False) -> Iterator[tuple[Any, Script]]:
    """An engine that has run a master file. If `untouched`, it is a new one, and solves with no help from us.

    Nothing in the file can run a program, load a library or write. The engine's own folder is a temporary one,
    which goes when the block ends. Other threads that open an engine wait until then.
    """
    with _LOCK, ExitStack() as stack:
        load_library()
        from dss import DSSException

        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="distgrid-")))
        script = None
        stack.enter_context(watching(lambda: (script and script.place) or f"{master}: ", scratch))
        context = stack.enter_context(_private_context(new=untouched))
        context.DataPath = str(scratch)
        script = Script(context, scratch, _property_names, helped=not untouched)
        script.run(master)
        if not context.NumCircuits:
            raise FeederError(f"{master} defines no circuit. Load the master file, which has 'New Circuit.name'.")
        try:
            if late_hz := _frequency_without_a_source(context):
                _reset(context)
                context.Text.Command = f"set defaultbasefrequency={late_hz}"
                script = Script(context, scratch, _property_names, helped=not untouched)
                script.late_frequency = True
                script.run(master)
                if _frequency_without_a_source(context):
                    raise FeederError(
                        f"{master}: the circuit is solved at {late_hz:g} Hz, and no source has that frequency. Put one "
                        "'Set DefaultBaseFrequency' before 'New Circuit', and give the sources no other."
                    )
            yield context, script
        except DSSException as error:
            raise FeederError(f"{master}: OpenDSS reports: {engine_message(error)}") from None


def _frequency_without_a_source(context: Any) -> float | None:
    """The frequency of the solution if every source has another, and so gives no voltage."""
    circuit = context.ActiveCircuit
    own = [source.Frequency for source in circuit.Vsources]
    return circuit.Solution.Frequency if own and circuit.Solution.Frequency not in own else None


def opendss_voltages(feeder: Feeder) -> ComplexArray:
    """OpenDSS's own solution of the feeder's master file, in the order of `node_names`. Edits are not in it."""
    with open_engine(feeder.master) as engine:
        if not engine.circuit.Solution.Converged:
            raise FeederError(f"{feeder.master}: OpenDSS finds no solution at the file's own load.")
        return engine.voltages(feeder.node_names)


def as_complex(pairs: Any) -> ComplexArray:
    return np.asarray(pairs).view(np.complex128)


@contextmanager
def _private_context(*, new: bool = False) -> Iterator[Any]:
    from dss import DSS

    before = {name: getattr(DSS, name) for name in _PERMISSIONS}
    for name in _PERMISSIONS:
        setattr(DSS, name, False)
    context = _IDLE_CONTEXTS.pop() if _IDLE_CONTEXTS and not new else DSS.NewContext()
    try:
        yield context
    finally:
        _reset(context)
        _IDLE_CONTEXTS.append(context)
        for name, allowed in before.items():
            setattr(DSS, name, allowed)


def _reset(context: Any) -> None:
    """Undo what outlives a circuit. Lines given by a spacing use the earth model of the last geometry to be solved."""
    context.ClearAll()
    context.Text.Commands(
        [
            "set defaultbasefrequency=60",  # first, since no source can be built at a frequency such as NaN
            "new circuit.blank",
            "set earthmodel=deri",
            "new wiredata.blank gmr=0.01 radius=0.01 rac=1",
            "new linegeometry.blank nconds=1 nphases=1 cond=1 wire=blank x=0 h=10",
            "new line.blank bus1=sourcebus.1 bus2=end.1 geometry=blank",
        ]
    )
    build_matrices(context)
    context.ClearAll()


@cache
def _property_names(kind: str) -> tuple[str, ...]:
    """The engine lists properties only for an element, so make one in a circuit of its own."""
    from dss import DSSException

    with _private_context() as context:
        context.Text.Command = "new circuit.names"
        with suppress(DSSException):  # a control complains that it has nothing to control
            context.Text.Command = f"new {kind}.names"
        return tuple(name.lower() for name in context.ActiveCircuit.ActiveDSSElement.AllPropertyNames)
