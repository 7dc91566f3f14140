"""One object of every kind that a result file holds, but those that take a fit: see write_format_file.py."""

import jax
import numpy as np

import fbjax as fb
from fbjax.basis.expansion import SampleExpansion, Truncation
from fbjax.forecast.expected import Reach
from fbjax.forecast.information.information import Eigenmodes, Estimate
from fbjax.forecast.observed import Interval, Significance
from fbjax.forecast.profile.validity import Doubts
from fbjax.forecast.toys import Toys
from fbjax.io.functions import CouplingTable, FormFactorTables, Lobe, ResolutionTerms, SaturatingQuenching

DIRECTIONS = np.array([[1.0, -2.0, 0.5], [0.3, -1.0, 2.0], [-0.7, -3.0, 0.1], [0.1, 0.2, -0.3]])


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for (path, x), y in zip(jax.tree.leaves_with_path(a), jax.tree.leaves(b), strict=True):
        assert isinstance(x, jax.Array) == isinstance(y, jax.Array), path
        if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            x, y = jax.random.key_data(x), jax.random.key_data(y)
        np.testing.assert_array_equal(x, y, err_msg=jax.tree_util.keystr(path), strict=True)


def halos():
    basis = fb.Basis(530.0, 7.0, edge=True)
    ramp = np.linspace(1.0, 2.0, basis.size)
    grid = np.zeros((5, 5, 5))
    grid[1:4, 1:4, 1:4] = np.arange(27).reshape(3, 3, 3)
    parts = [fb.StandardHalo(220.0, 530.0), fb.GaussianHalo((0.0, 100.0, -280.0), 70.0, 530.0), fb.DebrisFlow()]
    return {
        "expansion": fb.Expansion(basis, ramp),
        "projected": SampleExpansion(basis, ramp, *jax.device_put((ramp / 10, np.float64(2), np.float64(0.1)))),
        "box": fb.Basis(n_max=2, l_max=3, axis=(1.0, 2.0, 3.0)),
        "mixture": fb.Mixture(parts, [0.7, 0.2, 0.1]),
        "grid": fb.GridHalo([np.linspace(-200.1, 200.3, 5)] * 3, grid),
        "particles": fb.ParticleHalo(100 * DIRECTIONS, [1.0, 2.0, 3.0, 4.0]),
    }


def detector():
    table = fb.Table([1.0, 10.0, 50.0, 400.0], [0.1, 0.5, 0.7, 0.8], hold_ends=True)
    target = fb.Target(
        {"He4": 755.0, "F19": 30.0}, form_factor=FormFactorTables([table] * 2), spins={"F19": (0.5, 0.4, 0)}
    )
    response = fb.Response(
        ResolutionTerms(0.1, 0.2, 0.05), {"He": 20.0, "F": fb.Concentration(table)}, head_tail=0.8, efficiency=table
    )
    backgrounds = [
        fb.FlatBackground(0.1, mode="free"),
        fb.ExponentialBackground(1.0, 5.0, scale=2.0, scale_error=0.3),
        fb.TabulatedBackground([1.0, 9.0], [2.0, 1.0], hold_ends=True),
        fb.CustomBackground(Lobe(table, np.array([0.1, 0.2, -1.0]), 30.0), frame="detector"),
        fb.SolarNeutrinos([[0.0, 0.0], [6.0, 1.0], [16.0, 0.0]]),
    ]
    run = fb.Run([("2024-01-01", "2024-03-01"), ("2024-04-01", "2024-05-01")], fb.Site(42.5, 13.6))
    options = {"run": run, "readout": fb.Plane((0.0, 1.0, 2.0), sense=False), "backgrounds": backgrounds}
    own = {"energy_resolution": [0.1, 0.2, 0.1, 0.3], "species": ["He", "F", "He", "He"], "frame": "detector"}
    return {
        "wimp": fb.Wimp(50.0, 1e-45, 0.4, fn_over_fp=-0.7, sigma_sd=1e-40, spin_couplings=(0.0, 1.0), delta=-5.0),
        "experiment": fb.Experiment(target, 3.0, (6.0, 100.0), response=response, name="gas ☂", **options),
        "one_body": fb.Target("Li[7]F", spin_currents="one_body"),
        "per_event": fb.Response(fb.PerEvent([0.1, 0.2, 0.3], [1.0, 2.0, 4.0])),
        "events": fb.Events([7.0, 8.5, 30.0, 200.0], DIRECTIONS, 1.705e9 + np.arange(4) / 3, **own),
        "no_events": fb.Events(np.zeros(0), np.zeros((0, 3))),
        "free": {"wimp.mass": fb.Free(1.0, 1e3, log=True), "wimp.delta": fb.Free(mean=0.0, sigma=2.0)},
    }


