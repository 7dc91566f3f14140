"""Binary formats, directions and times."""

import sys

import h5py
import numpy as np
import pandas as pd
import pytest

import fbjax as fb
from fbjax._checks import FbjaxWarning

ENERGY = np.array([12.5, 3.125, 1234.5])
DIRECTION = np.array([[0.6, -0.8, 0.0], [0.0, -0.6, 0.8], [-0.48, -0.6, 0.64]])
VECTORS = dict(zip(("qx", "qy", "qz"), DIRECTION.T, strict=True))
COLUMNS = {"energy": ENERGY, **VECTORS}
TIME = np.array(["2024-01-02T03:04:05", "2024-03-14T13:00:00", "2024-07-01T00:00:00"], "datetime64[us]")
UNIX = np.array([1704164645.0, 1710421200.0, 1719792000.0])


def assert_same(events, atol=1e-15):
    np.testing.assert_allclose(events.energy, ENERGY, rtol=1e-15)
    np.testing.assert_allclose(events.direction, DIRECTION, atol=atol)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/energy"] = (ENERGY * 1000).astype(">f8")
        file["run/energy"].attrs["units"] = "eV"
        file["run/direction"] = DIRECTION
        file["run/waveforms"] = np.zeros((3, 5))


def write_hdf5_table(path):
    with h5py.File(path, "w") as file:
        file["events"] = pd.DataFrame(COLUMNS).to_records(index=False).view(np.ndarray)


def write_root(path, tree=True):
    with pytest.importorskip("uproot").recreate(path) as file:
        (file.mktree if tree else file.mkrntuple)("events", COLUMNS)


def write_parquet(path):
    pytest.importorskip("pyarrow")
    pd.DataFrame(COLUMNS, index=[5, 1, 9]).to_parquet(path)


WRITERS = {
    "a.npy": lambda path: np.save(path, pd.DataFrame(COLUMNS).to_records(index=False)),
    "a.npz": lambda path: np.savez(path, E_keV=ENERGY, direction=DIRECTION, run=7),
    "a.h5": write_hdf5,
    "b.h5": write_hdf5_table,
    "a.root": write_root,
    "b.root": lambda path: write_root(path, tree=False),
    "a.parquet": write_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_binary_file_is_known_by_its_content_and_refused_when_cut_short(tmp_path, name):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "events.dat")
    assert_same(fb.read_events(path))
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match=r"events\.dat"):
        fb.read_events(path)


def test_tables_in_memory():
    assert_same(fb.read_events(COLUMNS))
    assert_same(fb.read_events(np.c_[ENERGY, DIRECTION], columns=list(COLUMNS)))
    events = fb.read_events(pd.DataFrame(COLUMNS, index=pd.DatetimeIndex(TIME, tz="UTC").tz_convert("Asia/Tokyo")))
    assert_same(events)
    np.testing.assert_array_equal(events.time, TIME)
    with pytest.raises(ValueError, match="'qx' has 3 values, but 'energy' has 2"):
        fb.read_events({**COLUMNS, "energy": [1.0, 2.0]})
    with pytest.raises(ValueError, match=r"row 1 .*missing"):
        fb.read_events({"energy": np.ma.array(ENERGY, mask=[0, 1, 0])})


def test_astropy_units_are_converted_or_refused():
    units = pytest.importorskip("astropy.units")
    from astropy.table import QTable

    assert_same(fb.read_events(QTable({**COLUMNS, "energy": ENERGY * 1000 * units.eV})))
    assert fb.read_events({"energy": [2 * units.MeV]}).energy[0] == 2000
    with pytest.raises(ValueError, match="unit 'kg'"):
        fb.read_events({"energy": ENERGY * units.kg})


