"""What samplers return."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.special import expit

from fbjax import _checks
from fbjax._numerics.host_loops import take_rows
from fbjax.basis.distribution import Halo, speed_arguments
from fbjax.basis.expansion import Expansion
from fbjax.experiment.detector.events import Events
from fbjax.inference.priors.streams import Gaussians
from fbjax.inference.results.halo_draws import HaloDraws, halo_draws
from fbjax.inference.results.mean_halo import mean_halo
from fbjax.inference.results.stream import LISTED, Stream, stream_rows_text, summarised
from fbjax.inference.results.summary import Result, elements, unseen_row


def tails(level: float) -> list[float]:
    level = float(_checks.level(level, "level"))
    return [(1 - level) / 2, (1 + level) / 2]


def band(draws: np.ndarray, level: float) -> np.ndarray:
    """The low end, median and high end, (3, ...), of draws (D, ...)."""
    return np.quantile(draws, np.insert(tails(level), 1, 0.5), axis=0)


def _interval_text(draws: Any, form: str = ".4g") -> str:
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return f"{median:{form}} (90%: {low:{form}} to {high:{form}})"


class ParametricPosterior(Result):
    """Draws of a `ParametricLikelihood`'s parameters. Every array of draws has leading axes (chain, draw).

    ``r_hat`` and ``ess`` are the rank-normalised split R-hat and the bulk effective sample size of each quantity.
    ``ess_tail`` is the effective sample size of the ends of its 90% interval; a file of format 1 has none.
    ``prior_share`` is the width of a parameter's 90% interval over its prior's: near 1, it rests on the prior.
    ``stats`` has the sampler's statistics under ArviZ's names, and ``key`` the data of the random key.
    ``signal_found`` is false if the backgrounds alone describe the events; a file of format 1 or 2 does not say.
    ``observed`` are the events of each experiment.
    """

    parameters: dict[str, np.ndarray]
    prior_share: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    stats: dict[str, np.ndarray]
    r_hat: dict[str, np.ndarray]
    ess: dict[str, np.ndarray]
    key: np.ndarray
    warmup: int
    ess_tail: dict[str, np.ndarray] = eqx.field(default_factory=dict, kw_only=True)
    signal_found: bool | None = eqx.field(default=None, kw_only=True)
    observed: tuple[Events, ...] = eqx.field(default=(), kw_only=True)

    @property
    def divergences(self) -> int:
        """How many kept draws diverged."""
        return int(np.sum(self.stats["diverging"]))

    @property
    def max_r_hat(self) -> float:
        """The worst of ``r_hat``."""
        return float(max((np.max(values) for values in self.r_hat.values()), default=np.nan))

    @property
    def min_ess(self) -> float:
        """The least of ``ess``."""
        return float(min((np.min(values) for values in self.ess.values()), default=np.nan))

    @property
    def min_ess_tail(self) -> float:
        """The least of ``ess_tail``."""
        return float(min((np.min(values) for values in self.ess_tail.values()), default=np.nan))

    def interval(self, name: str, level: float = 0.9) -> np.ndarray:
        """The central credible interval at ``level``, (2, ...), in the quantity's own unit.

        ``name`` is that of a parameter, or of an attribute such as ``"amplitude"``.
        """
        if name not in self.parameters and name not in self.r_hat:
            raise ValueError(f"no draws of {name!r}; there are {list(self.r_hat)}")
        draws = self.parameters[name] if name in self.parameters else getattr(self, name)
        return np.quantile(draws, tails(level), axis=(0, 1))

    def _heading(self) -> str:
        return super()._heading() + ", NO SIGNAL" * (self.signal_found is False)

    def _chain_rows(self) -> dict[str, str]:
        chains, draws = self.log_likelihood.shape
        checks = [f"{chains} x {draws} draws", f"R-hat <= {self.max_r_hat:.3f}", f"bulk ESS >= {self.min_ess:.0f}"]
        if self.ess_tail:
            checks.append(f"tail ESS >= {self.min_ess_tail:.0f}")
        checks.append(f"{self.divergences} divergences")
        if "reached_max_treedepth" in self.stats:
            checks.append(f"{np.sum(self.stats['reached_max_treedepth'])} trees at the depth limit")
        return {"chains": ", ".join(checks)}

    def rows(self) -> dict[str, str]:
        shares = {name: f", {share:.0%} of the prior's width" for name, share in elements(self.prior_share).items()}
        rows = {name: _interval_text(x) + shares.get(name, "") for name, x in elements(self.parameters, 2).items()}
        if self.signal_found is False:
            rows = {name: row for name, row in rows.items() if name.startswith("experiments[")}
        return rows | self._chain_rows()


class Posterior(ParametricPosterior):
    """Draws of the halo. ``coefficients`` (chain, draw, P) are the projection of each, streams included, of unit norm.

    ``expansion`` is their mean. ``amplitude`` multiplies the WIMP's density x cross section, and ``cross_section`` is
    the one in cm^2 for which it is 1. With operators that is None: the amplitude multiplies the square of each
    coupling, and ``couplings`` has the fixed ones that are not zero, by name, in ``coupling_unit``. ``parameters``
    includes what the prior learned, such as ``"prior.fluctuation"``.

    ``unseen_fraction`` of each draw's mass is slower in the lab than ``unseen_speed``, where no recoil passes a
    threshold: that part of g, and of the amplitude, is the prior's. That speed is in km/s, and both are (chain, draw).
    ``halo_prior_share`` is the width of the smooth halo's 90% intervals over the prior's, in the mean square.

    If the prior has streams, each draw is ``smooth_coefficients`` plus ``stream_draws``. The first of those are the
    ones that the search found, each with its ``stream_log_odds``; the others are too weak to detect.
    """

    expansion: Expansion
    coefficients: np.ndarray
    amplitudes: np.ndarray
    negative_mass: float
    unseen_speed: np.ndarray
    unseen_fraction: np.ndarray
    prior: Any
    smooth_coefficients: np.ndarray | None = eqx.field(default=None, kw_only=True)
    stream_draws: Gaussians | None = eqx.field(default=None, kw_only=True)
    stream_log_odds: np.ndarray = eqx.field(default_factory=lambda: np.zeros(0), kw_only=True)
    cross_section: float | None = eqx.field(default=None, kw_only=True)
    halo_prior_share: float | None = eqx.field(default=None, kw_only=True)
    couplings: dict[str, float] = eqx.field(default_factory=dict, kw_only=True)
    coupling_unit: str = eqx.field(default="", kw_only=True)

    @property
    def amplitude(self) -> float:
        """The posterior mean of ``amplitudes`` (chain, draw)."""
        return float(np.mean(self.amplitudes))

    @property
    def seen_amplitudes(self) -> np.ndarray:
        """The amplitude times the share of g that is fast enough to be seen, (chain, draw): what the events measure."""
        return self.amplitudes * (1 - self.unseen_fraction)

    def halo_draws(self) -> HaloDraws:
        """All the draws of g, one chain after another."""
        smooth = self.coefficients if self.smooth_coefficients is None else self.smooth_coefficients
        flat = jax.tree.map(lambda x: x.reshape(self.amplitudes.size, *x.shape[2:]), (smooth, self.stream_draws))
        return halo_draws(self.expansion.basis, *flat)

    def _found(self) -> Gaussians | None:
        streams = self.halo_draws().streams
        return streams and take_rows(streams, np.s_[:, : len(self.stream_log_odds)])

    @property
    def halo(self) -> Halo:
        """The posterior mean of g, of unit norm. Unlike ``expansion``, it has the streams as sharp as they are."""
        found = self._found()
        return self.expansion if found is None else mean_halo(self.expansion, found)

    @property
    def streams(self) -> tuple[Stream, ...]:
        """Those that have a probability of 5% or more, the likeliest first."""
        found, streams = self._found(), []
        for k, log_odds in enumerate(self.stream_log_odds):
            present = found.ratio[:, k] > 0  # type: ignore[union-attr]
            probability = max(expit(log_odds), 1 - 1 / len(present)) if present.all() else present.mean()
            if probability >= LISTED:
                streams.append(summarised(probability, *take_rows(found, (present, k))))
        return tuple(sorted(streams, key=Stream.rank))

    def interval(self, name: str, level: float = 0.9) -> np.ndarray:
        """The central credible interval at ``level``, (2, ...), in the quantity's own unit.

        ``name`` is "seen_amplitude", "amplitude", "cross_section" (cm^2), "coefficients", one of ``couplings``, or
        that of a parameter.
        """
        scales = {"seen_amplitude": self.seen_amplitudes, "amplitude": self.amplitudes, "amplitudes": self.amplitudes}
        if self.cross_section is not None:
            scales["cross_section"] = self.cross_section * self.amplitudes
        scales |= self._coupling_draws()
        if name not in scales and name not in self.parameters and name not in self.r_hat:
            raise ValueError(f"no draws of {name!r}; there are {list(dict.fromkeys([*scales, *self.r_hat]))}")
        if name not in scales:
            return super().interval(name, level)
        self._warn_of_no_signal(f"the interval of {name}")
        return np.quantile(scales[name], tails(level))

    def _coupling_draws(self) -> dict[str, np.ndarray]:
        return {name: value * np.sqrt(self.amplitudes) for name, value in self.couplings.items()}

    def _warn_of_no_signal(self, what: str) -> None:
        if self.signal_found is False:
            _checks.warn(f"no signal was found, so {what} is the prior's and no limit: use fb.upper_limit")

    def speed_band(self, speed: ArrayLike, level: float = 0.9) -> np.ndarray:
        """The Galactic-frame speed distribution, in (km/s)^-1, at each ``speed`` (...) in km/s.

        The result, (3, ...), is the low end, median and high end of the central interval at ``level``.
        """
        speed = np.asarray(_checks.non_negative(speed, "speed", "km/s"))
        return band(self.halo_draws().speed_distribution(speed), level)

    def density_band(self, v: ArrayLike, level: float = 0.9) -> np.ndarray:
        """The same, (3, ...) at ``level``, for unit-norm g in (km/s)^-3 at the velocities ``v`` (..., 3) in km/s."""
        v, draws = np.asarray(_checks.vectors(v, "v")), self.halo_draws()
        parts = np.array_split(v.reshape(-1, 3), 1 + v.size // (3 * 2048))
        return np.hstack([band(draws.density(part), level) for part in parts]).reshape(3, *v.shape[:-1])

    def inverse_speed_band(self, v_min: ArrayLike, v_lab: ArrayLike, level: float = 0.9) -> np.ndarray:
        """The same, (3, ...) at ``level``, for amplitude x eta in (km/s)^-1: what a spectrum measures of the halo.

        eta is the mean inverse speed above ``v_min`` (...) in a laboratory that moves at ``v_lab`` (..., 3), in km/s.
        """
        self._warn_of_no_signal("the band of amplitude x eta")
        eta = self.halo_draws().mean_inverse_speed(*map(np.asarray, speed_arguments(v_min, v_lab)))
        return band((eta.T * self.amplitudes.ravel()).T, level)

    def rows(self) -> dict[str, str]:
        model = {"halo": f"{self.coefficients.shape[-1]} modes, {type(self.prior).__name__}"}
        if self.signal_found is False:
            return {"signal": "none found: the halo, the amplitude and the WIMP are not measured"} | super().rows()
        rows = {"seen amplitude": _interval_text(self.seen_amplitudes), "amplitude": _interval_text(self.amplitudes)}
        if self.cross_section is not None:
            rows["cross section"] = f"{_interval_text(self.cross_section * self.amplitudes, '.3g')} cm^2"
        for name, draws in self._coupling_draws().items():
            rows[name] = f"{_interval_text(draws, '.3g')} {self.coupling_unit}"
        rows |= unseen_row(self.unseen_speed, _interval_text(self.unseen_fraction, ".1%"))
        if self.halo_prior_share is not None:
            model["halo"] += f"; its intervals have {self.halo_prior_share:.0%} of the prior's width"
        if self.stream_draws is not None:
            weak = self.halo_draws().streams.ratio[:, len(self.stream_log_odds) :].sum(axis=1)  # type: ignore[union-attr]
            model["undetected streams"] = (
                f"{weak.mean():.1%} of the mass on average, and under {np.quantile(weak, 0.95):.1%} at 95%"
            )
        rows |= model | ({} if self.stream_draws is None else stream_rows_text(self.streams))
        return rows | super().rows() | {"negative mass": f"{self.negative_mass:.1e} in a typical draw"}
