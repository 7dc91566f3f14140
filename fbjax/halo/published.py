"""Halos with published parameters.

The figures for SHM++, S1 and S2 are those of C. O'Hare's DarkShards repository. It gives velocities as (outward, along
rotation, north), so the first component changes sign here, where x points to the Galactic centre.
"""

import numpy as np
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.halo.gaussian import GaussianHalo
from fbjax.halo.mixture import Mixture
from fbjax.halo.standard import StandardHalo


def shm_plus_plus(
    v0: ArrayLike = 233.0, v_esc: ArrayLike = 528.0, fraction: ArrayLike = 0.2, beta: ArrayLike = 0.9
) -> Mixture:
    """SHM++: a standard halo, with a ``fraction`` in a radially biased "sausage" of anisotropy ``beta``.

    ``v0`` and ``v_esc`` are in km/s. The sausage's radial variance is 3 v0^2 / (2 (3 - 2 beta)), and its other two are
    (1 - beta) times that.
    """
    smooth = StandardHalo(v0, v_esc)
    share, anisotropy = _checks.probability(fraction, "fraction", ()), _checks.finite(beta, "beta", shape=())
    _checks.require(anisotropy, "beta", lambda x: x < 1, "below 1")
    variance = 3 * smooth.v0**2 / (2 * (3 - 2 * anisotropy)) * (1 - anisotropy * np.array([0.0, 1.0, 1.0]))
    return Mixture([smooth, GaussianHalo(np.zeros(3), variance**0.5, v_esc)], [1 - share, share])


def s1_stream(v_esc: ArrayLike = 544.0) -> GaussianHalo:
    """The retrograde S1 stream alone, cut at ``v_esc`` in km/s; give it a share of a `Mixture`."""
    return GaussianHalo(np.array([29.5, -297.2, -73.0]), np.array([82.7, 26.8, 58.5]), v_esc)


def s2_stream(v_esc: ArrayLike = 544.0) -> GaussianHalo:
    """Part b of the prograde, southbound S2 stream alone, cut at ``v_esc`` in km/s; give it a share of a `Mixture`."""
    return GaussianHalo(np.array([-6.1, 166.8, -242.7]), np.array([48.6, 13.6, 26.1]), v_esc)


def dark_disk(
    lag: ArrayLike = 50.0, dispersion: ArrayLike = 50.0, v_circular: ArrayLike = 238.0, v_esc: ArrayLike = 544.0
) -> GaussianHalo:
    """A co-rotating disk alone: a Gaussian of this ``dispersion`` that trails ``v_circular`` by ``lag``.

    These and ``v_esc`` are in km/s.
    """
    speed = _checks.finite(v_circular, "v_circular", "km/s", ()) - _checks.finite(lag, "lag", "km/s", ())
    return GaussianHalo(speed * np.array([0.0, 1.0, 0.0]), dispersion, v_esc)
