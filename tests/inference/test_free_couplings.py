"""Likelihoods, fits and posteriors of a WIMP with operators."""

from functools import cache

import equinox as eqx
import jax
import numpy as np
import pytest
from inference_cases import BASIS, plain_log_prob

import fbjax as fb
from fbjax.experiment.quadrature.bins import spectrum_rule
from fbjax.inference import dependence
from fbjax.inference.calibration.predictions import predicted_counts
from fbjax.inference.parameters import Model
from fbjax.inference.results.coupling_signs import coupling_groups, mirror_problems
from fbjax.inference.results.draws import ensemble
from fbjax.inference.results.operator_findings import plateau_problems, signal_findings

HALO, FLUORINE = fb.StandardHalo(), fb.Experiment("F19", 1.0, (3.0, 150.0))
C4, C7 = 1.3e-6, 1.1e-3  # each gives about 1,000 events
O4, O7 = "wimp.operators[4]", "wimp.operators[7]"
MIXED = fb.Wimp(50.0, operators={1: (1e-9, 1e-9), 3: 1e-4, 4: (1e-6, 0.0), 7: 1e-3})
MIXED_FREE = {"wimp.operators[1]": fb.Free(), "wimp.operators[4][1]": fb.Free(-1.0, 100.0), O7: fb.Free(0.0)}


def both(c4, c7):
    return fb.Wimp(50.0, operators={4: c4, 7: c7})


@cache
def many():
    return fb.simulate(jax.random.key(1), HALO, both(C4, C7), FLUORINE, 2000)


@cache
def few():
    return [(FLUORINE, many()[np.arange(60)])]


@cache
def standard():
    return np.asarray(BASIS.project(HALO).coefficients)


@cache
def mixed(dtype):
    return fb.Likelihood(BASIS, MIXED, few(), MIXED_FREE, dtype=dtype)


def moved(wimp, values):
    return Model(None, wimp, ()).with_values(values).wimp


def rates_at(halo, wimp):
    return np.asarray(FLUORINE.rate(halo, wimp, few()[0][1].energy, few()[0][1].direction))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 5e-6)])
def test_stored_couplings_are_exact_over_many_decades_and_where_they_cancel(dtype, tolerance):
    likelihood = mixed(dtype)
    # Five directions. Of their ten pairs, O1's two interfere with each other and with O3, and O4's with each other.
    assert likelihood.intensity.terms[0].signal.counts.size == 9 * BASIS.size
    assert not likelihood.intensity.tabulated
    for point in [((1e-9, -3e-9), 2e-5, 1e-2), ((100, -90), 0, 0), ((0, 0), 100, 0), ((0, 0), 0, 100), ((0, 0), 0, 0)]:
        values = dict(zip(MIXED_FREE, map(np.array, point), strict=True))
        wanted = rates_at(fb.Expansion(BASIS, standard()), moved(MIXED, values))
        np.testing.assert_allclose(likelihood.rates(standard(), values), wanted, rtol=0, atol=tolerance * wanted.max())


def test_the_gradient_in_couplings_is_that_of_the_plain_likelihood():
    values = dict(zip(MIXED_FREE, map(np.array, [(2e-9, -1e-9), 3e-6, 7e-4]), strict=True))
    gradient = jax.jit(jax.grad(lambda values, like: like.log_prob(standard(), values)))(values, mixed("float64"))
    for name, value in values.items():
        step = 1e-4 * value
        ends = [fb.Likelihood(BASIS, moved(MIXED, values | {name: value + s}), few()) for s in (step, -step)]
        change = ends[0].log_prob(standard()) - ends[1].log_prob(standard())
        assert np.sum(gradient[name] * 2 * step) == pytest.approx(float(change), rel=1e-6)