def quenched():
    """A detector that measures keVee, with its data and limits."""
    table = fb.Table([0.0, 10.0, 400.0], [0.2, 0.5, 0.8], hold_ends=True)
    response = fb.Response(
        fb.Measured(ResolutionTerms(0.1, 0.2, 0.05)),
        fb.BlurMixture([20.0, fb.Table([1.0, 50.0], [60.0, 40.0], hold_ends=True)], [0.7, 0.3]),
        head_tail=fb.PerEvent([0.6, 0.9], [1.0, 2.0]),
        efficiency=fb.Measured(table, unit="keVee"),
        quenching={"He": SaturatingQuenching(0.131, 3.76, 0.345), "C": table, "F": fb.Lindhard(0.15)},
        quenching_scale=1.1,
    )
    edges = [2.0, 10.0, 50.0], [-1.0, 0.0, 1.0]
    backgrounds = [
        fb.BinnedBackground([[4.0, 3.0], [0.0, 1.0]], *edges, [[0.4, 0.3], [0.1, 0.0]], unit="keVee", mode="free"),
        fb.RecoilBackground({"He": table, "C": 0.1, "F": table}, scale_error=0.3),
        fb.Neutrinos("atmosphere", scale_error=0.25),
        fb.Neutrinos("pep", 1.44, 1e8),
    ]
    run = fb.Run([("2024-01-01", "2024-03-01")], fb.Site(42.5, 13.6, [(0.6, 0.8, 0), (0, 0, 1), (0.8, -0.6, 0)]))
    target = fb.Target({"He4": 6.0, "C12": 4.0, "F19": 16.0})
    options = {"run": run, "response": response, "backgrounds": backgrounds}
    masses = np.array([1.0, 10.0, 100.0, 1000.0])
    limits, messages = np.array([np.nan, 2e-42, 1e-43, 9e-43]), ("no recoil is seen", "valid", "valid", "valid")
    bands = np.outer([0.5, 0.7, 1.0, 1.4, 2.0], limits)
    counted = limits * 0, masses / 10, limits / 50, np.array([0, 500, 500, 0]), np.array([np.nan, 0, 0.4, 0.2])
    return {
        "quenched_experiment": fb.Experiment(target, 0.1, (2.0, 50.0), **options),
        "round_blur": fb.Response(None, fb.RoundBlur([0.0, 20.0, 45.0, 90.0], [4.0, 2.0, 0.5, 0.0])),
        "lindhard": fb.Response(quenching=fb.Lindhard()),
        "neutrino_table": fb.Neutrinos("hep", [[0.0, 0.0], [9.0, 1.0], [18.8, 0.0]]),
        "quenched_events": fb.Events([7.0, 8.5, 30.0, 40.0], DIRECTIONS, head_tail=[0.6, 0.9, 0.9, 0.6], unit="keVee"),
        "counts": fb.Counts([[1, 4], [0, 2]], *edges, unit="keVee"),
        "one_bin": fb.Counts(3, [2.0, 50.0]),
        "limit_curve": fb.LimitCurve(masses, limits, bands, *counted, messages, "cls", 0.9, "sigma_si"),
        "halo_free_limit": fb.HaloFreeLimit(masses, limits * 1e15, masses / 10, messages, "Any halo.", 50.0, 0.9),
    }


