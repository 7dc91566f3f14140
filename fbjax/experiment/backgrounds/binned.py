"""A background given as a histogram, with the statistical errors of its bins."""

from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.experiment.backgrounds.measured import MeasuredBackground
from fbjax.experiment.detector.counts import ROUNDING, Cells, bin_edges, by_bin, require_measurable, wind_cosine
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.energy_units import as_energy_unit, require_unit
from fbjax.experiment.detector.observations import Observations, isotropic_density
from fbjax.experiment.detector.readout import least_cosine

_UNIT = "1/(t yr)"
_IDLE_ERROR = 0.1  # of the factor of a bin with no error. It multiplies nothing, but a constraint needs a width


class BinnedBackground(MeasuredBackground):
    """A template as measured, flat within each bin. It serves `Events`, and `Counts` in any bins.

    Args:
        values: events per tonne year in each bin (not per keV): (E,), or (E, C) with ``cosine_edges``.
        energy_edges: (E + 1,) rising measured energies that cover the experiment's range.
        cosine_edges: (C + 1,) as for `Counts`, from -1 to 1, or from 0 to 1 for a readout with no sense. Without them
            the background is isotropic.
        errors: the statistical errors of ``values``, in their shape and unit. Each bin is then multiplied by a factor
            with a Gaussian constraint, which fits and forecasts leave free. A bin with no error stays as it is.
        factors: (E C,) the values of those factors, the cosine running fastest. The default is 1, but for an empty
            bin that has an error: it holds its factor times that error, and its default is 0.
        unit: of the energies: "keV", "keVee", or None for whichever the experiment measures.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.

    Example:
        >>> import fbjax as fb
        >>> template = fb.BinnedBackground([40.0, 10.0], [0.0, 20.0, 100.0], errors=[4.0, 2.0])
        >>> print(template.count(fb.Experiment("F19", 1.0, (10.0, 60.0))), template.factor_errors)
        25.0 [0.1 0.2]
    """

    values: Array
    energy_edges: Array
    cosine_edges: Array | None
    errors: Array | None
    factors: Array | None
    unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        values: ArrayLike,
        energy_edges: ArrayLike,
        cosine_edges: ArrayLike | None = None,
        errors: ArrayLike | None = None,
        *,
        factors: ArrayLike | None = None,
        unit: str | None = None,
        **options: Any,
    ):
        super().__init__(**options)
        self.unit = as_energy_unit(unit)
        edges = bin_edges(energy_edges, cosine_edges)
        self.energy_edges, self.cosine_edges = edges
        self.values = by_bin(values, "a template's values", *edges, _UNIT)
        self.errors = None if errors is None else by_bin(errors, "a template's errors", *edges, _UNIT)
        if errors is None and factors is not None:
            raise ValueError("a template has factors only if it has errors")
        if errors is not None and factors is None:
            numbers, values, errors = self._flat()
            factors = numbers.where((values > 0) | (errors == 0), 1.0, 0.0)
        self.factors = None if factors is None else _checks.non_negative(factors, "factors", "", (self.values.size,))

    def _flat(self) -> tuple[Any, Any, Any]:
        """NumPy, which needs no compilation, or JAX if it must be; and the values and errors as its vectors."""
        numbers: Any = np if _checks.is_concrete(self.values, self.errors) else jnp
        return numbers, numbers.asarray(self.values).ravel(), numbers.asarray(self.errors).ravel()

    @property
    def factor_errors(self) -> Array | None:
        """(E C,) the widths of the factors' constraints, if there are errors."""
        if self.errors is None:
            return None
        numbers, values, errors = self._flat()
        relative = numbers.where(values > 0, errors / numbers.where(values > 0, values, 1.0), 1.0)
        return numbers.where(errors > 0, relative, _IDLE_ERROR)

    def column_factors(self) -> Array:
        """(E C,) what multiplies the column of each bin."""
        assert self.errors is not None and self.factors is not None
        return jnp.where(self.errors.ravel() > 0, self.factors, 1.0)

    @property
    def _columns(self) -> Array:
        """(E, C) the events per tonne year in each bin at a factor of 1."""
        filled = self.values if self.errors is None else jnp.where(self.values > 0, self.values, self.errors)
        return filled.reshape(len(filled), -1)

    @property
    def contents(self) -> Array:
        """(E, C) the events per tonne year in each bin, factors included. C is 1 with no ``cosine_edges``."""
        columns = self._columns
        return columns if self.errors is None else columns * self.column_factors().reshape(columns.shape)

    def spectrum(self, energy: Array) -> Array:
        return (self.contents.sum(axis=1) / jnp.diff(self.energy_edges))[bin_of(self.energy_edges, energy)]

    def knots(self) -> Array:
        return self.energy_edges

    def rate(self, experiment: Detector, observations: Observations) -> Array:
        return jnp.sum(self._at_events(experiment, observations, self.contents)[1], axis=-1)

    def event_columns(self, experiment: Detector, observations: Observations) -> Array:
        """`rate` at the ``observations`` from each bin at a factor of 1, (N, E C) or (N, D, E C)."""
        band, rates = self._at_events(experiment, observations, self._columns)
        in_band = jax.nn.one_hot(band, len(self.values), dtype=rates.dtype)
        return jnp.einsum("ne,n...c->n...ec", in_band, rates).reshape(*observations.shape, -1)

    def _at_events(self, experiment: Detector, rows: Observations, contents: Array) -> tuple[Array, Array]:
        """Each row's band of energy (N,), and its rate from each sector of that band, (N, C) or (N, D, C)."""
        band = bin_of(self.energy_edges, rows.energy)
        share = 1.0 if rows.species is None else rows.species @ experiment.target.mass_fractions
        spectra = contents[band] * (share * isotropic_density(rows) / jnp.diff(self.energy_edges)[band])[:, None]
        beside_isotropy = jnp.ones((*rows.shape, 1))
        if self.cosine_edges is not None and rows.direction is not None:
            edges = self.cosine_edges
            inside = bin_of(edges, wind_cosine(experiment, rows))[..., None] == np.arange(len(edges) - 1)
            beside_isotropy = inside * (edges[-1] - edges[0]) / jnp.diff(edges)
        return band, jnp.expand_dims(spectra, tuple(range(1, len(rows.shape)))) * beside_isotropy

    def count(self, experiment: Detector) -> Array:
        return _overlaps(self.energy_edges, *experiment.energy_range) @ self.contents.sum(axis=1)

    def column_counts(self, experiment: Detector) -> Array:
        """`count` from each bin at a factor of 1, (E C,)."""
        return (_overlaps(self.energy_edges, *experiment.energy_range)[:, None] * self._columns).ravel()

    def cell_rates(self, experiment: Detector, cells: Cells) -> Array:
        """The events per tonne year in each of the ``cells``, (N,)."""
        of_bands, of_sectors = self._shares(experiment, cells)
        return jnp.sum((of_bands @ self.contents) * of_sectors, axis=1)

    def cell_columns(self, experiment: Detector, cells: Cells) -> Array:
        """`cell_rates` of the ``cells`` from each bin at a factor of 1, (N, E C)."""
        of_bands, of_sectors = self._shares(experiment, cells)
        return (of_bands[:, :, None] * self._columns * of_sectors[:, None, :]).reshape(len(cells), -1)

    def _shares(self, experiment: Detector, cells: Cells) -> tuple[Array, Array]:
        """The share of each band (N, E), and of each sector (N, C), that lies in each cell."""
        of_bands = _overlaps(self.energy_edges, cells.energy, cells.top)
        if cells.cosines is None:
            return of_bands, jnp.ones((len(cells), self._columns.shape[1]))
        edges = jnp.array([least_cosine(experiment.readout), 1.0]) if self.cosine_edges is None else self.cosine_edges
        return of_bands, _overlaps(edges, cells.cosines[:, 0], cells.cosines[:, 1])

    def check(self, experiment: Detector) -> None:
        require_unit(experiment, self.unit, "the template's bins")
        name = f"experiment {experiment.name!r}"
        if _checks.is_concrete(self.energy_edges, experiment.energy_range):
            (low, high), edges = np.asarray(experiment.energy_range), np.asarray(self.energy_edges)
            if edges[0] > low * (1 + ROUNDING) or edges[-1] < high * (1 - ROUNDING):
                raise ValueError(
                    f"the energy_edges of the template, {edges[0]:g} to {edges[-1]:g}, do not cover the energy range "
                    f"of {name}, {low:g} to {high:g}: add bins, or narrow the range"
                )
        if self.cosine_edges is None or experiment.readout == "none":  # with no directions the sectors are summed
            return
        require_measurable(experiment, self.cosine_edges, "the template")
        if _checks.is_concrete(self.cosine_edges):
            least, edges = least_cosine(experiment.readout), np.asarray(self.cosine_edges)
            if edges[0] > least + ROUNDING or edges[-1] < 1 - ROUNDING:
                raise ValueError(
                    f"the cosine_edges of the template, {edges[0]:g} to {edges[-1]:g}, do not cover what {name} "
                    f"measures, {least:g} to 1"
                )


def has_factors(background: Any) -> TypeGuard[BinnedBackground]:
    """Whether this is a template with errors, and so has a column and a factor for each bin."""
    return isinstance(background, BinnedBackground) and background.errors is not None


def bin_of(edges: Array, x: Array) -> Array:
    """The bin that holds each ``x`` (...). Beyond the edges it is the nearest."""
    return jnp.searchsorted(edges[1:-1], x, side="right")


def _overlaps(edges: Array, low: Array, high: Array) -> Array:
    """The share (..., bins) of each bin that lies between ``low`` and ``high`` (...)."""

    def below(x: Array) -> Array:
        return jnp.clip((x[..., None] - edges[:-1]) / jnp.diff(edges), 0.0, 1.0)

    return below(high) - below(low)
