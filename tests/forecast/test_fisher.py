import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.experiment.quadrature.asimov import asimov_nodes
from fbjax.experiment.rates import measure

HALO, WIMP, FLUORINE = fb.StandardHalo(238.0, 544.0), fb.Wimp(50.0, 1e-45), fb.Target("F19")
V_LAB = (11.1, 250.2, 7.3)
BASIS = fb.Basis(544.0, x_max=7.0)
NAMES = ["wimp.mass", "wimp.sigma_si", "halo.v0", "experiments[0].response.head_tail"]


def detector(exposure=100.0, low=5.0, head_tail=0.8, resolution=0.15, **options):
    response = fb.Response(resolution, head_tail=head_tail)
    backgrounds = [fb.FlatBackground(0.05, mode="free")]
    return fb.Experiment(FLUORINE, exposure, (low, 60.0), V_LAB, response, backgrounds=backgrounds, **options)


def ideal(exposure=100.0, **options):
    return fb.Experiment(FLUORINE, exposure, (3.0, 150.0), V_LAB, **options)


@pytest.fixture(scope="module")
def named():
    return fb.fisher(HALO, WIMP, [detector()], NAMES)


@pytest.fixture(scope="module")
def modes():
    return fb.fisher(HALO, WIMP, [ideal()], basis=BASIS)


def test_named_parameters_against_differences_on_another_grid(named):
    """The standard halo is symmetric about v_lab, so one angle is enough."""
    (energy, de), (cosine, dc) = gauss(40, 5.0, 60.0), gauss(200)
    axis = np.array(V_LAB) / np.linalg.norm(V_LAB)
    across = np.cross(axis, [1.0, 0.0, 0.0]) / np.hypot(axis[1], axis[2])
    directions = cosine[:, None] * axis + np.sqrt(1 - cosine**2)[:, None] * across
    truth = np.array([50.0, 1e-45, 238.0, 0.8])

    def rate(mass, sigma, v0, head_tail):
        experiment = detector(head_tail=head_tail)
        return np.ravel(experiment.rate(fb.StandardHalo(v0, 544.0), fb.Wimp(mass, sigma), energy[:, None], directions))

    slopes = [(rate(*truth + step) - rate(*truth - step)) / (2 * step.sum()) for step in 1e-4 * np.diag(truth)]
    slopes = np.array([*slopes, np.full(8000, 0.05 / (4 * np.pi))])
    direct = 100 * 2 * np.pi * (slopes * np.outer(de, dc).ravel() / rate(*truth)) @ slopes.T
    scale = np.outer(*[np.sqrt(np.diag(direct))] * 2)
    np.testing.assert_allclose(named.joint / scale, direct / scale, atol=1e-4)
    covariance = np.linalg.inv(direct / scale) / scale
    assert named.valid and named.labels == tuple(NAMES) and named.message == "valid"
    np.testing.assert_allclose([named.errors[name] for name in NAMES], np.sqrt(np.diag(covariance))[:4], rtol=1e-3)
    np.testing.assert_allclose(np.diag(named.matrix @ named.covariance), 1, rtol=1e-8)
    assert "wimp.mass = 50 +- " in repr(named)


def test_priors_and_derived_quantities(named):
    pinned = named.with_prior({"halo.v0": 5.0})
    assert pinned.errors["halo.v0"] ** -2 == pytest.approx(float(named.errors["halo.v0"]) ** -2 + 1 / 25)
    assert pinned.errors["wimp.mass"] < named.errors["wimp.mass"]
    speed = np.array([100.0, 400.0])
    wider, narrower = (fb.StandardHalo(v0, 544.0).speed_distribution(speed) for v0 in (238.01, 237.99))
    estimate = named.speed_distribution(speed)
    np.testing.assert_allclose(estimate.value, HALO.speed_distribution(speed), rtol=1e-8)
    np.testing.assert_allclose(estimate.error, np.abs(wider - narrower) / 0.02 * named.errors["halo.v0"], rtol=1e-6)


