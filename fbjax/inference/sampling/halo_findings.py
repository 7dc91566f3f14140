"""What the draws say of a free halo: the fields of a `Posterior`, and the notes that go with them."""

from typing import Any

import jax
import numpy as np

from fbjax._numerics.host_loops import spaced
from fbjax.basis.expansion import Expansion
from fbjax.inference.likelihood.likelihood import few_bins_notes
from fbjax.inference.likelihood.stream_rates import linearised_notes, takes_streams
from fbjax.inference.priors.priors import GaussianPrior, HaloPrior
from fbjax.inference.priors.projected_streams import whole_coefficients
from fbjax.inference.results.below_threshold import unseen
from fbjax.inference.results.halo_draws import halo_draws
from fbjax.inference.sampling.diagnostics import r_hat_and_ess
from fbjax.inference.sampling.kernel import Draw
from fbjax.inference.sampling.search import Found
from fbjax.inference.sampling.session import Session
from fbjax.recoil.coupling_list import entries

MAX_NEGATIVE_MASS = 0.1
STREAM_R_HAT, STREAM_ESS = 1.05, 100
EMULATION_TOLERANCE = 0.4
_LITTLE, _MUCH = 0.01, 0.2  # of the posterior
_PRIOR_DRAWS = 200
_MOSTLY_PRIOR = 0.4  # of the prior's width


def whole_halo(run: Session, draw: Draw) -> dict[str, np.ndarray]:
    """The unit-norm coefficients and the amplitudes, streams included."""
    unit: Any
    unit, amplitude, basis = draw.point.unit, draw.point.amplitude, run.target.intensity.basis
    if unit is None or amplitude is None or basis is None:
        return {}
    if run.streams is not None:
        unit = whole_coefficients(basis, np.asarray(unit), draw.streams, run.streams.projections)
        amplitude = amplitude * (1 + draw.streams.ratio.sum(-1))
    return {"coefficients": np.asarray(unit), "amplitudes": np.asarray(amplitude)}


def stream_problems(run: Session, draw: Draw) -> list[str]:
    """What more draws would mend."""
    problems = []
    for k in range(0 if run.streams is None else len(run.streams.found.log_odds)):
        ratio, mean, dispersion = (x[:, :, k] for x in draw.streams)
        r_hat, ess = r_hat_and_ess(np.concatenate([mean, dispersion, *[ratio[..., None]] * int(ratio.any())], axis=-1))
        if not (r_hat.max() < STREAM_R_HAT and ess.min() >= STREAM_ESS):
            place = ", ".join(f"{x:.0f}" for x in np.median(mean, axis=(0, 1)))
            shares = ", ".join(f"{x:.0%}" for x in (ratio > 0).mean(axis=1))
            problems.append(
                f"The chains disagree about the stream near ({place}) km/s (R-hat {r_hat.max():.2f}, "
                f"ESS {ess.min():.0f}; it is in {shares} of their draws): raise warmup and draws."
            )
    return problems


def emulation_findings(run: Session) -> tuple[list[str], list[str]]:
    """Problems and notes on interpolating the rates of the streams that were found."""
    if run.streams is None or (error := run.streams.emulation_error(run.target, run.spread_draws())) is None:
        return [], []
    text = f"The streams' rates were interpolated, which moves the log-likelihood by {error:.1g}"
    return ([], [f"{text}."]) if error < EMULATION_TOLERANCE else ([f"{text}: raise warmup."], [])


