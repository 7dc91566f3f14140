"""The rates of many trial streams at a likelihood's events or bins of energy, for any values of its parameters."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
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
from fbjax.inference.likelihood.coupling_axis import CouplingAxis, coupling_axis
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.parameters import Free, Model
from fbjax.inference.priors.streams import Gaussians
from fbjax.recoil.couplings import Coupling, Interaction
from fbjax.recoil.interactions import LightMediator, MagneticDipole
from fbjax.recoil.wimp import Wimp

BATCH = 8
_COSTLY = 6e5  # exponentials for one stream, which take a millisecond or two
_ROOM = 8_000_000  # rates that are added at once
_COUNT_BLOCK = 32  # a count has few rows
_STEP = 0.02  # of a parameter that is `_linearised`, as a share of its value


class _Variant(NamedTuple):
    """One element of a parameter, in this ``power`` of which the rates are taken to be linear."""

    name: str
    element: Any  # its indices
    step: float  # in that power
    power: int = 1


class _Part(NamedTuple):
    """One of the terms whose weighted sum is an experiment's rate."""

    variant: _Variant | None
    node: int | None  # of the `CouplingAxis`
    transverse: bool


class _AsIfLighter(Interaction):
    """The couplings that ``operators`` have for a WIMP with half the squared mass."""

    operators: Interaction

    @property
    def long_range(self) -> bool:  # type: ignore[override]
        return self.operators.long_range

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.operators.numbers

    def couplings(self, q: Array, mass: Array) -> dict[int, Array]:
        return self.operators.couplings(q, mass / np.sqrt(2))

    def linear(self, path: str) -> list[Coupling] | None:
        return self.operators.linear(f"{path}.operators")

    def times(self, factor: Array) -> "_AsIfLighter":
        return _AsIfLighter(self.operators.times(factor))


def _couplings_follow_mass(wimp: Wimp) -> bool:
    """A magnetic dipole's do: its rate has a term in 1 / mass^2, which `scaling` knows nothing of."""
    model = wimp.operators
    while isinstance(model, LightMediator):
        model = model.operators
    return isinstance(model, MagneticDipole)


def _scaled(name: str, wimp: Wimp) -> bool:
    """Whether `scaling` follows this parameter."""
    if name == dependence.MEDIATOR_MASS:
        return isinstance(wimp.operators, LightMediator)
    return name in ("wimp.mass", "wimp.delta")


def _linearised(name: str, wimp: Wimp) -> bool:
    """Of a parameter that reshapes the rates, whether they are exact in it only to first order."""
    return not (_scaled(name, wimp) or dependence.is_coupling(name, wimp))


def linearised_notes(intensity: Intensity) -> list[str]:
    """A sentence if the rates are not exact in a free number of the WIMP's operators."""
    model = intensity.model
    own = [name for name in intensity.parameters.names if name.startswith("wimp.operators")]
    if not (names := [name for name in own if _linearised(name, model.wimp)]):
        return []
    return [f"The streams' rates are taken to be linear in {', '.join(names)}, which holds only near the best value."]


@brief_jit
def _factors(
    model: Model, axes: dict[int, CouplingAxis], values: dict[str, Array], rows: Array
) -> list[tuple[Array, Scaling]]:
    """Each experiment's exposure x flux, for each node if it has an axis, and its `scaling` from the model's WIMP."""

    def one(values: dict[str, Array], _: Array) -> list[tuple[Array, Scaling]]:
        moved = model.with_values({name: x for name, x in values.items() if _scaled(name, model.wimp)}).wimp
        weighted = model.with_values({name: x for name, x in values.items() if dependence.only_weights(name, model)})
        factors = []
        for i, experiment in enumerate(model.experiments):
            weight = dependence.signal_weight(weighted, i)
            if i in axes:
                weight *= axes[i].weights(model.with_values(values))
            factors.append((weight, scaling(experiment, moved, model.wimp)))
        return factors

    return jax.vmap(one)(values, rows)


def takes_streams(intensity: Intensity) -> bool:
    """Whether streams have rates here. Bins of the cosine give none: a cold one's ring is too fine for a rule."""
    return not any(
        isinstance(term.observations, Cells) and term.observations.cosines is not None for term in intensity.terms
    )


class _InBands(StreamBlocks):
    """The same for bins of energy, each a sum over the nodes of a rule."""

    def __init__(self, experiment: Detector, wimp: Wimp, cells: Cells, speed: float, transverse: bool):
        assert cells.top is not None and cells.cosines is None
        energy, self.widths, self.starts = band_nodes(np.asarray(cells.energy), np.asarray(cells.top))
        super().__init__(stream_rows(experiment, wimp, Observations(energy), speed, transverse))  # type: ignore[arg-type]

    def __call__(self, mean: np.ndarray, dispersion: np.ndarray, scalings: Scaling) -> np.ndarray:
        at_nodes = super().__call__(mean, dispersion, scalings)
        return np.add.reduceat(at_nodes * self.widths, self.starts, axis=1)


