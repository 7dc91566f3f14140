"""The commands that make inputs: init, simulate and project."""

import importlib.resources
import re
import shlex
from pathlib import Path
from typing import Any

import click
import jax
import pandas as pd

import fbjax as fb
from fbjax._numerics import progress
from fbjax.cli.outputs import claimed, write_or_keep
from fbjax.io.analysis import Analysis, read_analysis
from fbjax.io.atomic import file_checksum, replacing

_TEMPLATES = {"halo": "starter.toml", "limit": "limit.toml"}


def init(folder: Path, template: str, overwrite: bool) -> None:
    path = folder / "analysis.toml"
    with claimed([path, folder / "events.csv"], overwrite, option="FOLDER"), replacing(path, overwrite) as temporary:
        temporary.write_bytes(importlib.resources.files("fbjax.cli").joinpath(_TEMPLATES[template]).read_bytes())
        _simulate(read_analysis(temporary), [folder / "events.csv"], overwrite)
    click.echo(f"Wrote {path}. Next: {shlex.join(['fbjax', 'run', str(path), '--out', str(folder / 'out')])}")


def _simulate(analysis: Analysis, paths: list[Path], overwrite: bool, **options: Any) -> None:
    halo, wimp, experiments = analysis.build_halo(), analysis.build_wimp(), analysis.build_experiments()
    bins = analysis.build_bins(experiments)
    lists = [fb.simulate(analysis.key("simulate", i), halo, wimp, one, **options) for i, one in enumerate(experiments)]
    for path, experiment, events, table in zip(paths, experiments, lists, bins, strict=True):
        if table is None:
            fb.write_events(path, events, overwrite=overwrite)
            click.echo(f"Wrote {len(events):,} simulated events to {path}")
        else:
            counts = fb.Counts.from_events(experiment, events, table.energy_edges, table.cosine_edges)
            fb.write_counts(path, counts, overwrite=overwrite)
            click.echo(f"Wrote the counts of {len(counts):,} simulated events to {path}")


def _event_paths(analysis: Analysis, out: Path | None) -> list[Path]:
    paths = []
    for index, section in enumerate(analysis.experiments):
        source = section.events or section.counts
        if out is not None:
            paths.append(out / (re.sub(r"[^\w+-]+", "_", analysis.names[index]) + ".csv"))
        elif source is None or source.file is None:
            raise ValueError(f"experiments[{index}] names no event file: give --out FOLDER")
        elif source.given("file"):
            raise ValueError(f"experiments[{index}] has options that would misread simulated events: give --out FOLDER")
        else:
            paths.append(source.file)
    if len(set(paths)) < len(paths):
        raise ValueError(f"two experiments would be written to {max(paths, key=paths.count)}: name them apart")
    return paths


def simulate(
    analysis: Path, out: Path | None, count: int | None, species: bool, seed: int | None, overwrite: bool
) -> None:
    settings = read_analysis(analysis, seed)
    paths = _event_paths(settings, out)
    with claimed(paths, overwrite):
        _simulate(settings, paths, overwrite, n=count, species=species)


def _columns(text: str | None) -> list[str] | dict[str, str] | None:
    if text is None:
        return None
    items = [item.strip() for item in text.split(",")]
    if "=" not in text:
        return items
    if bare := [item for item in items if "=" not in item]:
        raise ValueError(f"--columns must be all names or all pairs such as GalzVel=vz, got '{bare[0]}'")
    return {old.strip(): new.strip() for old, _, new in (item.rpartition("=") for item in items)}


def project(
    particles: Path, out: Path, v_esc: float, x_max: float, edge: bool, overwrite: bool, **options: Any
) -> None:
    if out.suffix.lower() not in (".nc", ".csv"):
        raise ValueError(f"--out must end in .nc or .csv, got {out}")
    basis = fb.Basis(v_esc, x_max, edge=edge)

    def write(path: Path) -> None:
        if path.suffix.lower() == ".nc":
            fb.save(path, g, notes=notes, overwrite=overwrite)
            return
        table = pd.DataFrame(basis.modes, columns=["n", "l", "m"]).assign(coefficient=g.coefficients, error=g.errors)
        heading = f"# fbjax coefficients: v_esc = {v_esc} km/s, x_max = {x_max}, edge = {edge}\n"
        with replacing(path, overwrite) as temporary:
            temporary.write_text(heading + table.to_csv(index=False, lineterminator="\n"))

    with claimed([out], overwrite):
        velocities, weights = fb.read_particles(particles, _columns(options.pop("columns")), **options)
        notes = {"inputs": {str(particles): file_checksum(particles)}}
        with progress.stage("Projecting"):
            g = jax.block_until_ready(basis.project_samples(velocities, weights))
        write_or_keep(out, write)
    outside = f"{float(g.outside_fraction):.2%} of the weight lay beyond v_esc = {v_esc:g} km/s and was left out"
    click.echo(f"Projected {len(velocities):,} particles on {basis.size} modes; {outside}.\nWrote {out}")
