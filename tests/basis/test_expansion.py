"""The basis and its expansions, against their plain twins."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import integrate, stats

import fbjax as fb
from fbjax._numerics.blocks import map_blocks, sum_blocks
from fbjax.basis import series

R, V_LAB = 544.0, np.array([11.1, 250.2, 7.3])
BASIS = fb.Basis(R, 9.0, edge=True)
RNG = np.random.default_rng(0)
G = fb.Expansion(BASIS, RNG.normal(size=BASIS.size))
WEIGHTED = np.asarray(BASIS.weights * G.coefficients)
STREAM = fb.GaussianHalo((0.0, 100.0, -280.0), (70.0, 70.0, 70.0), R, order=24)


def assert_close(values, expected, tolerance):
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_which_modes_are_kept():
    assert [fb.Basis(R, x).size for x in (14.0, 18.0, 22.0)] == [153, 338, 642]
    assert fb.Basis(R, n_max=8, l_max=8).size == 648
    modes = BASIS.modes.tolist()
    assert modes == sorted(modes, key=lambda mode: (mode[1], mode[0], mode[2]))


def test_modes_are_orthogonal_with_the_stated_weights():
    v, weights = plain.ball_rule(20, R)
    psi, scale = np.asarray(BASIS.functions(v)), np.sqrt(BASIS.weights)
    assert_close(psi[::37], plain.functions(BASIS, v[::37]), 1e-13)
    assert_close((weights * psi.T) @ psi * np.outer(scale, scale), np.eye(BASIS.size), 1e-11)
    assert_close(BASIS.integrals, weights @ psi * BASIS.weights, 1e-12)


def test_radon_is_the_integral_over_a_plane():
    w, q = np.array([-500.0, 0.0, 130.0]), plain.unit_vectors(3)
    rules = [plain.disc_rule(16, *plane, R) for plane in zip(w, q, strict=True)]
    expected = np.array([weights @ plain.functions(BASIS, v) for v, weights in rules])
    assert_close(BASIS.radon(w, 5 * q), expected, 1e-12)
    assert_close(G.radon(w, q), expected @ WEIGHTED, 1e-12)
    assert not np.any(G.radon(np.array([-545.0, 544.001, 1e200]), q))


def test_many_points_take_another_path_to_the_same_values_and_gradients():
    count = series.MANY_POINTS
    w, q = np.concatenate([[0, R, -R, 1e-3], RNG.uniform(-600, 600, count - 4)]), plain.unit_vectors(count)

    def loss(g, w, q):
        values = g.radon(w, q)
        return values[:300].sum(), values[:300]

    many, few = (jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(G, w[:n], q[:n]) for n in (count, 300))
    assert_close(many[1], np.asarray(BASIS.radon(w[:300], q[:300])) @ WEIGHTED, 1e-12)
    for first, second in zip(jax.tree.leaves(many), jax.tree.leaves(few), strict=True):
        assert_close(first[:300] if first.ndim else first, second, 1e-10)
    v = w[:, None] * q * (1 - 1e-12)
    assert_close(G.density(v)[:300], plain.functions(BASIS, v[:300]) @ WEIGHTED, 1e-12)


def test_derivatives_at_the_origin_and_the_poles():
    gradient = jax.grad(lambda v: G.density(v) + BASIS.functions(v) @ WEIGHTED)
    derivatives = jax.jit(lambda v: (gradient(v), jax.jacfwd(gradient)(v)))
    steps = 0.02 * np.eye(3)
    for v in np.array([[0, 0, 0], [0.01, 0, 0.02], [0, 0, 200], [0, 0, -543]]):
        first, second = derivatives(v)
        assert_close(
            first, (plain.functions(BASIS, v + steps) - plain.functions(BASIS, v - steps)) @ WEIGHTED / 0.02, 1e-6
        )
        assert_close(second, [np.subtract(derivatives(v + h)[0], derivatives(v - h)[0]) / 0.04 for h in steps], 1e-5)


def plain_inverse_speed(g, w, v_lab):
    """The mean of the Radon transform over directions, with the rule ended at the cut."""
    s = np.linalg.norm(v_lab)
    axis = v_lab / s if s else np.array([0, 0, 1.0])
    t, weights = plain.rule(40, *np.clip(np.array([-R - w, R - w]) / max(s, 1e-9), -1, 1))
    ring = plain.disc_rule(10, 0.0, axis, 1.0)[0][:20]
    q = t[:, None, None] * axis + np.sqrt(1 - t * t)[:, None, None] * ring / np.linalg.norm(ring[0])
    return weights @ np.asarray(g.radon(w + q @ v_lab, q + 1e-300)).mean(1)


@pytest.mark.parametrize("basis", [BASIS, fb.Basis(R, 22.0)], ids=["small with edge", "large"])
def test_mean_inverse_speed(basis):
    g = fb.Expansion(basis, np.random.default_rng(1).normal(size=basis.size))
    labs = np.array([0.0, 1e-3, 30.0, 250.0, 543.0, R, 900.0])[:, None] * plain.unit_vectors(7)
    speeds = np.array([0.0, 100.0, 293.0, 295.0, 540.0, 793.0, 1200.0, 1500.0])
    expected = np.array([[plain_inverse_speed(g, w, v_lab) for w in speeds] for v_lab in labs])
    assert_close(g.mean_inverse_speed(speeds, labs[:, None]), expected, 1e-11)


def test_mean_inverse_speed_gradients_and_unshared_labs():
    gradient = jax.jit(jax.grad(lambda p: G.mean_inverse_speed(p[0], p[1:])))
    for p in np.array([[100, 0, 0, 0], [100, *V_LAB], [500, 0, 0, 250], [400, 0, 700, 0], [900, *V_LAB]]):
        ends = [[plain_inverse_speed(G, x[0], x[1:]) for x in (p + h, p - h)] for h in 0.01 * np.eye(4)]
        assert_close(gradient(p), -np.diff(ends)[:, 0] / 0.02, 1e-6)
    w, labs = RNG.uniform(0, 800, 200), 200 * RNG.normal(size=(200, 3))
    expected = [plain_inverse_speed(G, *pair) for pair in zip(w[::20], labs[::20], strict=True)]
    assert_close(G.mean_inverse_speed(w, labs)[::20], expected, 1e-11)


def test_projection_of_halos_and_functions():
    v, weights = plain.ball_rule(32, R)
    expected = (weights * np.asarray(STREAM.density(v))) @ np.asarray(BASIS.functions(v))
    assert_close(BASIS.project(STREAM).coefficients, expected, 1e-7)
    assert_close(BASIS.project(lambda v: 3 * np.asarray(STREAM.density(v)), 24).coefficients, 3 * expected, 1e-7)
    assert_close(BASIS.project(G).coefficients, G.coefficients, 1e-12)


def test_projection_of_a_cold_stream_near_the_cut():
    """A mode obeys Helmholtz's equation, so an uncut Gaussian only damps it."""
    basis, mean = fb.Basis(R, 9.0), np.array([300.0, 250.0, -230.0])

    def exact(mean, width):
        return plain.functions(basis, mean) * np.exp(-0.5 * (basis.layout.wavenumbers * width / R) ** 2)

    def project(mean, width):
        return basis.project(fb.GaussianHalo(mean, width, order=24)).coefficients

    # A traced halo is not known to be round, and takes the general rule.
    traced, step = jax.jit(lambda *both: jax.jvp(project, *both)), np.array([0.01, -0.01, 0.0])
    for width in (13.0, 0.1):
        value, slope = traced((mean, width), (step, 0.0))
        assert_close([value, project(mean, width)], [exact(mean, width)] * 2, 1e-7)
        assert_close(slope, (exact(mean + step, width) - exact(mean - step, width)) / 2, 1e-6)


