"""The eleven sources of neutrinos: their fluxes, and the shapes of their spectra. Energies are in MeV."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel

_ELECTRON_MASS = 0.51099895
_FINE_STRUCTURE = 1 / 137.036
_MUON_ENDPOINT = 52.83  # of a neutrino from a muon at rest
_BORON_ENDPOINT = 15.1
_TEMPERATURES = (3.0, 5.0, 8.0)  # of a supernova's electron neutrinos, their antineutrinos, and a heavy flavour


class NeutrinoSource(NamedTuple):
    """A source, with its built-in spectrum."""

    flux: float  # per cm^2 s; at 1 au, if solar
    error: float  # as a fraction of the flux
    endpoint: float
    shape: Callable[[np.ndarray], np.ndarray] | None = None  # of any norm; None for a line at the endpoint
    poor_above: float | None = None  # where the shape is not to be trusted
    start: float = 0.0
    solar: bool = True
    least_endpoint: float = 0.1  # a user's table ends between this and 1000 times this, which tells MeV from keV


def _allowed_decay(endpoint: float, charge: int, energy: np.ndarray) -> np.ndarray:
    """E^2 p W F, with the positron's momentum p and energy W, and Fermi's function F for the daughter's charge."""
    total = endpoint - energy + _ELECTRON_MASS
    momentum = np.sqrt(np.maximum(total**2 - _ELECTRON_MASS**2, 1e-30))
    sommerfeld = _FINE_STRUCTURE * charge * total / momentum
    fermi = 1 / exprel(2 * np.pi * sommerfeld)
    return energy**2 * momentum * total * fermi


def _decay(flux: float, error: float, endpoint: float, charge: int, poor_above: float | None = None) -> NeutrinoSource:
    return NeutrinoSource(flux, error, endpoint, partial(_allowed_decay, endpoint, charge), poor_above)


def _boron(energy: np.ndarray) -> np.ndarray:
    """A fit. The daughter is a broad resonance, which gives the real spectrum a tail beyond this one's end."""
    return energy**2 * (_BORON_ENDPOINT - energy) ** 2.75


def _supernovae(energy: np.ndarray) -> np.ndarray:
    """Fermi-Dirac spectra of equal luminosity, redshifted over the history of star formation in a flat universe."""
    stretch = np.linspace(1.0, 6.0, 101)[:, None]  # 1 + z
    explosions = np.minimum(stretch, 2.0) ** 3.4
    expansion = np.sqrt(0.3 * stretch**3 + 0.7)  # H / H_0
    emitted = energy * stretch
    thermal = sum(emitted**2 * expit(-emitted / temperature) / temperature**4 for temperature in _TEMPERATURES)
    return np.asarray(np.trapezoid(thermal * explosions / expansion, axis=0))


def _atmosphere(energy: np.ndarray) -> np.ndarray:
    """Decays in flight, as a broken power law, and muons at rest. The numbers are fitted to the simulated flux."""
    in_flight = energy**2 / (1 + (energy / 55.1) ** 0.7) ** 7.2
    x = energy / _MUON_ENDPOINT
    at_rest = np.where(x < 1, x**2 * (9 - 8 * x), 0.0)  # the mean of Michel's spectra for the two neutrinos
    return in_flight + 3.6 * at_rest


SOURCES = {
    # The endpoint includes the protons' mean thermal energy, but not its spread.
    "pp": _decay(5.98e10, 0.006, endpoint=0.42341, charge=1, poor_above=0.40),
    "pep": NeutrinoSource(1.44e8, 0.01, endpoint=1.44),
    "hep": _decay(7.98e3, 0.30, endpoint=18.778, charge=2),
    "7Be_384": NeutrinoSource(4.93e8, 0.06, endpoint=0.3843),
    "7Be_861": NeutrinoSource(4.50e9, 0.06, endpoint=0.8613),
    "8B": NeutrinoSource(5.16e6, 0.02, _BORON_ENDPOINT, _boron, poor_above=13.0),
    "13N": _decay(2.78e8, 0.15, endpoint=1.199, charge=6),
    "15O": _decay(2.05e8, 0.17, endpoint=1.732, charge=7),
    "17F": _decay(5.29e6, 0.20, endpoint=1.740, charge=8),
    "supernovae": NeutrinoSource(85.7, 0.50, 100.0, _supernovae, poor_above=60.0, solar=False, least_endpoint=10.0),
    "atmosphere": NeutrinoSource(10.7, 0.25, 1e4, _atmosphere, start=13.2, solar=False, least_endpoint=100.0),
}
