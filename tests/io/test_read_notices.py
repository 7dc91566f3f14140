"""What a file says beside its header, and the columns that are not read: honoured, told or warned of."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

import fbjax as fb

ROWS = "energy,qx,qy,qz\n5.5,0,-1,0\n9.5,0.6,-0.8,0\n"
AGAINST = np.array([[0, -1, 0], [0.6, -0.8, 0]])
ENERGY = {"energy": [5.5, 9.5]}
DIRECTED = {**ENERGY, "direction": AGAINST}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "input.csv").write_text(content, "utf-8")
        return tmp_path / "input.csv"

    return write


@pytest.mark.parametrize(
    "remark",
    [
        "# energies in eV",
        "Run 7, recoil energy (eV)",
        "% Units: eV, s",
        "# energy_unit = eV",
        "# column 1: E [eV]",
        "# Times are in UTC and all energies are given in electronvolts. Threshold 0.5 keV",
    ],
)
def test_a_stated_unit_is_honoured_and_told(file, caplog, remark):
    assert fb.read_events(file(f"{remark}\n{ROWS}")).energy.tolist() == [0.0055, 0.0095]
    assert "column 'energy' is read in e" in caplog.text
    assert fb.read_events(file(f"{remark}\n{ROWS}"), energy_unit="keV").energy.tolist() == [5.5, 9.5]


def test_a_unit_is_seen_wherever_it_stands(file):
    assert fb.read_events(file(ROWS + "# energies in MeV\n")).energy[0] == 5500
    assert fb.read_events(file("# All energies in eV\n5500 0 -1 0\n"), ["energy", "qx", "qy", "qz"]).energy[0] == 5.5
    assert fb.read_table(file("E_eV_cal,flux\n3000,2\n9000,4\n")).energy.tolist() == [3, 9]
    table = fb.read_table(file("# Energy in eV; efficiency in %\n3000 20\n9000 80\n"))
    assert (table.energy.tolist(), table.values.tolist()) == ([3, 9], [0.2, 0.8])
    assert fb.read_table(file("x,y\n3000,0.2\n9000,0.8\n"), {"x": "energy [eV]"}).energy.tolist() == [3, 9]
    for header in ("# velocities in m/s\nvx,vy,vz", "vx,vy,vz [m/s]", "vx_m/s,vy,vz"):
        assert fb.read_particles(file(f"{header}\n1000,2000,3000\n"))[0].tolist() == [[1, 2, 3]]
    events = fb.read_events(file("# angles in radians\nenergy,l,b,angular_resolution\n1,4.71238898038469,0,0.5\n"))
    np.testing.assert_allclose(events.direction, [[0, -1, 0]], atol=1e-15)
    assert events.angular_resolution[0] == pytest.approx(28.6478897565)
    events = fb.read_events(file("# energy in keV, resolution in %\nenergy,energy_resolution\n1,10\n"))
    assert events.energy_resolution.tolist() == [0.1]


@pytest.mark.parametrize(
    "remark",
    [
        "# energies in keV",
        "# threshold 500 eV; 2.45 MeV neutrons at 90% CL",
        "Energy (MeV),2.45",
        "# beam energy [MeV]: 14.1",
        "# energy in keV, neutron energies in the log in MeV",
        "# every level, however steep; n_ev and PE are in the levee",
        "# Laboratory: LNGS; time zone: UTC",
    ],
)
def test_other_remarks_change_nothing_and_say_nothing(file, caplog, remark):
    assert fb.read_events(file(f"{remark}\n{ROWS}")).energy.tolist() == [5.5, 9.5]
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "read", "message"),
    [
        (
            "# Calibrated to eV\n" + ROWS,
            fb.read_events,
            "read as keV, but the file says 'Calibrated to eV'.*energy_unit=",
        ),
        ("# energy unit: ADC\n" + ROWS, fb.read_events, "ADC.*energy_unit="),
        ("# energies in units of 100 eV\n" + ROWS, fb.read_events, "100 eV.*energy_unit="),
        ("# energies in eV\nenergy [keV]\n1\n", fb.read_events, "read as keV, but .*in eV"),
        ("# neutrino energy in MeV\n" + ROWS, fb.read_events, "read as keV, but .*in MeV"),
        ("# name: threshold, unit: eV\n" + ROWS, fb.read_events, "read as keV"),
        ("# threshold:\n#   unit: eV\n" + ROWS, fb.read_events, "read as keV"),
        ("# resolution in %\nenergy,efficiency,width\n1,0.2,9\n2,0.8,9\n", fb.read_table, "as they stand.*scale="),
        ("MeV,flux\n1,2\n3,4\n", fb.read_table, "read as keV, but the file says 'MeV'"),
        ("# Background in counts/kg/day/keV\n1,2\n3,4\n", fb.read_table, "scale="),
        ("# velocities in units of c\nvx,vy,vz\n1,2,3\n", fb.read_particles, "velocity_unit="),
        ("# directions in the detector frame\n" + ROWS, fb.read_events, "read in Galactic axes.*frame="),
        ("energy,qx,qy,qz,frame\n1,0,-1,0,equatorial\n", fb.read_events, "read in Galactic axes.*frame="),
        ("# arrival directions\n" + ROWS, fb.read_events, "sense="),
        ("# times in CET\nenergy,time\n1,2024-01-02 10:00\n", fb.read_events, "read as UTC.*timezone="),
        ("# GPS seconds\nenergy,time\n1,1400000000\n", fb.read_events, "read as unix time.*GPS.*time_origin="),
        ("energy,time\n1,2460400.5\n", fb.read_events, "Julian date, but may be seconds into a run"),
        ("vx,vy,vz,particle_mass\n1,2,3,4\n", fb.read_particles, "'particle_mass' is ignored.*weigh the same"),
        ("energy,mc_weight\n1,4\n", fb.read_events, "'mc_weight' is ignored, and each row is one event"),
    ],
)
def test_a_doubt_draws_a_warning_at_the_callers_line(file, content, read, message):
    with pytest.warns(fb.FbjaxWarning, match=message) as caught:
        read(file(content))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_bare_time_is_settled_by_either_answer(file):
    rows = "energy,time\n1,60400.5\n"
    assert fb.read_events(file("# time: MJD\n" + rows)).time[0] == np.datetime64("2024-03-31T12:00")
    with pytest.raises(ValueError, match=r"time_origin= with columns=\{'time': 'time \[s\]'\}"):
        fb.read_events(file("# start time: MJD 60400\n" + rows))
    events = fb.read_events(file(rows), {"time": "time [s]"}, time_origin="2024-01-01")
    assert events.time[0] == np.datetime64("2024-01-01T16:46:40.5")


@pytest.mark.parametrize(
    ("content", "options", "unit", "energy"),
    [
        (ROWS, {}, None, 5.5),
        *((f"energy [{unit}]\n2\n", {}, "keV", 2) for unit in ("keV", "keVnr", "keV_r")),
        ("# energies in eV\nenergy\n2\n", {}, "keV", 0.002),
        ("# energies in keVee\n" + ROWS, {}, "keVee", 5.5),
        ("# electron-equivalent energy in eV_ee\n" + ROWS, {}, "keVee", 0.0055),
        ("# $E$ in keV$_{\\rm ee}$\nenergy [keV]\n1\n", {}, "keVee", 1),
        *((f"{label},id\n1,1\n", {}, "keVee", 1) for label in ("energy [keVee]", "E_keV_ee", "E [keV] (ee)", "E_ee")),
        *((f"{label},id\n1,1\n", {}, "keVee", 1) for label in ("Eee [keV]", "EkeVee", "E (keV e.e.)", "E [keV_er]")),
        ("E [ke Vee],id\n1,1\n", {}, "keVee", 1),
        ("E_nr,E_ee\n3,1\n", {}, "keV", 3),
        ("E_nr,E_ee\n3,1\n", {"columns": {"E_ee": "energy"}}, "keVee", 1),
        ("energy (MeVee),id\n1,1\n", {}, "keVee", 1000),
        ("E [eV] (ee),id\n1,1\n", {}, "keVee", 0.001),
        ("keVee,id\n1,1\n", {"columns": {"keVee": "energy"}}, "keVee", 1),
        ("eVee,id\n1,1\n", {"columns": {"eVee": "energy"}}, "keVee", 0.001),
        ("Ex,Ey,Ez [keVee]\n0,-1,0\n", {}, "keVee", 1),
        (ROWS, {"energy_unit": "eVee"}, "keVee", 0.0055),
        (ROWS, {"energy_unit": "keVnr"}, "keV", 5.5),
        ("energy [keV]\n2\n", {"energy_unit": "keVee"}, "keVee", 2),
        ("energy [keVee]\n2\n", {"energy_unit": "keV"}, "keVee", 2),
        ("# energies in keVee\n" + ROWS, {"energy_unit": "keV"}, "keVee", 5.5),
        ("# converted from keVee\nenergy [keVnr]\n2\n", {}, "keV", 2),
    ],
)
def test_kevee_is_told_from_kev(file, content, options, unit, energy):
    events = fb.read_events(file(content), **options)
    assert (events.unit, events.energy[0]) == (unit, energy)


@pytest.mark.parametrize("remark", ["Run 7 (keV_ee)", "# cut at 1 keV ee", "# Electron-equivalent"])
def test_a_passing_mention_of_kevee_draws_a_warning(file, remark):
    with pytest.warns(fb.FbjaxWarning, match="may be electron-equivalent.*energy_unit='keVee'"):
        assert fb.read_events(file(f"{remark}\n{ROWS}")).unit is None
    assert fb.read_events(file(f"{remark}\n{ROWS}"), energy_unit="keVee").unit == "keVee"
    with pytest.warns(fb.FbjaxWarning, match="quenching"):
        fb.read_table(file(f"{remark}\n1,0.2\n2,0.8\n"), ["energy", "value"])


def test_only_an_explicit_unit_overrules_the_kind_of_energy(file, caplog):
    assert fb.read_events(file("energy [keVee]\n2\n"), energy_unit="keVnr").unit == "keV"
    assert "read as nuclear-recoil energy, as energy_unit= says, but the file says 'keVee'" in caplog.text
    assert fb.read_events(file("energy [keVnr]\n2\n"), energy_unit="keVee").unit == "keVee"
    assert "read as keVee, as energy_unit= says, but the file says 'keVnr'" in caplog.text
    with pytest.raises(ValueError, match="but energy_unit='keV'"):
        fb.read_events(file("energy [eVee]\n2\n"), energy_unit="keV")
    with pytest.raises(ValueError, match="is in keVnr, but the file also says 'E_ee"):
        fb.read_events(file("E_ee [keVnr]\n2\n"))


@pytest.mark.parametrize(
    ("unit", "quenching", "message"),
    [("keVee", None, "has no quenching"), ("keV", 0.4, "energy_unit=.keVee"), ("keVnr", 0.4, "has a quenching")],
)
def test_an_experiment_refuses_the_other_kind_of_energy(file, unit, quenching, message):
    response = fb.Response(quenching=quenching)
    experiment = fb.Experiment("F19", 1.0, (1.0, 50.0), readout="none", response=response)
    events = fb.read_events(file(f"energy [{unit}]\n2\n"))
    with pytest.raises(ValueError, match=message):
        fb.Likelihood(fb.Basis(544.0, 4.0), fb.Wimp(50.0, 1e-45), [(experiment, events)])


@pytest.mark.parametrize(
    "labels",
    [
        "x0 y0 z0 x1 y1 z1",
        "x1 y1 z1 x2 y2 z2",
        "x_i y_i z_i x_f y_f z_f",
        "start_x start_y start_z end_x end_y end_z",
        "xStart[mm] yStart[mm] zStart[mm] xStop[mm] yStop[mm] zStop[mm]",
    ],
)
def test_a_track_runs_from_its_start_to_its_end(labels):
    start = np.array([[1.0, 2.0, 3.0], [-4.0, 0.0, 0.5]])
    track = ENERGY | dict(zip(labels.split(), np.c_[start, start + 2.5 * AGAINST].T, strict=True))
    np.testing.assert_allclose(fb.read_events(track, frame="galactic").direction, AGAINST, atol=1e-15)
    with pytest.raises(ValueError, match="does not say in which axes it is: set frame="):
        fb.read_events(track)
    assert fb.read_events(track, dict.fromkeys(labels.split(), "")).direction is None


def test_a_tracks_ends_as_vectors():
    ends = {"start": np.ones((2, 3)), "end": 1 + AGAINST}
    np.testing.assert_allclose(fb.read_events(ENERGY | ends, frame="galactic").direction, AGAINST, atol=1e-15)
    with pytest.raises(ValueError, match=r"row 0 .*direction of zero length"):
        fb.read_events(ENERGY | ends | {"end": ends["start"]}, frame="galactic")


def test_each_event_keeps_its_head_tail_probability():
    assert fb.read_events({**DIRECTED, "head_tail": [0.55, 0.95]}).head_tail.tolist() == [0.55, 0.95]
    assert fb.read_events({**DIRECTED, "HeadTailProb [%]": [55, 95]}).head_tail.tolist() == [0.55, 0.95]
    with pytest.raises(ValueError, match=r"row 1 .*'-1' is not the probability.*'sense'"):
        fb.read_events({**DIRECTED, "head_tail": [1, -1]})


def test_directions_against_the_horizon_are_turned_into_the_sites_axes(caplog):
    east_north_up = fb.Site(42.45, 13.57, axes=[(0, -1, 0), (1, 0, 0), (0, 0, 1)])
    table = {**ENERGY, "azimuth": [90.0, 0.0], "altitude": [0.0, 30.0], "time": ["2024-03-14T13:00Z"] * 2}
    events = fb.read_events(table, site=east_north_up, sense="recoil")
    np.testing.assert_allclose(events.direction, [[1, 0, 0], [0, 0.75**0.5, 0.5]], atol=1e-15)
    assert not caplog.text
    fb.read_events(table)
    assert "if the detector's Site has other axes, give it as site=" in caplog.text


@pytest.mark.parametrize("sense", [[-1, 1], ["-1.0", "+1"], ["-", "+"], ["Arrival", "recoil"]])
def test_a_column_of_senses_turns_the_directions(sense):
    turned = [[0, 1, 0], [0.6, -0.8, 0]]
    np.testing.assert_allclose(fb.read_events({**DIRECTED, "sense": sense}).direction, turned)
    np.testing.assert_allclose(-fb.read_events({**DIRECTED, "sense": sense}, sense="arrival").direction, turned)
    angles = {**ENERGY, "l": [270, 90], "b": [0, 30], "flip": sense}
    np.testing.assert_allclose(fb.read_events(angles, {"flip": "sense"}).direction[:, 1], [1, 0.75**0.5])


@pytest.mark.parametrize("sense", [[0, 1], [0.8, 0.9], [True, False], ["head", "tail"]])
def test_any_other_sense_is_refused(sense):
    with pytest.raises(ValueError, match=r"row 0 .*is not a sense.*columns=\{'sense': ''\}"):
        fb.read_events({**DIRECTED, "sense": sense})


def test_a_displacement_is_a_direction_once_its_frame_is_given():
    track = {**ENERGY, "dx [mm]": [0, 3], "dy [mm]": [-2, -4], "dz [mm]": [0, 0]}
    with pytest.raises(ValueError, match=r"'dx \[mm\]' does not say in which axes it is: set frame="):
        fb.read_events(track)
    np.testing.assert_allclose(fb.read_events(track, frame="galactic").direction, AGAINST)
    np.testing.assert_allclose(fb.read_events({**track, "direction": -AGAINST}).direction, -AGAINST)
    with pytest.raises(ValueError, match=r"differ in unit \(mm, ns\)"):
        fb.read_events(track, {"dz [mm]": "dz [ns]"}, frame="galactic")


def with_columns(base, labels, value=0.7):
    return base | {label: [value, 2 * value] for label in labels.split()}


@pytest.mark.parametrize(
    "labels",
    [
        "head_x head_y head_z tail_x tail_y tail_z",
        "xStart yStart xEnd yEnd",
        "px py pz",
        "dx dy",
        "trk_theta trk_phi",
        "cosGamma",
        "recoil_angle",
        "alpha[deg]",
    ],
)
def test_ignored_columns_that_look_like_directions(caplog, labels):
    with pytest.warns(fb.FbjaxWarning, match="ignored, so the events have no directions") as caught:
        fb.read_events(with_columns(ENERGY, labels))
    assert all(f"'{label}': ''" in str(caught[0].message) for label in labels.split())
    fb.read_events(with_columns(ENERGY, labels), dict.fromkeys(labels.split(), ""))
    assert not caplog.text
    fb.read_events(with_columns(DIRECTED, labels))
    assert f"'{labels.split()[0]}'" in caplog.text


def test_x_y_z_look_like_a_direction_only_at_unit_length():
    with pytest.warns(fb.FbjaxWarning, match="'x', 'y', 'z' are ignored"):
        fb.read_events(ENERGY | dict(zip("xyz", AGAINST.T, strict=True)))


@pytest.mark.parametrize("label", ["HeadTailAsymmetry", "sense_score", "ht", "sign"])
def test_ignored_columns_that_look_like_a_sense(label):
    with pytest.warns(fb.FbjaxWarning, match=f"'{label}' is ignored, so no event's own sense or head-tail"):
        fb.read_events(with_columns(DIRECTED, label))
    assert len(fb.read_events({**DIRECTED, label: [1, 1]})) == 2


@pytest.mark.parametrize(
    "labels",
    ["id run", "x y z", "vertex_x vertex_y", "sigma_x sigma_y", "index quality", "dE dx", "cosmic rate", "head_tail"],
)
def test_harmless_columns_are_told_and_draw_no_warning(caplog, labels):
    fb.read_events(with_columns(ENERGY, labels))
    assert caplog.messages[0].count("'") == 2 * len(labels.split())
    assert all(f"'{label}'" in caplog.messages[0] for label in labels.split())


def test_every_reader_tells_what_it_ignored(file, tmp_path, caplog):
    fb.read_table(file("energy,efficiency,error\n1,0.2,9\n2,0.8,9\n"))
    fb.read_table(file("1,0.2,9\n2,0.8,9\n"), column=3)
    fb.read_particles(file("id,vx,vy,vz\n1,2,3,4\n"))
    with h5py.File(tmp_path / "a.h5", "w") as hdf5:
        hdf5.update({"energy": [1.0, 2.0], "waveforms": np.zeros((2, 5)), "monitor/pressure": [1.0]})
    fb.read_events(tmp_path / "a.h5")
    fb.read_events(file("energy,date,unix\n1,2023-11-14,1.7e9\n"))
    assert [message.partition(": ")[2] for message in caplog.messages] == [
        "column 'error' is ignored",
        "column number 2 is ignored",
        "column 'id' is ignored",
        "columns 'waveforms', 'monitor' are ignored",
        "column 'date' is ignored",
    ]


def test_a_program_that_sets_nothing_up_sees_what_is_told_and_is_not_stopped():
    code = "import fbjax; fbjax.read_events({'energy': [1.0], 'id': [7]})"
    done = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], capture_output=True, text=True)
    assert done.returncode == 0
    assert "the table: column 'id' is ignored\n" in done.stderr


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", "He;=A1", "He\t=A1", "\uff1dA1"])
def test_no_formula_is_written(tmp_path, name):
    with pytest.raises(ValueError, match="a spreadsheet would run the species"):
        fb.write_events(tmp_path / "a.csv", fb.Events([1.0, 2.0], species=["He", name]))
    assert not list(tmp_path.iterdir())


def test_a_written_file_reads_back_with_nothing_to_tell(tmp_path, caplog):
    fb.write_events(tmp_path / "a.csv", fb.Events([1.0, 2.0], AGAINST, [1.7e9, 1.8e9], species=["He-4", "F"]))
    assert fb.read_events(tmp_path / "a.csv").species.tolist() == ["He4", "F"]
    assert not caplog.text
