"""All that a program or an analysis file may name. To record a release, run this in its checkout:

python tests/promises/interface.py > tests/promises/released/COMMIT/interface.json
"""

import ast
import dataclasses
import inspect
import json
import typing

import fbjax as fb
from fbjax import cli
from fbjax.basis.harmonics import harmonics
from fbjax.io import analysis, registry

LAYERS = ("basis", "halo", "recoil", "experiment", "inference", "forecast", "inversion", "io", "report")


class _Source(str):
    __repr__ = str.__str__


def _literal(value):
    """A default as Python source. One that has none, such as a function, is only known to exist."""
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        return _Source("...")
    return value


def arguments(function):
    """A signature without its annotations."""
    bare = [
        one.replace(annotation=one.empty, default=one.default if one.default is one.empty else _literal(one.default))
        for one in inspect.signature(function).parameters.values()
        if one.name not in ("self", "cls")
    ]
    return str(inspect.Signature(bare))


def _members(kind):
    """Each public field and property with no arguments, and each method with its own."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("fbjax") for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(names):
        if not name.startswith("_") or name in ("__call__", "__len__", "__getitem__"):
            member = getattr(kind, name, None)
            yield name, arguments(member) if inspect.isroutine(member) else ""


def _entries(name, value):
    if not inspect.isclass(value):
        return {name: arguments(value)}
    constructor = "" if issubclass(value, Warning) else arguments(value if issubclass(value, tuple) else value.__init__)
    return {name: constructor} | {f"{name}.{member}": call for member, call in _members(value)}


def _commands():
    entries = {}
    for name, command in {"": cli.main, **cli.main.commands}.items():
        positional = [one.name for one in command.params if one.param_type_name == "argument"]
        prefix = f"fbjax {name}".strip()
        entries[prefix] = f"({', '.join(positional)})"
        for option in command.params:
            if option.param_type_name == "option":
                entries |= {f"{prefix} {flag}": "" for flag in (*option.opts, *option.secondary_opts)}
    return entries


def _keys(annotation, path, parents=()):
    """The dotted keys of an analysis file."""
    if not hasattr(annotation, "model_fields"):
        return {key for inner in typing.get_args(annotation) for key in _keys(inner, path, parents)}
    keys = set()
    for name, field in annotation.model_fields.items() if annotation not in parents else ():
        key = f"{path}.{field.alias or name}"
        keys |= {key, *_keys(field.annotation, key, (*parents, annotation))}
    return keys


def interface():
    """By name, the arguments of each call, and an empty string for what is not called."""
    entries = {"fbjax.basis.harmonics.harmonics": arguments(harmonics)}
    for name in fb.__all__:
        entries |= _entries(f"fb.{name}", getattr(fb, name))
    for layer in LAYERS:
        entries |= {f"fbjax.{layer}.{name}": "" for name in getattr(fb, layer).__all__}
    entries |= {f"fbjax.io.analysis.{name}": "" for name in analysis.__all__}
    entries |= _entries("fbjax.io.analysis.read_analysis", analysis.read_analysis)
    entries |= {f"fbjax.io.analysis.Analysis.{name}": call for name, call in _members(analysis.Analysis) if call}
    for name, kind in registry.KINDS.items():  # among them are the results that have no name in fb
        if name not in fb.__all__:
            entries |= {f"{name}.{member}": call for member, call in _members(kind.cls)}
    return entries | _commands() | dict.fromkeys(sorted(_keys(analysis.Analysis, "analysis.toml")), "")


if __name__ == "__main__":
    print(json.dumps(interface(), indent=0))
