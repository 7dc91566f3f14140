import re

import numpy as np
import pytest

import fbjax as fb


def share(target, element):
    return float(np.asarray(target.mass_fractions)[np.array(target.elements) == element].sum())


@pytest.mark.parametrize(
    ("material", "names"),
    [
        ("F19", ("F19",)),
        ("19F", ("F19",)),
        ("Xe-131", ("Xe131",)),
        ("C[12]F4", ("C12", "F19")),
        ("N2", ("N14", "N15")),
        ("D", ("H2",)),
        ("(H)2", ("H1", "H2")),
    ],
)
def test_names(material, names):
    assert fb.Target(material).names == names


def test_masses_and_natural_abundances():
    np.testing.assert_allclose(fb.Target("He4").masses, 3.727379, rtol=1e-6)  # the alpha particle
    xenon = fb.Target("Xe")
    assert len(xenon.names) == 9
    assert 1 / np.sum(xenon.mass_fractions / xenon.masses) / 0.9314941 == pytest.approx(131.293 - 0.0296, abs=2e-3)


def test_compounds_and_mixtures():
    assert share(fb.Target("CF4"), "C") == pytest.approx(12.011 / 88.004, rel=1e-4)
    gas = fb.Target({"He": 755.0, "SF6": 5.0})
    assert share(gas, "He") == pytest.approx(755 * 4.0026 / (755 * 4.0026 + 5 * 146.06), rel=1e-4)
    assert share(fb.Target({"He": 3.0, "SF6": 1.0}, by="mass"), "He") == pytest.approx(0.75)
    assert fb.Target({"He": 760.0}).gas_density(273.15) == pytest.approx(0.1786, rel=1e-3)


@pytest.mark.parametrize("name", ["Xx", "xe", "Xe999", "F91", "", "Tc", "H2", "He:SF6", "2CF4", "CF0"])
def test_unknown_nuclei_are_named(name):
    with pytest.raises(ValueError, match=name or "unknown"):
        fb.Target(name)


@pytest.mark.parametrize("name", ["Li6F", "C12F4", "C13H4", "H2O18", "Cs2Li6YCl6", "Na23I127", "Ca40WO4", "B10F3"])
def test_a_count_that_could_be_a_mass_number_asks_and_both_answers_work(name):
    with pytest.raises(ValueError, match="is ambiguous") as caught:
        fb.Target(name)
    _, as_isotope, as_count = re.findall(r'"(.*?)"', str(caught.value))
    assert as_isotope.replace("[", "").replace("]", "") == as_count.replace("(", "").replace(")", "") == name
    assert not np.array_equal(fb.Target(as_isotope).mass_fractions, fb.Target(as_count).mass_fractions)


def test_the_two_readings_of_lithium_6_fluoride():
    assert share(fb.Target("Li[6]F"), "Li") == pytest.approx(6.0151 / (6.0151 + 18.9984), rel=1e-4)
    assert share(fb.Target("(Li)6F"), "Li") == pytest.approx(6 * 6.94 / (6 * 6.94 + 18.9984), rel=2e-3)


@pytest.mark.parametrize("name", ["H2O", "CH4", "C3F8", "C4H10", "C12H26", "C14H12", "Bi4Ge3O12", "Li2MoO4", "D2O"])
def test_ordinary_compounds_are_not_ambiguous(name):
    assert len(set(fb.Target(name).elements)) > 1


def test_bad_mixtures():
    with pytest.raises(ValueError, match="amount of SF6 must be zero or positive, got -5"):
        fb.Target({"He": 755.0, "SF6": -5.0})
    with pytest.raises(ValueError, match="positive amount"):
        fb.Target({})
    with pytest.raises(ValueError, match="Xe129, which is not in the target"):
        fb.Target("F19", spins={"Xe129": (0.5, 0, 0.3)})
    with pytest.raises(TypeError, match="name or a mapping"):
        fb.Target(19)
