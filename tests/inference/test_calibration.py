import dataclasses

import jax
import numpy as np
import pytest
from inference_cases import BASIS, HALO, WIMP, ideal, likelihood
from scipy import stats

import fbjax as fb
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.inference.calibration import toys
from fbjax.inference.calibration.thinning import thinned_events
from fbjax.inference.sampling.negative_rate import negative_rate

KEY, SHORT = jax.random.key(7), {"draws": 50, "warmup": 50, "chains": 2}
WIDTH = {"halo.v0": fb.Free(100.0, 500.0, log=True)}


@pytest.mark.slow
def test_a_right_posterior_passes_and_one_too_narrow_fails(monkeypatch):
    arguments = KEY, fb.StandardHalo(), WIMP, [ideal(20)[0]], WIDTH
    result = fb.calibrate(*arguments, runs=40, **SHORT)
    assert result.valid and result.ranks["halo.v0"].shape == (40,) and "40 of 40 posteriors" in result.message

    def too_narrow(*args, **options):
        posterior = fb.sample(*args, **options)
        draws = posterior.parameters["halo.v0"]
        return dataclasses.replace(posterior, parameters={"halo.v0": 0.3 * draws + 0.7 * draws.mean()})

    monkeypatch.setattr(toys, "sample", too_narrow)
    wrong = fb.calibrate(*arguments, runs=40, **SHORT)
    assert not wrong.valid and "halo.v0" in wrong.message
    assert not fb.coverage(KEY, arguments[1], *arguments[1:], runs=15, **SHORT).valid


@pytest.mark.slow
def test_ranks_of_an_expansion():
    result = fb.calibrate(KEY, BASIS, WIMP, [ideal(350)[0]], runs=12, **SHORT)
    assert result.valid and result.ranks["coefficients"].shape == (12, BASIS.size)
    assert np.mean(np.abs(result.ranks["coefficients"] - 0.5) < 0.45) == pytest.approx(0.9, abs=0.06)


@pytest.mark.slow
def test_bands_hold_a_smooth_halo_and_are_narrower_than_the_prior():
    basis = fb.Basis(544.0, 10.0, edge=True)  # the smallest that holds this halo's speed distribution
    result = fb.coverage(KEY, fb.StandardHalo(), basis, WIMP, [ideal(400)[0]], runs=8, **SHORT)
    name = "speed_distribution"
    assert result.held[name].shape == (8, len(result.speeds)) and result.held[name].mean() > 0.7
    assert (
        result.speeds[0] > 118
        and result.widths[name].mean() < 0.5 * np.diff(result.prior_intervals[name], axis=0).mean()
    )


@pytest.mark.slow
def test_a_rate_that_goes_negative_is_simulated_and_counted_as_its_positive_part():
    like, (experiment, _) = likelihood(500), ideal(500)
    g = BASIS.project(fb.GaussianHalo((150.0, -100.0, 250.0), 60.0))
    (energy, widths), (directions, solid) = gauss(200, 3.0, 150.0), sphere(40)
    rate = np.asarray(experiment.rate(g, WIMP, energy[:, None], directions) * experiment.exposure)
    rate = rate * np.outer(widths, solid)
    positive, negative = np.maximum(rate, 0), -np.minimum(rate, 0).sum()
    assert negative > 0.03 * positive.sum()
    assert negative_rate(like.intensity, {})(g.coefficients, {}) == pytest.approx(negative, rel=0.03)

    scale = 20_000 / rate.sum()
    (events,) = thinned_events(KEY, like, scale * g.coefficients, {}, 20_000)
    assert len(events) == pytest.approx(scale * positive.sum(), rel=0.01)
    for drawn, nodes in ((events.energy, energy[:, None]), (events.direction[:, 2], directions[None, :, 2])):
        assert stats.ttest_1samp(drawn, (positive * nodes).sum() / positive.sum()).pvalue > 1e-3


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="needs both bounds"):
        fb.calibrate(KEY, fb.StandardHalo(), WIMP, [ideal(20)[0]], {"halo.v0": fb.Free(100.0)})
    with pytest.raises(ValueError, match="level"):
        fb.coverage(KEY, HALO, BASIS, WIMP, [ideal(20)[0]], level=90)
