"""The one verdict on a run, which the report and the terminal both give."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_CHECK = "predictive check"


class Verdict(NamedTuple):
    """A ``heading``, and the message of each result that is not valid, by name."""

    heading: str
    failures: dict[str, str]

    @property
    def good(self) -> bool:
        return not self.failures


def judge(fit: Any, posterior: Any, check: Any, tests: Mapping[str, Any] | None) -> Verdict:
    """The posterior, where there is one, is the result; a fit beside it may fail for want of events alone."""
    tests = tests or {}
    results = {"fit": fit, "posterior": posterior, _CHECK: check, **tests}
    failures = {name: one.message for name, one in results.items() if one is not None and not one.valid}
    main = "posterior" if posterior is not None else "fit" if fit is not None else None
    if main is not None and check is None and main not in failures:
        failures[_CHECK] = "It could not be made."
    if not failures:
        return Verdict("This result can be trusted", failures)
    if main is None or main in failures or _CHECK in failures:
        return Verdict("Do not trust this result", failures)
    if list(failures) == ["fit"]:
        return Verdict("The posterior can be trusted, but not the fit", failures)
    return Verdict(f"Do not trust the {' or the '.join(failures)}", failures)
