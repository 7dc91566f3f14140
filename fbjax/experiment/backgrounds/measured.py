"""What every background has, and the kinds that are given as measured and so do not pass through the response."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.experiment.detector.curves import Table
from fbjax.experiment.detector.detector import Detector, unnamed
from fbjax.experiment.detector.observations import Observations, direction_nodes, isotropic_density
from fbjax.experiment.detector.readout import has_sense

_RATE_UNIT = "1/(t yr keV)"
_DEGREE = 48  # of the rules that integrate a user's function over directions


class Background(eqx.Module):
    """A source of events other than the WIMP. Every kind takes these keywords:

    Args:
        scale: multiplies the rate.
        mode: how a fit or forecast treats ``scale``: "fixed", "free", or "constrained" by a Gaussian about it.
            The default is "constrained" if ``scale_error`` is given, and "fixed" if not.
        scale_error: the width of that Gaussian.
    """

    scale: Array
    scale_error: Array | None
    mode: str = eqx.field(static=True)

    def __init__(self, *, scale: ArrayLike = 1.0, mode: str | None = None, scale_error: ArrayLike | None = None):
        default = "fixed" if scale_error is None else "constrained"
        self.mode = _checks.choice(default if mode is None else mode, "mode", ("fixed", "free", "constrained"))
        if (self.mode == "constrained") == (scale_error is None):
            raise ValueError(f'scale_error goes with mode "constrained" and no other, got {scale_error} with {mode!r}')
        self.scale = _checks.non_negative(scale, "a background's scale", "", ())
        self.scale_error = None if scale_error is None else _checks.positive(scale_error, "scale_error", "", ())

    @abc.abstractmethod
    def rate(self, experiment: Detector, observations: Observations) -> Array:
        """The rate at scale 1 at the ``observations``, (N,) or (N, D), per tonne year keV and per sr or radian."""

    @abc.abstractmethod
    def count(self, experiment: Detector) -> Array:
        """Events in the energy range per tonne year, at scale 1."""

    def check(self, experiment: Detector) -> None:
        """Refuse an experiment for which this background is not defined."""


class MeasuredBackground(Background):
    """A background defined in measured energy. Where species are recorded, it is shared among them by mass."""

    @abc.abstractmethod
    def spectrum(self, energy: Array) -> Array:
        """The rate per tonne year keV at the measured ``energy`` (...) in keV, over all directions."""

    def knots(self) -> Array:
        """Energies (K,), keV, at which the spectrum has a kink."""
        return jnp.zeros(0)

    def rate(self, experiment: Detector, observations: Observations) -> Array:
        rate = self.spectrum(observations.energy) * _species_share(experiment, observations)
        return jnp.broadcast_to(rate * isotropic_density(observations), observations.shape[::-1]).T


def _level(level: ArrayLike, mode: str) -> Array:
    checked = _checks.non_negative(level, "a background's level", _RATE_UNIT, ())
    if mode == "free" and _checks.is_concrete(checked) and not float(checked):
        _checks.warn(
            "a free background with a level of zero stays zero, since a fit only scales it: give a rough level"
        )
    return checked


class FlatBackground(MeasuredBackground):
    """An isotropic background of ``level`` events per tonne year keV.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.
    """

    level: Array

    def __init__(self, level: ArrayLike, **options: Any):
        super().__init__(**options)
        self.level = _level(level, self.mode)

    def spectrum(self, energy: Array) -> Array:
        return jnp.full(jnp.shape(energy), self.level)

    def count(self, experiment: Detector) -> Array:
        return self.level * (experiment.energy_range[1] - experiment.energy_range[0])


class ExponentialBackground(MeasuredBackground):
    """An isotropic background of ``level`` exp(-E / ``decay``) events per tonne year keV, with ``decay`` in keV.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.
    """

    level: Array
    decay: Array

    def __init__(self, level: ArrayLike, decay: ArrayLike, **options: Any):
        super().__init__(**options)
        self.level = _level(level, self.mode)
        self.decay = _checks.positive(decay, "decay", "keV", ())

    def spectrum(self, energy: Array) -> Array:
        return self.level * jnp.exp(-energy / self.decay)

    def count(self, experiment: Detector) -> Array:
        low, high = experiment.energy_range
        return -self.spectrum(low) * self.decay * jnp.expm1((low - high) / self.decay)


class TabulatedBackground(MeasuredBackground):
    """An isotropic background of ``values`` (K,) events per tonne year keV at the measured ``energy`` (K,), keV.

    They are joined by lines. The table must cover the energy range, unless ``hold_ends`` keeps its first and last
    values beyond its ends.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.
    """

    table: Table

    def __init__(self, energy: ArrayLike, values: ArrayLike, hold_ends: bool = False, **options: Any):
        super().__init__(**options)
        self.table = Table(energy, _checks.non_negative(values, "a background's values", _RATE_UNIT), hold_ends)

    @property
    def energy(self) -> Array:
        """(K,) keV."""
        return self.table.energy

    @property
    def values(self) -> Array:
        """(K,) per tonne year keV."""
        return self.table.values

    @property
    def hold_ends(self) -> bool:
        """Whether the end values are kept beyond the table."""
        return self.table.hold_ends

    def spectrum(self, energy: Array) -> Array:
        return self.table.held(energy)

    def knots(self) -> Array:
        return self.table.energy

    def count(self, experiment: Detector) -> Array:
        low, high = experiment.energy_range
        edges = jnp.concatenate([low[None], jnp.clip(self.table.energy, low, high), high[None]])
        return jnp.trapezoid(self.spectrum(edges), edges)

    def check(self, experiment: Detector) -> None:
        if _checks.is_concrete(experiment.energy_range):
            low, high = np.asarray(experiment.energy_range)
            self.table.require_cover(low, high, "the background's table")


class CustomBackground(MeasuredBackground):
    """A user's own background, constant in time.

    Args:
        function: a JAX function of measured energies (...), in keV, and directions (..., 3), which gives the rate per
            tonne year keV sr. What a readout does not record of the direction is summed over. The numbers in an
            equinox Module given here can be fitted.
        frame: the axes of its directions: "galactic", or "detector" for a source that turns with the laboratory.

    Its count is a quadrature, which resolves features wider than 0.2% of the energy range and about 10 degrees.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.
    """

    function: Callable[[Array, Array], Array]
    frame: str = eqx.field(static=True)

    def __init__(self, function: Callable[[Array, Array], Array], frame: str = "galactic", **options: Any):
        super().__init__(**options)
        if not callable(function):
            raise TypeError(f"function must be a function of (energy, direction), got {function!r:.80}")
        self.frame = _checks.frame_name(frame)
        is_pytree = isinstance(function, eqx.Module | jax.tree_util.Partial)
        self.function = function if is_pytree else jax.tree_util.Partial(function)
        try:
            jax.eval_shape(self.density, np.ones((2, 4)), np.ones((2, 4, 3)))
        except jax.errors.JAXTypeError as error:
            raise TypeError("a background's function must be written with jax.numpy") from error

    def density(self, energy: Array, direction: Array) -> Array:
        """The rate per tonne year keV sr, for ``energy`` (...) in keV and ``direction`` (..., 3) in its own frame."""
        shape = jnp.broadcast_shapes(energy.shape, direction.shape[:-1])
        values = self.function(jnp.broadcast_to(energy, shape), jnp.broadcast_to(direction, (*shape, 3)))
        return jnp.broadcast_to(values, shape)

    def spectrum(self, energy: Array) -> Array:
        directions, weights = sphere(_DEGREE)
        rows = map_blocks(lambda e: self.density(e[:, None], jnp.asarray(directions)) @ weights, (energy.ravel(),), 64)
        return rows.reshape(energy.shape)

    def rate(self, experiment: Detector, observations: Observations) -> Array:
        if observations.direction is None:
            return super().rate(experiment, observations)
        shape, observations = observations.shape, observations.flat()
        directions, weights = direction_nodes(observations, _DEGREE)
        axes, shares = self._axes(experiment, observations)
        directions = jnp.einsum("ntij,naj->ntai", axes, directions)
        energy = observations.energy[:, None, None]
        density = self.density(energy, directions)
        if not has_sense(experiment.readout):
            density = (density + self.density(energy, -directions)) / 2
        return (density @ weights @ shares * _species_share(experiment, observations)).reshape(shape)

    def count(self, experiment: Detector) -> Array:
        edges = crowded_edges(experiment, 256)
        energy, weights = gauss(6, edges[:-1], edges[1:])
        return jnp.sum(weights * self.spectrum(energy))

    def check(self, experiment: Detector) -> None:
        if self.frame == "detector" and (experiment.run is None or experiment.run.site is None):
            raise ValueError("a background in the detector frame needs a run with a site")
        energy, values = _survey(self, unnamed(experiment))
        if _checks.is_concrete(values) and (bad := np.flatnonzero(~np.isfinite(values) | (np.array(values) < 0))).size:
            value, where = np.asarray(values)[bad[0]], np.asarray(energy)[bad[0]]
            raise ValueError(f"a background's rate must be finite and not negative, got {value} at {where:.4g} keV")

    def _axes(self, experiment: Detector, observations: Observations) -> tuple[Array, Array]:
        """Rotations (N or 1, T, 3, 3) from Galactic axes to its own, and their weights (T,)."""
        if self.frame == "galactic":
            return jnp.eye(3)[None, None], jnp.ones(1)
        assert experiment.run is not None and experiment.run.daily_epochs is not None
        if observations.seconds is not None:
            return experiment.run.detector_axes(observations.seconds)[:, None], jnp.ones(1)
        return jnp.asarray(experiment.run.daily_epochs.axes)[None], experiment.run.daily_epochs.weights


@eqx.filter_jit
def _survey(background: CustomBackground, experiment: Detector) -> tuple[Array, Array]:
    """Energies across the range, and the least rate over directions at each."""
    energy = crowded_edges(experiment, 256)
    return energy, background.density(energy[:, None], jnp.asarray(sphere(16)[0])).min(axis=1)


def crowded_edges(experiment: Detector, bins: int) -> Array:
    """Edges across the energy range, closer near the threshold, where spectra are steep."""
    low, high = experiment.energy_range
    return low + (high - low) * np.linspace(0, 1, bins + 1) ** 2


def _species_share(experiment: Detector, observations: Observations) -> Array | float:
    return 1.0 if observations.species is None else observations.species @ experiment.target.mass_fractions
