"""The commands that make results: run and report."""

import contextlib
import shlex
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax

import fbjax as fb
from fbjax.cli.hypotheses import check_tests, run_tests, unasked_limit
from fbjax.cli.limits import TABLES, asked_limits, check_limits, remove_limit_tables, run_limits, write_limit_table
from fbjax.cli.outputs import claimed, write_or_keep
from fbjax.forecast.profile.validity import Judged
from fbjax.inference.fitting.fit import require_fittable
from fbjax.inference.results.draws import ensemble
from fbjax.inference.sampling.resuming import ForeignCheckpointError
from fbjax.inference.sampling.sample import plan
from fbjax.io.analysis import Analysis, read_analysis
from fbjax.report.set_up import Assumptions
from fbjax.report.statements import CURVE, HALO_FREE, UPPER_LIMIT, state_limit, state_notes, state_test
from fbjax.report.tables import remove_tables
from fbjax.report.verdict import judge, largest_excess, own_limits, shows_signal

NOT_VALID = 3  # the exit status under --strict
Results = dict[str, Any]  # the entries of the result file


def _needs_likelihood(settings: Analysis) -> bool:
    """Limits and tests use none. A file with no [limit] stores one all the same, if it describes one."""
    described = settings.basis is not None or settings.model == "parametric"
    return settings.wants("fit") or settings.wants("sample") or (described and settings.limit is None)


def _assumptions(settings: Analysis, data: Any) -> Assumptions:
    needs_halo = settings.tests or CURVE in asked_limits(settings)
    halo = settings.build_halo() if needs_halo else None
    return Assumptions(halo, settings.build_wimp(), data, settings.build_free(of_halo=True))


def _prepare(settings: Analysis, checkpoint: fb.Checkpoint) -> tuple[Results, dict[str, Any]]:
    """What the results rest on, and the arguments of `sample`. Every setting is checked now, not after an hour."""
    if not any([settings.wants("fit"), settings.wants("sample"), settings.tests, settings.inversion, settings.limit]):
        raise ValueError(
            "there is nothing to run: [fit] and [sample] are both disabled, and there is no [limit] and no [[tests]]"
        )
    sampling: dict[str, Any] = {
        **settings.sample.given("enabled"),
        "key": jax.random.key(settings.seed),
        "prior": settings.build_prior(),
        "checkpoint": checkpoint,
        "devices": settings.devices("chains"),
    }
    if settings.inversion:
        settings.build_basis()
    model = _assumptions(settings, settings.build_data())
    results: Results = {"likelihood": None, "fit": None, "posterior": None}
    if settings.tests:
        check_tests(settings, model)
    if settings.limit:
        results["limits"] = check_limits(settings, model)
    if _needs_likelihood(settings):
        results["likelihood"] = settings.build_likelihood(data=model.data)
    if settings.tests or settings.limit or results["likelihood"] is None:
        results["model"] = tuple(model)
    if settings.wants("fit"):
        require_fittable(results["likelihood"])
    if settings.wants("sample"):
        try:
            plan(likelihood=results["likelihood"], **sampling)
        except ForeignCheckpointError as error:
            cause = f"{checkpoint.path} is of another run (other data, model, prior, settings or seed)"
            raise FileExistsError(f"{cause}: pass --restart, or another --out") from error
    return results, sampling


def _given(results: Mapping[str, Any]) -> Any:
    """The model or the likelihood: either has the ``wimp`` and the ``data``."""
    return Assumptions(*results["model"]) if "model" in results else results["likelihood"]


def _introduction(results: Results) -> str:
    if results["likelihood"] is not None:
        return repr(results["likelihood"])
    return "\n".join(f"{experiment.name}: {len(events):,} events" for experiment, events in _given(results).data)


def _invert(settings: Analysis, given: Any) -> dict[str, Any]:
    """The direct inversion of each experiment that has directions."""
    assert settings.inversion is not None
    basis, options = settings.build_basis(), settings.inversion.given()
    data = [pair for pair in given.data if pair[0].readout == "vector" and isinstance(pair[1], fb.Events)] or given.data
    with settings.at("inversion"):
        if "reference" in options:
            options["reference"] = options["reference"].build(float(basis.v_esc))
        return {pair[0].name: fb.invert_events(basis, given.wimp, *pair, **options) for pair in data}


