"""A posterior's quantities against each other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fbjax import _checks
from fbjax.inference.results.posteriors import ParametricPosterior, Posterior
from fbjax.report import canvas, chains

MOST = 5  # quantities, unless they are named
_POINTS = 1500


def _quantities(posterior: ParametricPosterior) -> dict[str, np.ndarray]:
    """Those of most interest first."""
    named, streams = chains.scalars(posterior), {}
    if isinstance(posterior, Posterior) and posterior.stream_draws is not None:
        ratio = posterior.stream_draws.ratio
        streams["share in streams"] = ratio.sum(-1) / (1 + ratio.sum(-1))
    own = {name: x for name, x in named.items() if not name.startswith(("prior.", "log_likelihood"))}
    return own | streams | named


def corner_names(posterior: ParametricPosterior) -> list[str]:
    varying = [name for name, x in _quantities(posterior).items() if np.isfinite(x).all() and np.ptp(x) > 0]
    return [name for name in varying if name != "log_likelihood"][:MOST]


def plot_corner(
    posterior: ParametricPosterior,
    figure: Figure | None = None,
    *,
    names: Sequence[str] | None = None,
    truth: Mapping[str, float] | None = None,
) -> Figure:
    """The histogram of each quantity, and the draws of each pair.

    Args:
        figure: an empty one to draw on; by default a new one.
        names: as for `plot_parameter`, or "share in streams". By default up to five: the amplitudes, the free
            parameters, and then the prior's.
        truth: values by name, in the same units.
    """
    every, truth = _quantities(posterior), truth or {}
    names = corner_names(posterior) if names is None else [_checks.choice(name, "names", list(every)) for name in names]
    if not names or not all(np.isfinite(every[name]).all() for name in names):
        raise ValueError(f"a corner plot needs quantities with finite draws, got {names}: {posterior.message}")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(1.2 + 1.3 * len(names),) * 2)
    margin = 0.95 / figure.get_figwidth()
    grid = figure.add_gridspec(
        len(names), len(names), left=margin, bottom=margin, right=0.97, top=0.98, wspace=0.08, hspace=0.08
    )
    draws = [every[name].ravel() for name in names]
    scales: list[Any] = ["log" if chains.spans_decades(x) else "linear" for x in draws]
    ends = [tuple(chains.central_range(x)) if np.ptp(x) else (x[0] - 1, x[0] + 1) for x in draws]
    for row, column in zip(*np.tril_indices(len(names)), strict=True):
        ax = figure.add_subplot(grid[row, column], xscale=scales[column], xlim=ends[column])
        if row == column:
            edges = (np.geomspace if scales[row] == "log" else np.linspace)(*ends[row], 25)
            ax.stairs(np.histogram(draws[row], edges)[0], edges, fill=True, color=canvas.BLUE)
            ax.set_yticks([])
        else:
            step = -(-len(draws[row]) // _POINTS)
            ax.plot(
                draws[column][::step], draws[row][::step], ".", ms=1.5, color=canvas.BLUE, alpha=0.3, rasterized=True
            )
            ax.set(yscale=scales[row], ylim=ends[row])
        for index, axis, line, labelled in (
            (column, ax.xaxis, ax.axvline, row == len(names) - 1),
            (row, ax.yaxis, ax.axhline, not column),
        )[: 1 + (row != column)]:
            if names[index] in truth:
                line(float(truth[names[index]]), color="k", ls="--", lw=0.9)
            chains.few_ticks(axis, scales[index], labelled)
            if labelled:
                axis.set_label_text(chains.short_label(names[index]), size="small", parse_math=False, usetex=False)
    return figure
