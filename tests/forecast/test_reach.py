"""A background with the signal's own spectrum makes a counting experiment, whose answers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax._numerics.quadrature import gauss, sphere

HALO, WIMP, FLUORINE = fb.StandardHalo(238.0, 544.0), fb.Wimp(50.0, 1e-45), fb.Target("F19")
V_LAB = (11.1, 250.2, 7.3)
WIDTH = 1e-4  # keV: so narrow a range that every spectrum is flat


@pytest.fixture(scope="module")
def counter():
    rate = float(fb.energy_rate(HALO, WIMP, FLUORINE, 10.0 + WIDTH / 2, V_LAB))

    def build(signal, background, error=1e-7):
        flat = fb.FlatBackground(rate * background / signal, scale_error=error)
        exposure = signal / rate / WIDTH
        return fb.Experiment(FLUORINE, exposure, (10.0, 10.0 + WIDTH), V_LAB, readout="none", backgrounds=[flat])

    return build


def counting(n, signal, background, error):
    """-2 log of the likelihood ratio of ``signal`` to a perfect fit of ``n`` events, the background profiled."""

    def deviance(scale):
        mean = signal + scale * background
        return 2 * (mean - n + n * np.log(n / mean)) + ((scale - 1) / error) ** 2

    return optimize.minimize_scalar(deviance, bounds=(0.01, 10), method="bounded", options={"xatol": 1e-12}).fun


def test_significance_and_exposure_of_a_counting_experiment(counter):
    known = fb.expected_significance(HALO, WIMP, [counter(30, 100)])
    assert known.valid and "valid" in repr(known)
    np.testing.assert_allclose([known.value, known.events], [np.sqrt(2 * (130 * np.log(1.3) - 30)), 30], rtol=1e-6)
    uncertain = fb.expected_significance(HALO, WIMP, [counter(30, 100, 0.05)])
    np.testing.assert_allclose(uncertain.value**2, counting(130, 0, 100, 0.05), rtol=1e-6)

    needed = fb.required_exposure(HALO, WIMP, [counter(30, 100, 0.05)], significance=3.0, power=0.9)
    factor = float(needed.value / counter(30, 100).exposure)
    assert counting(130 * factor, 0, 100 * factor, 0.05) == pytest.approx((3 + stats.norm.ppf(0.9)) ** 2, rel=1e-6)
    assert needed.events == pytest.approx(30 * factor)


def test_systematics_can_forbid_any_exposure(counter):
    """A signal of 30% of a background that is known to 20% never reaches 3 sigma, if the two have one spectrum."""
    experiment = counter(30, 100, 0.2)
    narrow = fb.Experiment(
        FLUORINE, 1e10, (10.0, 10.0 + 1e-11), V_LAB, readout="none", backgrounds=experiment.backgrounds
    )
    with pytest.warns(FbjaxWarning, match="no sensitivity"):
        assert fb.required_exposure(HALO, WIMP, [narrow]).value == np.inf


def test_a_free_cross_section_is_the_signals_size(counter):
    arguments, free = (HALO, WIMP, [counter(30, 100, 0.05)]), {"wimp.sigma_si": fb.Free(1e-48, 1e-42, log=True)}
    result = fb.expected_significance(*arguments, free=free)
    assert result.valid and result.value**2 == pytest.approx(counting(130, 0, 100, 0.05), rel=1e-6)
    assert fb.expected_limit(*arguments, free).value == fb.expected_limit(*arguments).value


def test_a_null_may_put_events_beyond_the_truths_endpoint():
    experiment, light = fb.Experiment(FLUORINE, 100.0, (3.0, 60.0), V_LAB, readout="none"), fb.Wimp(6.0, 1e-45)
    energy, steps = gauss(400, 3.0, 60.0)
    true, null = (100 * steps * np.asarray(fb.energy_rate(HALO, w, FLUORINE, energy, V_LAB)) for w in (light, WIMP))
    direct = 2 * stats.entropy(true, null) * true.sum()
    result = fb.expected_significance(HALO, light, [experiment], {"wimp.mass": 50.0})
    assert result.value**2 == pytest.approx(direct, rel=1e-4)


def test_expected_limit_and_bands(counter):
    limit = fb.expected_limit(HALO, WIMP, [counter(30, 100, 0.05)], confidence=0.95)
    roots = [np.sqrt(counting(100, 30 * float(sigma) / 1e-45, 100, 0.05)) for sigma in limit.bands]
    shift = np.arange(-2, 3)
    np.testing.assert_allclose(stats.norm.sf(roots - shift) / stats.norm.cdf(shift), 0.05, rtol=1e-5)
    assert limit.valid and limit.value == limit.bands[2]
    with pytest.warns(FbjaxWarning, match="fewer than 10 events"):
        assert not fb.expected_limit(HALO, WIMP, [counter(30, 1)]).valid
    with pytest.warns(FbjaxWarning, match="fewer than 80 events"):
        assert not fb.expected_limit(HALO, WIMP, [counter(30, 12)]).valid


def test_curve_over_mass_is_one_vmap(counter):
    experiment = counter(30, 100, 0.05)
    curve = jax.vmap(lambda mass: fb.expected_limit(HALO, fb.Wimp(mass), [experiment]))(jnp.array([2.0, 20.0, 50.0]))
    assert curve.value[0] == np.inf and list(curve.valid) == [False, True, True]
    assert curve.message.startswith("no sensitivity") and curve.message.endswith("(1 of 3)")
    np.testing.assert_allclose(curve.value[2], fb.expected_limit(HALO, WIMP, [experiment]).value, rtol=1e-8)
    np.testing.assert_allclose(curve.events[1], curve.events[2], rtol=1e-6)


def test_isotropy_is_a_divergence_between_the_skies():
    experiment = fb.Experiment(FLUORINE, 10.0, (20.0, 60.0), V_LAB)
    (energy, de), (directions, solid) = gauss(24, 20.0, 60.0), sphere(100)
    rate = np.asarray(fb.directional_rate(HALO, WIMP, FLUORINE, energy[:, None], directions, V_LAB))
    mean = (rate @ solid)[:, None] / (4 * np.pi)
    direct = 2 * 10 * de @ (rate * np.log(np.maximum(rate, 1e-300) / mean)) @ solid
    np.testing.assert_allclose(fb.expected_significance(HALO, WIMP, [experiment], "isotropy").value ** 2, direct, 1e-4)


def test_stream_exposure_approaches_the_fisher_forecast():
    """For a small fraction the likelihood is Gaussian. The stream is a cold isotropic part, which is cheap."""
    halo = fb.Mixture([HALO, fb.StandardHalo(120.0, 544.0)], [0.999, 0.001])
    experiment = fb.Experiment(FLUORINE, 1e4, (3.0, 60.0), V_LAB, readout="none")
    needed = fb.required_exposure(halo, WIMP, [experiment], "stream", ["halo.components[0].v0"])
    nuisances = ["halo.components[0].v0", "wimp.sigma_si"]
    fraction, error = fb.fisher(halo, WIMP, [experiment], ["halo.fractions[0]"], nuisances=nuisances).stream_fraction()
    assert needed.valid and fraction == pytest.approx(0.001)
    np.testing.assert_allclose(needed.value, 1e4 * (3 * error / 0.001) ** 2, rtol=3e-3)


def test_design_gradients_through_the_inner_fit():
    def forecasts(x):
        backgrounds = [fb.ExponentialBackground(1.0, 20.0, scale_error=0.3)]
        gas, response = fb.Target({"He4": 100.0, "F19": 10 * x[3]}), fb.Response(0.2 * x[2])
        options = {"response": response, "readout": "none", "backgrounds": backgrounds}
        arguments = HALO, WIMP, [fb.Experiment(gas, 200 * x[0], (5 * x[1], 80.0), **options)]
        free = ["experiments[0].backgrounds[0].decay"]
        results = fb.required_exposure(*arguments, free=free, energies=24), fb.expected_limit(*arguments, energies=24)
        return (jnp.log(jnp.array([result.value for result in results])),) * 2

    both = jax.jit(jax.jacrev(forecasts, has_aux=True))
    differences = [(both(1 + step)[1] - both(1 - step)[1]) / 2e-3 for step in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(both(np.ones(4))[0].T, differences, rtol=1e-4, atol=1e-8)


def test_no_signal_gives_no_sensitivity(counter):
    with pytest.warns(FbjaxWarning, match="no sensitivity"):
        assert fb.expected_significance(HALO, fb.Wimp(2.0, 1e-45), [counter(30, 100)]).value == 0
    with pytest.warns(FbjaxWarning, match="no sensitivity"):
        assert fb.required_exposure(HALO, fb.Wimp(2.0, 1e-45), [counter(30, 100)]).value == np.inf


def test_bad_input(counter):
    arguments = HALO, WIMP, [counter(30, 100)]
    with pytest.raises(ValueError, match=r"confidence must be between 0 and 1.*90"):
        fb.expected_limit(*arguments, confidence=90)
    with pytest.raises(ValueError, match="could hide any signal"):
        fb.expected_limit(*arguments, ["wimp.density"])
    with pytest.raises(ValueError, match="no experiment records directions"):
        fb.expected_significance(*arguments, "isotropy")
    with pytest.raises(ValueError, match=r"3 sigma with a power of 0.5 needs at least 7408 toys"):
        fb.required_exposure(*arguments, toys=1000)
    with pytest.raises(ValueError, match=r"null must be.*'nothing'"):
        fb.expected_significance(*arguments, "nothing")
    with pytest.raises(ValueError, match="needs a halo Mixture"):
        fb.required_exposure(*arguments, "stream")
    with pytest.raises(ValueError, match=r"unknown parameter 'halo.v1'"):
        fb.expected_significance(*arguments, {"halo.v1": 200.0})
    with pytest.raises(ValueError, match="no background"):
        fb.expected_significance(HALO, WIMP, [fb.Experiment(FLUORINE, 1.0, (3.0, 60.0))])
