"""Limits on a coupling, and tests of free couplings, against closed forms and plain sums."""

import numpy as np
import pytest
from scipy import optimize, stats

import fbjax as fb
from fbjax.forecast.profile.hypothesis import against, hypothesis, limit_problem, specifications, without_amplitudes
from fbjax.forecast.profile.signal_size import Size, limit_notes, limited_quantity

HALO = fb.StandardHalo(v0=220.0, v_esc=544.0)
V_LAB = np.array([0.0, 230.0, 0.0])
HYDROGEN = fb.Experiment("H1", 1.0, (1e-7, 20.0), readout="none", v_lab=V_LAB)
FLUORINE = fb.Experiment("F19", 0.005, (20.0, 50.0), v_lab=V_LAB)
O4, O7 = "wimp.operators[4]", "wimp.operators[7]"
PROTON, HBAR_C, LIGHT = 0.938272, 1.973270e-14, 299792.458  # GeV, GeV cm, km/s
REDUCED = 50 * PROTON / (50 + PROTON)


def gauss(count, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def wimp(operators, mass=100.0):
    return fb.Wimp(mass, operators=operators)


@pytest.mark.parametrize(
    ("operators", "name", "unit", "value"),
    [
        ({4: 0.0, 7: (1e-3, -2e-3), 8: 5.0}, "c7_n", "GeV^-2", 2e-3),
        ({4: -1e-5, 7: (1.0, 2.0)}, "c4_p=n", "GeV^-2", 1e-5),
        ({7: 0.0}, "c7_p=n", "GeV^-2", 1.0),
        (fb.LightMediator({1: (3e-9, 0.0)}, 0.01), "c1_p", "GeV^-2", 3e-9),
        (fb.MagneticDipole(-1e-7), "magnetic_dipole_moment", "GeV^-1", 1e-7),
        (fb.Millicharge(0.0), "charge", "e", 1.0),
        ({1: 1e-9, 4: lambda q: 1e-6 / q}, "coupling_factor", "", 1.0),
    ],
)
def test_what_a_limit_is_on(operators, name, unit, value):
    size = limit_problem(hypothesis(HALO, wimp(operators), FLUORINE), None)[1]
    assert (*limited_quantity(wimp(operators)), float(size.value), size.power) == (name, unit, value, 2)


def test_a_limit_says_what_the_other_couplings_are():
    (note,) = limit_notes(wimp(fb.LightMediator({1: (2.0, 0.0), 11: -1.0}, 0.01)))
    assert "c1_p, in GeV^-2, with c1_n = 0, c11_p=n = -0.5 c1_p. The mediator has 0.01 GeV" in note
    assert "the same on protons and neutrons" in limit_notes(wimp({1: 1.0}))[0]


def test_a_limit_needs_the_proportions_of_the_couplings():
    with pytest.raises(ValueError, match="proportions are unknown"):
        fb.expected_limit(HALO, wimp({7: (0.0, 0.0)}), [FLUORINE])
    with pytest.raises(ValueError, match=r"operators\[4\] cannot be free in a limit"):
        fb.expected_limit(HALO, wimp({4: 0.0, 7: 1.0}), [FLUORINE], [O4])


def test_the_error_of_a_coupling_follows_the_square_root():
    size = Size(3.0, 2)
    assert size.error(4.0, 1e-4) == pytest.approx((size.at(4.0001) - size.at(3.9999)) / 2, rel=1e-6, abs=0)


def test_beside_free_coefficients_one_coupling_is_held():
    def left(operators, names):
        return list(without_amplitudes(wimp(operators), specifications(names)))

    assert left({4: 0.0, 7: 1.0}, [O4, O7, "wimp.density", "wimp.mass"]) == [O4, "wimp.mass"]
    assert left({4: 1.0, 7: 1.0}, [O4]) == [O4]
    assert left({7: (1.0, 0.5)}, [O7]) == [f"{O7}[1]"]


def test_a_test_of_the_background_has_no_idle_amplitude_and_no_endless_ratio(monkeypatch):
    monkeypatch.setattr("fbjax.forecast.profile.free_couplings._sizes", lambda *_: (None, None))
    experiment = fb.Experiment("F19", 1.0, (20.0, 50.0), backgrounds=[fb.FlatBackground(1.0)])
    model = hypothesis(HALO, wimp({4: 0.0, 7: 1e-3}), experiment)
    assert against(model, "background", [O7])[0].labels == (O7,)
    assert against(model, "background", [O4])[0].labels == ("strength", O4, O7)


def test_a_counting_limit_on_operator_7_has_its_closed_form_whatever_size_is_given():
    """On a free proton the cross section is (c mu v)^2 / (8 pi), and no events exclude log 10 of them."""
    (speed, d_speed), (cosine, d_cosine) = gauss(60, 0.0, 544.0), gauss(60, -1.0, 1.0)
    weights = np.outer(d_speed * speed**2 * np.exp(-((speed / 220) ** 2)), d_cosine)
    in_lab = np.sqrt(speed[:, None] ** 2 + 230**2 + 460 * np.outer(speed, cosine)) / LIGHT
    sigma_v = (REDUCED * HBAR_C) ** 2 / (8 * np.pi) * np.average(in_lab**3, weights=weights) * LIGHT * 1e5
    events = 0.3 / 50 * sigma_v * 1e6 / 1.007825 * 6.022141e23 * 365.25 * 86400  # for c = 1 GeV^-2

    data = [(HYDROGEN, fb.Counts(0, [1e-7, 20.0]))]
    curves = [fb.limit_curve(HALO, wimp({7: c}), data, [50.0]) for c in (1e-11, 0.0, -1e2)]  # 1e-12 to 1e13 events
    for curve in curves:
        assert curve.valid
        np.testing.assert_allclose(curve.observed, np.sqrt(np.log(10) / events), rtol=1e-3)
        np.testing.assert_allclose(curve.expected[:, 0], curves[0].observed[0], rtol=1e-9)
    assert f"c7_p=n < {curve.observed[0]:.3g} GeV^-2" in repr(curve) and "cm" not in repr(curve)


def test_limits_on_operator_1_are_those_on_sigma_si(tmp_path):
    data = [(HYDROGEN, fb.Events([0.1, 0.5, 0.6]))]
    both = wimp({1: 1e-7}, 50.0), fb.Wimp(50.0)
    coupling, standard = (fb.upper_limit(HALO, each, data, method="maximum_gap") for each in both)
    assert (coupling.high * REDUCED * HBAR_C) ** 2 / np.pi == pytest.approx(standard.high, rel=2e-3, abs=0)
    coupling, standard = (fb.halo_free_limit(each, data, [200.0, 500.0]) for each in both)
    np.testing.assert_allclose(coupling.observed * REDUCED**2 / np.pi, standard.observed, rtol=2e-3)
    fb.save(tmp_path / "limit.nc", coupling)
    assert repr(fb.load(tmp_path / "limit.nc")) == repr(coupling) and "GeV^-2 per day" in repr(coupling)


def test_a_limit_says_what_the_signal_leaves_out_and_that_its_count_diverges():
    target = fb.Target("CF4", missing_responses="omit")
    data = [(fb.Experiment(target, 1.0, (0.0, 50.0), readout="none"), fb.Events([]))]
    model = HALO, wimp(fb.Millicharge(1e-10)), data
    with pytest.warns(fb.FbjaxWarning, match="may diverge"):
        limits = fb.upper_limit(*model, method="maximum_gap"), fb.limit_curve(*model, [50.0], "maximum_gap")
    for limit in limits:
        assert not limit.valid and "leaves out C13" in repr(limit) and "size of charge, in e" in repr(limit)


def on_a_grid(operators):
    """The events (energy, cosine to the laboratory's motion) that `FLUORINE` expects."""
    (energy, d_energy), (cosine, d_cosine) = gauss(24, 20.0, 50.0), gauss(300, -1.0, 1.0)
    directions = np.stack([np.sqrt(1 - cosine**2), cosine, 0 * cosine], axis=-1)
    rates = fb.directional_rate(HALO, wimp(operators), FLUORINE.target, energy[:, None], directions[None], V_LAB)
    return 0.005 * 2 * np.pi * np.outer(d_energy, d_cosine) * np.asarray(rates)


def asimov_sigma(truth, rival):
    """With the rival's size fitted."""
    seen = truth > 0
    return np.sqrt(2 * truth[seen] @ np.log(truth[seen] / rival[seen] * rival.sum() / truth.sum()))


@pytest.mark.parametrize(("true", "rival", "size"), [(7, 4, 1e-2), pytest.param(4, 7, -1e-5, marks=pytest.mark.slow)])
def test_one_operator_is_told_from_another_that_starts_at_zero(true, rival, size):
    truth = {true: size, rival: 0.0}
    question = {f"wimp.operators[{true}]": 0.0}, [f"wimp.operators[{rival}]"]
    found = fb.expected_significance(HALO, wimp(truth), [FLUORINE], *question)
    assert found.valid
    assert found.value == pytest.approx(asimov_sigma(on_a_grid(truth), on_a_grid({true: 0.0, rival: 1.0})), rel=1e-3)


@pytest.mark.slow
def test_observed_tests_and_intervals_are_right_down_to_a_coupling_of_zero():
    random = np.random.default_rng(3)
    directions = random.normal(size=(120, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    energies = random.uniform(20.0, 50.0, 120)
    alone = {4: 1e-5, 7: 0.0}, {4: 0.0, 7: 1e-2}
    rates = np.array([fb.directional_rate(HALO, wimp(c), FLUORINE.target, energies, directions, V_LAB) for c in alone])
    kept = random.uniform(size=120) * rates.sum(axis=0).max() < rates.sum(axis=0)
    counts = np.array([on_a_grid(c).sum() for c in alone])

    def misfit(squares):
        return 2 * (squares @ counts - np.log(squares @ rates[:, kept]).sum())

    def profiled(c7):
        search = {"bounds": (0.0, 10.0), "options": {"xatol": 1e-10}}
        return optimize.minimize_scalar(lambda square: misfit(np.array([square, (c7 / 1e-2) ** 2])), **search).fun

    best = optimize.minimize_scalar(profiled, bounds=(0.0, 0.03), options={"xatol": 1e-10})
    high = optimize.brentq(lambda c7: profiled(c7) - best.fun - stats.chi2.ppf(0.9, 1), best.x, 0.1)
    statistic = profiled(0.0) - best.fun
    assert 0.1 < statistic < 2.7

    data = [(FLUORINE, fb.Events(energies[kept], directions[kept]))]
    for start in (0.0, 1e-8, 1e3):
        model = HALO, wimp({4: 0.0, 7: start}), data
        test = fb.significance(*model, {O7: 0.0}, [O4], toys=0)
        assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=2e-3)
        interval = fb.profile_interval(*model, O7, [O4])
        np.testing.assert_allclose([interval.low, interval.best, interval.high], [0.0, best.x, high], rtol=2e-3)


@pytest.mark.slow
def test_a_coupling_that_interferes_is_fitted_on_both_sides_of_the_fixed_one():
    """Xenon sees mostly the neutron's, so each sign has a minimum. The fit starts in the higher of the two."""
    experiments = [fb.Experiment(name, 1.0, (5.0, 50.0), readout="none", v_lab=V_LAB) for name in ("F19", "Xe131")]
    energy, d_energy = gauss(100, 5.0, 50.0)

    def events(c7, c4):
        particle = wimp({4: c4, 7: c7})
        return np.ravel([d_energy * fb.energy_rate(HALO, particle, one.target, energy, V_LAB) for one in experiments])

    proton, neutron, both = (events(0.0, pair) for pair in ((1.0, 0.0), (0.0, 1.0), (1.0, 1.0)))
    truth = events(1e-3, (1e-7, -1e-6))
    sigmas = [
        asimov_sigma(truth, proton + ratio * (both - proton - neutron) + ratio**2 * neutron)
        for ratio in np.linspace(-2.0, 2.0, 8001)
    ]
    assert min(sigmas[:4000]) > 1.02 * min(sigmas)

    name = f"{O4}[1]"
    found = fb.expected_significance(HALO, wimp({4: (1e-7, -1e-6), 7: 1e-3}), experiments, {O7: 0.0}, [name])
    assert found.valid and found.value == pytest.approx(min(sigmas), rel=1e-3)
