"""Forecasts from Asimov data: their accuracy, gradients and speed, a published figure, and two design studies.

``python -m benchmarks.forecasts [PART ...]`` runs the named parts, or all. Only ``speed`` is a timing.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import ndtri
from scipy.stats import norm

import fbjax as fb
from benchmarks import cygnus
from benchmarks.common import V_LAB, race, record, reference_halo, reference_wimp
from fbjax._numerics.quadrature import gauss, sphere

SMOOTH = fb.StandardHalo(238.0, 544.0)
FLUORINE = fb.Target("F19")


def detector(exposure=100.0, threshold=5.0, width=0.15, blur=20.0, head_tail=0.8, target=FLUORINE, scale=1.0):
    """With the standard halo, about 1,150 WIMP events, and 475 of a background that is known to 10%."""
    backgrounds = [fb.FlatBackground(0.05, scale=scale, scale_error=0.1)]
    response = fb.Response(width, blur, head_tail)
    return fb.Experiment(target, exposure, (threshold, 100.0), V_LAB, response, backgrounds=backgrounds)


def _difference(matrix, other):
    """The largest difference of two entries, over the root of the product of their diagonal entries."""
    scale = np.sqrt(np.diag(other))
    return float(np.abs((np.asarray(matrix) - other) / np.outer(scale, scale)).max())


def _by_brute_force(halo, wimp, basis):
    """The information of `detector` on the coefficients, from the true rates folded with explicit kernels."""
    (directions, solid), (measured, steps) = sphere(64), gauss(72, np.log(5.0), np.log(100.0))
    measured, along, mass = np.exp(measured), directions @ V_LAB, FLUORINE.masses[0]
    per_root = 299792.458 * np.sqrt(1e-6 * mass / 2) * (1 / mass + 1 / float(wimp.mass))
    log, weights = gauss(96, np.full_like(along, np.log(2.0)), 2 * np.log((544.0 - along) / per_root))
    energy, q = np.exp(np.asarray(log)), directions[:, None]
    w = per_root * np.sqrt(energy) + along[:, None]
    factor = fb.directional_rate(SMOOTH, wimp, FLUORINE, energy, q, V_LAB) / SMOOTH.radon(w, q) * weights * energy
    transforms = np.concatenate([basis.radon(w, q) * basis.weights, halo.radon(w, q)[..., None]], axis=-1)
    kernel = norm.pdf(measured[None, :, None], energy[:, None], 0.15 * energy[:, None])
    sharp = (kernel * np.asarray(factor)[:, None]) @ transforms
    kappa, cosine = np.radians(20.0) ** -2, directions @ directions.T
    blur = kappa / (4 * np.pi * np.sinh(kappa)) * (0.8 * np.exp(kappa * cosine) + 0.2 * np.exp(-kappa * cosine))
    rates = np.tensordot(blur * solid, sharp, 1).reshape(-1, basis.size + 1)
    volumes = 100.0 * np.outer(solid, steps * measured).ravel()
    return (rates[:, :-1].T * volumes / (rates[:, -1] + 0.05 / (4 * np.pi))) @ rates[:, :-1]


def _asimov_hessian(rate, truth, degree, step=None):
    """The Hessian of -log L of Asimov data on a grid in Galactic axes, by JAX or by differences of this ``step``."""
    (directions, solid), (log, steps) = sphere(degree), gauss(48, np.log(5.0), np.log(100.0))
    volumes = 100.0 * np.outer(steps * np.exp(log), solid)
    rates = jax.jit(lambda x: rate(x, np.exp(log)[:, None], directions))
    true = np.asarray(rates(truth))

    def cost(x):
        ratio = rates(x) / true
        return jnp.sum(volumes * true * (ratio - 1 - jnp.log(ratio)))

    if step is None:
        return np.asarray(jax.jit(jax.hessian(cost))(truth))
    moves, signs = step * np.eye(len(truth)), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    sums = [[sum(i * j * cost(truth + i * a + j * b) for i, j in signs) for a in moves] for b in moves]
    return np.array(sums) / (4 * step**2)


def accuracy():
    halo, wimp, basis = reference_halo(), reference_wimp(), fb.Basis(544.0, x_max=12.0)
    matrix = fb.fisher(halo, wimp, [detector()], basis=basis).joint[:-1, :-1]
    figures = {"modes": basis.size, "against_quadrature": _difference(matrix, _by_brute_force(halo, wimp, basis))}

    g = fb.Basis(544.0, x_max=10.0, edge=True).project(halo)
    hessian = _asimov_hessian(lambda x, *at: detector().rate(fb.Expansion(g.basis, x), wimp, *at), g.coefficients, 30)
    figures["coefficients_against_hessian"] = _difference(fb.fisher(g, wimp, [detector()]).joint[:-1, :-1], hessian)

    def of_parameters(x, *at):
        experiment = detector(width=0.15 * x[3], blur=20.0 * x[4], head_tail=0.8 * x[5], scale=x[6])
        return experiment.rate(fb.StandardHalo(238.0 * x[2], 544.0), fb.Wimp(50.0 * x[0], 1e-45 * x[1]), *at)

    response = [f"experiments[0].response.{name}" for name in ("energy_resolution", "angular_resolution", "head_tail")]
    named = fb.fisher(SMOOTH, wimp, [detector()], ["wimp.mass", "wimp.sigma_si", "halo.v0", *response])
    hessian = _asimov_hessian(of_parameters, np.ones(7), 24, 1e-3) + np.diag([0.0] * 6 + [0.1**-2])
    units = np.array([50.0, 1e-45, 238.0, 0.15, 20.0, 0.8, 1.0])
    figures["parameters_against_hessian"] = _difference(named.joint * np.outer(units, units), hessian)
    return figures


def gradients():
    """The largest relative difference from central differences, over the six numbers of a design."""
    wimp, basis = reference_wimp(), fb.Basis(544.0, x_max=9.0)
    stream = fb.Mixture([SMOOTH, fb.DebrisFlow()], [0.8, 0.2])
    forecasts = {
        "mass_error": lambda e: fb.fisher(SMOOTH, wimp, e, ["wimp.mass", "wimp.sigma_si"]).errors["wimp.mass"],
        "modes_measured": lambda e: fb.fisher(SMOOTH, wimp, e, basis=basis).modes_measured(),
        "limit": lambda e: fb.expected_limit(SMOOTH, wimp, e).value,
        "isotropy_exposure": lambda e: fb.required_exposure(SMOOTH, wimp, e, "isotropy").value,
        "flow_significance": lambda e: fb.expected_significance(stream, wimp, e, "stream", ["wimp.mass"]).value,
    }
    figures = {}
    for name, forecast in forecasts.items():

        def logarithm(x, forecast=forecast):
            design = x[:5] * np.array([100.0, 5.0, 0.15, 20.0, 0.8])
            return jnp.log(forecast([detector(*design, fb.Target({"He4": 100.0, "F19": 10.0 * x[5]}))]))

        both = jax.jit(jax.value_and_grad(logarithm))
        differences = np.array([(both(1 + h)[0] - both(1 - h)[0]) / 2e-4 for h in 1e-4 * np.eye(6)])
        gradient = np.asarray(both(np.ones(6))[1])
        # The floor is for the slope of a required exposure in the nominal one, which is zero.
        error = np.abs(gradient - differences) / np.maximum(np.abs(gradient), 1e-6)
        figures[name] = {"slopes_of_logarithms": gradient, "error": error.max()}
    return figures


def speed():
    halo, wimp, basis = reference_halo(), reference_wimp(), fb.Basis(544.0, x_max=19.3)

    def information(experiment):
        return lambda: fb.fisher(halo, wimp, [experiment], basis=basis).matrix

    cases = {"fluorine": information(detector()), "cygnus": information(cygnus.detector(halo, wimp))}
    return {"modes": basis.size} | race(3, **cases)


def _sulphur(**options):
    """The set-up for Morgan, Green and Spooner, Phys. Rev. D 71, 103507: sulphur above 20 keV, with no background."""
    experiment = fb.Experiment(fb.Target("S32"), 1.0, (20.0, 500.0), (10.0, 225.2, 7.2), **options)
    return fb.StandardHalo(220.0, 600.0), fb.Wimp(100.0, 1e-45), experiment


def mean_cosine(toys=4000, most=250):
    """The fewest events with which 95% of experiments reject isotropy at 95% confidence, from directions alone: by
    the mean cosine to the wind if the sense is known, and by its mean modulus if not."""
    isotropic, figures = np.random.default_rng(0).uniform(-1, 1, (toys, most)), {}
    for blur in (0.0, 15.0):
        halo, wimp, experiment = _sulphur(response=fb.Response(angular_resolution=blur))
        directions = fb.simulate(jax.random.key(0), halo, wimp, experiment, toys * most).direction
        cosines = np.reshape(directions @ -experiment.v_lab / np.linalg.norm(experiment.v_lab), (toys, most))
        for readout, fold in (("vector", np.asarray), ("axis", np.abs)):
            signal, null = (np.cumsum(fold(each), axis=1) for each in (cosines, isotropic))
            power = np.mean(signal > np.quantile(null, 0.95, axis=0), axis=0)
            figures[f"{readout}, blur {blur:g}"] = 1 + np.flatnonzero(power >= 0.95)[0]
    return figures


def isotropy():
    """The expected count that `mean_cosine`'s test needs by the likelihood ratio, which also uses the energies."""
    figures, options = {}, {"significance": ndtri(0.95), "power": 0.95, "toys": 4000}
    for readout in ("vector", "axis"):
        figures[readout] = fb.required_exposure(*_sulphur(readout=readout), "isotropy", **options).events
    return figures


