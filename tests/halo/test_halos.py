"""Halos against direct quadrature of their own densities, SciPy's distributions, and finite differences."""

import astropy.units as u
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import disc_rule, unit_vectors
from scipy import integrate, stats

import fbjax as fb
from fbjax._numerics.quadrature import gauss

V_LAB = np.array([11.1, 250.2, 7.3])
V_MIN = np.array([0.0, 150.0, 400.0, 700.0, 900.0])
KEY = jax.random.key(0)
GAUSSIANS = {
    "warm": ((0.0, 100.0, -280.0), (70.0, 70.0, 70.0)),
    "sausage": ((0.0, 0.0, 0.0), (260.0, 82.0, 82.0)),
    "S2": ((-6.1, 166.8, -242.7), (48.6, 13.6, 26.1)),
    "across the cut": ((300.0, 0.0, 450.0), (30.0, 60.0, 10.0)),
    "cold, on the cut": ((300.0, 300.0, 330.0), (7.0, 6.0, 5.0)),
}


def plane_integral(density, w, q, nodes=200):
    v, weights = disc_rule(nodes, w, q, 544.0)
    return np.asarray(density(v)) @ weights


def tabulated(halo, count=41):
    axis = np.linspace(-560.0, 560.0, count)
    return fb.GridHalo([axis] * 3, 7 * halo.density(np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1)))


def gradient_error(values, p):
    """The largest error of reverse-mode derivatives against central differences, relative to each value's largest."""

    @jax.jit
    def both(p, cotangent):
        result, pull = jax.vjp(values, p)
        return result, pull(cotangent)[0]

    rows = np.eye(len(jax.eval_shape(values, p)))
    steps = 0.01 * np.eye(len(p))
    differences = np.stack([np.subtract(both(p + h, rows[0])[0], both(p - h, rows[0])[0]) / 0.02 for h in steps], 1)
    jacobian = np.stack([both(p, row)[1] for row in rows])
    return (np.abs(jacobian - differences) / np.abs(differences).max(1, keepdims=True)).max()


@pytest.fixture(scope="module")
def halos():
    stream = fb.GaussianHalo((100.0, 200.0, -380.0), (110.0, 70.0, 90.0))
    return {
        "standard": fb.StandardHalo(),
        "gaussian": stream,
        "debris": fb.DebrisFlow(400.0, 60.0),
        "mixture": fb.Mixture([fb.StandardHalo(), stream], [0.7, 0.3]),
        "grid": tabulated(fb.GaussianHalo((0.0, 50.0, -80.0), (150.0, 120.0, 130.0))),
    }


@pytest.mark.parametrize("name", GAUSSIANS)
def test_cut_gaussian_radon_and_norm(name):
    mean, widths = map(np.array, GAUSSIANS[name])
    halo = fb.GaussianHalo(mean, widths, order=48)
    q = unit_vectors(4)
    spread = np.sqrt((q * q) @ widths**2)
    w = np.clip(q @ mean + spread * np.array([-1.0, 0.0, 0.5, 1.5]), -540, 540)
    uncut = stats.multivariate_normal(mean, widths**2).pdf
    expected = [
        plane_integral(uncut, *point, nodes=450 if widths.min() < 20 else 100) for point in zip(w, q, strict=True)
    ]
    assert np.abs((halo.radon(w, q) * halo.bound_fraction() - np.array(expected)) * spread).max() < 1e-9
    nodes, weights = gauss(1000, -544.0, 544.0)
    assert halo.radon(nodes, q[0]) @ weights == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(("speed", "width"), [(100.0, 300.0), (500.0, 40.0), (544.0, 0.5), (650.0, 50.0)])
def test_bound_fraction_is_a_noncentral_chi_square(speed, width):
    halo = fb.GaussianHalo(speed * unit_vectors(1)[0], width)
    assert halo.bound_fraction() == pytest.approx(stats.ncx2.cdf((544 / width) ** 2, 3, (speed / width) ** 2), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("standard", 1e-12), ("debris", 1e-11), ("mixture", 1e-8), ("grid", 1e-3)]
)
def test_radon_is_the_integral_over_a_plane_and_has_unit_norm(halos, name, tolerance):
    halo, q, w = halos[name], unit_vectors(4), np.array([-500.0, -90.0, 10.0, 300.0])
    expected = np.array([plane_integral(halo.density, *point) for point in zip(w, q, strict=True)])
    np.testing.assert_allclose(halo.radon(w, 3 * q), expected, rtol=0, atol=tolerance * expected.max())
    assert np.all(halo.radon(np.array([-600.0, -544.0, 544.0, 1e4]), q) == 0)
    nodes, weights = gauss(1000, -544.0, 544.0)
    assert halo.radon(nodes, q[0]) @ weights == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("name", ["standard", "gaussian", "debris"])
