"""The default prior: streams found blind, their probabilities, and what a posterior says of them."""

import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
from inference_cases import BASIS, WIMP, ideal, likelihood, xenon
from numpyro.diagnostics import effective_sample_size
from scipy import stats

import fbjax as fb
from benchmarks.common import V_LAB
from fbjax.inference.likelihood import columns, stream_rates
from fbjax.inference.likelihood.stream_rates import StreamRates
from fbjax.inference.priors.projected_streams import stream_coefficients
from fbjax.inference.priors.streams import StreamPrior
from fbjax.inference.sampling import event_sums, laplace, search, start, weighing
from fbjax.inference.sampling import sample as sampling
from fbjax.inference.sampling.slots import BRIDGE_WIDTH, Gates, Slots

KEY = jax.random.key(1)
MEAN = np.array([-60.0, 40.0, 290.0])
COLD = fb.Mixture([fb.StandardHalo(), fb.GaussianHalo(MEAN, 20.0)], [0.8, 0.2])


def with_events(halo, count=500, seed=0):
    """In the shapes of the shared likelihood."""
    return likelihood(500).with_events([fb.simulate(jax.random.key(seed), halo, WIMP, ideal(500)[0], count)], [500])


@cache
def cold():
    like = with_events(COLD)
    return like, fb.sample(KEY, like)


def test_a_cold_stream_is_found_without_being_told_where():
    _, posterior = cold()
    assert posterior.valid and posterior.signal_found, posterior.message
    stream, *others = posterior.streams
    assert stream.probability > 0.999 and all(one.probability < 0.9 for one in others)
    assert (np.abs(stream.mean - MEAN) < np.ptp(stream.mean_interval, axis=0)).all()
    assert abs(stream.fraction - 0.2) < np.ptp(stream.fraction_interval) < 0.15
    assert fb.total_variation(posterior.halo, COLD) < 0.7 * fb.total_variation(posterior.expansion, COLD)


@pytest.mark.slow
def test_the_coefficients_are_the_projection_of_the_whole_halo():
    _, posterior = cold()
    np.testing.assert_allclose(posterior.coefficients @ BASIS.integrals, 1, rtol=1e-12)
    np.testing.assert_allclose(BASIS.project(posterior.halo).coefficients, posterior.expansion.coefficients, atol=2e-3)
    ratio, mean, dispersion = (x[1, 7] for x in posterior.stream_draws)
    parts = [fb.GaussianHalo(*shape) for shape in zip(mean[ratio > 0], dispersion[ratio > 0], strict=True)]
    halo = fb.Mixture([fb.Expansion(BASIS, posterior.smooth_coefficients[1, 7]), *parts], [1, *ratio[ratio > 0]])
    np.testing.assert_allclose(BASIS.project(halo).coefficients, posterior.coefficients[1, 7], atol=2e-3)

    # The same draw, by the plain rates and curves of that halo.
    experiment, events = cold()[0].data[0]
    wimp = fb.Wimp(50.0, 1e-45 * posterior.amplitudes[1, 7])
    rates = experiment.exposure * experiment.rate(halo, wimp, events.energy, events.direction)
    assert posterior.log_likelihood[1, 7] == pytest.approx(
        np.log(rates).sum() - float(experiment.expected_count(halo, wimp)), abs=0.15
    )
    draws, index, speeds = posterior.halo_draws(), posterior.amplitudes.shape[1] + 7, np.array([150.0, 290.0, 380.0])
    np.testing.assert_allclose(
        draws.mean_inverse_speed(speeds, np.array(V_LAB))[index], halo.mean_inverse_speed(speeds, V_LAB), rtol=2e-3
    )
    np.testing.assert_allclose(draws.speed_distribution(speeds)[index], halo.speed_distribution(speeds), rtol=1e-2)
    np.testing.assert_allclose(draws.density(np.array([MEAN, -MEAN]))[index], halo.density([MEAN, -MEAN]), rtol=1e-3)


