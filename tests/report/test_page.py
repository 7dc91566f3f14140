import base64
import dataclasses
import io
from html.parser import HTMLParser

import made_results as made
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import fbjax as fb
from fbjax.report import sections
from fbjax.report.page import render

TRUSTED = "This result can be trusted as far as it was checked"
HOSTILE = "<script>alert('x')</script> & \"$\\frac{$ 暗物质"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)
        self.verdict = self.texts[self.texts.index(self.texts[0], 1) + 1]  # what follows the title

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts += [data] if data.strip() else []


@pytest.fixture
def unrendered(monkeypatch):
    """Pictures are drawn on their axes but not turned into pixels, which takes most of a page's time."""
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)


def test_whole_page(case, tmp_path):
    experiment = fb.Experiment("F19", case.experiment.exposure, (3.0, 150.0), name=HOSTILE)
    likelihood = fb.Likelihood(case.basis, case.wimp, [(experiment, fb.Events(case.energy, case.direction))])
    fit, posterior = made.fit(likelihood, case.halo), made.posterior(likelihood, case.halo)
    with matplotlib.rc_context({"text.usetex": True}):
        fb.write_report(tmp_path / "report.html", likelihood, fit, posterior, title=HOSTILE)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert page.verdict == TRUSTED and page.texts.count(HOSTILE) == 3
    assert "script" not in dict(page.tags)
    links = [value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert all(link.startswith("data:") for link in links)
    images = [imread(io.BytesIO(base64.b64decode(one["src"].split(",")[1]))) for tag, one in page.tags if tag == "img"]
    assert len(images) == 28
    for image in images:  # something is drawn, and nothing is cut off at a side
        assert image.min() < 0.1 and min(image[[0, -1]].min(), image[:, [0, -1]].min()) == 1


def test_verdict(case, monkeypatch):
    monkeypatch.setattr(sections, "picture", lambda *arguments, **options: "")
    right, wrong = case.likelihood(), case.likelihood(direction=case.flipped)
    fit, posterior = made.fit(right, case.halo), made.posterior(right, case.halo)
    bad_fit, bad_posterior = (dataclasses.replace(one, valid=False, message=HOSTILE) for one in (fit, posterior))
    passed = fb.predictive_check(right, fit)
    for likelihood, results, verdict in [
        (right, (fit, None), TRUSTED),
        (right, (None, posterior), TRUSTED),
        (right, (bad_fit, posterior), "The posterior can be trusted as far as it was checked, but not the fit"),
        (right, (bad_fit, None), "Do not trust this result"),
        (right, (fit, bad_posterior), "Do not trust this result"),
        (wrong, (fit, posterior), "Do not trust this result"),
    ]:
        page = Page(render(likelihood, *results, check=passed if likelihood is right else None))
        assert page.verdict == verdict and "script" not in dict(page.tags)
        assert any("FAILED" in text for text in page.texts) == (likelihood is wrong)


@pytest.mark.usefixtures("unrendered")
def test_no_events_and_results_that_are_not_finite(case):
    experiment = fb.Experiment("F19", 100.0, (3.0, 150.0), readout="none")
    likelihood = fb.Likelihood(case.basis, case.wimp, [(experiment, fb.Events([]))])
    fit = made.fit(likelihood, case.halo, 0.0, spread=np.nan, valid=False)
    page = Page(render(likelihood, fit))
    assert (
        page.verdict == "No signal was found, but do not trust this result"
        and "The velocity distribution" not in page.texts
    )
    assert any("0 seen, 0.0 expected" in text for text in page.texts)
    page = Page(render(likelihood, fit, made.posterior(likelihood, case.halo, np.nan, valid=False)))
    assert any("not possible" in text for text in page.texts) and "Diagnostics" in page.texts


@pytest.mark.usefixtures("unrendered")
def test_parametric_posterior_of_two_experiments(case):
    experiment = fb.Experiment("F19", 0.1, (3.0, 150.0), readout="none")
    data = [(experiment, fb.Events(case.energy[:1])), (experiment, fb.Events([]))]
    likelihood = fb.ParametricLikelihood(case.halo, case.wimp, data, {"wimp.mass": fb.Free(10, 500)})
    page = Page(render(likelihood, posterior=made.posterior(likelihood)))
    assert page.verdict == TRUSTED
    assert {"experiment [0]", "experiment [1]", "wimp.mass [GeV]"} <= set(page.texts) and "Power" not in page.texts


def test_nothing_is_overwritten_unasked_or_left_half_written(case, tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "picture", lambda *arguments, **options: "")
    path, likelihood = tmp_path / "report.html", case.likelihood()
    fit = made.fit(likelihood, case.halo)
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fb.write_report(path, likelihood, fit)
    with pytest.raises(ValueError, match="got neither"):
        fb.write_report(path, likelihood, overwrite=True)
    with pytest.raises(TypeError, match=r"posterior must be the result of fb.sample"):
        fb.write_report(path, likelihood, posterior=fit, overwrite=True)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
    fb.write_report(path, likelihood, fit, overwrite=True)
    assert path.read_text("utf-8").startswith("<!DOCTYPE html>")
    speed, value = np.loadtxt(tmp_path / "report_speeds.csv", delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)
    np.testing.assert_allclose(value[:-1], case.halo.speed_distribution(speed[:-1]), atol=2e-5)  # the last is the cut
    path.unlink()
    fb.write_report(path, likelihood, fit)  # its own tables are no obstacle, but a user's file is
    path.unlink()
    (tmp_path / "report_speeds.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"report_speeds\.csv"):
        fb.write_report(path, likelihood, fit)
    assert (tmp_path / "report_speeds.csv").read_text() == "mine"
