import jax
import made_results as made
import numpy as np
import pytest
from scipy import stats

import fbjax as fb
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.quadrature import bins
from fbjax.inference.calibration import replicas


def test_right_model_passes_and_its_cells_add_up(case):
    likelihood = case.likelihood()
    fit = made.fit(likelihood, case.halo)
    check = fb.predictive_check(likelihood, fit)
    assert check.valid and min(check.p_values.values()) > 0.05
    total = float(likelihood.expected_count(fit.coefficients))
    assert total == pytest.approx(2000, rel=1e-2)
    assert check.energy[0].expected.sum() == pytest.approx(total, rel=1e-5)
    assert check.direction[0].expected.sum() == pytest.approx(total, rel=2e-3)
    assert check.energy[0].observed.sum() == check.direction[0].observed.sum() == 2000
    assert fb.predictive_check(likelihood, fit).p_values == check.p_values


@pytest.mark.parametrize("fault", ["reversed", "turned", "lighter", "fainter"])
def test_wrong_model_fails_the_test_that_it_should(case, fault):
    x, y, z = case.direction.T
    energy, direction = case.energy, case.flipped if fault == "reversed" else case.direction
    if fault == "turned":  # by 15 degrees, where that keeps an event within reach
        turned = np.stack([x, 0.966 * y - 0.259 * z, 0.259 * y + 0.966 * z], axis=1)
        direction = np.where(energy[:, None] < 30, turned, direction)
    if fault == "lighter":
        energy, direction = case.recoils(np.random.default_rng(2), 2000, mass=30.0)
    likelihood = case.likelihood(energy, direction)
    check = fb.predictive_check(likelihood, made.posterior(likelihood, case.halo, 1.25 if fault == "fainter" else 1))
    failed, passed = ("direction", "energy") if fault in ("reversed", "turned") else ("energy", "direction")
    assert not check.valid and failed in check.message and check.p_values[failed] < 1e-3
    assert fault == "lighter" or check.p_values[passed] > 0.05


def test_a_few_events_beyond_the_tail_fail_its_own_test_only():
    random, means = np.random.default_rng(0), np.append(np.geomspace(900, 0.4, 26), np.full(6, 0.15))
    p = [replicas.tail_p_value(random.poisson(means), means[None], random) for _ in range(60)]
    assert np.mean(np.less(p, 0.1)) < 0.2
    observed = np.round(means).astype(int) + 2 * (np.arange(32) >= 27)
    assert (
        replicas.tail_p_value(observed, means[None], random)
        < 1e-3
        < 0.05
        < replicas.energy_p_value(observed, means[None], random)
    )


@pytest.mark.slow
def test_a_modulation_of_the_wrong_phase_fails_the_test_in_time(case):
    run = fb.Run([("2026-01-01", "2028-01-01")])
    experiment = fb.Experiment("F19", 30_000.0, (30.0, 150.0), run=run, readout="none")
    count = round(float(experiment.expected_count(case.halo, case.wimp)))
    events = fb.simulate(jax.random.key(0), case.halo, case.wimp, experiment, count)
    start = np.datetime64("2026-01-01", "us")
    later = start + (events.time - start + np.timedelta64(182, "D")) % np.timedelta64(730, "D")
    for time, passes in ((events.time, True), (later, False)):
        data = [(experiment, fb.Events(np.minimum(events.energy, 100.0), time=time)[np.asarray(events.energy) < 100])]
        likelihood = fb.ParametricLikelihood(case.halo, case.wimp, data, {"wimp.sigma_si": fb.Free(1e-46, 1e-44)})
        p_value = fb.predictive_check(likelihood, made.fit(likelihood)).p_values["time of year"]
        assert p_value > 0.01 if passes else p_value < 1e-3


