"""Detectors: their response, runs, backgrounds and events."""

from fbjax.experiment.backgrounds.measured import (
    CustomBackground,
    ExponentialBackground,
    FlatBackground,
    TabulatedBackground,
)
from fbjax.experiment.backgrounds.neutrinos import SolarNeutrinos
from fbjax.experiment.detector.curves import Concentration, PerEvent, Table
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.readout import Plane
from fbjax.experiment.detector.response import Response
from fbjax.experiment.detector.run import Run
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.modulation import TimeHarmonics, time_harmonics
from fbjax.experiment.rates.focusing import focused_density
from fbjax.experiment.simulation.simulator import simulate

__all__ = [
    "Concentration",
    "CustomBackground",
    "Events",
    "Experiment",
    "ExponentialBackground",
    "FlatBackground",
    "PerEvent",
    "Plane",
    "Response",
    "Run",
    "SolarNeutrinos",
    "Table",
    "TabulatedBackground",
    "TimeHarmonics",
    "focused_density",
    "simulate",
    "time_harmonics",
]
