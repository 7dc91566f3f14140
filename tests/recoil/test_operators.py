"""True rates of the effective theory, against other codes' figures, spin matrices and published cross sections."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from operator_rates import RATES
from scipy.special import roots_legendre

import fbjax as fb
from fbjax.recoil.constants import FINE_STRUCTURE, HBAR_C, PROTON_MASS, SPEED_OF_LIGHT
from fbjax.recoil.effective_theory import operator_cross_sections
from fbjax.recoil.form_factors import cross_section
from fbjax.recoil.nuclear_responses import built_in

NUMBERS = (1, *range(3, 16))
INTERFERING = ((1, 3), (4, 5), (4, 6), (8, 9), (11, 12), (11, 15), (12, 15))
V_LAB = np.array([11.1, 250.2, 7.3])
CM2 = (HBAR_C * 1e-13) ** 2


def padded(operators, **options):
    """A WIMP with every operator, most of them zero, so that all such share compiled code."""
    return fb.Wimp(50.0, operators={n: operators.get(n, (0.0, 0.0)) for n in NUMBERS}, **options)


def squared_amplitude(wimp, target, energy, transverse=0.0):
    """The mean of |M|^2 in GeV^-4, for a transverse speed in units of c. Then dsigma/dE = m |M|^2 / (2 pi v^2)."""
    plain, across = operator_cross_sections(wimp, fb.Target(target), np.array([energy]))
    return float(plain[0] + (0 if across is None else across[0] * (transverse * SPEED_OF_LIGHT) ** 2)) * np.pi / CM2


def momentum(target, energy):
    return np.sqrt(2e-6 * energy * fb.Target(target).masses[0])


@pytest.mark.parametrize("projected", [False, True])
def test_rates_are_those_computed_independently(projected):
    halo = fb.StandardHalo(156 * np.sqrt(2), 544.0)
    if projected:
        halo = fb.Basis(544.0, n_max=12, l_max=2, edge=True).project(halo)
    angles = np.radians([0, 60, 120])
    directions = np.stack([np.sin(angles), -np.cos(angles), 0 * angles], axis=1)
    for (name, number, energy), expected in RATES.items():
        model = halo, padded({number: (246.2**-2, 246.2**-2)}), fb.Target(name), energy
        found = np.append(fb.energy_rate(*model, (0, 232, 0)), fb.directional_rate(*model, directions, (0, 232, 0)))
        np.testing.assert_allclose(found / 365_250, expected, rtol=5e-3, err_msg=f"{name} {number} {energy}")


def spin_matrices(spin):
    m = np.arange(spin, -spin - 1, -1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def operator_matrices(spin, q, v):
    """The operators as they are defined, on the spins of the WIMP and of one nucleon. q is in units of its mass."""
    wimp = np.array([np.kron(one, np.eye(2)) for one in spin_matrices(spin)])
    nucleon = np.array([np.kron(np.eye(round(2 * spin + 1)), one) for one in spin_matrices(0.5)])

    def dot(spins, vector):
        return np.tensordot(vector, spins, 1)

    def nucleon_cross(vector):
        return np.cross(nucleon, vector, axisa=0, axisc=0)

    return {
        1: np.eye(len(wimp[0])),
        3: 1j * dot(nucleon, np.cross(q, v)),
        4: (wimp @ nucleon).sum(0),
        5: 1j * dot(wimp, np.cross(q, v)),
        6: dot(wimp, q) @ dot(nucleon, q),
        7: dot(nucleon, v),
        8: dot(wimp, v),
        9: 1j * (wimp @ nucleon_cross(q)).sum(0),
        10: 1j * dot(nucleon, q),
        11: 1j * dot(wimp, q),
        12: (wimp @ nucleon_cross(v)).sum(0),
        13: 1j * dot(wimp, v) @ dot(nucleon, q),
        14: 1j * dot(wimp, q) @ dot(nucleon, v),
        15: -dot(wimp, q) @ dot(nucleon_cross(v), q),
    }


@pytest.mark.parametrize("spin", [0.5, 1.0, 1.5])
def test_on_a_proton_every_pair_of_operators_gives_the_trace_of_their_matrices(spin):
    energy, speed = 30.0, 1e-3
    q = momentum("H1", energy) / PROTON_MASS
    matrices = operator_matrices(spin, q * np.array([0.6, 0.0, 0.8]), speed * np.array([0.0, 1.0, 0.0]))
    for pair in itertools.combinations_with_replacement(NUMBERS, 2):
        couplings = {n: sign / np.linalg.norm(matrices[n]) for n, sign in zip(pair, (0.7, -1.3), strict=True)}
        amplitude = sum(c * matrices[n] for n, c in couplings.items())
        wimp = fb.Wimp(50.0, operators={n: (c, 5 * c) for n, c in couplings.items()}, spin=spin)
        expected = np.linalg.norm(amplitude) ** 2 / len(amplitude)
        assert squared_amplitude(wimp, "H1", energy, speed) == pytest.approx(expected, rel=1e-9), pair


def test_on_a_spinless_nucleus_11_12_and_15_are_operator_11_times_1_and_3():
    """Only the part of O12 along q is left, which is O11 O3 / x. And O15 = -O11 O3."""
    x = (momentum("Ge74", 40.0) / PROTON_MASS) ** 2
    c_11, c_12, c_15 = np.array([(0.01, -0.004), (1.0, 0.3), (-90.0, 40.0)])
    whole = squared_amplitude(fb.Wimp(50.0, operators={11: c_11, 12: c_12, 15: c_15}), "Ge74", 40.0)
    factor = squared_amplitude(fb.Wimp(50.0, operators={1: c_11, 3: c_12 / x - c_15}), "Ge74", 40.0)
    assert whole == pytest.approx(x / 4 * factor, rel=1e-12, abs=0)


@pytest.mark.parametrize(("name", "first", "second"), [("Ge74", 1, 3), ("F19", 4, 5)])
def test_one_multipole_cancels_between_unlike_nucleons(name, first, second):
    """Its amplitude is one real number, so the interference is as large as it can be. Swapped indices spoil that."""

    def squared(operators):
        return squared_amplitude(fb.Wimp(50.0, operators=operators), name, 20.0)

    # Operator 6 takes away the part of operator 4 along q.
    x = (momentum(name, 20.0) / PROTON_MASS) ** 2
    one = {first: (0.0, 1.0)} | ({6: (0.0, -1 / x)} if first == 4 else {})
    other = {second: (1 / x, 0.0)}
    interference = squared(one | other) - squared(one) - squared(other)
    assert abs(interference) == pytest.approx(2 * np.sqrt(squared(one) * squared(other)), rel=2e-3)


def test_the_directional_rate_integrates_to_the_energy_rate():
    stream = fb.GaussianHalo((0.0, 100.0, -280.0), 90.0)
    expansion = fb.Basis(544.0, 8.0, edge=True).project(fb.Mixture([fb.StandardHalo(), stream], [0.8, 0.2]))
    target, energy, speed = fb.Target("Na23"), 60.0, np.linalg.norm(V_LAB)
    v_min = SPEED_OF_LIGHT * momentum("Na23", energy) / 2 * (1 / 50 + 1 / target.masses[0])
    nodes, weights = roots_legendre(32)
    half = ((544 - v_min) / speed + 1) / 2
    t, turn = half * (nodes + 1) - 1, 2 * np.pi * np.arange(12) / 12
    across = np.stack([np.cos(turn), np.sin(turn)], axis=1) @ np.linalg.svd(V_LAB[None])[2][1:]
    directions = t[:, None, None] * V_LAB / speed + np.sqrt(1 - t * t)[:, None, None] * across

    def both(halo, operators):
        model = halo, padded(operators), target, energy
        integral = 2 * np.pi * half * weights @ np.asarray(fb.directional_rate(*model, directions, V_LAB)).mean(axis=1)
        return np.array([integral, fb.energy_rate(*model, V_LAB)])

    for halo in (fb.StandardHalo(), expansion):
        alone = {n: both(halo, {n: (1.0, -0.4)}) for n in NUMBERS}
        for n, (integral, rate) in alone.items():
            assert rate > 0 and integral == pytest.approx(rate, rel=1e-9, abs=0), n
        for pair in INTERFERING:
            integral, rate = both(halo, {n: np.array([1.0, -0.4]) / np.sqrt(alone[n][1]) for n in pair}) - 2
            assert abs(rate) > 1e-3 and integral == pytest.approx(rate, rel=1e-7), pair


def test_operator_1_is_sigma_si_at_no_momentum_transfer():
    reduced = 1 / (1 / 50 + 1 / PROTON_MASS)
    standard = fb.Wimp(50.0, CM2 * (1e-8 * reduced) ** 2 / np.pi, fn_over_fp=0.3)
    target = fb.Target(dict.fromkeys(built_in(), 1.0))
    assert len(target.names) == 30
    ours = operator_cross_sections(fb.Wimp(50.0, operators={1: (1e-8, 0.3e-8)}), target, 0.0)[0]
    np.testing.assert_allclose(ours, cross_section(standard, target, 0.0), rtol=6e-4)


def test_operator_4_is_sigma_sd_at_no_momentum_transfer():
    """The nuclear spins are those of Sigma'' at q = 0, and the operator takes two thirds of its rate from Sigma'."""
    spins = {}
    for name, nucleus in built_in().items():
        if spin := nucleus.spin:
            w_00, w_01, _, w_11 = (row[0] for row in dict(nucleus.responses)["Sigma2"])
            unit = (2 * spin + 1) * (spin + 1) / (12 * np.pi * spin)
            total, difference = np.sqrt(w_00 / unit), np.copysign(np.sqrt(w_11 / unit), w_01)
            spins[name] = spin, (total + difference) / 2, (total - difference) / 2
    assert spins["F19"][1:] == pytest.approx((0.475, -0.009), abs=5e-4)  # Anand, Fitzpatrick and Haxton
    reduced = 1 / (1 / 50 + 1 / PROTON_MASS)
    standard = fb.Wimp(50.0, sigma_sd=CM2 * 3 * (1e-5 * reduced) ** 2 / (16 * np.pi), spin_couplings=(1.0, -0.6))
    material = dict.fromkeys(spins, 1.0)
    ours = operator_cross_sections(fb.Wimp(50.0, operators={4: (1e-5, -0.6e-5)}), fb.Target(material), 0.0)[0]
    theirs = cross_section(standard, fb.Target(material, spins=spins), 0.0)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


