"""A real cluster of two processes on this machine."""

import os
import pickle
import signal

import numpy as np
import pytest
import reference
from reference import assert_close, planted, random_mask, random_problem

import fastcp

array = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

SHAPE, CHUNKS = (37, 41, 43), (10, 17, 43)
SHORT = {"tol": 0, "max_iter": 4}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["sent", "held"])
def projections(request, monkeypatch):
    """Large projections stay on the workers. Make these small ones do so too."""
    if request.param == "held":
        monkeypatch.setattr("fastcp._core.sweep._MIN_HELD_ENTRIES", 0)


def test_other_losses_and_weights(client):
    Y, factors = planted(SHAPE, 3, positive=True)
    weights = np.random.default_rng(0).random(SHAPE) * random_mask(SHAPE, 0.1)
    custom = fastcp.losses.Custom(lambda y, m: (m - y) ** 4, lambda y, m: 4 * (m - y) ** 3)
    for loss in ("poisson", "huber", custom):
        options = {"loss": loss, "entry_weights": weights, "init": factors, **SHORT}
        expected = fastcp.cp(Y, 3, **options).objective
        assert fastcp.cp(persisted(Y), 3, **options).objective == pytest.approx(expected)


def test_the_halves_of_held_data_are_held_too(client):
    """So further passes take only their own tasks, and none to slice the data again."""
    source, scheduler = persisted(planted(SHAPE, 2)[0]), client.cluster.scheduler

    def tasks(function, iterations):
        before = scheduler.n_tasks
        function(source, 2, n_starts=1, tol=0, max_iter=iterations)
        return scheduler.n_tasks - before

    whole, halves = (tasks(f, 8) - tasks(f, 4) for f in (fastcp.cp, fastcp.split_half))
    assert halves < 3 * whole


def persisted(Y, chunks=CHUNKS):
    source = array.from_array(Y, chunks).map_blocks(np.copy).persist()
    distributed.wait(source)
    return source


def test_a_persisted_array_that_was_pickled(client):
    Y, factors = random_problem(SHAPE, 3)
    source = persisted(Y)
    product = fastcp.mttkrp(pickle.loads(pickle.dumps(source)), factors, 1)
    assert_close(product, reference.mttkrp(Y, factors, 1))


@pytest.mark.parametrize("persist", [False, True])
def test_contractions(client, projections, persist):
    Y, factors = random_problem(SHAPE, 3)
    source = persisted(Y) if persist else array.from_array(Y, CHUNKS)
    together, swept = fastcp.mttkrp_all(source, factors), dict(fastcp.mttkrp_sweep(source, factors))
    for mode in range(3):
        assert_close(together[mode], reference.mttkrp(Y, factors, mode))
        assert_close(swept[mode], together[mode])


@pytest.mark.parametrize("solver", [fastcp.cp_als, fastcp.cp_lbfgs, fastcp.cp])
@pytest.mark.parametrize("missing", ["none", "nan", "mask"])
def test_solvers(client, projections, solver, missing):
    Y, mask = planted(SHAPE, 2)[0], random_mask(SHAPE, 0.2)
    Y = np.where(mask, Y, np.nan) if missing == "nan" else Y
    options = {"mask": mask if missing == "mask" else None, **SHORT}
    assert_close(
        solver(persisted(Y), 2, **options).to_tensor(), solver(Y, 2, **options).to_tensor(), 1e-7
    )


def test_chunks_stay_put_and_the_graph_does_not_grow(client, projections):
    source, tasks = persisted(planted((100, 110, 100), 2)[0], (25, 55, 100)), []

    def traffic():
        logs = client.run(
            lambda dask_worker: [entry["total"] for entry in dask_worker.transfer_incoming_log]
        )
        return sum(map(sum, logs.values()))

    def count_tasks(_):
        tasks.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    before = traffic()
    fastcp.cp_als(source, 2, tol=0, max_iter=20, callback=count_tasks)
    assert traffic() - before < source.nbytes / source.npartitions
    assert max(tasks[10:]) <= max(tasks[:10]) + 8


def test_a_worker_lost_in_mid_fit(client, projections):
    Y = planted(SHAPE, 3, cosine=0.8)[0]
    source, options = persisted(Y), {"tol": 0, "max_iter": 8}
    victim = next(iter(client.who_has(source).values()))[0]

    def kill(state):
        if state.n_iter == 3:
            os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)

    fit = fastcp.cp_als(source, 3, callback=kill, **options)
    assert victim not in client.nthreads()
    assert_close(fit.to_tensor(), fastcp.cp_als(Y, 3, **options).to_tensor(), 1e-8)
    client.wait_for_workers(2, timeout=60)


def test_an_error_in_a_chunk_is_raised(client):
    def unreadable(chunk):
        raise OSError("bad sector")

    with pytest.raises(OSError, match="bad sector"):
        fastcp.cp_als(
            array.ones(SHAPE, chunks=CHUNKS).map_blocks(unreadable, meta=np.empty((0, 0, 0))), 2
        )


@pytest.mark.parametrize("loss", ["squared", "poisson", "huber"])
def test_sparse_chunks(client, loss):
    sparse = pytest.importorskip("sparse")
    Y, factors = planted(SHAPE, 3, positive=True)
    Y *= random_mask(SHAPE, 0.9)
    source = array.from_array(sparse.COO(Y), CHUNKS).map_blocks(lambda x: x.copy()).persist()
    fit, expected = (fastcp.cp(X, 3, loss=loss, init=factors, **SHORT) for X in (source, Y))
    assert_close(fit.objective_history, expected.objective_history, 1e-8)
