"""What every velocity distribution can do."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import broadcast_points, map_blocks, map_points
from fbjax._numerics.quadrature import frame, gauss, sphere, sphere_axes
from fbjax.basis.grid import BallGrid
from fbjax.basis.rays import rays


class Core(NamedTuple):
    """A ball outside which a halo is negligible. It only places nodes, so it carries no derivatives."""

    centre: Array  #: (3,) km/s
    radius: Array  #: km/s
    order: int  #: the halo's ``order`` for rules that span this ball
    cold: Array  #: whether a rule of that order over the whole of v_esc would do worse
    round: bool  #: whether the halo is known to be isotropic about the centre, with no derivative that is not


class Halo(eqx.Module):
    """A Galactic-frame velocity distribution g that vanishes beyond ``v_esc`` (km/s). Subclass it for your own."""

    v_esc: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def density(self, v: ArrayLike) -> Array:
        """g in (km/s)^-3, (...), at Galactic velocities ``v`` (..., 3) in km/s."""

    @abc.abstractmethod
    def radon(self, w: ArrayLike, direction: ArrayLike) -> Array:
        """The integral of g over the plane v . direction = w, in (km/s)^-1; w (...) in km/s, direction (..., 3)."""

    @abc.abstractmethod
    def sample(self, key: Array, n: int) -> Array:
        """``n`` random velocities, (n, 3), in km/s."""

    @property
    def order(self) -> int:
        """The harmonic degree that resolves g, about 3 v_esc over its smallest dispersion; it sets quadratures."""
        return 24

    @property
    def narrowest(self) -> Array | None:
        """The smallest dispersion, in km/s, if it is known."""
        return None

    def core(self) -> Core | None:
        """The ball in which the mass lies, by its centre (3,) and radius in km/s, if it may be far below ``v_esc``."""
        return None

    def parts(self) -> tuple[tuple[Any, "Halo"], ...]:
        """Pairs of a weight and a halo that is smooth inside its own ``v_esc``, which add up to this one."""
        return ((1.0, self),)

    def mean_inverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        """The integral of g(v + v_lab) / |v| over |v| > v_min, in (km/s)^-1; v_min (...), v_lab (..., 3) in km/s."""
        return _mean_inverse_speed(self, *speed_arguments(v_min, v_lab))

    def transverse_radon(self, v_min: ArrayLike, direction: ArrayLike, v_lab: ArrayLike) -> Array:
        """The integral of g(u + v_lab) (u^2 - v_min^2) over the plane u . direction = v_min, in km/s.

        ``v_min`` (...), of either sign, and ``v_lab`` (..., 3) are in km/s, and broadcast with ``direction`` (..., 3).
        """
        return _transverse_radon(self, *transverse_arguments(v_min, direction, v_lab))

    def mean_transverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        """The integral of g(u + v_lab) (u^2 - v_min^2) / |u| over |u| > v_min, in km/s.

        ``v_min`` (...) and ``v_lab`` (..., 3), in km/s, broadcast. The integral of `transverse_radon` over directions
        is 2 pi times this.
        """
        return _mean_transverse_speed(self, *speed_arguments(v_min, v_lab))

    def speed_distribution(self, speed: ArrayLike) -> Array:
        """v^2 times the integral of g over directions, in (km/s)^-1, at the Galactic-frame ``speed`` (...) in km/s."""
        warn_if_unresolved(self, "the speed distribution")
        return _speed_distribution(self, _checks.non_negative(speed, "speed", "km/s"))


def warn_if_unresolved(halo: Halo, what: str, cores: bool = False) -> None:
    """Warn that ``what`` is inaccurate if a part is too narrow for its order; ``cores`` if it makes use of those."""
    if not _checks.is_concrete(halo):
        return
    for part in _leaves(halo):
        if part.narrowest is None:
            continue
        with jax.ensure_compile_time_eval():
            core, width = part.core() if cores else None, float(part.narrowest)
        span, order = (part.v_esc, part.order) if core is None else (core.radius, core.order)
        if (needed := 2 * min(float(span), float(part.v_esc)) / width) > order:
            message = (
                f"{what} is inaccurate: a {type(part).__name__} with a dispersion of {width:.3g} km/s needs an order "
                f"of {1.5 * needed:.0f} here, and has {order}"
            )
            _checks.warn(message)


def _leaves(halo: Halo) -> list[Halo]:
    """The halos of `Halo.parts`, found without computing their weights."""
    inner = [
        one for one in jax.tree.leaves(halo, lambda x: x is not halo and isinstance(x, Halo)) if isinstance(one, Halo)
    ]
    return [leaf for one in inner for leaf in _leaves(one)] or [halo]


def speed_arguments(v_min: ArrayLike, v_lab: ArrayLike) -> tuple[Array, Array]:
    v_min, v_lab = _checks.non_negative(v_min, "v_min", "km/s"), _checks.vectors(v_lab, "v_lab")
    _checks.broadcast(v_min=v_min.shape, v_lab=v_lab.shape[:-1])
    return v_min, v_lab


def radon_arguments(w: ArrayLike, direction: ArrayLike) -> tuple[Array, Array]:
    w, direction = _checks.finite(w, "w", "km/s"), _checks.directions(direction)
    _checks.broadcast(w=w.shape, direction=direction.shape[:-1])
    return w, direction


def transverse_arguments(v_min: ArrayLike, direction: ArrayLike, v_lab: ArrayLike) -> tuple[Array, Array, Array]:
    v_min = _checks.finite(v_min, "v_min", "km/s")
    direction = _checks.directions(direction)
    v_lab = _checks.vectors(v_lab, "v_lab")
    _checks.broadcast(v_min=v_min.shape, direction=direction.shape[:-1], v_lab=v_lab.shape[:-1])
    return v_min, direction, v_lab


def transverse_rows(v_min: Array, direction: Array, v_lab: Array) -> tuple[tuple[int, ...], tuple[Array, Array, Array]]:
    """The broadcast shape of the arguments of `Halo.transverse_radon`, and all three as rows."""
    direction, v_lab = jnp.broadcast_arrays(direction, v_lab)
    shape, rows = broadcast_points(v_min, direction)
    return shape, (*rows, broadcast_points(v_min, v_lab)[1][1])


def plane_coordinates(v_min: ArrayLike, direction: Array, v_lab: Array) -> tuple[Array, Array]:
    """The plane's Galactic offset, w = v_min + v_lab . direction, and the part of v_lab across ``direction``."""
    direction, v_lab = jnp.broadcast_arrays(direction, v_lab)
    along = jnp.sum(direction * v_lab, axis=-1)
    return jnp.add(*jnp.broadcast_arrays(v_min, along)), v_lab - along[..., None] * direction


