"""The exclusion plot."""

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fbjax.forecast.exclusion import METHODS, HaloFreeLimit, LimitCurve
from fbjax.forecast.profile.signal_size import FACTOR
from fbjax.io import tables
from fbjax.report import canvas

Limit = LimitCurve | HaloFreeLimit
_OWN_COLOURS = ("k", canvas.BLUE, canvas.VERMILION, canvas.PURPLE, canvas.ORANGE, canvas.SKY)
_FOREIGN_STYLES = [(dashes, colour) for dashes in ("-.", ":") for colour in (canvas.GREY, *_OWN_COLOURS[:0:-1])]
_COUPLINGS = {"sigma_si": "SI", "sigma_sd": "SD"}
_GAP_HEIGHT = 0.03  # of the marks for gaps, as a share of the axes


def _is_path(curve: Any) -> bool:
    return isinstance(curve, str | os.PathLike)


def _method_and_level(limit: Limit) -> str:
    method = METHODS[limit.method] if isinstance(limit, LimitCurve) else f"free halo, {float(limit.mass):g} GeV"
    return f"{100 * float(limit.confidence):g}%, {method}"


def _labelled(curves: Any) -> list[tuple[str, Any]]:
    """Each curve with its label, which is empty for a result that was given none."""
    if isinstance(curves, Mapping):
        return [(str(label), curve) for label, curve in curves.items()]
    listed = curves if isinstance(curves, list | tuple) else [curves]
    if strangers := [curve for curve in listed if not (isinstance(curve, Limit) or _is_path(curve))]:
        raise TypeError(
            "curves must be results of fb.limit_curve or fb.halo_free_limit, or paths; "
            f"give numbers as {{label: (masses, limits)}}, got {strangers[0]!r:.60}"
        )
    return [(Path(curve).stem if _is_path(curve) else "", curve) for curve in listed]


