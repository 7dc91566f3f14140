"""The eleven sources: built-in shapes against published tables, and rates against direct sums."""

import jax
import numpy as np
import pytest
import recoil_twins as twins

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax._numerics.alike import map_alike
from fbjax.experiment.backgrounds.neutrinos import each_background
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.rates import measure, stored

GAS = fb.Target({"He4": 6.0, "F19": 4.0})
FLUORINE = fb.Target("F19")
AU = 149597870.7
COSINES = np.cos(np.radians(np.linspace(0.0, 180.0, 37)))
ENERGIES = np.array([0.03, 0.08, 0.2, 0.4])  # keVee; pep's recoils end at 0.12 on fluorine, and at 0.56 on helium
FILES = {"8B": "boron8_spectrum", "7Be_384": "neutrinos/7Be1", "7Be_861": "neutrinos/7Be2"}
FILES |= {"supernovae": "neutrinos/DSNB", "atmosphere": "neutrinos/Atm"}


@pytest.fixture(scope="module")
def run():
    return fb.Run([("2026-01-02", "2026-01-05")])


def published(shared_data, source):
    return shared_data / f"{FILES.get(source, f'neutrinos/{source}')}.txt"


def counting(*backgrounds, energy_range=(1.0, 200.0), target=FLUORINE, **options):
    return fb.Experiment(target, 1.0, energy_range, readout="none", backgrounds=backgrounds, **options)


def under_the_sun(energy, cosine):
    """Rows at 1 au, with the neutrinos along z."""
    direction = np.stack([np.sqrt(1 - cosine**2), 0 * cosine, cosine], axis=-1)
    position = np.tile([0.0, 0.0, AU], (len(energy), 1))
    return Observations(energy, np.tile(direction, (len(energy), 1, 1)), velocity=0 * position, position=position)


def pep_in(run, *response, low=0.01, **options):
    response = fb.Response(*response, quenching=0.5)
    return fb.Experiment(GAS, 1.0, (low, 1.0), response=response, run=run, backgrounds=[fb.Neutrinos("pep")], **options)


def rates(experiment, rows):
    return np.asarray(measure.background_rates(experiment, rows))[..., 0]


def assert_close_to_peak(found, expected, tolerance):
    assert np.max(np.abs(found - expected) / expected.max(axis=1, keepdims=True)) < tolerance


def test_all_has_each_source_with_its_flux_and_error():
    fluxes = [5.98e10, 1.44e8, 7.98e3, 4.93e8, 4.5e9, 5.16e6, 2.78e8, 2.05e8, 5.29e6, 85.7, 10.7]
    sources = fb.Neutrinos.all()
    assert [float(one.flux) for one in sources] == fluxes
    assert [round(100 * float(one.scale_error), 1) for one in sources] == [0.6, 1, 30, 6, 6, 2, 15, 17, 20, 50, 25]
    assert {one.mode for one in sources} == {"constrained"} and fb.Neutrinos().mode == "fixed"
    assert [one.source for one in sources if not one.from_sun] == ["supernovae", "atmosphere"]


@pytest.mark.parametrize(
    ("source", "shape", "count", "thresholds"),
    [
        ("pp", 0.005, 0.03, (1e-4, 0.005, 0.01)),
        ("hep", 0.002, 0.01, (0.1, 15.0, 30.0)),
        ("8B", 0.02, 0.05, (0.1, 3.0, 12.0)),
        ("13N", 0.002, 0.01, (0.001, 0.05, 0.12)),
        ("15O", 0.002, 0.01, (0.001, 0.1, 0.25)),
        ("17F", 0.002, 0.01, (0.001, 0.1, 0.25)),
        ("supernovae", 0.03, 0.04, (0.1, 20.0, 100.0)),
        ("atmosphere", 0.08, 0.02, (0.1, 20.0, 100.0)),
    ],
)
def test_built_in_shapes_against_the_published_ones(shared_data, source, shape, count, thresholds):
    table = np.loadtxt(published(shared_data, source), delimiter=",")
    built_in, given = fb.Neutrinos(source), fb.Neutrinos(source, table)
    energy, values = table[1:, 0], table[1:, 1] / np.trapezoid(table[:, 1], table[:, 0])
    assert np.abs(built_in.flux_at(energy) / built_in.flux - values).max() < shape * values.max()
    for low in thresholds:
        experiment = counting(built_in, given, energy_range=(low, 1000.0))
        assert built_in.count(experiment) == pytest.approx(float(given.count(experiment)), rel=count)