def test_what_the_events_measure_comes_first_and_holds_the_truth():
    like, posterior = cold()
    amplitude = 500 / float(like.data[0][0].expected_count(COLD, WIMP))
    assert list(posterior.rows())[:3] == ["seen amplitude", "amplitude", "cross section"]
    speed = np.linalg.norm(np.asarray(COLD.sample(KEY, 100_000)) - V_LAB, axis=1)
    low, high = posterior.interval("seen_amplitude", 0.99)
    assert low < amplitude * np.mean(speed > np.median(posterior.unseen_speed)) < high < 1.4 * low
    np.testing.assert_allclose(posterior.interval("cross_section"), 1e-45 * posterior.interval("amplitude"))
    v_min = np.array([200.0, 350.0, 500.0])
    low, _, high = posterior.inverse_speed_band(v_min, V_LAB, 0.99)
    truth = amplitude * COLD.mean_inverse_speed(v_min, V_LAB)
    assert ((low < truth) & (truth < high)).all()
    assert (posterior.density_band([MEAN, -MEAN])[0, 0] > 50 * posterior.density_band(-MEAN)[2]).all()


def test_a_width_that_the_events_do_not_resolve_is_an_upper_bound():
    stream = cold()[1].streams[0]
    hidden = dataclasses.replace(stream, dispersion_interval=np.array([[6.0, 8.5, 60.0], [40.0, 12.0, 90.0]]))
    assert hidden.resolved.tolist() == [False, True, True] and hidden.rows()["dispersion"].startswith("< 40, ")


def test_the_search_alone_agrees_with_the_chains():
    like, posterior = cold()
    found, drawn = fb.find_streams(like).streams[0], posterior.streams[0]
    assert found.probability > 0.999 and found.fraction == pytest.approx(drawn.fraction, abs=0.02)
    np.testing.assert_allclose(found.mean_interval, drawn.mean_interval, atol=6)
    assert all(one.probability < 0.9 for one in fb.find_streams(with_events(fb.StandardHalo())).streams)
    with pytest.raises(ValueError, match="nothing to find"):
        fb.find_streams(like, fb.HaloPrior(streams=0, disks=0))
    with pytest.raises(ValueError, match="streams must be from 0 to 2"):
        fb.HaloPrior(streams=-1)


def test_the_search_among_very_many_events_finds_the_same(monkeypatch):
    plain = fb.find_streams(cold()[0]).streams[0]
    monkeypatch.setattr(laplace, "_MOST_ROWS", 250)
    np.testing.assert_allclose(fb.find_streams(cold()[0]).streams[0].mean, plain.mean, atol=3)


@pytest.mark.slow
def test_a_rehearsal_on_some_of_the_events_leads_to_the_same_stream(monkeypatch):
    like = fb.Likelihood(BASIS, WIMP, [(ideal(3000)[0], fb.simulate(KEY, COLD, WIMP, ideal(3000)[0], 3000))])
    (plain,) = fb.find_streams(like).streams
    monkeypatch.setattr(search, "_REHEARSAL", 450)
    begin = search._from_nothing
    monkeypatch.setattr(search, "_from_nothing", lambda fits, x: fits.intensity.rows < 500 and begin(fits, x))
    (rehearsed,) = fb.find_streams(like).streams
    np.testing.assert_allclose(rehearsed.mean, plain.mean, atol=1)
    assert rehearsed.fraction == pytest.approx(plain.fraction, abs=0.003)


def weighed_states(like):
    """The weigher and its target, and states with and without undetected streams."""
    begun = start.posterior_density(sampling.plan(KEY, like, None).latent, like.intensity, 104)
    random, weigher = np.random.default_rng(0), begun.streams
    z = 0.7 * random.standard_normal((weigher.examples, len(begun.target.coordinates.offset)))
    undetected = np.full((104, weighing.UNDETECTED), weighing.NONE)
    undetected[::3, 0] = random.integers(len(weigher.gains), size=35)
    return weigher, weigher.emulated(begun.target, z, random), z[:104], undetected


