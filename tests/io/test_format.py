"""A file of each format version opens whole, and means what it meant. If this fails, mend the code, not the file."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from examples import assert_same, operators

import fbjax as fb
from fbjax.io import atomic, registry
from fbjax.io.results import FORMAT_VERSION

DATA = Path(__file__).parent / "data"
COUPLING = "wimp.operators[8][0]"
CHECKSUMS = {
    "format_1.nc": "7d8426dfb06e07477a30b012c3e555d26d773407d4fa09247e2529a76429c870",
    "format_1_targets.nc": "4f75335b31398c38c51af5c7130c54e7428aff9ea0872a45739a7e6f558c2475",
    "format_2.nc": "c9f53646ab40b0aa93a59211c6e3bba94e76ddf443518ab844475cbf867fd128",
    "format_3.nc": "d4bbb8671bf6cf3dff8fb966196d0afcd0dbd007de18f17c33f9fe3a30ab6cb4",
    "format_4.nc": "1553bc3ac7a07b36d3ecef56e747716ecd013f9a4dfc9d370a18b6a11955106d",
    "format_5.nc": "261d9a33dfaca8e2894affe8d34dda92e81743b7ac1d4d22e4d0ad7a41f3d7ad",
}


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def kept(request):
    path = DATA / f"format_{request.param}.nc"
    assert fb.read_provenance(path)["format_version"] == request.param
    return path


@pytest.fixture(scope="module")
def loaded(kept):
    return fb.load(kept)


@pytest.fixture(scope="module")
def saved_again(loaded, tmp_path_factory):
    fb.save(path := tmp_path_factory.mktemp("again") / "a.nc", loaded)
    return path


def contents(path):
    with h5py.File(path) as file:
        return file.attrs["fbjax_contents"]


def assert_kept(old, new, place=""):
    """All that the old record has, the new one has too. An array may move, since its checksum speaks for it."""
    if isinstance(old, dict):
        for key in old.keys() - {"variable"}:
            assert_kept(old[key], new[key], f"{place}.{key}")
    elif isinstance(old, list):
        for index, pair in enumerate(zip(old, new, strict=True)):
            assert_kept(*pair, f"{place}[{index}]")
    else:
        assert new == (pytest.approx(old, rel=1e-14, abs=0) if isinstance(old, float) else old), place


def test_the_files_are_those_first_written():
    assert {path.name: atomic.file_checksum(path) for path in DATA.glob("*.nc")} == CHECKSUMS


def test_every_kind_is_in_a_kept_file():
    text = "".join(map(contents, DATA.glob("*.nc")))
    assert [kind for kind in registry.KINDS if f'"kind": "{kind}"' not in text] == []


def test_nothing_is_lost(kept, saved_again):
    assert_kept(json.loads(contents(kept)), json.loads(contents(saved_again)))


def test_the_numbers_mean_what_they_meant(kept, loaded):
    notes, (likelihood, fit, posterior) = fb.read_provenance(kept)["notes"], list(loaded.values())[:3]
    assert loaded["expansion"].density(notes["velocity"]) == pytest.approx(notes["density"], rel=1e-9, abs=0)
    name, note = ("wimp.sigma_si", "sigma_si_error") if "sigma_si_error" in notes else (COUPLING, "coupling_error")
    assert loaded["information"].errors[name] == pytest.approx(notes[note], rel=1e-9, abs=0)
    # The expected count of about 100 is promised to 1e-5.
    best = likelihood.log_prob(fit.amplitude * fit.coefficients, fit.parameters)
    assert best == pytest.approx(fit.log_likelihood, abs=2e-3)
    values = {name: posterior.parameters[name][1, 7] for name in likelihood.parameters}
    drawn = likelihood.log_prob(posterior.amplitudes[1, 7] * posterior.coefficients[1, 7], values)
    assert drawn == pytest.approx(posterior.log_likelihood[1, 7], abs=2e-3)
    assert repr(fit).startswith("Fit: valid") and "2 x 25 draws" in repr(posterior)


def test_targets_of_format_1_keep_their_rates():
    """They had one-body spin currents, and "Li6F" was six atoms of lithium. The notes hold the rates of that time."""
    path = DATA / "format_1_targets.nc"
    stored = fb.load(path)
    notes = fb.read_provenance(path)["notes"]
    assert list(stored["targets"]) == ["Xe", "C3F8", "Li6F"]
    for name, target in stored["targets"].items():
        assert target.spin_currents == "one_body"
        rate = fb.energy_rate(fb.StandardHalo(), stored["wimp"], target, notes["energy"], notes["v_lab"])
        assert rate == pytest.approx(notes["rates"][name], rel=1e-9)


def test_streams_mean_what_they_meant():
    notes, posterior = (
        fb.read_provenance(DATA / "format_3.nc")["notes"],
        fb.load(DATA / "format_3.nc", "stream_posterior"),
    )
    np.testing.assert_allclose(posterior.streams[0].mean, notes["stream_mean"], rtol=1e-12)
    np.testing.assert_allclose(posterior.inverse_speed_band(300.0, notes["velocity"]), notes["eta"], rtol=1e-4)


def test_counts_and_quenchings_mean_what_they_meant(tmp_path):
    path = DATA / "format_4.nc"
    names = ("binned_likelihood", "binned_fit", "binned_posterior", "quenched_experiment")
    likelihood, fit, posterior, experiment = (fb.load(path, name) for name in names)
    assert likelihood.log_prob(fit.parameters) == pytest.approx(float(fit.log_likelihood), abs=2e-3)
    measured = experiment.response.measured_energy(experiment.target, 20.0)
    np.testing.assert_allclose(measured, fb.read_provenance(path)["notes"]["measured_energy"], rtol=1e-12)
    fb.save(tmp_path / "a.nc", posterior)
    assert_same(fb.load(tmp_path / "a.nc"), posterior)
    with h5py.File(tmp_path / "a.nc") as file:
        assert file["observed_data/counts"][()].tolist() == [[5, 22], [6, 31], [7, 17]]


def test_operators_and_responses_are_those_that_were_saved():
    path, made = DATA / "format_5.nc", operators()
    assert_same({name: fb.load(path, name) for name in made}, made)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["posterior"][COUPLING], fb.load(path, "posterior").parameters[COUPLING])


@pytest.mark.parametrize(("version", "coupling", "unit"), [(4, "sigma_si", "cm^2"), (5, "c4_p", "GeV^-2")])
def test_a_limit_knows_what_it_is_on(version, coupling, unit):
    curve = fb.load(DATA / f"format_{version}.nc", "limit_curve")
    assert (curve.coupling, curve.unit, bool(curve.notes)) == (coupling, unit, version == 5)


def test_older_files_have_no_operators_or_responses():
    wimp, target = (fb.load(DATA / "format_4.nc", name) for name in ("wimp", "one_body"))
    assert (wimp.operators, wimp.spin, target.responses, target.missing_responses) == (None, 0.5, {}, "refuse")


def test_older_files_have_no_unit_quenching_or_axes():
    events, experiment = (fb.load(DATA / "format_3.nc", name) for name in ("events", "experiment"))
    assert (events.unit, experiment.response.unit, experiment.run.site.axes) == (None, "keV", None)


def test_an_older_posterior_claims_neither_streams_nor_a_signal():
    posterior = fb.load(DATA / "format_1.nc", "posterior")
    assert posterior.streams == () and posterior.signal_found is None and posterior.halo is posterior.expansion


def test_only_a_posterior_of_format_1_lacks_the_tail_ess(kept, loaded):
    assert ("tail ESS >=" in repr(loaded["posterior"])) == (kept.name != "format_1.nc")


def test_arviz_opens_the_posterior(kept, loaded, saved_again):
    with warnings.catch_warnings(action="ignore"):  # it announces its next release
        import arviz
    posterior = loaded["posterior"]
    for path in (kept, saved_again):
        data = arviz.from_netcdf(path)
        coefficients = data.posterior["coefficients"]
        assert coefficients.dims == ("chain", "draw", "mode")
        np.testing.assert_array_equal(coefficients, posterior.coefficients)
        np.testing.assert_array_equal(np.transpose([coefficients[i] for i in "nlm"]), posterior.expansion.basis.modes)
        assert data.sample_stats["diverging"].dtype == bool
        r_hat = arviz.rhat(data, var_names=["amplitude"])["amplitude"]
        assert float(r_hat) == pytest.approx(posterior.r_hat["amplitudes"], abs=0.01)
