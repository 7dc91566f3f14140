"""The detector's response, and the tables that it and the backgrounds are made of."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Tag, model_validator

from fbjax.experiment import BlurMixture, Concentration, Lindhard, Measured, PerEvent, Response, RoundBlur, Table
from fbjax.io.analysis.section import File, FileSection, Section, at, has_key
from fbjax.io.functions import ResolutionTerms, SaturatingQuenching
from fbjax.io.options import FileFormat
from fbjax.io.tables import TableFormat, read_profile, read_table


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

    def read(self) -> Table | Measured:
        source = self.file or {"energy": self.energy, "value": self.values}
        return read_table(source, **self.given("file", "energy", "values", "measure", "measured"))

    def build(self) -> Table:
        """A table that is not against a measured energy."""
        if isinstance(table := self.read(), Measured):
            raise ValueError(f"{self.file or 'the table'} is against keVee, and a true energy is needed here")
        return table


class _CurveTable(TableSection):
    measure: Literal["sigma", "kappa", "mean_axis_angle"] = "sigma"
    measured: bool | None = None

    def curve(self) -> Any:
        found = self.build() if self.measured is False else self.read()
        table: Any = found.curve if isinstance(found, Measured) else found
        curve = Concentration(table) if self.measure == "kappa" else table
        if self.measure == "mean_axis_angle":
            curve = Concentration.from_mean_axis_angle(table.energy, table.values, table.hold_ends)
        if isinstance(found, Measured):
            return Measured(curve, found.unit)
        return Measured(curve) if self.measured else curve


class _Kappa(Section):
    kappa: float

    def curve(self) -> Concentration:
        return Concentration(self.kappa)


class _Terms(Section):
    noise: float = 0.0
    stochastic: float = 0.0
    constant: float = 0.0
    measured: bool = False

    def curve(self) -> ResolutionTerms | Measured:
        if not any(self.given("measured").values()):
            raise ValueError("one of noise, stochastic and constant must be above zero")
        terms = ResolutionTerms(**self.given("measured"))
        return Measured(terms) if self.measured else terms


class _Lindhard(Section):
    kind: Literal["lindhard"]
    k: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"kind": value.lower()} if isinstance(value, str) else value

    def curve(self) -> Lindhard:
        return Lindhard(self.k)


class _Saturating(Section):
    a: float
    b: float
    c: float

    def curve(self) -> SaturatingQuenching:
        return SaturatingQuenching(**self.given())


class _Profile(FileSection, FileFormat):
    pass


class _Round(Section):
    angle: list[float] | None = None
    density: list[float] | None = None
    profile: _Profile | None = None

    def curve(self) -> RoundBlur:
        if [self.angle is None, self.density is None] != [self.profile is not None] * 2:
            raise ValueError("a round blur needs either profile, or angle and density")
        if self.profile is None:
            return RoundBlur(np.array(self.angle), np.array(self.density))
        return RoundBlur(*read_profile(self.profile.file, **self.profile.given("file")))


_Part = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[_CurveTable, Tag("<table>")],
    Discriminator(lambda value: "<table>" if isinstance(value, str | Mapping | Section) else "<number>"),
]


class _BlurParts(Section):
    widths: list[_Part]
    fractions: list[_Part]

    def curve(self) -> BlurMixture:
        return BlurMixture(*([_curve(name, part) for part in parts] for name, parts in self))


class _PerEvent(Section):
    per_event: list[float]
    weights: list[float] | None = None

    def curve(self) -> PerEvent:
        return PerEvent(self.per_event, self.weights)  # type: ignore[arg-type]


_FORMS: dict[str, type[Section]] = {
    "<kappa>": _Kappa,
    "<terms>": _Terms,
    "<per event>": _PerEvent,
    "<lindhard>": _Lindhard,
    "<saturating>": _Saturating,
    "<round>": _Round,
    "<parts>": _BlurParts,
}
# The forms that are plain functions to a `Response`, which would take them for any property.
_ONLY_FOR: dict[type, tuple[str, str]] = {
    _Terms: ("energy_resolution", "noise, stochastic and constant describe an energy resolution"),
    _Saturating: ("quenching", "a, b and c describe a quenching"),
}


def is_by_species(value: Any) -> bool:
    """Names of elements start with a capital letter, and no key does."""
    return isinstance(value, Mapping) and bool(value) and all(key[:1].isupper() for key in value)


def _form(value: Any) -> str:
    if not isinstance(value, str | Mapping | Section):
        return "<number>"
    if isinstance(value, str):
        return "<lindhard>" if value.lower() == "lindhard" else "<table>"
    own_keys = {tag: form.model_fields.keys() - _CurveTable.model_fields.keys() for tag, form in _FORMS.items()}
    return next((tag for tag, keys in own_keys.items() if has_key(value, *keys)), "<table>")


Curve = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[_CurveTable, Tag("<table>")]
    | Annotated[_Kappa, Tag("<kappa>")]
    | Annotated[_Terms, Tag("<terms>")]
    | Annotated[_PerEvent, Tag("<per event>")]
    | Annotated[_Lindhard, Tag("<lindhard>")]
    | Annotated[_Saturating, Tag("<saturating>")]
    | Annotated[_Round, Tag("<round>")]
    | Annotated[_BlurParts, Tag("<parts>")],
    Discriminator(_form),
]
Property = Annotated[
    Annotated[Curve, Tag("<all>")] | Annotated[dict[str, Curve], Tag("<each>")],
    Discriminator(lambda value: "<each>" if is_by_species(value) else "<all>"),
]


Tables = Annotated[
    Annotated[TableSection, Tag("<all>")] | Annotated[dict[str, TableSection], Tag("<each>")],
    Discriminator(lambda value: "<each>" if is_by_species(value) else "<all>"),
]


def _curve(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {species: _curve(name, one) for species, one in value.items()}
    only_for, problem = _ONLY_FOR.get(type(value), (name, ""))
    if name != only_for:
        raise ValueError(problem)
    return value.curve() if isinstance(value, Section) else value  # type: ignore[attr-defined]


class ResponseSection(Section):
    energy_resolution: Property | None = None
    angular_resolution: Property | None = None
    head_tail: Property | None = None
    efficiency: Property | None = None
    quenching: Property | None = None
    quenching_scale: float | None = None
    degree: int | None = None

    def build(self) -> Response:
        curves = {}
        for name, value in self.given("degree").items():
            with at(name):
                curves[name] = _curve(name, value)
        return Response(**curves, degree=self.degree)