class StreamRates:
    """For streams slower than ``v_esc``, at the events of a likelihood.

    The rates are exact in the masses, the couplings and all that only weights them, and linear about ``values`` in
    the rest. ``rows`` by the number of an experiment stand in for the events, and then there are no counts.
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
        self.axes: dict[int, CouplingAxis] = {}
        for i in rows:
            reshaping = dependence.reshaping(self.names, self.model, "expansion", i)
            if (axis := coupling_axis(reshaping, self.model.wimp, self.model.experiments[i])) is not None:
                self.axes[i] = axis
        self.variants = {i: self._variants(i) for i in rows}
        self.rows = {i: self._parts(i, one, self._fastest(i, v_esc, heaviest)) for i, one in rows.items()}
        self.fixed = None if self.names else jax.device_get(_factors(self.model, {}, {}, np.zeros(BATCH)))

    @property
    def nodes(self) -> int:
        """How many exponentials one stream takes."""
        central = (blocks for parts in self.rows.values() for part, blocks in parts.items() if part.variant is None)
        return sum(one.nodes for blocks in central for one in blocks)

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

    def _parts(self, index: int, rows: Observations, speed: float) -> dict[_Part, list[StreamBlocks]]:
        """For each, the blocks of the rows and then those of the count."""

        def build(experiment: Detector, wimp: Wimp, transverse: bool) -> list[StreamBlocks]:
            if isinstance(rows, Cells):  # whose own rates add up to the count
                return [_InBands(experiment, wimp, rows, speed, transverse)]
            whole = [whole_range(experiment, wimp, speed, transverse)] if self.counted else []
            at_rows = stream_rows(experiment, wimp, rows, speed, transverse)
            return [StreamBlocks(at_rows), *(StreamBlocks(one, _COUNT_BLOCK) for one in whole)]

        nodes: dict[int | None, dict[str, Any]] = {None: {}}
        if index in self.axes:
            nodes = {node: values for node, (values, _) in enumerate(self.axes[index].settings(self.model))}
        kinds = sorted({term.transverse for term in self.model.wimp.terms}) or [False]

        parts = {}
        for (variant, moved), (node, couplings) in itertools.product(self.variants[index].items(), nodes.items()):
            model = self.model.with_values(moved | couplings)
            wimp = dependence.unit_flux(model.wimp)
            if variant is not None and variant.name == "wimp.mass":
                wimp = eqx.tree_at(lambda old: old.operators, wimp, _AsIfLighter(wimp.operators))
            for transverse in kinds:
                blocks = build(model.experiments[index], wimp, transverse)
                if len(kinds) == 1 or not all(one.empty for one in blocks):
                    parts[_Part(variant, node, transverse)] = blocks
        return parts

    def _variants(self, index: int) -> dict[_Variant | None, dict[str, np.ndarray]]:
        """Each with the value that it changes."""
        variants: dict[_Variant | None, dict[str, np.ndarray]] = {None: {}}
        for name in dependence.reshaping(self.names, self.model, "expansion", index):
            for element in np.ndindex(self.values[name].shape) if _linearised(name, self.model.wimp) else ():
                value = self.values[name].copy()
                step = -_STEP * (float(value[element]) or -1.0)  # towards zero, since a probability may be 1
                value[element] += step
                variants[_Variant(name, element, step)] = {name: value}
        if "wimp.mass" in self.names and _couplings_follow_mass(self.model.wimp):
            variants[_Variant("wimp.mass", (), float(self.values["wimp.mass"]) ** -2, -2)] = {}
        return variants

    @property
    def numbers(self) -> float:
        """How many a memo of `batch` holds for each stream; infinite if the rates would not serve for other values."""
        if any(_scaled(name, self.model.wimp) for name in self.names):
            return np.inf
        return sum(len(parts) * len(real) for parts, real in zip(self.rows.values(), self.real, strict=True))

    def _shares(self, index: int, values: Mapping[str, np.ndarray]) -> dict[_Part, Any]:
        """The weights (B,) that their variants give the parts which are needed at these values."""

        def share(one: _Variant) -> np.ndarray:
            asked, centre = values[one.name][(..., *one.element)], self.values[one.name][one.element]
            return (asked**one.power - centre**one.power) / one.step

        shares: dict[Any, Any] = {one: share(one) for one in self.variants[index] if one is not None}
        needed = {None: 1 - sum(shares.values())} | {one: x for one, x in shares.items() if x.any()}
        return {part: needed[part.variant] for part in self.rows[index] if part.variant in needed}

    def batch(
        self, mean: np.ndarray, dispersion: np.ndarray, values: Mapping[str, Any] | None = None, memo: Any = None
    ) -> tuple[Any, Any]:
        """`__call__` for `BATCH` streams. A dict as the ``memo`` keeps the costly part for the same streams."""
        memo = {} if memo is None else memo
        own = {
            name: np.broadcast_to((values or self.values)[name], (BATCH, *x.shape)) for name, x in self.values.items()
        }
        factors = self.fixed or jax.device_get(_factors(self.model, self.axes, own, np.zeros(BATCH)))
        rates, count = np.zeros((BATCH, self.size), np.float32), np.zeros(BATCH)
        start = 0
        for (index, parts), real in zip(self.rows.items(), self.real, strict=True):
            weight, scalings = factors[index]
            at_events = rates[:, start : start + np.count_nonzero(real)]  # the padding comes last
            for turn, (part, share) in enumerate(self._shares(index, own).items()):
                if (index, part) not in memo:
                    memo[index, part] = [one(mean, dispersion, scalings) for one in parts[part]]
                found = memo[index, part]
                flux = weight if part.node is None else weight[:, part.node]
                units = [flux * share * one.unit for one in parts[part]]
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
