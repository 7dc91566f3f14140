"""The analysis file's quenchings, blurs, counts and recoiling backgrounds build what the same Python would."""

import numpy as np
import pytest
from examples import assert_same

import fbjax as fb
from fbjax.io.analysis import read_analysis
from fbjax.io.functions import ResolutionTerms, SaturatingQuenching

PLAIN = """
wimp.mass = 50.0
[[experiments]]
target = { He4 = 6, C12 = 4, F19 = 16 }
exposure = 2.0
energy_range = [3.0, 50.0]
"""
FILES = {
    "true.csv": "energy,value\n0,0.25\n4000,0.5\n",
    "measured.csv": "energy [keVee],value\n0,0.25\n4000,0.5\n",
    "blur.txt": "0 4\n20 2\n90 0\n",
    "counts.csv": "low,high,counts\n3,10,4\n10,50,1\n",
    "template.csv": "low,high,rate [1/(t yr)],error\n3,10,4,1\n10,50,2,1\n",
    "line.txt": "1.44,1\n-1,-1\n0,0\n",
}
TABLE = fb.Table([0.0, 4000.0], [0.25, 0.5])


@pytest.fixture
def section(tmp_path):
    for name, content in FILES.items():
        (tmp_path / name).write_text(content)

    def read(text):
        (tmp_path / "a.toml").write_text(PLAIN + text)
        return read_analysis(tmp_path / "a.toml").experiments[0]

    return read


def test_a_quenched_response(section):
    text = """
        [experiments.response]
        quenching = { He = { a = 0.131, b = 3.76, c = 0.345 }, C = "true.csv", F = "lindhard", S = 0.4, O = LINDHARD }
        quenching_scale = 1.1
        efficiency = "measured.csv"
        energy_resolution = { stochastic = 0.3, measured = true }
        angular_resolution = { file = "true.csv", measure = "kappa", measured = true }
        head_tail = { per_event = [0.6, 0.9] }
    """.replace("LINDHARD", '{ kind = "lindhard", k = 0.15 }')
    fitted = SaturatingQuenching(0.131, 3.76, 0.345)
    expected = fb.Response(
        fb.Measured(ResolutionTerms(stochastic=0.3)),
        fb.Measured(fb.Concentration(TABLE)),
        fb.PerEvent([0.6, 0.9]),
        fb.read_table({"energy [keVee]": TABLE.energy, "value": TABLE.values}),
        quenching={"He": fitted, "C": TABLE, "F": fb.Lindhard(), "S": 0.4, "O": fb.Lindhard(0.15)},
        quenching_scale=1.1,
    )
    assert_same(section(text).response.build(), expected)
    g = 0.131 * (10 + 3.76 * 10**0.345)
    assert float(fitted(10.0)) == pytest.approx(g / (1 + g), rel=1e-14)


@pytest.mark.parametrize(
    ("form", "build"),
    [
        ("{ angle = [0, 20, 90], density = [4, 2, 0] }", lambda: fb.RoundBlur([0, 20, 90], [4, 2, 0])),
        ('{ profile = "blur.txt" }', lambda: fb.RoundBlur([0, 20, 90], [4, 2, 0])),
        ("{ widths = [10, 40], fractions = [0.7, 0.3] }", lambda: fb.BlurMixture([10, 40], [0.7, 0.3])),
        (
            "{ widths = [{ energy = [0, 4000], values = [30, 10] }, 40], fractions = [0.7, 0.3] }",
            lambda: fb.BlurMixture([fb.Table([0, 4000], [30, 10]), 40], [0.7, 0.3]),
        ),
    ],
)
def test_round_blurs(section, form, build):
    assert_same(section(f"response.angular_resolution = {form}").response.build(), fb.Response(None, build()))


