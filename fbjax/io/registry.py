"""The kinds of object that a result file may hold, each stored as the arguments of its constructor.

The names here, and those of the arguments, are the file format, which every later release must read. So a new argument
needs a default or a ``migrate`` that keeps the old meaning, and a class whose arguments change gets a ``build`` that
takes the old ones.
"""

import dataclasses
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from fbjax import basis, experiment, forecast, halo, inference, inversion, recoil
from fbjax.basis.expansion import SampleExpansion, Truncation
from fbjax.forecast import expected, observed, toys
from fbjax.forecast.information import information
from fbjax.forecast.profile import hypothesis, validity
from fbjax.inference.calibration import predictive
from fbjax.inference.likelihood.coupling_scales import SizedFree
from fbjax.inference.priors.streams import Gaussians
from fbjax.io import functions
from fbjax.recoil.couplings import _Multiple
from fbjax.recoil.nuclei import with_plain_counts

Getters = Mapping[str, Callable[[Any], Any]]
_NOT_DATA = ("self", "devices", "progress")


@dataclasses.dataclass(frozen=True)
class Kind:
    """How to store a class.

    Attributes:
        getters: the arguments that are not attributes of the same name.
        exact: attributes that the constructor rescales, and so could change in the last bit. They are put back.
        checked: attributes that give stored numbers their meaning. They must come out as they were.
        migrate: turns the arguments in a file of any version into those that mean the same today.
        build: stands in for the constructor.
        costly: whether building it is real work, which is not worth doing just to check a file.
    """

    cls: type
    getters: Getters = dataclasses.field(default_factory=dict)
    exact: tuple[str, ...] = ()
    checked: tuple[str, ...] = ()
    migrate: Callable[[Mapping[str, Any]], Mapping[str, Any]] = dict
    build: Callable[..., Any] | None = None
    costly: bool = False

    def arguments(self, value: Any) -> dict[str, Any]:
        maker = self.build or (self.cls if issubclass(self.cls, tuple) else self.cls.__init__)  # type: ignore[misc]
        parameters = inspect.signature(maker).parameters.values()
        names = [p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in _NOT_DATA]
        own = {name: getattr(value, name) for name in names if name not in self.getters}
        return own | {name: get(value) for name, get in self.getters.items()}

    def create(self, arguments: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
        value = (self.build or self.cls)(**self.migrate(arguments))
        for name in self.checked:
            if not np.array_equal(getattr(value, name), attributes[name]):
                raise ValueError(f"the {name} of its {self.cls.__name__} are not those that this release builds")
        if names := [name for name in self.exact if attributes.get(name) is not None]:
            value = eqx.tree_at(lambda v: [getattr(v, name) for name in names], value, [attributes[n] for n in names])
        return value


def _target(arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    """Format 1 had one-body spin currents only, and took every number in a compound for a count of atoms."""
    if "spin_currents" in arguments:
        return arguments
    material: dict[str, Any] = {}
    for name, amount in arguments["material"].items():
        material[with_plain_counts(name)] = material.get(with_plain_counts(name), 0.0) + amount
    return {**arguments, "material": material, "spin_currents": "one_body"}


def _information(halo: Any, wimp: Any, experiments: Any, free: Any, **fields: Any) -> forecast.Information:
    return forecast.Information(
        problem=hypothesis.Problem(hypothesis.hypothesis(halo, wimp, experiments), free, fitted=False), **fields
    )


_INFORMATION: Getters = {
    **{name: operator.attrgetter(f"problem.model.{name}") for name in ("halo", "wimp", "experiments")},
    "free": lambda i: i.problem.parameters.by_name,
    **{f.name: operator.attrgetter(f.name) for f in dataclasses.fields(forecast.Information) if f.name != "problem"},
}
_BASIS: Getters = {
    "x_max": lambda b: b.x_max * (1 + 1e-10),  # so that the last mode is kept whatever the rounding
    "n_max": lambda b: int(b.modes[:, 0].max()),
}
_GRID: Getters = {
    "axes": lambda g: [
        start + step * np.arange(count)
        for start, step, count in zip(np.asarray(g.origin), np.asarray(g.step), g.values.shape, strict=True)
    ]
}
_BACKGROUND: Getters = {name: operator.attrgetter(name) for name in ("scale", "mode", "scale_error")}
_EVENTS: Getters = {"time": lambda e: e.seconds, "species": lambda e: e.species_index}

KINDS = {
    "Basis": Kind(basis.Basis, _BASIS, exact=("axis",), checked=("modes",)),
    "Expansion": Kind(basis.Expansion),
    "SampleExpansion": Kind(SampleExpansion),
    "StandardHalo": Kind(halo.StandardHalo),
    "GaussianHalo": Kind(halo.GaussianHalo),
    "DebrisFlow": Kind(halo.DebrisFlow),
    "GridHalo": Kind(halo.GridHalo, _GRID, exact=("values", "step")),
    "ParticleHalo": Kind(halo.ParticleHalo),
    "Mixture": Kind(halo.Mixture, exact=("fractions",)),
    "Wimp": Kind(recoil.Wimp),
    "LightMediator": Kind(recoil.LightMediator),
    "Millicharge": Kind(recoil.Millicharge),
    "ElectricDipole": Kind(recoil.ElectricDipole),
    "MagneticDipole": Kind(recoil.MagneticDipole),
    "Anapole": Kind(recoil.Anapole),
    "ScaledCoupling": Kind(_Multiple),
    "Target": Kind(recoil.Target, migrate=_target),
    "Site": Kind(recoil.Site, exact=("axes",)),
    "Table": Kind(experiment.Table),
    "Concentration": Kind(experiment.Concentration),
    "Measured": Kind(experiment.Measured),
    "Lindhard": Kind(experiment.Lindhard),
    "RoundBlur": Kind(experiment.RoundBlur),
    "BlurMixture": Kind(experiment.BlurMixture),
    "PerEvent": Kind(experiment.PerEvent, exact=("weights",)),
    "Response": Kind(experiment.Response),
    "Plane": Kind(experiment.Plane, exact=("normal",)),
    "Run": Kind(experiment.Run),
    "FlatBackground": Kind(experiment.FlatBackground, _BACKGROUND),
    "ExponentialBackground": Kind(experiment.ExponentialBackground, _BACKGROUND),
    "TabulatedBackground": Kind(experiment.TabulatedBackground, _BACKGROUND),
    "CustomBackground": Kind(experiment.CustomBackground, _BACKGROUND),
    "SolarNeutrinos": Kind(experiment.SolarNeutrinos, _BACKGROUND),
    "Neutrinos": Kind(experiment.Neutrinos, _BACKGROUND),
    "RecoilBackground": Kind(experiment.RecoilBackground, _BACKGROUND),
    "BinnedBackground": Kind(experiment.BinnedBackground, _BACKGROUND),
    "Experiment": Kind(experiment.Experiment),
    "Events": Kind(experiment.Events, _EVENTS, exact=("direction",)),
    "Counts": Kind(experiment.Counts),
    "ResolutionTerms": Kind(functions.ResolutionTerms),
    "SaturatingQuenching": Kind(functions.SaturatingQuenching),
    "FormFactorTables": Kind(functions.FormFactorTables),
    "CouplingTable": Kind(functions.CouplingTable),
    "Lobe": Kind(functions.Lobe, exact=("direction",)),
    "Free": Kind(inference.Free),
    "Likelihood": Kind(inference.Likelihood, costly=True),
    "ParametricLikelihood": Kind(inference.ParametricLikelihood, costly=True),
    "HaloPrior": Kind(inference.HaloPrior),
    "Gaussians": Kind(Gaussians),
    "Stream": Kind(inference.Stream),
    "StreamSearch": Kind(inference.StreamSearch),
    "LogNormalPrior": Kind(inference.LogNormalPrior),
    "GaussianPrior": Kind(inference.GaussianPrior),
    "Fit": Kind(inference.Fit),
    "ParametricFit": Kind(inference.ParametricFit),
    "Posterior": Kind(inference.Posterior),
    "ParametricPosterior": Kind(inference.ParametricPosterior),
    "Calibration": Kind(inference.Calibration),
    "Coverage": Kind(inference.Coverage),
    "PredictiveCheck": Kind(predictive.PredictiveCheck),
    "Comparison": Kind(predictive.Comparison),
    "Information": Kind(forecast.Information, _INFORMATION, build=_information),
    "Eigenmodes": Kind(information.Eigenmodes),
    "Estimate": Kind(information.Estimate),
    "Doubts": Kind(validity.Doubts),
    "Reach": Kind(expected.Reach),
    "Significance": Kind(observed.Significance),
    "Interval": Kind(observed.Interval),
    "LimitCurve": Kind(forecast.LimitCurve),
    "HaloFreeLimit": Kind(forecast.HaloFreeLimit),
    "Toys": Kind(toys.Toys),
    "Truncation": Kind(Truncation),
    "TimeHarmonics": Kind(experiment.TimeHarmonics),
    "EventInversion": Kind(inversion.EventInversion),
    "BinnedMoments": Kind(inversion.BinnedMoments),
}
NAMES = {kind.cls: name for name, kind in KINDS.items()}
NAMES[SizedFree] = "Free"  # the same prior: a likelihood works out its size again
