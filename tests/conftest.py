import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import fbjax  # noqa: F401  (turns on 64-bit mode before any test builds an array)
from fbjax.experiment.rates import stream_blocks
from fbjax.inference.priors import projected_streams
from fbjax.inference.results import stream_curves
from fbjax.inference.sampling import trials

# Nearly all of the suite's time is compilation, so XLA optimises less here, unless XLA_FLAGS says otherwise.
_EMITTERS = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
_KNOWN = version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _EMITTERS * _KNOWN)
os.environ["FBJAX_NO_CACHE"] = "1"  # the command's tests leave the user's cache alone
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_num_cpu_devices", 2)  # for the tests of sharding; all else stays on the first

# These few run for far longer than they compile.
for _kernel in (stream_blocks._each, projected_streams._projected, stream_curves._inverse_speeds, trials._gains):
    _options = {"xla_backend_optimization_level": 2}
    _optimised = jax.jit(_kernel.__wrapped__, compiler_options=_options)
    _kernel._quick = lambda once, optimised=_optimised: optimised


def pytest_configure(config):
    """Workers and later runs share compiled code, in pytest's cache. It has no bound, whose lock would slow them."""
    if not hasattr(config, "cache"):
        return
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    # An entry that another worker is still writing is compiled again.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache entry")


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles, or takes the code from that cache."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's published files, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the published data files in ../shared/data, which are not distributed with fbjax")
    return folder
