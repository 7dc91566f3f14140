"""The likelihood's gradient, the constrained fit, and a million events.

python -m benchmarks.likelihood [gradient] [fit] [scale]
"""

import jax
import numpy as np

import fbjax as fb
from benchmarks import common
from fbjax.inference.fitting import convex
from fbjax.inference.likelihood.affine import AffineRates


def _data(count):
    halo, wimp = common.reference_halo(), common.reference_wimp()
    experiment = common.scaled_experiment(halo, wimp, count)
    return wimp, [(experiment, fb.simulate(jax.random.key(0), halo, wimp, experiment, count))]


def gradient():
    """The baseline is one product of the double-precision matrix with a vector, jitted, and also by NumPy's BLAS."""
    basis, case = fb.Basis(544.0, 17.5, edge=True), _data(100_000)
    double, single = (fb.Likelihood(basis, *case, dtype=dtype) for dtype in ("float64", "float32"))
    c = convex.pose(AffineRates(double.intensity), 0.0).start
    host = np.random.default_rng(0).standard_normal((100_000, basis.size))
    matrix, product, host_c = jax.device_put(host), jax.jit(jax.numpy.matmul), np.asarray(c)
    value_and_gradient = jax.jit(jax.value_and_grad(lambda c, likelihood: likelihood.log_prob(c)))
    times = common.race(
        41,
        xla_pass=lambda: product(matrix, c),
        double=lambda: value_and_gradient(c, double),
        single=lambda: value_and_gradient(c, single),
    )
    times |= common.race(41, blas_pass=lambda: host @ host_c)  # apart, since its idle threads spin
    (exact, slope), (rounded, other) = value_and_gradient(c, double), value_and_gradient(c, single)
    return {
        "modes": basis.size,
        "times": times,
        "passes": {
            f"{name}_over_{base}": {call: times[name][call] / times[base]["run_s"] for call in ("first_s", "run_s")}
            for name in ("double", "single")
            for base in ("xla_pass", "blas_pass")
        },
        "single_error": {"value": abs(rounded - exact), "gradient": np.abs(other - slope).max() / np.abs(slope).max()},
    }


def fit():
    likelihood = fb.Likelihood(fb.Basis(544.0, 10.5, edge=True), *_data(10_000))
    times = common.race(7, fit=lambda: fb.fit(likelihood))["fit"]
    return {"modes": likelihood.basis.size, "steps": fb.fit(likelihood).steps} | times


def _large(count):
    basis, case = fb.Basis(544.0, 30.0, edge=True), _data(count)
    likelihood, build = common.timed(lambda: fb.Likelihood(basis, *case))
    c = convex.pose(AffineRates(likelihood.intensity), 0.0).start
    value_and_gradient = jax.jit(jax.value_and_grad(lambda c, likelihood: likelihood.log_prob(c)))
    times = common.race(3, gradient=lambda: value_and_gradient(c, likelihood))
    best, seconds = common.timed(lambda: fb.fit(likelihood))
    outcome = {"s": seconds, "valid": best.valid, "steps": best.steps, "message": best.message}
    outcome["error"] = float(fb.total_variation(best.expansion, common.reference_halo()))
    return {"modes": basis.size, "build_s": build, "fit": outcome, "peak_gb": common.peak_memory_gb()} | times


def scale():
    return {count: common.in_own_process(_large, count) for count in (100_000, 1_000_000)}


if __name__ == "__main__":
    common.run_parts("likelihood", gradient, fit, scale)