def _prior_share(basis: Any, prior: Any, smooth: np.ndarray) -> float | None:
    if isinstance(prior, GaussianPrior):  # whose own draws would need another run of NUTS
        return None
    before = prior.draw_parts(jax.random.key(0), basis, _PRIOR_DRAWS)[0]["coefficients"]
    after, before = (
        np.ptp(np.quantile(x, [0.05, 0.95], axis=0), axis=0) for x in (smooth[:: -(-len(smooth) // 500)], before)
    )
    return float(min(1.0, np.sqrt(basis.unit_weights @ after**2 / max(basis.unit_weights @ before**2, 1e-300))))


def halo_fields(likelihood: Any, run: Session, draw: Draw) -> dict[str, Any]:
    basis, prior, whole = likelihood.basis, run.target.latent.prior, whole_halo(run, draw)
    shape = whole["amplitudes"].shape
    smooth, streams, values = jax.tree.map(
        lambda x: x.reshape(shape[0] * shape[1], *x.shape[2:]), (draw.point.unit, draw.streams, draw.point.values)
    )
    speed, fraction = unseen(halo_draws(basis, smooth, streams), likelihood.intensity.model, values)
    some = smooth[spaced(len(smooth), 8)]
    wimp = likelihood.wimp
    given = [float(x) for x in (wimp.sigma_si, wimp.sigma_sd) if x is not None and float(x)]
    scaled = len(given) == 1 and not any(name.startswith(("wimp.sigma", "wimp.density")) for name in values)
    fields: dict[str, Any] = whole | {
        "expansion": Expansion(basis, whole["coefficients"].mean((0, 1))),
        "negative_mass": float(np.median([Expansion(basis, c).negative_mass() for c in some])),
        "unseen_speed": np.reshape(speed, shape),
        "unseen_fraction": np.reshape(fraction, shape),
        "prior": prior,
        "cross_section": given[0] if scaled else None,
        "halo_prior_share": _prior_share(basis, prior, smooth),
    }
    if fixed := [one for one in entries(wimp) if one.value is not None and not (one.is_zero or one.is_among(values))]:
        fields |= {"couplings": {one.name: float(one.value) for one in fixed}, "coupling_unit": fixed[0].unit}
    if run.streams is not None:
        fields |= {"smooth_coefficients": draw.point.unit, "stream_draws": draw.streams}
        fields["stream_log_odds"] = run.streams.found.log_odds
    return fields


def halo_remarks(likelihood: Any, run: Session, draw: Draw, fields: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Problems and notes, for a halo that was seen."""
    problems, notes, prior = [], [], fields["prior"]
    if fields["negative_mass"] > MAX_NEGATIVE_MASS:
        text = f"A typical draw has a negative mass of {fields['negative_mass']:.2g}"
        if isinstance(prior, GaussianPrior):
            problems.append(f"{text}: lower the prior's tolerance, or use the default prior.")
        else:
            notes.append(f"{text}: the basis is too small for it.")
    if isinstance(prior, GaussianPrior):
        notes.append("The Gaussian prior inflates g where it is small: take speed bands from the default prior.")
    notes += few_bins_notes(likelihood, "the prior's")
    if (share := fields["halo_prior_share"] or 0) > _MOSTLY_PRIOR:
        notes.append(
            f"Much of the halo's shape is still the prior's: its intervals have {share:.0%} of the prior's width."
        )
    if (fraction := np.median(fields["unseen_fraction"])) > 0.25:
        notes.append(
            f"{fraction:.0%} of g is too slow to be seen: that part of it, and of the amplitude, is the prior's."
        )
    if isinstance(prior, HaloPrior) and likelihood.basis.axis is not None:
        notes.append("No stream was looked for, since the basis has an axis.")
    elif isinstance(prior, HaloPrior) and not takes_streams(likelihood.intensity):
        notes.append("No stream was looked for, since there are counts in bins of the cosine: the halo is smooth.")
    if draw.trimmed is not None and (lost := 1 - 1 / np.exp(np.minimum(draw.trimmed, 50)).mean()) > _LITTLE:
        text = f"Draws with undetected streams are too rare, by about {lost:.0%} of the posterior"
        if lost > _MUCH:
            problems.append(f"{text}: the search may have missed a stream. Try another key, or add a component.")
        else:
            notes.append(f"{text}.")
    more, said = ([], []) if run.streams is None else search_remarks(likelihood, run.streams.found)
    return problems + more, notes + said


def search_remarks(likelihood: Any, found: Found) -> tuple[list[str], list[str]]:
    """Problems and notes on the search for streams."""
    crowded = "The events ask for more streams than the model can hold: raise x_max, or check the response."
    focusing = any(experiment.focusing for experiment, _ in likelihood.data)
    notes = ["The streams' rates leave out the Sun's focusing."] * focusing
    return [crowded] * found.crowded, notes + linearised_notes(likelihood.intensity)
