"""Halos, WIMPs, targets, responses, experiments and events as arguments of jit, vmap and grad, and with units."""

import astropy.units as u
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbjax as fb
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.rates import measure

DIRECTIONS = np.array([[0.0, -1.0, 0.2], [0.3, -1.0, -0.5]])


def setting(x):
    """Every number differs with x, and for x = 1 some are Python integers."""
    halo = fb.Mixture([fb.StandardHalo(238 * x, 544 * x), fb.StandardHalo(170 * x, 500 * x)], [1, x])
    response = fb.Response(0.1 * x, None, 0.8 / x, fb.Table([1, 20 * x], [0.5, 1 / x], hold_ends=True))
    target, background = fb.Target({"He4": 100, "F19": 5 * x}), fb.ExponentialBackground(0.01 * x, 10 * x)
    experiment = fb.Experiment(target, 3 * x, (3 * x, 90 * x), (0, 230 * x, 7), response, backgrounds=[background])
    events = fb.Events([8 * x, 30 * x], DIRECTIONS + x / 10)
    return halo, fb.Wimp(50 * x, 1e-45 * x, 0.3 * x, fn_over_fp=x), experiment, events


def log_likelihood(halo, wimp, experiment, events):
    rates = measure.total_rate(experiment, halo, wimp, observe(experiment, events)[0])
    return jnp.log(rates).sum() - experiment.expected_count(halo, wimp)


@pytest.mark.slow
def test_one_compilation_serves_jit_vmap_and_grad():
    traces = []

    @jax.jit
    def batch(*models):
        traces.append(models)
        return jax.vmap(jax.value_and_grad(lambda model: log_likelihood(*model)))(*models)

    def stacked(*values):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(setting, values))

    values, gradients = batch(stacked(1, 1.1))
    ends = batch(stacked(np.float64(1.1 - 1e-6), 1.1 + 1e-6))[0]
    assert len(traces) == 1
    assert values[0] != values[1]
    # Every leaf moves with x, so this checks the whole gradient along one direction.
    steps = jax.tree.leaves(jax.tree.map(lambda leaf: leaf[1] - leaf[0], stacked(1.1 - 1e-6, 1.1 + 1e-6)))
    change = sum(
        np.sum(np.asarray(slope)[1] * step) for slope, step in zip(jax.tree.leaves(gradients), steps, strict=True)
    )
    assert change == pytest.approx(float(ends[1] - ends[0]), rel=1e-5)


@pytest.mark.slow
def test_a_gradient_reaches_a_number_that_a_function_closes_over():
    """No argument of the compiled calls is traced then."""

    def figures(threshold):
        response = fb.Response(efficiency=lambda energy: jax.nn.sigmoid(energy - threshold))
        experiment = fb.Experiment("F19", 1.0, (3.0, 100.0), readout="none", response=response)
        model = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
        error = fb.fisher(*model, [experiment], ["wimp.sigma_si"]).errors["wimp.sigma_si"]
        return jnp.log(experiment.expected_count(*model) * experiment.rate(*model, 6.0) * error**4)

    assert jax.grad(figures)(5.0) == pytest.approx(float(figures(5.001) - figures(4.999)) / 0.002, rel=1e-5)


def test_objects_are_immutable():
    for model in setting(1):
        with pytest.raises(AttributeError):
            setattr(model, next(iter(vars(model))), 1.0)


SPEED = u.km / u.s
QUANTITIES = {
    "basis": lambda q: fb.Basis(q(544.0, SPEED, u.m / u.s), 5.0),
    "gaussian": lambda q: fb.GaussianHalo(q([0.0, 50.0, 9.0], SPEED, u.m / u.s), q(70.0, SPEED, u.pc / u.Myr)),
    "debris": lambda q: fb.DebrisFlow(q(340.0, SPEED, u.m / u.s), q(50.0, SPEED, u.cm / u.s)),
    "particles": lambda q: fb.ParticleHalo(q([[1.0, 2.0, 3.0]], SPEED, u.m / u.s)),
    "target": lambda q: fb.Target({"He": q(755.0, u.Torr, u.bar), "SF6": 5.0}),
    "site": lambda q: fb.Site(q(42.0, u.deg, u.rad), q(13.0, u.deg, u.arcmin)),
    "response": lambda q: fb.Response(q(0.1, u.one, u.percent), q(20.0, u.deg, u.rad), q(0.8, u.one, u.percent)),
    "table": lambda q: fb.Table(q([1.0, 2.0], u.keV, u.eV), q([30.0, 20.0], u.deg, u.rad)),
    "per event": lambda q: fb.PerEvent(q([30.0, 20.0], u.deg, u.rad)),
    "background": lambda q: fb.FlatBackground(q(2.0, 1 / (u.t * u.yr * u.keV), 1 / (u.kg * u.day * u.keV))),
    "experiment": lambda q: fb.Experiment(
        "F19",
        q(2.0, u.t * u.yr, u.kg * u.day),
        (q(3.0, u.keV, u.eV), q(9.0, u.keV, u.MeV)),
        q([0, 230.0, 0], SPEED, u.m / u.s),
    ),
    "events": lambda q: fb.Events(q([5.0], u.keV, u.MeV), angular_resolution=q([20.0], u.deg, u.rad)),
    "radon": lambda q: fb.StandardHalo().radon(q(100.0, SPEED, u.m / u.s), DIRECTIONS),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_a_quantity_is_converted_or_refused(name):
    build = QUANTITIES[name]
    plain, converted = build(lambda value, *_: value), build(lambda value, unit, other: (value * unit).to(other))
    assert eqx.tree_equal(*jax.device_get((plain, converted)), rtol=1e-12)
    with pytest.raises(ValueError, match="has unit 'K'"):
        build(lambda value, *_: value * u.K)
