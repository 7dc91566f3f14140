"""The exclusion plot, and the page of a run that has limits."""

import dataclasses

import made_limits
import made_results
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from test_page import Page

import fbjax as fb
from fbjax.forecast.observed import Interval, Significance
from fbjax.forecast.profile.validity import Doubts
from fbjax.report import limit_sections, sections
from fbjax.report.page import render
from fbjax.report.verdict import judge, largest_excess

NO_SIGNAL = "No signal: the events show no significant excess over the backgrounds"
EXCESS = "The events show an excess over the backgrounds, so a limit is only an upper bound"


def drawn(curves, **options):
    ax = fb.plot_limits(curves, Figure().add_subplot(), **options)
    return ax, {line.get_label(): line for line in ax.lines}, [text.get_text() for text in ax.get_legend().texts]


def test_one_mass_has_axes_round_it():
    whole = made_limits.curve()
    last = {name: value[..., -1:] for name, value in vars(whole).items() if isinstance(value, np.ndarray)}
    ax, *_ = drawn(dataclasses.replace(whole, **last | {"masses": np.array([50.0]), "messages": ["valid"]}))
    assert ax.get_xlim() == (25.0, 100.0)


def test_a_curve_with_its_bands_gaps_and_doubts():
    curve = made_limits.curve(gaps=(0, 2), doubts=(7,), method="feldman_cousins", lower=(5, 6))
    ax, lines, _ = drawn(curve)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("WIMP mass [GeV]", "SI cross section per nucleon [cm$^2$]")
    assert ax.get_legend().get_title().get_text() == "90%, Feldman-Cousins"
    np.testing.assert_array_equal(lines["Observed"].get_ydata(), curve.observed)
    assert np.flatnonzero(lines["Observed"].get_markevery()).tolist() == [1]  # between gaps, no line reaches it
    np.testing.assert_array_equal(lines["Expected"].get_ydata(), curve.expected[2])
    np.testing.assert_array_equal(lines["No sensitivity"].get_xdata(), curve.masses[[0, 2]])
    np.testing.assert_array_equal(lines["Not valid"].get_xydata(), [[curve.masses[7], curve.observed[7]]])
    assert np.flatnonzero(np.isfinite(lines["Lower end"].get_ydata())).tolist() == [5, 6]
    for width in (1, 2):
        (band,) = [one for one in ax.collections if one.get_label() == rf"$\pm{width}\sigma$"]
        corners = band.get_paths()[-1].vertices
        assert set(corners[:, 1]) == set(curve.expected[[2 - width, 2 + width], 3:].ravel())
    assert not drawn(curve, bands=False)[0].collections


def test_several_curves_and_other_peoples(tmp_path):
    (tmp_path / "theirs.txt").write_text("1 1e-38\n10 1e-41\n100 2e-41\n")
    ours, other = made_limits.curve(), made_limits.curve(method="bayes", scale=2.0)
    _, lines, labels = drawn([ours, other, tmp_path / "theirs.txt"], bands=False)
    assert labels == ["90%, CLs", "No sensitivity", "90%, Bayesian, flat prior", "theirs"]
    np.testing.assert_allclose(lines["theirs"].get_xydata(), [[1, 1e-38], [10, 1e-41], [100, 2e-41]])
    ax, lines, _ = drawn({"A": ours, "B": made_limits.curve(scale=2.0), "C": ([1, 2], [3e-40, 4e-40])})
    assert {"A", "B", "C"} <= set(lines) and len(ax.collections) == 2


@pytest.mark.parametrize(
    ("coupling", "unit", "label"),
    [
        ("c12_n", "GeV^-2", "$|c_{12}^{n}|$ [GeV$^{-2}$]"),
        ("c7_p=n", "GeV^-2", "$|c_{7}^{p=n}|$ [GeV$^{-2}$]"),
        ("electric_dipole_moment", "GeV^-1", r"$|\mathrm{electric\ dipole\ moment}|$ [GeV$^{-1}$]"),
        ("coupling_factor", "", "Factor on all couplings"),
    ],
)
def test_a_limit_on_a_coupling_shares_no_axes_with_cross_sections(coupling, unit, label):
    curve = made_limits.curve(coupling=coupling, unit=unit)
    assert fb.plot_limits(curve, Figure().add_subplot()).get_ylabel() == label
    for other, message in ((made_limits.curve(), "cannot share axes"), ("floor.txt", "is of cross sections")):
        with pytest.raises(ValueError, match=message):
            fb.plot_limits([curve, other], Figure().add_subplot())


@pytest.mark.parametrize(("gaps", "place"), [((), "at any mass"), (range(1, 16), "at 1 GeV")])
def test_no_excess_is_said_plainly(gaps, place):
    said = str(largest_excess(None, {"curve": made_limits.curve(gaps=gaps, sigma=0.0)}))
    assert said == f"The events show no excess over the backgrounds (the best fit has no signal {place})."


def test_a_halo_free_limit_is_drawn_against_the_speed():
    limit = made_limits.halo_free()
    ax, lines, _ = drawn(limit)
    assert ax.get_xscale() == "linear" and "km/s" in ax.get_xlabel() and "day" in ax.get_ylabel()
    np.testing.assert_array_equal(lines["Observed"].get_xydata(), np.c_[limit.v_min, limit.observed])


