"""`Response` alone relates measured energies to true ones. So a response that halves them only relabels an analysis."""

import jax
import numpy as np
import pytest

import fbjax as fb

HALO = fb.StandardHalo()
WIMP = fb.Wimp(20.0, 1e-45)
BASIS = fb.Basis(544.0, 5.0, edge=True)
SCALE = 0.5  # a power of two, so that scaling rounds nothing
KNOTS = np.geomspace(1.0, 200.0, 9)
RESPONSES = {
    "sharp": {"efficiency": fb.Table([3.0, 10.0], [0.2, 0.9], hold_ends=True)},
    "rough": {"energy_resolution": fb.Table(KNOTS, 0.4 / np.sqrt(KNOTS), hold_ends=True)},
    "smooth": {"energy_resolution": 0.1, "efficiency": lambda energy: jax.nn.sigmoid(energy - 6.0)},
    "own": {"energy_resolution": fb.PerEvent([0.05, 0.2])},
}


class Halving(fb.Response):
    def measured_energy(self, target, energy):
        return SCALE * energy

    def true_energy(self, target, measured):
        return measured / SCALE


def pair(kind, **options):
    """An experiment, and the same with all its measured energies halved."""
    energy_range = np.array([4.0, 80.0])
    plain = fb.Experiment("F19", 100.0, energy_range, response=fb.Response(**RESPONSES[kind]), **options)
    return plain, fb.Experiment("F19", 100.0, SCALE * energy_range, response=Halving(**RESPONSES[kind]), **options)


def simulated(experiments):
    return [(one, fb.simulate(jax.random.key(0), HALO, WIMP, one, 100)) for one in experiments]


@pytest.mark.parametrize(
    "kind", ["sharp", "smooth", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("rough", "own"))]
)
def test_counts_rates_and_simulated_events(kind):
    (plain, events), (halving, halved) = simulated(pair(kind, readout="none"))
    np.testing.assert_allclose(halved.energy, SCALE * events.energy, rtol=1e-9)
    np.testing.assert_allclose(halving.expected_count(HALO, WIMP), plain.expected_count(HALO, WIMP), rtol=1e-9)
    rates = plain.rate(HALO, WIMP, events.energy)
    np.testing.assert_allclose(halving.rate(HALO, WIMP, halved.energy), rates / SCALE, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sharp", "rough"])
def test_fits_checks_forecasts_and_inversions(kind):
    def figures(experiment, events):
        likelihood = fb.Likelihood(BASIS, WIMP, [(experiment, events)])
        best = fb.fit(likelihood, smoothness=0.3)
        expected = fb.predictive_check(likelihood, best).energy[0].expected
        information = fb.fisher(HALO, WIMP, [experiment], ["wimp.sigma_si"]).matrix
        found = [best.coefficients, best.unseen_speed, expected, information]
        if kind == "sharp":
            found.append(fb.invert_events(BASIS, WIMP, experiment, events, fill=True).expansion.coefficients)
        return found

    for plain, halved in zip(*(figures(*one) for one in simulated(pair(kind))), strict=True):
        np.testing.assert_allclose(halved, plain, rtol=1e-6, atol=1e-6 * np.abs(plain).max())


def test_a_table_must_cover_the_true_energies_even_if_the_resolution_is_traced():
    def build(width, lowest):
        response = Halving(width, efficiency=fb.Table([lowest, 400.0], [0.5, 1.0]))
        return fb.Experiment("F19", 1.0, (4.0, 100.0), response=response)

    jax.eval_shape(lambda width: build(width, 5.0), 0.05)
    with pytest.raises(ValueError, match="8 to 200 keV is needed"):
        jax.eval_shape(lambda width: build(width, 9.0), 0.05)
