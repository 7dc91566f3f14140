"""The ``fbjax`` command. Each subcommand imports the library only when it runs, so that ``--help`` answers at once."""

import importlib
import logging
import warnings
from pathlib import Path
from typing import Any

import click

from fbjax import __version__
from fbjax._numerics import progress
from fbjax._numerics.garbage import collected_rarely
from fbjax.cli.interrupt import ending_on_interrupt
from fbjax.cli.wording import reworded

_PATH = click.Path(path_type=Path)
_analysis = click.argument("analysis", type=_PATH)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
_seed = click.option("--seed", type=click.IntRange(0, 2**32 - 1), help="Use this seed, not the analysis file's.")


def _explain(error: Exception, source: Path | None) -> str:
    """What went wrong, with the file that it concerns; ``source`` is the command's input."""
    if isinstance(error, OSError) and error.filename is not None and error.strerror is not None:
        return f"{error.filename}: {error.strerror}"
    text = reworded(str(error), click.get_current_context().command)
    if not (text and isinstance(error, OSError | ValueError | TypeError | MemoryError | ImportError | RuntimeError)):
        text = f"fbjax failed with {error!r:.200}: `fbjax --traceback ...` shows where"
    placed = source is None or isinstance(error, OSError) or str(source) in text or text.startswith("--")
    return text if placed else f"{source}: {text}"


class _Notices(logging.Handler):
    def __init__(self, command: click.Command):
        super().__init__()
        self.command = command

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(reworded(record.getMessage(), self.command), err=True)

    def show_warning(self, message: Warning | str, *details: Any, **more: Any) -> None:
        click.echo(f"Warning: {reworded(str(message), self.command)}", err=True)


def _use_cache() -> None:
    """A cache that the user has given JAX stays as it is. Without a place for one, the command only takes longer."""
    import jax

    from fbjax.io.cache import cache_compilations

    if jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            cache_compilations()
        except OSError as error:
            click.echo(f"Compiled code cannot be kept ({_explain(error, None)}): --no-cache does not try.", err=True)


def _call(module: str, function: str, **arguments: Any) -> None:
    """Run a subcommand, giving each notice, warning and mistake one line."""
    context = click.get_current_context()
    notices = _Notices(context.command)
    logging.getLogger("fbjax").addHandler(notices)
    with warnings.catch_warnings(), ending_on_interrupt(), collected_rarely():
        warnings.showwarning = notices.show_warning
        try:
            if not arguments.pop("no_cache"):
                _use_cache()
            with progress.shown(not arguments.pop("quiet")):
                getattr(importlib.import_module(f"fbjax.cli.{module}"), function)(**arguments)
        except (click.exceptions.Exit, BrokenPipeError):  # click deals with these
            raise
        except Exception as error:
            if context.find_root().params["traceback"]:
                raise
            source = arguments.get("analysis") or arguments.get("particles") or arguments.get("result")
            raise click.ClickException(_explain(error, source)) from None
        finally:
            logging.getLogger("fbjax").removeHandler(notices)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
@click.option("--traceback", is_flag=True, help="Show where an error arose.")
def main(traceback: bool) -> None:
    """From nuclear recoils to an exclusion limit, or to the dark matter's velocity distribution.

    \b
    fbjax init demo [--template limit]
    fbjax run demo/analysis.toml --out demo/out
    """


def _command(function: Any) -> click.Command:
    """A subcommand, with the options that all have."""
    command = main.command()(function)
    click.option("--quiet", is_flag=True, help="Show no progress.")(command)
    click.option("--no-cache", is_flag=True, envvar="FBJAX_NO_CACHE", help="Keep no compiled code on disk.")(command)
    return command


@_command
@click.argument("folder", type=_PATH)
@click.option(
    "--template",
    type=click.Choice(["halo", "limit"]),
    default="halo",
    show_default=True,
    help="A halo to recover from a signal, or an exclusion limit from a gas detector that sees only background.",
)
@_overwrite
def init(**arguments: Any) -> None:
    """Write a commented analysis.toml and a simulated events.csv."""
    _call("inputs", "init", **arguments)


@_command
@_analysis
@click.option("--out", type=_PATH, help="Folder for the results.  [default: out, beside ANALYSIS]")
@_seed
@_overwrite
@click.option("--restart", is_flag=True, help="Discard the checkpoint of an interrupted run.")
@click.option("--strict", is_flag=True, help="Exit with status 3 if a result is not valid.")
def run(**arguments: Any) -> None:
    """Set limits, test, fit and sample; write result.nc, report.html and limits.csv.

    An interrupted run goes on from its checkpoint when the command is repeated.
    """
    _call("results", "run", **arguments)


@_command
@_analysis
@click.option("--out", type=_PATH, help="Folder for the events.  [default: the files that ANALYSIS names]")
@click.option("-n", "--events", "count", type=click.IntRange(0), help="Events per experiment.  [default: Poisson]")
@click.option("--species", is_flag=True, help="Record which element recoiled.")
@_seed
@_overwrite
def simulate(**arguments: Any) -> None:
    """Simulate each experiment's events from the [halo]."""
    _call("inputs", "simulate", **arguments)


@_command
@_analysis
@click.option("--out", type=_PATH, help="Also write the figures to a .json file, or the objects to a .nc file.")
@_overwrite
def forecast(**arguments: Any) -> None:
    """Forecast errors and reach, if the [halo] is the truth."""
    _call("forecast", "forecast", **arguments)


@_command
@click.argument("particles", type=_PATH)
@click.option("--out", type=_PATH, required=True, help="A .nc file for fb.load, or a .csv table.")
@click.option("--v-esc", default=544.0, show_default=True, help="Escape speed, km/s.")
@click.option("--x-max", default=18.0, show_default=True, help="Keep the modes with x_ln up to this.")
@click.option("--edge/--no-edge", default=True, show_default=True, help="Add the edge modes.")
@click.option("--columns", help="Names in order (vx,vy,vz,,mass) or by header (GalRVel=v_r,GalphiVel=v_phi,...).")
@click.option("--velocity-unit", help="Unit of velocities whose header has none.  [default: km/s]")
@click.option("--key", help="The group, tree or array in a file that has several.")
@click.option("--flatten", is_flag=True, help="Take each item of a column of lists as a row.")
@click.option("--separator", help="The separator of a text file.  [default: detected]")
@click.option("--decimal", help="The decimal mark of a text file.  [default: detected]")
@click.option("--encoding", help="The encoding of a text file.  [default: detected]")
@_overwrite
def project(**arguments: Any) -> None:
    """Turn particles' velocities into coefficients."""
    _call("inputs", "project", **arguments)


@_command
@click.argument("result", type=_PATH)
@click.option("--out", type=_PATH, help="The page to write.  [default: report.html, beside RESULT]")
@_overwrite
def report(**arguments: Any) -> None:
    """Write the report of a result.nc again."""
    _call("results", "report", **arguments)
