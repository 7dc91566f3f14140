"""Every public constructor works inside jit, vmap and grad, whether or not its arguments are traced."""

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbjax as fb

DIRECTIONS = np.array([[0.1, -2.0, 0.5], [0.3, -1.0, 0.2], [-0.7, -3.0, 0.1]])
BUMP = np.pad(np.ones((2, 2, 2)), 1)
YEAR = [("2024-01-01", "2024-02-01")]


def data(x):
    experiment = fb.Experiment("F19", x, (3.0, 150.0), backgrounds=[fb.FlatBackground(0.1, mode="free")])
    return [(experiment, fb.Events(x * np.array([5.0, 9.0, 20.0]), DIRECTIONS))]


def full_experiment(x):
    table = fb.Table([0.1, 10.0, 400.0], x * np.array([0.3, 0.2, 0.1]), hold_ends=True)
    backgrounds = [
        fb.SolarNeutrinos(scale=x),
        fb.TabulatedBackground([0.5, 200.0], [x, 1.0]),
        fb.CustomBackground(lambda energy, direction: 1 / energy, scale=x),
    ]
    response = fb.Response(table, {"He": 20 * x, "F": lambda energy: 30.0}, 0.8 * x, table)
    target = fb.Target({"He": 700 * x, "F19": 40.0})
    return fb.Experiment(target, x, (x, 100.0), response=response, run=fb.Run(YEAR), backgrounds=backgrounds)


# Each takes a number near 1.
MAKERS = {
    "Anapole": lambda x: fb.Anapole(x),
    "Basis": lambda x: fb.Basis(544 * x, 6.0, edge=True, axis=(x, 1.0, 0.0)),
    "BinnedBackground": lambda x: fb.BinnedBackground([x, 2.0], [x, 5.0, 9.0], errors=[0.1 * x, 0.0]),
    "BlurMixture": lambda x: fb.BlurMixture([15 * x, 60.0], [0.8 * x, 0.2]),
    "Concentration": lambda x: fb.Concentration(4 * x),
    "Concentration.from_mean_axis_angle": lambda x: fb.Concentration.from_mean_axis_angle([x, 9.0], [50 * x, 20.0]),
    "Counts": lambda x: fb.Counts([[1, 2]], [x, 9.0], [-1.0, x / 2, 1.0]),
    "CustomBackground": lambda x: fb.CustomBackground(lambda energy, direction: 1 / energy, scale=x),
    "DebrisFlow": lambda x: fb.DebrisFlow(340 * x),
    "ElectricDipole": lambda x: fb.ElectricDipole(x),
    "Events": lambda x: fb.Events(x * np.ones(3), x * DIRECTIONS, ["2024-01-05"] * 3, species=["He", "F", "He"]),
    "Events.concatenate": lambda x: fb.Events.concatenate([fb.Events([x], species=["He"])] * 2),
    "Expansion": lambda x: fb.Expansion(fb.Basis(544.0, 4.0), x * np.ones(1)),
    "Experiment": full_experiment,
    "ExponentialBackground": lambda x: fb.ExponentialBackground(x, 5 * x, scale_error=x),
    "FlatBackground": lambda x: fb.FlatBackground(x, scale=x),
    "Free": lambda x: fb.Free(x, 9 * x, log=True, mean=3 * x, sigma=x),
    "GaussianHalo": lambda x: fb.GaussianHalo((0.0, 100 * x, 0.0), 70 * x, 544 * x),
    "GaussianPrior": lambda x: fb.GaussianPrior(fb.StandardHalo(238 * x), fluctuation=x, tolerance=x),
    "GridHalo": lambda x: fb.GridHalo([np.linspace(-200.0, 200.0, 4) * x] * 3, x * BUMP, 544 * x),
    "HaloPrior": lambda x: fb.HaloPrior(smoothness=fb.Free(x, 3.0), amplitude_spread=x),
    "LightMediator": lambda x: fb.LightMediator({8: (x, 0.0)}, 0.01 * x, 0.02 * x),
    "Likelihood": lambda x: fb.Likelihood(fb.Basis(544.0, 4.0), fb.Wimp(50 * x, 1e-45), data(x)),
    "Lindhard": lambda x: fb.Lindhard(0.15 * x),
    "LogNormalPrior": lambda x: fb.LogNormalPrior(smoothness=fb.Free(x, 3.0), amplitude_spread=x),
    "MagneticDipole": lambda x: fb.MagneticDipole(x),
    "Measured": lambda x: fb.Measured(fb.Table([x, 9.0], [0.5, x])),
    "Millicharge": lambda x: fb.Millicharge(x),
    "Mixture": lambda x: fb.Mixture([fb.StandardHalo(238 * x), fb.s1_stream()], [x, 0.2]),
    "Neutrinos": lambda x: (fb.Neutrinos("pep", 1.44, 1e8 * x), fb.Neutrinos("atmosphere", scale=x)),
    "ParametricLikelihood": lambda x: fb.ParametricLikelihood(
        fb.StandardHalo(238 * x), fb.Wimp(50.0, 1e-45), data(x), {"halo.v0": fb.Free(100.0, 400.0)}
    ),
    "ParticleHalo": lambda x: fb.ParticleHalo(100 * x * DIRECTIONS, [x, 2.0, 3.0]),
    "PerEvent": lambda x: fb.PerEvent([0.1 * x, 0.2], [x, 2.0]),
    "Plane": lambda x: fb.Plane((0.0, x, 1.0)),
    "RecoilBackground": lambda x: fb.RecoilBackground({"He": fb.Table([x, 9.0], [x, 0.0]), "F": x}, scale=x),
    "Response": lambda x: fb.Response(0.1 * x, 20 * x, 0.8 * x, lambda energy: energy / (1 + energy)),
    "RoundBlur": lambda x: fb.RoundBlur([0.0, 30 * x, 180.0], [1.0, 0.1 * x, 0.0]),
    "Run": lambda x: fb.Run(YEAR, fb.Site(42.0, 13.0), (11.1, 250 * x, 7.3)),
    "Site": lambda x: fb.Site(42 * x, 13.0),
    "SolarNeutrinos": lambda x: fb.SolarNeutrinos([[0.0, 0.0], [6.0, 1.0], [16.0, 0.0]], 5e6 * x),
    "StandardHalo": lambda x: fb.StandardHalo(238 * x, 544 * x),
    "Table": lambda x: fb.Table([x, 9.0], [0.5, x]),
    "TabulatedBackground": lambda x: fb.TabulatedBackground([x, 9.0], [0.5, x]),
    "Target": lambda x: (fb.Target("F19", spins={"F19": (0.5, 0.4, 0.0)}), fb.Target({"He": 755 * x, "SF6": 5.0})),
    "Wimp": lambda x: fb.Wimp(50 * x, 1e-45, sigma_sd=1e-40 * x, spin_couplings=(x, 0.0)),
    "dark_disk": lambda x: fb.dark_disk(50 * x),
    "s1_stream": lambda x: fb.s1_stream(544 * x),
    "s2_stream": lambda x: fb.s2_stream(544 * x),
    "shm_plus_plus": lambda x: fb.shm_plus_plus(233 * x),
}
# Functions make the results, and the others hold no numbers.
NOT_BUILT_FROM_NUMBERS = """
BinnedMoments Calibration Checkpoint Coverage EventInversion FbjaxWarning Fit Halo HaloFreeLimit Information
LimitCurve ParametricFit ParametricPosterior Posterior Stream StreamSearch TimeHarmonics
"""


