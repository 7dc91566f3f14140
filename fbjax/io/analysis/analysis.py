"""The whole analysis file."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import jax
from pydantic import Field, PrivateAttr, model_validator

from fbjax.basis import Basis, Halo
from fbjax.experiment import Counts, Events, Experiment
from fbjax.inference import Free, Likelihood, ParametricLikelihood
from fbjax.inference.likelihood.selection import Data
from fbjax.inference.priors.priors import Prior
from fbjax.io.analysis.experiments import ExperimentSection
from fbjax.io.analysis.halos import HaloSection
from fbjax.io.analysis.methods import (
    FitSection,
    ForecastSection,
    FreeSection,
    InversionSection,
    LimitSection,
    PriorSection,
    SampleSection,
    TestSection,
)
from fbjax.io.analysis.nuclei import require_operators
from fbjax.io.analysis.section import Section, Vector, at, by_path
from fbjax.io.analysis.wimp import WimpSection
from fbjax.io.atomic import PathLike, file_checksum
from fbjax.io.decoding import read_text
from fbjax.recoil import Wimp


class _Basis(Section):
    v_esc: float | None = None
    x_max: float | None = None
    n_max: int | None = None
    l_max: int | None = None
    edge: bool | None = None
    axis: Vector | None = None


class Analysis(Section):
    """An analysis file, checked. Nothing that it names is read until a ``build_`` method is called."""

    title: str = "fbjax analysis"
    seed: int = Field(0, ge=0, lt=2**32)
    model: Literal["expansion", "parametric"] = "expansion"
    basis: _Basis | None = None
    wimp: WimpSection
    experiments: list[ExperimentSection] = Field(min_length=1)
    halo: HaloSection | None = None
    component: HaloSection | None = None
    free: Annotated[dict[str, FreeSection], by_path(True)] = Field(default_factory=dict)
    dtype: Literal["float64", "float32"] = "float64"
    split: Literal["events", "chains"] | None = None
    prior: PriorSection | None = None
    fit: FitSection = Field(default_factory=FitSection)
    sample: SampleSection = Field(default_factory=SampleSection)
    inversion: InversionSection | None = None
    tests: list[TestSection] = Field(default_factory=list)
    limit: LimitSection | None = None
    forecast: ForecastSection = Field(default_factory=ForecastSection)

    _path: Path = PrivateAttr()
    _text: str = PrivateAttr()
    _files: list[Path] = PrivateAttr()

    @model_validator(mode="after")
    def _fits_the_model(self) -> Self:
        unused = {"component", "prior", "dtype", "inversion"} & self.model_fields_set
        if self.model == "parametric" and unused:
            raise ValueError(f"{min(unused)} belongs to an expansion, and model = 'parametric' has none: remove it")
        if self.model == "parametric" and self.fit.smoothness:
            raise ValueError("fit.smoothness belongs to an expansion, and model = 'parametric' has none: remove it")
        if len(set(names := self.names)) < len(names):
            raise ValueError(f"two experiments are called '{max(names, key=names.count)}': name them apart")
        return self

    @property
    def names(self) -> list[str]:
        """The name of each experiment."""
        plain = "experiment" if len(self.experiments) == 1 else "experiment_{}"
        return [section.name or plain.format(index) for index, section in enumerate(self.experiments)]

    def wants(self, stage: Literal["fit", "sample"]) -> bool:
        """Whether `run` fits, or samples. A file with a [limit] and nothing to fit need not turn them off."""
        implied = self.limit is None or self.basis is not None or self.model == "parametric"
        return getattr(self, stage).enabled and (implied or stage in self.model_fields_set)

    def at(self, place: str) -> Any:
        """A block whose errors name this ``place`` in the file."""
        return at(f"{self._path}: {place}")

    def _needed(self, name: str) -> Any:
        if getattr(self, name) is None:
            raise ValueError(f"{self._path}: this needs a [{name}] table, and the file has none")
        return getattr(self, name)

    def build_basis(self) -> Basis:
        section = self._needed("basis")
        with self.at("basis"):
            return Basis(**section.given())

    def build_wimp(self, mass: float | None = None) -> Wimp:
        """The [wimp], with this ``mass`` in GeV if one is given."""
        with self.at("wimp"):
            return self.wimp.build(mass)

    def build_halo(self, name: str = "halo") -> Halo:
        """The [halo], or the [component]."""
        section = self._needed(name)
        with self.at(name):
            return section.build(self.basis.v_esc if self.basis else None)

    def build_experiments(self) -> list[Experiment]:
        """The experiments, each of which must be able to see the operators of the [wimp]."""
        wimp = None if self.wimp.operators is None else self.build_wimp()
        experiments = []
        for index, (section, name) in enumerate(zip(self.experiments, self.names, strict=True)):
            with self.at(f"experiments[{index}]"):
                experiments.append(section.build(name))
                if wimp is not None:
                    require_operators(wimp, experiments[-1])
        return experiments

    def build_free(self, of_halo: bool = False) -> dict[str, Free]:
        """The free parameters of the likelihood or, with ``of_halo``, of tests and forecasts, which use the [halo]."""
        free = {}
        for name, section in self.free.items():
            if of_halo and self.component and name.startswith("halo"):  # these are the component's
                continue
            with self.at(f"free.{name}"):
                free[name] = section.build()
        return free

    def build_prior(self) -> Prior | None:
        if self.prior is None:
            return None
        v_esc = float(self.build_basis().v_esc)
        with self.at("prior"):
            return self.prior.build(v_esc)

    def build_data(self) -> list[tuple[Experiment, Events | Counts]]:
        """Each experiment with its events."""
        data = []
        for index, (section, experiment) in enumerate(zip(self.experiments, self.build_experiments(), strict=True)):
            if not section.has_data:
                raise ValueError(f"{self._path}: experiments[{index}].events is missing: name a file, or give counts")
            data.append((experiment, section.read(experiment)))
        return data

    def build_bins(self, experiments: list[Experiment]) -> list[Counts | None]:
        """The counts of each experiment that has them, for their bins. No events are read."""
        bins = []
        for index, (section, experiment) in enumerate(zip(self.experiments, experiments, strict=True)):
            with self.at(f"experiments[{index}]"):
                table = None if section.counts is None else section.read(experiment)
            bins.append(table if isinstance(table, Counts) else None)
        return bins

    def key(self, use: Literal["simulate", "tests", "limits", "toys"], index: int) -> jax.Array:
        """A random key that shares no numbers with those of other uses, or with the sampler's, which is the seed's."""
        stream = jax.random.fold_in(
            jax.random.key(self.seed), 2**31 + ("simulate", "tests", "limits", "toys").index(use)
        )
        return jax.random.fold_in(stream, index)

    def devices(self, what: str) -> list[Any] | None:
        """All the devices, if ``what`` is to be split across them."""
        return jax.devices() if self.split == what else None

    def build_likelihood(self, *, data: Data | None = None) -> Likelihood | ParametricLikelihood:
        """The likelihood of the events, which are read unless ``data`` has them already."""
        data = self.build_data() if data is None else data
        shape = self.build_basis() if self.model == "expansion" else self.build_halo()
        component = self.build_halo("component") if self.component else None
        wimp, free, devices = self.build_wimp(), self.build_free(), self.devices("events")
        if isinstance(shape, Halo):
            return ParametricLikelihood(shape, wimp, data, free, devices=devices)
        return Likelihood(shape, wimp, data, free, component=component, dtype=self.dtype, devices=devices)

    def notes(self) -> dict[str, Any]:
        """What a result file records of this analysis: its text, settings and seed, and each input's SHA-256."""
        files = [path for path in (self._path, *self._files) if path.is_file()]
        return {
            "title": self.title,
            "seed": self.seed,
            "analysis": self._text,
            "settings": self.model_dump(mode="json", exclude_unset=True),
            "inputs": {str(path): file_checksum(path) for path in files},
        }


def read_analysis(path: PathLike, seed: int | None = None) -> Analysis:
    """The analysis file at ``path``, to which its own paths are relative. ``seed`` replaces the file's."""
    path, files = Path(path), list[Path]()
    text = read_text(path, strict=True).decode()
    try:
        tables = tomllib.loads(text) | ({} if seed is None else {"seed": seed})
        analysis = Analysis.parse(tables, folder=path.parent, files=files)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_syntax_hint(text, str(error))}") from None
    except RecursionError:
        raise ValueError(f"{path} nests its tables or lists too deeply to be read") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    analysis._path, analysis._text, analysis._files = path, text, files
    return analysis


def _syntax_hint(text: str, message: str) -> str:
    """The line at fault, and the usual cause."""
    number = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
    hint = "; write paths with / or in 'single quotes'" if "\\" in line else ""
    return f": {line!r:.80}{hint}" if line else ""
