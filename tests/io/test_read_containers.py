"""ECSV, FITS and JSON; vectors, lists and units in every container; and the formats that are refused by name."""

import gzip
import json
import pickle
import sqlite3
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

import fbjax as fb

KEV = [12.5, 3.125, 1234.5]
EV = [12500.0, 3125.0, 1234500.0]
DIRECTION = [[0.6, -0.8, 0.0], [0.0, -0.6, 0.8], [-0.48, -0.6, 0.64]]
VECTORS = {name: [row[axis] for row in DIRECTION] for axis, name in enumerate(("qx", "qy", "qz"))}
FRAME = pd.DataFrame({"energy": KEV, **VECTORS})
RECORDS = FRAME.to_dict("records")
TIMES = np.array(["2024-01-02T03:04:05", "2024-03-14T13:00:00", "2024-07-01T00:00:00"], "datetime64[us]")


def assert_same(events):
    np.testing.assert_array_equal(events.energy, KEV)
    np.testing.assert_allclose(events.direction, DIRECTION, atol=1e-15)


def astropy_table(columns, units, **more):
    return pytest.importorskip("astropy.table").Table(columns, units=units, **more)


def by_astropy(format, **options):
    def write(path, columns, units):
        if format == "parquet":
            pytest.importorskip("pyarrow")
        astropy_table(columns, units).write(path, format=format, **options)

    return write


def hdf5_dataset_attributes(path, columns, units):
    with h5py.File(path, "w") as file:
        for name, values in columns.items():
            file[name] = values
            file[name].attrs["Unit"] = np.array([units.get(name, "")], "S")


def hdf5_group_attributes(path, columns, units):
    with h5py.File(path, "w") as file:
        file.attrs.update({f"{name}_unit": unit for name, unit in units.items()})
        for name, values in columns.items():
            file[f"run/{name}"] = values


def hdf5_compound(path, columns, units):
    with h5py.File(path, "w") as file:
        file["table"] = pd.DataFrame(columns).to_records(index=False).view(np.ndarray)
        file["table"].attrs["units"] = [units.get(name, "") for name in columns]


def npz_scalars(path, columns, units):
    with path.open("wb") as file:
        np.savez(file, **columns, **{f"{name}_unit": unit for name, unit in units.items()})


def parquet_fields(path, columns, units):
    arrow = pytest.importorskip("pyarrow")
    fields = [arrow.field(name, arrow.float64(), metadata={"unit": units.get(name, "")}) for name in columns]
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns, arrow.schema(fields)), path)


def parquet_attrs(path, columns, units):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(columns)
    frame.attrs["units"] = units
    frame.to_parquet(path)


def root_title(path, columns, units):
    with pytest.importorskip("uproot").recreate(path) as file:
        title = "; ".join(f"{name} in {unit}" for name, unit in units.items())
        file.mktree("tree", {name: np.array(values) for name, values in columns.items()}, title=title)


def json_beside(path, columns, units):
    path.write_text(json.dumps({"meta": {"units": units}, "rows": pd.DataFrame(columns).to_dict("records")}))


def json_within(path, columns, units):
    path.write_text(json.dumps({name: {"unit": units.get(name, ""), "values": columns[name]} for name in columns}))


def unit_columns(path, columns, units):
    pd.DataFrame(columns | {f"{name}_unit": unit for name, unit in units.items()}).to_csv(path, index=False)


