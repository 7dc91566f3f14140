"""What every benchmark shares: the reference case, timing, and JSON records with the hardware."""

import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import fbjax as fb

RESULTS = Path(__file__).parent / "results"
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
V_LAB = (11.1, 250.2, 7.3)


def reference_halo():
    """The standard halo with a fifth of the mass in a stream."""
    stream = fb.GaussianHalo(mean=(0.0, 100.0, -280.0), dispersion=(70.0, 70.0, 70.0), v_esc=544.0)
    return fb.Mixture([fb.StandardHalo(v0=238.0, v_esc=544.0), stream], [0.8, 0.2])


def reference_wimp():
    return fb.Wimp(mass=50.0, sigma_si=1e-45, density=0.3)


def scaled_experiment(halo, wimp, count, target="F19", energy_range=(3.0, 150.0), **options):
    """A detector, ideal unless ``options`` say otherwise, with the exposure that gives ``count`` events."""
    if "run" not in options:
        options.setdefault("v_lab", V_LAB)
    unit = fb.Experiment(fb.Target(target), 1.0, energy_range, **options)
    return fb.Experiment(fb.Target(target), count / float(unit.expected_count(halo, wimp)), energy_range, **options)


def timed(function):
    """The result of ``function()`` and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def race(repeats=7, **functions):
    """Seconds for the first call of each function (with compilation), and the median of later, interleaved calls."""
    first = {name: timed(function)[1] for name, function in functions.items()}
    later = np.median([[timed(function)[1] for function in functions.values()] for _ in range(repeats)], axis=0)
    return {name: {"first_s": first[name], "run_s": float(run)} for name, run in zip(functions, later, strict=True)}


def chain_figures(posterior):
    checks = {"r_hat": posterior.max_r_hat, "ess": posterior.min_ess, "divergences": posterior.divergences}
    checks["ess_tail"] = getattr(posterior, "min_ess_tail", None)  # the first release has none
    return {"valid": posterior.valid, "warmup": posterior.warmup, "draws": posterior.log_likelihood.shape[1]} | checks


def in_own_process(function, *arguments):
    """So that its compilations and its peak memory are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_parts(prefix, *parts):
    """Run and record the parts named on the command line, or all."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        record(f"{prefix}_{name}", by_name[name]())


def peak_memory_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if platform.system() == "Darwin" else 1024e-9)


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    devices = [device.device_kind for device in jax.devices()]
    return {"cpu": cpu, "cores": os.cpu_count(), "devices": devices, "python": platform.python_version()}


def record(name, figures):
    """Print ``figures`` and write them, with the hardware and versions, to ``results/<name>.json``."""
    entry = {"figures": figures, "hardware": hardware(), "jax": jax.__version__, "fbjax": fb.__version__}
    text = json.dumps(entry, indent=1, default=lambda value: np.asarray(value).tolist())
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(text + "\n")
    print(text)
