"""An experiment: its target, run, readout and events."""

import datetime
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Tag, model_validator

from fbjax.experiment import Counts, Events, Experiment, Plane, Run
from fbjax.experiment.detector.readout import has_sense
from fbjax.experiment.detector.response import Response
from fbjax.io import ignored
from fbjax.io.analysis.backgrounds import BackgroundSection, Setting, written_out
from fbjax.io.analysis.nuclei import NuclearResponses
from fbjax.io.analysis.response import ResponseSection, Tables, TableSection
from fbjax.io.analysis.section import File, FileSection, Section, Vector, at, text_or_else
from fbjax.io.bins import BinFormat
from fbjax.io.counts import read_counts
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


class _CountSource(FileSection, BinFormat):
    """Counts from a file, or written out. A bare number stands for one bin."""

    file: File | None = None  # type: ignore[assignment]
    values: Any = None

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        return {"values": value} if isinstance(value, int | float | list) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.values is None):
            raise ValueError("counts need either file or values")
        return self

    def read(self, energy_range: tuple[float, float]) -> Counts:
        if self.file is not None:
            return read_counts(self.file, **self.given("file"))
        is_one_bin = self.energy_edges is None and not isinstance(self.values, list)
        bins = self.model_copy(update={"energy_edges": list(energy_range)}) if is_one_bin else self
        return read_counts({"counts": written_out(self.values, "counts", bins)}, **bins.given("values"))


class _IntervalSource(FileSection, IntervalFormat):
    pass


class _Site(Section):
    latitude: float
    longitude: float
    axes: tuple[Vector, Vector, Vector] | None = None


class _Plane(Section):
    normal: Vector | None = None
    sense: bool | None = None
    frame: Literal["galactic", "detector"] | None = None


Time = Annotated[Any, AfterValidator(_as_time)]
Intervals = Annotated[
    Annotated[list[tuple[Time, Time]], Tag("<list>")] | Annotated[_IntervalSource, Tag("<file>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list) else "<file>"),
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
    counts: _CountSource | None = None
    target: Material
    target_by: Literal["pressure", "mass"] = "pressure"
    spins: dict[str, Vector] | None = None
    spin_currents: Literal["two_body", "one_body"] = "two_body"
    form_factor: Tables | None = None
    spin_form_factor: Tables | None = None
    responses: NuclearResponses | None = None
    missing_responses: Literal["refuse", "omit"] = "refuse"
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

    @model_validator(mode="after")
    def _one_kind_of_data(self) -> Self:
        if self.events is not None and self.counts is not None:
            raise ValueError("an experiment has either events or counts, and this has both")
        return self

    @property
    def has_data(self) -> bool:
        """Whether it names events or counts."""
        return self.events is not None or self.counts is not None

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
        return Target(
            self.target,
            by=self.target_by,
            spins=self.spins,
            spin_currents=self.spin_currents,
            responses={name: nucleus.given() for name, nucleus in (self.responses or {}).items()},
            missing_responses=self.missing_responses,
            **factors,
        )

    def build(self, name: str) -> Experiment:
        parts: dict[str, Any] = {"backgrounds": []}
        for part in ("run", "response"):
            with at(part):
                parts[part] = getattr(self, part) and getattr(self, part).build()
        response = parts["response"] or Response()
        for index, background in enumerate(self.backgrounds):
            with at(f"backgrounds[{index}]"):
                built = background.build(Setting(self.energy_range, response.unit))
            parts["backgrounds"] += built if isinstance(built, list) else [built]
        return Experiment(
            self._target(response),
            self.exposure * _TONNE_YEARS[self.exposure_unit],
            self.energy_range,
            self.v_lab,
            readout=self.readout if isinstance(self.readout, str) else Plane(**self.readout.given()),
            timing=self.timing,
            focusing=self.focusing,
            name=name,
            **parts,
        )

    def read(self, experiment: Experiment) -> Events | Counts:
        """The experiment's events or counts."""
        if self.counts is not None:
            with at("counts"):
                return self.counts.read(self.energy_range)
        assert self.events is not None
        site = experiment.run.site if experiment.run else None
        with warnings.catch_warnings():
            if not has_sense(experiment.readout):
                warnings.filterwarnings("ignore", ".*the sense may be reversed")
                warnings.filterwarnings("ignore", f".*{ignored.NO_SENSE}")
            if experiment.readout == "none":
                warnings.filterwarnings("ignore", f".*{ignored.NO_DIRECTIONS}")
            return read_events(self.events.file, site=site, **self.events.given("file"))
