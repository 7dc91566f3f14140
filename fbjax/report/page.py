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
from fbjax.forecast.exclusion import HaloFreeLimit, LimitCurve
from fbjax.forecast.profile.hypothesis import specifications
from fbjax.forecast.profile.signal_size import limited_quantity
from fbjax.inference.calibration.predictive import PredictiveCheck, predictive_check
from fbjax.inference.likelihood.likelihood import require_likelihood
from fbjax.inference.likelihood.selection import checked_data
from fbjax.inference.results.draws import ensemble, require_match
from fbjax.inference.results.fits import ParametricFit
from fbjax.inference.results.posteriors import ParametricPosterior
from fbjax.io.atomic import PathLike, replacing
from fbjax.recoil.wimp import Wimp
from fbjax.report import limit_sections, markup, sections
from fbjax.report.curves import halo_curves
from fbjax.report.set_up import Assumptions, set_up
from fbjax.report.statements import CURVE, HALO_FREE, UPPER_LIMIT, state_limit, state_notes, state_test
from fbjax.report.tables import Columns, write_tables
from fbjax.report.verdict import (
    NOT_CHECKED,
    NOT_CHECKED_WITHOUT_A_FIT,
    Named,
    is_doubtful,
    judge,
    largest_excess,
    own_limits,
    shows_signal,
)

TITLE = "fbjax report"
_STYLE = {"axes.titley": 1.0}  # placing a title by itself would lay out every axis twice


def _require_results(likelihood: Any, fit: Any, posterior: Any, check: Any) -> None:
    for name, value, kind, maker in (
        ("fit", fit, ParametricFit, "fit"),
        ("posterior", posterior, ParametricPosterior, "sample"),
        ("check", check, PredictiveCheck, "predictive_check"),
    ):
        if value is not None and not isinstance(value, kind):
            raise TypeError(f"{name} must be the result of fb.{maker}, or None, got {type(value).__name__}")
    for result in (fit, posterior):
        if result is not None:
            require_likelihood(likelihood)
            require_match(likelihood, result)


def _as_model(model: Any, likelihood: Any) -> Assumptions | None:
    if model is None:
        if likelihood is None:
            raise ValueError("a report needs a likelihood, or model=(halo, wimp, data), and got neither")
        return None
    if not isinstance(model, tuple | list) or len(model) not in (3, 4):
        raise TypeError(f"model must be (halo, wimp, data) or (halo, wimp, data, free), got {model!r:.80}")
    halo, wimp, data = model[:3]
    free = model[3] if len(model) == 4 else None
    return Assumptions(halo, _checks.instance(wimp, "wimp", Wimp), checked_data(data), specifications(free))


def _as_limits(limits: Any) -> Mapping[str, Any]:
    if isinstance(limits, LimitCurve | HaloFreeLimit):
        return {CURVE if isinstance(limits, LimitCurve) else HALO_FREE: limits}
    if limits is not None and not isinstance(limits, Mapping):
        raise TypeError(f"limits must be a LimitCurve, a HaloFreeLimit or a dict of curves, got {limits!r:.80}")
    if limits and not own_limits(limits):
        raise ValueError("limits holds no result of fb.limit_curve or fb.halo_free_limit")
    return limits or {}


def _require_their_wimp(limits: Named, wimp: Wimp) -> None:
    """The page says what went into the limits, so it must not give the operators of another WIMP, or leave them out."""
    own = own_limits(limits).values()
    couplings = {"" if limit.coupling.startswith("sigma") else limit.coupling for limit in own}
    expected = "" if wimp.operators is None else limited_quantity(wimp).name
    if couplings and expected not in couplings:
        raise ValueError(
            f"the limits are on {min(couplings) or 'a cross section'}, but one for the report's WIMP would be on "
            f"{expected or 'a cross section'}: give model=(halo, wimp, data) as the limits had them"
        )


def _point(name: str, valid: bool, message: str) -> str:
    return f"{name[:1].upper()}{name[1:]}: {'valid' if valid else 'NOT VALID'}. {message}"


def _points_on_fits(
    likelihood: Any, fit: Any, posterior: Any, check: PredictiveCheck | None, signal: bool, limited: bool
) -> list[str]:
    results = {"posterior": posterior, "fit": fit}
    points = [_point(name, result.valid, result.message) for name, result in results.items() if result is not None]
    outcome = "not possible, since the result is not finite."
    if check is not None:
        outcome = f"{'passed' if check.valid else 'FAILED'}. {check.message}"
    points.insert(1, f"Predictive check: {outcome}")
    if likelihood.intensity.basis is not None and all(one.readout == "none" for one, _ in likelihood.data):
        points.append("No experiment records directions: how g varies over the sky rests on what was assumed.")
    if not signal:
        advice = "" if limited else " A limit needs a [limit] table, or an upper_limit test."
        points.insert(0, f"No halo is drawn, since none is measured.{advice}")
    elif limited:
        points.append("The events show a signal, so a limit is only an upper bound on it.")
    return points


def _points_on_tests(tests: Named, limits: Named, wimp: Wimp) -> list[str]:
    excess = largest_excess(tests, limits)
    points = [] if excess is None else [str(excess)]
    points += [_point(name, not is_doubtful(one), state_limit(one)) for name, one in own_limits(limits).items()]
    return points + [_point(name, test.valid, state_test(name, test, wimp)) for name, test in (tests or {}).items()]