def cosine_limit(w: Array, speed: Array, v_esc: Array | float) -> Array:
    """The cosine to v_lab at which w + speed x cosine reaches v_esc. The Radon transform has a kink there."""
    moving = speed > 1e-9
    return jnp.where(moving, jnp.clip((v_esc - w) / jnp.where(moving, speed, 1.0), -1.0, 1.0), 1.0)


def _integral_over_directions(halo: Halo, v_min: Array, v_lab: Array) -> Array:
    cosines, _, azimuths = sphere_axes(2 * halo.order + 8)
    # The axis is only a choice of coordinates; at rest any will do.
    moving = (v_lab**2).sum(-1, keepdims=True) > 1e-18
    axis = jnp.where(moving, v_lab, jnp.array([[0.0, 0.0, 1.0]]))
    length = jnp.linalg.norm(axis, axis=-1)
    speed = jnp.where(moving[:, 0], length, 0.0)
    low, high = -cosine_limit(-v_min, speed, halo.v_esc), cosine_limit(v_min, speed, halo.v_esc)
    t, weights = gauss(len(cosines) + 8, low, high)
    sine = jnp.sqrt(jnp.maximum(1 - t * t, 1e-30))[..., None]
    ring = sine * jnp.cos(azimuths)[None, None], sine * jnp.sin(azimuths)[None, None], t[..., None]
    local = jnp.stack(jnp.broadcast_arrays(*ring), -1)
    q = jnp.einsum("btpi,bij->btpj", local, frame(axis / length[:, None]), precision="highest")
    w = v_min[:, None, None] + (q * v_lab[:, None, None]).sum(-1)
    return (weights * halo.radon(w, q).mean(-1)).sum(-1)


