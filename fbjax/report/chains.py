"""A posterior's parameters and the health of its chains."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from fbjax import _checks
from fbjax.inference.parameters import Free
from fbjax.inference.results.posteriors import ParametricPosterior, Posterior
from fbjax.inference.results.summary import elements
from fbjax.recoil.coupling_list import entries
from fbjax.recoil.wimp import Wimp
from fbjax.report import canvas

_UNITS = {
    r"wimp\.mass": "GeV",
    r"wimp\.sigma_s.*": "cm²",
    r"wimp(\.operators)+": "GeV⁻²",
    r"wimp(\.operators)+\.(mass|reference)": "GeV",
    r"wimp(\.operators)+\.charge": "e",
    r"wimp\.density": "GeV/cm³",
    r"wimp\.delta|.*\.(decay|energy_range|energy)": "keV",
    r"halo.*\.(mean|dispersion|v0|v_esc|speed)|.*\.(v_lab|sun_velocity)": "km/s",
    r".*\.angular_resolution(\.values)?": "deg",
    r".*\.exposure": "t yr",
    r".*\.level": "1/(t yr keV)",
    r".*\.flux": "1/(cm² s)",
}


def typeset(unit: str) -> str:
    """A unit such as "GeV^-2", with its power raised."""
    return unit.replace("^-1", "⁻¹").replace("^-2", "⁻²").replace("^2", "²")


def parameter_unit(name: str, wimp: Wimp | None = None) -> str:
    """That of the parameter with this path; empty if it has none. Only the ``wimp`` tells that of a moment."""
    if wimp is not None and (units := [entry.unit for entry in entries(wimp) if entry.label == name]):
        return typeset(units[0])
    path = re.sub(r"\[[^]]*\]", "", name)
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, path)), "")


def axis_label(name: str, wimp: Wimp | None = None) -> str:
    """A parameter's path, followed by its unit if it has one."""
    unit = parameter_unit(name, wimp)
    return f"{name} [{unit}]" if unit else name


def scalars(posterior: ParametricPosterior) -> dict[str, np.ndarray]:
    """The draws (chain, draw) of every number that has a name."""
    if not isinstance(posterior, ParametricPosterior):
        raise TypeError(f"expected the result of fb.sample, got {posterior!r:.80}")
    amplitude = {}
    if isinstance(posterior, Posterior):
        amplitude = {"seen_amplitude": posterior.seen_amplitudes, "amplitude": posterior.amplitudes}
    return elements(amplitude | posterior.parameters | {"log_likelihood": posterior.log_likelihood}, 2)


def _named(posterior: ParametricPosterior, name: str) -> np.ndarray:
    _checks.choice(name, "name", list(draws := scalars(posterior)))
    if not np.isfinite(draws[name]).all():
        raise ValueError(f"the draws of {name} are not all finite, so they have no picture: {posterior.message}")
    return draws[name]


def central_range(draws: np.ndarray) -> np.ndarray:
    """For an axis: all the draws, unless the last 0.5% at an end would take most of its length."""
    ends, inner = np.quantile(draws, [0.0, 1.0]), np.quantile(draws, [0.005, 0.995])
    return np.where(np.abs(ends - inner) > np.ptp(inner), inner, ends) if np.ptp(inner) else ends


def spans_decades(draws: np.ndarray) -> bool:
    low, median, high = np.quantile(draws, [0.01, 0.5, 0.99])
    return bool(draws.min() > 0 and high > 10 * low and high > 5 * median)


