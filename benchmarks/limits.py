"""Limits: whether they are exact, whether they cover, how long the template takes, and what its directions gain.

``python -m benchmarks.limits [PART ...]`` runs the named parts, or all. Only ``template`` is a timing.
"""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import fbjax as fb
from benchmarks import common
from benchmarks.halo_toys import saved
from fbjax.io.analysis import read_analysis
from tests.forecast import exact_cls

HALO, WIMP = fb.StandardHalo(), common.reference_wimp()
RANGE = (5.0, 100.0)
RESPONSE = fb.Response(energy_resolution=0.15, angular_resolution=25.0, head_tail=0.8)
BACKGROUNDS = (0, 1, 10, 100)  # events
# Tables IV and V of Feldman and Cousins, Phys. Rev. D 57, 3873: (seen, background) and the 90% interval.
PUBLISHED = {
    (0, 0.0): (0.0, 2.44),
    (1, 0.0): (0.11, 4.36),
    (3, 0.0): (1.10, 7.42),
    (10, 0.0): (5.50, 16.50),
    (0, 1.0): (0.0, 1.61),
    (0, 3.0): (0.0, 1.08),
    (0, 5.0): (0.0, 0.98),
    (3, 3.0): (0.0, 4.42),
    (6, 3.0): (0.15, 8.47),
    (10, 3.0): (2.63, 13.50),
}


def detector(background, **options):
    """Fluorine with a response, over a flat background of so many events."""
    known = {"scale_error": 0.2} if background else {}
    flat = fb.FlatBackground(background / np.diff(RANGE)[0], **known)
    return fb.Experiment("F19", 1.0, RANGE, common.V_LAB, RESPONSE, **{"backgrounds": [flat]} | options)


def counting():
    """The greatest errors of limits from one bin, against exact CLs and against the published intervals."""

    def interval(seen, background, method):
        experiment = detector(0, readout="none", backgrounds=[fb.FlatBackground(background / np.diff(RANGE)[0])])
        curve = fb.limit_curve(HALO, WIMP, [(experiment, fb.Counts(seen, RANGE))], [50.0], method)
        return np.array([curve.lower[0], curve.observed[0]]) * curve.events / curve.observed

    cases = [(seen, mean) for seen in (0, 1, 3, 10, 30) for mean in (0.0, 0.5, 3.0, 10.0, 30.0)]
    cls = [interval(*case, "cls")[1] / exact_cls.poisson_limit(*case) - 1 for case in cases]
    unified = np.array([interval(*case, "feldman_cousins") for case in PUBLISHED])
    table = np.array(list(PUBLISHED.values()))
    return {
        "cls": np.abs(cls).max(),
        "feldman_cousins_upper": np.abs(unified[:, 1] / table[:, 1] - 1).max(),
        "feldman_cousins_lower_events": np.abs(unified[:, 0] - table[:, 0]).max(),
    }


def _toy_data(seed, halo, wimp, background):
    """Simulated events, and the experiment as a new measurement of its background's scale leaves it."""
    events = fb.simulate(jax.random.key(seed), halo, wimp, detector(background))
    if not background:
        return [(detector(0), events)]
    measured = 1 + 0.2 * np.random.default_rng(seed).standard_normal()
    flat = fb.FlatBackground(background / np.diff(RANGE)[0], scale=measured, scale_error=0.2)
    return [(detector(background, backgrounds=[flat]), events)]


def _shares(covered):
    share = np.mean(covered, axis=0)
    return {"covered": share, "error": np.sqrt(share * (1 - share) / len(covered))}


def coverage(toys=300):
    """How often each interval holds a signal of twice the median limit. A weaker one is excluded more rarely."""
    methods = {"cls": None, "feldman_cousins": 300, "bayes": None}  # toys a round

    def toy(background, wimp, seed):
        data = _toy_data(seed, HALO, wimp, background)
        options = {"key": jax.random.key(seed)}
        limits = [fb.upper_limit(HALO, wimp, data, method=m, toys=n, **options) for m, n in methods.items()]
        return [limit.low <= float(wimp.sigma_si) <= limit.high for limit in limits]

    figures = {}
    for background in BACKGROUNDS:
        median = fb.expected_limit(HALO, WIMP, [detector(background)], toys=1000)
        wimp = fb.Wimp(50.0, 2 * float(median.value))
        covered = np.array(saved(f"limits_{background}", toys, functools.partial(toy, background, wimp)))
        figures[background] = {"signal": 2 * median.events} | dict(zip(methods, map(_shares, covered.T), strict=True))
    return figures


def halo_free_coverage(toys=60):
    """The same with no halo assumed, for 10 events from the halo that it holds least well: one cold stream."""
    velocity = np.array([150.0, -350.0, 240.0])
    stream = fb.GaussianHalo(np.add(common.V_LAB, velocity), (10.0, 10.0, 10.0), 544.0)
    speeds = np.linalg.norm(velocity) - np.array([30.0, 150.0])
    wimp = WIMP.scaled(10 / float(detector(0).expected_count(stream, WIMP)))
    per_day = float(wimp.density * wimp.sigma_si / wimp.mass) * 299_792.458**2 * 1e5 * 86_400
    truth = per_day * np.asarray(stream.mean_inverse_speed(speeds, common.V_LAB))

    def toy(background, seed):
        return fb.halo_free_limit(wimp, _toy_data(seed, stream, wimp, background), speeds).observed / truth

    figures = {}
    for background in BACKGROUNDS:
        ratios = np.array(saved(f"halo_free_{background}", toys, functools.partial(toy, background)))
        figures[background] = _shares(ratios >= 1) | {"median_over_truth": np.median(ratios, axis=0)}
    return figures


def _command(*arguments):
    command = [sys.executable, "-m", "fbjax", *map(str, arguments), "--quiet", "--no-cache"]
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    return common.timed(lambda: subprocess.run(command, check=True, env=clean).returncode)[1]


def template():
    """The wait for the template's run from a cold start, beside that for one mass with no toys."""
    with tempfile.TemporaryDirectory() as name:
        analysis = Path(name) / "analysis.toml"
        _command("init", name, "--template", "limit")
        whole = _command("run", analysis, "--strict")
        text = analysis.read_text().replace("{ low = 2.0, high = 1000.0, count = 30 }", "[10.0]\ntoys = 0")
        analysis.write_text(text)
        single = _command("run", analysis, "--overwrite")
    return {"thirty_masses_s": whole, "one_mass_no_toys_s": single, "ratio": whole / single}


def directions():
    """The template's median expected limit without directions, over that with them; and with a finer readout."""
    with tempfile.TemporaryDirectory() as name:
        _command("init", name, "--template", "limit")
        settings = read_analysis(Path(name) / "analysis.toml")
        halo, (gas,) = settings.build_halo(), settings.build_experiments()
    own = gas.response
    finer = fb.Response(own.energy_resolution, 20.0, 0.9, own.efficiency, quenching=own.quenching)
    masses = [2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0, 1000.0]

    def limits(response, readout):
        options = {"response": response, "readout": readout, "run": gas.run, "backgrounds": gas.backgrounds}
        experiment = fb.Experiment(gas.target, gas.exposure, gas.energy_range, **options)
        return np.array([fb.expected_limit(halo, fb.Wimp(mass), [experiment], toys=2000).value for mass in masses])

    blind = limits(own, "none")
    return {"masses": masses, "template": blind / limits(own, "vector"), "finer": blind / limits(finer, "vector")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FbjaxWarning)  # a doubtful limit counts in the coverage like any other
    common.run_parts("limits", counting, coverage, halo_free_coverage, template, directions)
