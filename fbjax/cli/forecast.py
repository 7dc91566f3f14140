"""The forecast command."""

import dataclasses
import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import fbjax as fb
from fbjax.cli.hypotheses import null_name
from fbjax.cli.limits import beside_a_limit
from fbjax.cli.outputs import claimed, write_or_keep
from fbjax.experiment.rates.signal_notes import signal_notes
from fbjax.forecast.monte_carlo.toy_tests import require_toys_for_power
from fbjax.forecast.profile.hypothesis import (
    Problem,
    against,
    hypothesis,
    limit_problem,
    specifications,
    without_amplitudes,
)
from fbjax.forecast.profile.layout import Quadrature
from fbjax.forecast.profile.signal_size import limit_notes, limited_quantity
from fbjax.inference.results.summary import with_error
from fbjax.io.analysis import Analysis, read_analysis
from fbjax.io.atomic import replacing


@dataclasses.dataclass(frozen=True)
class _Line:
    """One forecast: the library's result, its figures, and a sentence of them. A ``source`` judges a bare result."""

    name: str
    result: Any
    figures: dict[str, Any]
    text: str
    source: Any = None

    @property
    def verdict(self) -> dict[str, Any]:
        judged = self.result if self.source is None else self.source
        notes = {"notes": list(judged.notes)} if judged.notes else {}
        return {"valid": bool(judged.valid), "message": judged.message} | notes

    def __str__(self) -> str:
        valid, message, *_ = self.verdict.values()
        heading = self.name + ("" if valid else " (NOT VALID)")
        gap, remark = "" if self.text.startswith("\n") else " ", "" if message == "valid" else f"\n  {message}"
        return f"{heading}:{gap}{self.text}{remark}"


def _wants_coefficients(settings: Analysis) -> bool:
    asked = settings.forecast.coefficients
    return bool(settings.model == "expansion" and settings.basis) if asked is None else asked


def _nulls(settings: Analysis, experiments: Sequence[Any]) -> list[Any]:
    possible = {
        "background": all(experiment.backgrounds for experiment in experiments),
        "isotropy": any(experiment.readout != "none" for experiment in experiments),
    }
    asked = settings.forecast.null
    return [name for name in possible if possible[name]] if asked is None else asked


def _wants_limits(settings: Analysis, experiments: Sequence[Any]) -> bool:
    asked = settings.forecast
    if asked.limit is not None:
        return asked.limit
    return bool(_masses(settings)) or all(experiment.backgrounds for experiment in experiments)


def _masses(settings: Analysis) -> list[float]:
    """Those that the file names for expected limits."""
    return settings.forecast.masses or ([] if settings.limit is None else settings.limit.build_masses().tolist())


def _binning(settings: Analysis, model: tuple[Any, ...]) -> dict[str, Any]:
    """The keyword for experiments that only count events in bins, if there are any."""
    bins = settings.build_bins(model[2])
    return {"bins": bins} if any(table is not None for table in bins) else {}


def _information(
    settings: Analysis, model: tuple[Any, ...], free: dict[str, Any], binning: dict[str, Any]
) -> Iterator[_Line]:
    asked, result = settings.forecast, None
    if wanted := specifications(asked.parameters) | free:
        result = fb.fisher(*model, wanted, **asked.quadrature(), **binning)
        figures: dict[str, Any] = {
            name: {"value": result.problem.model.get(name), "error": x} for name, x in result.errors.items()
        }
        yield _Line("errors", result, figures, _body(result))
        if asked.toy_fits:
            yield _toy_fits(fb.fit_toys(settings.key("toys", 0), *model, wanted, toys=asked.toy_fits, **binning))
    if _wants_coefficients(settings):
        # The coefficients take the place of the halo's parameters and of the signal's size.
        others = {
            name: spec for name, spec in without_amplitudes(model[1], free).items() if not name.startswith("halo")
        }
        basis = settings.build_basis()
        result = fb.fisher(*model, basis=basis, nuisances=others, **asked.quadrature(), **binning)
        measured = result.modes_measured()
        figures = {"modes": basis.modes, "errors": result.errors["coefficients"], "modes_measured": measured}
        yield _Line("coefficients", result, figures, f"{measured:.1f} of {basis.size} modes are measured to 10%")
    if asked.derived or asked.speeds:
        yield from _derived(result, asked.derived, asked.speeds)


def _toy_fits(toys: Any) -> _Line:
    return _Line("toy fits", toys, toys.summary, _body(toys))


def _body(result: Any) -> str:
    """How it prints, without its first line and its notes."""
    lines = repr(result).split("\n")
    return "\n" + "\n".join(lines[1 : len(lines) - len(result.notes)])


def _reach_line(name: str, result: Any, figures: dict[str, Any], text: str, unit: str) -> _Line:
    """The line of a `Reach` in ``unit``, with its Monte Carlo errors if it came from toys."""
    if result.toy_error is not None:
        figures = figures | {"toy_error": result.toy_error}
        text += f"; Monte Carlo error {result.toy_error:.2g} {unit}".rstrip()
    if result.band_errors is not None:
        figures = figures | {"band_errors": result.band_errors}
        text += f", and at most {np.max(result.band_errors / result.bands):.1%} of a band"
    return _Line(name, result, figures, text)


def _derived(information: Any, names: Sequence[str], speeds: list[float]) -> Iterator[_Line]:
    estimates = {name.replace("_", " "): getattr(information, name)() for name in names}
    if speeds:
        estimates["speed distribution"] = information.speed_distribution(np.array(speeds))
    for name, estimate in estimates.items():
        pairs = zip(*map(np.atleast_1d, estimate), strict=True)
        text = ", ".join(
            with_error(x, error) if np.isfinite(error) else f"{x:.4g} (unconstrained)" for x, error in pairs
        )
        yield _Line(name, estimate, estimate._asdict(), text, information)


