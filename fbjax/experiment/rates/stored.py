"""The rates of `measure` at rows that are known now, by the route with the shortest wait.

That is an `EnergyTable` wherever there can be one. Inside jit, grad or vmap, these are the functions of `measure`.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.caching import ByValue
from fbjax._numerics.compiling import brief_jit, outermost
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.experiment.backgrounds.measured import Background
from fbjax.experiment.backgrounds.neutrino_rates import SolarSeries
from fbjax.experiment.backgrounds.neutrinos import Neutrinos, bare_background, is_out_of_reach
from fbjax.experiment.backgrounds.recoils import RecoilBackground
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.experiment.detector.observations import Observations, direction_nodes, lab_velocities, per_event
from fbjax.experiment.radon.basis_moments import BasisMoments
from fbjax.experiment.radon.moments import Motion
from fbjax.experiment.radon.sources import BasisSource
from fbjax.experiment.rates import folding, measure, separable
from fbjax.experiment.rates.energy_table import EnergyTable
from fbjax.recoil.wimp import Wimp


class _Modes(eqx.Module):
    """The rate from each mode of a basis, as a `Separable`."""

    lab: BasisMoments
    wimp: Wimp

    @property
    def columns(self) -> int:
        return self.lab.basis.size

    @property
    def follows_speed(self) -> bool:
        return self.lab.motion.orbiting

    def moments(self, experiment: Detector, rows: Observations) -> tuple[Array, Array]:
        energy, w, weight = folding.recoil_nodes(experiment, BasisSource(self.lab.basis), self.wimp, rows)
        blur, common = folding.series_blur(experiment, rows, energy, self.lab.degree)
        weights = self.lab.node_weights(w, weight, blur, lab_velocities(experiment, rows))
        sharp = jnp.broadcast_to(common > 0, energy.shape).any(axis=(1, 2))
        return jnp.einsum("lei,lic->elc", weights, self.lab.table), sharp

    def harmonics(self, degree: int, rows: Observations) -> Array:
        if rows.direction is None:
            return jnp.ones((len(rows), 1, 1))
        directions = direction_nodes(rows.replace(direction=rows.direction[:, None]), degree)
        return jnp.moveaxis(self.lab.harmonics(self._v_lab(rows), directions)[..., 0], -1, 0)

    def series(self, moments: Array, mixing: Array, harmonics: Array, rows: Observations) -> Array:
        if not self.lab.degree:
            return self.lab.over_sphere(mixing @ moments[:, 0], self._v_lab(rows))
        table = moments.swapaxes(0, 1)
        new = table, (table != 0).any(axis=(1, 2))
        mixed = eqx.tree_at(lambda lab: (lab.table, lab.wanted), self.lab, new, is_leaf=lambda leaf: leaf is None)
        return mixed.along(mixing[None], jnp.moveaxis(harmonics, 0, -1)[..., None], self._v_lab(rows))[:, 0]

    def _v_lab(self, rows: Observations) -> Array:
        return self.lab.motion.centre + (jnp.zeros((len(rows), 3)) if rows.velocity is None else rows.velocity)


@functools.partial(brief_jit, static_argnums=2)
def _lab_moments(basis: Basis, motion: Motion, degree: int) -> BasisMoments:
    with jax.default_matmul_precision("highest"):
        return BasisMoments(basis, None, motion, degree)


@functools.lru_cache(maxsize=2)
def _kept_lab_moments(arguments: ByValue, degree: int) -> BasisMoments:
    """They depend on neither the WIMP nor the response, so they serve every value of a free parameter."""
    return _lab_moments(*arguments.tree, degree)


def _degree(experiment: Detector, basis: Basis) -> int:
    return 0 if experiment.readout == "none" else folding.series_degree(experiment, BasisSource(basis))


def _table(arguments: ByValue, buried: bool, often: bool) -> EnergyTable | None:
    experiment, source, wimp = arguments.tree
    if isinstance(source, Basis):
        lab = _kept_lab_moments(ByValue((source, folding.motion_of(experiment))), _degree(experiment, source))
        source = _Modes(lab, wimp)
    try:
        return EnergyTable(source, experiment, buried, often)
    except separable.TooSharpError:
        return None


# Apart, so that the many small tables of neutrinos do not push out the costly ones.
_kept_mode_table = functools.lru_cache(maxsize=4)(_table)
_kept_solar_table = functools.lru_cache(maxsize=32)(_table)


def hides_fine_modes(experiment: Detector) -> bool:
    """Whether all that it records has a resolution: the energy, and the direction if there is one."""
    response = experiment.response
    return response.smears_energy and (response.degree > 0 or experiment.kind == "none")


def _tabulable(experiment: Detector, source: Any) -> bool:
    if not outermost() or not hides_fine_modes(experiment) or per_event(experiment, experiment.kind != "none"):
        return False
    if isinstance(source, Neutrinos):
        return source.from_sun
    return isinstance(source, Basis) and not experiment.focusing


def table_of(experiment: Detector, source: Any, wimp: Wimp | None, often: bool = False) -> EnergyTable | None:
    """That of a basis, or of a background at scale 1, if it can have one. The last few are kept.

    ``often`` says that many like it will be made, which repays optimised code.
    """
    if not _tabulable(experiment, source):
        return None
    buried = bool(experiment.backgrounds)
    if isinstance(source, Basis):
        return _kept_mode_table(ByValue((bare(experiment), source, wimp)), buried, often)
    series = SolarSeries(source.incoming, source.flux)
    return _kept_solar_table(ByValue((bare(experiment), series, None)), buried, often)


def serves(experiment: Detector, rows: Observations) -> bool:
    """Whether a table gives the rates at such rows. It names no species, and takes no average over the run."""
    return rows.species is None and (experiment.run is None or rows.velocity is not None)


def prepare_tables(experiment: Detector, basis: Basis | None, wimp: Wimp) -> None:
    """Start to compile the experiment's tables, which then overlaps with tracing the next."""
    if not outermost() or (experiment.run is not None and not experiment.timing):
        return
    if basis is not None and _tabulable(experiment, basis):
        lab = _lab_moments.prepare(basis, folding.motion_of(experiment), _degree(experiment, basis))
        separable.prepare(_Modes(lab, wimp), bare(experiment))
    for background in experiment.backgrounds:
        if _tabulable(experiment, background) and not is_out_of_reach(background, experiment):
            separable.prepare(SolarSeries(background.incoming, background.flux), bare(experiment))


