"""Binned data: counts, and templates of a background."""

import numpy as np
import pytest
from examples import assert_same

import fbjax as fb

DRU = 1000 * 365.25  # per tonne year keV
GRID = "energy_low,energy_high,cos_low,cos_high,counts\n2,4,-1,0,1\n2,4,0,1,5\n4,6,-1,0,0\n4,6,0,1,3\n"


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "bins.csv").write_text(content, "utf-8")
        return tmp_path / "bins.csv"

    return write


@pytest.mark.parametrize(
    ("content", "options", "unit"),
    [
        ("energy_low,energy_high,counts\n2,4,6\n4,6,3\n", {}, None),
        ("N;E_max [eVee];E_min [eVee]\n3;6000;4000\n6;4000;2000\n", {}, "keVee"),
        ("E_min,E_max,events/bin\n2,4,6\n4,6,3\n", {}, None),
        ("# energies in keVee\nlow high observed\n2 4 6\n4 6 3\n", {}, "keVee"),
        ("Bin centre (keV),Entries\n3,6\n5,3\n", {}, "keV"),
        ("E_low,counts\n2,6\n4,3\n", {"energy_unit": "keVee"}, "keVee"),
        ("energy,bin_width,counts\n3,2,6\n5,2,3\n", {}, None),
        ("2 4 6\n4 6 3\n", {}, None),
        ("3 6\n5 3\n", {}, None),
        ("counts\n6\n3\n", {"energy_edges": [2, 4, 6], "energy_unit": "keVee"}, "keVee"),
        ("energy,counts\n4.9,3\n2.8,6\n", {"energy_edges": [2, 4, 6]}, None),
        ("a,b,c,d\n2,4,9,6\n4,6,9,3\n", {"columns": ["energy_low", "energy_high", "", "counts"]}, None),
    ],
)
def test_bins_in_energy(file, content, options, unit):
    assert_same(fb.read_counts(file(content), **options), fb.Counts([6, 3], [2, 4, 6], unit=unit))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (GRID, {}),
        (GRID.partition("\n")[2], {}),
        ("cos(theta),E,n\n0.5,5,3\n-0.5,5,0\n0.5,3,5\n-0.5,3,1\n", {}),
        ("counts\n1\n5\n0\n3\n", {"energy_edges": [2, 4, 6], "cosine_edges": [-1, 0, 1]}),
    ],
)
def test_bins_in_energy_and_cosine(file, content, options):
    assert_same(fb.read_counts(file(content), **options), fb.Counts([[1, 5], [0, 3]], [2, 4, 6], [-1, 0, 1]))


def test_rounded_centres_reach_the_ends_of_the_cosine():
    table = {"E_low": [2] * 3, "E_high": [4] * 3, "cos": [-0.667, 0, 0.667], "counts": [1, 2, 3]}
    for centre in (0.667, 0.666):
        edges = fb.read_counts(table | {"cos": [-centre, 0, centre]}).cosine_edges
        assert (edges[0], edges[-1]) == (-1, 1)
        np.testing.assert_allclose(edges[1:3], [-1 / 3, 1 / 3], atol=1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("low,high,counts\n2,4,-1\n", "line 2.*'-1' is a negative count"),
        ("low,high,counts\n2,4,1\n4,6,2.5\n", "line 3.*'2.5' is a fractional count"),
        ("low,high,counts\n4,2,1\n", "line 2.*out of order"),
        ("low,high,counts\n2,4,1\n5,6,1\n", "line 2.*leave a gap: one ends at 4, and the next starts at 5"),
        ("low,high,counts\n2,5,1\n4,6,1\n", "overlap"),
        ("low,high,counts\n2,4,1\n2,4,1\n", "line 3.*an earlier row has"),
        ("low,high,counts/keV\n2,4,1\n", "not a rate"),
        ("low,high,counts\n", "no rows"),
        ("energy,counts\n1,1\n2,1\n4,1\n", "line 3.*not evenly spaced.*energy_edges="),
        ("energy,counts\n3,1\n", "does not tell the bin's width"),
        ("energy,counts\n0,1\n2,1\n", "starts at -1 keV.*'energy_low'"),
        ("counts\n3\n", "no bins.*energy_edges="),
        ("energy,qx,qy,qz\n3,0,1,0\n", "no counts column"),
        (GRID.replace("4,6,-1,0,0\n", ""), "no row for the bin 4 to 6, cosine -1 to 0"),
        (GRID.replace(",0,1,", ",0,2,"), "past 1"),
    ],
)
def test_bad_counts(file, content, message):
    with pytest.raises(ValueError, match=message):
        fb.read_counts(file(content))


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.txt.gz", "a.parquet"])
def test_written_counts_read_back(tmp_path, name):
    one_bin = fb.Counts(7, [1 / 3, 20.0], unit="keV")
    grid = fb.Counts(np.arange(6).reshape(2, 3), [0.1, 0.7, 9.0], [0, 1 / 3, 0.5, 1], unit="keVee")
    for counts in (one_bin, grid, fb.Counts([0, 2], [1.0, 2.0, 4.0])):
        fb.write_counts(tmp_path / name, counts, overwrite=True)
        assert_same(fb.read_counts(tmp_path / name), counts)
    with pytest.raises(FileExistsError):
        fb.write_counts(tmp_path / name, grid)


