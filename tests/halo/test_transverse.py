"""The transverse Radon transform and the mean transverse speed, against direct quadrature and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import plain
import pytest
from scipy import stats

import fbjax as fb

R = 544.0
V_LAB = np.array([11.1, 250.2, 7.3])
# The usual lab, one at rest, one outside the ball, and one that moves along the recoil, at a pole.
LABS = np.array([V_LAB, [0.0, 0.0, 0.0], [0.0, -300.0, 600.0], [0.0, 0.0, -200.0]])
DIRECTIONS = np.array([*plain.unit_vectors(3), [0.0, 0.0, -1.0]])
BASIS = fb.Basis(R, 7.0, edge=True)
COEFFICIENTS = np.random.default_rng(0).normal(size=BASIS.size)


class Own(fb.Halo):
    """A user's halo, which knows nothing of transverse speeds."""

    v_esc: jax.Array
    tilt: jax.Array

    def density(self, v):
        bell = jnp.exp(v @ self.tilt / 100 - (v**2).sum(-1) / 200**2)
        return jnp.where((v**2).sum(-1) < self.v_esc**2, 1e-8 * bell, 0.0)

    def radon(self, w, direction):
        raise NotImplementedError

    def sample(self, key, n):
        raise NotImplementedError


def build(name, p):
    """A halo from parameters, in km/s, that are zero for the usual one."""
    v_esc = R + p[0]
    if name == "closed forms":
        parts = [fb.StandardHalo(238 + p[1], v_esc), fb.DebrisFlow(400 + p[2], 60 + p[3], v_esc - 20)]
        return fb.Mixture(parts, [200 + p[4], 100.0])
    if name == "gaussian":
        return fb.GaussianHalo(np.array([100, 200, -380]) + p[1:4], np.array([110, 90, 90]) + p[2:], v_esc, order=24)
    if name == "expansion":
        basis = fb.Basis(v_esc, 7.0, edge=True)
        return fb.Expansion(basis, COEFFICIENTS + jnp.resize(p[1:], BASIS.size) / 100)
    return Own(jnp.asarray(v_esc), np.array([0.5, -1.0, 0.3]) + p[1:4] / 100)


NAMES = ["closed forms", "gaussian", "expansion", "own"]


def over_plane(density, v_min, q, v_lab, v_esc=R, nodes=40):
    v, weights = plain.disc_rule(nodes, v_min + q @ v_lab, q, v_esc)
    return (weights * (((v - v_lab) ** 2).sum(1) - v_min**2)) @ np.asarray(density(v))


def over_ball(density, v_min, v_lab, v_esc=R, nodes=28):
    """The mean transverse speed, by shells about the lab, each of which ends at the cut."""
    s = np.linalg.norm(v_lab)
    axis = v_lab / s if s else np.array([0.0, 0.0, 1.0])
    ends = np.maximum([v_min, abs(v_esc - s), v_esc + s], v_min)
    u, du = (x.ravel() for x in plain.rule(nodes, ends[:2, None], ends[1:, None]))
    top = np.clip((v_esc**2 - u**2 - s**2) / (2 * u * max(s, 1e-9)), -1, 1)
    t, dt = (x[..., None, None] for x in plain.rule(nodes, -1.0, top[:, None]))
    ring = plain.disc_rule(nodes, 0.0, axis, 1.0)[0][: 2 * nodes]
    n = t * axis + np.sqrt(1 - t * t) * ring / np.linalg.norm(ring[0])
    values = np.asarray(density(v_lab + u[:, None, None, None] * n)).mean(-1)
    return 2 * np.pi * (du * u * (u**2 - v_min**2)) @ (values * dt[..., 0, 0]).sum(1)


def by_parts(rule, halo, *arguments):
    return sum(weight * rule(part.density, *arguments, float(part.v_esc)) for weight, part in halo.parts())


