"""The commands that make results: run and report."""

import contextlib
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import jax

import fbjax as fb
from fbjax.cli.hypotheses import check_tests, run_tests
from fbjax.cli.outputs import claimed, write_or_keep
from fbjax.forecast.profile.validity import Judged
from fbjax.inference.fitting.fit import require_fittable
from fbjax.inference.results.draws import ensemble
from fbjax.inference.sampling.resuming import ForeignCheckpointError
from fbjax.inference.sampling.sample import plan
from fbjax.io.analysis import Analysis, read_analysis
from fbjax.report.tables import remove_tables
from fbjax.report.verdict import judge, shows_signal

NOT_VALID = 3  # the exit status under --strict
Results = dict[str, Any]  # the entries of the result file


def _prepare(settings: Analysis, checkpoint: fb.Checkpoint) -> tuple[Any, dict[str, Any]]:
    """The likelihood and the arguments of `sample`, with every setting checked now rather than after an hour's work."""
    if not (settings.fit.enabled or settings.sample.enabled or settings.tests or settings.inversion):
        raise ValueError("there is nothing to run: [fit] and [sample] are both disabled, and there are no [[tests]]")
    sampling: dict[str, Any] = {
        **settings.sample.given("enabled"),
        "key": jax.random.key(settings.seed),
        "prior": settings.build_prior(),
        "checkpoint": checkpoint,
        "devices": settings.devices("chains"),
    }
    check_tests(settings)
    likelihood = settings.build_likelihood()
    if settings.fit.enabled:
        require_fittable(likelihood)
    if settings.sample.enabled:
        try:
            plan(likelihood=likelihood, **sampling)
        except ForeignCheckpointError as error:
            cause = f"{checkpoint.path} is of another run (other data, model, prior, settings or seed)"
            raise FileExistsError(f"{cause}: pass --restart, or another --out") from error
    return likelihood, sampling


def _invert(settings: Analysis, likelihood: Any) -> dict[str, Any]:
    """The direct inversion of each experiment that has directions."""
    assert settings.inversion is not None
    basis, options = likelihood.basis, settings.inversion.given()
    data = [pair for pair in likelihood.data if pair[0].readout == "vector"] or likelihood.data
    with settings.at("inversion"):
        if "reference" in options:
            options["reference"] = options["reference"].build(float(basis.v_esc))
        return {pair[0].name: fb.invert_events(basis, likelihood.wimp, *pair, **options) for pair in data}


def _infer(settings: Analysis, results: Results, sampling: dict[str, Any]) -> None:
    """Add each result, the quickest first, and print it as soon as it is known."""
    likelihood, checkpoint = results["likelihood"], sampling["checkpoint"]
    if settings.inversion:
        results["inversions"] = inversions = _invert(settings, likelihood)
        click.echo("\n".join(f"{name}: {inversion!r}" for name, inversion in inversions.items()))
    if settings.tests:
        for name, test in run_tests(settings, likelihood.data):
            results.setdefault("tests", {})[name] = test
            click.echo(f"{name}: {test!r}")
    if settings.fit.enabled:
        results["fit"] = fb.fit(likelihood, **settings.fit.given("enabled"))
        click.echo(repr(results["fit"]))
    if settings.sample.enabled:
        if checkpoint.path.exists():
            click.echo(f"Resuming from {checkpoint.path}", err=True)
        results["posterior"] = fb.sample(likelihood=likelihood, **sampling)
        click.echo(repr(results["posterior"]))


def _drawable(halo: Any) -> Results:
    """The entry for a halo that the report may draw beside the result. Particles have no density."""
    smooth = isinstance(halo, fb.Halo) and not any(isinstance(part, fb.ParticleHalo) for _, part in halo.parts())
    return {"halo": halo} if smooth else {}


def _keep_unfinished(path: Path, results: Results, notes: dict[str, Any]) -> None:
    """After a stage has failed, save those before it."""
    if results["fit"] or "tests" in results:
        with contextlib.suppress(OSError):
            fb.save(path, results, notes=notes, overwrite=True)
            click.echo(f"Wrote what was finished to {path}")


def _write_report(path: Path, results: Results, notes: Mapping[str, Any], overwrite: bool) -> None:
    """Check the fit or posterior against the events, adding the outcome to ``results``, and draw the page."""
    likelihood, fit, posterior = (results[name] for name in ("likelihood", "fit", "posterior"))
    if ensemble(posterior or fit, likelihood).finite:
        results["check"] = fb.predictive_check(likelihood, posterior or fit)
        click.echo(repr(results["check"]))
    judged = {"check": results.get("check"), "tests": results.get("tests")}
    truth = {"The file's [halo]": results["halo"]} if "halo" in results else None
    title = str(notes["title"])
    fb.write_report(
        path, likelihood, fit, posterior, title=title, truth=truth, notes=notes, overwrite=overwrite, **judged
    )
    click.echo(f"Wrote {path}")


def _say_verdict(results: Mapping[str, Any]) -> bool:
    """Give the report's verdict last, where it cannot be missed, and return whether all is valid."""
    signal = shows_signal(results["likelihood"], results["fit"], results["posterior"])
    verdict = judge(results["fit"], results["posterior"], results.get("check"), results.get("tests"), signal)
    click.secho(f"{verdict.heading}.", bold=True)
    for name, message in verdict.failures.items():
        click.secho(f"NOT VALID: the {name}. {message}", fg="red", bold=True)
    return verdict.good


def run(analysis: Path, out: Path | None, seed: int | None, overwrite: bool, restart: bool, strict: bool) -> None:
    settings = read_analysis(analysis, seed)
    out = analysis.parent / "out" if out is None else out
    result, page, unfinished = out / "result.nc", out / "report.html", out / "unfinished.nc"
    checkpoint = fb.Checkpoint(out / "checkpoint.npz")
    with claimed([result, page], overwrite, scratch=[checkpoint.path, unfinished]):
        notes = settings.notes()  # now, since the inputs may be edited while the chains run
        if restart:
            checkpoint.path.unlink(missing_ok=True)
        likelihood, sampling = _prepare(settings, checkpoint)
        click.echo(f"{settings.title}\n{likelihood!r}")

        results: Results = {"likelihood": likelihood, "fit": None, "posterior": None}
        if settings.model == "expansion" and settings.halo is not None:
            results |= _drawable(settings.build_halo())
        try:
            _infer(settings, results, sampling)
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

        try:
            if results["fit"] or results["posterior"]:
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
    if results["likelihood"] is None:
        raise ValueError(f"{result} holds no likelihood, which a report needs: save it beside the fit or posterior")
    if not (results["fit"] or results["posterior"]):
        raise ValueError(f"{result} holds neither a fit nor a posterior, so there is nothing to draw")
    results |= _drawable(value.get("halo")) if isinstance(value, dict) else {}
    tests = value.get("tests") if isinstance(value, dict) else None
    if isinstance(tests, dict):
        results["tests"] = {name: test for name, test in tests.items() if isinstance(test, Judged)}
    return results
