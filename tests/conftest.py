import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")
# Hypothesis also draws on the constants in whichever of our modules are loaded, and that varies with how the
# tests are shared among processes. It has no setting to stop this.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "mpirun" in item.fixturenames:
            item.add_marker("mpi")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "mpi: starts several ranks, which crawl if they must share their cores"
    )
    # The tests run side by side, so none should take more than a core.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")


@pytest.fixture(scope="session")
def child_environment():
    """For a new process, which must not inherit the MPI session of this one."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("OMPI_", "PMIX_", "PMI_"))}
    return kept | {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "MPLBACKEND": "Agg",
    }


@pytest.fixture(scope="session")
def mpirun(child_environment):
    """Run Python with these arguments on several ranks."""
    if not shutil.which("mpirun"):
        pytest.skip("mpirun is not installed")

    def run(*arguments, ranks=2):
        command = ["mpirun", "-n", str(ranks), sys.executable, *map(str, arguments)]
        return subprocess.run(command, env=child_environment, capture_output=True, text=True, timeout=600)

    return run


@pytest.fixture(scope="session")
def public_data():
    def find(relative):
        path = Path(os.environ.get("FDOTINV_DATA", "FDOTINV_DATA is not set")) / relative
        if not path.exists():
            pytest.skip(f"needs {relative} in the folder that FDOTINV_DATA names")
        return path.resolve()

    return find
