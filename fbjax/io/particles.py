"""Read lists of particles."""

from typing import Any

import numpy as np

from fbjax._numerics import progress as stages
from fbjax.io import ignored
from fbjax.io.options import FileFormat
from fbjax.io.remarks import VELOCITIES, with_unit
from fbjax.io.roles import assign, missing, unused
from fbjax.io.rows import one_table
from fbjax.io.sources import open_columns
from fbjax.io.units import SPEED

_PARTICLE_ROLES = {
    **{f"v{axis}": f"vel{axis} velocity{axis} velocities{axis}" for axis in "xyz"},
    "v_r": "vrho",
    "v_phi": "vφ",
    "weight": "weights mass masses",
}


class ParticleFormat(FileFormat):
    """The options of `read_particles`."""

    velocity_unit: str | None = None


@stages.staged("Reading the particles")
def read_particles(
    source: Any, columns: Any = None, *, progress: bool = False, **options: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """Galactocentric velocities (N, 3) in km/s and Galactic axes, and weights (N,) or None, for `project_samples`.

    Args:
        source: anything that `read_events` takes, with the columns ``vx, vy, vz`` (x towards the Galactic centre) or
            ``v_r, v_phi, vz`` (outward, along the rotation, north), and perhaps ``weight`` or ``mass``.
        columns: a name for each column ("" skips one), or a dict from the source's names to those above.
        **options: ``velocity_unit`` (km/s unless the file has one), ``key``, ``separator``, ``decimal``,
            ``encoding`` and ``flatten``.
        progress: whether to show what is being done.
    """
    given = ParticleFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        found = assign(table, _PARTICLE_ROLES, given.columns)
        forms = [form for form in (("vx", "vy", "vz"), ("v_r", "v_phi", "vz")) if set(form) <= set(found)]
        if not forms:
            absent = next(role for role in ("vx", "vy", "vz") if role not in found)
            raise missing(table, absent, ["vx", "vy", "vz"])
        if len(forms) > 1:
            # They differ away from the Sun's position, so the choice matters.
            raise ValueError(f"{table[0].source} has both vx, vy and v_r, v_phi: skip one pair with columns=")
        used = {role: column for role, column in found.items() if role in (*forms[0], "weight")}
        rows = one_table(used, given.flatten)
        components = with_unit([rows[role] for role in forms[0]], VELOCITIES, given.velocity_unit)
        velocities = np.stack([column.scaled(SPEED, given.velocity_unit, "velocity_unit") for column in components], -1)
        if not len(velocities):
            raise ValueError(f"{table[0].source} has no particles")
        if forms[0][0] == "v_r":
            velocities[:, 0] *= -1
        weights = None
        if "weight" in rows:
            weights = rows["weight"].numbers()
            rows["weight"].require(weights >= 0, "is a negative weight")
        ignored.report_for_particles(unused(table, used.values(), given.columns), weights is not None)
        return velocities, weights
