import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from marks import slow
from reference import assert_close, mttkrp, random_mask, random_problem, run_python

import fastcp
from fastcp._core.split import choose_split
from fastcp._kernels import blas, masks, products
from fastcp._kernels.choice import compiled_all_modes
from fastcp._kernels.cuts import cut
from fastcp._threads import counts
from fastcp._threads.blas_hold import serial_blas
from fastcp._threads.pool import run_in_order, run_together

pytest.importorskip("numba")

CHECK = """
import sys, numpy as np, fastcp, reference
def check(shape=(41, 43, 47), rank=7, dtype=float):
    Y, A = reference.random_problem(shape, rank, dtype)
    for mode, G in enumerate(fastcp.mttkrp_all(Y, A)):
        reference.assert_close(G, reference.mttkrp(Y, A, mode), 1e-4 if dtype == "f4" else 1e-10)
"""


@pytest.fixture(scope="module")
def large():
    return random_problem((130, 131, 132), 6)


def test_same_bits_from_run_to_run_and_from_many_threads(kernel, large):
    def task(_):
        with fastcp.use_kernel(kernel):
            return np.concatenate(fastcp.mttkrp_all(*large)).tobytes()

    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(task, range(16))) == {task(0)}
    assert threadpoolctl.threadpool_info() == before


def test_the_blas_limit_returns_whichever_thread_leaves_last():
    code = """
import threading, threadpoolctl
from fastcp._threads.blas_hold import serial_blas
def limits():
    return [library["num_threads"] for library in threadpoolctl.threadpool_info()]
before = limits()
first = threading.Thread(target=serial_blas.__enter__)
first.start(), first.join()
with serial_blas:
    pass
serial_blas.__exit__()
after = limits()
with threadpoolctl.threadpool_limits(1):
    print(after == before, set(limits()))
"""
    assert run_python(CHECK + code) == "True {1}"


def test_thread_limits_are_obeyed(kernel, large, monkeypatch):
    used, original = [], products.cut

    def spy(*arguments):
        used.append((cuts := original(*arguments)).threads)
        return cuts

    monkeypatch.setattr(products, "cut", spy)
    fastcp.cp_als(large[0], 6, tol=0, max_iter=2)
    used.clear()
    with threadpoolctl.threadpool_limits(1):
        fastcp.cp_als(large[0], 6, tol=0, max_iter=5)
    assert set(used) == {1}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("threads", [slow(1), 2, slow(7)])
@serial_blas
def test_each_product_at_every_rank_and_edge(kernel, dtype, threads, monkeypatch):
    monkeypatch.setattr(counts, "thread_count", lambda: threads)
    rng, tolerance = np.random.default_rng(threads), 1000 * float(np.finfo(dtype).eps)
    for rank in [*range(1, 50), 83]:
        count, rows = rng.choice([1, 2, 45]), rng.integers(1, 200)
        columns = rng.integers(1, 90 if count > 2 else 5000)
        shapes = (count, rows, columns), (rank, rows), (rank, count, columns)
        Y, left, right = (rng.standard_normal(shape).astype(dtype) for shape in shapes)
        from_left = (left.astype(float) @ Y).swapaxes(0, 1)
        from_right = right.swapaxes(0, 1).astype(float) @ Y.swapaxes(1, 2)
        assert_close(products.contract_middle(kernel, Y, left), from_left, tolerance)
        ends = products.contract_ends(kernel, Y, right.reshape(rank, -1))
        assert_close(ends, from_right.sum(axis=0), tolerance)
        both = products.project_both(kernel, Y[0], left, right[:, 0], True)
        assert_close(both[0], from_left[:, 0], tolerance)
        assert_close(both[1], from_right[0], tolerance)
        assert both[2] == pytest.approx(np.sum(Y[0].astype(float) ** 2), tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [2, 3, 6, 20])
