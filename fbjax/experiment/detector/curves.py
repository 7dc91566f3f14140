"""The ways to give a property of a detector: constants, and tables and functions of the true or measured energy."""

import functools
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.quadrature import gauss
from fbjax._numerics.sample_rules import two_point_rule
from fbjax.recoil.target import Target

LEAST_ENERGY, MOST_ENERGY = 1e-12, 1e7  # keV
_PER_EVENT_BINS = 8
_ISOTROPIC_ANGLE = 57.0  # degrees: one radian, as published tables round it


class Table(eqx.Module):
    """``values`` (K,) at the increasing true ``energy`` (K,), in keV, joined by straight lines.

    An experiment refuses a table that does not cover the energies that it needs, unless ``hold_ends`` keeps the first
    and last values beyond the ends.

    Example:
        >>> import fbjax as fb
        >>> efficiency = fb.Table([3.0, 11.0], [0.25, 0.75], hold_ends=True)
        >>> print(efficiency([7.0, 50.0]))
        [0.5  0.75]
    """

    energy: Array
    values: Array
    hold_ends: bool = eqx.field(static=True)

    def __init__(self, energy: ArrayLike, values: ArrayLike, hold_ends: bool = False):
        self.energy = _checks.non_negative(energy, "a table's energy", "keV")
        if self.energy.ndim != 1 or self.energy.size < 2:
            raise ValueError(f"a table's energy must be a list of at least 2 values, got shape {self.energy.shape}")
        _checks.require(self.energy, "a table's energy", lambda x: np.diff(x, prepend=-1) > 0, "increasing")
        unit = "deg" if getattr(getattr(values, "unit", None), "physical_type", None) == "angle" else ""
        self.values = _checks.finite(values, "a table's values", unit, self.energy.shape)
        self.hold_ends = bool(hold_ends)

    def __call__(self, energy: ArrayLike) -> Array:
        """The value at ``energy`` (...), in keV."""
        energy = _checks.finite(energy, "energy", "keV")
        if _checks.is_concrete(energy) and energy.size:
            self.require_cover(np.asarray(energy).min(), np.asarray(energy).max(), "the table")
        return self.held(energy)

    def held(self, energy: ArrayLike) -> Array:
        """The value at ``energy`` (...) in keV, with the end values held whatever ``hold_ends`` says."""
        energy = jnp.asarray(energy)
        if self.energy.size > 12:
            return jnp.interp(energy, self.energy, self.values)
        # A sum of ramps needs no search, which makes it several times faster for a short table.
        x, y, total = self.energy, self.values, self.values[0]
        for k in range(self.energy.size - 1):
            total = total + (y[k + 1] - y[k]) * jnp.clip((energy - x[k]) / (x[k + 1] - x[k]), 0.0, 1.0)
        return total

    def require_cover(self, low: float, high: float, name: str, why: str = "", unit: str = "keV") -> None:
        """Refuse to extrapolate from ``low`` to ``high``, in ``unit``. The error gives ``name`` and ``why``."""
        if self.hold_ends or not _checks.is_concrete(self.energy):
            return
        first, last = np.asarray(self.energy)[[0, -1]]
        if low < first * (1 - 1e-12) or high > last * (1 + 1e-12):
            raise ValueError(
                f"{name} covers {first:g} to {last:g} {unit}, but {low:.4g} to {high:.4g} {unit} is needed{why}: "
                "extend it, or set hold_ends=True to keep its end values"
            )


class Concentration(eqx.Module):
    """An angular resolution given as the von Mises-Fisher ``kappa``: a constant or a `Table`.

    Unlike a width, it can say that there is no directional information: kappa = 0.
    """

    kappa: Array | Table

    def __init__(self, kappa: ArrayLike | Table):
        self.kappa = kappa if isinstance(kappa, Table) else _checks.finite(kappa, "kappa", "", ())
        values = self.kappa.values if isinstance(self.kappa, Table) else self.kappa
        _checks.require(values, "kappa", lambda x: x >= 0, "zero or positive")

    @classmethod
    def from_mean_axis_angle(cls, energy: ArrayLike, degrees: ArrayLike, hold_ends: bool = False) -> "Concentration":
        """From a table of the mean angle between the true and measured axes. 57 degrees or more is kappa = 0.

        ``degrees`` (K,) are given at the true ``energy`` (K,) in keV. ``hold_ends`` is as for `Table`.
        """
        angles = _checks.positive(degrees, "the mean angle between axes", "deg")
        _checks.require(angles, "the mean angle between axes", lambda x: (x >= 0.1) & (x <= 58), "0.1 to 58 degrees")
        xp: Any = np if _checks.is_concrete(angles) else jnp  # NumPy spares a compilation
        kappa = _kappa_of_mean_axis_angle(xp.asarray(angles), xp)
        return cls(Table(energy, kappa, hold_ends))


