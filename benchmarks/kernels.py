"""The basis's kernels, each beside a baseline of equal accuracy in the same run. Needs the `bench` extra."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import integrate
from scipy.special import eval_legendre, sph_harm_y, spherical_jn

import fbjax as fb
from benchmarks.common import V_LAB, race, record, reference_halo, reference_wimp
from fbjax.basis.bessel import zeros
from fbjax.basis.kernels import legendre_coefficients

R = 544.0


def row(times, error, share=1.0):
    """``share`` is the part of the work that the baseline was timed on."""
    ours, baseline = times["fbjax"]["run_s"], times["baseline"]["run_s"] / share
    seconds = {"fbjax_s": ours, "compile_s": times["fbjax"]["first_s"] - ours, "baseline_s": baseline}
    ratios = {"times_faster": baseline / ours, "times_faster_on_first_call": baseline / times["fbjax"]["first_s"]}
    return seconds | ratios | {"error": error}


def random_planes(count=100_000):
    rng = np.random.default_rng(0)
    q = rng.normal(size=(count, 3))
    return rng.uniform(-R, R, count), q / np.linalg.norm(q, axis=1, keepdims=True)


def real_harmonics(l, q):
    """S_lm for m = -l ... l, from one complex harmonic for each pair of m and -m."""
    y = sph_harm_y(l, np.arange(l + 1)[:, None], np.arccos(q[:, 2]), np.arctan2(q[:, 1], q[:, 0]))
    signs = -((-1.0) ** np.arange(l, 0, -1))[:, None]
    return np.concatenate([np.sqrt(2) * signs * y[:0:-1].imag, y[:1].real, np.sqrt(2) * y[1:].real])


def degree_tables(g, l):
    """x_ln, B's Legendre series, and what multiplies B S_lm in g's Radon transform, (n, m), for one l."""
    chosen = g.basis.modes[:, 1] == l
    weighted = np.asarray(g.basis.weights * g.coefficients)[chosen].reshape(-1, 2 * l + 1)
    x = zeros(l, len(weighted))
    return (
        x,
        legendre_coefficients(l, len(x)),
        weighted * (8 * np.pi**2.5 * R**2 / (x**3 * spherical_jn(l + 1, x)))[:, None],
    )


def expansion_radon():
    g, (w, q) = fb.Basis(R, n_max=8, l_max=8).project(reference_halo()), random_planes()
    tables = [degree_tables(g, l) for l in range(9)]

    def mode_by_mode():  # no kernel or harmonic is computed twice
        total, legendres = np.zeros(len(w)), legvander(w / R, 8)
        for l, table in enumerate(tables):
            harmonics = real_harmonics(l, q)
            for x, series, factors in zip(*table, strict=True):
                kernel = np.cos(x * w / R - l * np.pi / 2) + legendres[:, : l + 1] @ series
                for factor, harmonic in zip(factors, harmonics, strict=True):
                    total += factor * kernel * harmonic
        return total

    planes = jnp.asarray(w), jnp.asarray(q)
    times = race(fbjax=lambda: g.radon(*planes), baseline=mode_by_mode)
    expected = mode_by_mode()
    return row(times, np.abs(g.radon(w, q) - expected).max() / expected.max())


def basis_radon():
    basis, (w, q) = fb.Basis(R, n_max=8, l_max=8), map(jnp.asarray, random_planes())
    fill = jax.jit(lambda value: jnp.full((len(w), basis.size), value))
    times = race(fbjax=lambda: basis.radon(w, q), baseline=lambda: fill(1.0))
    g = basis.project(reference_halo())
    expected = g.radon(w, q)
    return row(times, np.abs(basis.radon(w, q) @ (basis.weights * g.coefficients) - expected).max() / expected.max())


def energy_spectrum():
    import numericalunits as nu
    import wimprates

    halo, wimp, target = fb.StandardHalo(), reference_wimp(), fb.Target("Xe131")
    g, energies = fb.Basis(R, 28.0, l_max=7, edge=True).project(halo), np.linspace(1.0, 60.0, 1000)
    v_lab = np.array([0.0, wimprates.v_earth(None) / (nu.km / nu.s), 0.0])

    def baseline(tolerance=1e-4):
        return wimprates.rate_elastic(
            energies * nu.keV, 50 * nu.GeV / nu.c0**2, 1e-45 * nu.cm**2, epsabs=0, epsrel=tolerance
        )

    times = race(3, fbjax=lambda: fb.energy_rate(g, wimp, target, energies, v_lab), baseline=baseline)
    # The two use other conventions for masses, so each is judged against its own exact result.
    ours, exact = (np.asarray(fb.energy_rate(h, wimp, target, energies, v_lab)) for h in (g, halo))
    errors = {"fbjax": np.abs(ours / exact - 1).max(), "baseline": np.abs(baseline() / baseline(1e-7) - 1).max()}
    return row(times, errors) | {"modes": g.basis.size}


def mean_inverse_speed():
    g = fb.Basis(R, 20.0).project(reference_halo())
    labs, speeds = np.array(V_LAB) + 30 * random_planes(100)[1], np.linspace(0.0, 780.0, 100)
    tables = [degree_tables(g, l) for l in range(g.basis.l_max + 1)]
    l = np.concatenate([np.full(len(table[0]), degree) for degree, table in enumerate(tables)])
    x, degrees = np.concatenate([table[0] for table in tables]), np.arange(len(tables))
    series = np.concatenate([np.pad(table[1], ((0, 0), (0, len(tables) - table[1].shape[1]))) for table in tables])

    def adaptive(v_lab):
        s = np.linalg.norm(v_lab)
        factors = np.concatenate(
            [table[2] @ real_harmonics(k, v_lab[None] / s)[:, 0] for k, table in enumerate(tables)]
        )

        def integrand(t, w):
            a = (w + s * t) / R
            return (factors * eval_legendre(l, t)) @ (
                np.cos(x * a - l * np.pi / 2) + series @ eval_legendre(degrees, a)
            )

        limits = np.clip((R - speeds) / s, -1, 1)
        return [
            integrate.quad(integrand, -1, top, (w,), epsabs=3e-9, epsrel=1e-6)[0]
            for w, top in zip(speeds, limits, strict=True)
        ]

    def baseline():
        return np.array([adaptive(v_lab) for v_lab in labs[:10]])

    times = race(fbjax=lambda: g.mean_inverse_speed(speeds, labs[:, None]), baseline=baseline)
    expected = baseline()
    error = np.abs(g.mean_inverse_speed(speeds, labs[:, None])[:10] - expected).max() / expected.max()
    return row(times, error, share=0.1) | {"modes": g.basis.size, "us_per_pair": times["fbjax"]["run_s"] * 100}


def vsdm_projection(gaussians, radial, angular):
    """vsdm's wavelet integrals of Gaussians, joined to the harmonics in NumPy. Gives the power in each (n, l)."""
    import vsdm

    weights, means, widths = zip(*gaussians, strict=True)
    speeds = np.linalg.norm(means, axis=1)
    q = np.where(speeds[:, None] > 0, means, [0, 0, 1]) / np.where(speeds > 0, speeds, 1)[:, None]
    projector = vsdm.Gnli(
        {"type": "wavelet", "uMax": R}, [(1.0, (s, 0.0, 0.0), w) for s, w in zip(speeds, widths, strict=True)]
    )
    options, power = {"method": "gquad", "rtol": 1e-3, "atol": 1e-5}, np.zeros((radial, angular))
    for l in range(angular):
        needed = [i for i, speed in enumerate(speeds) if speed > 0 or l == 0]
        integrals = [[weights[i] * projector.Gnl_i(n, l, i, options).mean for i in needed] for n in range(radial)]
        power[:, l] = np.square(np.array(integrals) @ real_harmonics(l, q[needed]).T).sum(1) / projector.u0**3
    return power


