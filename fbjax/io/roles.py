"""Which column plays which role: by its own name, or by the one that ``columns=`` gives it."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence

from fbjax.io.column import Column
from fbjax.io.options import nearest
from fbjax.io.units import is_energy, split_header

Names = Sequence[str | None] | Mapping[str, str | None] | None
_MOST_LISTED = 100


def _renamed(column: Column, label: str) -> Column:
    name, unit = split_header(label)
    return dataclasses.replace(column, label=column.label or label, name=name, unit=unit or column.unit)


def _spread(group: list[Column], label: str | None) -> dict[Column, str]:
    """The new label of one column, or those of a vector's three components."""
    if len(group) == 1 or not label:
        return dict.fromkeys(group, label or "")
    if is_energy(label):
        raise ValueError(f"{group[0].source}: '{group[0].vector}' has three values to a row, and so is not the energy")
    name, unit = split_header(label)
    return {column: f"{name}_{axis} [{unit}]" for column, axis in zip(group, "xyz", strict=True)}


def _in_order(columns: list[Column], names: Sequence[str | None]) -> dict[Column, str]:
    columns = [column for column in columns if not column.spare]
    groups = [[column] for column in columns]
    if len(names) != len(groups):
        # One name may stand for a whole vector.
        groups = [list(group) for _, group in itertools.groupby(columns, lambda column: column.vector or column)]
    if len(names) != len(groups):
        source = columns[0].source
        raise ValueError(f"{source} has {len(columns)} columns, but columns= names {len(names)}: '' skips one")
    labels: dict[Column, str] = {}
    for group, name in zip(groups, names, strict=True):
        labels |= _spread(group, name)
    return labels


def called(columns: list[Column], label: str, option: str) -> list[Column]:
    """The column, or the components of the vector, that ``option`` names by its ``label``."""
    name = split_header(label)[0]
    found = [column for column in columns if column.label == label]
    components = [column for column in columns if label and column.vector == label]
    if not found and len(components) == 3:
        return components
    found = found or [column for column in columns if column.name == name]
    if len(found) != 1:
        hint = nearest(label, [column.label for column in columns])
        raise ValueError(f"{columns[0].source} has {len(found) or 'no'} columns called '{label}', {option}: {hint}")
    return found


def _new_labels(columns: list[Column], names: Names) -> dict[Column, str]:
    """The label that the user's ``names`` give to each column that they mention; "" skips it."""
    if names is None:
        return {}
    if not isinstance(names, Mapping):
        return _in_order(columns, names)
    labels: dict[Column, str] = {}
    for old, new in names.items():
        labels |= _spread(called(columns, old, "a key of columns="), new)
    return labels


def assign(columns: list[Column], roles: Mapping[str, str], names: Names = None) -> dict[str, Column]:
    """The column that plays each role. ``roles`` maps a role to its other names, apart by spaces.

    A column that the user ``names`` goes before one with the role's own name, and that before any other.
    """
    labels = _new_labels(columns, names)
    named = [_renamed(column, label) for column, label in labels.items() if label]
    others = [column for column in columns if column not in labels and not column.spare]
    meaning = {name: role for role, more in roles.items() for name in (role.replace("_", ""), *more.split())}
    for column in named:
        if column.name not in meaning:
            raise ValueError(f"columns= has the unknown name '{column.name}': {nearest(column.name, roles)}")
    found = {}
    for role in roles:
        chosen = [column for column in named if meaning[column.name] == role]
        exact = [column for column in others if column.name == role.replace("_", "")]
        alike = [column for column in others if meaning.get(column.name) == role]
        if len(rivals := chosen or exact or alike) > 1:
            both = " and ".join(f"'{column.label}'" for column in rivals[:2])
            raise ValueError(f"{rivals[0].source}: both {both} could be the {role}: choose with columns=")
        if rivals:
            found[role] = rivals[0]
    return found


def unused(columns: list[Column], used: Iterable[Column], names: Names) -> list[Column]:
    """The columns that are neither ``used`` nor skipped on purpose by the user's ``names``."""
    skipped = [column for column, label in _new_labels(columns, names).items() if not label]
    # A renamed column is a copy, which shares its loader.
    settled = {column.load for column in (*used, *skipped)}
    return [column for column in columns if column.load not in settled]


def listing(columns: Sequence[Column]) -> str:
    """The columns' labels for a message."""
    shown = [f"'{column.label:.40}'" if column.label else f"number {column.number}" for column in columns]
    more = f" and {len(shown) - _MOST_LISTED:,} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more


def skipping(columns: Sequence[Column]) -> str:
    """The option that skips these columns."""
    labels = [column.vector or column.label for column in columns]
    return f"columns={dict.fromkeys(labels, '')}"


def missing(columns: list[Column], what: str, example: Sequence[str]) -> ValueError:
    """The error for a source in which no column is ``what``."""
    source = columns[0].source
    if spare := [column for column in columns if column.spare and column.name == what]:
        return ValueError(f"{spare[0]} is not a list with one value to a row: store it as one, or choose with key=")
    if not any(column.label for column in columns):
        return ValueError(f"{source} has no header: name its columns, as in columns={list(example)}")
    labels = listing([column for column in columns if column.label])
    hint = f"say which it is, as in columns={{'its name': '{what}'}}"
    return ValueError(f"{source} has no {what} column among {labels}: {hint}")
