"""The commands, as a user runs them. One small analysis serves them all, so that little is compiled twice."""

import contextlib
import errno
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import tomllib
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fbjax as fb
from fbjax._numerics import progress
from fbjax.cli import main
from fbjax.cli.outputs import claimed
from fbjax.forecast.expected import Reach
from fbjax.forecast.observed import Interval, Significance
from fbjax.forecast.profile.validity import Doubts

CURVES = ("inverse_speed", "power_by_l", "power_by_n", "spectrum_0", "speeds")
WRITTEN = ["report.html", *(f"report_{name}.csv" for name in CURVES), "result.nc"]


def fbjax(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def refused(*arguments):
    lines = fbjax(*arguments, "--quiet", status=1).stderr.splitlines()
    assert len(lines) == 1 and lines[0].startswith("Error: ")
    return lines[0]


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("starter") / "my demo"
    fbjax("init", folder)
    return folder


@pytest.fixture(scope="module")
def finished(starter, tmp_path_factory):
    """The starter, cut down to chains that are too short to be valid, and run."""
    folder = tmp_path_factory.mktemp("small")
    text = (starter / "analysis.toml").read_text().replace("x_max = 18.0", "x_max = 6.0").replace("= 250.0", "= 15.0")
    (folder / "analysis.toml").write_text(text.replace("chains = 4", "chains = 2\ndraws = 50\nwarmup = 50"))
    fb.write_events(folder / "events.csv", fb.read_events(starter / "events.csv")[:200])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress, "DELAY", 0.01)  # so that the bar shows however quick the machine is
        return folder, fbjax("run", folder / "analysis.toml", "--out", folder / "out")


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def extend(folder, text):
    path = folder / "analysis.toml"
    path.write_text(path.read_text() + text)
    return path


def test_help_does_not_wait_for_the_library():
    code = "import sys; from fbjax.cli import main; main(['--help'], standalone_mode=False); print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"init", "run", "simulate", "forecast", "project", "report"} <= set(words)
    assert not {"jax", "numpy", "pandas", "pydantic"} & set(words)


def test_init(starter):
    assert sorted(path.name for path in starter.iterdir()) == ["analysis.toml", "events.csv"]
    events = fb.read_events(starter / "events.csv")
    assert 2000 < len(events) < 5000 and events.direction[:, 1].mean() < -0.3
    assert "--overwrite" in refused("init", starter)


def test_what_the_starter_comments_out_is_valid(starter, tmp_path):
    from fbjax.io.analysis import read_analysis

    def switched_on(line):
        try:
            return line[2:] if line.startswith("# ") and tomllib.loads(line[2:]) else line
        except tomllib.TOMLDecodeError:
            return line

    lines = (starter / "analysis.toml").read_text().splitlines()
    kept = [switched_on(line) for line in lines if not line.startswith(("events =", "v_lab ="))]
    (tmp_path / "a.toml").write_text("\n".join(kept))
    settings = read_analysis(tmp_path / "a.toml")
    (experiment,) = settings.build_experiments()
    assert experiment.run and experiment.backgrounds and "wimp.mass" in settings.build_free()


def test_run(finished):
    folder, command = finished
    assert sorted(path.name for path in (folder / "out").iterdir()) == WRITTEN
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    assert "A stream in a smooth halo" in page and "<th>seed</th>" in page and "events.csv</th>" in page
    eta = pd.read_csv(folder / "out/report_inverse_speed.csv")
    assert eta["truth"][0] == pytest.approx(3.3e-3, rel=0.1) and (eta["prior_low_90"] < eta["prior_high_90"])[:60].all()
    result = fb.load(folder / "out/result.nc")
    assert result["fit"].valid and result["fit"].amplitude == pytest.approx(1, abs=0.3)
    assert result["posterior"].coefficients.shape == (2, 50, result["likelihood"].basis.size)
    assert repr(result["fit"]) in command.stdout and "/100 [" in command.stderr
    assert f"NOT VALID: the posterior. {result['posterior'].message}" in command.stdout.splitlines()[-2:]
    assert "PredictiveCheck" in command.stdout
    notes = fb.read_provenance(folder / "out/result.nc")["notes"]
    assert (
        notes["inputs"][str(folder / "events.csv")] == hashlib.sha256((folder / "events.csv").read_bytes()).hexdigest()
    )
    assert (notes["seed"], notes["analysis"]) == (0, (folder / "analysis.toml").read_text())