# Measured magnetic moments, in nuclear magnetons, and how closely the shell model gives them.
@pytest.mark.parametrize(
    ("name", "charge", "spin", "moment", "error"),
    [("H1", 1, 0.5, 2.79285, 1e-4), ("Na23", 11, 1.5, 2.2175, 0.04), ("Al27", 13, 2.5, 3.6415, 0.04)],
)
def test_the_photon_couples_to_a_nucleus_by_its_charge_and_magnetic_moment(name, charge, spin, moment, error):
    """The cross sections of Del Nobile, Gelmini, Gondolo and Huh (arXiv:1401.4508), and Rutherford's."""
    energy, speed, mass = 1e-3, 1e-3, 50.0
    nucleus, recoil = fb.Target(name).masses[0], 1e-6 * energy
    v_min = momentum(name, energy) / 2 * (1 / mass + 1 / nucleus)

    def differential(model, transverse):
        """v^2 dsigma/dE over alpha."""
        squared = squared_amplitude(fb.Wimp(mass, operators=model), name, energy, transverse)
        return nucleus * squared / (2 * np.pi * FINE_STRUCTURE)

    assert differential(fb.Millicharge(1.0), speed) == pytest.approx(
        2 * np.pi * FINE_STRUCTURE * charge**2 / (nucleus * recoil**2), rel=2e-4
    )
    assert differential(fb.ElectricDipole(1.0), speed) == pytest.approx(charge**2 / recoil, rel=2e-4)

    magnetic = nucleus / PROTON_MASS**2 * (spin + 1) / (3 * spin)
    dipole, anapole = fb.MagneticDipole(1.0), fb.Anapole(1.0)
    of_charge = charge**2 * (v_min**2 / recoil - 1 / (2 * nucleus) - 1 / mass)
    assert np.sqrt((differential(dipole, 0.0) - of_charge) / magnetic) == pytest.approx(moment, rel=error)
    assert np.sqrt(differential(anapole, 0.0) / (2 * nucleus * recoil * magnetic)) == pytest.approx(moment, rel=error)
    for model, slope in ((dipole, 1 / recoil), (anapole, 2 * nucleus)):
        gain = differential(model, speed) - differential(model, 0.0)
        assert gain == pytest.approx(charge**2 * slope * speed**2, rel=2e-4)