@brief_jit
def _background_rate(experiment: Detector, background: Background, rows: Observations) -> Array:
    return measure.background_rate(experiment, background, rows)


def rate_of(experiment: Detector, background: Background, rows: Observations, often: bool = False) -> Any:
    """`measure.background_rate` of one or more rows, (N,)."""
    # Most neutrinos then need no code for their rates. But an event's own resolution may reach further than the count.
    if outermost() and rows.energy_resolution is None and is_out_of_reach(background, experiment):
        return np.zeros(rows.shape)
    if serves(experiment, rows) and (found := table_of(experiment, background, None, often)) is not None:
        return found(rows)[:, 0]
    if not outermost() or isinstance(background, Neutrinos | RecoilBackground):
        return measure.quick_background_rate(bare(experiment), bare_background(background), rows)
    return in_fixed_blocks(functools.partial(_background_rate, bare(experiment), background), rows, 2048)


@brief_jit
def _count(experiment: Detector, background: Background) -> Array:
    return background.count(experiment)


def background_count(experiment: Detector, background: Background) -> Array:
    """Its events per tonne year at scale 1."""
    if isinstance(background, Neutrinos):  # it has compiled code of its own
        return background.count(experiment)
    return _count(bare(experiment), background)


_signal_count = brief_jit(measure.signal_count)


def prepare_counts(experiment: Detector, halo: Halo, wimp: Wimp) -> None:
    """Start to compile what `counts` needs. A stream takes the longest, and tends to come last."""
    for _, part in reversed(halo.parts()):
        _signal_count.prepare(bare(experiment), part, wimp)


def counts(experiment: Detector, halo: Halo, wimp: Wimp) -> Any:
    """The expected numbers of events (1 + B,) from the WIMP, and from each background at its scale."""
    if not outermost():
        backgrounds = measure.background_counts(experiment) * measure.background_scales(experiment)
        return jnp.append(measure.signal_count(experiment, halo, wimp), backgrounds)
    shares, parts = zip(*halo.parts(), strict=True)
    prepare_counts(experiment, halo, wimp)
    each = [_signal_count(bare(experiment), part, wimp) for part in parts]
    backgrounds = [float(one.scale) * float(background_count(experiment, one)) for one in experiment.backgrounds]
    return float(experiment.exposure) * np.array([np.dot(*jax.device_get((shares, each))), *backgrounds])
