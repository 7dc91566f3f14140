"""Operators and nuclear responses in the analysis file."""

import re
from importlib.resources import files

import numpy as np
import pytest
from examples import assert_same

import fbjax as fb
from fbjax.inference.parameters import Model, ParameterSet
from fbjax.io.analysis import read_analysis

O8 = "operators = { 8 = [1e-5, 0] }"
TABLE = "{ energy = [0, 40, 100], values = [4e-6, 2e-6, 1e-6], energy_unit = 'MeV' }"
# The coherent response of a nucleus with J = 1/2 and A = 13 starts at (2 J + 1) A^2 / (16 pi).
CARBON = "[experiments.responses.C13]\nJ = 0.5\nM = { 00 = [6.72, -8, 2.5], 11 = [0.04] }\n"


@pytest.fixture
def read(tmp_path):
    def read(wimp, experiment="", target="F19"):
        text = f"""
            [wimp]
            mass = 50.0
            {wimp}
            [[experiments]]
            target = "{target}"
            exposure = 2.0
            energy_range = [3.0, 150.0]
            {experiment}
        """
        (tmp_path / "a.toml").write_text(text)
        return read_analysis(tmp_path / "a.toml")

    return read


@pytest.mark.parametrize(
    ("text", "make"),
    [
        ("{ O8 = [1e-5, 0], 4 = 2e-6, o11 = -1 }", lambda: {4: 2e-6, 8: (1e-5, 0.0), 11: -1.0}),
        ('{ kind = "anapole", moment = 1e-5 }', lambda: fb.Anapole(1e-5)),
        ('{ kind = "electric_dipole", moment = 1e-9 }', lambda: fb.ElectricDipole(1e-9)),
        ('{ kind = "magnetic_dipole", moment = 1e-7 }', lambda: fb.MagneticDipole(1e-7)),
        ('{ kind = "millicharge", charge = 1e-10 }', lambda: fb.Millicharge(1e-10)),
        (
            '{ kind = "light_mediator", mass = 0, reference = 0.05, operators.O1 = 1e-8 }',
            lambda: fb.LightMediator({1: 1e-8}, 0.0, 0.05),
        ),
    ],
)
def test_each_form_builds_what_python_would(read, text, make):
    settings = read(f"operators = {text}")
    assert_same(settings.build_wimp(), fb.Wimp(50.0, operators=make()))
    assert_same(settings.build_wimp(7.0), fb.Wimp(7.0, operators=make()))
    assert len(settings.build_experiments()) == 1
    assert settings.notes()["settings"]["wimp"]["operators"]


def test_a_table_is_read_at_the_momentum_transfer(read, tmp_path):
    (tmp_path / "c.txt").write_text("q [MeV], c\n0, 0\n100, 1e-5\n")
    settings = read(f'spin = 1\noperators = {{ 4 = {TABLE}, 1 = ["c.txt", 3e-9] }}')
    wimp = settings.build_wimp()
    settings.build_experiments()
    assert (wimp.spin, float(wimp.operators[1][1])) == (1.0, 3e-9)
    np.testing.assert_allclose(wimp.operators[4](np.array([0.02, 0.07])), [3e-6, 1.5e-6], rtol=1e-12)  # GeV
    np.testing.assert_allclose(wimp.operators[1][0](np.array([0.02, 0.07])), [2e-6, 7e-6], rtol=1e-12)
    assert str(tmp_path / "c.txt") in settings.notes()["inputs"]


def test_responses_are_given_or_left_out(read):
    (given,) = read("operators.1 = 1e-8", CARBON, "CF4").build_experiments()
    responses = {"C13": {"J": 0.5, "M": {"00": [6.72, -8.0, 2.5], "11": [0.04]}}}
    assert_same(given.target, fb.Target("CF4", responses=responses))
    settings = read(O8, 'missing_responses = "omit"', "CF4")
    assert list(settings.build_experiments()[0].target.left_out(settings.build_wimp())) == ["C13"]


def test_couplings_are_freed_by_their_path(read):
    settings = read(O8, '[free]\n"wimp.operators[8][0]" = { low = 0, high = 1e-3 }')
    parameters = ParameterSet(Model(None, settings.build_wimp(), ()), settings.build_free())
    assert parameters.nominal() == {"wimp.operators[8][0]": 1e-5}


