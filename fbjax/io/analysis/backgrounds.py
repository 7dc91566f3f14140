"""The backgrounds of an experiment."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from fbjax import experiment
from fbjax.experiment.backgrounds.measured import Background
from fbjax.io.analysis.response import TableSection
from fbjax.io.analysis.section import Section, Vector
from fbjax.io.functions import Lobe

Range = tuple[float, float]


class _Background(Section):
    scale: float | None = None
    mode: Literal["fixed", "free", "constrained"] | None = None
    scale_error: float | None = None


class _Flat(_Background):
    kind: Literal["flat"]
    level: float

    def build(self, energy_range: Range) -> Background:
        return experiment.FlatBackground(**self.given())


class _Exponential(_Background):
    kind: Literal["exponential"]
    level: float
    decay: float

    def build(self, energy_range: Range) -> Background:
        return experiment.ExponentialBackground(**self.given())


class _Tabulated(_Background):
    kind: Literal["table"]
    spectrum: TableSection

    def build(self, energy_range: Range) -> Background:
        table = self.spectrum.build()
        return experiment.TabulatedBackground(table.energy, table.values, table.hold_ends, **self.given("spectrum"))


class _Lobe(_Background):
    kind: Literal["lobe"]
    spectrum: TableSection
    direction: Vector
    width: float
    frame: Literal["galactic", "detector"]

    def build(self, energy_range: Range) -> Background:
        table = self.spectrum.build()
        table.require_cover(*energy_range, "the spectrum")
        lobe = Lobe(table, np.array(self.direction), self.width)
        return experiment.CustomBackground(lobe, **self.given("spectrum", "direction", "width"))


class _SolarNeutrinos(_Background):
    kind: Literal["solar_neutrinos"]
    spectrum: TableSection | None = None
    flux: float | None = None

    def build(self, energy_range: Range) -> Background:
        if self.spectrum is None:
            return experiment.SolarNeutrinos(**self.given())
        table = self.spectrum.build()
        energy = np.asarray(table.energy)
        # The spectrum ends near 15 MeV, so a table with no unit that ends below 100 is in MeV already.
        energy = energy if energy[-1] < 100 else energy / 1000
        return experiment.SolarNeutrinos(np.c_[energy, table.values], **self.given("spectrum"))


BackgroundSection = Annotated[_Flat | _Exponential | _Tabulated | _Lobe | _SolarNeutrinos, Field(discriminator="kind")]
