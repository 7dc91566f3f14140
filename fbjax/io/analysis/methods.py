"""What is done with a model: its free parameters and prior, the fit, the sampler, tests, limits and forecasts."""

import inspect
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from fbjax.forecast.exclusion import METHODS
from fbjax.forecast.monte_carlo.toy_fits import MOST_TOYS
from fbjax.inference import Free, GaussianPrior, HaloPrior, LogNormalPrior
from fbjax.inference.priors.priors import Prior
from fbjax.inference.sampling.sample import require_lengths
from fbjax.io.analysis.halos import HaloSection
from fbjax.io.analysis.section import FileSection, Section, at, by_path, text_or_else
from fbjax.io.options import nearest
from fbjax.io.tables import CurveFormat, read_curve

_MOST_POINTS = 1000  # of a limit's range; each takes up to seconds

Level = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
Toys = Annotated[int, Field(ge=0, le=MOST_TOYS)]
Values = Annotated[
    Annotated[float, Tag("<one>")] | Annotated[list[float], Tag("<several>")],
    Discriminator(lambda value: "<several>" if isinstance(value, list) else "<one>"),
]
Null: Any = text_or_else(Literal["background", "isotropy", "stream"], Annotated[dict[str, float], by_path(False)])


class FreeSection(Section):
    low: float | None = Field(default=None, allow_inf_nan=True)
    high: float | None = Field(default=None, allow_inf_nan=True)
    log: bool | None = None
    mean: Values | None = None
    sigma: Values | None = None

    def build(self) -> Free:
        return Free(**self.given())


Hyperparameter = Annotated[
    Annotated[float, Tag("<fixed>")] | Annotated[FreeSection, Tag("<free>")],
    Discriminator(lambda value: "<free>" if isinstance(value, dict | FreeSection) else "<fixed>"),
]


class PriorSection(Section):
    """With no ``kind`` it is the halo prior if it counts streams or disks, and else the log-normal one."""

    kind: Literal["halo", "lognormal", "gaussian"] | None = None
    streams: float | None = None
    disks: float | None = None
    reference: HaloSection | None = None
    fluctuation: Hyperparameter | None = None
    smoothness: Hyperparameter | None = None
    amplitude_spread: float | None = None
    x_max: float | None = None
    tolerance: float | None = None

    def build(self, v_esc: float) -> Prior:
        options = self.given()
        kind = self.kind or ("halo" if {"streams", "disks"} & set(options) else "lognormal")
        maker = {"halo": HaloPrior, "lognormal": LogNormalPrior, "gaussian": GaussianPrior}[kind]
        if foreign := [name for name in options if name not in inspect.signature(maker.__init__).parameters]:  # type: ignore[misc]
            raise ValueError(f"a {kind} prior has no {foreign[0]}: remove it")
        for name, value in options.items():
            if isinstance(value, Section):
                with at(name):
                    options[name] = value.build(v_esc) if name == "reference" else value.build()  # type: ignore[attr-defined]
        return maker(**options)


class FitSection(Section):
    enabled: bool = True
    smoothness: float | None = Field(default=None, ge=0)


class SampleSection(Section):
    enabled: bool = True
    chains: int | None = Field(default=None, ge=1)
    draws: int | None = Field(default=None, ge=1)
    warmup: int | None = Field(default=None, ge=1)
    target_accept: Level | None = None

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        require_lengths(**self.given("enabled", "target_accept"))
        return self


class InversionSection(Section):
    reference: HaloSection | None = None
    fill: bool = False


def _known_method(name: str) -> str:
    if name not in METHODS:
        raise ValueError(f"unknown method '{name}': {nearest(name, METHODS)}")
    return name


Method = Annotated[str, AfterValidator(_known_method)]


class _Significance(Section):
    kind: Literal["significance"]
    null: Null = "background"
    toys: Toys | None = None


class _UpperLimit(Section):
    kind: Literal["upper_limit"]
    method: Method = "cls"
    confidence: Level | None = None
    toys: Toys | None = None


class _Interval(Section):
    kind: Literal["interval"]
    name: str
    confidence: Level | None = None


TestSection = Annotated[_Significance | _UpperLimit | _Interval, Field(discriminator="kind")]


class _Span(Section):
    low: Positive
    high: Positive
    count: int = Field(ge=2, le=_MOST_POINTS)

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.high <= self.low:
            raise ValueError(f"high must be above low, got {self.low:g} to {self.high:g}")
        return self


def _rising(values: list[float]) -> list[float]:
    if (np.diff(values) <= 0).any():
        raise ValueError(f"the values must rise, got {values!r:.60}")
    return values


Points = Annotated[
    Annotated[list[Positive], Field(min_length=1), AfterValidator(_rising), Tag("<list>")]
    | Annotated[_Span, Tag("<span>")],
    Discriminator(lambda value: "<span>" if isinstance(value, dict | _Span) else "<list>"),
]


def _points(points: list[float] | _Span | None, spacing: Any) -> np.ndarray:
    return spacing(points.low, points.high, points.count) if isinstance(points, _Span) else np.array(points or [])


class _CurveSource(FileSection, CurveFormat):
    pass


class LimitSection(Section):
    """A limit against the ``masses`` under the [halo], and one against the ``speeds`` with no halo assumed."""

    masses: Points | None = None
    method: Method = "cls"
    confidence: Level = 0.9
    toys: Toys | None = None
    compare: dict[str, _CurveSource] = Field(default_factory=dict)
    speeds: Points | None = None
    v_esc: Positive | None = None

    @model_validator(mode="after")
    def _all_is_used(self) -> Self:
        if self.masses is None and self.speeds is None:
            raise ValueError("give masses, such as { low = 2.0, high = 1000.0, count = 30 }, or speeds, or both")
        for points, keys in (("masses", {"method", "toys", "compare"}), ("speeds", {"v_esc"})):
            if getattr(self, points) is None and (unused := keys & self.model_fields_set):
                raise ValueError(f"{min(unused)} belongs to the limit against {points}: give {points}, or remove it")
        return self

    def build_masses(self) -> np.ndarray:
        """GeV; a range is even in the logarithm."""
        return _points(self.masses, np.geomspace)

    def build_speeds(self) -> np.ndarray:
        """km/s."""
        return _points(self.speeds, np.linspace)

    def read_others(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The masses and cross sections of each curve to compare with."""
        curves = {}
        for label, source in self.compare.items():
            with at(f"compare.{label}"):
                curves[label] = read_curve(source.file, **source.given("file"))
        return curves

    def halo_free_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.given().items() if name in ("confidence", "v_esc")}


class ForecastSection(Section):
    """Of ``coefficients``, ``null`` and ``limit``, one that is left out is forecast if the experiments allow it."""

    parameters: list[str] = Field(default_factory=list)
    coefficients: bool | None = None
    derived: list[Literal["mean_velocity", "anisotropy", "stream_fraction"]] = Field(default_factory=list)
    speeds: list[Annotated[float, Field(ge=0)]] = Field(default_factory=list)
    toy_fits: Toys = 0
    null: list[Null] | None = None
    significance: float = Field(default=3.0, gt=0)
    power: Level = 0.5
    limit: bool | None = None
    masses: list[Positive] | None = Field(default=None, min_length=1)
    confidence: Level = 0.9
    toys: Toys = 0
    species: bool | None = None
    energies: int | None = None
    degree: int | None = None

    def quadrature(self) -> dict[str, Any]:
        return {name: value for name, value in self.given().items() if name in ("species", "energies", "degree")}
