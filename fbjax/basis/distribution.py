"""What every velocity distribution can do."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import map_points
from fbjax._numerics.quadrature import frame, gauss, sphere, sphere_axes
from fbjax.basis.grid import BallGrid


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
