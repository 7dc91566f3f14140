"""The analysis file builds what the same Python would, and names the place of each mistake."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from examples import assert_same

import fbjax as fb
from fbjax.io.analysis import analysis, experiments, methods, read_analysis, response, wimp
from fbjax.io.analysis.section import Section
from fbjax.io.functions import FormFactorTables, Lobe, ResolutionTerms

PLAIN = """
[basis]
x_max = 5.0
[wimp]
mass = 50.0
sigma_si = 1e-45
[[experiments]]
events = "data/events.csv"
target = "F19"
exposure = 2.0
energy_range = [3.0, 150.0]
"""
TABLE = fb.Table([1.0, 400.0], [0.25, 0.5])


@pytest.fixture
def read(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/events.csv").write_text("energy,qx,qy,qz\n10,0,-1,0\n")
    (tmp_path / "data/table.txt").write_text("E [eV]  value [%]\n1000 25\n400000 50\n")

    def read(text, encoding="utf-8"):
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return read_analysis(tmp_path / "a.toml")

    return read


def test_a_full_detector(read):
    text = """
        [wimp]
        mass = 50
        [[experiments]]
        name = "gas"
        target = { He4 = 755, F19 = 30 }
        spins.F19 = [0.5, 0.4, 0]
        form_factor = { energy = [0, 2e5], values = [1, 0.5] }
        exposure = 365250
        exposure_unit = "kg day"
        energy_range = [6, 100]
        readout = { normal = [0, 1, 2], sense = false }
        run.intervals = [[2024-01-01, "2024-01-09T01:00+01:00"], [2024-02-01T00:00:00Z, 2024-02-03]]
        run.site = { latitude = 42.5, longitude = 13.6 }
        response.energy_resolution = { noise = 0.1, constant = 0.05 }
        response.angular_resolution = { He = 20, F = { file = "data/table.txt", measure = "kappa" } }
        response.head_tail = 0.8
        response.efficiency = "data/table.txt"
        backgrounds = [
            { kind = "flat", level = 0.1, mode = "free" },
            { kind = "exponential", level = 1, decay = 5, scale = 2, scale_error = 0.3 },
            { kind = "table", spectrum = "data/table.txt" },
            { kind = "lobe", spectrum = "data/table.txt", direction = [0, 0, -1], width = 30, frame = "detector" },
            { kind = "solar_neutrinos", spectrum = { energy = [0, 6, 16], values = [0, 1, 0] }, flux = 5e6 },
        ]
    """
    form_factor = FormFactorTables([fb.Table([0.0, 2e5], [1.0, 0.5])] * 2)
    expected = fb.Experiment(
        fb.Target({"He4": 755.0, "F19": 30.0}, form_factor=form_factor, spins={"F19": (0.5, 0.4, 0)}),
        1.0,
        (6.0, 100.0),
        response=fb.Response(ResolutionTerms(0.1, 0, 0.05), {"He": 20.0, "F": fb.Concentration(TABLE)}, 0.8, TABLE),
        run=fb.Run([("2024-01-01", "2024-01-09"), ("2024-02-01", "2024-02-03")], fb.Site(42.5, 13.6)),
        readout=fb.Plane((0.0, 1.0, 2.0), sense=False),
        backgrounds=[
            fb.FlatBackground(0.1, mode="free"),
            fb.ExponentialBackground(1.0, 5.0, scale=2.0, scale_error=0.3),
            fb.TabulatedBackground(TABLE.energy, TABLE.values),
            fb.CustomBackground(Lobe(TABLE, np.array([0, 0, -1.0]), 30.0), frame="detector"),
            fb.SolarNeutrinos([[0.0, 0.0], [6.0, 1.0], [16.0, 0.0]], flux=5e6),
        ],
        name="gas",
    )
    assert_same(read(text).build_experiments(), [expected])


@pytest.mark.parametrize(
    ("text", "make"),
    [
        ('kind = "standard"\nv0 = 220', lambda: fb.StandardHalo(220.0, 530.0)),
        ('kind = "shm++"', fb.shm_plus_plus),
        ('kind = "s1"', lambda: fb.s1_stream(530.0)),
        ('kind = "s2"\nv_esc = 500', lambda: fb.s2_stream(500.0)),
        ('kind = "dark_disk"\nlag = 40', lambda: fb.dark_disk(lag=40.0, v_esc=530.0)),
        ('kind = "debris_flow"\nspeed = 300', lambda: fb.DebrisFlow(speed=300.0, v_esc=530.0)),
        (
            'kind = "mixture"\nweights = [3, 1]\n'
            'components = [{kind = "standard"}, {kind = "gaussian", mean = [0, 1, 2], dispersion = [50, 60, 70]}]',
            lambda: fb.Mixture([fb.StandardHalo(v_esc=530.0), fb.GaussianHalo((0, 1, 2), (50, 60, 70), 530.0)], [3, 1]),
        ),
    ],
)
def test_halos_take_the_escape_speed_of_the_basis(read, text, make):
    assert_same(read(PLAIN.replace("[basis]", "[basis]\nv_esc = 530") + "[halo]\n" + text).build_halo(), make())


def test_halos_from_files(read, tmp_path):
    axis, values = np.linspace(-200, 200, 5), np.pad(np.ones((3, 3, 3)), 1)
    np.savez(tmp_path / "grid.npz", vx=axis, vy=axis, vz=axis, values=values)
    (tmp_path / "stars.csv").write_text("R,phi,vz\n10,20,30\n")
    fb.save(tmp_path / "saved.nc", {"g": fb.StandardHalo(200.0)})
    for keys, expected in {
        'kind = "grid", file = "grid.npz"': fb.GridHalo([axis] * 3, values),
        'kind = "particles", file = "stars.csv", columns = {R = "v_r", phi = "v_phi"}': fb.ParticleHalo(
            [[-10, 20, 30]]
        ),
        'kind = "saved", file = "saved.nc", entry = "g"': fb.StandardHalo(200.0),
    }.items():
        assert_same(read(f"halo = {{{keys}}}\n{PLAIN}").build_halo(), expected)


def test_a_saved_posterior_keeps_its_stream_sharp(read):
    path = Path(__file__).parent / "data/format_3.nc"
    halo = read(f"halo = {{kind = 'saved', file = '{path}', entry = 'stream_posterior'}}\n{PLAIN}").build_halo()
    series, *streams = halo.components
    assert isinstance(series, fb.Expansion)
    # It was drawn with a dispersion of 15 km/s about this velocity, and its basis resolves 280 km/s.
    np.testing.assert_allclose(streams[0].mean, (-60.0, 40.0, 290.0), atol=30)
    assert streams[0].dispersion.max() < 60


def test_free_parameters_and_priors(read):
    settings = read(
        PLAIN
        + """
        [free]
        wimp.mass = { low = 10, high = 500, log = true }
        "experiments[0].v_lab" = { mean = [11, 250, 7], sigma = 2 }
        [prior]
        kind = "gaussian"
        reference = { kind = "standard", v0 = 220 }
        fluctuation = { low = 0.1, high = 1 }
        smoothness = 2
        """
    )
    free = {"wimp.mass": fb.Free(10, 500, log=True), "experiments[0].v_lab": fb.Free(mean=[11, 250, 7], sigma=2)}
    assert_same(settings.build_free(), free)
    prior = fb.GaussianPrior(fb.StandardHalo(220.0), fluctuation=fb.Free(0.1, 1), smoothness=2.0)
    assert_same(settings.build_prior(), prior)
    assert settings.notes()["settings"]["free"]["wimp.mass"] == {"low": 10, "high": 500, "log": True}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file_however_it_is_saved(read, encoding, tmp_path):
    settings = read(f'title = "Café"\n{PLAIN}'.replace("\n", "\r\n"), encoding)
    assert (settings.title, settings.build_data()[0][1].energy.tolist()) == ("Café", [10.0])
    assert [Path(path).name for path in settings.notes()["inputs"]] == ["a.toml", "events.csv"]


def test_a_sense_is_doubted_only_where_the_readout_has_one(read, tmp_path):
    (tmp_path / "data/events.csv").write_text("energy,qx,qy,qz\n" + "10,0,1,0\n" * 20)
    with pytest.warns(fb.FbjaxWarning, match="sense may be reversed"):
        read(PLAIN).build_data()
    read(PLAIN + 'readout = "axis"').build_data()


def test_published_files(read, shared_data):
    ((experiment, events),) = read(f"""
        wimp.mass = 1.0
        [[experiments]]
        events = '{shared_data / "cresst3_energies.dat"}'
        target = "CaWO4"
        exposure = 5.594
        exposure_unit = "kg day"
        energy_range = [0.0301, 16.0]
        readout = "none"
        response.energy_resolution = {{ noise = 0.0046 }}
        response.efficiency = {{ file = '{shared_data / "cresst3_efficiency.dat"}', hold_ends = true }}
    """).build_data()
    assert (len(events), float(experiment.exposure)) == (1256, pytest.approx(1.53155e-5, rel=1e-5))
    assert experiment.response.energy_resolution(0.046) == pytest.approx(0.1)


MISTAKES = [
    (PLAIN.replace("exposure", "exposur"), r"experiments\[0\]: unknown key 'exposur': did you mean 'exposure'"),
    (PLAIN + "[samples]", "unknown key 'samples': did you mean 'sample'"),
    (PLAIN + "response.head_tial = 1", r"\.response: unknown key 'head_tial': did you mean 'head_tail'"),
    (PLAIN.replace("mass = 50.0", ""), "wimp.mass is missing"),
    (PLAIN.replace("50.0\n", "true\n"), "wimp: mass is not a switch, got true"),
    (PLAIN.replace("50.0\n", '"50 GeV"\n'), "wimp.mass must be a finite number, got '50 GeV'"),
    (PLAIN.replace("50.0\n", "nan\n"), "wimp.mass must be a finite number, got nan"),
    (PLAIN.replace("50.0\n", "-50\n"), "wimp: .*mass must be positive, got -50"),
    (PLAIN.replace("2.0", "2,0"), "not valid TOML.*line 10.*'exposure = 2,0'"),
    (PLAIN.replace("data/events", "C:\\Users\\me"), "write paths with /"),
    (PLAIN.replace("[[experiments]]", "[experiments]"), "double brackets"),
    (PLAIN.replace("3.0, 150.0", "3.0"), r"energy_range has too few values, got \[3.0\]"),
    (PLAIN.replace("3.0, 150.0", "150, 3"), r"experiments\[0\]: energy_range is empty or reversed"),
    (PLAIN.replace("F19", "Qq"), r"experiments\[0\].target: .*Qq"),
    (PLAIN + 'backgrounds = [{kind = "falt"}]', "unknown kind 'falt': did you mean 'flat'"),
    (PLAIN + 'backgrounds = [{kind = "flat"}]', r"experiments\[0\].backgrounds\[0\].level is missing"),
    (PLAIN + "response.head_tail = 1.2", "head_tail must be a probability.*1.2"),
    (PLAIN + "response.efficiency = {energy = [5, 9], values = [1, 1]}", "hold_ends"),
    (PLAIN + "run.intervals = [[2024-01-01, 2024-03-01], [2024-02-01, 2024-04-01]]", r"\.run: .*overlap"),
    (PLAIN + "[sample]\ndraws = 0", "sample.draws: .*greater than or equal to 1, got 0"),
    (PLAIN + "[prior]\ntolerance = 1", "prior: a lognormal prior has no tolerance"),
    (PLAIN + "[free]\nwimp.mas = {low = 1, high = 99}", "did you mean 'wimp.mass'"),
    (PLAIN + "[free]\nwimp.mass = {low = 9, high = 1}", "free.wimp.mass: .*low < high"),
    (PLAIN.replace("[basis]\nx_max = 5.0", ""), r"needs a \[basis\] table"),
    (PLAIN.replace('events = "data/events.csv"', ""), r"experiments\[0\].events is missing"),
    ('model = "parametric"' + PLAIN + "[prior]", "prior belongs to an expansion"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_gets_one_line(read, text, message):
    with pytest.raises(ValueError, match=message) as caught:
        settings = read(text)
        settings.build_prior(), settings.build_likelihood()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("section", "makers", "elsewhere"),
    [
        (analysis._Basis, [fb.Basis], ""),
        (wimp.WimpSection, [fb.Wimp], ""),
        (experiments.ExperimentSection, [fb.Experiment, fb.Target], "material by"),
        (experiments._Run, [fb.Run], ""),
        (experiments._Site, [fb.Site], ""),
        (experiments._Plane, [fb.Plane], ""),
        (response.ResponseSection, [fb.Response], ""),
        (methods.FreeSection, [fb.Free], ""),
        (methods.PriorSection, [fb.LogNormalPrior, fb.GaussianPrior], ""),
        (methods.FitSection, [fb.fit], "likelihood progress"),
        (methods.SampleSection, [fb.sample], "key likelihood prior progress checkpoint devices"),
    ],
)
def test_every_argument_of_the_library_has_a_key(section, makers, elsewhere):
    functions = [maker.__init__ if inspect.isclass(maker) else maker for maker in makers]
    arguments = {name for function in functions for name in inspect.signature(function).parameters}
    assert arguments - set(section.model_fields) - {"self"} == set(elsewhere.split())


def test_the_examples_of_the_manual_are_valid(read):
    whole, responses, free, limit = re.findall(
        r"(?s)```toml(.*?)```", (Path(__file__).parents[2] / "docs/analysis.md").read_text()
    )
    assert read(whole).names == ["gas", "xenon"]
    assert list(read(PLAIN.replace("F19", "CF4") + responses).build_experiments()[0].target.responses) == ["C13"]
    assert len(read(PLAIN + free).build_free()) == 4
    assert read(PLAIN + limit).limit.method == "cls"


def test_the_manual_names_every_key():
    def keys(section):
        return set(section.model_fields).union(*map(keys, section.__subclasses__()))

    docs = Path(__file__).parents[2] / "docs"
    text = re.sub(r"(?s)```.*?```", "", (docs / "analysis.md").read_text() + (docs / "files.md").read_text())
    code = " ".join(re.findall(r"`[^`]+`", text))
    assert keys(Section) - set(re.findall(r"\w+", code)) == set()
