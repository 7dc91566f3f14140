"""Detectors: their response, runs, backgrounds and events."""

from fbjax.experiment.backgrounds.binned import BinnedBackground
from fbjax.experiment.backgrounds.measured import (
    CustomBackground,
    ExponentialBackground,
    FlatBackground,
    TabulatedBackground,
)
from fbjax.experiment.backgrounds.neutrinos import Neutrinos, SolarNeutrinos
from fbjax.experiment.backgrounds.recoils import RecoilBackground
from fbjax.experiment.detector.counts import Counts
from fbjax.experiment.detector.curves import Concentration, Measured, PerEvent, Table
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.quenching import Lindhard
from fbjax.experiment.detector.readout import Plane
from fbjax.experiment.detector.response import Response
from fbjax.experiment.detector.round_blurs import BlurMixture, RoundBlur
from fbjax.experiment.detector.run import Run
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.modulation import TimeHarmonics, time_harmonics
from fbjax.experiment.rates.focusing import focused_density
from fbjax.experiment.simulation.simulator import simulate

__all__ = [
    "BinnedBackground",
    "BlurMixture",
    "Concentration",
    "Counts",
    "CustomBackground",
    "Events",
    "Experiment",
    "ExponentialBackground",
    "FlatBackground",
    "Lindhard",
    "Measured",
    "Neutrinos",
    "PerEvent",
    "Plane",
    "RecoilBackground",
    "Response",
    "RoundBlur",
    "Run",
    "SolarNeutrinos",
    "Table",
    "TabulatedBackground",
    "TimeHarmonics",
    "focused_density",
    "simulate",
    "time_harmonics",
]
