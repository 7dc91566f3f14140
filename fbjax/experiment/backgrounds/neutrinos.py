"""Neutrinos from the Sun, from past supernovae and from the atmosphere, as backgrounds. Their energies are in MeV."""

import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.alike import map_alike
from fbjax.experiment.backgrounds.coherent import Continuum, Line
from fbjax.experiment.backgrounds.measured import Background
from fbjax.experiment.backgrounds.neutrino_inputs import as_spectrum
from fbjax.experiment.backgrounds.neutrino_rates import (
    has_thin_ring,
    isotropic_rate,
    rough_total,
    solar_rate,
    unit_count,
)
from fbjax.experiment.backgrounds.neutrino_sources import SOURCES
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.response import NARROW_DEGREE

_BROAD_POWER = 3  # the steps of an isotropic source's table crowd towards its start, since it spans decades
_NEGLIGIBLE = 1e-16  # of all recoils: the far tail of an energy resolution always brings some into the range


class Neutrinos(Background):
    """One source of neutrinos, which scatter coherently. Their recoils pass through the response.

    Recoils from the Sun point away from it, so a readout with directions needs a run, and with a run the flux follows
    the inverse square of its distance. Supernovae and the atmosphere are isotropic and constant.

    Args:
        source: "pp", "pep", "hep", "7Be_384", "7Be_861", "8B", "13N", "15O", "17F", "supernovae" or "atmosphere".
        spectrum: in place of the built-in one, and of any norm: a `Table` as `read_table` returns it, or two columns
            (K, 2) or a pair of lists, with the energies in MeV. For a line, its energy in MeV.
        flux: the total, per cm^2 s; at 1 au for the Sun. The default is the source's own.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.

    Example:
        >>> import fbjax as fb
        >>> hep = fb.Neutrinos("hep", scale_error=0.3)
        >>> print(hep.flux, hep.endpoint)
        7980.0 18.778
    """

    spectrum: Array | None
    flux: Array
    incoming: Continuum | Line
    source: str = eqx.field(static=True)

    def __init__(self, source: str = "8B", spectrum: Any = None, flux: ArrayLike | None = None, **options: Any):
        super().__init__(**options)
        self.source = _checks.choice(source, "a source of neutrinos", SOURCES)
        self.flux = _checks.non_negative(SOURCES[source].flux if flux is None else flux, "flux", "1/(cm2 s)", ())
        self.spectrum = None if spectrum is None else as_spectrum(spectrum, source)
        self.incoming = _built_in(source) if self.spectrum is None else _tabulated(self.spectrum, source)
        if flux is None and self.spectrum is not None:
            _warn_if_unlike(self.incoming, source)

    @staticmethod
    def all() -> list["Neutrinos"]:
        """The eleven sources, each with its scale constrained by the error of its flux."""
        return [Neutrinos(name, scale_error=source.error) for name, source in SOURCES.items()]

    @property
    def from_sun(self) -> bool:
        """Whether they come from the Sun."""
        return SOURCES[self.source].solar

    @property
    def endpoint(self) -> Array:
        """The highest neutrino energy, MeV."""
        return self.incoming.endpoint

    def flux_at(self, incoming: Array) -> Array:
        """Neutrinos per cm^2 s MeV, at 1 au for the Sun, at the energies ``incoming`` (...) in MeV."""
        return self.flux * self._continuum.density(incoming)

    @property
    def _continuum(self) -> Continuum:
        if isinstance(self.incoming, Line):
            raise TypeError(f'"{self.source}" is a line, which has no flux per MeV: use its flux and its endpoint')
        return self.incoming

    def rate(self, experiment: Detector, observations: Observations) -> Array:
        return self.flux * (solar_rate if self.from_sun else isotropic_rate)(self.incoming, experiment, observations)

    def count(self, experiment: Detector) -> Array:
        return self.flux * self._count_above(experiment, 0.0)

    def _count_above(self, experiment: Detector, least: float) -> Array:
        return unit_count(self.incoming, bare(experiment), self.from_sun, np.array(least))

    def check(self, experiment: Detector) -> None:
        if self.from_sun and experiment.readout != "none":
            if experiment.run is None:
                raise ValueError(
                    'solar neutrinos point away from the Sun, so they need run=Run(intervals), or else readout="none"'
                )
            self._check_ring(experiment)
        self._warn_of_poor_shape(experiment)

    def _check_ring(self, experiment: Detector) -> None:
        """A line's recoils of one energy lie on a ring round the Sun, which something must spread."""
        response = experiment.response
        if not isinstance(self.incoming, Line) or (response.smears_energy and response.degree < NARROW_DEGREE):
            return
        with jax.ensure_compile_time_eval():
            is_thin = has_thin_ring(self.incoming, bare(experiment))
        if not _checks.is_concrete(is_thin) or not is_thin:
            return
        cause = f'"{self.source}" neutrinos are a line, so a recoil\'s energy fixes its angle to the Sun'
        if not response.smears_energy:
            blur = "a blur of at least 1 degree (and the default degree=)" if response.degree else "a blur"
            raise ValueError(
                f"{cause}, and their rate in {experiment.name!r} is a delta function: give the response an energy "
                f'resolution or {blur}, or use readout="none"'
            )
        _checks.warn(
            f"{cause}. Under a blur of less than 1 degree, their rate in {experiment.name!r} may be wrong by a tenth "
            "of its peak: with no blur at all it is exact"
        )

    def _warn_of_poor_shape(self, experiment: Detector) -> None:
        poor = SOURCES[self.source].poor_above
        if poor is None or self.spectrum is not None or not _checks.is_concrete(self, experiment.energy_range):
            return
        counts = [self._count_above(experiment, least) for least in (poor, 0.0)]
        if not _checks.is_concrete(counts) or is_out_of_reach(self, experiment):
            return
        if (tail := float(counts[0])) > (total := float(counts[1])) / 2:
            name = "boron-8" if self.source == "8B" else f'"{self.source}"'
            call = "SolarNeutrinos(" if isinstance(self, SolarNeutrinos) else f'Neutrinos("{self.source}", '
            _checks.warn(
                f"{tail / total:.0%} of the {name} events in {experiment.name!r} come from neutrinos above "
                f"{poor:g} MeV, where the built-in spectrum is poor: give {call}spectrum=table)"
            )


