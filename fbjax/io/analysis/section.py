"""What the tables of an analysis file share: paths, unions and the place of an error."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Discriminator, Tag, ValidationInfo, model_validator

from fbjax.io.options import Options

Vector = tuple[float, float, float]


def _beside_the_analysis(path: Path, info: ValidationInfo) -> Path:
    context = info.context or {}
    path = context.get("folder", Path()) / path.expanduser()
    context.get("files", []).append(path)
    return path


File = Annotated[Path, AfterValidator(_beside_the_analysis)]


class Section(Options):
    """A table of the analysis file. A key that is left out takes the library's own default."""

    def given(self, *but: str) -> dict[str, Any]:
        """The keys that the file sets, as keyword arguments."""
        return {name: value for name, value in self if name in self.model_fields_set and name not in ("kind", *but)}


class FileSection(Section):
    """A file with the options of its reader. A bare name stands for ``{file = name}``."""

    file: File

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


def text_or_else(text: Any, other: Any) -> Any:
    """A union that is told apart by whether the file has a string."""
    return Annotated[
        Annotated[text, Tag("<text>")] | Annotated[other, Tag("<other>")],
        Discriminator(lambda value: "<text>" if isinstance(value, str) else "<other>"),
    ]


def by_path(holds_tables: bool) -> BeforeValidator:
    """For a table whose keys are parameters. TOML nests the unquoted key wimp.mass; this flattens it again."""

    def flatten(table: Any, prefix: str) -> Any:
        if not isinstance(table, Mapping):
            return table
        flat: dict[str, Any] = {}
        for name, value in table.items():
            inner = list(value.values()) if isinstance(value, Mapping) else []
            nested = inner and (not holds_tables or all(isinstance(item, Mapping) for item in inner))
            flat |= flatten(value, f"{prefix}{name}.") if nested else {prefix + name: value}
        return flat

    return BeforeValidator(lambda table: flatten(table, ""))


def has_key(value: Any, *keys: str) -> bool:
    """Whether a table, as read or as parsed, has one of ``keys``."""
    names = value if isinstance(value, Mapping) else type(value).model_fields if isinstance(value, Options) else ()
    return any(key in names for key in keys)


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Put the ``place`` in the analysis file before the message of an error in the block."""
    try:
        yield
    except (ValueError, TypeError) as error:
        inner = getattr(error, "place", None)
        place, cause = (f"{place}.{inner[0]}", inner[1]) if inner else (place, str(error))
        located = ValueError(f"{place}: {cause}")
        located.place = place, cause  # type: ignore[attr-defined]
        raise located from error