def test_projection_is_differentiable_in_the_halo():
    both = jax.jit(lambda p, dp: jax.jvp(lambda p: BASIS.project(fb.StandardHalo(*p)).coefficients, (p,), (dp,)))
    p = np.array([238.0, 500.0])
    for step in np.eye(2):
        assert_close(both(p, step)[1], (both(p + step / 100, step)[0] - both(p - step / 100, step)[0]) * 50, 1e-7)


def test_truncation_of_the_reference_halo():
    halo = fb.Mixture([fb.StandardHalo(), STREAM], [0.8, 0.2])
    g = fb.Basis(R, 14.0).project(halo)
    lost = g.truncation(halo)
    assert lost.distance == pytest.approx(0.113, abs=1e-3)
    v, weights = plain.ball_rule(32, R)
    exact = np.asarray(halo.density(v))
    assert lost.power == pytest.approx(
        weights @ (np.asarray(g.density(v)) - exact) ** 2 / (weights @ exact**2), rel=1e-5
    )
    assert lost.norm == pytest.approx(1 - weights @ np.asarray(g.density(v)), abs=1e-7)


def test_edge_modes_mend_the_sharp_cut():
    halo, w, q = fb.StandardHalo(), np.linspace(0, R, 300), plain.unit_vectors(300)
    errors = [fb.Basis(R, n_max=8, l_max=0, edge=e).project(halo).radon(w, q) - halo.radon(w, q) for e in (False, True)]
    without, with_edge = np.abs(errors).max(1) / float(halo.radon(w, q)[0])
    assert without > 1e-3
    assert with_edge < 3e-5


