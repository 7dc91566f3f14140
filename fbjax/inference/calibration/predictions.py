"""The events that each draw of a result expects in the cells of a rule, or in the bins of the data."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks, take_rows
from fbjax._numerics.sharding import to_host
from fbjax.basis.expansion import Expansion
from fbjax.experiment.quadrature import bins
from fbjax.inference import dependence
from fbjax.inference.dependence import Part
from fbjax.inference.likelihood.coupling_axis import CouplingAxis, coupling_axis
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.stream_rates import StreamRates
from fbjax.inference.parameters import Model
from fbjax.inference.priors.projected_streams import stream_coefficients
from fbjax.inference.priors.streams import Gaussians
from fbjax.inference.results.draws import Ensemble
from fbjax.inference.results.mean_halo import mean_streams


def _part(draws: Ensemble, index: int, rule: bins.Rule, part: Part, weights: np.ndarray) -> np.ndarray:
    """The counts (D, energy bins, direction cells) of the "expansion", the "halo" or the "backgrounds".

    ``weights`` (D, X) multiply its X columns. Unless a parameter reshapes those, one evaluation serves all the draws.
    If only couplings do, so does one at each node of their axis.
    """

    def columns(model: Model, source: Any) -> np.ndarray:
        experiment = model.experiments[index]
        if source is None:
            source = [one for _, one in model.halo.parts()] if part == "halo" else experiment.backgrounds
        wimp = dependence.unit_flux(model.wimp)
        return np.concatenate([bins.counts_by_rule(rule, experiment, one, wimp) for one in source], axis=-1)

    assert draws.model is not None
    names = dependence.reshaping(draws.values, draws.model, part, index)
    first, modes = draws.model_at(0), [draws.basis] if part == "expansion" else None
    if not names:
        return np.tensordot(weights, columns(first, modes), (1, 2))
    if all(dependence.is_coupling(name, first.wimp) for name in names):
        axis: Any = coupling_axis(names, first.wimp, first.experiments[index])
        nodes = np.stack([columns(first.with_values(values), modes) for values, _ in axis.settings(first)])
        return np.einsum("dk,dx,kecx->dec", _node_weights(axis, first, draws.values), weights, nodes, optimize=True)
    counts = []
    for i, row in enumerate(stages.counted(list(weights), "Predicting the events of each draw")):
        if part == "expansion":
            counts.append(columns(draws.model_at(i), [Expansion(draws.basis, row)])[..., 0])  # type: ignore[arg-type]
        else:
            counts.append(columns(draws.model_at(i), None) @ row)
    return np.stack(counts)


@brief_jit
def _node_weights(axis: CouplingAxis, model: Model, values: dict[str, Any]) -> Any:
    return jax.vmap(lambda own: axis.weights(model.with_values(own)))(values)


@partial(brief_jit, static_argnums=2)
def _weights(model: Model, values: dict[str, Any], index: int, draws: Any) -> tuple[Any, Any, Any]:
    """Those of the expansion, the halo's parts and the backgrounds, for each of the ``draws``."""

    def of_draw(values: dict[str, Any], _: Any) -> tuple[Any, Any, Any]:
        own = model.with_values(values)
        halo = None if own.halo is None else dependence.halo_weights(own, index)
        return dependence.signal_weight(own, index), halo, dependence.background_weights(own, index)

    return jax.vmap(of_draw)(values, draws)


def predicted_counts(draws: Ensemble, index: int, rule: bins.Rule, background_rule: bins.Rule) -> np.ndarray:
    """The signal's and the backgrounds' counts, (2, D, energy bins, direction cells)."""
    counts = np.zeros((2, len(draws), len(rule.row_weights), len(rule.points)))
    signal, halo, backgrounds = jax.device_get(_weights(draws.model, draws.values, index, draws.amplitudes))
    if draws.basis is not None:
        counts[0] += _part(draws, index, rule, "expansion", (signal * draws.amplitudes)[:, None] * draws.coefficients)
    if halo is not None:
        counts[0] += _part(draws, index, rule, "halo", halo)
    if backgrounds.size:
        counts[1] = _part(draws, index, background_rule, "backgrounds", backgrounds)
    return counts


