"""Whether the rate of a detector with a full response is right: python -m benchmarks.detector"""

import jax
import numpy as np
from scipy.stats import chi2

import fbjax as fb
from benchmarks import common, cygnus
from fbjax._numerics.quadrature import frame, gauss
from fbjax.experiment.detector.run import SIDEREAL_DAY

SIMULATED = 400_000
ENERGY_EDGES = np.array([6.0, 10.0, 20.0, 33.0, 50.0, 70.0, 100.0])
COSINE_EDGES, AZIMUTH_EDGES = np.linspace(-1, 1, 5), np.array([-np.pi, 0, np.pi])


def _binned_rate(experiment, halo, wimp, spans, axes):
    """Expected events by time, energy, cosine and azimuth, from `Experiment.rate` alone."""
    time, duration = gauss(6, spans[:, 0], spans[:, 1])
    # Pairs of times half a day apart cancel the Earth's rotation, which these few nodes would alias.
    time = np.concatenate([time - SIDEREAL_DAY / 4, time + SIDEREAL_DAY / 4], axis=1)
    duration = np.tile(duration, 2) / (2 * duration.sum())
    rules = [
        gauss(n, edges[:-1], edges[1:]) for n, edges in ((6, ENERGY_EDGES), (5, COSINE_EDGES), (10, AZIMUTH_EDGES))
    ]
    energy, cosine, azimuth = (nodes.ravel() for nodes, _ in rules)
    sine = np.sqrt(1 - cosine**2)[:, None]
    q = np.stack(np.broadcast_arrays(sine * np.cos(azimuth), sine * np.sin(azimuth), cosine[:, None]), axis=-1) @ axes
    rate = experiment.rate(halo, wimp, energy[:, None, None], q, time.reshape(-1, 1, 1, 1))
    weights = [duration, *(weight for _, weight in rules)]
    rate = np.asarray(rate).reshape([length for weight in weights for length in weight.shape])
    return float(experiment.exposure) * np.einsum("tuefcdab,tu,ef,cd,ab->teca", rate, *weights, optimize=True)


def agreement():
    """Simulated events against the rate, and the rate's integral against the count, with every effect on."""
    halo, wimp = common.reference_halo(), common.reference_wimp()
    response = cygnus.response(efficiency=fb.Table([0.0, 10.0, 20.0], [0.0, 0.7, 0.9], hold_ends=True))
    experiment = cygnus.detector(halo, wimp, SIMULATED, response=response, focusing=True)
    events = fb.simulate(jax.random.key(0), halo, wimp, experiment)
    halves = np.asarray(experiment.run.intervals) @ np.array([[1, 0.5, 0.5, 0], [0, 0.5, 0.5, 1]])
    spans, axes = halves.reshape(-1, 2), np.asarray(frame(np.array(common.V_LAB) / np.linalg.norm(common.V_LAB)))
    expected = _binned_rate(experiment, halo, wimp, spans, axes)
    x, y, z = (np.asarray(events.direction) @ axes.T).T
    edges = [np.append(spans[:, 0], spans[-1, 1]), ENERGY_EDGES, COSINE_EDGES, AZIMUTH_EDGES]
    counts = np.histogramdd([np.asarray(events.seconds), np.asarray(events.energy), z, np.arctan2(y, x)], edges)[0]
    statistic = np.sum((counts - expected) ** 2 / expected)
    return {
        "events": len(events),
        "bins": expected.size,
        "chi_squared": statistic,
        "p_value": chi2.sf(statistic, expected.size),
        "integral_over_count_less_1": expected.sum() / float(experiment.expected_count(halo, wimp)) - 1,
    }


if __name__ == "__main__":
    common.run_parts("detector", agreement)
