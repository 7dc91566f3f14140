"""From the chains' records to a posterior that says whether it is valid."""

from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax._numerics.garbage import return_freed_memory
from fbjax._numerics.host_loops import side_by_side, take_rows
from fbjax._numerics.keys import generator
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.likelihood import (
    INTERPOLATION_TOLERANCE,
    interpolation_problems,
    left_out_notes,
    log_likelihood_errors,
)
from fbjax.inference.parameters import Free
from fbjax.inference.results.coupling_signs import coupling_groups, in_both_images, in_one_image, mirror_problems
from fbjax.inference.results.no_signal import has_signal
from fbjax.inference.results.operator_findings import coupling_notes, plateau_problems, signal_findings
from fbjax.inference.results.posteriors import ParametricPosterior, Posterior
from fbjax.inference.results.summary import verdict
from fbjax.inference.sampling.diagnostics import Diagnostics, r_hat_and_ess, tail_ess
from fbjax.inference.sampling.halo_findings import (
    emulation_findings,
    halo_fields,
    halo_remarks,
    stream_problems,
    whole_halo,
)
from fbjax.inference.sampling.kernel import Draw, Record
from fbjax.inference.sampling.latent import Latent, Point
from fbjax.inference.sampling.session import Session
from fbjax.inference.sampling.start import PROJECTION_TOLERANCE, projection_error

NO_SIGNAL = (
    "No signal: the backgrounds alone describe the events, so the halo, the amplitude and the WIMP are the prior's. "
    "No end of their intervals is a limit: for one, use fb.upper_limit."
)
_SHARE, _SUSPECTS = 64, 32


def _parameters(draw: Draw) -> dict[str, Any]:
    """A fixed hyperparameter never moves, and is not among them."""
    return draw.point.values | {f"prior.{name}": x for name, x in draw.hypers.items() if np.ptp(x) > 0}


def _figures(draws: np.ndarray) -> list[np.ndarray]:
    """R-hat and both effective sample sizes. NumPy shares the cores if each has some of a vector's elements."""
    if draws.ndim < 3 or draws.shape[2] < _SHARE:
        return [*r_hat_and_ess(draws), tail_ess(draws)]
    shares = np.array_split(draws, draws.shape[2] // _SHARE + 1, axis=2)
    return list(map(np.concatenate, zip(*side_by_side(_figures, shares), strict=True)))


def _suspects(draws: np.ndarray) -> np.ndarray:
    """The indices of the few elements on whose mean or spread the halves of the chains agree least."""
    halves = draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1, draws.shape[2])
    differences = np.maximum(halves.mean(axis=1).std(axis=0), halves.std(axis=1).std(axis=0))
    return np.argsort(differences / (draws.std(axis=(0, 1)) + 1e-300))[-_SUSPECTS:]


def _diagnose(run: Session, draw: Draw, suspects_only: bool = False) -> Diagnostics:
    result = Diagnostics({}, {}, {})
    parameters = in_one_image(coupling_groups(run.target.intensity), _parameters(draw))
    for name, draws in (whole_halo(run, draw) | parameters).items():
        draws = draws[..., _suspects(draws)] if suspects_only and name == "coefficients" else draws
        figures = _figures(draws)
        if name == "coefficients":  # unit norm fixes a basis's only l = 0 coefficient
            fixed = (np.ptp(draws, axis=(0, 1)) <= 1e-12 * np.abs(draws[0, 0])) & (np.ptp(draw.log_likelihood) > 0)
            perfect = [1.0, draws[..., 0].size, draws[..., 0].size]
            figures = [np.where(fixed, best, figure) for best, figure in zip(perfect, figures, strict=True)]
        result.r_hat[name], result.ess[name], result.ess_tail[name] = figures
    return result


def settled(run: Session) -> Diagnostics | None:
    """The diagnostics if more draws are pointless: the chains pass, or they fail in a way that draws cannot mend."""
    draw = run.record().draw
    hopeless = not np.isfinite(draw.lp[:, -1]).all()
    if not hopeless and (stream_problems(run, draw) or _diagnose(run, draw, suspects_only=True).problems()):
        return None
    diagnostics = _diagnose(run, draw)
    return diagnostics if hopeless or not diagnostics.problems() else None


def _sampler_problems(record: Record) -> list[str]:
    problems = []
    if not np.isfinite(record.draw.lp).all():
        problems.append(
            "A chain found no halo that gives every event a positive rate: use edge=True, a larger basis, a heavier "
            "WIMP or a background."
        )
    if count := int(record.stats["diverging"].sum()):
        higher = 1 - (1 - np.mean(record.stats["acceptance_rate"])) / 4
        advice = f"raise target_accept to {min(max(higher, 0.95), 0.999):.3g}"
        problems.append(f"{count} draw(s) diverged, so part of the posterior may be missed: {advice}.")
    return problems


def _sampler_notes(record: Record) -> list[str]:
    if not (cut_short := record.stats["reached_max_treedepth"]).any():
        return []
    return [
        f"{cut_short.sum()} of {cut_short.size} trees hit the depth limit of {record.stats['tree_depth'].max()}. "
        "That biases nothing, but the chains move slowly: raise warmup, or constrain what the events leave loose."
    ]


