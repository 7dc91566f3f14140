"""The paper's key result as it is printed, and the page that maps its equations to functions and tests."""

import re
from pathlib import Path

import numpy as np
import plain
from scipy.special import jv

import fbjax as fb
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.rates import rate_factors

ROOT = Path(__file__).resolve().parents[2]


def test_the_key_result_as_printed():
    basis, v_lab, q = fb.Basis(544.0, 9.0), np.array([11.1, 250.2, 7.3]), plain.unit_vectors(5)
    g = fb.Expansion(basis, np.random.default_rng(0).normal(size=basis.size))
    wimp, target, (n, l, m) = fb.Wimp(50.0, 1e-45), fb.Target("F19"), basis.modes.T
    x, c = np.vectorize(plain.zero)(n, l), np.vectorize(plain.norm)(n, l)
    kernels = fb.radial_kernel(n, l, (v_min(wimp, target, 10.0) + q @ v_lab)[:, None] / 544.0)
    terms = c * x**3 * np.sqrt(np.pi / (2 * x)) * jv(l - 0.5, x) * kernels * plain.harmonic(l, m, q[:, None])
    printed = rate_factors(wimp, target, 10.0).radon / (np.pi**2 * 544.0) * (terms @ g.coefficients)
    np.testing.assert_allclose(fb.directional_rate(g, wimp, target, 10.0, q, v_lab), printed, rtol=1e-11)


def test_the_page_names_only_what_exists():
    page = (ROOT / "docs" / "paper.md").read_text()
    tests = {name for path in ROOT.glob("tests/*/*.py") for name in re.findall(r"def (test_\w+)", path.read_text())}
    named = set(re.findall(r"`(test_\w+)`", page))
    assert len(named) > 20
    assert named <= tests
    assert all(hasattr(fb, name) for name in re.findall(r"`fb\.(\w+)", page))
