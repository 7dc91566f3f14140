"""What is fitted in a forecast or a test: a model, its free parameters, and the one that a null hypothesis fixes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.experiment.experiment import Experiment, as_experiments
from fbjax.forecast.profile.free_couplings import ALMOST_ZERO, FreeCouplings, free_couplings
from fbjax.forecast.profile.signal_size import Size, size_of
from fbjax.halo.mixture import Mixture
from fbjax.inference.dependence import CROSS_SECTION, only_sigma_si, only_weights
from fbjax.inference.parameters import Free, Model, ParameterSet
from fbjax.recoil.coupling_list import coupling_names, entries, has_no_size, set_the_size
from fbjax.recoil.wimp import Wimp

Parameters = Mapping[str, Free] | Sequence[str] | None
Null = str | Mapping[str, float]
AMPLITUDES = ("strength", "wimp.sigma_si", "wimp.sigma_sd", "wimp.density")

_PROBABILITY = re.compile(r"(anisotropy|\.fractions|\.head_tail|\.efficiency)(\.curve|\.values|\[[^\]]*\])*$")
_POSITIVE = re.compile(
    r"(strength|sigma_s.|density|scale|level|decay|flux|exposure|amounts|v0|v_esc|dispersion|resolution|factors"
    r"|operators\.mass|operators\.reference)(\[[^\]]*\])*$"
)


class Hypothesis(Model):
    """A model with two more parameters. ``strength`` multiplies the WIMP's rate. ``anisotropy`` is the share of its
    recoils that keep their directions; the others keep their energies and times, but are isotropic."""

    strength: Any = 1.0
    anisotropy: Any = 1.0


def hypothesis(halo: Halo, wimp: Wimp, experiments: Experiment | Sequence[Experiment]) -> Hypothesis:
    experiments = as_experiments(experiments)
    cores = not any(each.focusing for each in experiments)
    warn_if_unresolved(_checks.instance(halo, "halo", Halo), "this forecast or test", cores)
    one = _checks.finite(1.0, "one")
    return Hypothesis(halo, _checks.instance(wimp, "wimp", Wimp), experiments, None, one, one)


def sole_coupling(wimp: Wimp) -> str | None:
    """The name of the cross section or coupling that alone sets the whole rate, if there is one."""
    if listed := entries(wimp):
        present = [entry for entry in listed if not entry.is_zero] or listed
        return present[0].label if len(present) == 1 and present[0].value is not None else None
    if wimp.sigma_sd is None:
        return "wimp.sigma_si"
    return "wimp.sigma_sd" if _is_zero(wimp.sigma_si) else None


def without_amplitudes(wimp: Wimp, free: Mapping[str, Free]) -> dict[str, Free]:
    """What is left of ``free`` if something else sets the signal's size. Of couplings that would, one is held."""
    others = {name: spec for name, spec in free.items() if name not in AMPLITUDES}
    if not set_the_size(wimp, others):
        return others
    couplings = [entry for entry in entries(wimp) if entry.is_among(others)]
    held = next((entry for entry in couplings if not entry.is_zero), couplings[0])
    name = next(name for name in others if held.is_among([name]))
    spec = others.pop(name)
    return others | {entry.label: spec for entry in couplings if entry.is_among([name]) and entry is not held}


def specifications(parameters: Parameters) -> dict[str, Free]:
    """Parameters that are only named get their physical bounds."""
    if isinstance(parameters, Mapping):
        return dict(parameters)
    names = [parameters] if isinstance(parameters, str) else list(parameters or ())
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"parameters must be names, or a mapping from names to fb.Free, got {parameters!r:.80}")
    return {name: _physical_bounds(name) for name in names}


def _physical_bounds(name: str) -> Free:
    if name == "wimp.mass":
        return Free(1e-3, 1e6, log=True)
    return Free(0.0, 1.0) if _PROBABILITY.search(name) else Free(0.0) if _POSITIVE.search(name) else Free()


