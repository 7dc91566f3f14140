"""The public names, and the shape of the package."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import fbjax as fb

# A name is made public on purpose, by adding it here. Once released it stays: see tests/promises.
PUBLIC = """
Anapole Basis BinnedBackground BinnedMoments BlurMixture Calibration Checkpoint Concentration Counts Coverage
CustomBackground DebrisFlow ElectricDipole EventInversion Events Expansion Experiment ExponentialBackground
FbjaxWarning Fit FlatBackground Free GaussianHalo GaussianPrior GridHalo Halo HaloFreeLimit HaloPrior Information
LightMediator Likelihood LimitCurve Lindhard LogNormalPrior MagneticDipole Measured Millicharge Mixture Neutrinos
ParametricFit ParametricLikelihood ParametricPosterior ParticleHalo PerEvent Plane Posterior RecoilBackground Response
RoundBlur Run Site SolarNeutrinos StandardHalo Stream StreamSearch Table TabulatedBackground Target TimeHarmonics Wimp
cache_compilations calibrate continuous_coefficients continuous_functions coverage dark_disk directional_rate
energy_rate event_moments expected_limit expected_moments expected_significance find_streams fisher fit fit_toys
focused_density fourier_laguerre fourier_transform from_complex gaunt halo_free_limit invert_events invert_gondolo
invert_laplacian lab_velocity limit_curve load plot_convergence plot_corner plot_directions plot_inverse_speed
plot_limits plot_parameter plot_power plot_sky plot_slice plot_spectrum plot_speeds plot_streams plot_trace
predictive_check profile_interval project_lab radial_kernel rate_moments read_background read_counts read_events
read_particles read_provenance read_table required_exposure s1_stream s2_stream sample save shm_plus_plus significance
simulate time_harmonics to_complex total_variation upper_limit write_counts write_events write_report
"""
LAYERS = ["_checks", "_numerics", *fb._LAYERS, "cli", "__main__"]
FOLDERS = {
    "experiment": ["detector", "backgrounds", "radon", "rates", "quadrature", "experiment", "modulation", "simulation"],
    "inference": [
        "parameters",
        "dependence",
        "quadratic_form",
        "priors",
        "likelihood",
        "results",
        "fitting",
        "sampling",
        "calibration",
    ],
    "forecast": ["profile", "sketch", "monte_carlo", "information", "methods"],
}
ROOT = Path(fb.__file__).parent
FILES = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in sorted(ROOT.rglob("*.py"))}
TREES = {name.removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for name, path in FILES.items()}


def test_the_public_names():
    assert fb.__all__ == PUBLIC.split()
    assert all(getattr(fb, name).__doc__ for name in fb.__all__)


def imported(tree):
    """The package's modules that a file names, wherever it does so: in a function, or for annotations alone."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in TREES else node.module for name in inner}
    return found & set(TREES)


def circle(trees):
    """Modules that import each other in a circle, if there are any."""
    try:
        graphlib.TopologicalSorter({name: imported(tree) for name, tree in trees.items()}).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def rank(module):
    """The place of a module's layer, and of its folder within that layer. A layer's own files count as its last."""
    _, layer, folder = [*module.split("."), None, None][:3]
    folders = FOLDERS.get(layer, [])
    return (LAYERS.index(layer) if layer else -1), (folders.index(folder) if folder in folders else len(folders))


def test_no_files_import_each_other_in_a_circle():
    assert circle(TREES) == []


def test_a_circle_through_an_annotation_is_found():
    annotated = ast.parse("if TYPE_CHECKING:\n    from fbjax.experiment.experiment import Experiment")
    assert "fbjax.experiment.detector.response" in circle(TREES | {"fbjax.experiment.detector.response": annotated})


def test_a_layer_or_folder_imports_only_from_those_before_it():
    assert [(name, used) for name, tree in TREES.items() for used in imported(tree) if rank(used) > rank(name)] == []


def test_no_name_stands_for_two_things():
    """The commands are left out, since each is called as the user types it."""
    definitions = [node for name, tree in TREES.items() if not name.startswith("fbjax.cli") for node in tree.body]
    names = Counter(node.name for node in definitions if isinstance(node, ast.ClassDef | ast.FunctionDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
