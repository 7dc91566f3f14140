"""A target's own nuclear responses, and whether an experiment can see a WIMP with operators."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, StrictFloat, create_model

from fbjax.experiment import Experiment, Table
from fbjax.io.analysis.response import ResponseSection
from fbjax.io.analysis.section import Section, at
from fbjax.io.analysis.wimp import coupling_tables
from fbjax.recoil import Target, Wimp
from fbjax.recoil.constants import KEV
from fbjax.recoil.nuclear_responses import LEAST_SPIN
from fbjax.recoil.rates import require_velocity_independent

_LEAST_REACH = 0.05  # of the greatest momentum transfer

_Polynomials: Any = dict[Literal["00", "01", "10", "11"], list[StrictFloat]] | None
_RESPONSES: dict[str, Any] = dict.fromkeys(LEAST_SPIN, (_Polynomials, None))
_Nucleus: Any = create_model("_Nucleus", __base__=Section, J=(float, ...), **_RESPONSES)


def _not_the_detector(table: Any) -> Any:
    if isinstance(table, Mapping) and (keys := table.keys() & ResponseSection.model_fields.keys()):
        raise ValueError(f"these are the nuclear responses of isotopes: {min(keys)} belongs in 'response'")
    return table


NuclearResponses = Annotated[dict[str, _Nucleus], BeforeValidator(_not_the_detector)]


def require_operators(wimp: Wimp, experiment: Experiment) -> None:
    """Refuse now, and in the file's terms, what the first rate would. The ``wimp`` has operators."""
    for key in ("form_factor", "spin_form_factor", "spins"):
        if getattr(experiment.target, key):
            raise ValueError(
                f"{key} is for sigma_si and sigma_sd, and cannot be combined with wimp.operators: "
                "remove it, and give any nuclear structure of your own as responses"
            )
    if experiment.focusing:
        require_velocity_independent(wimp, "focusing = true")
    with at("target"):
        _require_responses(wimp, experiment.target)
    for number, coupling in coupling_tables(wimp.operators):
        _require_momenta(coupling.table, experiment, f"the table of operator {number} against momentum")


def _require_momenta(table: Table, experiment: Experiment, name: str) -> None:
    least, greatest = _momenta(experiment)
    # With hold_ends, a table in MeV or GeV that does not say so would pass for a constant.
    if (end := float(np.asarray(table.energy)[-1])) < _LEAST_REACH * greatest:
        raise ValueError(
            f"{name} ends at {end:g} keV, and recoils reach {greatest:.4g} keV: give its energy_unit, such as 'GeV'"
        )
    table.require_cover(least, greatest, name)


def _require_responses(wimp: Wimp, target: Target) -> None:
    lacking = target.lacking(term.response for term in wimp.terms)
    some_remain = len(lacking) < len(target.names)
    if not lacking or (some_remain and target.missing_responses == "omit"):
        return
    gaps = "; ".join(f"{', '.join(responses)} for {name}" for name, responses in lacking.items())
    advice = f"give them in [experiments.responses.{next(iter(lacking))}]"
    if some_remain:
        share = 100 * sum(target.left_out(wimp).values())
        advice += f', or leave out that {share:.2g}% of the target\'s mass with missing_responses = "omit"'
    raise ValueError(f"wimp.operators need nuclear responses that are missing ({gaps}): {advice}")


def _momenta(experiment: Experiment) -> tuple[float, float]:
    """The least and the greatest momentum transfer of a recoil that may be measured, keV."""
    response, target = experiment.response, experiment.target
    energies = np.asarray(response.true_energy(target, np.asarray(experiment.energy_range)[:, None]))
    if response.smears_energy:  # recoils from well outside the range are measured inside it
        energies = energies * np.array([[0.0], [2.0]])
    momenta = np.sqrt(2 * target.masses * energies / KEV)
    return momenta.min(), momenta.max()
