"""A command's files: claimed before any work, and kept elsewhere if their place fails after it."""

import contextlib
import glob
import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import filelock

from fbjax.cli.interrupt import tidied_by
from fbjax.io.atomic import partial_path, require_absent


@contextlib.contextmanager
def claimed(
    paths: Sequence[Path], overwrite: bool, scratch: Sequence[Path] = (), option: str = "--out"
) -> Iterator[None]:
    """Make sure that ``paths`` can be written, and that no other command writes them while the block lasts.

    ``scratch`` files may exist already. Folders that were made for nothing are removed again.
    """
    with contextlib.ExitStack() as stack:
        for path in (*paths, *scratch):
            try:
                stack.enter_context(_folder(path.parent))
                stack.enter_context(_locked(path))
                _try_writing(path)
            except filelock.Timeout:
                raise FileExistsError(
                    f"another fbjax command is writing {path}: wait for it to end, or choose another {option}"
                ) from None
            except OSError as error:
                raise OSError(
                    f"{path} cannot be written ({error.strerror or error}): choose another {option}"
                ) from error
            require_absent(path, overwrite or path in scratch, "--overwrite")
        yield


@contextlib.contextmanager
def _folder(folder: Path) -> Iterator[None]:
    chain = [folder.absolute(), *folder.absolute().parents]
    missing = list(itertools.takewhile(lambda each: not each.exists(), chain))
    if not (nearest := chain[len(missing)]).is_dir():
        raise NotADirectoryError(f"{nearest} is a file, not a folder")

    def remove_if_empty() -> None:
        for each in missing:
            with contextlib.suppress(OSError):
                each.rmdir()

    with tidied_by(remove_if_empty):
        folder.mkdir(parents=True, exist_ok=True)
        yield


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system releases the lock of a process that was killed, so a lock file that it left does no harm."""
    marker = path.with_name(f".{path.name[-100:]}.lock")
    lock = filelock.FileLock(marker, thread_local=False)
    with contextlib.suppress(NotImplementedError):  # some cluster disks have no locks; writes are atomic all the same
        lock.acquire(timeout=0)

    def release() -> None:
        for file in path.parent.glob(glob.escape(partial_path(path, "TAG").name).replace("TAG", "*", 1)):
            with contextlib.suppress(OSError):
                file.unlink()
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()

    with tidied_by(release):
        yield


def _try_writing(path: Path) -> None:
    trial = partial_path(path)
    trial.write_bytes(bytes(512))
    trial.unlink()


def write_or_keep(path: Path, write: Callable[[Path], None], otherwise: str = "") -> None:
    """``write(path)``. If that fails, write to the system's temporary folder, and raise an error that says where."""
    try:
        write(path)
    except OSError as error:
        failure = f"{path} could not be written ({error.strerror or error})"
        try:
            with tempfile.NamedTemporaryFile(prefix="fbjax-", suffix=f"-{path.name[-100:]}") as placeholder:
                spare = Path(placeholder.name)
            write(spare)
        except OSError:
            raise OSError(f"{failure}, nor could a copy elsewhere{otherwise}") from error
        raise OSError(f"{failure}: it is kept as {spare}") from error
