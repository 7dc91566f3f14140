"""Rank-normalised split R-hat, bulk and tail effective sample sizes (Vehtari et al. 2021), and what to do next."""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

MAX_R_HAT = 1.01
MIN_ESS = 400


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Ties share their mean rank. SciPy's rankdata does the same, but its stable sort is several times slower."""
    flat = np.array(draws.reshape(draws.shape[0] * draws.shape[1], -1).T, float, order="C")
    count = flat.shape[1]
    scores = ndtri((np.arange(2 * count + 1) / 2 - 0.375) / (count + 0.25))  # tied ranks are whole or half
    for row in flat:
        order = np.argsort(row)
        edges = np.flatnonzero(np.diff(row[order], prepend=-np.inf, append=np.inf))
        row[order] = np.repeat(scores[edges[:-1] + edges[1:] + 1], np.diff(edges))
    return flat.T.reshape(draws.shape)


def _halves(draws: np.ndarray) -> np.ndarray | None:
    """Each chain as two; None if the draws are too few, or not finite."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    return split if half >= 2 and np.isfinite(split).all() else None


def _effective_size(split: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ess = effective_sample_size(split)
    # Antithetic chains can make the estimate negative or huge; this is the usual cap.
    count = split.shape[0] * split.shape[1]
    cap = count * np.log10(count)
    return np.nan_to_num(np.where(ess < 0, cap, np.minimum(ess, cap)))


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws (chain, draw, ...). A quantity that never moves has an infinite R-hat and no effective draws."""
    if (split := _halves(draws)) is None:
        return np.full(draws.shape[2:], np.inf), np.zeros(draws.shape[2:])
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(all="ignore"):
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    return np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), _effective_size(bulk)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The lesser of the effective sample sizes of the 5% and 95% quantiles, which end a 90% interval."""
    if (split := _halves(draws)) is None:
        return np.zeros(draws.shape[2:])
    low, high = np.quantile(split, [0.05, 0.95], axis=(0, 1))
    return np.minimum(_effective_size(1.0 * (split <= low)), _effective_size(1.0 * (split >= high)))


class Diagnostics(NamedTuple):
    """Each by the name of the quantity."""

    r_hat: dict[str, np.ndarray]
    ess: dict[str, np.ndarray]
    ess_tail: dict[str, np.ndarray]

    def problems(self) -> list[str]:
        """What more draws would mend."""
        problems = []
        worst = max(self.r_hat, key=lambda name: np.max(self.r_hat[name]))
        if not (r_hat := np.max(self.r_hat[worst])) < MAX_R_HAT:
            problems.append(f"The chains disagree on {worst} (R-hat {r_hat:.3f}): raise warmup and draws.")
        for sizes, what in ((self.ess, "effective sample size (ESS)"), (self.ess_tail, "tail ESS")):
            least = {name: np.min(size) for name, size in sizes.items()}
            worst = min(least, key=least.__getitem__)
            if not least[worst] >= MIN_ESS:
                problems.append(f"The {what} of {worst} is {least[worst]:.0f}, under {MIN_ESS}: raise draws.")
        return problems