def numbers(tree):
    """One number for each array, which changes if the array does."""
    arrays = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return jnp.stack([jnp.where(jnp.isfinite(array), array, 0.0).sum() for array in arrays])


def test_no_class_is_left_out():
    classes = {name for name in fb.__all__ if inspect.isclass(getattr(fb, name))}
    assert classes - set(MAKERS) == set(NOT_BUILT_FROM_NUMBERS.split())


@pytest.mark.parametrize("name", MAKERS)
def test_inside_transformations(name):
    def made(x):
        return numbers(MAKERS[name](x))

    def everything(x):
        return made(1.0), jax.vmap(lambda x: jax.jvp(made, (x,), (1.0,)))(x), jax.grad(lambda x: made(x).sum())(x[0])

    constant, (traced, slope), gradient = jax.jit(everything)(np.ones(1))
    np.testing.assert_allclose(constant, made(1.0), rtol=1e-9)
    np.testing.assert_allclose(traced[0], constant, rtol=1e-9)
    differences = (made(1 + 1e-6) - made(1 - 1e-6)) / 2e-6
    assert np.all(np.abs(slope[0] - differences) <= 1e-6 * (np.abs(constant) + np.abs(differences)))
    np.testing.assert_allclose(gradient, slope.sum(), rtol=1e-9)


@pytest.mark.parametrize(
    ("maker", "message"),
    [
        (lambda x: fb.Target("F19", spins={"F19": (0.5, x, 0.0)}), "spins"),
        (lambda x: fb.Basis(544.0, 6 * x), "x_max"),
        (lambda x: fb.LogNormalPrior(x_max=6 * x), "x_max"),
        (lambda x: fb.Run([(1.7e9, 1.8e9 * x)]), "intervals"),
        (lambda x: fb.SolarNeutrinos([[0.0, 0.0], [6.0, x], [16.0, 0.0]]), "spectrum"),
    ],
)
def test_what_decides_a_shape_or_a_table_cannot_be_traced_and_says_so(maker, message):
    with pytest.raises(TypeError, match=f"{message}.* must be concrete"):
        jax.jit(maker)(1.0)