def test_mean_inverse_speed_is_the_mean_of_the_radon_transform(halos, name):
    for v_lab in (V_LAB, np.zeros(3), np.array([0.0, -300.0, 600.0])):
        expected = fb.Halo.mean_inverse_speed(halos[name], V_MIN, v_lab)
        np.testing.assert_allclose(
            halos[name].mean_inverse_speed(V_MIN, v_lab), expected, atol=1e-8 * expected[0], rtol=0
        )


def test_standard_mean_inverse_speed_against_its_definition():
    halo, s = fb.StandardHalo(), np.linalg.norm(V_LAB)
    peak = float(halo.density(np.zeros(3)))

    def shell(v):  # v times the integral of the lab-frame density over directions
        top = min(v + s, 544.0)
        return np.pi * peak * 238**2 / s * (np.exp(-(((v - s) / 238) ** 2)) - np.exp(-((top / 238) ** 2)))

    expected = [integrate.quad(shell, min(v, 544 + s), 544 + s, points=[544 - s], epsabs=1e-16)[0] for v in V_MIN]
    np.testing.assert_allclose(halo.mean_inverse_speed(V_MIN, V_LAB), expected, rtol=1e-10)


def test_a_very_cold_stream_is_one_velocity():
    mean = np.array([100.0, -200.0, 50.0])
    speed = np.linalg.norm(mean - V_LAB)
    eta = fb.GaussianHalo(mean, (0.5, 0.5, 0.5), order=48).mean_inverse_speed(V_MIN, V_LAB)
    np.testing.assert_allclose(eta * speed, np.less(V_MIN, speed), atol=1e-8)


