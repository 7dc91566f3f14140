"""The velocity distribution: its slices, sky maps and power, for a halo, a fit or a posterior."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle, Patch
from matplotlib.ticker import MaxNLocator

from fbjax import _checks
from fbjax.inference.results.draws import Ensemble, series_ensemble
from fbjax.report import canvas
from fbjax.report.curves import finite_draws, line_names, require_finite

_MAP_DRAWS = 400
_G_UNIT = "[10$^{-9}$ (km/s)$^{-3}$]"
_POWER = r"Part of $\int g^2\,d^3v$ [(km/s)$^{-3}$]"


def _map(draws: Ensemble, v: np.ndarray, show: str, vmax: float | None) -> tuple[np.ndarray, str, dict[str, Any]]:
    """Values at the velocities, their label, and their colours."""
    _checks.choice(show, "show", ("value", "error"))
    if show == "error" and (len(draws) < 2 or draws.fixed):
        raise ValueError('show="error" needs a posterior of the halo, or a fit of it with a finite covariance')
    values = 1e9 * (draws.central_density(v) if show == "value" else draws.density(v).std(axis=0, ddof=1))
    top = max(values.max(), 1e-12) if vmax is None else 1e9 * float(_checks.positive(vmax, "vmax", shape=()))
    bottom = min(values.min(), 0) if vmax is None else 0
    colours = {"cmap": "viridis" if show == "value" else "magma", "vmin": bottom, "vmax": top}
    return values, f"{'$g$' if show == 'value' else 'Error of $g$'} {_G_UNIT}", colours


def slice_peak(source: Any, likelihood: Any, show: str) -> float:
    """The greatest value, in (km/s)^-3, on the three slices through zero: a colour scale that they can share."""
    draws = finite_draws(source, likelihood, _MAP_DRAWS)
    x, y = np.meshgrid(*[draws.v_esc * np.linspace(-1, 1, 45)] * 2)
    v = np.stack([np.roll(np.stack([x, y, 0 * x], axis=-1), turn, axis=-1) for turn in range(3)])
    return max(1e-9 * _map(draws, v, show, None)[0].max(), 1e-21)


def _hatch(ax: Axes, x: np.ndarray, y: np.ndarray, v: np.ndarray, draws: Ensemble, **place: Any) -> None:
    """Mark where the velocities v, drawn at x and y, are unseen."""
    if (unseen := draws.unseen()) is None:
        return
    depth = np.minimum(unseen[1] - np.linalg.norm(v - unseen[0], axis=-1), draws.v_esc - np.linalg.norm(v, axis=-1))
    if depth.max() > 0:
        region = ax.contourf(x, y, depth, [0, depth.max() + 1], colors="none", hatches=[canvas.HATCH])
        region.set(edgecolor="w", linewidth=0.7)
        key = Patch(fc="0.35", ec="w", hatch=canvas.HATCH, label="Unseen")
        canvas.legend(
            ax,
            handles=[key],
            fontsize="x-small",
            handlelength=1.4,
            handleheight=1.4,
            handletextpad=0.3,
            borderpad=0,
            **place,
        )


def plot_slice(
    source: Any,
    ax: Axes | None = None,
    *,
    plane: str = "yz",
    at: float = 0.0,
    show: str = "value",
    likelihood: Any = None,
    vmax: float | None = None,
) -> Axes:
    """A slice of g, in (km/s)^-3.

    Args:
        source: a halo, a fit or a posterior.
        plane: the horizontal and vertical Galactic axes, such as "xy".
        at: the third component of the velocity, km/s.
        show: "value", the best fit or posterior mean, or "error", its standard deviation.
        likelihood: as for `plot_speeds`; the unseen velocities are hatched.
        vmax: fixes the colour scale, from zero to this in (km/s)^-3, for panels that share one.
    """
    _checks.choice(plane, "plane", ("xy", "xz", "yz", "yx", "zx", "zy"))
    draws, at = finite_draws(source, likelihood, _MAP_DRAWS), float(_checks.finite(at, "at", "km/s", ()))
    if not abs(at) < draws.v_esc:
        raise ValueError(f"at must lie within v_esc = {draws.v_esc:g} km/s of zero, got {at:g}")
    radius, third = np.sqrt(draws.v_esc**2 - at**2), next(name for name in "xyz" if name not in plane)
    x, y = np.meshgrid(*[radius * np.linspace(-1, 1, 101)] * 2)

    def velocities(scale: Any) -> np.ndarray:
        parts = {plane[0]: scale * x, plane[1]: scale * y, third: np.full_like(x, at)}
        return np.stack([parts[name] for name in "xyz"], axis=-1)

    # Pixels beyond the rim take its values, or the zeros there would bleed inwards.
    inwards = radius / np.maximum(np.hypot(x, y), radius) * (1 - 1e-9)
    values, label, colours = _map(draws, velocities(inwards), show, vmax)
    ax, edge = canvas.axes(ax), 1.01 * radius
    image = ax.imshow(values, origin="lower", extent=(-edge, edge, -edge, edge), interpolation="bilinear", **colours)
    image.set_clip_path(ax.add_patch(Circle((0, 0), radius, fill=False, lw=0.8)))
    _hatch(ax, x, y, velocities(1.0), draws, loc="upper right", borderaxespad=0.3)
    limits = (-1.12 * draws.v_esc, 1.12 * draws.v_esc)
    ax.set(xlim=limits, ylim=limits, xlabel=f"$v_{plane[0]}$ [km/s]", ylabel=f"$v_{plane[1]}$ [km/s]")
    ax.locator_params(nbins=5, steps=[1, 2, 2.5, 5])
    ax.text(0.02, 0.015, f"$v_{third}$ = {at:g} km/s", transform=ax.transAxes, size="x-small", va="bottom")
    canvas.colour_bar(ax, image, label, ax.inset_axes((1.04, 0, 0.05, 1)))
    return ax


def plot_sky(
    source: Any,
    ax: Axes | None = None,
    *,
    speed: float = 300.0,
    show: str = "value",
    likelihood: Any = None,
    vmax: float | None = None,
) -> Axes:
    """g, in (km/s)^-3, over the directions in which particles of one Galactic-frame ``speed``, km/s, move.

    ``source``, ``show``, ``likelihood`` and ``vmax`` are as for `plot_slice`.
    """
    draws, speed = finite_draws(source, likelihood, _MAP_DRAWS), float(_checks.positive(speed, "speed", "km/s", ()))
    if not speed < draws.v_esc:
        raise ValueError(f"speed must be below v_esc = {draws.v_esc:g} km/s, got {speed:g}")
    edges = np.linspace(-np.pi, np.pi, 129), np.linspace(-np.pi / 2, np.pi / 2, 65)
    longitude, latitude = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in edges))
    parts = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    v = speed * np.stack(parts, axis=-1)
    values, label, colours = _map(draws, v, show, vmax)
    ax = canvas.axes(ax)
    canvas.sky(ax, *edges, values, label.replace(" [", f" at {speed:.0f} km/s [", 1), **colours)
    _hatch(ax, *canvas.sky_coordinates(ax, longitude, latitude), v, draws, loc="upper right", borderaxespad=0)
    return ax


def power_columns(source: Any, by: str, truth: Any) -> dict[str, np.ndarray]:
    """The index "l" or "n", and the power at each, in (km/s)^-3."""
    draws = series_ensemble(source)
    assert draws.basis is not None
    index = draws.basis.modes[:, "nl".index(by)]
    groups = np.asarray(draws.basis.weights)[:, None] * (index[:, None] == np.unique(index))
    columns = {by: np.unique(index), "power": draws.centre(draws.coefficients) ** 2 @ groups}
    if len(draws) > 1:
        columns["error"] = draws.coefficients.var(axis=0, ddof=1) @ groups
    if truth is not None:
        columns["truth"] = np.asarray(draws.basis.project(truth).coefficients) ** 2 @ groups
    return columns


def plot_power(source: Any, ax: Axes | None = None, *, by: str = "l", truth: Any = None) -> Axes:
    """The modes' parts of the integral of g^2. A component is left out.

    Args:
        source: an `Expansion`, a fit or a posterior.
        by: "l" or "n" to sum over the other indices, with the power of the errors beside it; or "nl" for a table.
        truth: a halo, whose projection is drawn too, by "l" or "n".
    """
    _checks.choice(by, "by", ("l", "n", "nl"))
    draws = require_finite(series_ensemble(source), source)
    assert draws.basis is not None
    weights, (n, l, _) = np.asarray(draws.basis.weights), draws.basis.modes.T
    power, ax = weights * draws.centre(draws.coefficients) ** 2, canvas.axes(ax)
    labels, floor = {"l": r"Harmonic degree $\ell$", "n": "Radial index $n$"}, 1e-7 * max(power.sum(), 1e-300)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if by == "nl":
        edges = [np.arange(index.min(), index.max() + 2) - 0.5 for index in (n, l)]
        table, kept = (np.histogram2d(n, l, edges, weights=w)[0] for w in (power, None))
        table = np.where(kept > 0, np.maximum(table, floor), np.nan)
        mesh = ax.pcolormesh(*edges[::-1], table, norm=LogNorm(np.nanmin(table), 1.01 * np.nanmax(table)))
        ax.figure.colorbar(mesh, ax=ax, label=_POWER)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlabel=labels["l"], ylabel=labels["n"])
        return ax
    x, *curves = power_columns(source, by, truth).items()
    styles = {
        "power": {"marker": "o", "ms": 4, "color": canvas.BLUE, "label": line_names(source, draws)[0]},
        "error": {"marker": "s", "ls": ":", "ms": 4, "color": canvas.VERMILION, "label": "Its error"},
        "truth": {"color": "k", "ls": "--", "lw": 1.2, "label": "Truth"},
    }
    for name, values in curves:
        ax.plot(x[1], np.maximum(values, floor), **styles[name])  # type: ignore[arg-type]
    ax.set(yscale="log", xlabel=labels[by], ylabel=_POWER)
    canvas.legend(ax)
    return ax