@pytest.mark.parametrize("source", ["pep", "7Be_384", "7Be_861"])
def test_lines_against_the_published_ones(shared_data, source):
    table = np.loadtxt(published(shared_data, source), delimiter=",")
    assert fb.Neutrinos(source, table).spectrum == fb.Neutrinos(source).endpoint == table[0, 0]


@pytest.mark.parametrize("source", ["pp", "pep", "8B", "supernovae", "atmosphere"])
@pytest.mark.parametrize("options", [{}, {"energy_unit": "MeV"}])
def test_a_table_is_taken_as_it_is_read(shared_data, source, options):
    path = published(shared_data, source)
    expected = fb.Neutrinos(source, np.loadtxt(path, delimiter=",")).spectrum
    table = fb.read_table(path, **options)
    np.testing.assert_allclose(fb.Neutrinos(source, table).spectrum, expected, rtol=1e-12)
    if source == "8B":
        np.testing.assert_allclose(fb.SolarNeutrinos(table).spectrum, expected, rtol=1e-12)


def test_line_with_an_energy_resolution_and_no_blur(run):
    experiment = pep_in(run, 0.1, None, 0.8)
    cosine, energy, events = twins.line_recoils(GAS, 1.44, 1.44e8)
    per_sr = events / (2 * np.pi * np.sqrt(1 - cosine**2) * np.pi / 2 / len(cosine))
    chosen = np.arange(100, len(cosine), 200)
    expected = np.stack([twins.smeared(per_sr[k], energy[k] / 2, 0.1, ENERGIES) for k in chosen], axis=1)
    rows = under_the_sun(ENERGIES, np.append(cosine[chosen], -cosine[chosen]))
    assert_close_to_peak(rates(experiment, rows), np.hstack([0.8 * expected, 0.2 * expected]), 1e-6)
    distance = np.linalg.norm(run.position(run.intervals.mean())) / AU
    count = twins.in_range(events, energy / 2, 0.1, 0.01, 1.0) / distance**2
    assert distance < 0.985 and experiment.backgrounds[0].count(experiment) == pytest.approx(count, rel=1e-5)


@pytest.mark.parametrize("sigma", [20.0, pytest.param(1.5, marks=pytest.mark.slow)])
def test_line_with_a_blur_and_no_energy_resolution(run, sigma):
    true = 2 * ENERGIES[:, None]
    mass = 1e6 * np.asarray(GAS.masses)  # keV
    cosine = (1 + mass / 1440) * np.sqrt(true / (2 * mass + true))
    spectrum = 2 * 1.44e8 * twins.per_unit_flux(GAS, true) * (1 - mass * true / (2 * 1440**2)) * (cosine < 1)
    blurred = [twins.ring(sigma, np.minimum(cosine, 1), sign * COSINES[:, None, None]) for sign in (1, -1)]
    expected = np.sum(spectrum * (0.8 * blurred[0] + 0.2 * blurred[1]), axis=-1).T
    assert_close_to_peak(rates(pep_in(run, None, sigma, 0.8), under_the_sun(ENERGIES, COSINES)), expected, 1e-5)


@pytest.mark.parametrize("sigma", [12.0, pytest.param(2.0, marks=pytest.mark.slow)])
def test_line_with_both_resolutions(run, sigma):
    cosine, energy, events = twins.line_recoils(GAS, 1.44, 1.44e8)
    rings = [0.8 * twins.ring(sigma, cosine, one) + 0.2 * twins.ring(sigma, cosine, -one) for one in COSINES]
    expected = np.stack([twins.smeared(events * ring, energy / 2, 0.15, ENERGIES) for ring in rings], axis=1)
    experiment, rows = pep_in(run, 0.15, sigma, 0.8), under_the_sun(ENERGIES, COSINES)
    assert_close_to_peak(rates(experiment, rows), expected, 1e-5)
    if sigma < 8:  # the route of a likelihood
        from_table = stored.rate_of(experiment, experiment.backgrounds[0], rows.flat())
        assert_close_to_peak(from_table.reshape(expected.shape), expected, 1e-4)


