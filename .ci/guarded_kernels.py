"""Check the compiled kernels' results, with an inaccessible page beside every array.

An overrun ends the process with a traceback. `--verbose` names each case before it runs.
"""

import argparse
import faulthandler
import itertools
import math
import platform
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from guard_pages import SIDES, guard_new_threads

import fastcp
from fastcp.constraints import L1, Monotone, NonNegative, Smooth, Unimodal
from fastcp.losses import Beta, NegativeBinomial

DTYPES = (np.float32, np.float64)
TOLERANCES = {np.float32: 2e-4, np.float64: 1e-10}
FIT_TOLERANCES = {np.float32: 1e-3, np.float64: 1e-7}
SIZES = (1, 2, 3, 5, 7, 8, 9, 15, 16, 17, 31, 33, 47, 65, 129)
# Large enough for threads, and for more than one block.
LARGE_SHAPES = ((83, 79, 85), (7, 1031, 75), (29, 27, 31, 25), (1021, 523), (3, 5, 35003))
FIT_SHAPES = ((13, 17, 19), (41, 35, 33), (9, 67, 21), (7, 9, 11, 13), (65, 47, 9), (131, 97))
MASKS = ("complete", "few holes", "repeated", 0.05, 0.3, 0.5, 0.7, 0.95)
FITS = (
    ("cp_als", {}),
    ("cp_als", {"nonneg": True}),
    ("cp_als", {"ridge": 0.1}),
    ("cp_als", {"n_starts": 3}),
    ("cp_lm", {}),
)

OVERRUN = """
import sys, numpy as np
from concurrent.futures import ThreadPoolExecutor
from guard_pages import guard_new_threads
if sys.platform != "win32":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
guard_new_threads(sys.argv[1])
array = ThreadPoolExecutor(1).submit(lambda: np.ones(37, np.float32) * 2).result()
ordered = array if sys.argv[1] == "after" else array[::-1]
longer = np.lib.stride_tricks.as_strided(ordered, (38,))
print(longer[36], flush=True)
print(longer[37], flush=True)
"""
FIRST_USE = """
import fastcp, numpy as np
with fastcp.use_kernel("compiled"):
    for dtype in (np.float32, np.float64):
        Y = np.ones((90, 80, 75), dtype)
        G = fastcp.mttkrp(Y, [np.ones((size, 2), dtype) for size in Y.shape], 0)
        assert (G == 80 * 75).all()
"""


def check_that_an_overrun_faults(side):
    command = [sys.executable, "-c", OVERRUN, side]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    access_violation = 0xC0000005 if sys.platform == "win32" else -signal.SIGSEGV
    if (done.stdout.split()[:1], done.returncode) != (["2.0"], access_violation):
        sys.exit(f"Reading an entry {side} an array did not fault: {done}")


def dense(weights, factors):
    order = len(factors)
    operands = [x for n, factor in enumerate(factors) for x in (factor.astype(float), [n, order])]
    return np.einsum(weights.astype(float), [order], *operands, range(order), optimize="greedy")


def mttkrp(Y, factors, mode):
    others = [(factor.astype(float), [n, Y.ndim]) for n, factor in enumerate(factors) if n != mode]
    operands = itertools.chain(*others)
    return np.einsum(Y.astype(float), range(Y.ndim), *operands, [mode, Y.ndim], optimize="greedy")


def assert_close(what, actual, expected, tolerance):
    """Relative to the largest entry. NaN fails."""
    assert np.shape(actual) == np.shape(expected), what
    gap = np.abs(actual - expected).max() / np.abs(expected).max()
    assert gap <= tolerance, f"{what} is off by {gap:.2g}"


