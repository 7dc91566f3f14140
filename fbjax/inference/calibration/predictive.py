"""Goodness of fit: the events against replicas of them, drawn from the posterior."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.special import xlogy

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.sharding import to_host
from fbjax.basis.expansion import Expansion
from fbjax.experiment.detector.detector import highest_recoil
from fbjax.experiment.quadrature import bins
from fbjax.inference import dependence
from fbjax.inference.dependence import Part
from fbjax.inference.parameters import Model
from fbjax.inference.results.draws import Ensemble, ensemble, require_match
from fbjax.inference.results.summary import Result, verdict

LEVEL = 0.01  # the most that a right model fails any of the tests
REPLICAS = 4000
LEAST_COUNT = 0.01  # what a cell is taken to expect where a truncated series gives it less, or less than nothing
PRECISION = 0.003  # of a cell's expected count; a smaller misfit is not held against the model
_BANDS = (0.5, 0.85)  # of the expected events lie below the edges of the bands in which directions are compared
_DRAWS, _COSTLY_DRAWS = 400, 60
_ROWS = 2400  # energies x epochs x draws, where each draw needs rates of its own


class Comparison(eqx.Module):
    """Events ``observed`` in cells, the number ``expected`` there by each draw (D, ...), and the test's ``p_value``.

    The first axis of the cells is the measured energy, with ``edges[0]`` in keV. Directions add Galactic latitude and
    longitude, or the angle in a readout plane from the projection of -v_lab, with edges in degrees. Axes with no sense
    are counted at their end of negative longitude or angle. ``background`` is the backgrounds' mean count.
    """

    edges: tuple[np.ndarray, ...]
    observed: np.ndarray
    expected: np.ndarray
    background: np.ndarray
    p_value: float


class PredictiveCheck(Result):
    """For each experiment, its name and a `Comparison` in ``energy`` and in ``direction`` (None if it records none)."""

    names: tuple[str, ...]
    energy: tuple[Comparison, ...]
    direction: tuple[Comparison | None, ...]

    @property
    def p_values(self) -> dict[str, float]:
        """By test, such as ``"energy"``, or ``"xenon: energy"`` if there are several experiments."""
        return {
            f"{name}: " * (len(self.names) > 1) + what: comparison.p_value
            for name, *pair in zip(self.names, self.energy, self.direction, strict=True)
            for what, comparison in zip(("energy", "direction"), pair, strict=True)
            if comparison is not None
        }

    def rows(self) -> dict[str, str]:
        return {test: p_text(p) for test, p in self.p_values.items()}


def p_text(p: float) -> str:
    return f"p = {p:.2g}" if p else f"p < {1 / REPLICAS:g}"


def deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Twice the log of the Poisson likelihood ratio in each cell: about the squared pull."""
    expected = np.maximum(expected, LEAST_COUNT)
    return np.maximum(2 * (expected - observed + xlogy(observed, observed / expected)), 0)


def _p_value(observed: np.ndarray, replicas: np.ndarray, expected: np.ndarray) -> float:
    weights = 1 / (1 + PRECISION**2 * expected)
    real, copies = ((deviance(x, expected) * weights).reshape(REPLICAS, -1).sum(1) for x in (observed, replicas))
    return float(np.mean(copies >= real * (1 - 1e-12)))


def energy_p_value(observed: np.ndarray, expected: np.ndarray, random: np.random.Generator) -> float:
    """The share of Poisson replicas that lie further from their draw (D, bins) than the events (bins,) do."""
    means = np.clip(np.resize(expected, (REPLICAS, len(observed))), LEAST_COUNT, 1e18)
    return _p_value(observed, random.poisson(means), means)


