"""The rates of many trial streams at a likelihood's events or bins of energy, for any values of its parameters."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.host_loops import in_fixed_blocks, take_rows
from fbjax._numerics.sharding import to_host
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import Detector, top_speed
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.quadrature.bins import band_nodes
from fbjax.experiment.rates.stream_blocks import StreamBlocks
from fbjax.experiment.rates.streams import Scaling, scaling, stream_rows, whole_range
from fbjax.inference import dependence
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.parameters import Free, Model
from fbjax.inference.priors.streams import Gaussians
from fbjax.recoil.wimp import Wimp

BATCH = 8
_COSTLY = 6e5  # exponentials for one stream, which take a millisecond or two
_ROOM = 8_000_000  # rates that are added at once
_COUNT_BLOCK = 32  # a count has few rows
_KINEMATIC = ("wimp.mass", "wimp.delta")  # which `scaling` follows exactly
_STEP = 0.02  # of any other parameter, as a share of its value


class _Variant(NamedTuple):
    """One element of a parameter in which the rates are taken to be linear."""

    name: str
    element: Any  # its indices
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


def takes_streams(intensity: Intensity) -> bool:
    """Whether streams have rates here. Bins of the cosine give none: a cold one's ring is too fine for a rule."""
    return not any(
        isinstance(term.observations, Cells) and term.observations.cosines is not None for term in intensity.terms
    )


class _InBands(StreamBlocks):
    """The same for bins of energy, each a sum over the nodes of a rule."""

    def __init__(self, experiment: Detector, wimp: Wimp, cells: Cells, speed: float):
        assert cells.top is not None and cells.cosines is None
        energy, self.widths, self.starts = band_nodes(np.asarray(cells.energy), np.asarray(cells.top))
        super().__init__(stream_rows(experiment, wimp, Observations(energy), speed))  # type: ignore[arg-type]

    def __call__(self, mean: np.ndarray, dispersion: np.ndarray, scalings: Scaling) -> np.ndarray:
        at_nodes = super().__call__(mean, dispersion, scalings)
        return np.add.reduceat(at_nodes * self.widths, self.starts, axis=1)