def test_coefficients_against_direct_quadrature(modes):
    directions, solid = sphere(24)
    mass, along = FLUORINE.masses[0], directions @ V_LAB
    reduced = 50 * mass / (50 + mass)
    end = 2e6 * reduced**2 / mass * ((544 - along) / 299792.458) ** 2
    energy, weights = gauss(40, np.full_like(end, 3.0), end)
    w = 299792.458 * np.sqrt(1e-6 * mass * energy / 2) / reduced + along[:, None]
    rate = fb.directional_rate(HALO, WIMP, FLUORINE, energy, directions[:, None], V_LAB)
    scores = BASIS.radon(w, directions[:, None]) * BASIS.weights / HALO.radon(w, directions[:, None])[..., None]
    direct = np.einsum("qe,qei,qej->ij", 100 * solid[:, None] * weights * rate, scores, scores)
    scale = np.outer(*[np.sqrt(np.diag(direct))] * 2)
    assert modes.matrix.shape == (BASIS.size, BASIS.size) and modes.valid
    np.testing.assert_allclose(modes.matrix / scale, direct / scale, atol=1e-4)


def test_eigenmodes_and_moments_of_the_coefficients(modes):
    eigenmodes, truth = modes.eigenmodes(), BASIS.project(HALO)
    rows, weights = np.asarray(eigenmodes.coefficients), np.asarray(BASIS.weights)
    errors = np.asarray(eigenmodes.errors)
    np.testing.assert_allclose(np.outer(errors, errors) * (rows @ modes.matrix @ rows.T), np.eye(len(rows)), atol=1e-8)
    np.testing.assert_allclose(rows**2 @ weights, truth.coefficients**2 @ weights)
    assert np.all(np.diff(errors) >= 0) and isinstance(eigenmodes[0], fb.Expansion)
    np.testing.assert_allclose(modes.modes_measured(0.05), np.sum(1 / (1 + (errors / 0.05) ** 2)))
    assert fb.fisher(HALO, WIMP, [ideal(1000.0)], basis=BASIS).modes_measured(0.05) > modes.modes_measured(0.05) + 1

    (speed, ds), (directions, solid) = gauss(24, 0.0, 544.0), sphere(8)
    v = speed[:, None, None] * directions
    first = np.einsum("s,q,sqi,sqp->ip", ds * speed**2, solid, v, BASIS.functions(v)) * weights / float(truth.norm)
    mean = modes.mean_velocity()
    np.testing.assert_allclose(mean.value, 0, atol=1e-8)
    np.testing.assert_allclose(mean.error, np.sqrt(np.diag(first @ np.linalg.inv(modes.matrix) @ first.T)), rtol=1e-6)


@pytest.mark.slow
def test_rings_through_a_run_against_the_plain_sum():
    """A blur and an orbit, with a truth that takes each fast path: an anisotropic halo, and a series."""
    run = fb.Run(np.array([["2026-01-10", "2026-09-01"]], dtype="datetime64[s]"))
    response, flat = fb.Response(angular_resolution=50.0, degree=8), fb.FlatBackground(1.0, mode="free")
    experiment = fb.Experiment(FLUORINE, 100.0, (5.0, 60.0), response=response, run=run, backgrounds=[flat])
    series = fb.Expansion(BASIS, 0.1 * BASIS.project(HALO).coefficients[0] * np.cos(np.arange(BASIS.size)))
    halo = fb.Mixture([fb.GaussianHalo((60.0, 0.0, -90.0), 200.0, order=12), series], [0.9, 0.1])
    information = fb.fisher(halo, WIMP, [experiment], basis=BASIS, energies=8, degree=8)

    rows, volumes = asimov_nodes(experiment, halo, WIMP, 8, 8)
    modes = np.reshape(measure.signal_matrix(experiment, BASIS, WIMP, rows), (-1, BASIS.size))
    warm = np.ravel(measure.signal_rate(experiment, halo.components[0], WIMP, rows))
    rate = 0.9 * warm + 0.1 * modes @ np.asarray(series.coefficients) + 1 / (4 * np.pi)
    slopes = np.column_stack([modes, np.full(len(rate), 1 / (4 * np.pi))])
    direct = 100 * (slopes.T * np.ravel(volumes) / rate) @ slopes
    scale = np.outer(*[np.sqrt(np.diag(direct))] * 2)
    np.testing.assert_allclose(information.joint / scale, direct / scale, atol=1e-5)


