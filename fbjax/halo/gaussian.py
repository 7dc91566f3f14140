"""An anisotropic, off-centre Gaussian cut at the escape speed: streams, a dark disk, the sausage."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import erfc
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import broadcast_points
from fbjax._numerics.quadrature import frame, gauss
from fbjax.basis import rays
from fbjax.basis.distribution import Core, Halo, plane_coordinates
from fbjax.halo.base import LEAST_ACCEPTANCE, FormulaHalo, draw_inside, resolving_order
from fbjax.halo.cut_normal import MOMENT_REACH, REACH, in_ball, in_disc, normal_density, spread_in_disc

_CORE = 7.0  # standard deviations; 1e-10 of the mass lies beyond
_CLEAR = 4.5  # a cut that is this many standard deviations away need not be an end of a quadrature


class GaussianHalo(FormulaHalo):
    """g(v) = product over axes of Normal(v_i; mean_i, dispersion_i) / N for |v| < v_esc; g integrates to 1.

    ``mean`` (3,) and ``dispersion``, (3,) or one number for all axes, describe the Gaussian before the cut, in km/s on
    Galactic axes. ``order`` overrides the harmonic degree that quadratures over this halo resolve. Projections and
    measured rates follow a cold stream by themselves, so they need it only if the dispersions are traced or varied,
    and may come to differ by more than a factor of 3.

    Example:
        >>> import jax, fbjax as fb
        >>> stream = fb.GaussianHalo(mean=(0.0, 100.0, -280.0), dispersion=20.0)
        >>> stream.sample(jax.random.key(0), 1000).shape
        (1000, 3)
    """

    mean: Array
    dispersion: Array
    v_esc: Array
    order: int = eqx.field(static=True, default=48)
    core_order: int = eqx.field(static=True, default=48)

    def __init__(self, mean: ArrayLike, dispersion: ArrayLike, v_esc: ArrayLike = 544.0, *, order: int | None = None):
        self.mean = _checks.finite(mean, "mean", "km/s", (3,))
        self.dispersion = _checks.positive(dispersion, "dispersion", "km/s")
        if self.dispersion.shape not in ((), (3,)):
            raise ValueError(f"dispersion must be one number or three, got shape {self.dispersion.shape}")
        self.v_esc = _checks.positive(v_esc, "v_esc", "km/s", ())
        self.order = resolving_order(order, self.v_esc, self.dispersion, floor=48)
        self.core_order = self.order
        if _checks.is_concrete(self.mean, self.dispersion, self.v_esc):
            centre, widths, limit = map(np.asarray, (self.mean, self.dispersion, self.v_esc))
            _require_bound(centre, widths, limit)
            if _is_clear(centre, widths, limit) and self.order <= resolving_order(None, limit, widths, floor=48):
                self.core_order = min(self.order, resolving_order(None, _CORE * widths.max(), widths, floor=48))

    @property
    def widths(self) -> Array:
        """The dispersion along each axis, (3,) in km/s."""
        return jnp.broadcast_to(self.dispersion, (3,))

    @property
    def narrowest(self) -> Array:
        """The smallest dispersion, km/s."""
        return np.min(np.asarray(self.dispersion)) if _checks.is_concrete(self) else self.dispersion.min()

    def core(self) -> Core:
        """The ball about the mean whose radius, km/s, is seven of the largest dispersion."""
        values = self.mean, self.dispersion, self.v_esc
        mean, widths, v_esc = jax.device_get(values) if _checks.is_concrete(values) else stop_gradient(values)
        # A rule that the cut runs through is the lesser evil only when the whole ball is far from resolved.
        cold = 3 * v_esc / widths.min() > self.core_order * (2 - _is_clear(mean, widths, v_esc))
        return Core(
            mean, _CORE * widths.max(), self.core_order, cold, _checks.is_concrete(values) and not np.ptp(widths)
        )

    def bound_fraction(self) -> Array:
        """N, the share of the uncut Gaussian that is slower than v_esc."""
        return _in_ball(self.v_esc, self.mean, self.widths)

    def mean_inverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        """The integral of g(v) / |v - v_lab| over |v - v_lab| > v_min, in (km/s)^-1; v_min (...,), v_lab (..., 3)."""
        v_lab = _checks.vectors(v_lab, "v_lab")
        if _checks.is_concrete(v_lab, self.v_esc) and (np.linalg.norm(v_lab, axis=-1) > float(self.v_esc)).any():
            return Halo.mean_inverse_speed(self, v_min, v_lab)  # rays that graze the cut converge slowly
        return super().mean_inverse_speed(v_min, v_lab)

    def _density(self, v: Array) -> Array:
        x, y, z = (v[..., k] for k in range(3))  # XLA does not fuse a sum over so short an axis
        return jnp.where(x * x + y * y + z * z < self.v_esc**2, self._peak() * jnp.exp(log_bell(self, x, y, z)), 0.0)

    def _radon(self, w: Array, direction: Array) -> Array:
        return self._over_plane(w, frame(direction), in_disc)

    def _transverse_radon(self, v_min: Array, direction: Array, v_lab: Array) -> Array:
        direction, v_lab = jnp.broadcast_arrays(direction, v_lab)
        axes = frame(direction)
        lab = jnp.sum(axes[..., 0, :] * v_lab, axis=-1), jnp.sum(axes[..., 1, :] * v_lab, axis=-1)
        return self._over_plane(plane_coordinates(v_min, direction, v_lab)[0], axes, partial(spread_in_disc, lab))

    def _over_plane(self, w: Array, axes: Array, over_disc: Callable[..., Array]) -> Array:
        """The uncut Gaussian's Radon transform, times a mean over the bound part of the plane, such as `in_disc`."""
        x, y, z = jnp.unstack(axes, axis=-2)

        def moment(a: Array, b: Array) -> Array:
            return jnp.sum(a * b * self.widths**2, axis=-1)

        xz, yz, zz = moment(x, z), moment(y, z), moment(z, z)
        offset = w - jnp.sum(z * self.mean, axis=-1)
        mean = jnp.sum(x * self.mean, axis=-1) + xz * offset / zz, jnp.sum(y * self.mean, axis=-1) + yz * offset / zz
        covariance = moment(x, x) - xz * xz / zz, moment(x, y) - xz * yz / zz, moment(y, y) - yz * yz / zz
        square = (self.v_esc - w) * (self.v_esc + w)
        bound = over_disc(jnp.sqrt(jnp.where(square > 0, square, 1.0)), mean, covariance)
        return jnp.where(square > 0, normal_density(offset, jnp.sqrt(zz)) * bound, 0.0) / self.bound_fraction()

    def _mean_inverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        return self._at_pairs(self._along_rays, v_min, v_lab)

    def _mean_transverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        return self._at_pairs(self._transverse_along_rays, v_min, v_lab)

    def _at_pairs(self, integral: Callable[[Array, Array], Array], v_min: Array, v_lab: Array) -> Array:
        shape, pairs = broadcast_points(v_min, v_lab)
        flux = jax.lax.map(jax.checkpoint(lambda pair: integral(*pair)), pairs)
        return self._peak() * flux.reshape(shape)

    def _sample(self, key: Array, n: int) -> Array:
        return draw_inside(key, n, self.v_esc, lambda key: self.mean + self.widths * jax.random.normal(key, (n, 3)))

    def _peak(self) -> Array:
        return 1 / ((2 * math.pi) ** 1.5 * jnp.prod(self.widths) * self.bound_fraction())

    def _on_rays(self, n: Array, v_lab: Array) -> tuple[Array, Array, Array]:
        """Along v_lab + r n, exp(-chi^2 / 2) is height x exp(-curvature (r - closest)^2 / 2). These three."""
        centre = (self.mean - v_lab) / self.widths
        curvature = jnp.sum((n / self.widths) ** 2, axis=-1)
        closest = jnp.sum(n / self.widths * centre, axis=-1) / curvature
        return jnp.exp((curvature * closest**2 - jnp.sum(centre**2)) / 2), curvature, closest

    def _along_rays(self, v_min: Array, v_lab: Array) -> Array:
        """The integral over directions n of the integral of r exp(-chi^2(v_lab + r n) / 2) from v_min to the cut."""
        n, weights = self._rays(v_min, v_lab)
        near, far = rays.chords(n, v_min, v_lab, self.v_esc)
        height, curvature, closest = self._on_rays(n, v_lab)
        scale = jnp.sqrt(curvature / 2)

        def beyond(r: Array) -> Array:
            z = scale * (r - closest)
            return jnp.exp(-(z**2)) / curvature + closest * math.sqrt(math.pi) / (2 * scale) * erfc(z)

        return jnp.maximum(jnp.sum(weights * height * (beyond(near) - beyond(far))), 0.0)

    def _transverse_along_rays(self, v_min: Array, v_lab: Array) -> Array:
        """The same for r (r^2 - v_min^2) in place of r."""
        rule = rays.rays(v_min, v_lab, self.v_esc, self.core_order, self.mean, MOMENT_REACH * jnp.max(self.widths))
        height, curvature, closest = self._on_rays(rule.directions, v_lab)
        scale = jnp.sqrt(curvature / 2)
        excess = (closest - v_min) * (closest + v_min)

        def beyond(r: Array) -> Array:
            z = scale * (r - closest)
            ends = (r * (r + closest) + excess + 2 / curvature) * jnp.exp(-(z**2)) / curvature
            return ends + closest * (excess + 3 / curvature) * math.sqrt(math.pi) / (2 * scale) * erfc(z)

        terms = jnp.where(rule.far > rule.near, height * (beyond(rule.near) - beyond(rule.far)), 0.0)
        return jnp.maximum(jnp.sum(rule.weights * terms), 0.0)

    def _rays(self, v_min: Array, v_lab: Array) -> tuple[Array, Array]:
        """A rule over the directions from the lab that point at the Gaussian and leave the ball beyond v_min."""
        speed, axes = rays.axes_to_origin(v_lab)
        polar, azimuth, cone, half_turn = rays.view_of_ball(axes, self.mean - v_lab, REACH * jnp.max(self.widths))
        # The integrand has a kink where the ray leaves the ball at v_min, so the rule ends there.
        cosine = (v_min**2 + speed**2 - self.v_esc**2) / (2 * speed * jnp.maximum(v_min, 1e-9))
        inside = jnp.abs(cosine) < 1
        last = jnp.where(inside, jnp.arccos(jnp.where(inside, cosine, 0.0)), jnp.where(cosine > 0, 0.0, jnp.pi))
        last = jnp.where(speed < self.v_esc, last, jnp.pi / 2)
        first = jnp.maximum(polar - cone, 0.0)
        theta, weights = gauss(self.order + 8, first, jnp.maximum(jnp.minimum(polar + cone, last), first))
        count = 2 * self.order
        n = rays.fan(axes, theta, azimuth, half_turn, count)
        return n, (weights * jnp.sin(theta) * 2 * half_turn / count)[:, None]