WRITERS = {
    "ecsv": by_astropy("ascii.ecsv"),
    "fits": by_astropy("fits"),
    "astropy_hdf5": by_astropy("hdf5", path="table", serialize_meta=True),
    "astropy_parquet": by_astropy("parquet"),
    **{
        write.__name__: write
        for write in (
            *(hdf5_dataset_attributes, hdf5_group_attributes, hdf5_compound, npz_scalars, parquet_fields),
            *(parquet_attrs, root_title, json_beside, json_within, unit_columns),
        )
    },
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_every_reader_honours_the_units_of_every_container(tmp_path, write):
    write(tmp_path / "events", {"energy": EV, **VECTORS}, {"energy": "eV"})
    assert_same(fb.read_events(tmp_path / "events"))
    (tmp_path / "events.gz").write_bytes(gzip.compress((tmp_path / "events").read_bytes()))
    assert_same(fb.read_events(tmp_path / "events.gz"))

    write(tmp_path / "table", {"energy": [3000.0, 9000.0], "efficiency": [0.2, 0.8]}, {"energy": "eV"})
    assert fb.read_table(tmp_path / "table").energy.tolist() == [3, 9]

    velocity = {"vx": [120500.0, 0.0], "vy": [1000.0, 0.0], "vz": [3000.0, 0.0]}
    write(tmp_path / "particles", velocity, dict.fromkeys(velocity, "m/s"))
    assert fb.read_particles(tmp_path / "particles")[0][0].tolist() == [120.5, 1, 3]


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_no_container_passes_kevee_off_as_kev(tmp_path, write):
    with pytest.warns() if write is WRITERS["fits"] else np.errstate():  # FITS has no such unit, and astropy says so
        write(tmp_path / "events", {"energy": KEV, **VECTORS}, {"energy": "keVee"})
    assert fb.read_events(tmp_path / "events").unit == "keVee"


def test_units_of_tables_in_memory():
    frame = pd.DataFrame({"energy": EV, **VECTORS})
    frame.attrs["energy_unit"] = "eV"
    assert_same(fb.read_events(frame))
    assert_same(fb.read_events({"energy": EV, **VECTORS, "unit": "eV"}))
    two_levels = pd.DataFrame({("energy", "eV"): EV, **{(name, "-"): values for name, values in VECTORS.items()}})
    assert_same(fb.read_events(two_levels))
    assert_same(fb.read_events(astropy_table({"energy": EV, **VECTORS}, {}, meta={"comments": ["Energies in eV"]})))
    assert_same(fb.read_events(astropy_table({"energy": EV, **VECTORS}, {}, descriptions={"energy": "in eV"})))
    fits = pytest.importorskip("astropy.io.fits")
    assert_same(fb.read_events(fits.table_to_hdu(astropy_table({"energy": EV, **VECTORS}, {"energy": "eV"})).data))


def test_an_array_with_units_as_pint_and_unyt_have_them():
    class Measured(np.ndarray):
        units = "electron_volt"

    assert_same(fb.read_events({"energy": np.array(EV).view(Measured), **VECTORS}))


@pytest.mark.parametrize("format", ["ascii.ecsv", "fits"])
def test_astropy_times_and_vectors(tmp_path, format):
    time = pytest.importorskip("astropy.time").Time(TIMES).tt
    astropy_table({"energy": KEV, "direction": DIRECTION, "time": time}, {}).write(tmp_path / "a", format=format)
    events = fb.read_events(tmp_path / "a")
    assert_same(events)
    assert np.abs(events.time - TIMES).max() <= np.timedelta64(1, "ms")


def test_fits_extensions_and_clocks(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    counted = fits.table_to_hdu(astropy_table({"ENERGY": KEV, "TIME": [0.0, 60.0, 86400.0]}, {"TIME": "s"}))
    counted.header.update(EXTNAME="EVENTS", MJDREF=60310.0, TIMESYS="UTC")
    unix = fits.table_to_hdu(astropy_table({"ENERGY": [1.0], "TIME": [1704067200.0]}, {"TIME": "s"}))
    fits.HDUList([fits.PrimaryHDU(), counted, unix]).writeto(tmp_path / "a.fits")
    with pytest.raises(ValueError, match=r"2 tables \(EVENTS, 2\): choose one with key="):
        fb.read_events(tmp_path / "a.fits")
    seconds = fb.read_events(tmp_path / "a.fits", key="events").seconds
    np.testing.assert_allclose(seconds - 1704067200, [0, 60, 86400], atol=1e-4)
    assert fb.read_events(tmp_path / "a.fits", key="2").seconds.tolist() == [1704067200]
    fits.PrimaryHDU(np.ones((2, 2))).writeto(tmp_path / "image.fits")
    with pytest.raises(ValueError, match=r"image\.fits holds no table"):
        fb.read_events(tmp_path / "image.fits")


def test_a_fits_file_that_is_cut_short_or_has_a_gap(tmp_path):
    astropy_table({"energy": np.r_[np.ones(999), np.nan]}, {}).write(tmp_path / "a.fits")
    with pytest.raises(ValueError, match=r"row 999 .*missing"):
        fb.read_events(tmp_path / "a.fits")
    (tmp_path / "a.fits").write_bytes((tmp_path / "a.fits").read_bytes()[:8000])
    with pytest.raises(ValueError, match=r"a\.fits cannot be read.*truncated"):
        fb.read_events(tmp_path / "a.fits")


def test_an_edited_ecsv_file_loses_no_unit_and_no_row(tmp_path):
    astropy_table({"energy": EV, **VECTORS}, {"energy": "eV"}).write(tmp_path / "a.ecsv")
    text = (tmp_path / "a.ecsv").read_text()
    (tmp_path / "a.ecsv").write_text("# Run 7\n" + text + "# the end\n")
    assert_same(fb.read_events(tmp_path / "a.ecsv"))
    (tmp_path / "a.ecsv").write_text(text.replace("3125.0", "#N/A"))
    with pytest.raises(ValueError, match=r"line 11: '#N/A .* starts with a bad value"):
        fb.read_events(tmp_path / "a.ecsv")


def test_without_astropy_only_a_plain_ecsv_file_is_read(tmp_path, monkeypatch):
    header = "# %ECSV 1.0\n# ---\n# datatype:\n# - {{name: energy, unit: {}, datatype: float64}}\nenergy\n2.5\n"
    monkeypatch.setitem(sys.modules, "astropy", None)
    (tmp_path / "a.ecsv").write_text(header.format("keV"))
    assert fb.read_events(tmp_path / "a.ecsv").energy.tolist() == [2.5]
    (tmp_path / "a.ecsv").write_text(header.format("eV"))
    (tmp_path / "a.fits").write_text("SIMPLE  =                    T")
    for name in ("a.ecsv", "a.fits"):
        with pytest.raises(ImportError, match=f"{name} needs the package astropy: pip install astropy$"):
            fb.read_events(tmp_path / name)


NESTED = [
    {"energy": energy, "direction": dict(zip("xyz", q, strict=True))} for energy, q in zip(KEV, DIRECTION, strict=True)
]
LISTED = [{"energy": energy, "direction": q} for energy, q in zip(KEV, DIRECTION, strict=True)]
JSON = {
    **{orient: FRAME.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table")},
    "lines": FRAME.to_json(orient="records", lines=True),
    "lines with gaps": "\r\n\r\n".join(map(json.dumps, RECORDS)),
    "fenced, with a comment": f"```json\n// run 7\n{json.dumps(RECORDS)}\n```",
    "indented": json.dumps(RECORDS, indent=2),
    "lists": json.dumps({"run": 7, **FRAME.to_dict("list")}),
    "wrapped": json.dumps({"run": 7, "window": [3, 150], "events": RECORDS}),
    "wrapped lists": json.dumps({"detector": {"name": "a"}, "events": FRAME.to_dict("list")}),
    "rows under a header": json.dumps([list(FRAME), *FRAME.to_numpy().tolist()]),
    "vectors": json.dumps(LISTED),
    "objects": json.dumps(NESTED),
    "quantities": json.dumps([row | {"energy": {"value": 1000 * row["energy"], "unit": "eV"}} for row in RECORDS]),
    "one long line": json.dumps([row | {"note": "x" * 500_000} for row in RECORDS]),
}


@pytest.mark.parametrize("content", JSON.values(), ids=JSON)
def test_json(tmp_path, content):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "events").write_text(content, encoding, newline="")
        assert_same(fb.read_events(tmp_path / "events"))


def test_json_with_one_record_or_several_tables(tmp_path):
    (tmp_path / "one.jsonl").write_text(json.dumps(LISTED[0]))
    np.testing.assert_allclose(fb.read_events(tmp_path / "one.jsonl").direction, DIRECTION[:1])
    (tmp_path / "a.json").write_text(json.dumps({"runs": {"a": RECORDS[:1], "b": RECORDS}}))
    with pytest.raises(ValueError, match=r"2 tables \(runs/a, runs/b\): choose one with key="):
        fb.read_events(tmp_path / "a.json")
    assert_same(fb.read_events(tmp_path / "a.json", key="runs/b"))
    (tmp_path / "a.json").write_text("[[0.5, 0.1], [2, 0.8]]")
    assert fb.read_table(tmp_path / "a.json").values.tolist() == [0.1, 0.8]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"energy": 1}\n{"energy": 2,}\n', "line 2: not valid JSON"),
        ('[{"energy": 1}, {"energy": 2}', "not valid JSON"),
        ('{"energy": 1}\n\n{"id": 2}\n', "line 3, column 'energy': the value is missing"),
        ('[{"energy": 1}, {"energy": NaN}]', "row 1 .*missing"),
        ('[{"energy": 1}, {"energy": true}]', "'True' is not a number"),
        ('[{"energy": 1}, null]', "row 1 .*null does not have the form"),
        ('[{"energy": 1, "energy": 2}]', "the key 'energy' twice"),
        ('[{"energy": 1, "dir": [0, 1, 0]}, {"energy": 2, "dir": null}]', "row 1 .*missing"),
        ('[{"energy": 1, "unit": "eV"}, {"energy": 2, "unit": "keV"}]', "has two units"),
        ('{"energy": [1, 2], "time": ["2024-01-01"]}', "'time' has 1 values, but 'energy' has 2"),
        ("[]", "is empty"),
        ('{"a":' * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_doubtful_json(tmp_path, content, message):
    (tmp_path / "a.json").write_text(content)
    with pytest.raises(ValueError, match=rf"a\.json.*{message}"):
        fb.read_events(tmp_path / "a.json")


@pytest.mark.parametrize("title", ["[run 7]", "[2024]", "{draft}", "[[notes]]", '{"run": 7}', "ORCA run", "<untitled>"])
def test_a_title_is_no_other_format(tmp_path, title):
    (tmp_path / "a.csv").write_text(f"{title}\n{FRAME.to_csv(index=False)}")
    assert_same(fb.read_events(tmp_path / "a.csv"))


def as_root(path, columns, maker="mktree"):
    awkward = pytest.importorskip("awkward")
    arrays = {name: values if hasattr(values, "shape") else awkward.Array(values) for name, values in columns.items()}
    with pytest.importorskip("uproot").recreate(path) as file:
        getattr(file, maker)("events", arrays)
    return path


def as_parquet(path, columns):
    lists = {name: list(values) for name, values in columns.items()}
    pytest.importorskip("pyarrow.parquet").write_table(pytest.importorskip("pyarrow").table(lists), path)
    return path


def as_json(path, columns):
    path.write_text(json.dumps(columns, default=np.ndarray.tolist))
    return path


HOLDERS = {
    "TTree": as_root,
    "RNTuple": lambda path, columns: as_root(path, columns, "mkrntuple"),
    "Parquet": as_parquet,
    "JSON": as_json,
    "DataFrame": lambda path, columns: pd.DataFrame({name: list(values) for name, values in columns.items()}),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_a_vector_in_one_column(tmp_path, hold):
    assert_same(fb.read_events(hold(tmp_path / "listed", {"energy": KEV, "direction": DIRECTION}), sense="recoil"))
    records = [row["direction"] for row in NESTED]
    assert_same(fb.read_events(hold(tmp_path / "records", {"energy": KEV, "direction": records})))
    source = hold(tmp_path / "fixed", {"energy": KEV, "main_axis": np.array(DIRECTION)})
    assert_same(fb.read_events(source, columns={"main_axis": "direction"}))
    assert fb.read_events(source, columns=["energy", ""]).direction is None
    with pytest.raises(ValueError, match="'main_axis' has three values to a row"):
        fb.read_events(source, columns=["", "energy"])
    with pytest.warns(fb.FbjaxWarning, match=r"'main_axis_x', .* no directions.*columns=\{'main_axis': ''\}"):
        fb.read_events(source)
    velocities, _ = fb.read_particles(hold(tmp_path / "particles", {"velocity (m s-1)": 1000 * np.array(DIRECTION)}))
    np.testing.assert_allclose(velocities, DIRECTION, rtol=1e-15)


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_jagged_columns_are_named_or_flattened(tmp_path, hold):
    jagged = {name: [values[:2], [], values[2:]] for name, values in FRAME.to_dict("list").items()}
    source = hold(tmp_path / "a", jagged | {"unix": [1.7e9, 1.71e9, 1.72e9]})
    with pytest.raises(ValueError, match=r"'energy' is jagged.* has 2 values: set flatten=True"):
        fb.read_events(source)
    events = fb.read_events(source, flatten=True)
    assert_same(events)
    assert events.seconds.tolist() == [1.7e9, 1.7e9, 1.72e9]
    with pytest.raises(ValueError, match=r"'qx'.*does not have as many values as 'energy'"):
        fb.read_events(hold(tmp_path / "b", jagged | {"qx": [[0.6], [0.0], [-0.48]]}), flatten=True)
    with pytest.raises(ValueError, match="'energy' is jagged"):
        fb.read_events(hold(tmp_path / "c", {"energy": np.array([KEV, KEV])}))
    with pytest.raises(ValueError, match="'qx' is jagged, but 'energy' has one value"):
        fb.read_events(hold(tmp_path / "d", jagged | {"energy": KEV}), flatten=True)


def write_zip(path, member):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, "1")


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("events.csv"))


def write_sqlite(path):
    connection = sqlite3.connect(path)
    FRAME.to_sql("events", connection)
    connection.close()


def write_feather(path):
    pytest.importorskip("pyarrow")
    FRAME.to_feather(path)


def write_matlab(path):
    pytest.importorskip("scipy.io").savemat(path, {"energy": KEV}, appendmat=False)


OTHERS = {
    "Excel": lambda path: write_zip(path, "xl/workbook.xml"),
    "OpenDocument": lambda path: write_zip(path, "content.xml"),
    "ZIP": lambda path: write_zip(path, "events.csv"),
    "tar": write_tar,
    "SQLite": write_sqlite,
    "Feather": write_feather,
    "MATLAB": write_matlab,
    "pickle": lambda path: path.write_bytes(pickle.dumps(KEV)),
    "netCDF": lambda path: FRAME.to_xarray().to_netcdf(path, engine="scipy"),
    "VOTable": lambda path: astropy_table({"energy": KEV}, {}).write(path, format="votable"),
    "Zstandard": lambda path: path.write_bytes(b"\x28\xb5\x2f\xfd" + bytes(20)),
    "binary file of no known format": lambda path: np.random.default_rng(0).random(100).tofile(path),
    "binary file": lambda path: np.arange(100.0).tofile(path),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_format_is_named(tmp_path, name):
    OTHERS[name](tmp_path / "events.dat")
    for read in (fb.read_events, fb.read_table, fb.read_particles):
        with pytest.raises(ValueError, match=rf"events\.dat is .*{name}.*does not read: save the table as CSV"):
            read(tmp_path / "events.dat")
