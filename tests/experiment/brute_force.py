"""Plain twins of the detector's kernels: direct sums over fine grids, with no harmonics and no interpolation."""

import jax
import numpy as np
from scipy.special import roots_legendre
from scipy.stats import norm

from fbjax.recoil.kinematics import energy_limits, v_min
from fbjax.recoil.rates import rate_factors


def panels(edges, points=8):
    nodes, weights = roots_legendre(points)
    start, width = np.asarray(edges)[:-1, None], np.diff(edges)[:, None]
    return (start + width * (nodes + 1) / 2).ravel(), (width * weights / 2).ravel()


def unit(vectors):
    return np.asarray(vectors, dtype=float) / np.linalg.norm(vectors, axis=-1, keepdims=True)


def cone(axis, opening=np.pi, rings=96, spokes=96):
    """Directions within ``opening`` of ``axis``, and their solid angles."""
    angle, weight = panels(np.linspace(0, opening, rings // 8 + 1))
    x, y = np.linalg.svd(unit(axis)[None])[2][1:]
    turn = 2 * np.pi * np.arange(spokes)[:, None] / spokes
    q = np.cos(angle)[:, None, None] * unit(axis) + np.sin(angle)[:, None, None] * (np.cos(turn) * x + np.sin(turn) * y)
    return q.reshape(-1, 3), np.repeat(weight * np.sin(angle), spokes) * 2 * np.pi / spokes


@jax.jit
def true_rates(halo, wimp, target, energy, q, v_lab):
    """(energies, directions, species)."""
    least, factors = v_min(wimp, target, energy[:, None, None]), rate_factors(wimp, target, energy[:, None, None])
    rates = factors.radon * halo.radon(least + (q @ v_lab)[:, None], q[:, None])
    if factors.transverse is None:
        return rates
    return rates + factors.transverse * halo.transverse_radon(least, q[:, None], v_lab)


def von_mises_fisher(kappa, cosine):
    kappa = np.maximum(kappa, 1e-9)
    return kappa * np.exp(kappa * (cosine - 1)) / (2 * np.pi * -np.expm1(-2 * kappa))


def blurred(halo, wimp, target, energy, direction, v_lab, sigma, head_tail=1.0, points=96):
    """The rate at one true energy, blurred by ``sigma`` degrees."""
    kappa, total = np.radians(sigma) ** -2, 0.0
    for axis, share in ((unit(direction), head_tail), (-unit(direction), 1 - head_tail)):
        q, solid = cone(axis, min(np.pi, 7 * np.radians(sigma)), points, points)
        rates = np.asarray(true_rates(halo, wimp, target, np.array([energy]), q, np.asarray(v_lab)))[0].sum(-1)
        total += share * np.sum(solid * von_mises_fisher(kappa, q @ axis) * rates)
    return total


def energy_grid(wimp, target, speed, extra=(), count=400):
    """Nodes and weights over all the true energies that a WIMP below ``speed`` gives."""
    low, high = map(np.asarray, energy_limits(wimp, target, speed))
    edges = np.concatenate([np.geomspace(max(low.min(), 1e-7), high.max(), count), low, high, extra])
    return panels(np.sort(np.clip(edges, max(low.min(), 1e-7), high.max())))


def smeared(spectrum, nodes, measured, width):
    """The density at the ``measured`` energies of a true ``spectrum`` at ``nodes``, with fractional ``width``."""
    energy, weight = nodes
    return norm.pdf(np.asarray(measured)[:, None], energy, width * energy) @ (weight * spectrum)


def accepted(spectrum, nodes, energy_range, width):
    """How much of it is measured within ``energy_range``."""
    energy, weight = nodes
    low, high = (norm.sf(end, energy, width * energy) for end in energy_range)
    return np.sum(weight * spectrum * (low - high))