def operators():
    """WIMPs with operators in each form that is data, and a target with nuclear responses of its own."""
    in_kev = CouplingTable(fb.Table([0.0, 5e4, 1e5, 4e5], [4e-6, 2e-6, 1e-6, 0.0]))
    in_gev = fb.Table([0.0, 0.4], [1e-9, -1e-9], hold_ends=True)
    forms = {
        "anapole": fb.Anapole(1e-5),
        "electric_dipole": fb.ElectricDipole(1e-9),
        "magnetic_dipole": fb.MagneticDipole(-1e-7),
        "millicharge": fb.Millicharge(1e-10),
        "mediator": fb.LightMediator({1: (1e-8, -2e-9), 11: 1e-7}, 0.0, reference=0.05),
        "mediated_anapole": fb.LightMediator(fb.Anapole(1e-5), 0.02),
        "tabulated": {1: (in_gev, 3e-9), 4: in_kev},
    }
    wimps = {name: fb.Wimp(50.0, operators=form) for name, form in forms.items()}
    wimps["vector"] = fb.Wimp(30.0, operators={8: (1e-5, 0.0), 4: 2e-6, 12: (-1e-6, 1e-6)}, spin=1, delta=-5.0)
    wimps["scaled"] = wimps["tabulated"].scaled(3.0)
    carbon = {"J": 0.5, "M": {"00": [6.72, -8.0, 2.5], "11": [0.04]}, "Phi2": {"00": [0.1]}, "MPhi2": {"01": [-0.01]}}
    return {"wimps": wimps, "own_responses": fb.Target("CF4", responses={"C13": carbon}, missing_responses="omit")}


def figures():
    """Results that are only their fields, filled with made-up numbers."""
    basis = fb.Basis(544.0, 5.0)
    ramp, square = np.arange(1.0, basis.size + 1), np.eye(basis.size)
    flags = np.array([True, True, False, True])
    return {
        "lognormal": fb.LogNormalPrior(fb.StandardHalo(200.0), fluctuation=fb.Free(0.1, 2.0), x_max=6.0),
        "gaussian": fb.GaussianPrior(smoothness=2.0, tolerance=0.2),
        "reach": Reach(np.array(np.inf), np.array(3.5), Doubts(few_events=np.array(True)), np.arange(5.0)),
        "toy_reach": Reach(np.array(2.0), np.array(3.5), Doubts(), np.arange(5.0), np.array(0.02), np.arange(5) / 100),
        "significance": Significance(2.0, 0.02, 4.1, {"strength": np.array(1.5)}, 1000, 2, Doubts(), 0.004),
        "interval": Interval(1e-45, 0.0, 3e-45, 0.9, Doubts(on_boundary=True, imprecise=True), 500, 6e-47, 30),
        "toys": Toys({"wimp.mass": np.arange(4.0)}, flags, ~flags, np.ones((4, 1), int), None),
        "eigenmodes": Eigenmodes(basis, square, ramp),
        "estimate": Estimate(ramp, ramp / 10),
        "truncation": Truncation(*np.linspace(0.1, 0.2, len(Truncation._fields)).tolist()),
        "harmonics": fb.TimeHarmonics(jax.device_put(ramp + 2j), np.array(1.7e9), np.array(365.256)),
        "inversion": fb.EventInversion(fb.Expansion(basis, ramp), square, np.array(0.3), ramp, ramp[:2], 100, True),
        "moments": fb.BinnedMoments(ramp[:2], ramp[None], square[None], np.array([7])),
        "calibration": fb.Calibration(
            True, "Uniform.", {"amplitude": np.linspace(0, 1, 4)}, {"amplitude": 0.5}, 0.5, flags
        ),
        "coverage": fb.Coverage(True, "Held.", 0.9, ramp, {"a": np.array(1.0)}, {"a": np.ones((4, 3))}, {}, flags),
        "plain": (None, True, -7, -np.inf, "é", jax.random.key(3), np.array(["2024-03-14T13"] * 4, "M8[us]")),
    }
