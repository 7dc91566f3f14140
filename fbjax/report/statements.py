"""Limits and tests in a sentence each, with their units, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fbjax.experiment.rates.signal_notes import signal_notes
from fbjax.forecast.exclusion import METHODS, HaloFreeLimit, LimitCurve, three_digits
from fbjax.forecast.observed import Interval
from fbjax.forecast.profile.signal_size import limited_quantity
from fbjax.recoil.wimp import Wimp
from fbjax.report.chains import parameter_unit

CURVE, HALO_FREE = "limit curve", "halo-free limit"
UPPER_LIMIT = "upper limit"  # how the name of an `Interval` starts if it is a limit on the signal's size
INTERVAL_OF = "interval of "  # and if it is that of the parameter that follows


def _origin(interval: Interval) -> str:
    if not interval.toys:
        return "no toys"
    error = "" if interval.toy_error is None else f", Monte Carlo error {interval.toy_error / interval.high:.1%}"
    return f"{interval.rounds * interval.toys:,} toys{error}"


def _upper_limit(limit: Interval, wimp: Wimp) -> str:
    mass = f"for {float(wimp.mass):g} GeV"
    if not np.isfinite(limit.high):
        return f"none {mass}"
    quantity = limited_quantity(wimp)
    lower = f"{quantity.amount(limit.low)} < " if limit.low > 0 else ""
    method = f"{METHODS[limit.method]}; " if limit.method else ""
    return f"{lower}{quantity.bounded(limit.high)} at {100 * limit.confidence:g}% {mass} ({method}{_origin(limit)})"


def state_test(name: str, test: Any, wimp: Wimp) -> str:
    """An `Interval` has no unit of its own, so that is told from the ``name``."""
    if isinstance(test, Interval) and name.startswith(UPPER_LIMIT):
        text = _upper_limit(test, wimp)
    elif isinstance(test, Interval) and name.startswith(INTERVAL_OF):
        unit = parameter_unit(name.removeprefix(INTERVAL_OF).partition(" ")[0], wimp)
        high, best = (f"{value:.4g} {unit}".rstrip() for value in (test.high, test.best))
        text = f"{test.low:.4g} to {high} at {100 * test.confidence:g}%, best {best} (asymptotic)"
    else:
        return repr(test).partition("\n")[0]  # its notes are given once for all results
    return text if test.valid else f"{text}; {test.message}"


def state_notes(given: Any, *named: Mapping[str, Any] | None) -> list[str]:
    """Each note once: those of the ``named`` results, and on the ``wimp`` and ``data`` that they were ``given``."""
    notes = [note for results in named for one in (results or {}).values() for note in getattr(one, "notes", ())]
    return list(dict.fromkeys(notes + signal_notes(given.wimp, [experiment for experiment, _ in given.data])))


def state_limit(limit: LimitCurve | HaloFreeLimit) -> str:
    """Its strongest point, and the reasons for its gaps and doubts."""
    level = f"{100 * float(limit.confidence):g}%"
    if limit.gaps.all():
        return f"There is no limit. {limit.message}."
    best = np.nanargmin(limit.observed)
    if isinstance(limit, LimitCurve):
        text = f"{limit.quantity.bounded(limit.observed[best])} at {three_digits(limit.masses[best])} GeV"
        text += f" ({level}, {METHODS[limit.method]})"
    else:
        text = f"{limit.observed[best]:.3g} {limit.unit} at {three_digits(limit.v_min[best])} km/s"
        text += f" ({level}, for {float(limit.mass):g} GeV)"
    return f"At its strongest, {text}." + ("" if limit.valid else f" {limit.message}.")
