"""Memory follows the job, and the check of memory knows the limits of the process."""

import sys
import tracemalloc

import numpy as np
import pytest
from reference import assert_close, run_python

import fastcp


def result_and_peak(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


RANDOM = np.random.default_rng(0).uniform(1, 100, (50, 130, 160))
ARRAYS = {
    "float32": lambda: RANDOM.astype("f4"),
    "integers in Fortran order": lambda: RANDOM.astype("i2", order="F"),
    "masked": lambda: np.ma.masked_greater(RANDOM.astype("f4"), 90),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_preprocess_peaks_near_its_output(kind):
    Y = ARRAYS[kind]()
    fastcp.preprocess(Y[:3, :3, :3], normalize=0)
    (Z, step), peak = result_and_peak(lambda: fastcp.preprocess(Y, normalize=0, center=0, scale=2))
    assert peak < 1.5 * Z.nbytes

    expected = np.ma.filled(Y.astype(float), np.nan)
    expected /= np.sqrt(np.nanmean(expected**2, axis=(1, 2), keepdims=True))
    expected -= np.nanmean(expected, axis=0)
    expected /= np.sqrt(np.nanmean(expected**2, axis=(0, 1)))
    np.testing.assert_allclose(Z, expected, atol=1e-5)
    assert result_and_peak(lambda: step.undo(Z))[1] < 1.5 * Z.nbytes


def test_preprocess_of_slices_peaks_near_its_output():
    slices = [matrix[k:] for k, matrix in enumerate(RANDOM[:30])]
    options = {"normalize": 0, "center": 0, "scale": 2}
    fastcp.preprocess(slices[:2], **options)
    (Z, _), peak = result_and_peak(lambda: fastcp.preprocess(slices, **options))
    assert peak < 1.5 * sum(part.nbytes for part in Z)


@pytest.mark.parametrize("labels", [np.arange(30_000).astype(str), np.arange(30_000) / 8])
def test_one_entry_costs_neither_the_factors_nor_the_labels(labels):
    rng = np.random.default_rng(0)
    factors = [rng.random((size, 4)) for size in (len(labels), 30_000)]
    model = fastcp.CPModel(None, factors, dims=["user", "item"], coords={"user": labels})
    calls = [
        lambda: model.predict([[7, 3]]),
        lambda: model.predict(at={"user": labels[7:8], "item": [3]}),
    ]
    for call in calls:
        call()
        value, peak = result_and_peak(call)
        assert_close(value, [factors[0][7] @ factors[1][3]])
        assert peak < 30_000


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
def test_the_limits_of_the_process_are_obeyed():
    code = """
        import resource, numpy, fastcp
        model = fastcp.CPModel([numpy.ones((400, 1))] * 3)
        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            before = resource.getrlimit(kind)
            used = int(open("/proc/self/statm").read().split()[field]) * resource.getpagesize()
            resource.setrlimit(kind, (used + 480 * 2**20, before[1]))
            try:
                model.to_tensor()
            except MemoryError as error:
                print("488.3 MiB" in str(error), str(error).partition("(")[2][:9])
            resource.setrlimit(kind, before)
    """
    assert run_python(code).splitlines() == ["True ulimit -v", "True ulimit -d"]
