"""Write what is new in the current format, for test_format.py: python tests/io/write_format_file.py NAME.nc

A file in data/ stands for those that users keep, so it is never written again. For a new kind or version, add another.
The kinds that have not changed are in the earlier files.
"""

import sys

import examples
import jax

import fbjax as fb

COUPLING = "wimp.operators[8][0]"


def results():
    basis, halo = fb.Basis(544.0, 6.0, edge=True), fb.StandardHalo()
    wimp = fb.Wimp(50.0, operators={4: 8e-8, 8: (7e-6, 0.0)})
    experiment = fb.Experiment("F19", 8.0, (3.0, 150.0), backgrounds=[fb.FlatBackground(0.01, scale_error=0.2)])
    data = [(experiment, fb.simulate(jax.random.key(0), halo, wimp, experiment, 100))]
    likelihood = fb.Likelihood(basis, wimp, data, {COUPLING: fb.Free(0.0, 2e-5, mean=7e-6, sigma=1e-6)})
    return {
        "likelihood": likelihood,
        "fit": fb.fit(likelihood),
        "posterior": fb.sample(jax.random.key(1), likelihood, fb.LogNormalPrior(), chains=2, draws=25, warmup=50),
        "information": fb.fisher(halo, wimp, [experiment], [COUPLING]),
        "limit_curve": fb.limit_curve(halo, wimp, data, [20.0, 50.0], toys=0),
        "halo_free_limit": fb.halo_free_limit(wimp, data, [200.0, 500.0]),
    }


if __name__ == "__main__":
    objects = results() | examples.operators() | {"expansion": examples.halos()["expansion"]}
    notes = {"seed": 1, "velocity": [40.0, -130.0, 210.0]}
    notes["density"] = objects["expansion"].density(notes["velocity"])
    notes["coupling_error"] = objects["information"].errors[COUPLING]
    fb.save(sys.argv[1], objects, notes=notes, overwrite=True)
