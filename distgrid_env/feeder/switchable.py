"""The elements whose admittance a controller can change, regulators and capacitors, and their OpenDSS controls.

Below, v is the vector of node voltages with a zero appended for ground, and a pair of nodes reads v[a] - v[b].
"""

from dataclasses import dataclass

from distgrid_env.arrays import ComplexArray, FloatArray, IntArray


@dataclass(frozen=True)
class RegulatorSetpoint:
    """What a regulator holds, in volts on the secondary of its potential transformer."""

    target_v: float
    band_v: float  # the whole width
    compensation_v: complex  # R + jX: the line's drop at the current transformer's rated current
    compensation_z_v: float  # where not zero, a drop in magnitude alone, used in place of R + jX


@dataclass(frozen=True)
class Reversal:
    """What a regulator does once more than `threshold_kw` has flowed backwards for `delay_s`."""

    mode: str
    """"cogen" only changes the setpoint. "neutral" runs to position 0. "reverse" regulates the other side: the
    measured voltage is divided by the ratio, and the tap moves the other way."""
    setpoint: RegulatorSetpoint
    threshold_kw: float
    delay_s: float


@dataclass(frozen=True, eq=False)
class RegulatorControl:
    """A RegControl. One sample, with k the phase that `phase_rule` picks by the magnitude of its sensed voltage:

        sensed = (voltage across sensed_nodes[k]) / sensed_ratio
        current = (regulator.admittance(ratio) @ v[regulator.nodes])[current_rows[k]] / ct_rating_a
        measured = |sensed + compensation_v * current|, or |sensed| - compensation_z_v * |current|
        error = target_v - measured, acted on where |error| > band_v / 2
        positions wanted = direction * round(error * pt_ratio / winding_base_v / step)

    Where `limit_v` is positive and (voltage across local_nodes[k]) / pt_ratio is above it, the error is the limit
    less that voltage. In OpenDSS's static mode each control iteration moves 70% of the positions wanted, rounded
    towards zero, at least one and at most `max_tap_change`, and only the controls with the shortest delay move.
    """

    enabled: bool
    setpoint: RegulatorSetpoint  # with no compensation where a remote bus is sensed
    phase_rule: str  # "max" or "min"; a control on one phase has one row
    sensed_nodes: IntArray  # (phases, 2), the winding or the remote bus
    sensed_ratio: float
    local_nodes: IntArray  # (phases, 2), the winding
    current_rows: IntArray  # (phases,)
    terminal_rows: IntArray  # every conductor of the winding; forward power is minus the power into them
    pt_ratio: float
    ct_rating_a: float
    winding_base_v: float
    direction: int  # -1 where the tap is on another winding than the sensed one
    limit_v: float
    max_tap_change: int  # zero holds the tap
    delay_s: float
    tap_delay_s: float
    inverse_time: bool  # the delay is divided by min(10, 2 |error| / band_v)
    reversal: Reversal | None


@dataclass(frozen=True, eq=False)
class Regulator:
    """A transformer with a tap changer. Position 0 is a ratio of 1."""

    name: str
    nodes: IntArray  # (conductors,), GROUND allowed
    terms: ComplexArray  # (3, conductors, conductors)
    step: float  # ratio per position
    lowest: int
    highest: int
    ratio: float  # as it stands in the feeder's admittance
    control: RegulatorControl | None = None

    @property
    def position(self) -> int:
        return round((self.ratio - 1) / self.step)

    def admittance(self, ratio: FloatArray | float) -> ComplexArray:
        """The primitive matrix, which is exactly quadratic in the inverse of the ratio."""
        return self.terms[0] + self.terms[1] / ratio + self.terms[2] / ratio**2


@dataclass(frozen=True, eq=False)
class CapacitorControl:
    """A CapControl. With the amperes into the monitored terminal i = current_rows @ v[monitored_nodes]:

    | kind | reading | closes | opens |
    |---|---|---|---|
    | "voltage" | `voltage_rule` of the magnitudes across voltage_nodes, / pt_ratio | below `on` | above `off` |
    | "current" | `current_rule` of abs(i[current_phases]), / ct_ratio | above `on` | below `off` |
    | "kvar" | the imaginary part of sum(v[terminal_nodes] conj(i)), / 1000 | above `on` | below `off` |
    | "pf" | that power's factor; if leading (a negative setting), 2 - abs(pf) | below `on` | above `off` |
    | "time" | the hour of the day | from `on` | from `off` |
    | "follow" | a signal that is not copied here | | |

    A "pf" control closes only where the kvar is above `min_kvar`. Except on a "voltage" control,
    `override_v` comes first: the bank closes where the voltage reading is below it, and opens where above.
    """

    enabled: bool
    kind: str
    on: float
    off: float
    pt_ratio: float
    ct_ratio: float
    voltage_nodes: IntArray  # (phases, 2), at the monitored terminal or at the override's own bus
    voltage_rule: str  # "mean", "max" or "min"
    monitored: str  # with its class: "line.650632"
    monitored_nodes: IntArray
    terminal_nodes: IntArray
    current_rows: ComplexArray
    """(terminal nodes, monitored nodes), as settled. Where a regulator is monitored they change with its ratio."""
    current_phases: IntArray
    current_rule: str
    override_v: tuple[float, float] | None
    min_kvar: float
    steps: int  # OpenDSS switches one step of the bank at a time
    on_delay_s: float
    off_delay_s: float
    dead_time_s: float  # the least time from opening to closing again


@dataclass(frozen=True, eq=False)
class Capacitor:
    name: str
    nodes: IntArray  # (conductors,), GROUND allowed
    admittance: ComplexArray  # (conductors, conductors), when switched in
    closed: bool  # as it stands in the feeder's admittance
    control: CapacitorControl | None = None  # also None where the control monitors a load or a generator
