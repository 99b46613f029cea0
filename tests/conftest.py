import os
import signal
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings
from scipy.io import loadmat

import fastcp
from fastcp._kernels.blas import _has_unpacked_kernels
from fastcp._kernels.choice import ALWAYS_COMPILED

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("quick")

# Idle threads of OpenBLAS spin for a while, on cores that other workers of pytest-xdist need. The
# workers start after this line has run, and inherit the setting.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# The search for doctests would import these two modules under one name.
collect_ignore = ["conftest.py", "array_api/conftest.py"]


def pytest_addoption(parser):
    parser.addoption("--without-kernel", action="store_true", help="run as if none was built")


def pytest_configure(config):
    # For a float32 matrix with five columns times a vector, OpenBLAS's AVX-512 kernel computes on
    # stack memory that it has not set. The product is right, but if that memory happens to hold a
    # signalling NaN, NumPy warns, and whichever test is running would fail.
    is_openblas_on_avx512 = _has_unpacked_kernels()
    if is_openblas_on_avx512:
        false_warning = "ignore:invalid value encountered in (matmul|dot):RuntimeWarning"
        config.addinivalue_line("filterwarnings", false_warning)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--without-kernel"):
        # A test that chooses its kernel has run on BLAS already.
        items[:] = [item for item in items if "kernel" not in getattr(item, "fixturenames", ())]


def pytest_sessionstart(session):
    # A job in the background of a shell ignores Ctrl-C, and a fit that waits for one never ends.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if session.config.getoption("--without-kernel"):
        os.environ["FASTCP_TARGETS"] = "none"
    else:
        # This builds the kernel only if its source has been edited since the install.
        fastcp.use_kernel("compiled")


@pytest.fixture(scope="module", autouse=True)
def own_environment():
    """A Dask cluster leaves limits on threads behind, which later scripts would inherit."""
    with mock.patch.dict(os.environ):
        yield


class PublicData:
    """The folder of public data, which skips a test that asks it for a file that it lacks."""

    def __truediv__(self, name):
        if not (path := Path(os.environ["FASTCP_DATA"], name)).exists():
            pytest.skip(f"{name} is not in FASTCP_DATA: docs/testing.md says where to get it")
        return path


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("FASTCP_DATA"):
        pytest.skip("set FASTCP_DATA to the folder of public test data: see docs/testing.md")
    return PublicData()


@pytest.fixture(scope="session")
def amino(data_folder):
    return loadmat(data_folder / "claus.mat")["X"].reshape(5, 201, 61)


@pytest.fixture(params=["blas", ALWAYS_COMPILED])
def kernel(request):
    """Runs a test on each kernel. The value also serves as a policy for the inner functions."""
    with fastcp.use_kernel(request.param):
        yield request.param
