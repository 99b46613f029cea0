"""Large temporaries reuse their memory, and the process's allocator is left as it was."""

import platform

import numpy as np
import pytest
from reference import run_python

from fastcp._utils.buffers import MAX_KEPT_BYTES, temporary

on_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc")


def test_memory_is_reused_only_when_no_view_is_left():
    view = temporary((300, 400)).T[5:].view(np.int64)[::2]
    others = [temporary((300, 400)) for _ in range(40)]
    assert not any(np.may_share_memory(view, other) for other in others)
    assert len({other.ctypes.data for other in others}) == len(others)
    addresses = {other.ctypes.data for other in others}
    del others
    again = temporary((500, 400), np.dtype(np.float32))
    assert again.ctypes.data in addresses and again.ctypes.data % 64 == 0
    assert again.shape == (500, 400) and again.dtype == np.float32 and again.flags.writeable


def test_a_thread_keeps_a_bounded_amount():
    code = """
        import tracemalloc
        from fastcp._utils.buffers import temporary
        tracemalloc.start()
        arrays = [temporary((2**19,)) for _ in range(30)]
        del arrays
        print(tracemalloc.get_traced_memory()[0])
    """
    assert MAX_KEPT_BYTES / 2 < int(run_python(code)) < 1.01 * MAX_KEPT_BYTES


@on_glibc
def test_the_program_gets_its_own_freed_arrays_back_after_an_import_and_a_fit():
    code = """
        import numpy as np
        from fastcp import *

        def resident_megabytes():
            with open("/proc/self/status") as status:
                return next(int(x.split()[1]) for x in status if x.startswith("VmRSS")) / 1e3

        with use_kernel("blas"):
            cp_als(np.arange(60.0).reshape(3, 4, 5), 1)
        before, large, small = resident_megabytes(), [], []
        for _ in range(10):
            large.append(np.ones(2_000_000))
            small.append(np.ones(50_000))
        large.clear()
        print(resident_megabytes() - before)
    """
    # The small arrays take 4 MB. Between them, the large ones would keep another 160.
    assert float(run_python(code)) < 20


@on_glibc
@pytest.mark.parametrize("options", ["", "loss='gamma'"])
def test_a_loop_of_gradients_does_not_fault_its_temporaries_in_again(options):
    code = f"""
        import resource, fastcp, numpy as np, threadpoolctl
        Y = np.random.default_rng(0).uniform(1, 2, (100, 100, 100))
        factors = [np.ones((100, 20))] * 3
        faults = []
        with fastcp.use_kernel("blas"), threadpoolctl.threadpool_limits(1):
            for _ in range(9):
                before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
                fastcp.cp_gradient(Y, factors, {options})
                faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
        print(np.median(faults))
    """
    assert float(run_python(code)) < 100
