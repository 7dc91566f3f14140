"""The intervals of two models that are not the default, which `benchmarks.trust` tests.

python -m benchmarks.calibration [gaussian] [wrong_halo]
"""

import jax
import numpy as np

import fbjax as fb
from benchmarks import common
from benchmarks.halo_toys import MASS, WIMP, three_targets

SHORT = {"chains": 2, "draws": 250, "progress": True}  # enough for a rank or a 90% interval, though not for `valid`


def gaussian():
    """The Gaussian prior, on the reference halo: its intervals on the coefficients, and its bands."""
    halo, basis = common.reference_halo(), fb.Basis(544.0, 14.0, edge=True)
    experiment, speeds = common.scaled_experiment(halo, WIMP, 1000), np.linspace(130.0, 540.0, 40)
    truth, curve, rows = basis.project(halo).normalized().coefficients, halo.speed_distribution(speeds), []
    for key in jax.random.split(jax.random.key(5), 5):
        likelihood = fb.Likelihood(basis, WIMP, [(experiment, fb.simulate(key, halo, WIMP, experiment, 1000))])
        posterior = fb.sample(key, likelihood, fb.GaussianPrior())
        (low, high), band = np.quantile(posterior.coefficients, [0.05, 0.95], (0, 1)), posterior.speed_band(speeds)
        held = np.mean((low < truth) & (truth < high)), np.mean((band[0] < curve) & (curve < band[2]))
        rows.append([*held, posterior.negative_mass, posterior.valid])
    return dict(zip(("coefficients_held", "band_held", "negative_mass", "valid"), np.mean(rows, 0), strict=True))


def wrong_halo():
    """The mass from three targets, with the standard halo wrongly assumed."""
    halo, free = common.reference_halo(), MASS | {"wimp.sigma_si": fb.Free(1e-47, 1e-43, log=True)}
    result = fb.coverage(jax.random.key(4), halo, fb.StandardHalo(), WIMP, three_targets(halo), free, runs=20, **SHORT)
    medians = result.intervals["wimp.mass"][:, 1]
    return {
        "held_of_20": result.held["wimp.mass"].sum(),
        "width_gev": result.widths["wimp.mass"],
        "median_gev": {"mean": medians.mean(), "scatter": medians.std(ddof=1)},
    }


if __name__ == "__main__":
    common.run_parts("calibration", gaussian, wrong_halo)