def test_coefficients_mimic_the_cross_section_exactly():
    halo = fb.Mixture([HALO, fb.StandardHalo(150.0, 544.0)], [0.7, 0.3])
    information = fb.fisher(halo, WIMP, [ideal()], ["wimp.sigma_si"], basis=BASIS, energies=16, degree=8)
    (direction,) = information.unconstrained
    assert {"wimp.sigma_si", "g[n=1,l=0,m=0]"} <= set(direction) and np.isinf(information.errors["wimp.sigma_si"])

    # With two isotropic modes, the fit of two components to them is exact.
    rows = BASIS.modes[:, 1] == 0
    inverse = np.linalg.inv(
        np.array([np.asarray(BASIS.project(each).coefficients)[rows] for each in halo.components]).T
    )
    slope, covariance = 0.7 * inverse[1] - 0.3 * inverse[0], np.linalg.inv(information.matrix[:-1, :-1])
    expected = [0.3, np.sqrt(slope @ covariance[np.ix_(rows, rows)] @ slope)]
    np.testing.assert_allclose(information.stream_fraction(), expected, rtol=1e-6)


def test_a_prior_on_the_modes(modes):
    before, after = modes.eigenmodes().errors, modes.with_prior({"modes": 0.02}).eigenmodes().errors
    np.testing.assert_allclose(after**-2, before**-2 + 0.02**-2, rtol=1e-8)


def test_a_batch_gives_each_member_its_errors(named):
    pair = jax.tree.map(lambda a, b: np.stack([a, b]), named, named.with_prior({"halo.v0": 5.0}))
    expected = float(named.errors["halo.v0"]) ** -2 + np.array([0, 1 / 25])
    np.testing.assert_allclose(pair.errors["halo.v0"] ** -2, expected)
    assert pair.message == "valid (2 of 2)"


def test_anisotropy_of_a_gaussian():
    from fbjax.forecast.information import halo_summaries
    from fbjax.inference.parameters import Model

    halo = fb.GaussianHalo((0.0, 30.0, 0.0), (90.0, 60.0, 45.0), 544.0)
    np.testing.assert_allclose(jax.jit(halo_summaries.anisotropy)(Model(halo, WIMP, ())), 1 - 5625 / 16200, rtol=1e-5)


def test_singular_matrix_names_its_directions_and_keeps_other_errors():
    names = ["wimp.sigma_si", "wimp.density", "halo.v0", "experiments[0].target.amounts"]
    information = fb.fisher(HALO, WIMP, [ideal(readout="none")], names)
    pair, alone = sorted(information.unconstrained, key=len, reverse=True)
    assert list(alone) == ["experiments[0].target.amounts[0]"]
    assert pair["wimp.sigma_si"] / 1e-45 == pytest.approx(-pair["wimp.density"] / 0.3)
    assert "wimp.density" in information.message and "unconstrained" in repr(information)
    errors = information.errors
    assert np.isinf(errors["wimp.density"]) and not np.isnan(information.covariance).any()
    known = information.with_prior({"wimp.density": 1e-6})
    assert errors["halo.v0"] == pytest.approx(float(known.errors["halo.v0"]), rel=1e-8)
    product = information.propagate(lambda model: model.wimp.sigma_si * model.wimp.density)
    assert product.error / 0.3e-45 == pytest.approx(float(known.errors["wimp.sigma_si"]) / 1e-45, rel=1e-6)


