"""What is done with a model: its free parameters and prior, the fit, the sampler, tests and forecasts."""

import inspect
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from fbjax.forecast.monte_carlo.toy_fits import MOST_TOYS
from fbjax.inference import Free, GaussianPrior, HaloPrior, LogNormalPrior
from fbjax.inference.priors.priors import Prior
from fbjax.inference.sampling.sample import require_lengths
from fbjax.io.analysis.halos import HaloSection
from fbjax.io.analysis.section import Section, at, by_path, text_or_else

Level = Annotated[float, Field(gt=0, lt=1)]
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


class _Significance(Section):
    kind: Literal["significance"]
    null: Null = "background"
    toys: Toys | None = None


class _UpperLimit(Section):
    kind: Literal["upper_limit"]
    confidence: Level | None = None
    toys: Toys | None = None


class _Interval(Section):
    kind: Literal["interval"]
    name: str
    confidence: Level | None = None


TestSection = Annotated[_Significance | _UpperLimit | _Interval, Field(discriminator="kind")]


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
    masses: list[Annotated[float, Field(gt=0)]] | None = Field(default=None, min_length=1)
    confidence: Level = 0.9
    toys: Toys = 0
    species: bool | None = None
    energies: int | None = None
    degree: int | None = None

    def quadrature(self) -> dict[str, Any]:
        return {name: value for name, value in self.given().items() if name in ("species", "energies", "degree")}
