"""The [[tests]] of an analysis file: profile-likelihood tests of the observed events, under the [halo]."""

import warnings
from collections.abc import Iterator
from typing import Any

import fbjax as fb
from fbjax.cli.limits import beside_a_limit
from fbjax.forecast.limits import require_method
from fbjax.forecast.profile.hypothesis import about, against, hypothesis, limit_problem
from fbjax.io.analysis import Analysis
from fbjax.report.set_up import Assumptions
from fbjax.report.statements import INTERVAL_OF, UPPER_LIMIT


def null_name(null: str | dict[str, float]) -> str:
    return null if isinstance(null, str) else ", ".join(f"{name} = {value:g}" for name, value in null.items())


def check_tests(settings: Analysis, given: Assumptions) -> None:
    """Pose each test, so that a mistake in the last is found before the first is run."""
    model = hypothesis(given.halo, given.wimp, [experiment for experiment, _ in given.data])
    free = given.free
    for index, test in enumerate(settings.tests):
        with settings.at(f"tests[{index}]"):
            if test.kind == "significance":
                against(model, test.null, free)
            elif test.kind == "upper_limit":
                require_method(test.method, given.data, test.toys, free)
                limit_problem(model, free)
            else:
                about(model, test.name, free)


def run_tests(settings: Analysis, given: Assumptions) -> Iterator[tuple[str, Any]]:
    """The outcome of each test, with a name that says what it is."""
    *model, free = given
    names = set()
    for index, test in enumerate(settings.tests):
        options, key = test.given() | {"free": free}, settings.key("tests", index)
        with settings.at(f"tests[{index}]"):
            if test.kind == "significance":
                name, result = f"test of {null_name(test.null)}", fb.significance(*model, key=key, **options)
            elif test.kind == "upper_limit":
                name, result = UPPER_LIMIT, fb.upper_limit(*model, key=key, **options)
            else:
                name, result = INTERVAL_OF + test.name, fb.profile_interval(*model, **options)
        yield f"{name} ({index})" if name in names else name, result
        names.add(name)


def unasked_limit(settings: Analysis, given: Assumptions) -> Any:
    """The upper limit at the [wimp]'s mass. Since nobody asked for it, a ValueError stands for one that is in doubt."""
    with warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
        limit = fb.upper_limit(*given[:3], beside_a_limit(given.wimp, given.free), key=settings.key("limits", 0))
    if not limit.valid:
        raise ValueError(limit.message)
    return limit