def test_an_emulator_that_is_wrong_for_a_state_is_not_used_for_it(monkeypatch):
    monkeypatch.setattr(stream_rates, "_COSTLY", 0)
    weigher, *states = weighed_states(cold()[0])
    exact = weigher.draws(*states, emulate=False).log_likelihood

    def errors():
        return np.abs(weigher.draws(*states).log_likelihood - exact)[np.isfinite(exact)]

    assert 1e-4 < np.median(errors()) < 0.05
    weigher.emulator.matrix[0] *= 1.5
    assert errors().max() < 1e-3
    monkeypatch.setattr(weighing, "_TRUSTED", np.inf)
    assert np.median(errors()) > 1


@pytest.mark.slow
def test_states_weigh_the_same_in_blocks_of_events_and_in_turns(monkeypatch):
    weigher, *states = weighed_states(cold()[0])
    whole = weigher.draws(*states).lp
    monkeypatch.setattr(columns, "BLOCKED_BYTES", 0)
    monkeypatch.setattr(columns, "_MANY_BLOCKS", 4)
    weigher.blocks = event_sums.event_blocks(fb.Likelihood(BASIS, WIMP, cold()[0].data).intensity)
    monkeypatch.setattr(weighing, "_ROOM", 104 * 128)
    assert len(weigher.blocks) == 4 and np.isfinite(whole).mean() > 0.5
    np.testing.assert_allclose(weigher.draws(*states).lp, whole, rtol=0, atol=1e-3)


def test_chains_that_disagree_about_a_stream_are_not_valid(monkeypatch):
    plain = weighing.StreamWeigher.draws

    def first_chain_apart(self, target, z, undetected):
        draw = plain(self, target, z, undetected)
        draw.streams.mean[: len(z) // 4, 0] += 30.0
        return draw

    monkeypatch.setattr(weighing.StreamWeigher, "draws", first_chain_apart)
    posterior = fb.sample(KEY, cold()[0], draws=200)
    assert not posterior.valid and "The chains disagree about the stream near" in posterior.message


@pytest.mark.slow
def test_an_interrupted_run_with_streams_resumes_to_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "CHECKPOINT_SECONDS", 0.0)
    like, whole = cold()
    checkpoint = fb.Checkpoint(tmp_path / "state.npz")
    fb.sample(KEY, like, draws=25, checkpoint=checkpoint)
    np.testing.assert_array_equal(fb.sample(KEY, like, checkpoint=checkpoint).coefficients, whole.coefficients)


def test_the_posterior_and_its_events_are_saved_whole(tmp_path):
    import xarray as xr

    like, posterior = cold()
    fb.save(tmp_path / "a.nc", posterior)
    assert repr(fb.load(tmp_path / "a.nc")) == repr(posterior)
    observed = xr.open_dataset(tmp_path / "a.nc", group="observed_data", engine="h5netcdf").load()
    np.testing.assert_array_equal(observed["direction"], like.data[0][1].direction)


@pytest.mark.slow
def test_the_check_passes_the_default_and_finds_the_stream_that_a_smooth_prior_missed():
    like, posterior = cold()
    assert fb.predictive_check(like, posterior).valid
    check = fb.predictive_check(like, fb.sample(KEY, like, fb.LogNormalPrior(), draws=250))
    assert not check.valid and check.p_values["missed stream"] < 1e-4 and "ask for a stream near" in check.message


def test_a_stream_is_projected_as_the_basis_would():
    streams = np.array([[29.5, -297.2, -73.0, 82.7, 26.8, 58.5], [*MEAN, 8.0, 12.0, 10.0]])
    for row, found in zip(streams, stream_coefficients(BASIS, streams), strict=True):
        np.testing.assert_allclose(found, BASIS.project(fb.GaussianHalo(row[:3], row[3:])).coefficients, atol=2e-3)


