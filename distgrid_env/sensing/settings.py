"""The `[sensors]` table of a case file."""

from distgrid_env.schema import Section


class SensorSettings(Section):
    pass
