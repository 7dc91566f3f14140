"""With JAX's 64-bit mode off, a result is right to single precision or refused."""

import jax
import numpy as np
import plain
import pytest

import fbjax as fb

V_LAB, W, Q = np.array([11.1, 250.2, 7.3]), np.array([0.0, 130.0, 400.0, 540.0]), plain.unit_vectors(4)


def expansion():
    basis = fb.Basis(544.0, 9.0, edge=True)
    return fb.Expansion(basis, np.random.default_rng(0).normal(size=basis.size))


HALOS = {
    "standard": fb.StandardHalo,
    "gaussian": lambda: fb.GaussianHalo((0.0, 100.0, -280.0), (70.0, 90.0, 110.0), order=24),
    "debris": fb.DebrisFlow,
    "expansion": expansion,
}


@pytest.mark.parametrize("name", HALOS)
def test_halos(name):
    def results():
        halo, labs = HALOS[name](), np.array([1.0, 0.0, 1e-4, 0.01])[:, None] * V_LAB
        coefficients = fb.Basis(544.0, 9.0, edge=True).project(halo).coefficients
        transverse = halo.transverse_radon(W, Q, labs), halo.mean_transverse_speed(W, labs)
        return (
            halo.density(W[:, None] * Q),
            halo.radon(W, Q),
            halo.mean_inverse_speed(W, labs),
            coefficients,
            *transverse,
        )

    with jax.enable_x64(False):
        single = results()
    for low, high in zip(single, results(), strict=True):
        assert low.dtype == np.float32
        np.testing.assert_allclose(low, high, rtol=0, atol=2e-5 * np.abs(high).max())


@pytest.mark.parametrize(
    "call",
    [
        lambda: fb.Wimp(50.0, 1e-45),
        lambda: fb.lab_velocity("2026-03-01"),
        lambda: fb.Run([("2026-03-01", "2026-04-01")]),
        lambda: fb.Events([5.0], time=["2026-03-01"]),
    ],
)
def test_what_needs_double_precision_is_refused(call):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        call()
