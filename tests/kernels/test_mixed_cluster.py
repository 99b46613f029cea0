"""A Dask cluster whose workers have other kernels than the client, or none."""

import numpy as np
import pytest
from reference import assert_close

import fastcp
from fastcp._kernels.compiled.toolchain import files, targets

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    """One worker without a kernel, and one for each library that this CPU can run."""
    usable = filter(targets.suits_cpu, targets.allowed_targets())
    names = ["none", *(target.name for target in usable if files.find_library(target))]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {
        name: {
            "cls": distributed.Nanny,
            "options": {"nthreads": 1, "env": {"FASTCP_TARGETS": name}, **local},
        }
        for name in names
    }
    scheduler = {"cls": distributed.Scheduler, "options": {"dashboard": False, **local}}
    with distributed.SpecCluster(workers, scheduler) as cluster, distributed.Client(cluster) as own:
        yield own


@pytest.mark.parametrize("choice", ["auto", "compiled"])
@pytest.mark.parametrize(("holes", "loss"), [(0, "squared"), (0.2, "squared"), (0.2, "poisson")])
def test_each_worker_runs_its_own_code(client, choice, holes, loss):
    def loaded_target(dask_worker):
        from fastcp._kernels.compiled.toolchain import loader

        assert loader.state.library or loader.state.reason, "this worker computed nothing"
        found = loader.state.library.name.split("-")[1] if loader.state.library else "none"
        return dask_worker.name, found

    rng = np.random.default_rng(0)
    names = list(client.cluster.workers)
    Y = rng.poisson(3, (40 * len(names), 61, 47)).astype(float)
    Y[rng.random(Y.shape) < holes] = np.nan
    start = [rng.random((size, 7)) for size in Y.shape]
    parts = zip(np.split(Y, len(names)), names, strict=True)
    chunks = [
        da.from_delayed(client.scatter(part, workers=[name]), part.shape, float)
        for part, name in parts
    ]
    remote = da.concatenate(chunks).persist()
    distributed.wait(remote)

    def fit(tensor):
        solver = fastcp.cp_ntf if loss == "poisson" else fastcp.cp_als
        return solver(tensor, 7, loss=loss, init=start, max_iter=2, tol=0).to_tensor()

    with fastcp.use_kernel("blas"):
        expected = fit(Y)
    with fastcp.use_kernel(choice):
        assert_close(fit(remote), expected, 1e-8)
    assert dict(client.run(loaded_target).values()) == {name: name for name in names}