@pytest.mark.slow
def test_line_under_a_blur_of_ones_own_shape(run):
    """Each recoil's ring is convolved with a core and a tail that are joined by straight lines."""
    blur = fb.RoundBlur([0.0, 10.0, 25.0, 90.0], [1.0, 0.7, 0.05, 0.0])
    angle, step = twins.midpoints(np.radians(np.linspace(0.0, 90.0, 9001)))
    norm = 2 * np.pi * np.sum(np.interp(np.degrees(angle), blur.angle, blur.density) * np.sin(angle) * step)
    true = 2 * ENERGIES[:, None]
    mass = 1e6 * np.asarray(GAS.masses)
    cosine = np.minimum((1 + mass / 1440) * np.sqrt(true / (2 * mass + true)), 1.0)
    spectrum = 2 * 1.44e8 * twins.per_unit_flux(GAS, true) * (1 - mass * true / (2 * 1440**2)) * (cosine < 1)
    around = np.cos(twins.midpoints(np.linspace(0.0, np.pi, 1001))[0])[:, None, None, None]
    seen = COSINES[:, None, None]
    apart = np.degrees(np.arccos(seen * cosine + np.sqrt((1 - seen**2) * (1 - cosine**2)) * around))
    expected = np.sum(spectrum * np.interp(apart, blur.angle, blur.density).mean(axis=0) / norm, axis=-1).T
    assert_close_to_peak(rates(pep_in(run, None, blur), under_the_sun(ENERGIES, COSINES)), expected, 2e-3)


@pytest.mark.slow
def test_line_in_a_plane_with_no_blur(run):
    """The rate per radian, against a histogram of the rings' projections."""
    cosine, energy, events = twins.line_recoils(GAS, 1.44, 1.44e8)
    around = np.cos(twins.midpoints(np.linspace(0.0, np.pi, 1001))[0])
    projected = np.arctan2(np.sqrt(1 - cosine**2) * around, cosine)
    edges = np.radians(np.linspace(0.0, 90.0, 10))
    in_bins = np.array([np.histogram(one, edges)[0] / len(around) for one in projected])
    expected = np.stack([twins.smeared(events * one[:, None], energy / 2, 0.1, ENERGIES) for one in in_bins.T], axis=1)
    angle, step = twins.midpoints(np.radians(np.linspace(0.0, 90.0, 181)))
    rows = under_the_sun(ENERGIES, np.cos(angle)).replace(normal=np.tile([0.0, 1.0, 0.0], (len(ENERGIES), 1)))
    found = rates(pep_in(run, 0.1, readout=fb.Plane((0.0, 1.0, 0.0), frame="galactic")), rows) * step
    assert_close_to_peak(found.reshape(len(ENERGIES), 9, -1).sum(axis=-1), expected, 2e-3)


def test_a_ring_that_nothing_spreads_is_refused_if_it_can_be_seen(run):
    with pytest.raises(ValueError, match=r'"pep" neutrinos are a line.*delta function'):
        pep_in(run)
    assert not rates(pep_in(run, low=0.6), under_the_sun(np.array([0.7]), COSINES)).any()


@pytest.mark.slow
def test_a_ring_that_nothing_spreads_inside_jit(run):
    with pytest.raises(ValueError, match="delta function"):
        jax.jit(lambda: pep_in(run))()
    rows = under_the_sun(np.array([0.3, 0.7]), COSINES)
    found = jax.jit(lambda low: measure.background_rates(pep_in(run, low=low), rows))(0.01)
    assert np.isnan(found[0]).all() and not found[1].any()


@pytest.mark.slow
def test_a_ring_that_is_too_thin_for_the_series(run):
    with pytest.raises(ValueError, match="a blur of at least 1 degree"):
        pep_in(run, None, 0.5)
    with pytest.warns(FbjaxWarning, match="blur of less than 1 degree"):
        pep_in(run, 0.1, 0.5)
    pep_in(run, None, 1.0)


