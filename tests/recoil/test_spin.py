"""Spin-dependent scattering, against published structure factors and limits."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import fbjax as fb
from fbjax.recoil.rates import rate_factors
from fbjax.recoil.spin_data import SPINS, STRUCTURE

HALO, V_LAB = fb.StandardHalo(220.0, 544.0), (0.0, 232.0, 0.0)
PROTON, NEUTRON = (1.0, 0.0), (0.0, 1.0)


def per_nucleon(target, couplings, energy=1e-9):
    """The cross section of the nucleus in units of a nucleon's, less the reduced masses, through the public rate."""
    spin = fb.Wimp(1e3, sigma_sd=1e-45, spin_couplings=couplings)
    pointlike = fb.Target(target.names[0], form_factor=lambda q, a: 1 / a**2)
    rate = fb.energy_rate(HALO, spin, target, energy, V_LAB)
    return np.asarray(rate / fb.energy_rate(HALO, fb.Wimp(1e3, 1e-45), pointlike, energy, V_LAB))


def structure_factor(name, couplings, energy=1e-9):
    return per_nucleon(fb.Target(name), couplings, energy) * 3 * (2 * SPINS[name][0] + 1) / (4 * np.pi)


def test_the_three_structure_factors_of_xenon_129_at_rest():
    """Klos et al., arXiv:1304.7684, table I, at the middle of the band."""
    isoscalar, isovector = structure_factor("Xe129", (0.5, 0.5)), structure_factor("Xe129", (0.5, -0.5))
    proton, neutron = structure_factor("Xe129", PROTON), structure_factor("Xe129", NEUTRON)
    np.testing.assert_allclose([isoscalar, isovector, (proton - neutron) / 2], [0.0547, 0.0290, -0.0791], atol=5e-5)
    assert neutron / proton == pytest.approx(36, abs=0.5)


@pytest.mark.parametrize(
    ("name", "couplings", "published"),
    [
        ("Xe129", PROTON, [0.0037509, 0.0019055, 0.00046369]),
        ("Xe129", NEUTRON, [0.12022, 0.046927, 0.0077722]),
        ("Xe131", PROTON, [0.002991, 0.0017891, 0.0010974]),
        ("Xe131", NEUTRON, [0.092839, 0.040328, 0.017972]),
    ],
)
def test_xenon_against_the_curves_in_wimprates(name, couplings, published):
    """Its tables are the same work's curves, and ours are that work's polynomial fits. The bands are 15 to 60% wide."""
    np.testing.assert_allclose(structure_factor(name, couplings, np.array([5.0, 20.0, 50.0])), published, rtol=0.06)


def test_the_ratio_of_the_two_limits_of_xenon1t():
    """At 30 GeV its limit on protons is 31 times that on neutrons (arXiv:1902.03234)."""
    experiment = fb.Experiment("Xe", 1.0, (4.9, 40.9), V_LAB)
    wimps = [fb.Wimp(30.0, sigma_sd=1e-42, spin_couplings=couplings) for couplings in (NEUTRON, PROTON)]
    neutron, proton = (experiment.expected_count(HALO, wimp) for wimp in wimps)
    assert neutron / proton == pytest.approx(31, rel=0.15)


@pytest.mark.parametrize("name", STRUCTURE)
def test_two_body_currents_change_only_the_isovector_part(name):
    """The spins and the structure factors come from different tables."""
    two_body, one_body = fb.Target(name), fb.Target(name, spin_currents="one_body")
    assert per_nucleon(two_body, (1.0, 1.0)) == pytest.approx(per_nucleon(one_body, (1.0, 1.0)), rel=0.01)
    odd = PROTON if two_body.charges[0] % 2 else NEUTRON
    assert 1.23 < per_nucleon(one_body, odd) / per_nucleon(two_body, odd) < 1.29


def test_one_body_currents_give_the_enhancements_that_bubble_chambers_quote():
    fluorine = fb.Target("F19", spin_currents="one_body")
    assert per_nucleon(fluorine, PROTON) == pytest.approx(0.914, abs=1e-3)
    xenon = fb.Target("Xe129", spin_currents="one_body")
    assert per_nucleon(xenon, NEUTRON) / per_nucleon(xenon, PROTON) == pytest.approx(1082, abs=1)


def test_nuclei_with_no_structure_factors():
    assert per_nucleon(fb.Target("H1"), PROTON, 1.0) == pytest.approx(1.0)
    assert per_nucleon(fb.Target("H1"), NEUTRON) == per_nucleon(fb.Target("He4"), (1.0, 1.0)) == 0


def test_own_spins_replace_the_structure_factors_and_an_own_shape_keeps_their_size():
    assert per_nucleon(fb.Target("F19", spins={"F19": (0.5, 0.5, 0.0)}), PROTON) == pytest.approx(1.0)
    flat = fb.Target("Xe129", spin_form_factor=lambda q, a: 1.0)
    assert per_nucleon(flat, PROTON, 30.0) == pytest.approx(per_nucleon(fb.Target("Xe129"), PROTON), rel=1e-6)


def test_no_couplings_give_a_negative_rate():
    target, angle = fb.Target(dict.fromkeys(STRUCTURE, 1.0)), np.linspace(0, np.pi, 721)

    def rate(couplings):
        return rate_factors(fb.Wimp(50.0, sigma_sd=1e-40, spin_couplings=couplings), target, energy).radon

    energy = np.geomspace(0.1, 2000.0, 200)[:, None]
    assert jax.jit(jax.vmap(rate))(np.stack([np.cos(angle), np.sin(angle)], axis=1)).min() >= 0


def test_gradients_in_the_couplings():
    def rate(couplings):
        wimp = fb.Wimp(50.0, sigma_sd=1e-40, spin_couplings=couplings)
        return fb.energy_rate(HALO, wimp, fb.Target({"Xe": 1.0, "He3": 1.0}), 15.0, V_LAB)

    check_grads(jax.jit(rate), (np.array([0.8, -0.3]),), order=1, modes=["rev"])


def test_missing_spin_data_is_named_and_can_be_given():
    wimp = fb.Wimp(50.0, sigma_sd=1e-40)
    with pytest.raises(ValueError, match="no spin data for Br79, Br81"):
        fb.energy_rate(HALO, wimp, fb.Target("CF3Br"), 10.0, V_LAB)
    assert rate_factors(wimp, fb.Target("Br79", spins={"Br79": (1.5, 0.13, 0.0)}), 10.0).radon > 0
    with pytest.raises(ValueError, match='spin_currents must be "two_body" or "one_body"'):
        fb.Target("F19", spin_currents="klos")
