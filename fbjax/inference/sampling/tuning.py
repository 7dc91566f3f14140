"""Fitting a surrogate, and the short quadrature of the rate's negative part, to typical points of the posterior."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sample_rules import importance_subset
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity, Term
from fbjax.inference.likelihood.matrices import Dense
from fbjax.inference.sampling.kernel import PosteriorDensity
from fbjax.inference.sampling.laplace import rate_floor
from fbjax.inference.sampling.latent import Point
from fbjax.inference.sampling.surrogate import Compressed, Reduced, Softened, SoftenedBins

KEPT = 1024  # events that a compressed likelihood keeps as they are
TYPICAL = 96  # points that give the centre, and each event's spread
_RANKS = (16, 32, 64, 96, 128, 192, 256, 384, 512, 768)  # few sizes, few compilations
_LEFT_OUT = 0.005  # the scatter in the log-likelihood that the dimensions left out may cause
_COSTLY = 3e5  # numbers in the matrices
_MANY = 2e5  # events, beyond which the rates of few points are held at once


def compressible(intensity: Intensity) -> bool:
    """Whether all its columns are stored, and those of its events are many enough to be worth compressing."""
    terms = [term for term in intensity.terms if not term.binned]
    rows = sum(len(term.real) for term in terms)
    numbers = sum(block.size for term in terms for columns in term.columns for block in columns.blocks)
    return intensity.stored and (rows > 2 * KEPT or (numbers > _COSTLY and rows > KEPT / 4))


def points_needed(target: PosteriorDensity) -> int:
    """Enough to span the changes of the rates over the posterior. The first `TYPICAL` must be spread over it."""
    if not compressible(target.fast_intensity):
        return TYPICAL
    return TYPICAL * int(np.clip(np.ceil(2 * len(target.coordinates.offset) / TYPICAL), 3, 12))


class _Survey(NamedTuple):
    """One experiment at the points."""

    centre: Any  # (C,) of the parts' vectors, joined
    changes: Any  # (points, C)
    weights: Any  # (N,) 1 over each event's typical rate, or 0 for padding
    index: Any  # (kept,) of the subset
    shares: Any  # (kept,) how many events each stands for, or 0 for an unused place
    ratios: Any


def _survey(term: Term, vectors: Array) -> _Survey | SoftenedBins:
    parts, real = term.columns, term.real
    centre = vectors[:TYPICAL].mean(0)
    changes = (vectors - centre).astype(jnp.float32)
    ends = np.cumsum([columns.counts.size for columns in parts[:-1]])

    def rates(vector: Array) -> Any:
        return sum(columns.rates(own) for columns, own in zip(parts, jnp.split(vector, ends), strict=True))

    at_centre = jnp.where(real, rates(centre), 1.0)
    scale = rate_floor(at_centre, real, 1.0)
    if term.weights is not None:
        return SoftenedBins(scale, term.weights)
    batches = changes[: TYPICAL // 2].reshape(-1, TYPICAL // 2 if len(real) < _MANY else 8, changes.shape[1])
    deviation = jnp.sqrt(jax.lax.map(lambda batch: (jax.vmap(rates)(batch) ** 2).mean(0), batches).mean(0))
    spread = jnp.where(at_centre == scale, deviation / scale, 1e3)
    index, shares = importance_subset((spread**3 + 1e-30) * real, min(KEPT, len(real)))
    ratios = jnp.where(shares > 0, (at_centre / scale)[index], 1.0)
    return _Survey(centre, changes, real / scale, index, shares, ratios)


@partial(quick_jit, once=lambda target, z: target.fast_intensity.brief and not target.fast_intensity.tabulated)
def _look(target: PosteriorDensity, z: Array) -> tuple[Softened | list[_Survey | SoftenedBins], Array | None]:
    """A finished surrogate or what is needed for one, and the expected events at the nodes of the negative part."""
    intensity, negative_rate = target.fast_intensity, target.latent.negative_rate

    def at(z: Array) -> tuple[Any, Array | None]:
        point: Point = target.point(z)
        events = None if negative_rate is None else negative_rate.events(point.coefficients, point.values)
        if compressible(intensity):
            every = intensity.parts(*point.arguments)
            return [jnp.concatenate([part.vector for part in parts]) for parts in every], events
        return intensity(*point.arguments)[0], events

    found, events = jax.lax.map(at, z, batch_size=32 if intensity.stored else None)
    if not compressible(intensity):
        return Softened(rate_floor(jnp.median(found, axis=0), intensity.real, 1.0)), events
    return [_survey(term, one) for term, one in zip(intensity.terms, found, strict=True)], events


@partial(quick_jit, once=lambda blocks, weights, _: len(weights) < 2**14)
def _sums(blocks: list[Array], weights: Array, probes: Array | None) -> tuple[Array, Array]:
    """With Z the blocks one above the other, times the weights: its rows' sums, and Z Z^T times the probes."""
    ends = np.cumsum([len(block) for block in blocks[:-1]])
    product = partial(jnp.matmul, precision="highest")
    if probes is None:
        rates = jnp.concatenate(blocks)
    else:
        pairs = zip(jnp.split(probes, ends, axis=1), blocks, strict=True)
        rates = sum(product(own.astype(block.dtype), block) for own, block in pairs)  # type: ignore[assignment]
    right = jnp.concatenate([weights[None], rates * weights**2])
    sums = jnp.concatenate([product(block, right.T.astype(block.dtype)) for block in blocks])
    return sums[:, 0], sums[:, 1:]