def test_every_form_of_a_coupling_gives_the_same_rate():
    q = momentum("F19", 10.0)
    propagator = 0.02**2 / (q**2 + 0.02**2)
    expected = squared_amplitude(fb.Wimp(50.0, operators={8: (propagator, propagator)}), "F19", 10.0, 1e-3)
    forms = [
        {8: propagator},
        {8: lambda q: 1 / (1 + (q / 0.02) ** 2)},
        {8: lambda q: (1 / (1 + (q / 0.02) ** 2), propagator)},
        {8: lambda q: jnp.ones(2) / (1 + (q / 0.02) ** 2)},
        {8: (propagator, lambda q: 1 / (1 + (q / 0.02) ** 2))},
        fb.LightMediator({8: 1.0}, 0.02),
        fb.LightMediator({8: propagator}, 0.0, reference=q),
    ]
    for operators in forms:
        wimp = fb.Wimp(50.0, operators=operators)
        assert squared_amplitude(wimp, "F19", 10.0, 1e-3) == pytest.approx(expected, rel=1e-12, abs=0)
        scaled = squared_amplitude(wimp.scaled(2.0).scaled(3.0), "F19", 10.0, 1e-3)
        assert scaled == pytest.approx(6 * expected, rel=1e-12, abs=0)


def test_gradients():
    def log_rate(x):
        operators = fb.LightMediator({4: (1e-3 * x[0], 0.0), 5: (x[1], -0.5), 7: x[2]}, 0.03 * x[3])
        wimp = fb.Wimp(50 * x[4], operators=operators, delta=5 * x[5])
        return jnp.log(fb.directional_rate(fb.StandardHalo(), wimp, fb.Target("F19"), 20.0, (0.3, -1.0, 0.2), V_LAB))

    check_grads(jax.jit(log_rate), (jnp.ones(6),), 1, modes=["rev"], eps=1e-6)


