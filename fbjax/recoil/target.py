"""The material that a WIMP scatters on."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.recoil import nuclear_responses, nuclei
from fbjax.recoil.nuclear_responses import Nucleus
from fbjax.recoil.wimp import Wimp

FormFactor = Callable[[Array, Array], Array]
_GAS_CONSTANT = 62.363_598  # Torr litre / (mol K)


class Target(eqx.Module):
    """An isotope ("F19"), a natural element ("Xe"), a compound ("CF4", "C[12]F4") or a mixture of them.

    Args:
        material: a name, or a mapping from names to amounts, such as ``{"He": 755.0, "SF6": 5.0}``. Rates depend
            only on the ratios of the amounts, and are differentiable in them.
        by: "pressure" if the amounts are partial pressures (or numbers of molecules), "mass" if they are masses.
        form_factor: replaces Helm's in spin-independent scattering: a JAX function ``(q, mass_number) -> F^2`` of
            the momentum transfer (..., S), in GeV, and the mass numbers (S,).
        spin_form_factor: the same for spin-dependent scattering, equal to 1 at q = 0. It replaces the shape alone.
        spins: ``{isotope: (J, <S_p>, <S_n>)}``, to add to the built-in nuclear spins or replace them. These isotopes
            get one-body currents.
        spin_currents: "two_body" takes spin-dependent rates from the structure factors of Klos et al., for the nuclei
            that they cover. "one_body" takes them from <S_p> and <S_n>, as gas and bubble-chamber results do.
        responses: for a WIMP with operators, ``{isotope: {"J": spin, response: {indices: coefficients}}}``, to add to
            the built-in nuclear responses or replace an isotope's. The manual's page on operators gives the form.
        missing_responses: what to do if an isotope lacks a response that such a WIMP needs: "refuse", or "omit" that
            isotope from the signal. `left_out` then gives its share.

    Attributes:
        names: the S isotopes, such as ("He3", "He4", "F19", ...); every per-species array follows this order.
        components: the C names in ``material``.
        amounts: (C,) their partial pressures or masses.

    Example:
        >>> import fbjax as fb
        >>> target = fb.Target("CF4")
        >>> print(target.names, target.mass_fractions.round(3))
        ('C12', 'C13', 'F19') [0.135 0.002 0.864]
    """

    amounts: Array
    form_factor: FormFactor | None
    spin_form_factor: FormFactor | None
    components: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    by: str = eqx.field(static=True)
    spins: tuple[tuple[str, tuple[float, ...]], ...] = eqx.field(static=True)
    spin_currents: str = eqx.field(static=True)
    own_nuclei: tuple[tuple[str, Nucleus], ...] = eqx.field(static=True)
    missing_responses: str = eqx.field(static=True)

    def __init__(
        self,
        material: str | Mapping[str, Any],
        *,
        by: str = "pressure",
        form_factor: FormFactor | None = None,
        spin_form_factor: FormFactor | None = None,
        spins: Mapping[str, tuple[float, float, float]] | None = None,
        spin_currents: str = "two_body",
        responses: Mapping[str, Mapping[str, Any]] | None = None,
        missing_responses: str = "refuse",
    ):
        mixture = {material: 1.0} if isinstance(material, str) else material
        if not isinstance(mixture, Mapping) or not all(isinstance(name, str) for name in mixture):
            raise TypeError(f"a target is a name or a mapping from names to amounts, got {material!r:.80}")
        self.by = _checks.choice(by, "by", ("pressure", "mass"))
        self.spin_currents = _checks.choice(spin_currents, "spin_currents", ("two_body", "one_body"))
        unit = "Torr" if by == "pressure" else "t"
        amounts = [_checks.non_negative(value, f"the amount of {name}", unit, ()) for name, value in mixture.items()]
        self.amounts = _checks.finite(amounts, "amounts")
        if _checks.is_concrete(self.amounts) and not np.asarray(self.amounts).any():
            raise ValueError(f"a target needs a positive amount of something, got {material!r:.80}")
        self.components = tuple(name.strip() for name in mixture)
        present = {nucleus for name in self.components for nucleus in nuclei.atoms(name)}
        self.names = tuple(nucleus.name for nucleus in sorted(present, key=lambda nucleus: nucleus[1:]))
        self.form_factor = _as_pytree(form_factor, "form_factor")
        self.spin_form_factor = _as_pytree(spin_form_factor, "spin_form_factor")
        self.spins = tuple(_spin_entry(name, values, self.names) for name, values in dict(spins or {}).items())
        self.own_nuclei = _own_nuclei(responses or {}, self.names)
        self.missing_responses = _checks.choice(missing_responses, "missing_responses", ("refuse", "omit"))
        if missing_responses == "omit" and _checks.is_concrete(self.amounts):
            self._tell_of_gaps()

    @property
    def material(self) -> dict[str, Array]:
        """The amount of each component, by name."""
        return dict(zip(self.components, self.amounts, strict=True))

    @property
    def responses(self) -> dict[str, dict[str, Any]]:
        """The nuclear responses that were given."""
        return {name: nucleus.as_given() for name, nucleus in self.own_nuclei}

    @property
    def isotopes(self) -> tuple[nuclei.Isotope, ...]:
        """The data of each of the S isotopes."""
        return tuple(map(nuclei.isotope, self.names))

    @property
    def elements(self) -> tuple[str, ...]:
        """The element of each isotope."""
        return tuple(nucleus.element for nucleus in self.isotopes)

    @property
    def charges(self) -> np.ndarray:
        """(S,) Z."""
        return np.array([nucleus.charge for nucleus in self.isotopes], dtype=float)

    @property
    def mass_numbers(self) -> np.ndarray:
        """(S,) A."""
        return np.array([nucleus.mass_number for nucleus in self.isotopes], dtype=float)

    @property
    def masses(self) -> np.ndarray:
        """(S,) nuclear masses, GeV."""
        return np.array([nucleus.nuclear_mass for nucleus in self.isotopes])

    @property
    def mass_fractions(self) -> Array:
        """(S,) each isotope's share of the target's mass."""
        grams = self._grams_per_mole()
        masses = self.amounts @ (grams if self.by == "pressure" else grams / grams.sum(axis=1, keepdims=True))
        return masses / jnp.sum(masses, axis=-1, keepdims=True)

    def gas_density(self, temperature: ArrayLike = 293.15) -> Array:
        """Density in kg/m^3 of an ideal gas at ``temperature`` (K), taking the amounts as pressures in Torr."""
        if self.by != "pressure":
            raise ValueError(f"a gas density needs partial pressures, but this target is given by {self.by}")
        temperature = _checks.positive(temperature, "temperature", "K")
        return self.amounts @ self._grams_per_mole().sum(axis=1) / (_GAS_CONSTANT * temperature)

    def left_out(self, wimp: Wimp) -> dict[str, float]:
        """The share of the target's mass in each isotope that lacks a nuclear response for this ``wimp``."""
        return self._shares(self.lacking(term.response for term in _checks.instance(wimp, "wimp", Wimp).terms))

    def lacking(self, responses: Iterable[str]) -> dict[str, list[str]]:
        """Which of these nuclear ``responses`` are unknown, for each isotope that lacks any."""
        wanted = list(dict.fromkeys(responses))
        gaps = {}
        for name, one in zip(self.names, self.isotopes, strict=True):
            known = self.nucleus(name) or Nucleus(0.0 if one.spinless else np.inf, ())
            gaps[name] = [response for response in wanted if known.lacks(response)]
        return {name: missing for name, missing in gaps.items() if missing}

    def nucleus(self, name: str) -> Nucleus | None:
        """The spin and the nuclear responses of the isotope with this ``name``, if there are any."""
        return dict(self.own_nuclei).get(name) or nuclear_responses.built_in().get(name)

    def _shares(self, names: Iterable[str]) -> dict[str, float]:
        with jax.ensure_compile_time_eval():
            return {name: float(np.asarray(self.mass_fractions)[self.names.index(name)]) for name in names}

    def _tell_of_gaps(self) -> None:
        if shares := self._shares(self.lacking(nuclear_responses.LEAST_SPIN)):
            _checks.tell(
                f"{', '.join(shares)}, {percent(sum(shares.values()))} of the target's mass, will be left out "
                "of the signal wherever operators need a nuclear response that is missing"
            )

    def _grams_per_mole(self) -> np.ndarray:
        """(C, S) the mass of each isotope in a mole of each component."""
        molecules = map(nuclei.atoms, self.components)
        return np.array([[atoms.get(one, 0.0) * one.atomic_mass for one in self.isotopes] for atoms in molecules])


