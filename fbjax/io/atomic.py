"""Writes that either finish or leave no trace."""

import contextlib
import hashlib
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

PathLike = str | os.PathLike[str]


def file_checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def require_absent(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Refuse to replace ``path`` unasked."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the name of a file")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists: choose another name, or pass {option}")


def partial_path(path: Path, tag: str | None = None) -> Path:
    """A hidden name beside ``path``, for its contents while they are written."""
    return path.with_name(f".{tag or uuid.uuid4().hex[:8]}.partial.{path.name[-100:]}")


@contextlib.contextmanager
def replacing(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path, whose file takes the place of ``path`` in one step if the block ends without an error."""
    path = Path(path)
    require_absent(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = partial_path(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            # Unlike a rename, a link fails if another process has made the file meanwhile.
            with contextlib.suppress(OSError):
                os.link(temporary, path)
                return
            require_absent(path, overwrite)
        os.replace(temporary, path)
    except OSError as error:
        if error.errno and error.filename in (None, temporary, str(temporary)):  # the user knows only the real name
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


class Checkpoint:
    """A file in which `sample` keeps its state, so that a run that was killed can go on.

    Pass ``checkpoint=Checkpoint(path)``; a second call with the same inputs resumes from the file.
    """

    def __init__(self, path: PathLike):
        self.path = Path(path)

    def load(self) -> dict[str, np.ndarray] | None:
        """The arrays last saved, or None if there are none."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return dict(archive)
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self.path} is not a checkpoint ({error}): delete it to start again") from None

    def save(self, state: Mapping[str, np.ndarray]) -> None:
        """Replace the saved arrays by those in ``state``, in one step."""
        with replacing(self.path, overwrite=True) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            for name, array in state.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(array), allow_pickle=False)
