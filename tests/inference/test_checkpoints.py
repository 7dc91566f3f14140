"""A checkpoint serves the run that wrote it, in any process, and no other."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import fbjax as fb
from fbjax.inference.sampling.sample import plan

KEY = jax.random.key(1)
EVENTS = fb.Events([5.0, 9.0, 14.0, 20.0], [[0.1, -2.0, 0.5], [0.3, -1.0, 0.2], [-0.7, -3.0, 0.1], [0.0, -1.0, 0.0]])
SHORT = {"chains": 2, "draws": 25, "warmup": 25}


def model(target="F19", log=True, readout="vector", name="gas", free="wimp.mass", scale=None, **options):
    """Every change here leaves the numbers in the likelihood as they are."""
    response = fb.Response(efficiency=None if scale is None else lambda energy: energy / (scale + energy))
    experiment = fb.Experiment(
        fb.Target(target, **options), 0.3, (3.0, 150.0), None, response, readout=readout, name=name
    )
    prior = {free: fb.Free(10.0, 500.0, log=log)}
    return fb.ParametricLikelihood(fb.StandardHalo(238.0), fb.Wimp(238.0, 1e-45), [(experiment, EVENTS)], prior)


def fingerprint(likelihood):
    return plan(KEY, likelihood, None, checkpoint=fb.Checkpoint("nowhere.npz")).keeper.fingerprint.tobytes().hex()


def test_another_model_is_refused(tmp_path):
    checkpoint = fb.Checkpoint(tmp_path / "state.npz")
    first = fb.sample(KEY, model(), checkpoint=checkpoint, **SHORT)
    changes = {"log": False, "target": "Na23", "readout": "axis", "free": "halo.v0", "spin_currents": "one_body"}
    for name, value in changes.items():
        with pytest.raises(ValueError, match="checkpoint is of another run"):
            fb.sample(KEY, model(**{name: value}), checkpoint=checkpoint, **SHORT)
    again = fb.sample(KEY, model(), checkpoint=checkpoint, **SHORT)
    np.testing.assert_array_equal(again.parameters["wimp.mass"], first.parameters["wimp.mass"])


def test_a_function_is_known_by_what_it_does_and_a_name_does_not_count():
    assert fingerprint(model(scale=2.0)) != fingerprint(model(scale=3.0))
    assert fingerprint(model(name="another")) == fingerprint(model())


@pytest.mark.slow
def test_the_fingerprint_is_the_same_in_another_process():
    code = "from test_checkpoints import *; print(fingerprint(model(scale=2.0)))"
    other = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, capture_output=True, text=True)
    assert other.stdout.strip() == fingerprint(model(scale=2.0)), other.stderr


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_run(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(fb.FbjaxWarning, match="checkpoint could not be saved"):
        posterior = fb.sample(KEY, model(), checkpoint=fb.Checkpoint(tmp_path / "file" / "state.npz"), **SHORT)
    assert posterior.log_likelihood.shape == (2, 25)
