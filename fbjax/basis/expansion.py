"""A basis, and a velocity distribution given by its coefficients in one. Each class names the other."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import broadcast_points
from fbjax._numerics.compiling import brief_jit
from fbjax.basis import inverse, projection, series
from fbjax.basis.distribution import (
    Halo,
    grid_densities,
    radon_arguments,
    speed_arguments,
    total_variation,
    transverse_arguments,
    transverse_rows,
    warn_if_unresolved,
)
from fbjax.basis.functions import ModeFunctions
from fbjax.basis.grid import BallGrid
from fbjax.basis.harmonics import degrees, rotate
from fbjax.basis.inverse_speed import mean_inverse_speed, mean_transverse_speed
from fbjax.basis.lab import Radon
from fbjax.basis.modes import Modes, mode_counts
from fbjax.basis.rejection import rejection_sample
from fbjax.basis.transverse import transverse_radon

NEGATIVE_MASS_WARNING = 1e-6
NEGATIVE_MASS_LIMIT = 0.1


class Truncation(NamedTuple):
    """What a projection lost."""

    norm: Array  #: the fraction of the halo's integral
    power: Array  #: the fraction of the integral of g^2; its square root is the relative L2 error
    distance: Array  #: the total variation distance from the halo


class Expansion(Halo):
    """g(v) = sum of ``basis.weights`` x ``coefficients`` x Psi(v). A truncated series may dip below zero.

    The ``coefficients`` (P,) are pure numbers, in the order of ``basis.modes``.

    Example:
        >>> import fbjax as fb
        >>> g = fb.Basis(544.0, x_max=7.0, edge=True).project(fb.StandardHalo())
        >>> g.coefficients.shape, round(float(g.norm), 3)
        ((33,), 1.0)
    """

    basis: "Basis"
    coefficients: Array

    def __init__(self, basis: "Basis", coefficients: ArrayLike):
        self.basis = basis
        self.coefficients = basis.checked(coefficients)

    @property  # type: ignore[misc]
    def v_esc(self) -> Array:  # type: ignore[override]
        """That of the basis, km/s."""
        return self.basis.v_esc

    @property
    def order(self) -> int:
        return 8 * int(np.ceil(self.basis.x_max / 8))

    @property
    def norm(self) -> Array:
        """The integral of g."""
        return (self.basis.integrals * self.coefficients).sum()

    def normalized(self) -> "Expansion":
        """The same shape with unit norm."""
        return Expansion(self.basis, self.coefficients / _checks.positive(self.norm, "the expansion's norm"))

    def _padded(self) -> Array:
        """Weighted coefficients on the unit ball, (N, H)."""
        return self.basis.pad(self.coefficients * self.basis.unit_weights)

    def density(self, v: ArrayLike) -> Array:
        return _density(self, _checks.vectors(v, "v"))

    def radon(self, w: ArrayLike, direction: ArrayLike) -> Array:
        return _radon(self, *radon_arguments(w, direction))

    def mean_inverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        return _mean_inverse_speed(self, *speed_arguments(v_min, v_lab))

    def transverse_radon(self, v_min: ArrayLike, direction: ArrayLike, v_lab: ArrayLike) -> Array:
        return _transverse_radon(self, *transverse_arguments(v_min, direction, v_lab))

    def mean_transverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        return _mean_transverse_speed(self, *speed_arguments(v_min, v_lab))

    def speed_distribution(self, speed: ArrayLike) -> Array:
        return _speed_distribution(self, _checks.non_negative(speed, "speed", "km/s"))

    def on_grid(self, grid: BallGrid, radius: Array) -> Array:
        """The density (shells, Q) in (km/s)^-3, on ``grid`` scaled to ``radius`` in km/s."""
        radial = self.basis.profiles(radius * grid.radii)[..., degrees(self.basis.l_max)]
        return grid.synthesize((radial * self._padded()[None]).sum(1)) / self.v_esc**3

    def negative_mass(self) -> Array:
        """The integral of -g where g < 0, as a fraction of the norm."""
        return _negative_mass(self)

    def truncation(self, halo: Halo) -> Truncation:
        """How much of ``halo`` this projection of it lost."""
        warn_if_unresolved(halo, "the truncation error")
        return _truncation(self, halo)

    def rotated(self, matrix: ArrayLike) -> "Expansion":
        """The distribution whose density at ``matrix @ v`` is this one's at v, for an orthogonal matrix (3, 3)."""
        matrix = _checks.finite(matrix, "matrix", shape=(3, 3))
        if (
            _checks.is_concrete(matrix)
            and (error := np.abs(np.dot(matrix, np.transpose(matrix)) - np.eye(3)).max()) > 1e-6
        ):
            raise ValueError(f"matrix must be orthogonal, but matrix @ matrix.T is {error:.3g} from the identity")
        if self.basis.axis is not None:
            return Expansion(self.basis.about(matrix @ self.basis.axis), self.coefficients)
        return Expansion(self.basis, self.basis.unpad(rotate(self.basis.pad(self.coefficients), matrix)))

    def require_nearly_positive(self) -> None:
        """Warn of a negative part, which a random draw leaves out, and refuse a large one."""
        if not _checks.is_concrete(self):
            return
        with jax.ensure_compile_time_eval():
            _checks.positive(self.norm, "the norm of an expansion to draw from")
            mass = float(self.negative_mass())
        text = f"the expansion has a negative part of mass {mass:.2g}, relative to its norm"
        if mass > NEGATIVE_MASS_LIMIT:
            raise ValueError(f"{text}, above the {NEGATIVE_MASS_LIMIT} that may be clipped: use a larger basis")
        if mass > NEGATIVE_MASS_WARNING:
            _checks.warn(f"{text}; it is clipped to zero")

    def sample(self, key: Array, n: int) -> Array:
        """``n`` random velocities (n, 3), km/s, from the positive part of g. A negative part draws a warning."""
        self.require_nearly_positive()
        return _sample(self, key, _checks.integer(n, "n"))