def make_mask(rng, shape, kind):
    if kind == "complete":
        return np.ones(shape, bool)
    if kind == "few holes":
        mask = np.ones(shape, bool)
        mask.flat[[0, -1, *rng.integers(mask.size, size=3)]] = False
    elif kind == "repeated":
        mode = rng.integers(len(shape))
        pattern = rng.random((*shape[:mode], 1, *shape[mode + 1 :])) > 0.3
        mask = np.broadcast_to(pattern, shape).copy()
    else:
        mask = rng.random(shape) > kind
    mask.flat[mask.size // 2] |= not mask.any()
    return mask


def in_layout(array, axes):
    """A copy whose modes lie in memory in this order."""
    return array.transpose(axes).copy().transpose(np.argsort(axes))


def some_layout(rng, order):
    return [np.arange(order), np.arange(order)[::-1], rng.permutation(order)][rng.integers(3)]


def run_guarded(task):
    """A new thread has guards, and no scratch memory from a larger job to hide an overrun."""

    def run():
        with fastcp.use_kernel("compiled"):
            return task()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


def check_contractions(rng, dtype, shape, rank, mask_kind):
    # With one sign in each array no sum cancels, so a relative bound is fair to tiny results.
    Y = rng.uniform(-4, -0.1, shape).astype(dtype)
    factors = [rng.uniform(0.1, 2, (size, rank)).astype(dtype) for size in shape]
    mask, axes = make_mask(rng, shape, mask_kind), some_layout(rng, len(shape))
    factor_order, mode_order = rng.choice(["C", "F"]), str(rng.choice(["natural", "pivot"]))

    def contract():
        Z, copies = in_layout(Y, axes), [factor.copy(factor_order) for factor in factors]
        holes = in_layout(np.where(mask, Y, np.nan), axes)
        observed = None if mask_kind == "complete" else in_layout(mask, axes)
        return {
            "mttkrp_all": fastcp.mttkrp_all(Z, copies),
            "mttkrp": [fastcp.mttkrp(Z, copies, mode) for mode in range(Y.ndim)],
            "mttkrp_sweep": dict(fastcp.mttkrp_sweep(Z, copies, mode_order=mode_order)),
        }, fastcp.cp_gradient(holes, copies, mask=observed)

    products, (loss, grads) = run_guarded(contract)
    residual, tolerance = (dense(np.ones(rank), factors) - Y) * mask, TOLERANCES[dtype]
    assert_close("the loss", loss, np.sum(residual**2) / 2, tolerance)
    for mode in range(Y.ndim):
        expected = mttkrp(Y, factors, mode)
        for name, results in products.items():
            assert_close(f"{name}, mode {mode},", results[mode], expected, tolerance)
        assert_close(f"gradient {mode}", grads[mode], mttkrp(residual, factors, mode), tolerance)


def check_fit(rng, dtype, shape, rank, mask_kind, solver, options):
    mask, axes = make_mask(rng, shape, mask_kind), some_layout(rng, len(shape))
    factors = [rng.standard_normal((size, rank)) for size in shape]
    if options.get("nonneg"):
        factors = [factor**2 for factor in factors]
    clean = dense(np.ones(rank), factors)
    Y = np.where(mask, clean + 0.05 * clean.std() * rng.standard_normal(shape), np.nan)
    start = [(factor * rng.uniform(0.7, 1.3, factor.shape)).astype(dtype) for factor in factors]
    options = {"init": start, "max_iter": 3, "tol": 0, "rng": 0} | options

    def fit():
        return getattr(fastcp, solver)(in_layout(Y.astype(dtype), axes), rank, **options)

    ours = run_guarded(fit)
    with fastcp.use_kernel("blas"):
        theirs = fit()
    model, tolerance = dense(*ours)[mask], FIT_TOLERANCES[dtype]
    error = np.linalg.norm(Y[mask] - model) / np.linalg.norm(Y[mask])
    assert_close("rel_error", ours.rel_error, error, tolerance)
    # The search of cp may take another way to the minimum after a rounding error.
    tolerance = 1e-2 if solver == "cp" else tolerance
    assert_close("the model", model, dense(*theirs)[mask], tolerance)


def check_loss(rng, dtype, shape, rank, mask_kind, loss):
    Y = in_layout(rng.integers(0, 2, shape).astype(dtype), some_layout(rng, len(shape)))
    Y += loss in ("gamma", "rayleigh")
    factors = [(0.1 + rng.random((size, rank)) / rank**0.5).astype(dtype) for size in shape]
    mask = make_mask(rng, shape, mask_kind)
    mask.flat[0] = True
    options = [{}, {"mask": mask}, {"entry_weights": mask * rng.uniform(1, 2, shape)}][rank % 3]

    def evaluate():
        fit = fastcp.cp_lbfgs(Y.copy("K"), rank, loss=loss, init=factors, max_iter=1, **options)
        return fastcp.cp_gradient(Y.copy("K"), factors, loss=loss, **options), fit.objective

    (value, grads), objective = run_guarded(evaluate)
    with fastcp.use_kernel("blas"):
        (expected, slopes), lowest = evaluate()
    assert_close("the loss", value, expected, TOLERANCES[dtype])
    assert_close("the gradient", np.concatenate(grads), np.concatenate(slopes), TOLERANCES[dtype])
    assert_close("the objective", objective, lowest, 1e-3)


def check_list(rng, dtype, shape, rank, share, unlisted):
    mask = rng.random(shape) < share
    mask.flat[0] = True
    Y = np.where(mask, rng.integers(1, 9, shape), 0 if unlisted == "zero" else np.nan).astype(dtype)
    factors = [(0.1 + rng.random((size, rank))).astype(dtype) for size in shape]

    def evaluate():
        S = fastcp.SparseTensor(np.argwhere(mask), Y[mask], shape, unlisted=unlisted)
        return [fastcp.cp_gradient(S, factors, loss=loss) for loss in ("squared", "poisson")]

    for loss, (value, grads) in zip(("squared", "poisson"), run_guarded(evaluate), strict=True):
        with fastcp.use_kernel("blas"):
            expected, slopes = fastcp.cp_gradient(Y, factors, loss=loss)
        assert_close("the loss", value, expected, TOLERANCES[dtype])
        assert_close(
            "its gradient", np.concatenate(grads), np.concatenate(slopes), TOLERANCES[dtype]
        )


def check_long_list(rng, dtype, shape, rank, loss):
    """Modes that are long enough to be sorted into bands, and updated by several threads."""
    indices = np.column_stack([rng.integers(size, size=9001) for size in shape])
    indices[0], values = np.subtract(shape, 1), rng.integers(1, 9, len(indices)).astype(dtype)
    factors = [(0.1 + rng.random((size, rank))).astype(dtype) for size in shape]

    def fit():
        S, solver = fastcp.SparseTensor(indices, values, shape), fastcp.cp_als
        solver = fastcp.cp_ntf if loss == "poisson" else solver
        return solver(S, rank, loss=loss, init=factors, max_iter=2, tol=0)

    ours = run_guarded(fit)
    with fastcp.use_kernel("blas"):
        theirs = fit()
    assert_close("the model", ours.predict(indices), theirs.predict(indices), FIT_TOLERANCES[dtype])


def ragged_shape(rng):
    while True:
        shape = tuple(map(int, rng.choice(SIZES, rng.integers(2, 6))))
        if math.prod(shape) <= 30_000:
            return shape


def highest_rank(shape, mask_kind):
    """With few observations for each unknown, rounding would decide the fit."""
    share = 1 - mask_kind if isinstance(mask_kind, float) else 1
    return int(np.clip(share * math.prod(shape) / max(shape) / 8, 1, 40))


def cases(rng):
    """Checks, each with its shape, rank and further arguments."""
    masks = itertools.cycle(MASKS)
    for rank, _ in itertools.product(range(1, 41), range(3)):
        yield check_contractions, ragged_shape(rng), rank, next(masks)
    for shape, ranks in zip(LARGE_SHAPES, itertools.cycle([(1, 4), (4, 13), (13, 41)])):
        yield check_contractions, shape, int(rng.integers(*ranks)), next(masks)
    for mask_kind in MASKS:
        for solver, options in FITS:
            shape = FIT_SHAPES[rng.integers(len(FIT_SHAPES))]
            rank = int(rng.integers(highest_rank(shape, mask_kind))) + 1
            yield check_fit, shape, rank, mask_kind, solver, options
        shape, rank = LARGE_SHAPES[rng.choice([0, 2])], int(rng.integers(1, 17))
        yield check_fit, shape, rank, mask_kind, *FITS[rng.integers(len(FITS))]
    smooth = Smooth(0.5), [Smooth(0.5), NonNegative()]
    for constraint in (Unimodal(), Monotone(), Monotone(False), L1(0.01), *smooth):
        options = {"constraints": {1: constraint}, "n_starts": 2}
        for shape, mask_kind in (((9, 2, 8), "complete"), (FIT_SHAPES[0], 0.3)):
            yield check_fit, shape, 2, mask_kind, "cp_als", options
    losses = ["poisson", "poisson_log", "bernoulli_odds", "bernoulli_logit", "gamma", "rayleigh"]
    for rank, loss in enumerate([*losses, "huber", NegativeBinomial(2), Beta(0.5)] * 2, 1):
        yield check_loss, FIT_SHAPES[rank % len(FIT_SHAPES)], rank % 7 + 1, next(masks), loss
    yield check_loss, (70, 3, 301), 3, "complete", "poisson"
    for rank, unlisted in itertools.product((1, 8, 9, 17, 24), ("zero", "missing")):
        yield check_list, ragged_shape(rng), rank, 0.3, unlisted
    yield check_list, (7, 9, 300, 4, 3), 10, 0.4, "zero"
    for rank, loss in itertools.product((3, 10, 17), ("squared", "poisson")):
        yield check_long_list, (2049, 3001, 5, 2)[: 3 + (rank == 3)], rank, loss
    yield check_long_list, (301, 203, 105), 33, "squared"
    for rank in (17, 49, 67):
        yield check_fit, FIT_SHAPES[1], rank, "complete", "cp_als", {}
    yield check_contractions, (9, 3001, 7), 10, "complete"
    search = {"init": "auto", "max_iter": 30, "tol": 1e-6}
    yield check_fit, LARGE_SHAPES[0], 3, "complete", "cp", search
    yield check_fit, FIT_SHAPES[1], 5, "complete", "cp", search
    yield check_fit, FIT_SHAPES[0], 2, "few holes", "cp", search | {"nonneg": True}
    yield check_fit, FIT_SHAPES[1], 3, "complete", "cp", search | {"nonneg": True}
    yield check_fit, FIT_SHAPES[1], 3, 0.3, "cp", search
    yield check_fit, FIT_SHAPES[1], 3, 0.3, "cp", search | {"ridge": 0.01}
    for shape, nonneg in ((FIT_SHAPES[1], True), (FIT_SHAPES[3], False)):
        yield check_fit, shape, 3, "repeated", "cp", search | {"nonneg": nonneg}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true")
    arguments = parser.parse_args()
    faulthandler.enable()
    for category in (fastcp.ConvergenceWarning, fastcp.DataWarning, fastcp.DegeneracyWarning):
        warnings.simplefilter("ignore", category)

    started = time.perf_counter()
    with ThreadPoolExecutor() as threads:
        list(threads.map(check_that_an_overrun_faults, SIDES))
    print("Reading one entry before or after an array faults, as it should.", flush=True)
    # In a process of its own, since the guards import Numba, which could hide a fault in loading.
    subprocess.run([sys.executable, "-c", FIRST_USE], check=True)
    print(f"The kernel works unguarded, after {time.perf_counter() - started:.0f} s.", flush=True)

    passed = failed = 0
    for number, (side, dtype) in enumerate(itertools.product(SIDES, DTYPES)):
        guard_new_threads(side)
        rng = np.random.default_rng([arguments.seed, number])
        for check, *case in cases(rng):
            name = f"{check.__name__}, {dtype.__name__}, guard {side}: {case}"
            if arguments.verbose:
                print(name, flush=True)
            try:
                check(rng, dtype, *case)
                passed += 1
            except AssertionError as error:
                print(f"FAILED {name}: {error}", flush=True)
                failed += 1
    fastcp.show_config()
    print(f"{platform.system()} on {platform.machine()}, {time.perf_counter() - started:.0f} s")
    print(f"guarded: {passed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
