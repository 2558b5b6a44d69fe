"""The `[sensors]` table of a case file."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat

from distgrid_env.schema import Section


class SensorSettings(Section):
    """A place is a bus or a line, for all its phases, or one phase of it: "95", "95.2"."""

    voltage_magnitudes: list[str] = Field(default_factory=list)
    voltage_phasors: list[str] = Field(default_factory=list)
    current_magnitudes: list[str] = Field(default_factory=list)
    current_phasors: list[str] = Field(default_factory=list)
    line_current_magnitudes: list[str] = Field(default_factory=list)
    line_current_phasors: list[str] = Field(default_factory=list)
    voltage_noise_pu: NonNegativeFloat = 0.002
    current_noise_pu: NonNegativeFloat = 0.01  # of the sensor's full scale
    dropout: Annotated[float, Field(ge=0, le=1)] = 0.0