def direction_p_value(observed: np.ndarray, expected: np.ndarray, random: np.random.Generator) -> float:
    """The same for cells (bands, ...), given the number of events in each band, which the energy's test has judged."""
    # Sparse cells blunt the test, so neighbours are merged until there are about sqrt(8 N) in all.
    sides = observed.shape[1:]
    fits = [k for k in (1, 2, 3, 6) if observed.size / k ** len(sides) <= np.sqrt(8 * observed.sum())]
    step = min([*fits, 3])
    for axis in range(-len(sides), 0):
        observed, expected = (np.add.reduceat(x, np.arange(0, sides[axis], step), axis) for x in (observed, expected))
    observed = observed.reshape(len(observed), -1)
    shares = np.maximum(np.resize(expected, (REPLICAS, *observed.shape)), LEAST_COUNT)
    shares /= shares.sum(axis=-1, keepdims=True)
    totals = observed.sum(axis=-1)
    return _p_value(observed, random.multinomial(totals, shares), shares * totals[:, None])


def _part(draws: Ensemble, index: int, rule: bins.Rule, part: Part, weights: np.ndarray) -> np.ndarray:
    """The counts (D, energy bins, direction cells) of the "expansion", the "halo" or the "backgrounds".

    ``weights`` (D, X) multiply its X columns. Unless a parameter reshapes those, one evaluation serves all the draws.
    """

    def columns(draw: int, source: Any) -> np.ndarray:
        model = draws.model_at(draw)
        experiment = model.experiments[index]
        if source is None:
            source = [one for _, one in model.halo.parts()] if part == "halo" else experiment.backgrounds
        wimp = dependence.unit_flux(model.wimp)
        return np.concatenate([bins.expected_counts(rule, experiment, one, wimp) for one in source], axis=-1)

    assert draws.model is not None
    if not dependence.reshaping(draws.values, draws.model, part, index):
        return np.tensordot(weights, columns(0, [draws.basis] if part == "expansion" else None), (1, 2))
    counts = []
    for i, row in enumerate(stages.counted(list(weights), "Predicting the events of each draw")):
        if part == "expansion":
            counts.append(columns(i, [Expansion(draws.basis, row)])[..., 0])  # type: ignore[arg-type]
        else:
            counts.append(columns(i, None) @ row)
    return np.stack(counts)


@partial(brief_jit, static_argnums=2)
def _weights(model: Model, values: dict[str, Any], index: int, draws: Any) -> tuple[Any, Any, Any]:
    """Those of the expansion, the halo's parts and the backgrounds, for each of the ``draws``."""

    def of_draw(values: dict[str, Any], _: Any) -> tuple[Any, Any, Any]:
        own = model.with_values(values)
        halo = None if own.halo is None else dependence.halo_weights(own, index)
        return dependence.signal_weight(own, index), halo, dependence.background_weights(own, index)

    return jax.vmap(of_draw)(values, draws)


def _predict(draws: Ensemble, index: int, rule: bins.Rule, background_rule: bins.Rule) -> np.ndarray:
    """The signal's and the backgrounds' counts, (2, D, energy bins, direction cells)."""
    counts = np.zeros((2, len(draws), len(rule.weights), len(rule.points)))
    signal, halo, backgrounds = jax.device_get(_weights(draws.model, draws.values, index, draws.amplitudes))
    if draws.basis is not None:
        counts[0] += _part(draws, index, rule, "expansion", (signal * draws.amplitudes)[:, None] * draws.coefficients)
    if halo is not None:
        counts[0] += _part(draws, index, rule, "halo", halo)
    if backgrounds.size:
        counts[1] = _part(draws, index, background_rule, "backgrounds", backgrounds)
    return counts


def _reshaped(likelihood: Any) -> bool:
    """Whether each draw needs rates of its own."""
    return not all(dependence.only_weights(name, likelihood.intensity.model) for name in likelihood.parameters)


_highest_recoil = brief_jit(highest_recoil)


