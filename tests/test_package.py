"""The public names, and the direction of imports."""

import re
from pathlib import Path

import fbjax as fb

# Programs are written against these. A name may be added here, but never removed.
PUBLIC = """
Basis BinnedMoments Calibration Checkpoint Concentration Coverage CustomBackground DebrisFlow EventInversion Events
Expansion Experiment ExponentialBackground FbjaxWarning Fit FlatBackground Free GaussianHalo GaussianPrior GridHalo
Halo Information Likelihood LogNormalPrior Mixture ParametricFit ParametricLikelihood ParametricPosterior ParticleHalo
PerEvent Plane Posterior Response Run Site SolarNeutrinos StandardHalo Table TabulatedBackground Target TimeHarmonics
Wimp calibrate continuous_coefficients continuous_functions coverage dark_disk directional_rate energy_rate
event_moments expected_limit expected_moments expected_significance fisher fit fit_toys focused_density
fourier_transform from_complex gaunt invert_events invert_gondolo invert_laplacian lab_velocity load plot_convergence
plot_directions plot_parameter plot_power plot_sky plot_slice plot_spectrum plot_speeds plot_trace predictive_check
profile_interval project_lab radial_kernel rate_moments read_events read_particles read_provenance read_table
required_exposure s1_stream s2_stream sample save shm_plus_plus significance simulate time_harmonics to_complex
total_variation upper_limit write_events write_report
"""
LAYERS = ["_checks", "_numerics", *fb._LAYERS, "cli"]


def test_the_public_names():
    assert fb.__all__ == PUBLIC.split()
    assert all(getattr(fb, name).__doc__ for name in fb.__all__)


def test_a_layer_imports_only_from_those_before_it():
    root = Path(fb.__file__).parent
    for rank, layer in enumerate(LAYERS):
        for path in root.glob(f"{layer}/**/*.py"):
            lines = re.findall(r"^\s*from fbjax(?:\.(\w+)| import (.*))", path.read_text("utf-8"), re.MULTILINE)
            used = {name for line in lines for name in re.findall(r"\w+", " ".join(line))}
            assert not used & set(LAYERS[rank + 1 :]), path