def _mean_axis_angle(log_kappa: Any, xp: Any = jnp) -> Any:
    """In degrees, (...)."""
    kappa = xp.exp(log_kappa)[..., None]
    nodes, weights = gauss(48, 0.0, 1.0)
    angle = nodes * xp.minimum(np.pi / 2, 8 / xp.sqrt(kappa))
    density = xp.exp(kappa * (xp.cos(angle) - 1)) + xp.exp(-kappa * (xp.cos(angle) + 1))
    return xp.degrees(xp.average(angle, axis=-1, weights=weights * xp.sin(angle) * density))


def _kappa_of_mean_axis_angle(degrees: Any, xp: Any) -> Any:
    """By bisection in log kappa. In JAX a step of Newton's method follows, which carries the derivative."""
    wanted = xp.minimum(degrees, _ISOTROPIC_ANGLE)

    def halve(log_kappa: Any, step: Any) -> Any:
        return log_kappa + xp.where(_mean_axis_angle(log_kappa, xp) > wanted, step, -step)

    steps, start = 8.0 * 0.5 ** np.arange(56), np.zeros(wanted.shape)
    if xp is np:
        log_kappa = functools.reduce(halve, steps, start)
    else:
        log_kappa = jax.lax.stop_gradient(jax.lax.scan(lambda *pair: (halve(*pair), None), start, steps)[0])
        angle, slope = jax.jvp(_mean_axis_angle, (log_kappa,), (jnp.ones_like(log_kappa),))
        log_kappa += (wanted - angle) / slope
    return xp.where(degrees < _ISOTROPIC_ANGLE, xp.exp(log_kappa), 0.0)


class PerEvent(eqx.Module):
    """A property that each event carries itself, distributed over ``values`` (K,) with these ``weights``.

    The values are fractions for the energy resolution, degrees for the angular one, and probabilities for head-tail.

    The distribution is that of all events, before the cut on measured energy, and does not depend on the energy.
    More than 16 values, such as a calibration sample, are replaced by 16 with the same local moments.
    """

    values: Array
    weights: Array

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None):
        unit = "deg" if getattr(getattr(values, "unit", None), "physical_type", None) == "angle" else ""
        values = _checks.positive(values, "per-event values", unit)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"per-event values must be a list, got shape {values.shape}")
        weights = _checks.non_negative(
            np.ones(values.size) if weights is None else weights, "weights", "", values.shape
        )
        if not _checks.is_concrete(values, weights):
            self.values, self.weights = values, weights / jnp.sum(weights)
            return
        sizes, shares = np.asarray(values), np.asarray(weights)
        if not shares.sum() > 0:
            raise ValueError("the weights of per-event values must not all be zero")
        if sizes.size > 2 * _PER_EVENT_BINS:
            shares, logarithm = two_point_rule(np.log(sizes), shares, np.log(sizes)[:, None], _PER_EVENT_BINS)
            sizes = np.minimum(np.exp(logarithm[:, 0]), sizes.max())  # rounding must not take a probability past 1
        self.values, self.weights = _checks.finite(sizes, "values"), _checks.finite(shares / shares.sum(), "weights")


class Measured(eqx.Module):
    """A property of a response that is given against the measured energy, as groups publish it.

    For a recoil of true energy E it is read at Q(E) E, with that species' quenching and ``quenching_scale``. That is
    the mean measured energy, before the energy resolution. With no quenching, it is the true energy.

    Args:
        curve: a `Table` or JAX function of the measured energy in keVee, or a `Concentration` that holds such a table.
        unit: "keVee" has a response with no quenching refuse the curve. None is whichever the response measures.

    Example:
        >>> import fbjax as fb
        >>> efficiency = fb.Measured(fb.Table([1.0, 3.0], [0.0, 1.0], hold_ends=True))
        >>> response = fb.Response(efficiency=efficiency, quenching=0.25)
        >>> print(response.efficiency_at(fb.Target("F19"), 8.0))  # 8 keV is measured as 2 keVee
        0.5
    """

    curve: Any
    unit: str | None = eqx.field(static=True)

    def __init__(self, curve: Any, unit: str | None = None):
        if not callable(curve) and not isinstance(curve, Concentration):
            raise TypeError(
                f"Measured takes one Table, function or Concentration, got {curve!r:.80}. In a dict by species or a "
                "BlurMixture, wrap each curve by itself"
            )
        self.curve = as_curve(curve, "a Measured curve", "")
        self.unit = None if unit is None else _checks.choice(unit, "a Measured curve's unit", ("keVee",))


