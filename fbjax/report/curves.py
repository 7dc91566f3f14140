"""Curves of the halo with their bands, as pictures and as tables."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

from fbjax import _checks
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Expansion
from fbjax.forecast.profile.hypothesis import sole_coupling
from fbjax.inference.priors.priors import GaussianPrior
from fbjax.inference.results.draws import Ensemble, ensemble
from fbjax.inference.results.halo_draws import halo_draws
from fbjax.inference.results.posteriors import Posterior
from fbjax.recoil.coupling_list import coupling_names
from fbjax.recoil.earth import SUN_VELOCITY
from fbjax.report import canvas

_DRAWS, _PRIOR_DRAWS = 1000, 200
_LEVELS = {"low_90": 0.05, "low_68": 0.16, "high_68": 0.84, "high_90": 0.95}


class Curve(NamedTuple):
    """``columns`` by name, of which the first is the abscissa, and what a picture says of them."""

    columns: dict[str, np.ndarray]
    line: str
    band: str
    unseen: tuple[np.ndarray, float] | None  # as `Ensemble.unseen` gives it
    truth_label: str = "Truth"


def finite_draws(source: Any, likelihood: Any, count: int = 4000) -> Ensemble:
    return require_finite(ensemble(source, likelihood, count), source)


def require_finite(draws: Ensemble, source: Any) -> Ensemble:
    if not draws.finite:
        raise ValueError(f"the result has values that are not finite, so it has no picture: {source.message}")
    return draws


def line_names(source: Any, draws: Ensemble) -> tuple[str, str]:
    """Of the central line and of its bands."""
    if isinstance(source, Halo) or draws.fixed:
        return "Expansion" if isinstance(source, Expansion) else "Halo as given", ""
    return ("Best fit", "68% and 90%, approximate") if draws.centred else ("Posterior mean", "68% and 90%")


def _prior_draws(source: Any, likelihood: Any) -> Ensemble | None:
    """Shapes from the prior, at the posterior's median amplitude. The Gaussian prior's would need a run of NUTS."""
    draws = finite_draws(source, likelihood, _DRAWS)
    if not isinstance(source, Posterior) or isinstance(source.prior, GaussianPrior) or draws.halo is not None:
        return None
    smooth, streams = source.prior.draw_parts(jax.random.key(0), source.expansion.basis, _PRIOR_DRAWS)
    basis, coefficients, streams = halo_draws(source.expansion.basis, smooth["coefficients"], streams)
    return Ensemble(basis, None, coefficients, np.full(_PRIOR_DRAWS, np.median(draws.amplitudes)), {}, False, streams)


def _curve(
    source: Any, draws: Ensemble, x: dict[str, np.ndarray], of: Any, truth: Halo | None, prior: Ensemble | None
) -> Curve:
    values = of(draws)
    columns = x | {"value": draws.centre(values)}
    if len(values) > 1 and np.ptp(values, axis=0).any():
        columns |= {name: np.quantile(values, level, axis=0) for name, level in _LEVELS.items()}
    if prior is not None:
        columns |= zip(("prior_low_90", "prior_high_90"), np.quantile(of(prior), [0.05, 0.95], axis=0), strict=True)
    if truth is not None:
        columns["truth"] = of(finite_draws(_checks.instance(truth, "truth", Halo), None))[0]
    return Curve(columns, *line_names(source, draws), draws.unseen())


def _speed_curve(source: Any, likelihood: Any, truth: Halo | None, prior: Ensemble | None) -> Curve:
    """The speed distribution, in (km/s)^-1."""
    draws = finite_draws(source, likelihood, _DRAWS)
    speed = np.linspace(0, draws.v_esc * (1 - 1e-9), 128)
    return _curve(source, draws, {"speed_km_s": speed}, lambda some: some.speed_distribution(speed), truth, prior)


def _inverse_speed_curve(
    source: Any, likelihood: Any, truth: Halo | None, prior: Ensemble | None, v_lab: Any = None
) -> Curve:
    """Amplitude x eta, in (km/s)^-1."""
    draws = finite_draws(source, likelihood, _DRAWS)
    if v_lab is None:
        v_lab = SUN_VELOCITY if (unseen := draws.unseen()) is None else unseen[0]
    v_lab = np.asarray(_checks.finite(v_lab, "v_lab", "km/s", (3,)))
    v_min = np.linspace(0, draws.v_esc + np.linalg.norm(v_lab), 96, endpoint=False)
    if draws.basis is None and draws.model is not None and draws.model.wimp is not None:
        scales = [
            draws.values[f"wimp.{n}"] / float(getattr(draws.model.wimp, n))
            for n in ("sigma_si", "density")
            if f"wimp.{n}" in draws.values
        ]
        coupling = sole_coupling(draws.model.wimp) or ""
        if coupling_names(draws.model.wimp, draws.values) == [coupling] and (given := draws.model.get(coupling)):
            scales.append((draws.values[coupling] / float(given)) ** 2)
        draws = dataclasses.replace(draws, amplitudes=np.prod([draws.amplitudes, *scales], axis=0))
    return _curve(
        source, draws, {"v_min_km_s": v_min}, lambda some: some.scaled_inverse_speed(v_min, v_lab), truth, prior
    )


def halo_curves(source: Any, likelihood: Any, truth: Halo | None) -> dict[str, Curve]:
    """Both, with the prior's bands, by the names of their tables."""
    with np.errstate(invalid="ignore"):
        arguments = source, likelihood, truth, _prior_draws(source, likelihood)
        return {"inverse_speed": _inverse_speed_curve(*arguments), "speeds": _speed_curve(*arguments)}


