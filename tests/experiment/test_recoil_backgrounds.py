"""A true spectrum of recoils through the response; and all that recoils in simulations, likelihoods and forecasts."""

from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import recoil_twins as twins
from scipy import stats

import fbjax as fb
from fbjax.experiment.detector.observations import Observations, describe
from fbjax.experiment.rates import measure

GAS = fb.Target({"He4": 6.0, "F19": 4.0})
HALO, NO_WIMP = fb.StandardHalo(), fb.Wimp(50.0, 1e-60)
KEY = jax.random.key(0)
MEASURED = np.array([2.0, 5.0, 11.0, 20.0, 39.0])
GRID = np.linspace(0.0, 300.0, 3001)
# A resonance far narrower than the resolution, on a continuum, in more rows than the rules have edges.
PEAKED = fb.Table(GRID, np.exp(-GRID / 20) * (1 - GRID / 300) + 20 * (np.arange(len(GRID)) == 250))


class Exponential(eqx.Module):
    level: jax.Array
    decay: jax.Array

    def __call__(self, energy):
        return self.level * jnp.exp(-energy / self.decay)


def helium_quenching(energy):
    return (energy + 5) / (energy + 20)


def detector(*backgrounds, width=0.15, exposure=1.0, scale=1.0, **options):
    quenching = {"He": helium_quenching, "F": 0.4}
    efficiency = fb.Table([1.0, 15.0], [0.1, 0.9], hold_ends=True)
    response = fb.Response(width, 25.0, 0.8, efficiency, quenching=quenching, quenching_scale=scale)
    return fb.Experiment(GAS, exposure, (2.0, 40.0), response=response, backgrounds=backgrounds, **options)


def recorded(spectra):
    """The events (K, S) per tonne year on a fine grid of true energies, and their mean measured energies."""
    energy, step = twins.midpoints(np.linspace(0.0, 600.0, 120_001))
    efficiency = np.interp(energy, [1.0, 15.0], [0.1, 0.9])
    events = np.stack([spectrum(energy) * efficiency * step for spectrum in spectra], axis=1)
    return events, np.stack([helium_quenching(energy) * energy, 0.4 * energy], axis=1)


def peaked(energy):
    return np.interp(energy, GRID, PEAKED.values)


def bump(energy):
    return 1e-9 * (np.e ** (-energy / 10) + np.e ** (-((energy - 30) ** 2) / 2))


@pytest.mark.parametrize("by_species", [False, True])
def test_against_direct_sums(by_species):
    if by_species:
        background = fb.RecoilBackground({"He": bump, "F19": fb.Table([0.0, 60.0], [3e-10, 0.0])})
        events, mean = recorded([bump, lambda energy: 3e-10 * np.maximum(1 - energy / 60, 0)])
    else:
        background = fb.RecoilBackground(PEAKED)
        events, mean = recorded([peaked, peaked])
        events *= np.asarray(GAS.mass_fractions)
    tags = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, 0.0]])
    rows = Observations(MEASURED, np.tile([0.0, 0.6, 0.8], (len(MEASURED), 1)), species=tags)
    for width in (0.15, 0.4):
        experiment = detector(background, width=width)
        expected = [twins.smeared(events * tag, mean, width, [one])[0] for one, tag in zip(MEASURED, tags, strict=True)]
        np.testing.assert_allclose(4 * np.pi * measure.background_rates(experiment, rows)[:, 0], expected, rtol=1e-4)
        count = twins.in_range(events, mean, width, 2.0, 40.0)
        np.testing.assert_allclose(measure.background_counts(experiment), count, rtol=1e-4)


@pytest.mark.slow
def test_a_wide_resolution_brings_in_recoils_from_far_above_the_range():
    background = fb.RecoilBackground(lambda energy: jnp.exp(-energy / 20))
    experiment = fb.Experiment("F19", 1.0, (1.0, 2.0), response=fb.Response(0.4), backgrounds=[background])
    energy, step = twins.midpoints(np.linspace(0.0, 600.0, 120_001))
    events = np.exp(-energy / 20) * step
    count = twins.in_range(events, energy, 0.4, 1.0, 2.0)
    np.testing.assert_allclose(measure.background_counts(experiment), count, rtol=1e-5)
    rate = measure.background_rates(experiment, Observations(np.array([1.5])))
    np.testing.assert_allclose(rate[0], twins.smeared(events, energy, 0.4, [1.5]), rtol=1e-4)


