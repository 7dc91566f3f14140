"""Goodness of fit: the events against replicas of them, drawn from the posterior, and a filter for missed streams."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.host_loops import meanwhile
from fbjax._numerics.sharding import to_host
from fbjax.experiment.detector.detector import highest_recoil
from fbjax.experiment.detector.readout import has_sense
from fbjax.experiment.quadrature import bins
from fbjax.inference import dependence
from fbjax.inference.calibration import replicas
from fbjax.inference.calibration.missed_stream import MOST_DRAWS, missed_stream
from fbjax.inference.calibration.predictions import counts_in_bins, predicted_counts, stream_counts, with_mean_streams
from fbjax.inference.likelihood.stream_rates import takes_streams
from fbjax.inference.results.draws import Ensemble, ensemble, require_match, series_ensemble
from fbjax.inference.results.summary import Result, verdict

LEVEL = 0.01  # the most that a right model fails any of the tests
_BANDS = (0.5, 0.85)  # of the expected events lie below the edges of the bands in which directions are compared
_DRAWS, _COSTLY_DRAWS = 400, 60
_COLD_ORDER = 96  # of a rule for streams
_STREAM, _TAIL = "missed stream", "high-energy tail"
_MOST_BINS, _MOST_BANDS, _MOST_SECTORS = 32, 4, 12  # in a test of counts, which sparse bins would blunt
_ROWS = 2400  # energies x epochs x draws, where each draw needs rates of its own


class Comparison(eqx.Module):
    """Events ``observed`` in cells, the number ``expected`` there by each draw (D, ...), and the test's ``p_value``.

    The first axis of the cells is the measured energy, with ``edges[0]`` in ``unit``. Directions add Galactic latitude
    and longitude, or the angle in a readout plane from the projection of -v_lab, with edges in degrees. Axes with no
    sense are counted at their end of negative longitude or angle. ``background`` is the backgrounds' mean count.

    `Counts` are compared in their own bins. If those have a second axis, ``cosine`` is true, and ``edges[1]`` are of
    the cosine to -v_lab or, if ``modulus``, of its absolute value.
    """

    edges: tuple[np.ndarray, ...]
    observed: np.ndarray
    expected: np.ndarray
    background: np.ndarray
    p_value: float
    unit: str = eqx.field(static=True, default="keV")
    cosine: bool = eqx.field(static=True, default=False)
    modulus: bool = eqx.field(static=True, default=False)


class PredictiveCheck(Result):
    """For each experiment, its name and a `Comparison` in ``energy`` and in ``direction`` (None if it records none).

    ``others`` has the p-values of the tests that have no picture, by name.
    """

    names: tuple[str, ...]
    energy: tuple[Comparison, ...]
    direction: tuple[Comparison | None, ...]
    others: dict[str, float] = eqx.field(default_factory=dict)

    @property
    def p_values(self) -> dict[str, float]:
        """By test, such as ``"energy"``, or ``"xenon: energy"`` if there are several experiments."""
        return {
            f"{name}: " * (len(self.names) > 1) + what: comparison.p_value
            for name, *pair in zip(self.names, self.energy, self.direction, strict=True)
            for what, comparison in zip(("energy", "direction"), pair, strict=True)
            if comparison is not None
        } | self.others

    def rows(self) -> dict[str, str]:
        return {test: p_text(p) for test, p in self.p_values.items()}


def p_text(p: float) -> str:
    return f"p = {p:.2g}" if p >= 1 / replicas.REPLICAS else f"p < {1 / replicas.REPLICAS:g}"


def _reshaped(likelihood: Any) -> bool:
    """Whether each draw needs rates of its own."""
    model = likelihood.intensity.model
    others = [name for name in likelihood.parameters if not dependence.is_coupling(name, model.wimp)]
    return not all(dependence.only_weights(name, model) for name in others)


_highest_recoil = brief_jit(highest_recoil)


def _finite(counts: np.ndarray, experiment: Any) -> np.ndarray:
    if not np.isfinite(counts).all():
        raise ValueError(f"the result gives experiment {experiment.name!r} a rate that is not finite")
    return counts


class _Draws(NamedTuple):
    """A result's draws, and `with_mean_streams` of them."""

    each: Ensemble
    series: Ensemble
    mean_streams: Ensemble | None
    frugal: bool  # whether few of them should serve for a rule with many rows

    def expected(self, likelihood: Any, index: int, rule: bins.Rule, background_rule: bins.Rule) -> np.ndarray:
        """The signal's and the backgrounds' counts, (2, D, energy bins, direction cells)."""
        directional = rule.states is not None and rule.states.direction is not None
        draws = self.series if directional else self.each
        if self.frugal and rule.states is not None:
            draws = draws.thinned(int(np.clip(_ROWS // rule.rows, 3, 24)))
        of_streams = meanwhile(stream_counts, likelihood.intensity, draws, index, rule)
        counts = predicted_counts(draws, index, rule, background_rule)
        counts[0] += of_streams.result()
        return _finite(counts, likelihood.data[index][0])

    def of_mean_streams(self, likelihood: Any, index: int, bands: np.ndarray, angles: tuple[np.ndarray, ...]) -> Any:
        """What those add to `expected` in cells of direction."""
        if self.mean_streams is None:
            return 0.0
        experiment = likelihood.data[index][0]
        rule = bins.cell_rule(experiment, bands, angles, _COLD_ORDER if experiment.run is None else _COLD_ORDER // 2)
        return stream_counts(likelihood.intensity, self.mean_streams, index, rule).sum(axis=0)


def _energy_edges(likelihood: Any, draws: Ensemble, index: int, seen: Any) -> np.ndarray:
    experiment = likelihood.data[index][0]
    low, high = map(float, np.asarray(experiment.energy_range))
    if not experiment.backgrounds:
        models = map(draws.model_at, range(len(draws) if _reshaped(likelihood) else 1))
        ends = [float(_highest_recoil(m.experiments[index], m.wimp, np.asarray(draws.v_esc))) for m in models]
        end = max([seen.energy.max(initial=0), *ends])
        high = end if low < end < high else high
    return bins.energy_edges(low, high, len(seen))


def _comparison(
    counts: np.ndarray, edges: tuple[np.ndarray, ...], observed: np.ndarray, p_value: Any, **labels: Any
) -> Comparison:
    signal, background = counts.reshape(2, -1, *observed.shape)
    expected = signal + background
    return Comparison(edges, observed, expected, background.mean(axis=0), p_value(observed, expected), **labels)


def _compare_counts(
    likelihood: Any, draws: Ensemble, index: int, random: np.random.Generator
) -> tuple[Comparison, Comparison | None, dict[str, float]]:
    """`_compare` for `Counts`."""
    experiment, table = likelihood.data[index]
    edges = tuple(np.asarray(one) for one in (table.energy_edges, table.cosine_edges) if one is not None)
    observed = np.asarray(table.counts).astype(np.int64).reshape(len(table.counts), -1)
    counts = _finite(counts_in_bins(likelihood.intensity, draws, index), experiment).reshape(2, -1, *observed.shape)

    def on_merged(test: Any, *most: int) -> Any:
        return lambda *both: test(*(replicas.with_fewer_cells(one, *most) for one in both), random)

    unit, test = experiment.response.unit, on_merged(replicas.energy_p_value, _MOST_BINS)
    energy = _comparison(counts.sum(axis=-1), edges[:1], observed.sum(axis=-1), test, unit=unit)
    direction, others = None, {}
    if observed.shape[1] > 1:
        test = on_merged(replicas.shares_p_value, _MOST_BANDS, _MOST_SECTORS)
        direction = _comparison(
            counts, edges, observed, test, unit=unit, cosine=True, modulus=not has_sense(experiment.readout)
        )
    if len(observed) > 1:
        others[_TAIL] = on_merged(replicas.tail_p_value, _MOST_BINS)(energy.observed, energy.expected)
    return energy, direction, others


def _compare(
    likelihood: Any, draws: _Draws, index: int, random: np.random.Generator
) -> tuple[Comparison, Comparison | None, dict[str, float]]:
    """One experiment's tests: in energy, in direction, and the p-values of the others."""
    term, experiment = likelihood.intensity.terms[index], likelihood.data[index][0]
    if term.binned:
        return _compare_counts(likelihood, draws.each, index, random)
    unit = experiment.response.unit
    seen = jax.tree.map(lambda leaf: to_host(leaf)[to_host(term.real)], term.observations)
    edges = _energy_edges(likelihood, draws.each, index, seen)
    rule, observed = bins.spectrum_rule(edges), np.histogram(seen.energy, edges)[0]
    counts = draws.expected(likelihood, index, rule, bins.spectrum_rule(edges, experiment.backgrounds))
    energy = _comparison(counts, (edges,), observed, partial(replicas.energy_p_value, random=random), unit=unit)
    below = np.cumsum(np.append(0, np.maximum(energy.expected.mean(axis=0), 1e-30)))
    bands = np.concatenate([edges[:1], np.interp(np.array(_BANDS) * below[-1], below, edges), edges[-1:]])

    direction = None
    if experiment.readout != "none":
        angles, halo = bins.direction_edges(experiment, len(seen)), draws.each.halo
        rule = bins.cell_rule(experiment, bands, angles, 0 if halo is None else halo.order)
        of_streams = meanwhile(draws.of_mean_streams, likelihood, index, bands, angles)
        counts = draws.expected(likelihood, index, rule, bins.cell_rule(experiment, bands, angles, 0, follow_sun=True))
        counts[0] += of_streams.result()
        observed, test = bins.direction_counts(experiment, seen, bands, angles), replicas.direction_p_value
        direction = _comparison(
            counts, (bands, *map(np.degrees, angles)), observed, partial(test, random=random), unit=unit
        )

    others = {_TAIL: replicas.tail_p_value(energy.observed, energy.expected, random)}
    if experiment.run is not None and seen.seconds is not None:
        rule, observed = bins.season_rule(experiment, bands, seen)
        expected = draws.expected(likelihood, index, rule, rule).sum(0).reshape(-1, *observed.shape)
        others["time of year"] = replicas.shares_p_value(observed.T, expected.swapaxes(1, 2), random)
    return energy, direction, others


def _chosen(likelihood: Any, result: Any, count: int) -> Ensemble:
    chosen = ensemble(result, likelihood, count)
    return chosen.thinned(1) if chosen.centred else chosen


@stages.staged("Checking the model against the events")
def predictive_check(
    likelihood: Any, result: Any, *, draws: int | None = None, seed: int = 0, progress: bool = False
) -> PredictiveCheck:
    """Test whether a posterior, or a fit, describes the events, and whether it has missed a stream.

    Each experiment is tested in energy, in its high-energy tail and, if it records them, in direction and in the time
    of year, by three bands of energy. A p-value is the share of replicated data sets whose Poisson deviance from their
    draw exceeds the real events'. A matched filter then looks for one more stream; its p-value is an upper bound.
    `Counts` are tested in their own bins, with neighbours added up if they are many. Beside bins of the cosine no
    stream is looked for.

    The check is ``valid`` unless a p-value is below 0.01 over the number of tests. The events both fit the model and
    test it, so a right model fails less often than that.

    Args:
        result: from `sample`, or from `fit`, whose best values are then the only draw.
        draws: how many of the posterior's to use: by default 400. If a free parameter that is no coupling does
            more than weight a part of the rate, each is computed afresh, and the default is 60 in energy and 3 to 24
            in direction.
        seed: of the replicas.
        progress: whether to show what is being done.
    """
    require_match(likelihood, result)
    linear = not _reshaped(likelihood)
    count = (
        (_DRAWS if linear else _COSTLY_DRAWS)
        if draws is None
        else _checks.integer(draws, "draws", 1, replicas.REPLICAS)
    )
    chosen = _chosen(likelihood, result, count)
    if not chosen.finite:
        raise ValueError(f"the result has values that are not finite, so it predicts nothing: {result.message}")
    parts: Any = chosen, None
    if chosen.streams is not None:
        parts = with_mean_streams(
            chosen, series_ensemble(result, len(chosen)).coefficients, len(result.stream_log_odds)
        )
    every = _Draws(chosen, parts[0], parts[1], draws is None and not linear)
    random = np.random.default_rng(_checks.integer(seed, "seed"))
    given = [experiment.name for experiment, _ in likelihood.data]
    names = tuple(name if given.count(name) == 1 else f"{name} [{i}]" for i, name in enumerate(given))
    energy, direction, tests = zip(*(_compare(likelihood, every, i, random) for i in range(len(names))), strict=True)
    others = {
        f"{name}: " * (len(names) > 1) + test: p
        for name, own in zip(names, tests, strict=True)
        for test, p in own.items()
    }
    place = None
    if takes_streams(likelihood.intensity):
        others[_STREAM], place = missed_stream(likelihood.intensity, _chosen(likelihood, result, MOST_DRAWS))
    p_values = PredictiveCheck(True, "", names, energy, direction, others).p_values
    return PredictiveCheck(*_judged(p_values, place), names, energy, direction, others)


def _judged(p_values: dict[str, float], place: np.ndarray | None) -> tuple[bool, str]:
    failed = {test: p for test, p in p_values.items() if p < LEVEL / len(p_values)}
    problems = []
    if misfits := ", ".join(f"{test} ({p_text(p)})" for test, p in failed.items() if test != _STREAM):
        problems.append(
            f"The model does not describe the events in {misfits}. Check the WIMP's mass, the response, the "
            "backgrounds and the sense of the directions, or free the halo more."
        )
    if _STREAM in failed:
        where = "" if place is None else " near ({:.0f}, {:.0f}, {:.0f}) km/s".format(*place)
        problems.append(
            f"The events ask for a stream{where} that the model lacks ({p_text(failed[_STREAM])}): sample with the "
            "default prior, or add what fb.find_streams finds as a component."
        )
    checked = ", ".join(dict.fromkeys(test.rpartition(": ")[2] for test in p_values if test != _STREAM))
    least = f"the least of {len(p_values)} p-values is {min(p_values.values()):.2g}"
    if _STREAM not in p_values:
        notes = ["No missed stream was looked for, since there are counts in bins of the cosine."]
        return verdict(problems, notes, f"The model describes the events in {checked} ({least}).")
    return verdict(problems, [], f"The model describes the events in {checked}, and no missed stream shows ({least}).")
