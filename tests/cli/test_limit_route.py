"""The commands on an analysis with a [limit]."""

from unittest import mock

import made_limits
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from test_commands import fbjax, refused, stand_in

import fbjax as fb
from fbjax.forecast.expected import Reach
from fbjax.forecast.observed import Interval
from fbjax.forecast.profile.validity import Doubts
from fbjax.io.analysis import read_analysis
from fbjax.io.tables import read_curve

PLAIN = """
[wimp]
mass = 10.0
[halo]
kind = "standard"
[[experiments]]
events = "events.csv"
target = "F19"
exposure = 0.1
energy_range = [2.0, 50.0]
readout = "none"
backgrounds = [{ kind = "flat", level = 1.0, mode = "free" }]
[limit]
"""


@pytest.fixture
def analysis(tmp_path):
    """Writes a small analysis, whose [limit] has these lines."""
    (tmp_path / "events.csv").write_text("energy\n3\n7\n30\n")
    (tmp_path / "theirs.txt").write_text("1 1e-38\n10 1e-41\n")

    def write(lines):
        (tmp_path / "analysis.toml").write_text(PLAIN + lines)
        return tmp_path / "analysis.toml"

    return write


@pytest.fixture
def no_pictures():
    with mock.patch("fbjax.report.limit_sections.picture", return_value=""):
        yield


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", "limit: give masses"),
        ("masses = []", "limit.masses"),
        ("masses = [10, 5]", "limit.masses: the values must rise"),
        ("masses = [-1, 5]", "limit.masses[0]"),
        ("masses = { low = 5, high = 2, count = 3 }", "high must be above low"),
        ("masses = { low = 2, high = 5 }", "limit.masses.count is missing"),
        ("masses = [5]\nmethod = 'optimal_interval'", "did you mean 'optimum_interval'"),
        ("masses = [5]\nconfidence = 90", "limit.confidence"),
        ("masses = [5]\nv_esc = 600.0", "v_esc belongs to the limit against speeds"),
        ("speeds = [300]\nmethod = 'bayes'", "method belongs to the limit against masses"),
        ("masses = [5]\ncompare = { A = 'nowhere.txt' }", "nowhere.txt: No such file"),
        ("masses = [5]\n[free]\n'wimp.density' = { low = 0.1 }", "could hide any signal"),
        ("masses = [5]\nmethod = 'maximum_gap'\ntoys = 100", "limit: the maximum gap method chooses its own toys"),
        ("masses = [5]\n[fit]", "needs a [basis]"),
        ("masses = [5]\n[[tests]]\nkind = 'upper_limit'\nmethod = 'fc'", "tests[0].method: unknown method"),
    ],
)
def test_the_table_is_checked_before_any_work(analysis, lines, message):
    path = analysis(lines)
    with mock.patch.object(fb, "limit_curve", side_effect=KeyboardInterrupt):
        assert message in refused("run", path)
    assert not (path.parent / "out").exists()


@pytest.mark.usefixtures("no_pictures")
def test_what_a_run_writes(analysis):
    path = analysis(
        "masses = { low = 1, high = 100, count = 3 }\nmethod = 'bayes'\nconfidence = 0.95\n"
        "compare = { Theirs = 'theirs.txt' }\nspeeds = { low = 100, high = 300, count = 3 }\nv_esc = 600.0\n"
        "[free]\n'wimp.mass' = { low = 1, high = 100 }"
    )
    out, curve = path.parent / "out", made_limits.curve()
    with (
        stand_in("limit_curve", curve) as limit_curve,
        stand_in("halo_free_limit", made_limits.halo_free()) as halo_free_limit,
    ):
        output = fbjax("run", path, "--strict").stdout  # a gap is no failure
    np.testing.assert_allclose(limit_curve.call_args.args[3], [1, 10, 100])
    assert limit_curve.call_args.args[4] == "bayes" and limit_curve.call_args.kwargs["free"] == {}
    np.testing.assert_allclose(halo_free_limit.call_args.args[2], [100, 200, 300])
    assert halo_free_limit.call_args.kwargs == {"confidence": 0.95, "v_esc": 600.0}
    assert output.splitlines()[-1].startswith("No signal") and " cm^2 at " in output

    table = pd.read_csv(out / "limits.csv")
    np.testing.assert_allclose(table["observed_cm2"], curve.observed, rtol=1e-6)
    np.testing.assert_allclose(table.filter(like="expected").T, curve.expected, rtol=1e-6)
    assert table.filter(like="_cm2").iloc[0].isna().all() and table["message"][0] == made_limits.NO_REACH
    assert table["valid"].tolist() == [False] + [True] * 15
    assert pd.read_csv(out / "halo_free_limits.csv")["observed_per_day"].count() == 6
    lines = fb.plot_limits(out / "limits.csv", Figure().add_subplot()).lines
    np.testing.assert_allclose(lines[0].get_ydata()[-15:], curve.observed[1:], rtol=1e-6)

    for name in ("events.csv", "theirs.txt"):
        (path.parent / name).unlink()
    assert fb.load(out / "result.nc", "likelihood") is None
    again = fbjax("report", out, "--out", out / "again.html").stdout
    assert again.splitlines()[-1] == output.splitlines()[-1]
    assert (out / "again.html").read_bytes() == (out / "report.html").read_bytes()


