"""The extended Poisson likelihood of one or several experiments, each with its events or its counts."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import outermost, quick_jit
from fbjax._numerics.sharding import make_mesh, to_host
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.counts import Counts
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.detector.events import Events
from fbjax.inference.likelihood.assembly import assemble, freeze
from fbjax.inference.likelihood.coupling_scales import require_fixed_scale, with_sizes
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.selection import Data, checked_data
from fbjax.inference.parameters import Free, Model, ParameterSet
from fbjax.recoil.coupling_list import coupling_names, has_no_size
from fbjax.recoil.wimp import Wimp

INTERPOLATION_TOLERANCE = 0.1  # on the log-likelihood

Values = Mapping[str, ArrayLike] | None


class _Poisson(eqx.Module):
    """What the two likelihoods share."""

    wimp: Wimp
    data: Data
    intensity: Intensity
    outside: Array  #: how many events of each experiment lay outside its energy range, and were left out
    given: tuple[str, ...] = eqx.field(static=True)

    def _keep(self, wimp: Wimp, data: Data, free: Mapping[str, Free] | None) -> None:
        self.wimp = _checks.instance(wimp, "wimp", Wimp)
        self.data = checked_data(data)
        self.given = tuple(free or ())

    def _build(self, basis: Basis | None, model: Model, free: Mapping[str, Free], dtype: Any, devices: Any) -> None:
        parameters = ParameterSet(model, free)
        if basis is not None:
            require_fixed_scale(parameters.names, model)
        parameters = with_sizes(parameters, model, self.data if basis is None else None)
        empty = Intensity(basis, unnamed(model), parameters, (), make_mesh(devices))
        self.intensity, self.outside = assemble(empty, self.data, dtype)

    def with_events(self, events: Sequence[Events | Counts], room: Sequence[int] | None = None) -> Self:
        """The same likelihood for other data: an `Events` or a `Counts` for each experiment.

        Likelihoods that are given the same ``room``, a number of events for each experiment, share compiled code.
        """
        if isinstance(events, Events | Counts) or len(events) != len(self.data):
            raise ValueError(
                f"events must be a list of {len(self.data)} fb.Events or fb.Counts, one for each experiment"
            )
        data = checked_data([(experiment, one) for (experiment, _), one in zip(self.data, events, strict=True)])
        built = assemble(self.intensity, data, np.dtype(getattr(self, "dtype", float)), room)
        return eqx.tree_at(lambda old: (old.data, old.intensity, old.outside), self, (data, *built))

    @property
    def free(self) -> dict[str, Free]:
        """The free parameters that were asked for. Free and constrained backgrounds join them in `parameters`."""
        return {name: self.intensity.parameters.by_name[name] for name in self.given}

    @property
    def parameters(self) -> dict[str, Array]:
        """Every free parameter, at its starting value."""
        return self.intensity.parameters.nominal()

    @property
    def event_count(self) -> int:
        """The number of events inside the energy ranges."""
        return sum(len(events) for _, events in self.data) - int(np.sum(np.asarray(self.outside)))

    def _valid_at(self, parameters: Values) -> tuple[Intensity, dict[str, Array]]:
        """All the values, and an intensity that holds there: a table ends at its parameter's bounds."""
        free = self.intensity.parameters
        values = free.completed(parameters)
        if self.intensity.tabulated and outermost() and not free.within_bounds(values):
            return self.intensity.untabulated(), values
        return self.intensity, values

    def _event_rates(self, coefficients: Array | None, parameters: Values) -> np.ndarray:
        intensity, values = self._valid_at(parameters)
        rates = rates_and_count(intensity, coefficients, values)[0]
        return to_host(rates)[np.concatenate([term.given for term in self.intensity.terms])]

    def __repr__(self) -> str:
        if not _checks.is_concrete(self):
            return f"{type(self).__name__}(traced)"
        what = self.intensity.basis or type(self.intensity.model.halo).__name__
        events = f"{self.event_count:,} events, {int(np.sum(np.asarray(self.outside))):,} more outside the energy range"
        return f"{type(self).__name__}({what}, {len(self.data)} experiment(s), {events}, free: {list(self.parameters)})"