def _reach(
    settings: Analysis, model: tuple[Any, ...], free: dict[str, Any], binning: dict[str, Any]
) -> Iterator[_Line]:
    asked, experiments = settings.forecast, model[2]
    for index, null in enumerate(_nulls(settings, experiments)):
        name, options = null_name(null), {"null": null, "free": free, **asked.quadrature(), **binning}
        options |= {"toys": asked.toys, "key": settings.key("toys", 1 + index)} if asked.toys else {}
        result = fb.expected_significance(*model, **options)
        text = f"{result.value:.3g} sigma"
        yield _reach_line(f"significance against {name}", result, {"sigma": result.value}, text, "sigma")
        result = fb.required_exposure(*model, significance=asked.significance, power=asked.power, **options)
        figures = {"tonne_years": result.value, "events": result.events}
        goal = f"for {asked.significance:g} sigma in {asked.power:.0%} of experiments"
        text = f"{result.value:.4g} tonne years, or {result.events:.4g} WIMP events, {goal}"
        yield _reach_line(f"exposure to reject {name}", result, figures, text, "tonne years")
    if _wants_limits(settings, experiments):
        yield from _limits(settings, model, free, binning)


def _limits(
    settings: Analysis, model: tuple[Any, ...], free: dict[str, Any], binning: dict[str, Any]
) -> Iterator[_Line]:
    asked = settings.forecast
    options = {"free": beside_a_limit(model[1], free), **asked.quadrature(), **binning}
    quantity = limited_quantity(model[1])
    for index, mass in enumerate(_masses(settings) or [settings.wimp.mass]):
        wimp, key = settings.build_wimp(mass), settings.key("limits", index)
        result = fb.expected_limit(
            model[0], wimp, model[2], confidence=asked.confidence, toys=asked.toys, key=key, **options
        )
        figures = {"mass": mass, "median": result.value, "bands": result.bands}
        band = f"1 sigma: {result.bands[1]:.3g} to {result.bands[3]:.3g}"
        limit = quantity.amount(result.value)
        if not quantity.is_cross_section:
            limit = quantity.bounded(result.value)
            figures |= {"coupling": quantity.name, "unit": quantity.unit}
        text = f"{limit} at {100 * asked.confidence:g}% ({band})"
        yield _reach_line(f"limit at {mass:g} GeV", result, figures, text, quantity.unit)


def _json(figures: Any) -> str:
    """JSON has no infinity, so what is out of reach or unconstrained is null."""

    def plain(value: Any) -> Any:
        array = np.asarray(value)
        return (np.ma.masked_invalid(array) if array.dtype.kind == "f" else array).tolist()

    return json.dumps(jax.tree.map(plain, figures), indent=1) + "\n"


def _check(settings: Analysis, model: tuple[Any, ...], free: dict[str, Any]) -> None:
    """Pose each question, so that a mistake in the last is found before the first is answered."""
    asked, truth = settings.forecast, hypothesis(*model)
    Quadrature.resolving(truth.halo.order, asked.quadrature())
    Problem(truth, specifications(asked.parameters) | free, fitted=False)
    if asked.toy_fits and not (asked.parameters or free):
        raise ValueError("toy_fits needs something to fit: name parameters")
    if _wants_coefficients(settings):
        settings.build_basis()
    elif (asked.derived or asked.speeds) and not (asked.parameters or free):
        raise ValueError("derived and speeds need the information on something: name parameters, or add a [basis]")
    for null in _nulls(settings, truth.experiments):
        problem, value = against(truth, null, free)
        if asked.toys:
            require_toys_for_power(problem, value, asked.toys, asked.significance, asked.power)
    if _wants_limits(settings, truth.experiments):
        limit_problem(truth, beside_a_limit(truth.wimp, free))


def _compute(settings: Analysis) -> tuple[list[float], list[_Line]]:
    """The expected counts, and the forecasts. Each is printed as soon as it is known."""
    halo, wimp, experiments = model = settings.build_halo(), settings.build_wimp(), settings.build_experiments()
    free, lines = settings.build_free(of_halo=True), []
    binning = _binning(settings, model)
    # Each line carries its own doubts, which the library would also give as warnings.
    with settings.at("forecast"), warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
        _check(settings, model, free)
    counts = [float(experiment.expected_count(halo, wimp)) for experiment in experiments]
    for name, count in zip(settings.names, counts, strict=True):
        click.echo(f"{name}: {count:.4g} events expected")
    for note in signal_notes(wimp, experiments) + limit_notes(wimp) * _wants_limits(settings, experiments):
        click.echo(note)
    with settings.at("forecast"), warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
        for part in (_information, _reach):
            for line in part(settings, model, free, binning):
                click.echo(line)
                lines.append(line)
    return counts, lines


def forecast(analysis: Path, out: Path | None, overwrite: bool) -> None:
    settings = read_analysis(analysis)
    if out is None:
        _compute(settings)
        return
    if out.suffix.lower() not in (".json", ".nc"):
        raise ValueError(f"--out must end in .json or .nc, got {out}")

    def write(path: Path) -> None:
        if path.suffix.lower() == ".nc":
            results = {"expected_counts": counts} | {line.name: line.result for line in lines}
            fb.save(path, results, notes=notes, overwrite=overwrite)
            return
        figures = {line.name: line.verdict | line.figures for line in lines}
        with replacing(path, overwrite) as temporary:
            temporary.write_text(_json({"expected_counts": counts} | figures))

    with claimed([out], overwrite):
        notes = settings.notes()
        counts, lines = _compute(settings)
        write_or_keep(out, write)
    click.echo(f"Wrote {out}")