def _draw(curve: Curve, ax: Axes, scale: float) -> None:
    x, y = next(iter(curve.columns.values())), {name: scale * column for name, column in curve.columns.items()}
    ax.plot(x, y["value"], color=canvas.BLUE, label=curve.line, zorder=3)
    for level, alpha in ((90, 0.2), (68, 0.3)) if "low_90" in y else ():
        label = curve.band if level == 68 else None
        ax.fill_between(x, y[f"low_{level}"], y[f"high_{level}"], color=canvas.BLUE, alpha=alpha, lw=0, label=label)
    if "truth" in y:
        ax.plot(x, y["truth"], "k--", lw=1.2, label=curve.truth_label, zorder=4)
    if "prior_low_90" in y:
        ax.fill_between(x, y["prior_low_90"], y["prior_high_90"], color="0.9", lw=0, label="Prior, 90%", zorder=0)


def draw_speeds(curve: Curve, ax: Axes) -> Axes:
    _draw(curve, ax, 1e3)
    value = 1e3 * curve.columns["value"]
    top = 1.4 * min(ax.dataLim.y1, 2 * value.max())  # a fit's band may be far wider than its curve
    if curve.unseen is not None:
        ends = np.linalg.norm(curve.unseen[0]) + np.array([-1, 1]) * curve.unseen[1]
        ax.axvspan(
            ends[0], ends[1], ymax=0.04, fc="none", ec=canvas.GREY, hatch=canvas.HATCH, lw=0.5, label="Partly unseen"
        )
    ax.set(xlim=(0, curve.columns["speed_km_s"][-1]), ylim=(min(0, value.min()), top))
    ax.set(xlabel="Galactic-frame speed $v$ [km/s]", ylabel="Speed distribution [10$^{-3}$ (km/s)$^{-1}$]")
    canvas.legend(ax, ncols=2, loc="upper center", columnspacing=1.0)
    return ax


def draw_inverse_speed(curve: Curve, ax: Axes) -> Axes:
    _draw(curve, ax, 1.0)
    if curve.unseen is not None:
        ax.axvspan(0, curve.unseen[1], fc="none", ec="0.75", hatch=canvas.HATCH, lw=0, label="Below threshold")
    top = max(curve.columns["value"].max(), 1e-300)
    ax.set_ylim(1e-4 * top, 3 * top)
    ax.set(yscale="log", xlim=(0, curve.columns["v_min_km_s"][-1]))
    ax.set(xlabel=r"$v_\mathrm{min}$ [km/s]", ylabel=r"Amplitude $\times$ $\eta$ [(km/s)$^{-1}$]")
    canvas.legend(ax, loc="lower left", frameon=True, edgecolor="none", framealpha=0.9)
    return ax


def plot_speeds(
    source: Any, ax: Axes | None = None, *, likelihood: Any = None, truth: Halo | None = None, prior: bool = False
) -> Axes:
    """The Galactic-frame speed distribution, in (km/s)^-1, with pointwise 68% and 90% bands.

    Args:
        source: a halo, a fit or a posterior.
        likelihood: marks the speeds of which some directions are unseen, being too slow in the lab to pass a threshold.
            A parametric result, or one with a component, needs it.
        truth: a halo to draw beside it.
        prior: whether to draw the band of a posterior's prior behind it.
    """
    before = _prior_draws(source, likelihood) if prior else None
    return draw_speeds(_speed_curve(source, likelihood, truth, before), canvas.axes(ax))


def plot_inverse_speed(
    source: Any,
    ax: Axes | None = None,
    *,
    likelihood: Any = None,
    truth: Halo | None = None,
    prior: bool = False,
    v_lab: Any = None,
) -> Axes:
    """Amplitude x eta(v_min), in (km/s)^-1, with pointwise 68% and 90% bands: what a spectrum measures of the halo.

    ``source``, ``likelihood``, ``truth`` and ``prior`` are as for `plot_speeds`. The truth has an amplitude of 1, and
    the prior the posterior's median. ``v_lab`` (3,), in km/s, is by default the first experiment's mean, or the Sun's.
    """
    before = _prior_draws(source, likelihood) if prior else None
    return draw_inverse_speed(_inverse_speed_curve(source, likelihood, truth, before, v_lab), canvas.axes(ax))
