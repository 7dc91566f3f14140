"""What a result must say about the rate of a WIMP with operators."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from fbjax import _checks
from fbjax._numerics.compiling import brief_jit
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.experiment.detector.energy_smearing import count_nodes
from fbjax.recoil.kinematics import energy_limits
from fbjax.recoil.rates import rate_factors
from fbjax.recoil.target import percent
from fbjax.recoil.wimp import Wimp

_SOFT = 1e-3  # keV
_SOFT_SHARE = 1e-3
_SPEED = 700.0  # km/s, about the greatest in the laboratory
DIVERGENT = (
    "The signal's count is unreliable: it rests on recoils below 1 eV, where this WIMP's rate may diverge. "
    "Give the experiment a threshold, or an efficiency that is zero at the lowest true energies."
)


def signal_notes(wimp: Wimp, experiments: Iterable[Detector]) -> list[str]:
    """Which isotopes the signal leaves out, and whether its count diverges. Nothing is said of traced values."""
    experiments = tuple(experiments)
    if wimp.operators is None or not _checks.is_concrete(wimp, experiments):
        return []
    notes = [note for one in experiments for note in (_omission(wimp, one), divergence(wimp, one)) if note]
    return list(dict.fromkeys(notes))


def _omission(wimp: Wimp, experiment: Detector) -> str:
    if not (left_out := experiment.target.left_out(wimp)):
        return ""
    share = percent(sum(left_out.values()))
    return f"The signal leaves out {', '.join(left_out)}, {share} of the target's mass, for lack of responses."


def divergence(wimp: Wimp, experiment: Detector) -> str:
    """A sentence if the count rests on recoils with next to no energy, as that of a long-range force may."""
    if not wimp.long_range or not _checks.is_concrete(wimp, experiment):
        return ""
    with jax.core.eval_context():
        if not float(_soft_share(wimp, bare(experiment))) > _SOFT_SHARE:
            return ""
    return DIVERGENT


def warn_if_divergent(wimp: Wimp, experiment: Detector) -> None:
    if note := divergence(wimp, experiment):
        _checks.warn(note)


@brief_jit
def _soft_share(wimp: Wimp, experiment: Detector) -> Array:
    energy, weight = count_nodes(experiment, *energy_limits(wimp, experiment.target, _SPEED), steep=True)
    recorded = weight * rate_factors(wimp, experiment.target, energy).at(_SPEED**2)
    return jnp.sum(jnp.where(energy < _SOFT, recorded, 0.0)) / jnp.sum(recorded)
