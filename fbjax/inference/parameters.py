"""Parameters named by their path in a model, with their bounds and priors."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.compiling import outermost
from fbjax.experiment.backgrounds.binned import has_factors


class Free(eqx.Module):
    """A parameter to be fitted or sampled, in the package's units.

    Its prior is flat from ``low`` to ``high``, or flat in the logarithm if ``log``. ``mean`` and ``sigma`` add a
    Gaussian constraint, which counts as an outside measurement: fits use it too. A traced bound must be finite.

    Example:
        >>> import fbjax as fb
        >>> free = {"wimp.mass": fb.Free(10.0, 1000.0, log=True)}
        >>> print(free["wimp.mass"].quantile(0.5).round(-1))
        100.0
    """

    low: Array
    high: Array
    mean: Array | None
    sigma: Array | None
    log: bool = eqx.field(static=True)
    bounded: tuple[bool, bool] = eqx.field(static=True)

    def __init__(
        self,
        low: float = -np.inf,
        high: float = np.inf,
        log: bool = False,
        mean: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
    ):
        if hasattr(low, "unit") or hasattr(high, "unit"):
            raise TypeError(f"the bounds of Free are plain numbers in the package's units, got {low} and {high}")
        if _checks.is_concrete(low, high):
            if not float(low) < float(high):
                raise ValueError(f"a free parameter needs low < high, got {low} and {high}")
            if log and not 0 < float(low) < float(high) < np.inf:
                raise ValueError(f"a logarithmic prior needs positive, finite bounds, got {low} and {high}")
        if (mean is None) != (sigma is None):
            raise ValueError("a Gaussian constraint needs both mean and sigma")
        self.low = _bound(low)
        self.high = _bound(high)
        self.mean = None if mean is None else _checks.finite(mean, "mean")
        self.sigma = None if sigma is None else _checks.positive(sigma, "sigma")
        self.log = bool(log)
        self.bounded = (_is_finite(self.low), _is_finite(self.high))

    @property
    def proper(self) -> bool:
        """Whether the prior can be normalised."""
        return all(self.bounded) or self.sigma is not None

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The prior's quantiles at ``probability`` (...), broadcast against ``mean`` and ``sigma``."""
        if not self.proper:
            raise ValueError(f"a flat prior from {self.low} to {self.high} cannot be normalised: bound or constrain it")
        low, high = float(self.low), float(self.high)

        def one(p: float, mean: float, sigma: float) -> float:
            centre = np.clip(mean, low, high)
            x = (np.geomspace if self.log else np.linspace)(
                max(low, centre - 8 * sigma), min(high, centre + 8 * sigma), 4001
            )
            density = np.exp(0.5 * (((centre - mean) / sigma) ** 2 - ((x - mean) / sigma) ** 2))
            cumulative = np.cumsum(density) - (density + density[0]) / 2
            return np.interp(p * cumulative[-1], cumulative, x)

        gaussian = (0.0, np.inf) if self.sigma is None else (np.asarray(self.mean), np.asarray(self.sigma))
        return np.vectorize(one)(probability, *gaussian)

    def _limits(self) -> tuple[Array, Array]:
        return (jnp.log(self.low), jnp.log(self.high)) if self.log else (self.low, self.high)

    def constrain(self, u: Array) -> tuple[Array, Array]:
        """The value for an unconstrained u, and the log of the flat (or log-flat) prior's density in u."""
        low, high = self._limits()
        if all(self.bounded):
            x = low + (high - low) * jax.nn.sigmoid(u)
            return jnp.exp(x) if self.log else x, (jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)).sum()
        if any(self.bounded):
            return low + jnp.exp(u) if self.bounded[0] else high - jnp.exp(u), u.sum()
        return u if self.mean is None or self.sigma is None else self.mean + self.sigma * u, jnp.zeros(())

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`. A value on a bound is moved just inside."""
        low, high = self._limits()
        if all(self.bounded):
            fraction = ((jnp.log(value) if self.log else value) - low) / (high - low)
            return jax.scipy.special.logit(jnp.where(fraction <= 0, 1e-3, jnp.where(fraction >= 1, 1 - 1e-3, fraction)))
        if any(self.bounded):
            distance = value - low if self.bounded[0] else high - value
            return jnp.log(jnp.where(distance > 0, distance, 1e-3))
        return value if self.mean is None or self.sigma is None else (value - self.mean) / self.sigma

    def log_constraint(self, value: Array) -> Array:
        """Minus half the squared pull of ``value``, or zero without a constraint."""
        return -0.5 * (self.pull(value) ** 2).sum()

    def pull(self, value: Array) -> Array:
        """(value - mean) / sigma as a vector, which is empty without a constraint."""
        return jnp.zeros(0) if self.mean is None or self.sigma is None else jnp.ravel((value - self.mean) / self.sigma)


def _bound(value: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.float64(value)) if _checks.is_concrete(value) else jnp.asarray(value, dtype=float)


def _is_finite(bound: Array) -> bool:
    return not _checks.is_concrete(bound) or bool(np.isfinite(np.asarray(bound)))


class Model(eqx.Module):
    """All that rates depend on. A parameter's name is its path from here, such as ``"halo.components[1].mean[2]"``."""

    halo: Any
    wimp: Any
    experiments: tuple[Any, ...]
    halo_amplitude: Array | None = None  #: the multiple of ``halo`` that stands beside an expansion

    def _locate(self, name: str) -> tuple[int, tuple[int, ...]]:
        """Which leaf ``name`` means, and which element of it."""
        leaves = jax.tree.leaves_with_path(self)
        paths = [jax.tree_util.keystr(path).lstrip(".").replace('"', "'") for path, _ in leaves]
        wanted = name.replace('"', "'")
        if wanted in paths:
            return paths.index(wanted), ()
        stem, _, index = wanted.removesuffix("]").rpartition("[")
        if stem in paths and index.isdigit() and int(index) < (np.shape(leaves[paths.index(stem)][1]) or (0,))[0]:
            return paths.index(stem), (int(index),)
        paths = [path for path in paths if "ephemeris" not in path]
        close = [path for path in paths if path.endswith(f".{name}")] or difflib.get_close_matches(name, paths, 1, 0.7)
        hint = f"did you mean {close[0]!r}?" if close else f"the parameters are {', '.join(paths)}"
        raise ValueError(f"unknown parameter {name!r}: {hint}")

    def get(self, name: str) -> Array:
        leaf, index = self._locate(name)
        value = jax.tree.leaves(self)[leaf]
        return value[index] if index else value

    def with_values(self, values: Mapping[str, ArrayLike]) -> "Model":
        """A copy with these parameters replaced. The new values are not validated."""
        leaves, structure = jax.tree.flatten(self)
        for name, value in values.items():
            leaf, index = self._locate(name)
            if outermost():  # on the host, since each operation would be compiled
                new = np.array(leaves[leaf])
                new[index] = value
                leaves[leaf] = jax.device_put(new)
                continue
            old = jnp.asarray(leaves[leaf])
            leaves[leaf] = old.at[index].set(value) if index else jnp.broadcast_to(value, old.shape).astype(old.dtype)
        return jax.tree.unflatten(structure, leaves)


def background_parameters(experiments: tuple[Any, ...]) -> dict[str, Free]:
    """The scales of the backgrounds that are free or constrained, and the factors of templates that have errors."""
    free = {}
    for i, experiment in enumerate(experiments):
        for j, background in enumerate(experiment.backgrounds):
            path = f"experiments[{i}].backgrounds[{j}]"
            if background.mode == "free":
                free[f"{path}.scale"] = Free(0.0)
            elif background.mode == "constrained":
                free[f"{path}.scale"] = Free(0.0, mean=background.scale, sigma=background.scale_error)
            if has_factors(background):
                free[f"{path}.factors"] = Free(0.0, mean=background.factors, sigma=background.factor_errors)
    return free


def _require_effect(name: str, wimp: Any) -> None:
    """Refuse a parameter of the standard interactions for a WIMP that has operators in their place."""
    instead = {"wimp.sigma_si": 1, "wimp.fn_over_fp": 1, "wimp.sigma_sd": 4, "wimp.spin_couplings": 4}
    if (number := instead.get(name.partition("[")[0])) and wimp.operators is not None:
        raise ValueError(
            f"{name} cannot be free, since it has no effect on a WIMP with operators: free a coupling instead, "
            f'such as "wimp.operators[{number}]"'
        )


class ParameterSet(eqx.Module):
    """The free parameters of a model, as one unconstrained vector. Free and constrained backgrounds join unasked."""

    specs: tuple[Free, ...]
    start: tuple[Array, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, model: Model, free: Mapping[str, Free] | None = None, backgrounds: bool = True):
        free = dict(free or {})
        if backgrounds:
            free |= {name: spec for name, spec in background_parameters(model.experiments).items() if name not in free}
        for name in free:
            _require_effect(name, model.wimp)
        self.names, self.specs = tuple(free), tuple(free.values())
        self.start = tuple(model.get(name) for name in free)
        for name, spec, value in zip(self.names, self.specs, self.start, strict=True):
            if not isinstance(spec, Free):
                raise TypeError(f"the free parameter {name!r} needs an fb.Free(low, high), got {spec!r}")
            if _checks.is_concrete(spec):
                low, high = float(spec.low), float(spec.high)
                inside = lambda x, low=low, high=high: (low <= x) & (x <= high)  # noqa: E731
                _checks.require(
                    value, f"the starting value of {name}", inside, f"within its bounds, {low:g} to {high:g}"
                )

    @property
    def size(self) -> int:
        return sum(value.size for value in self.start)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each element of the vector."""
        return tuple(
            name + "".join(f"[{i}]" for i in index)
            for name, value in zip(self.names, self.start, strict=True)
            for index in np.ndindex(value.shape)
        )

    @property
    def by_name(self) -> dict[str, Free]:
        return dict(zip(self.names, self.specs, strict=True))

    def only(self, names: Sequence[str], model: Model) -> "ParameterSet":
        """The named parameters alone, starting from their values in ``model``."""
        return ParameterSet(model, {name: self.by_name[name] for name in names}, backgrounds=False)

    def nominal(self) -> dict[str, Array]:
        return dict(zip(self.names, self.start, strict=True))

    def completed(self, values: Mapping[str, ArrayLike] | None) -> dict[str, Array]:
        """``values``, checked, with those not given at their starting values."""
        result = self.nominal()
        for name, value in (values or {}).items():
            if name not in result:
                raise ValueError(f"{name!r} is not a free parameter of this likelihood; those are {list(result)}")
            result[name] = _checks.finite(value, name, shape=result[name].shape)
        return result

    def flatten(self, values: Mapping[str, Array]) -> Array:
        """The values themselves, in the order of `labels`."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[name]) for name in self.names)])

    def unflatten(self, vector: Any) -> dict[str, Any]:
        ends = np.cumsum([value.size for value in self.start])
        return {
            name: vector[end - value.size : end].reshape(value.shape)
            for name, value, end in zip(self.names, self.start, ends, strict=True)
        }

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        return self.flatten({name: spec.unconstrain(values[name]) for name, spec in self.by_name.items()})

    def constrain(self, vector: Array) -> tuple[dict[str, Array], Array]:
        """Values by name, and the log prior density of ``vector`` without the Gaussian constraints."""
        parts = self.unflatten(vector)
        pairs = {name: spec.constrain(parts[name]) for name, spec in self.by_name.items()}
        return {name: pair[0] for name, pair in pairs.items()}, sum((pair[1] for pair in pairs.values()), jnp.zeros(()))

    def log_constraint(self, values: Mapping[str, Array]) -> Array:
        return sum((spec.log_constraint(values[name]) for name, spec in self.by_name.items()), jnp.zeros(()))

    def pulls(self, values: Mapping[str, Array]) -> Array:
        """(value - mean) / sigma of the constrained parameters."""
        return jnp.concatenate([jnp.zeros(0), *(spec.pull(values[name]) for name, spec in self.by_name.items())])

    def precisions(self) -> Array:
        """1 / sigma^2 for each element of the vector, or zero where there is no constraint."""
        each = [0.0 if spec.sigma is None else spec.sigma**-2 for spec in self.specs]
        shaped = [jnp.broadcast_to(one, value.shape) for one, value in zip(each, self.start, strict=True)]
        return self.flatten(dict(zip(self.names, shaped, strict=True)))

    def within_bounds(self, values: Mapping[str, Array]) -> Array:
        inside = [
            ((spec.low <= values[name]) & (values[name] <= spec.high)).all() for name, spec in self.by_name.items()
        ]
        return jnp.array([True, *inside]).all()