class Problem(eqx.Module):
    """A model and its n free parameters. Vectors (n,) are in the package's units, in the order of ``labels``.

    It is to be fitted unless ``fitted`` is false. ``tested`` names the parameter that a null hypothesis holds.
    """

    model: Hypothesis
    parameters: ParameterSet
    couplings: FreeCouplings | None

    def __init__(self, model: Hypothesis, free: Parameters, tested: str | None = None, fitted: bool = True):
        self.model, self.parameters = model, ParameterSet(model, specifications(free))
        if cuts := [name for name in self.parameters.names if ".energy_range" in name]:
            raise ValueError(f"{cuts[0]} is a cut on the data, not a parameter: differentiate a forecast in it instead")
        self.couplings = free_couplings(model, self.parameters, tested) if fitted else None

    @property
    def labels(self) -> tuple[str, ...]:
        return self.parameters.labels

    @property
    def nominal(self) -> Array:
        return self.parameters.flatten(self.parameters.nominal())

    @property
    def bounds(self) -> Array:
        """(2, n)."""
        bounds = jnp.stack([self._each(lambda spec: spec.low), self._each(lambda spec: spec.high)])
        return bounds if self.couplings is None else self.couplings.on_one_side(bounds, self.nominal)

    @property
    def precisions(self) -> Array:
        """1 / sigma^2 of the Gaussian constraints, or zero."""
        return self._each(lambda spec: 0.0 if spec.sigma is None else spec.sigma**-2.0)

    @property
    def means(self) -> Array:
        return self._each(lambda spec: 0.0 if spec.mean is None else spec.mean)

    @property
    def logarithmic(self) -> np.ndarray:
        return self.mask([spec.log for spec in self.parameters.specs])

    @property
    def coupling_mask(self) -> np.ndarray:
        """(n,) which parameters are couplings."""
        couplings = coupling_names(self.model.wimp, self.parameters.names)
        return self.mask([name in couplings for name in self.parameters.names])

    @property
    def squared(self) -> np.ndarray:
        """(n,) which parameters enter the rate as their squares, and are fitted as those."""
        return np.zeros(len(self.labels), bool) if self.couplings is None else np.array(self.couplings.squared)

    @property
    def units(self) -> Array:
        """A typical size of each parameter."""
        fallback = np.where(self.mask([".sigma_s" in name for name in self.parameters.names]), CROSS_SECTION, 1.0)
        units = jnp.where(self.nominal == 0, fallback, jnp.abs(self.nominal))
        return units if self.couplings is None else jnp.where(self.couplings.sizes > 0, self.couplings.sizes, units)

    @property
    def apart(self) -> bool:
        """Whether ``strength`` leaves out the free couplings, which then mean what they say."""
        return self.couplings is not None and self.couplings.apart

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The parameters that change the shape of a rate. The others only weight rates that are computed once."""
        names = self.parameters.names
        return tuple(
            name for name in names if not only_weights(name, self.model) or (self.apart and name == "strength")
        )

    @property
    def shape_indices(self) -> np.ndarray:
        return np.flatnonzero(self.mask([name in self.shape_names for name in self.parameters.names]))

    def at(self, values: Array, names: Sequence[str] | None = None) -> Any:
        """The model with these values, or with only those of ``names``."""
        given = self.parameters.unflatten(values)
        given = given if names is None else {name: given[name] for name in names}
        if not self.apart:
            return self.model.with_values(given)
        wimp = self.model.wimp.scaled(given["strength"] + ALMOST_ZERO**2)
        return eqx.tree_at(lambda old: old.wimp, self.model, wimp).with_values(given | {"strength": 1.0})

    def as_reported(self, values: Any) -> Any:
        """Fitted ``values`` (..., n), in which a free coupling has taken in any ``strength`` that scaled it."""
        if self.apart or "strength" not in self.labels or not self.coupling_mask.any():
            return values
        strength = values[..., self.labels.index("strength"), None]
        return np.where(self.coupling_mask, values * np.sqrt(strength), values)

    def _each(self, function: Any) -> Array:
        rows = zip(self.parameters.names, self.parameters.specs, self.parameters.start, strict=True)
        return self.parameters.flatten({name: jnp.broadcast_to(function(spec), x.shape) for name, spec, x in rows})

    def mask(self, flags: list[bool]) -> np.ndarray:
        """(n,) from one of the ``flags`` for each name."""
        return np.repeat(np.array(flags, dtype=bool), [value.size for value in self.parameters.start])


def about(model: Hypothesis, name: str, free: Parameters) -> Problem:
    """The problem whose first parameter is ``name``. The signal's size is free too, unless a parameter sets it."""
    others = specifications(free)
    specs = {name: others.get(name, _physical_bounds(name))} | others
    if not set(specs) & set(AMPLITUDES) and not set_the_size(model.wimp, specs):
        specs |= specifications(["strength"])
    problem = Problem(model, specs, name)
    if shape := problem.parameters.start[0].shape:
        raise ValueError(f"{name} has shape {shape}, but one number is needed, such as {name}[0]")
    return problem


