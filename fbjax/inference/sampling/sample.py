"""The posterior, by several chains of NUTS."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.keys import typed_key
from fbjax._numerics.sharding import make_mesh
from fbjax.inference.likelihood.likelihood import Likelihood, ParametricLikelihood, require_likelihood
from fbjax.inference.likelihood.stream_rates import takes_streams
from fbjax.inference.priors.priors import HaloPrior, Prior
from fbjax.inference.sampling.fingerprint import fingerprint
from fbjax.inference.sampling.latent import Latent
from fbjax.inference.sampling.resuming import Keeper
from fbjax.inference.sampling.stream_search import without_streams

CHAINS, WARMUP = 4, 200
MAX_CHAINS = 1024
MAX_DRAWS = 1_000_000  # over all chains
CHECKS = (500, 625, 750, 1000, 1250, 1500, 2000, 2500, 3000, 4000)  # draws of each chain, when the number is left open
MOST_DRAWS = CHECKS[-1]
ACCEPTANCE = 0.8
CHECKPOINT_SECONDS = 5.0


def _latent(likelihood: Any, prior: Prior | None) -> Latent:
    require_likelihood(likelihood, "sample")
    if isinstance(likelihood, Likelihood):
        prior = HaloPrior() if prior is None else prior
        if not isinstance(prior, Prior):
            raise TypeError(f"prior must be an fb.HaloPrior, fb.LogNormalPrior or fb.GaussianPrior, got {prior!r:.80}")
        if not takes_streams(likelihood.intensity):
            prior = without_streams(prior, likelihood.basis)
        return Latent(prior, prior.field(likelihood.basis))
    if prior is not None:
        raise ValueError("a parametric likelihood takes its priors from its free parameters, not from prior=")
    return Latent(None, None)


def require_lengths(chains: int = CHAINS, draws: int | None = None, warmup: int = WARMUP) -> None:
    """Refuse chains that are too many or too long, whatever the likelihood."""
    most = MAX_DRAWS // _checks.integer(chains, "chains", 1, MAX_CHAINS)
    _checks.integer(warmup, "warmup", 1, most)
    if draws is not None:
        _checks.integer(draws, "draws", 1, most)


class Plan(NamedTuple):
    """The arguments of `sample`, checked."""

    key: Array
    latent: Latent
    settings: Any
    mesh: Any
    keeper: Keeper | None


def plan(
    key: Array,
    likelihood: Any,
    prior: Prior | None,
    chains: int = CHAINS,
    draws: int | None = None,
    warmup: int = WARMUP,
    target_accept: float | None = None,
    checkpoint: Any = None,
    devices: Sequence[Any] | None = None,
) -> Plan:
    """Refuse all that `sample` can tell to be wrong without sampling: settings, memory and the checkpoint."""
    from fbjax.inference.sampling.session import Settings

    key, latent, mesh = typed_key(key), _latent(likelihood, prior), make_mesh(devices)
    intensity = likelihood.intensity
    require_lengths(chains, draws, warmup)
    if mesh is not None and (chains % mesh.size or intensity.mesh is not None):
        raise ValueError(f"{mesh.size} devices need a multiple of that many chains, not {chains}, and events not split")

    most = draws or MOST_DRAWS
    width = latent.modes + (likelihood.basis.size if isinstance(likelihood, Likelihood) else 0) + 16
    size = 8.0 * (8 * chains * most * width + 3 * min(intensity.rows, 2**15) * latent.modes)
    _checks.require_memory(size, f"{chains} chains of {most:,} draws", "use fewer draws, or a smaller basis")

    acceptance = ACCEPTANCE if target_accept is None else float(_checks.level(target_accept, "target_accept"))
    settings = Settings(int(chains), int(warmup), acceptance)
    if checkpoint is None:
        return Plan(key, latent, settings, mesh, None)
    mark = fingerprint(intensity, jax.random.key_data(key), latent, settings)
    return Plan(key, latent, settings, mesh, Keeper(checkpoint, mark, mesh or intensity.mesh, CHECKPOINT_SECONDS))


def sample(
    key: Array,
    likelihood: Likelihood | ParametricLikelihood,
    prior: Prior | None = None,
    *,
    chains: int = CHAINS,
    draws: int | None = None,
    warmup: int = WARMUP,
    target_accept: float | None = None,
    progress: bool = False,
    checkpoint: Any = None,
    devices: Sequence[Any] | None = None,
) -> Any:
    """Draw from the posterior: a `Posterior` for a `Likelihood`, and a `ParametricPosterior` for the other kind.

    Args:
        prior: a `HaloPrior`, which is the default, a `LogNormalPrior` or a `GaussianPrior`. Beside `Counts` in bins of
            the cosine the default has no streams.
        chains: how many are run.
        draws: for each chain. By default 500, and then more, up to 4,000, until R-hat and both ESS pass.
        warmup: draws of each chain that adapt the sampler and are thrown away.
        target_accept: nearer 1 gives smaller steps; by default 0.8. A step is cut anyway where the posterior is stiff.
        progress: whether to show what is being done, and a bar for the draws.
        checkpoint: an `fb.Checkpoint`. A run that finds its own state there goes on from it, to the same result.
        devices: spread the chains over these, such as ``jax.devices()``.

    Example:
        >>> import jax, fbjax as fb
        >>> halo, wimp = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
        >>> experiment = fb.Experiment("F19", exposure=25.0, energy_range=(3.0, 150.0))
        >>> data = [(experiment, fb.simulate(jax.random.key(0), halo, wimp, experiment, n=300))]
        >>> likelihood = fb.Likelihood(fb.Basis(544.0, x_max=7.0, edge=True), wimp, data)
        >>> posterior = fb.sample(jax.random.key(1), likelihood)
        >>> posterior.valid, posterior.speed_band([200.0, 400.0]).shape  # low, median and high at each speed
        (True, (3, 2))
    """
    # NumPyro takes a second to import, which a fit need not wait for.
    from fbjax.inference.sampling import outcome, session, start

    arguments = chains, draws, warmup, target_accept, checkpoint, devices
    with stages.shown(progress):
        with stages.stage("Finding the posterior's peak"):
            key, latent, settings, mesh, keeper = plan(key, likelihood, prior, *arguments)
            if (begun := start.posterior_density(latent, likelihood.intensity, settings.states)) is None:
                raise ValueError(start.NO_START.format(float(likelihood.wimp.mass)))
            run = session.Session(key, begun, settings, mesh)
            if keeper is not None:
                keeper.resume(run)
        diagnostics = _drive(run, draws, keeper, outcome.settled)
        with stages.stage("Judging the chains"):
            return outcome.conclude(key, likelihood, latent, run, draws, diagnostics)


def _drive(run: Any, draws: int | None, keeper: Keeper | None, settled: Any) -> Any:
    """Take steps until there are enough. Gives the diagnostics of the kept draws, if those ended the run."""

    def goal() -> int:
        return draws or next(check for check in CHECKS if check >= min(run.draws, MOST_DRAWS))

    with stages.stage("Warming up", run.warmup_draws + goal()) as stage:
        while run.draws < (draws or MOST_DRAWS):
            if run.draws >= goal() and (diagnostics := settled(run)):
                return diagnostics
            run.step()
            stage.name = "Sampling" if run.done >= run.warmup_chunks else "Warming up"
            stage.total = run.warmup_draws + max(goal(), run.draws)
            stage.done = run.taken
            if keeper is not None:
                keeper.save_if_due(run)
    return None