def _prior_shares(specs: dict[str, Any], parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name: np.ptp(np.quantile(parameters[name], [0.05, 0.95], axis=(0, 1)), axis=0)
        / (spec.quantile(0.95) - spec.quantile(0.05))
        for name, spec in specs.items()
        if isinstance(spec, Free) and spec.proper and name in parameters
    }


def _extremes(point: Point, names: tuple[str, ...]) -> list[tuple[Any, dict[str, Any]]]:
    """The draws with the least and the greatest value of each of these parameters."""
    draws = [point.values[name] for name in names]
    places = {np.unravel_index(i, x.shape) for x in draws for i in (x.argmin(), x.argmax())}
    return [(one.coefficients, one.values) for one in (take_rows(point, place) for place in places)]


def _projection_findings(run: Session) -> tuple[list[str], list[str]]:
    """Problems and notes on the basis in which the parametric halo was taken."""
    if (projection := run.target.intensity.projection) is None:
        return [], []
    error = projection_error(run.target, run.spread_draws())
    text = (
        f"The parametric halo's rates were those of its projection on {projection.basis.size:,} modes. Leaving out the "
        f"finest of them moves the log-likelihood by {error:.1g}"
    )
    if error < PROJECTION_TOLERANCE:
        return [], [f"{text}."]
    return [f"{text}, so they do not resolve it: raise the lower bounds of its dispersions."], []


def _storage_findings(used: Intensity, given: Intensity, point: Point) -> tuple[list[str], list[str]]:
    """The same on the matrices that the sampler ``used``, from their errors at a few of the draws."""
    if used.tabulated:
        return interpolation_problems(used, _extremes(point, used.tabulated)), []
    if [term.signal is None for term in used.terms] == [term.signal is None for term in given.terms]:
        return [], []
    plain = used.with_columns(lambda columns: None if any(columns is term.signal for term in used.terms) else columns)
    last = [take_rows(point, (chain, -1)) for chain in {0, len(point.log_prior) - 1}]
    error = np.abs(log_likelihood_errors(used, plain, [(one.coefficients, one.values) for one in last])).max()
    text = f"The matrix was stored in single precision, which moves the log-likelihood by {error:.1g}"
    if error < INTERPOLATION_TOLERANCE:
        return [], [f"{text}."]
    return [f"{text}: spread the events over more devices."], []


def _operator_findings(
    intensity: Intensity, values: dict[str, Any], halo: dict[str, Any], signal_found: bool
) -> tuple[list[str], list[str]]:
    """The same on a WIMP's operators, given the parameters' draws and the `halo_fields`."""
    if intensity.model.wimp.operators is None:
        return [], []
    coefficients = halo["amplitudes"][..., None] * halo["coefficients"] if halo else None
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (coefficients, values))
    problems, notes = signal_findings(intensity, draws[1])
    problems += mirror_problems(coupling_groups(intensity), values)
    if not signal_found:
        return problems, notes
    return problems + plateau_problems(intensity, *draws), notes + coupling_notes(intensity, *draws)


def conclude(
    key: Array, likelihood: Any, latent: Latent, run: Session, draws: int | None, diagnostics: Diagnostics | None
) -> ParametricPosterior:
    record = jax.tree.map(lambda leaf: leaf[:, :draws], run.record())
    draw, intensity = record.draw, likelihood.intensity
    diagnostics = diagnostics or _diagnose(run, draw)
    problems = _sampler_problems(record) + stream_problems(run, draw) + diagnostics.problems()
    notes = left_out_notes(likelihood) + _sampler_notes(record)
    if not problems:
        return_freed_memory()
        for more, said in (
            _projection_findings(run),
            emulation_findings(run),
            _storage_findings(run.target.intensity, intensity, draw.point),
        ):
            problems += more
            notes += said
    signal_found = has_signal(intensity, draw.log_likelihood)
    if not likelihood.event_count:
        notes.append("There are no events.")
    parameters, specs = _parameters(draw), intensity.parameters.by_name
    if groups := coupling_groups(intensity):
        parameters = in_both_images(groups, parameters, generator(key))
    shares = _prior_shares(specs, parameters)
    loose = [name for name, share in shares.items() if np.max(share) > 0.7 and specs[name].sigma is None]
    if loose and signal_found:
        notes.append(f"The events say little about {', '.join(loose)}: the interval rests on the prior.")
    halo = {} if latent.prior is None else halo_fields(likelihood, run, draw)
    if halo and signal_found:
        more, said = halo_remarks(likelihood, run, draw, halo)
        problems += more
        notes += said
    more, said = _operator_findings(intensity, draw.point.values, halo, signal_found)
    valid, message = verdict(problems + more, notes + said, "The chains converged.")
    return (Posterior if halo else ParametricPosterior)(
        valid,
        message if signal_found else f"{NO_SIGNAL} {message}",
        signal_found=signal_found,
        observed=tuple(events for _, events in likelihood.data),
        parameters=parameters,
        prior_share=shares,
        log_likelihood=draw.log_likelihood,
        stats=record.stats | {"lp": draw.lp},
        r_hat=diagnostics.r_hat,
        ess=diagnostics.ess,
        ess_tail=diagnostics.ess_tail,
        key=np.asarray(jax.random.key_data(key)),
        warmup=run.warmup_draws,
        **halo,
    )