class TwoEnergies(NamedTuple):
    """The two energies of recoils, against either of which a curve may be given."""

    true: Any
    measured: Any

    def argument(self, curve: Any) -> Any:
        """The one at which this curve is read."""
        return self.measured if isinstance(curve, Measured) else self.true


def unwrapped(curve: Any) -> Any:
    """A curve, without the `Measured` that may be round it."""
    return curve.curve if isinstance(curve, Measured) else curve


class Function(eqx.Module):
    """A plain function of the energy, wrapped so that it can be an argument of `jax.jit`."""

    function: Callable[[Array], ArrayLike] = eqx.field(static=True)

    def __call__(self, energy: Array) -> ArrayLike:
        return self.function(energy)


def as_curve(value: Any, name: str, unit: str) -> Any:
    """``value`` as a scalar array or a callable pytree."""
    if isinstance(value, Concentration | Measured | PerEvent):
        return value
    if not callable(value):
        return _checks.finite(value, name, unit, ())
    curve: Any = value if isinstance(value, eqx.Module | jax.tree_util.Partial) else Function(value)
    try:
        shape = jax.eval_shape(lambda energy: jnp.asarray(curve(energy)), np.ones((2, 3))).shape
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"the function given as {name} must be written with jax.numpy, or given as a Table") from error
    if shape not in ((), (2, 3)):
        raise ValueError(f"the function given as {name} must keep the shape of its energies, but (2, 3) gave {shape}")
    return curve


def curve_at(curve: Any, energy: Array) -> Array:
    """A curve at ``energy`` (...); a constant stays a scalar."""
    if isinstance(curve, Table):
        return curve.held(energy)
    return jnp.asarray(curve(energy) if callable(curve) else curve, dtype=float)


def value_at(curve: Any, energies: TwoEnergies) -> Array:
    """`curve_at` of a curve that may be `Measured`."""
    return curve_at(unwrapped(curve), energies.argument(curve))


def species_keys(given: Mapping[str, Any], target: Target, name: str, advice: str = "") -> list[str]:
    """The key in ``given`` for each isotope: its own, or else its element's. ``advice`` is for one that has neither."""
    keys = [one if one in given else element for one, element in zip(target.names, target.elements, strict=True)]
    if missing := sorted(set(keys) - set(given)):
        raise ValueError(
            f"{name} is given for {', '.join(given)}, but the target also has {', '.join(missing)}{advice}"
        )
    return keys


def by_species(function: Callable[[Any, Any], Array], curves: list[Any], energy: Any) -> Array:
    """``function(curve, energy)`` for each of S ``curves``. The species are the last axis of energy and result."""
    energy = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*jnp.shape(leaf)[:-1], len(curves))), energy)
    if len({(jax.tree.structure(one), *map(jnp.shape, jax.tree.leaves(one))) for one in curves}) == 1:
        return jax.vmap(function, (0, -1), -1)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *curves), energy)
    values = [function(curve, jax.tree.map(itemgetter((..., k)), energy)) for k, curve in enumerate(curves)]
    return jnp.stack(jnp.broadcast_arrays(*values), axis=-1)


def sampled(curve: Any, energy: np.ndarray) -> np.ndarray | None:
    """A curve's values on the host, or None if it holds or closes over a traced value."""
    with jax.ensure_compile_time_eval():
        values = curve_at(curve, jnp.asarray(energy))
    return np.broadcast_to(values, energy.shape) if _checks.is_concrete(values) else None


def varying(tree: Any) -> list[Any]:
    """Every table and function in a pytree."""
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=callable) if callable(leaf)]


def by_scale(tree: Any) -> TwoEnergies:
    """The `varying` curves of a pytree in two lists: against the true energy, and `Measured`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: callable(node) or isinstance(node, Measured))
    return TwoEnergies(list(filter(callable, nodes)), varying([node for node in nodes if isinstance(node, Measured)]))


def tables(tree: Any) -> list[Table]:
    """Every table in a pytree, against either energy."""
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Table)) if isinstance(leaf, Table)]
