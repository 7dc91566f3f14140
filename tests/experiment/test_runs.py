"""Experiments that move with the Earth: run averages, the detector's frame, time harmonics and focusing."""

import brute_force as bf
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fbjax as fb
from fbjax.experiment.detector.observations import lab_velocities, observe
from fbjax.experiment.quadrature.asimov import asimov_nodes
from fbjax.experiment.rates import measure
from fbjax.recoil.deflection import GM_SUN, far_velocity

SITE, SUN = fb.Site(42.4691, 13.5654), np.array([11.1, 250.2, 7.3])
HALO, WIMP, FLUORINE = fb.StandardHalo(), fb.Wimp(50.0, 1e-45), fb.Target("F19")
START, DAY = np.datetime64("2026-01-01", "s"), 86_400
RUN = fb.Run(START + DAY * np.array([[400, 500], [0, 300]]), SITE)
ENERGIES = np.array([3.0, 8.0, 20.0, 45.0, 80.0, 110.0])
TIMES = START + np.array([1.1e5, 3e6, 9e6, 1.4e7, 2.2e7, 3.9e7], dtype=int)
DIRECTIONS = bf.unit(0.4 * np.random.default_rng(0).normal(size=(6, 3)) - bf.unit(SUN))


def detector(run=RUN, energy_range=(3.0, 150.0), **options):
    return fb.Experiment(FLUORINE, 1.0, energy_range, run=run, **options)


@pytest.mark.parametrize(
    "days",
    [
        [[0, 1 / DAY], [2, 2.1]],
        [[150, 150.3], [330, 330.01]],
        [[0, 300], [400, 500]],
        [[0, 1700], [1900, 1901]],
        [[day, day + 0.3] for day in range(200)],
    ],
    ids=["hours", "two seasons", "gaps", "years", "nights"],
)
def test_the_rule_over_a_run_matches_a_dense_sum(days):
    intervals = START + np.rint(DAY * np.array(days)).astype(int)
    run, seconds = fb.Run(intervals, SITE), intervals.astype(float)
    lengths = np.diff(seconds)[:, 0]
    pieces = np.ceil(3000 * lengths / lengths.sum()).astype(int)
    rules = [bf.panels(np.linspace(*pair, count + 1), 6) for pair, count in zip(seconds, pieces, strict=True)]
    times, weights = (np.concatenate(column) for column in zip(*rules, strict=True))
    velocity = np.asarray(fb.lab_velocity(np.resize(times, 20_000), SITE))[: len(times)]

    def rate(v_lab):  # as steep in v_lab as the tail of the standard halo
        return np.exp(v_lab @ np.array([0.3, 1.0, -0.5]) / 100)

    mean = np.asarray(run.epochs.weights) @ rate(SUN + np.asarray(run.epochs.velocity))
    assert mean == pytest.approx(np.average(rate(velocity), weights=weights), rel=1e-5)


@pytest.mark.parametrize("rule", ["epochs", "few_epochs", "daily_epochs"])
def test_each_rule_keeps_the_mean_flux_from_the_sun(rule):
    """By Kepler's second law, the mean of 1 / r^2 over an orbit is 1 / (a^2 sqrt(1 - e^2))."""
    epochs = getattr(fb.Run([(START, START + 31_558_150)], SITE), rule)
    distance = np.linalg.norm(epochs.position, axis=1) / 149_597_870.7
    assert np.asarray(epochs.weights) @ distance**-2 == pytest.approx((1 - 0.0167**2) ** -0.5, rel=1e-4)


def test_directions_in_the_detector_frame():
    galactic, local = (fb.lab_velocity(TIMES, SITE, frame=frame) for frame in ("galactic", "detector"))
    rates = detector().rate(HALO, WIMP, ENERGIES, -local, TIMES, frame="detector")
    np.testing.assert_allclose(
        rates, fb.directional_rate(HALO, WIMP, FLUORINE, ENERGIES, -galactic, galactic), rtol=1e-7
    )


def test_no_time_averages_over_the_live_time():
    times = np.asarray(RUN.seconds_at((np.arange(20_000) + 0.5) / 20_000))
    RUN.require_live(times)
    mean = np.mean(fb.energy_rate(HALO, WIMP, FLUORINE, ENERGIES[:, None], fb.lab_velocity(times, SITE)), axis=1)
    experiment = detector(readout="none", timing=False)
    observations, _ = observe(experiment, fb.Events(ENERGIES, DIRECTIONS, TIMES))
    np.testing.assert_allclose(measure.signal_rate(experiment, HALO, WIMP, observations), mean, atol=2e-6 * mean.max())


