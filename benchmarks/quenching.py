"""Rates in keVee against brute force, and simulation against the rate: python -m benchmarks.quenching [part ...]

The gas is He:CF4 at 60:40, with CYGNO's quenching as fitted in antorita/limit_evaluation.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2, norm

import fbjax as fb
from benchmarks import common
from fbjax._numerics.quadrature import frame, gauss
from fbjax.experiment.detector.observations import Observations, complete
from fbjax.experiment.rates.measure import total_rate
from fbjax.recoil.kinematics import energy_limits

GAS = fb.Target({"He": 60.0, "CF4": 40.0})
FITS = {"He": (0.131, 3.76, 0.345), "C": (0.0203, 14.8, 0.306), "F": (0.00857, 27.7, 0.284)}
RANGE = (0.5, 40.0)  # keVee
SIMULATED = 400_000
_ROWS = np.geomspace(0.1, 500.0, 40)  # keV, of the tabulated quenching
_TURN_ON = [0.3, 1.0, 3.0], [0.1, 0.6, 0.9]  # the efficiency against keVee


def fitted(a, b, c, energy):
    g = a * (energy + b * energy**c)
    return g / (1 + g)


QUENCHING = {element: jax.tree_util.Partial(fitted, *fit) for element, fit in FITS.items()}


def _resolution(measured):
    return (0.05**2 + 0.2**2 / measured) ** 0.5


def _plain_factor(kind, element, charge, mass_number):
    """Q(E) of one isotope, in NumPy."""

    def lindhard(energy):
        epsilon = 11.5 * energy / charge ** (7 / 3)
        kg = 0.133 * charge ** (2 / 3) / mass_number**0.5 * (3 * epsilon**0.15 + 0.7 * epsilon**0.6 + epsilon)
        return kg / (1 + kg)

    return {
        "function": lambda energy: fitted(*FITS[element], energy),
        "table": lambda energy: np.interp(energy, _ROWS, fitted(*FITS[element], _ROWS)),
        "lindhard": lindhard,
    }[kind]


def _true_energy(factor, signal):
    return brentq(lambda energy: factor(energy) * energy - signal, 1e-9, 1e4, xtol=1e-14, rtol=1e-14)


def _brute_force(halo, wimp, kind, width, efficiency, measured):
    """The spectrum at ``measured`` keVee and the count per tonne year, by sums over fine grids in true energy."""
    rate, count = np.zeros(len(measured)), 0.0
    endpoints = np.asarray(energy_limits(wimp, GAS, halo.v_esc + np.linalg.norm(common.V_LAB))[1])
    for s, name in enumerate(GAS.names):
        factor = _plain_factor(kind, GAS.elements[s], GAS.charges[s], GAS.mass_numbers[s])
        true_of = partial(_true_energy, factor)

        def spectrum(energy, s=s, name=name):
            return GAS.mass_fractions[s] * np.asarray(fb.energy_rate(halo, wimp, fb.Target(name), energy, common.V_LAB))

        corners = [*_ROWS, *map(true_of, [*RANGE, *_TURN_ON[0]])]
        edges = np.sort(np.minimum(np.append(np.geomspace(1e-6, endpoints[s], 1500), corners), endpoints[s]))
        energy, step = (one.ravel() for one in gauss(4, edges[:-1], edges[1:]))
        mean = factor(energy) * energy
        weight = step * spectrum(energy) * efficiency(mean)
        if width is None:
            true = np.array([true_of(one) for one in measured])
            slope = (factor(true * (1 + 1e-6)) * (1 + 1e-6) - factor(true * (1 - 1e-6)) * (1 - 1e-6)) / 2e-6
            rate += spectrum(true) * efficiency(measured) / slope
            count += weight @ ((mean > RANGE[0]) & (mean < RANGE[1]))
        else:
            sigma = width(mean) * mean
            rate += norm.pdf(measured[:, None], mean, sigma) @ weight
            count += weight @ (norm.sf(RANGE[0], mean, sigma) - norm.sf(RANGE[1], mean, sigma))
    return rate, count


def rates():
    """The largest relative error of the spectrum, wherever it is above 1e-3 of its peak, and that of the count."""
    halo = fb.StandardHalo()
    tables = {element: fb.Table(_ROWS, fitted(*fit, _ROWS), hold_ends=True) for element, fit in FITS.items()}
    quenchings = {"function": QUENCHING, "table": tables, "lindhard": fb.Lindhard()}
    published = {
        "energy_resolution": fb.Measured(_resolution),
        "efficiency": fb.Measured(fb.Table(*_TURN_ON, hold_ends=True)),
    }
    responses = {
        "no resolution": ({}, None, np.ones_like),
        "10%": ({"energy_resolution": 0.1}, lambda mean: 0.1, np.ones_like),
        "curves against keVee": (published, _resolution, lambda mean: np.interp(mean, *_TURN_ON)),
    }
    measured, figures = np.geomspace(*RANGE, 60), {}
    for kind, quenching in quenchings.items():
        for label, (options, width, efficiency) in responses.items():
            response = fb.Response(quenching=quenching, **options)
            experiment = fb.Experiment(GAS, 1.0, RANGE, common.V_LAB, response)
            errors = []
            for wimp in (fb.Wimp(mass, 1e-45) for mass in (2.0, 10.0, 100.0)):
                rate, count = _brute_force(halo, wimp, kind, width, efficiency, measured)
                seen = rate > 1e-3 * rate.max()
                worst = np.abs(np.asarray(experiment.rate(halo, wimp, measured))[seen] / rate[seen] - 1).max()
                errors.append((worst, abs(float(experiment.expected_count(halo, wimp)) / count - 1)))
            figures[f"{kind}, {label}"] = dict(zip(("rate", "count"), np.max(errors, axis=0), strict=True))
    return figures


def _full_detector(halo, wimp):
    core = fb.Measured(fb.Table([1.0, 20.0], [35.0, 12.0], hold_ends=True))
    response = fb.Response(
        energy_resolution=fb.Measured(_resolution),
        angular_resolution={
            "He": fb.RoundBlur([0.0, 10.0, 25.0, 90.0], [1.0, 0.7, 0.05, 0.0]),
            "C": 30.0,
            "F": fb.BlurMixture([core, 60.0], [0.7, 0.3]),
        },
        head_tail=fb.PerEvent([0.55, 0.95], [0.6, 0.4]),
        efficiency=fb.Measured(fb.Table(*_TURN_ON, hold_ends=True)),
        quenching=QUENCHING,
        quenching_scale=0.9,
    )
    run = fb.Run([("2026-05-01", "2026-05-03")], fb.Site(42.4691, 13.5654))
    options = {"response": response, "run": run, "backgrounds": [fb.FlatBackground(0.01)]}
    return common.scaled_experiment(halo, wimp, SIMULATED, {"He": 60.0, "CF4": 40.0}, RANGE, **options)


def simulation():
    """Simulated events against the rate, in bins of their own head-tail probability, energy and direction."""

    halo, wimp = common.reference_halo(), fb.Wimp(15.0, 1e-45)
    experiment = _full_detector(halo, wimp)
    events = fb.simulate(jax.random.key(0), halo, wimp, experiment)
    edges = [np.geomspace(*RANGE, 9), np.linspace(-1, 1, 7), np.array([-np.pi, 0, np.pi])]
    (energy, de), (cosine, dc), (azimuth, da) = (
        gauss(n, one[:-1], one[1:]) for n, one in zip((6, 4, 8), edges, strict=True)
    )
    axes = np.asarray(frame(np.array(common.V_LAB) / np.linalg.norm(common.V_LAB)))
    cosine = cosine.reshape(-1, 1)
    sine = np.sqrt(1 - cosine**2)
    local = np.broadcast_arrays(sine * np.cos(azimuth.ravel()), sine * np.sin(azimuth.ravel()), cosine)
    q = np.stack(local, axis=-1).reshape(-1, 3) @ axes
    # Two times about the middle, half a turn of the Earth apart, stand for so short a run.
    times = np.asarray(experiment.run.intervals).mean() + np.array([-21_600.0, 21_600.0])

    own, expected = experiment.response.head_tail, []
    for chance, share in zip(own.values, own.weights, strict=True):
        rate = 0.0
        for time in times:
            ones = jnp.ones(energy.size)
            directions = jnp.broadcast_to(q, (energy.size, *q.shape))
            rows = Observations(jnp.asarray(energy.ravel()), directions, seconds=time * ones, head_tail=chance * ones)
            rate += np.asarray(total_rate(experiment, halo, wimp, complete(experiment, rows, "galactic"))) / len(times)
        binned = np.einsum("efcdab,ef,cd,ab->eca", rate.reshape(*de.shape, *dc.shape, *da.shape), de, dc, da)
        expected.append(float(experiment.exposure * share) * binned)
    expected = np.array(expected)

    x, y, z = (np.asarray(events.direction) @ axes.T).T
    columns = [np.asarray(events.head_tail), np.asarray(events.energy), z, np.arctan2(y, x)]
    counts = np.histogramdd(columns, [np.array([0.5, 0.75, 1.0]), *edges])[0]
    statistic = np.sum((counts - expected) ** 2 / expected)
    return {
        "events": len(events),
        "bins": expected.size,
        "least_expected": expected.min(),
        "chi_squared": statistic,
        "p_value": chi2.sf(statistic, expected.size),
        "integral_over_count_less_1": expected.sum() / float(experiment.expected_count(halo, wimp)) - 1,
    }


if __name__ == "__main__":
    common.run_parts("quenching", rates, simulation)
