"""What is shown while a call runs, and the cache of compiled code."""

import gc
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import fbjax as fb
from fbjax._numerics import host_loops, progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.01)


def test_a_stage_is_shown_while_it_waits_and_an_inner_count_gets_the_bar(capsys):
    with progress.shown(), progress.stage("Outer"):
        time.sleep(0.2)
        with progress.stage("Inner"):
            for _ in progress.counted(range(3), "Counting"):
                time.sleep(0.2)
    shown = capsys.readouterr()
    assert not shown.out and "Outer ... 00:00" in shown.err and "Counting:  33%" in shown.err


def test_a_call_shows_its_stage_only_if_asked(capsys):
    events = fb.Events(np.linspace(4.0, 30.0, 11))
    data = [(fb.Experiment("Na23", 1.0, (3.0, 50.0), readout="none"), events)]
    likelihood = fb.Likelihood(fb.Basis(544.0, 3.5, edge=True), fb.Wimp(50.0, 1e-45), data)
    assert not capsys.readouterr().err
    fb.fit(likelihood, progress=True)
    assert "Fitting ..." in capsys.readouterr().err


def test_a_long_call_leaves_the_garbage_collector_as_it_was():
    before = gc.get_threshold()
    with pytest.raises(ValueError), progress.stage("Outer"):
        with progress.stage("Inner"):
            pass
        during = gc.get_threshold()
        raise ValueError
    assert during[0] > before[0] and gc.get_threshold() == before


def test_other_threads_work_at_the_callers_precision_and_device():
    def made(*_):
        array = jax.numpy.ones(1)
        return np.array([array.itemsize, array.device.id])

    with jax.enable_x64(False), jax.default_device(jax.devices()[1]):
        found = [host_loops.meanwhile(made).result(), *host_loops.side_by_side(made, range(2))]
    assert np.array(found).tolist() == [[4, 1]] * 3


def run(*arguments, **environment):
    own = {key: value for key, value in os.environ.items() if not key.startswith(("FBJAX_", "JAX_COMPILATION"))}
    return subprocess.run(
        [sys.executable, *arguments], env=own | environment, capture_output=True, text=True, check=True
    )


@pytest.mark.slow
def test_the_cache_is_off_until_asked_for_and_keeps_to_its_size(tmp_path):
    code = f"""
import jax, fbjax as fb
fb.StandardHalo().speed_distribution(100.0)
assert jax.config.jax_compilation_cache_dir is None
fb.cache_compilations({str(tmp_path)!r}, max_bytes=30_000)
for size in range(1, 30):
    jax.numpy.sin(jax.numpy.ones(size))
"""
    run("-c", code)
    sizes = [file.stat().st_size for file in tmp_path.glob("*-cache")]
    assert 1 < len(sizes) < 29 and sum(sizes) <= 30_000


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder follows XDG_CACHE_HOME on Linux")
def test_the_command_keeps_its_cache_in_the_users_folder_unless_told_not_to(tmp_path):
    (tmp_path / "v.csv").write_text("vx,vy,vz\n10,20,30\n-100,50,0\n")
    command = ["-m", "fbjax", "project", tmp_path / "v.csv", "--out", tmp_path / "g.csv", "--x-max", "4", "--overwrite"]
    run(*command, "--no-cache", XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert not (tmp_path / "cache").exists()
    run(*command, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert list((tmp_path / "cache" / "fbjax").glob("*-cache"))
    assert "cannot be kept" in run(*command, XDG_CACHE_HOME=str(tmp_path / "v.csv")).stderr