def test_an_interrupted_run_spares_the_old_result_and_resumes_to_the_same_one(folder):
    path, out, save, saved = folder / "analysis.toml", folder / "out", fb.Checkpoint.save, []
    before, first = {file: file.read_bytes() for file in out.iterdir()}, fb.load(out / "result.nc", "posterior")

    def save_until_the_third(self, state):
        save(self, state)
        saved.append(state)
        if len(saved) == 3:
            raise KeyboardInterrupt

    assert "result.nc exists" in refused("run", path)
    with (
        mock.patch.object(sys.modules[fb.sample.__module__], "CHECKPOINT_SECONDS", -1.0),
        mock.patch.object(fb.Checkpoint, "save", save_until_the_third),
        mock.patch("fbjax.report.page.render", side_effect=ValueError("no picture")),
    ):
        fbjax("run", path, "--overwrite", status=1)
        assert {file: file.read_bytes() for file in before} == before
        assert "--restart" in fbjax("run", path, "--overwrite", "--seed", 1, "--quiet", status=1).stderr
        resumed = fbjax("run", path, "--overwrite", status=1)
    assert len(saved) == 4  # of four stretches of 25 draws, only the last was left to do
    assert "The result is safe" in resumed.stderr and [file.name for file in out.iterdir()] == ["result.nc"]
    np.testing.assert_array_equal(fb.load(out / "result.nc", "posterior").coefficients, first.coefficients)


def test_strict_and_another_seed(folder):
    first = fb.load(folder / "out/result.nc", "posterior")
    with mock.patch("fbjax.report.page.render", return_value="page"):
        command = fbjax("run", folder / "analysis.toml", "--overwrite", "--seed", 5, "--strict", "--quiet", status=3)
    assert command.stderr == "" and fb.read_provenance(folder / "out/result.nc")["notes"]["seed"] == 5
    assert not np.array_equal(fb.load(folder / "out/result.nc", "posterior").coefficients, first.coefficients)


def test_report_needs_only_the_result(folder):
    (folder / "events.csv").unlink()
    assert "--overwrite" in refused("report", folder / "out")
    with mock.patch("fbjax.report.page.render", autospec=True, return_value="☂") as render:
        fbjax("report", folder / "out/result.nc", "--out", folder / "again.html")
    assert [type(value) for value in render.call_args.args[:3]] == [fb.Likelihood, fb.Fit, fb.Posterior]
    assert (folder / "again.html").read_text(encoding="utf-8") == "☂"
    fb.save(folder / "wimp.nc", fb.Wimp(50.0))
    assert "holds no likelihood" in refused("report", folder / "wimp.nc")


def test_simulate(starter, tmp_path):
    path = starter / "analysis.toml"
    assert "events.csv exists" in refused("simulate", path)
    fbjax("simulate", path, "--out", tmp_path)
    assert (tmp_path / "fluorine.csv").read_bytes() == (starter / "events.csv").read_bytes()
    fbjax("simulate", path, "--out", tmp_path, "--overwrite", "--seed", 1, "-n", 3000)
    other = fb.read_events(tmp_path / "fluorine.csv")
    assert len(other) == 3000 and other.energy[0] != fb.read_events(starter / "events.csv").energy[0]


def test_project(tmp_path):
    velocities = 100 * np.random.default_rng(0).normal(size=(50, 3))
    pd.DataFrame(velocities, columns=["R", "phi", "vz"]).to_csv(tmp_path / "stars.csv", index=False)
    command = ["project", tmp_path / "stars.csv", "--x-max", 6, "--columns", "R=v_r, phi=v_phi", "--out"]
    for name in ("g.nc", "g.csv"):
        fbjax(*command, tmp_path / name)
    expected = fb.Basis(544.0, 6.0, edge=True).project_samples(velocities * [-1, 1, 1]).coefficients
    np.testing.assert_allclose(fb.load(tmp_path / "g.nc").coefficients, expected, atol=1e-12)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "g.csv", comment="#")["coefficient"], expected, atol=1e-12)
    assert "no vx column" in refused("project", tmp_path / "stars.csv", "--out", tmp_path / "h.nc")