MISTAKES = [
    (("operators.2 = 1",), "wimp.operators: unknown operator '2': the operators are 1 and 3 to 15"),
    (("operators.anapole = 1",), "wimp.operators: unknown operator 'anapole'.*kind = \"anapole\""),
    (('operators = "anapole"',), "wimp.operators: give couplings.*got 'anapole'"),
    (("operators = {}",), "wimp.operators: give couplings"),
    (("operators = { 8 = 1, O8 = 2 }",), "wimp.operators: 8 and O8 are the same operator"),
    (("operators.O8 = { p = 1, n = 0 }",), r"wimp.operators: O8 must be \[c_p, c_n\]"),
    (('operators.O8 = "1e-3"',), r"wimp.operators: O8 must be \[c_p, c_n\]"),
    (("operators.O8 = [1, 2, 3]",), r"wimp.operators: O8 must be \[c_p, c_n\]"),
    (("operators.O8 = true",), "wimp.operators.O8 must be a finite number, got True"),
    (("operators.8 = [1, nan]",), r"wimp.operators.8\[1\] must be a finite number"),
    (('operators.kind = "anapol"',), "wimp.operators: unknown kind 'anapol': did you mean 'anapole'"),
    (('operators.kind = "anapole"',), "wimp.operators.moment is missing"),
    (('operators = { kind = "millicharge", moment = 1 }',), "wimp.operators: unknown key 'moment'"),
    (('operators = { kind = "light_mediator", mass = 0, operators.1 = 1 }',), "wimp.operators: .*needs a reference"),
    ((O8 + "\nsigma_si = 1e-45",), "wimp: operators cannot be combined with sigma_si"),
    ((O8 + "\nsigma_sd = 1e-40",), "wimp: operators cannot be combined with sigma_sd"),
    ((O8 + "\nspin = 0",), "wimp: operator 8 acts on the WIMP's spin, but spin is 0"),
    ((O8 + "\nspin = 0.3",), "wimp: spin must be 0 or a positive multiple of 1/2"),
    ((O8, "", "CF4"), r'\[0\].target: .* for C13\): .*\[experiments.responses.C13\].* 0.16% .*responses = "omit"'),
    ((O8, 'missing_responses = "omit"', "C13"), r"missing .*\[experiments.responses.C13\]$"),
    ((O8, CARBON, "CF4"), r"missing \(Delta for C13\)"),
    ((O8, CARBON), r"experiments\[0\]: responses names C13, which is not in the target"),
    ((O8, CARBON + "Sigma = {}", "CF4"), "responses.C13: unknown key 'Sigma': did you mean 'Sigma[12]'"),
    ((O8, CARBON + "Delta.0 = [1]", "CF4"), "responses.C13.Delta.0: .*'00', '01', '10' or '11'"),
    ((O8, "responses.head_tail = 0.8"), "head_tail belongs in 'response'"),
    ((O8, "spins.F19 = [0.5, 0.4, 0]"), r"experiments\[0\]: spins .*cannot be combined with wimp.operators"),
    (
        (O8, "focusing = true\nrun.intervals = [[2024-01-01, 2024-01-02]]"),
        r"experiments\[0\]: focusing = true cannot be combined with operator 8",
    ),
    (("operators.4 = { energy = [0, 0.3], values = [2, 1], hold_ends = true }",), "ends at 0.3 keV.*energy_unit"),
    # q = sqrt(2 m E), with m = 121.9 GeV
    ((f"operators.4 = {TABLE}", "", "Xe131"), r"operator 4 .* 0 to 100000 keV, but 2.70.e\+04 to 1.91.e\+05 keV"),
]


@pytest.mark.parametrize(("texts", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_found_before_any_rate(read, texts, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(*texts).build_experiments()
    assert not re.search(r"\n|Target\(|fb\.", str(caught.value))


@pytest.mark.parametrize("template", ["starter", "limit"])
def test_the_examples_in_the_templates_work(template, tmp_path):
    text = files("fbjax.cli").joinpath(f"{template}.toml").read_text().replace("# missing_", "missing_")
    examples = re.findall(r"(?m)^#.* (operators = .*)", text)
    assert examples
    for example in examples:
        (tmp_path / "a.toml").write_text(re.sub(r"(?m)^sigma_si = .*", example, text))
        settings = read_analysis(tmp_path / "a.toml")
        assert settings.build_wimp().velocity_dependent
        assert len(settings.build_experiments()) == 1