class SampleExpansion(Expansion):
    """The projection of particles, with the sampling ``errors`` (P,) of its coefficients.

    ``outside_weight`` is the weight that lay beyond ``v_esc`` and was left out, and ``outside_fraction`` its share.
    """

    errors: Array
    outside_weight: Array
    outside_fraction: Array

    def __init__(
        self, basis: "Basis", coefficients: Array, errors: Array, outside_weight: Array, outside_fraction: Array
    ):
        super().__init__(basis, coefficients)
        self.errors, self.outside_weight, self.outside_fraction = errors, outside_weight, outside_fraction


class Basis(ModeFunctions):
    """The modes Psi^n_lm(v) = 4 pi c_ln j_l(x_ln v / v_esc) S_lm, where x_ln is the n-th zero of j_l.

    In its methods' shapes, P counts the modes, L = l_max + 1 the degrees, H = L^2 the harmonics, N the radial slots
    (the most modes of any l and m), and B the points.

    Args:
        v_esc: the radius of the ball, in km/s.
        x_max: keep the modes with x_ln <= x_max, which resolves about pi v_esc / x_max in every direction.
        n_max, l_max: keep the modes up to these indices. They may be combined with ``x_max``.
        edge: add for each (l, m) a mode n = 0 that does not vanish at ``v_esc``. A sharp cut needs it.
        axis: keep only m = 0, about this direction (3,).

    Example:
        >>> import fbjax as fb
        >>> basis = fb.Basis(v_esc=544.0, x_max=7.0)
        >>> basis.size, basis.modes[:3].tolist()
        (17, [[1, 0, 0], [2, 0, 0], [1, 1, -1]])
    """

    def __init__(
        self,
        v_esc: ArrayLike = 544.0,
        x_max: float | None = None,
        *,
        n_max: int | None = None,
        l_max: int | None = None,
        edge: bool = False,
        axis: Any = None,
    ):
        self.v_esc = _checks.positive(v_esc, "v_esc", "km/s", ())
        self.axis = None if axis is None else _checks.directions(_checks.finite(axis, "axis", shape=(3,)), "axis")
        self.layout = Modes(mode_counts(x_max, n_max, l_max), bool(edge), axis is not None)

    def about(self, axis: ArrayLike) -> "Basis":
        """This basis of m = 0 modes, turned to another ``axis`` (3,)."""
        return eqx.tree_at(lambda basis: basis.axis, self, _checks.directions(axis, "axis"))

    def project(self, halo: Halo | Callable[[Array], ArrayLike], order: int | None = None) -> Expansion:
        """The expansion of a halo, or of a function of velocities, without renormalising.

        A function takes (..., 3) in km/s, and gives (...) in (km/s)^-3. ``order`` sets the quadrature: about 3 v_esc
        over the width of the narrowest feature. A halo knows its own; for a function the default is 48, enough for a
        dispersion of 35 km/s.
        """
        order = None if order is None else _checks.integer(order, "order", 1, 1024)
        if isinstance(halo, Halo):
            for _, part in halo.parts():
                self.require_covers(part.v_esc)
            if order is None:
                warn_if_unresolved(halo, "the projection", cores=True)
            return Expansion(self, projection.project_halo(self, halo, order))
        if not callable(halo):
            raise TypeError(f"project needs a halo or a function of velocities (see project_samples), got {halo!r:.80}")
        grid = projection.projection_grid(self, order or 48)
        points = self.v_esc * grid.points
        values = _checks.finite(halo(points), "the function's values", shape=points.shape[:-1])
        return Expansion(self, projection.project_values(self, grid, self.v_esc, values))

    def project_samples(self, velocities: ArrayLike, weights: ArrayLike | None = None) -> SampleExpansion:
        """The expansion of particles, normalised by their weight inside ``v_esc``, with sampling errors.

        ``velocities`` (n, 3) are Galactic, in km/s. ``weights`` (n,) may have any unit, and are equal by default.
        """
        velocities = _checks.vectors(velocities, "velocities")
        if velocities.ndim != 2 or not len(velocities):
            raise ValueError(f"velocities must have shape (n, 3) with n > 0, got {velocities.shape}")
        count = len(velocities)
        weights = _checks.non_negative(np.ones(count) if weights is None else weights, "weights", shape=(count,))
        mean, errors, inside, outside = projection.project_particles(self, velocities, weights)
        if _checks.is_concrete(inside) and not inside > 0:
            raise ValueError(f"no particle with a positive weight lies inside v_esc = {self.v_esc} km/s")
        return SampleExpansion(self, mean, errors, outside, outside / (inside + outside))

    def invert(self, radon: Radon, v_lab: ArrayLike, *, form: str = "compact", order: int = 48) -> Expansion:
        """The Galactic-frame expansion, by the paper's inversion of a lab-frame Radon transform.

        Args:
            radon: ``radon(w, direction)`` in (km/s)^-1, for w (...) in km/s and directions (..., 3). It is asked only
                for w >= 0. The quadratures end at this basis's ``v_esc``; a sharp cut anywhere else costs accuracy.
            v_lab: (3,), in km/s.
            form: "compact", one integral, or "gaunt", the paper's sum over harmonics. They agree.
            order: as for `project`.
        """
        forms = {"compact": inverse.invert_compact, "gaunt": inverse.invert_gaunt}
        _checks.choice(form, "form", forms)
        if not callable(radon):
            raise TypeError(f"radon must be a function of w and direction, got {radon!r:.80}")
        v_lab, order = _checks.finite(v_lab, "v_lab", "km/s", (3,)), _checks.integer(order, "order", 1, 1024)
        return Expansion(self, forms[form](self, radon, v_lab, order))