def assert_close(values, expected, tolerance):
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("name", NAMES)
def test_transverse_radon_is_the_integral_over_a_plane(name):
    halo = build(name, np.zeros(5))
    v_min = np.array([-500.0, -90.0, 10.0, 300.0, 545.0, -545.0])[:, None] - (DIRECTIONS * LABS).sum(1)
    values = np.asarray(halo.transverse_radon(v_min, 3 * DIRECTIONS, LABS))
    planes = [zip(row, DIRECTIONS, LABS, strict=True) for row in v_min[:4]]
    assert_close(values[:4], [[by_parts(over_plane, halo, *plane) for plane in row] for row in planes], 1e-9)
    assert not values[4:].any()


@pytest.mark.parametrize("name", NAMES)
def test_mean_transverse_speed_is_the_integral_over_the_ball(name):
    halo, v_min = build(name, np.zeros(5)), np.array([0.0, 100.0, 200.0, 450.0, 780.0, 1300.0])
    values = np.asarray(halo.mean_transverse_speed(v_min[:, None], LABS))
    assert_close(values[:5], [[by_parts(over_ball, halo, v, v_lab) for v_lab in LABS] for v in v_min[:5]], 1e-9)
    assert not values[5].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_gradients(name):
    def values(p):
        halo, direction, v_lab = build(name, p[:5]), p[7:10], p[10:]
        return jnp.stack([halo.transverse_radon(p[5], direction, v_lab), halo.mean_transverse_speed(p[6], v_lab)])

    @jax.jit
    def both(p, cotangent):
        result, pull = jax.vjp(values, p)
        return result, pull(cotangent)[0]

    rows = np.eye(2)
    for v_min, direction, v_lab in zip([100.0, 200.0, 250.0, 50.0], DIRECTIONS, LABS, strict=True):
        p = np.array([*np.zeros(5), 70 - direction @ v_lab, v_min, *(300 * direction), *v_lab])
        ends = np.array([[both(p + sign * step, rows[0])[0] for sign in (1, -1)] for step in 0.01 * np.eye(len(p))])
        for row in rows:
            assert_close(both(p, row)[1], (ends[:, 0] - ends[:, 1]) @ row / 0.02, 1e-6)
    for v_min, speed in [(0.0, 0.0), (R, 0.0), (R + 200, 200.0), (R - 200, 200.0), (0.0, R), (2000.0, 200.0)]:
        p = np.array([*np.zeros(5), v_min, v_min, 0.0, 0.0, 1.0, 0.0, 0.0, -speed])
        assert np.isfinite(both(p, np.ones(2))[1]).all()


@pytest.mark.parametrize(
    ("mean", "widths"), [((300.0, 0.0, 450.0), (30.0, 60.0, 20.0)), ((-6.1, 166.8, -242.7), (48.6, 23.6, 26.1))]
)
def test_narrow_triaxial_streams(mean, widths):
    mean, widths = np.array(mean), np.array(widths)
    halo = fb.GaussianHalo(mean, widths, order=24)
    labs = np.array([*LABS[:3], mean])
    v_min = ((mean - labs) * DIRECTIONS).sum(1) + np.array([-30.0, -10.0, 0.0, 5.0, 10.0, 30.0])[:, None]
    uncut = stats.multivariate_normal(mean, widths**2).pdf
    expected = [[over_plane(uncut, *x, nodes=120) for x in zip(row, DIRECTIONS, labs, strict=True)] for row in v_min]
    np.testing.assert_allclose(halo.transverse_radon(v_min, DIRECTIONS, labs) * halo.bound_fraction(), expected, 1e-8)


def test_a_very_cold_stream_has_one_transverse_speed():
    """An uncut Gaussian's mean of |u| is s + width^2 / s, and its mean of 1 / |u| is 1 / s."""
    mean, v_min = np.array([100.0, -200.0, 50.0]), np.array([0.0, 10.0, 50.0, 100.0, 200.0, 300.0])[:, None]
    s = np.linalg.norm(mean - LABS, axis=1)
    halo = fb.GaussianHalo(mean, (0.5, 0.5, 0.5), order=24)
    assert_close(halo.mean_transverse_speed(v_min, LABS), (s > v_min) * (s**2 + 0.25 - v_min**2) / s, 1e-9)


