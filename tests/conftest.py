import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


def pytest_configure():
    """One device with one thread for each worker, and a compiler that does not take pains.

    The tests spend most of their time compiling. XLA aborts on a flag that it does not know, so the
    flags are tried in another process first.
    """
    gc.set_threshold(20_000)
    if "XLA_FLAGS" not in os.environ:
        flags = "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"
        flags += " --xla_cpu_parallel_codegen_split_count=1"
        trial = [sys.executable, "-c", "import jax; jax.devices()"]
        known = subprocess.run(trial, env={**os.environ, "XLA_FLAGS": flags}, capture_output=True)
        os.environ["XLA_FLAGS"] = flags if known.returncode == 0 else ""
    os.environ |= {"JAX_NUM_CPU_DEVICES": "1", "PJRT_NPROC": "1", "MPLBACKEND": "Agg"}


@pytest.fixture(autouse=True, scope="session")
def compilation_cache(tmp_path_factory):
    """Keeps the command's cache out of the home folder, and lets tests share compiled programs.

    Even the smallest is quicker to read than to compile, and the workers of one run share a folder.
    """
    import jax

    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="module")
def no_sweeps_over_old_programs():
    """JAX's caches grow to millions of objects, which each full collection would visit again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def optimization(request):
    """Under the mark `hasty`, programs compile about three times as fast, and run more slowly."""
    import jax

    hasty = request.node.get_closest_marker("hasty") is not None
    jax.config.update("jax_disable_most_optimizations", hasty)


@pytest.fixture
def shared():
    """The folder of published matrices and reference figures beside the checkout, if any."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "codes").is_dir():
        pytest.skip("the published matrices are not beside the checkout")
    return folder


@pytest.fixture(autouse=True, scope="session")
def quick_cipher(tmp_path_factory):
    from tests.quick_cipher import install

    install(tmp_path_factory.mktemp("cipher"))