@pytest.mark.parametrize("shape", [(1, 1103, 1009), (1, 37, 4500), (1, 5003, 7), (9, 61, 67)])
def test_blas_in_blocks_and_by_vectors_on_any_cpu(shape, rank, dtype, monkeypatch):
    monkeypatch.setattr(blas, "_always_packs", lambda: True)
    rng, tolerance = np.random.default_rng(0), 1000 * float(np.finfo(dtype).eps)
    shapes = shape, (rank, shape[1]), (rank, shape[2])
    Y, left, right = (rng.standard_normal(x).astype(dtype) for x in shapes)
    from_left = np.einsum("rj,pjk->rpk", left, Y, dtype=float)
    assert_close(products.contract_middle("blas", Y, left), from_left, tolerance)
    both = products.project_both("blas", Y[0], left, right, False)
    assert_close(both[0], from_left[:, 0], tolerance)
    assert_close(both[1], np.einsum("rk,jk->rj", right, Y[0], dtype=float), tolerance)


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize(
    "shape",
    [(1, 1), (9, 5), (301, 203), (47, 43, 41), (1, 9, 1, 8), (15, 2, 3, 1, 17, 9), (29, 31, 9, 1)],
)
def test_all_modes_as_one_task(shape, threads):
    with fastcp.use_kernel("numba"):
        all_modes = compiled_all_modes()
    for rank in (1, 2, 7, 13, 25):
        Y, factors = random_problem(shape, rank)
        split = 1 + rank % (len(shape) - 1)
        parts = min(threads + rank % 3, shape[0])
        found, squares = all_modes(Y, [a.T for a in factors], True, split, parts, threads)
        assert squares == pytest.approx(np.sum(Y**2), 1e-12)
        for mode, product in enumerate(found):
            assert_close(product.T, mttkrp(Y, factors, mode))


def test_a_short_first_mode_is_not_cut_into_uneven_parts(monkeypatch):
    monkeypatch.setattr(counts, "thread_count", lambda: 8)
    assert choose_split((3, 400, 500), 10, as_task=True, around=False).parts == 0
    assert choose_split((64, 100, 100), 10, as_task=True, around=False).parts >= 8


@pytest.mark.parametrize("shape", [(5, 301, 67, 1), (3, 1, 21, 2003), (7, 9, 33, 41), (2, 3, 1, 1)])
def test_contracting_an_axis_of_a_projection(kernel, shape):
    rng = np.random.default_rng(0)
    values, factor = rng.standard_normal(shape), rng.standard_normal(shape[::2])
    expected = np.einsum("rpcs,rc->rps", values, factor)
    assert_close(products.contract_axis(kernel, values, factor), expected)


def test_blas_keeps_its_threads_in_a_middling_call_only_if_no_other_limit_is_lower():
    code = """
from fastcp._kernels import blas
from fastcp._threads.blas_hold import serial_blas
seen, multiply = [], blas.multiply
blas.multiply = lambda *x: (seen.append(serial_blas.is_held()), multiply(*x))[1]
with fastcp.use_kernel("blas"):
    check(), check((130, 131, 132), 10)
print(seen[0], seen[-1])
"""
    if counts.thread_count() < 2:
        pytest.skip("needs two cores")
    assert run_python(CHECK + code, OPENBLAS_NUM_THREADS="2") == "False True"
    assert run_python(CHECK + code, OPENBLAS_NUM_THREADS="2", NUMBA_NUM_THREADS="1") == "True True"


def test_partial_sums_stay_small_with_many_threads():
    cuts = cut((1, 2000, 2000), 50, 50, 64, 1000)
    assert 1 < cuts.threads <= len(cuts.table)
    assert max(cuts.left_terms, cuts.right_terms) * 50 * 2000 <= 2000**2 / 8
    assert cut((1, 2000, 2000), 50, 0, 64, 1000).threads == 64


def test_helpers_go_to_sleep_after_a_job(large):
    with fastcp.use_kernel("numba"):
        fastcp.mttkrp_all(*large)
    watchers = sys.modules["fastcp._kernels.compiled.workers"].workers._watchers
    deadline = time.monotonic() + 60
    while watchers and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not watchers


def test_helpers_share_the_callers_error_state():
    both_started = threading.Barrier(2, timeout=60)

    def state():
        both_started.wait()
        return np.geterr()["over"]

    with np.errstate(over="ignore"):
        assert run_together([state, state]) == ["ignore", "ignore"]


