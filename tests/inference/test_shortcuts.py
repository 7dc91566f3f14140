"""Each table and approximation of the likelihood and the sampler, against its plain twin."""

import equinox as eqx
import jax
import numpy as np
import pytest
from inference_cases import BASIS, HALO, WIMP, ideal, likelihood, smeared, stream_in_xenon, truth, xenon
from jax.test_util import check_grads
from scipy import stats

import fbjax as fb
from fbjax.experiment.rates import measure
from fbjax.inference.likelihood import assembly, columns
from fbjax.inference.likelihood.projection import project_part, projection
from fbjax.inference.sampling import chains, kernel, laplace, start, tuning
from fbjax.inference.sampling.sample import plan

KEY = jax.random.key(1)
RESPONSE = "experiments[0].response."


def positive():
    return np.asarray(BASIS.project(fb.StandardHalo(280.0)).coefficients)


@pytest.mark.slow
def test_a_table_in_the_response_gives_the_rates_between_its_nodes():
    free = {f"{RESPONSE}angular_resolution": fb.Free(15.0, 45.0), f"{RESPONSE}head_tail": fb.Free(0.5, 1.0)}
    like = fb.Likelihood(BASIS, WIMP, [smeared()], free)
    assert like.intensity.stored and like.intensity.tabulated == tuple(free)
    rows = like.intensity.terms[0].observations
    for blur, sense in ((15.0, 1.0), (33.3, 0.62)):
        values = dict(zip(free, (blur, sense), strict=True))
        (experiment,) = like.intensity.model.with_values(values).experiments
        halo = fb.Expansion(BASIS, positive())
        plain = np.asarray(experiment.exposure * measure.total_rate(experiment, halo, WIMP, rows))[:300]
        np.testing.assert_allclose(like.rates(positive(), values), plain, rtol=1e-4, atol=1e-6 * plain.max())
        count = float(experiment.expected_count(halo, WIMP))
        assert like.expected_count(positive(), values) == pytest.approx(count, rel=2e-6)
    check_grads(lambda x: like.log_prob(positive(), dict(zip(free, x, strict=True))), (np.array([20.0, 0.7]),), 1)


def test_a_table_is_not_used_beyond_its_bounds():
    like = fb.Likelihood(BASIS, WIMP, [xenon()], {"wimp.mass": fb.Free(40.0, 60.0)})
    count = xenon()[0].expected_count(fb.Expansion(BASIS, truth()), fb.Wimp(200.0, 1e-45))
    assert like.expected_count(truth(), {"wimp.mass": 200.0}) == pytest.approx(float(count), rel=1e-9)


def test_chained_blocks_give_the_same_value_and_derivatives(monkeypatch):
    monkeypatch.setattr(columns, "BLOCKED_BYTES", 0)
    monkeypatch.setattr(columns, "_MANY_BLOCKS", 4)
    blocked = fb.Likelihood(BASIS, WIMP, [xenon()])
    monkeypatch.undo()
    whole = fb.Likelihood(BASIS, WIMP, [xenon()])
    assert len(blocked.intensity.terms[0].signal.blocks) == 4
    (scale,) = whole.parameters

    @jax.jit
    def figures(like, x):
        def value(x, like=like):
            return like.log_prob(x[:-1], {scale: x[-1]})

        by_matrix = eqx.filter_grad(lambda like: value(x, like))(like).intensity.terms[0].signal.matrix
        return value(x), jax.grad(value)(x), jax.hessian(value)(x), by_matrix

    x = np.append(positive(), 1.2)
    for chained, plain in zip(figures(blocked, x), figures(whole, x), strict=True):
        np.testing.assert_allclose(chained, plain, rtol=0, atol=1e-12 * np.abs(plain).max())
    value, gradient, *_ = figures(blocked, -x * np.append(np.ones(BASIS.size), -1))
    assert value == -np.inf and np.isfinite(gradient).all()


@pytest.mark.parametrize(
    "halo",
    [
        fb.StandardHalo(200.0, 500.0),
        fb.GaussianHalo((0.0, 100.0, -280.0), (110.0, 40.0, 70.0)),
        fb.GaussianHalo((1.0, 0.0, 300.0), 12.0),  # on the grid's pole
        fb.GaussianHalo((-520.0, 0.0, 0.0), (20.0, 15.0, 30.0)),  # through the cut, and the azimuth's seam
    ],
)
def test_the_windowed_projection_is_the_plain_one(halo):
    plain = np.asarray(BASIS.project(halo).coefficients)
    quick = jax.jit(project_part, static_argnums=2)(BASIS, halo, 48)
    np.testing.assert_allclose(quick, plain, atol=2e-5 * np.abs(plain).max())


def test_a_cold_stream_whose_mean_is_unbound_is_projected_as_its_bound_tail():
    """Its density underflows in the whole ball. Far out, the tail is an exponential skin under the escape speed."""
    direction, speed, width = np.array([0.6, 0.0, 0.8]), 760.0, 12.0

    @jax.jit
    def projected(speed):
        return project_part(BASIS, fb.GaussianHalo(speed * direction, width), 48, np.float32)

    random = np.random.default_rng(0)
    radii = 544.0 - random.exponential(width**2 / (speed - 544.0), 20_000)
    directions = stats.vonmises_fisher(direction, speed * 544.0 / width**2).rvs(len(radii), random)
    expected = BASIS.project_samples(radii[:, None] * directions).coefficients
    np.testing.assert_allclose(projected(speed), expected, atol=5e-3 * np.abs(expected).max())
    assert np.isfinite(jax.jacfwd(projected)(speed)).all()