@jax.jit
def _mean_inverse_speed(halo: Halo, v_min: Array, v_lab: Array) -> Array:
    def block(v_min: Array, v_lab: Array) -> Array:
        parts = [weight * _integral_over_directions(part, v_min, v_lab) for weight, part in halo.parts()]
        return jnp.stack(parts).sum(0)

    return map_points(block, v_min, v_lab, max(1, 8192 // halo.order**2))


def disc_rule(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (2 ``rings``^2, 2) of the unit disc, and their areas."""
    radii, weights = gauss(rings, 0.0, 1.0)
    count = 2 * rings
    # Turning each ring by the golden ratio keeps the rings from meeting the cell walls of a grid in step.
    angles = 2 * np.pi * (np.arange(count) + 0.618034 * np.arange(rings)[:, None]) / count
    points = radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return points.reshape(-1, 2), np.repeat(2 * np.pi * radii * weights / count, count)


def _integral_over_planes(halo: Halo, v_min: Array, direction: Array, v_lab: Array) -> Array:
    disc, areas = disc_rule(halo.order + 8)
    w, across = plane_coordinates(v_min, direction, v_lab)
    square = (halo.v_esc - w) * (halo.v_esc + w)
    radius = jnp.sqrt(jnp.where(square > 0, square, 1.0))
    offsets = radius[:, None, None] * jnp.einsum("pi,bij->bpj", disc, frame(direction)[:, :2], precision="highest")
    v = jnp.where(square > 0, w, 0.0)[:, None, None] * direction[:, None] + offsets
    values = halo.density(v) * jnp.sum((offsets - across[:, None]) ** 2, axis=-1)
    return jnp.where(square > 0, square * jnp.matmul(values, areas, precision="highest"), 0.0)


@jax.jit
def _transverse_radon(halo: Halo, v_min: Array, direction: Array, v_lab: Array) -> Array:
    def block(*rows: Array) -> Array:
        return jnp.stack([weight * _integral_over_planes(part, *rows) for weight, part in halo.parts()]).sum(0)

    shape, rows = transverse_rows(v_min, direction, v_lab)
    return map_blocks(block, rows, max(1, 16384 // halo.order**2)).reshape(shape)


def _integral_along_rays(halo: Halo, v_min: Array, v_lab: Array) -> Array:
    rule = rays(v_min, v_lab, halo.v_esc, halo.order + 8, jnp.zeros(3), halo.v_esc)
    length = rule.far - rule.near

    @jax.checkpoint
    def at(share: Array) -> Array:
        u = rule.near + share * length
        density = halo.density(v_lab + u[..., None] * rule.directions)
        return jnp.sum(jnp.where(length > 0, rule.weights * length * density * u * (u - v_min) * (u + v_min), 0.0))

    shares, weights = gauss(halo.order + 8, 0.0, 1.0)
    return jnp.sum(weights * jax.lax.map(at, shares))


@jax.jit
def _mean_transverse_speed(halo: Halo, v_min: Array, v_lab: Array) -> Array:
    @jax.checkpoint
    def at(pair: tuple[Array, Array]) -> Array:
        return jnp.stack([weight * _integral_along_rays(part, *pair) for weight, part in halo.parts()]).sum()

    shape, pairs = broadcast_points(v_min, v_lab)
    return jax.lax.map(at, pairs).reshape(shape)


@jax.jit
def _speed_distribution(halo: Halo, speed: Array) -> Array:
    directions, weights = sphere(2 * halo.order)

    def at(v: Array) -> Array:
        return v**2 * (halo.density(v * directions) * weights).sum()

    return jax.lax.map(at, speed.ravel()).reshape(speed.shape)


def grid_densities(grid: BallGrid, radius: Array, function: Any) -> Array:
    """A halo's density, or a function of velocity, on ``grid`` scaled to ``radius``: (shells, Q)."""
    if hasattr(function, "on_grid"):
        return function.on_grid(grid, radius)
    return getattr(function, "density", function)(radius * grid.points)


def total_variation(first: Halo, second: Halo) -> Array:
    """Half the integral of |first - second|, each scaled to unit norm: 0 for equal halos and 1 for disjoint ones."""
    for halo in (first, second):
        warn_if_unresolved(halo, "the total variation distance")
    return _total_variation(first, second)


@jax.jit
def _total_variation(first: Halo, second: Halo) -> Array:
    grid = BallGrid.resolving(2 * max(first.order, second.order) + 32)
    radius = jnp.maximum(first.v_esc, second.v_esc)
    a, b = (grid.weights * grid_densities(grid, radius, halo) for halo in (first, second))
    return jnp.abs(a / a.sum() - b / b.sum()).sum() / 2
