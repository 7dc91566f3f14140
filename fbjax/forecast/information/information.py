"""An information matrix, and the errors and eigenmodes that follow from it."""

import operator
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.expansion import Basis, Expansion
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.rates.signal_notes import DIVERGENT
from fbjax.forecast.information import halo_summaries, pseudo_inverse
from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.validity import DIVERGENT_REASON, with_notes
from fbjax.halo.mixture import Mixture


class Estimate(NamedTuple):
    """A quantity at the truth, and its forecast standard error, which is infinite if it is unconstrained."""

    value: Array
    error: Array


class Eigenmodes(eqx.Module):
    """The independently measured changes of the halo, best measured first. ``modes[k]`` is an `Expansion`.

    Attributes:
        coefficients: (P, P), a mode a row, each with the same integral of its square as the truth's projection.
        errors: (P,) the standard error on the amount of each; 0.01 is a change of 1% of the halo. Infinite if unseen.
    """

    basis: Basis
    coefficients: Array
    errors: Array

    def __len__(self) -> int:
        return self.basis.size

    def __getitem__(self, index: int) -> Expansion:
        return Expansion(self.basis, self.coefficients[range(len(self))[index]])


class Information(eqx.Module):
    """Fisher information on a basis's coefficients, if there is one, and then on the named parameters.

    Look at ``valid`` and ``message`` first. Every error allows for all the other parameters and nuisances, and is
    infinite, with the reason in ``unconstrained``, where the data and priors leave a quantity free.
    """

    joint: Array  # over the coefficients, the parameters, then the nuisances, with priors
    problem: Problem
    basis: Basis | None
    expected_count: Array
    diverges: Array  # for each row of ``joint``
    negative_rate: Array
    size: int = eqx.field(static=True)  # the rows that are not nuisances
    notes: tuple[str, ...] = eqx.field(static=True, default=(), converter=tuple)  # such as isotopes left out

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each row of ``matrix``."""
        return self._all_labels[: self.size]

    @property
    def matrix(self) -> Array:
        """The information (n, n) on the ``labels``, with priors added and nuisances marginalised.

        Its inverse, if it has one, is the covariance. Each parameter has the package's unit for it.
        """
        return self.joint if self.size == self.joint.shape[-1] else self._each(_marginal)

    @property
    def covariance(self) -> Array:
        """(n, n), as ``labels``. An unconstrained parameter has an infinite variance and no covariances."""
        return self._each(_covariance)[..., : self.size, : self.size]

    @property
    def errors(self) -> dict[str, Array]:
        """Standard errors by name, nuisances included; those of a basis are under "coefficients"."""
        return self._each(_errors)

    @property
    def unconstrained(self) -> tuple[dict[str, float], ...]:
        """Each direction that has no information, as the changes of the parameters along it, by name."""
        if self.joint.ndim > 2 or not _checks.is_concrete(self):
            raise TypeError("directions are named for one concrete information, not under jit or for a batch")
        matrix, units = map(np.asarray, self._each(_normalized))
        return pseudo_inverse.null_directions(matrix, units, self._all_labels)

    @property
    def divergent(self) -> tuple[str, ...]:
        """The parameters whose information is really infinite, so that their entries depend on the quadrature."""
        rows = np.unique(np.nonzero(np.asarray(self.diverges))[-1])
        labels = self._all_labels
        return tuple(labels[row] for row in rows)

    @property
    def valid(self) -> Array:
        """Whether events are expected, at a positive rate, and the information is finite. It may still be singular."""
        counted = (self.expected_count > 0) & (DIVERGENT not in self.notes)
        return counted & ~self.diverges.any(axis=-1) & ~self.negative_rate

    @property
    def message(self) -> str:
        """Why it is not valid, or what it leaves unconstrained."""
        if self.joint.ndim > 2:
            members = [jax.tree.map(operator.itemgetter(k), self).message for k in range(len(self.joint))]
            return "; ".join(f"{text} ({count} of {len(members)})" for text, count in Counter(members).items())
        if not self.expected_count > 0:
            return "no sensitivity: no events are expected"
        if self.negative_rate:
            return "the true rate is negative inside the energy range"
        if DIVERGENT in self.notes:
            return DIVERGENT_REASON
        if self.divergent:
            return (
                f"the information on {_listed(self.divergent)} diverges where the true rate falls to zero, so errors "
                "depend on the quadrature: add a background, or an energy resolution"
            )
        free = [" with ".join(list(direction)[:3]) for direction in self.unconstrained]
        return f"valid, but unconstrained: {_listed(free)}" if free else "valid"

    def __repr__(self) -> str:
        if not _checks.is_concrete(self) or self.joint.ndim > 2:
            return f"Information({_listed(self.labels)})"
        lines = [f"Information from {self.expected_count:.4g} events: {self.message}"]
        if self.basis is not None:
            lines.append(f"  {self.basis.size} coefficients, {self.modes_measured():.1f} modes measured to 10%")
        errors = np.sqrt(np.diag(self._each(_covariance)))[len(self.joint) - len(self.problem.labels) :]
        for label, value, error in zip(self.problem.labels, np.asarray(self.problem.nominal), errors, strict=True):
            lines.append(f"  {label} = {value:.4g}" + (f" +- {error:.2g}" if np.isfinite(error) else ", unconstrained"))
        return with_notes("\n".join(lines), self.notes)

    def with_prior(self, widths: Mapping[str, ArrayLike]) -> "Information":
        """With independent Gaussian priors added. ``widths`` has their standard deviations, named as in ``errors``.

        With a basis, ``{"modes": 0.1}`` holds every mode within 10% of the halo's size, the unit of `Eigenmodes`.
        """
        parameters = self.problem.parameters
        shapes = {name: x.shape[self.joint.ndim - 2 :] for name, x in parameters.nominal().items()}
        shapes |= {} if self.basis is None else {"coefficients": (self.basis.size,), "modes": (self.basis.size,)}
        given = {name: _checks.positive(width, f"the prior on {name}") for name, width in widths.items()}
        for name, width in given.items():
            if name not in shapes:
                raise ValueError(f"unknown parameter {name!r}: this information is on {', '.join(shapes)}")
            if width.shape not in ((), shapes[name]):
                raise ValueError(
                    f"the prior on {name} must be one number or have shape {shapes[name]}, got {width.shape}"
                )
        return eqx.tree_at(lambda old: old.joint, self, self._each(_with_priors, given))

    def propagate(self, function: Callable[[Any], Array]) -> Estimate:
        """Any JAX function of a model, which has ``halo``, ``wimp`` and ``experiments``, with its error.

        With a basis, ``halo`` is the truth's projection, whose norm varies with the rest.
        """
        return Estimate(*self._each(_propagate, jax.tree_util.Partial(function)))

    def speed_distribution(self, speed: ArrayLike) -> Estimate:
        """The distribution of Galactic-frame speeds, of unit norm, in s/km, at each ``speed`` (...) in km/s."""
        speed = _checks.non_negative(speed, "speed", "km/s")
        return self._of_the_halo(halo_summaries.speed_distribution, speed)

    def mean_velocity(self) -> Estimate:
        """(3,) in Galactic axes, km/s."""
        return self._of_the_halo(halo_summaries.mean_velocity)

    def anisotropy(self) -> Estimate:
        """beta = 1 - (sigma_y^2 + sigma_z^2) / (2 sigma_x^2), x being radial."""
        return self._of_the_halo(halo_summaries.anisotropy)

    def stream_fraction(self, component: int = -1) -> Estimate:
        """The share of one component of a true `Mixture`, by default the last.

        With a basis it is that of the mixture of the same components that is nearest to g in the mean square.
        """
        halo = self.problem.model.halo
        if not isinstance(halo, Mixture):
            raise ValueError(f"a stream's fraction needs a truth that is a Mixture, got a {type(halo).__name__}")
        count = len(halo.components)
        chosen = np.eye(count)[_checks.integer(component, "component", -count, count - 1)]
        if self.basis is not None:
            return Estimate(*self._each(_fitted_fraction, chosen))
        if not any(label.startswith("halo.fractions") for label in self.problem.labels):
            raise ValueError('the fractions are fixed in this information: add "halo.fractions" to its parameters')
        return self._of_the_halo(halo_summaries.fraction, chosen)

    def eigenmodes(self) -> Eigenmodes:
        """The eigenmodes of the information on the coefficients, with all other parameters marginalised."""
        return Eigenmodes(self._basis(), *self._each(_eigenmodes))

    def modes_measured(self, precision: ArrayLike = 0.1) -> Array:
        """The number of eigenmodes with an error below ``precision``, counted smoothly so that it has a gradient.

        A mode counts 1 / (1 + (error / precision)^2).
        """
        self._basis()
        return self._each(_modes_measured, _checks.positive(precision, "precision", shape=()))

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(self, *arguments)``, mapped over the members if this came out of `jax.vmap`."""
        if self.joint.ndim == 2:
            return function(unnamed(self), *arguments)
        return jax.vmap(lambda member: member._each(function, *arguments))(self)

    def _of_the_halo(self, function: Callable[..., Array], *arguments: Any) -> Estimate:
        if self.basis is None and not any(label.startswith("halo") for label in self.problem.labels):
            raise ValueError("the halo is fixed in this information: give fisher a basis, or parameters of the halo")
        return Estimate(*self._each(_propagate, jax.tree_util.Partial(function, *arguments)))

    def _basis(self) -> Basis:
        if self.basis is None:
            raise ValueError("eigenmodes need the information on a basis's coefficients: give fisher(..., basis=)")
        return self.basis

    @property
    def _all_labels(self) -> tuple[str, ...]:
        modes = () if self.basis is None else self.basis.modes
        return (*(f"g[n={n},l={l},m={m}]" for n, l, m in modes), *self.problem.labels)