def test_a_long_stream_that_meets_the_cut_seen_from_near_the_cut():
    halo, v_lab = fb.GaussianHalo((0.0, 100.0, 100.0), (200.0, 68.0, 68.0), order=24), np.array([0.0, 543.0, 0.0])
    values = halo.mean_transverse_speed(np.zeros((6, 1)), np.array([v_lab] * 4))
    assert_close(values, over_ball(halo.density, 0.0, v_lab, nodes=48), 1e-8)


def test_the_standard_halo_keeps_its_digits_at_the_endpoint():
    halo, gaps = fb.StandardHalo(), np.array([1e-4, 1e-2, 1.0, 5.0, 6.0, 100.0])
    peak = float(halo.density(np.zeros(3)))

    def bell(v):
        return peak * mpmath.exp(-((v / 238) ** 2))

    def plane(w):
        return 2 * np.pi * mpmath.quad(lambda v: v * (v * v - w * w) * bell(v), [w, R])

    def ball(v_min):  # u (u^2 - v_min^2) times the integral of the lab-frame density over directions
        shells = mpmath.quad(lambda u: (u * u - v_min**2) * (bell(u - 200) - bell(mpmath.mpf(R))), [v_min, R + 200])
        return np.pi * 238**2 / 200 * shells

    v_min = np.repeat(R + 200 - gaps[:, None], 4, axis=1)
    with mpmath.workdps(40):
        expected = np.array([[plane(v - 200), ball(v)] for v in map(mpmath.mpf, v_min[:, 0])], float)
    radon = halo.transverse_radon(v_min, -DIRECTIONS[[3] * 4], LABS[[3] * 4])
    np.testing.assert_allclose(radon[:, 0], expected[:, 0], rtol=1e-8)
    np.testing.assert_allclose(halo.mean_transverse_speed(v_min[:, :1], LABS)[:, 3], expected[:, 1], rtol=1e-8)


@pytest.mark.parametrize("axis", [None, (1.0, 2.0, 3.0)])
def test_each_mode(axis):
    basis, w = fb.Basis(R, 7.0, edge=True, axis=axis), np.array([-300.0, 20.0, 500.0, -545.0])

    @jax.jit
    def matrix(basis, w, direction, v_lab):
        return basis.transverse_combine(basis.radon_profiles(w), *basis.transverse_profiles(w), direction, v_lab)

    values = np.asarray(matrix(basis, w, DIRECTIONS, LABS))
    planes = zip((w - (DIRECTIONS * LABS).sum(1))[:3], DIRECTIONS, LABS, strict=False)
    assert_close(values[:3], [over_plane(basis.functions, *plane, nodes=16) for plane in planes], 1e-12)
    assert not values[3].any()


@pytest.fixture(scope="module")
def rough_grid():
    axes = np.linspace(-300.0, 300.0, 4), np.linspace(-600.0, 650.0, 6), np.linspace(-450.0, 350.0, 9)
    with pytest.warns(fb.FbjaxWarning, match="grid ends"):
        return fb.GridHalo(axes, np.random.default_rng(1).uniform(size=(4, 6, 9)), R)


def along_lines(halo, v_min, q, v_lab, count=3000):
    """The integral over a plane, on evenly spread slanting lines that are each split at every wall of the grid."""
    w = v_min + q @ v_lab
    along = np.cross(q, [0.3, 0.5, 0.7])
    along /= np.linalg.norm(along)
    radius, angles = np.sqrt(R * R - w * w), np.pi * (np.arange(count)[:, None] + 0.5) / count
    middles, halves = w * q + radius * np.cos(angles) * np.cross(q, along), radius * np.sin(angles)
    walls = [np.pad(axis, 1, "reflect", reflect_type="odd") for axis in map(np.asarray, halo.axes)]
    ends = [(walls[k] - middles[:, k, None]) / (along[k] or 1e-30) for k in range(3)]
    ends = np.sort(np.clip(np.hstack([-halves, halves, *ends]), -halves, halves))[..., None]
    t, dt = plain.rule(3, ends[:, :-1], ends[:, 1:])
    v = middles[:, None, None] + t[..., None] * along
    lines = (dt * np.asarray(halo.density(v)) * (((v - v_lab) ** 2).sum(-1) - v_min**2)).sum((1, 2))
    return np.pi / count * lines @ halves[:, 0]


