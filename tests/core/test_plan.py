import math

import pytest
from reference import assert_close, mttkrp, random_problem

import fastcp
from fastcp._core import contractions, projections, sweep
from fastcp._threads import counts


@pytest.mark.parametrize(
    ("shape", "matrix"),
    [
        ((5, 201, 61), (1005, 61)),
        ((1000, 2, 3), (1000, 6)),
        ((20,) * 6, (8000, 8000)),
        ((10,) * 7, (10000, 1000)),
        ((7, 9), (7, 9)),
    ],
)
def test_the_split_is_the_cheapest(shape, matrix):
    with fastcp.use_kernel("blas"):
        assert fastcp.plan(shape, 3).matrix_shape == matrix


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((7, 9), 2),
        ((5, 201, 61), 3),
        ((40, 41, 42), 20),
        ((100, 101, 102), 10),
        ((3, 400, 500), 10),
        ((7, 20011, 9), 10),
        ((2, 3, 9001, 2, 5), 30),
        ((13, 11, 17, 12, 14), 6),
        ((4, 300, 301), 140),
    ],
)
def test_the_plan_gives_the_split_that_runs(kernel, monkeypatch, shape, rank, threads):
    """The splits are read where the kernels receive them, for the tensor or for each tile."""
    monkeypatch.setattr(counts, "thread_count", lambda: threads)
    blocks, seen = [], set()

    def spy(module, name, note):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args: note(*args) or original(*args))

    def note_matrix(_, matrix, *rest):
        seen.add(("matrix", len(matrix) == math.prod(blocks[-1][: plan.split])))

    plan = fastcp.plan(shape, rank)
    monkeypatch.setattr("fastcp._storage.passes.thread_count", lambda: 1)
    spy(contractions, "all_modes", lambda block, *rest: blocks.append(block.values.shape))
    spy(projections, "project_both", note_matrix)
    spy(projections, "_around_mode", lambda _, mode, *rest: seen.add(("around", mode)))
    if kernel != "blas":
        task = projections.compiled_all_modes()

        def noted_task(values, factors, squares, split, *rest):
            seen.add(("task", split))
            return task(values, factors, squares, split, *rest)

        monkeypatch.setattr(projections, "compiled_all_modes", lambda: noted_task)
    Y, factors = random_problem(shape, rank)
    assert_close(fastcp.mttkrp_all(Y, factors)[1], mttkrp(Y, factors, 1))
    if plan.is_around:
        assert seen == {("around", plan.split)}
        assert plan.matrix_shape == (shape[plan.split], Y.size // shape[plan.split])
    else:
        assert seen and seen <= {("matrix", True), ("task", plan.split)}
        assert plan.matrix_shape == (math.prod(shape[: plan.split]), math.prod(shape[plan.split :]))


def test_the_plan_works_around_a_long_inner_mode(kernel):
    plan = fastcp.plan((20, 100_000, 20), 10)
    assert plan.is_around == (kernel != "blas")
    assert ("around mode 1, into a 100000×400 matrix" in str(plan)) == plan.is_around


def test_counts_for_a_cube():
    size, rank = 10, 2
    plan = fastcp.plan((size,) * 4, rank)
    # The paper's count for Algorithm 1 is R · Σ I^k, k = 2..N, for each mode.
    assert plan.direct_multiplications == 4 * rank * (size**2 + size**3 + size**4)
    # On each side: a Khatri-Rao product, a projection, and two products from it.
    assert plan.multiplications == 2 * rank * (size**4 + 3 * size**2)


def test_the_printed_plan():
    with fastcp.use_kernel("blas"):
        text = str(fastcp.plan((20, 100_000, 20), 10))
    for part in ("20×2000000", "(3.9)", "(3.10)", "(3.22)", "Algorithm 1", "MiB, in blocks"):
        assert part in text


@pytest.mark.parametrize(
    ("shape", "passes"),
    [((110, 120, 130), 1.5), ((400, 500), 2), ((50, 51, 52, 53), 2), ((25, 24, 23, 24, 24), 5 / 3)],
)
def test_a_sweep_reads_the_tensor_as_often_as_planned(monkeypatch, shape, passes):
    Y, start = random_problem(shape, 5)
    reads, original = [], sweep.project_tensor
    monkeypatch.setattr(sweep, "project_tensor", lambda *args: reads.append(1) or original(*args))
    monkeypatch.setattr("fastcp._core.contractions.squared_residual", None)
    fastcp.cp_als(Y, 5, init=start, accelerate=False, tol=0, max_iter=12)
    assert len(reads) / 12 == fastcp.plan(shape, 5).passes_per_sweep == passes


def test_a_ridge_adds_hardly_any_passes(monkeypatch):
    Y, start = random_problem((110, 120, 130), 5)
    reads, original = [], sweep.project_tensor
    monkeypatch.setattr(sweep, "project_tensor", lambda *args: reads.append(1) or original(*args))
    fastcp.cp_als(Y, 5, init=start, ridge=1.0, accelerate=False, tol=0, max_iter=32)
    assert len(reads) / 32 < 1.1 * fastcp.plan(Y.shape, 5).passes_per_sweep


@pytest.mark.parametrize(
    ("shape", "rank"), [((3,), 1), ((3, 0), 1), ((3, 2.5), 1), ((3, 3), 0), (4, 1)]
)
def test_bad_input(shape, rank):
    with pytest.raises((ValueError, TypeError), match=r"shape|rank"):
        fastcp.plan(shape, rank)