def log_bell(halo: GaussianHalo, x: Array, y: Array, z: Array) -> Any:
    """The log of the Gaussian with a peak of 1 and no cut, at the velocity with these components."""
    return -0.5 * sum(((u - halo.mean[k]) / halo.widths[k]) ** 2 for k, u in enumerate((x, y, z)))


_in_ball = jax.jit(in_ball)


def _is_clear(mean: Any, dispersion: Any, v_esc: Any) -> Any:
    """Whether the cut removes next to nothing."""
    return (mean**2).sum() ** 0.5 + _CLEAR * dispersion.max() < v_esc


def _require_bound(mean: np.ndarray, dispersion: np.ndarray, v_esc: np.ndarray) -> None:
    """Refuse a Gaussian that is almost wholly unbound."""
    if np.linalg.norm(mean) + 0.5 * dispersion.max() < v_esc:  # surely bound enough, and nothing need be compiled
        return
    with jax.core.eval_context():
        fraction = float(_in_ball(v_esc, mean, np.broadcast_to(dispersion, 3)))
    if fraction < LEAST_ACCEPTANCE:
        raise ValueError(
            f"only {fraction:.1e} of a Gaussian with mean {mean} and dispersion {dispersion} km/s is slower than "
            f"v_esc = {v_esc} km/s; at least {LEAST_ACCEPTANCE} must be"
        )
