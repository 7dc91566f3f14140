"""Which free parameter changes what. Every likelihood, and the predictive check, goes by this file.

The rate of an experiment is a sum of columns, each times a weight:

    part           columns                        weights
    expansion      the modes of a basis           exposure x flux x the coefficients
    halo           the parts of a parametric one  exposure x flux x its amplitude x the fractions of a mixture
    backgrounds    one each                       exposure x their scales
                   or a template's bins           the same x the factor of each bin, if the template has errors

The flux is the WIMP's density, times its cross section if it has only the spin-independent one, or the square of its
coupling if its operators have only one. A parameter either enters the weights alone, so that columns can be stored, or
it reshapes some parts, which must then be computed again. Several couplings reshape them as a quadratic, which a
`CouplingAxis` stores.
"""

import re
from collections.abc import Iterable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.experiment.backgrounds.binned import has_factors
from fbjax.experiment.rates.measure import column_scales
from fbjax.halo.mixture import Mixture
from fbjax.inference.parameters import Model
from fbjax.recoil.couplings import Coupling, linear_couplings
from fbjax.recoil.interactions import LightMediator

Part = Literal["expansion", "halo", "backgrounds"]

CROSS_SECTION = 1e-45  # cm^2: that of stored columns, and the size of one where none is given
_COUPLINGS = {"GeV^-2": 1e-6, "GeV^-1": 1e-8, "e": 1e-10}  # the same for a coupling, by its unit
MEDIATOR_MASS = "wimp.operators.mass"
_SCALE = re.compile(r"experiments\[(\d+)\]\.backgrounds\[(\d+)\]\.scale")
_AFFINE = re.compile(r"halo_amplitude|experiments\[\d+\]\.backgrounds\[\d+\]\.factors(\[\d+\])?")
_WEIGHT = re.compile(r"strength|anisotropy|wimp\.density|experiments\[\d+\]\.exposure")  # the first two: of a test
# A number of the response: for all species or one, and alone or in a table.
_RESPONSE = re.compile(r"""experiments\[\d+\]\.response\.(\w+)(\[['"]\w+['"]\])?(\.kappa)?(\.values\[\d+\])?""")


def is_affine(name: str, model: Model) -> bool:
    """Whether the rate is affine in this parameter and the coefficients together, as the convex fit needs.

    The other weights multiply those, and a product of two weights is not affine. So a template's scale is not, if
    its bins have factors of their own.
    """
    if found := _SCALE.fullmatch(name):
        return not has_factors(model.experiments[int(found[1])].backgrounds[int(found[2])])
    return bool(_AFFINE.fullmatch(name))


def only_sigma_si(wimp: Any) -> bool:
    """Whether the whole rate is proportional to the spin-independent cross section."""
    return wimp.sigma_sd is None and wimp.operators is None


def _linear(wimp: Any) -> list[Coupling]:
    return [] if wimp.operators is None else linear_couplings(wimp.operators, "wimp.operators") or []


def coupling_values(wimp: Any) -> dict[str, Array]:
    """The parameters in which the rate is a homogeneous quadratic. A function among the couplings leaves none."""
    return {coupling.path: coupling.value for coupling in _linear(wimp)}


def is_coupling(name: str, wimp: Any) -> bool:
    """Whether this parameter is one of those, or the proton's or the neutron's part of one."""
    return any(name in (path, f"{path}[0]", f"{path}[1]") for path in coupling_values(wimp))


def _squared_coupling(wimp: Any) -> Coupling | None:
    """The one number whose square multiplies the whole rate, if columns can be stored at a standard value of it.

    A mediator's has none: its mass can move the rate by more than single precision spans.
    """
    couplings = _linear(wimp)
    if len(couplings) != 1 or np.ndim(couplings[0].value) or isinstance(wimp.operators, LightMediator):
        return None
    return couplings[0]