def test_what_a_binary_file_leaves_open_is_asked(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["one/energy"], file["two/energy"] = ENERGY, 2 * ENERGY
    with pytest.raises(ValueError, match=r"2 groups \(one, two\): choose one with key="):
        fb.read_events(tmp_path / "a.h5")
    assert fb.read_events(tmp_path / "a.h5", key="two").energy[0] == 25
    np.save(tmp_path / "a.npy", np.array([{"energy": 1}]))
    with pytest.raises(ValueError, match="pickle"):
        fb.read_events(tmp_path / "a.npy")
    (tmp_path / "a.root").write_bytes(b"root\0")
    monkeypatch.setitem(sys.modules, "uproot", None)
    with pytest.raises(ImportError, match=r"needs the package uproot: pip install uproot$"):
        fb.read_events(tmp_path / "a.root")


def test_every_form_of_direction_against_astropy():
    coordinates = pytest.importorskip("astropy.coordinates")
    sky = coordinates.SkyCoord(*DIRECTION.T, frame="galactic", representation_type="cartesian")
    sky.representation_type = "spherical"
    l, b, ra, dec = sky.l.deg, sky.b.deg, sky.icrs.ra, sky.icrs.dec
    forms = [
        ({"l": l, "b": b}, {}),
        ({"glon [rad]": np.radians(l), "GLAT_DEG": b}, {}),
        ({"l": np.radians(l), "b": np.radians(b)}, {"angle_unit": "rad"}),
        ({"l": (l + 180) % 360, "b": -b}, {"sense": "arrival"}),
        ({"arrival_l": (l + 180) % 360, "arrival_b": -b}, {}),
        ({"RA": ra.deg, "Dec": dec.deg}, {}),
        ({"ra [h]": ra.hour, "dec": dec}, {}),
        ({"phi": l, "theta": 90 - b}, {"frame": "galactic"}),
        ({"phi": l, "cos(theta)": DIRECTION[:, 2]}, {"frame": "galactic"}),
        ({"direction": sky.icrs.cartesian.xyz.value.T}, {"frame": "equatorial"}),
        ({"direction": 7 * DIRECTION}, {"normalize": True}),
    ]
    for columns, options in forms:
        # The two libraries' Galactic frames differ by some milliarcseconds.
        assert_same(fb.read_events({"energy": ENERGY, **columns}, **options), atol=2e-7)


def test_energy_weighted_vectors():
    weighted = dict(zip(("Ex [eV]", "Ey", "Ez"), 1000 * ENERGY * DIRECTION.T, strict=True))
    assert_same(fb.read_events(weighted))
    assert_same(fb.read_events({"E_keV": ENERGY, **weighted}))
    with pytest.raises(ValueError, match="not the energy: set normalize="):
        fb.read_events({"E_keV": 2 * ENERGY, **weighted})


def test_an_azimuth_runs_from_north_to_east():
    columns = {"energy": ENERGY, "time": TIME, "azimuth": [0, 90, 10]}
    for up in ({"altitude": [0, 0, 90]}, {"zenith": [90, 90, 0]}):
        events = fb.read_events(columns | up)
        assert events.frame == "detector"
        np.testing.assert_allclose(events.direction, np.diag([1.0, -1.0, 1.0]), atol=1e-15)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"l": [1, 2, 3], "b": [0.1, 0.2, 0.3]}, "degrees or radians: set angle_unit="),
        ({"ra": [1, 12, 23], "dec": [10, 20, 30]}, "may be hours"),
        ({"l": [10, 20, 30], "b": [10, 120, 30]}, "row 1 .*outside -90 to 90"),
        ({"l [rad]": [10, 20, 30], "b [rad]": [0, 0, 0]}, "more than a whole turn"),
        ({"phi": [10, 20, 30], "theta": [10, 20, 30]}, "set frame="),
        ({"direction": 2 * DIRECTION}, "length 2, not 1: set normalize="),
        ({"direction": 0 * DIRECTION}, "zero length"),
        ({"az": [10, 20, 30], "alt": [10, 20, 30]}, "need a time"),
        ({"l": [9] * 3, "b": [9] * 3, "ra": [90] * 3, "dec": [9] * 3}, "skip one with columns="),
        ({"time": ["01/02/2024 10:00"] * 3}, "day or the month first: set day_first="),
        ({"time": ["2024-01-02 10:00Z", "2024-01-02 11:00", "2024-01-02 12:00Z"]}, "row 1 .*no zone"),
        ({"time (CET)": ["2024-01-02 10:00"] * 3}, "set timezone="),
        ({"time": ["2024-02-30"] * 3}, "not a valid date"),
        ({"time": ["now"] * 3}, "is not a time"),
        ({"time [s]": [10.0, 200.0, 3000.0]}, "time_origin="),
        ({"time": [45293.0, 45294.0, 45295.0]}, "not clearly Unix seconds or MJD"),
        ({"time": [60400.5, 60500.25, 61000.0]}, "MJD or seconds into a run: set time_format='mjd', .*time_origin="),
        ({"timestamp": [52000, 60500, 71000]}, "MJD or seconds into a run"),
        ({"time": [*UNIX[:2], 0.0]}, "row 2 .*not a likely time"),
        ({"species": ["F", "fluorine", "He"]}, "'fluorine' is not an element"),
        ({"energy_resolution [keV]": [1, 1, 1]}, "unit 'keV'"),
    ],
)
def test_what_is_ambiguous_names_its_option(columns, message):
    with pytest.raises(ValueError, match=message):
        fb.read_events({"energy": ENERGY, **columns})


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"time": ["2024-01-02T03:04:05Z", "2024-03-14 18:30:00+05:30", "2024-06-30T20:00-0400"]}, {}),
        ({"time": ["2024-01-02 03:04:05", "2024/03/14 13:00", "2024-07-01"]}, {}),
        ({"time": ["2024-01-02 03:04:05 UTC", "2024-03-14t13:00:00,0z", "20240701T000000Z"]}, {}),
        ({"time": ["2024-01-02 04:04:05", "2024-03-14 13:00Z", "2024-07-01 02:00"]}, {"timezone": "Europe/Rome"}),
        ({"time": ["02.01.2024 03:04:05", "14.03.2024 13:00", "01.07.2024 00:00"]}, {}),
        ({"time": ["1/2/2024 03:04:05", "3/14/2024 13:00", "7/1/2024 00:00"]}, {"day_first": False}),
        ({"date": ["2024-01-02", "2024-03-14", "2024-07-01"], "time": ["03:04:05", "13:00", "00:00"]}, {}),
        ({"t": pd.DatetimeIndex(TIME).strftime("%d %b %Y %X").to_numpy()}, {"time_format": "%d %b %Y %X"}),
        ({"time": ["2 Jan 2024 03:04:05", "14-MAR-2024 13:00", "1 July 2024"]}, {}),
        ({"time": UNIX}, {}),
        ({"timestamp_ms": UNIX * 1000}, {}),
        ({"time": UNIX / 86400 + 40587}, {"time_format": "mjd"}),
        ({"time [d]": UNIX / 86400 + 40587}, {}),
        ({"date": UNIX / 86400 + 40587}, {}),
        ({"MJD": UNIX / 86400 + 40587}, {}),
        ({"JD": UNIX / 86400 + 2440587.5}, {}),
        ({"time [h]": (UNIX - 1704067200) / 3600}, {"time_origin": "2024-01-01"}),
        ({"time": TIME}, {}),
    ],
)
def test_every_form_of_time(columns, options):
    np.testing.assert_allclose(fb.read_events({"energy": ENERGY, **columns}, **options).seconds, UNIX, 0, 1e-4)


