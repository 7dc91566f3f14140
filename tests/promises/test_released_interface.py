"""A program written against a release keeps working. If this fails, mend the code, not the record."""

import inspect
import json
from pathlib import Path

import pytest
from interface import interface

RECORDS = sorted((Path(__file__).parent / "released").glob("*/interface.json"))


def parameters(signature):
    return inspect.signature(eval(f"lambda {signature[1:-1]}: None")).parameters


def breaks(old, new):
    """The ways in which a call that the ``old`` signature took could fail, or mean something else, with the ``new``."""
    if not old or not new:
        return [] if old == new else ["changed between a call and an attribute"]
    before, now = parameters(old), parameters(new)
    found = []
    for place, (name, was) in enumerate(before.items()):
        if name not in now:
            found.append(f"lost {name}")
        elif was.kind == was.POSITIONAL_OR_KEYWORD and (now[name].kind != was.kind or list(now).index(name) != place):
            found.append(f"moved {name}")
        elif was.default is not was.empty and now[name].default != was.default:
            found.append(f"changed the default of {name}")
    for name, added in now.items():
        if name not in before and added.default is added.empty and added.kind.name[:3] != "VAR":
            found.append(f"needs {name}")
    return found


def test_there_is_a_record_of_each_release():
    assert [record.parent.name for record in RECORDS] == ["d1d1e6d"]


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.parent.name)
def test_every_released_name_keeps_its_arguments_and_members(record):
    today = interface()
    problems = {
        name: breaks(signature, today[name]) if name in today else ["is gone"]
        for name, signature in json.loads(record.read_text("utf-8")).items()
    }
    assert {name: found for name, found in problems.items() if found} == {}


@pytest.mark.parametrize(
    ("new", "found"),
    [
        ("(a, b=1, d=None, *, c=2, e=3, **more)", []),
        ("(a, b=1, c=2)", []),
        ("(a, b=1)", ["lost c"]),
        ("(a, *, b=1, c=2)", ["moved b"]),
        ("(a, d=0, b=1, *, c=2)", ["moved b"]),
        ("(a, b=5, *, c)", ["changed the default of b", "changed the default of c"]),
        ("(a, b=1, *, c=2, d)", ["needs d"]),
        ("", ["changed between a call and an attribute"]),
    ],
)
def test_what_counts_as_a_break(new, found):
    assert breaks("(a, b=1, *, c=2)", new) == found
