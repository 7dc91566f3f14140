"""Nuclei, kinematics, the Earth's motion and true recoil rates."""

from fbjax.recoil.earth import Site, lab_velocity
from fbjax.recoil.interactions import Anapole, ElectricDipole, LightMediator, MagneticDipole, Millicharge
from fbjax.recoil.rates import directional_rate, energy_rate
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp

__all__ = [
    "Anapole",
    "ElectricDipole",
    "LightMediator",
    "MagneticDipole",
    "Millicharge",
    "Site",
    "Target",
    "Wimp",
    "directional_rate",
    "energy_rate",
    "lab_velocity",
]
