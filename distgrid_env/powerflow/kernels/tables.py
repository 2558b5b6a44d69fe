"""The arrays that the power flow kernel takes. Nodes are named by their slots in the factors."""

from typing import NamedTuple

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray
from distgrid_env.powerflow.kernels.linear import SparseRows
from distgrid_env.powerflow.kernels.probes import ControlMemory
from distgrid_env.powerflow.kernels.switched import Switches


class PortTable(NamedTuple):
    """Ports in four runs: loads, batteries, the file's generators, and inverters."""

    slots: IntArray  # (ports, 2)
    pair: IntArray  # in `Pairs`
    owner: IntArray  # within its run
    share: FloatArray  # of its owner's power
    law: IntArray
    inverse_base_square: FloatArray  # 1 / base_v^2
    shortcuts: FloatArray  # a row from `shortcut` for each
    siemens_per_kw: FloatArray  # at 1 pu, per kW of its owner
    anchor: ComplexArray  # the admittance that stands in Y for a port that nothing else holds; mostly 0
    laws: FloatArray
    first_battery: int
    first_generator: int
    inverter_ports: IntArray  # (inverters + 1,), where each one's ports start
    ratings: FloatArray  # from `tabulate_ratings`


class MeterTable(NamedTuple):
    node_slots: IntArray
    source_slots: IntArray
    source_current: ComplexArray
    source_admittance: SparseRows  # negated
    customer_slots: IntArray  # (customers, 2)
    customer_inverse_base: FloatArray
    three_phase_slots: IntArray  # (buses, 3)
    line_loading: SparseRows  # each conductor's current over its rating: the lines', then the transformers'
    line_conductors: IntArray  # (rated lines and transformers + 1,), where each one's conductors start


class Scratch(NamedTuple):
    """One thread's working memory, as arrays of lanes."""

    switches: Switches
    controls: ControlMemory
    voltage: FloatArray
    pair_guess: FloatArray  # the voltages at which the currents were taken
    pair_current: FloatArray
    port_admittance: FloatArray  # at 1 pu
    changes: FloatArray  # the rows of `Sums`; this and the next are `Packed`
    history: FloatArray  # HISTORY rows a pair
    crossings: FloatArray
    inverter: FloatArray  # INVERTER_FIELDS rows each
    volt_var: FloatArray  # from `read_curves`
    volt_watt: FloatArray


AVAILABLE, SETPOINT, OUT_KW, OUT_KVAR = range(4)
INVERTER_FIELDS = 4

# In pu: the voltage that the currents give less the guess, the last step of the guess, the last change of the residual,
# and the last two changes of the target, which is the guess plus the damped residual.
RESIDUAL, STEP, RESIDUAL_CHANGE, TARGET_CHANGE = range(4)
EARLIER_TARGET_CHANGE = STEP  # `measure` and `advance` each read one for the last time, and write the other
HISTORY = 4
