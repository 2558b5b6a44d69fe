"""Three known days of two meters, to be written in many forms."""

import numpy as np
import pandas as pd

from distgrid_env.scenarios.meters import MeterOptions, read_meters

TIMES = pd.date_range("2024-06-11", periods=3 * 96, freq="15min")
NAMES = ("Süd 1", "b2")
KW = np.random.default_rng(0).uniform(0.2, 4, (2, 3, 96)).round(4)
SUN = np.tile(np.clip(np.sin((np.arange(96) - 24) * np.pi / 48), 0, None).round(4), (3, 1))


def wide(times=TIMES, *, header="{}_kw", scale=1.0, time="time"):
    columns = {header.format(name): kw.ravel() * scale for name, kw in zip(NAMES, KW, strict=True)}
    return pd.DataFrame({time: times, **columns})


def long(value="kw", meter="meter"):
    return wide(header="{}").melt("time", var_name=meter, value_name=value)


def csv(frame, **style):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | style)


def read(folder, content, *, kind="load", name="meters.csv", step_minutes=None, **options):
    if isinstance(content, pd.DataFrame):
        content = csv(content)
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_meters(folder / name, kind=kind, options=MeterOptions(**options), step_minutes=step_minutes)


def assert_clean(data, names=NAMES):
    assert data.names == names
    assert data.dates.astype(str).tolist() == ["2024-06-11", "2024-06-12", "2024-06-13"]
    assert (data.step_minutes, data.unit) == (15, "kW")
    assert data.complete.all()
    np.testing.assert_allclose(data.values, KW, rtol=1e-6)
