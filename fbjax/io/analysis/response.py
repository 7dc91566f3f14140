"""The detector's response, and the tables that it and the backgrounds are made of."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Tag, model_validator

from fbjax.experiment import Concentration, PerEvent, Response, Table
from fbjax.io.analysis.section import File, FileSection, Section, at, has_key
from fbjax.io.functions import ResolutionTerms
from fbjax.io.tables import TableFormat, read_table


class TableSection(FileSection, TableFormat):
    """Values against energy, from a file or written out."""

    file: File | None = None  # type: ignore[assignment]
    energy: list[float] | None = None
    values: list[float] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.energy is None, self.values is None] != [self.file is not None] * 2:
            raise ValueError("a table needs either file, or energy and values")
        return self

    def build(self) -> Table:
        source = self.file or {"energy": self.energy, "value": self.values}
        return read_table(source, **self.given("file", "energy", "values", "measure"))


class _CurveTable(TableSection):
    measure: Literal["sigma", "kappa", "mean_axis_angle"] = "sigma"

    def curve(self) -> Table | Concentration:
        table = self.build()
        if self.measure == "mean_axis_angle":
            return Concentration.from_mean_axis_angle(table.energy, table.values, table.hold_ends)
        return Concentration(table) if self.measure == "kappa" else table


class _Kappa(Section):
    kappa: float

    def curve(self) -> Concentration:
        return Concentration(self.kappa)


class _Terms(Section):
    noise: float = 0.0
    stochastic: float = 0.0
    constant: float = 0.0

    def curve(self) -> ResolutionTerms:
        if not any(self.given().values()):
            raise ValueError("one of noise, stochastic and constant must be above zero")
        return ResolutionTerms(**self.given())


class _PerEvent(Section):
    per_event: list[float]
    weights: list[float] | None = None

    def curve(self) -> PerEvent:
        return PerEvent(self.per_event, self.weights)  # type: ignore[arg-type]


def is_by_species(value: Any) -> bool:
    """Names of elements start with a capital letter, and no key does."""
    return isinstance(value, Mapping) and bool(value) and all(key[:1].isupper() for key in value)


def _form(value: Any) -> str:
    if not isinstance(value, str | Mapping | Section):
        return "<number>"
    forms: dict[str, type[Section]] = {"<kappa>": _Kappa, "<terms>": _Terms, "<per event>": _PerEvent}
    return next((tag for tag, form in forms.items() if has_key(value, *form.model_fields)), "<table>")


Curve = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[_CurveTable, Tag("<table>")]
    | Annotated[_Kappa, Tag("<kappa>")]
    | Annotated[_Terms, Tag("<terms>")]
    | Annotated[_PerEvent, Tag("<per event>")],
    Discriminator(_form),
]
Property = Annotated[
    Annotated[Curve, Tag("<all>")] | Annotated[dict[str, Curve], Tag("<each>")],
    Discriminator(lambda value: "<each>" if is_by_species(value) else "<all>"),
]


def _curve(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {species: _curve(name, one) for species, one in value.items()}
    if isinstance(value, _Terms) and name != "energy_resolution":
        raise ValueError("noise, stochastic and constant describe an energy resolution")
    return value.curve() if isinstance(value, Section) else value  # type: ignore[attr-defined]


class ResponseSection(Section):
    energy_resolution: Property | None = None
    angular_resolution: Property | None = None
    head_tail: Property | None = None
    efficiency: Property | None = None
    degree: int | None = None

    def build(self) -> Response:
        curves = {}
        for name, value in self.given("degree").items():
            with at(name):
                curves[name] = _curve(name, value)
        return Response(**curves, degree=self.degree)
