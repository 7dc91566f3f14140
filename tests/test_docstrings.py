"""Every public call has a docstring that speaks of each argument, and the examples in them run."""

import doctest
import inspect
import re

import pytest

import fbjax as fb

# Their classes or their kinds say all that there is to say, and they have no unit or shape.
PLAIN = {"self", "cls", "halo", "wimp", "target", "experiment", "experiments", "basis", "events", "likelihood"}
PLAIN |= {"posterior", "key", "ax", "path"}
FIRST_MET = """
Basis Events Expansion Experiment Free GaussianHalo Likelihood Mixture ParametricLikelihood Response Run StandardHalo
Table Target Wimp directional_rate energy_rate fisher fit lab_velocity read_events sample save simulate upper_limit
"""


def public_calls():
    """By name, each function, constructor, method and property, with the docstring that a user would see."""
    for name in fb.__all__:
        value = getattr(fb, name)
        if not inspect.isclass(value):
            yield name, value, inspect.getdoc(value)
            continue
        # A result's constructor is generated from its fields, and no user calls it.
        written = inspect.isfunction(value.__init__) and inspect.unwrap(value.__init__).__code__.co_filename[0] != "<"
        yield name, value.__init__ if written else None, value.__doc__
        for member in dir(value):
            call = inspect.getattr_static(value, member)
            call = getattr(call, "fget", getattr(call, "__func__", call))
            if not member.startswith("_") and callable(call) and getattr(call, "__module__", "").startswith("fbjax"):
                yield f"{name}.{member}", call, inspect.getdoc(getattr(value, member))


def left_out(call, docstring):
    if not docstring:
        return ["a docstring"]
    names = [] if call is None else inspect.signature(call).parameters
    return [name for name in names if name not in PLAIN and not re.search(rf"\b{name}\b", docstring)]


def test_each_argument_is_described():
    missing = {name: left_out(call, docstring) for name, call, docstring in public_calls()}
    assert len(missing) > 300
    assert {name: names for name, names in missing.items() if names} == {}


def examples(name):
    found = doctest.DocTestFinder().find(getattr(fb, name), name, globs={})
    return [one for one in found if one.examples]


@pytest.mark.parametrize("name", [name for name in fb.__all__ if name in FIRST_MET.split() or examples(name)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    results = [runner.run(one) for one in examples(name)]
    assert results and not any(result.failed for result in results)