def test_forecast_of_a_count(folder):
    path = extend(folder, '[forecast]\nparameters = ["wimp.sigma_si"]\ncoefficients = false\nnull = []')
    assert "wimp.sigma_si = 1e-45 +- " in fbjax("forecast", path, "--out", folder / "f.json").stdout
    figures = json.loads((folder / "f.json").read_text())
    poisson = 1e-45 / np.sqrt(figures["expected_counts"][0])
    assert figures["errors"]["wimp.sigma_si"]["error"] == pytest.approx(poisson, rel=1e-3, abs=0)
    fbjax("forecast", path, "--out", folder / "f.nc")
    assert fb.load(folder / "f.nc", "errors").errors["wimp.sigma_si"] == figures["errors"]["wimp.sigma_si"]["error"]


def stand_in(name, result):
    """tests/forecast checks these slow functions; here they only have to be called rightly."""
    return mock.patch.object(fb, name, mock.create_autospec(getattr(fb, name), return_value=result))


def test_the_forecast_table_reaches_the_library(folder):
    text = "[forecast]\ncoefficients = false\nnull = [{wimp.mass = 200}]\npower = 0.9\nmasses = [10, 20]\ndegree = 8"
    with (
        stand_in("expected_significance", Reach(4.0, 9.0, Doubts(few_events=True))) as significance,
        stand_in("required_exposure", Reach(np.inf, np.inf, Doubts(no_sensitivity=True))) as exposure,
        stand_in("expected_limit", Reach(3e-46, 9.0, Doubts(), np.arange(1, 6) * 1e-46)) as limit,
    ):
        output = fbjax("forecast", extend(folder, text), "--out", folder / "f.json").stdout
    assert significance.call_args.kwargs == {"null": {"wimp.mass": 200}, "free": {}, "degree": 8}
    assert exposure.call_args.kwargs["power"] == 0.9
    assert [float(call.args[1].mass) for call in limit.call_args_list] == [10, 20]
    assert "against wimp.mass = 200 (NOT VALID): 4 sigma" in output and "20 GeV: 3e-46 cm^2 at 90%" in output
    figures = json.loads((folder / "f.json").read_text())["exposure to reject wimp.mass = 200"]
    assert (figures["valid"], figures["tonne_years"]) == (False, None)


def test_tests_are_run_and_stored(folder):
    tests = [
        'kind = "significance"\nnull = "isotropy"',
        'kind = "upper_limit"',
        'kind = "interval"\nname = "wimp.mass"',
    ]
    path = extend(folder, "".join(f"[[tests]]\n{test}\n" for test in tests))
    path.write_text(
        path.read_text().replace("[sample]", "[sample]\nenabled = false").replace("[fit]", "[fit]\nenabled = false")
    )
    with (
        stand_in("significance", Significance(2.0, 0.02, 4.0, {}, 0, 0, Doubts())) as significance,
        stand_in("upper_limit", Interval(0.0, 0.0, 1e-45, 0.9, Doubts())),
        stand_in("profile_interval", Interval(50.0, 40.0, 60.0, 0.9, Doubts(few_events=True))),
    ):
        output = fbjax("run", path, "--overwrite").stdout
    assert len(significance.call_args.args[2][0][1]) == 200
    assert output.splitlines()[-1].startswith("NOT VALID: the interval of wimp.mass.")
    assert fb.load(folder / "out/result.nc", "tests")["upper limit"].high == 1e-45
    page = (folder / "out/report.html").read_text("utf-8")
    assert "sigma_si < 1e-45 cm^2 at 90% for 50 GeV" in output and "40 to 60 GeV at 90%" in page