def _infer(settings: Analysis, results: Results, sampling: dict[str, Any]) -> None:
    """Add each result, the quickest first, and print it as soon as it is known."""
    likelihood, checkpoint, given = results["likelihood"], sampling["checkpoint"], _given(results)
    if settings.inversion:
        results["inversions"] = inversions = _invert(settings, given)
        click.echo("\n".join(f"{name}: {inversion!r}" for name, inversion in inversions.items()))
    if settings.tests:
        for name, test in run_tests(settings, given):
            results.setdefault("tests", {})[name] = test
            click.echo(f"{name}: {state_test(name, test, given.wimp)}")
    for name, limit in run_limits(settings, given):
        results["limits"][name] = limit
        click.echo(f"{name}: {state_limit(limit)}")
    if settings.wants("fit"):
        results["fit"] = fb.fit(likelihood, **settings.fit.given("enabled"))
        click.echo(repr(results["fit"]))
    if settings.wants("sample"):
        if checkpoint.path.exists():
            click.echo(f"Resuming from {checkpoint.path}", err=True)
        results["posterior"] = fb.sample(likelihood=likelihood, **sampling)
        click.echo(repr(results["posterior"]))


def _limit_if_no_signal(settings: Analysis, results: Results) -> None:
    """With no signal a limit is all that can be said, so there is one even if the file asks for none."""
    if settings.limit or any(test.kind == "upper_limit" for test in settings.tests):
        return
    likelihood = results["likelihood"]
    if shows_signal(likelihood, results["fit"], results["posterior"]):
        return
    try:
        halo = settings.build_halo() if settings.halo else fb.StandardHalo(v_esc=likelihood.basis.v_esc)
        model = Assumptions(halo, likelihood.wimp, likelihood.data, settings.build_free(of_halo=True))
        limit = unasked_limit(settings, model)
    except ValueError as error:
        click.echo(f"No upper limit is given ({error}): a [limit] table offers more choices.", err=True)
        return
    results["model"] = tuple(model)
    results.setdefault("tests", {})[UPPER_LIMIT] = limit
    click.echo(f"{UPPER_LIMIT}: {state_test(UPPER_LIMIT, limit, model.wimp)}")


def _drawable(halo: Any) -> Results:
    """The entry for a halo that the report may draw beside the result. Particles have no density."""
    smooth = isinstance(halo, fb.Halo) and not any(isinstance(part, fb.ParticleHalo) for _, part in halo.parts())
    return {"halo": halo} if smooth else {}


def _keep_unfinished(path: Path, results: Results, notes: dict[str, Any]) -> None:
    """After a stage has failed, save those before it."""
    if results["fit"] or results["posterior"] or "tests" in results or own_limits(results.get("limits")):
        with contextlib.suppress(OSError):
            fb.save(path, results, notes=notes, overwrite=True)
            click.echo(f"Wrote what was finished to {path}")


def _write_report(path: Path, results: Results, notes: Mapping[str, Any], overwrite: bool) -> None:
    """Check the fit or posterior against the events, adding the outcome to ``results``, and draw the page."""
    likelihood, fit, posterior = (results[name] for name in ("likelihood", "fit", "posterior"))
    if (posterior or fit) and ensemble(posterior or fit, likelihood).finite:
        results["check"] = fb.predictive_check(likelihood, posterior or fit)
        click.echo(repr(results["check"]))
    others = {name: results.get(name) for name in ("check", "tests", "limits", "inversions", "model")}
    truth = {"The file's [halo]": results["halo"]} if "halo" in results else None
    title = str(notes["title"])
    fb.write_report(
        path, likelihood, fit, posterior, title=title, truth=truth, notes=notes, overwrite=overwrite, **others
    )
    click.echo(f"Wrote {path}")


def _say_verdict(results: Mapping[str, Any]) -> bool:
    """Give the report's verdict last, where it cannot be missed, and return whether all is valid."""
    signal = shows_signal(results["likelihood"], results["fit"], results["posterior"])
    tests, limits = results.get("tests"), results.get("limits")
    verdict = judge(results["fit"], results["posterior"], results.get("check"), tests, signal, limits)
    for note in state_notes(_given(results), tests, limits):
        click.echo(note)
    if (excess := largest_excess(tests, limits)) is not None:
        click.echo(str(excess))
    click.secho(f"{verdict.heading}.", bold=True)
    for name, message in verdict.failures.items():
        click.secho(f"NOT VALID: the {name}. {message}", fg="red", bold=True)
    return verdict.good