def projection():
    gaussians = [(0.7, (0, 0, 0), 168.0), (0.2, (0, 100, -280), 70.0), (0.1, (30, -300, -70), 60.0)]
    halo = fb.Mixture([fb.GaussianHalo(mean, width, R) for _, mean, width in gaussians], [g[0] for g in gaussians])
    uncut = [(g[0] / float(part.bound_fraction()), *g[1:]) for g, part in zip(gaussians, halo.components, strict=True)]
    basis = fb.Basis(R, 22.0)
    ours = race(fbjax=lambda: basis.project(halo))
    g = basis.project(halo)
    lost = float(g.truncation(halo).power)
    # vsdm gets the smallest box of (n, l) that matches the error.
    total = float(basis.weights @ g.coefficients**2) / (1 - lost)
    errors = 1 - vsdm_projection(uncut, 128, 20).cumsum(0).cumsum(1) / total
    n, l = min(np.argwhere(errors <= lost) + 1, key=np.prod)
    times = race(3, fbjax=lambda: basis.project(halo), baseline=lambda: vsdm_projection(uncut, n, l))
    times["fbjax"]["first_s"] = ours["fbjax"]["first_s"]
    error = {"fbjax": lost**0.5, "baseline": errors[n - 1, l - 1] ** 0.5}
    return row(times, error) | {"modes": basis.size, "baseline_modes": n * l * l}


ROWS = (expansion_radon, basis_radon, energy_spectrum, mean_inverse_speed, projection)

if __name__ == "__main__":
    record("kernels", {f.__name__: f() for f in ROWS if f.__name__ in sys.argv[1:] or len(sys.argv) == 1})