def test_a_missing_response_is_refused_or_left_out_with_its_share(caplog):
    def rate(target, number=1):
        return operator_cross_sections(fb.Wimp(50.0, operators={number: 1.0}), target, 10.0)[0]

    with pytest.raises(ValueError, match=r"missing: M for C13\. .*missing_responses"):
        rate(fb.Target("CF4"))
    target = fb.Target("CF4", missing_responses="omit")
    assert "C13, 0.16% of the target's mass" in caplog.text
    assert target.left_out(fb.Wimp(50.0, operators={1: 1.0})) == {"C13": pytest.approx(0.00157, rel=0.01)}
    assert target.left_out(fb.Wimp(50.0, 1e-45)) == {}
    np.testing.assert_array_equal(rate(target), [rate(fb.Target("C12"))[0], 0.0, rate(fb.Target("F19"))[0]])
    assert not rate(fb.Target("Xe124"), 4).any()  # with no spin, it needs no table
    with pytest.raises(ValueError, match="missing: M for W184"):
        rate(fb.Target("W184", missing_responses="omit"))


def test_a_users_responses():
    """A point nucleus of 6 protons and 7 neutrons."""
    unit = 2 / (16 * np.pi)
    given = {"13C": {"J": 0.5, "M": {"00": [169 * unit], "01": [-13 * unit], "11": [unit]}}}
    target = fb.Target("C13", responses=given)
    assert fb.Target("C13", responses=target.responses).own_nuclei == target.own_nuclei
    found = operator_cross_sections(fb.Wimp(50.0, operators={1: (1.0, 0.5)}), target, 0.0)[0][0]
    assert found == pytest.approx(CM2 * 9.5**2 / np.pi, rel=1e-12, abs=0)
    with pytest.raises(ValueError, match="missing: Sigma2, Sigma1 for C13"):
        operator_cross_sections(fb.Wimp(50.0, operators={4: 1.0}), target, 0.0)
    with pytest.warns(fb.FbjaxWarning, match="check the table's convention"):
        fb.Target("C13", responses={"C13": {"J": 0.5, "M": {"00": [4 * 169 * unit]}}})
    with pytest.warns(fb.FbjaxWarning, match="negative rate at y = 1"):
        fb.Target("C13", responses={"C13": {"J": 0.5, "Delta": {"00": [1.0, -1.0]}}})