class Likelihood(_Poisson):
    """log L = sum over events of log(exposure x rate) - expected count, for a halo expanded in ``basis``.

    For `Counts` that is the sum over bins of n log(mu) - mu, with mu the events that a bin expects. In an empty bin
    a negative mu, which a truncated series may give, is taken as zero.

    Args:
        data: pairs of an experiment and its `Events` or `Counts`. Events outside the energy range are left out, with
            a warning.
        free: parameters to fit with the coefficients, by path, such as ``{"wimp.mass": Free(10, 500, log=True)}``.
            Of a WIMP's couplings, such as ``"wimp.operators[7]"``, at least one must stay fixed.
        component: a parametric halo beside the expansion, such as a stream too cold for the basis. Its parameters are
            ``"halo.mean"`` and so on, and its multiple ``"halo_amplitude"``, on the scale of the coefficients, is free.
        dtype: the precision in which the events-by-modes matrix is stored. One that is too large is streamed instead.
        devices: split the events across these, such as ``jax.devices()``.
        progress: whether to show what is being done.

    Example:
        >>> import jax, fbjax as fb
        >>> halo, wimp = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
        >>> experiment = fb.Experiment("F19", exposure=25.0, energy_range=(3.0, 150.0))
        >>> data = [(experiment, fb.simulate(jax.random.key(0), halo, wimp, experiment, n=300))]
        >>> basis = fb.Basis(544.0, x_max=7.0, edge=True)
        >>> likelihood = fb.Likelihood(basis, wimp, data)
        >>> jax.grad(likelihood.log_prob)(basis.project(halo).coefficients).shape
        (33,)
    """

    dtype: Any = eqx.field(static=True)

    def __init__(
        self,
        basis: Basis,
        wimp: Wimp,
        data: Data,
        free: Mapping[str, Free] | None = None,
        *,
        component: Halo | None = None,
        dtype: Any = "float64",
        devices: Sequence[Any] | None = None,
        progress: bool = False,
    ):
        _checks.instance(basis, "basis", Basis)
        self._keep(wimp, data, free)
        self.dtype = _checks.choice(np.dtype(dtype).name, "dtype", ("float32", "float64"))
        free = dict(free or {})
        start = None
        if component is not None:
            _checks.instance(component, "component", Halo)
            basis.require_covers(component.v_esc, "the component")
            amplitude = free.setdefault("halo_amplitude", Free(0.0))
            start = jnp.clip(jnp.asarray(0.1, float), amplitude.low, amplitude.high)
        model = Model(component, wimp, tuple(experiment for experiment, _ in self.data), start)
        with stages.shown(progress):
            self._build(basis, model, free, np.dtype(self.dtype), devices)

    @property
    def basis(self) -> Basis:
        """That in which the halo is expanded."""
        assert self.intensity.basis is not None
        return self.intensity.basis

    @property
    def component(self) -> Halo | None:
        """The parametric halo beside the expansion, if there is one."""
        return self.intensity.model.halo

    def log_prob(self, coefficients: ArrayLike, parameters: Values = None, floor: float = 0.0) -> Array:
        """The log-likelihood, a scalar; minus infinity if an event's rate is not positive.

        ``coefficients`` (P,) are the amplitude times those of unit norm. ``parameters`` gives values of the free
        parameters by name, in the package's units; their Gaussian constraints are included. For a sampler of your own,
        ``floor`` continues the logarithm along its tangent below that fraction of the mean rate.
        """
        values = self.intensity.parameters.completed(parameters)
        return _log_prob(self.intensity, self.basis.checked(coefficients), values, floor or None)

    def expected_count(self, coefficients: ArrayLike, parameters: Values = None) -> Array:
        """The expected number of events in all experiments, backgrounds included.

        ``coefficients`` (P,) and ``parameters`` are as for `log_prob`.
        """
        intensity, values = self._valid_at(parameters)
        return _count(intensity, self.basis.checked(coefficients), values)

    def rates(self, coefficients: ArrayLike, parameters: Values = None) -> np.ndarray:
        """Exposure x rate, per keV and per sr or radian, at each of the N events inside the energy ranges: (N,).

        `Counts` give the events expected in each of their bins instead, empty or not, with the cosine running fastest.
        ``coefficients`` (P,) and ``parameters`` are as for `log_prob`.
        """
        return self._event_rates(self.basis.checked(coefficients), parameters)


class ParametricLikelihood(_Poisson):
    """The same likelihood for a parametric halo, as a function of the parameters in ``free``.

    They are named by path: ``"wimp.sigma_si"``, ``"wimp.operators[8]"``, ``"halo.components[1].mean"``,
    ``"halo.fractions[0]"``. ``data``, ``devices`` and ``progress`` are as for `Likelihood`.

    Example:
        >>> import jax, fbjax as fb
        >>> halo, wimp = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
        >>> experiment = fb.Experiment("F19", exposure=25.0, energy_range=(3.0, 150.0))
        >>> data = [(experiment, fb.simulate(jax.random.key(0), halo, wimp, experiment, n=300))]
        >>> likelihood = fb.ParametricLikelihood(halo, wimp, data, {"halo.v0": fb.Free(100.0, 400.0)})
        >>> print(likelihood.log_prob({"halo.v0": 238.0}) > likelihood.log_prob({"halo.v0": 150.0}))
        True
    """

    def __init__(
        self,
        halo: Halo,
        wimp: Wimp,
        data: Data,
        free: Mapping[str, Free] | None = None,
        *,
        devices: Sequence[Any] | None = None,
        progress: bool = False,
    ):
        _checks.instance(halo, "halo", Halo)
        self._keep(wimp, data, free)
        model = Model(halo, wimp, tuple(experiment for experiment, _ in self.data))
        with stages.shown(progress):
            self._build(None, model, free or {}, np.dtype(float), devices)

    @property
    def halo(self) -> Halo:
        """The halo, at its starting values."""
        return self.intensity.model.halo

    def log_prob(self, parameters: Values = None) -> Array:
        """The log-likelihood, a scalar, with Gaussian constraints.

        ``parameters`` are values by name, in the package's units. Those not given keep their starting values.
        """
        return _log_prob(self.intensity, None, self.intensity.parameters.completed(parameters), None)

    def expected_count(self, parameters: Values = None) -> Array:
        """The expected number of events in all experiments, backgrounds included, at these ``parameters``."""
        intensity, values = self._valid_at(parameters)
        return _count(intensity, None, values)

    def rates(self, parameters: Values = None) -> np.ndarray:
        """Exposure x rate at these ``parameters`` for each event in range or each bin, as in `Likelihood.rates`."""
        return self._event_rates(None, parameters)


