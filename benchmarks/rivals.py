"""The fit and the sampler against other libraries' solvers and samplers, on the same problems.

    python -m benchmarks.rivals [fit] [posterior]

Each runs in a process of its own, and its time includes compilation.
"""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np

import fbjax as fb
from benchmarks import common
from fbjax._numerics.host_loops import side_by_side
from fbjax.inference.fitting import convex
from fbjax.inference.likelihood.affine import AffineRates
from fbjax.inference.sampling import diagnostics, session, start
from fbjax.inference.sampling.sample import plan

CHAINS, WARMUP, DRAWS = 4, 1000, 500
KEY = jax.random.key(1)


def _likelihood(count, x_max):
    halo, wimp = common.reference_halo(), common.reference_wimp()
    experiment = common.scaled_experiment(halo, wimp, count)
    events = fb.simulate(jax.random.key(0), halo, wimp, experiment, count)
    return jax.block_until_ready(fb.Likelihood(fb.Basis(544.0, x_max, edge=True), wimp, [(experiment, events)]))


def _fits(count):
    import cvxpy

    likelihood = _likelihood(count, 10.5)
    best, seconds = common.timed(lambda: fb.fit(likelihood))
    problem = convex.pose(AffineRates(likelihood.intensity), 0.0)
    rates = np.asarray(problem.affine.rows())[:count]
    counts = np.asarray(jax.grad(lambda x: problem.affine(x)[1])(problem.start))
    nodes, stiffness = np.asarray(jax.jacfwd(problem.nodes)(problem.start)), np.asarray(problem.quadratic_diagonal())

    def objective(x):
        return np.log(rates @ x).sum() - counts @ x - 0.5 * stiffness @ x**2

    def by_clarabel():
        # Rows and columns of like size, which a conic solver needs and which leave the optimum as it is.
        rows = rates / (rates @ problem.start)[:, None]
        scale = 1 / np.sqrt((rows**2).mean(0))
        limits = nodes * scale / np.linalg.norm(nodes * scale, axis=1, keepdims=True)
        y = cvxpy.Variable(len(scale))
        gain = cvxpy.sum(cvxpy.log(rows * scale @ y)) - counts * scale @ y - stiffness * scale**2 / 2 @ cvxpy.square(y)
        posed = cvxpy.Problem(cvxpy.Maximize(gain), [limits @ y >= 0])
        posed.solve(cvxpy.CLARABEL, tol_gap_abs=convex.TOLERANCE)
        return scale * y.value, posed.status

    (x, status), theirs = common.timed(by_clarabel)
    ahead = objective(best.amplitude * best.coefficients) - objective(x)
    return {"modes": len(x), "fbjax_s": seconds, "clarabel_s": theirs, "status": status, "fbjax_ahead_by": ahead}


def fit():
    return {count: common.in_own_process(_fits, count) for count in (1_000, 10_000)}


def _model(likelihood):
    """The posterior as a user would write it. It lacks only the small term for the rate's negative part."""
    import numpyro

    numpyro.factor("events", likelihood.log_prob(fb.LogNormalPrior().model(likelihood.basis), floor=1e-4))


def _ours(likelihood):
    posterior = fb.sample(KEY, likelihood, fb.LogNormalPrior())
    draws = {"coefficients": posterior.coefficients, "amplitude": posterior.amplitudes} | posterior.parameters
    return draws, posterior.divergences


def _nuts(likelihood):
    from numpyro import infer

    kernel = infer.NUTS(_model, target_accept_prob=0.9, init_strategy=infer.init_to_median)
    mcmc = infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
    mcmc.run(KEY, likelihood)
    return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()["diverging"].sum()


def _microcanonical(log_density, starts, describe, steps, draws):
    """BlackJAX's adjusted sampler with its own tuning, at a mean of ``steps`` steps for each draw."""
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as dynamic

    kernel = dynamic.build_kernel(dynamic.make_random_trajectory_length_fn(True))

    @jax.jit
    def chain(position, key):
        keys = jax.random.split(key, 3)
        state = dynamic.init(position, log_density, keys[0])
        state, tuned, _ = blackjax.adjusted_mclmc_find_L_and_step_size(
            kernel, log_density, draws, state, keys[1], 0.9, 0.25, 0.25, target_num_integration_steps=steps
        )
        options = {"inverse_mass_matrix": tuned.inverse_mass_matrix, "integration_steps_params": (steps,)}

        def step(state, key):
            state, info = kernel(key, state, log_density, tuned.step_size, **options)
            return state, (describe(state.position), info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(keys[2], draws))[1]

    chains = side_by_side(lambda pair: chain(*pair), list(zip(starts, jax.random.split(KEY, CHAINS), strict=True)))
    found, divergent = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
    return found, divergent.sum()


def _blackjax_inside(likelihood):
    """BlackJAX in place of our NUTS: after our warm-up, on our surrogate, and spared the exact likelihood."""
    key, latent, settings, *_ = plan(KEY, likelihood, fb.LogNormalPrior())
    run = session.Session(key, start.posterior_density(latent, likelihood.intensity, settings.states), settings, None)
    while run.done < max(run.renewals):
        run.step()
    target = run.target

    def describe(z):
        point, hypers = target.point(z), target.coordinates(target.fast_latent, z)[1]
        return {"coefficients": point.unit, "amplitude": point.amplitude} | {f"prior.{n}": x for n, x in hypers.items()}

    return _microcanonical(lambda z: -target.potential(z), jnp.asarray(run.chains.z), describe, 6.0, 1000)


def _posterior(sampler):
    likelihood = _likelihood(1_000, 10.5)
    (draws, divergences), seconds = common.timed(lambda: sampler(likelihood))
    wanted = [
        np.asarray(draws[name]) for name in ("coefficients", "amplitude", "prior.fluctuation", "prior.smoothness")
    ]
    r_hat, ess = diagnostics.r_hat_and_ess(np.concatenate([np.atleast_3d(x) for x in wanted], axis=2))
    figures = {"s": seconds, "r_hat": r_hat.max(), "ess": ess.min(), "ess_per_s": ess.min() / seconds}
    return figures | {"divergences": divergences, "amplitude": [wanted[1].mean(), wanted[1].std()]}


def posterior():
    figures = {}
    for sampler in (_ours, _blackjax_inside, _nuts):
        os.environ["JAX_NUM_CPU_DEVICES"] = str(CHAINS if sampler is _nuts else 1)  # for NumPyro's parallel chains
        figures[sampler.__name__[1:]] = common.in_own_process(_posterior, sampler)
        print(figures, file=sys.stderr)
    return figures


if __name__ == "__main__":
    common.run_parts("rivals", fit, posterior)