@pytest.mark.parametrize(
    ("label", "options", "factors"),
    [
        *((f"rate [{unit}]", {}, [DRU, 3 * DRU]) for unit in ("d.r.u.", "DRU", "1/(kg day keV)", "kg^-1 d^-1 keV^-1")),
        ("events/kg/day/keV", {}, [DRU, 3 * DRU]),
        ("Background (counts / t / yr / eV)", {}, [1000, 3000]),
        ("rate [keV⁻¹ t⁻¹ y⁻¹]", {}, [1, 3]),
        ("rate [1/(kg day)]", {}, [DRU, DRU]),
        ("rate", {"rate_unit": "1/(tonne year)"}, [1, 1]),
        ("counts", {"exposure": 4.0}, [0.25, 0.25]),
        ("events/keV", {"exposure": 4.0}, [0.25, 0.75]),
    ],
)
def test_a_background_in_any_unit(file, label, options, factors):
    background = fb.read_background(file(f"low,high,{label},error\n1,2,8,2\n2,5,6,3\n"), scale_error=0.2, **options)
    np.testing.assert_allclose([background.values, background.errors], np.array([[8, 6], [2, 3]]) * factors, 1e-14)
    assert (background.energy_edges.tolist(), background.mode) == ([1, 2, 5], "constrained")


def test_a_backgrounds_errors_and_remarks(file):
    sample = fb.read_background(file(GRID), exposure=2.0, errors="poisson")
    np.testing.assert_allclose(
        [sample.values, sample.errors], np.array([[[1, 5], [0, 3]], np.sqrt([[1, 5], [1, 3]])]) / 2
    )
    assert fb.read_background(file(GRID), exposure=2.0).errors is None
    relative = fb.read_background(file("# rates in dru\nlow,high,rate,error [%]\n1,3,8,25\n"))
    np.testing.assert_allclose([relative.values, relative.errors], [[16 * DRU], [4 * DRU]])
    assert fb.read_background(file("low,high,rate [1/(kg d keV_ee)]\n1,3,8\n")).unit == "keVee"


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("rate", {}, "for what exposure.*rate_unit="),
        ("rate [dru]", {"exposure": 1.0}, "a rate already"),
        ("rate [dru]", {"rate_unit": "1/(t yr)"}, "is in 'dru', but rate_unit="),
        ("rate [dru]", {"errors": "poisson"}, "needs numbers of events"),
        ("rate [1e-3 dru]", {}, "not known here"),
        ("rate [1/(kg day keV sr)]", {}, "not known here"),
        ("rate [1/day]", {}, "not known here"),
        ("counts", {"exposure": 0.0}, "exposure must be positive"),
    ],
)
def test_doubtful_backgrounds(file, header, options, message):
    with pytest.raises(ValueError, match=message):
        fb.read_background(file(f"low,high,{header}\n1,2,8\n"), **options)
