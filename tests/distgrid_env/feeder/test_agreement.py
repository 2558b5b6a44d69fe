"""The reader and the solver together give OpenDSS's voltages."""

import numpy as np
import pytest

from distgrid_env.feeder.opendss.reader import BUNDLED
from distgrid_env.powerflow.grid import solve_power_flow
from tests.opendss import NETWORKS, OpenDSS, load_quietly, published

OWN_MASTERS = [*sorted(NETWORKS.glob("*.dss")), *sorted(BUNDLED.glob("*.dss"))]


def worst_error_pu(master, *, random_loads, rows=2):
    feeder, reference = load_quietly(master), OpenDSS(master)
    names = feeder.load_names
    factors = (
        np.random.default_rng(0).uniform(0.3, 1.2, (rows, len(names))) if random_loads else np.ones((1, len(names)))
    )
    flow = solve_power_flow(feeder, load_kw=factors * feeder.load_kw, load_kvar=factors * feeder.load_kvar, tol=1e-10)
    assert flow.converged.all()
    errors, before = [], 1.0
    for row, voltage in zip(factors, flow.voltage_v, strict=True):
        if random_loads:
            reference.scale_loads(dict(zip(names, row / before, strict=True)))
            before = row
        errors.append(abs(voltage - reference.voltages(feeder.node_names)) / feeder.node_base_v)
    return np.max(errors)


def with_commands(master, folder, commands):
    edited = folder / "edited.dss"
    edited.write_text(f'redirect "{master}"\n{commands}\n')
    return edited


@pytest.mark.parametrize("master", OWN_MASTERS, ids=lambda path: path.stem)
def test_each_feature_matches_opendss_at_nameplate(master):
    assert worst_error_pu(master, random_loads=False) < 1e-6


# A generator of model 3 holds its voltage in OpenDSS, and is frozen here.
@pytest.mark.parametrize(
    "master", [m for m in OWN_MASTERS if m.stem != "generator_model_3"], ids=lambda path: path.stem
)
def test_each_feature_matches_opendss_at_random_loads(master):
    assert worst_error_pu(master, random_loads=True) < 1e-6


@pytest.mark.parametrize("random_loads", [False, True], ids=["nameplate", "random"])
@pytest.mark.parametrize("name", published())
def test_each_published_model_matches_opendss(name, random_loads, reference_data, tmp_path):
    master = reference_data / "feeders" / name
    if random_loads and name.startswith("epri_j1"):  # model 4 jumps at the band's edge, where OpenDSS itself fails
        master = with_commands(master, tmp_path, "batchedit load..* vminpu=0.6 vmaxpu=1.4")
    error = worst_error_pu(master, random_loads=random_loads)
    print(f"{name} {'random' if random_loads else 'nameplate'}: {error:.1e} pu")
    assert error < 1e-6


@pytest.mark.parametrize("name", ["lines", "transformer_wye_wye", "explicit_neutral", "pv", "regulators"])
def test_losses_match_opendss(name):
    master = NETWORKS / f"{name}.dss"
    assert solve_power_flow(load_quietly(master), tol=1e-10).losses_kw[0] == pytest.approx(
        OpenDSS(master).losses_kw(), rel=1e-5
    )
