"""Toys that are drawn where a test needs them, and weighted back to the hypotheses under test.

A toy is a Poisson process and some Gaussian outside measurements, so its density is known under any law. Toys drawn in
equal numbers from several laws stand for a hypothesis when each weighs that hypothesis's density over the laws' mean.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq
from scipy.special import logsumexp

from fbjax.forecast.monte_carlo.toy_fits import Study, Toy
from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.newton import compare_upwards
from fbjax.forecast.profile.objective import NO_RATE, Dataset, event_data, predict

_MOST_GAIN = 3.0
_MOST_TILT = 1e8  # enough to remove every event that a statistic can tell from a tie


class Law(NamedTuple):
    """The density p(truth) (p(truth) / p(rival))^tilt, normalised: ``truth`` (n,), leaning away from a rival.

    Its rate is that of the truth times (truth's rate / rival's)^tilt, but at most ``gain`` times. Toys are drawn at
    that greatest rate and thinned. ``surplus`` is what the tilt adds to the expected count.
    """

    truth: Any
    tilt: Any = 0.0
    gain: Any = 1.0
    surplus: Any = 0.0


class Tilts:
    """The laws that lean from ``truth`` (n,) away from ``rival`` (n,), integrated on the nodes of Asimov data.

    They shift the ``ratio``, -2 log L(rival) / L(truth), which a profile likelihood ratio follows to first order.
    ``extra`` is how many more events the rival expects.
    """

    def __init__(self, problem: Problem, asimov: Dataset, truth: np.ndarray, rival: np.ndarray, extra: float):
        self.truth = truth
        own, precisions = jax.device_get(_on_nodes(problem, asimov, truth))
        other = np.asarray(_on_nodes(problem, asimov, rival)[0])
        counts = np.asarray(asimov.volumes) * own
        used = (counts > 0) & (own > NO_RATE)
        self._counts = counts[used]
        self._log_odds = np.log(own[used]) - np.log(np.maximum(other[used], NO_RATE))
        self._pull = precisions @ (truth - rival) ** 2  # the squared distance of the outside measurements' means
        self._extra = extra

    @property
    def spread(self) -> float:
        """The standard deviation of the ratio under the truth."""
        return 2 * np.sqrt(self._counts @ self._log_odds**2 + self._pull)

    def mean(self, tilt: float) -> float:
        """The mean of the ratio. It rises with the tilt."""
        from_events = (self._counts * self._factors(tilt)) @ self._log_odds
        return 2 * (self._extra + from_events) + (1 + 2 * tilt) * self._pull

    def reaching(self, ratio: float) -> float:
        """The tilt at which the mean comes nearest to ``ratio``."""
        if self.mean(0.0) >= ratio:
            return 0.0
        if self.mean(_MOST_TILT) <= ratio:
            return _MOST_TILT
        return np.expm1(brentq(lambda x: self.mean(np.expm1(x)) - ratio, 0.0, np.log1p(2 * _MOST_TILT), xtol=1e-4))

    def law(self, tilt: float) -> Law:
        factors = self._factors(tilt)
        return Law(self.truth, tilt, factors.max(initial=1.0), self._counts @ (factors - 1))

    def _factors(self, tilt: float) -> np.ndarray:
        return np.exp(np.minimum(tilt * self._log_odds, np.log(_MOST_GAIN)))


@eqx.filter_jit
def _on_nodes(problem: Problem, asimov: Dataset, values: Any) -> tuple[Array, Array]:
    return predict(problem, asimov, values)[0], problem.precisions


class Weighted(NamedTuple):
    """T toys, each tested at K strengths."""

    source: np.ndarray  # (T,) the law that drew it
    statistics: np.ndarray  # (T, K)
    converged: np.ndarray  # (T,)
    log_weights: np.ndarray  # (T, 1 + K) for the background, and for the signal at each strength


class Blend:
    """Toys from the ``proposals``, which lean away from ``rival``, weighted to each of ``hypotheses`` (1 + K, n).

    The first hypothesis is the background alone. The others have rising strengths, at which every toy is tested.
    """

    def __init__(
        self,
        problem: Problem,
        species: Sequence[bool],
        hypotheses: np.ndarray,
        proposals: Sequence[Law],
        rival: np.ndarray,
    ):
        self.studies = [Study(problem, law.truth, species, law.gain) for law in proposals]
        self.room = np.max([study.room for study in self.studies], axis=0)
        laws = jax.tree.map(lambda *leaves: np.array(leaves, dtype=float), *proposals, *map(Law, hypotheses))
        start = np.append(rival[0], hypotheses[0, 1:])
        self._tests = [_Test(laws, np.array(k), rival, hypotheses[1:, 0], start) for k in range(len(proposals))]

    def draw(self, key: Array, toys: int, room: Any) -> Weighted:
        """``toys`` toys, or the next multiple of the number of proposals, padded for at least ``room`` events."""
        proposals = len(self.studies)
        each = -(-toys // proposals)
        parts = [
            study.analyse(own_key, each, test, room=np.maximum(room, self.room))
            for study, test, own_key in zip(self.studies, self._tests, jax.random.split(key, proposals), strict=True)
        ]
        statistics, converged, log_densities = map(np.concatenate, zip(*parts, strict=True))
        log_mixture = logsumexp(log_densities[:, :proposals], axis=1, keepdims=True) - np.log(proposals)
        source = np.repeat(np.arange(proposals), each)
        return Weighted(source, statistics, converged, log_densities[:, proposals:] - log_mixture)


class _Test(eqx.Module):
    """Thins a toy to the law ``source`` of ``laws`` (L,), and tests it at the ``strengths`` (K,)."""

    laws: Law
    source: Any
    rival: Any
    strengths: Any
    start: Any

    def __call__(self, problem: Problem, toy: Toy) -> tuple[Array, Array, Array]:
        """The statistics (K,), whether every fit converged, and the log density under each law (L,)."""
        laws = self.laws
        centres = laws.truth + laws.tilt[:, None] * (laws.truth - self.rival[None])
        measurements = toy.measurements(problem, centres[self.source])
        data = event_data(problem, toy.rows, [toy.marks < 1], measurements)

        points = jnp.vstack([laws.truth, self.rival])
        rates, counts = jax.lax.map(lambda values: predict(problem, data, values), points)
        log_rates = jnp.log(jnp.maximum(rates, NO_RATE))
        log_factors = jnp.minimum(laws.tilt[:, None] * (log_rates[:-1] - log_rates[-1:]), jnp.log(laws.gain)[:, None])
        kept = toy.marks < jnp.exp(log_factors[self.source]) / laws.gain[self.source]
        kept &= toy.marks < 1

        of_events = jnp.where(kept[None], log_rates[:-1] + log_factors, 0.0).sum(axis=1) - counts[:-1] - laws.surplus
        of_measurements = -((measurements[None] - centres) ** 2) @ problem.precisions / 2
        thinned = eqx.tree_at(lambda old: old.weights, data, kept.astype(float))
        statistics, converged = compare_upwards(problem, thinned, self.strengths, self.start)
        return statistics, converged, of_events + of_measurements
