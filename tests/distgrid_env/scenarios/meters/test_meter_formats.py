"""Named formats, folders, and irradiance on a roof."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from distgrid_env.errors import DataError
from distgrid_env.scenarios.meters import MeterOptions, limits, read_meters
from tests.meter_files import KW, NAMES, TIMES, assert_clean, csv, read

SAMPLES = Path(__file__).parents[3] / "samples" / "meters"
GREENSBORO = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"


def sample(name):
    return (SAMPLES / name).read_text(encoding="utf-8")


def test_a_real_typical_year_is_one_year_with_pvlibs_irradiance_on_the_ground_and_on_a_roof():
    weather, place = pvlib.iotools.read_tmy3(GREENSBORO, coerce_year=2001)
    data = read_meters(GREENSBORO, kind="pv")
    assert (len(data.dates), str(data.dates[0]), str(data.dates[-1])) == (365, "2001-01-01", "2001-12-31")
    np.testing.assert_allclose(data.values.ravel(), weather.ghi / 1000, rtol=1e-6)

    sun = pvlib.solarposition.get_solarposition(
        weather.index - pd.Timedelta("30min"), place["latitude"], place["longitude"]
    )
    angles, sky = (sun.apparent_zenith.to_numpy(), sun.azimuth.to_numpy()), weather[["dni", "ghi", "dhi"]].to_numpy().T
    for azimuth, peak_hours in ((90, (9, 10)), (None, (11, 12)), (270, (13, 14))):
        roof = read_meters(GREENSBORO, kind="pv", options=MeterOptions(tilt=35, azimuth=azimuth)).values[0]
        plain_sky = pvlib.irradiance.get_total_irradiance(35, azimuth or 180, *angles, *sky)["poa_global"]
        assert roof.sum() == pytest.approx(plain_sky.sum() / 1000, rel=0.04)
        assert roof.mean(axis=0).argmax() in peak_hours


@pytest.mark.parametrize(("name", "cause"), [("pvwatts_no_year.csv", "global horizontal"), ("enphase.csv", "global")])
def test_only_irradiance_on_the_ground_can_be_turned_to_a_roof(name, cause):
    with pytest.raises(DataError, match=cause):
        read_meters(SAMPLES / name, kind="pv", options=MeterOptions(tilt=30))


@pytest.mark.parametrize(
    ("name", "kind", "zone", "hours"),
    [
        ("tmy3.csv", "pv", "America/New_York", 1),
        ("weather.epw", "pv", "Europe/Amsterdam", 1),
        ("nem12.csv", "load", "Australia/Perth", -2),
    ],
)
def test_a_format_in_standard_time_is_moved_to_the_given_zone(name, kind, zone, hours):
    own, moved = (read_meters(SAMPLES / name, kind=kind, options=MeterOptions(timezone=z)) for z in (None, zone))
    assert (moved.values[0, 1].argmax() - own.values[0, 1].argmax()) * own.step_minutes == 60 * hours


def test_pvgis_json_is_read_like_its_csv(tmp_path):
    rows = pd.read_csv(SAMPLES / "pvgis_hourly.csv", skiprows=10, nrows=120).to_dict("records")
    text = json.dumps(
        {"inputs": {"location": {"latitude": 44, "longitude": 11}}, "outputs": {"hourly": rows}, "meta": {"inputs": {}}}
    )
    found, expected = (
        read(tmp_path, one, kind="pv", timezone="Europe/Rome") for one in (text, sample("pvgis_hourly.csv"))
    )
    np.testing.assert_allclose(found.values, expected.values)


@pytest.mark.parametrize(
    ("name", "kind", "change"),
    [
        ("pvwatts_no_year.csv", "pv", lambda text: text + "Totals,,,21309,66000,63927\n,,,,,\n"),
        ("tmy3.csv", "pv", lambda text: "sep=,\n" + text.upper().replace(",", ", ")),
        ("nem12.csv", "load", lambda text: text.replace(",", ";").replace(".", ",")),
        ("cnmc_hour_1_to_24.csv", "load", lambda text: text + "ES0000000000000001XX;12/06/2024;;15,6;R\n"),
    ],
)
def test_a_format_survives_totals_and_a_spreadsheet(tmp_path, name, kind, change):
    found, expected = (read(tmp_path, text, kind=kind) for text in (change(sample(name)), sample(name)))
    np.testing.assert_array_equal(found.values, expected.values)


def test_nem12_adds_controlled_load_and_refuses_a_short_row(tmp_path):
    text = sample("nem12.csv")
    load, sold = (read(tmp_path, text, kind=kind).values for kind in ("load", "pv"))
    np.testing.assert_allclose(read(tmp_path, text.replace(",B1,B1", ",E2,E2")).values, load + sold, rtol=1e-6)
    np.testing.assert_allclose(read(tmp_path, text.replace(",B1,B1,N1,SER1,kWh", ",Q1,Q1,N1,SER1,kVArh")).kvar, sold)
    with pytest.raises(DataError, match="starts like NEM12 but is damaged"):
        read(tmp_path, text.replace("300,20240613,0.18,", "300,20240613\n900,"))


def test_green_button_blocks_follow_their_links_to_their_reading_types(tmp_path):
    def entry(body, **links):
        return (
            "<entry>"
            + "".join(f'<link rel="{r.strip("_")}" href="{to}"/>' for r, to in links.items())
            + f"{body}</entry>"
        )

    def block(values):
        period = "<timePeriod><duration>900</duration><start>{}</start></timePeriod>"
        pairs = zip(TIMES.as_unit("s").asi8 - 3600, values, strict=True)
        return "".join(f"<IntervalReading>{period.format(t)}<value>{v:.0f}</value></IntervalReading>" for t, v in pairs)

    parts = [entry("<LocalTimeParameters><tzOffset>3600</tzOffset></LocalTimeParameters>")]
    for k, (flow, uom) in enumerate([(19, 72), (1, 72), (1, 169)]):
        fields = f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>-3</powerOfTenMultiplier><uom>{uom}</uom>"
        parts.insert(0, entry(f"<ReadingType>{fields}</ReadingType>", self=f"ReadingType/{k}"))
        path = f"UsagePoint/7/MeterReading/{k}"
        parts.append(entry("<MeterReading/>", self=path, related=f"ReadingType/{k}"))
        parts.append(entry(block(KW[k % 2].ravel() * 250_000), self=f"{path}/IntervalBlock/1"))
    data = read(tmp_path, f'<feed xmlns="http://www.w3.org/2005/Atom">{"".join(parts)}</feed>')
    assert data.names == ("7",)
    np.testing.assert_allclose(data.values, KW[1:], rtol=1e-6)


def test_xml_with_an_entity_is_refused(tmp_path):
    (tmp_path / "value.txt").write_text("320")
    for entity in ('"320"', f'SYSTEM "{(tmp_path / "value.txt").as_uri()}"'):
        text = sample("green_button.xml").replace("<feed", f"<!DOCTYPE feed [<!ENTITY v {entity}>]><feed")
        with pytest.raises(DataError, match="DOCTYPE"):
            read(tmp_path, text.replace(">320<", ">&v;<"))


@pytest.fixture
def homes(tmp_path):
    (tmp_path / "homes").mkdir()
    for name, kw in zip(NAMES, KW, strict=True):
        pd.DataFrame({"time": TIMES, "kw": kw.ravel()}).to_csv(tmp_path / "homes" / f"{name}.csv.gz", index=False)
    (tmp_path / "homes" / "homes.csv").write_text("name,floors,rooms\na,1,3\nb,2,5\n")
    (tmp_path / "homes" / "README.txt").write_text("Two homes.")
    return tmp_path / "homes"


def test_a_folder_or_a_zip_of_meters_is_one_recording(homes):
    for path in (homes, shutil.make_archive(homes, "zip", homes.parent, "homes")):
        assert_clean(read_meters(path, kind="load"))
        assert read_meters(path, kind="load", options=MeterOptions(columns="b*")).names == ("b2",)


def test_files_that_follow_one_another_are_one_meter(tmp_path):
    with zipfile.ZipFile(tmp_path / "days.zip", "w") as archive:
        for day, kw in enumerate(KW[0]):
            archive.writestr(f"day{day}.csv", csv(pd.DataFrame({"time": TIMES[96 * day :][:96], "kw": kw})))
    np.testing.assert_allclose(read_meters(tmp_path / "days.zip", kind="load").values, KW[:1], rtol=1e-6)


def test_a_folder_is_held_to_the_limits_and_names_its_faulty_file(homes, monkeypatch):
    (homes / "c.csv").write_text("time,kw\n2024-06-11 00:00,1.2.3\n2024-06-11 00:15,1.5\n")
    with pytest.raises(DataError, match=r"c\.csv, line 2"):
        read_meters(homes, kind="load")
    monkeypatch.setattr(limits, "MAX_READINGS", 1000)
    with pytest.raises(DataError, match="the limit is 1,000"):
        read_meters(homes, kind="load")


@pytest.mark.slow
def test_london_daily_energy_matches_a_direct_sum(reference_data):
    folder = reference_data / "recorded/london"
    data = read_meters(folder, kind="load", guess="nothing")
    assert len(data.names) == 60
    compared = 0
    for name, values in zip(data.names, data.values, strict=True):
        table = pd.read_csv(folder / f"{name}.csv.gz", na_values="Null").dropna().drop_duplicates("tstp")
        days = table.iloc[:, 2].groupby(table.tstp.str[:10]).agg(["sum", "count"]).query("count == 48 and sum > 0")
        found = pd.Series(values.sum(axis=1, dtype=float) / 2, data.dates.astype(str))
        np.testing.assert_allclose(found[days.index], days["sum"], rtol=1e-6)
        compared += len(days)
    assert compared > 0.95 * 60 * 365
