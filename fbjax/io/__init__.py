"""Files: events, tables, particles, results and the analysis file."""

from fbjax.io.atomic import Checkpoint
from fbjax.io.cache import cache_compilations
from fbjax.io.counts import read_background, read_counts, write_counts
from fbjax.io.events import read_events, write_events
from fbjax.io.particles import read_particles
from fbjax.io.results import load, read_provenance, save
from fbjax.io.tables import read_table

__all__ = [
    "Checkpoint",
    "cache_compilations",
    "load",
    "read_background",
    "read_counts",
    "read_events",
    "read_particles",
    "read_provenance",
    "read_table",
    "save",
    "write_counts",
    "write_events",
]