@pytest.mark.slow
def test_a_blurred_stream_through_the_year():
    stream = fb.GaussianHalo((100.0, -50.0, -250.0), (90.0, 70.0, 110.0), order=24)
    rates = detector(response=fb.Response(None, 15.0, 0.9)).rate(stream, WIMP, ENERGIES, DIRECTIONS, TIMES)
    points = zip(ENERGIES, DIRECTIONS, np.asarray(fb.lab_velocity(TIMES, SITE)), strict=True)
    exact = [bf.blurred(stream, WIMP, FLUORINE, *point, 15.0, 0.9) for point in points]
    np.testing.assert_allclose(rates, exact, atol=2e-5 * max(exact))


def test_the_matrix_of_a_gas_with_every_effect():
    """Random coefficients weigh all the modes alike, and the reference sums over energy and directions directly."""
    gas, basis, knots = fb.Target({"He4": 9.0, "F19": 1.0}), fb.Basis(544.0, 9.0, edge=True), [5.0, 20.0, 60.0]
    g = fb.Expansion(basis, np.random.default_rng(1).normal(size=basis.size) / np.sqrt(basis.weights))
    widths, kappas, senses = (
        [[0.3, 0.2, 0.1], [0.5, 0.3, 0.2]],
        [[3.0, 10.0, 25.0], [0.0, 2.0, 9.0]],
        [[0.6, 0.8, 0.9]] * 2,
    )

    def tables(rows, wrap=lambda table: table):
        return {name: wrap(fb.Table(knots, row, hold_ends=True)) for name, row in zip(("He", "F"), rows, strict=True)}

    response = fb.Response(tables(widths), tables(kappas, fb.Concentration), tables(senses), {"He": 0.5, "F19": 0.9})
    experiment = fb.Experiment(gas, 1.0, (3.0, 150.0), response=response, run=RUN)
    events = fb.Events([8.0, 15.0, 15.0, 40.0], DIRECTIONS[:4], TIMES[:4], species=["F", "He4", "F19", "He"])
    matrix = measure.signal_matrix(experiment, basis, WIMP, observe(experiment, events)[0])
    exact = []
    for row, (v_lab, s) in enumerate(zip(np.asarray(fb.lab_velocity(TIMES, SITE))[:4], (1, 0, 1, 0), strict=True)):
        end = float(bf.energy_limits(WIMP, gas, 544 + np.linalg.norm(v_lab))[1][s])
        nodes = bf.panels(np.sort([*np.geomspace(1.5, end, 14), *np.minimum(knots, end)]), 5)
        width, kappa, sense = (np.interp(nodes[0], knots, rows[s])[:, None] for rows in (widths, kappas, senses))
        q, solid = bf.cone(v_lab, rings=128, spokes=32)
        cosine = q @ DIRECTIONS[row]
        kernel = sense * bf.von_mises_fisher(kappa, cosine) + (1 - sense) * bf.von_mises_fisher(kappa, -cosine)
        true = (kernel * np.asarray(bf.true_rates(g, WIMP, gas, nodes[0], q, v_lab))[..., s]) @ solid
        exact.append((0.5, 0.9)[s] * bf.smeared(true, nodes, events.energy, width[:, 0])[row])
    np.testing.assert_allclose(matrix @ g.coefficients, exact, rtol=1e-3)


@pytest.mark.parametrize("readout", ["vector", "none", fb.Plane()], ids=["vector", "none", "plane"])
def test_asimov_nodes_integrate_the_rate_to_the_count(readout):
    experiment = detector(readout=readout, response=fb.Response(angular_resolution=30.0 if readout != "vector" else 0))
    observations, weights = asimov_nodes(experiment, HALO, WIMP, energies=16, degree=12)
    total = np.sum(weights * measure.signal_rate(experiment, HALO, WIMP, observations))
    assert total == pytest.approx(float(detector().expected_count(HALO, WIMP)), rel=1e-4)


def test_annual_harmonics_rebuild_the_rate_and_flip_at_low_energy():
    experiment = detector(fb.Run([(START, START + 500 * DAY)]))
    annual = fb.time_harmonics(experiment, HALO, WIMP, ENERGIES, order=6)
    turns = (TIMES - START).astype(float)[:, None] / DAY / annual.period * np.arange(1, 7)
    series = annual.mean + np.sum(annual.amplitude * np.cos(2 * np.pi * turns - np.radians(annual.phase)), axis=-1)
    np.testing.assert_allclose(
        series, fb.energy_rate(HALO, WIMP, FLUORINE, ENERGIES, fb.lab_velocity(TIMES)), rtol=5e-4
    )
    # Fast recoils peak at the start of June, and slow ones half a year later.
    np.testing.assert_allclose(annual.peak[np.array([0, 3]), 0], [152 + 182.6, 152], atol=2)