@pytest.mark.parametrize("name", ["standard", "gaussian", "debris", "mixture", "grid"])
def test_samples_follow_the_radon_transform(halos, name):
    v = np.asarray(halos[name].sample(KEY, 50_000))
    assert np.linalg.norm(v, axis=1).max() < 544
    w = np.linspace(-544.0, 544.0, 1000)
    for q in unit_vectors(3):
        cdf = integrate.cumulative_trapezoid(halos[name].radon(w, q), w, initial=0)
        assert stats.kstest(np.interp(v @ q, w, cdf), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_gaussian_gradients_where_the_widths_are_equal():
    def values(p):
        halo = fb.GaussianHalo(p[:3], p[3:6], p[6], order=24)
        return jnp.stack([halo.radon(p[7], p[8:11]), halo.mean_inverse_speed(p[7], p[11:])])

    p = np.array([300.0, 100.0, 380.0, 70.0, 70.0, 70.0, 544.0, 400.0, 0.0, 0.0, 100.0, *V_LAB])
    assert gradient_error(values, p) < 1e-6


def test_gradients_of_the_closed_forms():
    def values(p):
        halo = fb.Mixture([fb.StandardHalo(p[0], p[1]), fb.DebrisFlow(p[2], p[3], p[1])], [p[4], 100.0])
        at_rest = halo.mean_inverse_speed(100.0, jnp.zeros(3))
        return jnp.stack([halo.radon(p[5], V_LAB), halo.mean_inverse_speed(p[5], p[6:]), at_rest, halo.density(p[6:])])

    p = np.array([238.0, 544.0, 340.0, 80.0, 200.0, 400.0, *V_LAB])
    assert gradient_error(values, p) < 1e-6


def test_usual_values_share_one_compilation():
    def structure(v0, width, share):
        stream = fb.GaussianHalo((0, 100, 0), (width, 70, 70))
        return jax.tree.structure(fb.Mixture([fb.StandardHalo(v0), stream], [1 - share, share]))

    assert structure(238, 70, 0.2) == structure(170.0, 35.0, 0.0) == structure(300, 200, 1)
    assert fb.s2_stream().order >= 3 * 544 / 13.6


def test_the_stream_fraction_is_one_leaf(halos):
    smooth, stream = halos["standard"], halos["gaussian"]
    halo = eqx.tree_at(lambda h: h.fractions, fb.Mixture([smooth, stream], [4, 1]), jnp.array([0.35]))
    np.testing.assert_allclose(
        halo.density(V_LAB), 0.65 * smooth.density(V_LAB) + 0.35 * stream.density(V_LAB), rtol=1e-14
    )
    nested = fb.Mixture([halo, fb.StandardHalo(200.0, 600.0)], [0.5, 0.5])
    np.testing.assert_allclose([weight for weight, _ in nested.parts()], [0.325, 0.175, 0.5])
    assert nested.v_esc == 600


def test_particles():
    v = np.array([[100.0, 0.0, 0.0], [0.0, -300.0, 0.0], [600.0, 0.0, 0.0]])
    with pytest.warns(fb.FbjaxWarning, match="1 particles, 0.5 of the weight"):
        halo = fb.ParticleHalo(v, [1.0, 3.0, 4.0])
    np.testing.assert_allclose(halo.mean_inverse_speed([0.0, 200.0, 301.0], np.zeros(3)), [0.005, 0.0025, 0.0])
    draws = halo.sample(KEY, 10_000)
    assert np.mean(draws[:, 1] == -300) == pytest.approx(0.75, abs=0.015)
    assert draws[:, 0].max() == 100
    for call in (lambda: halo.density(v), lambda: halo.radon(0.0, v), lambda: fb.Basis(544.0, 5.0).project(halo)):
        with pytest.raises(TypeError, match="project_samples"):
            call()


def test_published_halos():
    halo = fb.shm_plus_plus()
    variances = halo.components[1].widths ** 2
    assert 1 - (variances[1] + variances[2]) / (2 * variances[0]) == pytest.approx(0.9)
    assert variances[0] == pytest.approx(1.25 * 233**2)
    np.testing.assert_allclose(halo.weights, [0.8, 0.2])
    assert halo.v_esc == 528
    assert fb.s1_stream().mean[0] > 0  # it moves inward, which is +x
    np.testing.assert_allclose(fb.dark_disk(lag=30.0).mean, [0, 208, 0])


def test_a_grid_reproduces_the_halo_that_it_tabulates(halos):
    exact = fb.GaussianHalo((0.0, 50.0, -80.0), (150.0, 120.0, 130.0))
    v = 150 * unit_vectors(4)
    np.testing.assert_allclose(halos["grid"].density(v), exact.density(v), rtol=0.02)


def test_units_are_converted():
    assert fb.StandardHalo(238_000 * u.m / u.s).v0 == pytest.approx(238)


AXIS, CUBE = np.linspace(-600, 600, 3), np.ones((3, 3, 3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fb.StandardHalo(-1.0), "v0 must be positive, got -1"),
        (lambda: fb.StandardHalo(238e3), "v0 must be at most 8 times v_esc"),
        (lambda: fb.StandardHalo(238.0, np.nan), "v_esc must be finite"),
        (lambda: fb.StandardHalo().radon(0.0, [0, 0, 0]), "non-zero"),
        (lambda: fb.StandardHalo().mean_inverse_speed(-1.0, V_LAB), "v_min"),
        (lambda: fb.GaussianHalo((0, 0), 50.0), r"mean must have shape \(3,\)"),
        (lambda: fb.GaussianHalo((0, 0, 0), (50.0, 0.0, 50.0)), "dispersion must be positive, got 0.0 at index 1"),
        (lambda: fb.GaussianHalo((0, 0, 900), 50.0), "slower than v_esc"),
        (lambda: fb.DebrisFlow(600.0), "speed must be below v_esc"),
        (lambda: fb.shm_plus_plus(beta=1.0), "beta"),
        (lambda: fb.Mixture([fb.StandardHalo()], [0.5, 0.5]), "one for each component"),
        (lambda: fb.Mixture([fb.StandardHalo()] * 2, [1.2, -0.2]), "-0.2"),
        (lambda: fb.Mixture([fb.StandardHalo()], [0.0]), "sum of the weights"),
        (lambda: fb.ParticleHalo([[600.0, 0, 0]]), "none of the 1 particles"),
        (lambda: fb.GridHalo([AXIS] * 3, -CUBE), r"zero or positive, got -1.0 at index \(0, 0, 0\)"),
        (lambda: fb.GridHalo([AXIS] * 3, np.nan * CUBE), "finite"),
        (lambda: fb.GridHalo([AXIS] * 3, np.ma.masked_equal(CUBE, 1)), "missing"),
        (lambda: fb.GridHalo([AXIS] * 3, 0 * CUBE), "share of the grid's mass"),
        (lambda: fb.GridHalo([AXIS] * 3, CUBE[:2]), "shape"),
        (lambda: fb.GridHalo([AXIS, AXIS, [0, 1, 3]], CUBE), r"axes\[2\] must rise in even steps"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_grid_that_ends_inside_the_halo_warns():
    with pytest.warns(fb.FbjaxWarning, match="grid ends at v_x = -200"):
        fb.GridHalo([AXIS / 3, AXIS, AXIS], CUBE)
