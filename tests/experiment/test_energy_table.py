"""Rates from a table in the measured energy, against those computed for each event by itself."""

import jax
import numpy as np
import pytest

import fbjax as fb
from benchmarks import cygnus
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.quadrature import bins
from fbjax.experiment.rates import measure, stored

BASIS, WIMP = fb.Basis(544.0, 9.0, edge=True), fb.Wimp(50.0, 1e-45)
NEUTRINOS = fb.SolarNeutrinos()
BLUR = fb.Response(energy_resolution=0.1, angular_resolution=20.0, head_tail=0.8)
CASES = {
    "gas": lambda: fb.Experiment(
        fb.Target({"He": 755.0, "SF6": 5.0}),
        1.0,
        (6.0, 100.0),
        None,
        cygnus.response(),
        run=cygnus.run(),
        backgrounds=[NEUTRINOS],
    ),
    "past the endpoint": lambda: fb.Experiment("F19", 1.0, (3.0, 300.0), None, fb.Response(0.02), readout="none"),
    "plane": lambda: fb.Experiment(
        "F19", 1.0, (4.0, 100.0), None, BLUR, run=cygnus.run(), readout=fb.Plane(sense=False), backgrounds=[NEUTRINOS]
    ),
}
SLOW = [pytest.param("plane", marks=pytest.mark.slow)]


def anywhere(experiment, count=200):
    """Rows all over the energy range, the sky and the run."""
    random = np.random.default_rng(0)
    energy = np.append(np.geomspace(*np.asarray(experiment.energy_range), count - 1), 50.0)
    time = None if experiment.run is None else np.asarray(experiment.run.seconds_at(random.random(count)))
    return observe(experiment, fb.Events(energy, random.standard_normal((count, 3)), time))[0]


@pytest.mark.parametrize("case", ["gas", "past the endpoint", *SLOW])
def test_the_table_gives_the_plain_rates_and_counts(case):
    experiment = CASES[case]()
    rows, table = anywhere(experiment), stored.table_of(experiment, BASIS, WIMP)
    plain = np.asarray(measure.signal_matrix(experiment, BASIS, WIMP, rows))
    error = np.linalg.norm((table(rows) - plain) / BASIS.unit_weights, axis=1)
    assert np.all(error <= 5e-5 * np.linalg.norm(plain / BASIS.unit_weights, axis=1))
    assert table.smooth.all() == (case != "past the endpoint")
    if table.smooth.all():
        standard = np.asarray(BASIS.project(fb.StandardHalo()).coefficients)
        count = float(measure.count_vector(experiment, BASIS, WIMP) @ standard)
        assert table.count() @ standard == pytest.approx(count, rel=2e-6)
    for background in experiment.backgrounds:
        plain = np.asarray(measure.background_rates(experiment, rows))[:, 0]
        np.testing.assert_allclose(stored.rate_of(experiment, background, rows), plain, atol=2e-5 * plain.max())


@pytest.mark.parametrize("case", ["past the endpoint", pytest.param("gas", marks=pytest.mark.slow), *SLOW])
def test_the_table_gives_the_plain_counts_in_cells(case):
    experiment = CASES[case]()
    edges = bins.energy_edges(*np.asarray(experiment.energy_range), 100)
    rules = [bins.spectrum_rule(edges)]
    if experiment.readout != "none":
        rules.append(bins.cell_rule(experiment, edges[[0, 3, -1]], bins.direction_edges(experiment, 100), 0))
    for rule in rules:
        for source in (BASIS, *experiment.backgrounds):
            plain = bins._row_by_row(rule, experiment, source, WIMP)
            np.testing.assert_allclose(
                bins.counts_by_rule(rule, experiment, source, WIMP), plain, atol=3e-5 * plain.max()
            )


def test_a_blur_that_the_series_cannot_hold_has_no_table():
    experiment = fb.Experiment("F19", 1.0, (4.0, 100.0), None, fb.Response(0.1, 2.0, degree=8))
    assert stored.table_of(experiment, BASIS, WIMP) is None


def test_other_events_values_and_names_cause_no_compilation(compilations):
    def build(name, blur, count):
        experiment = fb.Experiment("F19", 1.0, (4.0, 100.0), None, fb.Response(0.1, blur), name=name)
        rows = jax.device_get(anywhere(experiment, count))
        compilations.clear()
        stored.table_of(experiment, BASIS, fb.Wimp(blur * 3, 1e-45))(rows)
        return len(compilations)

    assert build("one", 21.0, 50) > 0 and build("another", 30.0, 700) == 0
