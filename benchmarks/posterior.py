"""The reference posterior at 10,000 events: python -m benchmarks.posterior"""

import jax

import fbjax as fb
from benchmarks import common


def reference():
    halo, wimp, basis = common.reference_halo(), common.reference_wimp(), fb.Basis(544.0, 18.0, edge=True)
    experiment = common.scaled_experiment(halo, wimp, 10_000)
    events = fb.simulate(jax.random.key(0), halo, wimp, experiment)
    likelihood, build = common.timed(lambda: fb.Likelihood(basis, wimp, [(experiment, events)]))
    posterior, first = common.timed(lambda: fb.sample(jax.random.key(100), likelihood))
    again = common.timed(lambda: fb.sample(jax.random.key(100), likelihood))[1]
    times = {"build_s": build, "first_s": first, "run_s": again}
    return times | common.chain_figures(posterior) | {"error": fb.total_variation(posterior.expansion, halo)}


if __name__ == "__main__":
    common.run_parts("posterior", reference)
