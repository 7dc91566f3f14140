"""Forecasts from Asimov data, the same tests on observed events, and toys."""

from fbjax.forecast.exclusion import HaloFreeLimit, LimitCurve
from fbjax.forecast.expected import expected_significance, required_exposure
from fbjax.forecast.expected_limits import expected_limit
from fbjax.forecast.halo_free import halo_free_limit
from fbjax.forecast.information.fisher import fisher
from fbjax.forecast.information.information import Information
from fbjax.forecast.limits import limit_curve, upper_limit
from fbjax.forecast.observed import profile_interval, significance
from fbjax.forecast.toys import fit_toys

__all__ = [
    "HaloFreeLimit",
    "Information",
    "LimitCurve",
    "expected_limit",
    "expected_significance",
    "fisher",
    "fit_toys",
    "halo_free_limit",
    "limit_curve",
    "profile_interval",
    "required_exposure",
    "significance",
    "upper_limit",
]