def test_the_prior_puts_streams_all_over_the_ball_and_its_density_is_that_of_its_draws():
    prior, random = StreamPrior(544.0, (0.5, 0.2)), np.random.default_rng(0)
    ratio, mean, dispersion = prior.draw(random, 20_000)
    speed = np.linalg.norm(mean, axis=-1)[ratio > 0]
    assert len(speed) == pytest.approx(14_000, rel=0.03) and 490 < speed.max() < 544
    assert np.mean(dispersion[ratio > 0].max(-1) < 12) > 0.02
    variables = prior.from_noise(np.zeros(400_000, int), noise := 1.2 * random.standard_normal((400_000, 7)))
    volumes = np.exp((noise**2).sum(1) / 2.88) * (2.88 * np.pi) ** 3.5 / np.linalg.det(prior.whiteners[0])
    assert np.mean(np.exp(prior.log_density(variables)) * volumes) == pytest.approx(0.7, rel=0.15)


def test_a_gate_gives_an_absent_stream_unit_weight_and_a_present_one_its_prior():
    prior, random, one = StreamPrior(544.0, (0.5, 0.1)), np.random.default_rng(0), np.ones(1)
    centre, middle = np.array([[0.2, 0.1, 0.5, 0.3, 0.3, 0.3]]), 0.2
    log_norm = -3.5 * np.log(2 * np.pi) - np.log(BRIDGE_WIDTH / 2**6) - stats.norm.logcdf(-middle / BRIDGE_WIDTH)
    gates = Gates(one > 0, np.log(0.04 * one), centre, 2 * np.eye(6)[None], log_norm * one, middle * one, 5 * one)
    slots = Slots(prior, one > 0, 0 * one, centre, 0 * centre, None, gates)

    spread, count = np.append(np.full(6, 0.85), 2.0), 1_000_000
    noise = random.standard_normal((count, 1, 7))
    variables = np.append(centre, gates.size) + spread * noise
    amplitudes, _, exact, steering = slots.densities(np.zeros((count, 0)), variables, np.zeros(count), np)
    weights = np.exp(exact - stats.norm.logpdf(noise).sum(-1)) * spread.prod() / count
    assert weights[amplitudes == 0].sum() == pytest.approx(1, rel=0.05) and (steering >= exact).all()

    drawn = prior.from_noise((random.random(count) < 1 / 6).astype(int), noise[:, 0])
    share = np.exp(gates.log_share(drawn[:, None, :6], np))[:, 0] * (drawn[:, 6] < np.log(0.1))
    assert weights[(amplitudes > 0) & (amplitudes < 0.1)].sum() == pytest.approx(0.6 * share.mean(), rel=0.05)


def reweighted(like, prior, count=50_000):
    """Draws of the prior, and their weights under the likelihood."""
    smooth, streams = prior.draw_parts(KEY, BASIS, count)
    matrix = np.transpose([like.rates(mode) for mode in np.eye(BASIS.size)])
    c = smooth["amplitudes"][:, None] * smooth["coefficients"]
    added, more = StreamRates(like.intensity, {}, 544.0).summed(smooth["amplitudes"], streams, {})
    logs = np.log(np.maximum(c @ matrix.T + added[:, : len(matrix)], 1e-300)).sum(1)
    logs -= c @ np.array([like.expected_count(mode) for mode in np.eye(BASIS.size)]) + more
    return streams, smooth, np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()


