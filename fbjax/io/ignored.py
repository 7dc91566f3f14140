"""Say which columns a reader ignored, and warn of those that look as if they matter."""

import re
from collections import defaultdict

import numpy as np

from fbjax._checks import tell, warn
from fbjax.io.column import Column
from fbjax.io.roles import listing, skipping
from fbjax.io.rows import holds_lists
from fbjax.io.units import ANGLE, DURATION, unit_key, words

# How two of the warnings end their first clause, for callers to whom that loss is no loss.
NO_DIRECTIONS = "so the events have no directions"
NO_SENSE = "so no event's own sense or head-tail probability is used"

_COUNTS = ("weight", "weights", "count", "counts", "entries", "nevents")
_WEIGHT = re.compile(r"(?:event|evt|ev|mc|gen|particle|part)?(?:weights?|wgt|wt)|(?:particle|part|dm)mass(?:es)?")
_DIRECTION_WORD = re.compile(
    r"dirs?|[xyz]?dir(?:ection)?s?[xyz]?|axis|angles?|ang|theta|phi|θ|φ|azi?|azim(?:uth)?|polar|zen(?:ith)?|elevation"
    r"|cos(?:ine|[a-z]|theta|th|phi|gamma|sun)?|ra|dec|glon|glat|qhat|skycoord|coord|momentum|orientation|heading"
)
_SENSE_WORD = re.compile(r"senses?|sign|ht|flip(?:ped)?|polarity|reversed|forward|head")
_COMPONENT = re.compile(r"(.*?)([xyz])(\d*|[iefsab]|start|end|stop|begin|head|tail|min|max|first|last|hat)")
_PLACE = re.compile(r"|pos(?:ition)?s?|vertex|vtx|coord(?:inate)?s?|cent(?:er|re|roid)|mean|hit|rec(?:o|on)?|true|mc")
_SPREAD = re.compile(r".*(?:sigma|sig|err|error|rms|std|width|size|pixel|pix)|s")


def _is_all_ones(column: Column) -> bool:
    return not column.spare and not holds_lists(column.load()) and bool((column.load() == 1).all())


def _is_unit_vector(group: list[Column]) -> bool:
    if len(group) != 3 or any(column.spare or column.load().dtype.kind not in "iuf" for column in group):
        return False
    length_squared = sum(column.load() ** 2 for column in group)
    return len(group[0].load()) > 0 and bool(np.allclose(length_squared, 1, atol=0.05))


def _vectors(columns: list[Column]) -> dict[tuple[str, str], list[Column]]:
    """The sets of columns whose names differ only in an x, y or z, by what comes before and after it."""
    groups = defaultdict(list)
    for column in columns:
        if parts := _COMPONENT.fullmatch(column.name):
            groups[parts[1], parts[3]].append(column)
    return {stem: group for stem, group in groups.items() if len(group) > 1 and not _SPREAD.fullmatch(stem[0])}


def _like_directions(columns: list[Column]) -> list[Column]:
    """Angles, vectors other than a mere position, and the two ends of a track."""
    found = set()
    for (before, after), group in _vectors(columns).items():
        is_position = _PLACE.fullmatch(before) and not after
        if not is_position or _is_unit_vector(group):
            found.update(group)
    for column in columns:
        in_degrees = unit_key(column.unit) in ANGLE.keys() - DURATION.keys() - {"o"}
        if in_degrees or any(map(_DIRECTION_WORD.fullmatch, words(column.label))):
            found.add(column)
    return [column for column in columns if column in found]


def _like_sense(column: Column) -> bool:
    said = words(column.label)
    is_track_end = _COMPONENT.fullmatch(column.name) and not {"x", "y", "z"}.isdisjoint(said)
    named = "headtail" in column.name or any(map(_SENSE_WORD.fullmatch, said))
    return named and not is_track_end and not _is_all_ones(column)


def _warn_of_weights(columns: list[Column], consequence: str, counts: tuple[str, ...] = ()) -> list[Column]:
    """Return the columns that drew a warning."""
    weights = [column for column in columns if column.name in counts or _WEIGHT.fullmatch(column.name)]
    weights = [column for column in weights if not column.spare and not _is_all_ones(column)]
    for column in weights:
        warn(f"{column} is ignored, and {consequence}: if that is right, set {skipping([column])}")
    return weights


def _columns_are(columns: list[Column]) -> str:
    subject = f"columns {listing(columns)} are" if len(columns) > 1 else f"column {listing(columns)} is"
    return f"{columns[0].source}: {subject} ignored"


def report_ignored(ignored: list[Column]) -> None:
    """Name the columns that were not read."""
    if ignored:
        tell(_columns_are(ignored))


def report_for_particles(ignored: list[Column], weighted: bool) -> None:
    """Like `report_ignored`, with a warning if the particles' weights seem to be among them."""
    weights = [] if weighted else _warn_of_weights(ignored, "as none is called 'weight', all particles weigh the same")
    report_ignored([column for column in ignored if column not in weights])


def report_for_events(ignored: list[Column], directed: bool) -> None:
    """Like `report_ignored`, with a warning for weights, senses and, unless ``directed``, directions."""
    # A histogram, or a weighted simulation, looks just like a list of events.
    weights = _warn_of_weights(ignored, "each row is one event", _COUNTS)
    if directed:
        lost = [column for column in ignored if _like_sense(column)]
        consequence = NO_SENSE
        advice = "a column of +1 and -1 is read if columns= names it 'sense', and a probability if 'head_tail'"
    else:
        lost = _like_directions(ignored)
        consequence = NO_DIRECTIONS
        advice = (
            "with frame= set, and columns= to name them, fbjax reads the angles 'phi' and 'theta', a vector "
            "'dx', 'dy', 'dz', or a track's ends 'start_x' to 'end_z'"
        )
    if lost:
        warn(f"{_columns_are(lost)}, {consequence}: {advice}; if nothing is lost, set {skipping(lost)}")
    report_ignored([column for column in ignored if column not in (*weights, *lost)])
