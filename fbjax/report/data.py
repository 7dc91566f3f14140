"""The events against the model, from a predictive check."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import gammaincinv

from fbjax import _checks
from fbjax.inference.calibration.predictive import Comparison, PredictiveCheck
from fbjax.inference.calibration.replicas import deviance
from fbjax.report import canvas

_PULL = r"Events $-$ model [$\sigma$]"


def _chosen(check: PredictiveCheck, experiment: int | str) -> int:
    if not isinstance(check, PredictiveCheck):
        raise TypeError(f"check must be the result of fb.predictive_check(likelihood, result), got {check!r:.80}")
    if isinstance(experiment, str):
        _checks.choice(experiment, "experiment", check.names)
        return check.names.index(experiment)
    return _checks.integer(experiment, "experiment", 0, len(check.names) - 1)


def _titled(ax: Axes, check: PredictiveCheck, index: int) -> Axes:
    if len(check.names) > 1:
        ax.set_title(check.names[index], parse_math=False, usetex=False)
    return ax


def _pulls(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.sign(observed - expected) * np.sqrt(deviance(observed, expected))


def _model(ax: Axes, edges: np.ndarray, draws: np.ndarray) -> None:
    if len(draws) > 1:
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        ax.stairs(high, edges, baseline=low, fill=True, color=canvas.BLUE, alpha=0.3, lw=0)
    label = "Model" + ", with 90% band" * (len(draws) > 1)
    ax.stairs(draws.mean(axis=0), edges, baseline=None, color=canvas.BLUE, lw=1.3, label=label)


def _histogram(
    ax: Axes, edges: np.ndarray, observed: np.ndarray, expected: np.ndarray | None, background: np.ndarray
) -> None:
    """Counts per unit of the axis: the events with 68% Poisson intervals, and the model's draws (D, bins), if any."""
    width = np.diff(edges)
    if expected is not None:
        _model(ax, edges, expected / width)
    if background.any():
        ax.stairs(background / width, edges, baseline=None, color=canvas.ORANGE, ls="--", lw=1.3, label="Backgrounds")
    some = observed > 0
    count, centres = observed[some], (edges[:-1] + width / 2)[some]
    errors = np.array([count - gammaincinv(count, 0.1587), gammaincinv(count + 1, 0.8413) - count]) / width[some]
    ax.errorbar(centres, count / width[some], errors, fmt="o", color="k", ms=3, lw=0.9, label="Events")
    canvas.legend(ax)


def _residuals(ax: Axes, edges: np.ndarray, observed: np.ndarray, expected: np.ndarray) -> None:
    pulls = _pulls(observed, expected.mean(axis=0))
    for width in (1, 2):
        ax.axhspan(-width, width, color="k", alpha=0.07, lw=0)
    ax.stairs(pulls, edges, fill=True, color=canvas.BLUE)
    limit = max(3.5, 1.1 * np.abs(pulls).max())
    ax.set(ylim=(-limit, limit), ylabel=_PULL)


def _energy_axis(ax: Axes, edges: np.ndarray, unit: str) -> Axes:
    ax.set(xlim=edges[[0, -1]], xlabel=f"Measured energy [{unit}]")
    if 0 < 10 * edges[0] < edges[-1]:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if edges[-1] < 300 * edges[0] else (1,)))
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return ax


def draw_spectrum(
    ax: Axes, edges: np.ndarray, observed: np.ndarray, expected: np.ndarray | None, background: np.ndarray, unit: str
) -> Axes:
    """The events in bins of energy against the ``background``, and against a model's draws (D, bins) if it has any."""
    _histogram(ax, edges, observed, expected, background)
    counts, width = np.maximum(observed, background if expected is None else expected.mean(axis=0)), np.diff(edges)
    floor = np.min(np.maximum(counts, 0.3) / width) / 4
    ax.set_ylim(floor, 4 * np.max(np.maximum(counts, 1) / width))
    ax.set(yscale="log", ylabel=f"Events per {unit}")
    return _energy_axis(ax, edges, unit)