def gas_mixture(steps=100):
    """The mixture of helium, SF6 and CF4 that best rejects isotropy, in a vessel of 1,000 m^3 at 760 Torr for 3 years.

    Heavy gas is more target, but shortens the tracks. With n the density of electrons over that of He:SF6 at 755:5,
    the threshold is 6 n keV, the blur 25 sqrt(n) degrees, and the sense is right with a chance of 0.5 + 0.3 / (1 + n).
    """
    wimp, gases, electrons = fb.Wimp(20.0, 1e-44), ("He4", "S[32]F6", "C[12]F4"), np.array([2.0, 70.0, 42.0])

    def loss(logits):
        torr = 760.0 * jax.nn.softmax(logits)
        gas, n = fb.Target(dict(zip(gases, torr, strict=True))), torr @ electrons / 1860.0
        response, tonnes = fb.Response(0.2, 25.0 * jnp.sqrt(n), 0.5 + 0.3 / (1 + n)), gas.gas_density()
        flat = fb.FlatBackground(0.1 / tonnes, mode="free")  # 0.1 per keV and year from the vessel, whatever it holds
        experiment = fb.Experiment(gas, 3 * tonnes, (6.0 * n, 100.0), V_LAB, response, backgrounds=[flat])
        return -fb.expected_significance(SMOOTH, wimp, [experiment], "isotropy").value

    both = jax.jit(jax.value_and_grad(loss))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.6, b2=0.8)
    logits = start = np.log([754.0, 3.0, 3.0])
    state = optimiser.init(logits)
    for _ in range(steps):
        updates, state = optimiser.update(both(logits)[1], state)
        logits = np.asarray(optax.apply_updates(logits, updates))
    grid = [np.log([760 - a - b, a, b]) for a in (0.01, 10, 20, 30) for b in (0.01, 10, 20, 30, 40)]
    points = {"start": start, "optimum": logits, "best_of_grid": min(grid, key=lambda x: float(both(x)[0]))}
    return {name: {"torr": 760 * jax.nn.softmax(x), "sigma": -both(x)[0]} for name, x in points.items()}


def modes():
    """How many of 153 modes are measured to 10%, as one number of `detector` is changed at a time."""
    halo, wimp, basis = reference_halo(), reference_wimp(), fb.Basis(544.0, x_max=14.0)
    scans = {
        "exposure": (10.0, 100.0, 1e3, 1e4),
        "threshold": (2.0, 5.0, 10.0, 20.0),
        "blur": (10.0, 20.0, 40.0, 60.0),
        "width": (0.05, 0.15, 0.3, 0.5),
    }

    def measured(**design):
        return fb.fisher(halo, wimp, [detector(**design)], basis=basis).modes_measured()

    return {name: {value: measured(**{name: value}) for value in values} for name, values in scans.items()}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, accuracy, gradients, mean_cosine, isotropy, gas_mixture, modes)}
    for part in sys.argv[1:] or parts:
        record(f"forecasts_{part}", parts[part]())
