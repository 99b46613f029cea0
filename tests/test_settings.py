"""`use_kernel` and `use_workspace` as statements, blocks and decorators, and `show_config`."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from reference import random_problem, run_python

import fastcp
from fastcp._kernels import blas, choice
from fastcp._storage.workspace import workspace_bytes

MIB = 2**20


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    fastcp.use_kernel("auto")
    fastcp.use_workspace(256 * MIB)


def in_another_thread(task):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(task).result()


def largest_read():
    values = np.ones((80, 80, 80))
    reads = []

    class Stored:
        shape = values.shape
        dtype = values.dtype

        def __getitem__(self, box):
            reads.append(values[box].nbytes)
            return values[box]

    fastcp.mttkrp(Stored(), [np.ones((80, 1))] * 3, 0)
    return max(reads)


def test_a_plain_statement_bounds_the_reads_of_all_threads():
    assert largest_read() > MIB
    fastcp.use_workspace(MIB)
    assert largest_read() <= MIB
    assert in_another_thread(largest_read) <= MIB


def test_a_plain_statement_chooses_the_kernel():
    problem = random_problem((70, 71, 72), 5)
    compiled = fastcp.mttkrp(*problem, 1)
    with fastcp.use_kernel("blas"):
        on_blas = fastcp.mttkrp(*problem, 1)
    assert not np.array_equal(compiled, on_blas)

    fastcp.use_kernel("blas")
    assert np.array_equal(fastcp.mttkrp(*problem, 1), on_blas)
    fastcp.use_kernel("compiled")
    assert np.array_equal(fastcp.mttkrp(*problem, 1), compiled)


@pytest.mark.parametrize("name", ["compiled", "numba"])
def test_only_a_block_takes_from_blas_the_products_at_which_it_is_faster(name):
    def kernel_at_a_high_rank():
        return choice.kernel_for(choice.current_policy(), np.dtype(float), 10**6, 500)

    fastcp.use_kernel(name)
    assert kernel_at_a_high_rank() is blas
    with fastcp.use_kernel(name):
        assert kernel_at_a_high_rank() is not blas


def test_a_statement_holds_while_its_result_is_kept_as_in_a_notebook():
    kept = fastcp.use_workspace(2 * MIB)
    assert workspace_bytes.get() == 2 * MIB
    fastcp.use_workspace(3 * MIB)
    del kept
    assert workspace_bytes.get() == 3 * MIB


def test_the_end_of_a_block_undoes_the_block_and_the_statements_in_it():
    fastcp.use_workspace(2 * MIB)
    with pytest.raises(KeyError), fastcp.use_workspace(3 * MIB):
        in_another_thread(lambda: fastcp.use_workspace(5 * MIB) and None)
        assert workspace_bytes.get() == 3 * MIB
        fastcp.use_workspace(4 * MIB)
        assert workspace_bytes.get() == 4 * MIB
        raise KeyError
    assert workspace_bytes.get() == 5 * MIB


def test_no_other_thread_ever_sees_the_value_of_a_block():
    seen = set()
    done = threading.Event()

    def watch():
        while not done.is_set():
            seen.add(workspace_bytes.get())

    watcher = threading.Thread(target=watch)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    watcher.start()
    try:
        for _ in range(20_000):
            with fastcp.use_workspace(MIB):
                pass
    finally:
        done.set()
        watcher.join()
        sys.setswitchinterval(interval)
    assert seen == {256 * MIB}


def test_a_decorator_holds_only_during_the_calls():
    @fastcp.use_workspace(MIB)
    def inside():
        return workspace_bytes.get()

    assert [workspace_bytes.get(), inside(), inside()] == [256 * MIB, MIB, MIB]
    assert workspace_bytes.get() == 256 * MIB


def test_show_config_follows_the_settings(capsys):
    def report():
        fastcp.show_config()
        lines = (line.split(":", 1) for line in capsys.readouterr().out.splitlines())
        return {subject: text.strip() for subject, text in lines}

    usual = report()
    assert usual["fastcp"] == fastcp.__version__ and usual["kernel"].startswith("compiled for")
    for library in threadpoolctl.ThreadpoolController().select(user_api="blas").info():
        assert library["internal_api"] in usual["BLAS"]
    with fastcp.use_kernel("blas"), fastcp.use_workspace(MIB):
        chosen = report()
    assert chosen["kernel"] == "BLAS, as chosen by use_kernel" and chosen["workspace"] == "1 MiB"

    code = "import fastcp; fastcp.show_config()"
    limited = run_python(code, NUMBA_NUM_THREADS="1", FASTCP_TARGETS="none")
    assert "threads:   1 (" in limited and "BLAS, since FASTCP_TARGETS is 'none'" in limited
