"""The three direct inversions against the likelihood, on the same simulated events of the reference case.

    python -m benchmarks.inversions

Every method is judged by its total variation distance from the true halo, after its negative part is cut away. The
inversions get two favours: the integral below threshold is filled in from the standard halo, and each is given the
smoothing that comes closest to the truth. The fit gets neither.
"""

import warnings

import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree
from scipy.special import eval_legendre

import fbjax as fb
from benchmarks import common
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.basis.grid import BallGrid
from fbjax.basis.harmonics import degrees, harmonics
from fbjax.inversion.from_events import speed_acceptance
from fbjax.recoil.kinematics import v_min

COUNTS, SEEDS = (1_000, 10_000, 100_000), 3
WIDTHS, DEGREES, SIZES = (30.0, 40.0, 50.0, 65.0, 80.0, 100.0), (2, 3, 4, 6, 8, 12), (8.0, 10.0, 12.0, 14.0, 18.0)
V_ESC, V_LAB = 544.0, np.array(common.V_LAB)
HALO, WIMP = common.reference_halo(), common.reference_wimp()

GRID = BallGrid(20, 35)
POINTS, VOLUMES = V_ESC * np.asarray(GRID.points).reshape(-1, 3), np.ravel(GRID.weights)
DIRECTIONS, AREAS = sphere(47)
STEP = 4.0
W = STEP * np.arange(-300, 301)


def distance(density, truth):
    first, second = (VOLUMES * np.maximum(np.ravel(g), 0) for g in (density, truth))
    return np.abs(first / first.sum() - second / second.sum()).sum() / 2


def planes(experiment, events):
    """w, direction and weight of points that sample the lab-frame Radon transform: the events, then the filling."""
    w = np.asarray(v_min(WIMP, experiment.target, events.energy[:, None]))[:, 0]
    weights = 1 / np.asarray(speed_acceptance(WIMP, experiment, w))
    hidden, steps = gauss(48, 0.0, float(v_min(WIMP, experiment.target, experiment.energy_range[0])[0]))
    filling = np.outer(steps, AREAS) * np.asarray(
        fb.StandardHalo().radon(hidden[:, None] + DIRECTIONS @ V_LAB, DIRECTIONS)
    )
    filling *= weights.sum() / (2 * np.pi - filling.sum())
    q = np.concatenate([events.direction, np.tile(DIRECTIONS, (len(hidden), 1))])
    return np.append(w, np.repeat(hidden, len(AREAS))), q, np.append(weights, filling)


def bins(w):
    return np.rint((w - W[0]) / STEP).astype(int)


def curvature(histogram, width):
    """The second derivative along w (axis 0) of the density that a histogram samples, smoothed by a Gaussian."""
    return gaussian_filter1d(histogram, width / STEP, axis=0, order=2, truncate=6.0) / STEP**3


def laplacian(w, q, weights):
    """Filtered back-projection, in the Galactic frame, for each width."""
    histogram, rows = np.zeros((len(W), len(AREAS))), bins(POINTS @ DIRECTIONS.T)
    np.add.at(histogram, (bins(w + q @ V_LAB), KDTree(DIRECTIONS).query(q)[1]), weights)
    for width in WIDTHS:
        yield -np.take_along_axis(curvature(histogram, width), rows, 0).sum(1) / (4 * np.pi**2)


def gondolo(w, q, weights):
    """The harmonics of the lab-frame distribution, summed, for each width and highest degree."""
    l, speeds = degrees(max(DEGREES)), np.linalg.norm(POINTS - V_LAB, axis=1)
    histogram = np.zeros((len(W), len(l)))
    np.add.at(histogram, bins(w), weights[:, None] * np.asarray(harmonics(max(DEGREES), q)))
    histogram += (-1.0) ** l * histogram[::-1]
    angular, (t, shares) = np.asarray(harmonics(max(DEGREES), (POINTS - V_LAB) / speeds[:, None])), gauss(64, 0.0, 1.0)
    kernel = shares[:, None] * eval_legendre(l, t[:, None])
    for width in WIDTHS:
        moments = -np.einsum("vth,th->vh", curvature(histogram, width)[bins(np.outer(W, t))], kernel) / (2 * np.pi)
        terms = moments[bins(speeds)] * angular
        yield from (terms[:, l <= top].sum(1) for top in DEGREES)


def fourier_bessel(experiment, events, fill):
    """The paper's inversion. A coefficient does not depend on the others, so one large basis serves for every size."""
    basis = fb.Basis(V_ESC, max(SIZES))
    with warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
        coefficients = fb.invert_events(basis, WIMP, experiment, events, fill=fill).expansion.coefficients
    for size in SIZES:
        yield fb.Expansion(basis, coefficients * (basis.layout.wavenumbers <= size)).density(POINTS)


def compare(count, seed, truth):
    experiment = common.scaled_experiment(HALO, WIMP, count)
    events = fb.simulate(jax.random.key(seed), HALO, WIMP, experiment, count)
    sample = planes(experiment, events)
    best = fb.fit(fb.Likelihood(fb.Basis(V_ESC, 16.0, edge=True), WIMP, [(experiment, events)]), smoothness=0.3)
    estimates = {
        "laplacian": laplacian(*sample),
        "gondolo": gondolo(*sample),
        "fourier_bessel": fourier_bessel(experiment, events, fill=True),
        "fourier_bessel_unfilled": fourier_bessel(experiment, events, fill=False),
        "likelihood": [best.expansion.density(POINTS)],
    }
    errors = {name: min(distance(g, truth) for g in densities) for name, densities in estimates.items()}
    return errors | {"valid_fits": best.valid}


if __name__ == "__main__":
    truth = np.asarray(HALO.density(POINTS))
    figures = {"standard_halo": distance(fb.StandardHalo().density(POINTS), truth)}
    for count in COUNTS:
        rows = [compare(count, seed, truth) for seed in range(SEEDS)]
        figures[count] = {name: round(float(np.mean([row[name] for row in rows])), 3) for name in rows[0]}
    common.record("inversions", figures)
