"""The streams of a posterior in velocity space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Ellipse

from fbjax import _checks
from fbjax.basis.distribution import Halo
from fbjax.halo.gaussian import GaussianHalo
from fbjax.report import canvas

_COLOURS = (canvas.BLUE, canvas.VERMILION, canvas.GREEN, canvas.PURPLE, canvas.ORANGE)


def plot_streams(source: Any, ax: Axes | None = None, *, plane: str = "yz", truth: Halo | None = None) -> Axes:
    """Each stream's mean velocity with its 90% intervals, inside an ellipse of one dispersion, in km/s.

    The ellipse is dotted, and at the upper bounds, if a dispersion in that plane is not resolved.

    Args:
        source: a posterior of a free halo, or the result of `find_streams`.
        plane: the horizontal and vertical Galactic axes, such as "xy".
        truth: a halo, whose Gaussian parts are drawn too.
    """
    _checks.choice(plane, "plane", ("xy", "xz", "yz", "yx", "zx", "zy"))
    if not hasattr(source, "streams"):
        raise TypeError(f"expected a posterior of a free halo, or the result of fb.find_streams, got {source!r:.80}")
    ax, axes, streams = canvas.axes(ax), ["xyz".index(name) for name in plane], source.streams
    for k, stream in enumerate(streams):
        colour, mean, resolved = _COLOURS[k % len(_COLOURS)], stream.mean[axes], stream.resolved[axes]
        widths = np.where(resolved, stream.dispersion[axes], stream.dispersion_interval[1, axes])
        errors = np.abs(stream.mean_interval[:, axes] - mean)
        label = f"{k + 1}: {stream.fraction:.1%}, P = {min(stream.probability, 0.99):.2f}"
        ax.errorbar(
            mean[0],
            mean[1],
            errors[:, 1:],
            errors[:, :1],
            color=colour,
            lw=1.2,
            label=label.replace("= 0.99", "≥ 0.99"),
        )
        ax.add_patch(Ellipse(mean, *2 * widths, fill=False, ec=colour, ls="-" if resolved.all() else ":"))
    for _, part in () if truth is None else truth.parts():
        if isinstance(part, GaussianHalo):
            mean, widths = (np.asarray(x)[axes] for x in (part.mean, part.widths))
            ax.add_patch(Ellipse(tuple(mean), *2 * widths, fill=False, ec="k", ls="--", lw=0.8))
    v_esc = float(source.expansion.v_esc) if hasattr(source, "expansion") else 544.0
    ax.add_patch(Circle((0, 0), v_esc, fill=False, ec=canvas.GREY, lw=0.8))
    limits = (-1.12 * v_esc, 1.12 * v_esc)
    ax.set(xlim=limits, ylim=limits, aspect="equal", xlabel=f"$v_{plane[0]}$ [km/s]", ylabel=f"$v_{plane[1]}$ [km/s]")
    ax.locator_params(nbins=5, steps=[1, 2, 2.5, 5])
    if streams:
        canvas.legend(ax, fontsize="x-small", loc="upper left", frameon=True, edgecolor="none")
    else:
        ax.text(0, 0, "No stream found", ha="center", va="center")
    return ax
