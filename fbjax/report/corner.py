"""A posterior's quantities against each other."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from fbjax import _checks
from fbjax.inference.results.posteriors import ParametricPosterior, Posterior
from fbjax.report import canvas, chains

MOST = 5  # quantities, unless they are named
_POINTS = 1500


class _Quantity:
    def __init__(self, name: str, draws: np.ndarray, truth: float | None):
        self.name = name
        self.draws = draws
        self.truth = truth
        self.scale = "log" if chains.spans_decades(draws) else "linear"
        self.ends = chains.central_range(draws) if np.ptp(draws) else draws[0] + np.array([-1, 1])

    def lay_out(self, ax: Axes, side: str, labelled: bool) -> None:
        """Make it the axis "x" or "y" of a small panel."""
        ax.set(**{f"{side}scale": self.scale})
        ax.set(**{f"{side}lim": self.ends})
        axis = ax.xaxis if side == "x" else ax.yaxis
        axis.set_major_locator(LogLocator(numticks=4) if self.scale == "log" else MaxNLocator(3))
        axis.set(minor_locator=NullLocator(), major_formatter="{x:.3g}" if labelled else NullFormatter())
        axis.set_tick_params(labelsize="x-small", labelrotation=45 * (side == "x"))
        if labelled:
            axis.set_label_text(_short_label(self.name), size="small", parse_math=False, usetex=False)
        if self.truth is not None:
            (ax.axvline if side == "x" else ax.axhline)(float(self.truth), color="k", ls="--", lw=0.9)


def _short_label(name: str) -> str:
    """`axis_label`, on two lines if it is long."""
    if name.startswith("wimp.operators"):
        label = chains.axis_label(name).removeprefix("wimp.")
        return label.replace("operators.operators", "operators").replace(" ", "\n")
    label = (
        chains.axis_label(name).replace("experiments", "exp").replace("backgrounds", "bkg").replace("components", "")
    )
    cut = label.find(".", len(label) // 3) + 1
    return f"{label[:cut]}\n{label[cut:]}" if len(label) > 16 and cut else label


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
    quantities = [_Quantity(name, every[name].ravel(), truth.get(name)) for name in names]
    for row, up in enumerate(quantities):
        for column, across in enumerate(quantities[: row + 1]):
            ax = figure.add_subplot(grid[row, column])
            across.lay_out(ax, "x", labelled=row == len(names) - 1)
            if row == column:
                edges = (np.geomspace if up.scale == "log" else np.linspace)(up.ends[0], up.ends[1], 25)
                ax.stairs(np.histogram(up.draws, edges)[0], edges, fill=True, color=canvas.BLUE)
                ax.set_yticks([])
            else:
                up.lay_out(ax, "y", labelled=not column)
                step = -(-len(up.draws) // _POINTS)
                ax.plot(
                    across.draws[::step], up.draws[::step], ".", ms=1.5, color=canvas.BLUE, alpha=0.3, rasterized=True
                )
    return figure
