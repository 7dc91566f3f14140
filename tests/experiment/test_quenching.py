"""Quenching, and curves against measured energy: against closed forms and direct sums over the true energy."""

import brute_force as bf
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import fbjax as fb
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.quadrature.asimov import asimov_nodes

HALO = fb.StandardHalo()
WIMP = fb.Wimp(12.0, 1e-45)
V_LAB = np.array([11.1, 250.2, 7.3])
GAS = fb.Target({"He4": 60.0, "F19": 160.0})
RANGE = (0.5, 12.0)
SCALE = "experiments[0].response.quenching_scale"
ROWS = [1.0, 4.0, 15.0, 60.0], [0.15, 0.3, 0.45, 0.65]
TURN_ON = [0.3, 1.0, 3.0], [0.1, 0.6, 0.9]


def helium(energy):
    g = 0.131 * (energy + 3.76 * energy**0.345)
    return g / (1 + g)


def resolution(measured):
    return (0.05**2 + 0.15**2 / measured) ** 0.5


QUENCHING = {"He": helium, "F": fb.Table(*ROWS, hold_ends=True)}
PLAIN = [helium, lambda energy: np.interp(energy, *ROWS)]
EFFICIENCY = fb.Measured(fb.Table(*TURN_ON, hold_ends=True))


def detector(target=GAS, **response):
    return fb.Experiment(target, 1.0, RANGE, V_LAB, fb.Response(**response), readout="none")


def true_of(factor, measured):
    return np.array([brentq(lambda e, m=m: factor(e) * e - m, 1e-9, 1e4, xtol=1e-14) for m in measured])


def true_spectrum(species, energy):
    """By a product rule over directions about v_lab, from the halo's Radon transform."""
    q, solid = bf.cone(V_LAB, rings=512, spokes=1)
    return np.asarray(bf.true_rates(HALO, WIMP, GAS, energy, q, V_LAB))[..., species] @ solid


def recoils(species, factor):
    """The mean measured energies of a fine grid of recoils, and how many of each are recorded."""
    energy, step = bf.energy_grid(WIMP, GAS, 800.0, [*ROWS[0], *true_of(factor, [*RANGE, *TURN_ON[0]])])
    mean = factor(energy) * energy
    return mean, step * true_spectrum(species, energy) * np.interp(mean, *TURN_ON)


def test_the_inverse_and_its_derivatives_down_to_no_energy():
    response = fb.Response(quenching=QUENCHING, quenching_scale=0.8)
    measured = np.array([0.0, 1e-6, 0.05, 0.7, 3.0, 500.0])

    @jax.jit
    def with_slopes(measured):
        def sloped(function):
            return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

        inverse = lambda x: response.true_energy(GAS, x[:, None])  # noqa: E731
        return inverse(measured), sloped(inverse)(measured), sloped(sloped(inverse))(measured)

    found = np.array(with_slopes(measured))
    assert np.isfinite(found).all() and not found[0, 0].any()
    x, step = measured[1:], 1e-3 * measured[1:]
    for species, factor in enumerate(PLAIN):
        below, at, above = (true_of(factor, (x + k * step) / 0.8) for k in (-1, 0, 1))
        np.testing.assert_allclose(found[0, 1:, species], at, rtol=1e-9)
        np.testing.assert_allclose(found[1, 1:, species], (above - below) / (2 * step), rtol=1e-5)
        curvature = (above - 2 * at + below) / step**2
        np.testing.assert_allclose(found[2, 2:, species], curvature[1:], rtol=1e-4, atol=1e-7)


def test_lindhard_follows_each_isotope():
    target, energy = fb.Target("Si"), 10.0
    reduced = 11.5 * energy / 14 ** (7 / 3)
    g = 3 * reduced**0.15 + 0.7 * reduced**0.6 + reduced
    for given, k in ((None, 0.133 * 14 ** (2 / 3) / np.sqrt([28, 29, 30])), (0.15, np.full(3, 0.15))):
        response = fb.Response(quenching={"Si": fb.Lindhard(given)})
        measured = jax.jit(fb.Response.measured_energy)(response, target, energy)
        np.testing.assert_allclose(measured, energy * k * g / (1 + k * g), rtol=1e-12)