def test_projection_of_particles():
    v, weights = 220 * RNG.normal(size=(1500, 3)), RNG.uniform(0, 1e200, 1500)
    g, inside = BASIS.project_samples(v, weights), np.linalg.norm(v, axis=1) < R
    shares, psi = weights[inside] / weights[inside].sum(), plain.functions(BASIS, v[inside])
    assert_close(g.coefficients, shares @ psi, 1e-12)
    assert_close(g.errors, np.sqrt(shares**2 @ (psi - shares @ psi) ** 2), 1e-12)
    assert g.outside_weight == pytest.approx(weights[~inside].sum())
    assert g.outside_fraction == pytest.approx(weights[~inside].sum() / weights.sum())


def test_drawing_from_an_expansion():
    g = BASIS.project(fb.GaussianHalo((50.0, 0.0, 30.0), (220.0, 220.0, 220.0), R, order=24))
    v, q, w = np.asarray(g.sample(jax.random.key(0), 20_000)), plain.unit_vectors(1)[0], np.linspace(-R, R, 300)
    cdf = integrate.cumulative_trapezoid(g.radon(w, np.tile(q, (300, 1))), w, initial=0) / g.norm
    assert stats.kstest(np.interp(v @ q, w, cdf), "uniform").pvalue > 1e-3
    cdf = integrate.cumulative_trapezoid(g.speed_distribution((w + R) / 2), w / 2, initial=0) / g.norm
    assert stats.kstest(np.interp(np.linalg.norm(v, axis=1), (w + R) / 2, cdf), "uniform").pvalue > 1e-3
    with pytest.warns(fb.FbjaxWarning, match="negative part of mass"):
        fb.Expansion(BASIS, g.coefficients + 0.01 * G.coefficients).sample(jax.random.key(0), 20_000)
    with pytest.raises(ValueError, match="may be clipped"):
        BASIS.project(STREAM).sample(jax.random.key(0), 20_000)


def test_new_values_compile_nothing():
    traces = []

    @jax.jit
    def norm(g):
        traces.append(g)
        return g.norm

    for v_esc, scale in [(544.0, 1), (600, 2.0), (np.float32(500), 3)]:
        norm(fb.Expansion(fb.Basis(v_esc, 9.0, edge=True), scale * np.ones(BASIS.size, int)))
    assert len(traces) == 1


def test_blocks_that_overlap_count_each_row_once():
    x = np.arange(10.0)
    assert_close(map_blocks(jnp.square, (x,), 4), x**2, 0)
    assert sum_blocks(jnp.dot, x, (x,), 4) == x @ x


def test_no_points():
    w, q = np.zeros(0), np.zeros((0, 3))
    assert jax.eval_shape(BASIS.radon, w, q).shape == jax.eval_shape(BASIS.functions, q).shape == (0, BASIS.size)
    assert jax.eval_shape(G.radon, w, q).shape == jax.eval_shape(G.mean_inverse_speed, w, q).shape == (0,)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fb.Basis(R), ValueError, "needs x_max"),
        (lambda: fb.Basis(-R, 9.0), ValueError, "v_esc must be positive, got -544"),
        (lambda: fb.Basis(R, np.nan), ValueError, "x_max must be finite"),
        (lambda: fb.Basis(R, 3.0), ValueError, "at least pi"),
        (lambda: fb.Basis(R, 1e4), ValueError, "too large for memory"),
        (lambda: fb.Basis(R, 1e200), ValueError, "too large for memory"),
        (lambda: fb.Basis(R, n_max=2.5, l_max=2), TypeError, "n_max must be an integer"),
        (lambda: fb.radial_kernel(0, 1, 0.5), ValueError, "n must be from 1"),
        (lambda: fb.radial_kernel(1, -1, 0.5), ValueError, "l must be from 0"),
        (lambda: fb.Expansion(BASIS, np.ones(3)), ValueError, f"length {BASIS.size}"),
        (lambda: fb.Expansion(BASIS, np.nan * WEIGHTED), ValueError, "finite"),
        (lambda: G.radon(0.0, np.zeros(3)), ValueError, "non-zero vector"),
        (lambda: G.radon(np.zeros(2), np.ones((3, 3))), ValueError, "do not broadcast"),
        (lambda: G.density(np.ones(2)), ValueError, "3 components"),
        (lambda: BASIS.project(fb.StandardHalo(238.0, 600.0)), ValueError, "600 km/s, exceeds the basis's, 544"),
        (lambda: BASIS.project(np.ones(3)), TypeError, "halo or a function"),
        (lambda: BASIS.project_samples([[600.0, 0, 0]]), ValueError, "no particle"),
        (lambda: BASIS.project_samples(np.ones((2, 3)), [1, -1]), ValueError, "weights must be zero or positive"),
        (lambda: BASIS.radon(np.zeros((10**6, 1)), plain.unit_vectors(1).repeat(10**5, 0)), MemoryError, "GB"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