def test_the_sites_axes(section):
    text = "run = { intervals = [[2024-01-01, 2024-01-09]], site = { latitude = 42, longitude = 13, axes = AXES } }"
    axes = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    assert_same(section(text.replace("AXES", str(axes))).run.build().site, fb.Site(42, 13, axes))


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ('"counts.csv"', fb.Counts([4, 1], [3, 10, 50])),
        ('{ file = "counts.csv", energy_unit = "keVee" }', fb.Counts([4, 1], [3, 10, 50], unit="keVee")),
        ("0", fb.Counts(0, [3, 50])),
        ("{ values = [4, 1], energy_edges = [3, 10, 50] }", fb.Counts([4, 1], [3, 10, 50])),
        (
            "{ values = [[4, 1, 0], [2, 0, 3]], energy_edges = [3, 10, 50], cosine_edges = [-1, 0, 0.5, 1] }",
            fb.Counts([[4, 1, 0], [2, 0, 3]], [3, 10, 50], [-1, 0, 0.5, 1]),
        ),
    ],
)
def test_counts(section, form, expected):
    experiment = section(f"counts = {form}")
    assert experiment.has_data
    assert_same(experiment.read(experiment.build("gas")), expected)


def test_backgrounds(section):
    text = """
        readout = "none"
        backgrounds = [
            { kind = "binned", file = "template.csv", mode = "free" },
            { kind = "binned", values = [4, 2], errors = [1, 1], energy_edges = [3, 10, 50] },
            { kind = "binned", values = [4, 16], errors = "poisson", exposure = 2, energy_edges = [3, 10, 50] },
            { kind = "recoils", spectrum = { He = "true.csv", C = "true.csv", F = "true.csv" }, scale_error = 0.3 },
            { kind = "neutrinos", source = "pep", spectrum = "line.txt", flux = 1e8 },
            { kind = "neutrinos", source = "atmosphere" },
        ]
    """
    expected = [
        fb.BinnedBackground([4, 2], [3, 10, 50], errors=[1, 1], mode="free"),
        fb.BinnedBackground([4, 2], [3, 10, 50], errors=[1, 1]),
        fb.BinnedBackground([2, 8], [3, 10, 50], errors=[1, 2]),
        fb.RecoilBackground(dict.fromkeys(("He", "C", "F"), TABLE), scale_error=0.3),
        fb.Neutrinos("pep", 1.44, 1e8),
        fb.Neutrinos("atmosphere"),
    ]
    assert_same(list(section(text).build("gas").backgrounds), expected)
    [everything] = section('backgrounds = [{ kind = "neutrinos", source = "all" }]').backgrounds
    assert_same(everything.build(None), fb.Neutrinos.all())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("counts = 2.5", "counts.*'2.5' is a fractional count"),
        ("counts = [1, 2]", "energy_edges is missing"),
        ("counts = { values = [1, 2], energy_edges = [3, 50] }", "one number for each bin"),
        ("counts = { values = [1, 2], energy_edges = [3, 50, 10] }", "increasing order"),
        ("counts = 1\nevents = 'a.csv'", "either events or counts"),
        ("response.efficiency = { a = 1, b = 1, c = 1 }", "efficiency: a, b and c describe a quenching"),
        ("response.quenching = { a = 1, b = 1 }", r"quenching\.c is missing"),
        ("response.quenching = { kind = 'linhard' }", "lindhard"),
        ("response.quenching = { energy = [1, 2], values = [0.9, 0.1] }", "must rise"),
        ("response.efficiency = 'measured.csv'", "keVee.*no quenching"),
        ("response.angular_resolution = { angle = [0, 10] }", "either profile, or angle and density"),
        ("backgrounds = [{ kind = 'table', spectrum = 'measured.csv' }]", "against keVee.*no quenching"),
        ("backgrounds = [{ kind = 'recoils', spectrum = 'measured.csv' }]", "against keVee.*true energy"),
        ("backgrounds = [{ kind = 'neutrinos', source = 'all', flux = 1 }]", "flux belongs to one source"),
        ("backgrounds = [{ kind = 'neutrinos', source = 'B8' }]", r"backgrounds\[0\].*\"8B\""),
        ("backgrounds = [{ kind = 'binned' }]", "either file or values"),
    ],
)
def test_mistakes(section, text, message):
    with pytest.raises(ValueError, match=message):
        experiment = section(text)
        experiment.read(experiment.build("gas"))


def test_a_spectrum_against_kevee_is_taken_as_measured(section):
    text = "response.quenching = 0.4\nbackgrounds = [{ kind = 'table', spectrum = 'measured.csv' }]"
    [background] = section(text).build("gas").backgrounds
    assert float(background.spectrum(np.array(2000.0))) == pytest.approx(0.375)