def test_a_sole_coupling_only_weights_the_rate():
    wimp, name = fb.Wimp(50.0, operators=fb.Anapole(0.0)), "wimp.operators.moment"
    likelihood = fb.ParametricLikelihood(HALO, wimp, few(), {name: fb.Free()})
    assert likelihood.intensity.terms[0].halo.axes == ()
    wanted = plain_log_prob(HALO, moved(wimp, {name: -3e-5}), few())
    assert likelihood.log_prob({name: -3e-5}) == pytest.approx(wanted, rel=1e-10)
    assert not dependence.only_weights(O7, Model(None, fb.Wimp(50.0, operators={7: (1.0, 1.0)}), ()))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("wimp.sigma_si", "wimp.sigma_si cannot be free, since it has no effect"),
        ("wimp.fn_over_fp", "wimp.fn_over_fp cannot be free, since it has no effect"),
        ("wimp.spin_couplings[1]", r"wimp.spin_couplings\[1\] cannot be free, since it has no effect"),
        ("wimp.density", "wimp.density cannot be free beside the coefficients"),
        (O4, "overall scale of the couplings .* hold one such coupling fixed, not at zero"),
    ],
)
def test_what_cannot_be_measured_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        fb.Likelihood(BASIS, both(C4, 0.0), few(), {name: fb.Free()})


@cache
def parametric(low, high):
    return fb.ParametricLikelihood(HALO, both(0.0, 0.0), [(FLUORINE, many())], {O4: fb.Free(0), O7: fb.Free(low, high)})


@cache
def on_a_grid():
    """The positive couplings, log L at each pair from the public rates, and O7's share there."""
    events, c = many(), (np.arange(300) + 0.5) / 200
    rates = [
        np.asarray(FLUORINE.rate(HALO, w, events.energy, events.direction)) for w in (both(C4, 0.0), both(0.0, C7))
    ]
    counts = [float(FLUORINE.expected_count(HALO, w)) for w in (both(C4, 0.0), both(0.0, C7))]
    sevens = np.outer(c**2, rates[1])
    total = counts[0] * c[:, None] ** 2 + counts[1] * c**2
    log_l = np.array([np.log(x**2 * rates[0] + sevens).sum(axis=1) for x in c]) - total
    return C4 * c, C7 * c, log_l, counts[1] * c**2 / total


def test_a_fit_from_zero_finds_couplings_far_inside_their_bounds():
    c4, c7, log_l, share = on_a_grid()
    best, peak = fb.fit(parametric(-100.0, 100.0)), np.unravel_index(log_l.argmax(), log_l.shape)
    assert best.valid and 0 <= best.log_likelihood - log_l.max() < 0.02
    assert [best.parameters[O4], best.parameters[O7]] == pytest.approx([c4[peak[0]], c7[peak[1]]], rel=0.02, abs=0)
    assert abs(best.parameters[O7] - C7) < 3 * best.parameter_errors[O7] < C7 / 2
    said = float(best.message.partition(f"{O7} gives ")[2].partition("%")[0])
    assert said == pytest.approx(100 * share[peak], abs=2)
    assert f"does not depend on the sign of {O7}" in best.message and f"sign of {O4}" not in best.message


def test_mirror_images_of_unequal_weight_are_a_problem_if_a_chain_keeps_to_one():
    groups = coupling_groups(parametric(-1.0, 100.0).intensity)
    one_side = {O4: np.full((2, 4), C4), O7: np.full((2, 4), C7)}
    assert f"mirror image in {O7}" in mirror_problems(groups, one_side)[0]
    assert not mirror_problems(groups, one_side | {O7: np.array([[C7, -C7, C7, C7]] * 2)})
    assert not mirror_problems(groups, one_side | {O7: np.full((2, 4), 2.0)})
    linked = [(group.labels.count("wimp"), group.fixed) for group in coupling_groups(mixed("float64").intensity)]
    assert linked == [(3, True), (1, False)]


@pytest.mark.slow
def test_a_parametric_posterior_has_both_mirror_images_of_the_exact_one():
    _, c7, log_l, _ = on_a_grid()
    posterior = fb.sample(jax.random.key(0), parametric(-100.0, 100.0))
    draws, weights = posterior.parameters[O7], np.exp(log_l - log_l.max()).sum(axis=0)
    mean = np.average(c7, weights=weights)
    spread = np.sqrt(np.average((c7 - mean) ** 2, weights=weights))
    assert posterior.valid and np.mean(draws > 0) == pytest.approx(0.5, abs=0.05)
    assert np.abs(draws).mean() == pytest.approx(mean, abs=0.12 * spread)
    assert np.abs(draws).std() == pytest.approx(spread, rel=0.1, abs=0)


