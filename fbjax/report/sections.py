"""The report's sections, each a list of pieces of HTML."""

from typing import Any

import numpy as np

from fbjax.experiment.detector.response_inputs import PROPERTY_UNITS
from fbjax.inference.calibration.predictive import PredictiveCheck, p_text
from fbjax.inference.results.draws import Ensemble
from fbjax.inference.results.posteriors import ParametricPosterior
from fbjax.report import chains, data, halo
from fbjax.report.markup import gallery, picture, table, text

_MOST_PARAMETERS = 12  # that get a picture; all are in the table
_SKY_HEIGHT = 3.1  # inches
_SPEEDS = (0.3, 0.55, 0.8)  # of the sky maps, in units of v_esc
_READOUTS = {"vector": "in three dimensions", "axis": "axes with no sense", "none": "none", "plane": "in a plane"}


def _directions(check: PredictiveCheck, index: int) -> list[str]:
    if (cells := check.direction[index]) is None:
        return []
    residual = f"Events less the model: {p_text(cells.p_value)}."
    if cells.observed.ndim == 2:
        captions, height = {"events": "Angles of the recoils in the readout plane.", "residual": residual}, 3.2
    else:
        seen = "Where the recoils point." if cells.edges[-1][-1] > 0 else "The recoils' axes, each drawn at both ends."
        captions, height = {"events": seen, "model": "The model, on the same scale.", "residual": residual}, _SKY_HEIGHT
    return [
        picture(caption, data.plot_directions, check, experiment=index, show=show, height=height)
        for show, caption in captions.items()
    ]


def events(check: PredictiveCheck) -> list[str]:
    meaning = "A p-value is the share of data sets drawn from the result that fit it worse than the real events do."
    parts = [text("h2", "Events against the model"), text("p", meaning)]
    for index, (name, bins) in enumerate(zip(check.names, check.energy, strict=True)):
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
    planes = {"xy": "in the Galactic plane", "xz": "across the rotation", "yz": "along the rotation"}
    speeds = [float(f"{share * draws.v_esc:.2g}") for share in _SPEEDS]
    for show, kind in kinds.items():
        options = {"likelihood": likelihood, "show": show}
        pictures = (picture(f"{kind}, {w}.", halo.plot_slice, result, plane=p, **options) for p, w in planes.items())
        slices.append(gallery(pictures))
        options["height"] = _SKY_HEIGHT
        skies.append(
            gallery(picture(f"{kind} at {v:g} km/s.", halo.plot_sky, result, speed=v, **options) for v in speeds)
        )
    return slices + skies


def distribution(result: Any, likelihood: Any, draws: Ensemble) -> list[str]:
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
    speeds = picture("The speed distribution.", halo.plot_speeds, result, likelihood=likelihood)
    parts = [text("h2", "The velocity distribution"), text("p", meaning), gallery([speeds])]
    parts += _maps(result, likelihood, draws)
    if draws.basis is not None:
        captions = {
            "l": "By harmonic degree. Where the error is the larger, the modes are not measured.",
            "n": "By radial index" + "; n = 0 are the edge modes" * draws.basis.edge + ".",
            "nl": "By both. Much power at the rim of this table calls for a larger basis.",
        }
        parts += [
            text("h3", "Power"),
            gallery(picture(c, halo.plot_power, result, by=by) for by, c in captions.items()),
        ]
    return parts


def _pictured(posterior: ParametricPosterior) -> list[str]:
    """The quantities with finite draws, those of the user before those of the prior."""
    names = [name for name, draws in chains.scalars(posterior).items() if np.isfinite(draws).all()]
    return sorted(names, key=lambda name: name.startswith("prior.") + 2 * (name == "log_likelihood"))


def parameters(fit: Any, posterior: Any) -> list[str]:
    parts = [text("h2", "Parameters")]
    if hasattr(posterior or fit, "amplitude"):
        parts.append(text("p", "The amplitude multiplies the WIMP's density and cross section, given in the set-up."))
    for heading, result in (("Posterior", posterior), ("Maximum-likelihood fit", fit)):
        if result is None:
            continue
        parts.append(text("h3", heading + " (not valid)" * (not result.valid)))
        parts.append(table({chains.axis_label(label): value for label, value in result.rows().items()}))
        if result is posterior:
            names = [name for name in _pictured(posterior) if name != "log_likelihood"][:_MOST_PARAMETERS]
            parts.append(
                gallery(
                    picture(f"The posterior of {name}.", chains.plot_parameter, posterior, name, height=2.6)
                    for name in names
                )
            )
    return parts


def diagnostics(posterior: ParametricPosterior) -> list[str]:
    pictures = [picture("Every point should lie outside the shading.", chains.plot_convergence, posterior)]
    finite = _pictured(posterior)
    for name in dict.fromkeys(finite[-1:] + finite[:1]):
        pictures.append(picture("The chains should overlap, and not drift.", chains.plot_trace, posterior, name))
    return [text("h2", "Diagnostics"), gallery(pictures)]


def _wimp(likelihood: Any) -> str:
    wimp, free = likelihood.wimp, likelihood.parameters
    units = {"mass": "GeV", "sigma_si": "cm²", "sigma_sd": "cm²", "density": "GeV/cm³", "delta": "keV"}
    values = {name: getattr(wimp, name) for name in units if getattr(wimp, name) is not None}
    return ", ".join(
        f"{name} free" if f"wimp.{name}" in free else f"{name} {float(value):.4g} {units[name]}"
        for name, value in values.items()
        if float(value) or f"wimp.{name}" in free
    )


def set_up(likelihood: Any) -> list[str]:
    basis, parametric = likelihood.intensity.basis, likelihood.intensity.model.halo
    halos = [repr(basis)] * (basis is not None) + [type(parametric).__name__] * (parametric is not None)
    parts = [text("h2", "Set-up"), table({"halo": " and ".join(halos), "WIMP": _wimp(likelihood)})]
    for (experiment, recorded), outside in zip(likelihood.data, np.asarray(likelihood.outside), strict=True):
        (low, high), response = np.asarray(experiment.energy_range), experiment.response
        motion = f"a run of {len(experiment.run.intervals)} live interval(s)" if experiment.run is not None else None
        rows = {
            "target": ", ".join(experiment.target.names),
            "exposure": f"{float(experiment.exposure):.4g} t yr",
            "events": f"{len(recorded) - outside:,} from {low:g} to {high:g} keV, and {outside:,} outside, left out",
            "directions": _READOUTS[experiment.kind],
            "motion": motion or "v_lab = ({:g}, {:g}, {:g}) km/s".format(*np.asarray(experiment.v_lab)),
            "response": ", ".join(name for name in PROPERTY_UNITS if getattr(response, name) is not None) or "ideal",
            "backgrounds": ", ".join(f"{type(one).__name__} ({one.mode})" for one in experiment.backgrounds) or "none",
        }
        parts += [text("h3", experiment.name), table(rows)]
    return parts