@jax.jit
def _density(g: Expansion, v: Array) -> Array:
    return series.density(g.basis.layout, g._padded(), v.reshape(-1, 3) / g.v_esc).reshape(v.shape[:-1]) / g.v_esc**3


@jax.jit
def _radon(g: Expansion, w: Array, direction: Array) -> Array:
    folded = series.fold(g.basis.layout.tables.radon, g._padded()) / g.v_esc
    shape, rows = broadcast_points(w / g.v_esc, direction)
    return series.contract(g.basis.layout, folded, *rows).reshape(shape)


@jax.jit
def _mean_inverse_speed(g: Expansion, v_min: Array, v_lab: Array) -> Array:
    return mean_inverse_speed(g.basis.layout, g._padded() / g.v_esc, v_min / g.v_esc, v_lab / g.v_esc)


@jax.jit
def _transverse_radon(g: Expansion, v_min: Array, direction: Array, v_lab: Array) -> Array:
    shape, rows = transverse_rows(v_min / g.v_esc, direction, v_lab / g.v_esc)
    return transverse_radon(g.basis.layout, g._padded() * g.v_esc, *rows).reshape(shape)


@jax.jit
def _mean_transverse_speed(g: Expansion, v_min: Array, v_lab: Array) -> Array:
    return mean_transverse_speed(g.basis.layout, g._padded() * g.v_esc, v_min / g.v_esc, v_lab / g.v_esc)


@jax.jit
def _speed_distribution(g: Expansion, speed: Array) -> Array:
    monopole = jnp.matmul(g.basis.profiles(speed)[..., 0], g._padded()[:, 0], precision="highest")
    return np.sqrt(4 * np.pi) * speed**2 * monopole / g.v_esc**3


def _fine_grid(g: Expansion) -> BallGrid:
    return BallGrid.resolving(2 * g.order + 32)


@brief_jit
def _negative_mass(g: Expansion) -> Array:
    grid = _fine_grid(g)
    return (grid.weights * jnp.maximum(-g.on_grid(grid, g.v_esc), 0)).sum() * g.v_esc**3 / g.norm


@jax.jit
def _truncation(g: Expansion, halo: Halo) -> Truncation:
    grid = BallGrid.resolving(3 * max(g.order, halo.order) + 16)
    exact = grid_densities(grid, halo.v_esc, halo)
    norm, power = ((grid.weights * exact**k).sum() * halo.v_esc**3 for k in (1, 2))
    kept = (g.basis.weights * g.coefficients**2).sum()  # Parseval's theorem
    return Truncation(1 - g.norm / norm, 1 - kept / power, total_variation(g, halo))


@partial(jax.jit, static_argnums=2)
def _sample(g: Expansion, key: Array, n: int) -> Array:
    return rejection_sample(key, n, g.density, g.v_esc, 1.2 * g.on_grid(_fine_grid(g), g.v_esc).max())
