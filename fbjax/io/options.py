"""Checked options of the readers and the analysis file: an unknown key is refused with the nearest right one."""

import difflib
import importlib
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Tag, ValidationError, model_validator

_WANTED = {
    **dict.fromkeys(("model_type", "model_attributes_type", "dict_type"), "a table of keys and values"),
    **dict.fromkeys(("list_type", "tuple_type"), "a list ([[in double brackets]], if of tables)"),
    **dict.fromkeys(("float_parsing", "float_type", "finite_number"), "a finite number"),
}


def nearest(word: str, choices: Iterable[str]) -> str:
    """A hint that names the choice most like ``word``, or lists them all when none is."""
    by_case = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower(), by_case, n=1):
        return f"did you mean '{by_case[close[0]]}'?"
    return f"the choices are {', '.join(by_case.values()):.400}"


def choose_table(names: list[str], key: str | None, source: str, what: str) -> str:
    """The one of a file's tables, trees or groups that the option ``key`` names, or else the only one."""
    if not names:
        raise ValueError(f"{source} holds no {what}")
    if key is None and len(names) > 1:
        raise ValueError(f"{source} holds {len(names)} {what}s ({', '.join(names):.200}): choose one with key=")
    if key is not None and key not in names:
        raise ValueError(f"{source} has no {what} called '{key}': {nearest(key, names)}")
    return key or names[0]


def optional_module(module: str, source: str) -> Any:
    """A module of a package that only some formats need."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f"{source} needs the package {package}: pip install {package}") from None


def _path(location: Iterable[Any], value: Any) -> str:
    """Pydantic puts the branch of a union into the location; ours are tagged <like this>, or by their kind."""
    path = ""
    for part in location:
        if str(part).startswith(("<", "[key]")) or (isinstance(value, Mapping) and part == value.get("kind")):
            continue
        path += f"[{part}]" if isinstance(part, int) else f".{part}"
        try:
            value = value[part]
        except (LookupError, TypeError):
            value = None
    return path.lstrip(".")


def _describe(error: Mapping[str, Any], values: Mapping[str, Any]) -> str:
    path = _path(error["loc"], values)
    if error["type"] == "missing" and isinstance(error["loc"][-1], int):
        return f"{path.rpartition('[')[0]} has too few values, got {error['input']!r:.60}"
    if error["type"] == "missing":
        return f"{path} is missing"
    if error["type"] == "union_tag_not_found":
        return f"{path}.kind is missing"
    if error["type"] == "union_tag_invalid":
        kind, choices = error["ctx"]["tag"], re.findall("'(.*?)'", error["ctx"]["expected_tags"])
        return f"{path}: unknown kind '{kind}': {nearest(kind, choices)}"
    if error["type"] in _WANTED:
        return f"{path} must be {_WANTED[error['type']]}, got {error['input']!r:.60}"
    if error["type"] == "value_error":
        return f"{path}: {error['ctx']['error']}".removeprefix(": ")
    return f"{path}: {error['msg'][0].lower()}{error['msg'][1:]}, got {error['input']!r:.60}".removeprefix(": ")


class Options(BaseModel):
    """A set of named values that refuses the names it does not know."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True, protected_namespaces=())

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, values: Any) -> Any:
        for key, value in values.items() if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}': {nearest(str(key), cls.model_fields)}")
            # Pydantic would take true for the number 1.
            if isinstance(value, bool) and cls.model_fields[key].annotation not in (bool, bool | None):
                raise ValueError(f"{key} is not a switch, got {str(value).lower()}")
        return values

    @classmethod
    def parse(cls, values: Mapping[str, Any], **context: Any) -> Self:
        """The checked options, or a one-line ValueError about the first mistake."""
        try:
            return cls.model_validate(values, context=context)
        except ValidationError as error:
            raise ValueError(_describe(error.errors()[0], values)) from None


Columns = Annotated[
    Annotated[list[str | None], Tag("<list>")] | Annotated[dict[str, str | None], Tag("<dict>")],
    Discriminator(lambda value: "<dict>" if isinstance(value, Mapping) else "<list>"),
]


class FileFormat(Options):
    """What any reader may need to be told about a file."""

    columns: Columns | None = None
    key: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    flatten: bool = False
