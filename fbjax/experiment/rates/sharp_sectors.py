"""Sectors of the cosine t to the wind with no angular blur, straight from the Radon transform.

With s = |v_lab|, a mode's transform is profile(w - s t) S_lm, and the integral of S_lm round the wind a is
2 pi P_l(t) S_lm(a). The standard halo is one such term, with l = 0. So a sector from t_0 to t_1 holds

    F(w) = 2 pi S_lm(a) x the integral from t_0 to t_1 of profile(w - s t) P_l(t)

F is analytic on the three panels between the breaks w = -+v_esc + s t_0 and -+v_esc + s t_1, and vanishes quadratically
at the first and the last. It is kept as a Chebyshev series on each, with that quadratic divided out. So a bin that
recoils barely reach keeps its relative accuracy, and one that they cannot reach has none. The transverse Radon
transform has a second such table.

    d  a sector    p  a panel    i  a term of its series    c  a column: a radial slot and an l
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.polynomials import chebyshev_nodes, chebyshev_rows
from fbjax._numerics.quadrature import gauss
from fbjax.basis.harmonics import legendre
from fbjax.experiment.detector import angular_blur
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.energy_smearing import count_nodes
from fbjax.experiment.detector.readout import has_sense
from fbjax.experiment.radon.basis_moments import weighted
from fbjax.experiment.radon.sources import BasisSource, Source
from fbjax.experiment.rates import folding
from fbjax.experiment.rates.cell_grid import Grid, by_band
from fbjax.halo.standard import StandardHalo
from fbjax.recoil.kinematics import energy_limits, v_min
from fbjax.recoil.rates import Factors, rate_factors
from fbjax.recoil.wimp import Wimp


def applies(experiment: Detector, source: Source) -> bool:
    """Whether there is no blur, the wind is along v_lab at every moment, and the source is one of those two kinds."""
    if experiment.response.degree or (experiment.run is not None and not experiment.timing):
        return False
    return isinstance(source, BasisSource) or type(source.halo) is StandardHalo


def rates(experiment: Detector, source: Source, wimp: Wimp, grid: Grid) -> Array:
    """The events per tonne year (E, D), with an axis (P,) for a basis, over the whole run."""
    assert grid.cosines is not None
    # Where the sense may be mistaken, recoils also come from each sector's mirror image.
    mirrored = not angular_blur.knows_sense(experiment)
    cosines = jnp.concatenate([grid.cosines, -grid.cosines[:, ::-1]]) if mirrored else grid.cosines

    @jax.checkpoint
    def at(v_lab: Array) -> Array:
        speed = jnp.linalg.norm(v_lab)
        breaks = _breaks(source, speed, cosines)
        table = _table(source, _columns, speed, cosines, breaks)
        if wimp.velocity_dependent:
            across = _table(source, partial(_transverse_columns, speed), speed, cosines, breaks)

        def of_band(band: Detector) -> Array:
            energy, weight = _nodes(band, source, wimp, breaks)
            if mirrored:
                weight = weight.times(_sense_shares(band, energy))
            w = v_min(wimp, band.target, energy)
            columns = _summed(w, weight.radon, breaks, table)
            if weight.transverse is not None:
                columns += _summed(w, weight.transverse, breaks, across)
            return columns.reshape(1 + mirrored, -1, columns.shape[1]).sum(axis=0)

        return _from_columns(source, by_band(of_band, experiment, grid), -v_lab / speed)

    shares, v_lab = folding.run_states(experiment)
    if len(shares) == 1:
        return at(v_lab[0])
    modes = (source.basis.size,) if isinstance(source, BasisSource) and source.coefficients is None else ()
    zero = jnp.zeros((len(grid.energies), len(grid.cosines), *modes))
    return jax.lax.scan(lambda total, state: (total + state[0] * at(state[1]), None), zero, (shares, v_lab))[0]


def _breaks(source: Source, speed: Array, cosines: Array) -> Array:
    """(D, 4), rising."""
    first, last = (speed * cosines).T
    inner = last - source.v_esc, first + source.v_esc
    return jnp.stack([first - source.v_esc, jnp.minimum(*inner), jnp.maximum(*inner), last + source.v_esc], axis=1)


def _envelope(fraction: Any, panel: Any) -> Array:
    """What is divided out of F, at this ``fraction`` of the way across a ``panel``."""
    return jnp.where(panel == 0, fraction, jnp.where(panel == 2, 1 - fraction, 1.0)) ** 2


def _table(source: Source, columns: Callable[..., Array], speed: Array, cosines: Array, breaks: Array) -> Array:
    """table[d, p, i, c], without S_lm, of `_columns` or `_transverse_columns`."""
    x, to_series = chebyshev_nodes(source.order + 20)
    fraction = (1 + x) / 2
    w = breaks[:, :-1, None] + jnp.diff(breaks)[..., None] * fraction
    envelope = _envelope(fraction, np.arange(3)[:, None])

    def of_sector(sector: tuple[Array, Array]) -> Array:
        w, (first, last) = sector
        # The rule in t ends where the plane leaves the ball.
        first = jnp.maximum(first, (w - source.v_esc) / speed)
        last = jnp.minimum(last, (w + source.v_esc) / speed)
        t, dt = gauss(source.order + 8, first, last)
        values = jnp.einsum("pnt,pntc->pnc", dt, columns(source, w[..., None] - speed * t, t))
        return 2 * np.pi * to_series @ (values / envelope[..., None])

    return jax.lax.map(of_sector, (w, cosines))


def _columns(source: Source, w: Array, t: Array) -> Array:
    """profile(w) P_l(t), (..., c)."""
    if not isinstance(source, BasisSource):
        return source.halo.radon(w, np.array([0.0, 0.0, 1.0]))[..., None]
    columns = source.basis.radon_profiles(w) * legendre(source.basis.l_max, t)[..., None, :]
    return columns.reshape(*w.shape, -1)


def _transverse_columns(speed: Array, source: Source, w: Array, t: Array) -> Array:
    """The same for the transverse Radon transform, where the gradient of S_lm becomes the slope of P_l."""
    sine_squared = 1 - t * t
    if not isinstance(source, BasisSource):
        direction = jnp.stack([jnp.sqrt(jnp.maximum(sine_squared, 1e-30)), 0 * t, t], axis=-1)
        return source.halo.transverse_radon(w + speed * t, direction, speed * np.array([0.0, 0.0, -1.0]))[..., None]
    basis = source.basis
    first, second = basis.transverse_profiles(w)
    values, slopes = jax.jvp(partial(legendre, basis.l_max), (t,), (2 * speed * sine_squared,))
    radial = second + (speed**2 * sine_squared)[..., None, None] * basis.radon_profiles(w)
    columns = radial * values[..., None, :] + first * slopes[..., None, :]
    return columns.reshape(*w.shape, -1)


def _from_columns(source: Source, columns: Array, wind: Array) -> Array:
    """The rates (E, D, ...) from their columns (E, D, c)."""
    if not isinstance(source, BasisSource):
        return columns[..., 0]
    basis = source.basis
    modes = basis.combine(columns.reshape(-1, basis.layout.slots, basis.l_max + 1), wind[None])
    return weighted(basis, source.coefficients, modes.reshape(*columns.shape[:2], -1))


def _nodes(band: Detector, source: Source, wimp: Wimp, breaks: Array) -> tuple[Array, Factors]:
    """True energies and the weights that multiply F there, (D, K, S), on panels that end at the breaks."""
    # Only an exothermic recoil can have w < 0, so for any other the support ends at the last break.
    end = jnp.where(wimp.delta < 0, jnp.maximum(-breaks[:, 0], breaks[:, 3]), jnp.maximum(breaks[:, 3], 0.0))
    low, high = energy_limits(wimp, band.target, end[:, None])
    below, above = energy_limits(wimp, band.target, jnp.abs(breaks.T)[..., None])  # each (4, D, S)
    # Recoils on the lower branch have w > 0 if the scattering is endothermic, and w < 0 if it is exothermic.
    lower = jnp.where(wimp.delta < 0, below[:2], below[2:])
    energy, weight = count_nodes(band, low, high, (*lower, *above[2:]), source.order, steep=wimp.long_range)
    return energy, rate_factors(wimp, band.target, energy).times(weight)


def _sense_shares(band: Detector, energy: Array) -> Array:
    """The chance (2 D, K, S) that a recoil in each sector, then in each mirror image, is counted in the sector."""
    if not has_sense(band.readout):  # a sector of the modulus holds both
        return jnp.ones(())
    right = angular_blur.sense_probability(band, energy)
    own = np.arange(len(energy))[:, None, None] < len(energy) // 2
    return jnp.where(own, right, 1 - right)


def _summed(w: Array, weight: Array, breaks: Array, table: Array) -> Array:
    """The sums over the nodes (D, K, S) of weight x the ``table``'s series at w, (D, c)."""
    w = w.reshape(len(breaks), -1)
    panel = (w > breaks[:, 1:2]).astype(int) + (w > breaks[:, 2:3])
    start = jnp.take_along_axis(breaks, panel, axis=1)
    width = jnp.take_along_axis(jnp.diff(breaks), panel, axis=1)
    fraction = jnp.clip((w - start) / width, 0.0, 1.0)
    weight = weight.reshape(w.shape) * _envelope(fraction, panel)
    by_panel = weight[:, None] * (panel[:, None] == np.arange(3)[:, None])
    terms = jnp.einsum("dpk,idk->dpi", by_panel, chebyshev_rows(table.shape[2], 2 * fraction - 1))
    return jnp.einsum("dpi,dpic->dc", terms, table)
