"""The one verdict on a run, which the report and the terminal both give."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fbjax._checks import FbjaxWarning
from fbjax.forecast.exclusion import HaloFreeLimit, LimitCurve, three_digits
from fbjax.forecast.observed import Significance, significance
from fbjax.halo.standard import StandardHalo
from fbjax.inference.results.fits import Fit
from fbjax.inference.results.no_signal import background_log_likelihood

NOT_CHECKED = (
    "Not checked: whether the WIMP's mass and interaction, the response and the backgrounds are as assumed, where a "
    "free halo can make up for them; and all that lies below threshold."
)
NOT_CHECKED_WITHOUT_A_FIT = (
    "Not checked: whether the halo, the interaction, the response and the backgrounds are as assumed."
)
BACKGROUND_TEST = "test of background"  # how the name of a `Significance` starts if it tests for a signal
_CHECK = "predictive check"
_EVIDENCE = 3.0  # standard deviations
Named = Mapping[str, Any] | None


class Verdict(NamedTuple):
    """A ``heading``, and the message of each result that is not valid, by name."""

    heading: str
    failures: dict[str, str]

    @property
    def good(self) -> bool:
        return not self.failures


def shows_signal(likelihood: Any, fit: Any, posterior: Any) -> bool:
    """Whether the events need more than the backgrounds. A posterior says so itself.

    A fit must gain more than its freedom explains. As that hides a weak signal, the standard halo is tried as well.
    """
    if posterior is not None or fit is None:
        return posterior is None or posterior.signal_found is not False
    if not likelihood.event_count:
        return False
    freedom = sum(x.size for name, x in fit.parameters.items() if not name.startswith("experiments["))
    freedom += len(fit.coefficients) if isinstance(fit, Fit) else 0
    gain = fit.log_likelihood - background_log_likelihood(likelihood.intensity)
    if not 2 * gain <= special.chdtri(max(freedom, 1), special.erfc(_EVIDENCE / 2**0.5)):
        return True
    if not isinstance(fit, Fit):
        return False
    wimp = likelihood.intensity.model.with_values(fit.parameters).wimp
    with warnings.catch_warnings(action="ignore", category=FbjaxWarning):  # a rough figure serves here
        standard = significance(StandardHalo(v_esc=likelihood.basis.v_esc), wimp, likelihood.data, toys=0)
    return bool(standard.value > _EVIDENCE)


class Excess(NamedTuple):
    """The largest excess over the backgrounds, in standard deviations, and the test that is its ``source``."""

    sigma: float
    source: str

    @property
    def significant(self) -> bool:
        return self.sigma >= _EVIDENCE

    def __str__(self) -> str:
        if not self.sigma:
            return f"The events show no excess over the backgrounds ({self.source})."
        side = "reaches" if self.significant else "is below"
        size = f"{self.sigma:.1f} sigma" if np.isfinite(self.sigma) else "more than any background gives"
        return (
            f"The largest excess over the backgrounds is {size} ({self.source}), "
            f"which {side} the {_EVIDENCE:g} sigma that count as evidence."
        )


def largest_excess(tests: Named, limits: Named) -> Excess | None:
    """Over the tests of the backgrounds and the masses of each limit curve. None if nothing tested for a signal."""
    found = [
        Excess(max(float(test.value), 0.0), f"the {name}")
        for name, test in (tests or {}).items()
        if isinstance(test, Significance) and name.startswith(BACKGROUND_TEST) and not test.doubts.no_sensitivity
    ]
    for curve in (limits or {}).values():
        if isinstance(curve, LimitCurve) and curve.significance is not None and not np.isnan(curve.significance).all():
            best = np.nanargmax(curve.significance)
            sigma = float(curve.significance[best])
            place = f"at {three_digits(curve.masses[best])} GeV"
            if sigma > 0:
                found.append(Excess(sigma, f"the local, asymptotic significance {place}"))
            else:
                several = np.count_nonzero(~np.isnan(curve.significance)) > 1
                found.append(Excess(0.0, f"the best fit has no signal {'at any mass' if several else place}"))
    return max(found, default=None)


def own_limits(limits: Named) -> dict[str, LimitCurve | HaloFreeLimit]:
    """Without other people's curves."""
    return {name: one for name, one in (limits or {}).items() if isinstance(one, LimitCurve | HaloFreeLimit)}


def is_doubtful(limit: LimitCurve | HaloFreeLimit) -> bool:
    """A gap is an answer, unless there is nothing else."""
    return bool(limit.gaps.all() or (~np.asarray(limit.valid) & ~limit.gaps).any())


def _finding(main: str | None, signal: bool, excess: Excess | None, limited: bool) -> str | None:
    """What the heading says of a signal, unless a fit or posterior has measured one."""
    if main is not None and signal:
        return None
    if excess is not None and excess.significant:
        return "The events show an excess over the backgrounds" + ", so a limit is only an upper bound" * limited
    if main is not None:
        return "No signal: the backgrounds alone describe the events"
    if excess is not None:
        return "No signal: the events show no significant excess over the backgrounds"
    return "Upper limits only: the events were not tested for an excess" if limited else None


def judge(fit: Any, posterior: Any, check: Any, tests: Named, signal: bool, limits: Named = None) -> Verdict:
    """The posterior, where there is one, is the result; a fit beside it may fail for want of events alone.

    ``signal`` is from `shows_signal`. Curves in ``limits`` that are other people's are not judged.
    """
    own = own_limits(limits)
    results = {"fit": fit, "posterior": posterior, _CHECK: check, **(tests or {})}
    failures = {name: one.message for name, one in results.items() if one is not None and not one.valid}
    failures |= {name: one.message for name, one in own.items() if is_doubtful(one)}
    main = "posterior" if posterior is not None else "fit" if fit is not None else None
    if main is not None and check is None and main not in failures:
        failures[_CHECK] = "It could not be made."
    excess = largest_excess(tests, own)
    finding = _finding(main, signal, excess, bool(own))
    if (main is None and finding is None and failures) or main in failures or _CHECK in failures:
        nothing = not signal and not (excess is not None and excess.significant)
        heading = "No signal was found, but do not trust this result" if nothing else "Do not trust this result"
        return Verdict(heading, failures)
    if finding is not None:
        doubted = [name for name in failures if name != "fit"]
        but = f", but do not trust the {' or the '.join(doubted)}" if doubted else ""
        return Verdict(finding + but, failures)
    if main is None and not tests:
        return Verdict("Not checked: a direct inversion is not tested against the events", failures)
    if not failures:
        return Verdict("This result can be trusted as far as it was checked", failures)
    if list(failures) == ["fit"]:
        return Verdict("The posterior can be trusted as far as it was checked, but not the fit", failures)
    return Verdict(f"Do not trust the {' or the '.join(failures)}", failures)