def percent(share: float) -> str:
    """To two digits, with no exponent."""
    return np.format_float_positional(100 * share, precision=2, fractional=False, trim="-") + "%"


def _as_pytree(function: FormFactor | None, name: str) -> FormFactor | None:
    """A plain function is not a valid argument of `jax.jit`; wrapped, it is."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function of (q, mass_number), got {function!r:.80}")
    return jax.tree_util.Partial(function)


def _member(name: str, names: tuple[str, ...], argument: str) -> str:
    name = nuclei.isotope(name).name
    if name not in names:
        raise ValueError(f"{argument} names {name}, which is not in the target ({', '.join(names)})")
    return name


def _spin_entry(name: str, values: Any, names: tuple[str, ...]) -> tuple[str, tuple[float, ...]]:
    name = _member(name, names, "spins")
    _checks.require_concrete(values, "spins")
    spin, proton, neutron = np.asarray(_checks.finite(values, f"spins[{name!r}]", "", (3,))).tolist()
    return name, (nuclei.checked_spin(spin, f"the spin J of {name}"), proton, neutron)


def _own_nuclei(responses: Any, names: tuple[str, ...]) -> tuple[tuple[str, Nucleus], ...]:
    if not isinstance(responses, Mapping):
        raise TypeError(f"responses must map isotopes to their nuclear responses, got {responses!r:.80}")
    by_name = {_member(name, names, "responses"): given for name, given in responses.items()}
    return tuple((name, nuclear_responses.checked_nucleus(name, by_name[name])) for name in sorted(by_name))