@jax.jit
def _fitted_fraction(information: Information, chosen: Array) -> tuple[Array, Array]:
    basis, components = information._basis(), information.problem.model.halo.components
    templates = jnp.stack([basis.project(each).coefficients for each in components])
    return _propagate(information, jax.tree_util.Partial(halo_summaries.fitted_fraction, chosen, templates))


def _listed(names: Any) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _offset(information: Information) -> int:
    return 0 if information.basis is None else information.basis.size


@jax.jit
def _normalized(information: Information) -> tuple[Array, Array]:
    """The matrix in units that make it of order 1, and those units."""
    joint, offset, basis = information.joint, _offset(information), information.basis
    diagonal, typical = jax.lax.stop_gradient((jnp.diag(joint), information.problem.units))
    # A parameter with no effect still gets derivatives at the level of rounding.
    seen = diagonal[offset:] * typical**2 > 1e-24 * information.expected_count
    units = jnp.where(seen, jax.lax.rsqrt(jnp.where(seen, diagonal[offset:], 1.0)), typical)
    if basis is not None:
        # Orthonormal modes share one scale, so that those which are hardly seen stay small.
        weights = jax.lax.stop_gradient(basis.weights)
        largest = jnp.max(diagonal[:offset] / weights)
        units = jnp.concatenate([jax.lax.rsqrt(weights * jnp.where(largest > 0, largest, 1.0)), units])
    keep = jnp.concatenate([jnp.ones(offset, bool), seen])
    return jnp.where(jnp.outer(keep, keep), joint * jnp.outer(units, units), 0.0), units