def test_mistakes_get_one_line(folder):
    path = folder / "analysis.toml"
    assert "nowhere.toml: No such file" in refused("run", folder / "nowhere.toml")
    assert "not valid TOML" in refused("run", folder / "events.csv")
    assert "is a file" in refused("run", path, "--out", path)
    (folder / "deep.toml").write_text("a = " + "[" * 5000 + "]" * 5000)
    assert "deep.toml nests its tables or lists too deeply" in refused("run", folder / "deep.toml")
    assert "cannot be loaded" in refused("report", path)
    assert ".json or .nc" in refused("forecast", path, "--out", "f.txt")
    (folder / "events.csv").write_text("energy,qx,qy,qz\n5,0,0,0\n")
    assert "line 2" in refused("run", path, "--overwrite")
    (folder / "events.csv").unlink()
    assert "events.csv: No such file" in refused("run", path, "--overwrite")
    assert "did you mean 'weights'" in refused("simulate", extend(folder, "wieghts = 1"))


@pytest.fixture
def no_work():
    """Fail if a command gets as far as computing."""
    names = ("fit", "sample", "significance", "upper_limit", "fisher", "simulate", "read_particles", "invert_events")
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(mock.patch.object(fb, name, side_effect=KeyboardInterrupt))
        yield


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("command", "change", "message"),
    [
        ("run", ("chains = 2", "chains = 100000"), "sample: chains must be from 1 to 1,024"),
        ("run", ("draws = 50", "draws = 600000"), "sample: draws must be from 1 to 500,000"),
        ("run", ("chains = 2\ndraws = 50", "chains = 1024"), "1024 chains of 4,000 draws needs"),
        ("run", ("seed = 0", 'seed = 0\nmodel = "parametric"', "smoothness = 0.3", ""), 'as in [free] "wimp.mass" = {'),
        ("run", '[[tests]]\nkind = "upper_limit"\n[[tests]]\nkind = "interval"\nname = "wimp.mas"', "tests[1]: unkn"),
        ("run", '[[tests]]\nkind = "upper_limit"\ntoys = 1000000000', "tests[0].toys"),
        ("run", "[prior]\nreference = { kind = 'standard', v_esc = 700.0 }", "the reference halo"),
        ("run", '[free]\n"wimp.mas" = { low = 1.0 }', "did you mean 'wimp.mass'"),
        ("run", ("v_lab = [", "focusing = true\nv_lab = ["), "it needs an [experiments.run] table"),
        ("run", "[experiments.response]\nefficiency = { energy = [5, 9], values = [1, 1] }", "set hold_ends = true"),
        ("forecast", '[forecast]\nparameters = ["wimp.mass"]\nnull = ["stream", "background"]', "has no background"),
        ("forecast", '[forecast]\nparameters = ["wimp.mass"]\ntoys = 1000', "needs at least 7408 toys"),
    ],
)
def test_settings_are_checked_before_any_work(folder, monkeypatch, command, change, message):
    monkeypatch.setenv("FBJAX_MEMORY_GB", "4")
    path = extend(folder, change if isinstance(change, str) else "")
    for old, new in zip(change[::2], change[1::2], strict=True) if isinstance(change, tuple) else ():
        path.write_text(path.read_text().replace(old, new))
    line = refused(command, path, "--out", folder / "new/results.json")
    assert message in line and str(path) in line
    assert not (folder / "new").exists()


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize("command", ["run", "simulate", "forecast", "project", "init"])
@pytest.mark.parametrize("place", ["events.csv/below/out.nc", "x" * 300 + "/out.nc", "/proc/fbjax/out.nc"])
def test_an_impossible_place_is_refused_before_any_work(folder, command, place):
    source = [] if command == "init" else [folder / "analysis.toml", "--out"]
    assert "cannot be written" in refused(command, *source, folder / place)


def test_a_second_run_into_the_same_folder_is_refused_and_does_no_harm(folder):
    arguments, out = ["run", folder / "analysis.toml", "--overwrite", "--restart"], folder / "out"
    with claimed([out / "result.nc"], overwrite=True):
        (out / "checkpoint.npz").write_text("of the first run")
        assert "another fbjax command is writing" in refused(*arguments)
        assert "another fbjax command is writing" in refused(*arguments)
    assert sorted(path.name for path in out.iterdir()) == ["checkpoint.npz", *WRITTEN]