def _compare(
    likelihood: Any, draws: Ensemble, index: int, frugal: bool, random: np.random.Generator
) -> tuple[Comparison, Comparison | None]:
    term, experiment = likelihood.intensity.terms[index], likelihood.data[index][0]
    seen = jax.tree.map(lambda leaf: to_host(leaf)[to_host(term.real)], term.observations)
    low, high = map(float, np.asarray(experiment.energy_range))
    if not experiment.backgrounds:
        models = map(draws.model_at, range(len(draws) if _reshaped(likelihood) else 1))
        end = max(
            [
                seen.energy.max(initial=0),
                *(float(_highest_recoil(m.experiments[index], m.wimp, np.asarray(draws.v_esc))) for m in models),
            ]
        )
        high = end if low < end < high else high

    def comparison(counts: np.ndarray, edges: tuple[np.ndarray, ...], observed: np.ndarray, test: Any) -> Comparison:
        signal, background = counts.reshape(2, -1, *observed.shape)
        if not np.isfinite(expected := signal + background).all():
            raise ValueError(f"the result gives experiment {experiment.name!r} a rate that is not finite")
        return Comparison(edges, observed, expected, background.mean(axis=0), test(observed, expected, random))

    edges = bins.energy_edges(low, high, len(seen))
    rule, observed = bins.spectrum_rule(edges), np.histogram(seen.energy, edges)[0]
    energy = comparison(_predict(draws, index, rule, rule), (edges,), observed, energy_p_value)
    if experiment.readout == "none":
        return energy, None
    below = np.cumsum(np.append(0, np.maximum(energy.expected.mean(axis=0), 1e-30)))
    bands = np.concatenate([[low], np.interp(np.array(_BANDS) * below[-1], below, edges), [high]])
    angles = bins.direction_edges(experiment, len(seen))
    rule = bins.cell_rule(experiment, bands, angles, 0 if draws.halo is None else draws.halo.order)
    draws = draws.thinned(int(np.clip(_ROWS // rule.rows, 3, 24))) if frugal else draws
    counts = _predict(draws, index, rule, bins.cell_rule(experiment, bands, angles, 0, follow_sun=True))
    observed = bins.direction_counts(experiment, seen, bands, angles)
    return energy, comparison(counts, (bands, *map(np.degrees, angles)), observed, direction_p_value)


@stages.staged("Checking the model against the events")
def predictive_check(
    likelihood: Any, result: Any, *, draws: int | None = None, seed: int = 0, progress: bool = False
) -> PredictiveCheck:
    """Test whether a posterior, or a fit, describes each experiment's events in energy and in direction.

    A p-value is the share of replicated data sets whose Poisson deviance from their draw exceeds the real events'.
    Directions are compared in three bands of energy. The check is ``valid`` unless a p-value is below 0.01 over the
    number of tests. The events both fit the model and test it, so a right model fails less often than that.

    Args:
        result: from `sample`, or from `fit`, whose best values are then the only draw.
        draws: how many of the posterior's to use: by default 400. If a free parameter does more than weight a
            part of the rate, each is computed afresh, and the default is 60 in energy and 3 to 24 in direction.
        seed: of the replicas.
        progress: whether to show what is being done.
    """
    require_match(likelihood, result)
    linear = not _reshaped(likelihood)
    count = (_DRAWS if linear else _COSTLY_DRAWS) if draws is None else _checks.integer(draws, "draws", 1, REPLICAS)
    chosen = ensemble(result, likelihood, count)
    chosen = chosen.thinned(1) if chosen.centred else chosen
    if not chosen.finite:
        raise ValueError(f"the result has values that are not finite, so it predicts nothing: {result.message}")
    frugal = draws is None and not linear
    random = np.random.default_rng(_checks.integer(seed, "seed"))
    given = [experiment.name for experiment, _ in likelihood.data]
    names = tuple(name if given.count(name) == 1 else f"{name} [{i}]" for i, name in enumerate(given))
    energy, direction = zip(*(_compare(likelihood, chosen, i, frugal, random) for i in range(len(names))), strict=True)
    p_values = PredictiveCheck(True, "", names, energy, direction).p_values
    failed = ", ".join(f"{test} ({p_text(p)})" for test, p in p_values.items() if p < LEVEL / len(p_values))
    advice = (
        "Check the WIMP's mass, the response, the backgrounds and the sense of the directions, or free the halo more."
    )
    problems = [f"The model does not describe the events in {failed}. {advice}"] if failed else []
    success = (
        f"The model describes the events (the least of {len(p_values)} p-value(s) is {min(p_values.values()):.2g})."
    )
    return PredictiveCheck(*verdict(problems, [], success), names, energy, direction)
