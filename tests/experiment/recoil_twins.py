"""Plain NumPy twins of the backgrounds that recoil: sums over fine grids, from the textbook cross section."""

import numpy as np
from scipy import special, stats

from fbjax.recoil.form_factors import helm


def midpoints(edges):
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def per_unit_flux(target, energy):
    """Events per tonne year keV at a flux of 1 per cm^2 s, less the factor 1 - M E / 2 E_nu^2: (..., S)."""
    mass = 1e3 * np.asarray(target.masses)
    protons = np.asarray(target.charges)
    weak_charge = np.asarray(target.mass_numbers) - protons - 0.0452 * protons
    per_kev = (1.1663787e-11 * 197.3269804e-13) ** 2 / (4 * np.pi) * weak_charge**2 * mass * 1e-3
    form_factor = np.asarray(helm(1e-3 * np.sqrt(2e-3 * mass * energy), np.asarray(target.mass_numbers, float)))
    nuclei = 5.6095886e32 / mass * np.asarray(target.mass_fractions)
    return per_kev * form_factor * nuclei * 365.25 * 86400


def continuum_recoils(target, table, flux, energy):
    """The true spectrum (K, S) at ``energy`` (K,), from a ``table`` of two columns in MeV."""
    incoming, step = midpoints(np.geomspace(max(table[0, 0], 1e-3), table[-1, 0], 200_001))
    share = np.interp(incoming, *table.T) * step / np.trapezoid(table[:, 1], table[:, 0])
    mass, recoil = 1e3 * np.asarray(target.masses), 1e-3 * energy[:, None]
    least = (recoil + np.sqrt(recoil**2 + 2 * mass * recoil)) / 2
    plain, softened = (
        np.interp(least, incoming, np.cumsum(x[::-1])[::-1] - x / 2) for x in (share, share / incoming**2)
    )
    above = (plain - mass * recoil / 2 * softened) * (least < table[-1, 0])
    return flux * per_unit_flux(target, energy[:, None]) * above


def line_recoils(target, line, flux, count=6000):
    """Cosines (K, 1) to the neutrinos, the recoils' energies (K, S), and the events per tonne year at each (K, S)."""
    mass = 1e3 * np.asarray(target.masses)

    def energy_at(cosine):
        return 2e3 * mass * (line * cosine) ** 2 / ((mass + line) ** 2 - (line * cosine) ** 2)

    edges = np.cos(np.linspace(np.pi / 2, 0.0, count + 1))
    cosine = midpoints(edges)[0][:, None]
    energy, step = energy_at(cosine), np.diff(energy_at(edges[:, None]), axis=0)
    return cosine, energy, flux * per_unit_flux(target, energy) * (1 - 1e-3 * mass * energy / (2 * line**2)) * step


def ring(sigma, true_cosine, cosine):
    """Per sr at ``cosine`` to an axis: a ring about it, under a von Mises-Fisher blur of ``sigma`` degrees."""
    kappa = np.radians(sigma) ** -2
    across = kappa * np.sqrt((1 - true_cosine**2) * (1 - cosine**2))
    scale = kappa / (2 * np.pi * -np.expm1(-2 * kappa))
    return scale * np.exp(kappa * (true_cosine * cosine - 1) + across) * special.i0e(across)


def smeared(events, mean, width, measured):
    """Per keV at each ``measured`` energy (N,), from ``events`` (K, S) whose measured energy has this ``mean``."""
    return np.array([np.sum(events * stats.norm.pdf(one, mean, width * mean)) for one in measured])


def in_range(events, mean, width, low, high):
    return np.sum(events * (stats.norm.cdf(high, mean, width * mean) - stats.norm.cdf(low, mean, width * mean)))
