"""Which modes a basis keeps, and their precomputed tables on the unit ball."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import gammaln, spherical_jn

from fbjax import _checks
from fbjax._numerics.caching import cached_tables
from fbjax._numerics.polynomials import chebyshev_nodes
from fbjax.basis.bessel import zeros, zeros_below
from fbjax.basis.kernels import MAX_INDEX, legendre_coefficients

MAX_MODES = 1_000_000


def mode_counts(x_max: float | None, n_max: int | None, l_max: int | None) -> tuple[int, ...]:
    """How many zeros of each j_l are kept."""
    if x_max is None and (n_max is None or l_max is None):
        raise ValueError("a basis needs x_max, or both n_max and l_max")
    _checks.require_concrete((x_max, n_max, l_max), "x_max, n_max and l_max")
    n_top = np.inf if n_max is None else _checks.integer(n_max, "n_max", 1)
    l_top = np.inf if l_max is None else _checks.integer(l_max, "l_max")
    x_top = np.inf if x_max is None else float(_checks.finite(x_max, "x_max", shape=()))
    if x_top < np.pi:
        raise ValueError(f"x_max must be at least pi, the first zero of j_0, got {x_max}")
    n_top, l_top = min(n_top, x_top / np.pi), min(l_top, x_top)
    size = min(n_top * min(l_top + 1, 1e99) ** 2, 2 * min(x_top, 1e99) ** 3 / (9 * np.pi))  # the second is Weyl's law
    if size > MAX_MODES or max(n_top, l_top) > MAX_INDEX:
        raise ValueError(
            f"the basis with x_max={x_max}, n_max={n_max}, l_max={l_max} is too large for memory: it has about "
            f"{size:.3g} modes, which take {size * 8e-5:.3g} GB for 10,000 events. "
            f"The limits are {MAX_MODES:,} modes, and {MAX_INDEX} for n and l"
        )
    counts = (
        n_top if x_max is None else min(len(zeros_below(l, x_top)), n_max or MAX_INDEX) for l in range(int(l_top) + 1)
    )
    return tuple(int(count) for count in counts if count)


class Tables(NamedTuple):
    """Radial parts of the modes for v_esc = 1. The last two axes are the radial slot and l; unused slots hold zero."""

    profile: np.ndarray  # (K, N, L): Chebyshev series in the speed of Psi / S_lm
    radon: np.ndarray  # (K, N, L): Chebyshev series in a of its Radon transform
    curvature: np.ndarray  # (N, L): c such that the profile goes as v^l (1 + c v^2) at the origin
    weight: np.ndarray  # (N, L): 1 / integral of Psi^2


@dataclass(frozen=True)
class Modes:
    """The static part of a basis: ``counts[l]`` Bessel modes for each l, and perhaps the edge mode n = 0."""

    counts: tuple[int, ...]
    edge: bool
    zonal: bool = False

    @property
    def l_max(self) -> int:
        return len(self.counts) - 1

    @property
    def slots(self) -> int:
        return max(self.counts) + self.edge

    @cached_property
    def x_max(self) -> float:
        return max(float(zeros(l, count)[-1]) for l, count in enumerate(self.counts))

    @cached_property
    def roots(self) -> np.ndarray:
        """x_ln by n - 1 and l, and zero where there is no such mode."""
        return np.stack([np.pad(zeros(l, n), (0, max(self.counts) - n)) for l, n in enumerate(self.counts)], axis=1)

    @cached_property
    def labels(self) -> np.ndarray:
        """n, l and m of each mode, (P, 3)."""
        labels = np.array(
            [
                (n, l, m)
                for l, count in enumerate(self.counts)
                for n in range(1 - self.edge, count + 1)
                for m in ([0] if self.zonal else range(-l, l + 1))
            ]
        )
        labels.flags.writeable = False
        return labels

    @cached_property
    def slot(self) -> np.ndarray:
        """The radial slot of each mode, (P,)."""
        return self.labels[:, 0] - 1 + self.edge

    @property
    def harmonic(self) -> np.ndarray:
        """The harmonic index of each mode, (P,)."""
        _, l, m = self.labels.T
        return l * l + l + m

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """x_ln of each mode, (P,). An edge mode has that of the first mode left out, which it mostly consists of."""
        rows = [zeros(l, count + 1) for l, count in enumerate(self.counts)]
        return np.array([rows[l][n - 1] for n, l, _ in self.labels])

    @property
    def tables(self) -> Tables:
        return _tables(self.counts, self.edge)


def _degree_tables(l: int, count: int, edge: bool, t: np.ndarray, legendres: np.ndarray) -> list[np.ndarray]:
    """The fields of `Tables` for one l, with the two series as their values at ``t``."""
    x = zeros(l, count)
    slope = x * spherical_jn(l + 1, x)
    bessel = spherical_jn(l, np.abs(t)[:, None] * x) * np.sign(t)[:, None] ** l
    shape = np.cos(t[:, None] * x - l % 4 * np.pi / 2) + legendres[:, : l + 1] @ legendre_coefficients(l, count).T
    radon = 2 * np.pi * shape / x**2
    curvature = -(x**2) / (2 * (2 * l + 3))
    norm = 4 * np.pi**1.5 / slope  # 4 pi c_ln
    tables = [norm * bessel, norm * radon, curvature, x**2 / (2 * np.pi) ** 3]
    if not edge:
        return tables
    overlap = 2 / slope  # the coefficients of v^l in the kept modes
    leading = overlap * np.exp(l * np.log(x / 2) + gammaln(1.5) - gammaln(l + 1.5))
    first = [
        t**l - bessel @ overlap,
        2 * np.pi * (legendres[:, l] - legendres[:, l + 2]) / (2 * l + 3) - radon @ overlap,
        -(leading @ curvature) / (1 - leading.sum()),
        1 / (1 / (2 * l + 3) - np.sum(2 / x**2)),
    ]
    return [np.concatenate([np.asarray(a)[..., None], b], axis=-1) for a, b in zip(first, tables, strict=True)]


@cached_tables
def _tables(counts: tuple[int, ...], edge: bool) -> Tables:
    modes = Modes(counts, edge)
    # The Chebyshev coefficients of cos(x a) are J_k(x), which falls below 1e-15 by this order.
    terms = 2 * int(np.ceil((modes.x_max + 10.5 * modes.x_max ** (1 / 3) + 2) / 2))
    t, fit = chebyshev_nodes(terms)
    legendres = legvander(t, len(counts) + 1)
    shape = (modes.slots, len(counts))
    tables = Tables(np.zeros((terms, *shape)), np.zeros((terms, *shape)), np.zeros(shape), np.zeros(shape))
    for l, count in enumerate(counts):
        for table, values in zip(tables, _degree_tables(l, count, edge, t, legendres), strict=True):
            table[..., : count + edge, l] = values
    same_parity = (np.arange(terms)[:, None, None] + np.arange(len(counts))) % 2 == 0
    profile, radon = (np.tensordot(fit, values, 1) * same_parity for values in tables[:2])
    return tables._replace(profile=profile, radon=radon)