@pytest.mark.slow
def test_a_spectrum_and_a_count_with_curves_against_measured_energy():
    options = {"energy_resolution": fb.Measured(resolution), "efficiency": EFFICIENCY}
    experiment = detector(quenching=QUENCHING, quenching_scale=0.9, **options)
    measured, rate, count = np.geomspace(*RANGE, 12), 0.0, 0.0
    for species, factor in enumerate(PLAIN):
        mean, weight = recoils(species, lambda energy, factor=factor: 0.9 * factor(energy))
        sigma = resolution(mean) * mean
        rate += norm.pdf(measured[:, None], mean, sigma) @ weight
        count += weight @ (norm.sf(RANGE[0], mean, sigma) - norm.sf(RANGE[1], mean, sigma))
    np.testing.assert_allclose(experiment.rate(HALO, WIMP, measured), rate, rtol=1e-4)
    np.testing.assert_allclose(experiment.expected_count(HALO, WIMP), count, rtol=1e-5)


@pytest.mark.slow
def test_with_no_resolution_the_asimov_nodes_end_at_the_jumps():
    experiment = detector(quenching=QUENCHING, efficiency=EFFICIENCY)
    count = 0.0
    for species, factor in enumerate(PLAIN):
        mean, weight = recoils(species, factor)
        count += weight @ ((mean > RANGE[0]) & (mean < RANGE[1]))
    rows, weights = asimov_nodes(experiment, HALO, WIMP)
    np.testing.assert_allclose(weights @ experiment.rate(HALO, WIMP, rows.energy), count, rtol=1e-5)


