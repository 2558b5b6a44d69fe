"""Turn the irradiance on the ground into that on a roof."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distgrid_env.arrays import FloatArray
from distgrid_env.errors import DataError
from distgrid_env.scenarios.meters.options import MeterOptions
from distgrid_env.scenarios.meters.recognition import Format
from distgrid_env.scenarios.meters.series import MeterParts, Series
from distgrid_env.scenarios.meters.tables import Table
from distgrid_env.scenarios.meters.timeline import Timeline


def sky_series(series: Sequence[Series], meters: Sequence[MeterParts], table: Table) -> list[int]:
    """The direct normal and the diffuse irradiance that go with the one global series, or none if either is missing."""
    known, label = table.format, series[next(iter(meters[0].active))].label
    level = label.column == known.sky[0] if known.sky else "plane" not in label.tags
    if len(meters) > 1 or meters[0].unit.quantity != "irradiance" or not level:
        raise DataError(
            f"{table.source}: tilt and azimuth need one series of global horizontal irradiance, and '{label.text}' "
            "is something else or one of several. Name it with the option columns, or remove tilt and azimuth."
        )
    if known.latitude is None or known.longitude is None:
        raise DataError(f"{table.source} does not state its latitude and longitude. Remove tilt and azimuth.")
    found = [
        [
            index
            for index, one in enumerate(series)
            if one.label.column in known.sky[position : position + 1]
            or (tag in one.label.tags and not one.label.tags & {"other", "flag", "code"})
        ]
        for position, tag in ((1, "beam"), (2, "diffuse"))
    ]
    return [indices[0] for indices in found] if all(found) else []


def on_roof(
    ghi: FloatArray, sky: Sequence[FloatArray], timeline: Timeline, place: Format, options: MeterOptions
) -> tuple[FloatArray, str]:
    """The irradiance in the roof's plane, and a sentence on it. Arrays are (days, steps), in 1000 W/m2.

    pvlib gives the sun's position at the middle of each interval, and the sky by the model of Hay and Davies. Where
    `sky` lacks the direct normal and diffuse irradiance, they come from the model of Erbs, Klein and Duffie.
    """
    import pvlib

    assert place.latitude is not None and place.longitude is not None
    offsets = timeline.utc_offsets(otherwise=3600 * round(place.longitude / 15))
    local = timeline.dates.astype("datetime64[s]").astype(np.int64)[:, None]
    middles = local + (np.arange(timeline.steps) + 0.5) * timeline.step_seconds - offsets
    times = pd.to_datetime(middles.ravel(), unit="s", utc=True)
    position = pvlib.solarposition.get_solarposition(times, place.latitude, place.longitude)
    zenith, sun_azimuth = position.apparent_zenith.to_numpy(), position.azimuth.to_numpy()
    total, days = 1000 * ghi.ravel().astype(float), times.day_of_year.to_numpy()
    parts = pvlib.irradiance.erbs(total, zenith, days)
    beam, diffuse = parts["dni"], parts["dhi"]
    if sky:
        measured = 1000 * np.array(sky, float).reshape(2, -1)
        beam, diffuse = np.where(np.isnan(measured).any(axis=0), [beam, diffuse], measured.clip(0))
    azimuth = (180.0 if place.latitude >= 0 else 0.0) if options.azimuth is None else options.azimuth
    extra = pvlib.irradiance.get_extra_radiation(days)
    plane = pvlib.irradiance.get_total_irradiance(
        options.tilt, azimuth, zenith, sun_azimuth, beam, total, diffuse, dni_extra=extra, model="haydavies"
    )["poa_global"]
    note = (
        f"The irradiance was turned to a roof of tilt {options.tilt:g} and azimuth {azimuth:g} degrees, at latitude "
        f"{place.latitude:g} and longitude {place.longitude:g}."
    )
    if timeline.offsets is None:
        note += " The stamps were taken as the standard time of that longitude."
    return (np.where(np.isnan(total), np.nan, np.nan_to_num(plane)) / 1000).reshape(ghi.shape).astype(np.float32), note