def test_divergence_is_reported():
    with pytest.warns(FbjaxWarning, match=r"wimp.mass, halo.v_esc diverges"):
        information = fb.fisher(HALO, WIMP, [ideal()], ["wimp.mass", "halo.v0", "halo.v_esc"])
    assert not information.valid and information.divergent == ("wimp.mass", "halo.v_esc")
    with pytest.warns(FbjaxWarning, match=r"g\[n=1,l=0,m=0\].* diverges"):
        fb.fisher(fb.StandardHalo(238.0, 450.0), WIMP, [ideal()], basis=BASIS)


def test_design_gradient_against_differences():
    def error(x):
        experiment = detector(100 * x[0], 5 * x[1], 0.8 * x[2], 0.15 * x[3], readout="none")
        information = fb.fisher(HALO, WIMP, [experiment], {"wimp.mass": fb.Free(), "wimp.sigma_si": fb.Free()})
        return information.errors["wimp.mass"]

    both = jax.jit(jax.value_and_grad(error))
    differences = [(both(1 + step)[0] - both(1 - step)[0]) / 2e-3 for step in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(both(np.ones(4))[1], differences, rtol=1e-4)
    assert both(np.ones(4))[1][0] == pytest.approx(-float(both(np.ones(4))[0]) / 2)


@pytest.mark.slow
def test_design_gradient_on_the_modes_through_a_run_against_differences():
    run = fb.Run(np.array([["2026-01-10", "2026-09-01"]], dtype="datetime64[s]"))

    def measured(x):
        response = fb.Response(angular_resolution=50.0, head_tail=0.8 * x[2], degree=8)
        flat = fb.FlatBackground(1.0)
        experiment = fb.Experiment(
            FLUORINE, 100 * x[0], (5 * x[1], 60.0), response=response, run=run, backgrounds=[flat]
        )
        return fb.fisher(HALO, WIMP, [experiment], basis=BASIS, energies=8, degree=8).modes_measured(0.1)

    both = jax.jit(jax.value_and_grad(measured))
    differences = [(both(1 + step)[0] - both(1 - step)[0]) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert np.all(np.abs(differences) > 1e-2)
    np.testing.assert_allclose(both(np.ones(3))[1], differences, rtol=1e-4)


def test_no_events_is_no_sensitivity():
    with pytest.warns(FbjaxWarning, match="no sensitivity"):
        information = fb.fisher(HALO, fb.Wimp(1.0, 1e-45), [ideal()], basis=BASIS)
    assert not np.any(information.matrix) and np.isinf(information.errors["coefficients"]).all()
    assert information.modes_measured() == 0 and np.isinf(information.eigenmodes().errors).all()


def test_bad_input(named):
    with pytest.raises(ValueError, match=r"unknown parameter 'halo.v1'"):
        named.with_prior({"halo.v1": 5.0})
    with pytest.raises(ValueError, match="needs a truth that is a Mixture"):
        named.stream_fraction()
    with pytest.raises(ValueError, match="basis="):
        named.eigenmodes()
    with pytest.raises(ValueError, match=r"unknown parameter 'wimp.mas'.*wimp.mass"):
        fb.fisher(HALO, WIMP, [ideal()], ["wimp.mas"])
    with pytest.raises(ValueError, match="say what the information is on"):
        fb.fisher(HALO, WIMP, [ideal()])
    with pytest.raises(ValueError, match="describe the same halo"):
        fb.fisher(HALO, WIMP, [ideal()], ["halo.v0"], basis=BASIS)
    with pytest.raises(ValueError, match="exceeds the basis"):
        fb.fisher(fb.StandardHalo(238.0, 600.0), WIMP, [ideal()], basis=BASIS)
    with pytest.raises(TypeError, match="unknown option 'priors'"):
        fb.fisher(HALO, WIMP, [ideal()], ["halo.v0"], priors={})
    with pytest.raises(ValueError, match="true rate is negative"):
        fb.fisher(fb.Expansion(BASIS, jnp.ones(BASIS.size)), WIMP, [ideal(readout="none")])