@pytest.mark.usefixtures("no_work")
def test_a_checkpoint_of_another_run_is_refused_before_any_work(folder):
    fb.Checkpoint(folder / "out/checkpoint.npz").save({"fingerprint": np.zeros(32)})
    assert "pass --restart" in refused("run", folder / "analysis.toml", "--overwrite")


def test_a_result_that_cannot_be_written_is_kept_elsewhere(folder, tmp_path, monkeypatch):
    posterior, sync = fb.load(folder / "out/result.nc", "posterior"), os.fsync

    def fill_the_disk(*arguments, **options):
        failures = [OSError(errno.ENOSPC, "No space left on device")]
        monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=[*failures, None], wraps=sync))
        return posterior

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(fb, "sample", fill_the_disk)
    line = refused("run", folder / "analysis.toml", "--out", folder / "full", "--quiet")
    assert f"{folder / 'full/result.nc'} could not be written (No space left on device)" in line
    kept = fb.load(line.rpartition("kept as ")[2], "posterior")
    np.testing.assert_array_equal(kept.coefficients, posterior.coefficients)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.slow
def test_a_write_that_fails_half_way_leaves_the_process_sound(tmp_path):
    code = """
import resource, numpy, fbjax as fb
fb.save("small.nc", numpy.zeros(9))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    fb.save("large.nc", numpy.zeros(99_999))
except OSError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.endswith("File too large: 'large.nc'\n")
    assert [path.name for path in tmp_path.iterdir()] == ["small.nc"]


def test_a_stage_that_fails_does_not_take_the_earlier_ones_with_it(folder):
    with mock.patch.object(fb, "sample", side_effect=MemoryError("out of memory")):
        assert "out of memory" in refused("run", folder / "analysis.toml", "--out", folder / "new", "--quiet")
    assert fb.load(folder / "new/unfinished.nc", "fit").valid


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.slow
def test_ctrl_c_ends_a_computation_that_would_never_return(folder):
    code = """
import signal, sys, jax, fbjax as fb
from fbjax.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored

def endless(*arguments, **options):
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x)).lower(1.0).compile()
    print("computing", flush=True)
    loop(1.0).block_until_ready()

fb.simulate = endless
main(sys.argv[1:])
"""
    command = [sys.executable, "-c", code, "init", folder / "new"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"computing\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130 and process.stderr.read().split() == [b"Interrupted."]
        finally:
            process.kill()
    assert not (folder / "new").exists()


def test_the_terminal_and_the_page_give_one_verdict(folder):
    path = extend(folder, '[[tests]]\nkind = "upper_limit"\n')
    path.write_text(path.read_text().replace("[sample]", "[sample]\nenabled = false"))
    with (
        stand_in("upper_limit", Interval(0.0, 0.0, 1e-45, 0.9, Doubts(not_converged=True))),
        mock.patch("fbjax.report.sections.picture", return_value=""),
    ):
        first = fbjax("run", path, "--overwrite", "--strict", status=3).stdout
        again = fbjax("report", folder / "out", "--out", folder / "again.html").stdout
    for output, page in ((first, folder / "out/report.html"), (again, folder / "again.html")):
        heading, failure = output.splitlines()[-2:]
        assert heading == "Do not trust the upper limit." and failure.startswith("NOT VALID: the upper limit. a fit")
        text = page.read_text("utf-8")
        assert 'verdict bad"><h2>Do not trust the upper limit</h2>' in text and "can be trusted" not in text


def test_the_messages_of_project_name_its_flags(tmp_path):
    (tmp_path / "v.csv").write_text("vx,vy,vz\n1.5,2,3\n")
    command = ["project", tmp_path / "v.csv", "--out", tmp_path / "g.nc"]
    assert refused(*command, "--x-max", 1).startswith("Error: --x-max must be at least pi")
    assert refused(*command, "--v-esc", -1).startswith("Error: --v-esc must be positive")
    with h5py.File(tmp_path / "v.h5", "w") as file:
        for group in ("stars", "gas"):
            file.create_group(group).update({name: np.ones(5) for name in ("vx", "vy", "vz")})
    assert refused("project", tmp_path / "v.h5", *command[2:]).endswith("choose one with --key")
