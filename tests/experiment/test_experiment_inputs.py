"""Events, responses, runs and experiments: what they keep, and what they refuse."""

import astropy.units as u
import brute_force as bf
import jax
import numpy as np
import pytest

import fbjax as fb
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.rates import measure
from fbjax.experiment.rates.impossible_events import require_reachable

FLUORINE, GAS = fb.Target("F19"), fb.Target({"He": 755.0, "SF6": 5.0})
HALO, WIMP = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
UP, WIND = [[0.0, 0.0, 2.0]], [[0.0, -1.0, 0.0]]
YEAR = np.array(["2026-01-01", "2027-01-01"], dtype="datetime64[s]")
MAY = np.array(["2026-05-01"], dtype="datetime64[s]")
TABLE = fb.Table([3.0, 150.0], [0.5, 0.9])


def detector(target=FLUORINE, **options):
    return fb.Experiment(target, 1.0, (3.0, 150.0), **options)


def observed(events, **options):
    return observe(detector(**options), events)


BAD = {
    "energy must be finite.*nan at index 1": lambda: fb.Events([1.0, np.nan]),
    "energy must be zero or positive, got -2": lambda: fb.Events([-2.0]),
    "direction must be a non-zero vector": lambda: fb.Events([5.0], [[0, 0, 0]]),
    r"direction must have shape \(2, 3\)": lambda: fb.Events([5.0, 6.0], UP),
    "does not convert to keV": lambda: fb.Events([5.0] * u.m),
    "need each event's time": lambda: fb.Events([5.0], UP, frame="detector"),
    "frame must be.*'lab'": lambda: fb.Events([5.0], UP, frame="lab"),
    "only some.*direction": lambda: fb.Events.concatenate([fb.Events([5.0], UP), fb.Events([5.0])]),
    "exposure must be zero or positive, got -1": lambda: fb.Experiment(FLUORINE, -1.0, (3.0, 150.0)),
    r"empty or reversed: got \(9.0, 3.0\)": lambda: fb.Experiment(FLUORINE, 1.0, (9.0, 3.0)),
    r"empty or reversed: got \(3.0, 3.0\)": lambda: fb.Experiment(FLUORINE, 1.0, (3.0, 3.0)),
    "readout must be.*'2d'": lambda: detector(readout="2d"),
    "not both": lambda: detector(v_lab=(0, 230, 0), run=fb.Run([YEAR])),
    "focusing.*needs run": lambda: detector(focusing=True),
    "plane in the detector frame needs a run with a site": lambda: detector(readout=fb.Plane()),
    "head_tail must be a probability.*1.2": lambda: fb.Response(head_tail=1.2),
    "efficiency must be a probability.*-0.1": lambda: fb.Response(efficiency={"F": fb.Table([1, 2], [-0.1, 1])}),
    "function gives 1.0.* at 10.* keV": lambda: detector(response=fb.Response(efficiency=lambda e: e / 100)),
    "angular_resolution must be zero or positive": lambda: fb.Response(angular_resolution=-5.0),
    "a fraction of the energy.*got 10": lambda: fb.Response(energy_resolution=10.0),
    "must be increasing, got 2.0 at index 2": lambda: fb.Table([1, 3, 2], [1, 1, 1]),
    "the table covers 3 to 150 keV, but 200": lambda: TABLE(200.0),
    "efficiency covers 3 to 150 keV, but 2.143 to 250": lambda: detector(response=fb.Response(0.1, efficiency=TABLE)),
    "target also has S": lambda: detector(GAS, response=fb.Response(head_tail={"He": 0.9, "F": 0.6})),
    "overlap: 2026-01-01.*and 2026-05-01": lambda: fb.Run([YEAR, [MAY[0], YEAR[1]]]),
    "interval 0 is empty or reversed": lambda: fb.Run([YEAR[::-1]]),
    "not days or years": lambda: fb.Run([(0.0, 365.0)]),
    "event 0 at 2026-05-01.* outside": lambda: observed(fb.Events([5.0], UP, MAY), run=fb.Run([(MAY[0] + 1, YEAR[1])])),
    "need a site": lambda: observed(fb.Events([5.0], UP, MAY, frame="detector"), run=fb.Run([YEAR])),
    "events have no times": lambda: observed(fb.Events([5.0], UP), run=fb.Run([YEAR])),
    "records directions, but the events have none": lambda: observed(fb.Events([5.0])),
    "species 'Xe' is not in the target": lambda: observed(fb.Events([5.0], UP, species=["Xe"])),
    "needs its distribution": lambda: observed(fb.Events([5.0], UP, energy_resolution=[0.1])),
    "event 0 is normal to the readout": lambda: observed(fb.Events([5.0], UP), readout=fb.Plane(frame="galactic")),
    "within the run": lambda: detector(run=fb.Run([YEAR])).rate(HALO, WIMP, 5.0, time=YEAR[1] + 1),
    "do not broadcast": lambda: detector().rate(HALO, WIMP, [5.0, 6.0], np.ones((3, 3))),
    "fixed v_lab does not vary": lambda: fb.time_harmonics(detector(), HALO, WIMP, 5.0),
    "daily harmonics.*need a site": lambda: fb.time_harmonics(detector(run=fb.Run([YEAR])), HALO, WIMP, 5.0, "day"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def test_a_function_must_be_written_in_jax():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        fb.Response(efficiency=lambda e: np.interp(e, [0, 1], [0, 1]))


def test_events_convert_units_and_keep_their_columns():
    events = fb.Events([5000.0, 9000.0] * u.eV, UP + WIND, [MAY[0], YEAR[1]], species=["He", "F19"])
    again = fb.Events.concatenate([events[1], events[np.array([True, False])], events[:0]])
    np.testing.assert_allclose(again.energy, [9.0, 5.0])
    np.testing.assert_array_equal(again.direction, [[0, -1, 0], [0, 0, 1]])
    assert again.species.tolist() == ["F19", "He"]
    assert again.time[1] == MAY[0]


def test_events_outside_the_range_are_left_out_by_number():
    observations, kept = observed(fb.Events([1.0, 3.0, 150.0, 151.0], UP * 4))
    assert kept.tolist() == [1, 2]
    assert observations.energy.tolist() == [3.0, 150.0]


def test_no_events_give_an_empty_matrix():
    experiment, basis = detector(response=fb.Response(0.1, 20.0)), fb.Basis(544.0, 5.0)
    observations, _ = observe(experiment, fb.Events([], []))
    assert jax.eval_shape(measure.signal_matrix, experiment, basis, WIMP, observations).shape == (0, basis.size)


def test_an_event_out_of_reach_is_named_with_the_lightest_mass():
    experiment = detector(v_lab=(0.0, 230.0, 0.0))
    rows = observe(experiment, fb.Events([1.0, 5.0, 60.0], WIND * 3))
    with pytest.raises(ValueError, match=r"event 2 .* 60 keV.* 10 GeV.* lightest mass") as error:
        require_reachable(experiment, 544.0, fb.Wimp(10.0, 1e-45), *rows)
    lightest = float(str(error.value).split("could is ")[1].split()[0])
    assert bf.v_min(fb.Wimp(lightest), FLUORINE, 60.0)[0] == pytest.approx(544 + 230, rel=1e-3)
    require_reachable(experiment, 544.0, fb.Wimp(1.01 * lightest, 1e-45), *rows)
    require_reachable(detector(backgrounds=[fb.FlatBackground(1.0)]), 544.0, fb.Wimp(10.0, 1e-45), *rows)


def test_new_values_keep_the_structure():
    def structure(x):
        response = fb.Response(x, 100 * x, 1 - x, fb.Table([1, 2], [x, 1.0], hold_ends=True))
        return jax.tree.structure(fb.Experiment(FLUORINE, x, (x, 50.0), (x, 230, 0), response))

    assert structure(0.1) == structure(0.4)


def test_kappa_from_the_mean_angle_between_axes():
    kappa = np.asarray(fb.Concentration.from_mean_axis_angle([1, 2, 3], [57.0, 44.0, 13.0]).kappa.values)
    angle, weight = bf.panels(np.linspace(0, np.pi, 41))
    weights = weight * np.sin(angle) * bf.von_mises_fisher(kappa[:, None], np.cos(angle))
    assert kappa[0] == 0
    np.testing.assert_allclose(
        np.degrees(2 * np.pi * weights @ np.minimum(angle, np.pi - angle)), [57.2958, 44, 13], 1e-5
    )


def test_a_long_sample_of_resolutions_keeps_its_moments():
    sample = np.random.default_rng(0).lognormal(-2.0, 0.4, 5000)
    short = fb.PerEvent(sample)
    assert len(short.values) == 16
    for power in (-1, 1, 2):
        assert np.asarray(short.weights) @ np.asarray(short.values) ** power == pytest.approx(
            np.mean(sample**power), 2e-4
        )