def test_a_rough_grid_is_integrated_exactly(rough_grid):
    """On slanting planes, one that is nearly a tangent, and those that lie along an axis or in a wall."""
    halo = rough_grid
    q = np.array([*plain.unit_vectors(4), [0.6, 0.0, 0.8], [0.0, 0.0, -1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
    v_min = np.array([-300.0, 10.0, 200.0, 530.0, 80.0, 50.0, 100.0, 17.0]) - q @ V_LAB
    expected = [along_lines(halo, *plane, V_LAB) for plane in zip(v_min, q, strict=True)]
    assert_close(halo.transverse_radon(v_min, q, V_LAB), expected, 1e-9)
    assert not halo.transverse_radon(v_min + 2 * R, q, V_LAB).any()


@pytest.mark.slow
def test_the_gradient_for_a_grid(rough_grid):
    @jax.jit
    @jax.value_and_grad
    def both(p):
        values = rough_grid.values * (1 + jnp.resize(p[1:5], rough_grid.values.shape) / 100)
        halo = eqx.tree_at(lambda halo: (halo.v_esc, halo.values), rough_grid, (R + p[0], values))
        return halo.transverse_radon(p[5], p[6:9], p[9:])

    for direction in DIRECTIONS[2:]:
        p = np.array([*np.zeros(5), 70 - direction @ V_LAB, *(300 * direction), *V_LAB])
        slopes = [(both(p + step)[0] - both(p - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(p))]
        assert_close(both(p)[1], slopes, 1e-6)
    assert not both(p + 2 * R * np.eye(len(p))[5])[1].any()


def test_a_grid():
    axis = np.linspace(-560.0, 560.0, 21)
    x, y, z = np.meshgrid(axis, axis, axis, indexing="ij")
    halo = fb.GridHalo([axis] * 3, np.exp(-(x**2 + (y - 50) ** 2 + 2 * (z + 80) ** 2) / 200**2))
    assert_close(halo.mean_transverse_speed(100.0, V_LAB), over_ball(halo.density, 100.0, V_LAB), 1e-3)


def test_particles():
    halo = fb.ParticleHalo([[100.0, 0.0, 0.0], [0.0, -300.0, 0.0]], [1.0, 3.0])
    np.testing.assert_allclose(halo.mean_transverse_speed([0.0, 200.0, 301.0], np.zeros(3)), [250.0, 125.0, 0.0])
    np.testing.assert_allclose(jax.grad(halo.mean_transverse_speed)(200.0, np.zeros(3)), -2 * 200 * 0.75 / 300)
    with pytest.raises(TypeError, match=r"no transverse Radon transform.*project_samples"):
        halo.transverse_radon(100.0, V_LAB, V_LAB)


@pytest.mark.parametrize("name", NAMES)
def test_bad_input(name):
    halo = build(name, np.zeros(5))
    for call, message in [
        (lambda: halo.transverse_radon(np.nan, V_LAB, V_LAB), "v_min must be finite"),
        (lambda: halo.transverse_radon(0.0, np.zeros(3), V_LAB), "non-zero"),
        (lambda: halo.transverse_radon(0.0, V_LAB, V_LAB[:2]), "v_lab must have 3 components"),
        (lambda: halo.transverse_radon(np.zeros(3), V_LAB, LABS), "do not broadcast"),
        (lambda: halo.mean_transverse_speed(-1.0, V_LAB), "v_min"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