def run(analysis: Path, out: Path | None, seed: int | None, overwrite: bool, restart: bool, strict: bool) -> None:
    settings = read_analysis(analysis, seed)
    out = analysis.parent / "out" if out is None else out
    result, page, unfinished = out / "result.nc", out / "report.html", out / "unfinished.nc"
    checkpoint = fb.Checkpoint(out / "checkpoint.npz")
    tables = {name: out / TABLES[name] for name in asked_limits(settings)}
    with claimed([result, page, *tables.values()], overwrite, scratch=[checkpoint.path, unfinished]):
        notes = settings.notes()  # now, since the inputs may be edited while the chains run
        if restart:
            checkpoint.path.unlink(missing_ok=True)
        results, sampling = _prepare(settings, checkpoint)
        click.echo(f"{settings.title}\n{_introduction(results)}")

        if settings.model == "expansion" and settings.halo is not None:
            results |= _drawable(settings.build_halo())
        try:
            _infer(settings, results, sampling)
            _limit_if_no_signal(settings, results)
        except Exception:
            _keep_unfinished(unfinished, results, notes)
            raise

        resumable = f"; {checkpoint.path} is kept, so the same command will resume" * checkpoint.path.exists()
        write_or_keep(result, lambda path: fb.save(path, results, notes=notes, overwrite=overwrite), resumable)
        outdated = [checkpoint.path, unfinished, *[page] * overwrite]
        for path in outdated:
            path.unlink(missing_ok=True)
        remove_tables(page)
        click.echo(f"Wrote {result}")
        if overwrite:
            remove_limit_tables(out)
        for name, path in tables.items():
            write_or_keep(path, partial(write_limit_table, limit=results["limits"][name], overwrite=overwrite))
            click.echo(f"Wrote {path}")

        try:
            _write_report(page, results, notes, overwrite)
        except BrokenPipeError:
            raise
        except Exception as error:
            again = shlex.join(["fbjax", "report", str(result)])
            cause = getattr(error, "strerror", None) or error
            raise OSError(f"{page} could not be made ({cause}). The result is safe; to try again: {again}") from error
        finally:
            valid = _say_verdict(results)
    if strict and not valid:
        raise click.exceptions.Exit(NOT_VALID)


def report(result: Path, out: Path | None, overwrite: bool) -> None:
    result = result / "result.nc" if result.is_dir() else result
    out = result.with_name("report.html") if out is None else out
    if out.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--out must end in .html, got {out}")
    notes = fb.read_provenance(result)["notes"]
    with claimed([out], overwrite):
        results = _load(result)
        _write_report(out, results, {"title": result.name} | notes, overwrite)
    _say_verdict(results)


def _load(result: Path) -> Results:
    """What a report needs, from a file of `run` or from one that a script saved."""
    value = fb.load(result)
    items = list(value.values() if isinstance(value, dict) else value if type(value) in (list, tuple) else [value])
    kinds = {
        "likelihood": (fb.Likelihood, fb.ParametricLikelihood),
        "fit": fb.ParametricFit,
        "posterior": fb.ParametricPosterior,
    }
    results = {name: next((x for x in items if isinstance(x, kind)), None) for name, kind in kinds.items()}
    entries = value if isinstance(value, dict) else {}
    results |= _drawable(entries.get("halo"))
    if isinstance(model := entries.get("model"), tuple):
        results["model"] = model
    if results["likelihood"] is None and ("model" not in results or results["fit"] or results["posterior"]):
        raise ValueError(
            f"{result} holds no likelihood, which a report needs: save it beside the fit or posterior, "
            'or save "model": (halo, wimp, data) beside limits'
        )
    for name, kind in (("tests", Judged), ("inversions", fb.EventInversion)):
        if isinstance(entries.get(name), dict):
            results[name] = {label: one for label, one in entries[name].items() if isinstance(one, kind)}
    limits = entries["limits"] if isinstance(entries.get("limits"), dict) else {}
    for name, kind in ((CURVE, fb.LimitCurve), (HALO_FREE, fb.HaloFreeLimit)):
        if (limit := next((x for x in items if isinstance(x, kind)), None)) is not None:
            limits[name] = limit
    if own_limits(limits):
        results["limits"] = limits
    if not any(results.get(name) for name in ("fit", "posterior", "limits", "tests", "inversions")):
        raise ValueError(f"{result} holds neither a fit nor a posterior, limits or tests, so there is nothing to draw")
    return results
