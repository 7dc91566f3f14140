"""The analysis file and the events that a release wrote mean the same today. Result files: tests/io/test_format.py."""

from pathlib import Path

import equinox as eqx
import numpy as np

import fbjax as fb
from fbjax.io.analysis import read_analysis

FOLDER = Path(__file__).parent / "released" / "d1d1e6d"


def test_the_starter_analysis_builds_what_its_text_says():
    analysis = read_analysis(FOLDER / "analysis.toml")
    stream = fb.GaussianHalo((0.0, 100.0, -280.0), 70.0)
    experiment = fb.Experiment("F19", 250.0, (3.0, 150.0), (11.1, 250.2, 7.3), name="fluorine")
    assert eqx.tree_equal(analysis.build_basis(), fb.Basis(544.0, 18.0, edge=True))
    assert eqx.tree_equal(analysis.build_wimp(), fb.Wimp(50.0, 1e-45, 0.3))
    assert eqx.tree_equal(analysis.build_experiments(), [experiment])
    assert eqx.tree_equal(analysis.build_halo(), fb.Mixture([fb.StandardHalo(238.0), stream], [0.8, 0.2]))
    assert (analysis.seed, analysis.fit.smoothness, analysis.sample.chains) == (0, 0.3, 4)


def test_its_events_open_whole():
    ((_, events),) = read_analysis(FOLDER / "analysis.toml").build_data()
    table = np.loadtxt(FOLDER / "events.csv", dtype=str, delimiter=",", skiprows=1)
    assert len(table) == 20
    np.testing.assert_array_equal(events.energy, table[:, 0].astype(float))
    np.testing.assert_allclose(events.direction, table[:, 1:4].astype(float), rtol=1e-15)
    np.testing.assert_array_equal(events.species, table[:, 4])
