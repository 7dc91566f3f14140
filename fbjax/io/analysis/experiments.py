"""An experiment: its target, run, readout and events."""

import datetime
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Discriminator, Tag

from fbjax.experiment import Events, Experiment, Plane, Run
from fbjax.experiment.detector.readout import has_sense
from fbjax.experiment.detector.response import Response
from fbjax.io import ignored
from fbjax.io.analysis.backgrounds import BackgroundSection
from fbjax.io.analysis.response import ResponseSection, TableSection, is_by_species
from fbjax.io.analysis.section import FileSection, Section, Vector, at, text_or_else
from fbjax.io.events import EventFormat, read_events
from fbjax.io.functions import FormFactorTables
from fbjax.io.tables import IntervalFormat, read_intervals
from fbjax.recoil import Site, Target
from fbjax.recoil.constants import KEV
from fbjax.recoil.times import to_seconds

_TONNE_YEARS = {"tonne year": 1.0, "tonne day": 1 / 365.25, "kg year": 1e-3, "kg day": 1e-3 / 365.25}


def _as_time(value: Any) -> str:
    text = value.isoformat() if isinstance(value, datetime.date) else value
    if not isinstance(text, str):
        raise ValueError(f"a time must be a date such as 2024-03-14 or 2024-03-14T13:00:00Z, got {value!r}")
    return text


class _EventSource(FileSection, EventFormat):
    pass


class _IntervalSource(FileSection, IntervalFormat):
    pass


class _Site(Section):
    latitude: float
    longitude: float


class _Plane(Section):
    normal: Vector | None = None
    sense: bool | None = None
    frame: Literal["galactic", "detector"] | None = None


Time = Annotated[Any, AfterValidator(_as_time)]
Intervals = Annotated[
    Annotated[list[tuple[Time, Time]], Tag("<list>")] | Annotated[_IntervalSource, Tag("<file>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list) else "<file>"),
]
Tables = Annotated[
    Annotated[TableSection, Tag("<all>")] | Annotated[dict[str, TableSection], Tag("<each>")],
    Discriminator(lambda value: "<each>" if is_by_species(value) else "<all>"),
]
Material: Any = text_or_else(str, dict[str, float])
Readout: Any = text_or_else(Literal["vector", "axis", "none"], _Plane)


class _Run(Section):
    intervals: Intervals
    site: _Site | None = None
    sun_velocity: Vector | None = None

    def build(self) -> Run:
        if isinstance(self.intervals, list):
            # One at a time, since some may have a zone and others none.
            intervals = np.array([[to_seconds(time) for time in pair] for pair in self.intervals])
        else:
            intervals = read_intervals(self.intervals.file, **self.intervals.given("file"))
        site = None if self.site is None else Site(**self.site.given())
        return Run(intervals, site, **self.given("intervals", "site"))


def _form_factor(given: TableSection | Mapping[str, TableSection], target: Target, top: float) -> FormFactorTables:
    """``top`` is the highest recoil energy that the tables must reach, keV."""
    tables = []
    for name, element, mass in zip(target.names, target.elements, target.masses, strict=True):
        section = given.get(name, given.get(element)) if isinstance(given, Mapping) else given
        if section is None:
            raise ValueError(f"there is no table for {name}, which is in the target")
        tables.append(section.build())
        tables[-1].require_cover(0.0, np.sqrt(2 * mass * top / KEV), f"the table of {name} against momentum")
    return FormFactorTables(tables)


class ExperimentSection(Section):
    name: str | None = None
    events: _EventSource | None = None
    target: Material
    target_by: Literal["pressure", "mass"] = "pressure"
    spins: dict[str, Vector] | None = None
    spin_currents: Literal["two_body", "one_body"] = "two_body"
    form_factor: Tables | None = None
    spin_form_factor: Tables | None = None
    exposure: float
    exposure_unit: Literal["tonne year", "tonne day", "kg year", "kg day"] = "tonne year"
    energy_range: tuple[float, float]
    v_lab: Vector | None = None
    run: _Run | None = None
    response: ResponseSection | None = None
    readout: Readout = "vector"
    timing: bool = True
    focusing: bool = False
    backgrounds: tuple[BackgroundSection, ...] = ()

    def _target(self, response: Response) -> Target:
        with at("target"):
            plain = Target(self.target, by=self.target_by, spins=self.spins)
        # With an energy resolution, recoils from well above the range are measured inside it.
        top = float(np.max(response.true_energy(plain, np.array(self.energy_range[1:])))) * (
            2 if response.smears_energy else 1
        )
        factors = {}
        for name in ("form_factor", "spin_form_factor"):
            with at(name):
                factors[name] = getattr(self, name) and _form_factor(getattr(self, name), plain, top)
        return Target(self.target, by=self.target_by, spins=self.spins, spin_currents=self.spin_currents, **factors)

    def build(self, name: str) -> Experiment:
        parts: dict[str, Any] = {"backgrounds": []}
        for part in ("run", "response"):
            with at(part):
                parts[part] = getattr(self, part) and getattr(self, part).build()
        for index, background in enumerate(self.backgrounds):
            with at(f"backgrounds[{index}]"):
                parts["backgrounds"].append(background.build(self.energy_range))
        return Experiment(
            self._target(parts["response"] or Response()),
            self.exposure * _TONNE_YEARS[self.exposure_unit],
            self.energy_range,
            self.v_lab,
            readout=self.readout if isinstance(self.readout, str) else Plane(**self.readout.given()),
            timing=self.timing,
            focusing=self.focusing,
            name=name,
            **parts,
        )

    def read(self, experiment: Experiment) -> Events:
        """The experiment's events."""
        assert self.events is not None
        site = experiment.run.site if experiment.run else None
        with warnings.catch_warnings():
            if not has_sense(experiment.readout):
                warnings.filterwarnings("ignore", ".*the sense may be reversed")
                warnings.filterwarnings("ignore", f".*{ignored.NO_SENSE}")
            if experiment.readout == "none":
                warnings.filterwarnings("ignore", f".*{ignored.NO_DIRECTIONS}")
            return read_events(self.events.file, site=site, **self.events.given("file"))