def _schur(information: Information, size: int) -> Array:
    matrix, units = _normalized(information)
    return pseudo_inverse.marginalize(matrix, size) / jnp.outer(units[:size], units[:size])


@jax.jit
def _marginal(information: Information) -> Array:
    return _schur(information, information.size)


@jax.jit
def _covariance(information: Information) -> Array:
    matrix, units = _normalized(information)
    return pseudo_inverse.covariance(matrix, jnp.diag(units))


@jax.jit
def _errors(information: Information) -> dict[str, Array]:
    roots, offset = pseudo_inverse.root(jnp.diag(_covariance(information))), _offset(information)
    named = information.problem.parameters.unflatten(roots[offset:])
    return named | {"coefficients": roots[:offset]} if offset else named


@jax.jit
def _with_priors(information: Information, widths: dict[str, Array]) -> Array:
    """``joint`` with Gaussian priors added."""
    parameters, offset = information.problem.parameters, _offset(information)
    precisions = {name: width**-2.0 for name, width in widths.items()}
    named = {name: jnp.broadcast_to(precisions.get(name, 0.0), x.shape) for name, x in parameters.nominal().items()}
    coefficients = jnp.broadcast_to(precisions.get("coefficients", 0.0), (offset,))
    if "modes" in widths:
        coefficients += precisions["modes"] / _mode_sizes(information) ** 2
    return information.joint + jnp.diag(jnp.concatenate([coefficients, parameters.flatten(named)]))


def _projection(information: Information) -> Expansion:
    return information._basis().project(information.problem.model.halo)


@jax.jit
def _propagate(information: Information, function: Callable[[Any], Array]) -> tuple[Array, Array]:
    """A function of the model at the truth, and its standard error."""
    problem, basis, offset = information.problem, information.basis, _offset(information)

    def quantity(values: Array) -> tuple[Array, Array]:
        model = problem.at(values[offset:])
        if basis is not None:
            model = eqx.tree_at(lambda old: old.halo, model, Expansion(basis, values[:offset]))
        return jnp.ravel(value := jnp.asarray(function(model))), value

    truth = (
        problem.nominal if basis is None else jnp.concatenate([_projection(information).coefficients, problem.nominal])
    )
    jacobian, value = (jax.jacfwd if basis is None else jax.jacrev)(quantity, has_aux=True)(truth)
    matrix, units = _normalized(information)
    variance = jnp.diag(pseudo_inverse.covariance(matrix, jacobian * units[None]))
    return value, pseudo_inverse.root(variance).reshape(value.shape)


def _mode_sizes(information: Information) -> Array:
    """The coefficient at which each mode is as large as the truth's projection."""
    g = _projection(information)
    return jnp.sqrt(jnp.sum(g.basis.weights * g.coefficients**2) / g.basis.weights)


def _on_orthonormal_modes(information: Information) -> tuple[Array, Array]:
    sizes = _mode_sizes(information)
    return _schur(information, len(sizes)) * jnp.outer(sizes, sizes), sizes


@jax.jit
def _eigenmodes(information: Information) -> tuple[Array, Array]:
    """Their coefficients, a mode a row, and their errors."""
    matrix, sizes = _on_orthonormal_modes(information)
    values, vectors = jnp.linalg.eigh(matrix)
    values, modes = values[::-1], vectors.T[::-1]
    modes = modes * jnp.sign(jnp.take_along_axis(modes, jnp.abs(modes).argmax(axis=1)[:, None], axis=1))
    seen = values > pseudo_inverse.RANK_TOLERANCE * values[0]
    return modes * sizes[None], jnp.where(seen, jax.lax.rsqrt(jnp.where(seen, values, 1.0)), jnp.inf)


@jax.jit
def _modes_measured(information: Information, precision: Array) -> Array:
    matrix = precision**2 * _on_orthonormal_modes(information)[0]
    return jnp.trace(jnp.linalg.solve(matrix + jnp.eye(len(matrix)), matrix))