@pytest.mark.parametrize(
    ("curves", "message"),
    [
        ([], "nothing to draw"),
        (([1, 2], [3, 4]), "give numbers as"),
        ({"A": ([1, 2], [3])}, "two arrays of one length"),
        ({"A": ([1, 2], [-40, -41])}, "must be positive"),
        ([made_limits.curve(), made_limits.halo_free()], "cannot share axes"),
        ([made_limits.curve(), made_limits.curve(coupling="sigma_sd")], "cannot share axes"),
        ([made_limits.halo_free(), "theirs.txt"], "against the mass"),
    ],
)
def test_what_cannot_be_drawn_is_refused(curves, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fb.plot_limits(curves, Figure().add_subplot())


def background_test(sigma):
    return {"test of background": Significance(sigma, 0.1, sigma**2, {}, 0, 0, Doubts())}


@pytest.mark.parametrize(
    ("options", "tests", "heading", "good"),
    [
        ({}, None, NO_SIGNAL, True),
        ({"sigma": 3.1}, None, EXCESS, True),
        ({}, background_test(4.0), EXCESS, True),
        ({"doubts": (3,)}, None, f"{NO_SIGNAL}, but do not trust the limit curve", False),
        ({"sigma": np.nan}, None, "Upper limits only: the events were not tested for an excess", True),
        ({"sigma": np.nan}, background_test(0.5), NO_SIGNAL, True),
        ({"gaps": range(16)}, None, "Upper limits only: the events were not tested for an excess, but do not", False),
    ],
)
def test_no_signal_rests_on_a_test(options, tests, heading, good):
    verdict = judge(None, None, None, tests, True, {"limit curve": made_limits.curve(**options)})
    assert verdict.heading.startswith(heading) and verdict.good == good


@pytest.fixture(scope="module")
def model():
    response, flat = fb.Response(quenching=0.5), [fb.FlatBackground(2.0, scale=1.5, mode="free")]
    experiment = fb.Experiment("F19", 0.1, (2.0, 50.0), response=response, readout="none", backgrounds=flat)
    data = [(experiment, fb.Events([1.0, 2.5, 7.0, 30.0])), (experiment, fb.Counts([3, 0], [5.0, 10.0, 40.0]))]
    return fb.StandardHalo(), fb.Wimp(10.0), data


def test_the_page_of_a_limit(model, tmp_path):
    label = "<script> & $\\frac{$"
    limits = {"curve": made_limits.curve(), "free": made_limits.halo_free(), label: ([2, 20], [1e-38, 1e-40])}
    fb.write_report(tmp_path / "report.html", None, limits=limits, model=model)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert page.verdict == NO_SIGNAL and "script" not in dict(page.tags)
    images = [one["alt"] for tag, one in page.tags if tag == "img"]
    assert len(images) == 4 and images[0].startswith("Cross sections above the solid line are excluded")
    words = " ".join(page.texts)
    assert "1.2 sigma (the local, asymptotic significance at 10 GeV)" in words
    assert f"sigma_si < {np.nanmin(limits['curve'].observed):.3g} cm^2 at" in words
    assert f"At 1 GeV: {made_limits.NO_REACH}" in words and limits["free"].covers in words
    assert "3 from 2 to 50 keVee, and 1 outside" in words and "3 from 5 to 40 keVee, counted in 2 bin(s)" in words
    spectrum = pd.read_csv(tmp_path / "report_spectrum_1.csv")
    np.testing.assert_allclose(spectrum[["low_keVee", "events", "backgrounds"]], [[5, 3, 1.5], [10, 0, 9.0]])


def test_a_page_refuses_limits_that_are_not_those_of_its_wimp(model):
    halo, standard, data = model
    seventh, fourth = (fb.Wimp(10.0, operators={number: (1e-3, 0.0)}) for number in (7, 4))
    on_c7 = made_limits.curve(coupling="c7_p", unit="GeV^-2")
    for limit, wimp, message in [
        (on_c7, standard, "on c7_p, .* on a cross section"),
        (on_c7, fourth, "on c7_p, .* on c4_p"),
        (made_limits.curve(), seventh, "on a cross section, .* on c7_p"),
        (made_limits.halo_free(), seventh, "on a cross section, .* on c7_p"),
    ]:
        with pytest.raises(ValueError, match=message):
            render(None, limits=limit, model=(halo, wimp, data))


def test_tests_and_inversions_need_no_fit(model, monkeypatch):
    monkeypatch.setattr(limit_sections, "picture", lambda *arguments, **options: "")
    tests = {
        "upper limit": Interval(0.0, 0.0, 2e-40, 0.9, Doubts(), method="bayes"),
        "interval of wimp.mass": Interval(50.0, 40.0, 60.0, 0.9, Doubts()),
    }
    expansion = fb.Expansion(fb.Basis(n_max=2, l_max=0), [0.125, 0.5])
    inversion = fb.EventInversion(expansion, np.diag([0.01, 0.09]), 0.1, np.zeros(2), np.array([100, 700]), 3, False)
    page = Page(render(None, tests=tests, inversions={"gas": inversion}, model=model))
    words = " ".join(page.texts)
    assert "No signal" not in words
    assert "sigma_si < 2e-40 cm^2 at 90% for 10 GeV (Bayesian" in words and "40 to 60 GeV at 90%" in words
    assert repr(inversion) in words and "2 0 0 0.5 0.3" in words
    assert Page(render(None, inversions={"gas": inversion}, model=model)).verdict.startswith("Not checked")
    with pytest.raises(ValueError, match="needs a likelihood, or model="):
        render(None, tests=tests)


@pytest.mark.slow
def test_a_limit_beside_a_signal_is_called_only_that(case, monkeypatch):
    monkeypatch.setattr(sections, "picture", lambda *arguments, **options: "")
    likelihood = case.likelihood()
    page = Page(render(likelihood, made_results.fit(likelihood, case.halo), limits=made_limits.curve(sigma=40.0)))
    assert "No signal" not in page.verdict and any("only an upper bound" in text for text in page.texts)
    assert page.texts.index("Exclusion limit") < page.texts.index("What the events measure")
