"""The Fourier-Laguerre transform, against SciPy's polynomials, mpmath, and the route through the Radon transform."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import plain
import pytest
from scipy.special import eval_genlaguerre

import fbjax as fb
from fbjax.basis.laguerre import bessel_overlaps

SCALE, POWER = 4.0, 12
U = np.array([0.0, 0.003, 0.02, 0.05, 0.2])


class BandLimited(fb.Halo):
    """x^12 exp(-x / 2) times harmonics up to l = 2. At v_esc it has fallen to 1e-17 of its peak."""

    v_esc: jax.Array
    order: int = eqx.field(static=True, default=112)

    def profile(self, speed):
        return (speed / SCALE) ** POWER * jnp.exp(-speed / SCALE / 2) * 1e-18

    def angular(self, q):
        return 1.0, 0.5 * q[..., 0] - 0.2 * q[..., 2], 0.7 * q[..., 0] * q[..., 1]

    def density(self, v):
        speed = jnp.linalg.norm(v, axis=-1)
        return self.profile(speed) * sum(self.angular(v / speed[..., None]))

    def radon(self, w, direction):
        speed, weights = plain.rule(80, jnp.abs(w)[..., None], self.v_esc)
        t = w[..., None] / speed
        shells = 2 * np.pi * weights * speed * self.profile(speed)
        pairs = zip((1, t, 1.5 * t * t - 0.5), self.angular(direction), strict=True)
        return sum((shells * legendre).sum(-1) * harmonic for legendre, harmonic in pairs)

    def sample(self, key, n):
        raise NotImplementedError


def test_fourier_laguerre_gives_the_continuous_coefficients():
    halo = BandLimited(jnp.asarray(150 * SCALE))
    found, expected = fb.fourier_laguerre(halo.density, U, 2, POWER, SCALE), fb.continuous_coefficients(halo, U, 2)
    np.testing.assert_allclose(found.continuous, expected, rtol=0, atol=1e-10 * np.abs(expected).max())
    assert np.max(found.error) < 1e-12 * np.abs(expected).max()


def test_a_sum_of_the_functions_gives_back_its_coefficients():
    p, coefficients = np.arange(POWER + 1), np.random.default_rng(0).normal(size=(POWER + 1, 9))

    def function(v):
        x = np.linalg.norm(v, axis=-1, keepdims=True) / SCALE
        radial = np.exp(-x / 2) * eval_genlaguerre(p, 2, x) / np.sqrt((p + 1) * (p + 2) * SCALE**3)
        return (radial @ coefficients * plain.all_harmonics(2, np.asarray(v))).sum(-1)

    np.testing.assert_allclose(fb.fourier_laguerre(function, U, 2, POWER, SCALE).coefficients, coefficients, atol=1e-12)


def closed_sum(p, l, k):
    """The integral of x^2 K_p j_l(k x), term by term in the powers of L_p."""

    def moment(n):  # of exp(-x / 2) j_l(k x)
        front = mpmath.sqrt(mpmath.pi) * k**l * 2**n * mpmath.gamma(n + l + 1) / mpmath.gamma(l + 1.5)
        return front * mpmath.hyp2f1((n + l + 1) / 2, (n + l + 2) / 2, l + 1.5, -4 * k * k)

    terms = ((-1) ** j * mpmath.binomial(p + 2, p - j) / mpmath.factorial(j) * moment(j + 2) for j in range(p + 1))
    return mpmath.fsum(terms) / mpmath.sqrt((p + 1) * (p + 2))


def test_overlaps_with_bessel_functions_at_high_order():
    k, orders = np.array([0.0, 0.01, 0.3, 5.0, 300.0]), [(0, 0), (1, 20), (60, 3), (127, 0), (127, 19)]
    values = np.asarray(jax.jit(bessel_overlaps, static_argnums=(0, 1))(128, 20, k))
    with mpmath.workdps(100):
        for p, l in orders:
            expected = [float(closed_sum(p, l, mpmath.mpf(one))) for one in k]
            np.testing.assert_allclose(values[:, p, l], expected, rtol=0, atol=1e-13 * float(abs(closed_sum(p, 0, 0))))


def test_a_sharp_cut_shows_in_the_error():
    halo, u = fb.StandardHalo(), 0.004
    found = fb.fourier_laguerre(halo, u, 0, 31)
    v, weights = plain.rule(40, 0.0, 544.0)
    shells = 4 * np.pi * v * np.sin(u * v) / u * np.exp(-((v / 238) ** 2)) * float(halo.density(np.zeros(3)))
    missed = abs(float(found.continuous[0]) - np.sqrt(4 * np.pi) * shells @ weights)
    assert 1e-3 < missed / float(found.continuous[0]) < 1e-2
    assert missed / 5 < float(found.error[0]) < 5 * missed


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.ones(3), U, 2, 8, SCALE), TypeError, "a halo or a function"),
        ((np.sum, U, 2, 8), ValueError, "needs a scale"),
        ((np.sum, U, 2, 8, SCALE), ValueError, "the function's values must have shape"),
        ((np.sum, -U, 2, 8, SCALE), ValueError, "u must be"),
        ((np.sum, U, 2, 128, SCALE), ValueError, "p_max must be from 0 to 127"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        fb.fourier_laguerre(*arguments)