@pytest.mark.usefixtures("no_pictures")
def test_doubts_fail_a_strict_run_and_no_table_is_lost_or_left_stale(analysis):
    path = analysis("masses = [5]")
    out = path.parent / "out"
    out.mkdir()
    (out / "limits.csv").write_text("mine")
    assert "limits.csv exists" in refused("run", path)
    with stand_in("limit_curve", made_limits.curve(doubts=(3,))):
        assert "NOT VALID: the limit curve" in fbjax("run", path, "--overwrite", "--strict", status=3).stdout
    with stand_in("halo_free_limit", made_limits.halo_free()):
        assert "No signal" not in fbjax("run", analysis("speeds = [300]"), "--overwrite").stdout
    assert [file.name for file in out.glob("*limits.csv")] == ["halo_free_limits.csv"]


@pytest.mark.parametrize("doubtful", [False, True])
def test_a_run_that_finds_no_signal_gives_a_limit_unasked(analysis, doubtful):
    path = analysis("")
    text = PLAIN.replace("mass = 10.0", "mass = 10.0\nsigma_si = 1e-45")
    path.write_text(text.replace("[limit]", "[basis]\nn_max = 2\nl_max = 0\n[sample]\nenabled = false"))
    with (
        stand_in("fit", None),
        mock.patch("fbjax.cli.results.shows_signal", return_value=False),
        mock.patch("fbjax.report.page.render", return_value="page"),
        stand_in("upper_limit", Interval(0.0, 0.0, 1e-45, 0.9, Doubts(not_converged=doubtful))),
    ):
        command = fbjax("run", path, "--strict")
    assert ("sigma_si < 1e-45 cm^2" in command.stdout) != doubtful
    assert ("No upper limit is given (a fit did not converge" in command.stderr) == doubtful


@pytest.mark.usefixtures("no_pictures")
def test_counts_are_simulated_forecast_and_limited_in_their_bins(analysis):
    path = analysis("masses = [10.0, 20.0]\n[forecast]\nnull = []")
    path.write_text(path.read_text().replace('events = "events.csv"', 'counts = "counts.csv"'))
    fb.write_counts(path.parent / "counts.csv", fb.Counts([0, 0], [2.0, 10.0, 50.0]))
    with stand_in("simulate", fb.Events([3.0, 4.0, 30.0])):
        fbjax("simulate", path, "--overwrite")
    assert fb.read_counts(path.parent / "counts.csv").counts.tolist() == [2, 1]
    with stand_in("expected_limit", Reach(3e-46, 9.0, Doubts(), np.arange(1, 6) * 1e-46)) as expected:
        assert "limit at 20 GeV" in fbjax("forecast", path).stdout
    assert expected.call_args.kwargs["bins"][0].energy_edges.tolist() == [2, 10, 50]
    with stand_in("limit_curve", made_limits.curve()):
        fbjax("run", path)
    assert "3 from 2 to 50 keV, counted in 2 bin(s)" in (path.parent / "out/report.html").read_text("utf-8")
    path.write_text(path.read_text().replace("[limit]", "[limit]\nmethod = 'maximum_gap'"))
    assert "needs each event's energy" in refused("run", path, "--overwrite")