@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_limits_from_the_environment(variable):
    code = CHECK + "import threading; check((130, 131, 132)); print(threading.active_count())"
    assert run_python(code, **{variable: "1"}) == "1"


def test_a_callback_has_the_users_blas_threads(large):
    seen, before = [], threadpoolctl.threadpool_info()
    fastcp.cp_als(
        large[0],
        2,
        tol=0,
        max_iter=1,
        callback=lambda _: seen.extend(threadpoolctl.threadpool_info()),
    )
    assert all(library in seen for library in before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_after_a_fork():
    code = """
import os
check((130, 131, 132))
if not (child := os.fork()):
    check((130, 131, 132))
    os._exit(7)
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert run_python(CHECK + code) == "7"


@pytest.mark.skipif(sys.platform != "linux", reason="needs mprotect")
def test_nothing_is_read_past_either_end_of_an_array():
    code = """
import ctypes, mmap
memory, page = mmap.mmap(-1, 66 * mmap.PAGESIZE), mmap.PAGESIZE
start = np.frombuffer(memory, "u1").ctypes.data
for edge in (start, start + 65 * page):
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(edge), ctypes.c_size_t(page), 0) == 0
count = 0
with fastcp.use_kernel("numba"):
    for dtype in ("f4", "f8"):
        for shape in [(rows, columns) for rows in (1, 3, 6, 33) for columns in range(1, 70, 3)]:
            values, A = reference.random_problem(shape, (3, 7, 10, 20, 40)[count % 5], dtype)
            for offset in (page, 65 * page - values.nbytes):
                Y = np.ndarray(shape, dtype, memory, offset)
                Y[...] = values
                reference.assert_close(fastcp.mttkrp_all(Y, A)[1], values.T @ A[0], 1e-4)
                count += 1
print(count)
"""
    assert run_python(CHECK + code) == "368"


def test_an_unknown_kernel():
    with pytest.raises(ValueError, match="'auto', 'blas', 'compiled', 'numba', got 'gpu'"):
        fastcp.use_kernel("gpu")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 7, 20, 140])
@pytest.mark.parametrize("shape", [(1, 300, 2531), (700, 1333, 1), (9, 64, 21), (1, 5, 1)])
def test_projection_of_observed_entries_whatever_the_holes_hold(shape, rank, dtype):
    rng, observed = np.random.default_rng(0), random_mask(shape, 0.3)
    Y, weights = rng.random(shape, dtype), rng.random((rank, shape[1]), dtype)
    expected = (weights.astype(float) @ (Y * observed)).swapaxes(0, 1)
    projected = products.contract_middle("numba", np.where(observed, Y, np.nan), weights, observed)
    assert_close(projected, expected, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("missing", [0.0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize(
    "shape",
    [
        (1, 200, 131),
        (70, 333, 1),
        (3, 64, 64),
        (2, 40, 5),
        (2, 2100, 3),
        (1, 500, 1100),
        (1100, 500, 1),
    ],
)
def test_projection_of_a_mask(shape, missing):
    mask = random_mask((shape[0], shape[1] + 3, shape[2]), missing)[:, 3:]
    mask[0, :, 0] = False
    weights = np.random.default_rng(0).random((150, shape[1]))
    projected = masks.contract_mask("numba", mask, weights)
    assert_close(
        projected, np.einsum("rc,pcs->rps", weights, mask, optimize=True), 100 * np.finfo(float).eps
    )
    assert not projected[:, 0, 0].any()


def test_results_are_consumed_in_order_and_errors_come_back():
    seen = []
    run_in_order(
        lambda index: sum(range(20_000 * (index % 3))) * 0 + index,
        lambda *pair: seen.append(pair),
        50,
        3,
    )
    assert seen == [(index, index) for index in range(50)]
    with pytest.raises(ZeroDivisionError):
        run_in_order(lambda index: 1 / (index - 7), lambda *_: None, 50, 3)
    with pytest.raises(ZeroDivisionError):
        run_together([lambda: 1, lambda: 1 / 0])