def _fit_sections(
    likelihood: Any,
    fit: Any,
    posterior: Any,
    check: PredictiveCheck | None,
    signal: bool,
    truth: Halo | Mapping[str, Halo] | None,
    tables: dict[str, Columns],
) -> list[str]:
    label, truth = next(iter(truth.items())) if isinstance(truth, Mapping) else ("Truth", truth)
    truth = None if truth is None else _checks.instance(truth, "truth", Halo)
    result = posterior or fit
    draws = ensemble(result, likelihood)
    curves = meanwhile(halo_curves, result, likelihood, truth) if draws.finite and signal else None
    last = sections.parameters(fit, posterior, likelihood, signal)
    last += [] if posterior is None else sections.diagnostics(posterior, signal)
    parts = [] if check is None else sections.events(check, tables)
    if curves is not None:
        parts = sections.streams(result, likelihood, truth) + parts
        parts += sections.distribution(result, likelihood, draws, tables)
        parts = sections.measured(result, curves.result(), label, likelihood.wimp) + parts
        tables |= {name: curve.columns for name, curve in curves.result().items()}
    return parts + last


def render(
    likelihood: Any,
    fit: Any = None,
    posterior: Any = None,
    title: str = TITLE,
    *,
    check: PredictiveCheck | None = None,
    tests: Named = None,
    limits: Any = None,
    inversions: Named = None,
    model: Any = None,
    truth: Halo | Mapping[str, Halo] | None = None,
    notes: Mapping[str, Any] | None = None,
    tables: dict[str, Columns] | None = None,
) -> str:
    """The page of `write_report`, as HTML. The columns of its curves are added to ``tables``."""
    _require_results(likelihood, fit, posterior, check)
    model = _as_model(model, likelihood)
    limits = _as_limits(limits)
    result = posterior or fit
    if result is None and not (limits or tests or inversions):
        raise ValueError("a report needs a fit or a posterior, or else limits, tests or inversions, and got neither")
    tables = {} if tables is None else tables
    if check is None and result is not None and ensemble(result, likelihood).finite:
        check = predictive_check(likelihood, result)
    signal = shows_signal(likelihood, fit, posterior)
    given = model or likelihood
    _require_their_wimp(limits, given.wimp)

    points = _points_on_tests(tests, limits, given.wimp) + state_notes(given, tests, limits)
    if result is None:
        points.append(NOT_CHECKED_WITHOUT_A_FIT)
    else:
        limited = bool(limits) or any(name.startswith(UPPER_LIMIT) for name in tests or ())
        on_fits = _points_on_fits(likelihood, fit, posterior, check, signal, limited)
        unsaid = [point for point in points if not any(point in said for said in on_fits)]
        points = [*on_fits, *unsaid, NOT_CHECKED]
    verdict = judge(fit, posterior, check, tests, signal, limits)
    parts = [markup.banner(verdict.good, verdict.heading, points)]

    # The page looks the same whatever the user's own settings, which may ask for LaTeX or a dark background.
    with matplotlib.style.context(["default", _STYLE]), np.errstate(invalid="ignore"):
        parts += limit_sections.exclusion(limits) + limit_sections.halo_free(limits)
        if result is None:
            parts += limit_sections.spectra(given.data, tables)
        else:
            parts += _fit_sections(likelihood, fit, posterior, check, signal, truth, tables)
    parts += limit_sections.inverted(inversions or {}, given.wimp)
    parts += set_up(likelihood, posterior, model, notes or {})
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
    tests: Named = None,
    limits: Any = None,
    inversions: Named = None,
    model: Any = None,
    truth: Halo | Mapping[str, Halo] | None = None,
    notes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Write one self-contained HTML page on a fit, a posterior, limits or tests: verdict, pictures, figures and set-up.

    The write is atomic, and an existing file is refused unless ``overwrite``. ``check`` is the `predictive_check` of
    the posterior, or else of the fit, if it has been run already. ``tests`` are results of `significance`,
    `upper_limit` and `profile_interval`, by name: the verdict lists them, and takes them into account.
    ``title`` heads the page, and ``progress`` shows what is being done.

    ``limits`` is a `LimitCurve`, a `HaloFreeLimit`, or a dict as for `plot_limits`; ``inversions`` are results of
    `invert_events`, by name. With those or with tests there need be no fit or posterior, and ``likelihood`` may be
    None if ``model`` says what they were given: ``(halo, wimp, data)`` or ``(halo, wimp, data, free)``.

    ``truth`` is a known halo to draw beside the result, or ``{label: halo}``. The set-up lists the ``seed`` and the
    checksums of the ``inputs`` from ``notes``, which are those of `read_provenance`. Each curve is also written as a
    CSV file beside the page, such as ``report_speeds.csv`` for ``report.html``.
    """
    with replacing(path, overwrite) as temporary:
        tables: dict[str, Columns] = {}
        results = {"check": check, "tests": tests, "limits": limits, "inversions": inversions, "model": model}
        page = render(likelihood, fit, posterior, title, truth=truth, notes=notes, tables=tables, **results)
        temporary.write_text(page, "utf-8", errors="replace")
        write_tables(Path(path), tables, overwrite)
