"""The report's sections that need no fit or posterior: limits, inversions, and the events against the backgrounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from fbjax.experiment.detector.counts import Counts, observe_counts
from fbjax.experiment.quadrature import bins
from fbjax.experiment.rates import stored
from fbjax.forecast.exclusion import HaloFreeLimit, LimitCurve
from fbjax.recoil.wimp import Wimp
from fbjax.report.chains import typeset
from fbjax.report.data import draw_spectrum
from fbjax.report.limits import plot_limits
from fbjax.report.markup import folded, gallery, grid, picture, text
from fbjax.report.tables import Columns

_WIDE = {"width": 6.0, "height": 4.0}  # inches


def _number(value: float) -> str:
    return f"{value:.3g}" if np.isfinite(value) else ""


def _curve_table(curve: LimitCurve) -> str:
    expected = np.asarray(curve.expected)
    unit = f" [{typeset(curve.unit)}]" if curve.unit else ""
    limit = "Limit" if curve.quantity.is_cross_section else f"Limit on {curve.coupling}"
    columns = {"Mass [GeV]": curve.masses, limit + unit: curve.observed}
    if (np.asarray(curve.lower) > 0).any():
        columns[f"Lower end{unit}"] = curve.lower
    columns |= {f"Expected{unit}": expected[2], "WIMP events": curve.events}
    if curve.significance is not None:
        columns["Local excess [sigma]"] = np.round(curve.significance, 2)
    cells = {name: list(map(_number, values)) for name, values in columns.items()}
    return grid(cells | {"Toys": [f"{int(toys):,}" for toys in curve.toys], "Validity": list(curve.messages)})


def _halo_free_table(limit: HaloFreeLimit) -> str:
    unit = typeset(limit.unit).replace(" per ", "/").replace("per ", "1/")
    columns = {"v_min [km/s]": limit.v_min, f"Limit [{unit}]": limit.observed, "WIMP events": limit.events}
    cells = {name: list(map(_number, values)) for name, values in columns.items()}
    return grid(cells | {"Validity": list(limit.messages)})


def _figure(caption: str, curves: Mapping[str, Any], own: int) -> str:
    """A lone result of one's ``own`` is just the observed limit. A dollar in a name is no mathtext."""
    labels = [
        "" if own == 1 and isinstance(curve, LimitCurve | HaloFreeLimit) else name.replace("$", r"\$")
        for name, curve in curves.items()
    ]
    return picture(caption, plot_limits, dict(zip(labels, curves.values(), strict=True)), **_WIDE)


def exclusion(limits: Mapping[str, Any]) -> list[str]:
    """The curves against the mass, other people's among them."""
    curves = {name: one for name, one in limits.items() if not isinstance(one, HaloFreeLimit)}
    if not (own := {name: one for name, one in curves.items() if isinstance(one, LimitCurve)}):
        return []
    first = next(iter(own.values()))
    values = "Cross sections" if first.quantity.is_cross_section else f"Sizes of {first.coupling}"
    caption = f"{values} above the solid line are excluded, for the halo of the set-up."
    if np.isfinite(first.expected).any():
        caption += " The backgrounds alone would give a limit inside the bands in 68% and 95% of experiments."
    if any((np.asarray(curve.lower) > 0).any() for curve in own.values()):
        caption += " A lower end above zero is no discovery: the backgrounds alone give one now and then."
    tables = [folded(f"The {name}, mass by mass", _curve_table(curve)) for name, curve in own.items()]
    return [text("h2", "Exclusion limit"), _figure(caption, curves, len(own)), *tables]


def halo_free(limits: Mapping[str, Any]) -> list[str]:
    if not (own := {name: one for name, one in limits.items() if isinstance(one, HaloFreeLimit)}):
        return []
    coupling = next(iter(own.values())).coupling
    size = f"the square of {coupling}" if coupling else "cross section"
    caption = f"The limit on density times {size} times η(v_min) over mass. Each speed is a limit of its own."
    covers = [text("p", words) for words in dict.fromkeys(limit.covers for limit in own.values())]
    tables = [folded(f"The {name}, speed by speed", _halo_free_table(limit)) for name, limit in own.items()]
    return [text("h2", "Limit with no halo assumed"), *covers, _figure(caption, own, len(own)), *tables]


def inverted(inversions: Mapping[str, Any], wimp: Wimp) -> list[str]:
    if not inversions:
        return []
    size = "cross section" if wimp.operators is None else "the squares of its couplings"
    meaning = (
        "The coefficients straight from the events, with no fit. They have no unit: they are those of a g of unit "
        f"norm, times the amplitude that multiplies the WIMP's density and {size}. The errors are statistical."
    )
    parts = [text("h2", "Direct inversion"), text("p", meaning)]
    for name, inversion in inversions.items():
        modes = np.asarray(inversion.expansion.basis.modes).T
        cells = {index: list(map(str, column)) for index, column in zip("nlm", modes, strict=True)}
        cells["Coefficient"] = list(map(_number, np.asarray(inversion.expansion.coefficients)))
        cells["Error"] = list(map(_number, np.sqrt(np.diag(inversion.covariance))))
        parts += [text("h3", name), text("p", repr(inversion)), folded("The coefficients", grid(cells))]
    return parts


def _in_bins(experiment: Any, events: Any) -> Counts:
    if isinstance(events, Counts):
        return events
    low, high = np.asarray(experiment.energy_range)
    edges = bins.energy_edges(low, high, len(events))
    return Counts(np.histogram(np.asarray(events.energy), edges)[0], edges)


def _backgrounds(experiment: Any, counts: Counts) -> np.ndarray:
    """The events that they give in each bin of energy, at their scales."""
    cells, _ = observe_counts(experiment, counts)
    total = np.zeros(len(cells))
    for background in experiment.backgrounds:
        total += float(background.scale) * np.asarray(stored.rate_of(experiment, background, cells))
    return float(experiment.exposure) * total.reshape(len(counts.counts), -1).sum(axis=1)


def _spectrum(edges: np.ndarray, observed: np.ndarray, background: np.ndarray, unit: str, ax: Axes) -> Axes:
    draw_spectrum(ax, edges, observed, None, background, unit)
    low, high = ax.get_ylim()
    if high < 100 * low:  # matplotlib would label every minor tick, too widely for the margin
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return ax


def spectra(data: Any, tables: dict[str, Columns]) -> list[str]:
    pictures = []
    for index, (experiment, events) in enumerate(data):
        counts, unit = _in_bins(experiment, events), experiment.response.unit
        edges = np.asarray(counts.energy_edges)
        observed = np.asarray(counts.counts).reshape(len(edges) - 1, -1).sum(axis=1)
        background = _backgrounds(experiment, counts)
        columns = {f"low_{unit}": edges[:-1], f"high_{unit}": edges[1:], "events": observed}
        tables[f"spectrum_{index}"] = columns | {"backgrounds": background}
        given = f"{background.sum():,.1f} from the backgrounds as given, before any fit"
        expected = given if experiment.backgrounds else "no background is modelled"
        caption = f"{experiment.name}: {observed.sum():,.0f} seen; {expected}."
        pictures.append(picture(caption, _spectrum, edges, observed, background, unit))
    return [text("h2", "Events against the backgrounds"), gallery(pictures)]