def require_likelihood(likelihood: Any, to: str = "") -> None:
    """Refuse what is no likelihood. One that is given ``to`` "fit" or "sample" must leave something free."""
    if not isinstance(likelihood, _Poisson):
        raise TypeError(f"likelihood must be an fb.Likelihood or fb.ParametricLikelihood, got {likelihood!r:.80}")
    if to and likelihood.intensity.basis is None and not likelihood.parameters:
        raise ValueError(f'nothing to {to}: name parameters, as in free={{"wimp.mass": fb.Free(10, 500, log=True)}}')
    wimp, names = likelihood.wimp, likelihood.parameters
    sized = any(name.startswith("wimp.sigma") for name in names) or coupling_names(wimp, names)
    if to and likelihood.intensity.basis is not None and has_no_size(wimp) and not sized:
        raise ValueError(
            f"cannot {to} a free halo for a WIMP whose cross section or couplings are zero: "
            "give any other value, which the result's amplitude then multiplies"
        )


rates_and_count = jax.jit(Intensity.linear)


@jax.jit
def _count(intensity: Intensity, coefficients: Array | None, values: dict[str, Array]) -> Array:
    return intensity(coefficients, values)[1]


@partial(quick_jit, once=lambda intensity, *_: intensity.small)
def _log_prob(intensity: Intensity, coefficients: Array | None, values: dict[str, Array], floor: Any) -> Array:
    if floor is not None:
        real = intensity.real
        mean = (jnp.abs(intensity(coefficients, values)[0]) * real).sum() / jnp.maximum(real.sum(), 1)
        floor = jnp.where(real, floor * mean, 0.5)
    value = intensity.log_prob(coefficients, values, floor)
    return jnp.where(intensity.parameters.within_bounds(values), value, -jnp.inf)


def left_out_notes(likelihood: Any) -> list[str]:
    outside = int(np.sum(np.asarray(likelihood.outside)))
    return [f"{outside:,} event(s) outside the energy range were left out."] if outside else []


def measurements(likelihood: Any) -> int:
    """The events in range, and the bins: how many numbers the data can determine, at most."""
    return sum(int(term.given.sum()) for term in likelihood.intensity.terms)


def few_bins_notes(likelihood: Any, rest: str) -> list[str]:
    """Say so if there are too few bins for a free halo. ``rest`` is what then sets its shape."""
    if not likelihood.intensity.binned or (count := measurements(likelihood)) >= likelihood.basis.size:
        return []
    if count == 1:
        return [f"One bin measures one number, the rate in it: the halo's shape is wholly {rest}."]
    most = f"at most {count} combinations of the {likelihood.basis.size} modes"
    return [f"The data measure {most}: the rest of the halo's shape is {rest}."]


def log_likelihood_errors(intensity: Intensity, plain: Intensity, points: list[tuple[Any, dict[str, Any]]]) -> Any:
    """The log-likelihood less that of ``plain``, whose missing parts are computed at each (coefficients, values)."""

    def error(coefficients: Any, values: dict[str, Any]) -> float:
        frozen = freeze(plain, values)
        scales = {name: values[name] for name in frozen.parameters.names}
        return float(_poisson_part(intensity, coefficients, values)) - float(
            _poisson_part(frozen, coefficients, scales)
        )

    return np.array([error(*point) for point in points])


@partial(quick_jit, once=lambda intensity, *_: intensity.stored)
def _poisson_part(intensity: Intensity, coefficients: Array | None, values: dict[str, Array]) -> Array:
    return intensity.log_prob(coefficients, values) - intensity.parameters.log_constraint(values)


def interpolation_problems(intensity: Intensity, points: list[tuple[Any, dict[str, Any]]]) -> list[str]:
    """Compare the interpolated log-likelihood with the exact one at these coefficients and values."""
    if not intensity.tabulated:
        return []
    error = np.abs(log_likelihood_errors(intensity, intensity.untabulated(), points)).max()
    if error < INTERPOLATION_TOLERANCE:
        return []
    return [
        f"Interpolation moves the log-likelihood by {error:.2g}: narrow the bounds of {', '.join(intensity.tabulated)}."
    ]
