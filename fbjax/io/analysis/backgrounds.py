"""The backgrounds of an experiment."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from fbjax import experiment
from fbjax.experiment.backgrounds.measured import Background
from fbjax.experiment.detector.curves import Table
from fbjax.io.analysis.response import Tables, TableSection
from fbjax.io.analysis.section import File, Section, Vector, at, text_or_else
from fbjax.io.bins import BinFormat
from fbjax.io.counts import BackgroundFormat, read_background
from fbjax.io.functions import Lobe


class Setting(NamedTuple):
    """What a background must know of its experiment: the range and unit of the measured energy."""

    energy_range: tuple[float, float]
    unit: str


def _as_measured(section: TableSection, setting: Setting) -> Table:
    table = section.read()
    if not isinstance(table, experiment.Measured):
        return table
    if setting.unit != "keVee":
        raise ValueError("the spectrum is against keVee, but the experiment's response has no quenching")
    return table.curve


class _Background(Section):
    scale: float | None = None
    mode: Literal["fixed", "free", "constrained"] | None = None
    scale_error: float | None = None


class _Flat(_Background):
    kind: Literal["flat"]
    level: float

    def build(self, setting: Setting) -> Background:
        return experiment.FlatBackground(**self.given())


class _Exponential(_Background):
    kind: Literal["exponential"]
    level: float
    decay: float

    def build(self, setting: Setting) -> Background:
        return experiment.ExponentialBackground(**self.given())


class _Tabulated(_Background):
    kind: Literal["table"]
    spectrum: TableSection

    def build(self, setting: Setting) -> Background:
        table = _as_measured(self.spectrum, setting)
        return experiment.TabulatedBackground(table.energy, table.values, table.hold_ends, **self.given("spectrum"))


class _Lobe(_Background):
    kind: Literal["lobe"]
    spectrum: TableSection
    direction: Vector
    width: float
    frame: Literal["galactic", "detector"]

    def build(self, setting: Setting) -> Background:
        table = _as_measured(self.spectrum, setting)
        table.require_cover(*setting.energy_range, "the spectrum")
        lobe = Lobe(table, np.array(self.direction), self.width)
        return experiment.CustomBackground(lobe, **self.given("spectrum", "direction", "width"))


_Errors: Any = text_or_else(Literal["poisson", "none"], list[Any])


class _Binned(_Background, BackgroundFormat):
    kind: Literal["binned"]
    file: File | None = None
    values: list[Any] | None = None
    errors: _Errors | None = None

    def build(self, setting: Setting) -> Background:
        if (self.file is None) == (self.values is None):
            raise ValueError("a binned background needs either file or values")
        options = self.given("file", "values")
        if self.file is not None:
            return read_background(self.file, **options)
        table = {"value": written_out(self.values, "values", self)}
        if isinstance(self.errors, list):
            table["error"] = written_out(options.pop("errors"), "errors", self)
        if self.exposure is None:
            options.setdefault("rate_unit", "1/(tonne year)")
        return read_background(table, **options)


def written_out(values: Any, name: str, bins: BinFormat) -> np.ndarray:
    """A number for each bin, given as a list or as one list for each energy, as a column."""
    if bins.energy_edges is None:
        raise ValueError(f"energy_edges is missing: {name} that are written out need it")
    shape = tuple(len(edges) - 1 for edges in (bins.energy_edges, bins.cosine_edges) if edges is not None)
    array = np.array(values, dtype=object)
    if array.shape not in (shape, shape[1:] if shape[0] == 1 else shape):
        raise ValueError(f"{name} must have one number for each bin between the edges, {shape}, got {values!s:.80}")
    return np.array(array.ravel().tolist())


class _SolarNeutrinos(_Background):
    kind: Literal["solar_neutrinos"]
    spectrum: TableSection | None = None
    flux: float | None = None

    def build(self, setting: Setting) -> Background:
        return experiment.SolarNeutrinos(self.spectrum and self.spectrum.build(), **self.given("spectrum"))


class _Neutrinos(_Background):
    kind: Literal["neutrinos"]
    source: str
    spectrum: TableSection | None = None
    flux: float | None = None

    def build(self, setting: Setting) -> Background | list[Any]:
        if self.source != "all":
            return experiment.Neutrinos(spectrum=self.spectrum and self.spectrum.build(), **self.given("spectrum"))
        if others := self.given("source"):
            raise ValueError(f"{min(others)} belongs to one source, and source = 'all' has eleven: list them apart")
        return experiment.Neutrinos.all()


class _Recoils(_Background):
    kind: Literal["recoils"]
    spectrum: Tables

    def build(self, setting: Setting) -> Background:
        with at("spectrum"):
            each = self.spectrum
            spectrum = {name: one.build() for name, one in each.items()} if isinstance(each, dict) else each.build()
        return experiment.RecoilBackground(spectrum, **self.given("spectrum"))


BackgroundSection = Annotated[
    _Flat | _Exponential | _Tabulated | _Lobe | _Binned | _SolarNeutrinos | _Neutrinos | _Recoils,
    Field(discriminator="kind"),
]