@partial(quick_jit, static_argnums=1, once=lambda intensity, *_: intensity.stored)
def _in_bins(intensity: Intensity, index: int, draws: tuple[Any, ...]) -> Any:
    def one(draw: tuple[Any, ...]) -> Any:
        rates = [part.rates for part in intensity.parts(None if intensity.basis is None else draw[0], draw[1])[index]]
        backgrounds = rates.pop() if intensity.model.experiments[index].backgrounds else jnp.zeros_like(rates[0])
        return jnp.stack([sum(rates), backgrounds])

    return jax.vmap(one)(draws) if intensity.stored else jax.lax.map(one, draws)


def counts_in_bins(intensity: Intensity, draws: Ensemble, index: int) -> np.ndarray:
    """The signal's and the backgrounds' counts (2, D, bins) in an experiment's own bins, as the likelihood has them."""
    term = intensity.terms[index]
    rows = np.pad(draws.amplitudes[:, None] * draws.coefficients, ((0, 0), (0, draws.basis is None))), draws.values
    counts = in_fixed_blocks(lambda block: to_host(_in_bins(intensity, index, block)), rows, min(len(draws), 32))
    counts = np.array(counts).swapaxes(0, 1)
    if draws.streams is not None and draws.streams.ratio.any():
        source = StreamRates(intensity, draws.typical_values(), draws.v_esc, {index: to_host(term.observations)})
        counts[0] += source.summed(draws.amplitudes, draws.streams, draws.values)[0]
    return counts[..., term.given]


def stream_counts(intensity: Intensity, draws: Ensemble, index: int, rule: bins.Rule) -> np.ndarray:
    """What the draws' streams add to `predicted_counts`: (D, energy bins, direction cells)."""
    if draws.streams is None or not draws.streams.ratio.any():
        return np.zeros((1, 1, 1))
    rows = rule.observations(np.arange(rule.rows))
    if rows.direction is not None:
        flat = take_rows(rows.replace(direction=None), np.repeat(np.arange(rule.rows), rule.points.size))
        rows = flat.replace(direction=rows.direction.reshape(-1, 3))
    source = StreamRates(intensity, draws.typical_values(), draws.v_esc, {index: rows})
    rates = source.summed(draws.amplitudes, draws.streams, draws.values)[0]
    return rule.row_weights @ (rates.reshape(len(draws), rule.rows, *rule.points.shape) * rule.points).sum(-1)


def with_mean_streams(draws: Ensemble, projections: np.ndarray, found: int) -> tuple[Ensemble, Ensemble]:
    """What stands for these draws where the streams of each would take too long: other draws, and a few streams.

    The sum of the few is the mean of the ``found`` streams. The draws have the ``projections`` (D, P) of the whole
    halos, less that of the mean. So they follow all that the basis resolves.
    """
    assert draws.basis is not None and draws.streams is not None
    weighted = draws.streams._replace(ratio=draws.streams.ratio * draws.amplitudes[:, None])
    sizes, means, dispersions = mean_streams(take_rows(weighted, np.s_[:, :found]))
    if len(sizes):
        projections = (
            projections
            - sizes @ stream_coefficients(draws.basis, np.hstack([means, dispersions])) / draws.amplitudes[:, None]
        )
    values = {name: np.broadcast_to(x, (len(sizes), *np.shape(x))) for name, x in draws.typical_values().items()}
    each = Gaussians(sizes[:, None], means[:, None], dispersions[:, None])
    mean = Ensemble(draws.basis, draws.model, np.zeros((len(sizes), 0)), np.ones(len(sizes)), values, False, each)
    return dataclasses.replace(draws, coefficients=projections, streams=None), mean
