"""Several devices and processes give one device's results, and the hot loops lower for CUDA."""

import re
import socket
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest
from inference_cases import BASIS, MASS, WIMP, ideal, likelihood, smeared, stream_in_xenon, truth, two_targets, xenon

import fbjax as fb
from fbjax.experiment.rates import separable, stored, stream_blocks
from fbjax.inference.fitting import convex
from fbjax.inference.likelihood import assembly, columns, stream_rates
from fbjax.inference.likelihood.affine import AffineRates
from fbjax.inference.sampling import chains, kernel, session, start, surrogate, tuning
from fbjax.inference.sampling.diagnostics import r_hat_and_ess
from fbjax.inference.sampling.sample import plan


@cache
def one_device(prior):
    best = fb.fit(likelihood(500))
    point = 1.1 * best.coefficients
    value, gradient = jax.value_and_grad(likelihood(500).log_prob)(point)
    return best, point, value, gradient, fb.sample(jax.random.key(1), likelihood(500), prior())


def assert_as_one_device(value, gradient, fit, draws, prior=fb.HaloPrior):
    best, _, *expected, posterior = one_device(prior)
    assert value == pytest.approx(float(expected[0]), abs=1e-9)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(fit, best.coefficients, atol=1e-6)
    spread = posterior.coefficients.std((0, 1))
    error = spread * np.sqrt(1 / posterior.ess["coefficients"] + 1 / r_hat_and_ess(draws)[1])
    assert np.abs((draws.mean((0, 1)) - posterior.expansion.coefficients) / error).max() < 4
    # Rare streams give heavy tails, which make a standard deviation noisy.
    widths = [np.ptp(np.quantile(x, [0.16, 0.84], axis=(0, 1)), axis=0) for x in (draws, posterior.coefficients)]
    np.testing.assert_allclose(*widths, rtol=0.2)


@pytest.mark.slow
def test_events_split_across_devices():
    split = fb.Likelihood(BASIS, WIMP, [ideal(500)], devices=jax.devices())
    assert len(split.intensity.terms[0].signal.matrix.sharding.device_set) == len(jax.devices()) > 1
    value, gradient = jax.value_and_grad(split.log_prob)(one_device(fb.HaloPrior)[1])
    draws = fb.sample(jax.random.key(3), split, draws=1000).coefficients
    assert_as_one_device(value, gradient, fb.fit(split).coefficients, draws)


@pytest.mark.slow
def test_two_processes(tmp_path):
    experiment, events = ideal(500)
    given = {"energy": events.energy, "direction": events.direction, "point": one_device(fb.LogNormalPrior)[1]}
    np.savez(tmp_path / "given.npz", exposure=experiment.exposure, v_lab=experiment.v_lab, **given)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, Path(__file__).with_name("distributed_worker.py"), str(port)]
    workers = [subprocess.Popen([*command, rank, tmp_path]) for rank in "01"]
    try:
        assert [worker.wait(400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (dict(np.load(tmp_path / f"{rank}.npz")) for rank in "01")
    np.testing.assert_equal(first, second)
    assert first.pop("devices") == 2
    assert_as_one_device(**first, prior=fb.LogNormalPrior)


def lowered_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)|annotate_device_placement|lapack", text)
    for product in re.findall(r"stablehlo\.dot_general.*xf32>.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product
    return text


def test_the_gradient_lowers_for_cuda(monkeypatch):
    single = fb.Likelihood(BASIS, WIMP, [ideal(500)], dtype="float32")
    monkeypatch.setattr(columns, "BLOCKED_BYTES", 0)
    blocked = fb.Likelihood(BASIS, WIMP, [ideal(500)], dtype="float32")
    monkeypatch.setattr(assembly, "STORED_BYTES", 0)
    for like in (single, blocked, two_targets(), fb.Likelihood(BASIS, WIMP, [ideal(500)])):
        gradient = jax.grad(lambda c, values, like: like.log_prob(c, values), (0, 1))
        assert "dot_general" in lowered_for_cuda(gradient, np.ones(BASIS.size), like.parameters, like)


def test_a_fit_lowers_for_cuda():
    text = lowered_for_cuda(
        lambda design: convex.solve(convex.pose(design, 0.0)), AffineRates(likelihood(500).intensity)
    )
    assert "stablehlo.while" in text


@pytest.mark.parametrize(
    "case",
    [
        lambda: likelihood(500),
        pytest.param(two_targets, marks=pytest.mark.slow),
        pytest.param(stream_in_xenon, marks=pytest.mark.slow),
    ],
    ids=["plain", "mass", "stream"],
)
def test_a_chunk_of_the_sampler_lowers_for_cuda(monkeypatch, case):
    like = case()
    monkeypatch.setattr(tuning, "KEPT", 100)
    begun = start.posterior_density(plan(jax.random.key(0), like, None).latent, like.intensity, 104)
    target = session.Session(jax.random.key(0), begun, session.Settings(4, 200, 0.8), None).target
    dimension, random = len(target.coordinates.offset), np.random.default_rng(0)
    assert isinstance(target.surrogate, surrogate.Compressed)
    schedules = chains._stacked([kernel.draw_schedule(random, dimension, np.zeros(2), 0.9) for _ in range(4)])
    states = kernel.Chain(np.zeros((4, dimension)), np.zeros(4))
    assert "xf32" in lowered_for_cuda(
        partial(chains._walk_all, mesh=None, weighed=begun.streams is None), target, states, schedules
    )


@pytest.mark.slow
def test_the_rates_of_streams_lower_for_cuda():
    like = fb.Likelihood(BASIS, WIMP, [smeared()])
    rates = stream_rates.StreamRates(like.intensity, {}, 544.0)
    for rows in next(iter(rates.rows[0].values())):
        streams = np.full((2, stream_rates.BATCH, 3), 50.0)
        assert "xf32" in lowered_for_cuda(stream_blocks._each, rows.groups[0], *streams, rates.fixed[0][1])


@pytest.mark.slow
def test_the_steps_of_a_table_lower_for_cuda():
    experiment = smeared()[0]
    for source in (BASIS, experiment.backgrounds[1]):
        table, rows = stored.table_of(experiment, source, WIMP), separable.blank_rows(experiment, 8)

        def rates(source, experiment, rows):
            moments = separable._moments(source, experiment, rows)[0]
            harmonics = separable._harmonics(source, moments.shape[1] - 1, rows)
            return separable._series(source, moments, np.eye(8), harmonics, rows)

        assert "dot_general" in lowered_for_cuda(rates, table.source, table.experiment, rows)


def test_a_table_in_the_mass_is_split_across_devices():
    split = fb.Likelihood(BASIS, WIMP, [xenon()], MASS, devices=jax.devices())
    whole = fb.Likelihood(BASIS, WIMP, [xenon()], MASS)
    assert all(len(one.matrix.sharding.device_set) == len(jax.devices()) for one in split.intensity.columns)
    assert split.log_prob(truth(), {"wimp.mass": 70.0}) == pytest.approx(
        float(whole.log_prob(truth(), {"wimp.mass": 70.0})), abs=1e-9
    )
