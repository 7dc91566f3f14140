"""What a rate is computed from: the smooth parts of a halo, or all the modes of a basis at once."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from fbjax import _checks
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis, Expansion
from fbjax.experiment.radon.basis_moments import BasisMoments, basis_order, weighted
from fbjax.experiment.radon.halo_moments import HaloMoments, Spectrum
from fbjax.experiment.radon.moments import Moments, Motion
from fbjax.halo.particles import ParticleHalo
from fbjax.halo.standard import StandardHalo
from fbjax.recoil.rates import Factors


class HaloSource(eqx.Module):
    """A halo that is smooth inside its v_esc, and nowhere negative."""

    halo: Halo
    # Where, as shares of the second panel in w, the spectrum may turn too sharply for one panel of a count's rule.
    outer_breaks: tuple[float, ...] = eqx.field(static=True, default=())

    @property
    def v_esc(self) -> Array:
        return self.halo.v_esc

    @property
    def order(self) -> int:
        return self.halo.order

    @property
    def width(self) -> int:
        """About how many numbers one evaluation holds."""
        return 16

    def density(self, v: Array) -> Array:
        return self.halo.density(v)

    def radon_sum(self, v_min: Array, weight: Factors, direction: Array, v_lab: Array) -> Array:
        """The sum over nodes (N, K, S) of weight x the lab-frame transforms, along each row's ``direction`` (N, 3)."""
        terms = weight.radon * self.halo.radon(_distance(v_min, direction, v_lab), direction[:, None, None])
        if weight.transverse is not None:
            across = self.halo.transverse_radon(v_min, direction[:, None, None], v_lab[:, None, None])
            terms += weight.transverse * across
        return jnp.sum(terms, axis=(1, 2))

    def moments(self, motion: Motion, degree: int) -> Moments | Spectrum:
        if not degree and isinstance(self.halo, StandardHalo | ParticleHalo):
            return Spectrum(self.halo)
        return HaloMoments(self.halo, motion, degree)

    def floor(self, rate: Array) -> Array:
        """Where a rate is below the error of its series, the sum may dip below zero."""
        return jnp.maximum(rate, 0.0)


class BasisSource(eqx.Module):
    """The modes of a basis, which add an axis (P,) to every rate, or their sum with ``coefficients``."""

    basis: Basis
    coefficients: Array | None = None
    outer_breaks: ClassVar[tuple[float, ...]] = ()

    @property
    def v_esc(self) -> Array:
        return self.basis.v_esc

    @property
    def order(self) -> int:
        return basis_order(self.basis)

    @property
    def width(self) -> int:
        return self.basis.layout.slots * (self.basis.l_max + 1) + 2 * self.order

    def density(self, v: Array) -> Array:
        if self.coefficients is not None:
            return Expansion(self.basis, self.coefficients).density(v)
        return weighted(self.basis, None, self.basis.functions(v))

    def radon_sum(self, v_min: Array, weight: Factors, direction: Array, v_lab: Array) -> Array:
        def summed(weight: Array, profiles: Array) -> Array:
            return jnp.sum(weight[..., None, None] * profiles, axis=(1, 2))

        w = _distance(v_min, direction, v_lab)
        profiles = self.basis.radon_profiles(w)
        plain = summed(weight.radon, profiles)
        if weight.transverse is None:
            return weighted(self.basis, self.coefficients, self.basis.combine(plain, direction))
        radon, first, second = (
            summed(weight.transverse, one) for one in (profiles, *self.basis.transverse_profiles(w))
        )
        # The second part multiplies S_lm alone, as the Radon transform's own term does.
        rows = self.basis.transverse_combine(radon, first, second + plain, direction, v_lab)
        return weighted(self.basis, self.coefficients, rows)

    def moments(self, motion: Motion, degree: int) -> Moments:
        return BasisMoments(self.basis, self.coefficients, motion, degree)

    def floor(self, rate: Array) -> Array:
        """Rates stay linear in the coefficients."""
        return rate


Source = HaloSource | BasisSource


def _distance(v_min: Array, direction: Array, v_lab: Array) -> Array:
    """That of each node's plane from the Galaxy's origin."""
    return v_min + jnp.sum(v_lab * direction, axis=-1)[:, None, None]


def sources(halo: Halo) -> list[tuple[Any, Source]]:
    """Weights and sources that add up to ``halo``."""
    return [
        (weight, BasisSource(part.basis, part.coefficients) if isinstance(part, Expansion) else HaloSource(part))
        for weight, part in _checks.instance(halo, "halo", Halo).parts()
    ]