@pytest.mark.usefixtures("no_pictures")
def test_a_counting_experiment_gives_the_poisson_limit(analysis):
    """With no event seen, CLs excludes ln 10 events whatever the background."""
    path = analysis("masses = [1000.0]")
    text = path.read_text().replace('events = "events.csv"', 'counts = "counts.csv"')
    path.write_text(text.replace(', mode = "free"', ""))
    fb.write_counts(path.parent / "counts.csv", fb.Counts(0, [2.0, 50.0]))
    assert " cm^2 at 1000 GeV" in fbjax("run", path, "--strict").stdout
    assert pd.read_csv(path.parent / "out/limits.csv")["wimp_events"][0] == pytest.approx(np.log(10), rel=1e-4)


@pytest.mark.slow
def test_the_template_from_its_events_to_the_report(tmp_path):
    fbjax("init", tmp_path, "--template", "limit")
    path = tmp_path / "analysis.toml"
    ((experiment, events),) = read_analysis(path).build_data()
    assert events.unit == experiment.response.unit == "keVee" and 20 < len(events) < 60
    path.write_text(path.read_text().replace("{ low = 2.0, high = 1000.0, count = 30 }", "[0.1, 2.0, 50.0]"))
    output = fbjax("run", path, "--strict").stdout
    assert output.splitlines()[-1].startswith("No signal")
    table = pd.read_csv(tmp_path / "out/limits.csv")
    assert table["valid"].tolist() == [False, True, True] and "no sensitivity" in table["message"][0]
    row = table.iloc[2]
    assert row["expected_minus_2_sigma_cm2"] < row["observed_cm2"] < row["expected_plus_2_sigma_cm2"]
    counts = [experiment.expected_count(fb.StandardHalo(), fb.Wimp(50.0, x)) for x in (0.0, row["observed_cm2"])]
    assert counts[1] - counts[0] == pytest.approx(row["wimp_events"], rel=2e-3)
    assert "Exclusion limit" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_pictures")
def test_a_limit_on_a_coupling_is_never_called_a_cross_section(analysis):
    path = analysis("masses = [10.0]\n[forecast]\nnull = []\n[free]\n'wimp.operators[4]' = { low = 0.0 }")
    text = path.read_text().replace("mass = 10.0", "mass = 10.0\noperators = { O4 = 0.0, O7 = [1e-3, 0.0] }")
    path.write_text(text.replace('"F19"', '"CF4"\nmissing_responses = "omit"'))
    out, curve = path.parent / "out", made_limits.curve(coupling="c7_p", unit="GeV^-2", scale=1e38)
    with stand_in("limit_curve", curve) as limit_curve:
        output = fbjax("run", path).stdout
    assert limit_curve.call_args.kwargs["free"] == {}
    np.testing.assert_allclose(pd.read_csv(out / "limits.csv")["observed_GeV-2"], curve.observed, rtol=1e-6)
    with pytest.raises(ValueError, match="holds limits on a coupling"):
        read_curve(out / "limits.csv")
    page = (out / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Limit on c7_p [GeV⁻²]", "c⁰ = c_p + c_n", "c7_n = 0 GeV⁻²", "C13 0.1"))
    with (
        stand_in("fisher", mock.Mock(errors={}, notes=(), valid=True, message="valid")),
        mock.patch.object(fb.Experiment, "expected_count", return_value=1.0),
        stand_in("expected_limit", Reach(3e-4, 9.0, Doubts(), np.arange(1, 6) * 1e-4)),
    ):
        forecast = fbjax("forecast", path).stdout
    for said in (output, forecast, page):
        assert "c7_p" in said and "GeV^-2" in said and "leaves out C13" in said
        assert not any(words in said for words in ("cm^2", "cm²", "ross section", "sigma_si"))

    path.write_text(path.read_text().replace("masses = [10.0]", "speeds = [300]"))
    with stand_in("halo_free_limit", made_limits.halo_free(coupling="c7_p", unit="GeV^-2 per day")):
        fbjax("run", path, "--overwrite")
    assert not (out / "limits.csv").exists()
    path.write_text(path.read_text().replace("[limit]", "[limit]\nmasses = [5]\ncompare = { Theirs = 'theirs.txt' }"))
    assert "compare reads cross sections" in fbjax("run", path, "--overwrite", status=1).stderr
