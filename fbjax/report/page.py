"""The report: one self-contained page that leads with the verdict."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np

from fbjax import __version__, _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.host_loops import meanwhile
from fbjax.basis.distribution import Halo
from fbjax.inference.calibration.predictive import PredictiveCheck, predictive_check
from fbjax.inference.results.draws import ensemble, require_match
from fbjax.inference.results.fits import ParametricFit
from fbjax.inference.results.posteriors import ParametricPosterior
from fbjax.io.atomic import PathLike, replacing
from fbjax.report import markup, sections
from fbjax.report.curves import halo_curves
from fbjax.report.set_up import set_up
from fbjax.report.tables import Columns, write_tables
from fbjax.report.verdict import NOT_CHECKED, judge, shows_signal

TITLE = "fbjax report"
_STYLE = {"axes.titley": 1.0}  # placing a title by itself would lay out every axis twice
Tests = Mapping[str, Any] | None


def _require_results(likelihood: Any, fit: Any, posterior: Any, check: Any) -> None:
    if fit is None and posterior is None:
        raise ValueError("a report needs a fit, a posterior or both, and got neither")
    for name, value, kind, maker in (
        ("fit", fit, ParametricFit, "fit"),
        ("posterior", posterior, ParametricPosterior, "sample"),
        ("check", check, PredictiveCheck, "predictive_check"),
    ):
        if value is not None and not isinstance(value, kind):
            raise TypeError(f"{name} must be the result of fb.{maker}, or None, got {type(value).__name__}")
    for result in (fit, posterior):
        if result is not None:
            require_match(likelihood, result)


def _banner(
    likelihood: Any, fit: Any, posterior: Any, check: PredictiveCheck | None, tests: Tests, signal: bool
) -> str:
    points = [
        f"{name}: {'valid' if result.valid else 'NOT VALID'}. {result.message}"
        for name, result in (("Posterior", posterior), ("Fit", fit))
        if result is not None
    ]
    outcome = "not possible, since the result is not finite."
    if check is not None:
        outcome = f"{'passed' if check.valid else 'FAILED'}. {check.message}"
    points.insert(1, f"Predictive check: {outcome}")
    for name, test in (tests or {}).items():
        points.append(f"{name[:1].upper()}{name[1:]}: {'valid' if test.valid else 'NOT VALID'}. {test!r}")
    if likelihood.intensity.basis is not None and all(one.readout == "none" for one, _ in likelihood.data):
        points.append("No experiment records directions: how g varies over the sky rests on what was assumed.")
    if not signal:
        points.insert(0, "No halo is drawn, since none is measured. A limit needs an upper_limit test.")
    verdict = judge(fit, posterior, check, tests, signal)
    return markup.banner(verdict.good, verdict.heading, [*points, NOT_CHECKED])


def render(
    likelihood: Any,
    fit: Any = None,
    posterior: Any = None,
    title: str = TITLE,
    *,
    check: PredictiveCheck | None = None,
    tests: Tests = None,
    truth: Halo | Mapping[str, Halo] | None = None,
    notes: Mapping[str, Any] | None = None,
    tables: dict[str, Columns] | None = None,
) -> str:
    """The page of `write_report`, as HTML. The columns of its curves are added to ``tables``."""
    _require_results(likelihood, fit, posterior, check)
    label, truth = next(iter(truth.items())) if isinstance(truth, Mapping) else ("Truth", truth)
    truth = None if truth is None else _checks.instance(truth, "truth", Halo)
    result, tables = posterior or fit, {} if tables is None else tables
    draws = ensemble(result, likelihood)
    check = predictive_check(likelihood, result) if check is None and draws.finite else check
    signal = shows_signal(likelihood, fit, posterior)
    banner = _banner(likelihood, fit, posterior, check, tests, signal)
    drawn = draws.finite and signal
    curves = meanwhile(halo_curves, result, likelihood, truth) if drawn else None
    # The page looks the same whatever the user's own settings, which may ask for LaTeX or a dark background.
    with matplotlib.style.context(["default", _STYLE]), np.errstate(invalid="ignore"):
        last = sections.parameters(fit, posterior, likelihood, signal)
        last += [] if posterior is None else sections.diagnostics(posterior, signal)
        parts = [] if check is None else sections.events(check, tables)
        if curves is not None:
            parts = sections.streams(result, likelihood, truth) + parts
            parts += sections.distribution(result, likelihood, draws, tables)
            parts = sections.measured(result, curves.result(), label) + parts
            tables |= {name: curve.columns for name, curve in curves.result().items()}
    parts = [banner, *parts, *last]
    parts += set_up(likelihood, posterior, notes or {})
    return markup.document(str(title), [*parts, markup.text("footer", f"fbjax {__version__}")])


@stages.staged("Drawing the report")
def write_report(
    path: PathLike,
    likelihood: Any,
    fit: Any = None,
    posterior: Any = None,
    *,
    title: str = TITLE,
    check: PredictiveCheck | None = None,
    tests: Tests = None,
    truth: Halo | Mapping[str, Halo] | None = None,
    notes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Write one self-contained HTML page on a fit, a posterior or both: verdict, pictures, parameters and set-up.

    The write is atomic, and an existing file is refused unless ``overwrite``. ``check`` is the `predictive_check` of
    the posterior, or else of the fit, if it has been run already. ``tests`` are results of `significance`,
    `upper_limit` and `profile_interval`, by name: the verdict lists them, and takes them into account.
    ``title`` heads the page, and ``progress`` shows what is being done.

    ``truth`` is a known halo to draw beside the result, or ``{label: halo}``. The set-up lists the ``seed`` and the
    checksums of the ``inputs`` from ``notes``, which are those of `read_provenance`. Each curve is also written as a
    CSV file beside the page, such as ``report_speeds.csv`` for ``report.html``.
    """
    with replacing(path, overwrite) as temporary:
        tables: dict[str, Columns] = {}
        page = render(
            likelihood, fit, posterior, title, check=check, tests=tests, truth=truth, notes=notes, tables=tables
        )
        temporary.write_text(page, "utf-8", errors="replace")
        write_tables(Path(path), tables, overwrite)