@pytest.mark.parametrize("source", ["supernovae", "atmosphere"])
def test_isotropic_sources_against_direct_sums(source):
    """Xenon's form factor has zeros in the range, and a wide resolution brings in recoils from far above it."""
    target, measured = fb.Target({"He4": 1.0, "Xe131": 1.0}), np.array([1.0, 3.0, 30.0, 50.0, 190.0])
    incoming = np.geomspace(*{"supernovae": (0.1, 90.0), "atmosphere": (13.5, 1000.0)}[source], 300)
    table = np.stack([incoming, fb.Neutrinos(source).flux_at(incoming)], axis=1)
    neutrinos = fb.Neutrinos(source, table, 50.0)
    energy, step = twins.midpoints(np.geomspace(1e-3, 1e6, 20_001))
    events = twins.continuum_recoils(target, table, 50.0, energy) * step[:, None]
    for width in (0.05, 0.5):
        response = fb.Response(width, 20.0, quenching=0.5)
        experiment = fb.Experiment(target, 1.0, (1.0, 200.0), response=response, backgrounds=[neutrinos])
        rows = Observations(measured, np.tile([0.0, 0.6, 0.8], (len(measured), 1)))
        expected = twins.smeared(events, energy[:, None] / 2, width, measured) / (4 * np.pi)
        np.testing.assert_allclose(rates(experiment, rows), expected, rtol=1e-4)
        count = twins.in_range(events, energy[:, None] / 2, width, 1.0, 200.0)
        assert neutrinos.count(experiment) == pytest.approx(count, rel=1e-4)


def test_the_sources_share_code():
    traced = []
    experiment = counting(*fb.Neutrinos.all(), energy_range=(0.001, 200.0))

    def endpoint(background):
        traced.append(background)
        return background.endpoint

    assert each_background(endpoint, experiment) == [one.endpoint for one in experiment.backgrounds]
    assert len(traced) == 3
    assert map_alike(lambda x: x.sum(), [np.ones(2), np.ones(3), np.zeros(2)]) == [2, 3, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("source", "blur"), [("pep", None), ("pep", 20.0), ("15O", 20.0), ("atmosphere", None)])
def test_gradients(run, source, blur):
    rows = under_the_sun(ENERGIES, np.array([0.3, 0.5, 0.7, -0.6]))

    def total(x):
        response = fb.Response(0.2 * x[0], blur and blur * x[1], 0.8 * x[2], quenching=0.5, quenching_scale=x[3])
        neutrinos = fb.Neutrinos(source, flux=1e8 * x[4])
        experiment = fb.Experiment(GAS, 1.0, (0.02, 1.0), response=response, run=run)
        return jax.numpy.log(neutrinos.rate(experiment, rows).sum() * neutrinos.count(experiment))

    both = jax.jit(jax.value_and_grad(total))
    differences = [(both(1 + step)[0] - both(1 - step)[0]) / 2e-4 for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(both(np.ones(5))[1], differences, rtol=2e-4, atol=1e-6)


def test_a_shape_that_is_poor_where_the_experiment_looks_warns():
    with pytest.warns(FbjaxWarning, match=r'above 0.4 MeV, where .* poor: give Neutrinos\("pp", spectrum=table\)'):
        counting(fb.Neutrinos("pp"), energy_range=(0.017, 1.0))
    with pytest.warns(FbjaxWarning, match="above 60 MeV"):
        counting(fb.Neutrinos("supernovae"), energy_range=(300.0, 1000.0))
    counting(*fb.Neutrinos.all(), energy_range=(0.06, 100.0), response=fb.Response(0.15))  # pp ends at 0.02 keV


def test_the_spectrum_of_another_source_warns():
    with pytest.warns(FbjaxWarning, match='mean energy of 7.33 MeV, and "pp" neutrinos have 0.267'):
        fb.Neutrinos("pp", [[0.0, 0.0], [6.0, 1.0], [16.0, 0.0]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fb.Neutrinos("7Be"), 'must be "pp", .*"atmosphere", got'),
        (lambda: fb.Neutrinos("pep", 1440.0), "line's energy must be in MeV"),
        (lambda: fb.Neutrinos("pep", [[1.0, 0.0], [1.4, 1.0], [2.0, 0.0]]), "is a line"),
        (lambda: fb.Neutrinos("hep", flux=-1.0), "flux must be zero or positive"),
        (lambda: fb.Neutrinos("hep", [[1.0, 0.0], [9.0, -1.0], [18.0, 0.0]]), "zero or positive"),
        (lambda: fb.Neutrinos("hep", [[1.0, 0.0], [9.0, 0.0], [18.0, 0.0]]), "peak of 0"),
        (lambda: fb.Neutrinos("atmosphere", [[13.0, 0.6], [35.0, 1.0], [100.0, 0.4]]), "zero at its high end"),
        (lambda: fb.Experiment("F19", 1.0, (1.0, 9.0), backgrounds=[fb.Neutrinos("hep")]), "need run="),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
