"""A small feeder of a user's, and meter files for it."""

import numpy as np
import pandas as pd

import distgrid_env as dg

MASTER = """
new circuit.street basekv=0.4 pu=1 mvasc3=20 mvasc1=20
new line.first bus1=sourcebus bus2=b r1=0.05 x1=0.02 r0=0.1 x0=0.05 c1=0 c0=0
new line.second bus1=b bus2=c r1=0.05 x1=0.02 r0=0.1 x0=0.05 c1=0 c0=0
new load.Anna bus1=b.1 phases=1 kv=0.23 kw=4 kvar=1
new load.Bert bus1=c.2 phases=1 kv=0.23 kw=6 kvar=3
new load.Cleo bus1=c.3 phases=1 kv=0.23 kw=10 kvar=2
{more}
set voltagebases=[0.4]
calcvoltagebases
"""
ROOF = "new pvsystem.Roof bus1=c.1 phases=1 kv=0.23 pmpp=8 kva=8"
LOADS = ("anna", "bert", "cleo")
NAMEPLATE_KW, NAMEPLATE_KVAR = np.array([4, 6, 10]), np.array([1, 3, 2])


def write_master(folder, more=""):
    (folder / "Master.dss").write_text(MASTER.format(more=more), encoding="utf-8")
    return folder / "Master.dss"


def hours(days, start):
    return pd.date_range(start, periods=24 * days, freq="h", name="time")


def loads(names=LOADS, *, days=20, start="2024-05-20", seed=0):
    """Hourly kW, with no two readings alike."""
    values = np.random.default_rng(seed).uniform(0.5, 3, (24 * days, len(names)))
    return pd.DataFrame(values, hours(days, start), list(names))


def sun(names=("pv",), *, days=20, start="2024-05-20", seed=1):
    """Hourly shares, each day with its own height."""
    arc = np.clip(np.sin((np.arange(24) - 6) * np.pi / 12), 0, None).round(6)
    heights = np.random.default_rng(seed).uniform(0.2, 1, (days, 1, len(names)))
    return pd.DataFrame((heights * arc[:, None]).reshape(-1, len(names)), hours(days, start), list(names))


def open_case(folder, *, load=None, pv=None, more="", inverters='loads = "all"', **tables):
    """An hourly case. A DataFrame becomes a CSV in kW, and each of `tables` is the TOML under that heading."""
    write_master(folder, more)
    tables = {"days": "step_minutes = 60"} | tables
    for kind, frame in (("load", load), ("pv", pv)):
        tables[kind] = tables.pop(f"{kind}_keys", "")
        if frame is not None:
            frame.rename(columns=lambda name: name if "[" in name else f"{name} [kW]").to_csv(folder / f"{kind}.csv")
            tables[kind] += f'\nfile = "{kind}.csv"'
    text = f'[feeder]\nmaster = "Master.dss"\n[[inverters]]\n{inverters}\n'
    text += "".join(f"[{name}]\n{keys}\n" for name, keys in tables.items())
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return dg.load_case(folder / "case.toml")


def table(case, quantity, days=None):
    """(days, steps, units) of load_kw, load_kvar or available_kw."""
    days = np.arange(len(case.days)) if days is None else days
    conditions = case.days.at(days[:, None], np.arange(case.days.steps))
    return getattr(conditions, quantity).reshape(len(days), case.days.steps, -1)


def by_day(frame):
    return frame.to_numpy().reshape(-1, 24, frame.shape[1])
