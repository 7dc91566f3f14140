import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from inference_cases import BASIS, HALO, WIMP, ideal, likelihood, plain_log_prob, truth, two_targets, xenon
from jax.test_util import check_grads

import fbjax as fb
from fbjax.inference.likelihood import assembly

SCALE = "experiments[1].backgrounds[0].scale"


def smooth():
    """Coefficients with a positive rate everywhere: the lowest mode and a constant."""
    n, l, _ = BASIS.modes.T
    return np.where((l == 0) & (n == 1), 3.0, 0.0) + 0.05 * BASIS.integrals / BASIS.unit_weights + 0.1 * truth()


def test_it_is_the_sum_of_log_rates_less_the_count():
    c, (experiment, events) = smooth(), ideal(500)
    g = fb.Expansion(BASIS, c)
    rates = fb.directional_rate(g, WIMP, experiment.target, events.energy, events.direction, experiment.v_lab)
    expected = np.log(experiment.exposure * rates).sum() - experiment.expected_count(g, WIMP)
    assert likelihood(500).log_prob(c) == pytest.approx(float(expected), abs=1e-8)
    np.testing.assert_allclose(likelihood(500).rates(c), experiment.exposure * rates, rtol=1e-10)


def test_a_negative_rate_gives_minus_infinity_and_a_finite_gradient():
    value, gradient = jax.value_and_grad(likelihood(500).log_prob)(-smooth())
    assert value == -np.inf and np.isfinite(gradient).all()
    assert np.isfinite(likelihood(500).log_prob(-smooth(), floor=1e-3))


def test_transformations_pass_through():
    like, c = likelihood(500), smooth()
    check_grads(like.log_prob, (c,), order=1, modes=["rev"], eps=1e-6)
    experiment, events = ideal(500)
    rows = np.asarray(BASIS.weights * BASIS.radon(recoil_plane(experiment, events), events.direction))
    rows = rows / (rows @ c)[:, None]
    np.testing.assert_allclose(jax.hessian(like.log_prob)(c), -rows.T @ rows, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(jax.vmap(like.log_prob)(np.stack([c, 2 * c]))[1], like.log_prob(2 * c), rtol=1e-12)


def recoil_plane(experiment, events):
    nucleus = float(experiment.target.masses[0])
    v_min = 299792.458 * np.sqrt(nucleus * events.energy * 1e-6 / 2) * (1 / nucleus + 1 / 50.0)
    return v_min + events.direction @ experiment.v_lab


def test_new_events_cause_no_new_trace():
    traces = []

    @jax.jit
    def value(like, c):
        traces.append(1)
        return like.log_prob(c)

    assert value(likelihood(500), smooth()) != value(likelihood(500, 1), smooth())
    assert len(traces) == 1
    swapped = likelihood(500).with_events([ideal(500, 1)[1]])
    assert value(swapped, smooth()) == value(likelihood(500, 1), smooth())


def test_it_can_be_built_inside_jit_and_grad():
    def value(mass):
        return fb.Likelihood(BASIS, fb.Wimp(mass, 1e-45), [ideal(500)]).log_prob(smooth())

    slope = jax.jit(jax.grad(value))(60.0)
    assert slope == pytest.approx(float(value(60.0 + 1e-4) - value(60.0 - 1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("mass", [50.0, 171.3])
def test_experiments_add_with_free_mass_and_background(mass):
    experiment, events = xenon()
    scaled = eqx.tree_at(lambda e: e.backgrounds[0].scale, experiment, jnp.asarray(1.6))
    expected = plain_log_prob(fb.Expansion(BASIS, smooth()), fb.Wimp(mass, 1e-45), [ideal(500), (scaled, events)])
    assert two_targets().intensity.tabulated
    value = two_targets().log_prob(smooth(), {"wimp.mass": mass, SCALE: 1.6})
    assert value == pytest.approx(expected - 0.5 * (0.6 / 0.3) ** 2, abs=5e-3)


def test_gradients_in_the_parameters():
    def value(x):
        return two_targets().log_prob(smooth(), {"wimp.mass": x[0], SCALE: x[1]})

    x, steps = np.array([70.0, 1.2]), 1e-5 * np.eye(2)
    np.testing.assert_allclose(jax.grad(value)(x), [(value(x + h) - value(x - h)) / 2e-5 for h in steps], rtol=1e-5)
    assert value([500.0, 1.0]) == -np.inf


def test_single_precision_and_streaming_agree_with_the_stored_matrix(monkeypatch):
    value, gradient = jax.value_and_grad(likelihood(500).log_prob)(smooth())
    single = fb.Likelihood(BASIS, WIMP, [ideal(500)], dtype="float32")
    monkeypatch.setattr(assembly, "STORED_BYTES", 0)
    streamed = fb.Likelihood(BASIS, WIMP, [ideal(500)])
    assert streamed.intensity.terms[0].signal is None and single.intensity.terms[0].signal.matrix.dtype == np.float32
    for other, tolerance in ((single, 1e-5), (streamed, 1e-11)):
        other_value, other_gradient = jax.value_and_grad(other.log_prob)(smooth())
        assert other_value == pytest.approx(float(value), abs=tolerance * 500)
        np.testing.assert_allclose(other_gradient, gradient, rtol=0, atol=tolerance * np.abs(gradient).max())


def test_the_parametric_likelihood_is_the_same_sum():
    like = fb.ParametricLikelihood(HALO, WIMP, [ideal(500)], {"wimp.sigma_si": fb.Free(1e-46, 1e-44, log=True)})
    expected = plain_log_prob(HALO, fb.Wimp(50.0, 2e-45), [ideal(500)])
    assert like.log_prob({"wimp.sigma_si": 2e-45}) == pytest.approx(expected, abs=1e-8)


def test_events_outside_the_range_are_counted():
    experiment, events = ideal(500)
    more = fb.Events(np.append(events.energy, [1.0, 200.0]), np.vstack([events.direction, np.eye(3)[:2]]))
    with pytest.warns(fb.FbjaxWarning, match="2 of 502 events lie outside"):
        like = fb.Likelihood(BASIS, WIMP, [(experiment, more)])
    assert like.event_count == 500
    assert like.log_prob(smooth()) == pytest.approx(float(likelihood(500).log_prob(smooth())), abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: likelihood(500).log_prob(np.ones(3)), f"length {BASIS.size}"),
        (lambda: likelihood(500).log_prob(np.full(BASIS.size, np.nan)), "finite"),
        (lambda: likelihood(500).log_prob(smooth(), {"wimp.mass": 3.0}), "not a free parameter"),
        (lambda: fb.Likelihood(BASIS, WIMP, ideal(500)), "pairs"),
        (lambda: fb.Likelihood(BASIS, fb.Wimp(10.0, 1e-45), [ideal(500)]), "event .* lightest mass"),
        (lambda: fb.Likelihood(BASIS, WIMP, [ideal(500)], {"wimp.mas": fb.Free(1, 99)}), "did you mean 'wimp.mass'"),
        (lambda: fb.Likelihood(BASIS, WIMP, [ideal(500)], {"wimp.mass": fb.Free(1, 9)}), "within its bounds"),
        (lambda: fb.Likelihood(BASIS, WIMP, [ideal(500)], {"wimp.sigma_si": fb.Free(0)}), "amplitude"),
        (lambda: fb.Likelihood(BASIS, WIMP, [ideal(500)], component=fb.StandardHalo(238.0, 600.0)), "600"),
        (lambda: fb.Free(2.0, 1.0), "low < high"),
        (lambda: fb.Free(0.0, 1.0, log=True), "positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