def plot_spectrum(
    check: PredictiveCheck, ax: Axes | None = None, *, experiment: int | str = 0, show: str = "events"
) -> Axes:
    """The measured energy spectrum of one experiment, by number or name, against the model's.

    ``check`` is from `predictive_check`. ``show`` is "events", or "residual" for their difference in Poisson standard
    deviations. Empty bins have no marker.
    """
    index = _chosen(check, experiment)
    _checks.choice(show, "show", ("events", "residual"))
    ax, bins = canvas.axes(ax), check.energy[index]
    edges = bins.edges[0]
    if show == "residual":
        _residuals(ax, edges, bins.observed, bins.expected)
        _energy_axis(ax, edges, bins.unit)
    else:
        draw_spectrum(ax, edges, bins.observed, bins.expected, bins.background, bins.unit)
    return _titled(ax, check, index)


def _sky_map(ax: Axes, cells: Comparison, observed: np.ndarray, expected: np.ndarray, show: str) -> None:
    latitude, longitude = map(np.radians, cells.edges[1:])
    area = np.diff(np.sin(latitude))[0] * np.diff(longitude)[0]
    values = {"events": observed / area, "model": expected / area, "residual": _pulls(observed, expected)}[show]
    colours: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": max(observed.max(), expected.max(), 1e-3) / area}
    what = "Recoils" if longitude[-1] > 0 else "Axes"
    label = f"{what} {'seen' if show == 'events' else 'expected'} per sr"
    if show == "residual":
        limit = max(4.0, np.abs(values).max())
        colours, label = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}, _PULL
    if what == "Axes":  # each is drawn at both its ends
        values, longitude = np.hstack([values, values[::-1]]), np.append(longitude, longitude[1:] + np.pi)
    canvas.sky(ax, longitude, latitude, values, label, **colours)


def plot_directions(
    check: PredictiveCheck,
    ax: Axes | None = None,
    *,
    experiment: int | str = 0,
    show: str = "events",
    band: int | None = None,
) -> Axes:
    """The sky map of one experiment's recoils or, for a readout plane, their angles in it against the model's.

    For `Counts` it draws their bins of the cosine to -v_lab.

    Args:
        show: "events", "model" on the same colour scale, or "residual" in Poisson standard deviations.
        band: 0, 1 or 2 for one of the check's bands of energy, or the index of a bin of `Counts`; by default all.
    """
    index = _chosen(check, experiment)
    _checks.choice(show, "show", ("events", "model", "residual"))
    if (cells := check.direction[index]) is None:
        raise ValueError(
            f"experiment {check.names[index]!r} records no directions, or its counts are not binned in them"
        )
    rows = slice(None) if band is None else [_checks.integer(band, "band", 0, len(cells.observed) - 1)]
    ax, observed, expected = canvas.axes(ax), cells.observed[rows].sum(axis=0), cells.expected[:, rows].sum(axis=1)
    if observed.ndim == 2:
        _sky_map(ax, cells, observed, expected.mean(axis=0), show)
        return _titled(ax, check, index)
    edges = cells.edges[1] if cells.cosine or cells.edges[1][-1] > 0 else cells.edges[1] + 180
    if show == "residual":
        _residuals(ax, edges, observed, expected)
    else:
        _histogram(ax, edges, observed, expected, cells.background[rows].sum(axis=0))
        ax.set(ylim=(0, 1.3 * ax.get_ylim()[1]), ylabel=f"Events per {'unit cosine' if cells.cosine else 'degree'}")
    label = r"Angle from $-v_\mathrm{lab}$ in the readout plane [deg]"
    if cells.cosine:
        label = r"Cosine of the angle from $-v_\mathrm{lab}$" + ", in modulus" * cells.modulus
    ax.set(xlim=edges[[0, -1]], xticks=np.linspace(edges[0], edges[-1], 5), xlabel=label)
    return _titled(ax, check, index)
