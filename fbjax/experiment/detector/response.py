"""How a recoil is measured: efficiency, quenching, energy, angular blur and head-tail recognition.

`Response` alone knows how a true energy E and a measured one E' are related. E' is a Gaussian about
``measured_energy(E)``, whose width is a fraction ``width_at(E)`` of that. No other file takes the one for the other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from fbjax import _checks
from fbjax._numerics.compiling import brief_jit
from fbjax.experiment.detector.curves import (
    LEAST_ENERGY,
    MOST_ENERGY,
    PerEvent,
    TwoEnergies,
    by_scale,
    by_species,
    species_keys,
    tables,
    value_at,
    varying,
)
from fbjax.experiment.detector.migration import means_within_reach
from fbjax.experiment.detector.quenching import Quenching
from fbjax.experiment.detector.response_inputs import (
    PROPERTY_UNITS,
    as_property,
    as_quenching_scale,
    check_curves,
    narrowest_blur,
    refuse_quenched_curves,
)
from fbjax.experiment.detector.roughness import Roughness, quenching_corners, roughness, scale_corners
from fbjax.experiment.detector.round_blurs import SHARP, kappa_of, own_shapes, part_count, part_kappa, part_share
from fbjax.recoil.target import Target

REACH = 6.0  # standard deviations over which a true energy migrates
COVER = 4.0  # tables must reach this many widths beyond the energy range; 3e-5 of the recoils at its edge come further
FINEST = 1e-9  # the fractional width that stands for no energy resolution
WIDE_DEGREE, NARROW_DEGREE = 32, 64
_NARROW = 8.0  # degrees: a wider blur leaves less than 3e-5 of the harmonics beyond WIDE_DEGREE


class Response(eqx.Module):
    """A detector's response. Whatever is left out is perfect.

    Each property is a constant, a `Table`, a JAX function of the true energy in keV, or a dict of these by element or
    isotope, such as ``{"He": 20.0, "F": table}``. Any curve but the quenching may instead be `Measured`.

    Args:
        energy_resolution: the Gaussian width as a fraction of the mean measured energy, or `PerEvent`.
        angular_resolution: sigma in degrees of a von Mises-Fisher blur with kappa = 1 / sigma^2, a `Concentration`,
            `PerEvent`, or a blur of another shape: `RoundBlur` or `BlurMixture`.
        head_tail: the probability that the sense is right, or `PerEvent`.
        efficiency: the probability that a recoil is recorded.
        degree: the harmonics up to this degree are blurred one by one, and those beyond it by one common factor.
            The default is 32, or 64 for a blur narrower than 8 degrees.
        quenching: Q, the measured energy over the true one, or `Lindhard`. Q(E) E must rise with E. With a quenching,
            the energy range, the events and the rates are in keVee.
        quenching_scale: a factor on Q for all species and energies, which can be a free parameter.

    Example:
        >>> import fbjax as fb
        >>> response = fb.Response(
        ...     energy_resolution=0.1,
        ...     angular_resolution={"He": 20.0, "F": 35.0},
        ...     efficiency=fb.Table([3.0, 11.0], [0.25, 0.75], hold_ends=True),
        ... )
        >>> print(response.efficiency_at(fb.Target("F19"), 7.0))
        0.5
    """

    energy_resolution: Any
    angular_resolution: Any
    head_tail: Any
    efficiency: Any
    quenching: Any
    quenching_scale: Array | None
    degree: int = eqx.field(static=True)
    roughness: Roughness | None = eqx.field(static=True)

    def __init__(
        self,
        energy_resolution: Any = None,
        angular_resolution: Any = None,
        head_tail: Any = None,
        efficiency: Any = None,
        *,
        degree: int | None = None,
        quenching: Any = None,
        quenching_scale: Any = 1.0,
    ):
        self.energy_resolution = as_property(energy_resolution, "energy_resolution")
        self.angular_resolution = as_property(angular_resolution, "angular_resolution")
        self.head_tail = as_property(head_tail, "head_tail")
        self.efficiency = as_property(efficiency, "efficiency")
        self.quenching = as_property(quenching, "quenching")
        self.quenching_scale = as_quenching_scale(quenching_scale, self.quenching)
        if self.quenching is None:
            refuse_quenched_curves({name: getattr(self, name) for name in PROPERTY_UNITS})
        if self.angular_resolution is None:
            self.degree = 0
        elif degree is None:
            self.degree = NARROW_DEGREE if narrowest_blur(self.angular_resolution) < _NARROW else WIDE_DEGREE
        else:
            self.degree = _checks.integer(degree, "degree", 8, 256)
        others = self.angular_resolution, self.head_tail, self.efficiency
        self.roughness = roughness(self.energy_resolution, others, self.quenching)

    @property
    def unit(self) -> str:
        """That of measured energies: "keVee" with a quenching, else "keV"."""
        return "keV" if self.quenching is None else "keVee"

    @property
    def smears_energy(self) -> bool:
        """Whether there is an energy resolution."""
        return self.energy_resolution is not None

    @property
    def sharp(self) -> bool:
        """Whether there is no resolution in energy or in angle, so that a rate keeps its kinematic edge."""
        return not self.smears_energy and self.angular_resolution is None

    # The S isotopes of the target lie on the last axis of an energy. A result broadcasts to its shape.

    def efficiency_at(self, target: Target, energy: Array) -> Array:
        """The probability that a recoil is recorded, at the true ``energy`` (..., S) in keV."""
        return self._by_species("efficiency", target, self._energies(target, energy), value_at, 1.0)

    def head_tail_at(self, target: Target, energy: Array, own: Array | None = None) -> Array:
        """The probability that the sense is right, at the true ``energy`` (..., S) in keV.

        With `PerEvent` it is the events' ``own``. Without those it is the mean, since a rate is linear in it.
        """
        if own is not None:
            return own
        if isinstance(self.head_tail, PerEvent):
            return jnp.sum(self.head_tail.weights * self.head_tail.values)
        return self._by_species("head_tail", target, self._energies(target, energy), value_at, 1.0)

    def width_at(self, target: Target, energy: Array, own: Array | None = None) -> Array:
        """The fractional resolution at the true ``energy`` (..., S) in keV; with `PerEvent`, the events' ``own``."""
        return self._width(target, self._energies(target, energy)) if own is None else jnp.maximum(own, FINEST)

    def kappa_at(self, target: Target, energy: Array, own: Array | None = None) -> Array:
        """The blur's concentration at the true ``energy`` (..., S) in keV; or from events' ``own`` degrees."""
        if shapes := own_shapes(self.angular_resolution):
            raise ValueError(f"a {type(shapes[0]).__name__} is not one von Mises-Fisher blur, so it has no kappa")
        if own is not None:
            return kappa_of(own, TwoEnergies(energy, None))
        return self._by_species("angular_resolution", target, self._energies(target, energy), kappa_of, SHARP)

    def blur_parts(self, target: Target, energy: Array, own: Array | None = None) -> list[tuple[Array, Array]]:
        """The kappa and the share of each von Mises-Fisher part of the blur.

        ``energy`` and ``own`` are as for `kappa_at`. A species with a `RoundBlur` has no share in any.
        """
        if not own_shapes(self.angular_resolution):
            return [(self.kappa_at(target, energy, own), jnp.ones(()))]
        read = partial(self._by_species, "angular_resolution", target, self._energies(target, energy), perfect=0.0)
        count = max(map(part_count, self.curves("angular_resolution", target)))
        return [(read(partial(part_kappa, j)), read(partial(part_share, j))) for j in range(count)]

    def measured_energy(self, target: Target, energy: Array) -> Array:
        """The mean measured energy Q(E) E, in `unit`, at the true ``energy`` (..., S) in keV."""
        return energy if self.quenching is None else energy * self._quenching(target).factor(energy)

    def sigma_at(self, target: Target, energy: Array, own: Array | None = None) -> Array:
        """The measured energy's standard deviation, in `unit`, at the true ``energy`` (..., S) in keV.

        ``own`` is as for `width_at`.
        """
        return self.width_at(target, energy, own) * self.measured_energy(target, energy)

    def highest_measured(self, target: Target, energy: Array, energy_range: Array) -> Array:
        """The measured energy (S,), in `unit`, that lies four widths above every true one up to ``energy`` (S,).

        ``energy_range`` is as for `corners`.
        """
        if not self.smears_energy:
            return self.measured_energy(target, energy)
        true = energy[None]
        if self.roughness is not None:  # a lower recoil may be measured higher, if sigma swells there
            probes = jnp.concatenate(self.corners(target, energy_range))
            true = jnp.minimum(jnp.pad(probes, ((0, 1), (0, 0)), constant_values=MOST_ENERGY), energy)
        widths = self.width_at(target, true, self._widest_own())
        return (self.measured_energy(target, true) * (1 + 4 * widths)).max(axis=0)

    def true_energy(self, target: Target, measured: Any) -> Array:
        """The inverse of `measured_energy`, for ``measured`` energies (..., S) in `unit`."""
        return measured if self.quenching is None else self._quenching(target).true_energy(jnp.asarray(measured, float))

    def true_range(
        self, target: Target, measured: Array, own: Array | None = None, reach: Any = REACH, probes: Array | None = None
    ) -> tuple[Array, Array]:
        """The least and greatest true energies, keV, that lie within ``reach`` widths of ``measured`` (..., S).

        They bound the band about ``measured``. Given ``probes`` (K,) or (K, S), true energies such as the `corners`,
        they also take in any other band. With `PerEvent` and no ``own`` width, the widest is taken.
        """
        low = high = measured
        own = self._widest_own() if own is None else own
        if own is None and varying(self.energy_resolution):
            low, high = self._means_within_reach(target, jnp.maximum(measured, LEAST_ENERGY), reach, probes)
        elif self.smears_energy:  # a constant fraction: mean (1 -+ spread) = measured
            measured = jnp.maximum(measured, LEAST_ENERGY)
            spread = reach * self.width_at(target, measured, own)
            low = measured / (1 + spread)
            high = jnp.minimum(measured / jnp.maximum(1 - spread, LEAST_ENERGY), MOST_ENERGY)
        low, high = self.true_energy(target, jnp.stack(jnp.broadcast_arrays(jnp.atleast_1d(low), high)))
        return low, high

    def corners(self, target: Target, energy_range: Array) -> list[Array]:
        """Lists of true energies (K, S), in keV, at which the response turns sharply, for the edges of quadratures.

        Against each energy there is one for the tables, one for steps in functions, and one for where the resolution
        swells. The last is for tables of the quenching. Those of a smooth response have the most needed first. A rough
        response needs them all. Functions are searched about the ``energy_range`` (2,), in `unit`.
        """
        true, measured = self._corners(target, energy_range)
        found = true + [self.true_energy(target, one) for one in measured]
        return [jnp.broadcast_to(one, (len(one), len(target.names))) for one in found]

    def measured_corners(self, target: Target, energy_range: Array) -> Array:
        """The `corners` of all species as measured energies (K,), in `unit`. There may be none.

        ``energy_range`` is as for `corners`.
        """
        true, measured = self._corners(target, energy_range)
        found = [self.measured_energy(target, one) for one in true] + measured
        return jnp.concatenate([jnp.zeros(0), *(one.ravel() for one in found)])

    def curves(self, name: str, target: Target) -> list[Any]:
        """The curve of the property ``name`` for each species."""
        given = getattr(self, name)
        if not isinstance(given, dict):
            return [given] * len(target.names)
        return [given[key] for key in species_keys(given, target, name)]

    def check(self, target: Target, low: np.ndarray, high: np.ndarray) -> None:
        """Refuse what is missing or impossible at the true energies from ``low`` to ``high`` (S,), in keV."""
        why = " (the energy range and the true energies that migrate into it)" if self.smears_energy else ""
        true: Any = np.stack([low, high])
        measured = true
        if by_scale(self).measured:
            with jax.ensure_compile_time_eval():
                measured = self.measured_energy(target, true)
            measured = np.asarray(measured) if _checks.is_concrete(measured) else measured
        for name in PROPERTY_UNITS:
            for k, (species, curve) in enumerate(zip(target.names, self.curves(name, target), strict=True)):
                label = f"{name} for {species}" if isinstance(getattr(self, name), dict) else name
                check_curves(curve, name, label, TwoEnergies(true[:, k], measured[:, k]), self.unit, why)

    def _corners(self, target: Target, energy_range: Array) -> TwoEnergies:
        """Lists (K, 1 or S) of corners, in the energy against which their curves are given."""
        response, energy_range = stop_gradient((self, energy_range))
        rough = self.roughness
        stepped = response.efficiency, response.head_tail
        curves = response.energy_resolution, response.angular_resolution, response.head_tail, response.efficiency
        edges = (None, None) if rough is None else (rough.true, rough.measured)
        spans = response.true_energy(target, energy_range[:, None]), energy_range
        scales = map(scale_corners, by_scale(curves), by_scale(stepped), by_scale(curves[0]), edges, spans)
        true, measured = ([one[:, None] for one in lists] for lists in scales)
        if tables(quenching := response.curves("quenching", target)):
            true.append(quenching_corners(quenching, rough))
        return stop_gradient(TwoEnergies(true, measured))

    def _quenching(self, target: Target) -> Quenching:
        assert self.quenching_scale is not None
        curves = self.curves("quenching", target) if isinstance(self.quenching, dict) else self.quenching
        return Quenching(curves, self.quenching_scale, target)

    def _width(self, target: Target, energies: TwoEnergies) -> Array:
        return jnp.maximum(self._by_species("energy_resolution", target, energies, value_at, 0.0), FINEST)

    def _widest_own(self) -> Array | None:
        return self.energy_resolution.values.max() if isinstance(self.energy_resolution, PerEvent) else None

    def _means_within_reach(self, target: Target, measured: Array, reach: Any, probes: Array | None) -> Array:
        def width_at_mean(mean: Array) -> Array:
            return self._width(target, TwoEnergies(self.true_energy(target, mean), mean))

        shape = jnp.broadcast_shapes(measured.shape, jnp.shape(reach), (len(target.names),))
        probed = None
        if probes is not None:
            true = probes.reshape(len(probes), *[1] * (len(shape) - 1), -1)
            probed = self.measured_energy(target, true), self.width_at(target, true)
        return means_within_reach(width_at_mean, jnp.broadcast_to(measured, shape), reach, probed)

    def _energies(self, target: Target, energy: Array) -> TwoEnergies:
        return TwoEnergies(energy, self.measured_energy(target, energy) if by_scale(self).measured else None)

    def _by_species(
        self, name: str, target: Target, energies: TwoEnergies, function: Callable, perfect: float
    ) -> Array:
        given = getattr(self, name)
        if given is None:
            return jnp.asarray(perfect)
        if isinstance(given, PerEvent):
            raise ValueError(f"{name} is given per event, so the events' own values are needed")
        if not isinstance(given, dict):
            return function(given, energies)
        return by_species(function, self.curves(name, target), energies)


@brief_jit
def needed_energies(response: Response, target: Target, energy_range: Array) -> Array:
    """(2, S): the true energies that migrate into the range."""
    below, above = response.true_range(target, energy_range[:, None] * np.ones(len(target.names)), reach=COVER)
    return jnp.stack([below[0], above[1]])


def table_knots(response: Response, target: Target, curves: Any) -> list[Array]:
    """For each table among the response's ``curves``, the rising true energies (K,) of its rows, for any species."""
    true, measured = map(tables, by_scale(curves))
    converted = [jnp.sort(response.true_energy(target, table.energy[:, None]).ravel()) for table in measured]
    return [table.energy for table in true] + converted