def plot_parameter(
    posterior: ParametricPosterior,
    name: str,
    ax: Axes | None = None,
    *,
    truth: float | None = None,
    prior: Free | None = None,
) -> Axes:
    """The histogram of a quantity, with its 90% interval, and its ``truth`` if that is given in the same unit.

    ``name`` is "seen_amplitude", "amplitude" or that of a parameter, such as "wimp.mass" or "halo.mean[2]".
    Given that parameter's ``prior``, the draws that it would put in each bin are drawn too.
    """
    draws, ax = _named(posterior, name).ravel(), canvas.axes(ax)
    logarithmic, margin = spans_decades(draws), (np.ptp(draws) == 0) * (abs(draws[0]) or 1.0) / 10
    low, high = central_range(draws)
    edges = (np.geomspace if logarithmic else np.linspace)(low - margin, high + margin, 31)
    ax.stairs(np.histogram(draws, edges)[0], edges, fill=True, color=canvas.BLUE, zorder=2)
    ax.axvspan(*np.quantile(draws, [0.05, 0.95]), color=canvas.BLUE, alpha=0.15, lw=0, label="90% interval")
    if prior is not None:
        levels = np.linspace(0, 1, 65)
        below = np.interp(edges, prior.quantile(levels), levels)
        ax.stairs(
            len(draws) * np.diff(below), edges, baseline=None, color=canvas.ORANGE, lw=1.3, label="Prior", zorder=3
        )
    if truth is not None:
        ax.axvline(float(truth), color="k", ls="--", lw=1.2, label="Truth")
    ax.set(xscale="log" if logarithmic else "linear", ylim=(0, 1.2 * ax.get_ylim()[1]), ylabel="Draws")
    if not logarithmic:
        ax.locator_params("x", nbins=5)
    ax.set_xlabel(axis_label(name), parse_math=False, usetex=False)
    canvas.legend(ax, ncols=3, loc="upper right", columnspacing=1.0)
    return ax


def plot_trace(posterior: ParametricPosterior, name: str = "log_likelihood", ax: Axes | None = None) -> Axes:
    """Each chain's path, with divergent draws marked. ``name`` is "log_likelihood", or as for `plot_parameter`."""
    draws, ax = _named(posterior, name), canvas.axes(ax)
    colours = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PURPLE, canvas.SKY, canvas.VERMILION)
    for index, chain in enumerate(draws):
        ax.plot(chain, color=colours[index % len(colours)], lw=0.5, alpha=0.7)
    if posterior.divergences:
        diverging = np.asarray(posterior.stats["diverging"], dtype=bool)
        ax.plot(np.nonzero(diverging)[1], draws[diverging], "kx", ms=5, label="Divergent")
        canvas.legend(ax)
    ax.set(xlabel="Draw of each chain", yscale="log" if spans_decades(draws) else "linear", xmargin=0)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", scilimits=(-3, 4))  # long ticks would push the label off the page
    ax.set_ylabel(axis_label(name), parse_math=False, usetex=False)
    return ax


def plot_convergence(posterior: ParametricPosterior, ax: Axes | None = None) -> Axes:
    """R-hat against the lesser of the bulk and tail effective sample sizes of each quantity. The shaded ones fail."""
    from fbjax.inference.sampling.diagnostics import MAX_R_HAT, MIN_ESS  # imports NumPyro, which is slow

    scalars(posterior)
    ax = canvas.axes(ax)
    sizes = {name: np.minimum(bulk, posterior.ess_tail.get(name, np.inf)) for name, bulk in posterior.ess.items()}
    for label, marker, colour in (("Coefficients", ".", canvas.BLUE), ("Parameters", "D", canvas.ORANGE)):
        if names := [name for name in posterior.r_hat if (name == "coefficients") == (label == "Coefficients")]:
            ess, r_hat = (np.concatenate([np.ravel(x[n]) for n in names]) for x in (sizes, posterior.r_hat))
            # A chain that never moved has an infinite R-hat and no effective draws; it goes in the corner.
            ax.plot(np.maximum(ess, 1), np.minimum(r_hat, 10), marker, ms=4, color=colour, label=label)
    ax.set_xscale("log")
    (left, bottom), (right, top) = ax.dataLim.get_points()
    left, right = min(left, MIN_ESS) / 1.3, 1.3 * max(right, MIN_ESS)
    bottom, top = min(bottom, 1) - 0.001, 1 + 1.5 * (max(top, MAX_R_HAT) - 1)
    corner = [(left, bottom), (MIN_ESS, bottom), (MIN_ESS, MAX_R_HAT), (right, MAX_R_HAT), (right, top), (left, top)]
    ax.fill(*np.transpose(corner), color=canvas.VERMILION, alpha=0.12, lw=0, label="Not converged")
    label = "Effective sample size, lesser of bulk and tail" if posterior.ess_tail else "Bulk effective sample size"
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel=label, ylabel="R-hat")
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter=LogFormatter(minor_thresholds=(1.2, 0.4)))
    canvas.legend(ax, loc="upper right")
    return ax