def only_weights(name: str, model: Model) -> bool:
    """Whether this parameter leaves every column as it is."""
    if name == "wimp.sigma_si":
        return only_sigma_si(model.wimp)
    if is_coupling(name, model.wimp):
        return _squared_coupling(model.wimp) is not None
    weight = any(pattern.fullmatch(name) for pattern in (_SCALE, _AFFINE, _WEIGHT))
    return weight or name.startswith(_fractions(model.halo, "halo"))


def _fractions(halo: Any, path: str) -> tuple[str, ...]:
    """The paths of the fractions of a mixture, and of the mixtures in it."""
    if not isinstance(halo, Mixture):
        return ()
    inner = [_fractions(one, f"{path}.components[{k}]") for k, one in enumerate(halo.components)]
    return sum(inner, (f"{path}.fractions",))


def changes(name: str, part: Part, index: int | None = None) -> bool:
    """Whether this parameter enters that part of experiment ``index``, or of any, by a weight or by a column."""
    if not name.startswith("experiments["):
        return part == "halo" or (part == "expansion" and name.startswith("wimp."))
    own = index is None or name.startswith(f"experiments[{index}].")
    # Neutrinos pass through the response, so all of an experiment may change its backgrounds.
    return own and (part == "backgrounds" or ".backgrounds[" not in name)


def reshaping(names: Iterable[str], model: Model, part: Part, index: int) -> list[str]:
    """Those of the parameters that change the columns of that part of experiment ``index``."""
    return [name for name in names if changes(name, part, index) and not only_weights(name, model)]


def moves_laboratory(name: str) -> bool:
    """Whether this parameter changes v_lab."""
    return ".v_lab" in name or ".run." in name


def changes_reach(name: str) -> bool:
    """Whether this parameter may give a rate to an event that has none at the starting values."""
    response = r"\.response\.(energy_resolution|efficiency|quenching)"
    pattern = rf"^wimp\.(mass|delta)$|v_esc$|{response}|\.backgrounds\[\d+\]\.(?!scale)"
    return bool(re.search(pattern, name)) or moves_laboratory(name)


def manner(name: str) -> Literal["mass", "mediator", "scale", "width", "linear"] | None:
    """How the columns depend on a parameter that reshapes them, if that is known well enough to interpolate in it."""
    if name == "wimp.mass":
        return "mass"
    if name == MEDIATOR_MASS:
        return "mediator"
    if not (found := _RESPONSE.fullmatch(name)):
        return None
    if found[1].startswith("quenching"):
        return "scale" if found[1] == "quenching_scale" else None
    return "width" if found[1].endswith("resolution") else "linear"


def unit_flux(wimp: Any) -> Any:
    """The WIMP for which columns are computed: that whose `signal_weight` is the exposure."""
    wimp = eqx.tree_at(lambda old: old.density, wimp, np.ones(()))
    if (coupling := _squared_coupling(wimp)) is not None:
        standard = jax.tree.map(lambda _: np.array(_COUPLINGS[coupling.unit]), wimp.operators)
        return eqx.tree_at(lambda old: old.operators, wimp, standard)
    return eqx.tree_at(lambda old: old.sigma_si, wimp, np.array(CROSS_SECTION)) if only_sigma_si(wimp) else wimp


def signal_weight(model: Model, index: int) -> Array:
    """Exposure x flux: what multiplies every column of the WIMP's in experiment ``index``."""
    wimp = model.wimp
    flux = wimp.density * (wimp.sigma_si / CROSS_SECTION if only_sigma_si(wimp) else 1.0)
    if (coupling := _squared_coupling(wimp)) is not None:
        flux = flux * (coupling.value / _COUPLINGS[coupling.unit]) ** 2
    return model.experiments[index].exposure * flux


def halo_weights(model: Model, index: int) -> Array:
    """The weight of each of `Halo.parts`, (C,)."""
    amplitude = 1.0 if model.halo_amplitude is None else model.halo_amplitude
    return signal_weight(model, index) * amplitude * jnp.array([share for share, _ in model.halo.parts()])


def background_weights(model: Model, index: int) -> Array:
    """The weight of each of the backgrounds' columns, (C,)."""
    return model.experiments[index].exposure * column_scales(model.experiments[index])
