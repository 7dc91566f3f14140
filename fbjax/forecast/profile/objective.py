"""The negative log-likelihood of events, counts or Asimov data, with its gradient and curvature.

The rate of each experiment is a weighted sum of templates, as `dependence` sets out: the parts of the halo, and the
backgrounds. For events this is `ParametricLikelihood` in a form that is quick for many toys side by side.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.basis.distribution import Halo
from fbjax.experiment.backgrounds.measured import FlatBackground
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.experiment.detector.observations import Observations, isotropic_density
from fbjax.experiment.detector.readout import least_cosine
from fbjax.experiment.quadrature import by_azimuth
from fbjax.experiment.quadrature.asimov import asimov_nodes
from fbjax.experiment.quadrature.by_epoch import as_cycles
from fbjax.experiment.rates import measure
from fbjax.forecast.profile.hypothesis import Hypothesis, Problem
from fbjax.forecast.profile.layout import Quadrature
from fbjax.inference import dependence

NO_RATE = 1e-100
ROUNDING = 1e-10  # of the largest rate: anything smaller is not told from zero


class Templates(NamedTuple):
    """Unweighted rates, one column a template. For observed data, a last row holds the counts."""

    signal: Array
    background: Array


class Dataset(eqx.Module):
    """For each experiment, ``rows`` and their ``templates`` at the nominal values; over all M rows, their ``weights``.

    Events weigh 1, bins their counts, and padding 0. Asimov rows weigh ``volumes`` times the true rate.
    """

    rows: tuple[Observations, ...]
    templates: tuple[Templates, ...]
    weights: Array
    means: Array  # (n,) the outside measurements behind the Gaussian constraints
    volumes: Array | None = None
    truth: Array | None = None
    boost: Any = 1.0  # for events, a factor on every exposure


class Evaluation(NamedTuple):
    """The negative log-likelihood and its derivatives."""

    value: Array
    gradient: Array
    curvature: Array  # the sum of outer products of the rows' scores: the Hessian, for parameters that only weight
    impossible: Array  # the weight of the rows that have no rate
    effective_count: Array  # how many events of equal weight would tell as much about the first parameter


def _signal(problem: Problem, model: Hypothesis, index: int, rows: Observations, counts: bool) -> Array:
    experiment = bare(model.experiments[index])
    wimp = dependence.unit_flux(model.wimp)
    parts = [part for _, part in model.halo.parts()]
    columns = [by_azimuth.rate_on_nodes(experiment, part, wimp, rows) for part in parts]
    if "anisotropy" in problem.parameters.names:
        blind, share = _blinded(experiment, rows)
        spectra = [share * measure.signal_rate(experiment, part, wimp, blind) for part in parts]
        columns += [jnp.broadcast_to(spectrum, rows.shape[::-1]).T for spectrum in spectra]
    rates = jnp.stack([column.ravel() for column in columns], axis=1)
    if not counts:
        return rates
    if isinstance(rows, Cells):
        return jnp.vstack([rates, rates.sum(axis=0)])
    totals = [measure.signal_count(experiment, part, wimp) for part in parts]
    return jnp.vstack([rates, jnp.stack(totals * (len(columns) // len(parts)))])


def _blinded(experiment: Detector, rows: Observations) -> tuple[Observations, Any]:
    """The rows with no direction, and the share of an isotropic source that falls to each."""
    if not isinstance(rows, Cells) or rows.cosines is None:
        return rows.replace(direction=None, normal=None, angular_resolution=None), isotropic_density(rows)
    least = least_cosine(experiment.readout)
    whole = jnp.broadcast_to(np.array([least, 1.0]), rows.cosines.shape)
    return rows.replace(cosines=whole), (rows.cosines[:, 1] - rows.cosines[:, 0]) / (1 - least)


def background_template(model: Hypothesis, index: int, rows: Observations, counts: bool) -> Array:
    """The `Templates` of the backgrounds of experiment ``index``, with a last row of ``counts`` if asked."""
    experiment = eqx.tree_at(lambda old: old.exposure, model.experiments[index], jnp.ones(()))
    rates = measure.column_rates(experiment, rows)
    rates = rates.reshape(np.prod(rows.shape), rates.shape[-1])
    if not counts:
        return rates
    return jnp.vstack([rates, rates.sum(axis=0) if isinstance(rows, Cells) else measure.column_counts(experiment)])


def templates(problem: Problem, rows: Sequence[Observations], counts: bool) -> tuple[Templates, ...]:
    model = problem.model
    return tuple(
        Templates(_signal(problem, model, i, each, counts), background_template(model, i, each, counts))
        for i, each in enumerate(rows)
    )


def _reshaped(problem: Problem, data: Dataset, values: Array) -> tuple[Templates, ...]:
    """The templates at ``values``."""
    model, counts, result = problem.at(values, problem.shape_names), data.volumes is None, []
    for i, (rows, (signal, background)) in enumerate(zip(data.rows, data.templates, strict=True)):
        if dependence.reshaping(problem.shape_names, model, "halo", i):
            signal = _signal(problem, model, i, rows, counts)
        if dependence.reshaping(problem.shape_names, model, "backgrounds", i):
            background = background_template(model, i, rows, counts)
        result.append(Templates(signal, background))
    return tuple(result)


def _weighted(model: Hypothesis, index: int, templates: Templates) -> Array:
    """The rates times the exposure, of experiment ``index``."""
    signal, background = templates
    weights = model.strength * dependence.halo_weights(model, index)
    if signal.shape[1] > len(weights):  # each part has an isotropic twin
        weights = jnp.concatenate([model.anisotropy * weights, (1 - model.anisotropy) * weights])
    return (signal * weights[None]).sum(1) + (background * dependence.background_weights(model, index)[None]).sum(1)


def rates_in(problem: Problem, values: Array, index: int, rows: Observations) -> Array:
    """The rates times the exposure at ``values``, in some ``rows`` of experiment ``index``."""
    model = problem.at(values)
    own = Templates(_signal(problem, model, index, rows, False), background_template(model, index, rows, False))
    return _weighted(model, index, own)


def _combine(model: Hypothesis, templates: Sequence[Templates], data: Dataset) -> tuple[Array, Array]:
    """The rates times the exposures, (M,), and the expected count."""
    sums = [_weighted(model, index, each) for index, each in enumerate(templates)]
    if data.volumes is None:
        return jnp.concatenate([each[:-1] for each in sums]), data.boost * jnp.stack([each[-1] for each in sums]).sum()
    return (rates := jnp.concatenate(sums)), data.volumes @ rates


def predict(problem: Problem, data: Dataset, values: Array) -> tuple[Array, Array]:
    """The rates times the exposures, (M,), and the expected count."""
    return _combine(problem.at(values), _reshaped(problem, data, values), data)


def linearize(problem: Problem, data: Dataset, values: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """`predict`, and its derivatives (M, n) and (n,). Only the shape parameters are carried through the templates."""
    index, templates = problem.shape_indices, data.templates
    if index.size:
        slopes, templates = jax.jacfwd(
            lambda part: (_reshaped(problem, data, values.at[index].set(part)),) * 2, has_aux=True
        )(values[index])

    def nearby(step: Array) -> tuple:
        moved = jax.tree.map(lambda t, slope: t + slope @ step[index], templates, slopes) if index.size else templates
        return (_combine(problem.at(values + step), moved, data),) * 2

    derivatives, prediction = jax.jacfwd(nearby, has_aux=True)(jnp.zeros_like(values))
    return prediction, derivatives


def event_data(
    problem: Problem, rows: Sequence[Observations], weights: Sequence[Array], means: Array, boost: Any = 1.0
) -> Dataset:
    counted = jnp.concatenate(weights).astype(float)
    return Dataset(tuple(rows), templates(problem, rows, True), counted, means, boost=boost)


def _nodes(problem: Problem, index: int, extent: Halo, rule: Quadrature) -> tuple[Observations, Array]:
    experiment = problem.model.experiments[index]
    layout = rule.layouts[index]
    if isinstance(layout, Cells):
        return layout, jnp.ones(len(layout))
    if problem.shape_names and not experiment.backgrounds:
        # A fit may put events beyond the truth's endpoint. With a background, the nodes span the whole energy range.
        experiment = eqx.tree_at(lambda old: old.backgrounds, experiment, (FlatBackground(0.0),))
    nodes = asimov_nodes(experiment, extent, problem.model.wimp, rule.energies, rule.degree, layout)
    rows, volumes = as_cycles(experiment, *nodes)
    # Rings lie about v_lab, so they cannot serve a fit that moves it.
    moving = any(map(dependence.moves_laboratory, problem.shape_names))
    return rows if moving else by_azimuth.as_rings(experiment, rows, rule.degree), volumes


def asimov_data(
    problem: Problem, quadrature: Quadrature, truth: Array | None = None, extent: Halo | None = None
) -> Dataset:
    """The data in which every count equals its expectation, on nodes that follow the halo or else ``extent``."""
    extent = problem.model.halo if extent is None else extent
    nodes = [_nodes(problem, index, extent, quadrature) for index in range(len(problem.model.experiments))]
    rows, volumes = tuple(each for each, _ in nodes), jnp.concatenate([each.ravel() for _, each in nodes])
    blank = Dataset(rows, templates(problem, rows, False), volumes, problem.nominal, volumes)
    return with_truth(problem, blank, problem.nominal if truth is None else truth)


def with_truth(problem: Problem, data: Dataset, truth: Array) -> Dataset:
    """Asimov data for other values of the parameters that only weight the templates."""
    assert data.volumes is not None
    rates = _combine(problem.at(truth), data.templates, data)[0]
    return Dataset(data.rows, data.templates, data.volumes * jnp.maximum(rates, 0.0), truth, data.volumes, rates)


def signal_events(problem: Problem, data: Dataset) -> Array:
    """The expected number of WIMP events at the nominal values."""
    alone = [Templates(signal, 0 * background) for signal, background in data.templates]
    return _combine(problem.model, alone, data)[1]


def least_rate(data: Dataset) -> Array:
    """The least true rate of Asimov data, over the largest."""
    assert data.truth is not None and data.volumes is not None
    rates = jnp.where(data.volumes > 0, jax.lax.stop_gradient(data.truth), 0.0)
    return rates.min() / jnp.maximum(jnp.abs(rates).max(), NO_RATE)


def require_positive(least: Array) -> None:
    if _checks.is_concrete(least) and float(least) < -ROUNDING:
        raise ValueError(
            f"the true rate is negative inside the energy range, down to {float(least):.2g} of its peak: the truth "
            "must be a positive halo, not a truncated series (give that halo, and basis= for its coefficients)"
        )


def misfit(data: Dataset, rates: Array, count: Array) -> Array:
    """The negative log-likelihood without the constraints. For Asimov data it is zero at the truth."""
    used, rates = data.weights > 0, jnp.where(rates < NO_RATE, NO_RATE, rates)
    if data.truth is None or data.volumes is None:
        return count - data.weights @ jnp.log(jnp.where(used, rates, 1.0))
    # Summed row by row, a faint signal keeps its digits beside a large background.
    ratio = jnp.where(used, rates, 1.0) / jnp.where(used & (data.truth > NO_RATE), data.truth, NO_RATE)
    return jnp.sum(jnp.where(used, data.weights * (ratio - 1 - jnp.log(ratio)), data.volumes * rates))


def penalty(problem: Problem, data: Dataset, values: Array) -> Array:
    return jnp.sum(problem.precisions * (values - data.means) ** 2) / 2


def evaluate(problem: Problem, data: Dataset, values: Array) -> Evaluation:
    (rates, count), (slopes, count_slope) = linearize(problem, data, values)
    used = (data.weights > 0) & (rates > NO_RATE)
    scores = jnp.where(used[:, None], slopes / jnp.where(used, rates, 1.0)[:, None], 0.0)
    return Evaluation(
        value=misfit(data, rates, count) + penalty(problem, data, values),
        gradient=count_slope - data.weights @ scores + problem.precisions * (values - data.means),
        curvature=scores.T @ (data.weights[:, None] * scores) + jnp.diag(problem.precisions),
        impossible=jnp.sum(jnp.where(used, 0.0, data.weights)),
        effective_count=_effective_count(data.weights, scores[:, 0]),
    )


def _effective_count(weights: Array, scores: Array) -> Array:
    information = (scores / jnp.maximum(jnp.abs(scores).max(initial=0.0), 1e-300)) ** 2
    return (weights @ information) ** 2 / jnp.maximum(weights @ information**2, 1e-300)


def events_behind_limit(problem: Problem, background: Dataset, strength: Array) -> Array:
    """The effective count that a signal of this ``strength`` leaves on top of the Asimov data ``background``.

    It is small where a few events would decide a limit, however many others there are with little to say.
    """
    assert background.truth is not None
    both = with_truth(problem, background, background.means.at[0].set(strength))
    assert both.truth is not None
    signal_share = jnp.where(both.weights > 0, 1 - background.truth / jnp.maximum(both.truth, NO_RATE), 0.0)
    return _effective_count(both.weights, signal_share)


def scaled(data: Dataset, factor: Array) -> Dataset:
    """Asimov data with every exposure multiplied by ``factor``."""
    assert data.volumes is not None
    return Dataset(data.rows, data.templates, factor * data.weights, data.means, factor * data.volumes, data.truth)
