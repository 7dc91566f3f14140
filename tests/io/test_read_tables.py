"""Tables, particles, and other people's files as published."""

import h5py
import numpy as np
import pytest

import fbjax as fb
from fbjax.io.analysis import read_analysis


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0.5 0.1\n2 0.8\n", {}),
        ("2,0.8\n0.5,0.1\n", {}),
        ("Efficiency [%];Energy [eV]\n10,0;500\n80,0;2000\n", {}),
        ("# E_nu (MeV)  weight\n5D-4 0.1\n2D-3 0.8\n", {}),
        ("500\t1\n2000\t8\n", {"energy_unit": "eV", "scale": 0.1}),
        ("energy,error,efficiency\n0.5,9,0.1\n2,9,0.8\n", {}),
        ("0.5,9,0.1\n2,9,0.8\n", {"columns": ["energy", "", "value"]}),
    ],
)
def test_tables(tmp_path, content, options):
    (tmp_path / "table").write_text(content)
    table = fb.read_table(tmp_path / "table", **options)
    np.testing.assert_allclose([table.energy, table.values], [[0.5, 2], [0.1, 0.8]], rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 0.1\n3 0.2\n3 0.3\n4 0.4\n", "line 3.*repeated with another value"),
        ("1 0.1\n", "at least 2 rows"),
        ("1 2 3\n4 5 6\n", "must have two columns"),
        ("energy,rate [1/keV/kg/day]\n1,2\n3,4\n", "unit '1/keV/kg/day'.*scale="),
    ],
)
def test_doubtful_tables(tmp_path, content, message):
    (tmp_path / "table").write_text(content)
    with pytest.raises(ValueError, match=message):
        fb.read_table(tmp_path / "table")


def test_particles(tmp_path):
    velocities, masses = np.arange(6.0).reshape(2, 3), np.array([1.0, 3.0])
    with h5py.File(tmp_path / "snapshot.h5", "w") as file:
        file["PartType1/Velocities"], file["PartType1/Masses"] = 1000 * velocities, masses
        file["PartType1/Coordinates"], file["Header/Time"] = velocities + 9, 1.0
    read = fb.read_particles(tmp_path / "snapshot.h5", key="PartType1", velocity_unit="m/s")
    np.testing.assert_array_equal(read[0], velocities)
    np.testing.assert_array_equal(read[1], masses)
    cylindrical, weights = fb.read_particles({"v_R": [1.0], "v_phi [km/s]": [2.0], "vz_kms": [3.0]})
    assert (cylindrical.tolist(), weights) == ([[-1, 2, 3]], None)
    with pytest.raises(ValueError, match="no vz column"):
        fb.read_particles({"vx": [1.0], "vy": [1.0]})
    with pytest.raises(ValueError, match="negative weight"):
        fb.read_particles({"velocity": velocities, "weight": -masses})


def test_published_files(shared_data):
    events = fb.read_events(shared_data / "cresst3_energies.dat")
    assert (len(events), events.direction) == (1256, None)
    np.testing.assert_array_equal(events.energy, np.loadtxt(shared_data / "cresst3_energies.dat"))
    efficiency = fb.read_table(shared_data / "cresst3_efficiency.dat")
    np.testing.assert_array_equal(efficiency.values, np.loadtxt(shared_data / "cresst3_efficiency.dat")[:, 1])
    spectrum = fb.read_table(shared_data / "boron8_spectrum.txt", energy_unit="MeV")
    assert np.trapezoid(spectrum.values, spectrum.energy / 1000) == pytest.approx(1, abs=0.01)
    names = {"GalRVel": "v_r", "GalphiVel": "v_phi", "GalzVel": "vz"}
    velocities, weights = fb.read_particles(shared_data / "gaia_halo_stars.csv", names)
    stars = np.genfromtxt(shared_data / "gaia_halo_stars.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(velocities, np.c_[-stars["GalRVel"], stars["GalphiVel"], stars["GalzVel"]])
    assert (len(velocities), weights) == (1534, None)


def test_published_files_in_kevee_are_refused_for_that(shared_data):
    for name, read in (("data", fb.read_events), ("efficiency", fb.read_table), ("background", fb.read_table)):
        with pytest.raises(ValueError, match=r"unit 'keV_ee'.*quenching") as caught:
            read(shared_data / "damic" / f"excess-workshop-damic-{name}.csv")
        assert "energy_unit" not in str(caught.value)


@pytest.mark.parametrize("rows", ["10.1, 0.8\n3.2, 0.2\n100, 0.9\n", "3.2, 0.2\n3.2, 0.2\n10.1, 0.8\n100, 0.9\n"])
def test_a_digitised_curve_is_sorted_with_a_warning(tmp_path, rows):
    (tmp_path / "curve.csv").write_text(rows)
    with pytest.warns(fb.FbjaxWarning, match=r"line 2.*3\.2 keV is repeated or out of order.*sorted"):
        table = fb.read_table(tmp_path / "curve.csv")
    assert (table.energy.tolist(), table.values.tolist()) == ([3.2, 10.1, 100], [0.2, 0.8, 0.9])


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("energy,He,F,C\n", {"column": "F"}),
        ("keV,He,F,C\n", {"column": 3}),
        ("keV,He,F,C\n", {"columns": {"F": "value"}}),
        ("E,eff,acceptance,rate\n", {"column": "acceptance"}),
        ("x,He,F,C\n", {"column": "F", "columns": {"x": "energy"}}),
        ("", {"column": 3}),
    ],
)
def test_a_choice_of_column_in_a_wide_table(tmp_path, header, options):
    (tmp_path / "wide.csv").write_text(header + "3,53,57,1\n6,44,56,2\n")
    table = fb.read_table(tmp_path / "wide.csv", **options)
    assert (table.energy.tolist(), table.values.tolist()) == ([3, 6], [57, 56])


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("energy,He,F\n", {}, "choose the values with column=, from 'He', 'F'"),
        ("", {}, "column=, counted from 1"),
        ("energy,He,F\n", {"column": "Xe"}, "no columns called 'Xe'"),
        ("row,He,F\n", {"column": "F"}, "no energy column"),
        ("", {"column": 1}, "is the energy.*counted from 1"),
        ("", {"column": 0}, "columns 1 to 3, but column=0"),
    ],
)
def test_a_wide_table_asks_for_the_choice(tmp_path, header, options, message):
    (tmp_path / "wide.csv").write_text(header + "3,53,57\n6,44,56\n")
    with pytest.raises(ValueError, match=message):
        fb.read_table(tmp_path / "wide.csv", **options)


def test_the_analysis_file_takes_the_readers_options(tmp_path):
    (tmp_path / "wide.csv").write_text("energy,He,F\n3,0.1,0.2\n60,0.3,0.4\n")
    (tmp_path / "events.json").write_text('[{"energy": [5, 6], "track_angle": 10}, {"energy": [7], "track_angle": 20}]')
    (tmp_path / "analysis.toml").write_text("""
        wimp.mass = 50
        [[experiments]]
        target = "F19"
        exposure = 1
        energy_range = [3, 60]
        readout = "none"
        events = { file = "events.json", flatten = true }
        response.efficiency = { file = "wide.csv", column = "F" }
    """)
    [(experiment, events)] = read_analysis(tmp_path / "analysis.toml").build_data()
    assert events.energy.tolist() == [5, 6, 7]
    assert experiment.response.efficiency.values.tolist() == [0.2, 0.4]