@pytest.mark.slow
def test_the_posterior_is_the_prior_reweighted_by_the_likelihood(monkeypatch):
    """With every stream left to the trials."""
    monkeypatch.setattr(search, "_WORTH_A_FIT", np.inf)
    halo = fb.Mixture([fb.StandardHalo(), fb.GaussianHalo(MEAN, 45.0)], [0.5, 0.5])
    like = fb.Likelihood(BASIS, WIMP, [(ideal(20)[0], fb.simulate(jax.random.key(3), halo, WIMP, ideal(20)[0], 24))])
    prior = fb.HaloPrior(amplitude_spread=0.3, fluctuation=0.1)
    posterior = fb.sample(KEY, like, prior, draws=1500)
    streams, smooth, weights = reweighted(like, prior)

    def figures(streams, amplitudes):
        near = (streams.ratio * (np.linalg.norm(streams.mean - MEAN, axis=-1) < 200)).sum(-1)
        return near > 0.05, streams.ratio.sum(-1) > 0.3, amplitudes > 1.2

    whole = smooth["amplitudes"] * (1 + streams.ratio.sum(-1))
    for drawn, weighed in zip(
        figures(posterior.stream_draws, posterior.amplitudes), figures(streams, whole), strict=True
    ):
        share = weights @ weighed
        error = np.sqrt(drawn.var() / effective_sample_size(1.0 * drawn) + weights**2 @ (weighed - share) ** 2)
        assert abs(drawn.mean() - share) < 4 * error < min(share, 1 - share)


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 1, 30])
def test_very_few_events(count):
    like = likelihood(20).with_events([ideal(30)[1][:count]])
    posterior = fb.sample(KEY, like)
    assert posterior.valid and posterior.signal_found == bool(count), posterior.message
    assert np.isfinite(posterior.coefficients).all() and not any(one.probability > 0.9 for one in posterior.streams)
    assert count != 1 or "still the prior's" in posterior.message


@pytest.mark.slow
def test_a_stream_at_the_edge_of_the_ball():
    edge = np.array([0.0, 300.0, 430.0])
    posterior = fb.sample(KEY, with_events(fb.Mixture([fb.StandardHalo(), fb.GaussianHalo(edge, 25.0)], [0.85, 0.15])))
    assert np.isfinite(posterior.coefficients).all() and np.linalg.norm(posterior.streams[0].mean - edge) < 50


@pytest.mark.slow
def test_backgrounds_alone_are_no_signal_and_give_no_limit(tmp_path):
    experiment = fb.Experiment("F19", 1.5, (3.0, 150.0), backgrounds=[fb.FlatBackground(0.2, mode="free")])
    events = fb.simulate(KEY, fb.StandardHalo(), fb.Wimp(50.0, 1e-60), experiment, 40)
    like = fb.Likelihood(BASIS, WIMP, [(experiment, events)])
    posterior = fb.sample(KEY, like)
    assert posterior.valid and posterior.signal_found is False and posterior.message.startswith("No signal")
    assert not any("amplitude" in label or "cross" in label for label in posterior.rows())
    with pytest.warns(fb.FbjaxWarning, match="no limit"):
        posterior.interval("amplitude")
    for results in ((None, posterior), (fb.fit(like, 0.3), None)):
        fb.write_report(tmp_path / "report.html", like, *results, overwrite=True)
        page = (tmp_path / "report.html").read_text()
        assert "<h2>No signal" in page and "can be trusted" not in page and "The velocity distribution" not in page
    with_signal = fb.simulate(KEY, fb.StandardHalo(), WIMP, experiment, 60)
    assert fb.sample(KEY, like.with_events([with_signal])).signal_found


@pytest.mark.slow
def test_a_stream_through_a_full_response_and_no_directions_with_the_mass_free():
    halo = fb.Mixture([fb.StandardHalo(), fb.GaussianHalo(MEAN, 20.0)], [0.6, 0.4])
    gas = fb.Experiment("F19", 50.0, (4.0, 120.0), response=fb.Response(0.15, 25.0, 0.8))
    data = [(one, fb.simulate(KEY, halo, WIMP, one)) for one in (gas, xenon()[0])]
    like = fb.Likelihood(BASIS, WIMP, data, {"wimp.mass": fb.Free(30.0, 100.0, log=True)})
    posterior = fb.sample(KEY, like)
    stream, (low, high) = posterior.streams[0], posterior.interval("wimp.mass", 0.99)
    assert stream.probability > 0.99 and np.linalg.norm(stream.mean - MEAN) < 70 and low < 50 < high
    assert posterior.max_r_hat < 1.05 and not stream.resolved.all()
