"""Tables, particles, and other people's files as published."""

import h5py
import numpy as np
import pytest

import fbjax as fb
from fbjax.io.analysis import read_analysis
from fbjax.io.tables import read_curve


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


def test_damics_files_load_as_published(shared_data):
    paths = {
        name: shared_data / f"damic/excess-workshop-damic-{name}.csv" for name in ("data", "efficiency", "background")
    }
    plain = {name: np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1)).T for name, path in paths.items()}
    events = fb.read_events(paths["data"])
    assert (events.unit, events.direction, events.energy.tolist()) == ("keVee", None, plain["data"][0].tolist())
    efficiency = fb.read_table(paths["efficiency"])
    assert isinstance(efficiency, fb.Measured)
    np.testing.assert_array_equal([efficiency.curve.energy, efficiency.curve.values], plain["efficiency"])
    background = fb.read_background(paths["background"])
    assert (background.unit, background.energy_edges.tolist()) == ("keVee", (np.arange(1, 121) / 20).tolist())
    np.testing.assert_allclose(background.values, plain["background"][1] * 0.05 * 1000 * 365.25, rtol=1e-12)


def test_cressts_and_the_neutrino_files_load_as_published(shared_data):
    assert len(fb.read_events(shared_data / "cresst3/C3P1_DetA_AR.dat")) == 441
    for path in shared_data.glob("cresst3/*eff*"):
        np.testing.assert_array_equal(fb.read_table(path).values, np.loadtxt(path)[:, 1])
    for name, source, energy in (("pep", "pep", 1.44), ("7Be1", "7Be_384", 0.3843), ("7Be2", "7Be_861", 0.8613)):
        for unit in (None, "MeV"):
            line = fb.Neutrinos(source, fb.read_table(shared_data / f"neutrinos/{name}.txt", energy_unit=unit))
            assert line.spectrum.shape == () and float(line.spectrum) == pytest.approx(energy, rel=1e-12)
    others = {"pp": "pp", "hep": "hep", "13N": "13N", "15O": "15O", "17F": "17F", "DSNB": "supernovae"}
    for name, source in (others | {"Atm": "atmosphere"}).items():
        path = shared_data / f"neutrinos/{name}.txt"
        spectrum = fb.Neutrinos(source, fb.read_table(path)).spectrum
        np.testing.assert_array_equal(spectrum[:, 0], np.loadtxt(path, delimiter=",")[:, 0])


def test_a_line_is_a_narrow_triangle_of_its_area(tmp_path):
    (tmp_path / "line.txt").write_text("1.44,2\n-1,-1\n0,0\n0,0\n")
    line = fb.read_table(tmp_path / "line.txt")
    assert np.trapezoid(line.values, line.energy) == pytest.approx(2, rel=1e-8)
    np.testing.assert_allclose(line.energy, 1.44, rtol=2e-6)
    (tmp_path / "line.txt").write_text("1.44,2\n-1,-1\n3,1\n")
    with pytest.raises(ValueError, match=r"line 2.*negative energy"):
        fb.read_table(tmp_path / "line.txt")


@pytest.mark.parametrize(
    "content",
    [
        "E [keV],Q\n2,0.25\n10,0.5\n",
        "Recoil energy (keVnr);Error;Quenching factor [%]\n2;1;25\n10;1;50\n",
        "E_nr [keV],QF [keVee/keVnr]\n2,0.25\n10,0.5\n",
        "# Q = keVee/keVnr\n2 0.25\n10 0.5\n",
        "E_ee [eV],E_nr [keV]\n500,2\n5000,10\n",
        "keVnr,keVee\n2,0.5\n10,5\n",
    ],
)
def test_quenching_tables(tmp_path, content):
    (tmp_path / "table").write_text(content)
    table = fb.read_table(tmp_path / "table")
    assert (table.energy.tolist(), table.values.tolist()) == ([2, 10], [0.25, 0.5])


@pytest.mark.parametrize(
    ("header", "options"), [("E [keVee],eff\n", {}), ("keVee,eff\n", {}), ("", {"energy_unit": "keVee"})]
)
def test_a_table_against_kevee_is_read_at_the_quenched_energy(tmp_path, header, options):
    (tmp_path / "table").write_text(header + "1,0\n3,1\n")
    response = fb.Response(efficiency=fb.read_table(tmp_path / "table", hold_ends=True, **options), quenching=0.25)
    assert float(response.efficiency_at(fb.Target("F19"), 8.0)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("5 1e-40\n0.5 2e-38\n5 3e-40\n", {}),
        ("5000,1e-4\n500,2e-2\n5000,3e-4\n", {"mass_unit": "MeV", "cross_section_unit": "pb"}),
        ("Cross section [pb];WIMP mass [MeV/c^2]\n1e-4;5000\n2e-2;500\n3e-4;5000\n", {}),
        ("# mass in MeV, cross section in pb\n5000 1e-4\n500 2e-2\n5000 3e-4\n", {}),
        ("# m (GeV/c²)  90% CL (cm²)\n5 1e-40\n0.5 2e-38\n5 3e-40\n", {"columns": ["mass", "cross_section"]}),
        ("mass_GeV,observed_cm2,median_cm2,note\n5,1e-40,1,a\n0.5,2e-38,1,b\n5,3e-40,1,c\n", {}),
    ],
)
def test_published_limits_keep_the_order_of_their_rows(tmp_path, content, options):
    (tmp_path / "limit").write_text(content, "utf-8")
    np.testing.assert_allclose(read_curve(tmp_path / "limit", **options), [[5, 0.5, 5], [1e-40, 2e-38, 3e-40]], 1e-14)


def test_a_rate_per_kevee_against_plain_kev_draws_a_warning():
    table = {"E [keV]": [1, 2], "rate [1/(kg day keVee)]": [3, 4]}
    with pytest.warns(fb.FbjaxWarning, match="speaks of keVee: set energy_unit="):
        fb.read_table(table, scale=365250)
    assert isinstance(fb.read_table(table, scale=365250, energy_unit="keVee"), fb.Measured)


def test_a_gap_in_a_limit_and_doubtful_limits(tmp_path):
    (tmp_path / "limit").write_text("mass,limit,message\n1,,none\n2,1e-40,valid\n")
    np.testing.assert_array_equal(read_curve(tmp_path / "limit"), [[1, 2], [np.nan, 1e-40]])
    for content, message in (("5 1e-4\n6 1e-5\n", "line 1.*too large.*'pb'"), ("5 -40\n6 -41\n", "logarithm")):
        (tmp_path / "limit").write_text(content)
        with pytest.raises(ValueError, match=message):
            read_curve(tmp_path / "limit")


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