def foreign_points(label: str, curve: Any) -> np.ndarray:
    """(2, N): somebody else's curve, from a path or a pair of arrays. Its points keep their order."""
    pair = tables.read_curve(curve) if _is_path(curve) else curve
    try:
        points = np.array(pair, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or len(points) != 2 or not points.size:
        raise TypeError(
            f"the curve {label!r} must be a limit, a path or two arrays of one length (masses, limits), "
            f"got {curve!r:.60}"
        )
    if (points <= 0).any():
        raise ValueError(f"the curve {label!r} must be positive, got {np.nanmin(points):g}: use NaN for a gap")
    return points


def _shown(values: Any) -> np.ndarray:
    """NaN, which breaks a line, wherever a logarithmic axis has no place."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _alone(values: np.ndarray) -> np.ndarray:
    """The points that no line reaches, having a gap or an end on both sides."""
    there = np.pad(np.isfinite(values), 1)
    return there[1:-1] & ~there[:-2] & ~there[2:]


def _line(ax: Axes, x: np.ndarray, y: np.ndarray, marker: str = "o", **style: Any) -> None:
    alone = _alone(y)
    ax.plot(x, y, marker=marker if alone.any() else "", markevery=alone.tolist(), ms=4, **style)


def _bands(ax: Axes, masses: np.ndarray, expected: np.ndarray) -> None:
    if np.isnan(expected[2]).all():
        return
    _line(ax, masses, expected[2], "_", color="k", ls="--", lw=1.0, label="Expected", zorder=2)
    for width, colour in ((1, canvas.LIGHT_GREEN), (2, canvas.YELLOW)):
        low, high = expected[2 - width], expected[2 + width]
        layer = 1 - 0.1 * width
        ax.fill_between(masses, low, high, color=colour, lw=0, label=rf"$\pm{width}\sigma$", zorder=layer)
        if (alone := _alone(low + high)).any():
            ax.vlines(masses[alone], low[alone], high[alone], color=colour, lw=8, zorder=layer)


def _places(limit: Limit) -> np.ndarray:
    return np.asarray(limit.masses if isinstance(limit, LimitCurve) else limit.v_min)


def _draw_limit(ax: Axes, limit: Limit, label: str, colour: str, bands: bool) -> None:
    places = _places(limit)
    order = np.argsort(places)
    x, observed = places[order], _shown(limit.observed)[order]
    _line(ax, x, observed, color=colour, lw=1.6, label=label, zorder=3)
    if isinstance(limit, LimitCurve):
        if bands:
            _bands(ax, x, _shown(limit.expected)[:, order])
        if np.isfinite(lower := _shown(limit.lower)[order]).any():
            ax.plot(x, lower, color=colour, ls=":", lw=1.2, marker="^", ms=3, label="Lower end", zorder=3)
    gaps = limit.gaps[order]
    if (doubtful := ~np.asarray(limit.valid)[order] & ~gaps).any():
        ax.plot(x[doubtful], observed[doubtful], "o", color=colour, mfc="w", ms=4.5, label="Not valid", zorder=4)
    if gaps.any():
        heights = np.full(gaps.sum(), _GAP_HEIGHT)
        ax.plot(x[gaps], heights, "x", color=colour, ms=4, label="No sensitivity", transform=ax.get_xaxis_transform())


def _symbol(coupling: str) -> str:
    """In mathtext, without its dollars."""
    if found := re.fullmatch(r"c(\d+)_(p|n|p=n)", coupling):
        return f"c_{{{found[1]}}}^{{{found[2]}}}"
    return r"\mathrm{" + coupling.replace("_", r"\ ") + "}"


def _ordinate(limit: Limit | None) -> str:
    if limit is None:
        return "Cross section per nucleon [cm$^2$]"
    unit = re.sub(r"\^(-?\d+)", r"$^{\1}$", limit.unit.replace("per day", "day^-1"))
    if isinstance(limit, HaloFreeLimit):
        size = rf"({_symbol(limit.coupling)})^2\,\eta" if limit.coupling else r"\sigma\,\eta\,c^2"
        return rf"$\rho\,{size} / m$ [{unit}]"
    if limit.quantity.is_cross_section:
        return f"{_COUPLINGS[limit.coupling]} cross section per nucleon [cm$^2$]"
    return "Factor on all couplings" if limit.coupling == FACTOR else f"$|{_symbol(limit.coupling)}|$ [{unit}]"


def _set_axes(ax: Axes, limits: list[Limit]) -> None:
    ax.set(yscale="log", ylabel=_ordinate(next(iter(limits), None)))
    if any(isinstance(limit, HaloFreeLimit) for limit in limits):
        ax.set(xlabel=r"$v_\mathrm{min}$ [km/s]")
    else:
        ax.set(xscale="log", xlabel="WIMP mass [GeV]")


def _subject(limit: Limit) -> str:
    if isinstance(limit, LimitCurve):
        return limit.coupling
    return f"a free halo with {limit.coupling}" if limit.coupling else "a free halo"


def _require_one_quantity(limits: list[Limit], others: list[Any]) -> None:
    quantities = set(map(_subject, limits))
    if len(quantities) > 1:
        raise ValueError(f"limits for {' and for '.join(sorted(quantities))} cannot share axes: plot them apart")
    if not limits or not any(map(_is_path, others)):
        return
    if isinstance(first := limits[0], HaloFreeLimit):
        raise ValueError("a file's curve is against the mass: beside a halo-free limit, give {label: (v_min, limits)}")
    if not first.quantity.is_cross_section:
        raise ValueError(
            f"a file's curve is of cross sections: beside a limit on {first.coupling}, give {{label: (masses, limits)}}"
        )


def plot_limits(curves: Any, ax: Axes | None = None, *, bands: bool = True) -> Axes:
    """Upper limits on a cross section (cm^2) or a coupling, against the mass (GeV) or, with a free halo, v_min (km/s).

    A point that is not valid is an open circle. A gap breaks the line, and has a cross at the foot of the axes. The
    lower end of a Feldman-Cousins interval is dotted, where it is above zero.

    Args:
        curves: one curve, a list of them, or a dict of them by label. Each is a `LimitCurve`, a `HaloFreeLimit`, or
            the path of somebody else's table of masses and cross sections. In a dict it may also be two arrays (N,),
            in the units of the axes.
        bands: whether to draw the first `LimitCurve`'s expected limit, with its bands of 1 and 2 sigma.

    Example:
        >>> import fbjax as fb
        >>> from matplotlib.figure import Figure
        >>> theirs = [3.0, 10.0, 100.0], [2e-38, 1e-40, 4e-41]
        >>> ax = fb.plot_limits({"Theirs": theirs}, Figure().add_subplot())  # add "Ours": fb.limit_curve(...)
        >>> ax.get_xlabel()
        'WIMP mass [GeV]'
    """
    if not (labelled := _labelled(curves)):
        raise ValueError("curves is empty: there is nothing to draw")
    own = [(label, curve) for label, curve in labelled if isinstance(curve, Limit)]
    others = [(label, curve) for label, curve in labelled if not isinstance(curve, Limit)]
    limits = [limit for _, limit in own]
    _require_one_quantity(limits, [curve for _, curve in others])
    foreign = [(label, foreign_points(label, curve)) for label, curve in others]

    ax = canvas.axes(ax)
    _set_axes(ax, limits)
    places = np.concatenate([*map(_places, limits), *(points[0] for _, points in foreign)])
    if not np.ptp(places) and not ax.lines:  # round one point, a logarithmic axis would collapse
        ax.set_xlim(places[0] / 2, places[0] * 2)
    methods = set(map(_method_and_level, limits))
    title = methods.pop() if len(methods) == 1 else None
    for index, (label, limit) in enumerate(own):
        if title is None:
            label = f"{label} ({_method_and_level(limit)})" if label else _method_and_level(limit)
        elif not label:
            label = "Observed" if len(own) == 1 else f"Observed {index + 1}"
        _draw_limit(ax, limit, label, _OWN_COLOURS[index % len(_OWN_COLOURS)], bands and index == 0)
    for (label, points), (dashes, colour) in zip(foreign, itertools.cycle(_FOREIGN_STYLES)):
        _line(ax, points[0], _shown(points[1]), color=colour, ls=dashes, lw=1.2, label=label, zorder=2)
    _legend(ax, title)
    return ax


def _legend(ax: Axes, title: str | None) -> None:
    """With each label once, though several curves have gaps or doubts."""
    handles: dict[str, Any] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        handles.setdefault(label, handle)
    columns = 1 + (len(handles) > 5 and max(map(len, handles)) < 20)
    options = {"title": title, "title_fontsize": "small", "ncols": columns, "columnspacing": 1.0}
    canvas.legend(ax, handles=list(handles.values()), labels=list(handles), **options)