def test_a_time_stamp_with_a_space_in_a_whitespace_table(tmp_path):
    for header in ("time energy", "date time energy"):
        (tmp_path / "a.txt").write_text(f"{header}\n2024-01-02 03:04:05 12.5\n")
        assert fb.read_events(tmp_path / "a.txt").time == TIME[0]


def test_a_reversed_sense_is_suspected_in_either_frame():
    site, time = fb.Site(42.5, 13.6), TIME[0] + np.arange(30) * np.timedelta64(5, "h")
    for frame in ("galactic", "detector"):
        along = np.asarray(fb.lab_velocity(time, site, frame=frame))
        columns, options = {"energy": np.ones(30), "time": time}, {"frame": frame, "site": site, "normalize": True}
        with pytest.warns(FbjaxWarning, match="sense='arrival'"):
            fb.read_events({**columns, "direction": along}, **options)
        fb.read_events({**columns, "direction": -along}, **options)
        fb.read_events({**columns, "direction": along}, sense="recoil", **options)


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.txt", "a.csv.gz", "a.parquet"])
@pytest.mark.parametrize("unit", [None, "keV", "keVee"])
def test_written_events_read_back(tmp_path, name, unit):
    own = {"energy_resolution": ENERGY / 7e3, "angular_resolution": ENERGY / 70}
    own |= {"head_tail": [0.5, 0.75, 1.0], "unit": unit}
    events = fb.Events(ENERGY / 3, DIRECTION, UNIX + 0.25, species=["He", "F19", "He"], frame="detector", **own)
    fb.write_events(tmp_path / name, events)
    back = fb.read_events(tmp_path / name)
    written = "keVee" if own.pop("unit") == "keVee" else None
    assert back.unit == written
    for field in ("energy", "time", "species", "frame", *own):
        np.testing.assert_array_equal(getattr(back, field), getattr(events, field))
    np.testing.assert_allclose(back.direction, DIRECTION, atol=1e-15)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fb.write_events(tmp_path / name, events)
    fb.write_events(tmp_path / name, events[:0], overwrite=True)
    assert fb.read_events(tmp_path / name).unit == written


def test_written_columns_keep_their_names_unless_the_axes_are_turned(tmp_path):
    events = fb.Events(ENERGY, DIRECTION, UNIX, frame="detector", unit="keV")
    fb.write_events(tmp_path / "plain.csv", events)
    assert (tmp_path / "plain.csv").read_text().startswith("energy,q_north,q_west,q_zenith,time")
    site = fb.Site(42.0, 13.0, axes=[(0, 1, 0), (0, 0, 1), (1, 0, 0)])
    fb.write_events(tmp_path / "turned.csv", events, site=site)
    np.testing.assert_allclose(fb.read_events(tmp_path / "turned.csv", site=site).direction, DIRECTION, atol=1e-15)


def test_species_in_any_spelling():
    assert fb.read_events({"energy": ENERGY, "Isotope": ["19F", "he-4", "XE"]}).species.tolist() == ["F19", "He4", "Xe"]