def test_an_element_shares_its_spectrum_among_its_isotopes():
    target = fb.Target("CF4")
    carbon = np.asarray(target.mass_fractions[:2])
    rates = fb.RecoilBackground({"C": 2.0, "F": 0.0}).true_rate(target, np.ones(3))
    np.testing.assert_allclose(rates, [*(2 * carbon / carbon.sum()), 0.0])
    rates = fb.RecoilBackground({"C": 2.0, "C13": 5.0, "F": 1.0}).true_rate(target, np.ones(3))
    np.testing.assert_allclose(rates, [2.0, 5.0, 1.0])


@pytest.mark.slow
def test_gradients():
    def total(x):
        background = fb.RecoilBackground({"He": Exponential(x[0], 20 * x[1]), "F": fb.Table([0, 60 * x[2]], [1, 0])})
        experiment = detector(width=0.15 * x[3], scale=x[4])
        return jnp.log(background.rate(experiment, Observations(MEASURED))).sum() + background.count(experiment) / 10

    both = jax.jit(jax.value_and_grad(total))
    differences = [(both(1 + step)[0] - both(1 - step)[0]) / 2e-4 for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(both(np.ones(5))[1], differences, rtol=2e-4)


@pytest.mark.slow
def test_simulated_recoils_follow_the_direct_sums():
    background = fb.RecoilBackground({"He": Exponential(jnp.ones(()), 20 * jnp.ones(())), "F": PEAKED})
    experiment = detector(background, exposure=3000.0)
    events = fb.simulate(KEY, HALO, NO_WIMP, experiment, species=True)
    true, mean = recorded([lambda energy: np.exp(-energy / 20), peaked])
    edges = np.linspace(2.0, 40.0, 20)
    bands = list(pairwise(edges))
    expected = 3000 * np.array([[twins.in_range(true[:, k], mean[:, k], 0.15, *one) for one in bands] for k in (0, 1)])
    seen = [np.histogram(np.asarray(events.energy)[events.species == name], edges)[0] for name in ("He", "F")]
    assert stats.chi2.sf(np.sum((seen - expected) ** 2 / expected), expected.size) > 1e-3
    assert stats.kstest(events.direction[:, 0], stats.uniform(-1, 2).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_fit_finds_the_slope_behind_a_quenching():
    """With a range this long, the best decay is the mean true energy above the threshold."""
    energy = 2.0 + np.random.default_rng(0).exponential(8.0, 400)  # keVee
    background = fb.RecoilBackground(Exponential(jnp.array(10.0), jnp.array(30.0)), mode="free")
    options = {"response": fb.Response(quenching=0.4), "readout": "none", "backgrounds": [background]}
    data = [(fb.Experiment("F19", 1.0, (2.0, 400.0), **options), fb.Events(energy))]
    name = "experiments[0].backgrounds[0].spectrum.decay"
    best = fb.fit(fb.ParametricLikelihood(HALO, NO_WIMP, data, {name: fb.Free(5.0, 100.0)}))
    decay = (energy.mean() - 2.0) / 0.4
    assert best.valid and best.parameters[name] == pytest.approx(decay, rel=1e-4)
    assert best.parameter_errors[name] == pytest.approx(decay / np.sqrt(len(energy)), rel=1e-2)


@pytest.mark.slow
def test_the_posterior_of_neutrinos_and_neutrons_that_do_not_overlap():
    """Each scale then sees only its own count: a Poisson term times its constraint."""
    neutrons = fb.RecoilBackground(fb.Table([0.0, 60.0, 80.0, 100.0], [0.0, 0.0, 0.01, 0.0]), scale_error=0.3)
    backgrounds = [fb.Neutrinos("8B", scale_error=0.3), neutrons]
    options = {"response": fb.Response(quenching=0.4), "readout": "none", "backgrounds": backgrounds}
    experiment = fb.Experiment("F19", 50.0, (4.0, 40.0), **options)
    energies = np.linspace(4.1, 6.0, 30), np.linspace(26.0, 38.0, 6)
    data = [(experiment, fb.Events(np.concatenate(energies)))]
    posterior = fb.sample(KEY, fb.ParametricLikelihood(HALO, NO_WIMP, data))
    assert posterior.valid, posterior.message

    scale = np.linspace(1e-3, 3.0, 3000)
    means = 50.0 * float(backgrounds[0].count(experiment)), 10.0
    for index, (mean, energy) in enumerate(zip(means, energies, strict=True)):
        density = stats.poisson.pmf(len(energy), mean * scale) * stats.norm.pdf(scale, 1.0, 0.3)
        centre = np.average(scale, weights=density)
        width = np.average((scale - centre) ** 2, weights=density) ** 0.5
        draws = np.asarray(posterior.parameters[f"experiments[0].backgrounds[{index}].scale"])
        assert abs(draws.mean() - centre) < 0.15 * width and draws.std() == pytest.approx(width, rel=0.1)


@pytest.mark.slow
def test_simulated_neutrinos_follow_their_rates():
    """All eleven, scaled to equal counts, against energy and the angle to the Sun."""
    run = fb.Run([("2026-07-01", "2026-07-04")])
    response = fb.Response(0.15, 15.0, 0.8, quenching={"He": 0.7, "F": 0.4})

    def with_sources(sources):
        return fb.Experiment(GAS, 1.0, (0.003, 300.0), response=response, run=run, backgrounds=sources)

    nominal = with_sources(fb.Neutrinos.all())
    sources = [fb.Neutrinos(one.source, scale=5000 / one.count(nominal)) for one in nominal.backgrounds]
    experiment = with_sources(sources)
    rows = describe(experiment, fb.simulate(KEY, HALO, NO_WIMP, experiment))
    cosine = np.sum(rows.direction * rows.position, axis=1) / np.linalg.norm(rows.position, axis=1)
    edges = np.log(np.geomspace(0.003, 300.0, 13)), np.linspace(-1.0, 1.0, 9)
    seen = np.histogram2d(np.log(rows.energy), cosine, edges)[0]

    nodes, weights = np.polynomial.legendre.leggauss(6)
    log_energy, cosine = ((one[:-1, None] + np.diff(one)[:, None] * (nodes + 1) / 2).ravel() for one in edges)
    direction = np.tile(np.stack([np.sqrt(1 - cosine**2), 0 * cosine, cosine], axis=-1), (len(log_energy), 1, 1))
    distance = np.linalg.norm(run.position(run.intervals.mean()))
    position = np.tile([0.0, 0.0, distance], (len(log_energy), 1))
    grid = Observations(np.exp(log_energy), direction, velocity=0 * position, position=position)
    density = measure.background_rates(experiment, grid) @ measure.background_scales(experiment)
    density = 2 * np.pi * np.exp(log_energy)[:, None] * density * np.diff(edges[0])[0] * np.diff(edges[1])[0] / 4
    expected = np.einsum("eicj,i,j->ec", density.reshape(12, 6, 8, 6), weights, weights)
    assert expected.sum() == pytest.approx(55_000, rel=1e-3)
    assert expected.min() > 5 and stats.chi2.sf(np.sum((seen - expected) ** 2 / expected), expected.size) > 1e-3


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: fb.RecoilBackground(fb.Table([0, 9], [1, -1])), ValueError, "must be zero or positive"),
        (lambda: fb.RecoilBackground(lambda energy: np.exp(-energy)), TypeError, "jax.numpy"),
        (lambda: fb.RecoilBackground({}), TypeError, "names of elements"),
        (lambda: fb.RecoilBackground(fb.PerEvent([0.1])), TypeError, "true energy, got a PerEvent"),
        (lambda: detector(fb.RecoilBackground({"He": 1.0})), ValueError, "also has F: give 0.0"),
        (lambda: detector(fb.RecoilBackground({"He": 1.0, "F": 1.0, "C": 1.0})), ValueError, "given for C, which"),
        (lambda: detector(fb.RecoilBackground(fb.Table([0, 120], [2, 1]))), ValueError, "F19, covers 0 to 120 keV"),
        (lambda: detector(fb.RecoilBackground(lambda energy: 50 - energy)), ValueError, "not negative, got -"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()
