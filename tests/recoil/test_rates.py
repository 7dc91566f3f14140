import astropy.units as u
import jax
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads

import fbjax as fb
from fbjax._numerics.quadrature import sphere
from fbjax.recoil import form_factors, kinematics
from fbjax.recoil.rates import rate_factors

HALO, V_LAB = fb.StandardHalo(238.0, 544.0), (11.1, 250.2, 7.3)
WIND = (-0.0443020977591, -0.99859323057, -0.02913561384157)
OBLIQUE = (0.299940017994, -0.799840047984, 0.5198960311896)


@pytest.fixture(scope="module", params=["closed form", "expansion"])
def halo(request):
    return HALO if request.param == "closed form" else fb.Basis(544.0, n_max=12, l_max=0, edge=True).project(HALO)


@pytest.mark.parametrize(
    ("target", "mass", "energy", "rates"),
    [
        ("F19", 50.0, 10.0, (0.07392668557389, 0.07483986748866)),
        ("He4", 5.0, 3.0, (0.04140750915262, 0.03304995791686)),
        ("Xe131", 100.0, 25.0, (0.4845964036524, 0.4933366519348)),
    ],
)
def test_directional_rate_matches_independent_figures(halo, target, mass, energy, rates):
    rate = fb.directional_rate(halo, fb.Wimp(mass, 1e-45), fb.Target(target), energy, [WIND, OBLIQUE], V_LAB)
    np.testing.assert_allclose(rate, rates, rtol=1e-5)


@pytest.mark.parametrize(
    ("target", "mass", "energy", "rate"),
    [
        ("F19", 50.0, 10.0, 0.4600730569796),
        ("F19", 50.0, 80.0, 0.009004247030954),
        ("Xe131", 50.0, 5.0, 21.94262059858),
        ("Xe131", 500.0, 40.0, 0.2985361280391),
    ],
)
def test_energy_rate_matches_independent_figures(halo, target, mass, energy, rate):
    np.testing.assert_allclose(fb.energy_rate(halo, fb.Wimp(mass, 1e-45), fb.Target(target), energy, V_LAB), rate, 1e-4)


@pytest.mark.parametrize("delta", [0.0, 15.0, -20.0])
def test_directions_integrate_to_the_energy_rate(delta):
    wimp, target, energy = fb.Wimp(50.0, 1e-45, delta=delta), fb.Target("CF4"), np.array([2.0, 10.0, 30.0])
    directions, weights = sphere(160)
    rate = fb.directional_rate(HALO, wimp, target, energy[:, None], directions, V_LAB) @ weights
    np.testing.assert_allclose(rate, fb.energy_rate(HALO, wimp, target, energy, V_LAB), rtol=2e-4, atol=1e-7)


def test_gradients_in_the_particle_and_the_gas():
    def rate(mass, ratio, delta, pressure):
        wimp = fb.Wimp(50 * mass, 1e-45, fn_over_fp=ratio, sigma_sd=1e-43, delta=delta)
        return fb.energy_rate(HALO, wimp, fb.Target({"He": 100.0, "SF6": pressure}), 20.0, V_LAB)

    check_grads(jax.jit(rate), (1.0, 0.7, 3.0, 5.0), order=1, modes=["rev"], rtol=1e-6)


def test_zero_energy_has_finite_rate_and_gradient():
    def rate(mass, delta):
        return fb.energy_rate(HALO, fb.Wimp(mass, 1e-45, delta=delta), fb.Target("F19"), 0.0, V_LAB)

    assert np.isfinite(jax.tree.leaves(jax.value_and_grad(rate, (0, 1))(50.0, 0.0))).all()
    assert rate(50.0, 0.0) > 0 and rate(50.0, 5.0) == 0


@pytest.mark.parametrize("delta", [0.0, 20.0, -20.0])
def test_limits_and_lightest_mass_invert_v_min(delta):
    wimp, target = fb.Wimp(40.0, delta=delta), fb.Target("NaI")
    low, high = kinematics.energy_limits(wimp, target, 700.0)
    np.testing.assert_allclose(kinematics.v_min(wimp, target, high), 700.0, rtol=1e-12)
    np.testing.assert_allclose(kinematics.v_min(wimp, target, low), 700.0 * np.sign(delta), atol=1e-8)
    np.testing.assert_allclose(kinematics.lightest_mass(target, high, 700.0, delta), 40.0, rtol=1e-10)


def test_forbidden_recoils():
    target = fb.Target("F19")
    np.testing.assert_array_equal(*kinematics.energy_limits(fb.Wimp(40.0, delta=200.0), target, 700.0))
    assert np.isinf(kinematics.lightest_mass(target, 500.0, 700.0))


def test_helm_on_both_sides_of_its_series():
    q = np.array([1e-9, 0.003, 0.0033, 0.004, 0.05, 0.3])
    with mpmath.workdps(50):
        radius = mpmath.sqrt((1.23 * 131 ** (1 / 3) - 0.6) ** 2 + 7 * (mpmath.pi * 0.52) ** 2 / 3 - 5 * 0.81)
        k = [mpmath.mpf(value) / 0.1973269804 for value in q]
        exact = [(mpmath.hyp0f1(2.5, -((x * radius) ** 2) / 4)) ** 2 * mpmath.exp(-0.81 * x**2) for x in k]
    np.testing.assert_allclose(form_factors.helm(q, 131.0), np.array(exact, dtype=float), rtol=1e-11)


def test_couplings_and_own_form_factors():
    plain = rate_factors(fb.Wimp(50.0, 1e-45), fb.Target("Xe131"), 1e-12).radon
    assert rate_factors(fb.Wimp(50.0, 1e-45, fn_over_fp=-54 / 77), fb.Target("Xe131"), 10.0).radon < 1e-25 * plain
    half = fb.Target("Xe131", form_factor=lambda q, a: 0.5, spin_form_factor=lambda q, a: 0.0)
    np.testing.assert_allclose(jax.jit(rate_factors)(fb.Wimp(50.0, 1e-45, sigma_sd=1e-40), half, 30.0).radon, plain / 2)


def test_quantities_are_converted():
    from astropy.constants import c

    wimp = fb.Wimp(0.05 * u.TeV / c**2, 1e-9 * u.pbarn, 0.0079 * u.Msun / u.pc**3, delta=0.02 * u.MeV)
    np.testing.assert_allclose([wimp.mass, wimp.sigma_si, wimp.density, wimp.delta], [50, 1e-45, 0.3, 20], rtol=1e-3)
    with pytest.raises(ValueError, match="mass has unit"):
        fb.Wimp(50 * u.km)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"energy": -1.0}, "energy must be zero or positive, got -1"),
        ({"energy": np.nan}, "energy must be finite"),
        ({"direction": (0, 0, 0)}, "non-zero vector"),
        ({"energy": np.ones(4), "direction": np.ones((5, 3))}, "do not broadcast"),
    ],
)
def test_bad_points(arguments, message):
    point = {"energy": 10.0, "direction": WIND, "v_lab": V_LAB} | arguments
    with pytest.raises(ValueError, match=message):
        fb.directional_rate(HALO, fb.Wimp(50.0, 1e-45), fb.Target("F19"), **point)


def test_bad_wimps():
    with pytest.raises(ValueError, match="mass must be positive, got -5"):
        fb.Wimp(-5.0, 1e-45)
    with pytest.raises(ValueError, match="sigma_si must be finite"):
        fb.Wimp(5.0, np.nan)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        fb.Wimp(50.0, 1e-45)
