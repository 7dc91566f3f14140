import jax
import numpy as np
import pytest
from inference_cases import BASIS, HALO, MASS, WIMP, ideal, likelihood, linear_maps, two_targets, xenon
from scipy import optimize

import fbjax as fb
from benchmarks.common import scaled_experiment
from fbjax.inference.fitting.positivity import constraint_nodes
from fbjax.inference.likelihood import assembly


def test_the_optimum_is_that_of_another_solver():
    like = likelihood(500)
    best = fb.fit(like)
    assert best.valid and repr(best).startswith("Fit: valid") and best.approximate
    assert best.expansion.norm == pytest.approx(1) and best.negative_mass < 0.01
    nodes = np.asarray(jax.jacfwd(constraint_nodes(BASIS))(np.zeros(BASIS.size)))
    matrix, counts = linear_maps(like)
    start = 0.5 * BASIS.integrals / BASIS.unit_weights
    start *= 500 / (counts @ start)
    whiten = np.linalg.inv(np.linalg.qr(matrix / (matrix @ start)[:, None])[1])

    def objective(z):
        c = start + whiten @ z
        rates = np.maximum(matrix @ c, 1e-3 * matrix @ start)  # below this, the logarithm's tangent
        return counts @ c - (np.log(rates) + matrix @ c / rates - 1).sum(), whiten.T @ (counts - matrix.T @ (1 / rates))

    limits = optimize.LinearConstraint(nodes @ whiten, -nodes @ start)
    options = {"ftol": 1e-10, "maxiter": 500}
    other = optimize.minimize(objective, 0 * start, jac=True, constraints=limits, method="SLSQP", options=options)
    assert other.success and best.log_likelihood == pytest.approx(-other.fun, abs=2e-3)
    assert like.expected_count(best.amplitude * best.coefficients) == pytest.approx(500, abs=0.02)


def test_the_covariance_is_the_inverse_hessian():
    like, best = likelihood(500), fb.fit(likelihood(500))
    c = best.amplitude * best.coefficients
    jacobian = jax.jacfwd(lambda c: c / (BASIS.integrals @ c))(c)
    expected = jacobian @ np.linalg.inv(-jax.hessian(like.log_prob)(c)) @ jacobian.T
    np.testing.assert_allclose(best.errors, np.sqrt(np.diag(expected)), rtol=1e-3)


def test_smoothness_trades_likelihood_for_less_power_at_high_wavenumbers():
    rough, smooth = fb.fit(likelihood(500)), fb.fit(likelihood(500), smoothness=3.0)
    curvature = [(BASIS.unit_weights * BASIS.layout.wavenumbers**4) @ one.coefficients**2 for one in (rough, smooth)]
    assert smooth.valid and smooth.log_likelihood < rough.log_likelihood and curvature[1] < 0.8 * curvature[0]


def test_the_unseen_fraction_is_the_mass_below_threshold():
    best = fb.fit(likelihood(500))
    nucleus = float(fb.Target("F19").masses[0])
    assert best.unseen_speed == pytest.approx(299792.458 * np.sqrt(nucleus * 3e-6 / 2) * (1 / nucleus + 1 / 50))
    cube = np.random.default_rng(0).uniform(-1, 1, (200_000, 3))
    ball = best.unseen_speed * cube[np.linalg.norm(cube, axis=1) < 1] + np.asarray(ideal(500)[0].v_lab)
    mass = np.mean(best.expansion.density(ball)) * 4 / 3 * np.pi * best.unseen_speed**3
    assert best.unseen_fraction == pytest.approx(float(mass), rel=5e-3)


@pytest.mark.parametrize(("count", "reason"), [(0, "no events"), (1, "cannot determine|no maximum")])
def test_too_few_events_are_not_valid(count, reason):
    best = fb.fit(likelihood(500).with_events([ideal(500)[1][:count]], [500]))
    assert not best.valid and np.isfinite(best.coefficients).all() and np.isfinite(best.amplitude)
    assert any(part in best.message for part in reason.split("|")) and "NOT VALID" in best._repr_html_()


def test_streaming_gives_the_same_fit(monkeypatch):
    monkeypatch.setattr(assembly, "STORED_BYTES", 0)
    streamed, stored = fb.fit(fb.Likelihood(BASIS, WIMP, [ideal(500)])), fb.fit(likelihood(500))
    np.testing.assert_allclose(streamed.coefficients, stored.coefficients, atol=1e-3 * stored.errors.min())


def test_the_mass_is_profiled():
    best = fb.fit(two_targets())
    mass, error = best.parameters["wimp.mass"], best.parameter_errors["wimp.mass"]
    assert best.valid and abs(mass - 50) < 3 * error

    def profile(mass):
        return fb.fit(fb.Likelihood(BASIS, fb.Wimp(mass, 1e-45), [ideal(500), xenon()])).log_likelihood

    drops = [best.log_likelihood - profile(mass + step * error) for step in (-1, 0, 1)]
    assert drops[1] == pytest.approx(0, abs=0.02) and np.mean(drops[::2]) == pytest.approx(0.5, abs=0.2)


@pytest.mark.slow
def test_a_parametric_fit_agrees_with_scipy():
    free = MASS | {"wimp.sigma_si": fb.Free(1e-46, 1e-44, log=True), "halo.fractions[0]": fb.Free(0.0, 1.0)}
    like = fb.ParametricLikelihood(HALO, WIMP, [ideal(500)], free)
    best, units = fb.fit(like), np.array([50, 1e-45, 0.2])

    def objective(x):
        return -float(like.log_prob(dict(zip(free, x * units, strict=True))))

    other = optimize.minimize(objective, np.ones(3), method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-7})
    assert best.valid and best.log_likelihood == pytest.approx(-other.fun, abs=1e-3)
    step = best.covariance[0] / best.parameter_errors["wimp.mass"] / units / 20
    rise = (objective(other.x + step) + objective(other.x - step)) / 2 - other.fun
    assert rise * 400 == pytest.approx(0.5, rel=0.05)


def test_a_degenerate_pair_is_named():
    free = {"wimp.sigma_si": fb.Free(1e-46, 1e-44, log=True), "wimp.density": fb.Free(0.03, 3.0, log=True)}
    best = fb.fit(fb.ParametricLikelihood(fb.StandardHalo(), WIMP, [ideal(500)], free))
    assert not best.valid and "wimp.sigma_si, wimp.density" in best.message


@pytest.mark.slow
def test_a_cold_stream_is_fitted_beside_the_expansion():
    cold = fb.GaussianHalo((0.0, -100.0, -280.0), (15.0, 15.0, 15.0), 544.0)
    halo = fb.Mixture([fb.StandardHalo(), cold], [0.8, 0.2])
    experiment = scaled_experiment(halo, WIMP, 500)
    events = fb.simulate(jax.random.key(0), halo, WIMP, experiment, 500)
    start = fb.GaussianHalo((0.0, -100.0, -270.0), (15.0, 15.0, 15.0), 544.0)
    best = fb.fit(
        fb.Likelihood(BASIS, WIMP, [(experiment, events)], {"halo.mean[2]": fb.Free(-400, 0)}, component=start)
    )
    assert best.valid and best.parameter_errors["halo.mean[2]"] < 8
    for name, true in (("halo.mean[2]", -280), ("halo_amplitude", 0.2)):
        assert abs(best.parameters[name] - true) < 3 * best.parameter_errors[name]
