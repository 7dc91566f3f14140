"""The rates of many trial streams at a likelihood's events, for any values of its free parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax._numerics.sharding import to_host
from fbjax.experiment.detector.detector import bare
from fbjax.experiment.rates.streams import Scaling, StreamRows, scaling, stream_rows, whole_range
from fbjax.inference import dependence
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.parameters import Model

BATCH = 8
_KINEMATIC = ("wimp.mass", "wimp.delta")  # which `scaling` follows exactly
_STEP = 0.02  # of any other parameter, as a share of its value


class _Variant(NamedTuple):
    """One element of a parameter in which the rates are taken to be linear."""

    name: str
    index: tuple[int, ...]
    step: float


@brief_jit
def _factors(model: Model, values: dict[str, Array], rows: Array) -> list[tuple[Array, Scaling]]:
    """Each experiment's exposure x flux, and its `scaling` from the ``model``'s own WIMP."""

    def one(values: dict[str, Array], _: Array) -> list[tuple[Array, Scaling]]:
        moved = model.with_values({name: x for name, x in values.items() if name in _KINEMATIC}).wimp
        weighted = model.with_values({name: x for name, x in values.items() if dependence.only_weights(name, model)})
        return [
            (dependence.signal_weight(weighted, i), scaling(experiment, moved, model.wimp))
            for i, experiment in enumerate(model.experiments)
        ]

    return jax.vmap(one)(values, rows)


@quick_jit
def _each(rows: tuple[StreamRows, StreamRows], mean: Array, dispersion: Array, scalings: Scaling) -> tuple[Array, Array]:
    def one(stream: tuple[Any, ...]) -> tuple[Array, Array]:
        at_events, in_range = (part(*stream) for part in rows)
        return at_events, in_range.sum()

    return jax.lax.map(one, jax.tree.map(lambda leaf: leaf.astype(jnp.float32), (mean, dispersion, scalings)))


def speed_bound(intensity: Intensity, model: Model, index: int) -> float:
    """The v_min, for the ``model``'s WIMP, beyond which no stream gives a recoil at any allowed mass."""
    assert intensity.basis is not None
    experiment, mass = model.experiments[index], float(model.wimp.mass)
    spec = intensity.parameters.by_name.get("wimp.mass")
    nucleus = float(np.max(np.asarray(experiment.target.masses)))
    heavier = 1.0 if spec is None else (1 / mass + 1 / nucleus) / (1 / float(spec.high) + 1 / nucleus)
    return 1.15 * heavier * (float(intensity.basis.v_esc) + float(_max_speed(bare(experiment))))


_max_speed = brief_jit(lambda experiment: experiment.max_speed)


class StreamRates:
    """They are exact in the mass and in all that only weights them, and linear about ``values`` in the rest."""

    def __init__(self, intensity: Intensity, values: Mapping[str, np.ndarray]):
        self.names = [name for name in values if dependence.changes(name, "expansion")]
        self.values = {name: np.asarray(values[name]) for name in self.names}
        self.model = intensity.model.with_values(self.values)
        self.real = [to_host(term.real) for term in intensity.terms]
        self.rows = [self._variants(intensity, index) for index in range(len(self.real))]
        self.fixed = None if self.names else jax.device_get(_factors(self.model, {}, np.zeros(BATCH)))

    @property
    def cost(self) -> float:
        """About the nanoseconds that one stream takes."""

        def nodes(rows: StreamRows) -> float:
            each = 24 * rows.azimuths or (12 * (1 + rows.both_senses) if rows.blurred or rows.views.direction is None else 1)
            return each * rows.pieces.x.size * len(rows.views.weight)

        return 5.0 * sum(nodes(one) for variants in self.rows for one in variants[None])

    def _variants(self, intensity: Intensity, index: int) -> dict[_Variant | None, tuple[StreamRows, StreamRows]]:
        observations = to_host(intensity.terms[index].observations)
        speed = speed_bound(intensity, self.model, index)

        def build(model: Model) -> tuple[StreamRows, StreamRows]:
            arguments = model.experiments[index], dependence.unit_flux(model.wimp)
            return jax.device_put((stream_rows(*arguments, observations, speed), whole_range(*arguments, speed)))

        variants: dict[_Variant | None, tuple[StreamRows, StreamRows]] = {None: build(self.model)}
        for name in set(dependence.reshaping(self.names, self.model, "expansion", index)) - set(_KINEMATIC):
            for element in np.ndindex(self.values[name].shape):
                value = self.values[name].copy()
                step = -_STEP * (abs(value[element]) or 1.0)  # downwards, since a probability may be 1
                value[element] += step
                variants[_Variant(name, element, step)] = build(self.model.with_values({name: value}))
        return dict(sorted(variants.items(), key=lambda item: item[0] or ()))

    def batch(self, mean: np.ndarray, dispersion: np.ndarray, values: Mapping[str, Any] | None = None) -> tuple[Any, Any]:
        """`__call__` for `BATCH` streams."""
        own = {name: np.broadcast_to(x, (BATCH, *x.shape)) for name, x in self.values.items()}
        own |= {name: values[name] for name in self.names} if values else {}
        factors = self.fixed or jax.device_get(_factors(self.model, own, np.zeros(BATCH)))
        rates, count = [], np.zeros(BATCH)
        for variants, real, (weight, scalings) in zip(self.rows, self.real, factors, strict=True):
            shares = {
                one: (own[one.name][(..., *one.index)] - self.values[one.name][one.index]) / one.step
                for one in variants
                if one is not None
            }
            total: Any = 0
            for variant, rows in variants.items():
                share = weight * (1 - sum(shares.values()) if variant is None else shares[variant])
                if variant is None or share.any():
                    at_events, in_range = jax.device_get(_each(rows, mean, dispersion, scalings))
                    total = total + (share * float(rows[0].unit)).astype(np.float32)[:, None] * at_events
                    count += share * float(rows[1].unit) * in_range
            rates.append(np.maximum(total, 0) * real)
        return np.concatenate(rates, axis=1), np.maximum(count, 0)

    def __call__(self, mean: np.ndarray, dispersion: np.ndarray, values: Mapping[str, Any] | None = None) -> Any:
        """Exposure x rate (B, rows), zero for padding, and the expected counts (B,), for streams of amplitude 1.

        ``mean`` and ``dispersion`` are (B, 3), and each of the ``values`` is (B, ...).
        """
        return in_fixed_blocks(lambda block: self.batch(*block), (mean, dispersion, values), BATCH)
