"""The one verdict on a run, which the report and the terminal both give."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from scipy import special

from fbjax._checks import FbjaxWarning
from fbjax.forecast.observed import significance
from fbjax.halo.standard import StandardHalo
from fbjax.inference.results.fits import Fit
from fbjax.inference.results.no_signal import background_log_likelihood

NOT_CHECKED = (
    "Not checked: whether the WIMP's mass and interaction, the response and the backgrounds are as assumed, where a "
    "free halo can make up for them; and all that lies below threshold."
)
_CHECK = "predictive check"
_EVIDENCE = 3.0  # standard deviations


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


def judge(fit: Any, posterior: Any, check: Any, tests: Mapping[str, Any] | None, signal: bool) -> Verdict:
    """The posterior, where there is one, is the result; a fit beside it may fail for want of events alone."""
    tests = tests or {}
    results = {"fit": fit, "posterior": posterior, _CHECK: check, **tests}
    failures = {name: one.message for name, one in results.items() if one is not None and not one.valid}
    main = "posterior" if posterior is not None else "fit" if fit is not None else None
    if main is not None and check is None and main not in failures:
        failures[_CHECK] = "It could not be made."
    if (main is None and failures) or main in failures or _CHECK in failures:
        return Verdict(
            "Do not trust this result" if signal else "No signal was found, but do not trust this result", failures
        )
    if not signal:
        doubted = [name for name in failures if name != "fit"]
        but = f", but do not trust the {' or the '.join(doubted)}" if doubted else ""
        return Verdict(f"No signal: the backgrounds alone describe the events{but}", failures)
    if not failures:
        return Verdict("This result can be trusted as far as it was checked", failures)
    if list(failures) == ["fit"]:
        return Verdict("The posterior can be trusted as far as it was checked, but not the fit", failures)
    return Verdict(f"Do not trust the {' or the '.join(failures)}", failures)
