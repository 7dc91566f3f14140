"""The user's wait for whole analyses, from a cold start, beside that of the first release in the same run.

    python -m benchmarks.waits [headline] [others] [others_on_the_release]

It needs the repository's history. The release cannot finish most of the other jobs, and is stopped after ten minutes.
"""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import common

RELEASE, PATIENCE = "d1d1e6d", 600
ROOT = Path(__file__).resolve().parents[1]
OTHERS = ("free_mass", "stream", "free_blur", "free_sense", "ideal", "million")
SMALL_ANALYSIS = """
basis = { v_esc = 544.0, x_max = 7.0, edge = true }
wimp = { mass = 50.0, sigma_si = 1e-45 }
fit = { smoothness = 0.3 }

[[experiments]]
events = "events.csv"
target = "CF4"
exposure = 10.0
exposure_unit = "kg day"
energy_range = [20.0, 200.0]
run.intervals = [[2024-01-01, 2024-06-01], [2024-07-01, 2025-01-01]]
run.site = { latitude = 42.45, longitude = 13.57 }
response = { energy_resolution = 0.15, angular_resolution = 30.0, head_tail = 0.7, efficiency = 0.8 }
backgrounds = [{ kind = "flat", level = 6000.0, mode = "free" }]
"""
_scratch = tempfile.TemporaryDirectory()
FOLDER = Path(_scratch.name)


@cache
def _tree(name):
    """A folder with that version of the package, byte-compiled as pip would leave it, and today's jobs."""
    folder = ROOT if name == "now" else FOLDER / name
    if name != "now":
        folder.mkdir()
        archive = subprocess.run(["git", "archive", RELEASE, "fbjax"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")
    compileall.compile_dir(folder / "fbjax", quiet=1)
    return folder


def _environment(**more):
    return {key: value for key, value in os.environ.items() if "CACHE" not in key} | more


def _job(name, tree="now", *options):
    """Each stage's figures, and their sum if the job ended."""
    command = [sys.executable, "-m", "benchmarks.jobs", name, FOLDER, *options]
    try:
        output = subprocess.check_output(command, cwd=_tree(tree), env=_environment(), timeout=PATIENCE)
        ended = True
    except subprocess.TimeoutExpired as stopped:
        output, ended = stopped.output or b"", False
    stages = {stage: figures for line in output.splitlines() for stage, figures in json.loads(line).items()}
    total = sum(figures["s"] for figures in stages.values()) if ended else None
    print(f"{name} ({tree}): {total}", file=sys.stderr)
    return {"total_s": total} | stages


def _command(tree, count, cache_folder):
    """Seconds for `fbjax run` on one core, with that many events of pure background."""
    random = np.random.default_rng(count)
    times = np.datetime64("2024-07-01T00:00:00") + random.integers(180 * 86400, size=count)
    directions = random.standard_normal((3, count))
    rows = zip(random.uniform(20, 200, count), *directions / np.linalg.norm(directions, axis=0), times, strict=True)
    lines = ["energy,q_north,q_west,q_zenith,time", *(",".join(map(str, row)) + "Z" for row in rows)]
    (FOLDER / "events.csv").write_text("\n".join(lines))
    (FOLDER / "analysis.toml").write_text(SMALL_ANALYSIS)
    command = [sys.executable, "-m", "fbjax", "run", FOLDER / "analysis.toml", "--overwrite", "--quiet"]
    one_core = ["taskset", "-c", str(min(os.sched_getaffinity(0)))] if shutil.which("taskset") else []
    options = {"cwd": _tree(tree), "env": _environment(XDG_CACHE_HOME=str(FOLDER / cache_folder))}
    start = time.perf_counter()
    subprocess.run([*one_core, *command], stdout=subprocess.DEVNULL, check=True, **options)
    return time.perf_counter() - start


def headline():
    _job("prepare")
    figures = {}
    for name in ("known_mass", "count", "simulate"):
        pair = {tree: _job(name, tree) for tree in ("release", "now")}
        figures[name] = pair | {"times_faster": pair["release"]["total_s"] / pair["now"]["total_s"]}
    figures["known_mass"]["with_the_release's_prior"] = _job("known_mass", "now", "smooth")
    release, cold, again = _command("release", 30, "unused"), _command("now", 30, "kept"), _command("now", 27, "kept")
    figures["command"] = {"release_s": release, "cold_s": cold, "other_events_s": again}
    return figures


def others():
    _job("prepare")
    return {name: _job(name) for name in OTHERS}


def others_on_the_release():
    _job("prepare")
    return {name: _job(name, "release") for name in OTHERS}


if __name__ == "__main__":
    common.run_parts("waits", headline, others, others_on_the_release)