@pytest.mark.slow
def test_a_free_halo_leaves_the_ratio_of_couplings_measured():
    likelihood = fb.Likelihood(BASIS, both(C4, 0.0), [(FLUORINE, many())], {O7: fb.Free(0.0)})
    best = fb.fit(likelihood, smoothness=0.3)
    assert best.valid and abs(best.parameters[O7] - C7) < 2 * best.parameter_errors[O7] < C7
    assert best.amplitude == pytest.approx(1, abs=2 * best.amplitude_error) and "ratios to the fixed" in best.message

    def doubts(ratios):
        return plateau_problems(likelihood.intensity, np.tile(standard(), (3, 1)), {O7: C7 * np.array(ratios)})

    assert not doubts([0.9, 1.0, 1.1]) and f"flat prior of {O7}" in doubts([1.0, 2.0, 5.0])[0]


@pytest.mark.slow
def test_a_posterior_with_a_free_halo_holds_the_true_coupling():
    likelihood = fb.Likelihood(BASIS, both(C4, 0.0), [(FLUORINE, many())], {O7: fb.Free(0.0, 3 * C7)})
    posterior = fb.sample(jax.random.key(0), likelihood, fb.LogNormalPrior())
    low, high = posterior.interval(O7)
    assert posterior.valid and C7 / 2 < low < C7 < high < 2 * C7
    assert posterior.cross_section is None and f"{O7} gives" in posterior.message
    (name,) = posterior.couplings
    np.testing.assert_allclose(posterior.interval(name), C4 * np.sqrt(posterior.interval("amplitude")), rtol=1e-3)
    assert posterior.rows()[name].endswith("GeV^-2")


@pytest.mark.parametrize("wimp", [fb.Wimp(50.0), fb.Wimp(50.0, operators=fb.Anapole(0.0))])
def test_a_free_halo_needs_a_wimp_that_scatters(wimp):
    likelihood = eqx.tree_at(lambda old: old.wimp, fb.Likelihood(BASIS, both(C4, C7), few()), wimp)
    with pytest.raises(ValueError, match="cross section or couplings are zero"):
        fb.fit(likelihood)


@pytest.mark.slow
def test_the_prediction_of_each_draw_has_its_own_couplings():
    likelihood = parametric(-100.0, 100.0)
    draws = ensemble(fb.fit(likelihood), likelihood, 3)
    rule = spectrum_rule(np.array([3.0, 10.0, 30.0, 80.0, 150.0]))
    counts = predicted_counts(draws, 0, rule, rule)[0].sum(axis=(1, 2))
    wanted = [FLUORINE.expected_count(HALO, draws.model_at(i).wimp) for i in range(3)]
    np.testing.assert_allclose(counts, wanted, rtol=1e-3)


@pytest.mark.slow
def test_a_mediators_mass_is_tabulated_beside_a_free_coupling():
    wimp = fb.Wimp(50.0, operators=fb.LightMediator({1: 1e-8, 11: 1e-7}, mass=0.0, reference=0.01))
    free = {"wimp.operators.mass": fb.Free(0.0, 0.5), "wimp.operators.operators[11]": fb.Free()}
    likelihood = fb.Likelihood(BASIS, wimp, few(), free)
    assert likelihood.intensity.tabulated == ("wimp.operators.mass",)
    for point in [(0.0, 0.0), (0.003, -1e-6), (0.5, 10.0), (0.04, 3e-7)]:
        values = dict(zip(free, point, strict=True))
        plain = fb.Likelihood(BASIS, moved(wimp, values), few()).rates(standard())
        np.testing.assert_allclose(likelihood.rates(standard(), values), plain, rtol=1e-5)
    model = likelihood.intensity.model.with_values(values)
    tangent = jax.jit(lambda columns: columns.tangent_at(model).at(model))(likelihood.intensity.terms[0].signal)
    np.testing.assert_allclose(0.3 * standard() @ tangent.matrix[:, :60], plain, rtol=1e-4)


@pytest.mark.slow
def test_a_divergent_count_makes_a_fit_not_valid():
    open_ended = fb.Experiment("F19", 1.0, (0.0, 150.0))
    wimp, name = fb.Wimp(50.0, operators=fb.Millicharge(1e-12)), "wimp.operators.charge"
    best = fb.fit(fb.ParametricLikelihood(HALO, wimp, [(open_ended, few()[0][1])], {name: fb.Free(0.0)}))
    assert not best.valid and best.message.count("count is unreliable") == 1
    assert signal_findings(fb.ParametricLikelihood(HALO, wimp, few()).intensity, {}) == ([], [])