def test_a_coarsened_projection_is_that_on_the_smaller_basis():
    intensity = stream_in_xenon().intensity
    whole = projection(intensity.model, intensity.parameters, 10)
    assert [known is None for known in whole.fixed] == [False, True]
    coarse = fb.Expansion(whole.basis, jax.jit(lambda one: one(HALO, HALO.weights))(whole.coarsened()))
    smaller = fb.Basis(544.0, 0.8 * whole.basis.x_max, edge=True)
    same_l = whole.basis.modes[:, 1] <= smaller.l_max  # the others keep an edge mode, which no basis would have
    v = np.random.default_rng(0).uniform(-300, 300, (50, 3))
    expected = smaller.project(HALO).density(v)
    found = fb.Expansion(whole.basis, coarse.coefficients * same_l).density(v)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.max(expected))


@pytest.mark.slow
def test_a_projected_stream_has_the_posterior_of_the_plain_likelihood():
    like = stream_in_xenon()
    name, scale = like.parameters
    posterior = fb.sample(KEY, like)
    assert posterior.valid and "its projection on 1,228 modes" in posterior.message
    for place in ((0, 0), (3, 77)):
        values = {key: draws[place] for key, draws in posterior.parameters.items()}
        assert posterior.log_likelihood[place] == pytest.approx(float(like.log_prob(values)), abs=0.02)
    means, scales = np.linspace(-350, 350, 71), np.linspace(0.0, 2.5, 26)
    logs = np.array([jax.vmap(lambda s, mean=mean: like.log_prob({name: mean, scale: s}))(scales) for mean in means])
    weights = np.exp(logs - logs.max()).sum(1)
    cumulative = np.append(0, np.cumsum(weights[1:] + weights[:-1]))
    draws = posterior.parameters[name][:, ::5].ravel()
    assert stats.kstest(draws, lambda x: np.interp(x, means, cumulative / cumulative[-1])).pvalue > 0.01


@pytest.mark.slow
def test_a_basis_that_does_not_resolve_the_halo_only_steers(monkeypatch):
    like = stream_in_xenon()
    monkeypatch.setattr(start, "BASES", (5,))
    monkeypatch.setattr(start, "PROJECTION_TOLERANCE", 1e-6)
    target = start.posterior_density(plan(KEY, like, None).latent, like.intensity, 8).target
    assert target.intensity.projection is None and target.fast_intensity.projection is not None


def test_resampling_a_path_keeps_the_exact_distribution():
    """The surrogate is a standard normal, walked by a slow reversible chain; the exact density is a narrower one."""
    random, exact = np.random.default_rng(0), stats.norm(0.5, 0.7)
    draws = []
    for first in exact.rvs(3000, random):
        schedule = kernel.draw_schedule(random, 1, np.zeros(7), 0.9)
        z = [first]
        for restart, (noise,) in zip(schedule.restart[1:], schedule.momentum[1:], strict=True):
            z.append(0.8 * z[0 if restart else -1] + 0.6 * noise)
        z = np.array(z)
        lp = -(((z - 0.5) / 0.7) ** 2) / 2
        chain, record = kernel.resample(
            random, schedule, kernel.Path(z, z, z**2 / 2, {}, 0), kernel.Draw(None, {}, lp, lp)
        )
        draws.append([*record.z, chain.z])
    assert min(stats.kstest(column, exact.cdf).pvalue for column in np.transpose(draws)) > 1e-3


def test_the_compressed_likelihood_follows_the_exact_one():
    like = fb.Likelihood(BASIS, WIMP, [ideal(3000)])
    target = start.posterior_density(plan(KEY, like, fb.LogNormalPrior()).latent, like.intensity, 104).target
    z = np.random.default_rng(0).standard_normal((tuning.points_needed(target) + 104, len(target.coordinates.offset)))
    target, z = tuning.tuned(target, 0.7 * z[104:]), 0.7 * z[:104]
    exact = chains.exact_draws(target, z)
    quick = jax.jit(lambda target: jax.vmap(lambda z: target.surrogate(target.fast_intensity, target.point(z)))(z))(
        target
    )
    finite = np.isfinite(exact.lp)
    assert finite.mean() > 0.5 and np.std(exact.log_likelihood[finite]) > 1
    error = (exact.log_likelihood - quick)[finite]
    assert np.median(np.abs(error - np.median(error))) < 0.05


@pytest.mark.slow
def test_very_many_events_are_sampled_in_single_precision(monkeypatch):
    plain = fb.sample(KEY, likelihood(3000), fb.LogNormalPrior())
    monkeypatch.setattr(assembly, "STORED_BYTES", 3072 * BASIS.size * 4)
    monkeypatch.setattr(columns, "BLOCKED_BYTES", 0)
    monkeypatch.setattr(columns, "_MANY_BLOCKS", 4)
    monkeypatch.setattr(laplace, "_MOST_ROWS", 1000)
    streamed = fb.Likelihood(BASIS, WIMP, [ideal(3000)])
    posterior = fb.sample(KEY, streamed, fb.LogNormalPrior())
    assert not streamed.intensity.stored and posterior.valid and "single precision" in posterior.message
    spread = plain.coefficients.std((0, 1))
    error = spread * np.sqrt(1 / plain.ess["coefficients"] + 1 / posterior.ess["coefficients"])
    assert np.abs((posterior.expansion.coefficients - plain.expansion.coefficients) / error).max() < 4