class SolarNeutrinos(Neutrinos):
    """Boron-8 neutrinos: the same as ``Neutrinos("8B", spectrum, flux)``.

    Args:
        spectrum: as for `Neutrinos`. The default, E^2 (15.1 - E)^2.75, is right to 2% of the peak but poor above
            13 MeV, and warns if most of the count comes from there.
        flux: at 1 au, per cm^2 s.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.
    """

    def __init__(self, spectrum: Any = None, flux: ArrayLike = SOURCES["8B"].flux, **options: Any):
        super().__init__("8B", spectrum, flux, **options)

    @property
    def tables(self) -> Array:
        """(3, K), even in energy up to the endpoint: the spectrum of unit norm, and two integrals of it."""
        return self._continuum.tables


def is_out_of_reach(background: Background, experiment: Detector) -> bool:
    """Whether these are neutrinos whose recoils all end far below the energy range. The values must be concrete."""
    if not isinstance(background, Neutrinos):
        return False
    total = float(rough_total(background.endpoint, experiment.target))
    return float(background._count_above(experiment, 0.0)) <= _NEGLIGIBLE * total


def bare_background(background: Background) -> Background:
    """All that its rate at scale 1 depends on, so that neutrinos of one kind share compiled code."""
    if not isinstance(background, Neutrinos):
        return background
    source = "8B" if background.from_sun else "atmosphere"
    background = copy.copy(background)
    labels = {"source": source, "spectrum": None, "scale": np.ones(()), "scale_error": None, "mode": "fixed"}
    for name, value in labels.items():
        object.__setattr__(background, name, value)
    return background


def each_background(function: Callable[[Background], Any], experiment: Detector) -> list[Any]:
    """``function`` of each background at scale 1, in compiled code that grows with their kinds and not their number."""
    return map_alike(function, [bare_background(background) for background in experiment.backgrounds])


def _built_in(name: str) -> Continuum | Line:
    source = SOURCES[name]
    if source.shape is None:
        return Line(_checks.finite(source.endpoint, "endpoint"))
    return Continuum(source.shape, source.start, source.endpoint, 1 if source.solar else _BROAD_POWER)


def _tabulated(spectrum: Array, name: str) -> Continuum | Line:
    if not spectrum.ndim:
        return Line(spectrum)
    energy, values = np.asarray(spectrum).T

    def shape(incoming: np.ndarray) -> np.ndarray:
        return np.interp(incoming, energy, values, left=0.0)

    if SOURCES[name].solar:
        return Continuum(shape, 0.0, energy[-1], 1)
    return Continuum(shape, energy[0], energy[-1], _BROAD_POWER)


def _warn_if_unlike(incoming: Continuum | Line, name: str) -> None:
    """A spectrum far from the source's own is in the wrong unit, or is another's and so needs another flux."""
    given, usual = _mean_energy(incoming), _mean_energy(_built_in(name))
    if not 0.5 < given / usual < 2:
        _checks.warn(
            f'this spectrum has a mean energy of {given:.3g} MeV, and "{name}" neutrinos have {usual:.3g} MeV: '
            "check the source and the unit, or give flux= as well"
        )


def _mean_energy(incoming: Continuum | Line) -> float:
    if isinstance(incoming, Line):
        return float(incoming.endpoint)
    host = jax.device_get(incoming)
    density = host.tables[0]
    energy = host.edges(len(density) - 1)
    return float(np.trapezoid(energy * density, energy))