@pytest.mark.parametrize("count", [30, 3000])
def test_p_values_are_uniform_under_the_truth(count, monkeypatch):
    monkeypatch.setattr(replicas, "REPLICAS", 200)
    random = np.random.default_rng(0)
    spectrum, sky = count * random.dirichlet(np.ones(16)), count * random.dirichlet(np.ones(216)).reshape(3, 6, 12)
    for test, means in ((replicas.energy_p_value, spectrum), (replicas.direction_p_value, sky)):
        p = [test(random.poisson(means), means[None], random) for _ in range(150)]
        assert stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "readout", ["vector", "axis", (True, (0, 0.6, 0.8)), (False, (0, 0.6, 0.8)), (True, (0, 1, 0))]
)
def test_events_fall_in_the_cells_that_the_rule_integrates(readout):
    """A density with no symmetry, drawn by rejection, against the rule's integral of it; axes point to one side."""
    random, slope = np.random.default_rng(3), np.array([0.5, -0.6, 0.3])
    readout = readout if isinstance(readout, str) else fb.Plane(readout[1], readout[0], "galactic")
    experiment = fb.Experiment("F19", 1.0, (1.0, 2.0), v_lab=(0, 240, 0), readout=readout)
    q, normal = random.normal(size=(100_000, 3)), None
    if experiment.plane is not None:
        normal = np.broadcast_to(experiment.plane.normal, q.shape)
        q -= normal * np.sum(q * normal, axis=1, keepdims=True)
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    kept = 3.5 * random.random(len(q)) < (1 + q @ slope) ** 2
    sensed = readout == "vector" or getattr(readout, "sense", False)
    q = q if sensed else q * np.sign(q[:, 2:])
    seen = Observations(random.uniform(1, 2, kept.sum()), q[kept], None if normal is None else normal[kept])
    bands, edges = np.array([1.0, 1.3, 2.0]), bins.direction_edges(experiment, 100)
    rule = bins.cell_rule(experiment, bands, edges, 0)
    along = (rule.states.direction @ slope).reshape(-1, *rule.points.shape)
    density = (1 + 2 * sensed * along + along**2) * len(q) / 3.5 / (4 * np.pi if normal is None else 2 * np.pi)
    expected = np.einsum("ie,t,tjk,jk->ij", rule.weights, rule.shares, density, rule.points).ravel()
    observed = bins.direction_counts(experiment, seen, bands, edges).ravel()
    assert stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), len(observed)) > 0.01


def test_each_draw_has_its_own_mass_component_and_background(case):
    background = fb.FlatBackground(0.02, mode="free")
    experiment = fb.Experiment("F19", 100.0, (3.0, 150.0), readout="none", backgrounds=[background])
    likelihood = fb.Likelihood(
        case.basis,
        case.wimp,
        [(experiment, fb.Events(case.energy[:1]))],
        {"wimp.mass": fb.Free(10, 500)},
        component=fb.StandardHalo(150.0, 544.0),
    )
    scale = "experiments[0].backgrounds[0].scale"
    posterior = made.posterior(likelihood, case.halo, 0.7, {"wimp.mass": 80.0, scale: 2.0}, spread=0.1)
    check = fb.predictive_check(likelihood, posterior, draws=2)
    for counts, place in zip(check.energy[0].expected, [(0, 0), (-1, -1)], strict=True):
        values = {name: x[place] for name, x in posterior.parameters.items()}
        coefficients = posterior.amplitudes[place] * posterior.coefficients[place]
        assert counts.sum() == pytest.approx(float(likelihood.expected_count(coefficients, values)), rel=1e-4)
    assert check.direction == (None,) and not check.valid


def test_bad_input(case):
    likelihood = case.likelihood()
    other = fb.Likelihood(case.basis, case.wimp, likelihood.data, {"wimp.mass": fb.Free(10, 500)})
    with pytest.raises(ValueError, match=r"not of this likelihood.*wimp.mass"):
        fb.predictive_check(other, made.fit(likelihood, case.halo))
    with pytest.raises(TypeError, match=r"result of fb.fit or fb.sample"):
        fb.predictive_check(likelihood, case.halo)
    with pytest.raises(ValueError, match="draws must be from 1"):
        fb.predictive_check(likelihood, made.fit(likelihood, case.halo), draws=0)
    with pytest.raises(ValueError, match="not finite"):
        fb.predictive_check(likelihood, made.posterior(likelihood, case.halo, np.nan))
