"""The halos that an analysis file can name."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from fbjax import halo
from fbjax.basis import Halo
from fbjax.inference import Posterior
from fbjax.io.analysis.section import File, FileSection, Section, Vector, at
from fbjax.io.particles import ParticleFormat, read_particles
from fbjax.io.results import load

Dispersion = Annotated[
    Annotated[float, Tag("<one>")] | Annotated[Vector, Tag("<three>")],
    Discriminator(lambda value: "<three>" if isinstance(value, list | tuple) else "<one>"),
]


class _Formula(Section):
    maker: ClassVar[Callable[..., Halo]]
    v_esc: float | None = None

    def build(self, v_esc: float | None) -> Halo:
        """``v_esc`` is that of the enclosing mixture or of the basis, if there is one."""
        return type(self).maker(**({} if v_esc is None else {"v_esc": v_esc}) | self.given())


class _Standard(_Formula):
    maker = halo.StandardHalo
    kind: Literal["standard"]
    v0: float | None = None
    order: int | None = None


class _Gaussian(_Formula):
    maker = halo.GaussianHalo
    kind: Literal["gaussian"]
    mean: Vector
    dispersion: Dispersion
    order: int | None = None


class _Debris(_Formula):
    maker = halo.DebrisFlow
    kind: Literal["debris_flow"]
    speed: float | None = None
    dispersion: float | None = None
    order: int | None = None


class _ShmPlusPlus(_Formula):
    maker = halo.shm_plus_plus
    kind: Literal["shm++"]
    v0: float | None = None
    fraction: float | None = None
    beta: float | None = None

    def build(self, v_esc: float | None) -> Halo:
        return super().build(None)  # its escape speed is part of the model


class _S1(_Formula):
    maker = halo.s1_stream
    kind: Literal["s1"]


class _S2(_Formula):
    maker = halo.s2_stream
    kind: Literal["s2"]


class _DarkDisk(_Formula):
    maker = halo.dark_disk
    kind: Literal["dark_disk"]
    lag: float | None = None
    dispersion: Dispersion | None = None
    v_circular: float | None = None


def _particle_halo(file: File, v_esc: float = 544.0, **options: Any) -> Halo:
    return halo.ParticleHalo(*read_particles(file, **options), v_esc)


class _Particles(_Formula, FileSection, ParticleFormat):
    maker = _particle_halo
    kind: Literal["particles"]


def _grid_halo(file: File, **options: Any) -> Halo:
    names = ("vx", "vy", "vz", "values")
    with file.open("rb") as raw:
        arrays = np.load(raw, allow_pickle=False) if raw.peek(2)[:2] == b"PK" else {}
        if not all(name in arrays for name in names):
            raise ValueError(f"{file} must be a NumPy .npz file with the arrays {', '.join(names)}")
        return halo.GridHalo([arrays[name] for name in names[:3]], arrays["values"], **options)


class _Grid(_Formula):
    maker = _grid_halo
    kind: Literal["grid"]
    file: File
    order: int | None = None


class _Saved(Section):
    kind: Literal["saved"]
    file: File
    entry: str | None = None

    def build(self, v_esc: float | None) -> Halo:
        value = load(self.file, self.entry)
        found = value.halo if isinstance(value, Posterior) else getattr(value, "expansion", value)
        if not isinstance(found, Halo):
            hint = f": set entry to one of {', '.join(value)}" if isinstance(value, dict) else ""
            raise ValueError(f"{self.file} holds a {type(value).__name__}, not a halo, a fit or a posterior{hint}")
        return found


class _Mixture(Section):
    kind: Literal["mixture"]
    components: "list[HaloSection]"
    weights: list[float]
    v_esc: float | None = None

    def build(self, v_esc: float | None) -> Halo:
        parts = []
        for index, component in enumerate(self.components):
            with at(f"components[{index}]"):
                parts.append(component.build(v_esc if self.v_esc is None else self.v_esc))
        return halo.Mixture(parts, self.weights)


HaloSection = Annotated[
    _Standard | _Gaussian | _Debris | _ShmPlusPlus | _S1 | _S2 | _DarkDisk | _Particles | _Grid | _Saved | _Mixture,
    Field(discriminator="kind"),
]
