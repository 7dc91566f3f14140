"""How well the default posterior recovers a halo of real stars: the total variation distance of its mean from them.

python -m benchmarks.reconstruction
"""

import jax
import numpy as np

import fbjax as fb
from benchmarks import common

BASIS = fb.Basis(544.0, 18.0, edge=True)


def _recover(source, truth, count, seeds):
    wimp, runs = common.reference_wimp(), []
    experiment = common.scaled_experiment(source, wimp, count)
    toys = [fb.simulate(jax.random.key(seed), source, wimp, experiment) for seed in range(seeds)]
    first = fb.Likelihood(BASIS, wimp, [(experiment, toys[0])])
    for seed, events in enumerate(toys):
        posterior = fb.sample(jax.random.key(100 + seed), first.with_events([events], [max(map(len, toys))]))
        error = float(fb.total_variation(posterior.expansion, truth))
        runs.append({"error": error} | common.chain_figures(posterior))
    standard = float(fb.total_variation(fb.StandardHalo(), truth))
    return {"mean_error": np.mean([run["error"] for run in runs]), "standard_halo_error": standard, "runs": runs}


def gaia():
    """Recoils from the stars themselves, against the stars' own projection."""
    if not (path := common.DATA / "gaia_halo_stars.csv").exists():
        return {"skipped": f"needs {path.name}"}
    stars = fb.read_particles(path, {"GalRVel": "v_r", "GalphiVel": "v_phi", "GalzVel": "vz"})[0]
    inside = np.asarray(stars)[np.linalg.norm(stars, axis=1) < 544.0]
    return _recover(fb.ParticleHalo(inside, v_esc=544.0), BASIS.project_samples(stars), 10_000, 2)


if __name__ == "__main__":
    common.run_parts("reconstruction", gaia)