def against(model: Hypothesis, null: Null, free: Parameters) -> tuple[Problem, Array]:
    """The problem of testing ``null``, and the value at which that holds the first parameter."""
    if null == "background":
        if not all(experiment.backgrounds for experiment in model.experiments):
            raise ValueError(
                "an experiment has no background, so any one event would be a discovery: give it a background, "
                'or test null="isotropy"'
            )
        free, coupling = specifications(free), sole_coupling(model.wimp)
        several = {"wimp.sigma_si", "wimp.sigma_sd"} <= set(free) or len(coupling_names(model.wimp, free)) > 1
        if coupling in free and free[coupling].sigma is None and not several:
            # A second amplitude would be degenerate.
            null, free = {coupling: 0.0}, free | {coupling: _physical_bounds(coupling)}
        else:
            null, free = {"strength": 0.0}, free | _last_coupling(model.wimp, free)
    elif null == "isotropy":
        if all(experiment.kind == "none" for experiment in model.experiments):
            raise ValueError('no experiment records directions (all have readout="none"), so none can test isotropy')
        null = {"anisotropy": 0.0}
    elif null == "stream":
        if not isinstance(model.halo, Mixture) or len(model.halo.components) < 2:
            raise ValueError('null="stream" needs a halo Mixture([smooth, ..., stream], weights), the stream last')
        null = {f"halo.fractions[{len(model.halo.components) - 2}]": 0.0}
    if not isinstance(null, Mapping) or len(null) != 1:
        raise ValueError(f'null must be "background", "isotropy", "stream" or one {{name: value}}, got {null!r:.80}')
    ((name, value),) = null.items()
    problem, held = about(model, name, free), _checks.finite(value, f"the null value of {name}", shape=())
    if _checks.is_concrete(spec := problem.parameters.specs[0]):
        low, high = float(spec.low), float(spec.high)
        _checks.require(held, f"the null value of {name}", lambda x: low <= x <= high, f"from {low:g} to {high:g}")
    return problem, held


def _last_coupling(wimp: Wimp, free: Mapping[str, Free]) -> dict[str, Free]:
    """A lone fixed coupling beside free ones, set free. Else a fit without it would need their ratio to be infinite."""
    names = coupling_names(wimp, free)
    fixed = [entry for entry in entries(wimp) if not entry.is_zero and not entry.is_among(names)]
    unconstrained = names and all(free[name].sigma is None for name in names)
    return {fixed[0].label: Free()} if unconstrained and len(fixed) == 1 and fixed[0].value is not None else {}


def _is_zero(value: Array) -> bool:
    return _checks.is_concrete(value) and float(value) == 0


def with_placeholder(model: Hypothesis) -> Hypothesis:
    """The model with a cross section or a sole coupling that only sets the unit of the strength."""
    if model.wimp.operators is None:
        name = "sigma_si" if model.wimp.sigma_sd is None else "sigma_sd"
        return eqx.tree_at(lambda old: getattr(old.wimp, name), model, _checks.finite(CROSS_SECTION, name))
    if (coupling := sole_coupling(model.wimp)) is None:
        raise ValueError(
            "all the WIMP's couplings are zero, so their proportions are unknown: give them in any size, such as "
            "(1.0, 0.0) for the proton alone"
        )
    with jax.ensure_compile_time_eval():
        return model.with_values({coupling: 1.0})  # type: ignore[return-value]


def limit_problem(model: Hypothesis, free: Parameters) -> tuple[Problem, Size]:
    """The problem in the signal's strength, and the cross section or coupling that a strength of 1 stands for."""
    wimp = model.wimp
    if only_sigma_si(wimp) or has_no_size(wimp):
        model = with_placeholder(model)
    elif wimp.sigma_sd is not None and _is_zero(wimp.sigma_sd):
        raise ValueError("the limit is on sigma_sd, with sigma_si in proportion, but it is zero: leave it out")
    # The limit itself sets the cross section, so a list of parameters that is also used for fits may still name it.
    others = {name: spec for name, spec in specifications(free).items() if name != sole_coupling(model.wimp)}
    if couplings := coupling_names(wimp, others):
        raise ValueError(f"{couplings[0]} cannot be free in a limit, which keeps all the couplings in proportion")
    problem = about(model, "strength", others)
    for name, spec in list(problem.parameters.by_name.items())[1:]:
        if name in AMPLITUDES and spec.sigma is None:
            raise ValueError(f"{name} cannot be free without a constraint in a limit, since it could hide any signal")
    return problem, size_of(model.wimp)