REFUSALS = {
    "quenching must be positive, got 0": lambda: fb.Response(quenching=0.0),
    "quenching for F must be positive, but is 0 at 2 keV": lambda: fb.Response(
        quenching={"F": fb.Table([2, 9], [0, 1])}
    ),
    "quenching must be positive, but is -0.*jnp.clip": lambda: fb.Response(quenching=lambda e: e - 0.5),
    r"\(0.4 for 40%\).*got 40": lambda: fb.Response(quenching=40.0),
    # Q E is 5 at the first row and 6 at the second, but peaks between them.
    "must rise with the true one.* 10 and 20 keV": lambda: fb.Response(quenching=fb.Table([10, 20], [0.5, 0.3])),
    "must rise with the true one.* between 0.99": lambda: fb.Response(quenching=lambda e: 1 / (1 + e * e)),
    "quenching_scale multiplies the quenching, but none": lambda: fb.Response(quenching_scale=0.9),
    "quenching_scale must be positive": lambda: fb.Response(quenching=0.4, quenching_scale=0.0),
    "quenching cannot be a Measured": lambda: fb.Response(quenching=EFFICIENCY),
    "efficiency cannot be a Lindhard": lambda: fb.Response(efficiency=fb.Lindhard()),
    "Measured takes one Table": lambda: fb.Measured({"F": EFFICIENCY}),
    "efficiency must be a probability": lambda: fb.Response(efficiency=fb.Measured(fb.Table([1, 2], [0.5, 1.5]))),
    "head_tail is given against keVee, but": lambda: fb.Response(head_tail=fb.Measured(helium, "keVee")),
    "target also has F": lambda: detector(quenching={"He": 0.5}),
    "quenching covers 2 to 20 keV, but 1 to 24 keV": lambda: detector(quenching=fb.Table([2, 20], [0.5, 0.5])),
    "efficiency covers 0.3 to 3 keVee, but 0.5 to 12 keVee": lambda: detector(
        quenching=0.5, efficiency=fb.Measured(fb.Table(*TURN_ON))
    ),
    "are in keVee, but .* has no quenching": lambda: observe(detector(), fb.Events([1.0], unit="keVee")),
    "are in keV of recoil energy": lambda: observe(detector(quenching=0.5), fb.Events([1.0], unit="keV")),
    "must share one unit": lambda: fb.Events.concatenate([fb.Events([1.0], unit=unit) for unit in ("keV", "keVee")]),
    'unit must be "keV" or "keVee"': lambda: fb.Events([1.0], unit="eV"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


def test_events_keep_their_unit_and_head_tail():
    events = fb.Events([1.0, 2.0, 3.0], head_tail=[0.5, 0.7, 0.9], unit="keVee")
    joined = fb.Events.concatenate([events[1:], fb.Events([4.0], head_tail=[0.6])])
    assert joined.unit == "keVee" and joined.head_tail.tolist() == [0.7, 0.9, 0.6]


@pytest.mark.slow
def test_the_scale_as_a_nuisance():
    def build(scale):
        response = fb.Response(0.12, efficiency=EFFICIENCY, quenching=fb.Lindhard(), quenching_scale=scale)
        return fb.Experiment("F19", 100.0, RANGE, V_LAB, response, readout="none")

    events = fb.simulate(jax.random.key(0), HALO, WIMP, build(0.9))
    assert events.unit == "keVee"
    free = {SCALE: fb.Free(0.7, 1.3)}
    likelihood = fb.ParametricLikelihood(HALO, WIMP, [(build(1.0), events)], free)
    log_prob = jax.jit(jax.value_and_grad(lambda scale: likelihood.log_prob({SCALE: scale})))
    (below, _), (_, slope), (above, _) = (log_prob(0.95 + step) for step in (-1e-5, 0.0, 1e-5))
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-5)

    best = fb.fit(likelihood)
    error = best.parameter_errors[SCALE]
    assert best.valid and error < 0.03
    assert abs(best.parameters[SCALE] - 0.9) < 3 * error
    slopes = [log_prob(float(best.parameters[SCALE]) + step)[1] for step in (-1e-4, 1e-4)]
    np.testing.assert_allclose(error, ((slopes[0] - slopes[1]) / 2e-4) ** -0.5, rtol=1e-3)


@pytest.mark.slow
def test_columns_are_interpolated_in_the_scale():
    basis = fb.Basis(544.0, 8.0, edge=True)
    coefficients = basis.project(HALO).coefficients
    events = fb.Events(np.geomspace(0.5, 8.0, 64))

    def likelihood(scale, free=None):
        experiment = detector("F19", energy_resolution=0.1, quenching=0.3, quenching_scale=scale)
        return fb.Likelihood(basis, WIMP, [(experiment, events)], free=free)

    stored = likelihood(1.0, {SCALE: fb.Free(0.8, 1.25)})
    assert stored.intensity.terms[0].signal.axes
    for scale in (0.81, 1.07):
        found, exact = stored.rates(coefficients, {SCALE: scale}), likelihood(scale).rates(coefficients)
        np.testing.assert_allclose(found, exact, rtol=1e-4)


@pytest.mark.slow
def test_an_inversion_undoes_the_quenching():
    random = np.random.default_rng(0)
    energy, direction = 2.0 + random.exponential(5.0, 200), random.normal(size=(200, 3))
    basis, found = fb.Basis(544.0, 5.0), []
    for response, mean in ((None, lambda e: e), (fb.Response(quenching=helium), lambda e: e * helium(e))):
        experiment = fb.Experiment("He4", 100.0, mean(np.array([2.0, 60.0])), V_LAB, response)
        found.append(fb.invert_events(basis, WIMP, experiment, fb.Events(mean(energy), direction), fill=True))
    np.testing.assert_allclose(found[1].expansion.coefficients, found[0].expansion.coefficients, rtol=1e-8)
