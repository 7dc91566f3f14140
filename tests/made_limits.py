"""Limits made by hand, which cost no fits."""

import numpy as np

import fbjax as fb

MASSES = np.geomspace(1.0, 1000.0, 16)
NO_REACH = "no sensitivity: no signal is expected"


def curve(gaps=(0,), doubts=(), method="cls", sigma=1.2, scale=1.0, lower=(), coupling="sigma_si", **more):
    """``gaps``, ``doubts`` and ``lower`` are the indices of the masses that have one. ``sigma`` peaks at 10 GeV."""
    median = scale * 1e-42 * MASSES * np.exp(12 / MASSES)
    index = np.arange(len(MASSES))
    median[np.isin(index, gaps)] = np.nan
    observed = median * (1.1 + 0.4 * np.sin(np.log(MASSES)))
    messages = [NO_REACH if i in gaps else "a fit did not converge" if i in doubts else "valid" for i in index]
    return fb.LimitCurve(
        masses=MASSES,
        observed=observed,
        expected=np.outer([0.5, 0.7, 1.0, 1.45, 2.0], median),
        lower=np.isin(index, lower) * observed / 10,
        events=8 * observed / median,
        errors=observed / 200,
        toys=np.where(np.isnan(median), 0, 4000),
        messages=messages,
        method=method,
        confidence=0.9,
        coupling=coupling,
        significance=sigma * np.exp(-(np.log(MASSES / 10) ** 2)) * median / median,
        **more,
    )


def halo_free(**more):
    v_min = np.linspace(100.0, 700.0, 7)
    observed = np.append(np.nan, 1e-24 * np.exp(-np.sqrt(v_min[1:]) / 3))
    messages = [NO_REACH, *["valid"] * 6]
    covers = "Every halo below 544 km/s."
    return fb.HaloFreeLimit(v_min, observed, 5 * observed / observed, messages, covers, 10.0, 0.9, **more)
