"""The events in 50 x 20 bins of energy and cosine: the errors of the harmonic series at its worst, and the waits.

python -m benchmarks.binned [accuracy] [speed]
"""

import time
import warnings

import jax
import numpy as np

import fbjax as fb
from benchmarks import common, cygnus
from fbjax._numerics.quadrature import gauss
from fbjax.experiment.detector.counts import cells_of
from fbjax.inference.likelihood.columns import mode_columns
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.rates import rate_factors

COSINES = np.linspace(-1.0, 1.0, 21)
SPEED = 240.0  # of the laboratory, km/s


def _stream_by_quadrature(experiment, wimp, energies, speed, dispersion):
    """For a round stream that meets the laboratory head on at ``speed``, whose Radon transform is a Gaussian."""
    energy, de = gauss(12, energies[:-1], energies[1:])
    cosine, dt = gauss(32, COSINES[:-1], COSINES[1:])
    w = np.asarray(v_min(wimp, experiment.target, energy[..., None]))[..., None]
    weight = de * np.asarray(rate_factors(wimp, experiment.target, energy[..., None]).radon)[..., 0]
    radon = np.exp(-(((w - speed * cosine) / dispersion) ** 2) / 2) / (np.sqrt(2 * np.pi) * dispersion)
    return 2 * np.pi * np.einsum("ek,ekct,ct->ec", weight, radon, dt)


def accuracy():
    """The largest error over the fullest bin, with no angular blur to end the series."""
    wimp, energies = common.reference_wimp(), np.geomspace(3.0, 150.0, 51)
    ideal = fb.Experiment("F19", 1.0, (3.0, 150.0), (0.0, 0.0, SPEED))
    by_series = fb.Experiment("F19", 1.0, (3.0, 150.0), (0.0, 0.0, SPEED), fb.Response(angular_resolution=1e-3))

    def error(experiment, halo, exact):
        return float(np.abs(experiment.expected_counts(halo, wimp, energies, COSINES) - exact).max() / exact.max())

    direct = np.asarray(ideal.expected_counts(fb.StandardHalo(), wimp, energies, COSINES))
    figures = {"standard_halo": error(by_series, fb.StandardHalo(), direct)}
    for dispersion in (40.0, 20.0, 10.0, 3.0):
        stream = fb.GaussianHalo((0.0, 0.0, -150.0), (dispersion,) * 3, 544.0)
        with warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
            exact = _stream_by_quadrature(ideal, wimp, energies, SPEED + 150.0, dispersion)
            figures[f"stream_of_{dispersion:g}_km_s"] = error(ideal, stream, exact)
    return figures


def _processor_seconds(function):
    """Of the first call, with its compilation, and of the next."""
    marks = [time.process_time()]
    for _ in range(2):
        jax.block_until_ready(function())
        marks.append(time.process_time())
    return np.diff(marks).round(3)


def _waits(experiment):
    halo, wimp, basis = fb.StandardHalo(), common.reference_wimp(), fb.Basis(544.0, 18.0, edge=True)
    energies = np.geomspace(*np.asarray(experiment.energy_range), 51)
    cells = cells_of(experiment, energies, COSINES)
    return {
        "standard_halo_s": _processor_seconds(lambda: experiment.expected_counts(halo, wimp, energies, COSINES)),
        "basis_s": _processor_seconds(lambda: mode_columns(experiment, basis, wimp, cells, float, None, False)),
        "modes": basis.size,
    }


def speed():
    ideal = fb.Experiment("F19", 1.0, (3.0, 150.0))
    smeared = fb.Experiment("F19", 1.0, (3.0, 150.0), response=fb.Response(0.1, 20.0, 0.8))
    gas = cygnus.detector(fb.StandardHalo(), common.reference_wimp())
    return {"ideal": _waits(ideal), "smeared": _waits(smeared), "cygnus": _waits(gas)}


if __name__ == "__main__":
    common.run_parts("binned", accuracy, speed)