def rate_on(target, operators):
    return fb.energy_rate(fb.StandardHalo(), fb.Wimp(50.0, operators=operators), target, 5.0, V_LAB)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fb.Wimp(50.0, operators={2: 1.0}), "unknown operator 2, which does not arise"),
        (lambda: fb.Wimp(50.0, operators={16: 1.0}), "unknown operator 16"),
        (lambda: fb.Wimp(50.0, operators={"O8": 1.0}), "unknown operator 'O8'"),
        (lambda: fb.Wimp(50.0, operators={}), "operators is empty"),
        (lambda: fb.Wimp(50.0, operators=[8]), "operators must be like"),
        (lambda: fb.Wimp(50.0, operators={8: (1.0, 2.0, 3.0)}), r"operators\[8\] must be \(c_p, c_n\)"),
        (lambda: fb.Wimp(50.0, operators={8: (np.nan, 1.0)}), r"operators\[8\] must be finite"),
        (lambda: fb.Wimp(50.0, operators={8: 1j}), r"operators\[8\] must be real"),
        (lambda: fb.Wimp(50.0, operators={1: 1.0, 8: 1.0}, spin=0), "operator 8 acts on the WIMP's spin"),
        (lambda: fb.Wimp(50.0, operators={8: 1.0}, spin=0.3), "spin must be 0 or a positive multiple of 1/2"),
        (lambda: fb.Wimp(50.0, sigma_sd=1e-40, spin=0), "sigma_sd acts on the WIMP's spin"),
        (lambda: fb.Wimp(50.0, operators=fb.LightMediator(fb.Anapole(1.0), 1.0), spin=1), "Anapole is for .* 1/2"),
        (lambda: fb.Wimp(50.0, 1e-45, operators={8: 1.0}), "cannot be combined with sigma_si"),
        (lambda: fb.Wimp(50.0, sigma_sd=1e-40, operators={8: 1.0}), "cannot be combined with sigma_sd"),
        (lambda: fb.Wimp(50.0, fn_over_fp=0.7, operators={1: 1.0}), "cannot be combined with fn_over_fp"),
        (lambda: fb.Wimp(50.0, spin_couplings=(0, 1), operators={4: 1.0}), "cannot be combined with spin_couplings"),
        (lambda: fb.Wimp(50.0, operators={1: fb.Table([0.0, 0.1], [1.0, 2.0])}), "q in GeV.*hold_ends=True"),
        (lambda: fb.Wimp(50.0, operators={1: fb.Table([1e3, 3e5], [1.0, 2.0], hold_ends=True)}), "is in keV"),
        (lambda: fb.Wimp(50.0, operators={8: fb.Anapole(1.0)}), "give operators=fb.Anapole"),
        (lambda: fb.Wimp(50.0, fb.Anapole(1.0)), "as operators="),
        (lambda: fb.LightMediator({1: 1.0}, 0.0), "needs a reference"),
        (lambda: rate_on(fb.Target("F19"), {8: lambda q: jnp.ones(3)}), r"function of operators\[8\]"),
        (lambda: rate_on(fb.Target("F19", form_factor=lambda q, a: q), {1: 1.0}), "form_factor is for sigma_si"),
        (lambda: fb.Target("F19", responses={"C13": {"J": 0.5}}), "C13, which is not in the target"),
        (lambda: fb.Target("C13", responses={"C13": {"M": {}}}), '"J"'),
        (lambda: fb.Target("C13", responses={"C13": {"J": 0.5, "Sigma": {}}}), "got 'Sigma'"),
        (lambda: fb.Target("C13", responses={"C13": {"J": 0.5, "M": {"pp": [1.0]}}}), "got 'pp'"),
        (lambda: fb.Target("C13", responses={"C13": {"J": 0.5, "M": {"01": [1], "10": [2]}}}), "symmetric"),
        (lambda: fb.Target("C14", responses={"C14": {"J": 0, "Delta": {"00": [1.0]}}}), "zero for a nucleus with J"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
