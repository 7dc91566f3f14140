"""The [limit] of an analysis file, and the tables that `run` writes of it."""

import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fbjax as fb
from fbjax import _checks
from fbjax.forecast.limits import require_method
from fbjax.forecast.profile.hypothesis import hypothesis, limit_problem
from fbjax.io.analysis import Analysis
from fbjax.io.atomic import replacing
from fbjax.recoil.coupling_list import coupling_names
from fbjax.report.set_up import Assumptions
from fbjax.report.statements import CURVE, HALO_FREE

TABLES = {CURVE: "limits.csv", HALO_FREE: "halo_free_limits.csv"}
_HEADERS = (r"mass_GeV,observed(_cm2|_GeV-\d|_e)?,", r"v_min_km_s,observed(_GeV-?2)?_per_day,")
_BANDS = ("minus_2_sigma", "minus_1_sigma", "median", "plus_1_sigma", "plus_2_sigma")


def beside_a_limit(wimp: Any, free: Mapping[str, Any]) -> dict[str, Any]:
    """A limit is at a given mass, and is itself the signal's size."""
    held = "wimp.mass", "wimp.sigma_si", "wimp.sigma_sd", *coupling_names(wimp, free)
    return {name: spec for name, spec in free.items() if name not in held}


def asked_limits(settings: Analysis) -> list[str]:
    if (asked := settings.limit) is None:
        return []
    return [name for name, points in ((CURVE, asked.masses), (HALO_FREE, asked.speeds)) if points is not None]


def check_limits(settings: Analysis, model: Assumptions) -> dict[str, Any]:
    """Pose each limit, so that a mistake is found before any work. Returns the curves to compare with."""
    assert settings.limit is not None
    free = beside_a_limit(model.wimp, model.free)
    with settings.at("limit"):
        if taken := set(settings.limit.compare) & set(TABLES):
            raise ValueError(f"'{taken.pop()}' is the name of a result: give that curve of compare another label")
        if settings.limit.compare and model.wimp.operators is not None:
            raise ValueError("compare reads cross sections, but this limit is on a coupling: leave it out")
        if settings.limit.masses is not None:
            require_method(settings.limit.method, model.data, settings.limit.toys, free)
            limit_problem(hypothesis(model.halo, model.wimp, [experiment for experiment, _ in model.data]), free)
        if settings.limit.speeds is not None and (held := [name for name in free if not name.startswith("halo")]):
            _checks.warn(f"the halo-free limit holds {', '.join(held)} fixed: it frees only the backgrounds' levels")
        return settings.limit.read_others()


def run_limits(settings: Analysis, model: Assumptions) -> Iterator[tuple[str, Any]]:
    """Each limit that is asked for, by name."""
    for name in asked_limits(settings):
        with settings.at("limit"), warnings.catch_warnings():
            # The reasons for gaps and doubts are printed with the result.
            warnings.filterwarnings("ignore", r"At [^:]* (GeV|km/s): ", fb.FbjaxWarning)
            limit = _curve(settings, model) if name == CURVE else _halo_free(settings, model)
        yield name, limit


def _curve(settings: Analysis, model: Assumptions) -> Any:
    asked = settings.limit
    assert asked is not None
    return fb.limit_curve(
        model.halo,
        model.wimp,
        model.data,
        asked.build_masses(),
        asked.method,
        free=beside_a_limit(model.wimp, model.free),
        confidence=asked.confidence,
        toys=asked.toys,
        key=settings.key("limits", 0),
    )


def _halo_free(settings: Analysis, model: Assumptions) -> Any:
    asked = settings.limit
    assert asked is not None
    return fb.halo_free_limit(model.wimp, model.data, asked.build_speeds(), **asked.halo_free_options())


def _columns(limit: Any) -> dict[str, Any]:
    verdict = {"confidence": float(limit.confidence), "valid": np.asarray(limit.valid), "message": limit.messages}
    verdict |= {"notes": " ".join(limit.notes)} if limit.notes else {}
    unit = "".join(f"_{word}" for word in limit.unit.replace("^", "").split())
    if isinstance(limit, fb.HaloFreeLimit):
        figures = {"v_min_km_s": limit.v_min, f"observed{unit}": limit.observed, "wimp_events": limit.events}
        coupling = {"coupling": limit.coupling} if limit.coupling else {}
        return figures | {"mass_GeV": float(limit.mass)} | coupling | verdict
    return {
        "mass_GeV": limit.masses,
        f"observed{unit}": limit.observed,
        **{f"expected_{name}{unit}": band for name, band in zip(_BANDS, limit.expected, strict=True)},
        f"lower{unit}": np.where(limit.gaps, np.nan, limit.lower),
        f"toy_error{unit}": np.where(limit.gaps, np.nan, limit.errors),
        "toys": np.asarray(limit.toys, dtype=int),
        "wimp_events": limit.events,
        "local_significance_sigma": limit.significance,
        "coupling": limit.coupling,
        "method": limit.method,
        **verdict,
    }


def write_limit_table(path: Path, limit: Any, overwrite: bool) -> None:
    """One row for each mass or speed. A gap's figures are empty."""
    with replacing(path, overwrite) as temporary:
        pd.DataFrame(_columns(limit)).to_csv(temporary, index=False, float_format="%.7g", lineterminator="\n")


def remove_limit_tables(folder: Path) -> None:
    """Those of an earlier run, which would pass for a new result's. Another file of such a name stays."""
    for path in (folder / name for name in TABLES.values()):
        if path.is_file():
            with path.open(errors="replace") as file:
                ours = re.match("|".join(_HEADERS), file.readline(100))
            if ours:
                path.unlink()