def _summed_over_events(parts: list[Dense], weights: np.ndarray, probes: np.ndarray | None) -> list[np.ndarray]:
    """`_sums`, a block of events at a time."""
    first, *others = parts
    totals, start = [np.zeros(()), np.zeros(())], 0
    for block in first.blocks:
        here = slice(start, start := start + block.shape[1])
        rest = [one.matrix if len(first.blocks) == 1 else np.asarray(one.matrix)[:, here] for one in others]
        sums = to_host(_sums([block, *rest], weights[here].astype(block.dtype), probes))
        totals = [total + new for total, new in zip(totals, sums, strict=True)]
    return totals


def _reduced(parts: list[Dense], survey: _Survey | SoftenedBins, old: Any) -> Reduced | SoftenedBins:
    """The coordinates y are the principal components of the events' d over the points: as many as the ``old`` has."""
    if isinstance(survey, SoftenedBins):
        return survey
    rank = None if old is None else len(old.rows)
    changes = survey.changes if rank is None else survey.changes[: max(4 * rank, 2 * TYPICAL)]
    by_column = changes.shape[1] <= 2 * len(changes)  # then that order of the product is the shorter
    changes = survey.changes if by_column else changes
    slope, images = _summed_over_events(parts, survey.weights, None if by_column else changes)
    images = images @ changes.T if by_column else images
    overlaps = changes @ images
    values, vectors = linalg.eigh(overlaps + overlaps.T, driver="evd")
    values, vectors = values[::-1] / 2, vectors[:, ::-1]
    if rank is None:
        scatter = np.sqrt(np.cumsum((values[::-1] / len(changes)) ** 2)[::-1] / 2)
        enough = [size for size in _RANKS if size >= len(values) or scatter[size] < _LEFT_OUT]
        rank = min(*enough, *changes.shape)
    usable = values[:rank] > 1e-7 * values[0]  # the rest is rounding
    mixing = vectors[:, :rank] * (usable / np.sqrt(np.where(usable, values[:rank], 1.0)))
    counts = np.concatenate([to_host(columns.counts) for columns in parts])
    reduction = np.vstack([slope - counts, (images @ mixing).T])
    kept = np.concatenate([columns.on_host(survey.index) for columns in parts], dtype=np.float32)
    rows = (mixing.T.astype(np.float32) @ changes) @ kept * (survey.weights[survey.index] * (survey.shares > 0))
    reduction = reduction.astype(np.float32)
    by_part = np.split(reduction, np.cumsum([columns.counts.size for columns in parts[:-1]]), axis=1)
    arrays = by_part, reduction @ survey.centre, rows, survey.ratios, np.maximum(survey.shares - 1, 0)
    by_part, *others = jax.tree.map(partial(np.ascontiguousarray, dtype=np.float32), arrays)
    return Reduced(tuple(by_part), *others)  # type: ignore[arg-type]


def tuned(target: PosteriorDensity, z: np.ndarray) -> PosteriorDensity:
    """The target with a surrogate for the neighbourhood of the points z. It keeps the shapes of any that it has."""
    old, short = target.surrogate, target.fast_latent.negative_rate
    fast_latent = dataclasses.replace(target.fast_latent, negative_rate=None)
    target = dataclasses.replace(target, surrogate=None, fast_latent=fast_latent)
    surrogate, events = to_host(_look(target, z))
    if not isinstance(surrogate, Softened):
        terms = target.fast_intensity.terms
        earlier = old.experiments if isinstance(old, Compressed) else [None] * len(terms)
        surrogate = Compressed(tuple(map(_reduced, (term.columns for term in terms), surrogate, earlier)))
    if target.latent.negative_rate is not None:
        short = target.latent.negative_rate.narrowed(events[:TYPICAL], None if short is None else len(short.offset))
    fast_latent = dataclasses.replace(fast_latent, negative_rate=jax.device_put(short))
    return dataclasses.replace(target, surrogate=jax.device_put(surrogate), fast_latent=fast_latent)
