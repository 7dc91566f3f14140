"""A detector whose axes are not north, west and zenith."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fbjax as fb
from fbjax.experiment.detector.readout import plane_normal
from fbjax.recoil.times import to_seconds

PLACE = (42.45, 13.57)
AXES = Rotation.from_euler("zyx", [35, -50, 110], degrees=True).as_matrix()
LIVE = [("2024-03-01", "2024-03-20")]
TIME = "2024-03-14T13:00"


@pytest.fixture(scope="module")
def runs():
    return fb.Run(LIVE, fb.Site(*PLACE)), fb.Run(LIVE, fb.Site(*PLACE, axes=AXES))


def test_the_axes_point_where_astropy_says(runs):
    from astropy import units as u
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.utils import iers

    north, west, up = AXES.T
    horizon = AltAz(obstime=TIME, location=EarthLocation(lat=PLACE[0] * u.deg, lon=PLACE[1] * u.deg))
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        sky = SkyCoord(az=np.arctan2(-west, north) * u.rad, alt=np.arcsin(up) * u.rad, frame=horizon).galactic
    # Astropy adds the aberration of light, which is 1e-4.
    np.testing.assert_allclose(runs[1].detector_axes(to_seconds(TIME)), sky.cartesian.xyz.value.T, atol=2e-4)


def test_only_components_in_the_detectors_frame_change(runs):
    upright, turned = runs
    seconds = to_seconds(TIME)
    np.testing.assert_array_equal(turned.lab_velocity(seconds), upright.lab_velocity(seconds))
    north, west, up = fb.lab_velocity(TIME, upright.site, frame="detector")
    east_north_up = fb.Site(*PLACE, axes=[(0, -2, 0), (1, 0, 0), (0, 0, 1)])
    np.testing.assert_allclose(fb.lab_velocity(TIME, east_north_up, frame="detector"), [-west, north, up], rtol=1e-14)
    np.testing.assert_allclose(turned.daily_epochs.axes, AXES @ upright.daily_epochs.axes, atol=1e-14)
    normal = plane_normal(fb.Plane(AXES[2]), upright, seconds)
    np.testing.assert_allclose(plane_normal(fb.Plane(), turned, seconds), normal, atol=1e-14)


def test_events_and_a_background_follow_the_axes(runs):
    """The same physics, written in two sets of axes, has the same likelihood."""
    horizontal = np.array([[0.6, 0.0, -0.8], [0.0, 1.0, 0.0], [-0.48, 0.6, 0.64]])
    values = []
    for run, axes in zip(runs, (np.eye(3), AXES), strict=True):
        from_above = jax.tree_util.Partial(_lobe, axes[:, 2])
        background = fb.CustomBackground(from_above, frame="detector")
        experiment = fb.Experiment("F19", 1.0, (3.0, 60.0), run=run, backgrounds=[background])
        events = fb.Events([5.0, 9.0, 20.0], horizontal @ axes.T, [TIME] * 3, frame="detector")
        likelihood = fb.ParametricLikelihood(fb.StandardHalo(), fb.Wimp(50.0, 1e-45), [(experiment, events)])
        values.append(float(likelihood.log_prob({})))
    assert np.isfinite(values[0]) and values[1] == pytest.approx(values[0], rel=1e-10)


def _lobe(up, energy, direction):
    return 0.01 * jnp.exp(-energy / 10 - direction @ up)


@pytest.mark.slow
def test_the_gradient_in_an_angle_of_the_detector(runs):
    def seen(angle):
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        site = fb.Site(*PLACE, axes=jnp.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]))
        run = fb.Run(LIVE, site)
        return run.detector_axes(to_seconds(TIME))[0, 1] + run.daily_epochs.axes[5, 1, 2]

    slope = jax.jit(jax.grad(seen))(0.4)
    assert slope == pytest.approx(float(seen(0.4 + 1e-6) - seen(0.4 - 1e-6)) / 2e-6, rel=1e-7)
    moved = eqx.tree_at(lambda run: run.site.axes, runs[1], jnp.eye(3))
    np.testing.assert_array_equal(moved.daily_epochs.axes, runs[0].daily_epochs.axes)


def test_rounded_axes_become_a_rotation():
    axes = np.asarray(fb.Site(*PLACE, axes=AXES.round(3)).axes)
    np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-15)
    np.testing.assert_allclose(axes, AXES, atol=1e-3)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ([(1, 0, 0), (0, 1, 0), (0, 1, 1)], "orthogonal, but y and z are 45 degrees apart"),
        ([(1, 0, 0), (0, -1, 0), (0, 0, 1)], "left-handed"),
        ([(1, 0, 0), (0, 0, 0), (0, 0, 1)], "y is zero"),
        ([(1, 0, 0), (0, 1, 0)], r"axes must have shape \(3, 3\)"),
    ],
)
def test_bad_axes(axes, message):
    with pytest.raises(ValueError, match=message):
        fb.Site(*PLACE, axes=axes)