def test_daily_harmonics_of_the_dipole_follow_the_wind():
    daily = fb.time_harmonics(detector(), HALO, WIMP, 20.0, "day", l_max=1, frame="detector")
    times = START + (np.arange(6) * float(daily.period) * DAY / 6).astype(int)
    wind = -bf.unit(fb.lab_velocity(times, SITE, frame="detector"))
    turns = 2 * np.pi * np.arange(6)[:, None] / 6
    moments = daily.mean + daily.amplitude[:, 0] * np.cos(turns - np.radians(daily.phase[:, 0]))
    np.testing.assert_allclose(bf.unit(moments[:, [3, 1, 2]] * np.array([-1, -1, 1])), wind, atol=3e-3)
    spectrum = fb.energy_rate(HALO, WIMP, FLUORINE, 20.0, fb.lab_velocity(START + DAY // 2))
    assert daily.mean[0] * np.sqrt(4 * np.pi) == pytest.approx(float(spectrum), rel=1e-5)


def test_far_velocity_against_an_integrated_orbit():
    position, v = np.array([1.2e8, -0.8e8, 0.4e8]), SUN + np.array([70.0, -20.0, 35.0])

    def motion(_, state):
        return np.concatenate([state[3:], -GM_SUN * state[:3] / np.linalg.norm(state[:3]) ** 3])

    past = solve_ivp(motion, (0, -1e13), np.concatenate([position, v - SUN]), "DOP853", rtol=1e-11, atol=1e-9).y[3:, -1]
    far, bound = far_velocity(np.stack([v, SUN + 20.0]), position, SUN)
    np.testing.assert_allclose(far[0], SUN + past, atol=1e-4)
    assert bound.tolist() == [False, True]


@pytest.fixture(scope="module")
def small_basis():
    return fb.Basis(544.0, 10.0, l_max=1, edge=True)


def test_reference_focused_densities():
    dates = np.array(["2026-03-01", "2026-09-01"], dtype="datetime64[s]")
    np.testing.assert_allclose(fb.focused_density(HALO, dates), [1.0195, 1.0058], atol=1.5e-4)


@pytest.mark.slow
def test_the_focused_count_holds_the_reference_density(small_basis):
    """The integral of the mean inverse speed over v_min is the density, so an efficiency of 1 / v_min measures it."""
    g, wimp = small_basis.project(HALO), fb.Wimp(1.0, 1e-45)
    target = fb.Target("F19", form_factor=lambda q, _: 1 / q)
    for date, ratio in (("2026-03-01", 1.0195), ("2026-09-01", 1.0058)):
        run = fb.Run([np.datetime64(date, "s") + np.array([0, 60])])
        on, off = (fb.Experiment(target, 1.0, (0.0, 5.0), run=run, focusing=flag) for flag in (True, False))
        assert on.expected_count(g, wimp) / off.expected_count(g, wimp) == pytest.approx(ratio, abs=3e-4)


@pytest.mark.slow
def test_the_focused_matrix_against_plane_integrals(small_basis):
    g = small_basis.project(fb.GaussianHalo((40.0, 30.0, -50.0), (160.0, 160.0, 160.0)))
    experiment = detector(focusing=True)
    rows, _ = observe(experiment, fb.Events(ENERGIES / 2 + 2, DIRECTIONS, TIMES))
    rates = measure.signal_matrix(experiment, small_basis, WIMP, rows) @ g.coefficients
    radius, weight = bf.panels(np.linspace(0, 600, 101), 4)
    turn = 2 * np.pi * np.arange(256)[:, None, None] / 256
    exact, plain = [], []
    for energy, q, velocity, position in zip(rows.energy, DIRECTIONS, rows.velocity, rows.position, strict=True):
        x, y = np.linalg.svd(q[None])[2][1:]
        w = float(bf.v_min(WIMP, FLUORINE, energy)[0] + (SUN + velocity) @ q)
        v = w * q + radius[:, None] * (np.cos(turn) * x + np.sin(turn) * y)
        far, bound = far_velocity(v, position, SUN)
        factor = float(bf.rate_factors(WIMP, FLUORINE, energy).radon[0]) * 2 * np.pi * radius * weight
        exact.append(np.mean(np.where(bound, 0, g.density(far)) @ factor))
        plain.append(np.mean(np.asarray(g.density(v)) @ factor))
    assert np.max(np.abs(np.subtract(exact, plain))) > 5e-3 * max(exact)
    np.testing.assert_allclose(rates, exact, atol=3e-4 * max(exact))


def test_rows_with_no_time_get_the_mean_velocity_only_on_request():
    experiment = detector(timing=False)
    rows, _ = observe(experiment, fb.Events([9.0], DIRECTIONS[:1]))
    with pytest.raises(AssertionError):
        lab_velocities(experiment, rows)
    np.testing.assert_allclose(lab_velocities(experiment, rows, or_mean=True), [SUN])