class StreamRates:
    """For streams slower than ``v_esc``, at the events of a likelihood.

    The rates are exact in the mass and in all that only weights them, and linear about ``values`` in the rest.
    ``rows`` by the number of an experiment stand in for the events, and then there are no counts.
    """

    def __init__(
        self, intensity: Intensity, values: Mapping[str, Any], v_esc: float, rows: dict[int, Observations] | None = None
    ):
        self.names = [name for name in values if dependence.changes(name, "expansion")]
        self.values = {name: np.asarray(values[name]) for name in self.names}
        self.model = dataclasses.replace(intensity.model.with_values(self.values), halo=None, halo_amplitude=None)
        self.counted = rows is None
        if rows is None:
            rows = dict(enumerate(to_host(term.observations) for term in intensity.terms))
            self.real = [term.given for term in intensity.terms]  # an empty bin has a rate too
        else:
            self.real = [np.ones(len(one), bool) for one in rows.values()]
        self.size = sum(map(len, self.real))
        heaviest = intensity.parameters.by_name.get("wimp.mass")
        self.rows = {i: self._variants(i, one, self._fastest(i, v_esc, heaviest)) for i, one in rows.items()}
        self.fixed = None if self.names else jax.device_get(_factors(self.model, {}, np.zeros(BATCH)))

    @property
    def nodes(self) -> int:
        """How many exponentials one stream takes."""
        return sum(one.nodes for variants in self.rows.values() for one in variants[None])

    @property
    def costly(self) -> bool:
        """Whether it pays to keep rates, or to interpolate them."""
        return self.nodes > _COSTLY

    def _fastest(self, index: int, v_esc: float, mass: Free | None) -> float:
        """The v_min, for the model's WIMP, beyond which no stream gives a recoil at any allowed mass."""
        experiment = self.model.experiments[index]
        inverse = 1 / float(np.max(np.asarray(experiment.target.masses)))
        heavier = (
            1.0 if mass is None else (1 / float(self.model.wimp.mass) + inverse) / (1 / float(mass.high) + inverse)
        )
        return 1.15 * heavier * (v_esc + top_speed(experiment))

    def _variants(self, index: int, rows: Observations, speed: float) -> dict[_Variant | None, list[StreamBlocks]]:
        def build(model: Model) -> list[StreamBlocks]:
            arguments = model.experiments[index], dependence.unit_flux(model.wimp)
            if isinstance(rows, Cells):  # whose own rates add up to the count
                return [_InBands(*arguments, rows, speed)]
            whole = [StreamBlocks(whole_range(*arguments, speed), _COUNT_BLOCK)] if self.counted else []
            return [StreamBlocks(stream_rows(*arguments, rows, speed)), *whole]

        variants: dict[_Variant | None, list[StreamBlocks]] = {None: build(self.model)}
        for name in dependence.reshaping(self.names, self.model, "expansion", index):
            for element in () if name in _KINEMATIC else np.ndindex(self.values[name].shape):
                value = self.values[name].copy()
                step = -_STEP * (float(value[element]) or -1.0)  # towards zero, since a probability may be 1
                value[element] += step
                variants[_Variant(name, element, step)] = build(self.model.with_values({name: value}))
        return variants

    @property
    def numbers(self) -> float:
        """How many a memo of `batch` holds for each stream; infinite if the rates would not serve for other values."""
        if any(name in _KINEMATIC for name in self.names):
            return np.inf
        return sum(len(variants) * len(real) for variants, real in zip(self.rows.values(), self.real, strict=True))

    def _shares(self, variants: Iterable[_Variant | None], values: Mapping[str, np.ndarray]) -> dict[Any, Any]:
        """The weights (B,) of the variants that are needed at these values."""
        shares: dict[Any, Any] = {
            one: (values[one.name][(..., *one.element)] - self.values[one.name][one.element]) / one.step
            for one in variants
            if one is not None
        }
        return {None: 1 - sum(shares.values())} | {one: x for one, x in shares.items() if x.any()}

    def batch(
        self, mean: np.ndarray, dispersion: np.ndarray, values: Mapping[str, Any] | None = None, memo: Any = None
    ) -> tuple[Any, Any]:
        """`__call__` for `BATCH` streams. A dict as the ``memo`` keeps the costly part for the same streams."""
        memo = {} if memo is None else memo
        own = {
            name: np.broadcast_to((values or self.values)[name], (BATCH, *x.shape)) for name, x in self.values.items()
        }
        factors = self.fixed or jax.device_get(_factors(self.model, own, np.zeros(BATCH)))
        rates, count = np.zeros((BATCH, self.size), np.float32), np.zeros(BATCH)
        start = 0
        for (index, variants), real in zip(self.rows.items(), self.real, strict=True):
            weight, scalings = factors[index]
            at_events = rates[:, start : start + np.count_nonzero(real)]  # the padding comes last
            for turn, (variant, share) in enumerate(self._shares(variants, own).items()):
                if (index, variant) not in memo:
                    memo[index, variant] = [one(mean, dispersion, scalings) for one in variants[variant]]
                found, units = memo[index, variant], [weight * share * one.unit for one in variants[variant]]
                product = units[0].astype(np.float32)[:, None], found[0][:, : at_events.shape[1]]
                if turn:
                    at_events += np.multiply(*product)
                else:  # with no copy, since there may be a million events
                    np.multiply(*product, out=at_events)
                count += units[-1] * found[-1].sum(axis=1) if self.counted else 0
            start += len(real)
        return np.maximum(rates, 0, out=rates), np.maximum(count, 0)

    def __call__(self, mean: np.ndarray, dispersion: np.ndarray, values: Mapping[str, Any] | None = None) -> Any:
        """Exposure x rate (B, rows), zero for padding, and the expected counts (B,), for streams of amplitude 1.

        ``mean`` and ``dispersion`` are (B, 3), and each of the ``values`` is (B, ...).
        """
        return in_fixed_blocks(lambda block: self.batch(*block), (mean, dispersion, values), BATCH)

    def summed(self, amplitudes: np.ndarray, streams: Gaussians, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """The same for the sum of each of D draws' streams (D, K), whose ratios multiply the ``amplitudes`` (D,)."""
        rates, counts = np.zeros((len(amplitudes), self.size), np.float32), np.zeros(len(amplitudes))
        step = BATCH * max(_ROOM // (BATCH * self.size), 1)
        for ratio, mean, dispersion in zip(*(x.swapaxes(0, 1) for x in streams), strict=True):
            present = np.flatnonzero(ratio)
            for draws in (present[start : start + step] for start in range(0, len(present), step)):
                at_rows, in_range = self(*take_rows((mean, dispersion, dict(values)), draws))
                rates[draws] += (amplitudes * ratio)[draws, None].astype(np.float32) * at_rows
                counts[draws] += (amplitudes * ratio)[draws] * in_range
        return rates, counts
