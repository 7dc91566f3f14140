"""The limit with no halo assumed, against the case of no directions, which a sum of steps in eta solves."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax.experiment.detector.counts import cells_of
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.rates.one_velocity import SPREAD, velocity_rates

WIMP = fb.Wimp(30.0, 1e-45)
HALO = fb.StandardHalo()
FLUORINE = fb.Target("F19")
V_LAB = np.array([11.1, 250.2, 7.3])
RANGE = (5.0, 60.0)
ENERGY = np.linspace(*RANGE, 20_001)
PER_DAY = 0.3 * 1e-45 / 30.0 * 299_792.458**2 * 1e5 * 86_400  # times eta in s/km
FALL = np.log(10)


def speed_of(energy):
    nucleus = float(FLUORINE.masses[0])
    return 299_792.458 * np.sqrt(2e-6 * nucleus * energy) / (2 * 30.0 * nucleus / (30.0 + nucleus))


def per_eta(energy):
    """The rate for an eta of 1 s/km."""
    rate = fb.energy_rate(HALO, WIMP, FLUORINE, energy, V_LAB)
    return np.asarray(rate / HALO.mean_inverse_speed(speed_of(energy), V_LAB))


def counts_of_steps(speeds):
    """From an eta of 1 s/km up to each speed: that of WIMPs which all have it."""
    return np.interp(speeds, speed_of(ENERGY), integrate.cumulative_trapezoid(per_eta(ENERGY), ENERGY, initial=0.0))


def blind(**options):
    return fb.Experiment(FLUORINE, 1.0, RANGE, V_LAB, readout="none", **options)


def test_with_no_events_the_weakest_limit_is_that_of_a_single_speed():
    speeds = np.array([200.0, 300.0, 700.0])
    limit = fb.halo_free_limit(WIMP, [(blind(), fb.Events([]))], speeds)
    assert limit.valid and "cold streams included" in repr(limit)
    np.testing.assert_allclose(limit.observed, PER_DAY * FALL / counts_of_steps(speeds), rtol=1e-3)


def test_with_events_and_a_background_it_is_that_of_the_best_sum_of_steps():
    seen = np.array([6.0, 7.5, 11.0, 12.0, 25.0, 48.0])
    level, error = 0.06, 0.3
    asked = np.array([190.0, 260.0, 400.0])
    background = fb.FlatBackground(level, scale_error=error)
    limit = fb.halo_free_limit(WIMP, [(blind(backgrounds=[background]), fb.Events(seen))], asked)

    # A step ends at an event or at the speed in question. Each is measured in events, and the background's scale last.
    speeds = np.append(speed_of(seen), asked)
    counts = counts_of_steps(speeds)
    rates = np.column_stack([per_eta(seen)[:, None] * (speed_of(seen)[:, None] <= speeds) / counts, [level] * 6])
    totals = np.append(np.ones(9), level * 55.0)

    def misfit(x):
        return totals @ x - np.log(rates @ x).sum() + ((x[-1] - 1) / error) ** 2 / 2

    options = {"bounds": [(1e-9, None)] * 10, "method": "SLSQP", "options": {"ftol": 1e-12, "maxiter": 500}}
    best = optimize.minimize(misfit, np.ones(10), **options)
    allowed = {"type": "ineq", "fun": lambda x: best.fun + FALL - misfit(x)}
    for speed, found in zip(asked, limit.observed, strict=True):
        eta = np.append((speeds >= speed) / counts, 0.0)
        most = optimize.minimize(lambda x, eta=eta: -eta @ x / eta.max(), best.x, constraints=allowed, **options)
        assert found / (PER_DAY * eta @ most.x) == pytest.approx(1.0, rel=2e-3)
    assert limit.valid


def test_speeds_that_nothing_limits_are_gaps():
    with pytest.warns(FbjaxWarning, match="At 100 km/s: no sensitivity.*At 900 km/s: no bound WIMP"):
        limit = fb.halo_free_limit(WIMP, [(blind(), fb.Events([]))], [100.0, 300.0, 900.0])
    assert limit.gaps.tolist() == [True, False, True] and limit.valid.tolist() == [False, True, False]
    with pytest.raises(ValueError, match="1 events can come neither from a bound WIMP of 5 GeV"):
        fb.halo_free_limit(fb.Wimp(5.0), [(blind(), fb.Events([50.0]))], [300.0])


@pytest.mark.slow
def test_one_velocity_gives_the_rates_of_a_cold_stream():
    """The spread of directions stands for part of the blur."""
    velocity = np.array([120.0, -380.0, 200.0])
    speed = np.linalg.norm(velocity)
    stream = fb.GaussianHalo(V_LAB + velocity, (4.0, 4.0, 4.0), 544.0)

    def detector(blur):
        response = fb.Response(0.15, blur, 0.8, quenching=0.6)
        return fb.Experiment(FLUORINE, 1.0, (3.0, 40.0), V_LAB, response)

    narrow, wide = detector(15.0), detector(np.hypot(15.0, SPREAD))
    events = fb.simulate(jax.random.key(0), stream, WIMP, wide, n=40)
    arguments = narrow, WIMP, np.array([speed]), velocity[None] / speed
    rates = jax.jit(velocity_rates)(*arguments, observe(narrow, events)[0])[:, 0, 0]
    np.testing.assert_allclose(rates, wide.rate(stream, WIMP, events.energy, events.direction), rtol=0.03)

    edges = [3.0, 10.0, 40.0], [-1.0, 0.0, 0.7, 1.0]
    cells = cells_of(narrow, *map(np.array, edges))
    binned = jax.jit(velocity_rates)(*arguments, cells).reshape(2, 3)
    np.testing.assert_allclose(binned, wide.expected_counts(stream, WIMP, *edges), rtol=0.01)


@pytest.mark.slow
def test_directions_strengthen_the_limit_and_it_holds_a_stream():
    response = fb.Response(0.1, 15.0)
    run = fb.Run([("2026-01-01", "2027-01-01")])
    backgrounds = [fb.FlatBackground(1.0, mode="free")]
    experiment = fb.Experiment(FLUORINE, 1.0, RANGE, response=response, run=run, backgrounds=backgrounds)
    unaware = fb.Experiment(FLUORINE, 1.0, RANGE, response=response, run=run, backgrounds=backgrounds, readout="none")
    stream = fb.GaussianHalo((0.0, -150.0, 200.0), (20.0, 20.0, 20.0), 544.0)
    events = fb.simulate(jax.random.key(1), stream, WIMP, experiment)
    speeds = np.array([250.0, 400.0, 600.0])
    limit, weaker = (fb.halo_free_limit(WIMP, [(each, events)], speeds) for each in (experiment, unaware))
    assert limit.valid and weaker.valid and "7 degrees" in limit.covers
    assert np.all(limit.observed > PER_DAY * stream.mean_inverse_speed(speeds, V_LAB))
    assert limit.observed[-1] < 0.7 * weaker.observed[-1]

    counts = fb.Counts.from_events(experiment, events, np.linspace(*RANGE, 12), np.linspace(-1, 1, 9))
    binned = fb.halo_free_limit(WIMP, [(experiment, counts)], speeds)
    assert binned.valid and np.all(binned.observed > PER_DAY * stream.mean_inverse_speed(speeds, V_LAB))
