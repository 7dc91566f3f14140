"""The report's sections, each a list of pieces of HTML."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fbjax.basis.distribution import Halo
from fbjax.inference.calibration.predictive import PredictiveCheck, p_text
from fbjax.inference.results.draws import Ensemble
from fbjax.inference.results.fits import Fit
from fbjax.inference.results.posteriors import ParametricPosterior, Posterior
from fbjax.recoil.wimp import Wimp
from fbjax.report import chains, curves, data, halo
from fbjax.report.corner import corner_names, plot_corner
from fbjax.report.markup import embedded, gallery, picture, table, text
from fbjax.report.streams import plot_streams
from fbjax.report.tables import Columns, comparison_columns

_MOST_PARAMETERS = 12  # that get a picture; all are in the table
_LEADING = ("seen amplitude", "amplitude", "cross section", "unseen part of g", "halo")
_ALWAYS = ("signal", "chains", "log-likelihood")
_PLANES = {"xy": "in the Galactic plane", "xz": "across the rotation", "yz": "along the rotation"}
_SKY_HEIGHT = 3.1  # inches
_SPEEDS = (0.3, 0.55, 0.8)  # of the sky maps, in units of v_esc


def _directions(check: PredictiveCheck, index: int) -> list[str]:
    if (cells := check.direction[index]) is None:
        return []
    residual = f"Events less the model: {p_text(cells.p_value)}."
    if cells.observed.ndim == 2:
        seen = "Cosines of the recoils to the wind." if cells.cosine else "Angles of the recoils in the readout plane."
        captions, height = {"events": seen, "residual": residual}, 3.2
    else:
        seen = "Where the recoils point." if cells.edges[-1][-1] > 0 else "The recoils' axes, each drawn at both ends."
        captions, height = {"events": seen, "model": "The model, on the same scale.", "residual": residual}, _SKY_HEIGHT
    return [
        picture(caption, data.plot_directions, check, experiment=index, show=show, height=height)
        for show, caption in captions.items()
    ]


def events(check: PredictiveCheck, tables: dict[str, Columns]) -> list[str]:
    meaning = "A p-value is the share of data sets drawn from the result that fit it worse than the real events do."
    parts = [text("h2", "Events against the model"), text("p", meaning), table(check.rows())]
    for index, (name, bins) in enumerate(zip(check.names, check.energy, strict=True)):
        tables[f"spectrum_{index}"] = comparison_columns(bins)
        if (cells := check.direction[index]) is not None and cells.observed.ndim == 2:
            tables[f"angles_{index}"] = comparison_columns(cells)
        counts = f"{bins.observed.sum():,} seen, {bins.expected.mean(axis=0).sum():,.1f} expected"
        captions = {
            "events": f"The energy spectrum: {counts}.",
            "residual": f"Events less the model: {p_text(bins.p_value)}.",
        }
        spectra = [picture(c, data.plot_spectrum, check, experiment=index, show=show) for show, c in captions.items()]
        parts += [text("h3", name) * (len(check.names) > 1), gallery(spectra), gallery(_directions(check, index))]
    return parts


def _maps(result: Any, likelihood: Any, draws: Ensemble) -> list[str]:
    kinds = {"value": "The halo as given" if draws.fixed else "The best fit" if draws.centred else "The posterior mean"}
    if len(draws) > 1 and not draws.fixed:
        kinds["error"] = "Its approximate error" if draws.centred else "Its standard deviation"
    slices, skies = [text("h3", "Slices through zero velocity")], [text("h3", "Directions of motion at three speeds")]
    speeds = [float(f"{share * draws.v_esc:.2g}") for share in _SPEEDS]
    for show, kind in kinds.items():
        options = {"likelihood": likelihood, "show": show}
        scale = halo.slice_peak(result, likelihood, show)
        slices.append(
            gallery(
                picture(f"{kind}, {w}.", halo.plot_slice, result, plane=p, vmax=scale, **options)
                for p, w in _PLANES.items()
            )
        )
        options["height"] = _SKY_HEIGHT
        skies.append(
            gallery(picture(f"{kind} at {v:g} km/s.", halo.plot_sky, result, speed=v, **options) for v in speeds)
        )
    return slices + skies


def measured(result: Any, found: dict[str, curves.Curve], label: str, wimp: Wimp) -> list[str]:
    """What the events measure, from the `curves.halo_curves`. ``label`` is that of a known halo."""
    meaning = (
        "The amplitude multiplies the WIMP's density and cross section. The events measure its product with η, the "
        "mean inverse speed above v_min, and so only the seen amplitude: that of the WIMPs which are fast enough to "
        "pass a threshold. The whole amplitude and the cross section also rest on what was assumed of the rest."
    )
    if wimp.operators is not None:
        meaning = (
            "The amplitude multiplies the WIMP's density and the squares of its couplings. The events measure only "
            "the seen amplitude: that of the WIMPs which are fast enough to pass a threshold. The whole amplitude and "
            "the couplings also rest on what was assumed of the rest. η is the mean inverse speed above v_min"
        )
        meaning += ", of which this WIMP's spectrum also holds an integral." if wimp.velocity_dependent else "."
    if not isinstance(result, Posterior | Fit):
        meaning = (
            "The halo is parametric, so the events measure the parameters that are listed further down. η is the mean "
            "inverse speed above v_min, and the amplitude is the signal's size over that of the WIMP that was given."
        )
    parts = [text("h2", "What the events measure"), text("p", meaning)]
    if isinstance(result, Posterior):
        parts.append(
            table({name: row for name, row in result.rows().items() if name in (*_LEADING, *result.couplings)})
        )
    pictures = [
        picture(caption, draw, found[name]._replace(truth_label=label))
        for name, caption, draw in (
            ("inverse_speed", "The amplitude times η.", curves.draw_inverse_speed),
            ("speeds", "The speed distribution.", curves.draw_speeds),
        )
    ]
    return [*parts, gallery(pictures)]


def streams(result: Any, likelihood: Any, truth: Halo | None) -> list[str]:
    if getattr(result, "stream_draws", None) is None:
        return []
    meaning = "A probability allows for the search over the whole ball. The other figures hold if the stream is real."
    rows = {name: row for name, row in result.rows().items() if "stream" in name}
    parts = [text("h2", "Streams"), text("p", meaning), table(rows)]
    if not (found := result.streams):
        return parts
    caption = "Means with 90% intervals, and one dispersion" + "; dashed, the known Gaussians" * (truth is not None)
    pictures = [picture(f"{caption}.", plot_streams, result, plane=plane, truth=truth) for plane in ("xy", "yz")]
    options = {"likelihood": likelihood, "plane": "yz", "at": float(np.round(found[0].mean[0]))}
    return [
        *parts,
        gallery([*pictures, picture("The posterior mean, through stream 1.", halo.plot_slice, result, **options)]),
    ]


def distribution(result: Any, likelihood: Any, draws: Ensemble, tables: dict[str, Columns]) -> list[str]:
    meaning = "g has unit norm, in the Galactic frame: x points to the centre, y along the rotation and z to the north."
    if (unseen := draws.unseen()) is not None:
        meaning += (
            f" Hatched velocities are unseen: slower than {unseen[1]:.0f} km/s in the laboratory, they give no recoil "
            "above threshold, so g there rests on what was assumed."
        )
    if draws.centred and not draws.fixed:
        meaning += " A fit's errors come from its Hessian, and ignore bounds such as g ≥ 0."
    if draws.centred and draws.basis is not None and draws.halo is not None:
        meaning += " The component is held at its best values."
    parts = [text("h2", "The velocity distribution"), text("p", meaning), *_maps(result, likelihood, draws)]
    if draws.basis is not None:
        captions = {
            "l": "By harmonic degree. Where the error is the larger, the modes are not measured.",
            "n": "By radial index" + "; n = 0 are the edge modes" * draws.basis.edge + ".",
            "nl": "By both. Much power at the rim of this table calls for a larger basis, unless it is a stream's.",
        }
        tables |= {f"power_by_{by}": halo.power_columns(result, by, None) for by in "ln"}
        parts += [
            text("h3", "Power"),
            gallery(picture(c, halo.plot_power, result, by=by) for by, c in captions.items()),
        ]
    return parts


def _pictured(posterior: ParametricPosterior) -> list[str]:
    """The quantities with finite draws, those of the user before those of the prior."""
    names = [name for name, draws in chains.scalars(posterior).items() if np.isfinite(draws).all()]
    return sorted(names, key=lambda name: name.startswith("prior.") + 2 * (name == "log_likelihood"))


def _parameter_pictures(posterior: ParametricPosterior, likelihood: Any, signal: bool) -> list[str]:
    """Without a signal only the experiments' own parameters are measured."""
    specs = {name: spec for name, spec in likelihood.intensity.parameters.by_name.items() if spec.proper}
    priors = {name: spec for name, spec in specs.items() if not np.ndim(spec.mean)}
    names = [name for name in _pictured(posterior) if not name.startswith(("prior.", "log_likelihood"))]
    names = [name for name in names if signal or name.startswith("experiments[")][:_MOST_PARAMETERS]
    # A picture's own label lacks the unit of a moment, which a posterior does not know.
    labels = {name: name if chains.parameter_unit(name) else chains.axis_label(name, likelihood.wimp) for name in names}
    pictures = (
        picture(
            f"The posterior of {label}.", chains.plot_parameter, posterior, name, prior=priors.get(name), height=2.6
        )
        for name, label in labels.items()
    )
    parts = [gallery(pictures)]
    if signal and len(names := corner_names(posterior)) > 1:
        figure = plot_corner(posterior, Figure(figsize=(1.2 + 1.1 * len(names),) * 2))
        parts.append(embedded("The leading quantities against each other.", figure))
    return parts


def parameters(fit: Any, posterior: Any, likelihood: Any, signal: bool) -> list[str]:
    parts = [text("h2", "Parameters")]
    for heading, result in (("Posterior", posterior), ("Maximum-likelihood fit", fit)):
        if result is None:
            continue
        rows = {label: row for label, row in result.rows().items() if not label.startswith(("stream", "undetected"))}
        rows = {label: row for label, row in rows.items() if signal or label.startswith(("experiments[", *_ALWAYS))}
        parts.append(text("h3", heading + " (not valid)" * (not result.valid)))
        parts.append(table({chains.axis_label(label, likelihood.wimp): value for label, value in rows.items()}))
        parts += _parameter_pictures(posterior, likelihood, signal) if result is posterior else []
    return parts


def diagnostics(posterior: ParametricPosterior, signal: bool) -> list[str]:
    pictures = [picture("Every point should lie outside the shading.", chains.plot_convergence, posterior)]
    finite = _pictured(posterior)
    for name in dict.fromkeys(finite[-1:] + finite[: int(signal)]):
        pictures.append(picture("The chains should overlap, and not drift.", chains.plot_trace, posterior, name))
    return [text("h2", "Diagnostics"), gallery(pictures)]
