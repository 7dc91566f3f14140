"""Whatever a free parameter is taken to change, a likelihood must equal the one that is built at its new value."""

import jax
import numpy as np
import pytest
from inference_cases import BASIS, plain_log_prob, truth

import fbjax as fb
from fbjax.inference import dependence
from fbjax.inference.parameters import Model

WEIGHTS = {
    "wimp.density": 0.45,
    "wimp.sigma_si": 3e-45,
    "halo.fractions[0]": 0.35,
    "halo.components[1].fractions[0]": 0.7,
    "experiments[0].exposure": 80.0,
    "experiments[0].backgrounds[0].scale": 1.5,
}
SHAPES = {"wimp.mass": 60.0, "halo.components[0].v0": 250.0, "experiments[0].backgrounds[0].decay": 30.0}


def model():
    inner = fb.Mixture([fb.StandardHalo(180.0), fb.StandardHalo(300.0)], [0.5, 0.5])
    experiment = fb.Experiment("F19", 50.0, (3.0, 150.0), backgrounds=[fb.ExponentialBackground(0.01, 20.0)])
    return Model(fb.Mixture([fb.StandardHalo(), inner], [0.8, 0.2]), fb.Wimp(50.0, 1e-45), (experiment,))


@pytest.fixture(scope="module")
def events():
    return fb.simulate(jax.random.key(0), fb.StandardHalo(), model().wimp, model().experiments[0], 60)


@pytest.mark.parametrize("values", [WEIGHTS, WEIGHTS | SHAPES], ids=["weights", "shapes"])
def test_a_parametric_likelihood_at_new_values(values, events):
    old, new = model(), model().with_values(values)
    free = dict.fromkeys(values, fb.Free(0.0))
    likelihood = fb.ParametricLikelihood(old.halo, old.wimp, [(old.experiments[0], events)], free)
    wanted = plain_log_prob(new.halo, new.wimp, [(new.experiments[0], events)])
    assert likelihood.log_prob(values) == pytest.approx(wanted, abs=1e-9)
    term = likelihood.intensity.terms[0]
    assert [term.halo is not None, term.backgrounds is not None] == [values is WEIGHTS] * 2


def test_a_free_exposure_leaves_the_matrix_stored(events):
    values = {"experiments[0].exposure": 80.0}
    old, new = model(), model().with_values(values)
    likelihood = fb.Likelihood(BASIS, old.wimp, [(old.experiments[0], events)], dict.fromkeys(values, fb.Free(0.0)))
    wanted = plain_log_prob(fb.Expansion(BASIS, truth()), new.wimp, [(new.experiments[0], events)])
    assert likelihood.intensity.terms[0].signal is not None
    assert likelihood.log_prob(truth(), values) == pytest.approx(wanted, abs=1e-9)


def test_a_name_alone_does_not_make_a_weight():
    class Blend(fb.StandardHalo):
        """A user's halo, whose fractions are not those of a mixture."""

        fractions = np.zeros(1)

    both = fb.Wimp(50.0, 1e-45, sigma_sd=1e-40)
    assert not dependence.only_weights("halo.fractions[0]", Model(Blend(), both, ()))
    assert not dependence.only_weights("wimp.sigma_si", Model(None, both, ()))
