"""The two scales of a measured energy: keV of recoil, and keVee."""

from fbjax import _checks
from fbjax.experiment.detector.detector import Detector


def as_energy_unit(unit: str | None) -> str | None:
    """``unit``, checked. None leaves it to the experiment."""
    return None if unit is None else _checks.choice(unit, "unit", ("keV", "keVee"))


def require_unit(experiment: Detector, unit: str | None, what: str) -> None:
    """Refuse data whose ``unit`` is not the experiment's. ``what`` names them, in the plural."""
    if unit is None or unit == experiment.response.unit:
        return
    name = f"experiment {experiment.name!r}"
    if unit == "keVee":
        raise ValueError(f"{what} are in keVee, but {name} has no quenching: give Response(quenching=...)")
    raise ValueError(
        f"{what} are in keV of recoil energy, but {name} has a quenching, and so measures keVee: "
        'give them unit="keVee" (for a file, energy_unit="keVee") if that is what they are, or take the quenching out'
    )
