"""One of two processes of `test_devices`: python distributed_worker.py PORT RANK FOLDER."""

import sys
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

import fbjax as fb

port, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address)
given = np.load(folder / "given.npz")
experiment = fb.Experiment(fb.Target("F19"), given["exposure"], (3.0, 150.0), given["v_lab"])
data = [(experiment, fb.Events(given["energy"], given["direction"]))]
arguments = fb.Basis(544.0, 7.0, edge=True), fb.Wimp(50.0, 1e-45), data

split = fb.Likelihood(*arguments, devices=jax.devices())
value, gradient = jax.jit(jax.value_and_grad(lambda c, like: like.log_prob(c)))(given["point"], split)
best = fb.fit(split)
posterior = fb.sample(
    jax.random.key(3), fb.Likelihood(*arguments), prior=fb.LogNormalPrior(), draws=250, devices=jax.devices()
)

# Each process has its own idea of when a checkpoint is due.
sys.modules[fb.sample.__module__].CHECKPOINT_SECONDS = (0.0, 1e9)[1 - rank]
path, options = folder / "checkpoint.npz", {"prior": fb.LogNormalPrior(), "chains": 2, "draws": 75, "warmup": 50}
whole = fb.sample(jax.random.key(4), split, **options)
fb.sample(jax.random.key(4), split, checkpoint=fb.Checkpoint(path), **options | {"draws": 25})
multihost_utils.sync_global_devices("saved")
assert fb.Checkpoint(path).load()["counters"][0] == 3
resumed = fb.sample(jax.random.key(4), split, checkpoint=fb.Checkpoint(path), **options)
np.testing.assert_array_equal(resumed.coefficients, whole.coefficients)

results = {"value": value, "gradient": gradient, "fit": best.coefficients, "draws": posterior.coefficients}
np.savez(folder / f"{rank}.npz", devices=len(jax.devices()), **results)
