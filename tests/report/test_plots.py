import io

import made_results as made
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import fbjax as fb
from fbjax.inference.calibration.predictive import Comparison, PredictiveCheck
from fbjax.inference.results.draws import ensemble
from fbjax.report import canvas
from fbjax.report.chains import axis_label


def new_axes(**options):
    return Figure().add_subplot(**options)


def test_speed_bands_are_the_posteriors(case):
    posterior = made.posterior(case.likelihood(), case.halo, spread=0.05)
    ax = fb.plot_speeds(posterior, new_axes(), truth=case.halo)
    speed, mean = ax.lines[0].get_data()
    np.testing.assert_allclose(mean, ax.lines[1].get_ydata(), atol=0.02 * mean.max())
    assert np.trapezoid(ax.lines[1].get_ydata(), speed) == pytest.approx(1e3, rel=1e-3)
    outline = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.sort(outline[outline[:, 0] == speed[60], 1]), 1e3 * posterior.speed_band(speed[60:61])[::2, 0]
    )


def test_slices_and_skies_put_a_stream_and_the_unseen_ball_where_they_are(case):
    stream = fb.GaussianHalo((-100.0, 200.0, -300.0), (50.0, 50.0, 50.0), 544.0)
    ax = fb.plot_slice(stream, new_axes(), plane="zx", at=200.0, likelihood=case.likelihood())
    image, (left, right, _, _) = ax.images[0].get_array(), ax.images[0].get_extent()
    row, column = np.unravel_index(image.argmax(), image.shape)
    centres = left + (np.arange(len(image)) + 0.5) * (right - left) / len(image)
    np.testing.assert_allclose(centres[[column, row]], [-300, -100], atol=6)
    assert image.max() == pytest.approx(1e9 / (2 * np.pi * 50**2) ** 1.5, rel=0.02)
    outline = next(one for one in ax.collections if isinstance(one, ContourSet)).get_paths()[0].vertices
    v_min = 299_792.458 * np.sqrt(17.692 * 3e-6 / 2) * (1 / 50 + 1 / 17.692)
    np.testing.assert_allclose(np.hypot(*(outline - [7.3, 11.1]).T), np.sqrt(v_min**2 - 50.2**2), atol=1)
    mesh = fb.plot_sky(stream, new_axes(projection="mollweide"), speed=374.0).collections[0]
    place = mesh.get_coordinates()[np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)]
    np.testing.assert_allclose(np.degrees(place), [-116.6, -53.3], atol=3)  # longitude grows leftwards


def test_own_projection_keeps_areas():
    longitude, latitude, step = np.array([0.1, 2.0, -3.0]), np.array([0.0, 0.9, -1.3]), 1e-6
    here, east, north = (
        np.array(canvas.sky_coordinates(new_axes(), longitude + a, latitude + b)) for a, b in step * np.eye(3, 2, -1)
    )
    (a, b), (c, d) = (east - here) / step, (north - here) / step
    np.testing.assert_allclose(a * d - b * c, -np.cos(latitude) / 2, rtol=1e-4)


@pytest.mark.parametrize("by", ["l", "n"])
def test_power_adds_up_to_the_integral_of_g_squared(case, by):
    power = fb.plot_power(made.fit(case.likelihood(), case.halo), new_axes(), by=by).lines[0].get_ydata()
    assert power.sum() == pytest.approx(1 / (2 * np.pi * 238**2) ** 1.5 / 0.984_89**2, rel=1e-3)


def test_draws_of_a_parametric_halo_and_of_a_component(case):
    experiment = fb.Experiment("F19", 100.0, (3.0, 150.0), readout="none")
    data, free = [(experiment, fb.Events(case.energy[:1]))], {"halo.v0": fb.Free(100, 300)}
    parametric, origin = fb.ParametricLikelihood(case.halo, case.wimp, data, free), np.zeros((1, 3))
    peaks = ensemble(made.fit(parametric, values={"halo.v0": 120.0}, spread=0.01), parametric).density(origin)[:, 0]
    assert peaks[0] == pytest.approx((np.pi * 120**2) ** -1.5, rel=1e-6)
    assert peaks.std() / peaks[0] == pytest.approx(0.03, rel=0.15)
    mixed = fb.Likelihood(case.basis, case.wimp, data, free, component=case.halo)
    posterior = made.posterior(mixed, case.halo, 3.0, {"halo.v0": 120.0, "halo_amplitude": 1.0}, spread=0)
    expected = 0.75 * (np.pi * 238**2) ** -1.5 / 0.984_89 + 0.25 * peaks[0]
    np.testing.assert_allclose(ensemble(posterior, mixed).density(origin), expected, rtol=2e-3)
    with pytest.raises(ValueError, match="pass likelihood="):
        fb.plot_slice(posterior, new_axes())


@pytest.mark.parametrize("sides", [(6, 12), (6, 6), (12,), (6,)])
def test_every_readout_draws_and_a_name_stays_text(sides):
    angles = [np.degrees(np.arcsin(np.linspace(-1, 1, 7)))] * (len(sides) - 1) + [30.0 * np.arange(sides[-1] + 1) - 180]
    counts = np.arange(np.prod(sides)).reshape(1, *sides)
    cells = Comparison((np.array([3.0, 9.0]), *angles), counts, np.stack([counts, counts + 1.0]), 0.1 * counts, 0.5)
    check = PredictiveCheck(True, "", ("first", r"$\bad{$"), (cells, cells), (None, cells))
    ax = fb.plot_directions(check, new_axes(), experiment=r"$\bad{$")
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert ax.get_title() == r"$\bad{$"
    if len(sides) == 2:
        assert 4 * np.pi * ax.collections[0].get_array().mean() == pytest.approx(counts.sum() * 12 / sides[1])
    else:
        assert 30 * ax.containers[0].lines[0].get_ydata().sum() == pytest.approx(counts.sum())
    with pytest.raises(ValueError, match="'first' records no directions"):
        fb.plot_directions(check, new_axes())


def test_units():
    assert axis_label("halo.components[1].mean[2]").endswith("[km/s]") and axis_label("wimp.mass").endswith("[GeV]")
    assert axis_label("halo.fractions[0]") == "halo.fractions[0]"


def test_bad_input(case):
    posterior = made.posterior(case.likelihood(), case.halo)
    for error, words, call in [
        (ValueError, 'plane must be "xy", "xz", ', lambda: fb.plot_slice(posterior, plane="xx")),
        (ValueError, "within v_esc = 544", lambda: fb.plot_slice(posterior, at=600)),
        (ValueError, "below v_esc = 544", lambda: fb.plot_sky(posterior, speed=544)),
        (ValueError, "needs a posterior", lambda: fb.plot_sky(case.halo, show="error")),
        (ValueError, "\"amplitude\".*got 'mass'", lambda: fb.plot_parameter(posterior, "mass")),
        (TypeError, "one matplotlib Axes", lambda: fb.plot_speeds(posterior, Figure())),
        (TypeError, "predictive_check", lambda: fb.plot_spectrum(posterior)),
        (TypeError, "expected an Expansion", lambda: fb.plot_power(case.halo)),
    ]:
        with pytest.raises(error, match=words):
            call()
